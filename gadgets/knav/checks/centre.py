"""Whether the signal about the centre of k-space is where the header, the flags or the trajectory put it."""

from collections.abc import Iterator, Sequence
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
        return np.asarray(np.vecdot(data.T, data.T).real)


def clear_peak(powers: Array) -> int | None:
    """The index of the largest power, if it stands far above most others."""
    at, typical = int(powers.argmax()), np.median(powers[:: 1 + len(powers) // 4096])
    return at if _MIN_PROMINENCE * typical < powers[at] < np.inf else None


def stronger_peak(frame: Frame, other: Peak | None) -> Peak | None:
    """This frame's peak if it is clear and stronger than the other, and otherwise that."""
    powers = np.concatenate([sample_powers(readout.data) for readout in frame.readouts])
    if (
        not frame.encoding.fov_mm
        or (at := clear_peak(powers)) is None
        or (other and other.power > powers[at])
    ):
        return other
    return Peak(float(powers[at]), list(_notices(frame, frame.encoding.fov_mm, powers, at)))


def _notices(frame: Frame, fov_mm: Sequence[float], powers: Array, at: int) -> Iterator[Notice]:
    axes, has_lines = 2 + frame.is_slab, frame.encoding.has_lines
    cycles = np.vstack([with_axes(each.k_per_m, axes) for each in frame.readouts]) * fov_mm[:axes] / 1000
    radii = np.linalg.norm(cycles, axis=1)
    is_central = radii < radii.min() + 0.5
    if radii[at] > radii.min() + _MIN_OFFSET and powers[is_central].max() < _MAX_SHARE * powers[at]:
        steps = zip(cycles[at].round().astype(int).tolist(), ("read", "phase", "slice"), strict=False)
        where = " and ".join(f"{count:+d} along {axis}" for count, axis in steps if count)
        yield Notice(
            f"warning: the signal peaks away from the centre of k-space, at {where} in cycles per field of "
            f"view, so ROI values are too low. {_CAUSES[has_lines]}"
        )
    if has_lines and _is_half_mirrored(frame, fov_mm[0] / 1000):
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
