"""Collecting imaging readouts into frames.

A readout's counters are of two kinds. Those of `frame_key`, and the repetition, keep frames apart. The
partition, the interleaf and the segment say where in its frame's k-space it lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from knav.errors import InputError
from knav.stream import Encoding, Header, Notice, PoseResult, Readout

_MAX_HELD_BYTES = 1 << 30
"""Beyond this, open frames are taken never to end. Chosen."""
_OVERHEAD_BYTES = 2000
"""What a readout is taken to hold beside its arrays. Chosen."""
_MIN_COVERAGE = 0.75
"""Readouts that cover less of the header's matrix may be the first segments of a frame. Chosen."""
_MAX_GAP = 3
"""A segment that begins within this many sample steps of the end of another continues it. Chosen."""
_LAST_IN_SLICE, _LAST_IN_REPETITION, _NAVIGATION, _FEEDBACK = 8, 14, 23, 28
"""ISMRMRD's acquisition flags."""

_ENDS = 1 << (_LAST_IN_SLICE - 1) | 1 << (_LAST_IN_REPETITION - 1)

COUNTERS = {
    "slice": "slices",
    "contrast": "contrasts",
    "set": "sets",
    "phase": "phases",
    "average": "averages",
}
"""Those that tell the results of a repetition apart, each with the field of `Encoding` that counts it."""
Key = tuple[object, ...]


def declared_counters(header: Header) -> list[str]:
    """Those of `COUNTERS` of which the header counts several values."""
    return [
        name
        for name, count in COUNTERS.items()
        if any((getattr(e, count) or 1) > 1 for e in header.encodings)
    ]


def frame_key(readout: Readout) -> Key:
    """What the readouts of a frame share, beside their repetition. The first two name the slice."""
    r = readout
    return r.encoding, r.slice, r.contrast, r.set, r.phase, r.average, r.user, len(r.data)


_place_of = attrgetter("partition", "interleaf", "segment")


class Shot(NamedTuple):
    """An imaging readout, with what was known of the head when it came."""

    readout: Readout
    navigator: PoseResult | None
    near_rejected: bool


@dataclass
class Frame:
    """The imaging readouts of one image, in the order they came."""

    expected: int = 1
    shots: list[Shot] = field(default_factory=list)
    segments: int = 1
    """The most that one interleaf has come in."""
    ended_late: bool = False
    """Neither its count nor a flag ended it, but what came after."""
    interleaves: dict[int, list[Readout]] = field(default_factory=dict)

    def add(self, shot: Shot) -> None:
        self.shots.append(shot)
        parts = self.interleaves.setdefault(shot.readout.interleaf, [])
        parts.append(shot.readout)
        if parts[0].segment != shot.readout.segment:
            self.segments = max(self.segments, len({part.segment for part in parts}))

    def remove(self, readout: Readout) -> None:
        self.shots = [shot for shot in self.shots if shot.readout is not readout]
        self.interleaves[readout.interleaf].remove(readout)

    def twin_of(self, readout: Readout) -> Readout | None:
        """The readout held that has the same place in k-space."""
        for held in self.interleaves.get(readout.interleaf, ()):
            if held.k_per_m is readout.k_per_m or np.array_equal(held.k_per_m, readout.k_per_m):
                return held
        return None

    def in_order(self) -> list[Shot]:
        """By partition and interleaf. Segments that continue each other are joined, so time runs on."""
        if len(self.shots) == 1:
            return self.shots
        shots = sorted(self.shots, key=lambda shot: _place_of(shot.readout))
        if self.segments == 1:
            return shots
        joined = shots[:1]
        for shot in shots[1:]:
            first, then = joined[-1].readout, shot.readout
            if _place_of(first)[:2] == _place_of(then)[:2] and continues(first, then):
                data, k_per_m = np.hstack([first.data, then.data]), np.vstack([first.k_per_m, then.k_per_m])
                joined[-1] = joined[-1]._replace(readout=replace(first, data=data, k_per_m=k_per_m))
            else:
                joined.append(shot)
        return joined


