"""One scan's intake, which joins the steps of this package."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import Header, Image, Readout, Role, Waveform
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.intake.census import BLANK, Census
from knav_server.intake.clock import ReadoutClock
from knav_server.intake.doubts import Doubts, header_doubts
from knav_server.intake.geometry import frame_of, readout_frame, with_fov
from knav_server.intake.images import is_magnitude, to_image
from knav_server.intake.lines import Lines
from knav_server.intake.roles import CALIBRATION, PHASE_CORRECTION, Classifier, Kind, NavigatorEchoes
from knav_server.intake.stacks import Stacks
from knav_server.intake.steady import VARYING, Precedent, fixed
from knav_server.intake.trains import Trains
from knav_server.intake.units import UnitResolver
from knav_server.intake.vendors import Vendor

_LATER_ECHO = Kind("other", "later echoes of navigators")
_WAVEFORMS: dict[int, Literal["ecg", "pulse", "breathing"]] = {0: "ecg", 1: "pulse", 2: "breathing"}
_MOST_APART_S, _MOST_PRECEDENTS = 3600.0, 256


class Intake:
    def __init__(
        self,
        header: Header,
        settings: InputSettings,
        used: Collection[Role],
        notify: Callable[[str], None],
        *,
        lines: bool = False,
    ) -> None:
        """`used`: the roles that a gadget works on. `lines`: whether it wants them `resolved`."""
        self.header = with_fov(header, settings.fov_mm)
        self.census = Census()
        self.latest = Kind("other", "")
        """The kind of the latest readout."""
        self._precedents: dict[tuple[bytes, ...], Precedent] = {}
        self._settings, self._notify = settings, notify
        self._units = UnitResolver(self.header, settings, notify)
        self._classifier = Classifier(self.header, self._units, used, notify)
        self._clock = ReadoutClock(settings.tick_ms, notify)
        self._doubts, self._echoes = Doubts(self.header, notify), NavigatorEchoes()
        self._stacks = Stacks()
        self._planes = {0.0: 0}
        """The partitions of a stack that has no counter for them, by kz."""
        self.vendor = Vendor(header, settings.tick_ms, notify)
        for doubt in header_doubts(header):
            notify(doubt)
        self._tick_is_known = "tick_ms" in settings.model_fields_set
        self._lines = Lines(self.header, settings, notify) if lines else None
        self._trains = Trains(self.header)
        if self._lines:
            self.header = self._lines.header

    def readout(self, acquisition: Acquisition) -> Readout:
        head = self.vendor.corrected(acquisition).head
        key, trajectory = fixed(head), acquisition.trajectory.tobytes()
        counter, stamp, geometry, repetition, x, y, z = VARYING.unpack_from(head)
        shim = (x, y, z) if abs(x) + abs(y) + abs(z) < 1e4 else (0.0, 0.0, 0.0)
        known = self._precedents.get(key)
        if known and known.trajectory == trajectory:
            like = known.readout
            self.latest = known.kind
            self.census.counts[known.kind.name] += 1
            if like.role == "imaging":
                self._echoes.interrupt()
            else:
                self._echoes.is_later(head)
            readout = known.readout = like.but(
                data=acquisition.data.conj() if self._settings.conjugate else acquisition.data,
                frame=like.frame if geometry == known.geometry else self._frame(head, geometry),
                scan_counter=counter,
                time_s=self._clock.readout_s(stamp, repetition, like.dwell_s * len(like.k_per_m)),
                stamp_s=stamp * self._settings.tick_ms / 1000,
                repetition=repetition,
                shim_ut_per_m=shim,
            )
            known.geometry = geometry
        else:
            readout = self._in_full(head, acquisition, shim)
            self._precedents.pop(key, None)
            if self._is_steady(head, readout):
                self._precedents[key] = Precedent(trajectory, self.latest, readout, geometry)
        return readout

    def _is_steady(self, head: ismrmrd.AcquisitionHeader, readout: Readout) -> bool:
        """Whether later readouts with the same fixed header and trajectory need none of `_in_full`."""
        return (
            (readout.role == "imaging" or (readout.role == "navigator" and not readout.contrast))
            and readout.k_per_m is self.latest.k_per_m
            and not (head.discard_pre or head.discard_post)
            and self._tick_is_known
            and self.census.has_signal
            and len(self._precedents) < _MOST_PRECEDENTS
        )

    def _frame(self, head: ismrmrd.AcquisitionHeader, geometry: bytes) -> Pose:
        try:
            return frame_of(geometry)
        except InputError as error:
            raise InputError(f"readout {head.scan_counter}: {error}") from None

    def _in_full(
        self, head: ismrmrd.AcquisitionHeader, acquisition: Acquisition, shim: tuple[float, float, float]
    ) -> Readout:
        data, trajectory, idx = acquisition.data, acquisition.trajectory, head.idx
        if head.discard_pre or head.discard_post:
            kept = slice(head.discard_pre, max(0, head.number_of_samples - head.discard_post))
            data, trajectory = data[:, kept], trajectory[kept]
        self.census.note_signal(data)
        try:
            role, name, k_per_m, kz = self.latest = self._kind(head, trajectory, data)
            timed = role in ("navigator", "imaging")
            frame = readout_frame(head) if timed or role == "scout" else Pose()
        except InputError as error:
            blank = "" if self.census.has_signal else f". {BLANK}"
            raise InputError(f"readout {head.scan_counter}: {error}{blank}") from None
        dwell_us = (role == "navigator" and self._settings.navigator_dwell_us) or head.sample_time_us
        dwell_s = dwell_us * 1e-6 if 1e-3 < dwell_us < 1e6 else 0.0
        time_s, encoding = self._clock.now_s, self.header.encoding(head.encoding_space_ref)
        if timed:
            self._doubts.watch(head, role)
            time_s = self._clock.readout_s(
                head.acquisition_time_stamp, idx.repetition, dwell_s * data.shape[1]
            )
            if dwell_us and not dwell_s:
                self._notify("sample_time_us holds no dwell time in µs, and is not used")
        if time_s and not self._tick_is_known:
            self._tick_is_known = True
            self._notify("input.tick_ms is not set: time stamps are read as Siemens' ticks of 2.5 ms")
        self.census.counts[name] += 1
        if role == "imaging" and k_per_m is not None and (encoding.partitions or 1) > 1:
            k_per_m = self._stacks.with_kz(k_per_m, idx.kspace_encode_step_2, encoding)
        start_ms = head.user_float[0]
        return Readout(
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
            partition=idx.kspace_encode_step_2 or self._planes.setdefault(kz, len(self._planes)),
            set=idx.set,
            phase=idx.phase,
            average=idx.average,
            user=tuple(idx.user[n] for n in encoding.user_counters) if encoding.user_counters else (),
            flags=head.flags,
            since_pulse_s=1e-3 * start_ms + 1e-6 * dwell_us * head.discard_pre
            if 0 <= start_ms < 1e3
            else 0.0,
            shim_ut_per_m=shim,
        )

    def _kind(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> Kind:
        kind = self._classifier.kind(head, trajectory, data)
        if kind.role == "imaging":
            self._echoes.interrupt()
        elif kind.role == "navigator" and self._echoes.is_later(head):
            self._notify("navigators have several echoes (idx.contrast); only the first is used")
            return _LATER_ECHO
        return self._lines.named(kind, head) if self._lines else kind

    def resolved(self, readout: Readout, acquisition: Acquisition) -> Iterable[Readout]:
        """What the gadgets get for the latest readout: lines with a trajectory, and EPI without its ghost."""
        kind, head = self.latest, acquisition.head
        if not self._lines:
            return (readout,)
        if self._lines.takes(kind, head):
            return self._lines.add(readout, kind, head)
        if readout.role == "imaging" and self._trains.may_take(readout):
            to_per_m = self.to_cycles_per_m(readout)
            return self._trains.add(readout, 1.0 if to_per_m is None else float(to_per_m[0]))
        if kind.name in (PHASE_CORRECTION, CALIBRATION) and head.trajectory_dimensions >= 2:
            trajectory = acquisition.trajectory[head.discard_pre :][: readout.data.shape[1]]
            if kind.name == PHASE_CORRECTION:
                self._trains.add_correction(readout.data, trajectory[:, 0])
            elif (k_per_m := self._units.of_calibration(trajectory, readout.encoding)) is not None:
                return (replace(readout, k_per_m=k_per_m, frame=readout_frame(head)),)
        return (readout,)

    def finish(self) -> Iterable[Readout]:
        """The lines that still wait."""
        return [*self._lines.finish(), *self._trains.finish()] if self._lines else ()

    def to_cycles_per_m(self, readout: Readout) -> Array | None:
        """For each k-space column of the latest readout, if it is an imaging one and its unit is known."""
        return self._classifier.to_cycles_per_m(self.latest, readout.encoding)

    def waveform(self, raw: RawWaveform) -> Waveform | None:
        """Of an ECG, the triggers, which Siemens' converter puts into the last channel."""
        self.census.counts["waveforms"] += 1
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
        self._echoes.interrupt()
        if not is_magnitude(raw):
            self.census.counts["images that are no magnitudes, or are navigators"] += 1
            if raw.head.image_type == ismrmrd.IMTYPE_IMAG:
                self._notify(
                    "imaginary images are skipped, and real ones read as magnitudes; send magnitudes"
                )
            return None
        self.census.counts["images"] += 1
        image = to_image(raw, self._clock)
        if "DicomJson" in raw.meta:
            self._notify(
                "the images are from DICOM: if their position is a corner's, as dicom2mrd writes it, and not "
                "the middle's, the maps are placed half a field of view off"
            )
        self.census.note_signal(image.data)
        return image
