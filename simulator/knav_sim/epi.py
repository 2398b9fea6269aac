"""A vendor's multi-slice gradient-echo EPI, as its converter writes it: lines with no trajectory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.heads import Head
from knav_sim.mrd import TICK_S, encoding, header_xml, ismrmrd
from knav_sim.scanner import ALWAYS, Played, Protocol, Scanner, frame
from knav_sim.task import gain

_RAMP_US, _FLAT_US, _DELAY_US = 130, 260, 20
_SPACING_US = 2 * _RAMP_US + _FLAT_US
_NAVIGATOR_S, _EXCITATION_S = 0.03, 0.004
_FINER = 1.5
"""The grid on which the head is drawn, over the image's."""
_REFERENCE_LINES = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class EpiProtocol:
    matrix: int = 64
    slices: int = 36
    acceleration: int = 1
    """Above 1, an EPI reference scan of each slice comes first."""
    fov_mm: float = 224.0
    thickness_mm: float = 3.5
    stack: Array = field(default_factory=lambda: frame((-8, 0, 0), (2, 3, 22)))
    """The axes and the middle of the stack."""
    gradient_delay_us: float = 2.0
    odd_phase: float = 0.3
    """Of the reversed lines, in radians. With the delay, it makes the ghost."""
    decay_s: float = 0.06


