"""The scanner, which plays a schedule on a signal model.

The `Schedule` says what is played and when, and the `SignalModel` what the coils then receive. The scanner
adds the noise and the imperfections of `Effects`, and its `Converter` makes MRD of the samples.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.pulseq.events import AdcEvent
from knav_sim.converter import Converter, Played
from knav_sim.epi import EchoTrain
from knav_sim.faults import as_played, as_received
from knav_sim.heads import Head
from knav_sim.models import Conditions, SignalModel
from knav_sim.models.epi import EpiModel
from knav_sim.models.fast import FastModel
from knav_sim.motion import nodded
from knav_sim.mrd import TICK_S, ismrmrd
from knav_sim.protocol import Protocol

_ALWAYS = (-math.inf, math.inf)
_ECHO = 7
"""The index in `user_float` of the number that a scanner echoes."""


class Scanner:
    """Gives a scan's acquisitions in the order of play: `preamble`, then the parts of each repetition.

    Between these, a closed loop sets `followed` and `shim_ut_per_m`. `knav_sim.play.play` does all this.
    """

    def __init__(
        self, protocol: Protocol, subject: Head | SignalModel, poses: Array, *, echoes: bool = False
    ) -> None:
        """`poses` has the head's pose in each repetition, (repetitions, 4, 4).

        A `Head` stands for its fast model, or for its EPI model if the protocol has an EPI. A scanner that
        `echoes` reports the planned geometry, and in `user_float[7]` the number of the pose that it follows.
        """
        self.protocol, self.poses, self._schedule = protocol, poses, protocol.schedule
        self.model = _model_of(protocol, subject, poses[0]) if isinstance(subject, Head) else subject
        self.followed = np.eye(4)
        """The pose that the field of view follows."""
        self.followed_number = 0
        """The `scan_counter` with which that pose came."""
        self._echoes = echoes
        self.shim_ut_per_m = np.zeros(3)
        """The linear field terms that the scanner cancels."""
        self.spoiled: set[int] = set()
        """The repetitions whose navigator had a spike or lost a readout."""
        self._converter = Converter(protocol, self.model.tesla, len(poses))
        self._random = np.random.default_rng(protocol.seed)
        self._first_echo = self._schedule.repetitions[0][0]
        """The first readout after the latest excitation, from which decay and frequency offset count."""

        effects, times_s = protocol.effects, list(map(self.time_s, range(len(poses))))
        self.offsets_hz = np.array(
            [effects.offset_hz(s, protocol.physio.chest(s), self._random) for s in times_s]
        )
        """The frequency offset in each repetition."""
        self.gains = np.array([effects.shot_gain(self._random) for _ in times_s])
        """The complex gain of each repetition's navigator."""
        sizes = np.abs(self.model.navigator_at_rest())
        self._navigator_rms, self._navigator_peak = float(np.sqrt(np.mean(sizes**2))), float(sizes.max())
        sigma = self._navigator_rms / protocol.snr / math.sqrt(2)
        self._noise_mixing = sigma * self.model.coils.noise_mixing(effects.noise_correlation)
        self.preamble: Iterable[Played] = itertools.chain(self.noise_scan(), self._scout(), self._reference())
        """All that comes before the first repetition. It is simulated as it is taken."""

    @property
    def counter(self) -> int:
        """The latest `scan_counter`. A lost readout has one too."""
        return self._converter.counter

    def time_s(self, repetition: int) -> float:
        """Return the time since the first repetition. A sequence's repetitions need not be evenly spaced."""
        return self._schedule.time_s(repetition)

    def start_s(self, repetition: int) -> float:
        """Return the time of a repetition's first excitation, on the clock of `Played.end_s`."""
        return _excited_s(self._schedule.events(repetition)[0])

    def excitations_s(self, repetition: int) -> list[float]:
        """Return the times at which a repetition's imaging readouts are excited."""
        return sorted({_excited_s(event) for event in self._imaging_events(repetition)})

    def header_xml(self) -> str:
        return self._converter.header_xml()

    def noise_scan(self) -> Iterator[Played]:
        for event in self._schedule.noise if self._noise_mixing.any() or self.protocol.sequence else ():
            silence = np.zeros((self.protocol.coils, len(event.k_per_m)), np.complex64)
            yield from (replace(played, end_s=0.0) for played in self._digitise(event, silence, np.eye(4)))

    def navigator(self, repetition: int) -> Iterator[Played]:
        """Play the segments of a repetition's navigator, if it has one."""
        if events := [event for event in self._schedule.events(repetition) if event.kind == "navigator"]:
            conditions = self._conditions(self.protocol.navigator_geometry, repetition)
            gain = np.complex64(self.gains[repetition])
            signals = (signal * gain for signal in self.model.navigator(events, conditions))
            yield from self._receive(events, signals, self.protocol.navigator_geometry, repetition)

    def imaging(self, repetition: int, span_s: tuple[float, float] = _ALWAYS) -> Iterator[Played]:
        """Play the readouts after a repetition's navigator that are excited within a span of time."""
        events = [e for e in self._imaging_events(repetition) if span_s[0] <= _excited_s(e) <= span_s[1]]
        return self._imaging(events, repetition)

    def images(self, repetition: int) -> Iterator[ismrmrd.Image]:
        """Give the slices of a repetition's diffusion-weighted volume, if one is sent as images."""
        if (diffusion := self.protocol.diffusion) and not self.protocol.epi:
            last = self._schedule.events(repetition)[-1]
            time_s = last.start_s + len(last.k_per_m) * last.dwell_s + 0.002
            row = repetition % len(diffusion.bvals)
            reported, pose = self._reported(diffusion.geometry), self.poses[repetition]
            for image in diffusion.images(row, self.followed, pose, time_s, self._random, reported):
                image.user_float[_ECHO] = self.followed_number * self._echoes
                yield image

    def waveforms(self, repetition: int) -> Iterator[ismrmrd.Waveform]:
        """Give what was recorded of pulse and breathing in the TR before this one began."""
        now_s, first_s = self.time_s(repetition), self._schedule.repetitions[0][0].start_s
        for waveform in self.protocol.physio.waveforms(self.time_s(repetition - 1), now_s, self.counter + 1):
            waveform.time_stamp += round(first_s / TICK_S)
            yield waveform

    def hears_feedback(self) -> bool:
        """Draw whether one pose reaches the sequence."""
        return self._random.random() >= self.protocol.effects.lost_feedback

    def _scout(self) -> Iterator[Played]:
        """Play the scout, of which the first half may come before a nod."""
        scout, geometry = self._schedule.scout, self.protocol.navigator_geometry
        before_nod, half = nodded(-self.protocol.effects.scout_nod_deg) @ self.poses[0], len(scout) // 2
        for events, pose in ((scout[:half], before_nod), (scout[half:], self.poses[0])):
            if events:
                played = as_played(self.protocol.effects, geometry, np.eye(4), 0.0, self._random)
                conditions = Conditions(played, pose, pose, 0.0, self.shim_ut_per_m)
                yield from self._receive(events, self.model.scout(events, conditions), geometry, 0)

    def _reference(self) -> Iterator[Played]:
        return self._imaging(self._schedule.reference, 0)

    def _imaging(self, events: Sequence[AdcEvent], repetition: int) -> Iterator[Played]:
        if events:
            protocol = self.protocol
            planned = protocol.epi.stack if protocol.epi else protocol.slice_geometry
            conditions = self._conditions(planned, repetition)
            pulse, breath = protocol.physio.in_brain(conditions.time_s)
            gain = 1 + protocol.effects.pulse * pulse + protocol.effects.breathing * breath
            signals = (signal * gain for signal in self.model.imaging(events, conditions))
            yield from self._receive(events, signals, planned, repetition)

    def _imaging_events(self, repetition: int) -> list[AdcEvent]:
        events = self._schedule.events(repetition)
        return [event for event in events if event.kind != "navigator" and len(event.k_per_m)]

    def _conditions(self, planned: Array, repetition: int) -> Conditions:
        pose, next_pose = self.poses[repetition], self.poses[min(repetition + 1, len(self.poses) - 1)]
        time_s = self.time_s(repetition)
        played = as_played(self.protocol.effects, planned, self.followed, time_s, self._random)
        return Conditions(played, pose, next_pose, time_s, self.shim_ut_per_m)

    def _reported(self, planned: Array) -> Array:
        """Return the geometry that the headers give."""
        return planned if self._echoes else self.followed @ planned

    def _receive(
        self, events: Sequence[AdcEvent], signals: Iterable[Array], planned: Array, repetition: int
    ) -> Iterator[Played]:
        """Add the imperfections to these signals, and give the acquisitions that are not lost."""
        effects = self.protocol.effects
        for event, signal in zip(events, signals, strict=True):
            has_spike = is_lost = False
            if not isinstance(event, EchoTrain):  # a train has the decay and the ghost of its own protocol
                signal = self._evolved(event, signal, self.offsets_hz[repetition])
                has_spike, is_lost = self._random.random(2) < (effects.spikes, effects.lost_readouts)
            if has_spike:
                self._add_spike(signal)
            if (has_spike or is_lost) and event.kind == "navigator":
                self.spoiled.add(repetition)
            acquisitions = self._digitise(event, signal, self._reported(planned))
            for played in acquisitions if self._echoes else ():
                played.acquisition.user_float[_ECHO] = self.followed_number
            if not is_lost:
                yield from acquisitions

    def _evolved(self, event: AdcEvent, signal: Array, offset_hz: float) -> Array:
        """Return a readout's signal with its decay and frequency offset."""
        rate = 2j * np.pi * offset_hz - self.model.decay_per_s
        signal = signal * np.exp(rate * (np.arange(signal.shape[1]) * event.dwell_s)).astype(np.complex64)
        if event.kind == "imaging" and event.shot and event.shot is self._first_echo.shot:
            signal *= np.complex64(np.exp(rate * (event.since_pulse_s - self._first_echo.since_pulse_s)))
        else:
            self._first_echo = event
        return signal

    def _add_spike(self, signal: Array) -> None:
        coils, samples = signal.shape
        height = self._navigator_rms * self._random.uniform(5, 50)
        signal[:, self._random.integers(samples)] += height * np.exp(2j * np.pi * self._random.random(coils))

    def _digitise(self, event: AdcEvent, signal: Array, geometry: Array) -> list[Played]:
        """Add the receiver's noise, and convert the samples to acquisitions."""
        *others, samples = signal.shape
        random = self._random
        if self.protocol.paired_noise and event.kind == "imaging":
            random = np.random.default_rng([self.protocol.seed, round(1e6 * event.start_s)])
        white = random.standard_normal((*others, 2 * samples), np.float32).view(np.complex64)
        noise = self.model.noise_mixing(event, self._noise_mixing) @ white
        data = as_received(self.protocol.effects, signal, noise, self._navigator_peak)
        return self._converter.acquisitions(event, data, geometry, self.shim_ut_per_m)


def _model_of(protocol: Protocol, head: Head, first_pose: Array) -> SignalModel:
    return EpiModel(protocol, protocol.epi, head, first_pose) if protocol.epi else FastModel(protocol, head)


def _excited_s(event: AdcEvent) -> float:
    return event.shot.start_s if event.shot else event.start_s
