"""The ROI gadget: imaging readouts in, one value per region and frame out."""

import math
from collections.abc import Generator, Iterable, Iterator, Mapping

from knav.acquisition.collector import FrameCollector
from knav.acquisition.frames import Frame, Key, frame_key
from knav.arrays import Array
from knav.calibration.calibration import Calibration
from knav.chain import Gadget
from knav.checks.frames import FrameChecks
from knav.errors import InputError
from knav.geometry import surface_change_mm
from knav.regions.settings import RoiSettings
from knav.regions.shapes import expand
from knav.regions.spaces import in_scanner, into_scanner
from knav.roi.lookahead import Lookahead
from knav.roi.notices import ValueNotices
from knav.roi.planning import Planner
from knav.roi.runtime import FilterRuntime, Measurement
from knav.roi.sums import SliceSums
from knav.roi.volumes import VolumeMeans
from knav.stream import (
    AnatomyResult,
    GradientDelays,
    Header,
    Notice,
    Planned,
    PoseResult,
    Readout,
    Result,
    RoiResult,
)
from knav.volume import Volume
from knav.volumes.series import ScannerVolume

_SAME_PLACE_MM = 0.5
"""An alignment that moves the head's surface by less is not worth new filters. This is heuristic."""


class RoiGadget(Gadget):
    """Answers every frame of imaging readouts with a `RoiResult`, or one for each of its simultaneous slices.

    In a `Chain` it goes after the `MotionGadget`, whose poses and frequency offsets its filters follow.
    After a `ScoutGadget`, it uses the coil maps for 3-D and undersampled frames. Volumes that the scanner has
    reconstructed are answered with each region's mean.
    """

    def __init__(
        self,
        settings: RoiSettings,
        *,
        volumes: Mapping[str, Volume] | None = None,
        field_hz: Volume | None = None,
        previews: bool = False,
    ) -> None:
        """`volumes`: the regions' masks, by the names in their `mask` keys.

        `field_hz`: the field map of the head in its reference pose, for off-resonance correction; NaN
        where there is no tissue. A scout's takes its place, unless the settings name a `field_map`.

        `previews`: also give each sound frame, after its answer, for the server's pictures.
        """
        self._settings, self._volumes, self._previews = settings, volumes or {}, previews
        self._blank = {region.name: math.nan for region in expand(settings.regions, self._volumes)}
        if unplaced := [region.name for region in settings.regions if region.space == "template"]:
            raise InputError(f"region {unplaced[0]!r} is in a template's space, which only the server maps")
        self._calibration = Calibration(
            field_hz, uses_scout_field=settings.uses_scout_field, per_coil=settings.per_coil
        )
        self._needs_anatomy = any(region.space == "anatomy" for region in settings.regions)
        self._to_scanner: Array | None = None
        """The alignment of the anatomical image with which the regions were placed."""
        self._start(Header())

    def on_header(self, header: Header) -> Iterable[Result]:
        """Keep the header, for each encoding space's field of view and interleaves."""
        self._start(header)
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        """Keep the latest pose, what a scout has shown, and where the anatomical image lies."""
        self._calibration.add_result(result)
        if isinstance(result, PoseResult):
            self._frames.add_pose(result)
            self._lookahead.after_pose(result)
        elif isinstance(result, AnatomyResult) and self._moves_regions(result.to_scanner):
            self._to_scanner = result.to_scanner
            self._place_anew()
            return self._catch_up()
        elif isinstance(result, ScannerVolume):
            return self._answer_volume(result)
        elif isinstance(result, GradientDelays):
            self._planner.renew_delay()
        elif isinstance(result, Planned):
            return self._planner.design_ahead(result.frames, self._header)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Collect noise and imaging readouts, and answer each frame that ends."""
        self._calibration.add_readout(readout)
        yield from self._answer(self._frames.add(readout))
        if readout.role == "navigator":
            self._lookahead.after_navigator(readout)

    def on_close(self) -> Iterator[Result]:
        """Answer the frames that are still open, and report regions that were on no slice."""
        yield from self._answer(self._frames.close())
        yield from self._checks.close()
        if any(sums.lacks_slices for sums in self._sums.values() if sums):
            yield Notice(
                "the first volume had fewer slices than the header, so its sums over slices are missing; "
                "roi.sum_slices = false gives each slice's values"
            )
        yield from self._planner.placer.report_unplaced()

    def _start(self, header: Header) -> None:
        self._header, self._frames = header, FrameCollector(header, self._settings.interleaves)
        self._checks = FrameChecks(header)
        self._unaligned: dict[Key, Frame] = {}
        """The latest frame of each slice and echo, for as long as regions wait for the anatomical image."""
        self._place_anew()

    def _moves_regions(self, to_scanner: Array) -> bool:
        if not self._needs_anatomy:
            return False
        if self._to_scanner is None:
            return True
        return surface_change_mm(to_scanner, self._to_scanner) >= _SAME_PLACE_MM

    def _place_anew(self) -> None:
        """Forget all filters. Regions in the anatomy's space are left out until it has been aligned."""
        settings, volumes = in_scanner(self._settings), self._volumes
        if self._to_scanner is not None:
            settings, volumes = into_scanner(self._settings, self._volumes, self._to_scanner)
        self._planner, self._lookahead = Planner(settings, volumes, self._calibration), Lookahead()
        self._notices, self._placed = ValueNotices(settings), (settings, volumes)
        self._means: VolumeMeans | None = None
        self._runtimes: dict[object, FilterRuntime] = {}
        self._sums: dict[tuple[int, int | None], SliceSums | None] = {}
        """By encoding space and its number of slices; None where each slice has values of its own."""

    def _catch_up(self) -> Iterator[Notice]:
        """Measure the frames again that came before the alignment, so that their volume's sums are whole."""
        frames, self._unaligned = self._unaligned, {}
        for frame in frames.values():
            runtime = yield from self._runtime(frame)
            self._results(frame, runtime.measure(frame) if runtime else None)

    def _runtime(self, frame: Frame) -> Generator[Notice, None, FilterRuntime | None]:
        """Each echo of a multiband group has phases of its own, which only a sound frame can show."""
        key = (frame_key(frame.last), frame.group) if frame.group else (frame.last.encoding, frame.last.slice)
        if not (runtime := self._runtimes.get(key)) and (not frame.group or frame.has_signal):
            runtime = self._runtimes[key] = yield from self._planner.runtime(frame)
        return runtime

    def _answer(self, ended: Iterable[Frame | Notice]) -> Iterator[Result]:
        for frame in ended:
            if isinstance(frame, Notice):
                yield frame
            elif runtime := (yield from self._runtime(frame)):
                measurement = runtime.measure(frame)
                yield from self._results(frame, measurement)
                yield from self._after_answer(frame, runtime, measurement)
            else:
                yield from self._results(frame, None)
                yield Notice("a multiband frame holds NaN, infinity or only zeros; its values are NaN")

    def _answer_volume(self, volume: ScannerVolume) -> Iterator[Result]:
        is_first = not self._means
        means = self._means = self._means or VolumeMeans(*self._placed, volume)
        yield from means.notices() if is_first else ()
        yield means.result(volume, self._blank)
        if is_first and self._previews:
            yield means.preview(volume)

    def _results(self, frame: Frame, measurement: Measurement | None) -> list[RoiResult]:
        last, within_s, results = frame.last, self._settings.near_rejected_s, list[RoiResult]()
        if (key := (last.encoding, frame.encoding.slices)) not in self._sums:
            self._sums[key] = SliceSums(key[1]) if self._settings.sums_slices(frame.encoding) else None
        sums, has_fault = self._sums[key], frame.has_receiver_fault
        near_rejected = any(part.follows_rejection(within_s) for part in frame.parts)
        for n, index in enumerate(frame.slices):
            values, through_plane_mm, flagged = measurement.on_slice(n) if measurement else ({}, {}, ())
            is_faulty = has_fault
            if sums and measurement:
                values, flagged, is_faulty = sums.add(last, index, values, flagged, is_faulty=is_faulty)
            result = RoiResult(
                scan_counter=last.scan_counter,
                time_s=last.time_s,
                values=self._blank | values,
                repetition=last.repetition,
                slice=index,
                contrast=last.contrast,
                set=last.set,
                phase=last.phase,
                average=last.average,
                through_plane_mm=through_plane_mm,
                through_plane=flagged,
                near_rejected=near_rejected,
                receiver_fault=is_faulty,
                is_summed=bool(sums),
                navigator=self._frames.navigator,
            )
            results.append(result)
        return results

    def _after_answer(
        self, frame: Frame, runtime: FilterRuntime, measurement: Measurement
    ) -> Iterator[Result]:
        """The answer has gone, so none of this delays it."""
        yield from self._checks.add(frame)
        yield from self._notices.notices(frame, runtime, measurement)
        if self._needs_anatomy and self._to_scanner is None:
            self._unaligned[frame_key(frame.first)] = frame
        if filters := measurement.filters:
            motion = measurement.displacement.stretches[-1].motion
            if self._frames.navigator and self._settings.follow_pose:
                filters.anticipate(motion)
            is_shown = self._previews and measurement.values[0].get(runtime.names[0], 0) > 0
            if is_shown and (preview := filters.preview(frame.readouts, motion)):
                yield preview
        self._lookahead.after_frame(frame, runtime, filters)
