"""The MR signal of a head that moves among fixed coils.

Poses and frames are 4 × 4 matrices. A frame's columns are the read, phase and slice directions and the
position. Every signal is `∫ ρ(x) coil(x) exp(-2πi k·(x - position)) dx`, summed over voxels, in mm³.
"""

from collections.abc import Sequence

import finufft
import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav_sim.coils import CoilArray
from knav_sim.heads import Head
from knav_sim.offresonance import fine, separated

Field = tuple[Head, Array]
"""The off-resonance (Hz) on the grid of `fine(head)`, and the time of each sample."""
_COIL_BAND_PER_MM = 0.025  # how far a coil's profile spreads the head's spectrum


def transform(matrix: Array, points_mm: Array) -> Array:
    return np.asarray(points_mm @ matrix[:3, :3].T + matrix[:3, 3])


class VolumeSignal:
    """The whole head, excited without selection, up to a k-space radius."""

    def __init__(
        self, head: Head, coils: CoilArray, radius_per_m: float, *, off_resonant: bool = False
    ) -> None:
        keep = radius_per_m / 1000 + _COIL_BAND_PER_MM
        self._source, self._band = fine(head) if off_resonant else head, (keep, keep + 0.045)
        self._head = self._source.coarse(*self._band)
        self._coils = coils
        density = self._head.density.ravel()
        self._inside = np.flatnonzero(off_resonant | (np.abs(density) > 2e-4 * density.max()))
        self._points = self._head.positions_mm().reshape(-1, 3)[self._inside]
        self._spins = density[self._inside] * np.float32(self._head.voxel_mm3)
        self._images = np.zeros((coils.count, density.size), np.complex64)
        shape = self._head.density.shape
        self._middle = transform(self._head.affine, np.array(shape) // 2)
        self._plan = finufft.Plan(
            2, shape, coils.count, eps=1e-4, isign=-1, dtype="complex64", nthreads=1, upsampfac=1.25
        )

    def sample(self, k_per_m: Array, frame: Array, pose: Array, field: Field | None = None) -> Array:
        """Complex64, (coils, samples), for a trajectory (samples, 3) played in `frame`."""
        coils = self._coils.sensitivities(transform(pose, self._points))
        k = k_per_m @ frame[:3, :3].T / 1000
        voxel_steps = pose[:3, :3] @ self._head.affine[:3, :3]
        self._plan.setpts(*np.ascontiguousarray(2 * np.pi * (k @ voxel_steps).T, np.float32))
        if field is None:
            self._images[:, self._inside] = coils * self._spins
            signal = self._plan.execute(self._images.reshape(-1, *self._head.density.shape))
        else:
            signal = np.zeros((len(coils), len(k)), np.complex64)
            for image, weights in separated(self._source.density, field[0].density, field[1]):
                spins = Head(image, self._source.affine).coarse(*self._band).density
                images = coils.reshape(-1, *spins.shape) * spins
                signal += self._plan.execute(images) * (weights * self._head.voxel_mm3)
        offset = transform(pose, self._middle) - frame[:3, 3]
        return np.asarray(signal * np.exp(-2j * np.pi * k @ offset), np.complex64)


class SliceSignal:
    """One slice, which stays where the scanner puts it while the head moves through it."""

    _PIXELS = 112
    _PIXEL_MM = 2.5
    _LAYERS = 4

    def __init__(self, head: Head, coils: CoilArray, thickness_mm: float) -> None:
        self._head = fine(head)
        self._coils = coils
        across = (np.arange(self._PIXELS) - self._PIXELS // 2) * self._PIXEL_MM
        through = ((np.arange(self._LAYERS) + 0.5) / self._LAYERS - 0.5) * thickness_mm
        self._points = np.stack(np.meshgrid(across, across, through, indexing="ij"), -1).reshape(-1, 3)
        self._plane = self._points[:: self._LAYERS] * [1, 1, 0]
        self._voxel_mm3 = self._PIXEL_MM**2 * thickness_mm / self._LAYERS
        self._plan = finufft.Plan(
            2, (self._PIXELS,) * 2, coils.count, eps=1e-5, isign=-1, dtype="complex64", nthreads=1
        )

    def sample(
        self,
        k_per_m: Array,
        frame: Array,
        pose: Array,
        active: Sequence[tuple[Array, float, float]] = (),
        field: Field | None = None,
    ) -> Array:
        """Complex64, (coils, samples). `active`: balls in the head (centre, radius, relative change)."""
        to_head = np.linalg.inv(pose) @ frame
        voxels = transform(np.linalg.inv(self._head.affine) @ to_head, self._points)
        density = map_coordinates(self._head.density, voxels.T, order=1)
        for centre_mm, radius_mm, change in active:
            away = self._points - transform(np.linalg.inv(to_head), centre_mm)
            depth_mm = radius_mm - np.sqrt(np.einsum("ij,ij->i", away, away))
            density *= 1 + change * np.clip(0.5 + depth_mm / self._PIXEL_MM, 0, 1)
        coils = self._coils.sensitivities(transform(frame, self._plane))
        self._plan.setpts(*np.ascontiguousarray(2e-3 * np.pi * self._PIXEL_MM * k_per_m.T, np.float32))

        def summed(spins: Array) -> Array:
            image = spins.reshape(-1, self._LAYERS).sum(axis=1) * np.float32(self._voxel_mm3)
            return np.asarray(self._plan.execute((coils * image).reshape(-1, self._PIXELS, self._PIXELS)))

        if field is None:
            return summed(density)
        hz = map_coordinates(field[0].density, voxels.T, order=1)
        return np.asarray(sum(summed(spins) * weights for spins, weights in separated(density, hz, field[1])))
