"""knav's sequence: a noise scan, dummies, then in each TR two navigator hemispheres and a spiral.

Gradients that play together are limited by their length, so the scanner may turn the whole sequence.
"""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
from scipy.interpolate import CubicSpline

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits, Traversal, evenly, spiral_curve

RASTER_S, _ADC_RASTER_S = 1e-5, 1e-7
_DEAD_S, _RINGDOWN_S, _ADC_DEAD_S = 1e-4, 3e-5, 1e-5
_SHORTEST_DWELL_S, _LONGEST_DWELL_S = 1e-6, 8e-6
_HEAD_M = 0.28  # what a navigator must resolve without aliasing, neck and nose included
_SPOILING_PER_M, _SPOILING_DEG = 500.0, 117.0
_NOISE_SAMPLES, _NOISE_READOUTS = 512, 8
Block = list[SimpleNamespace]


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    radius_per_m: float = 40.0
    navigator_samples: int = 1256
    """Of each hemisphere."""
    navigator_flip_deg: float = 3.0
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
    dummies: int = 50
    limits: Limits = field(default_factory=Limits)


@dataclass(frozen=True, eq=False)
class Built:
    sequence: pp.Sequence
    navigator_s: float
    """Both hemispheres, with their pulses and spoilers."""
    hemisphere_s: float
    spiral_s: float
    first_s: float
    """When the first TR with readouts begins."""


