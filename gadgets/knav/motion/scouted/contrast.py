"""A navigator's contrast, as a mixture of the parts of the scout: the water and the fat of each pass.

Each part has a complex gain, and a complex rate at which that changes along the readout. With a second pass,
which only a host sequence has, the first pass's water also has a gain for each layer along the slice axis,
since the host's slices saturate it. The signal is linear in all of these coefficients.
"""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.scout.head import ScoutedHead

Contrast = tuple[float, ...]
"""The real and the imaginary parts of the gains, the same of the rates, and the layers' gains. It is empty
for the contrast of the scout's first pass."""
LAYER = 2  # voxels
RATE_S = 2e-3  # a rate is the change of a gain in this time


@dataclass(frozen=True)
class ContrastPriors:
    """Standard deviations, as shares of the scout's signal, set on Bloch simulations of two heads."""

    step: float = 0.15
    """This is for a gain's real part, about its last value. The other priors are about zero."""
    imaginary: float = 0.17
    rate: float = 0.05
    layer: float = 0.1


PRIORS = ContrastPriors()


class ContrastBasis:
    """Gives the meaning of a `Contrast`'s coefficients for one scout, and their priors' deviations `sds`."""

    def __init__(self, head: ScoutedHead) -> None:
        self._head, self.parts = head, len(head.parts)
        self.layers = head.density.data.shape[2] // LAYER + 2 if head.has_second_pass else 0
        self.sds = np.repeat(
            [PRIORS.step, PRIORS.imaginary, PRIORS.rate, PRIORS.layer],
            [self.parts, self.parts, 2 * self.parts, self.layers],
        )
        self.each_part = [self.of_gains(row) for row in np.eye(self.parts)]

    def of_gains(self, gains: Array) -> Contrast:
        """Return the contrast that has these real gains, and nothing else."""
        return (*gains.tolist(), *[0.0] * (len(self.sds) - len(gains)))

    def coefficients(self, contrast: Contrast) -> Array:
        """Return a contrast as an array, with the empty one written out."""
        return np.array(contrast or self.of_gains(np.ones(2)))

    def from_prior_mean(self, contrast: Contrast) -> Array:
        """Return how far each coefficient is from the mean of its prior."""
        return np.concatenate([np.zeros(self.parts), self.coefficients(contrast)[self.parts :]])

    def split(self, rows: Array) -> list[Array]:
        """Split an array with a row for each coefficient into the five kinds of coefficients."""
        return np.split(rows, self.parts * np.arange(1, 5))

    def gains(self, contrast: Contrast, times_s: Array) -> Array:
        """Return each part's complex gain at these times, (times, parts)."""
        real, imaginary, growth, turn, _ = self.split(self.coefficients(contrast))
        return np.asarray(
            real + 1j * imaginary + np.outer(times_s / RATE_S, growth + 1j * turn), np.complex64
        )

    def signals(self, contrast: Contrast, functions: Array, times_s: Array) -> Array:
        """Return the voxels' signals, (times, voxels), from the head's functions of time at these times."""
        gains, layers = self.gains(contrast, times_s), self.split(self.coefficients(contrast))[-1]
        weighted = (gains.T[:, :, None] * functions).astype(np.complex64)
        signals = sum(each @ part.T for each, part in zip(weighted, self._head.parts, strict=True))
        if layers.any():
            profile = np.interp(self._head.indices[:, 2] / LAYER, np.arange(self.layers), layers)
            signals += functions.astype(np.complex64) @ (self._head.parts[0].T * profile.astype(np.float32))
        return np.asarray(signals)


class ContrastSpace:
    """Measures lengths and angles of contrasts by the navigator signal that they give."""

    def __init__(self, basis: ContrastBasis, effects: Array) -> None:
        """`effects` holds the signal of each coefficient."""
        rows = effects.reshape(len(effects), -1).view(np.float32)
        self._basis, self._gram = basis, (rows @ rows.T).astype(float)

    def stepped(self, contrast: Contrast, gain: float, step: Array) -> Contrast:
        """Return the contrast times `1 + gain`, plus a step, scaled to be as strong as the scout's."""
        new, scout = (1 + gain) * self._basis.coefficients(contrast) + step, self._basis.coefficients(())
        return tuple((new * np.sqrt((scout @ self._gram @ scout) / (new @ self._gram @ new))).tolist())

    def apart(self, first: Contrast, second: Contrast) -> float:
        """Return the share of one contrast's amplitude that the other cannot explain."""
        a, b = map(self._basis.coefficients, (first, second))
        squared_cosine = (a @ self._gram @ b) ** 2 / (a @ self._gram @ a) / (b @ self._gram @ b)
        return float(np.sqrt(max(0.0, 1 - squared_cosine)))
