"""The files of `[images]`: for each series its volumes, their mean, its regions and a sidecar."""

import re
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.images.results import SeriesVolume
from knav.stream import Header, Internal
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.nifti_series import SeriesFile
from knav_server.formats.results import write_json
from knav_server.stages.images.timing import SeriesTiming
from knav_server.stages.isocentre import affine_in_dicom
from knav_server.system.files import writing

FORMAT_VERSION = 1
IMAGE_NAMES = re.compile(r"images(_\d+)?(\.json|(_mean|_regions)?\.nii\.gz)")
_MAX_SHOWN = 4
_DESCRIPTION = (
    "Magnitudes, (read, phase, slice, frame): each voxel's share of the raw signal. A frame's time is that "
    "of its earliest slice, on the clock of time_s in the tables; a slice's is that of its readout nearest "
    "to k = 0. start_s is the time of a frame's first readout."
)


@dataclass(frozen=True, eq=False)
class Overview(Internal):
    """The mean so far of a series, with each region's flat indices."""

    name: str
    mean: Volume
    regions: dict[str, Array]
    frames: int
    methods: frozenset[str] = frozenset()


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

    def add(self, volume: SeriesVolume) -> int:
        """Write a volume, and give its index in its series."""
        if (number := volume.series) not in self._series:
            name = f"images_{number + 1}" if number else "images"
            with writing(self.folder / f"{name}.nii.gz"):
                self._series[number] = _SeriesFiles(self.folder, name, volume, self._header)
        return self._series[number].add(volume)

    def overviews(self) -> list[Overview]:
        """The means so far of the first few series."""
        shown = [series for series in self._series.values() if series.counts.any()][:_MAX_SHOWN]
        return [
            Overview(s.name, Volume(s.mean(), s.layout.affine), s.regions, s.file.count, frozenset(s.methods))
            for s in shown
        ]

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
        self._timing = SeriesTiming(header, first)
        self.file = SeriesFile(folder / f"{name}.nii.gz", self._affine, "knav images")
        self._total, self.counts = np.zeros(first.data.shape), np.zeros(first.data.shape[2], int)
        self._repetitions, self._counters = array("q"), array("q")
        self._damaged: list[int] = []
        self._faulty: list[int] = []
        self.methods: set[str] = set()

    def add(self, volume: SeriesVolume) -> int:
        index, sound = self.file.count, np.isfinite(volume.data).all(axis=(0, 1))
        with writing(self._folder / f"{self.name}.nii.gz"):
            self.file.add(volume.data)
        np.add(self._total, volume.data, out=self._total, where=sound)
        self.counts += sound
        self._damaged += [index] * (not sound.all())
        self._faulty += [index] * ("receiver_fault" in volume.methods)
        self.methods |= volume.methods
        self._timing.add(volume, is_whole=bool(sound.all()))
        self._repetitions.append(volume.repetition)
        self._counters.append(volume.scan_counter)
        return index

    def mean(self) -> Array:
        return np.asarray(self._total / np.maximum(self.counts, 1), np.float32)

    def finish(self, facts: dict[str, Any], field_sign: float) -> list[str]:
        with writing(self._folder / f"{self.name}.nii.gz") as path:
            self.file.finish(self._timing.tr_s())
        if not self.file.count:
            return []
        with writing(self._folder / f"{self.name}.json") as sidecar:
            write_json(sidecar, FORMAT_VERSION, self._facts(field_sign) | facts)
        like = nifti.placed(self._affine)
        nifti.save_like(self._folder / f"{self.name}_mean.nii.gz", self.mean(), like, "knav mean image")
        if self.regions:
            with writing(self._folder / f"{self.name}_regions.nii.gz") as masks:
                self._write_regions(masks)
        size = " × ".join(map(str, self.layout.shape))
        return [f"{path.name}: {self.file.count} frame(s) of {size}{self._timing.describe()}"]

    def _facts(self, field_sign: float) -> dict[str, Any]:
        """The names in capitals are those of BIDS."""
        return {
            "description": _DESCRIPTION,
            "units": {"images": "arbitrary", "time_s": "s", "SliceThickness": "mm"},
            "SliceThickness": self.layout.thickness_mm,
            "slices": self.layout.slices,
            "counters": self.layout.counters,
            "coil_combination": "maps" if "maps" in self.methods else "root sum of squares",
            "field_map_corrected": "field" in self.methods,
            "realigned": "realigned" in self.methods,
            "regions": list(self.regions),
            "frames_with_nan": self._damaged,
            "frames_with_receiver_fault": self._faulty,
            **self._timing.facts(field_sign, is_distorted="field" not in self.methods),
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
