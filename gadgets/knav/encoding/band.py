"""The part of k-space that a per-coil filter uses: an ellipsoid, or on a slice an ellipse."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import j1

from knav.arrays import Array

COIL_BAND_PER_MM = 0.006
"""What the coils' sensitivities add to a filter's band. With less, it leaks between the voxels."""
_BEYOND = 1.12
_SOFTNESS = 0.2
"""Half the width of a soft edge, over the reach. This is heuristic: it adds 0.015 to a 10 mm ball's
concentration."""
_STEP, _FARTHEST = 2e-3, 400.0
"""The step and the end of the kernel's table, in radians at the band's edge."""


@dataclass(frozen=True, eq=False)
class Band:
    """An ellipsoid about k = 0, with its axes along read, phase and slice."""

    reach_per_mm: Array
    """Its semi-axes along read, phase and slice; the last is 0 on a slice."""
    is_soft: bool = False
    """Whether `blurred` fades out across its edge, beyond which only coil maps can reach."""

    @classmethod
    def of(cls, k_per_mm: Array, most_per_mm: Array) -> "Band":
        """A trajectory's band. It ends just beyond the last sample, as a stack stops short of the poles."""
        radius = np.linalg.norm(k_per_mm, axis=1).max()
        return cls(np.minimum(np.minimum(_BEYOND * np.abs(k_per_mm).max(axis=0), radius), most_per_mm))

    @property
    def is_flat(self) -> bool:
        """Whether it is a slice's ellipse."""
        return not self.reach_per_mm[2]

    def scaled(self, share: float) -> "Band":
        """The band with this share of its reach."""
        return Band(share * self.reach_per_mm)

    def holds(self, k_per_mm: Array) -> Array:
        """Which samples, (samples, 3), lie within it."""
        count = 3 - self.is_flat
        return np.asarray(np.linalg.norm(k_per_mm[:, :count] / self.reach_per_mm[:count], axis=1) < 1.02)

    def lattice(
        self, fov_mm: Array, keeps: Callable[[Array], Array], *, with_coils: bool, shifted: bool = False
    ) -> tuple[Array, float]:
        """The fewest points that sample a response of this band, (points, 3), and the size of each.

        They are body-centred cubic, or hexagonal: 29% and 13% fewer than on a square grid.
        `shifted` gives those halfway between them.
        """
        reach = self.reach_per_mm + COIL_BAND_PER_MM * (1.0 if with_coils else 0.3)
        cell = np.array([1 / math.sqrt(3), 1, 0] if self.is_flat else [math.sqrt(0.5)] * 3) / reach
        counts = [math.ceil(side / 2 / step) if step else 0 for side, step in zip(fov_mm, cell, strict=True)]
        corners = (np.indices([2 * count + 1 for count in counts]).reshape(3, -1).T - counts) * cell
        points = np.vstack([corners, corners + cell / 2]) + shifted * cell * [0.5, 0, 0]
        points = points[np.all(np.abs(points) <= fov_mm / 2, axis=1)]
        return points[keeps(points)], float(np.prod(cell[cell > 0])) / 2

    def blurred(self, points_mm: Array, sources_mm: Array, amounts: Array) -> Array:
        """Point sources of these amounts, low-pass filtered to the band and evaluated at the points."""
        scale = 2 * np.pi * self.reach_per_mm
        x = cdist(points_mm * scale, sources_mm * scale)
        kernel = _kernel(self.is_flat, self.is_soft).take((x / _STEP + 0.5).astype(np.int32), mode="clip")
        blur = kernel @ amounts.real.astype(np.float32)
        if np.iscomplexobj(amounts):  # NumPy would make the kernel complex
            blur = blur + 1j * (kernel @ amounts.imag.astype(np.float32))
        return np.asarray(blur * self.reach_per_mm[: 3 - self.is_flat].prod())


@cache
def _kernel(is_flat: bool, is_soft: bool) -> Array:
    """The Fourier transform of the unit disc or ball, by the distance. A soft one is a mean over radii."""
    across = (np.arange(9) + 0.5) / 9 if is_soft else np.array([0.5])
    radii = 1 + _SOFTNESS * (2 * across[:, None] - 1)
    x = radii * np.maximum(np.arange(0, _FARTHEST, _STEP), _STEP)
    each = 2 * np.pi * j1(x) / x if is_flat else 4 * np.pi * (np.sin(x) - x * np.cos(x)) / x**3
    kernel = np.average(each * radii ** (3 - is_flat), axis=0, weights=np.sin(np.pi * across))
    return np.append(kernel, 0).astype(np.float32)
