"""Cartesian and EPI lines that carry no trajectory, turned into readouts that do."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from knav.acquisition.frames import Key, frame_key
from knav.acquisition.ghost import Ghost, from_image, from_phase_correction
from knav.acquisition.progress import Progress
from knav.acquisition.regridding import Regridder
from knav.acquisition.space import LineSpace
from knav.arrays import Array
from knav.errors import InputError
from knav.stream import Encoding, Header, Readout
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.lines import MOST_COLUMNS, line_spaces
from knav_server.intake.geometry import readout_frame
from knav_server.intake.roles import CALIBRATION, NO_TRAJECTORY, PHASE_CORRECTION, Kind

CARTESIAN, EPI, REFERENCE = "Cartesian lines", "EPI lines", "calibration lines"
_REVERSE, _REFERENCE, _LAST_IN_SLICE, _LAST_IN_REPETITION = (
    1 << (flag - 1)
    for flag in (
        ismrmrd.ACQ_IS_REVERSE,
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
        ismrmrd.ACQ_LAST_IN_SLICE,
        ismrmrd.ACQ_LAST_IN_REPETITION,
    )
)
_SIEMENS_SIGN = (
    "input.conjugate is not set: the lines of Siemens' own sequences have exp(+2πi k·x), so until it is "
    "true, left and right, and front and back, are exchanged in an axial slice, for regions and images alike"
)
_MOST_HELD_BYTES = 1 << 27
"""Of the lines that wait for their ghost to be found. Chosen."""
_MOST_REGRIDDERS, _MOST_CORRECTIONS = 16, 255


class _Line(NamedTuple):
    readout: Readout
    """As it came."""
    layout: tuple[int, int, int]
    """Its number of samples, `center_sample` and `discard_pre`."""
    steps: tuple[int, int] = (0, 0)
    """Its line and partition, from the centre of k-space."""
    echo_s: float = 0.0
    rank: int = 0
    """In its frame."""

    @property
    def is_reversed(self) -> bool:
        return bool(self.readout.flags & _REVERSE)


@dataclass
class _Slice:
    measured: Ghost | None = None
    """By its latest phase-correction lines."""
    rest: Ghost | None = None
    """What its first image showed beyond that."""
    by_rank: bool = False
    """Whether odd lines are told by their order, as a converter has turned them round and set no flag."""
    corrections: deque[_Line] = field(default_factory=lambda: deque(maxlen=_MOST_CORRECTIONS))
    held: list[_Line] = field(default_factory=list)
    matrices: dict[tuple[Regridder, bool], tuple[float, Array]] = field(default_factory=dict)
    """By polarity, each with the offset along read that it is for."""

    @property
    def ghost(self) -> Ghost:
        return (self.measured or Ghost()).then(self.rest or Ghost())


class Lines:
    """Each space that is read in lines gets a twin after the header's own, to which its new readouts belong.

    The twin has the field of view without read oversampling. Readouts with a trajectory keep the original.
    """

    def __init__(self, header: Header, settings: InputSettings, notify: Callable[[str], None]) -> None:
        is_siemens = "SIEMENS" in header.vendor.upper()
        self._faults: dict[int, str] = {}
        self._spaces: dict[int, _Space] = {}
        encodings = list(header.encodings)
        for index, space in line_spaces(header).items():
            if isinstance(space, str):
                self._faults[index] = space
            else:
                self._spaces[index] = _Space(space, len(encodings), is_siemens, settings, notify)
                encodings.append(_twin(encodings[index], space))
        self.header = replace(header, encodings=tuple(encodings))

    def named(self, kind: Kind, head: ismrmrd.AcquisitionHeader) -> Kind:
        """Tell the lines among the readouts that have no trajectory."""
        index = head.encoding_space_ref
        if kind.name == NO_TRAJECTORY and index in self._faults:
            raise InputError(self._faults[index])
        if (space := self._spaces.get(index)) and kind.name == NO_TRAJECTORY:
            return Kind("imaging", EPI if space.given.is_epi else CARTESIAN)
        if space and kind.name == CALIBRATION and head.flags & _REFERENCE and not head.trajectory_dimensions:
            return Kind("other", REFERENCE)
        return kind

    def takes(self, kind: Kind, head: ismrmrd.AcquisitionHeader) -> bool:
        if kind.name == PHASE_CORRECTION:
            return head.encoding_space_ref in self._spaces and not head.trajectory_dimensions
        return kind.name in (CARTESIAN, EPI, REFERENCE)

    def add(self, readout: Readout, kind: Kind, head: ismrmrd.AcquisitionHeader) -> list[Readout]:
        """The readouts that are ready: as a rule, this line's."""
        try:
            return list(self._spaces[readout.encoding].add(readout, kind, head))
        except InputError as error:
            raise InputError(f"readout {readout.scan_counter}: {error}") from None

    def finish(self) -> Iterator[Readout]:
        for space in self._spaces.values():
            yield from space.finish()