class EpiScanner(Scanner):
    """Interleaved slices, each with three phase-correction lines, after any navigator of the repetition.

    Lines are sampled twice as densely as the matrix needs, and on the ramps. The image's SNR is five times
    `Protocol.snr`. The head keeps still during a volume, and has no field of its own.
    """

    def __init__(self, protocol: Protocol, epi: EpiProtocol, head: Head, poses: Array) -> None:
        super().__init__(replace(protocol, spiral=False), head, poses)
        self.epi, size = epi, epi.matrix
        self._lines = range(size // 2 % epi.acceleration, size, epi.acceleration)
        self._dwell_us = (_SPACING_US - 2 * _DELAY_US) / (2 * size)
        self._slice_s = (protocol.tr_s - _NAVIGATOR_S) / epi.slices
        if (least_s := _EXCITATION_S + (len(self._lines) + 3) * 1e-6 * _SPACING_US) > self._slice_s:
            least_ms = math.ceil(1000 * (epi.slices * least_s + _NAVIGATOR_S))
            raise InputError(f"{epi.slices} slices of this EPI need a TR of {least_ms} ms or more")
        count = round(_FINER * size)
        self._x_mm = (np.arange(count) - (count - 1) / 2) * epi.fov_mm / count
        self._along_read = [self._waves(self._read_per_mm(sign)) for sign in (1, -1)]
        widths = epi.thickness_mm / math.sqrt(12) / np.linalg.norm(head.affine[:3, :3], axis=0)
        self._head = Head(gaussian_filter(head.density, widths), head.affine)
        self._maps: dict[int, tuple[bytes, Array]] = {}
        middle = np.linalg.norm(self._coil_images(epi.slices // 2, 0), axis=0)
        # A uniform object of that brightness gives count² times it at k = 0.
        self._sigma = np.quantile(middle, 0.75) * count**2 / size / (5 * protocol.snr)
        self.preamble = self._before()

    def header_xml(self) -> str:
        xsd, epi, size = ismrmrd.xsd, self.epi, self.epi.matrix
        space = encoding((epi.fov_mm, epi.fov_mm, epi.thickness_mm), (size, size, 1), "epi", 1)
        space.encodingLimits.kspace_encoding_step_1 = xsd.limitType(
            minimum=0, maximum=size - 1, center=size // 2
        )
        space.encodingLimits.slice = xsd.limitType(minimum=0, maximum=epi.slices - 1, center=0)
        space.encodingLimits.repetition = xsd.limitType(minimum=0, maximum=len(self.poses) - 1, center=0)
        told = {"etl": size, "numberOfNavigators": 3, "numSamples": 2 * size, "acqDelayTime": _DELAY_US}
        told |= {"rampUpTime": _RAMP_US, "rampDownTime": _RAMP_US, "flatTopTime": _FLAT_US}
        space.trajectoryDescription = xsd.trajectoryDescriptionType(
            identifier="ConventionalEPI",
            userParameterLong=[xsd.userParameterLongType(name=name, value=n) for name, n in told.items()],
            userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=self._dwell_us)],
        )
        space.parallelImaging = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=epi.acceleration, kspace_encoding_step_2=1
            ),
            calibrationMode=xsd.calibrationModeType("separate" if epi.acceleration > 1 else "other"),
        )

        def timed(header: ismrmrd.xsd.ismrmrdHeader) -> None:
            header.sequenceParameters.TE = [1000 * self._echo_s(3 + self._lines.index(size // 2))]
            header.sequenceParameters.echo_spacing = [_SPACING_US / 1000]

        navigators = encoding((240, 240, 240), (20, 20, 20), "other", max(1, len(self.protocol.navigator)))
        return header_xml([space, navigators], self.protocol.coils, self.protocol.tr_s, timed)

    def excitations_s(self, repetition: int) -> list[float]:
        return [self.time_s(repetition) + _NAVIGATOR_S + n * self._slice_s for n in range(self.epi.slices)]

    def spiral(self, repetition: int, span_s: tuple[float, float] = ALWAYS) -> Iterator[Played]:
        slices = [*range(0, self.epi.slices, 2), *range(1, self.epi.slices, 2)]
        for index, start_s in zip(slices, self.excitations_s(repetition), strict=True):
            if not span_s[0] <= start_s <= span_s[1]:
                continue
            for played in self._train(index, self._lines, repetition, start_s, ()):
                if index == slices[-1] and played.acquisition.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE):
                    played.acquisition.set_flag(ismrmrd.ACQ_LAST_IN_REPETITION)
                yield played

    def slice_frame(self, index: int) -> Array:
        """4 × 4, as it is played now."""
        offset_mm = (index - (self.epi.slices - 1) / 2) * self.epi.thickness_mm
        return np.asarray(self.followed @ self.epi.stack @ frame((0, 0, 0), (0, 0, offset_mm)))

    def _before(self) -> Iterator[Played]:
        yield from self.noise_scan()
        half, size = min(_REFERENCE_LINES, self.epi.matrix) // 2, self.epi.matrix
        for index in range(self.epi.slices if self.epi.acceleration > 1 else 0):
            lines = range(size // 2 - half, size // 2 + half)
            for played in self._train(index, lines, 0, 0.0, (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,)):
                yield Played(played.acquisition, 0.0)

    def _read_per_mm(self, sign: int) -> Array:
        """The gradient's integral at each sample. It is late, so the lobe before it has not yet ended."""
        step_us = 0.05
        fine_us = np.arange(-_RAMP_US, _SPACING_US + _RAMP_US, step_us) + step_us / 2
        corners_us = np.cumsum([-_RAMP_US, _RAMP_US, _RAMP_US, _FLAT_US, _RAMP_US, _RAMP_US])
        area = np.cumsum(np.interp(fine_us, corners_us, [-1, 0, 1, 1, 0, -1]))
        first, last = np.interp([_DELAY_US, _SPACING_US - _DELAY_US], fine_us, area)
        at_us = (
            _DELAY_US + self._dwell_us * (np.arange(2 * self.epi.matrix) + 0.5) - self.epi.gradient_delay_us
        )
        share = (np.interp(at_us, fine_us, area) - first) / (last - first) - 0.5
        return np.asarray(sign * share * self.epi.matrix / self.epi.fov_mm)

    def _waves(self, k_per_mm: Array) -> Array:
        return np.asarray(np.exp(-2j * np.pi * np.outer(self._x_mm, k_per_mm)), np.complex64)

    @staticmethod
    def _echo_s(number: int) -> float:
        return _EXCITATION_S + (number + 0.5) * 1e-6 * _SPACING_US

    def _coil_images(self, index: int, repetition: int, time_s: float = 0.0) -> Array:
        """(coils, read, phase)."""
        geometry, count = self.slice_frame(index), len(self._x_mm)
        x, y = np.meshgrid(self._x_mm, self._x_mm, indexing="ij")
        points = geometry[:, [0, 1, 3]] @ [x.ravel(), y.ravel(), np.ones(x.size)]
        if self._maps.get(index, (None,))[0] != geometry.tobytes():
            self._maps[index] = geometry.tobytes(), self._coils.sensitivities(points[:3].T)
        in_head = np.linalg.solve(self.poses[repetition], points)
        density = map_coordinates(
            self._head.density, np.linalg.solve(self._head.affine, in_head)[:3], order=1
        )
        density *= gain(self.protocol.responses, in_head[:3].T, time_s, 1e-6)
        return np.asarray(self._maps[index][1] * density.astype(np.float32)).reshape(-1, count, count)

    def _train(
        self, index: int, lines: range, repetition: int, start_s: float, flags: Sequence[int]
    ) -> Iterator[Played]:
        epi, centre = self.epi, self.epi.matrix // 2
        counters = np.array([centre] * 3 + list(lines))
        images = self._coil_images(index, repetition, start_s)
        profiles = np.moveaxis(images @ self._waves((counters - centre) / epi.fov_mm), 2, 0)
        times_s = np.array([self._echo_s(number) for number in range(len(counters))])
        factors = np.exp(-times_s / epi.decay_s + 1j * epi.odd_phase * (np.arange(len(counters)) % 2 == 0))
        profiles = profiles * factors.astype(np.complex64)[:, None, None]
        shape = len(counters), len(images), 4 * epi.matrix
        signals = self._random.standard_normal(shape, np.float32).view(np.complex64) * np.float32(self._sigma)
        for is_reversed in (False, True):
            which = slice(1 - is_reversed, None, 2)
            signals[which] += np.tensordot(profiles[which], self._along_read[is_reversed], 1)
        template = ismrmrd.AcquisitionHeader(
            version=1,
            number_of_samples=2 * epi.matrix,
            available_channels=len(images),
            active_channels=len(images),
            center_sample=epi.matrix,
            sample_time_us=self._dwell_us,
        )
        for column, name in enumerate(("read_dir", "phase_dir", "slice_dir", "position")):
            getattr(template, name)[:] = self.slice_frame(index)[:3, column].tolist()
        template.idx.slice, template.idx.repetition = index, repetition % 65536
        for number, (line, signal) in enumerate(zip(counters.tolist(), signals, strict=True)):
            head, is_reversed = ismrmrd.AcquisitionHeader.from_buffer_copy(template), number % 2 == 0
            self.counter += 1
            head.scan_counter, time_s = self.counter, start_s + times_s[number]
            head.acquisition_time_stamp = 0 if flags else round(time_s / TICK_S)
            head.idx.kspace_encode_step_1, head.idx.segment, head.idx.average = line, is_reversed, number == 2
            own = {
                ismrmrd.ACQ_IS_REVERSE: is_reversed,
                ismrmrd.ACQ_IS_PHASECORR_DATA: number < 3,
                ismrmrd.ACQ_LAST_IN_SLICE: number == len(counters) - 1,
            }
            head.flags = sum(1 << (flag - 1) for flag in (*flags, *filter(own.get, own)))
            yield Played(ismrmrd.Acquisition(head, signal), time_s)
