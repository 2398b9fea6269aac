"""The ROI gadget: imaging readouts in, one value per region and frame out."""

import math
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from knav.acquisition.frames import COUNTERS, Frame, FrameCollector, Shot, continues, declared_counters
from knav.arrays import Array
from knav.calibration.surroundings import Surroundings, Survey
from knav.chain import Gadget
from knav.errors import InputError
from knav.geometry import Pose, angle_between
from knav.regions.shapes import expand
from knav.regions.spaces import in_scanner, into_scanner
from knav.roi.bank import FilterBank
from knav.roi.moving import MovingFilters
from knav.roi.placement import Placer
from knav.roi.settings import RoiSettings
from knav.roi.slices import SliceFilters
from knav.roi.solved import SolvedRegions
from knav.roi.sums import SliceSums
from knav.roi.view import View
from knav.stream import (
    AnatomyResult,
    Encoding,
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

_MIN_CONCENTRATION = 0.5
"""Below it a region is reported as too small for its trajectory. Chosen."""
_MAX_UNUSED = 0.01
"""The share of samples beyond the grid's band that goes unreported. Chosen."""
_MAX_TURN_RAD = math.radians(10)
"""More than a head turns between two readouts of a frame. Chosen."""
_MIN_SLICE_STEP = 0.9
"""A step of this share of the thickness, from one readout to the next, may be to another slice. Chosen."""
_MANY_DESIGNS = 5
_HEAD_MM, _SAME_PLACE_MM = np.array([80, 80, 80, 1]), 0.5
"""An alignment that moves the head's surface by less is not worth new filters. Chosen."""
_counters_of = attrgetter(*COUNTERS)


@dataclass
class _Slice:
    filters: SliceFilters | SolvedRegions
    readouts_per_frame: dict[tuple[int, int], int] = field(default_factory=dict)
    """The most that a frame has had, by contrast and set."""
    last_readout: Readout | None = None
    navigator_then: Pose | None = None
    """The geometry of the navigator before that."""
    _expected: tuple[Pose, Readout, Pose] | None = None

    def expected_frame(self, navigator_frame: Pose) -> Pose | None:
        """A scanner that follows the head moves the next frame as it has moved the latest navigator."""
        last, then = self.last_readout, self.navigator_then
        if not (last and then):
            return None
        if not (self._expected and self._expected[:2] == (navigator_frame, last)):
            is_same = navigator_frame.equals(then)
            self._expected = (
                navigator_frame,
                last,
                last.frame if is_same else navigator_frame @ then.inverse() @ last.frame,
            )
        return self._expected[2]


class RoiGadget(Gadget):
    """Answers every frame of imaging readouts, a slice or a volume, with a `RoiResult`.

    In a `Chain` it goes after the `MotionGadget`, whose poses and frequency offsets its filters follow.
    After a `ScoutGadget`, it uses the coil maps for 3-D and undersampled frames.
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
        self._settings, self._survey, self._previews = settings, Survey(settings, field_hz), previews
        self._volumes = volumes or {}
        self._blank = {region.name: math.nan for region in expand(settings.regions, self._volumes)}
        if unplaced := [region.name for region in settings.regions if region.space == "template"]:
            raise InputError(f"region {unplaced[0]!r} is in a template's space, which only the server maps")
        self._placer = Placer(in_scanner(settings), self._volumes)
        self._to_scanner: Array | None = None
        self._header = Header()
        self._frames = FrameCollector(self._header, settings.interleaves)
        self._declared: list[str] = []
        self._left_out = 0
        self._first_counters: tuple[int, ...] | None = None
        self._navigator: PoseResult | None = None
        self._last_rejection_s = -math.inf
        self._slices: dict[tuple[int, int], _Slice] = {}
        self._sums: dict[int, SliceSums] = {}
        self._ahead: SolvedRegions | None = None
        """Made for the first frame before it came."""
        self._navigator_frame = Pose()
        """The geometry of the latest navigator."""

    def on_header(self, header: Header) -> Iterable[Result]:
        """Keep the header, for each encoding space's field of view and interleaves."""
        self._header, self._frames = header, FrameCollector(header, self._settings.interleaves)
        self._declared = declared_counters(header)
        self._start_placing()
        return ()

    def _start_placing(self) -> None:
        self._slices, self._ahead = {}, None
        self._sums = {
            index: SliceSums(encoding.slices)
            for index, encoding in enumerate(self._header.encodings)
            if self._settings.sums_slices(encoding)
        }

    def _follow_anatomy(self, to_scanner: Array) -> None:
        is_placed = self._to_scanner is not None and (
            np.abs((to_scanner - self._to_scanner) * _HEAD_MM).max() < _SAME_PLACE_MM
        )
        if not is_placed and any(region.space == "anatomy" for region in self._settings.regions):
            self._placer = Placer(*into_scanner(self._settings, self._volumes, to_scanner))
            self._to_scanner = to_scanner
            self._start_placing()

    def on_result(self, result: Result) -> Iterable[Result]:
        """Keep the latest pose, what a scout has shown, and where the anatomical image lies."""
        if isinstance(result, PoseResult):
            self._navigator = result
            if result.status == "rejected":
                self._last_rejection_s = result.time_s
        elif isinstance(result, AnatomyResult):
            self._follow_anatomy(result.to_scanner)
        elif isinstance(result, Planned):
            return self._design_ahead(result.frames)
        else:
            self._survey.take(result)
            if isinstance(result, GradientDelays) and self._ahead:
                self._ahead.delay(result)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Collect noise and imaging readouts, and answer each frame that ends."""
        self._survey.watch(readout)
        if self._frames.takes(readout):
            settings, navigator = self._settings, self._navigator
            # Without time stamps, only the latest navigator is near.
            soon_after = 0 < readout.time_s - self._last_rejection_s <= settings.near_rejected_s
            shot = Shot(readout, navigator, soon_after or bool(navigator and navigator.status == "rejected"))
            for ended in self._frames.add(shot):
                yield from [ended] if isinstance(ended, Notice) else self._answer(ended)
        else:
            self._left_out += readout.role == "imaging"
            self._frames.pass_over(readout)
            if readout.role == "navigator":
                self._expect_frame(readout.frame)

    def on_close(self) -> Iterator[Result]:
        """Answer the frames that are still open, and report regions that were on no slice."""
        for frame in self._frames.flush():
            yield from self._answer(frame)
        if self._left_out and self._slices:
            yield Notice(
                f"{self._left_out} imaging readouts without a trajectory like the others' are in no frame"
            )
        if any(sums.lacks_slices for sums in self._sums.values()):
            yield Notice(
                "the first volume had fewer slices than the header, so its sums over slices are missing; "
                "roi.sum_slices = false gives each slice's values"
            )
        yield from self._placer.report_unplaced()

    def _design_ahead(self, frames: Sequence[Sequence[Readout]]) -> Iterator[Notice]:
        """Filters take up to seconds, which the sequence's dummy scans give."""
        firsts: dict[int, Sequence[Readout]] = {}
        for readouts in frames:
            firsts.setdefault(readouts[0].slice, readouts)
        for readouts in firsts.values():
            first = readouts[0]
            encoding = self._header.encoding(first.encoding)
            surroundings = self._survey.of(readouts, encoding, has_poses=False)
            if surroundings.calibration:
                placed = yield from self._placer.place(Shot(first, None, False), encoding, surroundings)
                if isinstance(placed, SolvedRegions) and placed.names:
                    placed.design(readouts)
                    self._ahead = placed
                return
            if not surroundings.is_slab:
                # Each slice's first frame finds them in the store. If they cannot be made, it says why.
                with suppress(InputError):
                    list(self._design_slice(readouts, encoding, surroundings))

    def _design_slice(
        self, readouts: Sequence[Readout], encoding: Encoding, surroundings: Surroundings
    ) -> Iterator[Notice]:
        placed = yield from self._placer.anew().place(Shot(readouts[0], None, False), encoding, surroundings)
        if isinstance(placed, SliceFilters) and placed.names:
            placed.design(readouts)

    def _expect_frame(self, navigator_frame: Pose) -> None:
        self._navigator_frame = navigator_frame
        if len(self._slices) == 1 and self._navigator:
            (state,) = self._slices.values()
            if isinstance(state.filters, SolvedRegions) and (frame := state.expected_frame(navigator_frame)):
                state.filters.expect(frame, self._navigator)

    def _place(self, frame: Frame, encoding: Encoding) -> Generator[Notice, None, _Slice]:
        shots, ahead, self._ahead = frame.in_order(), self._ahead, None
        if ahead and ahead.suits(shots, self._survey.scouted_to_reference):
            return _Slice(ahead)
        if ahead:
            yield Notice(
                "the first frame or the head is not where the scout was, so the filters are made again"
            )
        readouts, first = [shot.readout for shot in shots], frame.shots[0]
        surroundings = self._survey.of(readouts, encoding, has_poses=bool(first.navigator))
        placed = yield from self._placer.place(first, encoding, surroundings)
        yield from _encoding_notices(encoding, unfolds=bool(surroundings.calibration))
        return _Slice(placed)

    def _answer(self, frame: Frame) -> Iterator[Result]:
        last = frame.shots[-1].readout
        key = (last.encoding, last.slice)
        if key not in self._slices:
            self._slices[key] = yield from self._place(frame, self._header.encoding(last.encoding))
        state = self._slices[key]
        filters = state.filters
        is_new, was_reset = filters.bank is None, filters.coils.was_reset
        kind, count = (last.contrast, last.set), len(frame.shots)
        if count > (full := state.readouts_per_frame.get(kind, 0)):
            state.readouts_per_frame[kind] = count
            if full:  # every frame before this one was short
                is_new = True
                filters.coils.reset()

        shots = frame.in_order()
        readouts = [shot.readout for shot in shots]
        residuals: Any  # each kind of filter is given back its own
        residuals, through_plane_mm, flagged = filters.follow(shots)
        usable = count >= full and bool(filters.names)
        found = (
            filters.values(readouts, residuals, self._survey.noise)
            if usable
            else [math.nan] * len(filters.names)
        )
        values = given = dict(zip(filters.names, found, strict=True))
        if sums := self._sums.get(last.encoding):
            given, flagged = sums.add(last, values, flagged)
        yield RoiResult(
            scan_counter=last.scan_counter,
            time_s=last.time_s,
            values=self._blank | given,
            repetition=last.repetition,
            slice=last.slice,
            contrast=last.contrast,
            set=last.set,
            phase=last.phase,
            average=last.average,
            through_plane_mm=dict(zip(filters.names, through_plane_mm, strict=True)),
            through_plane=flagged,
            near_rejected=any(shot.near_rejected for shot in shots),
            is_summed=bool(sums),
            navigator=self._navigator,
        )

        # The answer has gone, so what follows does not delay it.
        if filters.coils.was_reset and not was_reset:
            yield Notice(
                f"slice {last.slice} began with a short or empty frame: its values before readout "
                f"{last.scan_counter} are not to be trusted, and its coil weights were set again"
            )
        yield from self._frame_notices(frame, state, any(math.isnan(values[name]) for name in filters.names))
        before, counters = state.last_readout, _counters_of(last)
        if count > 1 or (before and before.frame is not last.frame):
            yield from _geometry_notices(frame, before, self._header.encoding(last.encoding))
        self._first_counters = self._first_counters or counters
        if not before or counters != _counters_of(before):
            yield from self._counter_notices(self._first_counters, counters)
        state.last_readout, state.navigator_then = last, self._navigator_frame
        if not (usable and filters.bank):
            return
        if is_new:
            yield from _filter_notices(filters.bank, filters.names, last.slice)
        if isinstance(filters, SolvedRegions):
            if filters.designs == _MANY_DESIGNS:
                yield Notice("the frames keep changing their trajectory, and each new one takes a design")
            return
        if self._navigator and self._settings.follow_pose:
            filters.bank.rotated.prepare(residuals[-1].angle)
        if self._previews and values[filters.names[0]] > 0:
            yield View(readouts, filters.bank.areas, filters.grid.fov_mm, filters.footprints, residuals[-1])

    def _counter_notices(self, first: tuple[int, ...], now: tuple[int, ...]) -> Iterator[Notice]:
        for name, was, value in zip(COUNTERS, first, now, strict=True):
            if value != was and name not in self._declared:
                yield Notice(
                    f"frames differ in idx.{name} and each has its own row, but roi.tsv has no {name} "
                    "column, as the header's encodingLimits count only one"
                )

    def _frame_notices(self, frame: Frame, state: _Slice, has_nan: bool) -> Iterator[Notice]:
        readouts = [shot.readout for shot in frame.shots]
        last, before = readouts[-1], state.last_readout
        full = state.readouts_per_frame[last.contrast, last.set]
        if (
            before
            and before.set != last.set
            and before.interleaf == last.interleaf
            and continues(before, last)
        ):
            yield Notice(
                "a trajectory goes on from one idx.set to the next, but each set is a frame of its own; "
                "number the pieces of a readout by idx.segment"
            )
        if before and before.repetition == last.repetition and before.interleaf < readouts[0].interleaf:
            yield Notice(
                "encode steps go on past the end of a frame; if they belong to it, set roi.interleaves"
            )
        if full > 1 and not all(readout.data[0, 0] or readout.data.any() for readout in readouts):
            yield Notice("a frame holds a readout that is all zero, so its values are too low")
        if (
            self._navigator
            and self._navigator.offset_hz
            and self._settings.follow_frequency
            and not last.dwell_s
        ):
            yield Notice("imaging readouts have no sample_time_us, so the frequency offset stays in them")
        if len(readouts) < full:
            yield Notice(f"a frame came with {len(readouts)} of {full} readouts; its values are NaN")
        elif has_nan:
            yield Notice("a frame holds NaN or infinity; its values are NaN")
        elif frame.ended_late:
            yield Notice(
                f"a frame had {full} readouts where {frame.expected} were expected, so its answer waited "
                f"for what came next; if {full} is right, set roi.interleaves = {full}"
            )


def _encoding_notices(encoding: Encoding, *, unfolds: bool) -> Iterator[Notice]:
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


def _geometry_notices(frame: Frame, before: Readout | None, encoding: Encoding) -> Iterator[Notice]:
    """Changes of geometry are read as the scanner's following the head, which these are too large for."""
    first, thickness_mm = frame.shots[0].readout.frame, encoding.fov_mm[2] if encoding.fov_mm else 0
    previous = before.frame if before else first
    for readout, navigator, _ in frame.shots:
        if (now := readout.frame) is not first and angle_between(
            now.rotation, first.rotation
        ) > _MAX_TURN_RAD:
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


def _filter_notices(bank: FilterBank | MovingFilters, names: list[str], index: int) -> Iterator[Notice]:
    concentrations, noise_gain = bank.concentrations, bank.noise_gains.max()
    is_solved = isinstance(bank, MovingFilters)
    unused = bank.unused if isinstance(bank, MovingFilters) else np.mean(bank.areas == 0)
    kind = "per-coil filters" if isinstance(bank, MovingFilters) and bank.has_maps else "filters"
    baseline, band = ("the image's", "their band") if is_solved else ("gridding's", "roi.matrix")
    yield Notice(
        f"{kind} for slice {index}: concentration {min(concentrations):.3f} to {max(concentrations):.3f}, "
        f"noise up to {noise_gain:.2f} times {baseline}"
        + (
            f"; {unused:.0%} of the samples lie beyond {band} and are not used"
            if unused > _MAX_UNUSED
            else ""
        )
    )
    for name, concentration in zip(names, concentrations, strict=True):
        if concentration < _MIN_CONCENTRATION:
            yield Notice(
                f"slice {index}: region {name!r} is too small for the trajectory, which resolves "
                f"{bank.resolution_mm:.3g} mm: {1 - concentration:.0%} of its filter lies outside it; "
                "enlarge it, or see knav design"
            )
