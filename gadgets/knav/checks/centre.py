"""Whether the signal about the centre of k-space is where the header, the flags or the trajectory put it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from knav.acquisition.coverage import with_axes
from knav.acquisition.frames import Frame
from knav.acquisition.regridding import projection
from knav.arrays import Array
from knav.stream import Notice

# All are heuristic.
_MIN_PROMINENCE = 30.0
"""A peak has this many times the median power. Noise has none, nor has a point."""
_STRONGEST, _PEAK_WIDTH = 7, 3.0
"""A peak lies within this many cycles/FOV of the middle of this many strongest samples."""
_MIN_OFFSET, _MAX_SHARE = 1.5, 0.25
"""A peak is off centre if it is this many cycles per FOV further out than the innermost samples, and those
have under this share of its power."""
_CENTRAL_LINES, _MIRRORED = 8, 0.5
"""Of this many lines, every second is mirrored if turning them round leaves this share of the mismatch."""
_CAUSES = {
    True: (
        "If the header's center or center_sample ignores partial Fourier or an asymmetric echo, set "
        'input.k_center = "signal"; a poor shim also moves the peak'
    ),
    False: "Check traj, its unit and its direction, and discard_pre; a poor shim also moves the peak",
}


class Peak(NamedTuple):
    """The power of a frame's strongest sample, and what is wrong around it."""

    power: float
    notices: list[Notice]


def sample_powers(data: Array) -> Array:
    """The power of each sample, summed over the coils."""
    with np.errstate(invalid="ignore", over="ignore"):
        parts = np.ascontiguousarray(data).view(data.real.dtype)
        squares = np.einsum("cs,cs->s", parts, parts)
        return np.asarray(squares[::2] + squares[1::2])


def clear_peak(powers: Array, cycles_of: Callable[[Array], Array]) -> int | None:
    """The index of the largest power among its like, if it stands far above most others. A spike is alone.

    `cycles_of` gives the places of some samples in cycles/FOV, (samples, axes).
    """
    strongest = np.argpartition(powers, -min(_STRONGEST, len(powers)))[-_STRONGEST:]
    places = cycles_of(strongest)
    distances = np.abs(places - np.median(places, axis=0)).max(axis=1)
    near = strongest[distances <= max(_PEAK_WIDTH, distances.min())]
    at, typical = int(near[powers[near].argmax()]), np.median(powers[:: 1 + len(powers) // 4096])
    return at if _MIN_PROMINENCE * typical < powers[at] < np.inf else None


def stronger_peak(frame: Frame, other: Peak | None) -> Peak | None:
    """This frame's peak if it is clear and stronger than the other, and otherwise that."""
    if not (fov_mm := frame.encoding.fov_mm):
        return other
    axes = 2 + frame.is_slab
    powers = np.concatenate([sample_powers(readout.data) for readout in frame.readouts])
    cycles = np.vstack([with_axes(each.k_per_m, axes) for each in frame.readouts], dtype=np.float32)
    cycles *= np.divide(fov_mm[:axes], 1000, dtype=np.float32)
    if (at := clear_peak(powers, cycles.__getitem__)) is None or (other and other.power > powers[at]):
        return other
    return Peak(float(powers[at]), list(_notices(frame, fov_mm[0] / 1000, cycles, powers, at)))


def _notices(frame: Frame, fov_m: float, cycles: Array, powers: Array, at: int) -> Iterator[Notice]:
    has_lines = frame.encoding.has_lines
    radii = np.sqrt(np.einsum("jd,jd->j", cycles, cycles))
    is_central = radii < radii.min() + 0.5
    if radii[at] > radii.min() + _MIN_OFFSET and powers[is_central].max() < _MAX_SHARE * powers[at]:
        steps = zip(cycles[at].round().astype(int).tolist(), ("read", "phase", "slice"), strict=False)
        where = " and ".join(f"{count:+d} along {axis}" for count, axis in steps if count)
        yield Notice(
            f"warning: the signal peaks away from the centre of k-space, at {where} in cycles per field of "
            f"view, so ROI values may be too low. {_CAUSES[has_lines]}"
        )
    if has_lines and _is_half_mirrored(frame, fov_m):
        yield Notice(
            "warning: every second line is the mirror image of its neighbours, so values and images are "
            "wrong; check flag 22 (reverse), which Philips' converter does not set"
        )


def _is_half_mirrored(frame: Frame, fov_m: float) -> bool:
    """Compare the profiles along read of the even and the odd lines about k = 0, coil by coil."""
    lines = sorted(frame.readouts, key=lambda line: np.abs(line.k_per_m[0, 1:]).sum())[:_CENTRAL_LINES]
    lines = sorted((line for line in lines if len(line.k_per_m) > 2), key=lambda line: line.scan_counter)
    if len(lines) < _CENTRAL_LINES:
        return False
    x_m = np.linspace(-0.45, 0.45, 32) * fov_m
    powers = np.array([np.abs(line.data @ projection(line.k_per_m[:, 0], x_m)) ** 2 for line in lines])
    even, odd = (np.sqrt(half.sum(axis=0) / (half.sum() or 1)) for half in (powers[::2], powers[1::2]))
    return bool(np.linalg.norm(even - odd[:, ::-1]) < _MIRRORED * np.linalg.norm(even - odd))
