"""What comes before the host: the noise scan, the scout's two passes, a pause, and reference navigators."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from knav.arrays import Array
from knav.pulseq.editing import BlockRow
from knav_sim.pulseq import blocks
from knav_sim.pulseq.blocks import Block
from knav_sim.pulseq.building import BuiltSequence
from knav_sim.pulseq.hosting.labels import Part, PlannedBlock
from knav_sim.pulseq.hosting.second_pass import FatSaturation, second_pass
from knav_sim.pulseq.navigator import SCOUT_LINE_BLOCKS

PAUSE_S = 6.0
"""The time from the scout to the first navigator. knav builds its model then, and the tissue recovers."""
REFERENCES, _REFERENCE_STEP_S = 4, 0.1
_SETTLING_S = 2.0  # of saturation pulses before the first navigator, for water that is off resonance


class Preamble:
    """Makes the blocks that are played once, before the host's first."""

    def __init__(
        self,
        built: BuiltSequence,
        saturation: FatSaturation | None,
        imported: Callable[[Sequence[Block]], list[BlockRow]],
    ) -> None:
        """`imported` adds the events of some blocks to the host's file."""
        self._built, self._saturation, self._imported = built, saturation, imported
        rows = [saturation.pulse, *imported([saturation.spoiler])] if saturation else []
        self._saturating = [PlannedBlock(row, "pause", begins_segment=not n) for n, row in enumerate(rows)]

    def entries(self, navigators: Iterator[list[PlannedBlock]], hosted_s: Array) -> Iterator[PlannedBlock]:
        """Give the blocks in order.

        `hosted_s` has the start of each navigator in the host, from the host's start.
        """
        built = self._built
        yield from self._segments(built.noise * blocks.NOISE_READOUTS, "noise", len(built.noise))
        yield from self._segments(built.scout, "scout", SCOUT_LINE_BLOCKS)
        lines, saturated = zip(*second_pass(built.scout, self._saturation), strict=True)
        second = self._segments([block for line in lines for block in line], "scout", SCOUT_LINE_BLOCKS)
        for is_saturated in saturated:
            yield from self._saturating * is_saturated
            yield from itertools.islice(second, SCOUT_LINE_BLOCKS)
        references = list(itertools.islice(navigators, REFERENCES))
        if self._saturation and len(hosted_s):
            yield from self._saturated(references, self._saturation, hosted_s)
            return
        for number, navigator in enumerate(references):
            yield from self._pause(_REFERENCE_STEP_S if number else PAUSE_S, begins_segment=True)
            yield from navigator
        yield from self._pause(_REFERENCE_STEP_S)

    def _saturated(
        self, references: list[list[PlannedBlock]], saturation: FatSaturation, hosted_s: Array
    ) -> Iterator[PlannedBlock]:
        """Give the references among saturation pulses, as in the host.

        The pose's bias from those then cancels.
        """
        latest_s = saturation.times_s[np.maximum(np.searchsorted(saturation.times_s, hosted_s) - 1, 0)]
        pulse_s, navigator_s = (
            sum(e.row.duration_s for e in some) for some in (self._saturating, references[0])
        )
        period_s = max(saturation.spacing_s, pulse_s + navigator_s)
        delay_s = float(np.clip(np.median(hosted_s - latest_s), pulse_s, period_s - navigator_s))
        settling, step = (math.ceil(seconds / period_s) for seconds in (_SETTLING_S, _REFERENCE_STEP_S))
        placed = {settling + step * number: navigator for number, navigator in enumerate(references)}
        yield from self._pause(PAUSE_S - _SETTLING_S, begins_segment=True)
        for number in range(settling + step * len(references)):
            yield from self._saturating
            if navigator := placed.get(number):
                yield from (*self._pause(delay_s - pulse_s), *navigator)
            yield from self._pause(period_s - (delay_s + navigator_s if navigator else pulse_s))

    def _segments(self, some: Sequence[Block], part: Part, length: int) -> Iterator[PlannedBlock]:
        for number, row in enumerate(self._imported(some)):
            yield PlannedBlock(row, part, begins_segment=not number % length)

    def _pause(self, seconds: float, *, begins_segment: bool = False) -> Iterator[PlannedBlock]:
        if (seconds := blocks.on_raster(seconds, self._built.system)) > 0:
            yield PlannedBlock(BlockRow(seconds), "pause", begins_segment=begins_segment)
