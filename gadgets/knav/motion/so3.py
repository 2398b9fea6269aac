"""The correlation of two spherical functions over all rotations, by one 3-D FFT.

This is the SO(3) Fourier transform of Kostelec and Rockmore (2008), as Yen applied it to navigators.

With ZYZ Euler angles, `C = Σ conj(g_lm) e^(-imα) d^l_mn(β) e^(-inγ) f_ln`, and with Δ = d^l(π/2),
`d^l_mn(β) = i^(m-n) Σ_h Δ_hm Δ_hn e^(-ihβ)`. So C is a Fourier series in all three angles.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.fft

from knav.arrays import Array, kernel
from knav.geometry import angle_between, turn

BANDWIDTH = 32
"""The bandwidth of the search without a scout: a grid of 64³ Euler angles, 5.6° apart."""
_PEAKS_APART_RAD = np.radians(15)
_TOP_SHARE = 0.7  # of a peak's height


class Correlator:
    """Correlates degrees below `bandwidth` in a buffer of its own, so it serves one thread at a time."""

    def __init__(self, bandwidth: int) -> None:
        self.bandwidth = bandwidth
        self._spectrum = np.empty((2 * bandwidth, 2 * bandwidth, bandwidth + 1), np.complex64)

    def correlate(self, moved: Array, reference: Array) -> Array:
        """Return `∫ moved(u) reference(Rᵀu) du` from real-harmonic coefficients, each (degrees²,).

        With rows of such pairs, it is their sum. Element [b, a, c] belongs to `R = Rz(a·step) Ry(b·step)
        Rz(c·step)`, step = π / bandwidth.
        """
        band = math.isqrt(moved.shape[-1])
        cosines, sines, factors = _to_complex(band)
        left, right = (
            each[:, cosines] * factors[0] + each[:, sines] * factors[1]
            for each in np.atleast_2d(moved, reference)
        )
        products = left.transpose(1, 2, 0).astype(np.complex64) @ right[..., band - 1 :].conj().swapaxes(
            0, 1
        ).astype(np.complex64)
        self._spectrum.fill(0)
        _fill_spectrum(products.view(np.float32), *_wigner_tables(band), self._spectrum.view(np.float32))
        # One 3-D transform, axis by axis: β comes first, as its second half only repeats rotations.
        half = scipy.fft.ifft(self._spectrum, axis=0, norm="forward", overwrite_x=True)[: self.bandwidth + 1]
        half = scipy.fft.ifft(half, axis=1, norm="forward", overwrite_x=True)
        return np.asarray(scipy.fft.irfft(half, norm="forward"))


def ranked_peaks(
    grid: Array, count: int, expected: Array, tied_share: float, min_share: float
) -> Iterator[Array]:
    """Yield up to `count` rotations, highest first, down to `min_share` of the highest.

    Of those above `tied_share`, as on a symmetric phantom, the nearest to the `expected` rotation leads.
    """
    tied = peaks(grid, count, _PEAKS_APART_RAD, tied_share)
    yield from sorted(tied, key=lambda rotation: angle_between(rotation, expected))
    yield from peaks(grid, count, _PEAKS_APART_RAD, min_share)[len(tied) :]


def peaks(grid: Array, count: int, apart_rad: float, share: float) -> list[Array]:
    """Return the rotation matrices of up to `count` peaks of a correlation.

    They are `apart_rad` apart, and at least a share of the highest. Each is the centroid of its top, which is
    nearer than its highest cell.
    """
    flat = grid.ravel()
    least = share * flat.max()
    cells = np.flatnonzero(flat >= _TOP_SHARE * least)
    cells = cells[np.argsort(-flat[cells])]
    beta, alpha, gamma = np.multiply(np.unravel_index(cells, grid.shape), np.pi / grid.shape[1])
    sin_beta, cos_beta = np.sin(beta), np.cos(beta)  # of half the angles, as quaternions want
    quaternions = np.column_stack(
        [
            sin_beta * np.sin(gamma - alpha),
            sin_beta * np.cos(gamma - alpha),
            cos_beta * np.sin(gamma + alpha),
            cos_beta * np.cos(gamma + alpha),
        ]
    )
    # The volume of rotations that a cell stands for goes as sin β, and at β = 0 is that of a small cap.
    heights, volumes = flat[cells], np.maximum(sin_beta * cos_beta, np.pi / grid.shape[1] / 6)
    found: list[Array] = []
    while len(quaternions) and len(found) < count and heights[0] >= least:
        cosines = quaternions @ quaternions[0]
        is_near = np.abs(cosines) >= np.cos(apart_rad / 2)
        weights = is_near * np.sign(cosines) * volumes * np.maximum(heights - _TOP_SHARE * heights[0], 1e-30)
        *axis, cosine = (weights @ quaternions).tolist()
        sine = math.hypot(*axis) or 1e-300
        found.append(turn(2 * math.atan2(sine, cosine) * (np.array(axis) / sine)))
        quaternions, heights, volumes = quaternions[~is_near], heights[~is_near], volumes[~is_near]
    return found


@cache
def wigner_half_pi(bandwidth: int) -> Array:
    """Return `d^l_hm(π/2)` at [l, h, m + bandwidth - 1] for h ≥ 0.

    It is computed as `exp(-iπ/2 J_y)`, which is stable at any degree.
    """
    table = np.zeros((bandwidth, bandwidth, 2 * bandwidth - 1), np.float32)
    for ell in range(bandwidth):
        m = np.arange(-ell, ell)
        raising = np.diag(np.sqrt(ell * (ell + 1.0) - m * (m + 1)), -1)
        values, vectors = np.linalg.eigh((raising - raising.T) / 2j)
        d = (vectors * np.exp(-0.5j * np.pi * values)) @ vectors.conj().T
        table[ell, : ell + 1, bandwidth - 1 - ell : bandwidth + ell] = d.real[ell:]
    return table


@cache
def _wigner_tables(bandwidth: int) -> tuple[Array, Array]:
    """Return `wigner_half_pi`, and its orders from 0 on with each twice, to match a float32 view."""
    table = wigner_half_pi(bandwidth)
    return table, np.repeat(table[..., bandwidth - 1 :], 2, axis=2)


@cache
def _to_complex(bandwidth: int) -> tuple[Array, Array, Array]:
    """Return the two real harmonics and their factors that make `(-i)^m f_lm`, at [l, m + bandwidth - 1]."""
    ell, m = np.arange(bandwidth)[:, None], np.arange(1 - bandwidth, bandwidth)
    exists = np.abs(m) <= ell
    cosine = exists * (-1j) ** m * np.where(m < 0, (-1.0) ** m, 1) * np.where(m == 0, 1, np.sqrt(0.5))
    middle, order = ell * (ell + 1), np.abs(m) * exists
    return middle + order, middle - order, np.array([cosine, -1j * np.sign(m) * cosine])


@kernel
def _fill_spectrum(products: Array, delta: Array, doubled: Array, spectrum: Array) -> None:
    # C is real, so n ≥ 0 suffices; and the terms of -h are those of h times (-1)^(m+n).
    # `products`, at [l, m, n], and `spectrum` are float32 views.
    band, size = len(delta), len(spectrum)
    total = np.empty(2 * band, np.float32)
    for h in range(band):
        for m in range(1 - band, band):
            for j in range(2 * band):
                total[j] = 0
            for ell in range(max(h, abs(m)), band):
                factor = delta[ell, h, m + band - 1]
                for j in range(2 * band):
                    total[j] += factor * products[ell, m + band - 1, j] * doubled[ell, h, j]
            row, mirror = m % size, -h % size
            for j in range(2 * band):
                spectrum[mirror, row, j] = total[j] * np.float32(1 - 2 * ((m + (j >> 1)) & 1))
            for j in range(2 * band):
                spectrum[h, row, j] = total[j]
