"""The series of `[images]`: volumes in time, or the single volumes of a structural scan."""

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
from knav_server.results.files import read_sidecar
from knav_server.stages.images.files import IMAGE_NAMES
from knav_server.stages.images.timing import constant_step_s

_HEAD_LEVEL = 0.2
"""The head is brighter than this share of the mean image's 98th percentile. This is heuristic."""
_LEAST_PRESENT = 0.5
"""A series gets no more filled volumes than it has of its own."""


@dataclass(frozen=True)
class ImageSeries:
    """One series of a finished scan's images."""

    path: Path
    facts: dict[str, Any]
    """The content of its sidecar."""

    @property
    def number(self) -> int:
        """It counts from 1, as in the names of the files."""
        return int(self.path.name.removesuffix(".nii.gz").partition("_")[2] or 1)

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.name.replace(".nii", f"_{ending}.nii"))

    def open(self) -> nifti.Image:
        image = nifti.open_image(self.path)
        if image.shape[3:] != ((frames := len(self.facts["time_s"])),):
            raise InputError(f"{self.path}: has not the {frames} frames that its sidecar lists")
        return image


def image_series(folder: Path) -> list[ImageSeries]:
    """A scan's series, in the order of their numbers."""
    found = [
        ImageSeries(path, read_sidecar(folder / sidecar))
        for path in folder.glob("images*.nii.gz")
        if IMAGE_NAMES.fullmatch(sidecar := path.name.replace(".nii.gz", ".json"))
    ]
    return sorted(found, key=lambda series: series.number)


def is_structural(folder: Path) -> bool:
    """Whether a scan has images, and each series is a single 3-D volume. A damaged scan is not."""
    try:
        shapes = [nifti.open_image(series.path).shape for series in image_series(folder)]
    except InputError:
        return False
    return bool(shapes) and all(shape[3:] == (1,) and shape[2] > 1 for shape in shapes)


@dataclass(frozen=True)
class Bold(ImageSeries):
    """A series as the volumes of a run."""

    frames: Array
    """For each volume, its frame in the file, or -1 if it was lost."""
    starts_s: Array
    """When each volume's acquisition began."""
    tr_s: float | None
    """None if the volumes come at no constant rate."""
    lead_s: float
    """The time from a volume's start to the centre of k-space in its first slice."""

    @classmethod
    def of(cls, path: Path, facts: dict[str, Any]) -> "Bold":
        """A volume counts as lost only if both the repetition counter and the clock have skipped it."""
        centres_s, starts_s = (
            np.array(facts.get(key, facts["time_s"]), float) for key in ("time_s", "start_s")
        )
        came = np.flatnonzero(np.isfinite(starts_s))
        starts_s, lead_s = starts_s[came], float(np.median((centres_s - starts_s)[came]))
        # A damaged volume may have lost its first readouts, and with them its time.
        if (is_timed := ~np.isin(came, facts["frames_with_nan"])).sum() < 2:
            is_timed[:] = True
        steps = np.maximum(np.diff(np.array(facts["repetition"], int)[came]), 1)
        for indices in (np.arange(len(came)), np.append(0, np.cumsum(steps // np.gcd.reduce(steps)))):
            step_s = constant_step_s(starts_s[is_timed], indices[is_timed])
            if step_s and len(came) >= _LEAST_PRESENT * indices[-1]:
                tr_s, frames = facts["RepetitionTime"] or round(step_s, 7), np.full(indices[-1] + 1, -1)
                frames[indices] = came
                first_s = (starts_s - tr_s * indices)[is_timed][0]
                return cls(path, facts, frames, first_s + tr_s * np.arange(len(frames)), tr_s, lead_s)
        if not (np.diff(starts_s) > 0).all():
            raise InputError(f"{path}: the times of its frames do not rise, so they are no time series")
        return cls(path, facts, came, starts_s, None, lead_s)

    @property
    def count(self) -> int:
        return len(self.frames)

    @property
    def step_s(self) -> float:
        """The TR, or else the shortest time between two volumes."""
        return self.tr_s or float(np.diff(self.starts_s).min())

    @property
    def span_s(self) -> float:
        """The time from a volume's first slice to its last."""
        return float(max(self.facts.get("SliceTiming", [0])))

    @property
    def middle_s(self) -> float:
        """The time from a volume's start to the moment that it stands for."""
        return self.lead_s + self.span_s / 2

    @property
    def filled(self) -> list[int]:
        """The volumes that were lost, in whole or in part."""
        return list(map(int, np.flatnonzero(np.isin(self.frames, [-1, *self.facts["frames_with_nan"]]))))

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
        proxy, mean = self.open().dataobj, self.mean()
        size = mean.size * proxy.dtype.itemsize
        with nifti.reading(self.path), ImageOpener(str(self.path)) as file:
            for frame in self.frames.tolist():
                if frame < 0:
                    yield mean
                    continue
                file.seek(proxy.offset + frame * size)
                raw = np.frombuffer(file.read(size), proxy.dtype)
                volume = raw.reshape(mean.shape, order="F") * proxy.slope + proxy.inter
                yield np.where(np.isfinite(volume), volume, mean).astype(np.float32)


def first_volume(path: Path) -> Volume:
    image = nifti.require_placed(path, nifti.open_image(path))
    with nifti.reading(path):
        data = np.atleast_3d(image.dataobj[(..., *[0] * (len(image.shape) - 3))])
    return Volume(data, nifti.patient_affine(image))