def _twin(encoding: Encoding, space: LineSpace) -> Encoding:
    """Its counts are the most that a frame can have, since a flag marks the last line."""
    lines, partitions = (steps.last - steps.first + 1 for steps in (space.lines, space.partitions))
    return replace(
        encoding,
        fov_mm=space.fov_mm,
        matrix=space.matrix,
        interleaves=lines,
        partitions=partitions,
        segments=1,
        first_segment=0,
        has_lines=True,
    )


class _Space:
    def __init__(
        self,
        given: LineSpace,
        twin: int,
        is_siemens: bool,
        settings: InputSettings,
        notify: Callable[[str], None],
    ) -> None:
        self.given, self._twin, self._is_siemens, self._notify = given, twin, is_siemens, notify
        self._slices: dict[int, _Slice] = {}
        self._plain = _Slice()
        """For the lines of all slices that have no ghost."""
        self._frames: dict[Key, Progress] = {}
        self._regridders: dict[object, Regridder] = {}
        self._trajectories: dict[tuple[Regridder, tuple[int, int]], Array] = {}
        self._held_bytes = 0
        self._first_reference: _Line | None = None
        self._reference_is_epi: bool | None = None if given.is_epi else False
        self._sign, self._doubt = 1 if settings.conjugate else -1, given.doubt
        if is_siemens and "conjugate" not in settings.model_fields_set:
            self._doubt = self._doubt or _SIEMENS_SIGN

    def add(self, readout: Readout, kind: Kind, head: ismrmrd.AcquisitionHeader) -> Iterator[Readout]:
        if self._doubt:
            self._notify(self._doubt)
            self._doubt = ""
        if readout.role != "imaging":
            readout = replace(readout, frame=readout_frame(head))
        line = _Line(readout, (head.number_of_samples, head.center_sample, head.discard_pre))
        if kind.name == PHASE_CORRECTION:
            self._slice(line).corrections.append(line)
            return
        idx, given = head.idx, self.given
        place = idx.kspace_encode_step_1, idx.kspace_encode_step_2
        # Siemens' header has the centre of the full matrix, from which partial Fourier moves the counter.
        stated = idx.user[5:7] if self._is_siemens else (0, 0)
        centre = stated[0] or given.lines.centre, stated[1] or given.partitions.centre
        line = line._replace(steps=(place[0] - centre[0], place[1] - centre[1]))
        progress = self._frames.get(key := frame_key(readout))
        if progress and progress.repetition != readout.repetition:
            progress = None
        if kind.name == REFERENCE:
            if not progress or given.has_separate_reference:
                yield from self._reference(line)
                return
            readout = replace(readout, role="imaging")  # it is embedded in the frame
        elif not progress or place == progress.first:
            if key in self._frames:  # the frame before it had no last line
                yield from self._release(self._slice(line))
            progress = self._frames[key] = Progress(given, place, readout.repetition)
        is_last, flags = progress.ends_at(place, centre[0]), readout.flags
        if given.is_volume and not progress.has_partitions:
            flags &= ~_LAST_IN_SLICE  # some sequences flag every partition
        if is_last := is_last or bool(flags & (_LAST_IN_SLICE | _LAST_IN_REPETITION)):
            flags |= _LAST_IN_SLICE
            del self._frames[key]
        line = line._replace(
            readout=readout if flags == readout.flags else replace(readout, flags=flags),
            echo_s=given.echo_s(readout.contrast, line.steps[0], progress.first[0] - centre[0]),
            rank=progress.count - 1,
        )
        yield from self._pass(line)
        if is_last:
            yield from self._release(self._slice(line))

    def finish(self) -> Iterator[Readout]:
        for state in self._slices.values():
            yield from self._release(state)

    def _slice(self, line: _Line) -> _Slice:
        index = line.readout.slice
        return self._slices.get(index) or self._slices.setdefault(index, _Slice())

    def _reference(self, line: _Line) -> Iterator[Readout]:
        """EPI's reference scan may be FLASH, with the same flags; its first two lines tell."""
        if self._reference_is_epi is None:
            if not (first := self._first_reference):
                self._first_reference = line
                return
            self._reference_is_epi = first.is_reversed or line.is_reversed
            yield from self._pass(first)
        yield from self._pass(line)

    def _is_flash(self, line: _Line) -> bool:
        return line.readout.role != "imaging" and not self._reference_is_epi

    def _pass(self, line: _Line) -> Iterator[Readout]:
        """At once, unless it is of an EPI slice's first image, from which its ghost is found or refined."""
        state = self._slice(line)
        if self._is_flash(line):
            yield self._regridded(line, self._plain)
            return
        if state.corrections:
            lines, state.corrections = list(state.corrections), deque(maxlen=_MOST_CORRECTIONS)
            profiles, x_m, lines = self._profiles(lines)
            if ghost := from_phase_correction(profiles, np.array([each.is_reversed for each in lines]), x_m):
                yield from self._release(state)
                state.rest = state.rest if state.measured else None
                state.measured, state.by_rank, state.matrices = ghost, False, {}
        if not (state.measured or self.given.is_epi):
            yield self._regridded(line, self._plain)
            return
        if state.rest or (state.measured and line.readout.role != "imaging"):
            yield self._regridded(line, state)
            return
        state.held.append(line)
        self._held_bytes += line.readout.data.nbytes + 2000
        if self._held_bytes > _MOST_HELD_BYTES:
            yield from self.finish()

    def _release(self, state: _Slice) -> Iterator[Readout]:
        if not (held := state.held):
            return
        state.held = []
        self._held_bytes -= sum(line.readout.data.nbytes + 2000 for line in held)
        state.by_rank, state.matrices = not (state.measured or any(line.is_reversed for line in held)), {}
        state.rest = self._from_image(held, state)
        yield from (self._regridded(line, state) for line in held)

    def _from_image(self, held: list[_Line], state: _Slice) -> Ghost:
        """Of the reference scan if there is one, and of a volume's partition nearest to the centre."""

        def image_of(line: _Line) -> object:
            return frame_key(line.readout), line.readout.role, line.steps[1]

        chosen = image_of(min(held, key=lambda line: abs(line.steps[1])))
        profiles, x_m, lines = self._profiles([line for line in held if image_of(line) == chosen])
        is_odd = np.array([self._is_odd(line, state) for line in lines])
        return from_image(profiles, is_odd, x_m, np.array([line.steps[0] for line in lines]), state.measured)

    def _is_odd(self, line: _Line, state: _Slice) -> bool:
        return bool(line.rank % 2) if state.by_rank else line.is_reversed

    def _profiles(self, lines: list[_Line]) -> tuple[Array, Array, list[_Line]]:
        """Those of the lines that are like the last, their pixels, and these lines."""
        x_m, coils = self._regridder(lines[-1]).x_m, len(lines[-1].readout.data)
        lines = [n for n in lines if len(n.readout.data) == coils and len(self._regridder(n).x_m) == len(x_m)]
        with np.errstate(invalid="ignore", over="ignore"):
            profiles = [self._regridder(n).profile(n.readout.data, self._off_centre_mm(n)) for n in lines]
        return np.array(profiles), x_m, lines

    def _off_centre_mm(self, line: _Line) -> float:
        """Siemens moves the field of view by a constant frequency, and its signal has exp(+2πi k·x)."""
        if not (self._is_siemens and self.given.ramps):
            return 0.0
        frame = line.readout.frame
        return round(self._sign * float(frame.translation_mm @ frame.rotation[:, 0]), 2)

    def _regridder(self, line: _Line, *, is_flash: bool = False) -> Regridder:
        readout, given, reverse = line.readout, self.given, line.is_reversed
        key = line.layout, readout.data.shape[1], readout.dwell_s, reverse, is_flash
        if key not in self._regridders:
            (samples, centre, start), kept = line.layout, readout.data.shape[1]
            if not 2 <= kept <= samples <= MOST_COLUMNS:
                raise InputError(f"it has {kept} samples, but a line has 2 to {MOST_COLUMNS}")
            if len(self._regridders) == _MOST_REGRIDDERS:
                raise InputError(
                    f"the lines of its encoding space come with over {_MOST_REGRIDDERS} different lengths, "
                    "dwell times or values of center_sample"
                )
            if given.ramps and not is_flash:
                dwell_us = given.dwell_us or 1e6 * readout.dwell_s
                sampling = given.ramped(given.ramps, samples, dwell_us, reverse=reverse)
            else:
                sampling = given.uniform(samples, centre, reverse=reverse)
            self._regridders[key] = Regridder(
                sampling, given.fov_mm[0], given.matrix[0], slice(start, start + kept)
            )
        return self._regridders[key]

    def _regridded(self, line: _Line, state: _Slice) -> Readout:
        readout, given = line.readout, self.given
        regridder = self._regridder(line, is_flash=given.is_epi and self._is_flash(line))
        is_odd, off_centre_mm = self._is_odd(line, state), self._off_centre_mm(line)
        made_for_mm, matrix = state.matrices.get((regridder, is_odd), (None, None))
        if matrix is None or made_for_mm != off_centre_mm:
            matrix = regridder.matrix(state.ghost, off_centre_mm, is_odd=is_odd)
            state.matrices[regridder, is_odd] = off_centre_mm, matrix
        if (k_per_m := self._trajectories.get((regridder, line.steps))) is None:
            across = [1000 * line.steps[n] / given.fov_mm[n + 1] for n in range(1 + given.is_volume)]
            k_per_m = np.column_stack(np.broadcast_arrays(regridder.k_per_m, *across))
            self._trajectories[regridder, line.steps] = k_per_m
        dwell_s = readout.dwell_s or 1e-6 * given.dwell_us
        with np.errstate(invalid="ignore", over="ignore"):
            data = readout.data @ matrix
        return replace(
            readout,
            data=data,
            k_per_m=k_per_m,
            dwell_s=dwell_s * regridder.stride,
            since_pulse_s=max(0.0, line.echo_s + dwell_s * regridder.lead) if line.echo_s else 0.0,
            encoding=self._twin,
            segment=0,
        )
