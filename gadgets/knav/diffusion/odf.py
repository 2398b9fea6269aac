"""ODFs as one matrix product, and their maps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from knav.arrays import Array
from knav.diffusion.geometry import geometry_matrix
from knav.diffusion.peaks import find_peaks
from knav.diffusion.qspace import QTable
from knav.diffusion.sphere import hemisphere
from knav.errors import InputError
from knav.settings import Settings

CHUNK_VOXELS = 2048
"""The number that go through a matrix product at a time. This is heuristic."""
_BASELINE_RADIUS = 1.2
"""Volumes up to this multiple of the least |q| make the baseline. This is heuristic."""


class OdfSettings(Settings):
    """How ODFs are reconstructed, and which of their peaks count."""

    sampling_length: float | None = Field(default=None, gt=0, le=10)
    """The largest displacement that counts (R), over free water's; by default up to 1.3, as suits the table.
    More gives sharper, noisier ODFs."""
    peaks: int = Field(default=3, ge=1, le=10)
    """The most peaks in a voxel."""
    peak_threshold: float = Field(default=0.5, ge=0, le=1)
    """A peak's least height above the ODF's minimum, as a share of the first peak's."""
    min_separation_deg: float = Field(default=25.0, ge=1, le=90)
    """The least angle between two peaks, in degrees."""
    min_gfa: float = Field(default=0.05, ge=0, le=1)
    """The GFA below which a voxel has no peaks."""


@dataclass(frozen=True, eq=False)
class OdfMaps:
    """What `OdfModel.maps` gives for each voxel."""

    gfa: Array
    """Generalised fractional anisotropy, (...)."""
    peaks: Array
    """Unit vectors in the axes of the b-vectors, (..., peaks, 3): the strongest first, zeros for none."""
    heights: Array
    """The ODF at each, (..., peaks)."""
    baseline: Array
    """The mean signal at b = 0; 0 outside the mask, and where a voxel holds NaN."""


class OdfModel:
    """Orientation distribution functions as one matrix product with the signals (Baete et al. 2016).

    Each ODF estimates the share of the water, per steradian, that has moved less than R in a direction.
    """

    def __init__(
        self,
        table: QTable,
        settings: OdfSettings | None = None,
        *,
        rows: Array | None = None,
        bvecs: Array | None = None,
    ) -> None:
        """For the table's volumes, or for some `rows` of it that were measured along `bvecs`."""
        self._settings = settings or OdfSettings()
        rows = np.arange(len(table)) if rows is None else rows
        self.sampling_length = self._settings.sampling_length or table.usual_sampling_length
        """R, over the distance that free water diffuses."""
        self.directions = hemisphere().directions
        """Where the ODFs are given, (321, 3); each stands for its opposite too."""
        bvecs = table.bvecs[rows] if bvecs is None else bvecs
        self.matrix = geometry_matrix(table, rows, bvecs, self.sampling_length, self.directions).astype(
            np.float32
        )
        """The geometry matrix, from normalised signals to ODFs, (volumes, directions)."""
        lowest = table.radii[rows] <= _BASELINE_RADIUS * table.radii[rows].min()
        self.to_baseline = (lowest / lowest.sum()).astype(np.float32)
        """Averages the volumes at b = 0 or, without any, those of the lowest b."""

    def odfs(self, signals: ArrayLike) -> Array:
        """The ODFs, (..., directions), of signals, (..., volumes); 0 for a voxel with NaN or no signal."""
        signals = self._checked(signals)
        return self._odfs_and_baseline(signals.reshape(-1, len(self.matrix)))[0].reshape(
            *signals.shape[:-1], -1
        )

    def maps(
        self,
        signals: ArrayLike,
        mask: ArrayLike | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> OdfMaps:
        """GFA and peaks of signals, (..., volumes), within a boolean mask, (...).

        It works in chunks, and calls `advance` with the number of voxels in each.
        """
        signals = self._checked(signals)
        shape = signals.shape[:-1]
        if mask is not None and np.shape(mask) != shape:
            raise InputError(f"the mask's shape is {np.shape(mask)}, but the images' is {shape}")
        count = int(np.prod(shape))
        maps = self._zero_maps(count)
        for voxels, chunk in chunks(signals, mask):
            for whole, part in zip(maps, self._chunk_maps(chunk), strict=True):
                whole[voxels] = part
            advance(len(chunk))
        if np.isfortran(signals):
            c_order = np.arange(count).reshape(shape, order="F").ravel()
            maps = [whole[c_order] for whole in maps]
        return OdfMaps(*(whole.reshape(shape + whole.shape[1:]) for whole in maps))

    def _zero_maps(self, voxels: int) -> list[Array]:
        """The fields of `OdfMaps`, in order."""
        peaks = self._settings.peaks
        return [np.zeros((voxels, *shape), np.float32) for shape in ((), (peaks, 3), (peaks,), ())]

    def _chunk_maps(self, chunk: Array) -> list[Array]:
        settings, sphere = self._settings, hemisphere()
        odfs, baseline = self._odfs_and_baseline(chunk)
        gfa, peaks, heights, _ = self._zero_maps(len(chunk))
        mesh = sphere.directions, sphere.neighbours, sphere.tangents, sphere.fits
        limits = settings.min_gfa, settings.peak_threshold, np.cos(np.radians(settings.min_separation_deg))
        find_peaks(odfs, *mesh, *limits, gfa, peaks, heights)
        return [gfa, peaks, heights, baseline]

    def _checked(self, signals: ArrayLike) -> Array:
        signals = np.asarray(signals)
        if signals.shape[-1:] != (len(self.matrix),):
            raise InputError(
                f"the signals' shape is {signals.shape}; its last axis must be the {len(self.matrix)} volumes"
            )
        return signals

    def _odfs_and_baseline(self, chunk: Array) -> tuple[Array, Array]:
        chunk = np.asarray(chunk, np.float32)
        with np.errstate(all="ignore"):
            baseline, odfs = chunk @ self.to_baseline, chunk @ self.matrix
            odfs *= (1 / baseline)[:, None]
            bad = ~((baseline > 0) & np.isfinite(odfs.sum(axis=1)))
        odfs[bad] = baseline[bad] = 0
        return odfs, baseline


def chunks(signals: Array, mask: ArrayLike | None) -> Iterator[tuple[Array | slice, Array]]:
    """The voxels in the mask, a few at a time, numbered in the order of the array's own memory."""
    order = "F" if np.isfortran(signals) else "C"
    flat = signals.reshape((-1, signals.shape[-1]), order=order)  # type: ignore[call-overload]
    inside = None if mask is None else np.asarray(mask, bool).ravel(order)  # type: ignore[arg-type]
    for start in range(0, len(flat), CHUNK_VOXELS):
        part = slice(start, start + CHUNK_VOXELS)
        if inside is None or inside[part].all():
            yield part, flat[part]
        elif inside[part].any():
            yield start + np.flatnonzero(inside[part]), flat[part][inside[part]]
