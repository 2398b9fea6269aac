"""The reference: each coil's complex signal as a smooth function on the sphere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from knav.arrays import Array, brief_kernel, phasor
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.self_referenced.expansion import Expansion, expand
from knav.motion.self_referenced.spline import SphereSpline, SplineSamples, synthesize

_EXTENT_MM = 140.0  # of the signal from the head's centre, which sets the degree
_MAX_DEGREE = 63
_MAX_CHANNELS = 32
_OFF_SURFACE_PER_MM = 2e-5  # 0.01 radians of phase at 80 mm
COVERAGE, MAGNITUDE, TIME, RADIUS = range(4)
"""The channels of `Reference.auxiliary`."""


class RotatedReference(NamedTuple):
    """The rotated reference at a navigator's samples."""

    signal: SplineSamples
    coverage: Array
    """How well the reference determines each sample, from 0 to 1."""
    lag_s: Array
    """How much later in its readout each sample is than the part of the reference that it shows."""


@dataclass(frozen=True, eq=False)
class Reference:
    """A reference navigator, interpolated so that it can be evaluated at any rotation."""

    navigator: Navigator
    """The samples, in the channels of `signal` and a frame whose origin is the centre of the head."""
    channels: Array
    """The matrix that whitens the noise and drops combinations that hold nothing else, (coils, channels)."""
    signal: SphereSpline
    """The complex signal of each channel."""
    auxiliary: SphereSpline
    """Four channels: the coverage (near 1 where the samples pin the signal down, near 0 in their gaps), the
    root-sum-of-squares magnitude, and the time and radius of the samples there, less their means."""
    noise_share: float
    """The share of the samples' energy that no smooth function explains."""
    gap_share: float
    """See `Expansion`."""
    phase_step_rad: float
    """By how much the second of two parts was turned to continue the first."""
    spikes: int
    """The number of samples that were left out as spikes."""
    off_resonant: bool = False
    """Whether navigators have shown that the head's field varies from coil to coil."""

    def predict(self, sampling: ShellSampling, rotation: Array) -> RotatedReference:
        """Evaluate the reference, rotated, at a navigator's samples."""
        known, auxiliary = self.navigator.sampling, self.auxiliary.sample(sampling.directions, rotation)
        coverage, lag_s = np.empty(len(sampling.time_s), np.float32), np.empty(len(sampling.time_s))
        given = auxiliary.values, sampling.radii_per_mm, sampling.time_s
        coverage_and_lag(*given, known.radius_per_mm, known.mean_time_s, coverage, lag_s)
        return RotatedReference(self.signal.sample(sampling.directions, rotation), coverage, lag_s)


@brief_kernel
def coverage_and_lag(
    auxiliary: Array,
    radii_per_mm: Array,
    time_s: Array,
    mean_radius_per_mm: float,
    mean_time_s: float,
    coverage: Array,
    lag_s: Array,
) -> None:
    """Set those fields of a `RotatedReference` from the auxiliary channels. The means are the reference's."""
    for n in range(len(auxiliary)):
        # How the signal changes with the radius is unknown, so samples at another radius count less.
        off = (radii_per_mm[n] - mean_radius_per_mm - auxiliary[n, RADIUS]) / _OFF_SURFACE_PER_MM
        coverage[n] = min(max(auxiliary[n, COVERAGE] / (1 + off * off), 1e-4), 1.0)
        lag_s[n] = time_s[n] - mean_time_s - auxiliary[n, TIME]


def build_reference(navigator: Navigator, whitening: Array) -> Reference:
    """Expand a navigator in spherical harmonics. `whitening` is (coils, coils), from the left."""
    navigator = navigator.combined(whitening.T)
    # Demodulating at the head's own centre gives the lowest degree.
    navigator = navigator.centred_on(find_centre(navigator))
    count = len(navigator.data)
    expansion = _expand(navigator, may_step=True)
    if phase_step_rad := expansion.phase_step_rad:
        navigator = navigator.stepped(phase_step_rad)
        expansion = _expand(navigator)
    navigator, expansion = _without_spikes(navigator, expansion)

    vectors = _principal_components(navigator, expansion.noise)
    coefficients = expansion.coefficients @ vectors.astype(np.complex64)
    grid = synthesize(coefficients)
    magnitude = SphereSpline.knots_through(np.sqrt(np.vecdot(grid, grid).real)[:, :, None])
    return Reference(
        navigator=navigator.combined(vectors),
        channels=whitening.T @ vectors,
        signal=SphereSpline(synthesize(coefficients, as_knots=True)),
        auxiliary=SphereSpline(np.dstack([expansion.coverage, magnitude, expansion.marks])),
        noise_share=expansion.noise,
        gap_share=expansion.gap_share,
        phase_step_rad=phase_step_rad,
        spikes=count - len(navigator.data),
    )


