"""From a scan's frames to series of volumes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from knav.acquisition.followed import FollowedMotion
from knav.acquisition.frames import Frame, Key, PosedReadout
from knav.arrays import Array
from knav.calibration.calibration import Calibration
from knav.calibration.maps import FrameMaps
from knav.encoding.grid import ImageGrid
from knav.geometry import Pose, along_slice, surface_change_mm
from knav.images import given
from knav.images.in_plane import coil_shading, unshaded, unwarped
from knav.images.queue import FrameQueue, QueuedFrame
from knav.images.regions import placed_regions
from knav.images.results import Method, SeriesLayout, SeriesVolume
from knav.images.samples import FrameSamples
from knav.images.sense import SenseModel, SenseModels
from knav.images.settings import ImagesSettings
from knav.images.slab.frames import Slabs
from knav.images.stacking import SliceImage, SliceStacker
from knav.images.timing import FrameTiming
from knav.regions.settings import RoiSettings
from knav.regions.spaces import in_scanner, into_scanner
from knav.stream import AnatomyResult, Encoding, ImageMotion, Notice, PoseResult, Readout, Result, ScoutResult
from knav.volume import Volume
from knav.volumes.series import ScannerVolume

_MAX_SERIES = 64
_TOO_MANY_SERIES = Notice(f"images: the scan has over {_MAX_SERIES} series, and the later ones are left out")
_ELSEWHERE_MM = 1.0
"""A head whose surface begins this far from its reference pose takes the grid along. This is heuristic."""


class _Unsolved(NamedTuple):
    """A frame that is ready for its model."""

    frame: Frame
    central: PosedReadout
    model: SenseModel | None
    """None if the frame cannot be used, or has been solved."""
    data: Array | None
    images: list[SliceImage]
    """The image of each of its slices, which is NaN until then."""


class Reconstruction:
    """Solves each frame, and stacks the slices of each time point into a `SeriesVolume`.

    It is shown every readout and result of the scan, and the frames that a `FrameCollector` makes of them.
    """

    def __init__(
        self,
        settings: ImagesSettings,
        roi: RoiSettings | None = None,
        volumes: Mapping[str, Volume] | None = None,
        field_hz: Volume | None = None,
        *,
        has_navigators: bool = True,
        is_time_series: bool = True,
    ) -> None:
        """The arguments are those of `ImagesGadget`. Without a field map of their own, images use `roi`'s."""
        self._settings, self._roi, self._volumes = settings, roi, volumes or {}
        self._placed = (in_scanner(roi), self._volumes) if roi else None
        uses_scout_field = not settings.field_map and (not roi or roi.uses_scout_field)
        self._calibration = Calibration(
            field_hz if settings.off_resonance else None,
            uses_scout_field=settings.off_resonance and uses_scout_field,
            from_any_centre=True,
        )
        self._models, self._queue = SenseModels(self._calibration, settings.ridge), FrameQueue()
        self._plan = _SlicePlan(follows_head=settings.realign and has_navigators)
        self._slabs = Slabs(settings, self._calibration, has_navigators=has_navigators)
        self._grids: dict[tuple[int, bool], ImageGrid] = {}
        self._stackers: dict[Key, SliceStacker] = {}
        self._has_navigators, self._is_time_series = has_navigators, is_time_series
        self._given: dict[Key, SeriesLayout] = {}
        """The series of the scanner's own volumes."""
        self._regions: list[dict[str, Array]] = []
        """Each series' regions, until its first volume takes them along."""

    def add_result(self, result: Result) -> None:
        """Learn from a result of any kind."""
        self._calibration.add_result(result)
        if isinstance(result, PoseResult):
            self._slabs.trace.add(result)
        elif isinstance(result, ScoutResult):
            self._models.clear()
        elif isinstance(result, AnatomyResult) and self._roi:
            self._placed = into_scanner(self._roi, self._volumes, result.to_scanner)

    def add_readout(self, readout: Readout, navigator: PoseResult | None) -> None:
        """Learn from a readout of any role, which came after this pose."""
        self._calibration.add_readout(readout)
        self._plan.add(readout, navigator)

    def add_frame(self, frame: Frame) -> Iterator[SeriesVolume | Notice]:
        """Take a frame, and give the volumes that are now complete."""
        self._queue.add(frame)
        for batch in self._queue.due(waits_for_batch=self._models.prefers_batches):
            yield from self._solve(batch)

    def add_volume(self, volume: ScannerVolume) -> Iterator[SeriesVolume | Notice]:
        """Take a volume that the scanner has reconstructed, and give it realigned."""
        key = tuple(volume.series_counters.values())
        if key not in self._given:
            self._given[key] = given.layout_of(volume, len(self._regions))
            self._regions.append(given.regions_on(volume, *self._placed) if self._placed else {})
        return self._finished([given.in_series(volume, self._given[key], realign=self._settings.realign)])

    def close(self) -> Iterator[SeriesVolume | Notice]:
        """Give the volumes that still wait."""
        for batch in self._queue.drain():
            yield from self._solve(batch)
        for stacker in self._stackers.values():
            yield from self._finished(stacker.close())

    def _solve(self, batch: list[QueuedFrame]) -> Iterator[SeriesVolume | Notice]:
        notices: list[Notice] = []
        for model, group in groupby(
            (self._prepare(each, notices) for each in batch), lambda each: each.model
        ):
            alike = list(group)
            solved = self._solved(model, alike) if model else (each.images for each in alike)
            for each, images in zip(alike, solved, strict=True):
                for image in images:
                    yield from self._stack(each.frame, image)
        yield from notices

    def _solved(self, model: SenseModel, alike: list[_Unsolved]) -> Iterator[list[SliceImage]]:
        is_placed = any(each.images[0].placement for each in alike)
        oversample = not alike[0].frame.is_slab and (model.leaves_distortion or is_placed)
        solved = model.magnitudes(
            [each.data for each in alike if each.data is not None], oversample=oversample
        )
        for each, data in zip(alike, solved, strict=True):
            parts = zip(each.images, np.split(data, len(each.images), axis=2), strict=True)
            yield [self._in_plane(replace(image, data=part), each, model) for image, part in parts]

    def _in_plane(self, image: SliceImage, source: _Unsolved, model: SenseModel) -> SliceImage:
        """Take the distortion and the coils' shading out of a slice, where the model has left them."""
        data, scout, central = image.data, self._calibration.scout, source.central
        placement = along_slice(central.placement, source.frame.slices[image.slice])
        affine = replace(image, placement=placement).in_head.affine
        if model.leaves_distortion and model.maps.field_map and image.timing.blips:
            data = unwarped(Volume(data, affine), model.maps.field_map, image.timing.blips)
        if scout and image.placement and not (source.frame.is_slab or model.maps.coils):
            data = unshaded(Volume(data, affine), central.head, coil_shading(scout.head))
        return replace(image, data=data)

    def _prepare(self, queued: QueuedFrame, notices: list[Notice]) -> _Unsolved:
        settings, frame = self._settings, queued.frame
        samples, model, methods = FrameSamples(frame), None, set[Method]()
        readout = samples.central.readout
        if (key := (readout.encoding, frame.is_slab)) not in self._grids:
            self._grids[key] = ImageGrid.of(samples.k_per_m, frame.encoding, settings.matrix)
        grid = self._grids[key]
        planned, data = self._plan.geometries[readout.encoding, readout.slice], None
        is_realigned = bool(any(part.navigator for part in frame.parts) and settings.realign)
        placement = samples.central.placement if is_realigned else None
        magnitudes = None
        if fault := _fault(queued):
            where = f"slice {readout.slice} of repetition {readout.repetition}"
            notices.append(Notice(f"images: {where} {fault}, and is NaN"))
        elif slab := self._slabs.lines(samples, grid):
            maps = self._models.maps(samples, notices, wants_coils=is_realigned)
            magnitudes = self._slabs.solve(slab, maps, planned if is_realigned else None, notices)
            placement = None
            methods = _methods(maps)
        else:
            data, k_per_m = samples.corrected(
                grid, realign=settings.realign, demodulate=settings.off_resonance
            )
            model = self._models.model(samples, k_per_m, grid, notices)
            methods = _methods(model.maps)
        methods |= {Method.RECEIVER_FAULT} if frame.has_receiver_fault else set()
        methods |= {Method.REALIGNED} if is_realigned else set()
        methods |= set() if self._has_navigators else {Method.EXTERNAL_POSES}
        image = SliceImage(
            data=np.full(grid.volume_shape, np.nan, np.float32) if magnitudes is None else magnitudes,
            grid=grid,
            planned=planned,
            placement=placement,
            motion=_motion(samples.central, planned, is_taken_out=is_realigned),
            slice=readout.slice,
            repetition=readout.repetition,
            average=readout.average,
            time_s=readout.time_s,
            scan_counter=frame.last.scan_counter,
            methods=frozenset(methods),
            timing=FrameTiming.of(samples, grid.fov_mm),
        )
        images = [image.moved(index, offset_mm) for index, offset_mm in frame.slices.items()]
        return _Unsolved(frame, samples.central, model, data, images)

    def _stack(self, frame: Frame, image: SliceImage) -> Iterable[SeriesVolume | Notice]:
        readout, encoding = frame.first, frame.encoding
        counters = {name: getattr(readout, name) for name in ("contrast", "set", "phase")}
        counters |= {f"user_{n}": value for n, value in enumerate(readout.user)}
        key = (readout.encoding, image.grid, len(readout.data), *counters.values())
        if key not in self._stackers:
            if len(self._stackers) == _MAX_SERIES:
                return [_TOO_MANY_SERIES]
            self._stackers[key] = SliceStacker(
                encoding.slices, counters, partial(self._register, encoding), learns=self._is_time_series
            )
        return self._finished(self._stackers[key].add(image))

    def _register(
        self, encoding: Encoding, layout: SeriesLayout, stack: Sequence[SliceImage]
    ) -> SeriesLayout:
        """Number a new series, and place the regions on it."""
        self._regions.append(placed_regions(*self._placed, layout, stack, encoding) if self._placed else {})
        return replace(layout, number=len(self._regions) - 1, user_counters=encoding.user_counters)

    def _finished(self, results: Iterable[SeriesVolume | Notice]) -> Iterator[SeriesVolume | Notice]:
        for result in results:
            if isinstance(result, Notice):
                yield result
            elif result.series >= _MAX_SERIES:
                yield _TOO_MANY_SERIES
            else:
                regions, self._regions[result.series] = self._regions[result.series], {}
                yield replace(result, regions=regions, correction=self._slabs.correction(result))


