"""Receive coils, fixed to the scanner."""

import math
from functools import cache
from typing import Literal

import numpy as np
from scipy.special import ellipe, ellipk

from knav.arrays import Array, inlined, kernel

HELMET_MM = (115.0, 135.0, 130.0)
Layout = Literal["even", "rings"]
_WIRE_MM = 8.0  # softens the field at the wire, which a moving head may come close to
_TABLE_MM = 512
_SKIN_SHARE = 0.75  # of the way from the helmet's centre to a loop
TISSUE_WAVE_NUMBER_PER_M = 23.5 - 9.9j
"""The wave number of tissue at 3 T, in rad/m."""


class CoilArray:
    """Circular loops on a helmet that is open at the neck. One coil alone is uniform."""

    def __init__(
        self,
        count: int,
        helmet_mm: tuple[float, float, float] = HELMET_MM,
        layout: Layout = "even",
        wave_number_per_m: complex = 0,
    ) -> None:
        """The loops lie evenly on an ellipsoid, or in staggered `rings` on a cylinder that ends in a dome.

        With a wave number, in rad/m, their fields travel and fade as in an unbounded conducting medium.
        """
        self.count, self._wave_number_per_mm = count, wave_number_per_m / 1000
        index = np.arange(count)
        if layout == "rings":
            rings = max(1, round(math.sqrt(count / 2)))
            ring, place = np.divmod(index, math.ceil(count / rings))
            z = 0.8 - 1.75 * (ring + 0.2) / max(rings - 0.6, 1)
            around = np.sqrt(1 - np.maximum(z, 0) ** 2) * np.exp(
                2j * np.pi * (place + ring / 2) / np.bincount(ring)[ring]
            )
        else:
            z = 0.95 - 1.45 * (index + 0.5) / count
            around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
        unit = np.column_stack([around.real, around.imag, z])
        self.centres_mm = unit * helmet_mm
        normals = unit / helmet_mm
        normals[:, 2] *= (layout == "even") | (z > 0)
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.radius_mm = min(80.0, 1.8 * float(np.mean(helmet_mm)) / math.sqrt(count))

    def noise_mixing(self, correlation: float) -> Array:
        """Return the matrix that gives white noise this correlation between neighbours.

        Coils further apart get less.
        """
        distance = np.linalg.norm(self.centres_mm[:, None] - self.centres_mm, axis=2)
        spacing = np.median(np.sort(distance, axis=1)[:, 1]) if self.count > 1 else 1.0
        phases = np.exp(1j * np.arange(self.count) ** 2)  # each channel's cable has its own
        return np.asarray(
            phases[:, None] * np.linalg.cholesky(correlation ** (distance / spacing)), np.complex64
        )

    def sensitivities(self, points_mm: Array) -> Array:
        """Return `Bx - i By` of each loop at points (n, 3), as complex64, (coils, n)."""
        out = np.ones((self.count, len(points_mm)), np.complex64)
        if self.count > 1:
            centres, normals, points = (
                np.ascontiguousarray(each, np.float32)
                for each in (self.centres_mm, self.normals, points_mm.T)
            )
            _look_up(_loop_field(self.radius_mm), centres, normals, points, out)
            if self._wave_number_per_mm:
                waves, part = _wave_field(self.radius_mm, self._wave_number_per_mm), np.empty_like(out)
                for table, unit in zip(waves, (1, 1j), strict=True):
                    _look_up(table, centres, normals, points, part)
                    out += unit * part
        return out

    def loading(self, pose: Array) -> Array:
        """Return how far a pose brings the head toward each loop (mm), each with a phase of its own."""
        under_mm = _SKIN_SHARE * self.centres_mm
        toward_mm = np.vecdot(under_mm @ pose[:3, :3].T + pose[:3, 3] - under_mm, self.normals)
        return np.asarray(-toward_mm * np.exp(1j * np.sin(np.arange(self.count) ** 2)))


@cache
def _loop_field(a: float) -> Array:
    """Tabulate a loop's Biot-Savart field at each mm: [off axis, along axis, (axial, radial / off axis)]."""
    r, z = np.indices((_TABLE_MM, _TABLE_MM)).astype(float)
    r[0] = 0.05
    height = z**2 + _WIRE_MM**2
    far, near = (a + r) ** 2 + height, (a - r) ** 2 + height
    first, second = ellipk(1 - near / far), ellipe(1 - near / far)
    axial = (first + (a**2 - r**2 - height) / near * second) / np.sqrt(far)
    radial = z / r**2 * (-first + (a**2 + r**2 + height) / near * second) / np.sqrt(far)
    return np.asarray(np.stack([axial, radial], axis=-1) * a / np.pi, np.float32)


@cache
def _wave_field(a: float, wave_number_per_mm: complex) -> tuple[Array, Array]:
    """Return the real and imaginary part of what retardation adds to `_loop_field`."""
    r, z = np.indices((_TABLE_MM, _TABLE_MM), np.float32)
    r[0] = 0.05
    field, angles = np.zeros((*r.shape, 2), complex), np.pi * (np.arange(24) + 0.5) / 24
    for cosine in np.cos(angles):
        distance = np.sqrt(a**2 + r**2 - 2 * a * r * cosine + z**2 + _WIRE_MM**2)
        phase = 1j * wave_number_per_mm * distance
        added = ((1 + phase) * np.exp(-phase) - 1) / distance**3
        field += np.stack([added * (a - r * cosine), added * z * cosine / r], axis=-1)
    field *= a**2 / len(angles)
    return field.real.astype(np.float32), field.imag.astype(np.float32)


@kernel
def _look_up(field: Array, centres: Array, normals: Array, points: Array, out: Array) -> None:
    """Interpolate each loop's field at points, (3, n). The geometry has its own pass, which vectorises."""
    edge, count = np.float32(len(field) - 1.001), points.shape[1]
    off_x, off_y = np.empty(count, np.float32), np.empty(count, np.float32)
    off_axis, along_axis = np.empty(count, np.float32), np.empty(count, np.float32)
    for coil in range(len(centres)):
        nx, ny, nz = normals[coil, 0], normals[coil, 1], normals[coil, 2]
        cx, cy, cz = centres[coil, 0], centres[coil, 1], centres[coil, 2]
        for i in range(count):
            x, y, z = points[0, i] - cx, points[1, i] - cy, points[2, i] - cz
            along = x * nx + y * ny + z * nz
            x, y, z = x - along * nx, y - along * ny, z - along * nz
            off_axis[i] = min(np.sqrt(x * x + y * y + z * z), edge)
            along_axis[i] = min(abs(along), edge)
            off_x[i], off_y[i] = x if along > 0 else -x, y if along > 0 else -y
        for i in range(count):
            row, column = np.uint32(off_axis[i]), np.uint32(along_axis[i])
            u, v = off_axis[i] - np.float32(row), along_axis[i] - np.float32(column)
            axial, radial = _bilinear(field, row, column, 0, u, v), _bilinear(field, row, column, 1, u, v)
            out[coil, i] = complex(axial * nx + radial * off_x[i], -(axial * ny + radial * off_y[i]))


@inlined
def _bilinear(field: Array, row: np.uint32, column: np.uint32, part: int, u: float, v: float) -> float:
    below, right = row + np.uint32(1), column + np.uint32(1)
    near = field[row, column, part] + v * (field[row, right, part] - field[row, column, part])
    far = field[below, column, part] + v * (field[below, right, part] - field[below, column, part])
    return float(near + u * (far - near))
