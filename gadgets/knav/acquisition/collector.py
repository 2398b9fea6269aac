"""Collecting a scan's imaging readouts into frames, whatever its header and flags leave unsaid."""

import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from knav import flags
from knav.acquisition.coverage import falls_short_of_matrix, is_part_of_image
from knav.acquisition.frames import Frame, Key, PosedReadout, frame_key
from knav.errors import InputError
from knav.stream import Encoding, Header, Notice, PoseResult, Readout

_MAX_HELD_BYTES, _MAX_SLAB_BYTES = 1 << 30, 1 << 33
"""Beyond this, open frames are taken never to end; a slab may be larger. This is heuristic."""
_OVERHEAD_BYTES = 2000
"""What a readout is taken to hold beside its arrays. This is heuristic."""
_MAX_GAP = 3
"""A segment that begins within this many sample steps of the end of another continues it. This is
heuristic."""
EARLY_FLAGS = "last-in-slice flags come before the last readout of a frame, and are not used"
_line_of = attrgetter("partition", "interleaf")
_place_of = attrgetter("partition", "interleaf", "segment")


class _OpenFrame:
    """The readouts of a frame so far."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding, self.expected = encoding, 1
        self.arrived: list[PosedReadout] = []
        self.interleaves: dict[tuple[int, int], list[Readout]] = {}
        """The readouts by partition and interleaf."""
        self.segments = 1
        """The largest number of segments in which one interleaf has come."""

    @property
    def first(self) -> Readout:
        return self.arrived[0].readout

    def is_part_of_image(self, *, goes_on: bool) -> bool:
        """Whether its trajectories bear out that more readouts belong to it."""
        readouts = [part.readout for part in self.arrived]
        return is_part_of_image(readouts, self.encoding, self.expected, goes_on=goes_on)

    def add(self, part: PosedReadout) -> None:
        self.arrived.append(part)
        pieces = self.interleaves.setdefault(_line_of(part.readout), [])
        pieces.append(part.readout)
        if pieces[0].segment != part.readout.segment:
            self.segments = max(self.segments, len({piece.segment for piece in pieces}))

    def remove(self, readout: Readout) -> None:
        self.arrived = [part for part in self.arrived if part.readout is not readout]
        self.interleaves[_line_of(readout)].remove(readout)

    def twin_of(self, readout: Readout) -> Readout | None:
        """The readout held that has the same interleaf and trajectory."""
        for held in self.interleaves.get(_line_of(readout), ()):
            if held.k_per_m is readout.k_per_m or np.array_equal(held.k_per_m, readout.k_per_m):
                return held
        return None

    def in_order(self) -> list[PosedReadout]:
        """Sort by partition and interleaf. Join segments that continue each other so that time runs on."""
        if len(self.arrived) == 1:
            return self.arrived
        parts = sorted(self.arrived, key=lambda part: _place_of(part.readout))
        if self.segments == 1:
            return parts
        joined = parts[:1]
        for part in parts[1:]:
            first, then = joined[-1].readout, part.readout
            if _place_of(first)[:2] == _place_of(then)[:2] and continues(first, then):
                data, k_per_m = np.hstack([first.data, then.data]), np.vstack([first.k_per_m, then.k_per_m])
                joined[-1] = joined[-1]._replace(readout=replace(first, data=data, k_per_m=k_per_m))
            else:
                joined.append(part)
        return joined


class FrameCollector:
    """Turns a scan's readouts and poses into `Frame`s. The readouts of several frames may alternate.

    A frame ends at a flag, at the expected number of readouts, or when the next one begins. An imaging
    readout that fits no frame is left out, with a notice at the end.

    Some sequences flag every interleaf or partition. So an encoding space's flags are given up once a
    flagged frame that was only part of an image has gone on.
    """

    def __init__(self, header: Header, count: int | None) -> None:
        """`count` is the number of readouts in a frame, if the user has set it."""
        self._header, self._count = header, count
        self.navigator: PoseResult | None = None
        """The answer to the latest navigator."""
        self._rejected_at_s = -math.inf
        self._open: dict[Key, _OpenFrame] = {}
        self._ended: dict[Key, _OpenFrame] = {}
        """Each slice's latest frame in this repetition, which a further segment might still follow."""
        self._flagged: dict[Key, _OpenFrame] = {}
        """The frames of this repetition whose latest readout had a flag, though more were expected."""
        self._trusts_flags: dict[int, bool] = {}
        """Whether the flags of an encoding space end its frames, once that is known."""
        self._repetition: int | None = None
        self._counts_repetitions = False
        self._held_bytes = self._left_out = 0
        self._segments: dict[int, int] = {}
        """The number of segments in an interleaf, by encoding space, once a frame has shown it."""
        self._with_navigators: set[int] = set()
        """The encoding spaces whose count of segments is that of a navigator's parts."""
        self._complete: set[int] = set()
        """The encoding spaces that have had a frame with the expected count."""
        self._slices: dict[tuple[int, int], int] = {}
        """The partition counter of each 2-D slice."""
        self._slabs: set[tuple[int, int]] = set()

    def add_pose(self, navigator: PoseResult) -> None:
        """Take the answer to a navigator, which holds for the readouts that follow."""
        self.navigator = navigator
        if navigator.status == "rejected":
            self._rejected_at_s = navigator.time_s

    def add(self, readout: Readout) -> Iterator[Frame | Notice]:
        """Take a readout of any role, and give the frames that it ends."""
        if not self._belongs_in_a_frame(readout):
            self._left_out += readout.role == "imaging"
            if readout.role == "navigator" or readout.flags & flags.NAVIGATOR:
                self._with_navigators.add(readout.encoding)
            return
        self._require_one_partition(readout)
        if readout.repetition != self._repetition:
            if self._open:
                yield from self._end_all()
            self._counts_repetitions, self._repetition = self._repetition is not None, readout.repetition
            self._ended.clear()
            self._flagged.clear()
        if not self._open:
            self._held_bytes = 0
        key = frame_key(readout)
        if flagged := self._flagged.pop(key, None):
            yield from self._after_early_flag(key, flagged, readout)
        if key in self._open:
            if twin := self._open[key].twin_of(readout):
                yield self._repeated(key, twin)
        elif readout.segment and self._is_late_segment(key, readout):
            yield Notice(
                "a further idx.segment of an interleaf came after its frame was answered, so that value is "
                "wrong; later frames wait for it. Set roi.interleaves to the number of readouts in a frame"
            )
            return
        if not (frame := self._open.get(key)):
            frame = self._open[key] = _OpenFrame(self._header.encoding(readout.encoding))
        frame.add(PosedReadout(readout, self.navigator, self._rejected_at_s))
        self._held_bytes += readout.data.nbytes + readout.k_per_m.nbytes + _OVERHEAD_BYTES
        if self._held_bytes > (_MAX_SLAB_BYTES if readout.k_per_m.shape[1] == 3 else _MAX_HELD_BYTES):
            count = len(frame.arrived)
            raise InputError(f"a frame does not end: {count} readouts so far; set roi.interleaves")
        frame.expected = self._count or self._expected(frame)
        if readout.flags & flags.ENDS_FRAME and self._ends_at_flag(key, frame):
            yield from self._end_at_flag(key, readout)
        elif len(frame.arrived) >= frame.expected:
            self._complete.add(readout.encoding)
            yield self._end(key)

    def close(self) -> Iterator[Frame | Notice]:
        """End the frames that are still open, and report the readouts that were left out."""
        yield from self._end_all()
        if self._left_out and self._repetition is not None:
            yield Notice(
                f"{self._left_out} imaging readouts without a trajectory like the others' are in no frame"
            )

    def _belongs_in_a_frame(self, readout: Readout) -> bool:
        """A 3-D trajectory amid the readouts of a slice does not."""
        if readout.role != "imaging" or (axes := readout.k_per_m.shape[1]) < 2:
            return False
        is_amid_slice = axes == 3 and (readout.encoding, readout.slice) in self._slices
        return not is_amid_slice or _is_plane_of_stack(readout)

    def _end(self, key: Key, *, late: bool = False) -> Frame:
        frame = self._ended[key[:2]] = self._open.pop(key)
        index = frame.first.encoding
        if late and key in self._flagged:
            self._trusts_flags[index] = True
        self._segments[index] = max(self._segments.get(index, 1), frame.segments)
        return Frame(
            frame.in_order(), frame.encoding, arrived=frame.arrived, expected=frame.expected, ended_late=late
        )

    def _end_all(self) -> Iterator[Frame]:
        for key in list(self._open):
            yield self._end(key, late=True)

    def _ends_at_flag(self, key: Key, frame: _OpenFrame) -> bool:
        """A flag is doubted only on a first interleaf or partition that is no image by itself."""
        if len(frame.arrived) >= frame.expected or frame.encoding.has_lines:
            return True
        if (is_trusted := self._trusts_flags.get(frame.first.encoding)) is not None:
            return is_trusted
        self._flagged[key], last = frame, frame.arrived[-1].readout
        is_first_plane = (frame.encoding.partitions or 1) > 1 and last.partition == frame.first.partition
        return not (is_first_plane or (len(frame.arrived) == 1 and frame.is_part_of_image(goes_on=False)))

    def _after_early_flag(self, key: Key, flagged: _OpenFrame, readout: Readout) -> Iterator[Notice]:
        """The readout that follows a doubtful flag shows whether that flag ended its frame."""
        is_open = key in self._open
        is_trusted = bool(flagged.twin_of(readout)) or not (is_open or flagged.is_part_of_image(goes_on=True))
        if not self._trusts_flags.setdefault(readout.encoding, is_trusted):
            if is_open:
                yield Notice(EARLY_FLAGS)
                return
            frame = self._open[key] = _OpenFrame(flagged.encoding)
            for part in flagged.arrived:
                frame.add(part)
            counter = flagged.arrived[-1].readout.scan_counter
            yield Notice(f"{EARLY_FLAGS} from now on; the answer to readout {counter} is of part of a frame")

    def _end_at_flag(self, key: Key, readout: Readout) -> Iterator[Frame]:
        """Some writers flag only the last echo of the last interleaf, and others each echo."""
        count, is_later = len(self._open[key].arrived), False
        for other, frame in list(self._open.items()):
            if other == key:
                is_later = True
            elif other[:2] == key[:2] and len(frame.arrived) == count and frame.twin_of(readout):
                yield self._end(other)
            elif readout.flags & flags.LAST_IN_REPETITION and not (is_later and len(frame.arrived) < count):
                yield self._end(other, late=True)
        yield self._end(key)

    def _expected(self, frame: _OpenFrame) -> int:
        """The header's count of segments may be a navigator's, or too high, so the data must bear it out."""
        encoding, first, count = frame.encoding, frame.first, len(frame.arrived)
        lines = (encoding.interleaves or 1) * (encoding.partitions or 1)
        if lines == 1 and encoding.matrix and _is_plane_of_stack(first):
            lines = encoding.matrix[2]
        if 1 < count == lines == frame.segments and not continues(first, frame.arrived[1].readout):
            return lines  # the segments number the interleaves
        if first.encoding in self._segments:
            return lines * max(self._segments[first.encoding], frame.segments)
        declared = 1 if first.encoding in self._with_navigators else encoding.segments or 1
        in_segments = frame.segments > 1 or (
            declared > 1
            and count == lines
            and not any(part.readout.segment for part in frame.arrived)
            and falls_short_of_matrix([part.readout for part in frame.arrived], encoding)
        )
        return lines * max(declared, frame.segments) if in_segments else lines

    def _repeated(self, key: Key, twin: Readout) -> Frame | Notice:
        """An interleaf has come again: it is meant to, or was reacquired, or begins the next frame."""
        frame = self._open[key]
        if self._count and self._count > (frame.encoding.interleaves or 1):
            return Notice("a frame holds the same interleaf more than once; check roi.interleaves")
        if twin is frame.first:
            reacquired = self._counts_repetitions and twin.encoding in self._complete
        else:
            reacquired = self._counts_repetitions or twin is frame.arrived[-1].readout
        if not reacquired:
            return self._end(key, late=True)
        frame.remove(twin)
        return Notice("an interleaf came twice in a frame, with the same counters; the later one is used")

    def _is_late_segment(self, key: Key, readout: Readout) -> bool:
        ended = self._ended.get(key[:2])
        if self._count or not ended or frame_key(ended.first) != key or ended.twin_of(readout):
            return False
        pieces = ended.interleaves.get(_line_of(readout))
        if not pieces or readout.segment <= pieces[-1].segment:
            return False
        pieces.append(readout)
        self._segments[readout.encoding] = max(self._segments[readout.encoding], len(pieces))
        return True

    def _require_one_partition(self, readout: Readout) -> None:
        """A slice has one. A stack's readouts have kz, but for the one at kz = 0 if no counter shows it."""
        key, is_flat = (readout.encoding, readout.slice), readout.k_per_m.shape[1] < 3
        if is_flat and key not in self._slabs:
            self._slices.setdefault(key, readout.partition)
        elif key not in self._slices:
            self._slabs.add(key)
        if key in self._slices and (readout.partition != self._slices[key] or not is_flat):
            raise InputError(
                f"readout {readout.scan_counter} is of another partition (idx.kspace_encode_step_2, or kz) "
                "than the slice before it. For a 3-D stack, such as a stack of spirals, the header must "
                "give the depth of the matrix and the limits of kspace_encoding_step_2"
            )


def continues(first: Readout, then: Readout) -> bool:
    """Whether one readout's trajectory goes on where another's ends."""
    if len(first.k_per_m) < 2 or first.k_per_m.shape[1] != then.k_per_m.shape[1]:
        return False
    step, gap = np.linalg.norm(np.diff([*first.k_per_m[-2:], then.k_per_m[0]], axis=0), axis=1)
    return bool(gap <= _MAX_GAP * step)


def _is_plane_of_stack(readout: Readout) -> bool:
    k = readout.k_per_m
    return k.shape[1] == 3 and bool(np.ptp(k[:, 2]) < 1e-2 * np.abs(k).max())
