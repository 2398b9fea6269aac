"""A whole navigator, joined from its parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.stream import Readout

RADIUS_TOLERANCE = 0.05
_MIRROR = Pose(np.diag([1.0, 1.0, -1.0]))


@dataclass(frozen=True, eq=False)
class Navigator:
    """Samples on a sphere, in the axes of one right-handed frame."""

    data: Array
    """Complex64, (samples, coils), on a scale of its own."""
    k_per_mm: Array
    """(samples, 3)."""
    time_s: Array
    """Since the start of each sample's part, (samples,)."""
    frame: Pose

    @cached_property
    def directions(self) -> Array:
        return np.asarray(self.k_per_mm / np.linalg.norm(self.k_per_mm, axis=1, keepdims=True))

    @cached_property
    def radius_per_mm(self) -> float:
        return float(np.linalg.norm(self.k_per_mm, axis=1).mean())

    def seen_from(self, frame: Pose) -> "Navigator":
        """The same samples in another frame."""
        k, data = _reframe(self.k_per_mm, self.data, self.frame, frame)
        return Navigator(data, k, self.time_s, frame)


def is_on_sphere(k_per_m: Array) -> bool:
    """Whether a trajectory, (samples, dimensions), keeps one distance from the centre of 3-D k-space."""
    if k_per_m.shape[1] != 3 or not len(k_per_m):
        return False
    squares = np.einsum("ij,ij->i", k_per_m, k_per_m)
    low, high = np.sqrt(squares.min()), np.sqrt(squares.max())
    return bool(high - low < RADIUS_TOLERANCE * (high + low))


def is_flat(parts: Sequence[Readout]) -> bool:
    """Whether the parts together keep to a point or a circle, as an orbital navigator does."""
    k = np.concatenate([part.k_patient_per_m[:: 1 + len(part.k_per_m) // 97] for part in parts])
    centred = k - k.mean(axis=0)
    return bool(np.linalg.eigvalsh(centred.T @ centred)[0] < 1e-4 * np.sum(k**2))


def join(parts: Sequence[Readout]) -> Navigator:
    """Join parts in the frame of the first. Samples that are zero on every coil were not acquired."""
    frame = parts[0].frame
    if np.linalg.det(frame.rotation) < 0:
        frame = frame @ _MIRROR
    moved = [_reframe(part.k_per_m.astype(float) / 1000, part.data.T, part.frame, frame) for part in parts]
    k = np.concatenate([k for k, _ in moved])
    data = np.ascontiguousarray(np.concatenate([data for _, data in moved]), np.complex64)
    time_s = np.concatenate([np.arange(len(part.k_per_m)) * part.dwell_s for part in parts])
    if not data[:, 0].all():
        acquired = np.any(data, axis=1)
        data, k, time_s = data[acquired], k[acquired], time_s[acquired]
    # A scale near 1 keeps single-precision products in range; a power of two changes no digit.
    exponent = np.frexp(np.abs(data.view(np.float32)).max(initial=0))[1]
    return Navigator(np.ldexp(data.view(np.float32), -exponent).view(np.complex64), k, time_s, frame)


def ramp(k_per_mm: Array, shift_mm: Array) -> Array:
    """`exp(-2πi k·shift)`, (samples, 1): what shifting the object does to its signal (Skare)."""
    return np.asarray(np.exp(-2j * np.pi * (k_per_mm @ shift_mm)).astype(np.complex64)[:, None])


def _reframe(k_per_mm: Array, data: Array, old: Pose, new: Pose) -> tuple[Array, Array]:
    if np.array_equal(old.matrix, new.matrix):
        return k_per_mm, data
    change = new.inverse() @ old
    k = k_per_mm @ change.rotation.T
    return k, data * ramp(k, change.translation_mm)
