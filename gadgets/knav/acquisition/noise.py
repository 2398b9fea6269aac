"""The coil noise covariance, from noise readouts."""

import numpy as np

from knav.arrays import Array


class NoiseModel:
    """Sums noise readouts, apart for each coil count (a body-coil scan may come first)."""

    def __init__(self) -> None:
        self._sums: dict[int, tuple[Array, int]] = {}

    def add(self, data: Array) -> None:
        """Add samples, shape (coils, samples). A readout with NaN or no signal is left out."""
        if np.isfinite(data).all() and data.any():
            samples = data.astype(np.complex128)
            total, count = self._sums.get(len(data), (np.zeros(()), 0))
            self._sums[len(data)] = (total + samples @ samples.conj().T, count + data.shape[1])

    def whitening(self, coils: int) -> Array:
        """W, (coils, coils), such that `W @ data` has white noise of the coils' mean variance."""
        if coils not in self._sums:
            return np.eye(coils)
        total, count = self._sums[coils]
        covariance = total * coils / np.trace(total).real
        # Shrinking keeps a short noise scan, or a dead coil, from blowing up one combination.
        shrink = np.clip(coils / count, 1e-3, 1.0)
        variances, vectors = np.linalg.eigh((1 - shrink) * covariance + shrink * np.eye(coils))
        return np.asarray((vectors / np.sqrt(variances)) @ vectors.conj().T)
