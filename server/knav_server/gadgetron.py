"""knav inside a Gadgetron chain: `<execute type="python" name="knav_server.gadgetron" target="run"/>`."""

import logging
from pathlib import Path

from gadgetron.external import Connection

from knav.errors import InputError
from knav_server.config import load_config
from knav_server.config.overrides import apply_request, read_request
from knav_server.formats.mrd.messages import Id, Text, gadgetron_error
from knav_server.monitor.remote import Monitor
from knav_server.outlets.publisher import Publisher
from knav_server.sources.arbiter import Arbiter
from knav_server.sources.inlet import LOOPBACK, Inlet
from knav_server.sources.session import Session
from knav_server.sources.site import Site
from knav_server.system.files import at_home
from knav_server.system.logs import log_to_standard_error
from knav_server.system.notices import NoticeKeeper
from knav_server.system.runtime import prepare, prepare_to_serve
from knav_server.transport.wire import Wire


def run(connection: Connection) -> None:
    """Serve one scan. The properties `out`, `publish`, `udp`, `events` and `record` act as in `knav serve`.

    The `gadgetron` package has connected and read the configuration and header, and sends the close.
    The data are read here, as its own reader copies them and spins for ever once the peer has gone.
    """
    logging.getLogger().setLevel(logging.WARNING)  # the launcher turns on every library's debug output
    log_to_standard_error(with_time=True)
    wire, publisher, inlet, monitor = Wire(connection.socket.socket), None, None, Monitor(None)
    try:
        request = read_request(Text(Id.CONFIG_TEXT, connection.raw_bytes.config))
        names = ("out", "publish", "udp", "events", "record")
        out, publish, udp, events, record = (request.pop(name, "") for name in names)
        if record not in ("", "true", "false"):
            raise InputError(f"the property record must be true or false, not {record!r}")
        with NoticeKeeper().collecting() as keeper:
            config = apply_request(load_config("motion"), request, trusted=True).with_notices(keeper.notices)
        publisher = Publisher(publish, udp.split(), config) if publish or udp else None
        inlet = Inlet(events or LOOPBACK, publisher) if publisher or events else None
        prepare()
        monitor.wait_until_ready()
        prepare_to_serve()
    except Exception as error:  # to the launcher's client, an exception would look like success
        wire.send(gadgetron_error(f"knav: {error}"))
        wire.drain()
    else:
        site = Site(
            Path(at_home(out) or "knav-results"), Arbiter(publisher, inlet), record == "true", monitor
        )
        header = Text(Id.HEADER, connection.raw_bytes.header)
        Session(wire, config, site, behind_gadgetron=True).run(header)
    wire.finish_sending()
    connection.socket.socket.settimeout(5)
    monitor.shut_down()
    if inlet:
        inlet.shut_down()
    if publisher:
        publisher.shut_down()
