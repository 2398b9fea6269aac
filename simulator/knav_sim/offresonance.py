"""The field in a head that turns in the magnet, and the phase that it adds along a readout.

It is computed the conventional way, with the dipole kernel in k-space on a padded grid, so that it shares
nothing with the field gadget but the physics.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import binary_erosion

from knav.arrays import Array
from knav_sim.heads import Head

HZ_PER_UT, FAT_PPM = 42.577, -3.45
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_FARTHEST_HZ = 600.0
_BINS_PER_CYCLE = 200
_NEGLECTED = 5e-6  # of the energy


def fine(head: Head) -> Head:
    """Smooth a head, so that the pixels of a slice do not alias fine anatomy as it slides past them."""
    return head.coarse(0.1, 0.3)


class OffResonance:
    """A head's own field in each pose.

    The scanner sets its frequency and second-order shims once, at the start.
    """

    def __init__(
        self, head: Head, susceptibility_ppm: Head, shimmed: Head | None = None, tesla: float = 3.0
    ) -> None:
        """`shimmed` is a mask.

        The default is the head from 20 mm below the isocentre up, less its outer 10 mm.
        """
        grid = fine(head)
        self._affine, shape = grid.affine, grid.density.shape
        voxel_mm = np.linalg.norm(grid.affine[:3, :3], axis=0)
        self._axes, self._points = (
            grid.affine[:3, :3] / voxel_mm,
            grid.positions_mm().astype(np.float32) / 1000,
        )
        chi = susceptibility_ppm.on_grid(grid.affine, shape)
        self._fields = np.array(list(dipole_fields(chi, voxel_mm))) * HZ_PER_UT * tesla
        if shimmed:
            inside = shimmed.on_grid(grid.affine, shape) > 0.5
        else:
            inside = binary_erosion(np.abs(chi) > np.abs(chi).max() / 2, iterations=4) & (
                self._points[..., 2] > -0.02
            )
        terms = np.column_stack(list(shim_terms(self._points[inside])))
        self._shim = np.linalg.lstsq(terms, self._own(np.eye(4))[inside])[0]

    def hz(self, pose: Array, feedback_ut_per_m: Array) -> Head:
        """Return the field on the grid of `fine(head)`.

        The scanner subtracts the linear terms that it was sent.
        """
        points = self._points @ pose[:3, :3].T.astype(np.float32) + (pose[:3, 3] / 1000).astype(np.float32)
        sizes = self._shim + np.r_[0, HZ_PER_UT * feedback_ut_per_m, np.zeros(5)]
        field = self._own(pose) - sum(
            float(size) * term for size, term in zip(sizes, shim_terms(points), strict=True)
        )
        return Head(np.clip(field, -_FARTHEST_HZ, _FARTHEST_HZ), self._affine)

    def _own(self, pose: Array) -> Array:
        b = self._axes.T @ pose[2, :3]
        return np.asarray(
            np.tensordot(np.array([b[i] * b[j] for i, j in _PAIRS], np.float32), self._fields, 1)
        )


def dipole_fields(
    chi_ppm: Array, voxel_mm: Iterable[float], pairs: Sequence[tuple[int, int]] = _PAIRS
) -> Iterator[Array]:
    """Give a field for each pair of the grid's axes.

    For B0 along b, their sum times `b[i] b[j]` is the field in ppm.
    """
    padded = [scipy.fft.next_fast_len(2 * n, True) for n in chi_ppm.shape]
    k = np.ix_(*(scipy.fft.fftfreq(n, d).astype(np.float32) for n, d in zip(padded, voxel_mm, strict=True)))
    square = sum(axis**2 for axis in k) + np.float32(1e-20)
    spectrum, box = scipy.fft.fftn(chi_ppm, padded), tuple(map(slice, chi_ppm.shape))
    spectrum[0, 0, 0] = 0
    for i, j in pairs:
        yield (
            scipy.fft.ifftn(spectrum * ((i == j) / 3 - (2 - (i == j)) * k[i] * k[j] / square))
            .real[box]
            .copy()
        )


def separated(density: Array, hz: Array, times_s: Array) -> Iterator[tuple[Array, Array]]:
    """Give a few images and their weights per sample.

    They sum to `density exp(2πi hz time)` within 0.3% RMS.
    """
    step_hz = 1 / (_BINS_PER_CYCLE * max(float(times_s.max()), 1e-3))
    bins = np.rint((hz - hz.min()) / step_hz).astype(np.intp)
    shares = np.bincount(bins.ravel(), density.ravel() ** 2)
    bins_hz = hz.min() + step_hz * np.arange(len(shares))
    nodes_s = np.linspace(times_s.min(), times_s.max(), math.ceil(2 * np.ptp(bins_hz) * np.ptp(times_s)) + 12)
    phases = np.exp(2j * np.pi * np.outer(bins_hz, nodes_s))
    energies, vectors = np.linalg.eigh(phases.conj().T * shares @ phases)
    # Each image is a function of the frequency; its weights are the least-squares fit at every time.
    kept = np.cumsum(energies) >= _NEGLECTED * energies.sum()
    tables = (phases @ vectors[:, kept]).T
    fits = tables.conj() * shares / np.maximum(energies[kept, None], 1e-300)
    dense_s = np.linspace(times_s.min(), times_s.max() + 1e-9, 4 * len(nodes_s))
    weights = CubicSpline(dense_s, fits @ np.exp(2j * np.pi * np.outer(bins_hz, dense_s)), axis=1)(times_s)
    for table, row in zip(tables.astype(np.complex64), weights.astype(np.complex64), strict=True):
        yield density * table[bins], row


def shim_terms(points_m: Array) -> Iterator[Array]:
    """Give the nine harmonic polynomials up to second order, at points (..., 3)."""
    x, y, z = np.moveaxis(points_m, -1, 0)
    yield from (np.ones_like(x), x, y, z, x * y, y * z, z * x, x * x - z * z, y * y - z * z)
