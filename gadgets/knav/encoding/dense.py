"""The model on a few thousand voxels anywhere: F as a matrix, exact in the field, and a direct solver.

The products run on two threads, in fixed parts, so that they round alike in every run.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.parallel import share
from knav.progress import steps

_ROWS = 384
"""A large matrix is worked on in blocks of this many rows."""
_SHARED_FROM = 1 << 29
"""The multiplications above which a product is worth a second thread."""


class DenseTransform:
    """F as a matrix in single precision."""

    def __init__(self, points_mm: Array, k_per_mm: Array, field_hz: Array, times_s: Array) -> None:
        """Each voxel has a place, (voxels, 3), and a frequency; each sample a k, (samples, 3), and a time."""
        places = np.column_stack([points_mm, field_hz]).astype(np.float32)
        rates = (2 * np.pi * np.vstack([-k_per_mm.T, times_s])).astype(np.float32)
        self.matrix = np.empty((len(places), len(times_s)), np.complex64)
        """The transpose of F."""
        for rows in _blocks(len(places)):
            phases = places[rows] @ rates
            self.matrix[rows].real, self.matrix[rows].imag = np.cos(phases), np.sin(phases)

    def forward(self, images: Array) -> Array:
        return _product(np.asarray(images, np.complex64), self.matrix)

    def adjoint(self, samples: Array) -> Array:
        return _product(np.asarray(samples, np.complex64).conj(), self.matrix.T).conj()


class DirectSolver:
    """Applies (TᴴT + μ)⁻¹ by Cholesky's factor. TᴴT is FᴴF times CᴴC, element by element.

    It is factored in blocks of NumPy's products, as SciPy's routine would hold up every thread for seconds.
    """

    def __init__(self, transform: DenseTransform, sensitivities: Array, ridge: float) -> None:
        """`ridge` is μ over the median of the diagonal of TᴴT."""
        matrix, maps = transform.matrix, np.ascontiguousarray(sensitivities.T, np.complex64)
        diagonal = matrix.shape[1] * np.vecdot(maps, maps).real
        # The second term keeps the matrix positive definite in single precision.
        self.mu = float(ridge * np.median(diagonal) + 1e-5 * diagonal.max())
        self._blocks = _blocks(len(matrix))
        self._lower = np.zeros((len(matrix), len(matrix)), np.complex64)
        """The factor L, below its diagonal blocks."""
        self._inverses: list[Array] = []
        """The inverses of those blocks."""
        for block in steps("solving the encoding model", self._blocks):
            self._factor(block, matrix, maps)

    def solve(self, images: Array) -> Array:
        """Apply the inverse to images, (..., voxels), by forward and back substitution."""
        x, lower = np.array(images, np.complex64).reshape(-1, images.shape[-1]), self._lower
        for block, inverse in zip(self._blocks, self._inverses, strict=True):
            x[:, block] = (x[:, block] - x[:, : block.start] @ lower[block, : block.start].T) @ inverse.T
        x = x.conj()
        for block, inverse in zip(self._blocks[::-1], self._inverses[::-1], strict=True):
            x[:, block] = x[:, block] @ inverse
            x[:, : block.start] -= x[:, block] @ lower[block, : block.start]
        return x.conj().reshape(images.shape)

    def _factor(self, block: slice, matrix: Array, maps: Array) -> None:
        """Find one block of the columns of L from those before it."""
        lower, done = self._lower, slice(block.start)
        earlier = lower[block, done].conj().T

        def fill(rows: slice) -> None:
            normal = (matrix[rows] @ matrix[block].conj().T) * (maps[rows] @ maps[block].conj().T)
            lower[rows, block] = normal.conj() - lower[rows, done] @ earlier

        _in_two(fill, slice(block.start, len(lower)))
        corner = lower[block, block] + self.mu * np.eye(block.stop - block.start, dtype=np.float32)
        inverse = scipy.linalg.lapack.ctrtri(scipy.linalg.cholesky(corner, lower=True), lower=True)[0]
        self._inverses.append(inverse)
        lower[block.stop :, block] = lower[block.stop :, block] @ inverse.conj().T


class MatrixSolver:
    """(FᴴWF + μ)⁻¹ FᴴW as one matrix, for each channel of a small slice alone."""

    def __init__(self, transform: DenseTransform, weights: Array, mu: float) -> None:
        weighted = transform.matrix.conj() * weights.astype(np.float32)
        normal = (weighted @ transform.matrix.T).astype(complex) + mu * np.eye(len(weighted))
        self._matrix = weighted.T @ np.linalg.inv(normal).T.astype(np.complex64)

    def images(self, frames: Sequence[Array]) -> list[Array]:
        """From each frame's (channels, samples) to its (channels, voxels)."""
        return [samples @ self._matrix for samples in frames]


def _blocks(count: int) -> list[slice]:
    return [slice(start, min(start + _ROWS, count)) for start in range(0, count, _ROWS)]


def _in_two(work: Callable[[slice], object], rows: slice) -> None:
    middle = (rows.start + rows.stop) // 2
    halves = slice(rows.start, middle), slice(middle, rows.stop)
    share(lambda index: work(halves[index]), 2)


def _product(left: Array, right: Array) -> Array:
    rows = left.reshape(-1, left.shape[-1])
    if rows.size * right.shape[1] < _SHARED_FROM:
        return np.asarray(rows @ right).reshape(*left.shape[:-1], -1)
    out = np.empty((len(rows), right.shape[1]), np.complex64)
    _in_two(lambda some: np.matmul(rows[some], right, out=out[some]), slice(0, len(rows)))
    return out.reshape(*left.shape[:-1], -1)
