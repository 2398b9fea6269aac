"""The files of `[images]`: for each series its volumes, their mean, its regions and a sidecar.

A series that came with a `MotionCorrection` also gets its uncorrected volumes.
"""

import re
from array import array
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.images.results import Method, MotionCorrection, SeriesVolume
from knav.images.sharpness import average_edge_strength
from knav.stream import Header, Internal
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.nifti_series import SeriesFile
from knav_server.formats.results import write_json
from knav_server.stages.images.timing import SeriesTiming
from knav_server.stages.isocentre import affine_in_dicom
from knav_server.system.files import writing

FORMAT_VERSION = 1
IMAGE_NAMES = re.compile(r"images(_\d+)?(\.json|(_mean|_regions|_uncorrected)?\.nii\.gz)")
_MAX_SHOWN = 4
BY_THE_SCANNER = "the scanner's"
_COMBINATIONS = {Method.MAPS: "maps", Method.SCANNER: BY_THE_SCANNER}
_DESCRIPTION = (
    "Magnitudes, (read, phase, slice, frame): each voxel's share of the raw signal. A frame's time is that "
    "of its earliest slice, on the clock of time_s in the tables; a slice's is that of its readout nearest "
    "to k = 0. start_s is the time of a frame's first readout."
)


@dataclass(frozen=True, eq=False)
class Structural:
    """What is told of an image of a structural scan, which has a single 3-D volume in each series."""

    sharpness: dict[str, float | None]
    """The average edge strength of the `image` and, with a correction, of the `uncorrected` one."""
    correction: MotionCorrection | None
    end_s: float
    """When its acquisition ended, or 0 if that is not known."""


@dataclass(frozen=True, eq=False)
class Overview(Internal):
    """The mean so far of a series, with each region's flat indices."""

    name: str
    mean: Volume
    regions: dict[str, Array]
    frames: int
    methods: frozenset[Method] = frozenset()
    """Those of its volumes, and `Method.REALIGNED` if a motion correction was applied to any."""
    structural: Structural | None = None


class ImageFiles:
    """Writes the volumes of all series as they come. A file that cannot be written raises InputError."""

    def __init__(self, folder: Path, header: Header, configuration: dict[str, Any]) -> None:
        self.folder, self._header, self._configuration = folder, header, configuration
        self._series: dict[int, _SeriesFiles] = {}
        self.field_sign = -1.0
        """The sign of the frequency that a higher field gives. A scout may show that it is the other."""

    @property
    def volumes(self) -> int:
        """The number of volumes written so far."""
        return sum(series.file.count for series in self._series.values())

    @property
    def is_steady(self) -> bool:
        """Whether every series that has several volumes has a constant TR."""
        return all(series.is_steady for series in self._series.values())

    def add(self, volume: SeriesVolume) -> int:
        """Write a volume, and give its index in its series."""
        if (number := volume.series) not in self._series:
            name = f"images_{number + 1}" if number else "images"
            with writing(self.folder / f"{name}.nii.gz"):
                self._series[number] = _SeriesFiles(self.folder, name, volume, self._header)
        return self._series[number].add(volume)

    def overviews(self, *, is_final: bool = False) -> list[Overview]:
        """The means so far of the first few series. Only its end shows that a scan was structural."""
        shown = [series for series in self._series.values() if series.counts.any()][:_MAX_SHOWN]
        is_structural = is_final and all(series.is_one_volume for series in self._series.values())
        return [series.overview(is_structural=is_structural) for series in shown]

    def finish(self, cut_short: str | None) -> list[str]:
        """Close the files, and give a line about each series. A fault is raised only after the rest."""
        lines, faults = [], []
        facts = {"cut_short": cut_short, "configuration": self._configuration}
        for series in self._series.values():
            try:
                lines += series.finish(facts, self.field_sign)
            except InputError as error:
                faults.append(error)
        if faults:
            raise faults[0]
        return lines


