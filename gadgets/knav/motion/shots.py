"""Which shots are worth taking again, as with vNavs (Tisdall et al., MRM 2012) and PROMO.

A shot is the imaging readouts between two navigators. Its score is the head's motion across it, in voxels,
times a weight that falls from 1 at the centre of k-space to 1/4 at its edge.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from knav.acquisition.followed import FollowedMotion
from knav.acquisition.frames import Key, frame_key
from knav.acquisition.space import LineSpace
from knav.arrays import Array
from knav.geometry import Pose, distance_mm
from knav.stream import Header, Notice, PoseResult, Readout, ShotResult

# All are heuristic.
_EDGE_WEIGHT, _LEAST_SCORE = 0.25, 0.25
"""So a shot is worth taking again after a quarter of a voxel at the centre, and a whole one at the edge."""
_REJECTED_VOXELS = 1.0
"""A rejected navigator counts as at least this much motion."""
_MAX_WANTED, _MAX_NAMED = 256, 5
"""So many of the worst shots are remembered, and so many are named at the end."""
_MAX_READOUTS = 1 << 16
"""A shot that grows longer has lost its navigators, and is not scored."""
_NO_SAMPLES = np.empty((0, 0), np.complex64)


class _Navigator(NamedTuple):
    result: PoseResult
    followed: Pose
    """What the scanner had done to its geometry since the first navigator."""


@dataclass
class _Progress:
    """How far a frame has come."""

    repetition: int
    first_shot: int
    places: set[tuple[int, int]] = field(default_factory=set)


class ShotScorer:
    """Scores each shot at the navigator after it, and keeps the worst until their readouts have come again.

    It is silent until a frame has gone on after a navigator, as a scan of single shots has no use for it.
    """

    def __init__(self, header: Header, line_spaces: Mapping[int, LineSpace]) -> None:
        """The `line_spaces` place the readouts that have no trajectory, by their counters."""
        self._header, self._line_spaces = header, line_spaces
        self._followed = FollowedMotion()
        self._navigator: _Navigator | None = None
        self._readouts: list[Readout] = []
        """The shot so far, without its samples."""
        self._number = 0
        self._frames: dict[Key, _Progress] = {}
        self._is_multi_shot = False
        self._unscored: tuple[_Navigator, list[Readout], _Navigator] | None = None
        """The latest shot with its navigators, while the scan is not known to be multi-shot."""
        self._planned: dict[tuple[int, int], Pose] = {}
        """Each slice's geometry before the scanner followed the head."""
        self._reach_per_m: dict[int, float] = {}
        self._wanted: dict[ShotResult, set[Key]] = {}
        """The shots to take again, worst first, each with its readouts that have not come again."""
        self._wanted_by: dict[Key, ShotResult] = {}

    @property
    def worst(self) -> ShotResult | None:
        """The worst shot that is still worth taking again."""
        return next(iter(self._wanted), None)

    def add_readout(self, readout: Readout) -> Iterator[ShotResult | Notice]:
        """Take an imaging readout. The first that shows a multi-shot scan gives the shot before it."""
        encoding = self._header.encoding(readout.encoding)
        expected = (encoding.interleaves or 1) * (encoding.partitions or 1)
        if expected == 1 or not self._navigator or len(self._readouts) == _MAX_READOUTS:
            return
        self._readouts.append(readout.but(data=_NO_SAMPLES))
        if not self._is_multi_shot and self._goes_on(readout, expected):
            self._is_multi_shot = True
            yield from self._score(*self._unscored) if self._unscored else ()
        if self._wanted_by and (shot := self._wanted_by.pop(place := _place(self._readouts[-1]), None)):
            self._wanted[shot].remove(place)
            if not self._wanted[shot]:
                del self._wanted[shot]

    def add_pose(self, result: PoseResult, last_part: Readout) -> Iterator[ShotResult | Notice]:
        """Take the answer to a navigator, and score the shot before it."""
        self._followed.add(last_part)
        before, after = self._navigator, _Navigator(result, self._followed.pose)
        readouts, self._readouts, self._navigator = self._readouts, [], after
        if not (before and 0 < len(readouts) < _MAX_READOUTS):
            return
        self._number += 1
        if self._is_multi_shot:
            yield from self._score(before, readouts, after)
        else:
            self._unscored = before, readouts, after

    def close(self) -> Iterator[Notice]:
        """Name the worst shots that were not taken again."""
        if self._wanted:
            count = f"{len(self._wanted)}{' or more' * (len(self._wanted) == _MAX_WANTED)}"
            worst = "; ".join(map(_named, list(self._wanted)[:_MAX_NAMED]))
            yield Notice(f"{count} shot(s) are worth taking again, worst first: {worst}")

    def _goes_on(self, readout: Readout, expected: int) -> bool:
        """Return whether a readout adds a new line to a frame that an earlier shot began."""
        frame = self._frames.get(key := frame_key(readout))
        if not frame or frame.repetition != readout.repetition or len(frame.places) >= expected:
            frame = self._frames[key] = _Progress(readout.repetition, self._number)
        is_new = (place := (readout.interleaf, readout.partition)) not in frame.places
        frame.places.add(place)
        return is_new and frame.first_shot < self._number

    def _score(
        self, before: _Navigator, readouts: list[Readout], after: _Navigator
    ) -> Iterator[ShotResult | Notice]:
        first, last = readouts[0], readouts[-1]
        motion_mm = self._motion_mm(before, readouts, after)
        paths = [self._k_per_m(each) for each in readouts if each.encoding == first.encoding]
        voxel_mm = self._voxel_mm(first.encoding, paths)
        k_distance = min(1.0, *(_least_norm(k * voxel_mm[: k.shape[1]] / 500) for k in paths))
        is_blind = "rejected" in (before.result.status, after.result.status)
        voxels = motion_mm / float(voxel_mm.min())
        score = max(voxels, _REJECTED_VOXELS * is_blind) / (1 + (1 / _EDGE_WEIGHT - 1) * k_distance)
        counters = np.array(
            [(each.repetition, each.slice, each.interleaf, each.partition) for each in readouts]
        )
        ranges = zip(counters.min(axis=0).tolist(), counters.max(axis=0).tolist(), strict=True)
        shot = ShotResult(
            scan_counter=last.scan_counter,
            time_s=last.time_s,
            first_scan_counter=first.scan_counter,
            counters=dict(zip(("repetition", "slice", "line", "partition"), ranges, strict=True)),
            motion_mm=motion_mm,
            motion_voxels=voxels,
            near_rejected=is_blind,
            k_distance=k_distance,
            score=score,
            reacquire=score >= _LEAST_SCORE,
        )
        yield shot
        if shot.reacquire:
            self._want(shot, {_place(each) for each in readouts})
            if self.worst is shot:
                yield Notice(f"the shot most worth taking again is now {_named(shot)}")

    def _motion_mm(self, before: _Navigator, readouts: list[Readout], after: _Navigator) -> float:
        """Return how far the head moved within the shot's geometry, or how far that lagged behind the head.

        A scanner that does not follow at all has no lag, since taking the shot again would not mend that.
        """
        first = readouts[0]
        key = first.encoding, first.slice
        last = next(each for each in reversed(readouts) if (each.encoding, each.slice) == key)
        start, end = before.result.pose.inverse() @ first.frame, after.result.pose.inverse() @ last.frame
        planned = self._planned.setdefault(key, before.followed.inverse() @ first.frame)
        next_played = after.followed @ planned
        lag_mm = min(
            distance_mm(last.frame, next_played), distance_mm(before.followed @ planned, next_played)
        )
        return max(distance_mm(start, end), lag_mm)

    def _k_per_m(self, readout: Readout) -> Array:
        """Return a readout's trajectory, or the point nearest k = 0 of its line, or nothing."""
        space = self._line_spaces.get(readout.encoding)
        if readout.k_per_m.size or not space or space.lines.last == space.lines.first:
            return readout.k_per_m
        steps = 0, readout.interleaf - space.lines.centre, readout.partition - space.partitions.centre
        return np.array([[1000 * steps[n] / space.fov_mm[n] for n in range(2 + space.is_volume)]])

    def _voxel_mm(self, index: int, paths: list[Array]) -> Array:
        """Return the header's voxel, or what the trajectories so far resolve, or else 1 mm."""
        encoding = self._header.encoding(index)
        if encoding.fov_mm and encoding.matrix:
            sizes = np.divide(encoding.fov_mm, encoding.matrix)
            return sizes if encoding.matrix[2] > 1 and sizes[2] else np.append(sizes[:2], sizes[:2].max())
        reach = max(self._reach_per_m.get(index, 0.0), *(float(np.abs(k).max(initial=0)) for k in paths))
        self._reach_per_m[index] = reach
        return np.full(3, 500 / reach if reach else 1.0)

    def _want(self, shot: ShotResult, places: set[Key]) -> None:
        ranked = sorted([*self._wanted.items(), (shot, places)], key=lambda item: -item[0].score)
        self._wanted = dict(ranked[:_MAX_WANTED])
        self._wanted_by |= dict.fromkeys(places, shot)
        for _, forgotten in ranked[_MAX_WANTED:]:
            for place in forgotten:
                self._wanted_by.pop(place, None)


def _place(readout: Readout) -> Key:
    """Return the counters that a readout shares only with one that takes it again."""
    return frame_key(readout), readout.repetition, readout.partition, readout.interleaf, readout.segment


def _least_norm(points: Array) -> float:
    return math.sqrt(np.vecdot(points, points).min()) if points.size else 0.0


def _named(shot: ShotResult) -> str:
    ranges = (
        f"{name} {least}" if least == most else f"{name}s {least} to {most}"
        for name, (least, most) in shot.counters.items()
        if most or name == "line"
    )
    cause = "a rejected navigator" if shot.near_rejected else f"{shot.motion_mm:.1f} mm"
    return (
        f"readouts {shot.first_scan_counter} to {shot.scan_counter} ({', '.join(ranges)}): "
        f"{cause}, score {shot.score:.2f}"
    )
