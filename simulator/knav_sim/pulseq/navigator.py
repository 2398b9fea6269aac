"""The scout and the navigator as PyPulseq blocks. `navigator_blocks` and `NavigatorBlocks` are public."""

import copy
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import Limits, Traversal
from knav_sim.pulseq import blocks
from knav_sim.pulseq.blocks import RASTER_S, Block, lasts_s, on_raster

__all__ = ["NavigatorBlocks", "navigator_blocks"]

SAMPLES, FLIP_DEG = 420, 4.0
_SAMPLING_S = 3.36e-3
_FEWEST_TURNS, _HEAD_M = 2.5, 0.26
# A slice that the sequence saturates has its signal along kz, so the navigator stays away from the poles.
_INCLINATION_RAD = math.radians(55)
_PULSE_S = 1e-4
_SCOUT_S, _SCOUT_FLIP_DEG, _SCOUT_DWELL_S = 6.0, 2.0, 8e-6
_SCOUT_FOV_M, _SCOUT_LENGTH_M = 0.288, 0.34
_SCOUT_BEYOND_PER_M = 22.5  # a coil's profile spreads the head's spectrum by about this much
_SCOUT_SPOILING_PER_M = 400.0
_LONGEST_ECHO_S = 8e-4  # beyond it, fat and water cannot be told apart at 3 T
_CHECK_EVERY = 32


@dataclass(frozen=True, eq=False)
class NavigatorBlocks:
    """Each block is a list of events, for `sequence.add_block(*block)`."""

    scout: list[Block]
    """To be played once, before the first navigator."""
    navigator: list[Block]
    """Pulse, readout and spoiler. Leave its ADC event out of dummy repetitions."""

    def spoiled(self, phase_rad: float) -> list[Block]:
        """The navigator with this phase on its pulse and its receiver, for RF spoiling."""
        return [[_with_phase(event, phase_rad) for event in block] for block in self.navigator]


def navigator_blocks(
    system: pp.Opts | None = None,
    *,
    radius_per_m: float = 40.0,
    samples: int = SAMPLES,
    flip_deg: float = FLIP_DEG,
) -> NavigatorBlocks:
    """What `knav sequence --navigator-only` plays, within the limits and dead times of a `system`.

    The limits are kept by the length of the gradient vector, so the scanner may turn the blocks.
    Raises `knav.InputError` with the limit that a request breaks.
    """
    system = system or blocks.system_of(Limits())
    if not math.isclose(system.grad_raster_time, RASTER_S):
        raise InputError(
            f"the navigator needs a gradient raster of 10 µs, not {1e6 * system.grad_raster_time:g}"
        )
    blocks.require_fours("navigator", samples)
    pulse, readout = blocks.hard_pulse(flip_deg, system, _PULSE_S), _readout(radius_per_m, samples, system)
    # The file's labels are left as they were found, but for NAV, which ends as 0.
    navigator = [
        [pulse, pp.make_label("NAV", "SET", 1)],
        readout,
        [blocks.lobe("z", blocks.SPOILING_PER_M, system), pp.make_label("NAV", "SET", 0)],
    ]
    ends_s = readout[0].delay + samples * readout[0].dwell
    return NavigatorBlocks(_scout(radius_per_m + _SCOUT_BEYOND_PER_M, ends_s, system), navigator)


def _readout(radius_per_m: float, samples: int, system: pp.Opts) -> Block:
    """A great circle whose plane precesses once about z, so that each direction is met early and late."""
    limits = blocks.limits_of(system)
    dwell_s = math.floor(_SAMPLING_S / samples / blocks.ADC_RASTER_S + 1e-6) * blocks.ADC_RASTER_S
    if dwell_s < blocks.SHORTEST_DWELL_S:
        raise InputError(f"{samples} navigator samples leave under 1 µs for each: make them 3360 or fewer")
    steps = round(on_raster(samples * dwell_s) / RASTER_S) + 2
    turns = 1.02 * _SAMPLING_S / (2 * np.pi) * math.sqrt(limits.acceleration / radius_per_m)
    nyquist_speed = 1 / (_HEAD_M * dwell_s)
    while True:
        k = radius_per_m * _precessing(np.linspace(0, 1, steps + 1), turns)
        speed, acceleration = (
            np.linalg.norm(np.diff(k, n, axis=0), axis=1).max() / RASTER_S**n for n in (1, 2)
        )
        if speed <= min(limits.speed, nyquist_speed) and acceleration <= limits.acceleration:
            break
        turns *= 0.995
        if turns < _FEWEST_TURNS:
            cause = f"the Nyquist limit of {samples} samples" if speed > nyquist_speed else limits
            raise InputError(
                f"within {cause} a navigator of {radius_per_m:g} cycles/m makes under {_FEWEST_TURNS} turns"
            )
    lead = _ramp(k[0], k[1] - k[0], limits)
    last = k[-1] - k[-2]
    slowing = np.linspace(1, 0, math.ceil(np.linalg.norm(last) / (limits.acceleration * RASTER_S**2)) + 1)[
        1:-1
    ]
    whole = np.vstack([lead[:-1], k, k[-1] + np.cumsum(slowing)[:, None] * last])
    adc = pp.make_adc(samples, delay=(len(lead) + 1) * RASTER_S, dwell=dwell_s, system=system)
    return [adc, *blocks.waveforms(whole, system)]


def _precessing(share: Array, turns: float) -> Array:
    """Unit vectors. The first is the lowest, as in the scout, whose echoes then pass the same kz in step."""
    along = 2 * np.pi * turns * share - np.pi / 2
    across = np.cos(along) + 1j * np.sin(along) * math.cos(_INCLINATION_RAD)
    around = across * np.exp(-2j * np.pi * share)
    return np.column_stack([around.real, around.imag, np.sin(along) * math.sin(_INCLINATION_RAD)])


