"""The scanner: a noise scan, then in each repetition a navigator and a spiral."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.errors import InputError
from knav_sim import trajectories
from knav_sim.coils import CoilArray
from knav_sim.heads import Head
from knav_sim.mrd import TICK_S, encoding, header_xml, ismrmrd
from knav_sim.signal import SliceSignal, VolumeSignal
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
    snr: float = 20.0
    """A navigator's RMS sample over the RMS of the complex noise; infinity for no noise."""
    tr_s: float = 0.06
    dwell_s: float = 8e-6
    navigator_frame: Array = field(default_factory=lambda: frame((17, -11, 23), (6, -9, 12)))
    slice_frame: Array = field(default_factory=lambda: frame((-45, 0, 0), (0, 22, 43)))
    responses: Sequence[Response] = LINDQUIST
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
        self._random = np.random.default_rng(protocol.seed)
        self._counter = 0
        self._spiral = trajectories.spiral(_FOV_MM, _MATRIX)
        lengths = [len(part) for part in protocol.navigator] + [len(self._spiral)] * protocol.spiral
        self._starts_s = _GAP_S + np.cumsum([0, *(n * protocol.dwell_s + _GAP_S for n in lengths)])
        if self._starts_s[-1] - _GAP_S > protocol.tr_s:
            needed_ms = (self._starts_s[-1] - _GAP_S) * 1000
            raise InputError(
                f"the readouts take {needed_ms:.1f} ms, more than the TR of {protocol.tr_s * 1000:g}"
            )

        coils = CoilArray(protocol.coils)
        self._sphere = np.concatenate(protocol.navigator or trajectories.hemispheres())
        self._radius_per_m = float(np.linalg.norm(self._sphere, axis=1).max())
        self._volume = VolumeSignal(head, coils, self._radius_per_m)
        self._slice = SliceSignal(head, coils, self._spiral, _THICKNESS_MM) if protocol.spiral else None
        at_rest = self._volume.sample(self._sphere, protocol.navigator_frame, np.eye(4))
        self._sigma = float(np.sqrt(np.mean(np.abs(at_rest) ** 2) / 2) / protocol.snr)

    def header_xml(self) -> str:
        cells = 2 * round(self._radius_per_m * _FOV_MM / 1000)
        spaces = [
            encoding((_FOV_MM, _FOV_MM, _THICKNESS_MM), (_MATRIX, _MATRIX, 1), "spiral", 1),
            encoding((_FOV_MM,) * 3, (cells,) * 3, "other", max(1, len(self.protocol.navigator))),
        ]
        return header_xml(spaces, self.protocol.coils, self.protocol.tr_s)

    def noise_scan(self) -> Iterator[Played]:
        for _ in range(8 if self._sigma else 0):
            silence = np.zeros((self.protocol.coils, 512), np.complex64)
            played = self._play(silence, np.empty((512, 0)), np.eye(4), 0, 0.0)
            played.acquisition.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
            yield Played(played.acquisition, 0.0)

    def navigator(self, repetition: int) -> Iterator[Played]:
        parts = self.protocol.navigator
        if not parts:
            return
        geometry = self.followed @ self.protocol.navigator_frame
        signal = self._volume.sample(self._sphere, geometry, self.poses[repetition])
        pieces = np.split(signal, np.cumsum([len(part) for part in parts])[:-1], axis=1)
        for segment, (k_per_m, piece) in enumerate(zip(parts, pieces, strict=True)):
            played = self._play(piece, k_per_m, geometry, repetition, self._starts_s[segment])
            played.acquisition.set_flag(ismrmrd.ACQ_IS_NAVIGATION_DATA)
            played.acquisition.encoding_space_ref = 1
            played.acquisition.idx.segment = segment
            yield played

    def spiral(self, repetition: int) -> Iterator[Played]:
        if self._slice is None:
            return
        geometry, time_s = (
            self.followed @ self.protocol.slice_frame,
            np.array(repetition * self.protocol.tr_s),
        )
        active = [
            (np.array(r.center_mm), r.radius_mm, float(r.change(time_s))) for r in self.protocol.responses
        ]
        signal = self._slice.sample(geometry, self.poses[repetition], active) * _SLICE_GAIN
        played = self._play(signal, self._spiral, geometry, repetition, self._starts_s[-2])
        played.acquisition.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        played.acquisition.set_flag(ismrmrd.ACQ_LAST_IN_REPETITION)
        yield played

    def _play(
        self, signal: Array, k_per_m: Array, geometry: Array, repetition: int, start_s: float
    ) -> Played:
        coils, samples = signal.shape
        noise = self._random.standard_normal((coils, 2 * samples), np.float32).view(np.complex64)
        start_s += repetition * self.protocol.tr_s
        self._counter += 1
        acquisition = ismrmrd.Acquisition.from_array(
            (signal + self._sigma * noise).astype(np.complex64),
            k_per_m.astype(np.float32),
            scan_counter=self._counter,
            acquisition_time_stamp=round(start_s / TICK_S),
            sample_time_us=self.protocol.dwell_s * 1e6,
        )
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(acquisition, name)[:] = geometry[:3, column].tolist()
        acquisition.idx.repetition = repetition % 65536
        return Played(acquisition, start_s + samples * self.protocol.dwell_s)
