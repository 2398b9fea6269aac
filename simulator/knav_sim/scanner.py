"""The scanner: a noise scan, then in each repetition a navigator and a spiral."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.errors import InputError
from knav_sim import trajectories
from knav_sim.coils import HELMET_MM, CoilArray
from knav_sim.diffusion import DiffusionProtocol
from knav_sim.effects import Effects
from knav_sim.heads import Head
from knav_sim.mrd import TICK_S, encoding, header_xml, ismrmrd
from knav_sim.offresonance import OffResonance
from knav_sim.signal import Field
from knav_sim.subject import Subject
from knav_sim.task import LINDQUIST, Response

_GAP_S = 0.002  # for an excitation before each readout
_FOV_MM, _MATRIX, _THICKNESS_MM = 240.0, 24, 10.3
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
        self._spiral = trajectories.spiral(_FOV_MM, _MATRIX)
        lengths = [len(part) for part in protocol.navigator] + [len(self._spiral)] * protocol.spiral
        self._starts_s = _GAP_S + np.cumsum([0, *(n * protocol.dwell_s + _GAP_S for n in lengths)])
        if (needed_ms := (self._starts_s[-1] - _GAP_S) * 1000) > protocol.tr_s * 1000:
            raise InputError(
                f"the readouts take {needed_ms:.1f} ms, more than the TR of {protocol.tr_s * 1000:g}"
            )

        effects, coils = protocol.effects, CoilArray(protocol.coils, protocol.helmet_mm)
        times_s = np.arange(len(poses)) * protocol.tr_s
        self.offsets_hz = np.array([effects.offset_hz(time_s, self._random) for time_s in times_s])
        self.gains = np.array([effects.shot_gain(self._random) for _ in times_s])
        sphere = np.concatenate(protocol.navigator or trajectories.hemispheres())
        self._radius_per_m = float(np.linalg.norm(sphere, axis=1).max())
        thickness_mm = _THICKNESS_MM if protocol.spiral else None
        self._subject = Subject(
            head, coils, effects, self._radius_per_m, thickness_mm, off_resonant=bool(protocol.off_resonance)
        )
        at_rest = self._subject.volume(sphere, protocol.navigator_frame, np.eye(4), np.eye(4), np.inf)
        self._level = float(np.sqrt(np.mean(np.abs(at_rest) ** 2)))
        sigma = self._level / protocol.snr / math.sqrt(2)
        self._noise_mixing = sigma * coils.noise_mixing(effects.noise_correlation)

    def header_xml(self) -> str:
        cells = 2 * round(self._radius_per_m * _FOV_MM / 1000)
        spaces = [
            encoding((_FOV_MM, _FOV_MM, _THICKNESS_MM), (_MATRIX, _MATRIX, 1), "spiral", 1),
            encoding((_FOV_MM,) * 3, (cells,) * 3, "other", max(1, len(self.protocol.navigator))),
        ]
        diffusion = self.protocol.diffusion
        return header_xml(
            spaces, self.protocol.coils, self.protocol.tr_s, diffusion.describe if diffusion else None
        )

    def noise_scan(self) -> Iterator[Played]:
        for _ in range(8 if self._noise_mixing.any() else 0):
            silence = np.zeros((self.protocol.coils, 512), np.complex64)
            acquisition = self._receive(silence, np.empty((512, 0)), np.eye(4), 0.0)
            acquisition.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
            yield Played(acquisition, 0.0)

    def navigator(self, repetition: int) -> Iterator[Played]:
        protocol, parts = self.protocol, self.protocol.navigator
        if not parts:
            return
        geometry = self.followed @ protocol.navigator_frame
        played = np.concatenate(
            [protocol.effects.delayed(k, geometry[:3, :3], protocol.dwell_s) for k in parts]
        )
        now, then = self.poses[repetition], self.poses[min(repetition + 1, len(self.poses) - 1)]
        signal = self._subject.volume(
            played, geometry, now, then, repetition * protocol.tr_s, self._field(now, parts)
        )
        signal = signal * np.complex64(self.gains[repetition])
        pieces = np.split(signal, np.cumsum([len(part) for part in parts])[:-1], axis=1)
        for segment, (k_per_m, piece) in enumerate(zip(parts, pieces, strict=True)):
            for readout in self._play(piece, k_per_m, geometry, repetition, self._starts_s[segment]):
                readout.acquisition.set_flag(ismrmrd.ACQ_IS_NAVIGATION_DATA)
                readout.acquisition.encoding_space_ref = 1
                readout.acquisition.idx.segment = segment
                yield readout

    def spiral(self, repetition: int) -> Iterator[Played]:
        protocol = self.protocol
        if not protocol.spiral:
            return
        geometry, time_s = self.followed @ protocol.slice_frame, repetition * protocol.tr_s
        active = [
            (np.array(r.center_mm), r.radius_mm, float(r.change(np.array(time_s))))
            for r in protocol.responses
        ]
        played = protocol.effects.delayed(self._spiral, geometry[:3, :3], protocol.dwell_s)
        signal = self._subject.slice(
            played,
            geometry,
            self.poses[repetition],
            time_s,
            active,
            self._field(self.poses[repetition], [played]),
        )
        signal = signal * (_SLICE_GAIN * protocol.effects.heartbeat(time_s))
        for readout in self._play(signal, self._spiral, geometry, repetition, self._starts_s[-2]):
            readout.acquisition.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
            readout.acquisition.set_flag(ismrmrd.ACQ_LAST_IN_REPETITION)
            yield readout

    def images(self, repetition: int) -> Iterator[ismrmrd.Image]:
        if diffusion := self.protocol.diffusion:
            time_s, row = (
                repetition * self.protocol.tr_s + self._starts_s[-1],
                repetition % len(diffusion.bvals),
            )
            yield from diffusion.images(row, self.followed, self.poses[repetition], time_s, self._random)

    def hears_feedback(self) -> bool:
        """Whether one pose reaches the sequence."""
        return self._random.random() >= self.protocol.effects.lost_feedback

    def _field(self, pose: Array, parts: Sequence[Array]) -> Field | None:
        if self.protocol.off_resonance is None:
            return None
        times_s = np.concatenate([np.arange(len(part)) for part in parts]) * self.protocol.dwell_s
        return self.protocol.off_resonance.hz(pose, self.shim_ut_per_m), times_s

    def _play(
        self, signal: Array, k_per_m: Array, geometry: Array, repetition: int, start_s: float
    ) -> Iterator[Played]:
        """The readout with decay, frequency offset, noise and perhaps a spike; nothing if it is lost."""
        effects, (coils, samples) = self.protocol.effects, signal.shape
        time_s = np.arange(samples) * self.protocol.dwell_s
        rate = 2j * np.pi * self.offsets_hz[repetition] - effects.decay_per_s
        signal = signal * np.exp(rate * time_s).astype(np.complex64)
        spike, lost = self._random.random(2) < (effects.spikes, effects.lost_readouts)
        if spike:
            height = self._level * self._random.uniform(5, 50)
            signal[:, self._random.integers(samples)] += height * np.exp(
                2j * np.pi * self._random.random(coils)
            )
        if (spike or lost) and k_per_m.shape[1] == 3:
            self.spoiled.add(repetition)
        start_s += repetition * self.protocol.tr_s
        acquisition = self._receive(signal, k_per_m, geometry, start_s)
        acquisition.idx.repetition = repetition % 65536
        if not lost:
            yield Played(acquisition, start_s + samples * self.protocol.dwell_s)

    def _receive(self, signal: Array, k_per_m: Array, geometry: Array, start_s: float) -> ismrmrd.Acquisition:
        white = self._random.standard_normal((len(signal), 2 * signal.shape[1]), np.float32).view(
            np.complex64
        )
        self.counter += 1
        acquisition = ismrmrd.Acquisition.from_array(
            (signal + self._noise_mixing @ white).astype(np.complex64),
            k_per_m.astype(np.float32),
            scan_counter=self.counter,
            acquisition_time_stamp=round(start_s / TICK_S),
            sample_time_us=self.protocol.dwell_s * 1e6,
        )
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(acquisition, name)[:] = geometry[:3, column].tolist()
        return acquisition
