"""Slices into volumes: which belong together in time, which stack in space, and where the head was."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav.encoding.grid import ImageGrid
from knav.geometry import Pose, along_slice, mean_pose
from knav.images.history import SeriesHistory
from knav.images.results import Method, SeriesLayout, SeriesVolume
from knav.images.slice_to_volume import Resampled, resampled
from knav.images.timing import FrameTiming
from knav.stream import ImageMotion, Notice
from knav.volume import Volume

# All are chosen.
_SAME_AXES, _SAME_PLACE_MM = 2e-3, 0.1
_STILL_MM = 1e-3
_MAX_OPEN = 64
"""This many volumes of one repetition may wait for slices."""
_LONGEST_GAP = 100
"""A longer step of the repetition counter is taken for no loss."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SliceImage:
    """The image of one slice or slab."""

    data: Array
    """The magnitudes, (x, y, z). A slice may be oversampled by a whole factor, from the same first voxel."""
    grid: ImageGrid
    planned: Pose
    """The map from its coordinates to the head in its reference pose, as the series has it."""
    placement: Pose | None
    """The same as it was acquired, if it is to be realigned."""
    motion: ImageMotion = field(default_factory=lambda: ImageMotion(Pose(), Pose(), False))
    """How the head lay."""
    slice: int
    repetition: int
    average: int
    time_s: float
    scan_counter: int
    methods: frozenset[Method]
    timing: FrameTiming

    def moved(self, index: int, offset_mm: float) -> "SliceImage":
        """The same for the slice with this `idx.slice`, which lies so far along the slice axis."""
        placement = self.placement and along_slice(self.placement, offset_mm)
        step, planned = along_slice(Pose(), offset_mm), along_slice(self.planned, offset_mm)
        motion = replace(self.motion, residual=step.inverse() @ self.motion.residual @ step)
        return replace(self, slice=index, planned=planned, placement=placement, motion=motion)

    @property
    def has_moved(self) -> bool:
        """Whether it lay elsewhere in the head than planned."""
        return bool(self.placement and self.grid.apart_mm(self.planned, self.placement) > _STILL_MM)

    @property
    def oversampling(self) -> int:
        """How many times finer than the grid its data are, along read and phase."""
        return len(self.data) // self.grid.shape[0]

    @property
    def in_head(self) -> Volume:
        """Its data where they lay in the head in its reference pose."""
        finer = np.diag([1 / self.oversampling, 1 / self.oversampling, 1, 1])
        return Volume(self.data, (self.placement or self.planned).matrix @ self.grid.affine @ finer)


_TimePoint = dict[int, SliceImage]
"""The slices of one time point."""
_Registry = Callable[[SeriesLayout, Sequence[SliceImage]], SeriesLayout]
"""It is shown each new series with its slices, and gives it its number."""


class SliceStacker:
    """Stacks the slices of one encoding space, contrast, set and phase into one or more series."""

    def __init__(
        self, declared: int | None, counters: dict[str, int], register: _Registry, *, learns: bool = True
    ) -> None:
        """`declared` is the header's number of slices. If it `learns`, earlier volumes correct later ones."""
        self._learns = learns
        self._declared, self._counters, self._register = declared, counters, register
        self._open: dict[tuple[int, int], _TimePoint] = {}
        self._first: list[_TimePoint] = []
        """The first time points, which wait until the slices are known."""
        self._series: list[_Series] = []
        self._known: set[int] = set()
        self._repetition: int | None = None
        self._counts_by_one = False

    def add(self, image: SliceImage) -> Iterator[SeriesVolume | Notice]:
        """Take a slice, and give the volumes that it ends."""
        key = image.repetition, image.average
        for other in list(self._open):
            is_again = other == key and image.slice in self._open[key]
            if is_again or other[0] != image.repetition or len(self._open) > _MAX_OPEN:
                yield from self._end(self._open.pop(other))
        images = self._open.setdefault(key, {})
        images[image.slice] = image
        if images.keys() == self._known or (not self._known and 1 < len(images) == self._declared):
            yield from self._end(self._open.pop(key))

    def close(self) -> Iterator[SeriesVolume | Notice]:
        """Give the volumes that are still open."""
        for images in self._open.values():
            yield from self._end(images)
        yield from self._release()

    def _end(self, images: _TimePoint) -> Iterator[SeriesVolume | Notice]:
        self._first.append(images)
        if self._known or len(self._first) > 1 or len(images) == self._declared:
            yield from self._release()

    def _release(self) -> Iterator[SeriesVolume | Notice]:
        time_points, self._first = self._first, []
        new = {
            n: image for images in time_points[::-1] for n, image in images.items() if n not in self._known
        }
        self._known |= new.keys()
        for stack in _stacks(list(new.values())):
            self._series.append(
                _Series(self._register(_layout(stack, self._counters), stack), learns=self._learns)
            )
        for images in time_points:
            volumes = [
                s.volume(images) for s in self._series if not images.keys().isdisjoint(s.layout.slices)
            ]
            yield from self._lost_before(volumes)
            for volume in volumes:
                yield volume
                if missing := int(np.isnan(volume.times_s).sum()):
                    yield Notice(
                        f"images: repetition {volume.repetition} lacks {missing} slice(s), which are NaN"
                    )

    def _lost_before(self, volumes: list[SeriesVolume]) -> Iterator[SeriesVolume | Notice]:
        """A repetition that never came keeps its place, so that the fourth axis stays time."""
        before, now = self._repetition, volumes[0].repetition
        self._repetition = now
        if before is not None and self._counts_by_one and 1 < now - before <= _LONGEST_GAP:
            yield Notice(f"images: {now - before - 1} repetition(s) before {now} did not come, and are NaN")
            for repetition in range(before + 1, now):
                for v in volumes:
                    data, times_s = np.full_like(v.data, np.nan), np.full_like(v.times_s, np.nan)
                    lost = SeriesVolume.of(
                        v.layout, data, times_s, repetition, average=v.counters["average"], methods=v.methods
                    )
                    yield replace(lost, motion=v.motion)
        self._counts_by_one |= before == now - 1


