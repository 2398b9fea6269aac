"""All regions' filters for one trajectory, and their product with a frame."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.progress import steps
from knav.regions.footprints import Footprint, Grid
from knav.roi import kernels
from knav.roi.angles import AngleFilters, angle_of, turned
from knav.roi.pswf import Designer, in_band
from knav.roi.rotation import RotatedFilters
from knav.roi.settings import RoiSettings
from knav.store import Tables, stored
from knav.stream import Readout

_LEAST_TURN_RAD = 1e-3
"""A trajectory that differs by less is not a rotating one. Chosen."""
_LEAST_MISFIT = 1e-3
"""In cycles/FOV. Samples further from a rotated copy get the phase of that at each region. Chosen."""


class ResidualMotion(NamedTuple):
    """What the scanner had not corrected prospectively when it played a readout."""

    shifts_mm: Array
    """Of each region's centre along the read, phase and slice axes, (regions, 3)."""
    angle: float = 0.0
    """The in-plane rotation in radians, from the read toward the phase axis."""
    offset_hz: float = 0.0


class FilterBank:
    """The PSWF filters of a slice's regions, for the trajectory of one frame and its rotations."""

    def __init__(
        self,
        readouts: Sequence[Readout],
        footprints: Sequence[Footprint],
        grid: Grid,
        settings: RoiSettings,
        starts_s: Sequence[float],
        *,
        keep: bool,
    ) -> None:
        """`starts_s`: of each readout, from its excitation. `keep`: whether to store the filters."""
        self._trajectories = [readout.k_per_m for readout in readouts]
        self._k_per_m = k_per_m = np.concatenate(self._trajectories)
        times_s = np.concatenate(
            [
                start_s + r.dwell_s * np.arange(len(r.k_per_m))
                for r, start_s in zip(readouts, starts_s, strict=True)
            ]
        )
        self._contrast, self._fov_mm = readouts[0].contrast, grid.fov_mm
        self._has_field = any(footprint.field_hz is not None for footprint in footprints)
        self._centres_mm = np.array([footprint.centre_mm for footprint in footprints])
        tables = _design(k_per_m, times_s, footprints, grid, settings.max_noise_gain, keep=keep)
        self.concentrations, self.noise_gains = tables["concentrations"], tables["noise_gains"]
        self.areas = tables["areas"]
        """Of each sample, in (cycles/FOV)²; 0 for one beyond the grid's band."""
        self.resolution_mm = float(500 / np.linalg.norm(k_per_m[self.areas > 0], axis=1).max(initial=1e-9))
        """1 / (2 k_max)."""
        self.rotated = RotatedFilters(
            tables["weights"], k_per_m / 1000, self.areas, footprints, grid.fov_mm, times_s
        )
        self._k_per_mm = np.ascontiguousarray(k_per_m.T / 1000, np.float32)
        self._make_angles = partial(
            AngleFilters, tables["weights"], k_per_m, self.areas, footprints, grid, times_s
        )
        self._angles: AngleFilters | None = None
        """Once the trajectory has come rotated. From then on they serve at every angle, 0 included."""

    def angle_of(self, readouts: Sequence[Readout]) -> float | None:
        """By how much these readouts' trajectory is its own rotated; None if it does not serve them.

        Another echo has other times, and its trajectory may be a rotated one that never changes.
        """
        is_same_echo = readouts[0].contrast == self._contrast
        if len(readouts) != len(self._trajectories) or (self._has_field and not is_same_echo):
            return None
        pairs = [(readout.k_per_m, k) for readout, k in zip(readouts, self._trajectories, strict=True)]
        if all(given is k or np.array_equal(given, k) for given, k in pairs):
            return 0.0
        if not (is_same_echo or self._angles) or any(len(given) != len(k) for given, k in pairs):
            return None
        angle = angle_of(np.concatenate([given for given, _ in pairs]), self._k_per_m, self._fov_mm)
        return angle if self._angles or abs(angle or 0) > _LEAST_TURN_RAD else None

    @property
    def is_fixed(self) -> bool:
        """Whether its frames are single readouts, on a trajectory that has never come rotated."""
        return len(self._trajectories) == 1 and not self._angles

    def moved(self, residual: ResidualMotion, dwell_s: float) -> Array:
        """If it `is_fixed`: the filters for a readout, as a float32 view."""
        filters = np.empty((len(self.concentrations), 2 * len(self._k_per_m)), np.float32)
        tables, cycles = self.rotated.around(residual.angle), float(residual.offset_hz * dwell_s)
        kernels.move(*tables, self._k_per_mm, residual.shifts_mm, cycles, 0, filters)
        return filters

    def apply(
        self, readouts: Sequence[Readout], residuals: Sequence[ResidualMotion], turn: float = 0.0
    ) -> Array:
        """Each coil's signal from each region, (coils, regions), corrected for each readout's motion.

        `turn`: from `angle_of`.
        """
        if turn and not self._angles:
            self._angles = self._make_angles()
        count, start, at = len(self.concentrations), 0, self._angles and cache(self._angles.at)
        signals = np.zeros((len(readouts[0].data), count), np.complex128)
        for readout, (shifts_mm, angle, offset_hz) in zip(readouts, residuals, strict=True):
            data = np.ascontiguousarray(readout.data, np.complex64)
            filters = np.empty((count, 2 * data.shape[1]), np.float32)
            cycles, part = float(offset_hz * readout.dwell_s), slice(start, start + data.shape[1])
            if at:
                # To turn the head is to turn the trajectory back, about the middle of the FOV.
                shifts_mm = shifts_mm[:, :2] + self._centres_mm - turned(self._centres_mm, angle)
                table = np.ascontiguousarray(at(turn - angle)[..., part])
                k_per_mm = np.ascontiguousarray(readout.k_per_m.T / 1000, np.float32)
                kernels.move(table, table, 0.0, k_per_mm, shifts_mm, cycles, 0, filters)
                misfit = (readout.k_per_m - turned(self._k_per_m[part], turn)) / 1000
                if np.abs(misfit).max() * self._fov_mm.max() > _LEAST_MISFIT:
                    filters.view(np.complex64)[:] *= np.exp(2j * np.pi * self._centres_mm @ misfit.T)
            else:
                kernels.move(*self.rotated.around(angle), self._k_per_mm, shifts_mm, cycles, start, filters)
            if offset_hz and (later_s := readout.since_pulse_s - readouts[0].since_pulse_s):
                filters.view(np.complex64)[:] *= np.complex64(np.exp(-2j * np.pi * offset_hz * later_s))
            if count <= kernels.FEW_REGIONS:
                kernels.add_products(data.view(np.float32), kernels.split(filters), signals)
            else:
                with np.errstate(invalid="ignore", over="ignore"):
                    signals += (filters.view(np.complex64) @ data.T).T
            start = part.stop
        return signals


