"""The scans that a server's monitor knows, as the dashboard's JSON."""

import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from knav.stream import Notice
from knav_server.monitor import figures, legend
from knav_server.monitor.archive import REPORT, Archive
from knav_server.monitor.banner import Banner, WatchedScan
from knav_server.monitor.cards import cards
from knav_server.monitor.history import History
from knav_server.monitor.items import Item, Opening, Serving, Status
from knav_server.monitor.pictures import pictures
from knav_server.monitor.plots import plot
from knav_server.monitor.report import report, write_report

_SHORTEST_AXIS_S = 10.0


class State:
    """A server's running scans, and those that have ended since the latest began.

    :param serving: What the page says of the server while no scan runs.
    :param clock: Gives the time in seconds.
    """

    def __init__(self, serving: Serving | None = None, clock: Callable[[], float] = time.monotonic) -> None:
        self._serving, self._clock = serving, clock
        self.archive = Archive(serving.out if serving else None)
        self._running: dict[int, WatchedScan] = {}
        self._ended: dict[int, WatchedScan] = {}
        self._edition, self._lock = 0.0, threading.Lock()

    def take(self, scan: int, item: Item, sent_s: float | None = None) -> None:
        """Take an item, which was sent at that time on the clock, or else now."""
        sent_s = self._clock() if sent_s is None else sent_s
        with self._lock:
            if isinstance(item, Opening):
                self._running[scan], self._ended = WatchedScan(item, sent_s), {}
            # A stopping server closes a scan that has not returned, whose gadgets may then go on talking.
            if watched := self._running.get(scan):
                watched.take(item, sent_s)
                self._edition = time.monotonic()

    def close(self, scan: int) -> None:
        """End a scan, and write its report. One that cannot be written is still served."""
        if not self._running[scan].history.end:
            self.take(scan, Status("error", "the server went away"))
        with self._lock:
            watched = self._ended[scan] = self._running.pop(scan)
        history = watched.history
        if not history.opening.folder:
            return
        folder = Path(history.opening.folder)
        try:
            kept: Path | str = write_report(history, folder)
        except OSError as error:
            fault = f"no {REPORT} could be written in {folder}: {error.strerror}"
            print(f"warning: {fault}", file=sys.stderr)
            with self._lock:
                history.report_fault = fault
                history.take(Notice.warning(fault))
            kept = report(history)
        with self._lock:
            _, word, cause = watched.banner(self._clock())
            self.archive.add(history.opening.title, kept, f"{word}: {cause}")
            self._edition = time.monotonic()

    def unfinished(self) -> list[int]:
        return list(self._running)

    def snapshot(self, window_s: float, chosen: int | None = None) -> dict[str, Any]:
        """All that is below the banner, with the last `window_s` of the plots, or all of them for 0."""
        with self._lock:
            watched = self._shown(chosen)[1]
            history = watched.history if watched else History(Opening("knav", None, live=True))
            start_s = max(0.0, history.now_s - window_s) if window_s > 0 else 0.0
            return {
                "title": history.opening.title,
                "simulated": history.is_simulated,
                "cards": cards(history, is_over=bool(history.end or history.finishing)) if watched else {},
                "range_s": [start_s, max(history.now_s, _SHORTEST_AXIS_S)],
                "colours": legend.COLOURS,
                "charts": [plot(chart, start_s) for chart in figures.charts(history)],
                "pictures": pictures(history),
                "notices": history.all_notices()[::-1],
                "server": self._serving.facts if self._serving and not self._running else {},
                "earlier": self.archive.listed(),
            }

    def banner(self, chosen: int | None = None) -> dict[str, Any]:
        """The state of the shown scan, and of the others. The `edition` changes with any snapshot."""
        with self._lock:
            scans = self._running | self._ended
            banners = {number: self._banner(number, scans[number]) for number in sorted(scans)}
            waiting = Banner("idle", "WAITING", "for a scan")._asdict() | {"scan": None, "report": None}
            shown = banners.pop(self._shown(chosen)[0], waiting)
            return {"edition": self._edition, **shown, "others": list(banners.values())}

    def _banner(self, number: int, watched: WatchedScan) -> dict[str, Any]:
        title = watched.history.opening.title
        return watched.banner(self._clock())._asdict() | {
            "scan": number,
            "title": title,
            "report": self.archive.link(title),
        }

    def _shown(self, chosen: int | None) -> tuple[int, WatchedScan | None]:
        """The chosen scan while it is known; else the last to begin that still runs, or the last to end."""
        scans = self._ended | self._running
        number = chosen if chosen is not None and chosen in scans else next(reversed(scans), -1)
        return number, scans.get(number)
