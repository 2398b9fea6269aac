"""The scout and the navigator as PyPulseq blocks. `navigator_blocks` and `NavigatorBlocks` are public."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pypulseq as pp

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import Limits, Traversal
from knav_sim.pulseq import adc, blocks
from knav_sim.pulseq.acoustics import ResonanceBand, ResonanceError, band_at
from knav_sim.pulseq.blocks import Block, lasts_s, on_raster

__all__ = ["NavigatorBlocks", "navigator_blocks"]

SAMPLES, FLIP_DEG = 420, 4.0
SCOUT_LINE_BLOCKS, SCOUT_FLIP_DEG = 4, 2.0
CHECKS, CHECK_EVERY = 2, 32  # lines that the scout repeats, and the other lines between them
_SAMPLING_S = 3.36e-3
_FEWEST_TURNS, _HEAD_M = 2.5, 0.26
# A slice that the sequence saturates has its signal along kz, so the navigator stays away from the poles.
_INCLINATION_RAD = math.radians(55)
_PULSE_S = 1e-4
_SCOUT_S, _SCOUT_DWELL_S = 6.0, 8e-6
_SCOUT_FOV_M, _SCOUT_LENGTH_M = 0.288, 0.34
_SCOUT_BEYOND_PER_M = 22.5  # a coil's profile spreads the head's spectrum by about this much
_SCOUT_SPOILING_PER_M = 400.0
_LONGEST_ECHO_S = 8e-4  # beyond it, fat and water cannot be told apart at 3 T
_SHARED = math.sqrt(0.5)
# Of a lobe that encodes nothing: GE's interpreter needs the same events in each line.
_LEAST_STEP = 1e-9


@dataclass(frozen=True, eq=False)
class NavigatorBlocks:
    """The blocks of a scout and a navigator. Each is a list of events, for `sequence.add_block(*block)`."""

    scout: list[Block]
    """The scout's blocks, to be played once before the first navigator."""
    navigator: list[Block]
    """The pulse, the readout and the spoiler. Leave the ADC event out of dummy repetitions."""

    def spoiled(self, phase_rad: float) -> list[Block]:
        """Return the navigator with this phase on its pulse and its receiver, for RF spoiling."""
        return [blocks.with_phase(block, phase_rad) for block in self.navigator]


def navigator_blocks(
    system: pp.Opts | None = None,
    *,
    radius_per_m: float = 40.0,
    samples: int = SAMPLES,
    flip_deg: float = FLIP_DEG,
    forbidden_hz: Sequence[tuple[float, float]] = (),
) -> NavigatorBlocks:
    """Return what `knav sequence --navigator-only` plays.

    It keeps to the limits, rasters and dead times of a `system`. The limits are kept by the length of the
    gradient vector, so the scanner may turn the blocks. `forbidden_hz` are acoustic resonances, each from its
    lowest to its highest frequency. A number of samples that an interpreter cannot play becomes the nearest
    that it can, with a warning. Raises `knav.InputError` with the limit that a request breaks.
    """
    bands = [ResonanceBand(*band) for band in forbidden_hz]
    made = precessing(system or blocks.system_of(Limits()), radius_per_m, samples, flip_deg, bands)
    if (played := made.navigator[1][0].num_samples) != samples:
        warnings.warn(f"the navigator has {played} samples, as {samples} cannot be played", stacklevel=2)
    return made


