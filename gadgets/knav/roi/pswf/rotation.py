"""Filters rotated about their regions' centres, on a trajectory that stays as it is."""

import math
import threading
from collections.abc import Sequence

import finufft
import numpy as np

from knav.arrays import Array
from knav.encoding.offresonance import region_hz
from knav.parallel import beside
from knav.regions.footprints import Footprint

_MAX_TABLES = 8
"""The number of angles whose filters are kept. This bounds the memory."""
_MAX_STEP = math.radians(1)
"""The largest step between tabulated angles. This is heuristic."""


class RotationTables:
    """Tables of all filters at whole steps of the angle, between which a readout interpolates.

    A rotated filter is the designed one plus the gridded change of its spatial response, so gridding's error
    touches only that change.
    """

    def __init__(
        self,
        weights: Array,
        k_per_mm: Array,
        areas: Array,
        footprints: Sequence[Footprint],
        fov_mm: Array,
        times_s: Array,
    ) -> None:
        """`weights` is (regions, samples). Each sample has an area in (cycles/FOV)², or 0 if it is unused."""
        self._weights, self._k, self._fov_mm = weights, k_per_mm, fov_mm
        self._centres_mm = np.array([footprint.centre_mm for footprint in footprints])
        self._carriers = _carriers(footprints, times_s)
        k_max = float(np.linalg.norm(k_per_mm[areas > 0], axis=1).max())
        self._shape = tuple(2 * math.ceil(k_max * side) + 4 for side in fov_mm)
        self._density_weights = (areas / math.prod(self._shape)).astype(np.float32)
        self._step = _angle_step(k_max, footprints)
        self._tables = {0: _planar(weights)}
        self._responses = self._unrotated = np.empty(0)
        self._making = threading.Lock()

    def around(self, angle: float) -> tuple[Array, Array, float]:
        """The tables below and above an angle (radians), and its share of the way between them."""
        index, share = divmod(angle / self._step, 1)
        return self._table(int(index)), self._table(int(index) + bool(share)), share

    def prepare(self, angle: float) -> None:
        """Begin, beside the scan, the tables that a head near this angle may need next."""
        nearest = round(angle / self._step)
        lacking = [index for index in (nearest, nearest - 1, nearest + 1) if index not in self._tables]
        if lacking and not self._making.locked():
            beside(lambda: list(map(self._table, lacking)))

    def _table(self, index: int) -> Array:
        if (table := self._tables.get(index)) is not None:
            return table
        with self._making:
            if not self._responses.size:
                self._responses = self._plan(1, self._k).execute(
                    np.ascontiguousarray(self._weights / self._carriers)
                )
                self._unrotated = self._gridded(0.0)
            if index not in self._tables:
                if len(self._tables) == _MAX_TABLES:
                    del self._tables[max((i for i in self._tables if i), key=lambda i: abs(i - index))]
                change = self._gridded(index * self._step) - self._unrotated
                self._tables[index] = _planar(self._weights + change * self._carriers)
            return self._tables[index]

    def _gridded(self, angle: float) -> Array:
        """The filters that gridding gives for the responses, rotated about their regions' centres."""
        k_rotated = self._k @ [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
        phases = (2 * np.pi * self._centres_mm @ (self._k - k_rotated).T).astype(np.float32)
        spectra = self._plan(2, k_rotated).execute(self._responses)
        return np.asarray(spectra * (np.cos(phases) + 1j * np.sin(phases)) * self._density_weights)

    def _plan(self, kind: int, k_per_mm: Array) -> finufft.Plan:
        count, sign = len(self._weights), -1 if kind == 1 else 1
        plan = finufft.Plan(kind, self._shape, count, 1e-5, sign, "complex64", nthreads=1, upsampfac=2)
        plan.setpts(*np.ascontiguousarray((2 * np.pi * k_per_mm * self._fov_mm / self._shape).T, np.float32))
        return plan


def _carriers(footprints: Sequence[Footprint], times_s: Array) -> Array | np.float32:
    """The phase by which each filter demodulates its region's own frequency, (regions, samples).

    A filter's transform is its spatial response only once that is taken out.
    """
    offsets_hz = [0.0 if f.field_hz is None else region_hz(f.field_hz, f.mask) for f in footprints]
    if not any(offsets_hz):
        return np.float32(1)
    return np.exp(-2j * np.pi * np.outer(offsets_hz, times_s)).astype(np.complex64)


def _angle_step(k_max_per_mm: float, footprints: Sequence[Footprint]) -> float:
    """A step in radians that changes no sample's phase, at any pixel of a region, by over a third of one."""
    extent_mm = max(1.0, *(footprint.extent_mm for footprint in footprints))
    return min(_MAX_STEP, 1 / (6 * math.pi * max(k_max_per_mm, 1e-6) * extent_mm))


def _planar(weights: Array) -> Array:
    """Complex weights as (regions, real and imaginary part, samples), for `kernels.move`."""
    return np.ascontiguousarray(np.stack([weights.real, weights.imag], axis=1), np.float32)
