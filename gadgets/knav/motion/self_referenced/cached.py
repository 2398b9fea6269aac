"""The fast path: a linear model that is kept for the navigators to come."""

from collections.abc import Sequence

import numpy as np

from knav.arrays import Array
from knav.motion.rigid import Rigid
from knav.motion.self_referenced import kernels
from knav.motion.self_referenced.linear import LinearFit, LinearModel
from knav.motion.self_referenced.state import RegistrationState
from knav.standby import kept_warm
from knav.stream import Readout


class CachedModel:
    """A `LinearModel` that is applied to raw parts like those that it was made from."""

    def __init__(
        self, model: LinearModel, parts: Sequence[Readout], head: Rigid, misfit: float, away_mm: float
    ) -> None:
        """`head` is where the reference's frame had then moved to, which is `away_mm` from its origin."""
        self.model, self.head, self.misfit, self.away_mm = model, head, misfit, away_mm
        self.parts, self._samples = parts, sum(part.data.shape[1] for part in parts)
        self._scale = 1 / max(float(np.abs(part.data[:, ::16]).max()) for part in parts)
        scaled = (_floats(part) * np.float32(self._scale) for part in parts)
        powers = [np.einsum("cj,cj->j", data, data).reshape(-1, 2).sum(axis=1) for data in scaled]
        self._max_powers = [
            1.5 * power + power.mean() * np.float32(1 + 10 * model.total_misfit) for power in powers
        ]

    @kept_warm
    def fit(self, parts: Sequence[Readout], start: RegistrationState) -> tuple[LinearFit | None, bool]:
        """Return the fit, and whether a sample is far higher than it was.

        The model's few channels can miss such a spike.
        """
        done, may_hold_spike = 0, False
        channels = np.empty((len(self.model.combination), 2 * self._samples), np.float32)
        for part, limits in zip(parts, self._max_powers, strict=True):
            data = np.ascontiguousarray(part.data, np.complex64)
            may_hold_spike |= kernels.combine(
                self.model.combination, data, self._scale, limits, done, channels
            )
            done += len(limits)
        return self.model.fit(channels, start), may_hold_spike


def _floats(part: Readout) -> Array:
    return np.ascontiguousarray(part.data, np.complex64).view(np.float32)