def _design(
    k_per_m: Array,
    times_s: Array,
    footprints: Sequence[Footprint],
    grid: Grid,
    max_noise_gain: float,
    *,
    keep: bool,
) -> Tables:
    """A filter for each region; from the store if `keep` is set and they are there."""
    k_per_fov = k_per_m * grid.fov_mm / 1000
    if not in_band(k_per_fov, grid.size).any():
        raise InputError(
            f"no sample of a frame lies within the band of roi.matrix = {grid.size}; "
            "check roi.interleaves and input.trajectory_units"
        )
    fields = [None if f.field_hz is None else (f.field_hz, times_s) for f in footprints]

    def design() -> Tables:
        designer = Designer(k_per_fov, grid.size)
        filters = [
            designer.design(f.mask, f.offset, max_noise_gain, even=not f.is_disc, field=field)
            if f.weights is None
            else designer.fit(f.weights, max_noise_gain, field)
            for f, field in steps("designing ROI filters", list(zip(footprints, fields, strict=True)))
        ]
        return {
            "weights": np.array([each.weights for each in filters], np.complex64),
            "concentrations": np.array([each.concentration for each in filters]),
            "noise_gains": np.array([each.noise_gain for each in filters]),
            "areas": designer.areas,
        }

    inputs = [k_per_fov, max_noise_gain, *(x for f in footprints for x in (f.mask, f.offset, f.is_disc))]
    inputs += [array for field in fields if field for array in field]
    inputs += [x for n, f in enumerate(footprints) if f.weights is not None for x in (n, f.weights)]
    return stored("filters", inputs, design) if keep else design()
