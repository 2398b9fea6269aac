"""The volume: a water-selective slab pulse, and a spherical stack of spirals in one shot.

The stack follows Assländer et al. (NeuroImage 2013): kz only rises, so a field gradient shifts the echo and
does not blur it. The spirals are undersampled, and the coils make up for that.
"""

import itertools
import math
from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
from scipy.ndimage import gaussian_filter1d

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits, Traversal
from knav_sim.pulseq import blocks
from knav_sim.pulseq.blocks import Block, lasts_s
from knav_sim.pulseq.request import Request
from knav_sim.pulseq.sampling import CurveReadout

FOV_PER_SLAB = 17 / 15  # with the slab's transition bands
_PLANES_PER_SLAB, _TURNS_PER_FOV = 0.93, 3.36  # their distances, in cycles across the slab and the FOV
_SLEW_SHARE = 5 / 6  # of the limit; tight turns in every direction stimulate more than a flat spiral
_FAT_PPM = 3.43
_WEIGHTS, _TIME_BANDWIDTH = (1, 2, 1), 8
_LONGEST_SUBPULSE_S, _SHORTEST_SUBPULSE_S = 7e-4, 2e-4
_MOST_B1_HZ = 15e-6 * GAMMA_HZ_PER_T  # what body coils give


def volume_blocks(
    request: Request, system: pp.Opts, navigator_s: float, others: Sequence[SimpleNamespace]
) -> list[Block]:
    """Return the blocks of a volume: its excitation, stack of spirals and spoiler.

    The stack is as quick as the limits allow, since a longer one gathers more off-resonance. `others` are the
    sequence's other ADC events.
    """
    stack, excitation = _stack(request, system, others), _excitation(request, system)
    samples, dwell_s = stack.sampling(math.inf, hurried=True) or (0, 0.0)
    if not samples:
        raise InputError(f"no number of samples near {stack.wanted} can be played in one ADC event")
    readout = stack.readout(samples, dwell_s)
    share = blocks.GENTLE_SHARE / math.sqrt(3)
    prephaser = [
        blocks.lobe(axis, k, system, share)
        for axis, k in zip("xyz", stack.curve[0], strict=True)
        if abs(k) > 1e-3
    ]
    raster_s, pulse = system.grad_raster_time, excitation[0]
    k = stack.curve[0] + GAMMA_HZ_PER_T * raster_s * blocks.gradients_t_per_m([readout], system).cumsum(0)
    centre_s = raster_s * (1 + np.linalg.norm(k, axis=1).argmin())
    shortest_s = lasts_s([excitation, prephaser]) - pulse.delay - pulse.center + centre_s
    if request.te_s < shortest_s - raster_s / 2:
        raise InputError(
            f"a TE of {1000 * request.te_s:g} ms is too short: within {request.limits}, the pulse and the "
            f"stack's first half take {math.ceil(1e4 * shortest_s) / 10:g} ms"
        )
    wait_s = round((request.te_s - shortest_s) / raster_s) * raster_s
    made = [excitation, *([[pp.make_delay(wait_s)]] if wait_s > 0 else []), prephaser, readout]
    made.append(blocks.spoiler("z", system))
    if (needed_s := navigator_s + lasts_s(made)) > request.tr_s + 1e-9:
        raise InputError(
            f"a TR of {1000 * request.tr_s:g} ms is too short: within {request.limits}, the navigator takes "
            f"{1000 * navigator_s:.1f} ms and the stack {1000 * samples * dwell_s:.1f} ms about a TE of "
            f"{1000 * request.te_s:g} ms, so the TR must be {math.ceil(1e4 * needed_s) / 10:g} ms"
        )
    return made


def stack_curve(radius_per_m: float, plane_step_per_m: float, turn_step_per_m: float) -> Array:
    """Return a stack of spirals from pole to pole of a sphere, (points, 3).

    The spirals run out and in by turns, and the middle one runs out.
    """
    half = int(radius_per_m / plane_step_per_m - 0.3)
    heights = plane_step_per_m * np.arange(-half, half + 1)
    radii = np.sqrt(radius_per_m**2 - heights**2)
    pieces, angle = [], 0.0  # in radius, angle and height
    for index, (height, radius) in enumerate(zip(heights, radii, strict=True)):
        is_outward, turns = (index - half) % 2 == 0, radius / turn_step_per_m
        share = np.linspace(0, 1, int(300 * turns) + 100)
        angles = angle + 2 * np.pi * turns * share
        pieces.append((radius * (share if is_outward else 1 - share), angles, np.full(len(share), height)))
        angle = angles[-1]
        if index < 2 * half:  # on to the next plane: around the rim, or up the axis
            share = np.linspace(0, 1, 80)[1:-1]
            eased, swept = share**2 * (3 - 2 * share), 1.2 if is_outward else np.pi
            rim = is_outward * (radius + (radii[index + 1] - radius) * eased)
            pieces.append((rim, angle + swept * share, height + plane_step_per_m * eased))
            angle += swept
    rho, phi, kz = np.hstack(pieces)
    points = np.array([rho * np.cos(phi), rho * np.sin(phi), kz])
    # Rounded corners let the gradients keep some speed.
    along, step = np.r_[0, np.linalg.norm(np.diff(points), axis=0).cumsum()], turn_step_per_m / 56
    even = np.column_stack([np.interp(np.arange(0, along[-1], step), along, axis) for axis in points])
    return np.asarray(gaussian_filter1d(even, 8, axis=0, mode="nearest")[8:-8])


