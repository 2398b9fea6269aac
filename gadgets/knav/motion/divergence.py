"""Detecting closed-loop divergence, where the feedback has a wrong sign or axis.

A scanner that reports the step `u` of its frame but plays `A u`, with A orthogonal, makes the measured pose
of a still head step by `p = (I - A) u`. That is sent back, so the pose runs away, by up to twice per delay.
The guard looks for one orthogonal A that takes the frame's recent steps to `u - p` while they grow
(orthogonal Procrustes, Schönemann 1966). This needs no knowledge of the delay, and holds under smoothing,
limits and lost feedback.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.navigator import right_handed
from knav.motion.rigid import Rigid, Vector
from knav.stream import Notice


class Runaway(Notice):
    """The pose ran away as the scanner followed it."""


_CAUSE = "check the signs and axes of the feedback (trajectory.axes, feedback.fire_axes)"
RUNAWAY = Runaway(
    "the pose ran away as the scanner followed it, so navigators are rejected and the pose from before is "
    f"held: {_CAUSE}"
)
RELEASED = Notice(
    "the pose did not depend on what the scanner followed, so the head did move: tracking goes on"
)
CONTRARY = Notice(f"the geometry that the scanner reports goes against the poses sent to it: {_CAUSE}")


class Criterion(NamedTuple):
    """A run of steps that is taken for a runaway. Sizes are in degrees or in mm."""

    growth: float
    """The frame's largest step over its first."""
    moves: int
    """The fewest navigators at which the frame moved."""
    tolerance: float
    """The share of each step that A may leave unexplained."""
    size: float
    """The least that the largest step must be."""
    drifting: bool = False
    """Whether the head may have a steady velocity of its own."""


@dataclass(frozen=True)
class LoopLimits:
    """The guard's thresholds, set on simulated and measured head motion in right and in wrong loops."""

    criteria: tuple[Criterion, ...] = (
        # after a jerk, which leaves no time for more
        Criterion(growth=1.8, moves=2, tolerance=0.02, size=2.0),
        # the onset of a nod doubles too, but not for so long
        Criterion(growth=3.0, moves=3, tolerance=0.1, size=0.4),
        # the head moves meanwhile, or the tracker is poor
        Criterion(growth=7.0, moves=5, tolerance=0.25, size=1.0),
        # the head moves fast meanwhile
        Criterion(growth=3.0, moves=4, tolerance=0.15, size=1.2, drifting=True),
        Criterion(growth=3.5, moves=4, tolerance=0.3, size=3.0),
        # the last chance
        Criterion(growth=3.5, moves=3, tolerance=0.2, size=12.0),
        # under smoothing or a limit on the step, which hide the growth
        Criterion(growth=0.0, moves=16, tolerance=0.25, size=0.1),
    )
    min_gain: float = 1.25
    """The pose's step over the frame's. Wrong axes give √2, √3 or 2; a right loop gives about 1."""
    as_sent: float = 0.1
    """How far the frame may be from a pose that was sent, as a share of its step."""
    navigators: int = 40
    """How far to look back: three doublings at a gain of √2 and a delay of 3, and some to spare."""
    rests: int = 5
    """A frame counts as stopped after this many navigators at rest, more than delay and losses explain."""
    contrary_size: float = 0.3
    """The frame's least rotation (degrees) or shift (mm), below which a header's rounding might decide."""
    contrary_tolerance: float = 0.02
    """How closely the frame's size must be that of a pose sent."""
    contrary_distance: float = 0.3
    """How far the frame must be from every pose sent, as a share of that size."""
    contrary_moves: int = 5
    """How many moves of the frame in a row must be like that."""


LIMITS = LoopLimits()
_IDENTITY = rigid.from_pose(Pose())
_Step = tuple[Vector, Vector]
"""A rotation vector in degrees and a shift in mm: the two components that are judged apart."""
_NO_STEP: _Step = rigid.ZERO, rigid.ZERO
_MIN_SIZE = min(criterion.size for criterion in LIMITS.criteria)


