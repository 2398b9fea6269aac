"""Head motion: a pose (4 × 4) for every repetition."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from knav.arrays import Array

BUILT_IN = ("still", "calm", "nod", "random", "turn", "wander", "steps")
PIVOT_MM = np.array([0.0, 20.0, -90.0])  # in the neck
_STILL = 4  # repetitions before a wander begins
_USUAL_REPETITIONS = 500
RESTLESS_AFTER_S = 1.0
"""How long the head of `restless` lies still at first."""
_FIDGETS_EVERY_S, _FIDGET_S = 12.0, 0.8
# When each move begins (s), and the rotation vector (degrees) and the shift (mm) at which it ends.
_FIDGETS = np.array(
    [
        (RESTLESS_AFTER_S, 1.0, -1.0, 4.0, -4.0, -1.0, 1.0),
        (3.3, 3.5, 0.5, 2.0, -1.5, -4.0, 2.5),
        (5.6, -1.0, 1.5, -4.0, 4.5, 1.0, -1.0),
        (7.9, -3.0, 0.5, -1.5, 2.0, 3.0, -2.0),
        (10.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    ]
)


def matrices(rotations: Rotation, shifts_mm: Array) -> Array:
    """Return poses, (n, 4, 4), from rotations about the isocentre and then shifts."""
    poses = np.tile(np.eye(4), (len(shifts_mm), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotations.as_matrix(), shifts_mm
    return poses


def about_the_neck(degrees: Array) -> Array:
    """Return poses from rotation vectors, (n, 3)."""
    rotations = Rotation.from_rotvec(degrees, degrees=True)
    return matrices(rotations, PIVOT_MM - rotations.apply(PIVOT_MM))


def nodded(degrees: float) -> Array:
    """Return the pose after a nod about the neck."""
    return np.asarray(about_the_neck(np.array([[degrees, 0, 0]]))[0])


def wander(count: int, degrees: float, random: np.random.Generator) -> Array:
    """Return a smooth random walk about the neck that is still at first, and reaches `degrees`."""
    since = np.maximum(np.arange(count) - _STILL + 1, 0) / max(count - _STILL, 1)
    waves = 1 - np.cos(np.pi * since[:, None] * np.arange(1, 5))
    turns = waves @ (random.normal(size=(4, 3)) / np.arange(1, 5)[:, None])
    return about_the_neck(turns * degrees / max(np.linalg.norm(turns, axis=1).max(), 1e-9))


def nod(times_s: Array) -> Array:
    """Return a slow drift with a nod of 3° every 8 s, and every 12 s a quick turn of 2° or back."""
    sway = np.sin(2 * np.pi * times_s[:, None] / [13, 19, 9, 23, 17, 7])
    nods = np.exp(-(((times_s % 8 - 3.5) / 0.6) ** 2))
    turns = 0.5 + 0.5 * np.tanh(30 * np.sin(np.pi * (times_s - 6.5) / 12))
    degrees = sway[:, :3] * [0.5, 0.7, 0.4] + np.outer(nods, [3, 0, 0]) + np.outer(turns, [0, 0.5, 2])
    rotations = Rotation.from_rotvec(degrees, degrees=True)
    neck = np.array([0.0, 30.0, -60.0])
    return matrices(rotations, neck - rotations.apply(neck) + sway[:, 3:] * [0.8, 0.5, 0.6])


def restless(times_s: Array) -> Array:
    """Return the poses of a person who lies still for a second, and then moves every 2.3 s.

    Each move takes 0.8 s, and ends within 5° and 5 mm of the start. The moves recur every 12 s.
    """
    cycle_s = times_s % _FIDGETS_EVERY_S
    done = np.clip((cycle_s[:, None] - _FIDGETS[:, 0]) / _FIDGET_S, 0, 1)
    # The velocity is that of a movement with the least jerk.
    eased = done**3 * (10 - 15 * done + 6 * done**2)
    values = eased @ np.diff(_FIDGETS[:, 1:], axis=0, prepend=0)
    return matrices(Rotation.from_rotvec(values[:, :3], degrees=True), values[:, 3:])


def random_poses(count: int, degrees: float, mm: float, random: np.random.Generator) -> Array:
    """Return the identity, then independent poses.

    Their directions are random, and their sizes spread evenly up to the limits. From 180° the rotations are
    uniform over all there are.
    """
    directions = random.normal(size=(2, count, 3))
    turns, shifts = (
        directions / np.linalg.norm(directions, axis=2, keepdims=True) * random.random((2, count, 1))
    )
    rotations = Rotation.from_rotvec(turns * degrees, degrees=True)
    poses = matrices(Rotation.random(count, random) if degrees >= 180 else rotations, shifts * mm)
    poses[0] = np.eye(4)
    return poses


def follow_trace(trace: Array, rows: Array) -> Array:
    """Return the poses at fractional rows of a trace, relative to the first. After its end the head stays.

    Each row has shifts (mm) along, and then angles (radians) about, the L, P and S axes.
    """
    values = make_interp_spline(np.arange(len(trace)), trace, k=1)(np.minimum(rows, len(trace) - 1))
    poses = matrices(Rotation.from_euler("XYZ", values[:, 3:]), values[:, :3])
    return np.asarray(poses @ np.linalg.inv(poses[0]))


def traced_motion(
    trace: Array, step_s: float, count: int | None, tr_s: float, times_s: Array | None = None
) -> Array:
    """Return the poses, (repetitions, 4, 4), along a trace whose rows are `step_s` apart.

    Without a `count` they last as long as the trace. `times_s` is as for `head_motion`.
    """
    count = count or int((len(trace) - 1) * step_s / tr_s + 1e-9) + 1
    return follow_trace(trace, (np.arange(count) * tr_s if times_s is None else times_s) / step_s)


def head_motion(
    motion: str, count: int | None, tr_s: float, *, seed: int = 0, times_s: Array | None = None
) -> Array:
    """Return the poses, (repetitions, 4, 4), of a motion that `BUILT_IN` names.

    `times_s` has the times of the repetitions, if they are not evenly `tr_s` apart. A nod keeps to them.
    """
    if motion not in BUILT_IN:
        raise ValueError(f"{motion} is no built-in motion")
    count = count or _USUAL_REPETITIONS
    if motion == "random":
        return random_poses(count, 5.0, 5.0, np.random.default_rng(seed))
    if motion in ("calm", "wander"):
        return wander(count, 0.3 if motion == "calm" else 5.0, np.random.default_rng(seed))
    if motion == "turn":
        turned = np.arange(count)[:, None] >= count // 2
        return matrices(Rotation.from_rotvec(turned * [3.6, 4.8, 8], degrees=True), turned * [2.0, -3, 1])
    if motion == "steps":
        # As by hand: each begins after a further quarter of the scan, and takes a sixth of that.
        done = np.clip(6 * (4 * np.arange(count)[:, None] / count - np.arange(1, 4)), 0, 1)
        return matrices(Rotation.identity(count), done * [10.0, -10, 10])
    poses = nod((np.arange(count) * tr_s if times_s is None else times_s) * (motion == "nod"))
    return np.asarray(poses @ np.linalg.inv(poses[0]))
