"""One scan's tables and images: as they are stored, and on one clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from knav.errors import InputError
from knav_server.results.files import is_own, read_columns, read_sidecar
from knav_server.results.images import Bold, image_series
from knav_server.results.series import ResultSeries, as_series
from knav_server.results.unfinished import require_finished

SCAN_FILES = ("motion.tsv", "roi.tsv", "diffusion.tsv", "images.nii.gz")
"""A folder with any of these is a scan's."""
SENT = ("events", "triggers")
"""The tables of what a stimulus program sent. They are no time series."""


class StoredScan:
    """The tables, sidecars and images in the folder of a scan that ran to its end. There may be none."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        require_finished(folder)
        paths = [p for p in folder.glob("*.tsv") if p.name in SCAN_FILES or is_own(p.with_suffix(".json"))]
        self.sidecars = {path.stem: read_sidecar(path.with_suffix(".json")) for path in sorted(paths)}
        self.tables = {path.stem: table for path in sorted(paths) if (table := read_columns(path))}
        self.images = image_series(folder)
        facts = [*self.sidecars.values(), *(series.facts for series in self.images)]
        self.configuration: dict[str, Any] = facts[0]["configuration"] if facts else {}

    def require_results(self) -> None:
        """Raise InputError if the folder holds none."""
        if not (self.sidecars or self.images):
            below = sorted(path.parent for name in SCAN_FILES for path in self.folder.glob(f"*/{name}"))
            hint = f"; give one scan's folder, such as {below[-1]}" if below else ""
            raise InputError(f"{self.folder}: holds no scan's results ({', '.join(SCAN_FILES)}){hint}")

    @contextmanager
    def interpreting(self) -> Iterator[None]:
        """Within the context, a column or key that is missing or of another type is bad input."""
        try:
            yield
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.folder}: its tables or sidecars are not as knav wrote them ({error!r})"
            ) from None


class FinishedScan(StoredScan):
    """Times are on the clock of `time_s`. `tr_s` serves a scan without time stamps."""

    def __init__(self, folder: Path, tr_s: float | None = None) -> None:
        super().__init__(folder)
        self.require_results()
        self.notices = list[str]()
        images = {series.path.name.removesuffix(".nii.gz"): series.facts for series in self.images}
        with self.interpreting():
            names = sorted(images, key=lambda name: -len(images[name]["time_s"]))
            frames = {name: images[name] for name in names if len(images[name]["time_s"]) > 1}
            frames = {} if "diffusion" in self.tables else frames
            self._supply_times(list(frames.values()), tr_s)
            self.bolds = [Bold.of(folder / f"{name}.nii.gz", frames[name]) for name in frames]
            """The longest first."""
            self.series = {
                name: as_series(table, self.sidecars[name]["units"], self.sidecars[name]["description"])
                for name, table in self.tables.items()
                if name not in SENT
            }
            if frames:
                self.notices += [
                    f"{n}.nii.gz has one frame, so it is left out" for n in names if n not in frames
                ]
            self.notices += [notice for bold in self.bolds for notice in _doubts(bold)]
        self.bold = self.bolds[0] if self.bolds else None
        self.zero_s = float(self.bold.starts_s[0]) if self.bold else 0.0
        """When the run begins, for BIDS: at the first readout of its first volume."""
        self.end_s = max(
            [series.times_s[-1] + (series.step_s or 0) for series in self.series.values()]
            + [self.bold.starts_s[-1] + self.bold.step_s if self.bold else 0]
        )

    def steady(self, name: str) -> ResultSeries | None:
        """A table, if it has a constant rate."""
        return series if (series := self.series.get(name)) and series.step_s else None

    def _supply_times(self, frames: list[dict[str, Any]], tr_s: float | None) -> None:
        """Supply times to a scan without stamps: volumes are a TR apart, with readouts evenly between."""
        clocks = [*frames, *(self.tables[name] for name in ("roi", "motion") if name in self.tables)]
        if not clocks or any(len(set(clock["time_s"]) - {None}) > 1 for clock in clocks):
            return
        counters = np.array(clocks[0]["scan_counter"], float)
        if "slice" in clocks[0]:
            counters = counters[clocks[0]["slice"] == clocks[0]["slice"][0]]
        if len(counters) < 2:
            return
        stated_s = frames[0]["RepetitionTime"] if frames else None
        if not (tr_s := stated_s or self.configuration.get("clean", {}).get("frame_s") or tr_s):
            raise InputError(f"{self.folder}: the scan had no time stamps, so give its TR with --tr-s")
        if not (np.diff(counters) > 0).all():
            raise InputError(f"{self.folder}: the scan had neither time stamps nor a rising scan_counter")
        self.notices.append(f"the scan had no time stamps, so its frames are taken to be {tr_s:g} s apart")
        readout_s = tr_s * (len(counters) - 1) / np.ptp(counters)
        for table in self.tables.values():
            if "scan_counter" in table:
                table["time_s"] = (table["scan_counter"] - counters[0]) * readout_s
        for facts in frames:
            first_s = (facts["scan_counter"][0] - counters[0]) * readout_s
            facts["time_s"] = facts["start_s"] = first_s + tr_s * np.arange(len(facts["time_s"]))
            facts["duration_s"] = None


def _doubts(bold: Bold) -> list[str]:
    causes = []
    if not bold.tr_s:
        apart = f"{bold.step_s:.4g} to {np.diff(bold.starts_s).max():.4g} s apart"
        causes.append(f"has no constant TR: its volumes are {apart}, and each keeps its own time")
    if bold.filled:
        causes.append(f"has {len(bold.filled)} lost or damaged volume(s), filled with the mean image")
    if bold.facts.get("cut_short"):
        causes.append("ended before the scan did")
    return [f"{bold.path.name} {cause}" for cause in causes]