def _stacks(images: list[SliceImage]) -> Iterator[list[SliceImage]]:
    """Runs of parallel, evenly spaced slices, the longest first, each in order along its slice direction."""
    images = sorted(images, key=lambda image: image.slice)
    while images:
        first, runs = images[0], list[list[SliceImage]]()
        normal = first.planned.rotation[:, 2]
        alike = [first] + [
            image
            for image in images[1:]
            if image.grid == first.grid
            and len(image.grid.shape) == 2
            and np.allclose(image.planned.rotation, first.planned.rotation, 0, _SAME_AXES)
        ]
        alike.sort(key=lambda image: image.planned.translation_mm @ normal)
        steps = np.diff([image.planned.translation_mm for image in alike], axis=0)
        for start in range(len(alike)):
            is_even = np.abs(steps[start:] - steps[start : start + 1]).max(axis=1) <= _SAME_PLACE_MM
            goes_on = is_even & (steps[start:] @ normal > _SAME_PLACE_MM)
            runs.append(alike[start : start + 1 + int(np.append(goes_on, False).argmin())])
        yield (longest := max(runs, key=len))
        images = [image for image in images if image not in longest]


def _layout(stack: list[SliceImage], counters: dict[str, int]) -> SeriesLayout:
    first, last = stack[0], stack[-1]
    affine, (x, y, z) = first.planned.matrix @ first.grid.affine, first.grid.volume_shape
    if stack[1:]:
        affine[:3, 2] = (last.planned.translation_mm - first.planned.translation_mm) / (len(stack) - 1)
    return SeriesLayout(
        number=0,
        shape=(x, y, z * len(stack)),
        affine=affine,
        axes=first.planned,
        thickness_mm=float(first.grid.voxel_mm[2]),
        slices=[image.slice for image in stack],
        counters=counters,
    )


class _Series:
    """Makes one series' volumes in turn, with the head in its reference pose."""

    def __init__(self, layout: SeriesLayout, *, learns: bool) -> None:
        self.layout, self._learns = layout, learns
        self._history: SeriesHistory | None = None

    def volume(self, images: _TimePoint) -> SeriesVolume:
        stack = [images.get(index) for index in self.layout.slices]
        came = [image for image in stack if image]
        timings = sorted((image.timing for image in came), key=lambda timing: timing.start_s)
        is_slab = len(came[0].grid.shape) == 3
        volume = SeriesVolume.of(
            self.layout,
            _realigned_slab(came[0], self.layout) if is_slab else self._from_slices(stack),
            np.array([image.time_s if image else np.nan for image in stack]),
            came[0].repetition,
            average=came[0].average,
            scan_counter=max(image.scan_counter for image in came),
            methods=frozenset().union(*(image.methods for image in came)),
            timing=replace(timings[0], end_s=max(timing.end_s for timing in timings)),
        )
        return replace(volume, motion=_mean_motion(came, volume.frame))

    def _from_slices(self, stack: list[SliceImage | None]) -> Array:
        """The plane of a slice that was lost or damaged is NaN, wherever the others lay."""
        shape = self.layout.shape
        sound = {n: image for n, image in enumerate(stack) if image and np.isfinite(image.data).all()}
        is_lost, data = ~np.isin(np.arange(len(stack)), list(sound)), np.full(shape, np.nan, np.float32)
        for n, image in sound.items():
            data[..., n] = image.data[:: image.oversampling, :: image.oversampling, 0]
        if not any(image.placement for image in sound.values()):
            return data
        if is_lost.any() or any(image.has_moved for image in sound.values()):
            volume = resampled([image.in_head for image in sound.values()], self.layout.affine, shape)
        else:
            volume = Resampled(data, np.zeros(shape, np.complex64), np.zeros(shape, np.float32))
        if len(stack) > 1 and self._learns:
            self._history = self._history or SeriesHistory(shape)
        data = self._history.corrected(volume) if self._history else volume.values
        data[..., is_lost] = np.nan
        return data


def _mean_motion(images: list[SliceImage], frame: Pose) -> ImageMotion:
    """That of a volume with this frame, from its slices'."""
    to_slices = [image.planned.inverse() @ frame for image in images]
    residuals = [
        move.inverse() @ each.motion.residual @ move for each, move in zip(images, to_slices, strict=True)
    ]
    head = mean_pose([image.motion.head for image in images])
    return ImageMotion(head, mean_pose(residuals), any(image.motion.is_taken_out for image in images))


def _realigned_slab(image: SliceImage, layout: SeriesLayout) -> Array:
    """Resample by cubic splines. The outer voxels go on beyond."""
    data = image.data
    if not (image.has_moved and np.isfinite(data).all()):
        return data
    points_mm = Volume(data, layout.affine).positions_mm(np.moveaxis(np.indices(data.shape), 0, -1))
    at = np.clip(image.in_head.indices(points_mm), 0, np.array(data.shape) - 1)
    return np.asarray(np.maximum(map_coordinates(data, np.moveaxis(at, -1, 0), mode="reflect"), 0))
