"""Scattered, noisy samples as spherical harmonics: least squares, ridge-regularised by degree.

The penalty on a degree is the noise over that degree's power; all powers are shares of the mean power of a
sample. A standard head's spectrum serves where the samples are dense, and its factorisation is kept per
trajectory. Elsewhere the spectrum and the noise are learnt from the data (evidence updates, MacKay 1992),
which keeps the fit tame between sparse samples and exact without noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.motion.harmonics import degrees, harmonics
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.self_referenced.spline import SphereSpline, synthesize
from knav.store import Tables, stored

# Chosen on simulated heads.
_STANDARD_NOISE = 0.003
_STANDARD_NOISE_RANGE = (3e-4, 0.03)  # the standard spectrum serves within this,
_STANDARD_MAX_GAP_SHARE = 0.004  # and up to this `gap_share`
_PROBES = 32  # random heads, whose fits show the gaps
_GAP_PROBE_RAD = 0.15  # how far from the samples they are looked for


@dataclass(frozen=True, eq=False)
class Expansion:
    """A navigator's spherical-harmonic coefficients, and what the fit shows of its noise and gaps."""

    coefficients: Array
    """The complex coefficients, (harmonics, channels)."""
    residuals: Array
    """The power that the fit leaves of each sample."""
    noise: float
    is_truncated: bool
    """Whether the highest degree still holds signal."""
    coverage: Array
    """A map on the grid of `synthesize`: near 1 where the samples pin the signal down, and near 0 in their
    gaps."""
    marks: Array
    """Spline knots of the samples' time and radius, less their means, (n, n, 2)."""
    phase_step_rad: float
    """The turn of the second of two parts that would clearly improve the fit, or 0."""
    gap_share: float
    """How much more the signal is in doubt around the samples than at them, over its change in 3°."""


def expand(navigator: Navigator, degree: int, *, may_step: bool = False) -> Expansion:
    """Expand a navigator in the real spherical harmonics up to a degree.

    With `may_step`, the caller takes out any phase step and asks again, so no spectrum is learnt before that.
    """
    sampling, ell = navigator.sampling, degrees(degree)
    scale = np.linalg.norm(navigator.data) / np.sqrt(2 * navigator.data.size)
    values = (navigator.data / scale).astype(np.complex64).view(np.float32)
    basis = harmonics(sampling.directions, degree)

    def standard() -> Tables:
        ridge = _RidgeFit(basis, basis @ basis.T, _standard_spectrum(degree), _STANDARD_NOISE)
        return {"inverse": ridge.inverse, "determined": ridge.determined, **ridge.coverage_tables(sampling)}

    tables = stored("expansion", [sampling.k_per_mm, sampling.time_s, degree], standard)
    fit, phase_step_rad = _fit_by_parts(basis, tables["inverse"], values, sampling.second)
    residuals, power, noise = _evidence(basis, values, fit, tables["determined"])
    is_standard = (
        tables["gap_share"] <= _STANDARD_MAX_GAP_SHARE
        and _STANDARD_NOISE_RANGE[0] < noise < _STANDARD_NOISE_RANGE[1]
    )
    if not is_standard and not (may_step and phase_step_rad):
        basis, values = basis.astype(float), values.astype(float)
        gram, projections = basis @ basis.T, basis @ values
        for _ in range(2):
            ridge = _RidgeFit(basis, gram, power, noise)
            fit = _solve(ridge.inverse, projections)
            residuals, power, noise = _evidence(basis, values, fit, ridge.determined)
        tables = ridge.coverage_tables(sampling)
    top_share = np.mean(fit[ell == degree] ** 2) * (2 * degree + 1) / (4 * np.pi)
    return Expansion(
        coefficients=np.ascontiguousarray(fit * scale, np.float32).view(np.complex64),
        residuals=residuals,
        noise=noise,
        phase_step_rad=phase_step_rad,
        is_truncated=bool(top_share > 1e-4 + 0.05 * noise and noise < 0.5),
        coverage=tables["coverage"],
        marks=tables["marks"],
        gap_share=float(tables["gap_share"]),
    )


def _standard_spectrum(degree: int) -> Array:
    """Return a typical head's power per coefficient of each degree."""
    share = np.arange(degree + 1) / degree
    power = 1 / (1 + (share / 0.15) ** 2) / (1 + (share / 0.65) ** 12)
    return np.asarray(power * (4 * np.pi / power[degrees(degree)].sum()))


