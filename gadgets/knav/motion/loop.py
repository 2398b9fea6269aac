"""Noticing a closed loop whose feedback has a wrong sign or axis.

A scanner that reports the step `f` of its frame but plays `A f`, with A orthogonal, makes the measured pose
of a still head step by `p = (I - A) f`. That is sent back, so the pose runs away, by up to twice per delay.
The guard looks for one orthogonal A that takes the frame's recent steps to `f - p` (orthogonal Procrustes)
while they grow. This needs no knowledge of the delay, and holds under smoothing, limits and lost feedback.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.navigator import right_handed

_CAUSE = "check the signs and axes of the feedback (trajectory.axes, feedback.fire_axes)"
RUNAWAY = (
    "the pose ran away as the scanner followed it, so navigators are rejected and the pose from before is "
    f"held: {_CAUSE}"
)
RELEASED = "the pose did not depend on what the scanner followed, so the head did move: tracking goes on"
CONTRARY = f"the geometry that the scanner reports goes against the poses sent to it: {_CAUSE}"


class Evidence(NamedTuple):
    """A run of steps that is taken for a runaway. Sizes are in degrees or in mm."""

    growth: float
    """The frame's largest step over its first."""
    moves: int
    """The fewest shots in which the frame moved."""
    tolerance: float
    """The share of each step that A may leave unexplained."""
    size: float
    """The least that the largest step must be."""
    drifting: bool = False
    """Whether the head may have a steady velocity of its own."""


@dataclass(frozen=True)
class LoopLimits:
    """Set on pose sequences: simulated and measured head motion in right and in wrong loops."""

    evidence: tuple[Evidence, ...] = (
        Evidence(1.8, 2, 0.02, 2.0),  # after a jerk, which leaves no time for more
        Evidence(3.0, 3, 0.1, 0.4),  # the onset of a nod doubles too, but not for so long
        Evidence(7.0, 5, 0.25, 1.0),  # the head moves meanwhile, or the tracker is poor
        Evidence(3.0, 4, 0.15, 1.2, drifting=True),  # the head moves fast meanwhile
        Evidence(3.5, 4, 0.3, 3.0),
        Evidence(3.5, 3, 0.2, 12.0),  # the last chance
        Evidence(0.0, 16, 0.25, 0.1),  # under smoothing or a limit on the step, which hide the growth
    )
    least_gain: float = 1.25
    """The pose's step over the frame's. Wrong axes give √2, √3 or 2; a right loop gives about 1."""
    as_sent: float = 0.1
    """How far the frame may be from a pose that was sent, as a share of its step."""
    shots: int = 40
    """How far to look back: three doublings at a gain of √2 and a delay of 3, and some to spare."""
    rests: int = 5
    """Shots for which a frame must stand still to count as stopped: more than delay and losses explain."""
    contrary_size: float = 0.3
    """Degrees or mm of the frame, below which the rounding of a header might decide."""
    contrary_tolerance: float = 0.02
    """How closely the frame's size must be that of a pose sent."""
    contrary_moves: int = 5
    """In a row."""


_LIMITS = LoopLimits()
_STILL = Pose()
_SMALLEST = min(evidence.size for evidence in _LIMITS.evidence)


class _Shot(NamedTuple):
    pose: Pose
    followed: Pose
    """The frame, relative to the first."""
    pose_step: Array
    frame_step: Array


@dataclass
class _Hold:
    pose: Pose
    kind: int
    """0 for the rotation, 1 for the shift."""
    played: Array
    """A, (3, 3)."""
    size: float
    start: _Shot
    """The last shot before the frame turned back."""
    rests: int = 0
    confirmed: bool = False


