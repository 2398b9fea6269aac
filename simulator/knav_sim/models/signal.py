"""The MR signal of a head that moves among fixed coils.

Every signal is `∫ ρ(x) coil(x) exp(-2πi k·(x - position)) dx`, summed over voxels, in mm³.
"""

import math
from collections.abc import Callable
from functools import cached_property

import finufft
import numpy as np

from knav.arrays import Array, kernel
from knav.pulseq.pulses import Slab
from knav_sim.coils import CoilArray
from knav_sim.geometry import transform
from knav_sim.heads import Head
from knav_sim.offresonance import fine, separated

Field = tuple[Head, Array]
"""The off-resonance (Hz) on the grid of `fine(head)`, and the time of each sample."""
Gain = Callable[[Array, float], Array]
"""The task's factor on the signal at points of the head, given the width of an edge in mm."""
_EDGE_SHARE = 2 / 15  # of a slab's thickness, over which its profile falls from 1 to 0
_COIL_BAND_PER_MM = 0.025  # how far a coil's profile spreads the head's spectrum


class VolumeSignal:
    """The signal of the whole head or of a slab of it, up to a k-space radius."""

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

    def sample(
        self,
        k_per_m: Array,
        geometry: Array,
        pose: Array,
        field: Field | None = None,
        gain: Array | None = None,
    ) -> Array:
        """Return complex64, (coils, samples), for a trajectory (samples, 3) that is played in `geometry`.

        `gain` scales the spins, and comes from `excited`.
        """
        density = self._source.density if gain is None else self._source.density * gain
        coils = self._coils.sensitivities(transform(pose, self._points))
        k = k_per_m @ geometry[:3, :3].T / 1000
        voxel_steps = pose[:3, :3] @ self._head.affine[:3, :3]
        self._plan.setpts(*np.ascontiguousarray(2 * np.pi * (k @ voxel_steps).T, np.float32))
        if field is None:
            spins = self._spins if gain is None else self._coarse(density).ravel()[self._inside]
            self._images[:, self._inside] = coils * spins
            signal = self._plan.execute(self._images.reshape(-1, *self._head.density.shape))
        else:
            signal = np.zeros((len(coils), len(k)), np.complex64)
            for image, weights in separated(density, field[0].density, field[1]):
                spins = self._coarse(image)
                images = coils.reshape(-1, *spins.shape) * spins
                signal += self._plan.execute(images) * weights
        offset = transform(pose, self._middle) - geometry[:3, 3]
        return np.asarray(signal * np.exp(-2j * np.pi * k @ offset), np.complex64)

    def excited(self, slab: Slab | None, geometry: Array, pose: Array, bold: Gain) -> Array:
        """Return each voxel's gain from the BOLD responses and from a slab that stays with `geometry`."""
        points = self._source_points_mm
        gain = bold(points, self._source.voxel_mm3 ** (1 / 3))
        if slab and slab.thickness_m:
            *normal, at_origin = np.array(slab.normal) @ (np.linalg.inv(geometry) @ pose)[:3] / 1000
            across = np.abs(points @ normal + at_origin - slab.offset_m) / slab.thickness_m
            gain *= 0.5 + 0.5 * np.sin(np.pi * np.clip((0.5 - across) / _EDGE_SHARE, -0.5, 0.5))
        return gain.reshape(self._source.density.shape)

    @cached_property
    def _source_points_mm(self) -> Array:
        return self._source.positions_mm().reshape(-1, 3)

    def _coarse(self, density: Array) -> Array:
        coarse = Head(density, self._source.affine).coarse(*self._band)
        return np.asarray(coarse.density * np.float32(coarse.voxel_mm3))


class SliceSignal:
    """The signal of one slice, which stays where the scanner puts it while the head moves through it."""

    _PIXELS = 112
    _PIXEL_MM = 2.5
    _FEWEST_LAYERS, _THICKEST_LAYER_MM = 4, 5.0

    def __init__(self, head: Head, coils: CoilArray, thickness_mm: float) -> None:
        self._head = fine(head)
        self._coils, self._layers = (
            coils,
            max(self._FEWEST_LAYERS, math.ceil(thickness_mm / self._THICKEST_LAYER_MM)),
        )
        across = (np.arange(self._PIXELS) - self._PIXELS // 2) * self._PIXEL_MM
        through = ((np.arange(self._layers) + 0.5) / self._layers - 0.5) * thickness_mm
        self._points = np.reshape(np.meshgrid(through, across, across, indexing="ij"), (3, -1))[[1, 2, 0]].T
        self._plane = self._points[: self._PIXELS**2] * [1, 1, 0]
        self._voxel_mm3 = self._PIXEL_MM**2 * thickness_mm / self._layers
        self._plan = finufft.Plan(
            2, (self._PIXELS,) * 2, coils.count, eps=1e-5, isign=-1, dtype="complex64", nthreads=1
        )

    def sample(
        self,
        k_per_m: Array,
        geometry: Array,
        pose: Array,
        bold: Gain | None = None,
        field: Field | None = None,
    ) -> Array:
        """Return complex64, (coils, samples), for a trajectory (samples, 2) that is played in `geometry`."""
        to_head = np.linalg.inv(pose) @ geometry
        voxels = transform(np.linalg.inv(self._head.affine) @ to_head, self._points).T
        density = _trilinear(self._head.density, voxels)
        if bold:
            density *= bold(transform(to_head, self._points), self._PIXEL_MM)
        coils = self._coils.sensitivities(transform(geometry, self._plane))
        self._plan.setpts(*np.ascontiguousarray(2e-3 * np.pi * self._PIXEL_MM * k_per_m.T, np.float32))

        def summed(spins: Array) -> Array:
            image = spins.reshape(self._layers, -1).sum(axis=0) * np.float32(self._voxel_mm3)
            return np.asarray(self._plan.execute((coils * image).reshape(-1, self._PIXELS, self._PIXELS)))

        if field is None:
            return summed(density)
        hz = _trilinear(field[0].density, voxels)
        return np.asarray(sum(summed(spins) * weights for spins, weights in separated(density, hz, field[1])))


@kernel
def _trilinear(volume: Array, voxels: Array) -> Array:
    """Interpolate a volume at indices, (3, n). It is 0 outside. SciPy's `map_coordinates` is much slower."""
    values = np.zeros(voxels.shape[1], np.float32)
    columns, rows, layers = volume.shape
    for n in range(len(values)):
        x, y, z = voxels[0, n], voxels[1, n], voxels[2, n]
        if 0 <= x < columns - 1 and 0 <= y < rows - 1 and 0 <= z < layers - 1:
            i, j, k = int(x), int(y), int(z)
            u, v, w, total = x - i, y - j, z - k, 0.0
            for a in range(2):
                for b in range(2):
                    along = (1 - w) * volume[i + a, j + b, k] + w * volume[i + a, j + b, k + 1]
                    total += (u if a else 1 - u) * (v if b else 1 - v) * along
            values[n] = total
    return values