def _without_spikes(navigator: Navigator, expansion: Expansion) -> tuple[Navigator, Expansion]:
    for _ in range(3):
        # The fit spreads a spike over its neighbours, so only the worst go each time.
        worst = expansion.residuals.max()
        if worst < 100 * np.median(expansion.residuals) + 0.05:
            break
        navigator = navigator.subset(expansion.residuals < worst / 4)
        expansion = _expand(navigator)
    return navigator, expansion


def _principal_components(navigator: Navigator, noise_share: float) -> Array:
    """Return the coil combinations that stand above the noise as columns, strongest first."""
    energies, vectors = np.linalg.eigh(navigator.data.conj().T.astype(complex) @ navigator.data)
    above_noise = np.sum(energies > max(2 * noise_share, 1e-5) * energies.mean())
    return np.asarray(vectors[:, ::-1][:, : np.clip(above_noise, 1, _MAX_CHANNELS)])


def _expand(navigator: Navigator, *, may_step: bool = False) -> Expansion:
    limit = min(_MAX_DEGREE, int(np.sqrt(len(navigator.data))))
    degree = min(_MAX_DEGREE, int(2 * np.pi * navigator.sampling.radius_per_mm * _EXTENT_MM) + 4)
    expansion = expand(navigator, degree, may_step=may_step)
    while expansion.is_truncated and degree < limit:
        degree = min(limit, degree + 8)
        expansion = expand(navigator, degree, may_step=may_step)
    return expansion


def average(navigators: Sequence[Navigator]) -> Navigator:
    """Return the mean of navigators, at the gain and phase of the first; other trajectories are appended."""
    first = navigators[0]
    tree = KDTree(first.sampling.k_per_mm)
    same, blocks, samplings = [first.data], [], [first.sampling]
    for navigator in (navigator.seen_from(first.frame) for navigator in navigators[1:]):
        distance, nearest = tree.query(navigator.sampling.k_per_mm)
        close = distance <= max(np.quantile(distance, 0.25), 1e-7)
        alike = navigator.data.shape == first.data.shape and np.allclose(
            navigator.sampling.k_per_mm, first.sampling.k_per_mm, atol=1e-7
        )
        second, data = navigator.sampling.second, navigator.data.copy()
        for part in (~second, second) if alike and second is not None else (np.ones(len(data), bool),):
            mine, theirs = data[part & close], first.data[nearest[part & close]]
            if len(mine):
                size = np.linalg.norm(theirs) / np.linalg.norm(mine)
                data[part] *= size * np.exp(1j * np.angle(np.vdot(mine, theirs)))
        if alike:
            same.append(data)
        else:
            blocks.append(data)
            samplings.append(navigator.sampling)
    if not blocks:
        return replace(first, data=np.mean(same, axis=0))
    sampling = ShellSampling(
        np.concatenate([each.k_per_mm for each in samplings]),
        np.concatenate([each.time_s for each in samplings]),
    )
    return Navigator(
        np.concatenate([np.mean(same, axis=0), *blocks]), sampling, first.frame, first.combination
    )


def find_centre(navigator: Navigator) -> Array:
    """Return the centre of the signal's energy in the frame (mm), from the phase between neighbours."""
    k, data = navigator.sampling.k_per_mm, navigator.data
    # Neighbours along one turn of a dense trajectory are not enough, so pair with points a step aside.
    aside = np.random.default_rng(0).normal(size=k.shape) * 0.6 / 1000
    partner = KDTree(k).query(k + aside, k=2)[1].ravel()
    origin = np.repeat(np.arange(len(k)), 2)
    steps = 2 * np.pi * (k[partner] - k[origin])
    products = np.vecdot(data[origin], data[partner]).astype(complex)
    products /= np.sqrt(np.abs(products)) + 1e-300
    inverse_normal = np.linalg.pinv((steps.T * np.abs(products)) @ steps)
    centre = np.zeros(3)
    for _ in range(12):
        centre -= inverse_normal @ (steps.T @ (products * phasor(steps @ centre)).imag)
    return centre