class _SlicePlan:
    """Where the series have each slice: as it was planned, before the scanner followed the head."""

    def __init__(self, *, follows_head: bool) -> None:
        self.geometries: dict[tuple[int, int], Pose] = {}
        """The map from each slice's coordinates to the head in its reference pose."""
        self._follows_head = follows_head
        self._followed = FollowedMotion()
        self._to_reference = Pose()

    def add(self, readout: Readout, navigator: PoseResult | None) -> None:
        self._followed.add(readout)
        is_imaging = readout.role == "imaging" and readout.k_per_m.shape[1] > 1
        if not is_imaging or (key := (readout.encoding, readout.slice)) in self.geometries:
            return
        followed = self._followed.pose
        if not self.geometries and navigator and self._follows_head:
            start = navigator.pose.inverse() @ followed
            if surface_change_mm(start.matrix, np.eye(4)) > _ELSEWHERE_MM:
                self._to_reference = start
        self.geometries[key] = self._to_reference @ followed.inverse() @ readout.frame


def _motion(central: PosedReadout, planned: Pose, *, is_taken_out: bool) -> ImageMotion:
    """Without a navigator, the scanner's geometry is taken to follow the head."""
    residual = central.placement.inverse() @ planned if central.navigator else Pose()
    return ImageMotion(central.head, residual, is_taken_out)


def _methods(maps: FrameMaps) -> set[Method]:
    used = {Method.MAPS: maps.coils, Method.FIELD: maps.field_map, Method.MULTIBAND: maps.caipi}
    return {name for name, is_used in used.items() if is_used}


def _fault(queued: QueuedFrame) -> str | None:
    if queued.is_short:
        return f"came with only {len(queued.frame.arrived)} readout(s)"
    if not all(np.isfinite(readout.data).all() for readout in queued.frame.readouts):
        return "holds NaN or infinity"
    return None if any(readout.data.any() for readout in queued.frame.readouts) else "is all zero"
