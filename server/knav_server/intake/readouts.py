"""One scan's intake, which joins the steps of this package."""

from collections.abc import Callable, Collection, Iterable
from typing import Literal, NamedTuple

import numpy as np

from knav.arrays import Array
from knav.checks.fields import FieldChecks, Fields, amid_images, header_notices
from knav.checks.receivers import ReceiverWatch
from knav.errors import InputError
from knav.flags import PARALLEL_CALIBRATION
from knav.geometry import Pose
from knav.stream import Header, Image, Notice, Readout, Role, Waveform
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.image import EXACT_TIME, RawImage
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.intake.clock import ReadoutClock
from knav_server.intake.counters import as_repetition, without_counter
from knav_server.intake.counts import BLANK, ReadoutCounts
from knav_server.intake.geometry import frame_of, readout_frame, with_fov
from knav_server.intake.header_cache import VARYING, CachedHeader, HeaderCache
from knav_server.intake.images import is_magnitude, to_image
from knav_server.intake.lines import Lines
from knav_server.intake.mosaics import unpacked
from knav_server.intake.multiband import Multiband, with_factor
from knav_server.intake.roles import (
    FLAGGED,
    Classification,
    Classifier,
    Kind,
    NavigatorEchoes,
    is_volume_navigator,
)
from knav_server.intake.stacks import Stacks
from knav_server.intake.trains import Trains
from knav_server.intake.units import UnitResolver
from knav_server.intake.vendors import Vendor, has_default_tick

_WAVEFORMS: dict[int, Literal["ecg", "pulse", "breathing"]] = {0: "ecg", 1: "pulse", 2: "breathing"}
_MOST_APART_S = 3600.0


class Interpreted(NamedTuple):
    """An acquisition, with what the intake has made of it."""

    acquisition: Acquisition
    kind: Kind
    readout: Readout
    to_cycles_per_m: Array | None
    """The factor for each k-space column of an imaging trajectory, if its unit is known."""


