"""What the operator should know of a scan's frames and filters. It is worked out after each answer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

from knav.acquisition.collector import continues
from knav.acquisition.frames import COUNTERS, Frame, declared_counters
from knav.geometry import angle_between
from knav.regions.settings import RoiSettings
from knav.roi.filters import Quality
from knav.roi.runtime import FilterRuntime, Measurement
from knav.stream import Encoding, Header, Notice, Readout

# All are chosen.
_MIN_CONCENTRATION = 0.5
"""Below it a region is reported as too small for its trajectory."""
_MAX_UNUSED = 0.01
"""The share of samples beyond the filters' band that goes unreported."""
_MAX_TURN_RAD = math.radians(10)
"""A head turns by less between two readouts of a frame."""
_MIN_SLICE_STEP = 0.9
"""A step of this share of the thickness, from one readout to the next, may be to another slice."""
_counters_of = attrgetter(*COUNTERS)


@dataclass
class _Reported:
    """What has been seen and said of one slice."""

    last: Readout | None = None
    """The last readout of its previous frame."""
    quality_at_restart: int | None = None
    """The `FilterRuntime.restarts` at which its filters were described."""
    coil_reset: bool = False


class FrameChecks:
    """Looks at each answered frame for signs that the scan is not what the header and the settings say."""

    def __init__(self, header: Header, settings: RoiSettings) -> None:
        self._declared, self._settings = declared_counters(header), settings
        self._first_counters: tuple[int, ...] | None = None
        self._slices: dict[FilterRuntime, _Reported] = {}

    def notices(self, frame: Frame, runtime: FilterRuntime, measurement: Measurement) -> Iterator[Notice]:
        """The notices for a frame that this runtime has just measured."""
        reported = self._slices.get(runtime) or self._slices.setdefault(runtime, _Reported())
        last, before = frame.last, reported.last
        reported.last = last
        if runtime.combiner.was_reset and not reported.coil_reset:
            reported.coil_reset = True
            yield Notice(
                f"slice {last.slice} began with a short or empty frame: its values before readout "
                f"{last.scan_counter} are not to be trusted, and its coil weights were set again"
            )
        if before:
            yield from _boundary_notices(frame, before)
        yield from self._content_notices(frame, runtime.full_counts[last.contrast, last.set], measurement)
        if len(frame.arrived) > 1 or (before and before.frame is not last.frame):
            yield from _geometry_notices(frame, before)
        if not before or _counters_of(last) != _counters_of(before):
            yield from self._counter_notices(_counters_of(last))
        if measurement.filters and reported.quality_at_restart != runtime.restarts:
            reported.quality_at_restart = runtime.restarts
            yield from _quality_notices(measurement.filters.quality, runtime.names, last.slice)
        if runtime.has_just_overflowed:
            yield Notice("the frames keep changing their trajectory, and each new one takes a design")

    def _content_notices(self, frame: Frame, full: int, measurement: Measurement) -> Iterator[Notice]:
        count, (last, navigator, _) = len(frame.arrived), frame.arrived[-1]
        if full > 1 and not all(each.data[0, 0] or each.data.any() for each, _, _ in frame.arrived):
            yield Notice("a frame holds a readout that is all zero, so its values are too low")
        if navigator and navigator.offset_hz and self._settings.follow_frequency and not last.dwell_s:
            yield Notice("imaging readouts have no sample_time_us, so the frequency offset stays in them")
        if count < full:
            yield Notice(f"a frame came with {count} of {full} readouts; its values are NaN")
        elif any(map(math.isnan, measurement.values.values())):
            yield Notice("a frame holds NaN or infinity; its values are NaN")
        elif frame.ended_late:
            yield Notice(
                f"a frame had {full} readouts where {frame.expected} were expected, so its answer waited "
                f"for what came next; if {full} is right, set roi.interleaves = {full}"
            )

    def _counter_notices(self, counters: tuple[int, ...]) -> Iterator[Notice]:
        self._first_counters = self._first_counters or counters
        for name, first, value in zip(COUNTERS, self._first_counters, counters, strict=True):
            if value != first and name not in self._declared:
                yield Notice(
                    f"frames differ in idx.{name} and each has its own row, but roi.tsv has no {name} "
                    "column, as the header's encodingLimits count only one"
                )


def encoding_notices(encoding: Encoding, *, unfolds: bool) -> Iterator[Notice]:
    """The notices for acceleration that the filters do not undo."""
    if encoding.multiband > 1:
        yield Notice(
            f"the header has a multiband_factor of {encoding.multiband}: the slices are not separated, so "
            "each value holds signal from all that are excited together"
        )
    if encoding.acceleration > 1 and not unfolds:
        yield Notice(
            f"the header has an accelerationFactor of {encoding.acceleration}: the filters do not unfold "
            "without coil maps, so each value holds the signal that aliases onto its region"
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
        yield Notice("encode steps go on past the end of a frame; if they belong to it, set roi.interleaves")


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
                    f"the position of slice {readout.slice} jumps by its thickness or more, which is read as "
                    "following the head; different slices must differ in idx.slice"
                )
        previous = now


def _quality_notices(quality: Quality, names: Sequence[str], index: int) -> Iterator[Notice]:
    concentrations = quality.concentrations
    text = (
        f"{quality.kind} for slice {index}: concentration {concentrations.min():.3f} to "
        f"{concentrations.max():.3f}, noise up to {quality.noise_gains.max():.2f} times {quality.baseline}"
    )
    if quality.unused_share > _MAX_UNUSED:
        text += f"; {quality.unused_share:.0%} of the samples lie beyond {quality.band} and are not used"
    yield Notice(text)
    for name, concentration in zip(names, concentrations, strict=True):
        if concentration < _MIN_CONCENTRATION:
            yield Notice(
                f"slice {index}: region {name!r} is too small for the trajectory, which resolves "
                f"{quality.resolution_mm:.3g} mm: {1 - concentration:.0%} of its filter lies outside it; "
                "enlarge it, or see knav design"
            )
