"""What every part of knav's sequence is made of."""

import math
from types import SimpleNamespace
from typing import Literal

import numpy as np
import pypulseq as pp

from knav.arrays import Array
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits

SHORTEST_DWELL_S, LONGEST_DWELL_S = 1e-6, 8e-6
NOISE_READOUTS = 8
SPOILING_PER_M = 500.0
SPOILING_PERIOD = 80  # pulses, after which the phases of 117° RF spoiling come again
_SPOILING_DEG = 117
GENTLE_SHARE = 0.65  # of the limits; at the whole, trapezoids stimulate far more than any readout
Block = list[SimpleNamespace]
Vendor = Literal["siemens", "ge"]
# GE's are the conservative ones of the design rules for its interpreter, pge2.
TIMING_S: dict[Vendor, dict[str, float]] = {
    "siemens": {
        "grad_raster_time": 10e-6,
        "block_duration_raster": 10e-6,
        "rf_raster_time": 1e-6,
        "adc_raster_time": 1e-7,
        "rf_dead_time": 100e-6,
        "rf_ringdown_time": 30e-6,
        "adc_dead_time": 10e-6,
    },
    "ge": {
        "grad_raster_time": 4e-6,
        "block_duration_raster": 4e-6,
        "rf_raster_time": 2e-6,
        "adc_raster_time": 2e-6,
        "rf_dead_time": 100e-6,
        "rf_ringdown_time": 60e-6,
        "adc_dead_time": 40e-6,
    },
}


def system_of(
    limits: Limits,
    vendor: Vendor = "siemens",
    *,
    format_141: bool = False,
    timing_s: dict[str, float] | None = None,
) -> pp.Opts:
    """Return PyPulseq's description of a scanner. `timing_s` replaces the vendor's rasters and dead times."""
    return pp.Opts(
        max_grad=GAMMA_HZ_PER_T * limits.gradient_mt_per_m / 1000,
        max_slew=GAMMA_HZ_PER_T * limits.slew_t_per_m_s,
        adc_samples_limit=0 if vendor == "ge" else 1000 if format_141 else 8192,
        **timing_s or TIMING_S[vendor],
    )


def limits_of(system: pp.Opts) -> Limits:
    """Return the gradient limits of a PyPulseq system."""
    return Limits(1000 * system.max_grad / GAMMA_HZ_PER_T, system.max_slew / GAMMA_HZ_PER_T)


def hard_pulse(flip_deg: float, system: pp.Opts, duration_s: float = 2e-4) -> Block:
    """Return a block with a non-selective excitation."""
    common = {"delay": on_raster(system.rf_dead_time, system), "system": system, "use": "excitation"}
    if system.rf_raster_time > 1.5e-6:  # GE's, whose interpreter takes no pulse that is given by its corners
        samples = np.ones(round(duration_s / system.rf_raster_time))
        pulse = pp.make_arbitrary_rf(samples, math.radians(flip_deg), center=duration_s / 2, **common)
    else:
        pulse = pp.make_block_pulse(math.radians(flip_deg), duration=duration_s, **common)
    return padded([pulse], system)


def spoiling_phase_rad(pulses: int) -> float:
    """Return the phase of the pulse of this number, and of its receiver, for quadratic RF spoiling."""
    return math.radians(_SPOILING_DEG * (pulses * (pulses + 1) // 2) % 360)


def with_phase(block: Block, phase_rad: float) -> Block:
    """Return a block with this phase added to its pulse and its receiver."""
    return [
        SimpleNamespace(**vars(event) | {"phase_offset": (event.phase_offset + phase_rad) % math.tau})
        if event.type in ("rf", "adc")
        else event
        for event in block
    ]


def lobe(axis: str, area_per_m: float, system: pp.Opts, share: float = 1.0) -> SimpleNamespace:
    """Return the shortest trapezoid of an area, within a share of the limits."""
    limits = limits_of(system).scaled(share)
    made: SimpleNamespace = pp.make_trapezoid(
        axis, area=area_per_m, max_grad=limits.speed, max_slew=limits.acceleration, system=system
    )
    return made


def spoiler(axis: str, system: pp.Opts, area_per_m: float = SPOILING_PER_M) -> Block:
    """Return a block with a gentle trapezoid of this area."""
    return [lobe(axis, area_per_m, system, GENTLE_SHARE)]


def lead_s(system: pp.Opts) -> float:
    """Return the time from the start of a readout's block to that of its gradients.

    The receiver opens in it.
    """
    return on_raster(max(system.adc_dead_time, system.grad_raster_time), system)


def readout(
    k_per_m: Array, samples: int, dwell_s: float, system: pp.Opts, *, first: int = 0, axes: str = "xyz"
) -> Block:
    """Return a readout whose gradients pass through points a raster step apart, and then ramp down.

    `k_per_m` is (points, axes). Sampling begins at the point `first`.
    """
    raster_s, steps = system.grad_raster_time, np.diff(k_per_m, axis=0)
    ramp = math.ceil(np.linalg.norm(steps[-1]) / (limits_of(system).acceleration * raster_s**2))
    steps = np.vstack([steps, np.linspace(1, 0, ramp + 1)[1:-1, None] * steps[-1]])
    # Format 1.4 does not store the ends of a waveform, and readers guess them from its last two samples.
    zeros = (round(lead_s(system) / raster_s), 2)
    gradients = [
        pp.make_arbitrary_grad(axis, np.pad(along, zeros) / raster_s, 0, 0, system=system)
        for axis, along in zip(axes, steps.T, strict=False)
    ]
    adc = pp.make_adc(samples, delay=lead_s(system) + first * raster_s, dwell=dwell_s, system=system)
    return padded([adc, *gradients], system)


def padded(block: Block, system: pp.Opts) -> Block:
    """Return a block with a delay that ends it on the raster.

    That also keeps its duration when a dummy leaves the ADC out.
    """
    return [*block, pp.make_delay(on_raster(pp.calc_duration(*block), system))]


def gradients_t_per_m(blocks: list[Block], system: pp.Opts, longest_pause_s: float = math.inf) -> Array:
    """Return the blocks' gradients at the centres of the raster's steps, (steps, 3)."""
    raster_s, pieces = system.grad_raster_time, []
    for block in blocks:
        events = [event for event in block if event.type in ("grad", "trap")]
        duration_s = min(pp.calc_duration(*block), math.inf if events else longest_pause_s)
        times_s = (np.arange(round(duration_s / raster_s)) + 0.5) * raster_s
        pieces.append(piece := np.zeros((len(times_s), 3)))
        for event in events:
            if event.type == "trap":
                corners_s = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
                values = event.amplitude * np.array([0, 1, 1, 0])
            else:
                corners_s, values = event.tt, event.waveform
            piece[:, "xyz".index(event.channel)] = np.interp(times_s - event.delay, corners_s, values)
    return np.vstack(pieces) / GAMMA_HZ_PER_T


def lasts_s(blocks: list[Block]) -> float:
    """Return the duration of blocks that are played one after another."""
    return float(sum(pp.calc_duration(*block) for block in blocks))


def on_raster(seconds: float, system: pp.Opts) -> float:
    """Round a time up to the gradient raster."""
    return rounded_up(seconds, system.grad_raster_time)


def rounded_up(seconds: float, step_s: float) -> float:
    """Round a time up to a step, unless only rounding error puts it above one."""
    return round(math.ceil(seconds / step_s - 1e-6) * step_s, 12)


def rounded_down(seconds: float, step_s: float) -> float:
    """Round a time down to a step, unless only rounding error puts it below one."""
    return round(math.floor(seconds / step_s + 1e-6) * step_s, 12)