class Intake:
    """Turns MRD acquisitions into readouts in known units, in two steps: `interpret`, then `resolved`.

    The steps share no state that changes, so the second may follow on another thread.

    :param header: The scan's header. The gadgets get the attribute of that name instead, which is complete.
    :param settings: The `[input]` table.
    :param used: The roles that some gadget works on. The others need no units.
    :param notify: Takes a notice.
    :param lines: Whether a gadget needs Cartesian and EPI lines to be given a trajectory.
    :param is_timed: Whether a Pulseq file has put each readout's time since its pulse into `user_float[0]`.
    :param volume_counter: For a diffusion scan, the counter that numbers its volumes. It takes the place of
        the repetition.
    """

    def __init__(
        self,
        header: Header,
        settings: InputSettings,
        used: Collection[Role],
        notify: Callable[[Notice | str], None],
        *,
        lines: bool = False,
        is_timed: bool = False,
        volume_counter: str | None = None,
    ) -> None:
        self.header = with_factor(with_fov(header, settings.fov_mm), settings.multiband)
        self.header = without_counter(self.header, volume_counter)
        self.counts = ReadoutCounts()
        self._cache = HeaderCache()
        self._settings, self._notify = settings, notify
        self._units = UnitResolver(self.header, settings, notify)
        self._classifier = Classifier(self.header, self._units, used, notify)
        self._clock = ReadoutClock(settings.tick_ms, notify)
        self._checks, self._echoes = FieldChecks(self.header, notify), NavigatorEchoes()
        self._stacks, self._volume_counter = Stacks(), volume_counter
        self._first_stamp: int | None = None
        """That of the first image."""
        self._usual: set[Kind] = set()
        """The kinds of readout that need no notice any more."""
        self._receivers = ReceiverWatch(notify, is_weighted=bool(volume_counter))
        self._is_timed = is_timed
        """Whether `user_float[0]` is a time, as it also is from a scout on. Else it may hold anything."""
        self._vendor = Vendor(header, settings.tick_ms, notify)
        for notice in header_notices(header):
            notify(notice)
        self._tick_is_known = "tick_ms" in settings.model_fields_set
        self._lines = Lines(self.header, settings, notify) if lines else None
        self._trains = Trains(self.header)
        if self._lines:
            self.header = self._lines.header
        self._multiband = Multiband(
            self.header,
            self._receivers,
            notify,
            is_fixed=bool(settings.multiband),
            has_table=bool(volume_counter),
        )

    def interpret(self, acquisition: Acquisition) -> Interpreted:
        """The first step, for each acquisition in turn: its kind, units, geometry and time."""
        head = self._vendor.corrected(acquisition).head
        if self._volume_counter and not is_volume_navigator(head):
            head = as_repetition(head, self._volume_counter)
        counter, stamp, geometry, repetition, x, y, z = VARYING.unpack_from(head)
        shim = (x, y, z) if abs(x) + abs(y) + abs(z) < 1e4 else (0.0, 0.0, 0.0)
        if cached := self._cache.get(head, acquisition.trajectory):
            kind, to_per_m, earlier = cached.kind, cached.to_cycles_per_m, cached.readout
            if earlier.role == "imaging":
                self._echoes.interrupt()
            else:
                self._echoes.is_later(head)
            readout = cached.readout = earlier.but(
                data=acquisition.data.conj() if self._settings.conjugate else acquisition.data,
                frame=earlier.frame if geometry == cached.geometry else self._frame(head, geometry),
                scan_counter=counter,
                time_s=self._clock.readout_s(stamp, repetition, earlier.dwell_s * len(earlier.k_per_m)),
                stamp_s=stamp * self._settings.tick_ms / 1000,
                repetition=repetition,
                shim_ut_per_m=shim,
            )
            cached.geometry = geometry
        else:
            classification, readout = self._in_full(head, acquisition, shim)
            kind = classification.kind
            to_per_m = self._classifier.to_cycles_per_m(kind, readout.encoding)
            if self._may_cache(head, classification, readout):
                self._cache.put(head, acquisition.trajectory, CachedHeader(kind, to_per_m, readout, geometry))
        if kind not in self._usual:
            self._note_kind(kind, head)
        self.counts.by_kind[kind] += 1
        return Interpreted(acquisition, kind, readout, to_per_m)

    @property
    def has_imaging(self) -> bool:
        """Whether an imaging readout has come."""
        return any(kind.role == "imaging" for kind in self._usual)

    def readout(self, acquisition: Acquisition) -> Readout:
        """The first step alone, for a caller that needs no lines resolved."""
        return self.interpret(acquisition).readout

    def _note_kind(self, kind: Kind, head: ismrmrd.AcquisitionHeader) -> None:
        """What belongs amid the imaging data comes before them too. Dummy scans come only before."""
        has_images = self.has_imaging
        is_accelerated = self.header.encoding(head.encoding_space_ref).acceleration > 1
        if has_images and kind in FLAGGED and not (is_accelerated and head.flags & PARALLEL_CALIBRATION):
            self._notify(amid_images(kind, head.scan_counter, head.flags))
        if has_images or kind is not Kind.DUMMY:
            self._usual.add(kind)

    def _may_cache(
        self, head: ismrmrd.AcquisitionHeader, classification: Classification, readout: Readout
    ) -> bool:
        """Whether later readouts with the same fixed fields and trajectory need none of `_in_full`."""
        return (
            (readout.role == "imaging" or (readout.role == "navigator" and not readout.contrast))
            and readout.k_per_m is classification.k_per_m
            and not (head.discard_pre or head.discard_post)
            and self._tick_is_known
            and self.counts.has_signal
        )

    def _frame(self, head: ismrmrd.AcquisitionHeader, geometry: bytes) -> Pose:
        try:
            return frame_of(geometry)
        except InputError as error:
            raise InputError(f"readout {head.scan_counter}: {error}") from None

    def _in_full(
        self, head: ismrmrd.AcquisitionHeader, acquisition: Acquisition, shim: tuple[float, float, float]
    ) -> tuple[Classification, Readout]:
        data, trajectory, idx = acquisition.data, acquisition.trajectory, head.idx
        if head.discard_pre or head.discard_post:
            kept = slice(head.discard_pre, max(0, head.number_of_samples - head.discard_post))
            data, trajectory = data[:, kept], trajectory[kept]
        self.counts.note_signal(data)
        try:
            kind, k_per_m, kz = classification = self._classify(head, trajectory, data)
            role = kind.role
            timed = role in ("navigator", "imaging")
            if self._lines and kind is Kind.CALIBRATION and trajectory.shape[1] >= 2:
                k_per_m = self._units.of_calibration(trajectory, head.encoding_space_ref)
            frame = readout_frame(head) if timed or k_per_m is not None else Pose()
        except InputError as error:
            blank = "" if self.counts.has_signal else f". {BLANK}"
            raise InputError(f"readout {head.scan_counter}: {error}{blank}") from None
        dwell_us = (role == "navigator" and self._settings.navigator_dwell_us) or head.sample_time_us
        dwell_s = dwell_us * 1e-6 if 1e-3 < dwell_us < 1e6 else 0.0
        time_s, encoding = self._clock.now_s, self.header.encoding(head.encoding_space_ref)
        if timed:
            self._checks.watch(role, _fields(head), head.flags)
            time_s = self._clock.readout_s(
                head.acquisition_time_stamp, idx.repetition, dwell_s * data.shape[1]
            )
            if dwell_us and not dwell_s:
                self._notify("sample_time_us holds no dwell time in µs, and is not used")
        if time_s:
            self._note_tick()
        if role == "imaging" and k_per_m is not None and (encoding.partitions or 1) > 1:
            k_per_m = self._stacks.with_kz(k_per_m, idx.kspace_encode_step_2, encoding)
        self._is_timed |= role == "scout"
        start_ms = head.user_float[0] if self._is_timed and 0 <= head.user_float[0] < 1e3 else 0.0
        partition = idx.kspace_encode_step_2
        if role == "imaging" and not partition:
            partition = self._stacks.partition_at(kz, head.encoding_space_ref, idx.slice)
        return classification, Readout(
            role=role,
            data=data.conj() if self._settings.conjugate else data,
            k_per_m=np.empty((data.shape[1], 0)) if k_per_m is None else k_per_m,
            frame=frame,
            dwell_s=dwell_s,
            scan_counter=head.scan_counter,
            time_s=time_s,
            stamp_s=head.acquisition_time_stamp * self._settings.tick_ms / 1000,
            encoding=head.encoding_space_ref,
            repetition=idx.repetition,
            slice=idx.slice,
            segment=max(0, idx.segment - encoding.first_segment),
            interleaf=idx.kspace_encode_step_1,
            contrast=idx.contrast,
            partition=partition,
            set=idx.set,
            phase=idx.phase,
            average=idx.average,
            user=tuple(idx.user[n] for n in encoding.user_counters) if encoding.user_counters else (),
            flags=head.flags,
            since_pulse_s=1e-3 * start_ms + 1e-6 * dwell_us * head.discard_pre,
            shim_ut_per_m=shim,
        )

    def _note_tick(self) -> None:
        if not self._tick_is_known:
            self._tick_is_known = True
            text = "input.tick_ms is not set: time stamps are read as Siemens' ticks of 2.5 ms"
            self._notify(Notice(text, is_routine=has_default_tick(self.header)))

    def _classify(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> Classification:
        found = self._classifier.classify(head, trajectory, data)
        if found.kind.role == "imaging":
            self._echoes.interrupt()
        elif found.kind is Kind.NAVIGATOR and self._echoes.is_later(head):
            self._notify("navigators have several echoes (idx.contrast); only the first is used")
            return Classification(Kind.LATER_ECHO)
        return found._replace(kind=self._lines.line_kind(found.kind, head)) if self._lines else found

    def resolved(self, interpreted: Interpreted) -> Iterable[Readout]:
        """The second step gives what the gadgets get: lines with a trajectory, and EPI without its ghost.

        Lines may wait for those that show the ghost, the centre of k-space or the multiband groups, and come
        with a later call.
        """
        if not self._multiband.has_work:
            return self._with_trajectory(interpreted)
        return [each for ready in self._with_trajectory(interpreted) for each in self._multiband.add(ready)]

    def _with_trajectory(self, interpreted: Interpreted) -> Iterable[Readout]:
        acquisition, kind, readout, to_per_m = interpreted
        head = acquisition.head
        if readout.role in ("navigator", "imaging") and self._receivers.is_faulty(readout):
            readout = readout.but(receiver_fault=True)
        elif kind in (Kind.SCOUT, Kind.CALIBRATION_LINE):
            self._receivers.add_calibration(readout)
        if not self._lines:
            return (readout,)
        if self._lines.takes(kind, head):
            return self._lines.add(readout, kind, head)
        if readout.role == "imaging" and self._trains.may_take(readout):
            return self._trains.add(readout, 1.0 if to_per_m is None else float(to_per_m[0]))
        if kind is Kind.CALIBRATION and self._trains.may_take(readout):
            given = acquisition.trajectory[head.discard_pre :, 0][: readout.data.shape[1]]
            return self._trains.add(readout, float(np.ptp(readout.k_per_m[:, 0]) / (np.ptp(given) or 1)))
        if kind is Kind.PHASE_CORRECTION and head.trajectory_dimensions >= 2:
            along_read = acquisition.trajectory[head.discard_pre :, 0][: readout.data.shape[1]]
            self._trains.add_correction(readout.data, along_read)
        return (readout,)

    def finish(self) -> Iterable[Readout]:
        """At the end of the stream, give the lines that still wait."""
        last = [*self._lines.finish(), *self._trains.finish()] if self._lines else ()
        return [*(each for ready in last for each in self._multiband.add(ready)), *self._multiband.finish()]

    def waveform(self, raw: RawWaveform) -> Waveform | None:
        """A physiological recording, if it is usable. An ECG gives its triggers, from the last channel."""
        self.counts.by_kind["waveforms"] += 1
        head = raw.head
        if not ((kind := _WAVEFORMS.get(head.waveform_id)) and raw.data.size and self._clock.has_started):
            return None
        if not 10 <= head.sample_time_us <= 1e6:
            self._notify(f"waveforms of the {kind} have no plausible sample_time_us, and are not used")
            return None
        time_s = self._clock.peek_s(head.time_stamp)
        if abs(time_s - self._clock.now_s) > _MOST_APART_S:
            self._notify(f"waveforms of the {kind} have time stamps far from the readouts', and are not used")
            return None
        values = raw.data[-1] > 0 if kind == "ecg" and head.channels > 1 else raw.data[0]
        return Waveform(kind, time_s, 1e-6 * head.sample_time_us, values)

    def image(self, raw: RawImage) -> Image | None:
        """An image from the scanner, if it holds magnitudes."""
        self._echoes.interrupt()
        if not is_magnitude(raw):
            self.counts.by_kind["images that are no magnitudes, or are navigators"] += 1
            if raw.head.image_type == ismrmrd.IMTYPE_IMAG:
                self._notify(
                    "imaginary images are skipped, and real ones read as magnitudes; send magnitudes"
                )
            return None
        self.counts.by_kind["images"] += 1
        stamp = raw.head.acquisition_time_stamp
        self._first_stamp = stamp if self._first_stamp is None else self._first_stamp
        if stamp and not self._clock.has_started:  # A first stamp of 0 has turned out to be a time.
            self._clock.time_s(self._first_stamp)
        try:
            mosaic = unpacked(raw, self.header.encoding(0), self._settings.mosaic_position, self._notify)
            image = to_image(mosaic, self._clock)
        except InputError as error:
            raise InputError(f"image {raw.head.image_index}: {error}") from None
        if image.time_s and EXACT_TIME not in raw.meta:
            self._note_tick()
        if "DicomJson" in raw.meta:
            self._notify(
                "the images are from DICOM: if their position is a corner's, as dicom2mrd writes it, and not "
                "the middle's, they are placed half a field of view off"
            )
        self.counts.note_signal(image.data)
        return image


def _fields(head: ismrmrd.AcquisitionHeader) -> Fields:
    has_directions = any(head.read_dir) or any(head.phase_dir)
    mask, user = bytes(head.channel_mask), tuple(head.idx.user[:])
    layout = head.number_of_samples, head.center_sample, (head.discard_pre, head.discard_post)
    return Fields(head.encoding_space_ref, head.measurement_uid, mask, user, *layout, has_directions)
