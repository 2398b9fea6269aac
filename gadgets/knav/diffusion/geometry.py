"""The geometry matrix: from a table's samples to the ODF's directions.

It is `ODF(u) = (R/2π)³ ∫ E(q) F(R q·u) d³q`, with q and R in units of the diffusion of free water.
"""

import numpy as np
from numpy.polynomial import legendre

from knav.arrays import Array
from knav.diffusion.qspace import QTable

# The Gaussian process prior for the signal between its samples: one fibre of any orientation. All are chosen.
_RADIAL_DIFFUSIVITY, _AXIAL_EXCESS = 0.3e-3, 2e-3
"""They are in mm²/s, and the axial diffusivity is their sum."""
_SIGMA = 0.01
"""The noise, over the signal at b = 0."""
_MEAN_POWER = 100.0
"""c_0. It leaves the mean free, so that an isotropic signal gives an isotropic ODF."""
_MIN_POWER = 1e-10
"""The series in l ends at the last c_l above this."""

_SERIES_BELOW = 0.3
"""Where F's closed form, which cancels near 0, gives way to its series. This is heuristic."""
_DEGREES = np.arange(41)
_COSINES, _WEIGHTS = legendre.leggauss(96)
_TO_LEGENDRE = _WEIGHTS[:, None] * legendre.legvander(_COSINES, _DEGREES[-1])


def radial_kernel(x: Array) -> Array:
    """F: the integral of `r² cos(x r)` from 0 to 1."""
    small = np.abs(x) < _SERIES_BELOW
    safe, square = np.where(small, 1.0, x), x * x
    series = 1 / 3 - square * (1 / 10 - square * (1 / 168 - square * (1 / 6480 - square / 443520)))
    closed = np.sin(safe) / safe + 2 * np.cos(safe) / safe**2 - 2 * np.sin(safe) / safe**3
    return np.asarray(np.where(small, series, closed))


def geometry_matrix(table: QTable, rows: Array, bvecs: Array, length: float, directions: Array) -> Array:
    """The matrix, (rows, directions), for some rows of a table that were measured along `bvecs`."""
    radii, groups = length * table.radii[rows], table.groups[rows]
    matrix = np.empty((len(rows), len(directions)))
    for group in np.unique(groups):
        members = groups == group
        if group < 0 or table.kind == "Cartesian":
            planned = table.bvecs[rows[members]]
            matrix[members] = radial_kernel(radii[members, None] * planned @ directions.T) / members.sum()
        else:
            b = table.bvals[rows[members]].mean()
            matrix[members] = _bayesian_quadrature(bvecs[members], b, radii[members], directions)
    matrix *= table.depths[rows, None] * (length / (2 * np.pi)) ** 3
    if table.kind == "Cartesian" and not np.allclose(bvecs, table.bvecs[rows]):
        matrix += _regression_to_lattice(table.bvals[rows], table.bvecs[rows], bvecs, directions) @ matrix
    return matrix


def _bayesian_quadrature(bvecs: Array, b: float, radii: Array, directions: Array) -> Array:
    """The weights, (samples, directions), that integrate F over a shell against the posterior mean signal.

    On many even directions each is F times the sample's solid angle. On few, or on a set in which head
    rotation has left gaps, solid angles would misplace peaks by degrees. See O'Hagan (1991).
    """
    c = _prior_spectrum(b)
    degree = int(np.flatnonzero(c > _MIN_POWER)[-1])
    # By the Funk-Hecke theorem, the integral against F scales each degree by one number.
    phi = 2 * np.pi * radial_kernel(radii[:, None] * _COSINES) @ _TO_LEGENDRE
    covariance = legendre.legval(bvecs @ bvecs.T, c[: degree + 1]) + _SIGMA**2 * np.eye(len(bvecs))
    even_polynomials = np.moveaxis(legendre.legvander(bvecs @ directions.T, degree), -1, 0)[::2]
    by_degree = np.linalg.inv(covariance) @ even_polynomials
    return np.asarray(np.einsum("lvu,vl->vu", by_degree, (c * phi)[:, : degree + 1 : 2]))


def _prior_spectrum(b: float) -> Array:
    """c_l: the angular power spectrum of a fibre's signal on a shell."""
    signal = np.exp(-b * (_RADIAL_DIFFUSIVITY + _AXIAL_EXCESS * _COSINES**2))
    c = (signal @ _TO_LEGENDRE / 2) ** 2 * (2 * _DEGREES + 1)
    c[0] = _MEAN_POWER
    return np.asarray(c)


def _regression_to_lattice(bvals: Array, planned: Array, rotated: Array, fibres: Array) -> Array:
    """The matrix, (rotated, planned), of what to add to each sample for it to be where it was planned.

    It is Gaussian process regression, with a prior of four kinds of fibre along each of `fibres`.
    """
    kinds = [
        (radial, excess)
        for radial in (_RADIAL_DIFFUSIVITY / 2, 2 * _RADIAL_DIFFUSIVITY)
        for excess in (_AXIAL_EXCESS / 2, _AXIAL_EXCESS)
    ]

    def signals(bvecs: Array) -> Array:
        squares = (bvecs @ fibres.T) ** 2
        return np.hstack([np.exp(-bvals[:, None] * (radial + excess * squares)) for radial, excess in kinds])

    measured = signals(rotated)
    covariance = measured @ measured.T + measured.shape[1] * _SIGMA**2 * np.eye(len(bvals))
    return np.linalg.solve(covariance, measured @ (signals(planned) - measured).T)
