"""The navigator that needs no scout: two hemispheres, each after a pulse of its own."""

import math

import numpy as np
import pypulseq as pp

from knav.errors import InputError
from knav_sim.gradients import Traversal
from knav_sim.pulseq import adc, blocks
from knav_sim.pulseq.blocks import Block, rounded_up
from knav_sim.pulseq.request import Request

_HEAD_M = 0.28  # what a hemisphere must resolve without aliasing, neck and nose included
_SAMPLES, _FLIP_DEG = 1200, 3.0


def hemispheres(request: Request, system: pp.Opts) -> list[list[Block]]:
    """Return the blocks of each hemisphere, which runs from rest at the equator to rest at its pole.

    Together they are one helix of even pitch.
    """
    radius = request.radius_per_m
    turns = math.ceil(math.pi / 2 * radius * _HEAD_M)
    share = np.linspace(0, 1, 400 * turns)
    around = np.cos(np.pi / 2 * share) * np.exp(2j * np.pi * turns * share)
    curve = radius * np.column_stack([around.real, around.imag, np.sin(np.pi / 2 * share)])
    passage = Traversal(curve, request.limits, stop=True)
    samples, dwell_s = _sampling(passage, request, system)
    k = passage.at(np.linspace(0, 1, round(samples * dwell_s / system.grad_raster_time) + 1))
    return [
        [
            blocks.hard_pulse(request.navigator_flip_deg or _FLIP_DEG, system),
            [blocks.lobe("x", radius, system)],
            blocks.readout(k * mirror, samples, dwell_s, system),
            blocks.spoiler(axis, system),
        ]
        for mirror, axis in (([1, 1, 1], "x"), ([1, -1, -1], "y"))
    ]


def _sampling(passage: Traversal, request: Request, system: pp.Opts) -> tuple[int, float]:
    """Return the number of samples, and the dwell time."""
    wanted = request.navigator_samples or _SAMPLES
    gap = np.linalg.norm(np.diff(passage.at(np.linspace(0, 1, wanted)), axis=0), axis=1).max() * _HEAD_M
    if gap > 1:
        raise InputError(
            f"{wanted} samples break the Nyquist limit on a hemisphere of {request.radius_per_m:g} cycles/m: "
            f"it takes {4 * math.ceil(gap * wanted / 4)}, or a smaller radius"
        )
    shortest_dwell_s = rounded_up(blocks.SHORTEST_DWELL_S, system.adc_raster_time)
    for samples, step_s in adc.counts_near(wanted, [], system):
        needed_s = max(passage.duration_s / samples, shortest_dwell_s)
        dwell_s = rounded_up(needed_s, step_s)
        if samples >= gap * wanted and dwell_s <= (1 + adc.TOLERANCE) * needed_s:
            return samples, dwell_s
    raise InputError(f"no number of samples near {wanted} suits a hemisphere and the receiver's raster")
