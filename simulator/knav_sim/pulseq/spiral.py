"""The slice: its pulse, its spiral and its spoiler."""

import math
from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
from scipy.interpolate import CubicSpline

from knav.errors import InputError
from knav_sim.gradients import GAMMA_HZ_PER_T, spiral_curve
from knav_sim.pulseq import blocks
from knav_sim.pulseq.blocks import Block, lasts_s
from knav_sim.pulseq.request import Request
from knav_sim.pulseq.sampling import CurveReadout

SAMPLES = 3600
_PULSE_S, _TIME_BANDWIDTH = 2e-3, 4


def slice_blocks(
    request: Request, system: pp.Opts, navigator_s: float, others: Sequence[SimpleNamespace]
) -> list[Block]:
    """Return the blocks of a slice: its excitation, spiral and spoiler.

    The spiral lasts as long as it was designed to or, since that lowers the noise, as the TR allows. `others`
    are the sequence's other ADC events.
    """
    excitation, spiral = _excitation(request, system), _spiral(request, system, others)
    spoiler = blocks.spoiler("z", system, max(blocks.SPOILING_PER_M, 4000 / request.thickness_mm))
    count = request.slices
    others_s = navigator_s + count * (lasts_s([*excitation, spoiler]) + spiral.overhead_s)
    sampling = spiral.sampling((request.tr_s - others_s) / count)
    if sampling is None:
        needed_s = math.prod(spiral.sampling(math.inf, hurried=True) or (1, spiral.shortest_s))
        spirals = "the spiral" if count == 1 else f"each of the {count} spirals"
        raise InputError(
            f"a TR of {1000 * request.tr_s:g} ms is too short: within {request.limits}, the navigator takes "
            f"{1000 * navigator_s:.1f} ms and {spirals} {1000 * needed_s:.1f} ms after a TE of "
            f"{1000 * request.te_s:g} ms, so the TR must be "
            f"{math.ceil(1e4 * (others_s + count * needed_s)) / 10:g} ms"
        )
    return [*excitation, spiral.readout(*sampling), spoiler]


def moved(slice_: list[Block], offset_mm: float) -> list[Block]:
    """Move a slice along z by the frequency of its pulse, whose phase at its centre stays what it was."""
    (pulse, select, *others), *rest = slice_
    hz = select.amplitude * offset_mm / 1000
    changes = {"freq_offset": hz, "phase_offset": -math.tau * hz * pulse.center}
    return [[SimpleNamespace(**vars(pulse) | changes), select, *others], *rest]


def _excitation(request: Request, system: pp.Opts) -> list[Block]:
    """Return the blocks from the slice's pulse up to its spiral."""
    limits, raster_s = request.limits, system.grad_raster_time
    strength = _TIME_BANDWIDTH / _PULSE_S / (request.thickness_mm / 1000)
    if strength > limits.speed:
        raise InputError(
            f"a slice of {request.thickness_mm:g} mm takes {1000 * strength / GAMMA_HZ_PER_T:.3g} mT/m, "
            f"which breaks the gradient limit of {limits.gradient_mt_per_m:g} mT/m"
        )
    pulse, select, _ = pp.make_sinc_pulse(
        math.radians(request.flip_deg),
        apodization=0.5,
        delay=system.rf_dead_time,
        duration=_PULSE_S,
        max_slew=limits.acceleration,
        return_gz=True,
        slice_thickness=request.thickness_mm / 1000,
        system=system,
        time_bw_product=_TIME_BANDWIDTH,
        use="excitation",
    )
    for share in (blocks.GENTLE_SHARE, 1.0):
        made = [blocks.padded([pulse, select], system), [blocks.lobe("z", -select.area / 2, system, share)]]
        shortest_s = lasts_s(made) - pulse.delay - pulse.center + blocks.lead_s(system)
        if request.te_s > shortest_s - 1e-9:
            break
    else:
        raise InputError(
            f"a TE of {1000 * request.te_s:g} ms is shorter than the pulse and {limits} allow: "
            f"{1000 * shortest_s:.2f} ms"
        )
    if (wait_s := round((request.te_s - shortest_s) / raster_s) * raster_s) > 0:
        made.append([pp.make_delay(wait_s)])
    return made


def _spiral(request: Request, system: pp.Opts, others: Sequence[SimpleNamespace]) -> CurveReadout:
    points, stops = request.spiral, request.spiral_s is None
    if points is None:
        curve = spiral_curve(500 * request.matrix / request.fov_mm, request.fov_mm)
    else:
        curve = CubicSpline(np.arange(len(points)), points)(np.linspace(0, len(points) - 1, 6000))
    return CurveReadout(
        curve=curve,
        fov_mm=request.fov_mm,
        limits=request.limits,
        system=system,
        others=others,
        wanted=request.spiral_samples or (SAMPLES if points is None or stops else len(points)),
        is_asked=bool(request.spiral_samples),
        ideal_s=request.spiral_s,
        stops=stops,
    )
