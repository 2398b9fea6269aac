"""Scattered, noisy samples as spherical harmonics."""

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.motion.harmonics import degrees, harmonics
from knav.motion.navigator import Navigator

_PROBES = 32


class Expansion:
    """A least-squares fit of harmonics, each degree damped by its own signal-to-noise ratio.

    The power of each degree and of the noise come from the data (MacKay's evidence updates), so the
    fit has as many degrees as the head needs and stays tame where there are no samples.
    Powers are shares of the mean power of a sample.
    """

    def __init__(self, navigator: Navigator, degree: int) -> None:
        data = navigator.data.astype(np.complex128)
        scale = np.sqrt(np.mean(np.abs(data) ** 2) / 2)
        values = (data / scale).view(np.float64)
        self._basis = harmonics(navigator.sampling.directions, degree).astype(np.float64)
        self._ell = degrees(degree)
        gram = scipy.linalg.blas.dsyrk(1.0, self._basis.T, trans=1, lower=1)
        projections = self._basis @ values

        self.noise = 0.003
        self._power = 1 / (1 + (np.arange(degree + 1) / (0.6 * degree)) ** 12)
        self._power *= 4 * np.pi / self._power[self._ell].sum()
        for last in (False, False, True):
            damping = self.noise / self._power[self._ell]
            damped = gram.copy(order="F")
            damped[np.diag_indices_from(damped)] += damping
            self._factor = scipy.linalg.cholesky(damped, lower=True, overwrite_a=True, check_finite=False)
            fit = self._solve(projections)
            if not last:
                self._learn(fit, values, damping)
        self.coefficients: Array = np.ascontiguousarray(fit).view(np.complex128) * scale
        self.residuals: Array = np.mean((values - self._basis.T @ fit) ** 2, axis=1)
        """The power that the fit leaves of each sample."""

    @property
    def is_cut_short(self) -> bool:
        """Whether the highest degree still holds signal."""
        share = self._power[-1] * (2 * len(self._power) - 1) / (4 * np.pi)
        return bool(share > 1e-4 + 0.02 * self.noise and self.noise < 0.5)

    @property
    def roughness(self) -> float:
        """The mean square of the signal's gradient, per radian²."""
        return float(np.sum(self._power[self._ell] * self._ell * (self._ell + 1)) / (4 * np.pi))

    def probe_errors(self) -> Array:
        """The coefficients that the fit gets wrong for random heads of the same spectrum, one a column."""
        random = np.random.default_rng(0)
        heads = random.normal(size=(len(self._ell), _PROBES)) * np.sqrt(self._power[self._ell, None])
        noise = random.normal(size=(self._basis.shape[1], _PROBES)) * np.sqrt(self.noise)
        return np.asarray(self._solve(self._basis @ (self._basis.T @ heads + noise)) - heads)

    def smooth(self, values: Array) -> Array:
        """The coefficients of other real values at the same samples, (samples, columns)."""
        return self._solve(self._basis @ values)

    def _solve(self, projections: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve((self._factor, True), projections, check_finite=False))

    def _learn(self, fit: Array, values: Array, damping: Array) -> None:
        inverse, _ = scipy.linalg.lapack.dtrtri(self._factor, lower=1)
        determined = 1 - damping * np.einsum("ij,ij->j", inverse, inverse)
        energy = np.bincount(self._ell, np.mean(fit**2, axis=1))
        self._power = np.maximum(energy / np.maximum(np.bincount(self._ell, determined), 1e-9), 1e-12)
        residual = np.mean((values - self._basis.T @ fit) ** 2) * len(values)
        self.noise = max(1e-8, float(residual / max(len(values) - determined.sum(), 1.0)))
