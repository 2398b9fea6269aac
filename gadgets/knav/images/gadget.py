"""The images gadget: imaging readouts in, volumes of magnitudes out."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

import numpy as np

from knav.acquisition.frames import Frame, FrameCollector, Key, Shot, frame_key
from knav.arrays import Array
from knav.chain import Gadget
from knav.geometry import Pose
from knav.images.exposures import Exposure
from knav.images.grid import ImageGrid
from knav.images.models import Models
from knav.images.regions import placed_regions
from knav.images.results import Series, SeriesVolume
from knav.images.settings import ImagesSettings
from knav.images.solving import FrameSolver
from knav.images.stacking import Piece, Stacker
from knav.regions.spaces import in_scanner, into_scanner
from knav.roi.settings import RoiSettings
from knav.stream import AnatomyResult, Encoding, Header, Notice, PoseResult, Readout, Result
from knav.volume import Volume

# All are chosen.
_BATCH, _BATCH_S = 8, 0.6
"""Frames wait for others up to this number and time, as the direct solver takes many for the price of one."""
_MOST_HELD_BYTES = 1 << 28
_MOST_SERIES = 64
_ELSEWHERE_MM = 1.0
"""A head that begins this far from its reference pose takes the grid along."""


@dataclass(eq=False)
class _Waiting:
    frame: Frame
    planned: Pose
    is_short: bool | None
    """None until the slice's next frame shows it."""
    usual: int
    """The number of readouts in the frame before."""