def _ramp(end: Array, next_step: Array, limits: Limits) -> Array:
    """The fewest points of a cubic from rest at the centre to a point that is left by a given step."""
    for count in range(4, 1000):
        share = np.linspace(0, 1, count + 1)[:, None]
        k = end * share**2 * (3 - 2 * share) + next_step * count * share**2 * (share - 1)
        steps = np.diff(np.vstack([k[:1], k, end + next_step]), axis=0)
        if (
            np.linalg.norm(steps, axis=1).max() <= limits.speed * RASTER_S
            and np.linalg.norm(np.diff(steps, axis=0), axis=1).max() <= limits.acceleration * RASTER_S**2
        ):
            return np.asarray(k)
    raise InputError(f"{limits} leave no time to reach the navigator's sphere")


def _scout(reach_per_m: float, ends_s: float, system: pp.Opts) -> list[Block]:
    """A 3-D gradient echo. Each line is one readout of bipolar echoes along z, past the navigator's end."""
    limits = blocks.limits_of(system)
    # Phase encoding and prephasing play together, and share the limits.
    shared = Limits(limits.gradient_mt_per_m / math.sqrt(2), limits.slew_t_per_m_s / math.sqrt(2))
    prephaser = blocks.lobe("z", -reach_per_m, blocks.system_of(shared))
    readout, ends_per_m = _echo_train(reach_per_m, ends_s - pp.calc_duration(prephaser), system)
    spoiler = blocks.lobe("z", _SCOUT_SPOILING_PER_M - ends_per_m, blocks.system_of(shared))
    pulse = blocks.hard_pulse(_SCOUT_FLIP_DEG, system, _PULSE_S)
    most = math.floor(_SCOUT_S / lasts_s([[pulse], [prephaser], readout, [spoiler]]))
    fov_m = _SCOUT_FOV_M
    while len(lines := _lines(reach_per_m * fov_m)) > most:
        fov_m -= 0.004
        if fov_m < 0.24:
            raise InputError(
                f"a scout of {_SCOUT_S:g} s cannot cover a head out to {reach_per_m:g} cycles/m: "
                "give the navigator a smaller radius"
            )

    def encoding(line: Array) -> Block:
        lobes = [pp.scale_grad(prephaser, -step / (fov_m * reach_per_m)) for step in line.tolist()]
        lobes[0].channel, lobes[1].channel = "xy"
        return [each for each, step in zip(lobes, line, strict=True) if step]

    scout: list[Block] = []
    for number, line in enumerate(lines):
        phase_rad = blocks.spoiling_phase_rad(number)
        scout += [
            [_with_phase(pulse, phase_rad), *[pp.make_label("REF", "SET", 1)] * (not number)],
            [prephaser, *encoding(line)],
            [_with_phase(event, phase_rad) for event in readout],
            [spoiler, *encoding(-line)],
        ]
    scout[-1].append(pp.make_label("REF", "SET", 0))
    return scout


def _echo_train(reach_per_m: float, covers_s: float, system: pp.Opts) -> tuple[Block, float]:
    """The readout, with an echo more than `covers_s` takes, and the kz at which it ends."""
    limits = blocks.limits_of(system)
    line = np.linspace([-reach_per_m], [reach_per_m], 400)
    passage = Traversal(line, limits, 1 / (_SCOUT_LENGTH_M * _SCOUT_DWELL_S), stop=True)
    if (echo_s := on_raster(passage.duration_s)) > _LONGEST_ECHO_S:
        raise InputError(f"within {limits} the scout's echoes are too far apart to tell fat from water")
    echo = passage.at(np.linspace(0, 1, round(echo_s / RASTER_S) + 1))[1:, 0]
    echoes = math.ceil(covers_s / echo_s - 0.3) + 1
    k = np.concatenate([[-reach_per_m], *(echo * (-1) ** number for number in range(echoes))])
    (gradient,) = blocks.waveforms(k[:, None], system)
    gradient.channel = "z"
    # Siemens' interpreters want samples in fours, and a window that ends on the gradient raster.
    samples = 20 * math.ceil(echoes * echo_s / _SCOUT_DWELL_S / 20 - 0.3)
    adc = pp.make_adc(
        samples, delay=on_raster(max(system.adc_dead_time, RASTER_S)), dwell=_SCOUT_DWELL_S, system=system
    )
    return [adc, gradient, pp.make_delay(on_raster(pp.calc_duration(adc, gradient)))], float(k[-1])


def _lines(radius: float) -> Array:
    """Phase-encoding steps within a circle, from the centre out, so that a scout cut short is only coarser.

    Two of them come again and again, which shows whether the head has moved.
    """
    steps = np.arange(-math.floor(radius), math.floor(radius) + 1)
    lines = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    lengths = np.hypot(*lines.T)
    order = np.lexsort((np.arctan2(*lines.T), lengths))
    lines = lines[order[lengths[order] < radius - 1e-6]]
    checks = round(radius / 2) * np.eye(2, dtype=int)
    runs = np.split(lines, range(_CHECK_EVERY, len(lines), _CHECK_EVERY))
    return np.vstack([*(part for run in runs for part in (checks, run)), checks])


def _with_phase(event: SimpleNamespace, phase_rad: float) -> SimpleNamespace:
    if event.type not in ("rf", "adc"):
        return event
    event = copy.copy(event)
    event.phase_offset = phase_rad
    return event