@dataclass
class _Sample:
    """The loop at one navigator."""

    pose: Pose
    previous_pose: Pose
    followed: Rigid
    """The frame, relative to the first navigator's."""
    frame_step: _Step

    @cached_property
    def pose_step(self) -> _Step:
        """It is worked out only when it is asked for, which before most answers is never."""
        return _step(rigid.from_pose(self.previous_pose), rigid.from_pose(self.pose))


@dataclass
class _Hold:
    pose: Pose
    component: int
    """Which component ran away: 0 for the rotation, 1 for the shift."""
    axis_map: Array
    """The matrix A, (3, 3)."""
    size: float
    start: _Sample
    """The last sample before the frame turned back."""
    rests: int = 0
    confirmed: bool = False


class LoopGuard:
    """Watches each measured pose, with the frame that its navigator reported, for a runaway."""

    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque(maxlen=LIMITS.navigators)
        self._sent: deque[Pose] = deque(maxlen=LIMITS.navigators)
        self._from_first: Rigid | None = None
        self._hold: _Hold | None = None
        self._contrary = [0, 0]
        self._told_contrary = self._has_moved = False

    @property
    def held(self) -> Pose | None:
        """The pose from before the runaway, while there is one."""
        return self._hold.pose if self._hold else None

    def watch(self, pose: Pose, frame: Pose, sent: Pose) -> Notice | None:
        """Take a navigator's pose and frame, and the last pose sent before it. Return any notice."""
        played = rigid.from_pose(right_handed(frame))
        self._from_first = self._from_first or rigid.inverse(played)
        followed = rigid.composed(played, self._from_first)
        previous = self._samples[-1] if self._samples else _Sample(pose, pose, followed, _NO_STEP)
        has_moved = followed != previous.followed
        frame_step = _step(previous.followed, followed) if has_moved else _NO_STEP
        self._samples.append(sample := _Sample(pose, previous.pose, followed, frame_step))
        self._sent.append(sent)
        if self._hold:
            return self._test_hold(self._hold, sample)
        self._has_moved = has_moved
        self._hold = self._detect(0) or self._detect(1)
        return RUNAWAY if self._hold else None

    def review(self) -> Notice | None:
        """Once the navigator is answered, return any notice that changes no answer."""
        has_moved, self._has_moved = self._has_moved, False
        if (
            self._hold
            or self._told_contrary
            or not (has_moved and self._is_contrary(self._samples[-1].followed))
        ):
            return None
        self._told_contrary = True
        return CONTRARY

    def _detect(self, component: int) -> _Hold | None:
        last = self._samples[-1]
        size = rigid.length(last.frame_step[component])
        if size < _MIN_SIZE or rigid.length(last.pose_step[component]) < LIMITS.min_gain * size:
            return None
        if not self._was_sent(last):
            return None
        samples = list(reversed(self._samples))
        frame = np.array([sample.frame_step[component] for sample in samples])
        pose = np.array([sample.pose_step[component] for sample in samples])
        sizes = np.linalg.norm(frame, axis=1)
        for criterion in LIMITS.criteria:
            if size >= criterion.size and (run := _fit_run(frame, pose, sizes, criterion)):
                axis_map, count = run
                # The runaway began before the run, where the head's own motion last outweighed the frame's.
                residuals = _residuals(frame, pose, axis_map)
                own = count + np.flatnonzero((residuals > np.maximum(0.5 * sizes, 0.02 * size))[count:])
                return _Hold(samples[own[0] if len(own) else -1].pose, component, axis_map, size, last)
        return None

    def _was_sent(self, sample: _Sample) -> bool:
        """Return whether the frame is at a pose that was sent.

        Any other frame is no feedback: a scanner may follow half of each move by other means.
        """
        steps = np.linalg.norm(sample.frame_step, axis=1)
        near = np.where(steps > 0, LIMITS.as_sent * steps + 1e-3, np.inf)
        misses = [_step(rigid.from_pose(sent), sample.followed) for sent in self._sent]
        return bool((np.linalg.norm(misses, axis=2) < near).all(axis=1).any())

    def _test_hold(self, hold: _Hold, sample: _Sample) -> Notice | None:
        """Holding sends the frame back, which is an experiment: only in a wrong loop does the pose follow."""
        if hold.confirmed:
            return None
        component, start = hold.component, hold.start
        moved = math.hypot(*sample.frame_step[component]) > 0.01 * hold.size
        hold.rests = 0 if moved else hold.rests + 1
        way_back = _step(start.followed, rigid.from_pose(hold.pose))[component]
        if moved and np.dot(sample.frame_step[component], way_back) <= 0:
            hold.start = sample  # poses from before the hold are still arriving
            return None
        frame = np.array(_step(start.followed, sample.followed)[component])
        pose = np.array(_step(rigid.from_pose(start.pose), rigid.from_pose(sample.pose))[component])
        if math.hypot(*frame) > hold.size / 2:
            hold.confirmed = math.hypot(*(frame - pose - hold.axis_map @ frame)) < 1.5 * math.hypot(*pose)
            if hold.confirmed:
                return None
        elif hold.rests < LIMITS.rests or math.hypot(*pose) < hold.size:
            # A scanner may ignore rejected poses. Then only a head that moves by itself ends the hold.
            return None
        self._hold = None
        self._samples.clear()
        return RELEASED

    def _is_contrary(self, followed: Rigid) -> bool:
        """Return whether the frame has, for long enough, had the size of a pose sent but been like none."""
        place = np.array(_step(_IDENTITY, followed))
        sizes = np.linalg.norm(place, axis=1)
        judged = sizes >= LIMITS.contrary_size
        if not judged.any():
            return LIMITS.contrary_moves in self._contrary
        sent = np.array([_from_identity(pose) for pose in self._sent])
        if (
            np.linalg.norm(sent - place, axis=2).max(axis=1) <= LIMITS.contrary_tolerance * sizes.max()
        ).any():
            self._contrary = [0, 0]
            return False
        for component in np.flatnonzero(judged):
            others = sent[:, component] / sizes[component]
            alike = np.abs(np.linalg.norm(others, axis=1) - 1) < LIMITS.contrary_tolerance
            apart = (
                np.linalg.norm(others - place[component] / sizes[component], axis=1).min()
                > LIMITS.contrary_distance
            )
            self._contrary[component] = self._contrary[component] + 1 if apart and alike.any() else 0
        return LIMITS.contrary_moves in self._contrary


