"""The PSWF filters of a slice, which follow the head within its plane."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from operator import attrgetter

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.progress import steps
from knav.regions.footprints import Footprint, Grid
from knav.regions.settings import RoiSettings
from knav.roi import kernels
from knav.roi.filters import Filters, Quality, Stretch, have_trajectories
from knav.roi.following import Motion, PlacedRegions
from knav.roi.pswf.angles import AngleFilters, angle_of, turned
from knav.roi.pswf.rotation import RotationTables
from knav.roi.pswf.solver import PswfSolver, in_band
from knav.roi.view import View
from knav.store import Tables, stored
from knav.stream import Readout

# All are chosen.
_MIN_TURN_RAD = 1e-3
"""A trajectory that is rotated by less is not a rotating one."""
_MIN_MISFIT = 1e-3
"""Samples further from a rotated copy than this, in cycles/FOV, get the phase of that gap at each region."""
_CENTRE = 0.05
"""Within this share of its reach, a readout is at the centre of k-space."""


class PswfDesigner:
    """The `Designer` for a slice without coil maps."""

    coils: int | None = None
    max_trajectories = 16

    def __init__(
        self, footprints: Sequence[Footprint], grid: Grid, geometry: Pose, head: Pose, settings: RoiSettings
    ) -> None:
        """`geometry` and `head` are those of the readout on which the footprints were placed."""
        self._footprints, self._grid, self._settings = footprints, grid, settings
        self.regions = PlacedRegions(
            [footprint.name for footprint in footprints],
            [np.append(footprint.centre_mm, 0) for footprint in footprints],
            [footprint.extent_mm for footprint in footprints],
            geometry,
            head,
        )
        self._earliest_s = np.inf
        """The shortest time from an excitation to a readout, among all designs so far."""

    def design(self, readouts: Sequence[Readout]) -> "PswfFilters":
        """The filters for these readouts' trajectory, and for its rotated copies."""
        # A trajectory that changes with every frame would flood the store, so only the first is kept.
        is_first, times_s = self._earliest_s == np.inf, self._times_s(readouts)
        k_per_fov = np.concatenate([readout.k_per_m for readout in readouts]) * self._grid.fov_mm / 1000
        tables = self._tables(k_per_fov, times_s, is_kept=is_first)
        return PswfFilters(readouts, tables, self._footprints, self._grid, times_s)

    def _times_s(self, readouts: Sequence[Readout]) -> Array:
        """Each sample's time from the excitation: the stream's times, with the first moved to `start_ms`.

        If that is 0 they hold as they are, but a first echo that starts at the centre of k-space is designed
        for the magnetisation as it is then.
        """
        start_s, first = self._settings.start_ms / 1000, min(readouts, key=attrgetter("since_pulse_s"))
        self._earliest_s = min(self._earliest_s, first.since_pulse_s)
        if start_s or not first.since_pulse_s:
            starts_s = [start_s + (readout.since_pulse_s - self._earliest_s) for readout in readouts]
        else:
            radii = np.linalg.norm(first.k_per_m, axis=1)
            is_echo = not first.contrast and radii[0] < _CENTRE * radii.max()
            starts_s = [readout.since_pulse_s - is_echo * first.since_pulse_s for readout in readouts]
        pairs = zip(readouts, starts_s, strict=True)
        return np.concatenate([start + each.dwell_s * np.arange(len(each.k_per_m)) for each, start in pairs])

    def _tables(self, k_per_fov: Array, times_s: Array, *, is_kept: bool) -> Tables:
        footprints, size, max_noise_gain = self._footprints, self._grid.size, self._settings.max_noise_gain
        if not in_band(k_per_fov, size).any():
            raise InputError(
                f"no sample of a frame lies within the band of roi.matrix = {size}; "
                "check roi.interleaves and input.trajectory_units"
            )
        fields = [None if f.field_hz is None else (f.field_hz, times_s) for f in footprints]

        def solve() -> Tables:
            solver = PswfSolver(k_per_fov, size)
            filters = [
                solver.design(f.mask, f.offset, max_noise_gain, even=not f.is_disc, field=field)
                if f.weights is None
                else solver.fit(f.weights, max_noise_gain, field)
                for f, field in steps("designing ROI filters", list(zip(footprints, fields, strict=True)))
            ]
            return {
                "weights": np.array([each.weights for each in filters], np.complex64),
                "concentrations": np.array([each.concentration for each in filters]),
                "noise_gains": np.array([each.noise_gain for each in filters]),
                "areas": solver.areas,
            }

        inputs = [k_per_fov, max_noise_gain, *(x for f in footprints for x in (f.mask, f.offset, f.is_disc))]
        inputs += [array for field in fields if field for array in field]
        inputs += [x for n, f in enumerate(footprints) if f.weights is not None for x in (n, f.weights)]
        return stored("filters", inputs, solve) if is_kept else solve()


