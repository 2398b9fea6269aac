"""The scanner with a whole person in it, playing a Pulseq file by the Bloch equations."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.reading import Event
from knav.pulseq.response import GradientSystem, Spectrum
from knav_sim import task
from knav_sim.bloch.person import SPACING_MM, Person, State
from knav_sim.bloch.player import Player
from knav_sim.effects import FAST_ONLY, TYPICAL
from knav_sim.scanner import Protocol, Scanner

_HELD_S = 0.35  # how long breathing stands still at a time, before the first repetition
_JAW_EVERY_S = 5.0


class BlochScanner(Scanner):
    """The person takes each repetition's pose at its first pulse. All readouts have the slice's axes."""

    def __init__(
        self, protocol: Protocol, person: Person, poses: Array, response: Sequence[Spectrum] = ()
    ) -> None:
        """`response`: of the gradients along the patient's x, y and z."""
        effects = protocol.effects
        # Each tissue has its own decay, so the one among the typical effects gives way to that.
        effects = replace(effects, decay_per_s=0.0) if effects.decay_per_s == TYPICAL.decay_per_s else effects
        if given := [name for name in FAST_ONLY if getattr(effects, name)]:
            raise InputError(f"the effect {given[0]} is the fast model's: leave it out with --bloch")
        assert protocol.sequence
        self.person, self.tesla = person, person.tesla
        delays_s = [1e-6 * us for us in (effects.delay_x_us, effects.delay_y_us, effects.delay_z_us)]
        self._gradients = GradientSystem(response, delays_s)
        self._waveforms, self._next = protocol.sequence.waveforms, 0
        self._numbers = {id(shot): number for number, shot in enumerate(self._waveforms)}
        super().__init__(replace(protocol, effects=effects), person.head, poses)

    def state(self, repetition: int) -> State:
        """The person in a repetition, under the shim that the scanner has now."""
        time_s = self.time_s(repetition)
        jaw_deg = self.protocol.effects.jaw_deg * np.sin(np.pi * time_s / _JAW_EVERY_S) ** 4
        return self.person.state(self.poses[repetition], time_s, self.shim_ut_per_m, jaw_deg)

    def _prepare(self, head: object, sphere: Array) -> Array:
        bend = self.protocol.effects.gradient_bend
        self._player, rested = (
            Player(self.person, self._coils, self._gradients.moments, bend) for _ in range(2)
        )
        first = self._schedule.first("navigator") or self._schedule.shots[0]
        self._dwell_s = first[0].dwell_s
        rested.place(self.person.state(np.eye(4)), self.protocol.slice_frame)
        return np.hstack(rested.play([self._waveforms[n] for n in sorted({self._number(e) for e in first})]))

    def _noise_gain(self, event: Event) -> float:
        return float(np.sqrt(self._dwell_s / event.dwell_s))

    def _scout_signals(self, events: Sequence[Event], geometry: Array, pose: Array) -> Iterable[Array]:
        return self._before_the_start(self._number(events[-1]) + 1, geometry, pose, self._number(events[0]))

    def _navigator_signals(self, parts: Sequence[Event], geometry: Array, repetition: int) -> Iterable[Array]:
        return self._in_repetition(parts, geometry, repetition, 1.0)

    def _imaging_signals(self, events: Sequence[Event], geometry: Array, repetition: int) -> Iterable[Array]:
        time_s = self.time_s(repetition)
        gain = task.gain(self.protocol.responses, self.person.positions_mm, time_s, SPACING_MM)
        return self._in_repetition(events, geometry, repetition, gain) if events else ()

    def _before_the_start(self, end: int, geometry: Array, pose: Array, heard_from: int) -> Iterator[Array]:
        """Plays on to the shot `end`."""
        start_s = self._schedule.shots[0][0].start_s
        while self._next < end:
            first, listen = self._waveforms[self._next], self._next >= heard_from
            shots = self._waveforms[self._next : end if listen else min(end, heard_from)]
            held = [shot for shot in shots if shot.start_s < first.start_s + _HELD_S]
            self._player.place(self.person.state(pose, first.start_s - start_s), geometry)
            self._next += len(held)
            yield from self._player.play(held, listen=listen)

    def _in_repetition(
        self, events: Sequence[Event], geometry: Array, repetition: int, gain: Array | float
    ) -> list[Array]:
        first, last = self._number(events[0]), self._number(events[-1])
        if first < self._next:
            raise InputError(
                "--bloch needs each navigator to have its own excitation, apart from other readouts"
            )
        if not repetition and events[0].shot is self._schedule.shots[0][0].shot:
            list(self._before_the_start(first, geometry, self.poses[0], first))
        # What has no readout, such as a fat saturation or a slice that is not read, still finds the old pose.
        self._player.play(self._waveforms[self._next : first], listen=False)
        self._player.place(self.state(repetition), geometry, gain)
        self._next = last + 1
        loading = self.protocol.effects.coil_loading_per_mm * self._coils.loading(self.poses[repetition])
        gains = (1 + loading[:, None]).astype(np.complex64)
        return [gains * signal for signal in self._player.play(self._waveforms[first : last + 1])]

    def _number(self, event: Event) -> int:
        return self._numbers[id(event.shot)]
