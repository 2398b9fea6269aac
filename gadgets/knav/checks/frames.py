"""Whether each frame is one whole image of one slice, as the header, the counters and the flags claim."""

import math
from collections.abc import Iterator

import numpy as np

from knav import flags
from knav.acquisition.collector import continues
from knav.acquisition.coverage import dimensions, with_axes
from knav.acquisition.frames import Frame
from knav.checks.following import FollowingCheck
from knav.checks.layout import LayoutChecks
from knav.geometry import angle_between
from knav.stream import Header, Notice, Readout

# All are heuristic.
_MAX_TURN_RAD = math.radians(10)
"""A head turns by less between two readouts of a frame."""
_MIN_SLICE_STEP = 0.9
"""A step of this share of the thickness, from one readout to the next, may be to another slice."""
_MIN_SPAN = 0.5
"""Partial Fourier leaves more than this share of the lines."""
_MIN_ALTERNATING = 0.3
"""Even the shortest echo train has this share of its lines in each direction."""
_MAX_HOLE = 0.2
"""A trajectory that begins or ends at k = 0 comes this near to it, in cycles per field of view."""


class FrameChecks:
    """Looks at each frame, after its answer, for signs that the scan is not what its header says."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._following = FollowingCheck("a slice")
        self._layouts: dict[int, LayoutChecks] = {}
        self._latest: dict[tuple[int, int], Readout] = {}
        """The last readout of each slice's latest frame."""
        self._sizes: set[tuple[int, int]] = set()
        """Each encoding space with each number of readouts that its frames have had."""
        self._polarities: dict[tuple[int, int, int], list[int]] = {}

    def add(self, frame: Frame) -> Iterator[Notice]:
        """The notices that this frame gives rise to."""
        last, count = frame.last, len(frame.arrived)
        before, self._latest[key] = self._latest.get(key := (last.encoding, last.slice)), last
        if before:
            yield from _boundary_notices(frame, before)
        if count > 1 or (before and before.frame is not last.frame and not frame.arrived[0].navigator):
            yield from _geometry_notices(frame, before)
        for readout, navigator, _ in frame.arrived:
            if navigator:
                self._following.add_pose(navigator.sent or navigator.pose)
            yield from self._following.add(key, readout.frame)
        if count > 1 and not all(each.data[0, 0] or each.data.any() for each, _, _ in frame.arrived):
            yield Notice("a frame holds a readout that is all zero, so its values are too low")
        if (last.encoding, count) not in self._sizes:
            self._sizes.add((last.encoding, count))
            yield from _coverage_notices(frame)
        if frame.encoding.has_lines:
            yield from self._polarity_notices(frame)
        if not (layout := self._layouts.get(last.encoding)):
            layout = self._layouts[last.encoding] = LayoutChecks(frame.encoding, self._header.tr_s)
        yield from layout.add(frame)

    def _polarity_notices(self, frame: Frame) -> Iterator[Notice]:
        """Lines are reversed in every frame alike: none, about every second, or all of a later echo."""
        pattern = [part.readout.flags & flags.REVERSE for part in frame.arrived]
        key = frame.last.encoding, frame.last.contrast, len(pattern)
        share = 1 - pattern.count(0) / len(pattern)
        is_regular = (
            share in (0, frame.last.contrast > 0) or _MIN_ALTERNATING <= share <= 1 - _MIN_ALTERNATING
        )
        if self._polarities.setdefault(key, pattern) != pattern or not is_regular:
            yield Notice(
                "flag 22 (reverse) is set in an unusual pattern; a line with a wrong one is mirrored"
            )

    def close(self) -> Iterator[Notice]:
        """The notices that the end of the scan gives rise to."""
        for layout in self._layouts.values():
            yield from layout.close()


def _coverage_notices(frame: Frame) -> Iterator[Notice]:
    """Gaps are left to the gadgets, which know whether they can unfold them."""
    encoding, axes = frame.encoding, 2 + frame.is_slab
    if encoding.has_lines and encoding.fov_mm:
        places = np.array([readout.k_per_m[0, 1:] for readout in frame.readouts])
        spans = np.rint(np.ptp(places, axis=0) * encoding.fov_mm[1:axes] / 1000).astype(int) + 1
        for axis, (span, declared) in enumerate(
            zip(spans, (encoding.interleaves, encoding.partitions), strict=False), 1
        ):
            if span > (declared or 1):
                yield Notice(
                    f"a frame spans {span} steps of idx.kspace_encode_step_{axis}, more than the {declared} "
                    "of the header's encodingLimits; each line is placed by its counter"
                )
            elif span <= _MIN_SPAN * (declared or 1):
                yield Notice(
                    f"warning: a frame spans only {span} of the header's {declared} steps of "
                    f"idx.kspace_encode_step_{axis}, so it is no image; check that counter, those that keep "
                    "frames apart, and the last-in-slice flags"
                )
        return
    if (spanned := dimensions(frame.readouts)) < axes:
        shape = "plane" if spanned == 2 else "line"
        yield Notice(
            f"warning: a frame of {len(frame.arrived)} readout(s) covers only a {shape} of k-space, so it is "
            "no image; check the header's encodingLimits or roi.interleaves, the counters, and the "
            "last-in-slice flags"
        )
    elif encoding.fov_mm:
        scale = np.divide(encoding.fov_mm[:axes], 1000)
        radii = [np.linalg.norm(with_axes(each.k_per_m, axes) * scale, axis=1) for each in frame.readouts]
        if (hole := min(min(each[0], each[-1]) for each in radii)) == min(map(np.min, radii)) > _MAX_HOLE:
            yield Notice(
                f"a frame comes no nearer to the centre of k-space than {hole:.1f} cycles per field of view, "
                "so its values lack the strongest signal; check traj and discard_pre"
            )


def _boundary_notices(frame: Frame, before: Readout) -> Iterator[Notice]:
    """A frame may really be the rest of the one before it."""
    last = frame.last
    if before.set != last.set and before.interleaf == last.interleaf and continues(before, last):
        yield Notice(
            "a trajectory goes on from one idx.set to the next, but each set is a frame of its own; "
            "number the pieces of a readout by idx.segment"
        )
    if before.repetition == last.repetition and before.interleaf < frame.first.interleaf:
        yield Notice(
            "encode steps go on past the end of a frame; if they belong to it, check the header's "
            "encodingLimits or set roi.interleaves, and check the last-in-slice flags"
        )


def _geometry_notices(frame: Frame, before: Readout | None) -> Iterator[Notice]:
    """Changes of geometry are read as the scanner's following the head, which these are too large for."""
    first, thickness_mm = frame.first.frame, frame.encoding.fov_mm[2] if frame.encoding.fov_mm else 0
    previous = before.frame if before else first
    for readout, navigator, _ in frame.arrived:
        now = readout.frame
        if now is not first and angle_between(now.rotation, first.rotation) > _MAX_TURN_RAD:
            yield Notice(
                "the direction vectors turn within a frame, which is read as following the head; "
                "interleaves must differ in traj"
            )
        if now is not previous and not navigator:
            step_mm = (now.translation_mm - previous.translation_mm) @ now.rotation[:, 2]
            if 0 < _MIN_SLICE_STEP * thickness_mm < abs(step_mm):
                yield Notice(
                    f"warning: the position of slice {readout.slice} jumps by its thickness or more, which "
                    "is read as following the head; different slices must differ in idx.slice"
                )
        previous = now
