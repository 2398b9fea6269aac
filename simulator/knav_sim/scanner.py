"""The scanner: a noise scan, perhaps a scout, then in each repetition a navigator and a spiral."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.reading import Event
from knav_sim import trajectories
from knav_sim.coils import HELMET_MM, TISSUE_WAVE_NUMBER_PER_M, CoilArray, Layout
from knav_sim.diffusion import DiffusionProtocol
from knav_sim.effects import BLOCH_ONLY, Effects
from knav_sim.heads import Head
from knav_sim.motion import nodded
from knav_sim.mrd import TICK_S, encoding, header_xml, ismrmrd
from knav_sim.offresonance import FAT_PPM, HZ_PER_UT, OffResonance
from knav_sim.physio import Physio
from knav_sim.schedule import Schedule, own_schedule
from knav_sim.signal import Field
from knav_sim.subject import Subject
from knav_sim.task import LINDQUIST, Response, gain

_SLICE_GAIN = float(np.sin(np.radians(15)) / np.sin(np.radians(3)))  # the two flip angles
_FLAGS: dict[str, tuple[int, ...]] = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "scout": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA,),
    "imaging": (),
    "other": (ismrmrd.ACQ_IS_PHASECORR_DATA,),
}
_LAST = {
    "scout": (ismrmrd.ACQ_LAST_IN_SLICE,),
    "imaging": (ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_REPETITION),
}


ALWAYS = (-math.inf, math.inf)


def frame(rotation_deg: Sequence[float], position_mm: Sequence[float]) -> Array:
    """4 × 4: the read, phase and slice directions (the axes, turned by a rotation vector) and position."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotation_deg, degrees=True).as_matrix()
    matrix[:3, 3] = position_mm
    return matrix


def _centred(geometry: Array, event: Event) -> Array:
    """The geometry of a slice that its pulse's frequency has moved."""
    if not event.slab or event.k_per_m.shape[1] != 2:
        return geometry
    return np.asarray(
        geometry @ frame((0, 0, 0), [1000 * event.slab.offset_m * n for n in event.slab.normal])
    )


def _excited_s(event: Event) -> float:
    return event.shot.start_s if event.shot else event.start_s


def _split(signal: Array, events: Sequence[Event]) -> list[Array]:
    return np.split(signal, np.cumsum([len(event.k_per_m) for event in events])[:-1], axis=1)


def _count(limits: ismrmrd.xsd.encodingLimitsType, imaging: Sequence[Event]) -> None:
    """Put the counts of a repetition's imaging readouts into a header."""
    places = Counter((event.slice, event.contrast, event.partition) for event in imaging)
    limits.kspace_encoding_step_1.maximum = max(places.values(), default=1) - 1
    for name, values in zip(
        ("slice", "contrast", "kspace_encoding_step_2"), zip(*places, strict=True), strict=False
    ):
        if min(values) < max(values):
            setattr(limits, name, ismrmrd.xsd.limitType(minimum=min(values), maximum=max(values), center=0))


