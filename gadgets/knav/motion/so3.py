"""The correlation of two spherical functions over all rotations, by one 3-D FFT (Yen).

With ZYZ Euler angles, `C = Σ conj(g_lm) e^(-imα) d^l_mn(β) e^(-inγ) f_ln`, and with Δ = d^l(π/2),
`d^l_mn(β) = i^(m-n) Σ_h Δ_hm Δ_hn e^(-ihβ)`. So C is a Fourier series in all three angles.
"""

from functools import cache

import numpy as np
import pyfftw
from scipy.spatial.transform import Rotation

from knav.arrays import Array, kernel
from knav.motion.harmonics import degrees, orders


class Correlator:
    """Owns the FFT plan and buffers for degrees below `bandwidth`. Not for two threads at once."""

    def __init__(self, bandwidth: int) -> None:
        self.bandwidth = bandwidth
        size = 2 * bandwidth
        self._spectrum = pyfftw.empty_aligned((size, size, bandwidth + 1), np.complex64)
        self._grid = pyfftw.empty_aligned((size, size, size), np.float32)
        # A measured plan would depend on timing, and its rounding with it.
        self._plan = pyfftw.FFTW(
            self._spectrum, self._grid, axes=(0, 1, 2), direction="FFTW_BACKWARD", flags=["FFTW_ESTIMATE"]
        )

    def correlate(self, moved: Array, reference: Array) -> Array:
        """`∫ moved(u) reference(Rᵀu) du` from real-harmonic coefficients, each (bandwidth²,).

        Element [b, a, c] belongs to `R = Rz(a·step) Ry(b·step) Rz(c·step)`, step = π / bandwidth.
        The result is valid until the next call.
        """
        band = self.bandwidth
        phase = (-1j) ** np.arange(1 - band, band)
        left = (_complex_coefficients(moved, band) * phase).astype(np.complex64)
        right = (_complex_coefficients(reference, band) * phase)[:, band - 1 :].conj().astype(np.complex64)
        self._spectrum.fill(0)
        _fill_spectrum(left, right, wigner_half_pi(band), self._spectrum)
        self._plan.execute()
        return np.asarray(self._grid[: band + 1])


def peaks(grid: Array, count: int, apart_rad: float) -> list[tuple[Array, float]]:
    """Rotation matrix and height of up to `count` highest cells of a correlation, `apart_rad` apart."""
    flat = grid.ravel()
    keep = len(flat) // 40
    cells = np.argpartition(flat, -keep)[-keep:]
    cells = cells[np.argsort(-flat[cells])]
    beta, alpha, gamma = np.multiply(np.unravel_index(cells, grid.shape), np.pi / grid.shape[1])
    tilt, upright = np.sin(beta), np.cos(beta)  # of half the angles, as quaternions want
    quaternions = np.column_stack(
        [
            tilt * np.sin(gamma - alpha),
            tilt * np.cos(gamma - alpha),
            upright * np.sin(gamma + alpha),
            upright * np.cos(gamma + alpha),
        ]
    )
    found: list[tuple[Array, float]] = []
    while len(quaternions) and len(found) < count:
        found.append((Rotation.from_quat(quaternions[0]).as_matrix(), float(flat[cells[0]])))
        apart = np.abs(quaternions @ quaternions[0]) < np.cos(apart_rad / 2)
        quaternions, cells = quaternions[apart], cells[apart]
    return found


@cache
def wigner_half_pi(bandwidth: int) -> Array:
    """`d^l_hm(π/2)` at [l, h, m + bandwidth - 1] for h ≥ 0, as `exp(-iπ/2 J_y)`: stable at any degree."""
    table = np.zeros((bandwidth, bandwidth, 2 * bandwidth - 1), np.float32)
    for ell in range(bandwidth):
        m = np.arange(-ell, ell)
        raising = np.diag(np.sqrt(ell * (ell + 1.0) - m * (m + 1)), -1)
        values, vectors = np.linalg.eigh((raising - raising.T) / 2j)
        d = (vectors * np.exp(-0.5j * np.pi * values)) @ vectors.conj().T
        table[ell, : ell + 1, bandwidth - 1 - ell : bandwidth + ell] = d.real[ell:]
    return table


def _complex_coefficients(real: Array, bandwidth: int) -> Array:
    """The coefficients of Y_lm at [l, m + bandwidth - 1] for a real function."""
    ell, m = degrees(bandwidth - 1), orders(bandwidth - 1)
    cosine, sine = real[ell * (ell + 1) + np.abs(m)], real[ell * (ell + 1) - np.abs(m)]
    positive = (cosine - 1j * sine) / np.sqrt(2)
    out = np.zeros((bandwidth, 2 * bandwidth - 1), complex)
    out[ell, m + bandwidth - 1] = np.select([m > 0, m < 0], [positive, (-1.0) ** m * positive.conj()], cosine)
    return out


@kernel
def _fill_spectrum(left: Array, right: Array, delta: Array, spectrum: Array) -> None:
    # C is real, so n ≥ 0 suffices; and the terms of -h are those of h times (-1)^(m+n).
    band = len(left)
    for h in range(band):
        for m in range(1 - band, band):
            row = spectrum[h, m]
            for ell in range(max(h, abs(m)), band):
                factor = left[ell, m + band - 1] * delta[ell, h, m + band - 1]
                for n in range(ell + 1):
                    row[n] += factor * (right[ell, n] * delta[ell, h, n + band - 1])
            if h:
                mirror = spectrum[-h, m]
                for n in range(band):
                    mirror[n] = -row[n] if (m + n) & 1 else row[n]
