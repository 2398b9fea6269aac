"""The scanner: a noise scan, then in each repetition a navigator and a spiral."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav_sim import trajectories
from knav_sim.coils import HELMET_MM, CoilArray
from knav_sim.diffusion import DiffusionProtocol
from knav_sim.effects import Effects
from knav_sim.heads import Head
from knav_sim.mrd import TICK_S, encoding, header_xml, ismrmrd
from knav_sim.offresonance import OffResonance
from knav_sim.pulseq.reading import Event
from knav_sim.schedule import Schedule, own_schedule
from knav_sim.signal import Field
from knav_sim.subject import Subject
from knav_sim.task import LINDQUIST, Response

_SLICE_GAIN = float(np.sin(np.radians(15)) / np.sin(np.radians(3)))  # the two flip angles


def frame(rotation_deg: Sequence[float], position_mm: Sequence[float]) -> Array:
    """4 × 4: the read, phase and slice directions (the axes, turned by a rotation vector) and position."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotation_deg, degrees=True).as_matrix()
    matrix[:3, 3] = position_mm
    return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    navigator: Sequence[Array] = field(default_factory=trajectories.hemispheres)
    """Its parts; none for a scan without navigators."""
    spiral: bool = True
    coils: int = 8
    helmet_mm: tuple[float, float, float] = HELMET_MM
    snr: float = 20.0
    """A navigator's RMS sample over the RMS of the complex noise; infinity for no noise."""
    tr_s: float = 0.06
    dwell_s: float = 8e-6
    navigator_frame: Array = field(default_factory=lambda: frame((17, -11, 23), (6, -9, 12)))
    slice_frame: Array = field(default_factory=lambda: frame((-45, 0, 0), (0, 22, 43)))
    responses: Sequence[Response] = LINDQUIST
    effects: Effects = field(default_factory=Effects)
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

        effects, coils = protocol.effects, CoilArray(protocol.coils, protocol.helmet_mm)
        times_s = np.arange(len(poses)) * protocol.tr_s
        self.offsets_hz = np.array([effects.offset_hz(time_s, self._random) for time_s in times_s])
        self.gains = np.array([effects.shot_gain(self._random) for _ in times_s])
        sphere = np.concatenate(self._parts or trajectories.hemispheres())
        self._radius_per_m = float(np.linalg.norm(sphere, axis=1).max())
        thickness_mm = self._schedule.fov_mm[2] if self._schedule.first("imaging") else None
        self._subject = Subject(
            head, coils, effects, self._radius_per_m, thickness_mm, off_resonant=bool(protocol.off_resonance)
        )
        at_rest = self._subject.volume(sphere, protocol.navigator_frame, np.eye(4), np.eye(4), np.inf)
        self._level = float(np.sqrt(np.mean(np.abs(at_rest) ** 2)))
        sigma = self._level / protocol.snr / math.sqrt(2)
        self._noise_mixing = sigma * coils.noise_mixing(effects.noise_correlation)

    def header_xml(self) -> str:
        fov_mm, slices = self._schedule.fov_mm, self._schedule.first("imaging")
        reach = max((float(np.abs(event.k_per_m).max()) for event in slices), default=50.0)
        matrix, cells = (2 * round(k * fov_mm[0] / 1000) for k in (reach, self._radius_per_m))
        spaces = [
            encoding(fov_mm, (matrix, matrix, 1), "spiral", 1),
            encoding((fov_mm[0],) * 3, (cells,) * 3, "other", max(1, len(self._parts))),
        ]
        if self.protocol.bare:
            spaces = [encoding(fov_mm, (matrix, matrix, 1), "cartesian", 1)]
        else:
            spaces[0].encodingLimits.kspace_encoding_step_1.maximum = max(0, len(slices) - 1)
        diffusion = self.protocol.diffusion
        return header_xml(
            spaces, self.protocol.coils, self.protocol.tr_s, diffusion.describe if diffusion else None
        )

    def noise_scan(self) -> Iterator[Played]:
        for event in self._schedule.noise if self._noise_mixing.any() or self.protocol.sequence else ():
            silence = np.zeros((self.protocol.coils, len(event.k_per_m)), np.complex64)
            yield Played(self._receive(silence, event, np.eye(4), (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,)), 0.0)

    def navigator(self, repetition: int) -> Iterator[Played]:
        protocol, parts = self.protocol, self._events(repetition, "navigator")
        if not parts:
            return
        geometry = self.followed @ protocol.navigator_frame
        played = np.concatenate(
            [protocol.effects.delayed(part.k_per_m, geometry[:3, :3], part.dwell_s) for part in parts]
        )
        now, then = self.poses[repetition], self.poses[min(repetition + 1, len(self.poses) - 1)]
        signal = self._subject.volume(
            played, geometry, now, then, repetition * protocol.tr_s, self._field(now, parts)
        )
        signal = signal * np.complex64(self.gains[repetition])
        pieces = np.split(signal, np.cumsum([len(part.k_per_m) for part in parts])[:-1], axis=1)
        for part, piece in zip(parts, pieces, strict=True):
            yield from self._play(piece, part, geometry, repetition, (ismrmrd.ACQ_IS_NAVIGATION_DATA,))

    def spiral(self, repetition: int) -> Iterator[Played]:
        protocol, pose, events = self.protocol, self.poses[repetition], self._events(repetition, "imaging")
        geometry, time_s = self.followed @ protocol.slice_frame, repetition * protocol.tr_s
        active = [
            (np.array(r.center_mm), r.radius_mm, float(r.change(np.array(time_s))))
            for r in protocol.responses
        ]
        last = () if protocol.sequence else (ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_REPETITION)
        for event in events:
            played = protocol.effects.delayed(event.k_per_m, geometry[:3, :3], event.dwell_s)
            signal = self._subject.slice(played, geometry, pose, time_s, active, self._field(pose, [event]))
            signal = signal * (_SLICE_GAIN * protocol.effects.heartbeat(time_s))
            yield from self._play(signal, event, geometry, repetition, last)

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

    def _events(self, repetition: int, kind: str) -> list[Event]:
        return [event for event in self._schedule.events(repetition) if event.kind == kind]

    def _field(self, pose: Array, events: Sequence[Event]) -> Field | None:
        if self.protocol.off_resonance is None:
            return None
        times_s = np.concatenate([np.arange(len(event.k_per_m)) * event.dwell_s for event in events])
        return self.protocol.off_resonance.hz(pose, self.shim_ut_per_m), times_s

    def _play(
        self, signal: Array, event: Event, geometry: Array, repetition: int, flags: Sequence[int]
    ) -> Iterator[Played]:
        """The readout with decay, frequency offset, noise and perhaps a spike; nothing if it is lost."""
        effects, (coils, samples) = self.protocol.effects, signal.shape
        rate = 2j * np.pi * self.offsets_hz[repetition] - effects.decay_per_s
        signal = signal * np.exp(rate * (np.arange(samples) * event.dwell_s)).astype(np.complex64)
        spike, lost = self._random.random(2) < (effects.spikes, effects.lost_readouts)
        if spike:
            height = self._level * self._random.uniform(5, 50)
            signal[:, self._random.integers(samples)] += height * np.exp(
                2j * np.pi * self._random.random(coils)
            )
        if (spike or lost) and event.kind == "navigator":
            self.spoiled.add(repetition)
        acquisition = self._receive(signal, event, geometry, flags)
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
            (signal + self._noise_mixing @ white).astype(np.complex64),
            None if bare else event.k_per_m.astype(np.float32),
            scan_counter=self.counter,
            acquisition_time_stamp=round(event.start_s / TICK_S),
            sample_time_us=1e6 * (self._schedule.shots[0][0] if bare else event).dwell_s,
        )
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(acquisition, name)[:] = geometry[:3, column].tolist()
        if not bare:
            for flag in flags:
                acquisition.set_flag(flag)
            idx, acquisition.encoding_space_ref = acquisition.idx, event.kind == "navigator"
            idx.repetition, idx.segment, idx.kspace_encode_step_1 = (
                event.repetition % 65536,
                event.segment,
                event.interleaf,
            )
            idx.slice, idx.contrast = event.slice, event.contrast
        return acquisition
