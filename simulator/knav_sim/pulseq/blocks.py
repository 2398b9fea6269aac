"""What every part of knav's sequence is made of."""

import math
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits

RASTER_S, ADC_RASTER_S = 1e-5, 1e-7
DEAD_S, _RINGDOWN_S, _ADC_DEAD_S = 1e-4, 3e-5, 1e-5
SHORTEST_DWELL_S, LONGEST_DWELL_S = 1e-6, 8e-6
SPOILING_PER_M = 500.0
_SPOILING_DEG = 117.0
Block = list[SimpleNamespace]


def system_of(limits: Limits) -> pp.Opts:
    return pp.Opts(
        max_grad=GAMMA_HZ_PER_T * limits.gradient_mt_per_m / 1000,
        max_slew=GAMMA_HZ_PER_T * limits.slew_t_per_m_s,
        rf_dead_time=DEAD_S,
        rf_ringdown_time=_RINGDOWN_S,
        adc_dead_time=_ADC_DEAD_S,
    )


def limits_of(system: pp.Opts) -> Limits:
    return Limits(1000 * system.max_grad / GAMMA_HZ_PER_T, system.max_slew / GAMMA_HZ_PER_T)


def hard_pulse(flip_deg: float, system: pp.Opts, duration_s: float = 2e-4) -> SimpleNamespace:
    pulse: SimpleNamespace = pp.make_block_pulse(
        math.radians(flip_deg), system.rf_dead_time, duration_s, system=system, use="excitation"
    )
    return pulse


def spoiling_phase_rad(pulses: int) -> float:
    """Of the pulse of this number, and of its receiver: quadratic RF spoiling."""
    return math.radians(_SPOILING_DEG * (pulses * (pulses + 1) // 2) % 360)


def lobe(axis: str, area_per_m: float, system: pp.Opts) -> SimpleNamespace:
    """The shortest trapezoid of an area."""
    limits = limits_of(system)
    made: SimpleNamespace = pp.make_trapezoid(
        axis, area=area_per_m, max_grad=limits.speed, max_slew=limits.acceleration, system=system
    )
    return made


def waveforms(k_per_m: Array, system: pp.Opts) -> Block:
    """The gradients that pass through points a raster step apart, (points, 2 or 3), one step late."""
    # Format 1.4 does not store the ends of a waveform, and readers guess them from its last two samples.
    return [
        pp.make_arbitrary_grad(axis, np.pad(np.diff(along), (1, 2)) / RASTER_S, 0, 0, system=system)
        for axis, along in zip("xyz", k_per_m.T, strict=False)
    ]


def require_fours(readout: str, samples: int) -> None:
    if samples % 4:
        raise InputError(
            f"Siemens' receivers need samples in fours: make the {readout}'s {samples - samples % 4}"
        )


def lasts_s(blocks: list[Block]) -> float:
    return sum(on_raster(pp.calc_duration(*block)) for block in blocks)


def on_raster(seconds: float, raster_s: float = RASTER_S) -> float:
    return math.ceil(seconds / raster_s - 1e-6) * raster_s