class PswfFilters(Filters):
    """A phase ramp shifts each filter with its region, and tables rotate it about the region's centre."""

    def __init__(
        self,
        readouts: Sequence[Readout],
        tables: Tables,
        footprints: Sequence[Footprint],
        grid: Grid,
        times_s: Array,
    ) -> None:
        self._trajectories = [readout.k_per_m for readout in readouts]
        self.k_per_m = k_per_m = np.concatenate(self._trajectories)
        self.footprints, self.fov_mm = footprints, grid.fov_mm
        self._contrast, self._k_per_mm = readouts[0].contrast, _rows_per_mm(k_per_m)
        self._has_field = any(footprint.field_hz is not None for footprint in footprints)
        weights, self._areas = tables["weights"], tables["areas"]
        self.quality = Quality(
            tables["concentrations"],
            tables["noise_gains"],
            resolution_mm=float(500 / np.linalg.norm(k_per_m[self._areas > 0], axis=1).max(initial=1e-9)),
            unused_share=float(np.mean(self._areas == 0)),
            kind="filters",
            baseline="gridding's",
            band="roi.matrix",
        )
        self._rotation = RotationTables(
            weights, k_per_m / 1000, self._areas, footprints, grid.fov_mm, times_s
        )
        self._make_angles = partial(AngleFilters, weights, k_per_m, self._areas, footprints, grid, times_s)
        self._angles: AngleFilters | None = None
        """They are made once the trajectory has come rotated, and then serve at every angle, 0 included."""

    def matching(self, readouts: Sequence[Readout]) -> Filters | None:
        """Another echo has other times, and its trajectory may be a rotated one that never changes."""
        is_same_echo = readouts[0].contrast == self._contrast
        if self._has_field and not is_same_echo:
            return None
        if have_trajectories(readouts, self._trajectories):
            return _OnRotatedTrajectory(self, self._angles, self.k_per_m, 0.0) if self._angles else self
        lengths = [len(readout.k_per_m) for readout in readouts]
        if not (is_same_echo or self._angles) or lengths != list(map(len, self._trajectories)):
            return None
        k_per_m = np.concatenate([readout.k_per_m for readout in readouts])
        turn = angle_of(k_per_m, self.k_per_m, self.fov_mm)
        if turn is None or not (self._angles or abs(turn) > _MIN_TURN_RAD):
            return None
        self._angles = self._angles or self._make_angles()
        return _OnRotatedTrajectory(self, self._angles, k_per_m, turn)

    def moved(self, readouts: Sequence[Readout], stretches: Sequence[Stretch]) -> Array:
        """The weights, (regions, samples)."""
        weights, times_s = np.empty((len(self.footprints), len(self.k_per_m)), np.complex64), _times(readouts)
        for start, stop, motion in stretches:
            lower, upper, share = self._rotation.around(motion.angle)
            ramp = self._k_per_mm, motion.shifts_mm, times_s, motion.offset_hz
            kernels.move(lower, upper, share, *ramp, start, stop, weights.view(np.float32))
        return weights

    def anticipate(self, motion: Motion) -> None:
        """Begin the tables of the angles next to the head's."""
        self._rotation.prepare(motion.angle)

    def preview(self, readouts: Sequence[Readout], motion: Motion) -> View:
        """The frame, with what gridding it takes."""
        return View(readouts, self._areas, self.fov_mm, self.footprints, motion)


class _OnRotatedTrajectory(Filters):
    """The filters for one frame of a trajectory that rotates, as by the golden angle."""

    is_lasting = False

    def __init__(self, designed: PswfFilters, angles: AngleFilters, k_per_m: Array, turn: float) -> None:
        """The frame's trajectory, `k_per_m`, is nearly the designed one rotated by `turn` radians."""
        self._designed, self._angles, self._k_per_m, self._turn = designed, angles, k_per_m, turn
        self.quality = designed.quality

    def matching(self, readouts: Sequence[Readout]) -> Filters | None:
        return self._designed.matching(readouts)

    def moved(self, readouts: Sequence[Readout], stretches: Sequence[Stretch]) -> Array:
        centres_mm = np.array([footprint.centre_mm for footprint in self._designed.footprints])
        weights = np.empty((len(centres_mm), len(self._k_per_m)), np.complex64)
        k_per_mm, times_s, at = _rows_per_mm(self._k_per_m), _times(readouts), cache(self._angles.at)
        for start, stop, motion in stretches:
            # To turn the head is to turn the trajectory back, about the middle of the field of view.
            table = at(self._turn - motion.angle)
            shifts_mm = motion.shifts_mm[:, :2] + centres_mm - turned(centres_mm, motion.angle)
            ramp = k_per_mm, shifts_mm, times_s, motion.offset_hz
            kernels.move(table, table, 0.0, *ramp, start, stop, weights.view(np.float32))
        misfit_per_mm = (self._k_per_m - turned(self._designed.k_per_m, self._turn)) / 1000
        if np.abs(misfit_per_mm).max() * self._designed.fov_mm.max() > _MIN_MISFIT:
            weights *= np.exp(2j * np.pi * centres_mm @ misfit_per_mm.T)
        return weights

    def preview(self, readouts: Sequence[Readout], motion: Motion) -> View:
        return self._designed.preview(readouts, motion)


def _rows_per_mm(k_per_m: Array) -> Array:
    """A trajectory as `kernels.move` takes it."""
    return np.ascontiguousarray(k_per_m.T / 1000, np.float32)


def _times(readouts: Sequence[Readout]) -> Array:
    """Each sample's time after the first readout's start, in s. Phase runs on through an echo train."""
    first_s = readouts[0].since_pulse_s
    return _times_of(tuple((r.since_pulse_s - first_s, r.dwell_s, len(r.k_per_m)) for r in readouts))


@lru_cache(maxsize=16)
def _times_of(timings: tuple[tuple[float, float, int], ...]) -> Array:
    parts = [start_s + dwell_s * np.arange(count) for start_s, dwell_s, count in timings]
    return np.concatenate(parts, dtype=np.float32)
