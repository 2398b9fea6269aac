"""The reference: each coil's complex signal as a smooth function on the sphere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.harmonics import degrees, harmonics
from knav.motion.navigator import Navigator
from knav.motion.table import SphereTable, synthesize

_HEAD_RADIUS_MM = 140.0
_MAX_DEGREE = 63
_PROBES = 32


@dataclass(frozen=True, eq=False)
class Reference:
    navigator: Navigator
    """The averaged samples, in a frame whose origin is the centre of the head."""
    signal: SphereTable
    coverage: SphereTable
    """Near 1 where the samples pin the signal down, near 0 in their gaps."""
    degree: int
    noise_share: float
    """The share of the samples' energy that no smooth function explains."""


def build_reference(navigators: Sequence[Navigator]) -> Reference:
    """Average navigators of a still head and expand the result in spherical harmonics."""
    navigator = average(navigators)
    # Demodulating at the head's own centre gives the lowest degree.
    navigator = navigator.seen_from(navigator.frame @ Pose(translation_mm=find_centre(navigator)))
    limit = min(_MAX_DEGREE, int(np.sqrt(len(navigator.data))))
    degree = min(limit, int(2 * np.pi * navigator.radius_per_mm * _HEAD_RADIUS_MM) + 4)
    expansion = Expansion(navigator, degree)
    while expansion.is_cut_short and degree < limit:
        degree = min(limit, degree + 8)
        expansion = Expansion(navigator, degree)
    error = np.mean(synthesize(expansion.probe_errors()) ** 2, axis=2, keepdims=True)
    tolerated = 2 * expansion.noise + 1e-4
    return Reference(
        navigator=navigator,
        signal=SphereTable.through(synthesize(expansion.coefficients)),
        coverage=SphereTable(tolerated / (tolerated + error)),
        degree=degree,
        noise_share=expansion.noise,
    )


def average(navigators: Sequence[Navigator]) -> Navigator:
    """The mean of navigators, at the gain and phase of the first; other trajectories are appended."""
    first = navigators[0]
    tree = KDTree(first.k_per_mm)
    same, others = [first.data], []
    for navigator in (navigator.seen_from(first.frame) for navigator in navigators[1:]):
        distance, nearest = tree.query(navigator.k_per_mm)
        close = distance <= np.quantile(distance, 0.25)
        mine, theirs = navigator.data[close], first.data[nearest[close]]
        gain = np.exp(1j * np.angle(np.vdot(mine, theirs))) * np.linalg.norm(theirs) / np.linalg.norm(mine)
        data = navigator.data * np.complex64(gain)
        if data.shape == first.data.shape and np.allclose(navigator.k_per_mm, first.k_per_mm, atol=1e-7):
            same.append(data)
        else:
            others.append(replace(navigator, data=data))
    pieces = [replace(first, data=np.mean(same, axis=0)), *others]
    return Navigator(
        np.concatenate([piece.data for piece in pieces]),
        np.concatenate([piece.k_per_mm for piece in pieces]),
        np.concatenate([piece.time_s for piece in pieces]),
        first.frame,
    )


def find_centre(navigator: Navigator) -> Array:
    """The centre of the signal's energy in the navigator's frame (mm), from the phase between neighbours."""
    k, data = navigator.k_per_mm, navigator.data.astype(np.complex128)
    # Neighbours along one turn of a dense trajectory are not enough, so pair with points a step aside.
    aside = np.random.default_rng(0).normal(size=k.shape) * 0.6 / 1000
    partner = KDTree(k).query(k + aside, k=2)[1].ravel()
    origin = np.repeat(np.arange(len(k)), 2)
    steps = 2 * np.pi * (k[partner] - k[origin])
    products = np.einsum("ij,ij->i", data[origin].conj(), data[partner])
    products /= np.sqrt(np.abs(products)) + 1e-300
    stiffness = np.linalg.pinv((steps.T * np.abs(products)) @ steps)
    centre = np.zeros(3)
    for _ in range(30):
        centre -= stiffness @ (steps.T @ (products * np.exp(1j * steps @ centre)).imag)
    return centre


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
        self._basis = harmonics(navigator.directions, degree).astype(np.float64)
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

    @property
    def is_cut_short(self) -> bool:
        """Whether the highest degree still holds signal."""
        share = self._power[-1] * (2 * len(self._power) - 1) / (4 * np.pi)
        return bool(share > 1e-4 + 0.02 * self.noise and self.noise < 0.5)

    def probe_errors(self) -> Array:
        """The coefficients that the fit gets wrong for random heads of the same spectrum, one a column."""
        random = np.random.default_rng(0)
        heads = random.normal(size=(len(self._ell), _PROBES)) * np.sqrt(self._power[self._ell, None])
        noise = random.normal(size=(self._basis.shape[1], _PROBES)) * np.sqrt(self.noise)
        return np.asarray(self._solve(self._basis @ (self._basis.T @ heads + noise)) - heads)

    def _solve(self, projections: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve((self._factor, True), projections, check_finite=False))

    def _learn(self, fit: Array, values: Array, damping: Array) -> None:
        inverse, _ = scipy.linalg.lapack.dtrtri(self._factor, lower=1)
        determined = 1 - damping * np.einsum("ij,ij->j", inverse, inverse)
        energy = np.bincount(self._ell, np.mean(fit**2, axis=1))
        self._power = np.maximum(energy / np.maximum(np.bincount(self._ell, determined), 1e-9), 1e-12)
        residual = np.mean((values - self._basis.T @ fit) ** 2) * len(values)
        self.noise = max(1e-8, float(residual / max(len(values) - determined.sum(), 1.0)))
