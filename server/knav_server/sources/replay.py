"""The chain on a raw file."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from knav.errors import InputError
from knav.progress import watched_by
from knav_server.config import Config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.notices import write_notices
from knav_server.formats.raw import RawFile, open_raw
from knav_server.intake.units import to_cycles_per_m
from knav_server.monitor.history import History
from knav_server.monitor.items import Item, Opening, Status, Thinned
from knav_server.monitor.report import write_report
from knav_server.outlets import Outlet
from knav_server.outlets.background import Log
from knav_server.outlets.corrected import configuration_of, correcting
from knav_server.outlets.tables import Tables
from knav_server.results.folder import claiming
from knav_server.sources.playback import Playback
from knav_server.stages.stage import ScanContext
from knav_server.system.files import writing
from knav_server.system.notices import NoticeKeeper
from knav_server.system.progress import ProgressLog, progress_bar


def replay(
    path: Path,
    config: Config,
    out: Path,
    group: str | None = None,
    *,
    corrected: Path | None = None,
    quiet: bool = False,
    report: bool = True,
) -> str:
    """Write the result files into `out`, and return a summary. `library.replay` is the public form of this.

    The caller has prepared its process; see `system.runtime`. A `quiet` replay draws no progress bar.
    """
    if corrected and not config.has_poses:
        raise InputError("--corrected needs the poses of a [motion] table, or of images.poses_file")
    history = History(Opening.of(config, f"Replay of {path.name}", None, live=False))
    keeper = NoticeKeeper(config.notices, Thinned(history.take))
    reference_file = config.motion.reference_file if config.motion else None
    with claiming(out, reference_file), watched_by(ProgressLog()), keeper.collecting():
        try:
            with open_raw(path, group, images=config.takes_images) as file:
                summary = _play(file, config, out, keeper.tell, corrected, quiet)
        except InputError as error:
            keeper.tell(Status("error", str(error)))
            if report and history.laps:
                with suppress(OSError):  # the first fault is the one to tell
                    write_report(history, out)
            raise
        keeper.tell(Status("ended", summary))
        write_notices(out, keeper.notices)
        if report:
            with writing(out / "report.html"):
                write_report(history, out)
    return summary


def _play(
    file: RawFile,
    config: Config,
    out: Path,
    tell: Callable[[Item], None],
    corrected: Path | None,
    quiet: bool,
) -> str:
    header = parse_header(file.xml)
    with ExitStack() as stack:
        outlets: list[Outlet] = [stack.enter_context(closing(Tables(out, config, header))), Log()]
        corrector = None
        if corrected:
            corrector = stack.enter_context(correcting(corrected, config, to_cycles_per_m))
            outlets.append(corrector)
        advance = stack.enter_context(progress_bar("Replaying", file.count, hidden=quiet))
        playback = Playback(file, config, outlets, monitor=tell, context=ScanContext(out))
        scan, summary = playback.scan, playback.run(advance)
        if corrector and not corrector.has_poses:
            scan.notify("the scan had no poses, so no motion is taken out of the --corrected file")
        if corrector and corrector.without_trajectory:
            scan.notify("readouts without a trajectory are corrected only in their position and directions")
    if not (corrector and corrected):
        return summary
    return f"{summary}, {corrector.count} readouts corrected (replay with {configuration_of(corrected).name})"
