"""What the scans of one server share, and how each is made known there."""

import itertools
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from knav.stream import Notice
from knav_server.config import Config
from knav_server.monitor.items import Item, Opening, Status
from knav_server.monitor.remote import Monitor, Watch
from knav_server.sources.arbiter import Arbiter, LiveScan
from knav_server.system.notices import NoticeKeeper

log = logging.getLogger("knav")
_unsaved = itertools.count(1)


@dataclass(frozen=True)
class Site:
    """What the scans of one server share."""

    out: Path
    arbiter: Arbiter
    record: bool = False
    monitor: Monitor | None = None
    reports: bool = True

    def new_folder(self) -> Path:
        """Make a scan's folder. Raises OSError."""
        self.out.mkdir(parents=True, exist_ok=True)
        name = time.strftime("scan-%Y%m%d-%H%M%S")
        for number in itertools.count(1):
            with suppress(FileExistsError):
                (folder := self.out / f"{name}-{number:02d}").mkdir()
                break
        return folder


class Announcer:
    """Tells the log, the listeners and the monitor what becomes of one connection."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.scan: LiveScan | None = None
        self.watch: Watch | None = None
        self.keeper = NoticeKeeper(monitor=self._show)
        """Has the notices from the connection's first message on. The monitor is told all through it."""

    def start(self, config: Config) -> tuple[LiveScan, Path | None]:
        """Announce a scan. Returns it, and its folder if one can be made."""
        site, folder, fault = self._site, None, None
        try:
            folder = site.new_folder()
        except OSError as error:
            fault = error.strerror
        log.info("scan started: %s", folder or "")
        name = folder.name if folder else f"unsaved-{next(_unsaved)}"
        self.scan = scan = LiveScan(name, str(folder or ""), config)
        current = site.arbiter.begin(scan)
        for notice in config.notices:
            self.keeper.tell(notice)
        if site.monitor:
            title, place = (name, str(folder.resolve())) if folder else ("A scan without files", None)
            self._open_watch(
                site.monitor, Opening.of(config, title, place if site.reports else None, live=True)
            )
        if not folder:
            self.warn(f"no folder can be made in {site.out} ({fault}): this scan leaves no files")
        if current is not scan and site.arbiter.publisher:
            self.warn(
                f"{name} has begun while {current.name} is open; stimulus programs keep to that one for as "
                "long as its scanner sends"
            )
        return scan, folder

    def warn(self, text: str) -> None:
        """Announce something that does not end the scan."""
        self.announce("warning", text)

    def announce(self, event: str, text: str) -> None:
        """The event is `warning`, `ended` or `error`."""
        log.info("%s: %s", "scan ended" if event == "ended" else event, text)
        self._site.arbiter.announce(self.scan, event, text)
        if self._site.monitor and event == "error" and not self.watch:
            self._open_watch(self._site.monitor, Opening("A scan that did not start", None, live=True))
        self.keeper.tell(Notice.warning(text) if event == "warning" else Status(event, text))
        if event != "warning" and self.scan and (count := len(self.scan.mailbox.waiting)):
            self.warn(f"{count} event(s) or trigger(s) were dropped, as no readout gave the scan a clock")

    def _open_watch(self, monitor: Monitor, opening: Opening) -> None:
        self.watch = monitor.open(opening)
        for notice in self.keeper.notices:
            self.watch.tell(notice)

    def _show(self, item: Item) -> None:
        if self.watch:
            self.watch.tell(item)
