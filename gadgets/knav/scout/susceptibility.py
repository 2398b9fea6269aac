"""How the head's own field changes as it turns, predicted from the scout's field map.

The pattern of the field is tied to B0, not to the head. A model that simply carries it along is wrong by
about 3 times the angle, and as the phase that it gives is much of the detail that a navigator sees, nods
and rolls then read 5% too large. So a susceptibility is found that explains the map, as in quantitative
susceptibility mapping, and its field is computed for any direction of B0. The map does not determine the
susceptibility, but the posterior mean is the best linear prediction, and that removes the bias.
"""

import itertools

import numpy as np
import scipy.fft
import scipy.ndimage as ndimage
from scipy.sparse.linalg import LinearOperator, cg

from knav.arrays import Array
from knav.scout.water_fat import WaterFatMaps

PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
# Standard deviations, in Hz per tesla, of the susceptibility in a voxel of tissue and in a dark one, which
# may hold bone or air; and of the shim and far sources over 100 mm.
_TISSUE_SD, _DARK_SD, _SHIM_SD = 5.0, 170.0, 35.0
# The map's error in Hz: in a typical voxel, and in one that water and fat do not explain.
_NOISE_HZ, _MISFIT_HZ = 3.0, 60.0
_MAX_ITERATIONS = 80  # stopping early regularises too
# The map is blurred by its voxels, so fine sources come out too weak: their gain, and the coarse ones'.
_FINE_GAIN, _COARSE_GAIN, _FINE_MM = 1.2, 0.85, 60.0
_PADDING = 10


def field_components(tissue: WaterFatMaps, density: Array, axes_mm: Array, tesla: float) -> Array:
    """Return six volumes in Hz, whose sum with weights `b[i] b[j]` is the field for B0 along b in the head.

    `density` is the object's magnitude on the grid. `axes_mm` has a voxel's edges in patient axes as columns.
    """
    padded = [scipy.fft.next_fast_len(n + _PADDING, real=True) for n in tissue.body.shape]
    k = _wave_vectors(padded, axes_mm)
    square = sum(along**2 for along in k) + 1e-20
    dipole = np.asarray(1 / 3 - k[2] ** 2 / square, np.float32)
    dipole[0, 0, 0] = 0
    variance = _prior_variance(tissue, density, padded, tesla)
    gain = _FINE_GAIN + (_COARSE_GAIN - _FINE_GAIN) / (1 + square * _FINE_MM**2)
    spectrum = _invert_dipole(tissue, dipole, variance, _shim_fields(tissue, axes_mm, tesla))
    spectrum = spectrum * np.asarray(gain, np.float32)
    kernels = (np.asarray(((i == j) - 2) * k[i] * k[j] / square, np.float32) for i, j in PAIRS)
    box = tuple(map(slice, tissue.body.shape))
    return np.array([scipy.fft.irfftn(spectrum * each, padded)[box] for each in kernels])


def _wave_vectors(shape: list[int], axes_mm: Array) -> list[Array]:
    """Return k along the patient's x, y and z (cycles/mm), on the grid of a real FFT."""
    steps = np.ix_(scipy.fft.fftfreq(shape[0]), scipy.fft.fftfreq(shape[1]), scipy.fft.rfftfreq(shape[2]))
    return [
        np.asarray(sum(step * float(size) for step, size in zip(steps, row, strict=True)))
        for row in np.linalg.inv(axes_mm).T
    ]


def _prior_variance(tissue: WaterFatMaps, density: Array, shape: list[int], tesla: float) -> Array:
    """Return the susceptibility's variance (Hz²): wide in dark voxels, and zero far from the body."""
    inside = np.nonzero(tissue.body)
    fullness = np.zeros(shape, np.float32)
    fullness[tuple(map(slice, density.shape))] = density / np.quantile(density[inside], 0.55)
    body = np.zeros(shape, bool)
    body[inside] = True
    variance = ndimage.binary_dilation(body, iterations=3) * (
        _TISSUE_SD**2 + (_DARK_SD * np.clip(1 - fullness, 0, 1)) ** 2
    )
    return np.asarray(variance * tesla**2, np.float32)


def _shim_fields(tissue: WaterFatMaps, axes_mm: Array, tesla: float) -> Array:
    """Return the polynomials up to second order, each at its prior size (Hz): (10, voxels of the body)."""
    inside = np.nonzero(tissue.body)
    x, y, z = axes_mm @ (np.array(inside) - np.mean(inside, axis=1, keepdims=True)) / 100
    return np.asarray(_SHIM_SD * tesla * np.array([x**0, x, y, z, x * x, y * y, z * z, x * y, y * z, z * x]))


def _invert_dipole(tissue: WaterFatMaps, dipole: Array, variance: Array, shims: Array) -> Array:
    """Return the spectrum of the posterior mean susceptibility, by preconditioned conjugate gradients."""
    padded, inside = variance.shape, np.nonzero(tissue.body)
    inverse_sd = (
        _NOISE_HZ**2 * np.median(tissue.energy) / tissue.energy + _MISFIT_HZ**2 * tissue.misfit
    ) ** -0.5

    def sources(values: Array) -> Array:
        grid = np.zeros(padded, np.float32)
        grid[inside] = values
        return np.asarray(
            scipy.fft.rfftn(variance * scipy.fft.irfftn(dipole * scipy.fft.rfftn(grid), padded))
        )

    def covariance(values: Array) -> Array:
        weighted = inverse_sd * values
        field = scipy.fft.irfftn(dipole * sources(weighted), padded)[inside] + (shims @ weighted) @ shims
        return np.asarray(values + inverse_sd * field)

    # The Jacobi preconditioner: each voxel's own variance.
    spread = scipy.fft.rfftn(scipy.fft.irfftn(dipole, padded) ** 2)
    diagonal = 1 + inverse_sd**2 * np.abs(
        scipy.fft.irfftn(spread * scipy.fft.rfftn(variance), padded)[inside]
    )
    size = (len(inverse_sd),) * 2
    solved = cg(
        LinearOperator(size, covariance, dtype=float),
        inverse_sd * tissue.frequency_hz,
        rtol=1e-3,
        maxiter=_MAX_ITERATIONS,
        M=LinearOperator(size, lambda values: values / diagonal, dtype=float),
    )[0]
    return sources(inverse_sd * solved)
