"""The subspace of Davidson's method (1975), in the symbols of `knav.roi.pswf.solver`.

It grows by one filter a step, so no samples × samples matrix is formed.
"""

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.encoding.model import Transform


class Subspace:
    """Orthonormal filters g, their responses G, and the Gram matrices of those over the grid and over B."""

    def __init__(self, encoding: Transform, samples: int, mask: Array, p: Array, capacity: int) -> None:
        self._encoding, self._p = encoding, p.ravel()
        self._inside = np.flatnonzero(mask)
        self._filters = np.empty((capacity, samples), complex)
        self._responses = np.empty((capacity, mask.size), complex)
        self._grams = np.zeros((2, capacity, capacity), complex)
        self.filters, self.responses = self._filters[:0], self._responses[:0]
        self.region_sums = np.empty(0, complex)
        """Σ G_B of each filter."""
        self.leakages = np.empty(0, complex)
        """p·G of each filter."""

    def add(self, g: Array) -> bool:
        """Add a filter, unless the subspace holds it already."""
        norm = np.linalg.norm(g)
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality to rounding
            g = g - (self.filters @ g.conj()).conj() @ self.filters
        if not np.linalg.norm(g) > 1e-9 * norm:
            return False
        n = len(self.filters)
        self._filters[n] = g / np.linalg.norm(g)
        self._responses[n] = self._encoding.adjoint(self._filters[n])
        self.filters, self.responses = self._filters[: n + 1], self._responses[: n + 1]
        inside = self.responses[:, self._inside]
        for gram, responses in zip(self._grams, (self.responses, inside), strict=True):
            gram[n, : n + 1] = responses @ responses[n].conj()
            gram[: n + 1, n] = gram[n, : n + 1].conj()
        self.region_sums = inside.sum(axis=1)
        self.leakages = np.append(self.leakages, self._responses[n] @ self._p)
        return True

    def variation(self, coefficients: Array) -> float:
        """The coefficient of variation of G_B, for a combination of the filters."""
        n = len(coefficients)
        energy = np.vdot(coefficients, self._grams[1, :n, :n] @ coefficients).real
        total = abs(self.region_sums @ coefficients)
        return float(np.sqrt(max(0.0, len(self._inside) * energy / total**2 - 1)))

    def rayleigh_ritz(self, mu: float, r_per_pixel: float) -> tuple[float, Array, float]:
        """The largest quotient in the subspace, the combination that has it, and its concentration."""
        n = len(self.filters)
        everywhere, inside = self._grams[:, :n, :n]
        values, vectors = scipy.linalg.eigh(
            inside + r_per_pixel * np.outer(self.region_sums.conj(), self.region_sums),
            everywhere + mu * np.eye(n) + np.outer(self.leakages.conj(), self.leakages),
            subset_by_index=(n - 1, n - 1),
            check_finite=False,
        )
        best = vectors[:, 0]
        concentration = np.vdot(best, inside @ best).real / np.vdot(best, everywhere @ best).real
        return float(values[0]), best, float(concentration)
