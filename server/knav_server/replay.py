"""The chain on a raw file."""

from contextlib import closing
from pathlib import Path

from knav.errors import InputError
from knav_server import inputs
from knav_server.config import Config
from knav_server.files import make_folder, writing
from knav_server.monitor.history import History
from knav_server.monitor.items import Opening, Status, Thinned
from knav_server.monitor.report import write_report
from knav_server.mrd.file import open_raw
from knav_server.mrd.header import parse_header
from knav_server.outlets.background import Log
from knav_server.outlets.tables import Tables
from knav_server.progress import progress_bar
from knav_server.runtime import prepare
from knav_server.scan import Scan


def replay(path: Path, config: Config, out: Path, group: str | None = None) -> str:
    """Write the result files into `out`, and return a summary."""
    for name in ("motion.tsv", "roi.tsv", "reference.npz", "diffusion.tsv"):
        if (out / name).exists():
            raise InputError(f"{out} already holds results ({name}); choose another --out")
    make_folder(out)
    history = History(
        Opening(f"Replay of {path.name}", None, False, config.monitor, inputs.tasks(config.clean))
    )
    try:
        with open_raw(path, group, images=bool(config.diffusion)) as file:
            header = parse_header(file.xml)
            prepare()
            with (
                closing(Tables(out, config, header)) as tables,
                progress_bar("Replaying", file.count) as advance,
            ):
                scan = Scan(config, header, [tables, Log()], tell=Thinned(history.take))
                for acquisition in file.with_images() if config.diffusion else file:
                    scan.feed(acquisition)
                    advance()
                summary = scan.finish()
        history.take(Status("ended", summary))
    except InputError as error:
        history.take(Status("error", str(error)))
        raise
    finally:
        if history.laps or (history.end and history.end.event == "ended"):
            with writing(out / "report.html"):
                write_report(history, out)
    return summary