class FrameCollector:
    """Holds the open frames; the readouts of several may alternate."""

    def __init__(self, header: Header, count: int | None) -> None:
        """`count`: the readouts of a whole frame, if the user has set it."""
        self._header, self._count = header, count
        self._open: dict[Key, Frame] = {}
        self._ended: dict[Key, Frame] = {}
        """The latest of each slice in this repetition, where a further segment might follow."""
        self._repetition: int | None = None
        self._repetitions_count = False
        self._held_bytes = 0
        self._segments: dict[int, int] = {}
        """Of an interleaf, by encoding space, once a frame has shown it."""
        self._with_navigators: set[int] = set()
        """The encoding spaces whose count of segments is that of a navigator's parts."""
        self._complete: set[int] = set()
        """The encoding spaces that have had a frame with the expected count."""
        self._partitions: dict[tuple[int, int], int] = {}
        self._stacks: set[tuple[int, int]] = set()

    def takes(self, readout: Readout) -> bool:
        """Whether it belongs in a frame. A 3-D trajectory amid the readouts of a slice does not."""
        if readout.role != "imaging" or (columns := readout.k_per_m.shape[1]) < 2:
            return False
        is_slice = columns == 3 and (readout.encoding, readout.slice) in self._partitions
        return not is_slice or _is_plane_of_stack(readout)

    def pass_over(self, readout: Readout) -> None:
        """Learn from a readout that goes into no frame."""
        if readout.role == "navigator" or readout.has_flag(_NAVIGATION) or readout.has_flag(_FEEDBACK):
            self._with_navigators.add(readout.encoding)

    def add(self, shot: Shot) -> Iterator[Frame | Notice]:
        """The frames that this readout ends."""
        readout = shot.readout
        self._require_one_partition(readout)
        if readout.repetition != self._repetition:
            if self._open:
                yield from self.flush()
            self._repetitions_count, self._repetition = self._repetition is not None, readout.repetition
            self._ended.clear()
        self._held_bytes *= bool(self._open)
        key, encoding = frame_key(readout), self._header.encoding(readout.encoding)
        if key in self._open:
            if twin := self._open[key].twin_of(readout):
                yield self._repeated(key, twin, encoding)
        elif readout.segment and self._is_late_segment(key, readout):
            yield Notice(
                "a further idx.segment of an interleaf came after its frame was answered, so that value is "
                "wrong; later frames wait for it. Set roi.interleaves to the number of readouts in a frame"
            )
            return
        frame = self._open.get(key) or self._open.setdefault(key, Frame())
        frame.add(shot)
        self._held_bytes += readout.data.nbytes + readout.k_per_m.nbytes + _OVERHEAD_BYTES
        if self._held_bytes > _MAX_HELD_BYTES:
            raise InputError(f"a frame does not end: {len(frame.shots)} readouts so far; set roi.interleaves")
        frame.expected = self._count or self._expected(frame, encoding)
        if readout.flags & _ENDS:
            yield from self._end_at_flag(key, readout)
        elif len(frame.shots) >= frame.expected:
            self._complete.add(readout.encoding)
            yield self._end(key)

    def flush(self) -> Iterator[Frame]:
        """End every open frame."""
        for key in list(self._open):
            yield self._end(key, late=True)

    def _end(self, key: Key, *, late: bool = False) -> Frame:
        frame = self._ended[key[:2]] = self._open.pop(key)
        frame.ended_late, index = late, frame.shots[0].readout.encoding
        self._segments[index] = max(self._segments.get(index, 1), frame.segments)
        return frame

    def _end_at_flag(self, key: Key, readout: Readout) -> Iterator[Frame]:
        """Some writers flag only the last echo of the last interleaf, and others each echo."""
        count, is_later = len(self._open[key].shots), False
        for other, frame in list(self._open.items()):
            if other == key:
                is_later = True
            elif other[:2] == key[:2] and len(frame.shots) == count and frame.twin_of(readout):
                yield self._end(other)
            elif readout.has_flag(_LAST_IN_REPETITION) and not (is_later and len(frame.shots) < count):
                yield self._end(other, late=True)
        yield self._end(key)

    def _expected(self, frame: Frame, encoding: Encoding) -> int:
        """The header's count of segments may be a navigator's, or too high, so the data must bear it out."""
        index = frame.shots[0].readout.encoding
        lines = (encoding.interleaves or 1) * (encoding.partitions or 1)
        if lines == 1 and encoding.matrix and _is_plane_of_stack(frame.shots[0].readout):
            lines = encoding.matrix[2]
        if 1 < len(frame.shots) == lines == frame.segments and not continues(
            *(s.readout for s in frame.shots[:2])
        ):
            return lines  # the segments number the interleaves
        if index in self._segments:
            return lines * max(self._segments[index], frame.segments)
        declared = 1 if index in self._with_navigators else encoding.segments or 1
        in_segments = frame.segments > 1 or (
            declared > 1
            and len(frame.shots) == lines
            and not any(shot.readout.segment for shot in frame.shots)
            and _is_sparse(frame, encoding)
        )
        return lines * max(declared, frame.segments) if in_segments else lines

    def _repeated(self, key: Key, twin: Readout, encoding: Encoding) -> Frame | Notice:
        """An interleaf has come again: it is meant to, or was reacquired, or begins the next frame."""
        frame = self._open[key]
        if self._count and self._count > (encoding.interleaves or 1):
            return Notice("a frame holds the same interleaf more than once; check roi.interleaves")
        if twin is frame.shots[0].readout:
            reacquired = self._repetitions_count and twin.encoding in self._complete
        else:
            reacquired = self._repetitions_count or twin is frame.shots[-1].readout
        if not reacquired:
            return self._end(key, late=True)
        frame.remove(twin)
        return Notice("an interleaf came twice in a frame, with the same counters; the later one is used")

    def _is_late_segment(self, key: Key, readout: Readout) -> bool:
        ended = self._ended.get(key[:2])
        if self._count or not ended or frame_key(ended.shots[0].readout) != key or ended.twin_of(readout):
            return False
        parts = ended.interleaves.get(readout.interleaf)
        if not parts or readout.segment <= parts[-1].segment:
            return False
        parts.append(readout)
        self._segments[readout.encoding] = max(self._segments[readout.encoding], len(parts))
        return True

    def _require_one_partition(self, readout: Readout) -> None:
        """Of a slice. A stack's readouts have kz, but for the one at kz = 0 if no counter shows the stack."""
        key, is_flat = (readout.encoding, readout.slice), readout.k_per_m.shape[1] < 3
        if is_flat and key not in self._stacks:
            self._partitions.setdefault(key, readout.partition)
        elif key not in self._partitions:
            self._stacks.add(key)
        if key in self._partitions and (readout.partition != self._partitions[key] or not is_flat):
            raise InputError(
                f"readout {readout.scan_counter} is of another partition (idx.kspace_encode_step_2, or kz) "
                "than the slice before it. For a 3-D stack, such as a stack of spirals, the header must "
                "give the depth of the matrix and the limits of kspace_encoding_step_2"
            )


def _is_plane_of_stack(readout: Readout) -> bool:
    k = readout.k_per_m
    return k.shape[1] == 3 and bool(np.ptp(k[:, 2]) < 1e-2 * np.abs(k).max())


def continues(first: Readout, then: Readout) -> bool:
    """Whether one readout's trajectory goes on where another's ends."""
    if len(first.k_per_m) < 2 or first.k_per_m.shape[1] != then.k_per_m.shape[1]:
        return False
    step, gap = np.linalg.norm(np.diff([*first.k_per_m[-2:], then.k_per_m[0]], axis=0), axis=1)
    return bool(gap <= _MAX_GAP * step)


def _is_sparse(frame: Frame, encoding: Encoding) -> bool:
    """A fully sampled trajectory is as long, in cycles per FOV, as the area that it covers."""
    if not (encoding.fov_mm and encoding.matrix):
        return False
    steps = np.vstack([np.diff(shot.readout.k_per_m[:, :2], axis=0) for shot in frame.shots])
    length = np.linalg.norm(steps * encoding.fov_mm[:2], axis=1).sum() / 1000
    return bool(length < _MIN_COVERAGE * np.pi * encoding.matrix[0] * encoding.matrix[1] / 4)