def _stack(request: Request, system: pp.Opts, others: Sequence[SimpleNamespace]) -> CurveReadout:
    radius_per_m = 500 * request.matrix / request.fov_mm
    plane_step_per_m = 1000 * _PLANES_PER_SLAB / request.thickness_mm
    if radius_per_m < 1.3 * plane_step_per_m:
        raise InputError(
            f"a slab of {request.thickness_mm:g} mm is too thin for a volume at this resolution: it takes "
            f"{math.ceil(1300 * _PLANES_PER_SLAB / radius_per_m)} mm, or --readout slice"
        )
    curve = stack_curve(radius_per_m, plane_step_per_m, 1000 * _TURNS_PER_FOV / request.fov_mm)
    limits = Limits(request.limits.gradient_mt_per_m, _SLEW_SHARE * request.limits.slew_t_per_m_s)
    fov_mm = max(request.fov_mm, FOV_PER_SLAB * request.thickness_mm)
    quickest = Traversal(curve, limits, 1000 / fov_mm / blocks.LONGEST_DWELL_S, stop=True)
    return CurveReadout(
        curve=curve,
        fov_mm=fov_mm,
        limits=limits,
        system=system,
        others=others,
        wanted=request.spiral_samples or math.ceil(quickest.duration_s / blocks.LONGEST_DWELL_S),
        is_asked=bool(request.spiral_samples),
    )


def _excitation(request: Request, system: pp.Opts) -> Block:
    """Return a binomial pulse (Hore, J Magn Reson 1983) with its flyback gradient and rewinder.

    Fat turns half a cycle between subpulses or, where they do not fit into that, an odd number of halves.
    """
    raster_s, half_cycle_s = system.grad_raster_time, 0.5e6 / (_FAT_PPM * GAMMA_HZ_PER_T * request.b0_t)
    for halves in itertools.takewhile(lambda n: n == 1 or n * half_cycle_s < 4e-3, itertools.count(1, 2)):
        period = round(halves * half_cycle_s / raster_s)
        longest, shortest = (round(s / raster_s) for s in (_LONGEST_SUBPULSE_S, _SHORTEST_SUBPULSE_S))
        for steps in range(longest, shortest - 1, -1):
            if lobes := _lobes(request, steps, period, raster_s):
                block = _binomial(request, system, steps, *lobes)
                if np.abs(block[0].signal).max() <= _MOST_B1_HZ:
                    return block
                break
    raise InputError(
        f"no water-selective pulse of {request.flip_deg:g}° for a slab of {request.thickness_mm:g} mm at "
        f"{request.b0_t:g} T keeps within {request.limits} and a B1 of 15 µT"
    )


def _lobes(request: Request, steps: int, period: int, raster_s: float) -> tuple[Array, Array] | None:
    """Return the gradient under a subpulse of so many steps and its flyback, if they fit the period."""
    limits = request.limits.scaled(blocks.GENTLE_SHARE)
    strength = _TIME_BANDWIDTH / (steps * raster_s) / (request.thickness_mm / 1000)
    ramp = np.linspace(0, strength, 1 + math.ceil(strength / (limits.acceleration * raster_s)))[1:]
    select = np.r_[ramp, np.full(steps, strength), ramp[::-1]]
    if (left := period - len(select)) < 4:
        return None
    arch = np.sin(np.pi * np.arange(left) / (left - 1))
    flyback = -arch * select.sum() / arch.sum()
    is_within = (
        max(strength, -flyback.min()) <= limits.speed and -flyback[1] <= limits.acceleration * raster_s
    )
    return (select, flyback) if is_within else None


def _binomial(request: Request, system: pp.Opts, steps: int, select: Array, flyback: Array) -> Block:
    raster_s, ramp = system.grad_raster_time, (len(select) - steps) // 2
    fine = round(raster_s / system.rf_raster_time)
    across = (np.arange(fine * steps) + 0.5) / (fine * steps) - 0.5
    subpulse = np.sinc(_TIME_BANDWIDTH * across) * (0.54 + 0.46 * np.cos(2 * np.pi * across))
    pause = fine * (len(select) + len(flyback) - steps)
    signal = np.outer(_WEIGHTS, np.pad(subpulse, (0, pause))).ravel()[:-pause]
    # Format 1.4 does not store the ends of a waveform, and readers guess them from its last two samples.
    lead = max(2, round(blocks.on_raster(system.rf_dead_time, system) / raster_s) - ramp)
    gradient = np.r_[np.zeros(lead), select, flyback, select, flyback, select, flyback / 2, 0.0]
    pulse = pp.make_arbitrary_rf(
        signal,
        math.radians(request.flip_deg),
        delay=max(system.rf_dead_time, (lead + ramp) * raster_s),
        center=len(signal) * system.rf_raster_time / 2,
        system=system,
        use="excitation",
    )
    return blocks.padded([pulse, pp.make_arbitrary_grad("z", gradient, 0, 0, system=system)], system)
