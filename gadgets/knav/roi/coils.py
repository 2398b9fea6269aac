"""Coil combination by a matched filter after noise prewhitening."""

from typing import NamedTuple

import numpy as np

from knav.acquisition.noise import NoiseModel
from knav.arrays import Array
from knav.roi import kernels

# A first frame that was only noise gives weights that nearly cancel the real signal. Both are chosen.
_TRIAL_FRAMES = 3
"""The number of frames after the first that can show it."""
_MAX_GROWTH = 10
"""They show it by being this many times as strong."""
_MAX_LOST = 1e-3
"""The share of a region's signal power that compressing the coils for many regions may lose. This is
heuristic."""


class CoilWeights(NamedTuple):
    """The weights that combine the coils' signals from each region."""

    basis: Array | None
    """The virtual coils that the weights are for, (channels, coils), or None for the coils themselves."""
    weights: Array
    """Complex, (channels, regions)."""


class CoilCombiner:
    """Takes its weights from the first usable frame of each coil count. They stay, so values are linear."""

    def __init__(self, noise: NoiseModel) -> None:
        self._noise = noise
        self._weights: dict[int, CoilWeights] = {}
        self._first_level, self._trial_frames_left = 0.0, _TRIAL_FRAMES
        self.was_reset = False
        """Whether weights have been discarded."""

    def reset(self) -> None:
        """Discard the weights: they came from a frame that has turned out to be deficient."""
        self.was_reset |= bool(self._weights)
        self._weights.clear()

    def settled(self, coils: int) -> CoilWeights | None:
        """The weights for this many coils, once no frame can change them."""
        return None if self._trial_frames_left else self._weights.get(coils)

    def combine(self, signals: Array) -> list[float]:
        """Each region's value, or NaN, from each coil's signal, (coils, regions)."""
        coils, regions = signals.shape
        if self._trial_frames_left and coils in self._weights:
            self._trial_frames_left -= 1
            if np.isfinite(signals).all() and np.linalg.norm(signals) > _MAX_GROWTH * self._first_level:
                self.reset()
        if coils not in self._weights:
            if not (np.isfinite(signals).all() and signals.any()):
                return [np.nan if signals.any() else 0.0] * regions
            self._first_level = float(np.linalg.norm(signals))
            self._weights[coils] = _matched_weights(signals, self._noise.whitening(coils))
        (basis, weights), values = self._weights[coils], np.empty(regions)
        with np.errstate(invalid="ignore"):
            kernels.combine(signals if basis is None else basis @ signals, weights, values)
        return values.tolist()


def _matched_weights(signals: Array, whitening: Array) -> CoilWeights:
    """They have unit norm among the whitened coils, and a low rank if there are more regions than coils."""
    whitened, (coils, regions) = whitening @ signals, signals.shape
    unit = whitened / np.maximum(np.linalg.norm(whitened, axis=0), 1e-300)
    if regions > max(coils, kernels.FEW_REGIONS):
        modes = np.linalg.svd(unit, full_matrices=False)[0].conj().T
        lost = np.cumsum(np.abs(modes[::-1] @ unit) ** 2, axis=0)[::-1].max(axis=1)
        if 0 < (rank := int(np.sum(lost > _MAX_LOST))) <= 0.7 * coils:
            kept = modes[:rank] @ unit
            weights = kept.conj() / np.maximum(np.linalg.norm(kept, axis=0), 1e-300)
            return CoilWeights((modes[:rank] @ whitening).astype(np.complex64), weights)
    return CoilWeights(None, whitening.T @ unit.conj())