def _fat_share(event: Event, fat_hz: float) -> float:
    """What its pulse excites of fat, over what it does of water."""
    pulse = event.shot and event.shot.excitation
    if not pulse:
        return 1.0
    return float(abs(pulse.b1_hz @ np.exp(2j * np.pi * fat_hz * pulse.since_s) / pulse.b1_hz.sum()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    navigator: Sequence[Array] = field(default_factory=trajectories.hemispheres)
    """Its parts; none for a scan without navigators."""
    spiral: bool = True
    coils: int = 8
    helmet_mm: tuple[float, float, float] = HELMET_MM
    layout: Layout = "even"
    snr: float = 20.0
    """A navigator's RMS sample over the RMS of the complex noise; infinity for no noise."""
    tr_s: float = 0.06
    dwell_s: float = 8e-6
    navigator_frame: Array = field(default_factory=lambda: frame((17, -11, 23), (6, -9, 12)))
    slice_frame: Array = field(default_factory=lambda: frame((-45, 0, 0), (0, 22, 43)))
    responses: Sequence[Response] = LINDQUIST
    effects: Effects = field(default_factory=Effects)
    physio: Physio = field(default_factory=Physio)
    off_resonance: OffResonance | None = None
    diffusion: DiffusionProtocol | None = None
    """A volume after each navigator."""
    sequence: Schedule | None = None
    """Played in place of `navigator` and `spiral`, at its own pace."""
    bare: bool = False
    """Whether readouts come as from a converter: no trajectory, flags or counters, one dwell time."""
    seed: int = 0


@dataclass(frozen=True)
class Played:
    acquisition: ismrmrd.Acquisition
    end_s: float
    """When its last sample is in, and it can be sent."""


class Scanner:
    """With the fast signal model: no pulses, and a head of one tissue but for its fat."""

    tesla = 3.0

    def __init__(self, protocol: Protocol, head: Head, poses: Array) -> None:
        """`poses`: where the head is in each repetition, (repetitions, 4, 4)."""
        self.protocol, self.poses = protocol, poses
        self.followed = np.eye(4)
        """The pose that the scanner's geometry follows."""
        self.shim_ut_per_m = np.zeros(3)
        """The linear field terms that it cancels."""
        self.counter = 0
        """The last `scan_counter`; a lost readout has one too."""
        self.spoiled: set[int] = set()
        """The repetitions whose navigator had a spike or lost a readout."""
        self._random = np.random.default_rng(protocol.seed)
        self._schedule = protocol.sequence or own_schedule(
            protocol.navigator, protocol.spiral, protocol.dwell_s, protocol.tr_s
        )
        self._parts = [event.k_per_m for event in self._schedule.first("navigator")]
        self.has_navigators = bool(self._parts)
        self._first_echo = self._schedule.shots[0][0]
        """The first readout after the latest excitation, from which decay and frequency offset count."""

        effects = protocol.effects
        wave_number_per_m = effects.coil_waves * TISSUE_WAVE_NUMBER_PER_M * self.tesla / 3
        self._coils = CoilArray(protocol.coils, protocol.helmet_mm, protocol.layout, wave_number_per_m)
        times_s = list(map(self.time_s, range(len(poses))))
        self.offsets_hz = np.array(
            [effects.offset_hz(s, protocol.physio.chest(s), self._random) for s in times_s]
        )
        self.gains = np.array([effects.shot_gain(self._random) for _ in times_s])
        sphere = np.concatenate(self._parts or trajectories.hemispheres())
        self._radius_per_m = float(np.linalg.norm(sphere, axis=1).max())
        self._level = float(np.sqrt(np.mean(np.abs(self._prepare(head, sphere)) ** 2)))
        sigma = self._level / protocol.snr / math.sqrt(2)
        self._noise_mixing = sigma * self._coils.noise_mixing(effects.noise_correlation)
        self.preamble: Iterable[Played] = itertools.chain(self.noise_scan(), self.scout())
        """What comes before the first repetition, worked out as it is taken."""

    def time_s(self, repetition: int) -> float:
        """Since the first. A sequence's navigators need not be evenly spaced."""
        return (
            self._schedule.time_s(repetition) if self.protocol.sequence else repetition * self.protocol.tr_s
        )

    def start_s(self, repetition: int) -> float:
        """When its first excitation is played, on the clock of `Played.end_s`."""
        return _excited_s(self._schedule.events(repetition)[0])

    def header_xml(self) -> str:
        fov_mm, slices = self._schedule.fov_mm, self._schedule.first("imaging")
        reach = max((float(np.abs(event.k_per_m).max()) for event in slices), default=50.0)
        matrix, cells = (2 * round(k * fov_mm[0] / 1000) for k in (reach, self._radius_per_m))
        depth = max((float(np.abs(event.k_per_m[:, 2:]).max(initial=0)) for event in slices), default=0.0)
        size = (matrix, matrix, max(1, 2 * round(depth * fov_mm[2] / 1000)))
        spaces = [
            encoding(fov_mm, size, "spiral", 1),
            encoding((fov_mm[0],) * 3, (cells,) * 3, "other", max(1, len(self._parts))),
        ]
        if self.protocol.bare:
            spaces = [encoding(fov_mm, size, "cartesian", 1)]
        else:
            _count(spaces[0].encodingLimits, slices)
        diffusion = self.protocol.diffusion
        return header_xml(
            spaces,
            self.protocol.coils,
            self.protocol.tr_s,
            diffusion.describe if diffusion else None,
            self.tesla,
        )

    def noise_scan(self) -> Iterator[Played]:
        for event in self._schedule.noise if self._noise_mixing.any() or self.protocol.sequence else ():
            silence = np.zeros((self.protocol.coils, len(event.k_per_m)), np.complex64)
            yield Played(self._receive(silence, event, np.eye(4), _FLAGS["noise"]), 0.0)

    def scout(self) -> Iterator[Played]:
        events, geometry = self._schedule.scout, self.protocol.navigator_frame
        nod_deg, half = self.protocol.effects.scout_nod_deg, len(events) // 2
        halves = [(events[:half], nodded(-nod_deg) @ self.poses[0]), (events[half:], self.poses[0])]
        for some, pose in halves if events else ():
            for event, signal in zip(some, self._scout_signals(some, geometry, pose), strict=True):
                yield from self._play(signal, event, geometry, 0, last=event is events[-1])

    def navigator(self, repetition: int) -> Iterator[Played]:
        if parts := self._events(repetition, navigator=True):
            geometry = self.followed @ self.protocol.navigator_frame
            for part, signal in zip(parts, self._navigator_signals(parts, geometry, repetition), strict=True):
                yield from self._play(
                    signal * np.complex64(self.gains[repetition]), part, geometry, repetition
                )

    def excitations_s(self, repetition: int) -> list[float]:
        """When the readouts of `spiral` are excited."""
        return sorted({_excited_s(event) for event in self._events(repetition, navigator=False)})

    def spiral(self, repetition: int, span_s: tuple[float, float] = ALWAYS) -> Iterator[Played]:
        """Whatever follows the navigator in its repetition, and is excited within a span of time."""
        events = [
            e for e in self._events(repetition, navigator=False) if span_s[0] <= _excited_s(e) <= span_s[1]
        ]
        geometry = self.followed @ self.protocol.slice_frame
        pulse, breath = self.protocol.physio.in_brain(self.time_s(repetition))
        beat = 1 + self.protocol.effects.pulse * pulse + self.protocol.effects.breathing * breath
        for event, signal in zip(events, self._imaging_signals(events, geometry, repetition), strict=True):
            # A converter knows only the field of view, and not where the pulses put each slice.
            stated = geometry if self.protocol.bare else _centred(geometry, event)
            yield from self._play(signal * beat, event, stated, repetition, last=not self.protocol.sequence)

    def waveforms(self, repetition: int) -> Iterator[ismrmrd.Waveform]:
        """What has been recorded of pulse and breathing in the TR before this one began."""
        now_s, first_s = self.time_s(repetition), self._schedule.shots[0][0].start_s
        for waveform in self.protocol.physio.waveforms(self.time_s(repetition - 1), now_s, self.counter + 1):
            waveform.time_stamp += round(first_s / TICK_S)
            yield waveform

    def images(self, repetition: int) -> Iterator[ismrmrd.Image]:
        if diffusion := self.protocol.diffusion:
            last = self._schedule.events(repetition)[-1]
            time_s, row = (
                last.start_s + len(last.k_per_m) * last.dwell_s + 0.002,
                repetition % len(diffusion.bvals),
            )
            yield from diffusion.images(row, self.followed, self.poses[repetition], time_s, self._random)

    def hears_feedback(self) -> bool:
        """Whether one pose reaches the sequence."""
        return self._random.random() >= self.protocol.effects.lost_feedback

    def _prepare(self, head: Head, sphere: Array) -> Array:
        """Make the signal model, and give a navigator of the head at rest, by which the noise is set."""
        if given := [name for name in BLOCH_ONLY if getattr(self.protocol.effects, name)]:
            raise InputError(f"the effect {given[0]} needs --bloch")
        self._has_slices = any(event.k_per_m.shape[1] == 2 for event in self._schedule.first("imaging"))
        self._head, thickness_mm = head, self._schedule.fov_mm[2] if self._has_slices else None
        self._subject = self._subject_to(self._radius_per_m, thickness_mm)
        fat = self._fat(self._schedule.first("navigator")) if self._parts else None
        return self._subject.volume(
            sphere, self.protocol.navigator_frame, np.eye(4), np.eye(4), np.inf, fat=fat
        )

    def _noise_gain(self, event: Event) -> float:
        """Over a navigator's. The fast model has one noise at any bandwidth."""
        return 1.0

    def _subject_to(self, radius_per_m: float, thickness_mm: float | None = None) -> Subject:
        effects, off_resonant = self.protocol.effects, bool(self.protocol.off_resonance)
        return Subject(
            self._head, self._coils, effects, radius_per_m, thickness_mm, off_resonant=off_resonant
        )

    @cached_property
    def _scouted(self) -> Subject:
        return self._subject_to(max(float(np.abs(event.k_per_m).max()) for event in self._schedule.scout))

    @cached_property
    def _imaged(self) -> Subject:
        """For 3-D imaging readouts."""
        paths = {
            id(e.k_per_m): e.k_per_m for shot in self._schedule.shots for e in shot if e.kind != "navigator"
        }
        return self._subject_to(max(float(np.linalg.norm(k, axis=1).max()) for k in paths.values()))

    def _scout_signals(self, events: Sequence[Event], geometry: Array, pose: Array) -> Iterable[Array]:
        return self._volume_signals(self._scouted, events, geometry, pose, pose, np.inf)

    def _navigator_signals(self, parts: Sequence[Event], geometry: Array, repetition: int) -> Iterable[Array]:
        now, then = self.poses[repetition], self.poses[min(repetition + 1, len(self.poses) - 1)]
        return self._volume_signals(self._subject, parts, geometry, now, then, self.time_s(repetition))

    def _volume_signals(
        self,
        subject: Subject,
        events: Sequence[Event],
        geometry: Array,
        now: Array,
        then: Array,
        time_s: float,
    ) -> list[Array]:
        played, receiver = self._as_played(events, geometry)
        signal = subject.volume(
            played, geometry, now, then, time_s, self._field(now, events), self._fat(events)
        )
        return _split(signal * receiver, events)

    def _imaging_signals(self, events: Sequence[Event], geometry: Array, repetition: int) -> Iterable[Array]:
        """Successive readouts of one slice or slab are worked out together."""
        pose, time_s = self.poses[repetition], self.time_s(repetition)

        def active(points_mm: Array, edge_mm: float) -> Array:
            return gain(self.protocol.responses, points_mm, time_s, edge_mm)

        for (slab, axes), group in itertools.groupby(events, lambda e: (e.slab, e.k_per_m.shape[1])):
            some = list(group)
            if not axes:
                yield from (
                    np.zeros((self.protocol.coils, len(event.k_per_m)), np.complex64) for event in some
                )
                continue
            played, receiver = self._as_played(some, geometry)
            field, fat = self._field(pose, some), self._fat(some)
            if axes == 3 or not self._has_slices:
                fat = fat * np.float32(_fat_share(some[0], FAT_PPM * HZ_PER_UT * self.tesla))
                played = np.pad(played, ((0, 0), (0, 3 - axes)))
                signal = self._imaged.slab(played, geometry, pose, time_s, active, field, fat, slab)
            else:
                signal = self._subject.slice(
                    played, _centred(geometry, some[0]), pose, time_s, active, field, fat
                )
            yield from _split(_SLICE_GAIN * signal * receiver, some)

    def _as_played(self, events: Sequence[Event], geometry: Array) -> tuple[Array, Array]:
        """The trajectory, and the phase that is left as the receiver demodulates with the nominal one."""
        axes, delayed = geometry[:3, :3], self.protocol.effects.delayed
        played = np.concatenate([delayed(event.k_per_m, axes, event.dwell_s) for event in events])
        errors = played - np.concatenate([event.k_per_m for event in events])
        cycles = errors @ (geometry[:3, 3] @ axes)[: played.shape[1]] / 1000
        return played, np.exp(-2j * np.pi * cycles).astype(np.complex64)

    def _events(self, repetition: int, *, navigator: bool) -> list[Event]:
        events = self._schedule.events(repetition)
        return [event for event in events if (event.kind == "navigator") == navigator and len(event.k_per_m)]

    def _field(self, pose: Array, events: Sequence[Event]) -> Field | None:
        if self.protocol.off_resonance is None:
            return None
        return self.protocol.off_resonance.hz(pose, self.shim_ut_per_m), self._precession_s(events)

    def _fat(self, events: Sequence[Event]) -> Array:
        cycles = FAT_PPM * HZ_PER_UT * self.tesla * self._precession_s(events)
        return np.asarray(np.exp(2j * np.pi * cycles), np.complex64)

    def _precession_s(self, events: Sequence[Event]) -> Array:
        """The t of `exp(2πi f t)` for a field higher by f.

        A scout shows the sign, so with one it is the physical one. Without, a higher field is a positive
        frequency from each readout's first sample on, as `[field]` assumes by default.
        """
        if self._schedule.scout:
            return -np.concatenate([event.times_s for event in events])
        return np.concatenate([event.times_s - event.since_pulse_s for event in events])

    def _play(
        self, signal: Array, event: Event, geometry: Array, repetition: int, *, last: bool = False
    ) -> Iterator[Played]:
        """The readout with decay, frequency offset, noise and perhaps a spike; nothing if it is lost."""
        effects, (coils, samples) = self.protocol.effects, signal.shape
        rate = 2j * np.pi * self.offsets_hz[repetition] - effects.decay_per_s
        signal = signal * np.exp(rate * (np.arange(samples) * event.dwell_s)).astype(np.complex64)
        if event.kind == "imaging" and event.shot and event.shot is self._first_echo.shot:
            signal *= np.complex64(np.exp(rate * (event.since_pulse_s - self._first_echo.since_pulse_s)))
        else:
            self._first_echo = event
        spike, lost = self._random.random(2) < (effects.spikes, effects.lost_readouts)
        if spike:
            height = self._level * self._random.uniform(5, 50)
            signal[:, self._random.integers(samples)] += height * np.exp(
                2j * np.pi * self._random.random(coils)
            )
        if (spike or lost) and event.kind == "navigator":
            self.spoiled.add(repetition)
        acquisition = self._receive(
            signal, event, geometry, _FLAGS[event.kind] + _LAST.get(event.kind, ()) * last
        )
        if not lost:
            yield Played(acquisition, event.start_s + samples * event.dwell_s)

    def _receive(
        self, signal: Array, event: Event, geometry: Array, flags: Sequence[int]
    ) -> ismrmrd.Acquisition:
        white = self._random.standard_normal((len(signal), 2 * signal.shape[1]), np.float32).view(
            np.complex64
        )
        self.counter += 1
        bare = self.protocol.bare
        acquisition = ismrmrd.Acquisition.from_array(
            (signal + self._noise_gain(event) * self._noise_mixing @ white).astype(np.complex64),
            None if bare else event.k_per_m.astype(np.float32),
            scan_counter=self.counter,
            acquisition_time_stamp=round(event.start_s / TICK_S),
            sample_time_us=1e6 * (self._schedule.shots[0][0] if bare else event).dwell_s,
        )
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(acquisition, name)[:] = geometry[:3, column].tolist()
        acquisition.user_float[1:4] = self.shim_ut_per_m.tolist()
        if not bare:
            acquisition.user_float[0] = 1000 * event.since_pulse_s
            for flag in flags:
                acquisition.set_flag(flag)
            idx, acquisition.encoding_space_ref = acquisition.idx, event.kind in ("scout", "navigator")
            idx.repetition, idx.segment, idx.kspace_encode_step_1 = (
                event.repetition % 65536,
                event.segment,
                event.interleaf,
            )
            idx.slice, idx.contrast, idx.kspace_encode_step_2 = event.slice, event.contrast, event.partition
        return acquisition