def precessing(
    system: pp.Opts, radius_per_m: float, samples: int, flip_deg: float, bands: Sequence[ResonanceBand]
) -> NavigatorBlocks:
    """Design the precessing navigator and its scout, with a playable number of samples."""
    shortest_dwell_s = blocks.rounded_up(blocks.SHORTEST_DWELL_S, system.adc_raster_time)
    if samples > (most := round(_SAMPLING_S / shortest_dwell_s)):
        raise InputError(
            f"{samples} navigator samples leave under {1e6 * shortest_dwell_s:g} µs for each: "
            f"make them {most} or fewer"
        )
    reach_per_m = radius_per_m + _SCOUT_BEYOND_PER_M
    # Phase encoding and prephasing play together, and share the limits.
    prephaser = [blocks.lobe("z", -reach_per_m, system, _SHARED)]
    for count, step_s in adc.counts_near(samples, [], system):
        dwell_s = blocks.rounded_down(_SAMPLING_S / count, step_s)
        if count > most or count * dwell_s < (1 - adc.TOLERANCE) * _SAMPLING_S:
            continue
        readout = _readout(radius_per_m, count, dwell_s, system, bands)
        covers_s = readout[0].delay + count * dwell_s - lasts_s([prephaser])
        train, ends_per_m = _echo_train(reach_per_m, covers_s, system, bands)
        if adc.segment_length([readout[0], train[0]], system):
            # The file's labels are left as they were found, but for NAV, which ends as 0.
            navigator = [
                [*blocks.hard_pulse(flip_deg, system, _PULSE_S), pp.make_label("NAV", "SET", 1)],
                readout,
                [*blocks.spoiler("z", system), pp.make_label("NAV", "SET", 0)],
            ]
            return NavigatorBlocks(_scout(reach_per_m, prephaser, train, ends_per_m, system), navigator)
    raise InputError(
        f"no number of navigator samples near {samples} suits the receiver's raster and segments"
    )


def _readout(
    radius_per_m: float, samples: int, dwell_s: float, system: pp.Opts, bands: Sequence[ResonanceBand]
) -> Block:
    """Return a great circle whose plane precesses once about z. So each direction is met early and late."""
    limits, raster_s = blocks.limits_of(system), system.grad_raster_time
    steps = round(samples * dwell_s / raster_s) + 2
    turns = 1.02 * _SAMPLING_S / (2 * np.pi) * math.sqrt(limits.acceleration / radius_per_m)
    nyquist_speed = 1 / (_HEAD_M * dwell_s)
    met: dict[ResonanceBand, None] = {}
    while True:
        k = radius_per_m * _precessing(np.linspace(0, 1, steps + 1), turns)
        speed, acceleration = (
            np.linalg.norm(np.diff(k, n, axis=0), axis=1).max() / raster_s**n for n in (1, 2)
        )
        if speed <= min(limits.speed, nyquist_speed) and acceleration <= limits.acceleration:
            # The precession takes one turn from x and y.
            if not (band := band_at(bands, turns / (steps * raster_s), (turns - 1) / (steps * raster_s))):
                break
            met[band] = None
        turns *= 0.995
        if turns < _FEWEST_TURNS:
            if met:
                raise ResonanceError(
                    f"the navigator cannot turn outside the forbidden {' and '.join(map(str, met))}: within "
                    f"{limits} it turns no faster, and any slower it makes under {_FEWEST_TURNS} turns"
                )
            cause = f"the Nyquist limit of {samples} samples" if speed > nyquist_speed else limits
            raise InputError(
                f"within {cause} a navigator of {radius_per_m:g} cycles/m makes under {_FEWEST_TURNS} turns"
            )
    lead = _ramp(k[0], k[1] - k[0], limits, raster_s)
    return blocks.readout(np.vstack([lead[:-1], k]), samples, dwell_s, system, first=len(lead))


def _precessing(share: Array, turns: float) -> Array:
    """Return unit vectors.

    The first is the lowest, as in the scout, whose echoes then pass the same kz in step.
    """
    along = 2 * np.pi * turns * share - np.pi / 2
    across = np.cos(along) + 1j * np.sin(along) * math.cos(_INCLINATION_RAD)
    around = across * np.exp(-2j * np.pi * share)
    return np.column_stack([around.real, around.imag, np.sin(along) * math.sin(_INCLINATION_RAD)])


def _ramp(end: Array, next_step: Array, limits: Limits, raster_s: float) -> Array:
    """Return the fewest points of a cubic from rest at the centre to a point that is left by a given step."""
    for count in range(4, round(0.01 / raster_s)):
        share = np.linspace(0, 1, count + 1)[:, None]
        k = end * share**2 * (3 - 2 * share) + next_step * count * share**2 * (share - 1)
        steps = np.diff(np.vstack([k[:1], k, end + next_step]), axis=0)
        if (
            np.linalg.norm(steps, axis=1).max() <= limits.speed * raster_s
            and np.linalg.norm(np.diff(steps, axis=0), axis=1).max() <= limits.acceleration * raster_s**2
        ):
            return np.asarray(k)
    raise InputError(f"{limits} leave no time to reach the navigator's sphere")


