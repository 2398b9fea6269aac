"""A simulated scan as MRD: its header, and the flags, counters and trajectory of each acquisition."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.pulseq.events import AdcEvent, Kind
from knav_sim import epi, mrd
from knav_sim.geometry import of_excited_slice, shifted
from knav_sim.mrd import TICK_S, ismrmrd
from knav_sim.protocol import Protocol

_FLAGS: dict[Kind, tuple[int, ...]] = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "scout": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA,),
    "imaging": (),
    "other": (ismrmrd.ACQ_IS_PHASECORR_DATA,),
}
_LAST_FLAGS: dict[Kind, tuple[int, ...]] = {
    "scout": (ismrmrd.ACQ_LAST_IN_SLICE,),
    "imaging": (ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_REPETITION),
}


@dataclass(frozen=True)
class Played:
    """An acquisition, and the time on the scan's clock at which its last sample is in."""

    acquisition: ismrmrd.Acquisition
    end_s: float


class Converter:
    """Turns a scan's samples into numbered acquisitions, as the converter on a scanner's host does."""

    def __init__(self, protocol: Protocol, tesla: float, repetitions: int) -> None:
        self._protocol, self._schedule = protocol, protocol.schedule
        self._tesla, self._repetitions = tesla, repetitions
        self.counter = 0
        """The latest `scan_counter`."""

    def header_xml(self) -> str:
        protocol = self._protocol
        header = mrd.header([], protocol.coils, protocol.tr_s, self._tesla)
        starts_s = [events[0].start_s for events in self._schedule.repetitions if events]
        if starts_s[2:] and np.ptp(np.diff(starts_s)) > TICK_S:
            header.sequenceParameters.TR = []  # The time between a host's navigators is not its TR.
        if protocol.epi:
            self._describe_epi(header, protocol.epi)
        else:
            self._describe_trajectories(header)
        if protocol.diffusion:
            protocol.diffusion.describe(header)
        return mrd.to_xml(header)

    def acquisitions(
        self, event: AdcEvent, data: Array, geometry: Array, shim_ut_per_m: Array
    ) -> list[Played]:
        """Label an event's samples, which were played in the field of view `geometry`."""
        if isinstance(event, epi.EchoTrain):
            return list(self._echoes(event, data, geometry))
        return [self._readout(event, data, geometry, shim_ut_per_m)]

    def _readout(self, event: AdcEvent, data: Array, geometry: Array, shim_ut_per_m: Array) -> Played:
        bare = self._protocol.bare
        self.counter += 1
        acquisition = ismrmrd.Acquisition.from_array(
            data,
            None if bare else event.k_per_m.astype(np.float32),
            scan_counter=self.counter,
            acquisition_time_stamp=round(event.start_s / TICK_S),
            sample_time_us=1e6 * (self._schedule.repetitions[0][0] if bare else event).dwell_s,
        )
        # A bare converter knows only the field of view, and not where the pulses put each slice.
        mrd.set_geometry(acquisition, geometry if bare else of_excited_slice(geometry, event))
        acquisition.user_float[1:4] = shim_ut_per_m.tolist()
        if not bare:
            self._label(acquisition, event)
        return Played(acquisition, event.start_s + data.shape[1] * event.dwell_s)

    def _label(self, acquisition: ismrmrd.Acquisition, event: AdcEvent) -> None:
        acquisition.user_float[0] = 1000 * event.since_pulse_s
        # The frames of a Pulseq sequence are told apart by their counters alone.
        is_last = not self._protocol.sequence or event in self._schedule.scout[-1:]
        is_reference = event.kind == "other" and event.labels.get("REF") and not event.labels.get("NAV")
        for flag in _FLAGS["scout" if is_reference else event.kind] + (
            _LAST_FLAGS.get(event.kind, ()) if is_last else ()
        ):
            acquisition.set_flag(flag)
        acquisition.encoding_space_ref = event.kind in ("scout", "navigator")
        idx = acquisition.idx
        idx.repetition, idx.segment = event.repetition % 65536, event.segment
        idx.slice, idx.contrast = event.slice, event.contrast
        idx.kspace_encode_step_1, idx.kspace_encode_step_2 = event.interleaf, event.partition

    def _echoes(self, train: epi.EchoTrain, data: Array, stack: Array) -> Iterator[Played]:
        """Give an acquisition without a trajectory for each echo, as a vendor's converter does."""
        assert self._protocol.epi
        echoes, coils, samples = data.shape
        template = ismrmrd.AcquisitionHeader(
            version=1,
            number_of_samples=samples,
            available_channels=coils,
            active_channels=coils,
            center_sample=samples // 2,
            sample_time_us=self._protocol.epi.dwell_us,
        )
        mrd.set_geometry(template, shifted(stack, (0, 0, train.offsets_mm[0])))
        template.idx.slice, template.idx.repetition = train.slice, train.repetition % 65536
        if diffusion := self._protocol.diffusion:
            template.idx.repetition, template.idx.contrast = divmod(train.repetition, len(diffusion.bvals))
        for echo, line in enumerate(train.lines):
            head, is_reversed = ismrmrd.AcquisitionHeader.from_buffer_copy(template), echo % 2 == 0
            time_s = 0.0 if train.is_reference else train.start_s + epi.echo_time_s(echo)
            self.counter += 1
            head.scan_counter, head.acquisition_time_stamp = self.counter, round(time_s / TICK_S)
            head.idx.kspace_encode_step_1, head.idx.segment, head.idx.average = line, is_reversed, echo == 2
            flags = {
                ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: train.is_reference,
                ismrmrd.ACQ_IS_REVERSE: is_reversed,
                ismrmrd.ACQ_IS_PHASECORR_DATA: echo < epi.PHASE_CORRECTION_ECHOES,
                ismrmrd.ACQ_LAST_IN_SLICE: echo == echoes - 1,
                ismrmrd.ACQ_LAST_IN_REPETITION: echo == echoes - 1 and train.ends_volume,
            }
            head.flags = sum(1 << (flag - 1) for flag, is_set in flags.items() if is_set)
            yield Played(ismrmrd.Acquisition(head, data[echo]), time_s)

    def _describe_trajectories(self, header: ismrmrd.xsd.ismrmrdHeader) -> None:
        """Add the encoding spaces of the imaging readouts and of the navigator."""
        schedule = self._schedule
        fov_mm, imaging = schedule.fov_mm, schedule.first("imaging")
        k_max = max((float(np.abs(event.k_per_m).max()) for event in imaging), default=50.0)
        kz_max = max((float(np.abs(event.k_per_m[:, 2:]).max(initial=0)) for event in imaging), default=0.0)
        size, navigator_size = (
            2 * round(k * fov_mm[0] / 1000) for k in (k_max, schedule.navigator_radius_per_m)
        )
        matrix = (size, size, max(1, 2 * round(kz_max * fov_mm[2] / 1000)))
        if self._protocol.bare:
            header.encoding = [mrd.encoding(fov_mm, matrix, "cartesian", 1)]
        else:
            segments = max(1, len(schedule.first("navigator")))
            header.encoding = [
                mrd.encoding(fov_mm, matrix, "spiral", 1),
                mrd.encoding((fov_mm[0],) * 3, (navigator_size,) * 3, "other", segments),
            ]
            _set_limits(header.encoding[0].encodingLimits, imaging)
            if imaging and (slab := imaging[0].slab) and slab.bands > 1:
                header.encoding[0].parallelImaging = _parallel_imaging(1, slab.bands, 1000 * slab.gap_m, 0)

    def _describe_epi(self, header: ismrmrd.xsd.ismrmrdHeader, settings: epi.EpiProtocol) -> None:
        """Add the encoding spaces of the EPI and of the navigator, and the EPI's timing."""
        xsd, (size, rows) = ismrmrd.xsd, settings.shape
        fov_mm = settings.fov_mm, settings.phase_fov_mm, settings.thickness_mm
        space = mrd.encoding(fov_mm, (size, rows, 1), "epi", 1)
        limits = space.encodingLimits
        limits.kspace_encoding_step_1 = xsd.limitType(minimum=0, maximum=rows - 1, center=rows // 2)
        limits.slice = xsd.limitType(minimum=0, maximum=settings.slices - 1, center=0)
        limits.repetition = xsd.limitType(minimum=0, maximum=self._repetitions - 1, center=0)
        readout = {
            "etl": rows,
            "numberOfNavigators": epi.PHASE_CORRECTION_ECHOES,
            "numSamples": 2 * size,
            "acqDelayTime": epi.ADC_DELAY_US,
            "rampUpTime": epi.RAMP_US,
            "rampDownTime": epi.RAMP_US,
            "flatTopTime": epi.FLAT_TOP_US,
        }
        space.trajectoryDescription = xsd.trajectoryDescriptionType(
            identifier="ConventionalEPI",
            userParameterLong=[xsd.userParameterLongType(name=name, value=n) for name, n in readout.items()],
            userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=settings.dwell_us)],
        )
        space.parallelImaging = _parallel_imaging(
            settings.acceleration, settings.multiband, settings.gap_mm, settings.caipi
        )
        segments = max(1, len(self._protocol.navigator))
        header.encoding = [space, mrd.encoding((240, 240, 240), (20, 20, 20), "other", segments)]
        central_echo = epi.PHASE_CORRECTION_ECHOES + settings.lines.index(rows // 2)
        header.sequenceParameters.TE = [1000 * epi.echo_time_s(central_echo)]
        header.sequenceParameters.echo_spacing = [epi.ECHO_SPACING_US / 1000]


def _parallel_imaging(acceleration: int, multiband: int, gap_mm: float, caipi: int) -> Any:
    """Describe the acceleration. `deltaKz` has no stated unit, and is written in cycles/m."""
    xsd = ismrmrd.xsd
    bands = xsd.multibandType(
        spacing=[xsd.multibandSpacingType(dZ=[gap_mm])],
        deltaKz=1000 / (caipi * gap_mm) if caipi else 0.0,
        multiband_factor=multiband,
        calibration=xsd.multibandCalibrationType("separable2D"),
        calibration_encoding=0,
    )
    return xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(
            kspace_encoding_step_1=acceleration, kspace_encoding_step_2=1
        ),
        calibrationMode=xsd.calibrationModeType("separate" if acceleration * multiband > 1 else "other"),
        multiband=bands if multiband > 1 else None,
    )


def _set_limits(limits: ismrmrd.xsd.encodingLimitsType, imaging: Sequence[AdcEvent]) -> None:
    """Put the range of each counter in a repetition's imaging readouts into the header."""
    interleaves = Counter((event.slice, event.contrast, event.partition) for event in imaging)
    limits.kspace_encoding_step_1.maximum = max(interleaves.values(), default=1) - 1
    names = ("slice", "contrast", "kspace_encoding_step_2")
    for name, values in zip(names, zip(*interleaves, strict=True), strict=False):
        if min(values) < max(values):
            setattr(limits, name, ismrmrd.xsd.limitType(minimum=min(values), maximum=max(values), center=0))