class ImagesGadget(Gadget):
    """Gives a `SeriesVolume` for each time point. In a `Chain` it goes after the scout and the poses."""

    def __init__(
        self,
        settings: ImagesSettings,
        roi: RoiSettings | None = None,
        volumes: Mapping[str, Volume] | None = None,
        field_hz: Volume | None = None,
    ) -> None:
        """`roi` and `volumes`: the regions to place, and their masks. `field_hz`: in place of a scout's."""
        self._settings, self._roi, self._volumes, self._field_hz = settings, roi, volumes or {}, field_hz
        self._placed = (in_scanner(roi), self._volumes) if roi else None
        self._navigator: PoseResult | None = None
        self._first_navigator: Pose | None = None
        self._followed = Pose()
        """What the scanner has done to the geometry since then."""
        self._start: Pose | None = None
        self._planned: dict[tuple[int, int], Pose] = {}
        self._waiting: deque[_Waiting] = deque()
        self._held_bytes = 0
        self._latest: dict[Key, _Waiting] = {}
        self._counts: dict[Key, int] = {}
        self._grids: dict[tuple[int, int], ImageGrid] = {}
        self._stackers: dict[Key, Stacker] = {}
        self._regions: list[dict[str, Array]] = []
        """Of each series, until its first volume takes them."""

    def on_header(self, header: Header) -> Iterable[Result]:
        self._header = header
        self._frames = FrameCollector(header, self._roi.interleaves if self._roi else None)
        self._models = Models(self._settings, self._roi, header, self._field_hz)
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        if isinstance(result, PoseResult):
            self._navigator = result
        elif isinstance(result, AnatomyResult) and self._roi:
            self._placed = into_scanner(self._roi, self._volumes, result.to_scanner)
        self._models.on_result(result)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        self._models.on_readout(readout)
        if readout.role == "navigator":
            self._first_navigator = self._first_navigator or readout.frame
            self._followed = readout.frame @ self._first_navigator.inverse()
        if readout.role != "imaging" or readout.k_per_m.shape[1] < 2:
            self._frames.pass_over(readout)
            return
        if (key := (readout.encoding, readout.slice)) not in self._planned:
            self._planned[key] = self._plan(readout)
        for ended in self._frames.add(Shot(readout, self._navigator, False)):
            if isinstance(ended, Notice):
                yield ended
            else:
                self._admit(ended)
                yield from self._make_due()

    def on_close(self) -> Iterator[Result]:
        for frame in self._frames.flush():
            self._admit(frame)
        yield from self._make_due(everything=True)
        for stacker in self._stackers.values():
            yield from map(self._with_regions, stacker.close())

    def _plan(self, readout: Readout) -> Pose:
        """Where the series has a slice: as it was planned, before the scanner followed the head."""
        if self._start is None:
            self._start = Pose()
            if self._navigator and self._settings.realign:
                start = self._navigator.pose.inverse() @ self._followed
                if np.abs((start.matrix - np.eye(4)) * [80, 80, 80, 1]).max() > _ELSEWHERE_MM:
                    self._start = start
        return self._start @ self._followed.inverse() @ readout.frame

    def _admit(self, frame: Frame) -> None:
        """Headers overstate counts, so a frame is short only beside those before and after it."""
        first, count = frame.shots[0].readout, len(frame.shots)
        key = frame_key(first)
        if (before := self._latest.pop(key, None)) and before.is_short is None:
            had = len(before.frame.shots)
            before.is_short = had != count and had < max(before.usual, count)
        usual, self._counts[key] = self._counts.get(key, 0), count
        is_whole = count == usual or (count >= frame.expected and (count > 1 or not usual))
        waiting = _Waiting(
            frame, self._planned[first.encoding, first.slice], False if is_whole else None, usual
        )
        if not is_whole:
            self._latest[key] = waiting
        self._waiting.append(waiting)
        self._held_bytes += _size(frame)

    def _make_due(self, *, everything: bool = False) -> Iterator[Result]:
        waiting = self._waiting
        everything |= self._held_bytes > _MOST_HELD_BYTES
        if self._models.has_direct_solver and not everything and len(waiting) < _BATCH:
            first_s, last_s = (waiting[n].frame.shots[0].readout.time_s for n in (0, -1))
            if last_s - first_s < _BATCH_S:
                return
        while waiting and (everything or waiting[0].is_short is not None):
            batch: list[_Waiting] = []
            while waiting and len(batch) < _BATCH and (everything or waiting[0].is_short is not None):
                batch.append(waiting.popleft())
                self._held_bytes -= _size(batch[-1].frame)
            yield from self._make(batch)

    def _make(self, batch: list[_Waiting]) -> Iterator[Result]:
        notices: list[Notice] = []
        for solver, group in groupby((self._prepared(each, notices) for each in batch), lambda each: each[0]):
            _, frames, pieces, readouts = zip(*group, strict=True)
            images = solver.magnitudes(list(frames)) if solver else [piece.data for piece in pieces]
            for piece, image, readout in zip(pieces, images, readouts, strict=True):
                yield from self._stack(replace(piece, data=image.reshape(piece.data.shape)), readout)
        yield from notices

    def _prepared(
        self, waiting: _Waiting, notices: list[Notice]
    ) -> tuple[FrameSolver | None, Array, Piece, Readout]:
        """A frame's solver, unless it is unusable; its samples; its image, still NaN; and a readout of it."""
        settings, exposure = self._settings, Exposure(waiting.frame.in_order())
        (readout, navigator, _), count = exposure.central, len(waiting.frame.shots)
        encoding, key = self._header.encoding(readout.encoding), (readout.encoding, exposure.k_per_m.shape[1])
        if key not in self._grids:
            self._grids[key] = ImageGrid.of(exposure.k_per_m, encoding, settings.matrix)
        grid = self._grids[key]
        with np.errstate(invalid="ignore"):
            data, k_per_m = exposure.samples(
                grid, realign=settings.realign, demodulate=settings.off_resonance
            )
        solver, fault, methods = None, None, set()
        if waiting.is_short or (waiting.is_short is None and count < waiting.usual):
            fault = f"came with only {count} readout(s)"
        elif not np.isfinite(data).all():
            fault = "holds NaN or infinity"
        elif not data.any():
            fault = "is all zero"
        else:
            solver = self._models.solver(exposure, k_per_m, grid, notices)
            methods = {"maps"} if solver.has_maps else set()
            methods |= {"field"} if solver.has_field else set()
        if fault:
            where = f"slice {readout.slice} of repetition {readout.repetition}"
            notices.append(Notice(f"images: {where} {fault}, and is NaN"))
        is_realigned = bool(navigator and settings.realign)
        piece = Piece(
            data=np.full(grid.solid_shape, np.nan, np.float32),
            grid=grid,
            planned=waiting.planned,
            placement=exposure.placement if is_realigned else None,
            slice=readout.slice,
            repetition=readout.repetition,
            average=readout.average,
            time_s=readout.time_s,
            scan_counter=waiting.frame.shots[-1].readout.scan_counter,
            methods=frozenset(methods | ({"realigned"} if is_realigned else set())),
        )
        return solver, data, piece, readout

    def _stack(self, piece: Piece, readout: Readout) -> Iterator[Result]:
        counters = {name: getattr(readout, name) for name in ("contrast", "set", "phase")}
        counters |= {f"user_{n}": value for n, value in enumerate(readout.user)}
        key = (readout.encoding, piece.grid, len(readout.data), *counters.values())
        if key not in self._stackers and len(self._stackers) < _MOST_SERIES:
            encoding = self._header.encoding(readout.encoding)
            self._stackers[key] = Stacker(encoding.slices, counters, partial(self._named, encoding))
        for result in self._stackers[key].add(piece) if key in self._stackers else [None]:
            if result is None or (isinstance(result, SeriesVolume) and result.series.number >= _MOST_SERIES):
                yield Notice(
                    f"images: the scan has over {_MOST_SERIES} series, and the later ones are left out"
                )
            else:
                yield self._with_regions(result)

    def _named(self, encoding: Encoding, series: Series, stack: Sequence[Piece]) -> Series:
        self._regions.append(placed_regions(*self._placed, series, stack, encoding) if self._placed else {})
        return replace(series, number=len(self._regions) - 1)

    def _with_regions(self, result: SeriesVolume | Notice) -> Result:
        if isinstance(result, SeriesVolume) and (regions := self._regions[result.series.number]):
            self._regions[result.series.number] = {}
            return replace(result, regions=regions)
        return result


def _size(frame: Frame) -> int:
    return sum(shot.readout.data.nbytes + 2000 for shot in frame.shots)
