"""Playing a raw file through a scan, as every command that reads one does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from knav_server.config import Config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import RawFile
from knav_server.monitor.items import Item, Seen
from knav_server.outlets import Outlet
from knav_server.pipeline.scan import Scan
from knav_server.stages.stage import ScanContext, Stage


class Playback:
    """Feeds a file's data to a new `Scan`, which takes the other arguments."""

    def __init__(
        self,
        file: RawFile,
        config: Config,
        outlets: Sequence[Outlet],
        *,
        monitor: Callable[[Item], None] | None = None,
        context: ScanContext | None = None,
        stages: Sequence[Stage] | None = None,
    ) -> None:
        self._file, self._monitor, self._summary = file, monitor, ""
        header = parse_header(file.xml)
        self.scan = Scan(config, header, outlets, monitor=monitor, context=context, stages=stages)

    def run(self, advance: Callable[[], None] = lambda: None) -> str:
        """Play the whole file, call `advance` after each message, close the scan, and return its summary."""
        with closing(self.scan):
            for _ in self.steps():
                advance()
        return self._summary

    def steps(self) -> Iterator[None]:
        """Pause after each message, and at last finish the scan. The caller closes it."""
        for message in self._file.data():
            self.scan.feed(message)
            yield
        if self._monitor and not self._file.is_cut_short:
            self._monitor(Seen.CLOSE)
        self._summary = self.scan.finish()
