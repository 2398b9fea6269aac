"""The coil mixing matrix M, by linear regression of a navigator on the moved reference.

The coils stay while the head moves, so each sees a mixture of what all saw before. M is free, and is
eliminated by variable projection (Golub and Pereyra 1973). What it cannot explain biases the pose toward no
motion, so the fit uses the canonical channels: the combinations of coils that M explains best.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from knav.arrays import Array, brief_kernel

_MAX_CHANNELS = 16
_KEPT_WEIGHT = 0.98  # the share of the summed weights that the fit's channels hold


class Span(NamedTuple):
    """The space of signals that some M can give."""

    regressors: Array
    """The signals that M mixes, complex64 (samples, columns)."""
    adjoint: Array
    inverse_gram: Array

    def project_out(self, signals: Array) -> None:
        """Take from signals, (..., samples), the part that lies in the span; in place."""
        rows = signals.reshape(-1, len(self.regressors))
        rows -= ((rows @ self.adjoint.T) @ self.inverse_gram.T.astype(np.complex64)) @ self.regressors.T


class Mixing(NamedTuple):
    """The result of a regression."""

    span: Span
    matrix: Array
    """The matrix M, (columns, channels)."""
    residual: Array
    """What M leaves of the data, (samples, channels)."""
    residual_gram: Array


def fit_mixing(regressors: Array, data: Array) -> Mixing:
    """Return the least-squares M in `data ≈ regressors @ M`."""
    adjoint = regressors.conj().T
    inverse = np.linalg.inv(loaded(products := gram(regressors), 1e-7 * _mean_diagonal(products)))
    matrix = (inverse @ (adjoint @ data)).astype(np.complex64)
    residual = data - regressors @ matrix
    return Mixing(Span(regressors, adjoint, inverse), matrix, residual, gram(residual))


def canonical_channels(residual_gram: Array, data_gram: Array, exponent: float) -> Array:
    """Return the combinations to fit, one a column, each with the weight `misfit ** -exponent` on its power.

    They solve `residual_gram w = misfit · data_gram w`, so a misfit is 1 less a squared canonical
    correlation. An exponent of 0 gives the principal components instead, in which all coils count equally.
    """
    if not exponent:
        components = np.linalg.eigh(data_gram)[1][:, -_MAX_CHANNELS:]
        return np.asarray(components / np.sqrt(np.trace(data_gram).real))
    misfits, vectors = scipy.linalg.eigh(*_pencil(residual_gram, data_gram), check_finite=False)
    weights = ((misfits[0] + 1e-4) / (misfits + 1e-4)) ** exponent
    count = min(_MAX_CHANNELS, 1 + int(np.searchsorted(np.cumsum(weights), _KEPT_WEIGHT * weights.sum())))
    return np.asarray((vectors * np.sqrt(weights))[:, :count])


def canonical_misfit(residual_gram: Array, data_gram: Array) -> float:
    """Return the geometric mean of the three best canonical channels' misfits."""
    misfits = scipy.linalg.eigvalsh(*_pencil(residual_gram, data_gram), check_finite=False)[:3]
    return float(np.cbrt(np.abs(misfits).prod()))


def gram(columns: Array) -> Array:
    """Return AᴴA in double precision, through the real product, of which NumPy computes only half."""
    return as_hermitian(columns.view(np.float32).T @ columns.view(np.float32))


@brief_kernel
def as_hermitian(real: Array) -> Array:
    """Return AᴴA, from the products of the real and imaginary parts of A's columns."""
    out = np.empty((len(real) // 2, len(real) // 2), np.complex128)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = complex(
                real[2 * i, 2 * j] + real[2 * i + 1, 2 * j + 1],
                real[2 * i, 2 * j + 1] - real[2 * i + 1, 2 * j],
            )
    return out


@brief_kernel
def loaded(matrix: Array, load: float) -> Array:
    """Return a Gram matrix with a load added to its diagonal, which makes it invertible."""
    out = matrix.copy()
    for i in range(len(out)):
        out[i, i] += load
    return out


def _pencil(residual_gram: Array, data_gram: Array) -> tuple[Array, Array]:
    """Loading both diagonals alike makes a combination with no signal look unexplained."""
    load = 1e-6 * _mean_diagonal(data_gram)
    return loaded(residual_gram, load), loaded(data_gram, load)


def _mean_diagonal(matrix: Array) -> float:
    return float(matrix.trace().real) / len(matrix)
