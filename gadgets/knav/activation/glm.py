"""A voxelwise GLM with prewhitening, fitted to the cosine (DCT) coefficients of the task's frequency band.

Leaving out the lowest coefficients is the usual cosine drift model. Leaving out the highest removes pulse
and breathing where the TR does not alias them. The noise is white plus AR(1), whose covariance the DCT nearly
diagonalises, so prewhitening is a weight for each coefficient.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, special, stats
from scipy.ndimage import gaussian_filter

from knav.arrays import Array
from knav.clean import Event
from knav.errors import InputError

FWHM_PER_SD = math.sqrt(8 * math.log(2))
_HRF_LENGTH_S, _IMPULSE_S = 32.0, 0.1
# All are chosen.
_TOP_HZ = 0.2
"""The top of the modelled band lies below an adult's breathing, and above nearly all of the HRF's power."""
_LEAST_COEFFICIENTS = 40
"""A short run gets a wider band, for its degrees of freedom."""
_LEAST_FREEDOM = 5
_CORNERS_HZ, _RATIOS = (0.005, 0.02, 0.05, 0.12), 2.0 ** np.arange(-1, 11)
"""The noise models tried: the AR(1) part's corner frequency, and its power at 0 Hz over the white part's."""
_POOLING_MM = 15.0
"""The FWHM over which voxels share a noise model. One voxel's own estimate would inflate the tails of z."""


@dataclass(frozen=True)
class CosineBand:
    """The DCT coefficients from `first` up to `stop`."""

    frames: int
    tr_s: float
    first: int
    stop: int

    @classmethod
    def of(cls, frames: int, tr_s: float, high_pass_s: float) -> "CosineBand":
        """Make the band for a series of frames. A change with a period over `high_pass_s` is drift."""
        first = int(2 * frames * tr_s / high_pass_s) + 1
        stop = max(math.ceil(2 * frames * tr_s * _TOP_HZ), first + _LEAST_COEFFICIENTS)
        return cls(frames, tr_s, first, min(stop, frames))

    @property
    def frequencies_hz(self) -> Array:
        return np.arange(self.first, self.stop) / (2 * self.frames * self.tr_s)

    def coefficients(self, series: Array) -> Array:
        """(frames, columns) to (coefficients, columns)."""
        return np.asarray(fft.dct(series, axis=0, norm="ortho")[self.first : self.stop], float)

    def series(self, coefficients: Array) -> Array:
        return np.asarray(
            fft.idct(np.append(np.zeros(self.first), coefficients), n=self.frames, norm="ortho")
        )


@dataclass(frozen=True)
class Design:
    """The design matrix of a general linear model, in the cosine coefficients of a frequency band."""

    band: CosineBand
    tasks: Array
    """(coefficients, trial types)."""
    nuisance: Array
    """Orthonormal, (coefficients, rank)."""
    contrast: Array
    """A weight for each trial type."""
    inflation: float
    """The factor by which drift and confounds raise the contrast's variance, in white noise."""

    @classmethod
    def of(cls, band: CosineBand, tasks: Array, contrast: Array, confounds: Array) -> "Design":
        """Make the design from `tasks` and `confounds`, each (frames, columns). A linear trend is added."""
        others = np.column_stack([np.arange(band.frames), confounds])
        others = (others - others.mean(axis=0))[:, np.ptp(others, axis=0) > 1e-12]
        if (needed := tasks.shape[1] + others.shape[1] + _LEAST_FREEDOM) > band.stop - band.first:
            raise InputError(
                f"{band.frames} volumes in {band.frames * band.tr_s:.3g} s are too few for "
                f"{needed - _LEAST_FREEDOM} regressors and the drift"
            )
        nuisance = linalg.orth(band.coefficients(others / np.linalg.norm(others, axis=0)), rcond=1e-8)
        inside, centred = band.coefficients(tasks), tasks - tasks.mean(axis=0)
        apart = inside - nuisance @ (nuisance.T @ inside)
        if not linalg.svdvals(apart / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)).min() > 1e-4:
            raise InputError(
                "the trial types' responses cannot be told from each other, or from drift and motion"
            )
        with_others, alone = (contrast @ np.linalg.solve(x.T @ x, contrast) for x in (apart, centred))
        return cls(band, inside, nuisance, contrast, float(with_others / alone))

    @property
    def freedom(self) -> int:
        return int(len(self.tasks) - self.tasks.shape[1] - self.nuisance.shape[1])

    def adjusted(self, coefficients: Array) -> tuple[Array, Array]:
        """One voxel's series less drift and confounds, and the tasks' least-squares fit to it."""
        beta = np.linalg.lstsq(np.column_stack([self.tasks, self.nuisance]), coefficients)[0]
        tasks, others = np.split(beta, [len(self.contrast)])
        return self.band.series(coefficients - self.nuisance @ others), self.band.series(self.tasks @ tasks)


