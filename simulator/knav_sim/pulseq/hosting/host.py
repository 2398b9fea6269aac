"""A host sequence: its blocks, and the hardware that it was written for."""

import math
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.editing import BlockRow, Editor
from knav.pulseq.reading import checked_timeline
from knav.pulseq.waveforms import Block
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits
from knav_sim.pulseq.blocks import TIMING_S, rounded_up

_ROUNDING_HZ_PER_M = 1e4  # a quarter of what a gradient changes by in one step of the raster
_LONGEST_RF_DEAD_S = 1.5e-4
_RAPID_S = 0.05  # a TR that is well under the brain's T2


class Host:
    """A lab's own sequence, into which navigators are to go.

    Raises InputError if knav cannot read the file, or it has navigators already.
    """

    def __init__(self, content: bytes) -> None:
        self.editor = editor = Editor(content)
        self.timeline = checked_timeline(editor.tables)
        if any(event.kind in ("scout", "navigator") for event in self.timeline.events):
            raise InputError("has spherical navigators or a scout already")
        self.blocks = [block for shot in self.timeline.shots for block in shot.blocks]
        self.rows = [
            BlockRow(block.duration_s, row.events, row.link) if editor.tables.has_implicit_durations else row
            for row, block in zip(editor.rows, self.blocks, strict=True)
        ]
        self.starts_s = np.cumsum([0.0, *(block.duration_s for block in self.blocks)])
        """The start of each block, and then the end of the last."""
        self.moments_per_m = np.cumsum([np.zeros(3), *(block.area_per_m for block in self.blocks)], axis=0)
        """The integral of the gradients up to those times."""
        self._distinct = set(self.blocks)
        self._busy_s = cache(self._events_end_s)

    @cached_property
    def timing_s(self) -> dict[str, float]:
        """PyPulseq's rasters and dead times.

        A file does not state its dead times. Its shortest margins bound them, and they are taken to lie
        between Siemens' and GE's.
        """
        tables, low, high = self.editor.tables, TIMING_S["siemens"], TIMING_S["ge"]
        pulses = [(block, block.pulse) for block in self._distinct if block.pulse]
        windows = [block.window for block in self._distinct if block.window]
        margins_s = {
            "rf_dead_time": min(pulse.delay_s for _, pulse in pulses),
            "rf_ringdown_time": min(block.duration_s - pulse.end_s for block, pulse in pulses),
            "adc_dead_time": min(window.delay_s for window in windows),
        }
        high = high | {"rf_dead_time": _LONGEST_RF_DEAD_S}
        raster_s = tables.gradient_raster_s
        if tables.block_raster_s > raster_s + 1e-12:
            raise InputError("its BlockDurationRaster is longer than its GradientRasterTime")
        return {
            "grad_raster_time": raster_s,
            "block_duration_raster": tables.block_raster_s,
            "rf_raster_time": tables.rf_raster_s,
            "adc_raster_time": self.number("AdcRasterTime") or low["adc_raster_time"],
            **{name: round(min(max(s, low[name]), high[name]), 6) for name, s in margins_s.items()},
        }

    @cached_property
    def peaks(self) -> Limits:
        """The largest amplitude and slew rate on any one axis."""
        gradients = {gradient for block in self._distinct for gradient in block.gradients if gradient}
        amplitude = max((np.abs(gradient.hz_per_m).max() for gradient in gradients), default=0.0)
        # The ends of a sampled waveform are half a step from its samples, and older formats only guess them.
        least_s, slew = 0.75 * self.editor.tables.gradient_raster_s, 0.0
        for gradient in gradients:
            steps_s = np.diff(gradient.times_s)
            slews = np.abs(np.diff(gradient.hz_per_m))[steps_s > least_s] / steps_s[steps_s > least_s]
            slew = max(slew, slews.max(initial=0))
        return Limits(1000 * float(amplitude) / GAMMA_HZ_PER_T, float(slew) / GAMMA_HZ_PER_T)

    @cached_property
    def is_unspoiled(self) -> bool:
        """Whether one slab is mostly excited again before its signal has decayed, with no RF spoiling."""
        pulses = [(shot.duration_s, shot.excitation) for shot in self.timeline.shots if shot.excitation]
        is_rapid = [
            duration_s < _RAPID_S and pulse.carrier.hz == following.carrier.hz
            for (duration_s, pulse), (_, following) in pairwise(pulses)
        ]
        turns = np.diff([pulse.carrier.rad for _, pulse in pulses], 2) / (2 * np.pi)
        is_cycled = np.abs(turns - np.rint(turns)) > 1e-3
        return len(pulses) > 2 and bool(np.mean(is_rapid) > 0.5 > np.mean(is_cycled))

    def number(self, definition: str) -> float | None:
        """Return a definition's value, if it is one positive number."""
        try:
            (value,) = map(float, self.editor.tables.definitions.get(definition, ()))
        except ValueError:
            return None
        return value if 0 < value < math.inf else None

    def busy_s(self, index: int) -> float:
        """Return how much of a block its events take. The rest is idle."""
        return self._busy_s(self.blocks[index], self.rows[index].link)

    def is_at_rest(self, index: int) -> bool:
        """Return whether the gradients are off where a block begins."""
        before, after = self.blocks[index - 1 : index], self.blocks[index : index + 1]
        values = [block.ends_at(axis) for block in before for axis in range(3)]
        values += [g.hz_per_m[0] for block in after for g in block.gradients if g and g.times_s[0] < 1e-9]
        return all(abs(value) < _ROUNDING_HZ_PER_M for value in values)

    def moments_at(self, index: int, times_s: Array) -> Array:
        """Return the integral of the gradients up to times within a block, (times, 3)."""
        return np.asarray(self.moments_per_m[index] + self.blocks[index].moments_per_m(times_s))

    def _events_end_s(self, block: Block, link: int) -> float:
        ends_s = [gradient.end_s for gradient in block.gradients if gradient]
        ends_s += [delay + s for *_, delay, s in self.editor.extensions(BlockRow(0, link=link), "TRIGGERS")]
        if block.pulse:
            ends_s.append(block.pulse.end_s + self.timing_s["rf_ringdown_time"])
        if block.window:
            ends_s.append(block.window.end_s + self.timing_s["adc_dead_time"])
        return min(block.duration_s, rounded_up(max(ends_s, default=0), self.timing_s["grad_raster_time"]))