def build(request: Request) -> Built:
    """Raises InputError, with the limit that the request breaks."""
    limits = request.limits
    system = pp.Opts(
        max_grad=GAMMA_HZ_PER_T * limits.gradient_mt_per_m / 1000,
        max_slew=GAMMA_HZ_PER_T * limits.slew_t_per_m_s,
        rf_dead_time=_DEAD_S,
        rf_ringdown_time=_RINGDOWN_S,
        adc_dead_time=_ADC_DEAD_S,
    )
    for name, count in (("navigator", request.navigator_samples), ("spiral", request.spiral_samples)):
        if count % 4:
            raise InputError(
                f"Siemens' receivers need samples in fours: make the {name}'s {count - count % 4}"
            )
    first, second = _hemispheres(request, system)
    navigator_s = _lasts(first + second)
    imaging = _slice(request, system, navigator_s)
    rest_s = _on_raster(request.tr_s) - navigator_s - _lasts(imaging)

    sequence = pp.Sequence(system)
    sequence.set_definition("Name", "knav")
    sequence.set_definition("FOV", [request.fov_mm / 1000] * 2 + [request.thickness_mm / 1000])
    sequence.set_definition("TR", _on_raster(request.tr_s))
    sequence.set_definition("TE", request.te_s)
    for block in (*first, *second, *imaging):
        for event in block:
            if event.type == "grad":
                event.id, event.shape_IDs = sequence.register_grad_event(event)
            elif event.type == "rf":
                event.shape_IDs = sequence.register_rf_event(event)[1]
    noise = pp.make_adc(_NOISE_SAMPLES, delay=_ADC_DEAD_S, dwell=_adc(first).dwell, system=system)
    for _ in range(_NOISE_READOUTS):
        sequence.add_block(
            noise, pp.make_delay(_on_raster(pp.calc_duration(noise))), pp.make_label("NOISE", "SET", 1)
        )
    sequence.add_block(pp.make_delay(1e-3), pp.make_label("NOISE", "SET", 0))
    first_s = sum(sequence.block_durations.values()) + request.dummies * _on_raster(request.tr_s)

    pulses = 0
    for repetition in range(-request.dummies, request.repetitions):
        for part, blocks in enumerate((first, second, imaging)):
            pulses += 1
            phase = math.radians(_SPOILING_DEG * (pulses * (pulses + 1) // 2) % 360)
            blocks[0][0].phase_offset = _adc(blocks).phase_offset = phase
            labels = [pp.make_label("NAV", "SET", int(part < 2)), pp.make_label("SEG", "SET", part % 2)]
            labels += [pp.make_label("REP", "INC", 1)] * (repetition > 0 and not part)
            for index, block in enumerate(blocks):
                events = [event for event in block if repetition >= 0 or event.type != "adc"]
                sequence.add_block(*events, *(labels if repetition >= 0 and not index else ()))
        if rest_s > RASTER_S / 2:
            sequence.add_block(pp.make_delay(_on_raster(rest_s)))
    hemisphere_s, spiral_s = (_adc(blocks).dwell * _adc(blocks).num_samples for blocks in (first, imaging))
    return Built(sequence, navigator_s, hemisphere_s, spiral_s, first_s)


def _hemispheres(request: Request, system: pp.Opts) -> tuple[list[Block], list[Block]]:
    """Each from rest at the equator to rest at its pole; together they are one helix of even pitch."""
    radius, limits = request.radius_per_m, request.limits
    turns = math.ceil(math.pi / 2 * radius * _HEAD_M)
    share = np.linspace(0, 1, 400 * turns)
    around = np.cos(np.pi / 2 * share) * np.exp(2j * np.pi * turns * share)
    curve = radius * np.column_stack([around.real, around.imag, np.sin(np.pi / 2 * share)])
    passage = Traversal(curve, limits, stop=True)
    dwell_s = _on_raster(
        max(passage.duration_s / request.navigator_samples, _SHORTEST_DWELL_S), _ADC_RASTER_S
    )
    k = passage.at(np.linspace(0, 1, request.navigator_samples))
    if (gap := np.linalg.norm(np.diff(k, axis=0), axis=1).max() * _HEAD_M) > 1:
        raise InputError(
            f"{request.navigator_samples} samples break the Nyquist limit on a hemisphere of {radius:g} "
            "cycles/m: "
            f"it takes {4 * math.ceil(gap * request.navigator_samples / 4)}, or a smaller radius"
        )
    halves = []
    for mirror, axis in (([1, 1, 1], "x"), ([1, -1, -1], "y")):
        pulse = pp.make_block_pulse(
            math.radians(request.navigator_flip_deg), _DEAD_S, 2e-4, system=system, use="excitation"
        )
        readout = _readout(passage, np.array(mirror), request.navigator_samples, dwell_s, system)
        halves.append(
            [
                [pulse],
                [_lobe("x", radius, limits, system)],
                readout,
                [_lobe(axis, _SPOILING_PER_M, limits, system)],
            ]
        )
    return halves[0], halves[1]


def _slice(request: Request, system: pp.Opts, navigator_s: float) -> list[Block]:
    """The spiral is as slow as the TR allows, since that lowers the noise."""
    limits, samples = request.limits, request.spiral_samples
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
        delay=_DEAD_S,
        duration=2e-3,
        max_slew=limits.acceleration,
        return_gz=True,
        slice_thickness=request.thickness_mm / 1000,
        system=system,
        use="excitation",
    )
    blocks = [[pulse, select], [_lobe("z", -select.area / 2, limits, system)]]
    shortest_s = _lasts(blocks) - pulse.delay - pulse.center + RASTER_S
    if request.te_s < shortest_s - 1e-9:
        raise InputError(
            f"a TE of {1000 * request.te_s:g} ms is shorter than the pulse and {_named(limits)} allow: "
            f"{1000 * shortest_s:.2f} ms"
        )
    if (wait_s := round((request.te_s - shortest_s) / RASTER_S) * RASTER_S) > 0:
        blocks.append([pp.make_delay(wait_s)])
    spoiler = [_lobe("z", max(_SPOILING_PER_M, 4000 / request.thickness_mm), limits, system)]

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
    others_s = navigator_s + _lasts([*blocks, spoiler]) + 4 * RASTER_S
    dwell_s = _on_raster(max(quickest.duration_s / samples, _SHORTEST_DWELL_S), _ADC_RASTER_S)
    while (
        passage := evenly(curve, limits, dwell_s * samples, 1000 / request.fov_mm / dwell_s, stop=True)
    ).duration_s > dwell_s * samples:
        dwell_s += _ADC_RASTER_S
    if others_s + dwell_s * samples > request.tr_s:
        raise InputError(
            f"a TR of {1000 * request.tr_s:g} ms is too short: within {_named(limits)}, the navigator takes "
            f"{1000 * navigator_s:.1f} ms and the spiral {1000 * dwell_s * samples:.1f} ms after a TE of "
            f"{1000 * request.te_s:g} ms, so the TR must be "
            f"{math.ceil(1e4 * (others_s + dwell_s * samples)) / 10:g} ms"
        )
    spare = min((request.tr_s - others_s) / samples, _LONGEST_DWELL_S) / _ADC_RASTER_S
    if (slower_s := math.floor(spare + 1e-6) * _ADC_RASTER_S) > dwell_s:
        dwell_s, passage = slower_s, evenly(curve, limits, slower_s * samples, stop=True)
    return [*blocks, _readout(passage, np.ones(2), samples, dwell_s, system), spoiler]


def _readout(passage: Traversal, signs: Array, samples: int, dwell_s: float, system: pp.Opts) -> Block:
    """The passage, stretched over the samples."""
    lasts_s = _on_raster(samples * dwell_s)
    k = passage.at(np.linspace(0, 1, round(lasts_s / RASTER_S) + 1)) * signs
    # Format 1.4 does not store the ends of a waveform, and readers guess them from its last two samples.
    gradients = [
        pp.make_arbitrary_grad(axis, np.pad(np.diff(along), (1, 2)) / RASTER_S, 0, 0, system=system)
        for axis, along in zip("xyz", k.T, strict=False)
    ]
    adc = pp.make_adc(samples, delay=RASTER_S, dwell=dwell_s, system=system)
    return [adc, *gradients, pp.make_delay(lasts_s + 3 * RASTER_S)]


def _lobe(axis: str, area_per_m: float, limits: Limits, system: pp.Opts) -> SimpleNamespace:
    lobe: SimpleNamespace = pp.make_trapezoid(
        axis, area=area_per_m, max_grad=limits.speed, max_slew=limits.acceleration, system=system
    )
    return lobe


def _adc(blocks: list[Block]) -> SimpleNamespace:
    return blocks[-2][0]


def _lasts(blocks: list[Block]) -> float:
    return sum(_on_raster(pp.calc_duration(*block)) for block in blocks)


def _on_raster(seconds: float, raster_s: float = RASTER_S) -> float:
    return math.ceil(seconds / raster_s - 1e-6) * raster_s


def _named(limits: Limits) -> str:
    return f"the limits of {limits.gradient_mt_per_m:g} mT/m and {limits.slew_t_per_m_s:g} T/m/s"
