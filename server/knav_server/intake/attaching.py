"""Giving each readout the trajectory, role, counters and dwell time of its place in a sequence."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from knav import flags
from knav.arrays import Array, phasor
from knav.errors import InputError
from knav.pulseq.counting import frame_of
from knav.pulseq.events import AdcEvent
from knav.stream import Encoding, EndedEarly, Header, Notice, Planned, Readout, Role
from knav_server.config.tables import TrajectorySettings, axes_matrix
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.trajectories import LABEL_COUNTERS, ExpectedReadout, load_source
from knav_server.intake.geometry import readout_frame
from knav_server.intake.gradients import PlayedTrajectories
from knav_server.intake.matching import Matcher
from knav_server.intake.placing import SlicePositioner, axes_of
from knav_server.intake.runs import RepeatedRuns
from knav_server.intake.vendors import Vendor
from knav_server.system.files import cached

_ADJUSTMENTS = flags.NOISE_MEASUREMENT | flags.DUMMY_SCAN | flags.SURFACE_COIL_CORRECTION
"""What a scanner may measure by itself, outside the sequence."""
_MOST_PLANNED = 4096


class Attacher:
    """Gives each acquisition of a stream what a trajectory file says of it."""

    def __init__(
        self,
        header: Header,
        settings: TrajectorySettings,
        tick_ms: float,
        notify: Callable[[Notice | str], None],
    ) -> None:
        self._settings, self._notify = settings, notify
        self._source = cached(load_source, *settings.files)
        self._runs = RepeatedRuns(self._source, repeat=settings.repeat)
        self._positioner = SlicePositioner(self._source, axes_matrix(settings.axes), notify)
        labels = self._source.timeline.labels if self._source.timeline else ()
        self._unlabelled = [name for label, name in LABEL_COUNTERS.items() if label not in labels]
        self.kept_back: ExpectedReadout | None = None
        """The row of the latest acquisition, if nothing has come of that yet."""
        self._matcher = Matcher(self._source, self._runs, tick_ms, notify)
        self._pieces: list[Acquisition] = []
        self._gradients = PlayedTrajectories(settings, self._source)
        self.has_times = self._source.timeline is not None
        """Whether it gives each readout the time since its pulse, in `user_float[0]`."""
        self._vendor = Vendor(header, tick_ms, notify)
        self.header = self._described(header)
        """The stream's header, with the file's encoding spaces."""

    @property
    def _next(self) -> int:
        return self._matcher.index

    def _described(self, header: Header) -> Header:
        own, encodings, timeline = header.encoding(0), list[Encoding](), self._source.timeline
        for text in self._source.notices:
            self._notify(f"{self._source.name}: {text}")
        if timeline and timeline.orientation and "axes" not in self._settings.model_fields_set:
            self._notify(
                f"{self._source.name} has OrientationMapping {timeline.orientation}, by which the scanner "
                "may exchange its axes; set trajectory.axes"
            )
        for given in self._source.encodings:
            if timeline and not encodings:
                given = self._along_readout(given, own, timeline.thickness_mm)
            if (
                given.fov_mm
                and own.fov_mm
                and not encodings
                and not np.allclose(given.fov_mm[:2], own.fov_mm[:2], rtol=0.01)
            ):
                self._notify(
                    f"{self._source.name} has a field of view of {given.fov_mm[0]:g} × {given.fov_mm[1]:g} "
                    f"mm, which replaces the header's {own.fov_mm[0]:g} × {own.fov_mm[1]:g}"
                )
            # The header's matrix goes only with the header's field of view.
            encodings.append(
                replace(
                    given,
                    fov_mm=given.fov_mm or own.fov_mm,
                    matrix=given.matrix or (None if given.fov_mm else own.matrix),
                )
            )
        return replace(header, encodings=tuple(encodings), tr_s=None if timeline else header.tr_s)

    def _along_readout(self, given: Encoding, own: Encoding, thickness_mm: float) -> Encoding:
        """Return a sequence's encoding space, to which the stream's header adds what it lacks."""
        given = replace(given, acceleration=own.acceleration, multiband=max(given.multiband, own.multiband))
        if not given.fov_mm:
            if not (own.fov_mm and thickness_mm):
                return given
            return replace(given, fov_mm=(*own.fov_mm[:2], thickness_mm), matrix=own.matrix)
        x, y, z = given.fov_mm
        x, y = (y, x) if axes_matrix(self._settings.axes)[0, 1] else (x, y)
        return replace(given, fov_mm=(x, y, z or (own.fov_mm[2] if own.fov_mm else 0.0)))

    def attach(self, acquisition: Acquisition) -> Iterator[Acquisition]:
        """Give the acquisitions that are now complete.

        There are none while this is only a piece of a readout (Siemens splits long ones), or awaits its
        position.
        """
        acquisition = self._vendor.corrected(acquisition)  # Its flags and time stamp decide its place.
        head, count = acquisition.head, acquisition.head.number_of_samples
        self.kept_back = None
        if not self._pieces and head.flags & _ADJUSTMENTS and not self._is_in_sequence(head):
            self._matcher.recent.append(acquisition)
            yield acquisition
            return
        is_doubled = self._matcher.is_doubled(acquisition, is_piece=bool(self._pieces))
        if not (is_doubled or self._pieces):
            self._matcher.find(head)
        self._matcher.recent.append(acquisition)
        if is_doubled:
            return
        row = self._runs.row(self._next)
        self._pieces.append(acquisition)
        expected = len(row.trajectory) or count
        if not count or expected % count or acquisition.data.shape != self._pieces[0].data.shape:
            raise InputError(self._disagreement(head, expected))
        ready = []
        if len(self._pieces) * count == expected:
            joined = self._joined(self._pieces, row)
            self._pieces, self._matcher.index = [], self._next + 1
            ready = list(self._positioner.place(joined, row.event))
        self.kept_back = None if ready else row
        yield from ready

    def planned(self, scout: Acquisition, readout: Readout) -> Planned | None:
        """At a scout's last readout, return the first repetition's frames and navigator.

        They have the scout's geometry.
        """
        if self._next != self._source.scout_ends or not self._source.timeline:
            return None
        frames: dict[Role, dict[object, list[tuple[ExpectedReadout, AdcEvent]]]] = {
            "imaging": {},
            "navigator": {},
        }
        repetitions: dict[Role, int] = {}
        for row in itertools.islice(self._source.rows, self._next, self._next + _MOST_PLANNED):
            for role, places in frames.items():
                if (
                    (event := row.event)
                    and event.kind == role
                    and repetitions.setdefault(role, event.repetition) == event.repetition
                ):
                    places.setdefault(frame_of(event), []).append((row, event))

        def like(role: Role, row: ExpectedReadout, event: AdcEvent) -> Readout:
            head = ismrmrd.AcquisitionHeader.from_buffer_copy(scout.head)
            head.sample_time_us, head.user_float[0] = self._settings.dwell_us or row.dwell_us, row.user_float
            self._positioner.turn(head, event)
            k_per_m = self._gradients.played(row, head).astype(float)
            self._positioner.move(head, event, is_at_slice=False)
            return readout.but(
                role=role,
                data=readout.data[:, :0],
                k_per_m=k_per_m,
                frame=readout_frame(head),
                dwell_s=1e-6 * head.sample_time_us,
                since_pulse_s=1e-3 * head.user_float[0],
                encoding=row.encoding,
                slice=event.slice,
            )

        imaging, navigators = (
            [
                tuple(
                    like(role, *pair)
                    for pair in sorted(rows, key=lambda pair: (pair[1].partition, pair[1].interleaf))
                )
                for rows in places.values()
            ]
            for role, places in frames.items()
        )
        return Planned(tuple(imaging), navigators[0] if navigators else ())

    def finish(self) -> Iterator[Acquisition]:
        """Give the acquisitions that still awaited their position."""
        if self._pieces and not self._next:
            raise InputError(self._disagreement(self._pieces[0].head, len(self._runs.row(0).trajectory)))
        yield from self._positioner.release()
        if self._next < self._runs.least:
            played = f"{self._next} of the {self._runs.least} readouts of {self._source.name}"
            self._notify(EndedEarly(f"the stream ended after {played}"))

    def _is_in_sequence(self, head: ismrmrd.AcquisitionHeader) -> bool:
        """Return whether a noise or dummy readout is the sequence's."""
        if not self._runs.has(self._next):
            return False
        row = self._runs.row(self._next)
        return bool(row.flags & _ADJUSTMENTS) and len(row.trajectory) in (0, head.number_of_samples)

    def _disagreement(self, head: ismrmrd.AcquisitionHeader, expected: int) -> str:
        first = self._pieces[0].head
        return (
            f"the stream and {self._source.name} disagree: readout {first.scan_counter} has "
            f"{first.number_of_samples} "
            f"samples, but readout {self._runs.number(self._next)} of the sequence has {expected}. "
            "Either another sequence was played, or readouts were lost or added"
        )

    def _joined(self, pieces: list[Acquisition], row: ExpectedReadout) -> Acquisition:
        first = pieces[0]
        head, name = ismrmrd.AcquisitionHeader.from_buffer_copy(first.head), self._source.name
        data = first.data if len(pieces) == 1 else np.hstack([piece.data for piece in pieces])
        self._matcher.keep_time(head, row)
        self._label(head, row, pieces)
        head.sample_time_us = self._settings.dwell_us or row.dwell_us or head.sample_time_us
        head.user_float[0] = row.user_float if self.has_times else row.user_float or head.user_float[0]
        if not self._gradients.knows(row):
            if row.trajectory.size and not head.sample_time_us:
                self._notify(
                    "no dwell time is known, so no frequency offset is either; set trajectory.dwell_us"
                )
            if first.trajectory.any():
                self._notify(f"the stream's own trajectories are replaced by those of {name}")
        self._positioner.turn(head, row.event)
        trajectory = self._gradients.played(row, head)
        if row.event and (errors_per_m := self._gradients.errors_per_m(row)) is not None:
            data = data * self._receiver(head, row.event, errors_per_m)
        trajectory = trajectory if trajectory.size else np.empty((data.shape[1], 0), np.float32)
        head.scan_counter, (head.number_of_samples, head.trajectory_dimensions) = (
            pieces[-1].head.scan_counter,
            trajectory.shape,
        )
        return Acquisition(head, trajectory, data)

    def _receiver(self, head: ismrmrd.AcquisitionHeader, event: AdcEvent, errors_per_m: Array) -> Array:
        """Return the phase factor that refers samples to the played k.

        An interpreter moves the centre with the nominal k.
        """
        moved = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
        self._positioner.move(moved, event, is_at_slice=True)
        centre_m = axes_of(moved)[: errors_per_m.shape[1]] @ moved.position / 1000
        return phasor(2 * np.pi * errors_per_m @ centre_m)

    def _label(
        self, head: ismrmrd.AcquisitionHeader, row: ExpectedReadout, pieces: list[Acquisition]
    ) -> None:
        """Add the file's flags to the stream's.

        Its counters replace the stream's, but for those that it lacks.
        """
        own, head.idx, head.encoding_space_ref = pieces[0].head.idx, row.idx, row.encoding
        for piece in pieces[1:]:
            head.flags |= piece.head.flags
        # An interpreter calls any readout the last if its counters are, so the file says where things end.
        head.flags = head.flags & ~(flags.ENDS_FRAME if row.event else 0) | row.flags
        if self._next < self._source.scout_ends:
            is_last = self._next + 1 == self._source.scout_ends
            head.flags = head.flags & ~flags.ENDS_FRAME | (flags.LAST_IN_SLICE if is_last else 0)
        head.idx.repetition += self._runs.earlier_repetitions(self._next)
        if row.event and row.event.kind == "imaging":
            for name in self._unlabelled:
                if name != "set" or len(pieces) == 1:  # Siemens' interpreter counts the pieces in it
                    setattr(head.idx, name, getattr(own, name))
