"""What the operator should know of a scan's values and filters. It is worked out after each answer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from knav.acquisition.frames import NOT_SEPARATED, Frame
from knav.calibration.maps import FrameMaps
from knav.regions.settings import RoiSettings
from knav.roi.filters import Quality, Separation
from knav.roi.runtime import FilterRuntime, Measurement
from knav.stream import Notice

# All are chosen.
_MIN_CONCENTRATION = 0.5
"""Below it a region is reported as too small for its trajectory."""
_MAX_UNUSED = 0.01
"""The share of samples beyond the filters' band that goes unreported."""
_MAX_LEAKAGE = 0.1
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
        self._separations: dict[int, dict[str, Separation]] = {}
        """Those of the regions on each multiband slice so far."""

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
            yield from _quality_notices(measurement.filters.quality, runtime.names, frame)
        if frame.group and last.slice not in self._separations and (measurement.filters or not runtime.names):
            found = measurement.filters.quality.separations if measurement.filters else ()
            self._separations |= dict(zip(frame.slices, runtime.regions.by_slice(found), strict=True))
            if len(self._separations) == frame.encoding.slices:
                yield from _separation_notices(list(self._separations.values()))
        if runtime.has_just_overflowed:
            yield Notice("the frames keep changing their trajectory, and each new one takes a design")

    def _content_notices(self, frame: Frame, full: int, measurement: Measurement) -> Iterator[Notice]:
        count, (last, navigator, _) = len(frame.arrived), frame.arrived[-1]
        if navigator and navigator.offset_hz and self._settings.follow_frequency and not last.dwell_s:
            yield Notice("imaging readouts have no sample_time_us, so the frequency offset stays in them")
        if count < full:
            yield Notice(f"a frame came with {count} of {full} readouts; its values are NaN; {_SHORT}")
        elif not frame.has_receiver_fault and any(
            any(map(math.isnan, on.values())) for on in measurement.values
        ):
            yield Notice("a frame holds NaN or infinity; its values are NaN")
        elif frame.ended_late:
            yield Notice(
                f"a frame had {full} readouts where {frame.expected} were expected, so its answer waited "
                f"for what came next; if {full} is right, set roi.interleaves = {full}, and otherwise "
                f"{_SHORT}"
            )


def encoding_notices(frame: Frame, maps: FrameMaps) -> Iterator[Notice]:
    """The notices on acceleration, and on what the filters do not undo of it, at a slice's first frame."""
    encoding, unfolds = frame.encoding, bool(maps.coils)
    yield from map(Notice, maps.caipi.notices if maps.caipi else ())
    if encoding.multiband > 1 and not frame.group:
        yield Notice(
            f"{NOT_SEPARATED.format(encoding.multiband)}, so each value holds signal from all of them"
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


def _separation_notices(slices: Sequence[dict[str, Separation]]) -> Iterator[Notice]:
    """Each region's g-factor and leakage, over all the slices that it lies on. The worst come first."""
    found = {}
    for name in dict.fromkeys(name for regions in slices for name in regions):
        total = Separation(*np.sum([regions[name] for regions in slices if name in regions], axis=0) + 1e-300)
        found[name] = math.sqrt(total.leaked / total.own), math.sqrt(total.noise / total.noise_alone)
    for name, (leakage, gain) in sorted(found.items(), key=lambda item: item[1], reverse=True):
        text = (
            f"region {name!r} has a noise gain (g-factor) of {gain:.2f}, and by the coil maps a leakage of "
            f"{leakage:.1%} from the slices that are excited with it"
        )
        yield Notice.warning(text) if leakage > _MAX_LEAKAGE else Notice(text, is_routine=True)


def _quality_notices(quality: Quality, names: Sequence[str], frame: Frame) -> Iterator[Notice]:
    concentrations, index = quality.concentrations, "+".join(map(str, frame.slices))
    text = (
        f"{quality.kind} for slice {index}: concentration {concentrations.min():.3f} to "
        f"{concentrations.max():.3f}, noise up to {quality.noise_gains.max():.2f} times {quality.baseline}"
    )
    if ignores_samples := bool(quality.unused_share > _MAX_UNUSED):
        text += f"; {quality.unused_share:.0%} of the samples lie beyond {quality.band} and are not used"
    yield Notice(text, is_routine=not ignores_samples)
    for name, concentration in zip(names, concentrations, strict=True):
        if concentration < _MIN_CONCENTRATION:
            yield Notice(
                f"slice {index}: region {name!r} is too small for the trajectory, which resolves "
                f"{quality.resolution_mm:.3g} mm: {1 - concentration:.0%} of its filter lies outside it; "
                "enlarge it, or see knav design"
            )
