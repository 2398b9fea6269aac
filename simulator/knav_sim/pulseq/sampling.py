"""A curve as a readout: its samples, its dwell time and its gradients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
from scipy.optimize import brentq

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.gradients import Limits, Traversal, evenly
from knav_sim.pulseq import adc, blocks
from knav_sim.pulseq.blocks import Block, rounded_down, rounded_up

DESIGN_TOLERANCE = 0.02  # of a designed spiral's duration


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveReadout:
    """A k-space curve in cycles/m, and the limits within which it is made into a readout."""

    curve: Array
    fov_mm: float
    limits: Limits
    system: pp.Opts
    others: Sequence[SimpleNamespace]
    """The sequence's other ADC events."""
    wanted: int
    """The number of samples."""
    is_asked: bool
    """Whether the user chose that number."""
    ideal_s: float | None = None
    """The duration that is aimed at. The default is what the longest dwell time gives."""
    stops: bool = True
    """Whether it ends at rest.

    A designed spiral is still at speed at its last sample, and ramps down after it.
    """

    @property
    def overhead_s(self) -> float:
        """What its block takes beside the samples, at most."""
        limits, system = self.limits, self.system
        ramp_s = 0 if self.stops else limits.speed / limits.acceleration
        return blocks.lead_s(system) + float(max(ramp_s + 3 * system.grad_raster_time, system.adc_dead_time))

    @cached_property
    def shortest_s(self) -> float:
        """The shortest duration with the samples that are wanted."""
        quickest = Traversal(self.curve, self.limits, stop=self.stops)
        needed = quickest.length * self.fov_mm / 1000 / (0.9 if self.stops else 0.999)
        if needed > self.wanted:
            raise InputError(
                f"{self.wanted} samples break the Nyquist limit on this spiral: it takes "
                f"{4 * math.ceil(needed / 4)}"
            )
        least_s = max(quickest.duration_s, self.wanted * blocks.SHORTEST_DWELL_S)
        if self._spare_s(least_s, self.wanted) >= 0:
            return least_s
        return float(brentq(self._spare_s, least_s, 1000 * least_s, (self.wanted,), xtol=1e-6)) + 2e-6

    def sampling(self, room_s: float, *, hurried: bool = False) -> tuple[int, float] | None:
        """Return the number of samples and the dwell time, if any fit into the room."""
        ideal_s = self.ideal_s or self.wanted * blocks.LONGEST_DWELL_S
        ideal_s = max(self.shortest_s, 0 if hurried else min(ideal_s, room_s))
        tolerance = adc.TOLERANCE if self.stops else DESIGN_TOLERANCE
        for samples, step_s in adc.counts_near(self.wanted, self.others, self.system):
            # A count that was asked for is kept at any dwell time, unless the duration is a design's.
            is_kept = self.stops and self.is_asked and samples == self.wanted
            nearest = (rounded(ideal_s / samples, step_s) for rounded in (rounded_down, rounded_up))
            for dwell_s in sorted(nearest, key=lambda each: abs(each - ideal_s / samples)):
                duration_s = samples * dwell_s
                if (
                    dwell_s > blocks.SHORTEST_DWELL_S - 1e-12
                    and self.shortest_s - 1e-9 <= duration_s <= room_s + 1e-9
                    and (is_kept or abs(duration_s / ideal_s - 1) <= tolerance)
                    and self._spare_s(duration_s, samples) >= 0
                ):
                    return samples, dwell_s
        return None

    def readout(self, samples: int, dwell_s: float) -> Block:
        duration_s = samples * dwell_s
        top_speed = 1000 / self.fov_mm / dwell_s
        passage = evenly(self.curve, self.limits, duration_s, top_speed, stop=self.stops)
        k = passage.at(np.linspace(0, 1, round(duration_s / self.system.grad_raster_time) + 1))
        return blocks.readout(k, samples, dwell_s, self.system)

    def _spare_s(self, duration_s: float, samples: int) -> float:
        """Return what is left of a duration by the quickest passage that keeps to the Nyquist limit."""
        top_speed = 1000 / self.fov_mm * samples / duration_s
        return duration_s - Traversal(self.curve, self.limits, top_speed, stop=self.stops).duration_s
