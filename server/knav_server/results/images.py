"""A series of `[images]` as volumes at a constant TR."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.openers import ImageOpener

from knav.arrays import Array
from knav.errors import InputError
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.results.series import on_grid

_HEAD_LEVEL = 0.2
"""The head is brighter than this share of the mean image's 98th percentile. This is heuristic."""


@dataclass(frozen=True)
class Bold:
    """One series of a finished scan's images, placed on a regular grid of times."""

    path: Path
    facts: dict[str, Any]
    """The content of its sidecar."""
    tr_s: float
    indices: Array
    """The index of each frame among the volumes, which include those that were lost."""
    start_s: float
    off_s: float = 0.0
    """The farthest that a frame is from its place on the grid, if the frames have no constant TR."""

    @classmethod
    def of(cls, path: Path, facts: dict[str, Any]) -> "Bold":
        times_s, tr_s = np.array(facts["time_s"], float), facts["RepetitionTime"]
        known = np.isfinite(times_s)
        times_s = np.interp(np.arange(len(times_s)), np.flatnonzero(known), times_s[known])
        if grid := on_grid(times_s):
            return cls(path, facts, tr_s or grid[1], grid[0], times_s[0])
        if not (tr_s := tr_s or float(np.ptp(times_s)) / (len(times_s) - 1)) > 0:
            raise InputError(f"{path}: its frames have no times")
        off_s = np.abs(times_s - times_s[0] - tr_s * np.arange(len(times_s))).max()
        return cls(path, facts, tr_s, np.arange(len(times_s)), times_s[0], off_s)

    @property
    def count(self) -> int:
        return int(self.indices[-1]) + 1

    @property
    def span_s(self) -> float:
        """The time from a volume's first slice to its last."""
        return float(max(self.facts.get("SliceTiming", [0])))

    @property
    def filled(self) -> list[int]:
        """The volumes that were lost, in whole or in part."""
        sound = np.delete(self.indices, self.facts["frames_with_nan"])
        return list(map(int, np.setdiff1d(np.arange(self.count), sound)))

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.name.replace(".nii", f"_{ending}.nii"))

    def open(self) -> nifti.Image:
        image = nifti.open_image(self.path)
        if image.shape[3:] != (len(self.indices),):
            raise InputError(f"{self.path}: has not the {len(self.indices)} frames that its sidecar lists")
        return image

    def mean(self) -> Array:
        mean = first_volume(self.beside("mean")).data.astype(np.float32)
        if mean.shape != self.open().shape[:3]:
            raise InputError(f"{self.beside('mean')}: is not on the grid of {self.path.name}")
        return mean

    def head(self) -> Array:
        """The mask of the head, which is where the mean image is bright."""
        mean = self.mean()
        return np.asarray(mean > _HEAD_LEVEL * np.percentile(mean, 98))

    def volumes(self) -> Iterator[Array]:
        """What was lost is replaced by the mean image, so that the TR holds and nothing is NaN."""
        proxy, mean, present = self.open().dataobj, self.mean(), set(self.indices.tolist())
        with nifti.reading(self.path), ImageOpener(str(self.path)) as file:
            file.seek(proxy.offset)
            for index in range(self.count):
                if index not in present:
                    yield mean
                    continue
                raw = np.frombuffer(file.read(mean.size * proxy.dtype.itemsize), proxy.dtype)
                volume = raw.reshape(mean.shape, order="F") * proxy.slope + proxy.inter
                yield np.where(np.isfinite(volume), volume, mean).astype(np.float32)


def first_volume(path: Path) -> Volume:
    image = nifti.require_placed(path, nifti.open_image(path))
    with nifti.reading(path):
        data = np.atleast_3d(image.dataobj[(..., *[0] * (len(image.shape) - 3))])
    return Volume(data, nifti.patient_affine(image))
