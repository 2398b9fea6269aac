"""Generalised 2-D prolate spheroidal (PSWF) filters (Lindquist et al. 2006).

A filter g has the spatial response G = Tᴴg, and a coil's signal from the region B is gᴴs. g maximises

    (‖G_B‖² + r |Σ G_B|² / |B|) / (‖G‖² + μ‖g‖² + |p·G|²),    μ = (0.001 + r) λ.

λ is the typical eigenvalue of TTᴴ, and p penalises coherent leakage when there is a field map.
r = 0 gives the PSWF itself; raising r leads to the flat filter of least noise.

A weighted mask w prescribes the response, so its filter minimises ‖G - w‖² + μ‖g‖² instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.encoding.gridded import GriddedTransform
from knav.encoding.iterative import conjugate_gradients
from knav.encoding.model import Transform
from knav.encoding.offresonance import OffResonant, region_hz
from knav.roi.pswf.davidson import Subspace

_MIN_RIDGE = 1e-3
"""μ/λ at r = 0. This is heuristic: on Lindquist's spiral, less gains hardly any concentration, and noise
soars."""
_MAX_CONCENTRATION = 0.99
"""This is heuristic: in a region much larger than the resolution, more would only narrow the response to a
bump."""
_MAX_EXTRA_VARIATION = 0.1
"""By how much the coefficient of variation of G_B may exceed gridding's, in an `even` filter. This is
heuristic."""
_LEAKAGE_WEIGHT = 10.0
"""It is set so that 3% of the value from around the region weighs as 1% of the energy."""
_R_GROWTH = 1.25
"""The factor by which r is raised at a time. This is heuristic."""
_MAX_R_FOR_NOISE, _MAX_R_FOR_VARIATION, _MAX_R_FOR_CONCENTRATION = 1e9, 1e3, 0.1
"""Where each condition stops raising r. This is heuristic; the first two only ensure an end."""
_SETTLING_STEPS = 4
"""Davidson steps over which the concentration must have settled. This is heuristic."""
_FIT_RIDGES, _FIT_STEPS = 0.01 * 4.0 ** np.arange(7), 12
"""μ/λ of a weighted mask, tried in turn against the cap on noise, and the conjugate gradients. This is
heuristic."""


@dataclass(frozen=True, eq=False)
class PswfFilter:
    """One region's filter, with its figures of merit."""

    weights: Array
    """The conjugate of g, (samples,): `weights @ signal` weighs the region's voxels by 1 on average."""
    concentration: float
    """‖G_B‖² / ‖G‖²."""
    noise_gain: float
    """Its noise over that of gridding and summing, at the same signal."""
    ridge: float
    """The μ that it was designed with."""


class PswfSolver:
    """Designs filters for any number of regions on one trajectory."""

    def __init__(self, k_per_fov: Array, size: int) -> None:
        """`k_per_fov` is (samples, 2). Samples beyond ±size/2 would alias on the grid, and get no weight."""
        self._used = in_band(k_per_fov, size)
        self._nufft = GriddedTransform(k_per_fov[self._used].astype(float), (size, size), np.complex128)
        self.areas = np.zeros(len(k_per_fov))
        """The k-space area of each sample, in (cycles/FOV)²; 0 for one that is not used."""
        self.areas[self._used] = self._nufft.density_weights * size**2

    def gridding(self, mask: Array, offset: Array) -> PswfFilter:
        """The filter that grids a frame and sums the region."""
        return self.design(mask, offset, np.inf, steps=1)

    def image(self, weights: Array) -> Array:
        """A filter's spatial response: what it weighs each pixel by, complex (size, size)."""
        return self._nufft.adjoint(weights[self._used].conj()).conj().reshape(self._nufft.shape)

    def design(
        self,
        mask: Array,
        offset: Array,
        max_noise_gain: float,
        *,
        even: bool = False,
        field: tuple[Array, Array] | None = None,
        steps: int = 60,
        tolerance: float = 2e-5,
    ) -> PswfFilter:
        """The most concentrated filter within the cap on noise.

        `mask`: the region, boolean (size, size), on a grid moved by `offset` (2,), a fraction of a pixel.
        `even`: whether to keep the response from withdrawing to the region's widest part.
        `field`: the off-resonance on that grid (Hz; NaN without tissue), and each sample's time (s).
        It ends after `steps` Davidson steps, or once they gain less than `tolerance` in concentration each.
        """
        encoding = self._encoding(mask, field)
        p = np.zeros(mask.shape)
        if field:
            without_field = self.design(mask, np.zeros(2), max_noise_gain, even=even)
            p = _leakage_penalty(self.image(without_field.weights), mask, np.isfinite(field[0]))
        density = self._nufft.density_weights
        problem = _Problem(encoding, density, mask, p, max_noise_gain, even=even, steps=steps)
        g, solution = problem.solve(tolerance)
        return PswfFilter(self._weights(g, offset), solution.concentration, solution.noise_gain, solution.mu)

    def fit(
        self, target: Array, max_noise_gain: float, field: tuple[Array, Array] | None = None
    ) -> PswfFilter:
        """The filter whose response is nearest to `target`, (size, size), within the cap on noise."""
        encoding, density = self._encoding(target > 0, field), self._nufft.density_weights
        w = target.ravel()
        spectrum, gain = encoding.forward(w.astype(complex)), 0.0
        gridding = density * spectrum
        gridding_noise = np.linalg.norm(gridding) / abs(np.vdot(spectrum, gridding))
        for mu in _FIT_RIDGES / np.median(density):
            g = _ridge_solution(encoding, density, spectrum, mu)
            gain = gain or float(abs(np.vdot(spectrum, g)))  # a larger ridge is not to lower the value
            g *= gain / abs(np.vdot(spectrum, g))
            if (noise_gain := float(np.linalg.norm(g) / gain / gridding_noise)) <= max_noise_gain:
                break
        energy = np.abs(encoding.adjoint(g)) ** 2
        return PswfFilter(self._weights(g, np.zeros(2)), energy[w > 0].sum() / energy.sum(), noise_gain, mu)

    def _encoding(self, mask: Array, field: tuple[Array, Array] | None) -> Transform:
        if not field:
            return self._nufft
        field_hz, times_s = field
        return OffResonant(self._nufft, field_hz.ravel(), times_s[self._used], region_hz(field_hz, mask))

    def _weights(self, g: Array, offset: Array) -> Array:
        weights, size = np.zeros(len(self._used), complex), self._nufft.shape[0]
        weights[self._used] = g.conj() * np.exp(2j * np.pi / size * self._nufft.k_per_fov @ offset)
        return weights