class LoopGuard:
    """Sees each measured pose with the frame that its navigator reported, whichever tracker found it."""

    def __init__(self) -> None:
        self._shots: deque[_Shot] = deque(maxlen=_LIMITS.shots)
        self._sent: deque[Pose] = deque(maxlen=_LIMITS.shots)
        self._from_first: Pose | None = None
        self._hold: _Hold | None = None
        self._contrary = [0, 0]
        self._told_contrary = False

    @property
    def held(self) -> Pose | None:
        """The pose from before the runaway, while there is one."""
        return self._hold.pose if self._hold else None

    def watch(self, pose: Pose, frame: Pose, sent: Pose) -> str | None:
        """Take a shot, and the last pose sent before it. Returns a notice if there is news."""
        frame = right_handed(frame)
        self._from_first = self._from_first or frame.inverse()
        followed = frame @ self._from_first
        before = self._shots[-1] if self._shots else None
        shot = _Shot(
            pose,
            followed,
            _step(before.pose if before else pose, pose),
            _step(before.followed if before else followed, followed),
        )
        self._shots.append(shot)
        self._sent.append(sent)
        if self._hold:
            return self._review(self._hold, shot)
        if before is None or followed.equals(before.followed):
            return None
        self._hold = self._runaway(0) or self._runaway(1)
        if self._hold:
            return RUNAWAY
        if self._told_contrary or not self._is_contrary(followed):
            return None
        self._told_contrary = True
        return CONTRARY

    def _runaway(self, kind: int) -> _Hold | None:
        last = self._shots[-1]
        size = math.hypot(*last.frame_step[kind])
        if size < _SMALLEST or math.hypot(*last.pose_step[kind]) < _LIMITS.least_gain * size:
            return None
        # A frame that knav did not send is no feedback: a scanner may follow half of each move by other
        # means.
        steps = np.linalg.norm(last.frame_step, axis=1)
        near = np.where(steps > 0, _LIMITS.as_sent * steps + 1e-3, np.inf)
        if not any(np.all(np.linalg.norm(_step(sent, last.followed), axis=1) < near) for sent in self._sent):
            return None
        shots = list(reversed(self._shots))
        frame = np.array([shot.frame_step[kind] for shot in shots])
        pose = np.array([shot.pose_step[kind] for shot in shots])
        sizes = np.linalg.norm(frame, axis=1)
        for evidence in _LIMITS.evidence:
            if size >= evidence.size and (run := _explain(frame, pose, sizes, evidence)):
                played, count = run
                # The runaway began before the run, where the head's own motion last outweighed the frame's.
                residuals = np.linalg.norm(frame - pose - frame @ played.T, axis=1)
                own = count + np.flatnonzero((residuals > np.maximum(0.5 * sizes, 0.02 * size))[count:])
                return _Hold(shots[own[0] if len(own) else -1].pose, kind, played, size, last)
        return None

    def _review(self, hold: _Hold, shot: _Shot) -> str | None:
        """Holding sends the frame back, which is an experiment: only in a wrong loop does the pose follow."""
        if hold.confirmed:
            return None
        kind, start = hold.kind, hold.start
        moved = math.hypot(*shot.frame_step[kind]) > 0.01 * hold.size
        hold.rests = 0 if moved else hold.rests + 1
        if moved and shot.frame_step[kind] @ _step(start.followed, hold.pose)[kind] <= 0:
            hold.start = shot  # poses from before the hold are still arriving
            return None
        frame, pose = _step(start.followed, shot.followed)[kind], _step(start.pose, shot.pose)[kind]
        if math.hypot(*frame) > hold.size / 2:
            hold.confirmed = math.hypot(*(frame - pose - hold.played @ frame)) < 1.5 * math.hypot(*pose)
            if hold.confirmed:
                return None
        elif hold.rests < _LIMITS.rests or math.hypot(*pose) < hold.size:
            # A scanner may ignore rejected poses. Then only a head that moves by itself ends the hold.
            return None
        self._hold = None
        self._shots.clear()
        return RELEASED

    def _is_contrary(self, followed: Pose) -> bool:
        """Whether the frame has now, for long enough, had the size of a pose sent but been like none."""
        place = _step(_STILL, followed)
        sizes = np.linalg.norm(place, axis=1)
        judged = sizes >= _LIMITS.contrary_size
        sent = []
        for pose in reversed(self._sent if judged.any() else ()):
            sent.append(_step(_STILL, pose))
            if np.all(np.linalg.norm(sent[-1] - place, axis=1) <= _LIMITS.contrary_tolerance * sizes.max()):
                self._contrary = [0, 0]
                return False
        for kind in np.flatnonzero(judged):
            others = np.array(sent)[:, kind] / sizes[kind]
            alike = np.abs(np.linalg.norm(others, axis=1) - 1) < _LIMITS.contrary_tolerance
            apart = np.linalg.norm(others - place[kind] / sizes[kind], axis=1).min() > 0.3
            self._contrary[kind] = self._contrary[kind] + 1 if apart and alike.any() else 0
        return _LIMITS.contrary_moves in self._contrary


def _explain(frame: Array, pose: Array, sizes: Array, evidence: Evidence) -> tuple[Array, int] | None:
    """The A and the length of the shortest run of steps (newest first) that is such evidence, if any is."""
    # Steps smaller than the run's first are judged as if they were that large.
    first = sizes[0] / max(evidence.growth, 2.0)
    moved = sizes > first / 2.5
    ends = moved & (np.cumsum(moved) >= evidence.moves) & (sizes * evidence.growth <= sizes[0])
    if not ends.any():
        return None
    count = int(ends.argmax()) + 1
    scale = np.maximum(sizes[:count], first)[:, None]
    frame, pose = frame[:count], pose[:count]
    if evidence.drifting:
        frame, pose = (steps - np.average(steps, 0, scale[:, 0] ** -2) for steps in (frame, pose))
    frame, pose = frame / scale, pose / scale
    if np.linalg.norm(pose) < _LIMITS.least_gain * np.linalg.norm(frame):
        return None
    left, _, right = np.linalg.svd((frame - pose).T @ frame)
    played: Array = left @ right
    worst = np.linalg.norm(frame - pose - frame @ played.T, axis=1).max()
    return (played, count) if worst < evidence.tolerance else None


def _step(start: Pose, end: Pose) -> Array:
    """The rotation vector (degrees) and the shift (mm) from one pose to another, (2, 3)."""
    # On plain floats: this runs before every answer, where SciPy's checks cost too much.
    (_, b, c), (d, _, f), (g, h, _) = (end.rotation @ start.rotation.T).tolist()
    axis = h - f, c - g, d - b
    scale = math.degrees(angle_between(start.rotation, end.rotation)) / (math.hypot(*axis) or 1.0)
    return np.array([[scale * value for value in axis], end.translation_mm - start.translation_mm])
