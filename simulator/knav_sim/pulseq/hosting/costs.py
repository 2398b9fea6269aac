"""What knav's blocks cost a host, from the file as it was written."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from knav.arrays import Array
from knav.pulseq.pulses import flip_deg, slab_of
from knav.pulseq.reading import Timeline
from knav.pulseq.waveforms import Block, Pulse, Shot
from knav_sim.gradients import GAMMA_HZ_PER_T

GREY_T1_S = 1.35
_AROUND_S = 0.02  # far longer than a nerve's memory, in any model of stimulation
_MOST_CHECKED = 40


def own_shots(timeline: Timeline) -> set[Shot]:
    """Return the shots whose excitation is a navigator's."""
    return {event.shot for event in timeline.events if event.kind == "navigator" and event.shot}


def rf_energy(timeline: Timeline, until_s: float = math.inf) -> float:
    """Return the integral of |B1|² over the pulses that begin before a time, in µT² s."""
    energy = cache(lambda pulse: float(np.trapezoid(np.abs(pulse.b1_hz) ** 2, pulse.since_s)))
    pulses = (
        block.pulse
        for shot in timeline.shots
        for start_s, block in shot.timed()
        if block.pulse and shot.start_s + start_s + block.pulse.centre_s < until_s
    )
    return float(sum(map(energy, pulses))) * (1e6 / GAMMA_HZ_PER_T) ** 2


def signal_changes(host: Timeline, navigated: Timeline) -> Array:
    """Return the change of grey matter's signal in each of the host's shots of one slice, over its mean size.

    Spoiling is taken as ideal, and every flip angle as nominal.
    """
    read = [event for event in host.events if event.kind == "imaging"] or host.events
    slab = read[len(read) // 2].slab
    place_m = np.array(slab.normal) * slab.offset_m if slab else np.zeros(3)
    before, after = (np.abs(list(_excited(each, place_m))) for each in (host, navigated))
    return np.asarray((after - before) / before.mean()) if before.any() else np.zeros(1)


def _excited(timeline: Timeline, place_m: Array) -> Iterator[float]:
    """Give the longitudinal magnetisation of a spin at each of the host's excitations that is read."""
    read = {event.shot for event in timeline.events if event.kind in ("imaging", "other")}
    read -= own_shots(timeline)
    flips: dict[object, float] = {}

    def cosine(block: Block, pulse: Pulse) -> float:
        if (key := (id(pulse.b1_hz), pulse.carrier.hz, pulse.carrier.ppm, any(block.gradients))) not in flips:
            slab = slab_of(block)
            is_outside = slab and abs(place_m @ slab.normal - slab.offset_m) > slab.thickness_m / 2
            is_spared = (slab.bands == 1 and is_outside) if slab else pulse.use == "saturation"
            flips[key] = 0.0 if is_spared else min(flip_deg(pulse), 180.0)
        return math.cos(math.radians(flips[key]))

    magnetisation, time_s = 1.0, 0.0
    for shot in timeline.shots:
        for start_s, block in shot.timed():
            if pulse := block.pulse:
                waited_s, time_s = shot.start_s + start_s - time_s, shot.start_s + start_s
                magnetisation = 1 - (1 - magnetisation) * math.exp(-waited_s / GREY_T1_S)
                if (kept := cosine(block, pulse)) < 1 and pulse.excites and shot in read:
                    yield magnetisation
                magnetisation *= kept


def played_around(shots: Sequence[Shot], navigator: Shot, span_s: tuple[float, float]) -> Shot:
    """Join the shots that play within a span of time from a navigator's start, on that clock."""
    first, end = (bisect_left(shots, navigator.start_s + s, key=lambda shot: shot.start_s) for s in span_s)
    near = shots[max(first - 1, 0) : end]
    return Shot(near[0].start_s - navigator.start_s, tuple(block for shot in near for block in shot.blocks))


def mean_gradients_t_per_m(shot: Shot, edges_s: Array) -> Array:
    """Return the mean gradient between successive times on the clock of `start_s`, (times - 1, 3)."""
    moments = shot.moments_per_m(edges_s - shot.start_s)
    return np.asarray(np.diff(moments, axis=0) / np.diff(edges_s)[:, None] / GAMMA_HZ_PER_T)


def gradients_near_navigators(timeline: Timeline, raster_s: float) -> Iterator[Array]:
    """Give the gradients from shortly before to shortly after some of the navigators, (steps, 3) in T/m."""
    own, span_s = own_shots(timeline), (-_AROUND_S, _AROUND_S)
    navigators = [shot for shot in timeline.shots if shot in own]
    for navigator in navigators[:: 1 + len(navigators) // _MOST_CHECKED]:
        around = played_around(timeline.shots, navigator, span_s)
        gradients = mean_gradients_t_per_m(around, np.arange(*span_s, raster_s))
        # The window may cut through a gradient, and that is no step.
        yield gradients * np.minimum(1, 8 * np.sin(np.linspace(0, np.pi, len(gradients))) ** 2)[:, None]
