"""The chain on a raw file."""

from contextlib import closing
from pathlib import Path

from knav.errors import InputError
from knav_server.config import Config
from knav_server.mrd.file import open_raw
from knav_server.mrd.header import parse_header
from knav_server.outlets.background import Log
from knav_server.outlets.tables import Tables, make_folder
from knav_server.progress import progress_bar
from knav_server.runtime import prepare
from knav_server.scan import Scan


def replay(path: Path, config: Config, out: Path, group: str | None = None) -> str:
    """Write the result files into `out`, and return a summary."""
    for name in ("motion.tsv", "roi.tsv", "reference.npz"):
        if (out / name).exists():
            raise InputError(f"{out} already holds results ({name}); choose another --out")
    make_folder(out)
    with open_raw(path, group) as file:
        header = parse_header(file.xml)
        prepare()
        with closing(Tables(out, config, header)) as tables, progress_bar("Replaying", file.count) as advance:
            scan = Scan(config, header, [tables, Log()])
            for acquisition in file:
                scan.feed(acquisition)
                advance()
            return scan.finish()
