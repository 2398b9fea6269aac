"""The geometry matrix: from a table's samples to the ODF's directions.

It is `ODF(u) = (R/2π)³ ∫ E(q) F(R q·u) d³q`, with q and R in units of the diffusion of free water.
"""

import numpy as np
from numpy.polynomial import legendre

from knav.arrays import Array
from knav.diffusion.qspace import QTable

# What is expected of a signal between its samples: fibres of any direction (mm²/s), and this much noise.
_ACROSS, _MORE_ALONG, _NOISE = 0.3e-3, 2e-3, 0.01
_DEGREES = np.arange(41)
_COSINES, _WEIGHTS = legendre.leggauss(96)
_TO_LEGENDRE = _WEIGHTS[:, None] * legendre.legvander(_COSINES, _DEGREES[-1])


def radial_kernel(x: Array) -> Array:
    """F: the integral of `r² cos(x r)` from 0 to 1."""
    small = np.abs(x) < 0.3
    safe, square = np.where(small, 1.0, x), x * x
    series = 1 / 3 - square * (1 / 10 - square * (1 / 168 - square * (1 / 6480 - square / 443520)))
    closed = np.sin(safe) / safe + 2 * np.cos(safe) / safe**2 - 2 * np.sin(safe) / safe**3
    return np.asarray(np.where(small, series, closed))


def geometry_matrix(table: QTable, rows: Array, bvecs: Array, length: float, directions: Array) -> Array:
    """(rows, directions), for some rows of a table that were measured along `bvecs`."""
    radii, groups = length * table.radii[rows], table.groups[rows]
    matrix = np.empty((len(rows), len(directions)))
    for group in np.unique(groups):
        members = groups == group
        if group < 0 or table.kind == "Cartesian":
            planned = table.bvecs[rows[members]]
            matrix[members] = radial_kernel(radii[members, None] * planned @ directions.T) / members.sum()
        else:
            b = table.bvals[rows[members]].mean()
            matrix[members] = _over_shell(bvecs[members], b, radii[members], directions)
    matrix *= table.depths[rows, None] * (length / (2 * np.pi)) ** 3
    if table.kind == "Cartesian" and not np.allclose(bvecs, table.bvecs[rows]):
        matrix += _back_to_lattice(table.bvals[rows], table.bvecs[rows], bvecs, directions) @ matrix
    return matrix


def _over_shell(bvecs: Array, b: float, radii: Array, directions: Array) -> Array:
    """The integral over a whole sphere of the smoothest signal through its samples (Bayesian quadrature).

    On many even directions that is each sample times its solid angle. On few, or on a set that a turn of the
    head has torn, solid angles would misplace peaks by degrees.
    """
    powers = (np.exp(-b * (_ACROSS + _MORE_ALONG * _COSINES**2)) @ _TO_LEGENDRE / 2) ** 2 * (2 * _DEGREES + 1)
    powers[0] = 100.0  # any level, so that an even signal gives an even ODF
    degree = int(np.flatnonzero(powers > 1e-10)[-1])
    # Funk and Hecke: the integral against F scales each degree by one number.
    scales = powers * (2 * np.pi * radial_kernel(radii[:, None] * _COSINES) @ _TO_LEGENDRE)
    covariance = legendre.legval(bvecs @ bvecs.T, powers[: degree + 1]) + _NOISE**2 * np.eye(len(bvecs))
    polynomials = np.moveaxis(legendre.legvander(bvecs @ directions.T, degree), -1, 0)[::2]
    return np.asarray(
        np.einsum("lvu,vl->vu", np.linalg.inv(covariance) @ polynomials, scales[:, : degree + 1 : 2])
    )


def _back_to_lattice(bvals: Array, planned: Array, turned: Array, fibres: Array) -> Array:
    """(turned, planned): what to add to each sample, from all of them, for it to be where it was planned."""

    def signals(bvecs: Array) -> Array:
        squares = (bvecs @ fibres.T) ** 2
        kinds = [
            (across, more) for across in (_ACROSS / 2, 2 * _ACROSS) for more in (_MORE_ALONG / 2, _MORE_ALONG)
        ]
        return np.hstack([np.exp(-bvals[:, None] * (across + more * squares)) for across, more in kinds])

    measured = signals(turned)
    covariance = measured @ measured.T + measured.shape[1] * _NOISE**2 * np.eye(len(bvals))
    return np.linalg.solve(covariance, measured @ (signals(planned) - measured).T)
