"""The scout's second pass, whose contrast is like the host's.

A host weights its navigators by T1, or saturates their fat. With water and fat from both passes, the tracker
can mix the contrast of each navigator.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from knav.arrays import Array
from knav.pulseq.editing import BlockRow
from knav.pulseq.pulses import slab_of
from knav_sim.pulseq import blocks, navigator
from knav_sim.pulseq.blocks import Block, lasts_s
from knav_sim.pulseq.hosting.host import Host

# Chosen on simulated heads.
_T1_FLIP_DEG, _SATURATED_FLIP_DEG = 10.0, 6.0
_DUMMIES = 2 * blocks.SPOILING_PERIOD  # about a second, and the RF spoiling runs on without a break
_FAT_RECOVERS_S = 0.4
_MOST_SATURATIONS = 3  # from one check of the scout to the next
_SATURATION_SPOILING_PER_M = 1000.0


@dataclass(frozen=True, eq=False)
class FatSaturation:
    """The host's spectral saturation."""

    pulse: BlockRow
    """A block with nothing else in it."""
    spoiler: Block
    times_s: Array
    """The times at which the host plays it."""

    @property
    def spacing_s(self) -> float:
        return float(np.median(np.diff(self.times_s)))


def find_saturation(host: Host, system: pp.Opts) -> FatSaturation | None:
    """Return the host's fat saturation, if it comes often enough to keep the fat down."""
    pulses = {
        block: block.pulse
        for block in set(host.blocks)
        if block.pulse and block.pulse.use == "saturation" and not slab_of(block)
    }
    if len(found := [index for index, block in enumerate(host.blocks) if block in pulses]) < 2:
        return None
    duration_s = blocks.on_raster(pulses[host.blocks[found[0]]].end_s + system.rf_ringdown_time, system)
    rf, *gradients_and_adc = host.rows[found[0]].events
    saturation = FatSaturation(
        BlockRow(duration_s, (rf, *[0] * len(gradients_and_adc))),
        blocks.spoiler("z", system, _SATURATION_SPOILING_PER_M),
        host.starts_s[found],
    )
    return saturation if saturation.spacing_s < _FAT_RECOVERS_S else None


def second_pass(scout: list[Block], saturation: FatSaturation | None) -> Iterator[tuple[list[Block], bool]]:
    """Give each line, and whether the saturation comes before it.

    The first line that is read is the centre of k-space, by which knav tells this pass from the first.
    """
    size, cycle = navigator.SCOUT_LINE_BLOCKS, navigator.CHECK_EVERY + navigator.CHECKS
    lines = [scout[first : first + size] for first in range(0, len(scout), size)]
    flip_deg, saturated = _T1_FLIP_DEG, set[int]()
    if saturation:
        # It comes about as often as in the host, and always at the same distance from a check.
        count = min(_MOST_SATURATIONS, max(1, math.floor(cycle * lasts_s(lines[0]) / saturation.spacing_s)))
        flip_deg, saturated = _SATURATED_FLIP_DEG, {cycle * number // count for number in range(count)}
    signal = flip_deg / navigator.SCOUT_FLIP_DEG * lines[0][0][0].signal
    checks = set(map(_encoding, lines[: navigator.CHECKS]))
    for number, ((pulse, *rest), *others) in enumerate([*lines[:_DUMMIES], *lines], -_DUMMIES):
        line = [[SimpleNamespace(**vars(pulse) | {"signal": signal}), *rest], *others]
        # A check that was read at another distance from a saturation would look like motion.
        is_off_beat = _encoding(line) in checks and number % cycle >= navigator.CHECKS
        if number < navigator.CHECKS or is_off_beat:
            line = [[event for event in block if event.type != "adc"] for block in line]
        yield line, number % cycle in saturated


def _encoding(line: list[Block]) -> tuple[float, ...]:
    return tuple(lobe.amplitude for lobe in line[1])
