"""The scans that a server's monitor knows, and the latest as the dashboard's JSON."""

import html
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from knav.arrays import Array
from knav_server.monitor import figures, legend
from knav_server.monitor.alarms import alarms
from knav_server.monitor.cards import cards
from knav_server.monitor.history import History
from knav_server.monitor.items import Item, Opening
from knav_server.monitor.pictures import pictures

_MOST_POINTS = 1000
_MOST_BLOCKS, _MOST_MARKS = 200, 400
_SHORTEST_AXIS_S = 10.0


class State:
    """The histories of a server's running scans, and of the one that the dashboard shows."""

    def __init__(self) -> None:
        self._open: dict[int, History] = {}
        self._latest: History | None = None
        self._heard_s, self._lock = 0.0, threading.Lock()

    def take(self, scan: int, item: Item) -> None:
        with self._lock:
            if isinstance(item, Opening):
                self._latest = self._open[scan] = History(item)
            # A stopping server closes a scan that has not returned, whose gadgets may then go on talking.
            if (history := self._open.get(scan)) is None:
                return
            history.take(item)
            if history is self._latest:
                self._heard_s = time.monotonic()

    def close(self, scan: int) -> tuple[History, Path | None]:
        """A scan is over. If another is running, the dashboard goes back to that."""
        with self._lock:
            history = self._open.pop(scan)
            if history is self._latest and self._open:
                self._latest, self._heard_s = self._open[max(self._open)], time.monotonic()
        return history, Path(history.opening.folder) if history.opening.folder else None

    def unfinished(self) -> list[int]:
        return list(self._open)

    def snapshot(self, window_s: float) -> dict[str, Any]:
        with self._lock:
            history = self._latest or History(Opening("knav", None, live=True))
            start_s = max(0.0, history.now_s - window_s) if window_s > 0 else 0.0
            return {
                "title": history.opening.title,
                "cards": cards(history) if self._latest else {},
                "range_s": [start_s, max(history.now_s, _SHORTEST_AXIS_S)],
                "colours": legend.COLOURS,
                "charts": [_chart(chart, start_s) for chart in figures.charts(history)],
                "pictures": pictures(history),
                "notices": list(reversed(history.notices)),
            }

    def banner(self) -> dict[str, Any]:
        """The state at the top of the dashboard. Its `edition` changes whenever the snapshot would."""
        with self._lock:
            return {"edition": self._heard_s, **self._banner(self._latest)}

    def _banner(self, history: History | None) -> dict[str, str]:
        if history is None:
            return {"kind": "idle", "word": "WAITING", "cause": "for a scan"}
        raised = list(alarms(history, time.monotonic() - self._heard_s))
        if history.finishing and not history.end:
            # The scan's clock stands still, so the alarms of its last seconds would hide this for minutes.
            cause = " · ".join([history.finishing, *(word for word, _ in raised)])
            return {"kind": "alarm" if raised else "idle", "word": "FINISHING", "cause": cause}
        if raised:
            (word, cause), *others = raised
            return {"kind": "alarm", "word": word, "cause": " · ".join([cause, *(w for w, _ in others)])}
        if history.end:
            return {"kind": "idle", "word": "FINISHED", "cause": history.end.text}
        return {"kind": "ok", "word": "OK", "cause": "scanning"}


def _chart(chart: figures.Chart, start_s: float) -> dict[str, Any]:
    curves = []
    for name, rows in chart.curves.items():
        times_s, values = figures.thinned(rows[rows[:, 0] >= start_s], _MOST_POINTS).T
        curves.append({"name": html.escape(name, quote=False), "x": _listed(times_s), "y": _listed(values)})
    marks = []
    for cause, points in chart.marks.items():
        times_s, values = figures.apart(points[points[:, 0] >= start_s], _MOST_MARKS).T
        if len(times_s):
            style = legend.MARKS[cause]._asdict()
            marks.append({"name": cause, "x": _listed(times_s), "y": _listed(values), **style})
    blocks, shades = (
        [block for block in chart.blocks if block[1] >= start_s][-_MOST_BLOCKS:],
        legend.shades(chart),
    )
    return vars(chart) | {
        "curves": curves,
        "blocks": [block[:2] for block in blocks],
        "shades": [shades[kind] for _, _, kind in blocks],
        "marks": marks,
        "legend": legend.of_shades_and_marks(chart),
    }


def _listed(values: Array) -> list[float | None]:
    return list(np.where(np.isfinite(values), values.round(4), None).tolist())  # type: ignore[call-overload]
