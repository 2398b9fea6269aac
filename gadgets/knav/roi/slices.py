"""The regions of one slice: how they have moved, and their values in a frame."""

import math
import operator
from collections import deque
from collections.abc import Sequence

import numpy as np

from knav.acquisition.frames import Shot
from knav.acquisition.noise import NoiseModel
from knav.arrays import Array
from knav.geometry import Pose
from knav.regions.footprints import Footprint, Grid
from knav.roi.bank import FilterBank, ResidualMotion
from knav.roi.coils import CoilCombiner, CoilWeights
from knav.roi.product import Product
from knav.roi.settings import RoiSettings
from knav.stream import PoseResult, Readout

_MAX_BANKS = 16
"""The number of trajectories whose filters a slice keeps. Chosen, to bound memory."""
_CENTRE = 0.05
"""Within this share of its reach, a readout is at the centre of k-space. Chosen."""
Following = tuple[list[ResidualMotion], list[float], tuple[str, ...]]
"""What to correct in each shot; the regions' through-plane shifts (mm); the regions too far out."""


class SliceFilters:
    """A slice's regions, with a bank of filters for each trajectory and one set of coil weights."""

    def __init__(self, footprints: Sequence[Footprint], grid: Grid, settings: RoiSettings) -> None:
        self.footprints, self.grid, self._settings = footprints, grid, settings
        self.names = [footprint.name for footprint in footprints]
        self.coils = CoilCombiner()
        self.bank: FilterBank | None = None
        """That of the latest frame."""
        self._banks: deque[FilterBank] = deque(maxlen=_MAX_BANKS)
        self._earliest_s = math.inf
        """Of any readout, from its excitation."""
        self._extents_mm = [footprint.extent_mm for footprint in footprints]
        self._centres_mm = np.reshape([[*footprint.centre_mm, 0.0] for footprint in footprints], (-1, 3))
        self._no_shifts = np.zeros_like(self._centres_mm)
        self._to_head = grid.placement.inverse()
        self._followed: tuple[Pose, PoseResult | None, Following] | None = None
        self._product: tuple[FilterBank, ResidualMotion, float, CoilWeights, Product] | None = None

    def follow(self, shots: Sequence[Shot]) -> Following:
        """A single shot in the same geometry and pose as the last gets the very same objects."""
        readout, navigator, _ = shots[0]
        if len(shots) > 1:
            return self._follow(shots)
        if not (self._followed and self._followed[0] is readout.frame and self._followed[1] is navigator):
            self._followed = readout.frame, navigator, self._follow(shots)
        return self._followed[2]

    def product(self, like: Readout, residual: ResidualMotion) -> Product | None:
        """For a frame that is one readout like this, once the filters and the coil weights stand."""
        bank, coils = self.bank, self.coils.settled(len(like.data))
        if not (bank and coils and bank.is_fixed and bank.angle_of([like]) == 0):
            return None
        inputs = bank, residual, like.dwell_s, coils
        if not (self._product and all(map(operator.is_, inputs, self._product))):
            self._product = *inputs, Product(bank.moved(residual, like.dwell_s), coils)
        return self._product[-1]

    def _follow(self, shots: Sequence[Shot]) -> Following:
        settings, residuals = self._settings, []
        through_plane_mm, flagged = [0.0] * len(self.names), dict[str, None]()
        for readout, navigator, _ in shots:
            # Without a pose, the scanner's own geometry is the best guess of where the head is.
            if navigator is None:
                residuals.append(ResidualMotion(self._no_shifts))
                continue
            shifts_mm, angle, tilt = self._motion_in_slice_axes(readout.frame, navigator.pose)
            through_plane_mm = shifts_mm[:, 2].tolist()
            for name, mm, extent_mm in zip(self.names, through_plane_mm, self._extents_mm, strict=True):
                if abs(mm) + tilt * extent_mm > settings.max_through_plane_mm:
                    flagged[name] = None
            if not settings.follow_pose:
                shifts_mm, angle = self._no_shifts, 0.0
            residuals.append(
                ResidualMotion(shifts_mm, angle, navigator.offset_hz * settings.follow_frequency)
            )
        return residuals, through_plane_mm, tuple(flagged)

    def values(
        self, readouts: Sequence[Readout], residuals: Sequence[ResidualMotion], noise: NoiseModel
    ) -> list[float]:
        """Each region's value, or NaN, from the readouts of a frame."""
        self.bank, turn = self.design(readouts)
        if len(readouts) == 1 and (product := self.product(readouts[0], residuals[0])):
            return product(np.ascontiguousarray(readouts[0].data, np.complex64))
        self._product = None
        return self.coils.combine(self.bank.apply(readouts, residuals, turn), noise)

    def _motion_in_slice_axes(self, frame: Pose, head: Pose) -> tuple[Array, float, float]:
        """The regions' shifts, (regions, 3) in mm, and their in-plane rotation and tilt, in radians."""
        # `frame⁻¹ @ head @ to_head`, without the cost of making poses before each answer.
        to_slice = frame.rotation.T
        rotation = to_slice @ head.rotation
        shift = rotation @ self._to_head.translation_mm + to_slice @ (
            head.translation_mm - frame.translation_mm
        )
        rotation = rotation @ self._to_head.rotation
        (xx, xy, _), (yx, yy, _), (zx, zy, _) = rotation.tolist()
        shifts = self._centres_mm @ rotation.T + (shift - self._centres_mm)
        return shifts, math.atan2(yx - xy, xx + yy), math.hypot(zx, zy)

    def design(self, readouts: Sequence[Readout]) -> tuple[FilterBank, float]:
        """The filters for these readouts, and the angle by which their trajectory is rotated from its own."""
        for bank in self._banks:
            if (turn := bank.angle_of(readouts)) is not None:
                return bank, turn
        # A trajectory that changes with every frame would flood the store, so only the first is kept.
        starts_s, keep = self._starts_s(readouts), not self._banks
        bank = FilterBank(readouts, self.footprints, self.grid, self._settings, starts_s, keep=keep)
        self._banks.appendleft(bank)
        return bank, 0.0

    def _starts_s(self, readouts: Sequence[Readout]) -> list[float]:
        """Of each readout, from its excitation: the stream's times, the first moved to `start_ms`.

        If that is 0 they hold as they are, but a first echo that starts at the centre of k-space is designed
        for the magnetisation as it is then.
        """
        start_s, first = (
            self._settings.start_ms / 1000,
            min(readouts, key=operator.attrgetter("since_pulse_s")),
        )
        self._earliest_s = min(self._earliest_s, first.since_pulse_s)
        radii = np.linalg.norm(first.k_per_m, axis=1)
        if start_s or not first.since_pulse_s:
            return [start_s + (readout.since_pulse_s - self._earliest_s) for readout in readouts]
        is_echo = not first.contrast and radii[0] < _CENTRE * radii.max()
        return [readout.since_pulse_s - is_echo * first.since_pulse_s for readout in readouts]
