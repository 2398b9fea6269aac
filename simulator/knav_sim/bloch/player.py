"""A Pulseq file played on a person, pulse by pulse.

Isochromats lie too far apart to dephase a voxel, so spoiling is ideal: transverse magnetisation that the
gradients have wound beyond the isochromats' resolution is dropped at the next pulse. A pulse marked as
refocusing keeps only its echo. Decay is by T2*, which no echo undoes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.pulseq.waveforms import Moments, Pulse, Shot
from knav_sim.bloch import kernels
from knav_sim.bloch.person import SPACING_MM, Isochromats, Person
from knav_sim.coils import CoilArray
from knav_sim.offresonance import HZ_PER_UT

RESOLVED_PER_M = 500 / SPACING_MM
_STEP_S = 1e-5
_SILENT = 1e-3  # of the largest magnetisation
Gradients = Callable[[Shot, Array], Moments]
"""Gives what the scanner really plays for a shot and the directions of its axes, along the patient's axes."""


@dataclass(frozen=True, eq=False)
class _SpinsAtReadout:
    """The transverse magnetisation at a readout, with its samples' k, times and receiver phase."""

    magnetisation: Array
    k_per_m: Array
    since_s: Array
    receiver: Array


class Player:
    """Keeps a person's magnetisation, and plays shots on it in order."""

    def __init__(self, person: Person, coils: CoilArray, gradients: Gradients, bend: float = 0.0) -> None:
        """`bend` is the share by which the gradients' fields fall short, 100 mm from the isocentre."""
        self._person, self._coils, self._gradients, self._bend = person, coils, gradients, bend
        self._larmor_mhz = HZ_PER_UT * person.tesla
        self.longitudinal = np.ones(len(person.amounts), np.float32)
        self._transverse = np.zeros(len(person.amounts), np.complex64)
        self._time_s = 0.0
        """The time of the latest pulse's centre, at which the magnetisation is kept."""
        self._k_per_m = np.zeros(4)
        """The moment from then until the end of the latest shot, as `_moments` gives it."""

    def place(self, isochromats: Isochromats, geometry: Array, gain: Array | float = 1.0) -> None:
        """Put the person and the scanner's geometry for the shots to come. `gain` scales the spins."""
        self._isochromats, self._axes, self._centre_m, self._gain = (
            isochromats,
            geometry[:3, :3],
            geometry[:3, 3] / 1000,
            gain,
        )
        points_m = isochromats.positions_mm / 1000
        points_m = points_m / (1 + self._bend * np.sum((points_m / 0.1) ** 2, axis=1, keepdims=True))
        points_m -= self._centre_m
        self._spins = np.column_stack([points_m, isochromats.field_hz, self._person.decay_per_s]).astype(
            np.float32
        )
        self._weights: Array | None = None
        self._rotations: dict[bytes, tuple[Array, Array]] = {}

    def play(self, shots: Sequence[Shot], *, listen: bool = True) -> list[Array]:
        """Play shots and, if `listen`, return the signal of each of their ADC events, (coils, samples)."""
        sampled = [each for shot in shots for each in self._evolve(shot)]
        if not (sampled and listen):
            return []
        if self._weights is None:
            amounts = (self._person.amounts * self._gain).astype(np.float32)
            self._weights = np.ascontiguousarray(
                (self._coils.sensitivities(self._isochromats.positions_mm) * amounts).T
            )
        found = self._together(sampled) if _are_phase_encoded(sampled) else list(map(self._alone, sampled))
        return [signal * each.receiver for signal, each in zip(found, sampled, strict=True)]

    def _alone(self, sampled: _SpinsAtReadout) -> Array:
        assert self._weights is not None
        sizes = np.abs(sampled.magnetisation)
        heard = np.flatnonzero(sizes > _SILENT * sizes.max())
        return kernels.signal(
            self._spins[heard],
            self._weights[heard],
            sampled.magnetisation[heard],
            sampled.k_per_m,
            sampled.since_s,
        )

    def _together(self, sampled: list[_SpinsAtReadout]) -> list[Array]:
        assert self._weights is not None
        magnetisations, k = (
            np.array([s.magnetisation for s in sampled]),
            np.array([s.k_per_m for s in sampled]),
        )
        return list(kernels.signals(self._spins, self._weights, magnetisations, k, sampled[0].since_s))

    def _moments(self, shot: Shot) -> Moments:
        """Return the played moments, and fourth the cycles that the receiver leaves at the FOV's centre.

        An interpreter demodulates with the gradients of the file, not with those that are played.
        """
        played = self._gradients(shot, self._axes)

        def moments(times_s: Array) -> Array:
            real = played(times_s)
            return np.column_stack(
                [real, (real - shot.moments_per_m(times_s) @ self._axes.T) @ self._centre_m]
            )

        return moments

    def _evolve(self, shot: Shot) -> Iterator[_SpinsAtReadout]:
        moments, origin = self._moments(shot), -self._k_per_m
        for start_s, block in shot.timed():
            if pulse := block.pulse:
                (moment,) = moments(np.array([start_s + pulse.centre_s]))
                rotation = self._rotation(pulse, start_s, moments)
                origin = moment - self._rotate(
                    pulse, rotation, shot.start_s + start_s + pulse.centre_s, moment - origin
                )
            if window := block.window:
                times_s = start_s + window.delay_s + window.since_s
                phase = window.carrier.phase_rad(window.since_s, self._larmor_mhz)
                phase = phase + window.modulation_rad if len(window.modulation_rad) else phase
                since_s = shot.start_s + times_s - self._time_s
                k = moments(times_s) - origin
                receiver = np.exp(1j * (phase - 2 * np.pi * k[:, 3])).astype(np.complex64)
                yield _SpinsAtReadout(self._transverse, k[:, :3], since_s, receiver)
        self._k_per_m = moments(np.array([shot.duration_s]))[0] - origin

    def _rotate(self, pulse: Pulse, rotation: tuple[Array, Array], time_s: float, k_per_m: Array) -> Array:
        """Relax until the pulse and apply it. Return where the signal then is in k-space."""
        (alpha, beta), waited_s, self._time_s = rotation, time_s - self._time_s, time_s
        recovered = 1 - (1 - self.longitudinal) * np.exp(np.float32(-waited_s) * self._person.recovery_per_s)
        self.longitudinal = recovered * (1 - 2 * (beta.real**2 + beta.imag**2))
        if pulse.use == "refocusing":
            before = kernels.evolution(self._spins, np.zeros((1, 3)), np.array([waited_s]))[:, 0]
            self._transverse = -(beta**2) * np.conj(self._transverse * before)
            return -k_per_m
        before, self._transverse = self._transverse, 2 * alpha.conj() * beta * recovered
        if np.linalg.norm(k_per_m[:3]) < RESOLVED_PER_M:
            before = before * kernels.evolution(self._spins, k_per_m[None, :3], np.array([waited_s]))[:, 0]
            self._transverse += alpha.conj() ** 2 * before - beta**2 * before.conj()
            self.longitudinal -= 2 * (alpha * beta * before.conj()).real
        return np.zeros(4)

    def _rotation(self, pulse: Pulse, start_s: float, moments: Moments) -> tuple[Array, Array]:
        """Return a pulse's Cayley-Klein parameters as an instant at its centre.

        The precession before and after that is taken out.
        """
        count = max(1, math.ceil(pulse.duration_s / _STEP_S - 1e-6))
        fine_s = (np.arange(10 * count) + 0.5) * pulse.duration_s / (10 * count)
        phase = pulse.carrier.phase_rad(np.r_[0, fine_s], self._larmor_mhz)
        b1_hz = np.interp(fine_s, pulse.since_s, pulse.b1_hz) * np.exp(1j * (phase[1:] - phase[0]))
        # Pulseq's phases turn the way that the spins do, which is negative here.
        areas = np.r_[0, b1_hz.conj().reshape(count, 10).mean(axis=1) * pulse.duration_s / count, 0]
        edges_s = np.r_[
            pulse.centre_s, pulse.delay_s + np.linspace(0, pulse.duration_s, count + 1), pulse.centre_s
        ]
        steps = np.column_stack(
            [np.diff(moments(start_s + edges_s)[:, :3], axis=0), np.diff(edges_s), areas.real, areas.imag]
        )
        key = (steps * [1e3, 1e3, 1e3, 1e9, 1e8, 1e8]).round().astype(int).tobytes()
        if key not in self._rotations:
            isochromats = self._isochromats
            self._rotations[key] = kernels.spinors(
                self._spins[:, :3], isochromats.field_hz, isochromats.transmit, steps
            )
        alpha, beta = self._rotations[key]
        return alpha, beta * np.complex64(np.exp(-1j * phase[0]))


def _are_phase_encoded(sampled: list[_SpinsAtReadout]) -> bool:
    """Return whether there are many readouts that differ only by a phase encoding and its eddy currents."""
    first = sampled[0]
    return len(sampled) > 3 and all(
        len(each.since_s) == len(first.since_s)
        and np.allclose(each.since_s, first.since_s, rtol=0, atol=1e-8)
        and np.std(each.k_per_m - first.k_per_m, axis=0).max() < 0.3
        for each in sampled
    )
