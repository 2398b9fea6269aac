"""The voxels of a slice or a slab, in its read, phase and slice coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import Encoding

_MAX_VOXELS = 1 << 24
_COARSEST, _FINEST = 0.9, 4.0
"""The header's matrix is taken if it is between these multiples of what the data resolve. This is
heuristic."""


@dataclass(frozen=True)
class ImageGrid:
    """The grid of an image. Voxel N // 2 of each axis lies at the readout's position, as after an FFT."""

    shape: tuple[int, ...]
    """It has two axes for a slice, and three for a slab."""
    fov_mm: tuple[float, float, float]

    @classmethod
    def of(cls, k_per_m: Array, encoding: Encoding, matrix: list[int] | None) -> "ImageGrid":
        """The grid for a trajectory: the given matrix, or the header's, or what the samples resolve."""
        axes = k_per_m.shape[1]
        if encoding.fov_mm is None or not all(encoding.fov_mm[:axes]):
            raise InputError("the header gives no field of view for the imaging readouts; set input.fov_mm")
        resolved = 2 * np.abs(k_per_m).max(axis=0) * encoding.fov_mm[:axes] / 1000
        shape = [
            stated if _COARSEST * needed <= stated <= _FINEST * needed else 2 * math.ceil(needed / 2 - 0.05)
            for needed, stated in zip(resolved, encoding.matrix or (0, 0, 0), strict=False)
        ]
        shape[: len(matrix or ())] = (matrix or [])[:axes]
        if min(shape) < 2 or math.prod(shape) > _MAX_VOXELS:
            raise InputError(
                f"the trajectory and the field of view make a grid of {' × '.join(map(str, shape))} voxels; "
                "check input.trajectory_units, or set images.matrix"
            )
        width, height, depth = encoding.fov_mm
        return cls(tuple(shape), (width, height, depth or 1.0))

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """The shape with three axes."""
        x, y, z, *_ = *self.shape, 1
        return x, y, z

    @property
    def voxel_mm(self) -> Array:
        return np.asarray(np.divide(self.fov_mm, self.volume_shape))

    @property
    def affine(self) -> Array:
        """The 4 × 4 map from voxel indices to read, phase and slice coordinates."""
        matrix = np.diag([*self.voxel_mm, 1.0])
        matrix[:3, 3] = -self.voxel_mm * (np.array(self.volume_shape) // 2)
        return matrix

    @property
    def points_mm(self) -> Array:
        """The centres of the voxels, (voxels, 3), in C order."""
        return np.asarray(np.indices(self.volume_shape).reshape(3, -1).T * self.voxel_mm + self.affine[:3, 3])

    def apart_mm(self, first: Pose, second: Pose) -> float:
        """About how far two placements of the grid put a head's edge apart."""
        change = first.matrix[:3] - second.matrix[:3]
        reach_mm = np.array(self.fov_mm) / 3
        return float(np.linalg.norm(change[:, 3]) + np.linalg.norm(change[:, :3] * reach_mm, axis=0).max())