def _ridge_solution(encoding: Transform, density: Array, spectrum: Array, mu: float) -> Array:
    """(TTᴴ + μ)⁻¹ `spectrum`. The reciprocals of the density weights stand for TTᴴ in the preconditioner."""

    def normal(g: Array) -> Array:
        return np.asarray(encoding.forward(encoding.adjoint(g)) + mu * g)

    return conjugate_gradients(normal, spectrum, lambda g: g / (1 / density + mu), 1e-5, _FIT_STEPS)[0]


def in_band(k_per_fov: Array, size: int) -> Array:
    """Which samples a grid of size × size pixels can hold."""
    return np.asarray(np.abs(k_per_fov).max(axis=1) <= size / 2 * (1 + 1e-5))


def _leakage_penalty(response_without_field: Array, mask: Array, tissue: Array) -> Array:
    """p, (size, size). Leakage that is slight at each pixel adds up over a head.

    So uniform tissue around the region is held to α, the share of the value that it has without the field.
    """
    alpha = response_without_field[tissue & ~mask].sum().real / mask.sum()
    return np.asarray(np.where(mask, -alpha, tissue) * np.sqrt(_LEAKAGE_WEIGHT / mask.sum()))


class _Solution(NamedTuple):
    """The best filter within the subspace so far, for one r."""

    r: float
    mu: float
    quotient: float
    coefficients: Array
    """The filter in the subspace's basis, scaled so that G has a mean of 1 over B."""
    concentration: float
    noise_gain: float


class _Problem:
    """One region's eigenproblem, in a subspace that starts as the gridding filter."""

    def __init__(
        self,
        encoding: Transform,
        density_weights: Array,
        mask: Array,
        p: Array,
        max_noise_gain: float,
        *,
        even: bool,
        steps: int,
    ) -> None:
        self._encoding, self._mask, self._p, self._steps = encoding, mask, p, steps
        self._density_weights = density_weights
        self._pixels, self._max_noise_gain = int(mask.sum()), max_noise_gain
        self._typical_eigenvalue = float(1 / np.median(density_weights))
        self._space = Subspace(encoding, len(density_weights), mask, p, steps)
        self._space.add(encoding.forward(mask.ravel()) * density_weights)
        self._gridding_noise = self._pixels / abs(self._space.region_sums[0])
        self._max_variation = self._space.variation(np.ones(1)) + _MAX_EXTRA_VARIATION if even else None

    def solve(self, tolerance: float) -> tuple[Array, _Solution]:
        """g, by Davidson's method: solve in the subspace, and extend it by the preconditioned residual."""
        r, concentrations = 0.0, [0.0] * _SETTLING_STEPS
        while True:
            solution = self._in_subspace(r)
            if self._needs_larger_r(solution):
                r = max(_R_GROWTH * r, _MIN_RIDGE / 2)
                continue
            g = solution.coefficients @ self._space.filters
            concentrations.append(solution.concentration)
            settled = np.ptp(concentrations[-_SETTLING_STEPS - 1 :]) < _SETTLING_STEPS * tolerance
            if settled or len(self._space.filters) == self._steps:
                return g, solution
            if not self._space.add(self._preconditioned_residual(g, solution)):
                return g, solution

    def _in_subspace(self, r: float) -> _Solution:
        mu = (_MIN_RIDGE + r) * self._typical_eigenvalue
        quotient, coefficients, concentration = self._space.rayleigh_ritz(mu, r / self._pixels)
        coefficients = coefficients * self._pixels / (self._space.region_sums @ coefficients)
        noise_gain = float(np.linalg.norm(coefficients) / self._gridding_noise)
        return _Solution(r, mu, quotient, coefficients, concentration, noise_gain)

    def _needs_larger_r(self, solution: _Solution) -> bool:
        r = solution.r
        too_noisy = r < _MAX_R_FOR_NOISE and solution.noise_gain > self._max_noise_gain + 1e-9
        too_narrow = r < _MAX_R_FOR_CONCENTRATION and solution.concentration > _MAX_CONCENTRATION
        too_uneven = (
            r < _MAX_R_FOR_VARIATION
            and self._max_variation is not None
            and self._space.variation(solution.coefficients) > self._max_variation
        )
        return too_noisy or too_narrow or too_uneven

    def _preconditioned_residual(self, g: Array, solution: _Solution) -> Array:
        """The reciprocals of the density weights stand for TTᴴ in the preconditioner."""
        r, mu, quotient, coefficients, _, _ = solution
        response = (coefficients @ self._space.responses).reshape(self._mask.shape)
        leakage = self._p * (self._space.leakages @ coefficients)
        image = self._mask * (response + r) - quotient * (response + leakage)
        residual = self._encoding.forward(image.ravel()) - quotient * mu * g
        return np.asarray(residual / (1 / self._density_weights + mu))
