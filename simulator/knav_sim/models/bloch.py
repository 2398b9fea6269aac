"""The Bloch signal model: a Pulseq file, with its RF pulses, played on the isochromats of a whole person."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.events import AdcEvent
from knav.pulseq.response import GradientSystem, Spectrum
from knav_sim import task
from knav_sim.bloch.person import SPACING_MM, Isochromats, Person
from knav_sim.bloch.player import Player
from knav_sim.effects import FAST_ONLY, TYPICAL
from knav_sim.models import Conditions
from knav_sim.protocol import Protocol

_BREATH_HELD_S = 0.35
"""Before the first repetition, breathing advances in steps of this length."""
_JAW_PERIOD_S = 5.0


class BlochModel:
    """A `SignalModel` in which the person takes each repetition's pose at its first pulse."""

    decay_per_s = 0.0

    def __init__(self, protocol: Protocol, person: Person, response: Sequence[Spectrum] = ()) -> None:
        """`response` is the gradient impulse response along the patient's x, y and z."""
        effects = protocol.effects
        # Each tissue has its own decay, so the one among the typical effects gives way to that.
        effects = replace(effects, decay_per_s=0.0) if effects.decay_per_s == TYPICAL.decay_per_s else effects
        if given := [name for name in FAST_ONLY if getattr(effects, name)]:
            raise InputError(f"the effect {given[0]} is the fast model's: leave it out with --bloch")
        assert protocol.sequence, "only a Pulseq sequence has pulses to play"
        self.person, self.tesla, self.coils = person, person.tesla, protocol.coil_array(person.tesla)
        self._protocol, self._schedule = protocol, protocol.sequence
        delays_s = [1e-6 * us for us in (effects.delay_x_us, effects.delay_y_us, effects.delay_z_us)]
        self._gradients = GradientSystem(response, delays_s)
        self._player = self._relaxed_player()
        self._shots, self._next_shot = self._schedule.pulseq_shots, 0
        self._shot_indices = {id(shot): index for index, shot in enumerate(self._shots)}
        self._first_navigator = self._schedule.first("navigator") or self._schedule.repetitions[0]

    def isochromats(self, pose: Array, time_s: float, shim_ut_per_m: Array) -> Isochromats:
        """Return the person at a time in the scan, with the breath and the jaw as they then are."""
        jaw_deg = self._protocol.effects.jaw_deg * np.sin(np.pi * time_s / _JAW_PERIOD_S) ** 4
        return self.person.isochromats(pose, time_s, shim_ut_per_m, jaw_deg)

    def navigator_at_rest(self) -> Array:
        player = self._relaxed_player()
        player.place(self.person.isochromats(np.eye(4)), self._protocol.slice_geometry)
        indices = sorted({self._shot_index(event) for event in self._first_navigator})
        return np.hstack(player.play([self._shots[index] for index in indices]))

    def noise_mixing(self, event: AdcEvent, of_navigator: Array) -> Array:
        """The noise grows with the square root of the bandwidth."""
        return float(np.sqrt(self._first_navigator[0].dwell_s / event.dwell_s)) * of_navigator

    def scout(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]:
        return self._preamble(self._shot_index(events[0]), self._shot_index(events[-1]) + 1, conditions)

    def navigator(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]:
        return self._repetition(events, conditions, 1.0)

    def imaging(self, events: Sequence[AdcEvent], conditions: Conditions) -> Iterable[Array]:
        bold = task.gain(self._protocol.responses, self.person.positions_mm, conditions.time_s, SPACING_MM)
        return self._repetition(events, conditions, bold)

    def _relaxed_player(self) -> Player:
        return Player(self.person, self.coils, self._gradients.moments, self._protocol.effects.gradient_bend)

    def _preamble(self, first_received: int, end: int, conditions: Conditions) -> Iterator[Array]:
        """Play the shots up to `end`, before the first repetition, and give the signals of the later ones."""
        start_s = self._schedule.repetitions[0][0].start_s
        while self._next_shot < end:
            first, listen = self._shots[self._next_shot], self._next_shot >= first_received
            shots = self._shots[self._next_shot : end if listen else min(end, first_received)]
            held = [shot for shot in shots if shot.start_s < first.start_s + _BREATH_HELD_S]
            self._player.place(
                self.person.isochromats(conditions.pose, first.start_s - start_s), conditions.geometry
            )
            self._next_shot += len(held)
            yield from self._player.play(held, listen=listen)

    def _repetition(
        self, events: Sequence[AdcEvent], conditions: Conditions, gain: Array | float
    ) -> list[Array]:
        geometry, pose, _, time_s, shim_ut_per_m = conditions
        first, last = self._shot_index(events[0]), self._shot_index(events[-1])
        if first < self._next_shot:
            raise InputError(
                "--bloch needs each navigator to have its own excitation, apart from other readouts"
            )
        if events[0].shot is self._schedule.repetitions[0][0].shot:
            list(self._preamble(first, first, conditions))
        # What has no readout, such as a fat saturation or a slice that is not read, still finds the old pose.
        self._player.play(self._shots[self._next_shot : first], listen=False)
        self._player.place(self.isochromats(pose, time_s, shim_ut_per_m), geometry, gain)
        self._next_shot = last + 1
        loading = self._protocol.effects.coil_loading_per_mm * self.coils.loading(pose)
        coil_gains = (1 + loading[:, None]).astype(np.complex64)
        return [coil_gains * signal for signal in self._player.play(self._shots[first : last + 1])]

    def _shot_index(self, event: AdcEvent) -> int:
        return self._shot_indices[id(event.shot)]