class _RidgeFit:
    """The fit for one spectrum and noise level, in the precision of `basis`, (harmonics, samples)."""

    def __init__(self, basis: Array, gram: Array, power: Array, noise: float) -> None:
        self._basis, self._noise, self._ell = basis, noise, degrees(len(power) - 1)
        self._power = power[self._ell]
        regularised = gram.T.copy(order="F")
        regularised[np.diag_indices_from(regularised)] += noise / self._power
        factor = scipy.linalg.cholesky(regularised, lower=True, overwrite_a=True, check_finite=False)
        invert = scipy.linalg.get_lapack_funcs("trtri", [factor])
        self.inverse: Array = invert(factor, lower=1, overwrite_c=1)[0]
        """The inverse of the normal matrix's Cholesky factor."""
        self.determined: Array = 1 - noise / self._power * np.vecdot(self.inverse.T, self.inverse.T)
        """How far the samples, and not the penalty, decide each coefficient."""

    def coverage_tables(self, sampling: ShellSampling) -> Tables:
        """Return an `Expansion`'s coverage, marks and gap share, from fits of random heads."""
        random, basis = np.random.default_rng(0), self._basis
        heads = (random.normal(size=(len(basis), _PROBES)) * np.sqrt(self._power[:, None])).astype(
            basis.dtype
        )
        probes = basis.T @ heads + random.normal(size=(basis.shape[1], _PROBES)) * np.sqrt(self._noise)
        marks = np.column_stack([sampling.time_s, sampling.radii_per_mm])
        fit = _solve(
            self.inverse, basis @ np.hstack([probes, marks - marks.mean(axis=0)]).astype(basis.dtype)
        )
        errors = np.mean(synthesize(fit[:, :_PROBES] - heads) ** 2, axis=2)

        aside = sampling.directions + random.normal(0, _GAP_PROBE_RAD, sampling.directions.shape)
        aside /= np.linalg.norm(aside, axis=1, keepdims=True)
        spline = SphereSpline(errors[:, :, None])
        gap = np.median(spline.sample(aside).values) - np.median(spline.sample(sampling.directions).values)
        change = np.sum(self._power * self._ell * (self._ell + 1)) / (4 * np.pi) * np.radians(3) ** 2
        tolerated = 2 * self._noise + 1e-4
        return {
            "coverage": tolerated / (tolerated + errors),
            "marks": synthesize(fit[:, _PROBES:], as_knots=True),
            "gap_share": np.array(gap / (change + 1e-9)),
        }


def _times(inverse: Array, columns: Array, *, transposed: bool = False) -> Array:
    multiply = scipy.linalg.get_blas_funcs("trmm", [inverse])
    return np.ascontiguousarray(multiply(1.0, inverse, columns.T, side=1, lower=1, trans_a=not transposed).T)


def _solve(inverse: Array, projections: Array) -> Array:
    return _times(inverse, _times(inverse, projections), transposed=True)


def _fit_by_parts(basis: Array, inverse: Array, values: Array, second: Array | None) -> tuple[Array, float]:
    """Return the coefficients and `Expansion.phase_step_rad`.

    The fit's cost is `sᴴ(s - Ys)`, in which only the term between the two parts depends on their phase.
    """
    if second is None or second.all() or not second.any():
        return _solve(inverse, basis @ values), 0.0
    split = int(np.argmax(second))
    of_first, of_second = (
        _times(inverse, basis[:, part] @ values[part]) for part in (slice(split), slice(split, None))
    )
    cross = np.vdot(of_second.view(np.complex64), of_first.view(np.complex64))
    # The sum is over samples beside the seam, so beyond 0.15 radians it is no accident of the head.
    is_clear = abs(cross) > 1e-3 * values.size and abs(np.angle(cross)) > 0.15
    return _times(inverse, of_first + of_second, transposed=True), float(np.angle(cross)) if is_clear else 0.0


def _evidence(basis: Array, values: Array, fit: Array, determined: Array) -> tuple[Array, Array, float]:
    """Return each sample's residual power, and the evidence updates of each degree's power and the noise."""
    ell = degrees(int(np.sqrt(len(basis))) - 1)
    residuals = np.mean((values - basis.T @ fit) ** 2, axis=1)
    power = np.bincount(ell, np.mean(fit**2, axis=1)) / np.maximum(np.bincount(ell, determined), 1e-9)
    noise = float(residuals.sum() / max(len(values) - determined.sum(), 1.0))
    return residuals, np.maximum(power, 1e-12), max(noise, 1e-8)
