"""What the operator should know of a scan's values and filters. It is worked out after each answer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from knav.acquisition.frames import Frame
from knav.regions.settings import RoiSettings
from knav.roi.filters import Quality
from knav.roi.runtime import FilterRuntime, Measurement
from knav.stream import Notice

# All are chosen.
_MIN_CONCENTRATION = 0.5
"""Below it a region is reported as too small for its trajectory."""
_MAX_UNUSED = 0.01
"""The share of samples beyond the filters' band that goes unreported."""
_SHORT = "readouts were lost, or have wrong counters or flags"


@dataclass
class _Reported:
    """What has been seen and said of one slice."""

    quality_at_restart: int | None = None
    """The `FilterRuntime.restarts` at which its filters were described."""
    coil_reset: bool = False


class ValueNotices:
    """Says how good each slice's filters are, and why a frame's values are missing or late."""

    def __init__(self, settings: RoiSettings) -> None:
        self._settings = settings
        self._slices: dict[FilterRuntime, _Reported] = {}

    def notices(self, frame: Frame, runtime: FilterRuntime, measurement: Measurement) -> Iterator[Notice]:
        """The notices for a frame that this runtime has just measured."""
        reported = self._slices.get(runtime) or self._slices.setdefault(runtime, _Reported())
        last = frame.last
        if (runtime.combiner.was_reset or runtime.restarts) and runtime.names and not reported.coil_reset:
            reported.coil_reset = True
            yield Notice(
                f"slice {last.slice} began with a short or empty frame: its values before readout "
                f"{last.scan_counter} are not to be trusted, and its coil weights were set again; {_SHORT}"
            )
        yield from self._content_notices(frame, runtime.full_counts[last.contrast, last.set], measurement)
        if measurement.filters and reported.quality_at_restart != runtime.restarts:
            reported.quality_at_restart = runtime.restarts
            yield from _quality_notices(measurement.filters.quality, runtime.names, last.slice)
        if runtime.has_just_overflowed:
            yield Notice("the frames keep changing their trajectory, and each new one takes a design")

    def _content_notices(self, frame: Frame, full: int, measurement: Measurement) -> Iterator[Notice]:
        count, (last, navigator, _) = len(frame.arrived), frame.arrived[-1]
        if navigator and navigator.offset_hz and self._settings.follow_frequency and not last.dwell_s:
            yield Notice("imaging readouts have no sample_time_us, so the frequency offset stays in them")
        if count < full:
            yield Notice(f"a frame came with {count} of {full} readouts; its values are NaN; {_SHORT}")
        elif any(map(math.isnan, measurement.values.values())) and not frame.has_receiver_fault:
            yield Notice("a frame holds NaN or infinity; its values are NaN")
        elif frame.ended_late:
            yield Notice(
                f"a frame had {full} readouts where {frame.expected} were expected, so its answer waited "
                f"for what came next; if {full} is right, set roi.interleaves = {full}, and otherwise "
                f"{_SHORT}"
            )


def encoding_notices(frame: Frame, *, unfolds: bool) -> Iterator[Notice]:
    """The notices for acceleration that the filters do not undo, at a slice's first frame."""
    encoding = frame.encoding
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
    elif not unfolds and frame.is_undersampled:
        yield Notice(
            f"warning: a frame of {len(frame.arrived)} readout(s) leaves gaps in k-space, and there are no "
            "coil maps, so each value holds the signal that aliases onto its region. If the scan is not "
            "accelerated, check the header's field of view and encodingLimits, the counters, and the "
            "last-in-slice flags"
        )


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