class _SeriesFiles:
    def __init__(self, folder: Path, name: str, first: SeriesVolume, header: Header) -> None:
        self._folder, self.name, self.layout, self.regions = folder, name, first.layout, first.regions
        self._affine = nifti.LPS_TO_RAS @ affine_in_dicom(first.layout.affine, header.table_mm)
        self._timing, self._multiband = SeriesTiming(header, first), header.encoding(0).multiband
        self.file = SeriesFile(folder / f"{name}.nii.gz", self._affine, "knav images")
        self._uncorrected: SeriesFile | None = None
        """It begins, as a copy of the images, only when the two differ."""
        self._first, self._total, self.counts = first, first.data, np.zeros(first.data.shape[2], int)
        self._corrections: list[dict[str, Any]] = []
        self._repetitions, self._counters = array("q"), array("q")
        self._damaged: list[int] = []
        self._faulty: list[int] = []
        self.methods: set[Method] = set()

    @property
    def is_steady(self) -> bool:
        return self.file.count < 2 or bool(self._timing.tr_s())

    @property
    def is_one_volume(self) -> bool:
        return self.file.count == 1 and self.layout.shape[2] > 1

    def add(self, volume: SeriesVolume) -> int:
        index, sound = self.file.count, np.isfinite(volume.data).all(axis=(0, 1))
        correction = volume.correction
        with writing(self._path()):
            if correction and correction.is_applied and not self._uncorrected:
                self._uncorrected = self._copy_as_uncorrected()
            self.file.add(volume.data)
        if correction:
            self._corrections.append({"frame": index, **_summary(correction)})
            self.methods |= {Method.ALIGNED} if correction.is_applied else set()
        # A single volume is its own mean, which saves a structural scan several copies.
        usable = volume.data if sound.all() else np.where(sound, volume.data, 0)
        self._total = np.add(self._total, usable, dtype=float) if index else usable
        self.counts += sound
        self._damaged += [index] * (not sound.all())
        self._faulty += [index] * (Method.RECEIVER_FAULT in volume.methods)
        self.methods |= volume.methods
        self._timing.add(volume, is_whole=bool(sound.all()))
        self._repetitions.append(volume.repetition)
        self._counters.append(volume.scan_counter)
        if self._uncorrected:
            with writing(self._path("_uncorrected")):
                self._uncorrected.add(correction.uncorrected if correction else volume.data)
        return index

    def mean(self) -> Array:
        mean = self._total / np.maximum(self.counts, 1) if self.file.count > 1 else self._total
        return np.asarray(mean, np.float32)

    def overview(self, *, is_structural: bool) -> Overview:
        first, structural = self._first, None
        if is_structural:
            structural = Structural(
                self._sharpness, first.correction, first.timing.end_s if first.timing else 0
            )
        mean = Volume(self.mean(), self.layout.affine)
        return Overview(self.name, mean, self.regions, self.file.count, frozenset(self.methods), structural)

    def finish(self, facts: dict[str, Any], field_sign: float) -> list[str]:
        tr_s, is_own_mean = self._timing.tr_s(), self.file.count == 1 and not self._damaged
        with writing(self._path()) as path, ExitStack() as finishing:
            # What has been written is finished even if the disk has no room for anything else.
            for file in filter(None, (self.file, self._uncorrected)):
                finishing.callback(file.finish, tr_s)
            if not self.file.count:
                return []
            with writing(self._folder / f"{self.name}.json") as sidecar:
                write_json(sidecar, FORMAT_VERSION, self._facts(field_sign) | facts)
            if self._corrections and not self._uncorrected:
                self._copy_as_uncorrected().finish(tr_s)
            if is_own_mean:
                self.file.copy(self._path("_mean"), "knav mean image").finish(as_volume=True)
        if not is_own_mean:
            nifti.save_like(self._path("_mean"), self.mean(), nifti.placed(self._affine), "knav mean image")
        if self.regions:
            with writing(self._path("_regions")) as masks:
                self._write_regions(masks)
        size = " × ".join(map(str, self.layout.shape))
        return [f"{path.name}: {self.file.count} frame(s) of {size}{self._timing.describe()}"]

    def _path(self, ending: str = "") -> Path:
        return self._folder / f"{self.name}{ending}.nii.gz"

    def _copy_as_uncorrected(self) -> SeriesFile:
        return self.file.copy(self._path("_uncorrected"), "knav uncorrected images")

    @cached_property
    def _sharpness(self) -> dict[str, float | None]:
        """That of the first volume."""
        found = {"image": average_edge_strength(self._first.data)}
        if correction := self._first.correction:
            is_other = correction.is_applied
            found["uncorrected"] = (
                average_edge_strength(correction.uncorrected) if is_other else found["image"]
            )
        return {name: value and round(value, 5) for name, value in found.items()}

    def _facts(self, field_sign: float) -> dict[str, Any]:
        """The names in capitals are those of BIDS."""
        factor = self._multiband if Method.MULTIBAND in self.methods else 1
        return {
            "description": _DESCRIPTION,
            "units": {"images": "arbitrary", "time_s": "s", "SliceThickness": "mm"},
            "SliceThickness": self.layout.thickness_mm,
            **({"MultibandAccelerationFactor": factor} if factor > 1 else {}),
            "slices": self.layout.slices,
            "counters": self.layout.counters,
            "coil_combination": next(
                (text for name, text in _COMBINATIONS.items() if name in self.methods), "root sum of squares"
            ),
            "field_map_corrected": Method.FIELD in self.methods,
            "realigned": Method.REALIGNED in self.methods,
            "motion_correction": self._corrections,
            **({"average_edge_strength": self._sharpness} if self.is_one_volume else {}),
            "regions": list(self.regions),
            "frames_with_nan": self._damaged,
            "frames_with_receiver_fault": self._faulty,
            **self._timing.facts(field_sign, is_distorted=Method.FIELD not in self.methods),
            "repetition": self._repetitions.tolist(),
            "scan_counter": self._counters.tolist(),
        }

    def _write_regions(self, path: Path) -> None:
        file = SeriesFile(path, self._affine, "knav regions")
        try:
            for indices in self.regions.values():
                mask = np.zeros(self.layout.shape, np.uint8)
                mask.flat[indices] = 1
                file.add(mask)
        except OSError:
            file.count = 0
            raise
        finally:
            file.finish()


def _summary(correction: MotionCorrection) -> dict[str, Any]:
    return {
        "applied": bool(correction.is_applied),
        "lines": len(correction.weights),
        "mean_weight": round(float(correction.weights.mean()), 4),
        "mean_displacement_mm": round(float(correction.displacement_mm.mean()), 3),
        "max_displacement_mm": round(float(correction.displacement_mm.max()), 3),
    }
