"""The fast path: a linear model that is kept for the navigators to come."""

from collections.abc import Sequence

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.self_referenced import kernels
from knav.motion.self_referenced.linear import Fit, LinearModel, State
from knav.stream import Readout


class CachedModel:
    def __init__(self, model: LinearModel, parts: Sequence[Readout], head: Pose, misfit: float) -> None:
        """`head`: where the reference's frame was in the scanner, when `parts` gave the model."""
        self.model, self.head, self.misfit = model, head, misfit
        self.parts, self._samples = parts, sum(part.data.shape[1] for part in parts)
        self._scale = 1 / max(float(np.abs(part.data[:, ::16]).max()) for part in parts)
        scaled = (_floats(part) * np.float32(self._scale) for part in parts)
        powers = [np.einsum("cj,cj->j", data, data).reshape(-1, 2).sum(axis=1) for data in scaled]
        self._max_powers = [
            1.5 * power + power.mean() * np.float32(1 + 10 * model.total_misfit) for power in powers
        ]

    def fit(self, parts: Sequence[Readout], start: State) -> Fit | None:
        channels, done = np.empty((len(self.model.combination), 2 * self._samples), np.float32), 0
        for part in parts:
            kernels.combine(
                self.model.combination, np.ascontiguousarray(part.data, np.complex64), done, channels
            )
            done += part.data.shape[1]
        return self.model.fit(channels, start)

    def may_hold_spike(self, parts: Sequence[Readout]) -> bool:
        """Whether a sample is far higher than it was; the model's few channels can miss a spike."""
        return any(
            kernels.highest_gain(_floats(part), self._scale, limits, np.empty(2 * len(limits), np.float32))
            > 1
            for part, limits in zip(parts, self._max_powers, strict=True)
        )


def _floats(part: Readout) -> Array:
    return np.ascontiguousarray(part.data, np.complex64).view(np.float32)
