"""A trajectory's operator when each pixel has its own frequency."""

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.roi.sampling import Sampling

# Cycles per readout from the region's own frequency. Beyond them a pixel is dephased whatever its frequency.
_FARTHEST = 12.0
_BINS_PER_CYCLE = 4
_TOLERANCE = 1e-4


def region_hz(field_hz: Array, mask: Array) -> float:
    """The mean frequency of a region's tissue; 0 if it has none."""
    known = field_hz[mask & np.isfinite(field_hz)]
    return float(known.mean()) if len(known) else 0.0


class OffResonant:
    """`T[j, x] = exp(-2πi k_j·x / N + 2πi f(x) t_j)`, the second factor as a short sum of products."""

    def __init__(self, sampling: Sampling, field_hz: Array, times_s: Array, centre_hz: float) -> None:
        self._sampling, self.size = sampling, sampling.size
        self.k_per_fov, self.density_weights = sampling.k_per_fov, sampling.density_weights
        lasts_s = max(float(np.ptp(times_s)), 1e-6)
        field_hz = np.clip(field_hz, centre_hz - _FARTHEST / lasts_s, centre_hz + _FARTHEST / lasts_s)
        count = round(_BINS_PER_CYCLE * np.ptp(field_hz) * lasts_s) + 12
        bins_hz = np.linspace(field_hz.min(), field_hz.max(), count)
        nodes_s = np.linspace(times_s.min(), times_s.max(), count)
        # Phases at a few times, cut to their rank, stand for those at all times.
        left, sizes, right = scipy.linalg.svd(np.exp(2j * np.pi * np.outer(nodes_s, bins_hz)))
        rank = np.sum(sizes > _TOLERANCE * sizes[0])
        phases = np.exp(2j * np.pi * np.outer(times_s, bins_hz))
        self._in_time = (phases @ right[:rank].conj().T / sizes[:rank]).T
        self._in_space = np.tensordot(
            left[:, :rank].conj().T, np.exp(2j * np.pi * nodes_s[:, None, None] * field_hz), 1
        )

    def forward(self, image: Array) -> Array:
        pairs = zip(self._in_time, self._in_space, strict=True)
        return np.asarray(sum(when * self._sampling.forward(where * image) for when, where in pairs))

    def adjoint(self, samples: Array) -> Array:
        pairs = zip(self._in_time, self._in_space, strict=True)
        return np.asarray(
            sum(where.conj() * self._sampling.adjoint(when.conj() * samples) for when, where in pairs)
        )
