"""The field of one voxel of susceptibility, averaged over another.

Near the source it is Newell's demagnetising tensor N (Newell, Williams and Dunlop 1993). For B0 along the
unit vector b, the field in ppm is `χ (δ/3 - bᵀ N b)`, which is `-χ Q:N` with `Q = b bᵀ - I/3`.
"""

import math

import numpy as np

from knav.arrays import Array, kernel


def alignment(direction: Array) -> Array:
    """Return Q for B0 along a direction of any length."""
    return np.asarray(np.outer(direction, direction) / (direction @ direction) - np.eye(3) / 3)


class DipoleKernel:
    """The field in ppm of one voxel with a susceptibility of 1 ppm, at whole-voxel offsets from it."""

    def __init__(self, voxel_mm: Array, q: Array, most: Array) -> None:
        """`q` is any symmetric matrix without trace. No offset will be larger than `most`."""
        self._voxel, self._q = voxel_mm / voxel_mm.max(), np.ascontiguousarray(q, float)
        # The closed form loses digits as r⁶, and the expansion gains them as r⁴. Here both are alike.
        self._near_radius = (1e14 * self._voxel.prod() ** 2) ** 0.1
        self._half = np.minimum(np.ceil(self._near_radius / self._voxel), most).astype(int)
        self._near = _closed_form(self._voxel, self._q, self._half)

    def plane(self, x: int, y: Array, z: Array) -> Array:
        """Return the field at one offset along x and many along y and z, (len(y), len(z))."""
        out = np.empty((len(y), len(z)))
        fill_plane(
            self._near,
            self._near_radius,
            self._voxel,
            self._q,
            int(x),
            y.astype(np.int64),
            z.astype(np.int64),
            out,
        )
        return out


def _closed_form(voxel: Array, q: Array, half: Array) -> Array:
    """Return Newell's field for the offsets from -half to half."""
    axes = np.ix_(*(np.arange(-n - 1, n + 2) * size for n, size in zip(half, voxel, strict=True)))
    total = np.zeros(2 * half + 3)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        total += q[i, i] * _newell_f(axes[i], axes[j], axes[k]) if q[i, i] else 0
        total += 2 * q[i, j] * _newell_g(axes[i], axes[j], axes[k]) if q[i, j] else 0
    for axis in range(3):
        total = np.diff(total, 2, axis)
    return np.ascontiguousarray(total / (4 * np.pi * voxel.prod()))


def _quotient(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is 0, since the term's factor is 0 there too."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def _newell_f(x: Array, y: Array, z: Array) -> Array:
    """Return the potential whose second differences are N's diagonal entries."""
    r = np.sqrt(x * x + y * y + z * z)
    return np.asarray(
        y / 2 * (z * z - x * x) * np.arcsinh(_quotient(y, np.hypot(x, z)))
        + z / 2 * (y * y - x * x) * np.arcsinh(_quotient(z, np.hypot(x, y)))
        - x * y * z * np.arctan(_quotient(y * z, x * r))
        + (2 * x * x - y * y - z * z) * r / 6
    )


def _newell_g(x: Array, y: Array, z: Array) -> Array:
    """Return the potential whose second differences are N's entries off the diagonal."""
    r = np.sqrt(x * x + y * y + z * z)
    return np.asarray(
        x * y * z * np.arcsinh(_quotient(z, np.hypot(x, y)))
        + y / 6 * (3 * z * z - y * y) * np.arcsinh(_quotient(x, np.hypot(y, z)))
        + x / 6 * (3 * z * z - x * x) * np.arcsinh(_quotient(y, np.hypot(x, z)))
        - z**3 / 6 * np.arctan(_quotient(x * y, z * r))
        - z * y * y / 2 * np.arctan(_quotient(x * z, y * r))
        - z * x * x / 2 * np.arctan(_quotient(y * z, x * r))
        - x * y * r / 3
    )


@kernel
def fill_plane(
    near: Array, near_radius: float, voxel: Array, q: Array, i: int, js: Array, ks: Array, out: Array
) -> None:
    """Fill a plane from `near`, and beyond `near_radius` from an expansion.

    That is the point dipole, plus its curvature times the two voxels' second moments.
    """
    wx, wy, wz = voxel[0] ** 2 / 12, voxel[1] ** 2 / 12, voxel[2] ** 2 / 12
    scale = 3 * voxel[0] * voxel[1] * voxel[2] / (4 * math.pi)
    constant, x = 2 * (wx * q[0, 0] + wy * q[1, 1] + wz * q[2, 2]), i * voxel[0]
    for row in range(len(js)):
        y = js[row] * voxel[1]
        for column in range(len(ks)):
            z = ks[column] * voxel[2]
            square = x * x + y * y + z * z
            if square < near_radius * near_radius:
                out[row, column] = near[
                    i + len(near) // 2, js[row] + near.shape[1] // 2, ks[column] + near.shape[2] // 2
                ]
                continue
            qx = x * (q[0, 0] * x + q[0, 1] * y + q[0, 2] * z)
            qy = y * (q[1, 0] * x + q[1, 1] * y + q[1, 2] * z)
            qz = z * (q[2, 0] * x + q[2, 1] * y + q[2, 2] * z)
            form = qx + qy + qz
            bend = 35 * (wx * x * x + wy * y * y + wz * z * z) / square - 5 * (wx + wy + wz)
            curvature = constant + (form * bend - 20 * (wx * qx + wy * qy + wz * qz)) / square
            out[row, column] = scale * (form + curvature) / (square * square * math.sqrt(square))