def _fit_run(frame: Array, pose: Array, sizes: Array, criterion: Criterion) -> tuple[Array, int] | None:
    """Return A and the length of the shortest run of steps (newest first) that meets the criterion."""
    # Steps smaller than the run's first are judged as if they were that large.
    first = sizes[0] / max(criterion.growth, 2.0)
    moved = sizes > first / 2.5
    ends = moved & (np.cumsum(moved) >= criterion.moves) & (sizes * criterion.growth <= sizes[0])
    if not ends.any():
        return None
    count = int(ends.argmax()) + 1
    scale = np.maximum(sizes[:count], first)[:, None]
    frame, pose = frame[:count], pose[:count]
    if criterion.drifting:
        frame, pose = (steps - np.average(steps, 0, scale[:, 0] ** -2) for steps in (frame, pose))
    frame, pose = frame / scale, pose / scale
    if np.linalg.norm(pose) < LIMITS.min_gain * np.linalg.norm(frame):
        return None
    axis_map = _procrustes(frame, frame - pose)
    return (axis_map, count) if _residuals(frame, pose, axis_map).max() < criterion.tolerance else None


def _procrustes(points: Array, images: Array) -> Array:
    """Return the orthogonal matrix that best takes each row of `points` to that of `images`."""
    u, _, vt = np.linalg.svd(images.T @ points)
    return np.asarray(u @ vt)


def _residuals(frame: Array, pose: Array, axis_map: Array) -> Array:
    """Return `|(I - A) u - p|` for each step."""
    return np.asarray(np.linalg.norm(frame - pose - frame @ axis_map.T, axis=1))


def _step(start: Rigid, end: Rigid) -> _Step:
    x, y, z = rigid.rotation_step(start, end)
    return (math.degrees(x), math.degrees(y), math.degrees(z)), rigid.minus(end[3], start[3])


@lru_cache(4 * LIMITS.navigators)
def _from_identity(pose: Pose) -> _Step:
    return _step(_IDENTITY, rigid.from_pose(pose))
