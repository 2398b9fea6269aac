"""The played geometry, for a scanner that reports the planned one and echoes the number of its pose."""

import struct
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose
from knav_server.config.tables import ECHO_FIELDS, EchoField
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.image import RawImage

_MOST_POSES, _MOST_GEOMETRIES = 100_000, 4096
"""How many of each are remembered. This bounds the memory."""
_WATCHED_POSES = 1024
"""Without `feedback.echo`, so many suffice to notice a scanner that echoes."""
_ENOUGH_CHANGES = 5
"""After this many changes of the echoed pose it is known whether the headers follow. This is heuristic."""
_PIXEL_DIRECTIONS = {"ImageRowDir": 3, "ImageColumnDir": 3}
_FLOAT, _USER_FLOATS, _GEOMETRY = struct.Struct("<f"), struct.Struct("<8f"), struct.Struct("<12f")
_NO_POSE = Pose()
Placed = Acquisition | RawImage


@dataclass
class _Evidence:
    """What the headers' geometry did while one of their fields named poses that had been sent."""

    poses: dict[tuple[float, ...], Pose] = field(default_factory=dict)
    """For each geometry, the pose that was last named with it."""
    latest: Pose = _NO_POSE
    changes: Counter[bool] = field(default_factory=Counter)
    """The changes of pose, by whether the geometry was one that had come with another pose."""

    @property
    def stays(self) -> bool:
        return self.changes[True] >= _ENOUGH_CHANGES

    @property
    def follows(self) -> bool:
        return self.changes[False] >= _ENOUGH_CHANGES and not self.changes[True]

    def add(self, geometry: tuple[float, ...], pose: Pose) -> None:
        key = tuple(round(number, 5) for number in geometry)
        if not pose.equals(self.latest):
            self.changes[not pose.equals(self.poses.get(key, pose))] += 1
        self.latest = pose
        if key in self.poses or len(self.poses) < _MOST_GEOMETRIES:
            self.poses[key] = pose


class Echo:
    """Remembers the poses that were sent, and moves each header by the one whose number it holds.

    A pose's number is its `scan_counter`. A header with 0 has followed none. The number is negated in the
    moved header, and a negative one is left alone, so a recording of moved headers replays as it is.

    :param name: The field that holds the number. Without one, headers are only watched for an echo.
    :param notify: Takes a notice.
    """

    def __init__(self, name: EchoField | None, notify: Callable[[str], None]) -> None:
        self._name, self._notify = name, notify
        self._sent: OrderedDict[float, Pose] = OrderedDict()
        self._latest = 0
        self._undecided = {each: _Evidence() for each in ECHO_FIELDS if name in (None, each)}

    def add_pose(self, scan_counter: int, pose: Pose) -> None:
        """Take a pose as it was sent to the scanner."""
        (number,) = _FLOAT.unpack(_FLOAT.pack(scan_counter))
        if self._name and not pose.equals(self._sent.get(number, pose if number else _NO_POSE)):
            raise InputError(
                f"feedback.echo needs a number of its own for each pose, but {scan_counter} is taken: "
                "scan_counter must rise through the scan, from 1 to at most 16 million"
            )
        self._sent[number], self._latest = pose, scan_counter
        if len(self._sent) > (_MOST_POSES if self._name else _WATCHED_POSES):
            self._sent.popitem(last=False)

    def played(self, message: Placed) -> Placed:
        """Return a readout or an image with the geometry that was played: itself, if it has that already."""
        numbers = _USER_FLOATS.unpack_from(message.head, type(message.head).user_float.offset)
        if self._undecided and any(numbers[4:]):
            self._watch(message.head, numbers)
        if not self._name or (number := numbers[ECHO_FIELDS[self._name]]) <= 0:
            return message
        try:
            moved = _moved(message, self._pose(number))
        except InputError as error:
            raise InputError(f"{_name_of(message)}: {error}") from None
        moved.head.user_float[ECHO_FIELDS[self._name]] = -number
        return moved

    def _pose(self, number: float) -> Pose:
        if number not in self._sent:
            sent = f"the latest is {self._latest}" if self._sent else "it has sent none"
            raise InputError(
                f"its {self._name} says that it followed pose {number:.9g}, which knav has not sent "
                f"({sent}). With feedback.echo that field must hold the scan_counter of one of this scan's "
                "poses, or 0. A file of the scanner's needs the [motion] table of its scan"
            )
        self._sent.move_to_end(number)  # A scanner may keep one pose for any time.
        return self._sent[number]

    def _watch(
        self, head: ismrmrd.AcquisitionHeader | ismrmrd.ImageHeader, numbers: tuple[float, ...]
    ) -> None:
        """Hold `feedback.echo` against what the scanner does, since a wrong setting spoils every pose."""
        for name, evidence in list(self._undecided.items()):
            if (number := numbers[ECHO_FIELDS[name]]) and (pose := self._sent.get(number)):
                evidence.add(_GEOMETRY.unpack_from(head, type(head).position.offset), pose)
            if evidence.follows and self._name:
                raise InputError(
                    f"the position and the direction vectors change with each pose that {name} names, so "
                    "the scanner reports the geometry that it played: leave feedback.echo out"
                )
            if evidence.stays and not self._name:
                self._notify(
                    f"warning: the scanner seems to echo the number of its pose in {name}, and to report the "
                    "planned geometry. Poses are then only what it has not followed: "
                    f'set feedback.echo = "{name}"'
                )
            if evidence.stays or evidence.follows:
                del self._undecided[name]


def _name_of(message: Placed) -> str:
    head = message.head
    return f"image {head.image_index}" if isinstance(message, RawImage) else f"readout {head.scan_counter}"


def _moved(message: Placed, pose: Pose) -> Placed:
    """Return a copy whose position and direction vectors have been moved by a pose."""
    kind = type(message.head)
    moved, of_pixels = replace(message, head=kind.from_buffer_copy(message.head)), {}
    if isinstance(moved, RawImage) and (of_pixels := moved.numbers(_PIXEL_DIRECTIONS)):
        moved = moved.with_numbers({name: pose.rotation @ each for name, each in of_pixels.items()})
    vectors = np.frombuffer(moved.head, "<f4", 12, kind.position.offset).reshape(4, 3)
    if not (vectors[1:].any() or any(each.any() for each in of_pixels.values())):
        vectors[1:] = np.eye(3)
    with np.errstate(all="ignore"):  # A geometry that is no number is refused by the next step.
        vectors[:] = np.vstack([pose.apply(vectors[0]), vectors[1:] @ pose.rotation.T])
    return moved
