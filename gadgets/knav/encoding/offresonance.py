"""F with off-resonance, by a low-rank approximation (see Fessler et al. 2005)."""

import numpy as np

from knav.arrays import Array
from knav.encoding.model import Transform

# Both are chosen.
_MAX_CYCLES = 12.0
"""A voxel that gains more cycles on the central frequency during a readout is dephased anyway."""
_NODES_PER_CYCLE, _EXTRA_NODES = 4, 12
"""The number of times, and of frequencies, over which the SVD is taken."""


def region_hz(field_hz: Array, mask: Array) -> float:
    """The mean frequency of a region's tissue; 0 if it has none."""
    known = field_hz[mask & np.isfinite(field_hz)]
    return float(known.mean()) if len(known) else 0.0


class OffResonant:
    """A transform times `exp(2πi f(x) t_j)`, at one pass of it for each term of that factor."""

    def __init__(
        self,
        transform: Transform,
        field_hz: Array,
        times_s: Array,
        centre_hz: float,
        tolerance: float = 1e-4,
        dtype: type = np.complex128,
    ) -> None:
        """`field_hz` is (voxels,); where it is NaN, `centre_hz` stands in.

        `tolerance` is the least singular value that is kept, over the largest.
        """
        self._transform = transform
        field_hz = np.where(np.isfinite(field_hz), field_hz, centre_hz)
        b, c = _low_rank_phase(field_hz, times_s, centre_hz, tolerance)
        self._terms: list[tuple[Array, Array]] = list(zip(b.astype(dtype), c.astype(dtype), strict=True))

    def forward(self, images: Array) -> Array:
        return np.asarray(sum(b * self._transform.forward(c * images) for b, c in self._terms))

    def adjoint(self, samples: Array) -> Array:
        return np.asarray(sum(c.conj() * self._transform.adjoint(b.conj() * samples) for b, c in self._terms))


def with_field(transform: Transform, field_hz: Array | None, times_s: Array) -> Transform:
    """The transform with a field, if there is one: in single precision, to a few parts in a thousand."""
    if field_hz is None:
        return transform
    return OffResonant(transform, field_hz, times_s, float(np.median(field_hz)), 5e-3, np.complex64)


def _low_rank_phase(
    field_hz: Array, times_s: Array, centre_hz: float, tolerance: float
) -> tuple[Array, Array]:
    """b, (L, samples), and c, (L, voxels), such that `exp(2πi f(x) t_j) ≈ Σ_l b[l, j] c[l, x]`."""
    duration_s = max(float(np.ptp(times_s)), 1e-6)
    field_hz = np.clip(field_hz, centre_hz - _MAX_CYCLES / duration_s, centre_hz + _MAX_CYCLES / duration_s)
    count = round(_NODES_PER_CYCLE * np.ptp(field_hz) * duration_s) + _EXTRA_NODES
    nodes_hz = np.linspace(field_hz.min(), field_hz.max(), count)
    nodes_s = np.linspace(times_s.min(), times_s.max(), count)
    u, singular_values, vh = np.linalg.svd(np.exp(2j * np.pi * np.outer(nodes_s, nodes_hz)))
    rank = np.sum(singular_values > tolerance * singular_values[0])
    # The singular vectors, known at the nodes, are extended to every sample's time and every voxel.
    b = np.exp(2j * np.pi * np.outer(times_s, nodes_hz)) @ vh[:rank].conj().T / singular_values[:rank]
    return b.T, u[:, :rank].conj().T @ np.exp(2j * np.pi * nodes_s[:, None] * field_hz)
