"""The normal equations of the shared effects and the patches."""

import numpy as np

from knav.arrays import Array


class System:
    """Real unknowns: one for each effect, then each patch's gain, phase and frequency.

    A patch's derivative is the product of a function of the sample and one of the channel, so the patches'
    normal matrix is the elementwise product of two small ones.
    """

    def __init__(self, effects: Array, signals: Array, coils: Array, times_s: Array) -> None:
        self._effects, self._signals, self._coils = effects, signals, coils
        self._radians = (2 * np.pi * times_s).astype(np.float32)

    def normal(self) -> Array:
        rows = self._effects.reshape(len(self._effects), -1).view(np.float32)
        overlap, adjoint = self._coils.conj() @ self._coils.T, self._signals.conj().T
        a, b, c = ((adjoint * self._radians**power) @ self._signals * overlap for power in range(3))
        cross = self._onto_patches(self._effects)
        patches = np.block([[a.real, -a.imag, -b.imag], [a.imag, a.real, b.real], [b.imag, b.real, c.real]])
        return np.block([[rows @ rows.T, cross], [cross.T, patches]]).astype(float)

    def gradient(self, residual: Array) -> Array:
        rows = self._effects.reshape(len(self._effects), -1).view(np.float32)
        return np.asarray(
            np.r_[rows @ residual.ravel().view(np.float32), self._onto_patches(residual[None])[0]]
        )

    def mixtures(self, unknowns: Array) -> Array:
        """The signal for each row of unknowns, (rows, samples, channels)."""
        count, shape = len(self._effects), self._effects.shape[1:]
        gains, phases, hz = np.split(unknowns[:, count:].astype(np.float32), 3, axis=1)
        factors = (gains + 1j * phases)[:, None] + 1j * hz[:, None] * self._radians[:, None]
        shared = unknowns[:, :count].astype(np.float32) @ self._effects.reshape(count, -1).view(np.float32)
        return np.asarray(
            shared.view(np.complex64).reshape(-1, *shape) + (self._signals * factors) @ self._coils
        )

    def _onto_patches(self, signals: Array) -> Array:
        seen = (signals.reshape(-1, signals.shape[2]) @ self._coils.conj().T).reshape(
            len(signals), *self._signals.shape
        )
        seen *= self._signals.conj()
        sums = (np.array([np.ones_like(self._radians), self._radians]) @ seen.view(np.float32)).view(
            np.complex64
        )
        return np.hstack([sums[:, 0].real, sums[:, 0].imag, sums[:, 1].imag])
