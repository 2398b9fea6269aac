"""The filters and coil weights of one slice, and how they follow the head."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.noise import NoiseModel
from knav.roi import kernels
from knav.roi.bank import Bank, Residual
from knav.roi.footprints import Footprint, Grid
from knav.stream import Readout

_TRIAL_FRAMES = 3


class SliceFilters:
    def __init__(
        self, footprints: Sequence[Footprint], grid: Grid, max_noise_gain: float, start_s: float
    ) -> None:
        self._start_s = start_s
        self.footprints, self.grid, self._max_noise_gain = footprints, grid, max_noise_gain
        self.names = [footprint.name for footprint in footprints]
        self.extents_mm = [footprint.extent_mm for footprint in footprints]
        self._centres_mm = np.reshape([[*footprint.centre_mm, 0.0] for footprint in footprints], (-1, 3))
        self._to_head = grid.placement.inverse()
        self.still = np.zeros_like(self._centres_mm)
        """The shifts of regions that have not moved."""
        self.banks: deque[Bank] = deque(maxlen=16)
        """The latest first."""
        self.bank: Bank | None = None
        """That of the latest frame."""
        self._coil_weights: dict[int, Array] = {}
        self._first_level, self._on_trial = 0.0, _TRIAL_FRAMES
        self.restarted = False
        """Whether the coil weights have been set a second time."""

    def moved(self, frame: Pose, head: Pose) -> tuple[Array, float, float]:
        """How the regions have moved in a readout's axes: their shifts (mm), turn and tilt (radians)."""
        back = frame.rotation.T
        turn = back @ head.rotation
        shift = turn @ self._to_head.translation_mm + back @ (head.translation_mm - frame.translation_mm)
        turn = turn @ self._to_head.rotation
        (a, b, _), (c, d, _), (e, f, _) = turn.tolist()
        shifts = self._centres_mm @ turn.T + (shift - self._centres_mm)
        return shifts, math.atan2(c - b, a + d), math.hypot(e, f)

    def forget_coil_weights(self) -> None:
        """They came from a frame that has turned out to be deficient."""
        self.restarted |= bool(self._coil_weights)
        self._coil_weights.clear()

    def values(
        self, readouts: Sequence[Readout], residuals: Sequence[Residual], noise: NoiseModel
    ) -> list[float]:
        """Each region's value, or NaN, from the readouts of a frame."""
        self.bank = self._bank(readouts)
        signals = self.bank.apply(readouts, residuals)
        weights = self._coil_weights.get(len(signals))
        if weights is not None and self._on_trial:
            # A first frame that was only noise gives weights that nearly cancel the real signal.
            self._on_trial -= 1
            if np.isfinite(signals).all() and np.linalg.norm(signals) > 10 * self._first_level:
                self.forget_coil_weights()
                weights = None
        if weights is None:
            if not (np.isfinite(signals).all() and signals.any()):
                return [np.nan if signals.any() else 0.0] * len(self.names)
            self._first_level = float(np.linalg.norm(signals))
            # The matched combination, of unit norm among the whitened coils.
            whitening = noise.whitening(len(signals))
            white = whitening @ signals
            unit = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
            weights = self._coil_weights[len(signals)] = whitening.T @ unit.conj()
        values = np.empty(len(self.names))
        kernels.combine(signals, weights, values)
        return values.tolist()

    def _bank(self, readouts: Sequence[Readout]) -> Bank:
        for bank in self.banks:
            if bank.serves(readouts):
                return bank
        # A trajectory that turns with every frame would flood the store, so only the first is kept.
        bank = Bank(
            readouts,
            self.footprints,
            self.grid,
            self._max_noise_gain,
            keep=not self.banks,
            start_s=self._start_s,
        )
        self.banks.appendleft(bank)
        return bank
