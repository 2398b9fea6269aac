"""knav inside a Gadgetron chain: `<execute type="python" name="knav_server.gadgetron" target="run"/>`."""

import itertools
from pathlib import Path

from gadgetron.external import Connection

from knav.errors import InputError
from knav.text import decode_text
from knav_server.config import load_config
from knav_server.mrd.wire import Id, Text, Wire, gadgetron_error
from knav_server.runtime import log_to_standard_error, prepare
from knav_server.session import Session, fail


def run(connection: Connection) -> None:
    """Serve one scan. The chain's properties `config` and `out` act as the options of `knav serve`.

    The `gadgetron` package has connected and read the configuration and header, and sends the close.
    The data are read here, as its own reader copies them and spins for ever once the peer has gone.
    """
    log_to_standard_error(with_time=True)
    wire = Wire(connection.socket.socket)
    found = () if connection.config is None else connection.config.iterfind(".//{*}property")
    properties = {
        item.get("name") or item.findtext("{*}name", ""): item.get("value") or item.findtext("{*}value", "")
        for item in found
    }
    try:
        if unknown := sorted(set(properties) - {"config", "out"}):
            raise InputError(f"unknown property {unknown[0]!r} in the chain; knav knows config and out")
        config = load_config(properties.get("config", "motion"))
    except InputError as error:
        fail(wire, gadgetron_error(f"knav: {error}"), in_step=True)
        return
    prepare()
    header = Text(Id.HEADER, decode_text(connection.raw_bytes.header))
    session = Session(wire, config, Path(properties.get("out", "knav-results")), None)
    session.run(itertools.chain([header], wire), lambda text: gadgetron_error(f"knav: {text}"))
