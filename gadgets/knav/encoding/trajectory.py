"""A frame's trajectory on the grid of its image, with the density compensation."""

import math

import numpy as np

from knav.arrays import Array
from knav.encoding.dense import DenseTransform
from knav.encoding.grid import ImageGrid
from knav.encoding.gridded import GriddedTransform
from knav.encoding.separable import CartesianLines
from knav.errors import InputError


class WeightedTrajectory:
    """The places, times and density weights of a frame's samples. Frames that repeat them share one."""

    def __init__(self, k_per_m: Array, times_s: Array, grid: ImageGrid) -> None:
        """`k_per_m` is (samples, 2 or 3), and `times_s` counts from the echo."""
        k = k_per_m.astype(float) * grid.fov_mm[: len(grid.shape)] / 1000
        inside = np.all(np.abs(k) <= np.array(grid.shape) / 2 + 0.5, axis=1)
        if not inside.any():
            raise InputError("no sample of a frame lies within the band of the images; check images.matrix")
        self.grid, self.k_per_fov, self.times_s = grid, k, times_s
        self.lines = CartesianLines.of(k)
        """Its lines, if it consists of such."""
        self.weights = np.zeros(len(k))
        """W: each sample's k-space area over the number of voxels, and 0 beyond the grid's band."""
        if self.lines:
            self.weights = self.lines.areas * inside / math.prod(grid.shape)
        else:
            self.weights[inside] = GriddedTransform(k[inside], grid.shape).density_weights

    def dense(self, field_hz: Array, voxels: Array | slice, samples: Array | slice) -> DenseTransform:
        """F as a matrix, from some of the grid's voxels to some of the samples."""
        k_per_fov = np.pad(self.k_per_fov[samples], ((0, 0), (0, 3 - len(self.grid.shape))))
        points_mm, k_per_mm = self.grid.points_mm[voxels], k_per_fov / self.grid.fov_mm
        return DenseTransform(points_mm, k_per_mm, field_hz[voxels], self.times_s[samples])