def response(events: Sequence[Event], times_s: Array) -> Array:
    """Events convolved with the double-gamma HRF. A long block rises to 1; an impulse has the area of 1 s."""
    total = np.zeros(len(times_s))
    for event in events:
        length_s, height = (event.duration, 1.0) if event.duration else (_IMPULSE_S, 1 / _IMPULSE_S)
        near = slice(*np.searchsorted(times_s, [event.onset, event.onset + length_s + _HRF_LENGTH_S]))
        since_s = np.clip(times_s[near] - event.onset - [[0], [length_s]], 0, _HRF_LENGTH_S)
        on, off = (6 * special.gammainc(6, since_s) - special.gammainc(16, since_s)) / 5
        total[near] += (on - off) * height * (1.0 if event.modulation is None else event.modulation)
    return total


def fit(design: Design, data: Array, mask: Array, voxel_mm: Array) -> tuple[Array, Array]:
    """The contrast's z and its size, for each column of `data`: (coefficients, the mask's voxels in C order).

    Each voxel takes the noise model with the highest restricted likelihood (ReML) in its neighbourhood.
    """
    best, pooled = np.full(data.shape[1], -np.inf), np.zeros(mask.shape)
    t, effect, squares = np.zeros_like(best), np.zeros_like(best), data**2
    matrix = np.column_stack([design.tasks, design.nuisance])
    contrast = np.append(design.contrast, np.zeros(design.nuisance.shape[1]))
    for power in noise_spectra(design.band):
        whitening = power[:, None] ** -0.5
        basis, triangle = np.linalg.qr(whitening * matrix)
        explained = (whitening * basis).T @ data
        total = (1 / power) @ squares
        residual = np.maximum(total - (explained**2).sum(axis=0), 1e-14 * total + 1e-100)
        volume = np.log(power).sum() + 2 * np.log(np.abs(np.diag(triangle))).sum()
        # A constant voxel has no say in its neighbours' model.
        pooled[mask] = np.where(total > 0, -design.freedom * np.log(residual) - volume, 0)
        likelihood = gaussian_filter(pooled, _POOLING_MM / FWHM_PER_SD / voxel_mm, mode="constant")[mask]
        better, direction = likelihood > best, np.linalg.solve(triangle.T, contrast)
        best[better], effect[better] = likelihood[better], (direction @ explained)[better]
        t[better] = effect[better] / np.sqrt(residual[better] / design.freedom * (direction @ direction))
    return z_of_t(t, design.freedom), effect


def noise_spectra(band: CosineBand) -> Iterator[Array]:
    yield np.ones(band.stop - band.first)
    cosines = np.cos(2 * np.pi * band.frequencies_hz * band.tr_s)
    for corner_hz in _CORNERS_HZ:
        rho = math.exp(-2 * np.pi * corner_hz * band.tr_s)
        for ratio in _RATIOS:
            yield 1 + ratio * (1 - rho) ** 2 / (1 + rho**2 - 2 * rho * cosines)


def z_of_t(t: Array, freedom: int) -> Array:
    """Convert t to the z with the same tail probability.

    Where that probability underflows, its leading term keeps the voxels in order.
    """
    z = -special.ndtri(stats.t.sf(np.abs(t), freedom))
    return np.asarray(np.sign(t) * np.where(np.isfinite(z), z, np.sqrt(freedom * np.log1p(t**2 / freedom))))
