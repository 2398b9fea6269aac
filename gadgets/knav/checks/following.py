"""Whether a change of the readouts' geometry can be the scanner's following the head, as which it is read."""

from collections import deque
from collections.abc import Hashable, Iterator

from knav.geometry import Pose, distance_mm
from knav.stream import Notice

# All are heuristic.
_JUMP_MM = 10.0
"""A geometry jumps if it moves the surface of a head by this much at once."""
_MAX_LAG = 32
"""A scanner plays one of this many latest poses."""


class FollowingCheck:
    """Gives a notice for a jump of the geometry that no recent pose has asked for."""

    def __init__(self, subject: str) -> None:
        """`subject` names the readouts in the notice."""
        self._subject = subject
        self._poses: deque[Pose] = deque(maxlen=_MAX_LAG)
        self._first: dict[Hashable, Pose] = {}
        self._latest: dict[Hashable, Pose] = {}

    def add_pose(self, pose: Pose) -> None:
        """Take a pose that the scanner may follow from now on."""
        if not (self._poses and self._poses[-1] is pose):
            self._poses.append(pose)

    def add(self, key: Hashable, geometry: Pose) -> Iterator[Notice]:
        """Take the geometry of a readout. Those with one key were planned alike."""
        before, self._latest[key] = self._latest.get(key), geometry
        if before is None:
            self._first[key] = geometry
        elif before is not geometry and distance_mm(geometry, before) > _JUMP_MM:
            if any(
                distance_mm(each, geometry) <= _JUMP_MM for each in self._asked_for(self._first[key], before)
            ):
                return
            yield Notice(
                f"warning: the position or the direction vectors of {self._subject} jump, though no pose has "
                "asked for that. Poses and values are wrong unless the scanner did move its field of view"
            )

    def _asked_for(self, first: Pose, before: Pose) -> Iterator[Pose]:
        """The geometries of the recent poses. Either of the two earlier ones may have followed already."""
        poses = list(reversed(self._poses))
        for planned in (first, poses[-1].inverse() @ before) if poses else ():
            yield from (pose @ planned for pose in poses)
