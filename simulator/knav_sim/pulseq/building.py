"""knav's sequence: a noise scan, a scout, dummies, then in each TR a navigator and a spiral.

Gradients that play together are limited by their length, so the scanner may turn the whole sequence.
"""

import itertools
import math
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Literal

import numpy as np
import pypulseq as pp
from scipy.interpolate import CubicSpline

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits, Traversal, evenly, spiral_curve
from knav_sim.pulseq import navigator as short
from knav_sim.pulseq.blocks import (
    ADC_RASTER_S,
    DEAD_S,
    LONGEST_DWELL_S,
    RASTER_S,
    SHORTEST_DWELL_S,
    SPOILING_PER_M,
    Block,
    hard_pulse,
    lasts_s,
    lobe,
    on_raster,
    require_fours,
    spoiling_phase_rad,
    system_of,
    waveforms,
)

_HEAD_M = 0.28  # what a hemisphere must resolve without aliasing, neck and nose included
_HEMISPHERE_SAMPLES, _HEMISPHERE_FLIP_DEG = 1256, 3.0
_NOISE_SAMPLES, _NOISE_READOUTS = 512, 8
_SETTLED, _SLOWEST_T1_S = 0.005, 3.0  # a voxel that is mostly CSF
_PROFILE = np.array([1.0, 1.0, 0.85, 0.5, 0.15])  # across half a slice, whose edges settle last
Shape = Literal["precessing", "hemispheres"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    navigator: Shape = "precessing"
    """The precessing circle comes with a scout, and the hemispheres without."""
    navigator_only: bool = False
    radius_per_m: float = 40.0
    navigator_samples: int | None = None
    """Of each part. This and the next have a default for each shape."""
    navigator_flip_deg: float | None = None
    fov_mm: float = 240.0
    matrix: int = 24
    spiral: Array | None = None
    """A curve from `knav design`, in place of the round one."""
    spiral_samples: int = 3628
    thickness_mm: float = 10.3
    flip_deg: float = 15.0
    tr_s: float = 0.06
    te_s: float = 0.03
    repetitions: int = 500
    dummies: int | None = None
    """By default as many as the signal needs to settle."""
    limits: Limits = field(default_factory=Limits)


@dataclass(frozen=True, eq=False)
class Built:
    sequence: pp.Sequence
    scout_s: float
    navigator_s: float
    """With its pulses and spoilers."""
    dummies: int


def build(request: Request) -> Built:
    """Raises InputError, with the limit that the request breaks."""
    system, tr_s = system_of(request.limits), on_raster(request.tr_s)
    scout, navigator = _navigator(request, system)
    navigator_s = sum(map(lasts_s, navigator))
    parts = navigator if request.navigator_only else [*navigator, _slice(request, system, navigator_s)]
    if (rest_s := tr_s - sum(map(lasts_s, parts))) < -RASTER_S / 2:
        raise InputError(
            f"a TR of {1000 * request.tr_s:g} ms is too short: the navigator takes "
            f"{1000 * navigator_s:.2f} ms"
        )
    dummies = _dummies(parts, tr_s) if request.dummies is None else request.dummies

    sequence = pp.Sequence(system)
    sequence.set_definition("Name", "knav")
    sequence.set_definition("FOV", [request.fov_mm / 1000] * 2 + [request.thickness_mm / 1000])
    sequence.set_definition("TR", tr_s)
    if not request.navigator_only:
        sequence.set_definition("TE", request.te_s)
    for event in (event for blocks in (scout, *parts) for block in blocks for event in block):
        if event.type == "grad" and not hasattr(event, "id"):
            event.id, event.shape_IDs = sequence.register_grad_event(event)
        elif event.type == "rf":
            event.shape_IDs = sequence.register_rf_event(event)[1]
    noise = pp.make_adc(_NOISE_SAMPLES, delay=system.adc_dead_time, dwell=_adc(parts[0]).dwell, system=system)
    for _ in range(_NOISE_READOUTS):
        sequence.add_block(
            noise, pp.make_delay(on_raster(pp.calc_duration(noise))), pp.make_label("NOISE", "SET", 1)
        )
    sequence.add_block(pp.make_delay(1e-3), pp.make_label("NOISE", "SET", 0))
    for block in scout:
        sequence.add_block(*block)

    pulses = 0
    for repetition in range(-dummies, request.repetitions):
        for number, blocks in enumerate(parts):
            pulses += 1
            blocks[0][0].phase_offset = _adc(blocks).phase_offset = spoiling_phase_rad(pulses)
            is_navigator = number < len(navigator)
            labels = [
                pp.make_label("NAV", "SET", int(is_navigator)),
                pp.make_label("SEG", "SET", number * is_navigator),
            ]
            labels += [pp.make_label("REP", "INC", 1)] * (repetition > 0 and not number)
            for index, block in enumerate(blocks):
                events = [e for e in block if e.type != "labelset" and (repetition >= 0 or e.type != "adc")]
                sequence.add_block(*events, *(labels if repetition >= 0 and not index else ()))
        if rest_s > RASTER_S / 2:
            sequence.add_block(pp.make_delay(on_raster(rest_s)))
    return Built(sequence, lasts_s(scout), navigator_s, dummies)


def _navigator(request: Request, system: pp.Opts) -> tuple[list[Block], list[list[Block]]]:
    """The scout, and each part of the navigator."""
    samples, flip_deg = request.navigator_samples, request.navigator_flip_deg
    if request.navigator == "hemispheres":
        return [], _hemispheres(
            request, samples or _HEMISPHERE_SAMPLES, flip_deg or _HEMISPHERE_FLIP_DEG, system
        )
    made = short.navigator_blocks(
        system,
        radius_per_m=request.radius_per_m,
        samples=samples or short.SAMPLES,
        flip_deg=flip_deg or short.FLIP_DEG,
    )
    return made.scout, [made.navigator]


def _dummies(parts: list[list[Block]], tr_s: float) -> int:
    """The repetitions after which slow tissue in the slice is within `_SETTLED` of its steady state."""
    recovery = math.exp(-tr_s / _SLOWEST_T1_S)
    flips = np.outer(
        [2 * np.pi * abs(np.trapezoid(b[0][0].signal, b[0][0].t)) for b in parts], np.ones(len(_PROFILE))
    )
    flips[-1] *= _PROFILE
    kept = recovery * np.cos(flips).prod(axis=0)
    steady, weights = (1 - recovery) / (1 - kept), np.sin(flips[-1])
    return next(
        count
        for count in itertools.count(1)
        if weights @ ((1 - steady) * kept**count) < _SETTLED * (weights @ steady)
    )


def _hemispheres(request: Request, samples: int, flip_deg: float, system: pp.Opts) -> list[list[Block]]:
    """Each from rest at the equator to rest at its pole; together they are one helix of even pitch."""
    radius, limits = request.radius_per_m, request.limits
    require_fours("navigator", samples)
    turns = math.ceil(math.pi / 2 * radius * _HEAD_M)
    share = np.linspace(0, 1, 400 * turns)
    around = np.cos(np.pi / 2 * share) * np.exp(2j * np.pi * turns * share)
    curve = radius * np.column_stack([around.real, around.imag, np.sin(np.pi / 2 * share)])
    passage = Traversal(curve, limits, stop=True)
    dwell_s = on_raster(max(passage.duration_s / samples, SHORTEST_DWELL_S), ADC_RASTER_S)
    k = passage.at(np.linspace(0, 1, samples))
    if (gap := np.linalg.norm(np.diff(k, axis=0), axis=1).max() * _HEAD_M) > 1:
        raise InputError(
            f"{samples} samples break the Nyquist limit on a hemisphere of {radius:g} "
            "cycles/m: "
            f"it takes {4 * math.ceil(gap * samples / 4)}, or a smaller radius"
        )
    halves = []
    for mirror, axis in (([1, 1, 1], "x"), ([1, -1, -1], "y")):
        pulse = hard_pulse(flip_deg, system)
        readout = _readout(passage, np.array(mirror), samples, dwell_s, system)
        halves.append(
            [
                [pulse],
                [lobe("x", radius, system)],
                readout,
                [lobe(axis, SPOILING_PER_M, system)],
            ]
        )
    return halves


def _slice(request: Request, system: pp.Opts, navigator_s: float) -> list[Block]:
    """The spiral is as slow as the TR allows, since that lowers the noise."""
    limits, samples = request.limits, request.spiral_samples
    require_fours("spiral", samples)
    strength = 4 / 2e-3 / (request.thickness_mm / 1000)
    if strength > limits.speed:
        raise InputError(
            f"a slice of {request.thickness_mm:g} mm takes {1000 * strength / GAMMA_HZ_PER_T:.3g} mT/m, "
            "which breaks "
            f"the gradient limit of {limits.gradient_mt_per_m:g} mT/m"
        )
    pulse, select, _ = pp.make_sinc_pulse(
        math.radians(request.flip_deg),
        apodization=0.5,
        delay=DEAD_S,
        duration=2e-3,
        max_slew=limits.acceleration,
        return_gz=True,
        slice_thickness=request.thickness_mm / 1000,
        system=system,
        use="excitation",
    )
    blocks = [[pulse, select], [lobe("z", -select.area / 2, system)]]
    shortest_s = lasts_s(blocks) - pulse.delay - pulse.center + RASTER_S
    if request.te_s < shortest_s - 1e-9:
        raise InputError(
            f"a TE of {1000 * request.te_s:g} ms is shorter than the pulse and {limits} allow: "
            f"{1000 * shortest_s:.2f} ms"
        )
    if (wait_s := round((request.te_s - shortest_s) / RASTER_S) * RASTER_S) > 0:
        blocks.append([pp.make_delay(wait_s)])
    spoiler = [lobe("z", max(SPOILING_PER_M, 4000 / request.thickness_mm), system)]

    curve = spiral_curve(500 * request.matrix / request.fov_mm, request.fov_mm)
    if request.spiral is not None:
        curve = CubicSpline(np.arange(len(request.spiral)), request.spiral)(
            np.linspace(0, len(request.spiral) - 1, 6000)
        )
    quickest = Traversal(curve, limits, stop=True)
    if (needed := quickest.length * request.fov_mm / 1000) > 0.9 * samples:
        raise InputError(
            f"{samples} samples break the Nyquist limit on this spiral: it takes "
            f"{4 * math.ceil(needed / 3.6)}"
        )
    others_s = navigator_s + lasts_s([*blocks, spoiler]) + 4 * RASTER_S
    dwell_s = on_raster(max(quickest.duration_s / samples, SHORTEST_DWELL_S), ADC_RASTER_S)
    while (
        passage := evenly(curve, limits, dwell_s * samples, 1000 / request.fov_mm / dwell_s, stop=True)
    ).duration_s > dwell_s * samples:
        dwell_s += ADC_RASTER_S
    if others_s + dwell_s * samples > request.tr_s:
        raise InputError(
            f"a TR of {1000 * request.tr_s:g} ms is too short: within {limits}, the navigator takes "
            f"{1000 * navigator_s:.1f} ms and the spiral {1000 * dwell_s * samples:.1f} ms after a TE of "
            f"{1000 * request.te_s:g} ms, so the TR must be "
            f"{math.ceil(1e4 * (others_s + dwell_s * samples)) / 10:g} ms"
        )
    spare = min((request.tr_s - others_s) / samples, LONGEST_DWELL_S) / ADC_RASTER_S
    if (slower_s := math.floor(spare + 1e-6) * ADC_RASTER_S) > dwell_s:
        dwell_s, passage = slower_s, evenly(curve, limits, slower_s * samples, stop=True)
    return [*blocks, _readout(passage, np.ones(2), samples, dwell_s, system), spoiler]


def _readout(passage: Traversal, signs: Array, samples: int, dwell_s: float, system: pp.Opts) -> Block:
    """The passage, stretched over the samples."""
    duration_s = on_raster(samples * dwell_s)
    k = passage.at(np.linspace(0, 1, round(duration_s / RASTER_S) + 1)) * signs
    adc = pp.make_adc(samples, delay=RASTER_S, dwell=dwell_s, system=system)
    return [adc, *waveforms(k, system), pp.make_delay(duration_s + 3 * RASTER_S)]


def _adc(blocks: list[Block]) -> SimpleNamespace:
    return blocks[-2][0]