def _scout(
    reach_per_m: float, prephaser: Block, readout: Block, ends_per_m: float, system: pp.Opts
) -> list[Block]:
    """Return a 3-D gradient echo.

    Each line is one readout of bipolar echoes along z, past the navigator's end.
    """
    spoiler = [blocks.lobe("z", _SCOUT_SPOILING_PER_M - ends_per_m, system, _SHARED)]
    pulse = blocks.hard_pulse(SCOUT_FLIP_DEG, system, _PULSE_S)
    most = math.floor(_SCOUT_S / lasts_s([pulse, prephaser, readout, spoiler]))
    fov_m = _SCOUT_FOV_M
    while len(lines := _lines(reach_per_m * fov_m)) > most:
        fov_m -= 0.004
        if fov_m < 0.24:
            raise InputError(
                f"a scout of {_SCOUT_S:g} s cannot cover a head out to {reach_per_m:g} cycles/m: "
                "give the navigator a smaller radius"
            )

    def encoding(line: Array) -> Block:
        lobes = [
            pp.scale_grad(prephaser[0], -(step or _LEAST_STEP) / (fov_m * reach_per_m))
            for step in line.tolist()
        ]
        lobes[0].channel, lobes[1].channel = "xy"
        return lobes

    scout: list[Block] = []
    for number, line in enumerate(lines):
        phase_rad = blocks.spoiling_phase_rad(number)
        scout += [
            [*blocks.with_phase(pulse, phase_rad), *[pp.make_label("REF", "SET", 1)] * (not number)],
            [*prephaser, *encoding(line)],
            blocks.with_phase(readout, phase_rad),
            [*spoiler, *encoding(-line)],
        ]
    scout[-1].append(pp.make_label("REF", "SET", 0))
    return scout


def _echo_train(
    reach_per_m: float, covers_s: float, system: pp.Opts, bands: Sequence[ResonanceBand]
) -> tuple[Block, float]:
    """Return the readout, with an echo more than `covers_s` takes, and the kz at which it ends."""
    limits = blocks.limits_of(system)
    line = np.linspace([-reach_per_m], [reach_per_m], 400)
    passage = Traversal(line, limits, 1 / (_SCOUT_LENGTH_M * _SCOUT_DWELL_S), stop=True)
    if (echo_s := on_raster(passage.duration_s, system)) > _LONGEST_ECHO_S:
        raise InputError(f"within {limits} the scout's echoes are too far apart to tell fat from water")
    met: dict[ResonanceBand, None] = {}
    while band := band_at(bands, 0.5 / echo_s):
        met[band] = None
        if (echo_s := echo_s + system.grad_raster_time) > _LONGEST_ECHO_S:
            raise ResonanceError(
                f"the scout's echoes cannot leave the forbidden {' and '.join(map(str, met))}: "
                f"within {limits} they come no faster, and slower ones do not tell fat from water"
            )
    echo = passage.at(np.linspace(0, 1, round(echo_s / system.grad_raster_time) + 1))[1:, 0]
    echoes = math.ceil(covers_s / echo_s - 0.3) + 1
    k = np.concatenate([[-reach_per_m], *(echo * (-1) ** number for number in range(echoes))])
    # Twenty samples are a multiple of 4, and end on the gradient raster.
    samples = 20 * math.ceil(echoes * echo_s / _SCOUT_DWELL_S / 20 - 0.3)
    return blocks.readout(k[:, None], samples, _SCOUT_DWELL_S, system, axes="z"), float(k[-1])


def _lines(radius: float) -> Array:
    """Return the phase-encoding steps within a circle, centre first.

    A scout that is cut short is then only coarser. Two of them come again and again, which shows whether the
    head has moved.
    """
    steps = np.arange(-math.floor(radius), math.floor(radius) + 1)
    lines = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    lengths = np.hypot(*lines.T)
    order = np.lexsort((np.arctan2(*lines.T), lengths))
    lines = lines[order[lengths[order] < radius - 1e-6]]
    checks = round(radius / 2) * np.eye(CHECKS, dtype=int)
    runs = np.split(lines, range(CHECK_EVERY, len(lines), CHECK_EVERY))
    return np.vstack([*(part for run in runs for part in (checks, run)), checks])
