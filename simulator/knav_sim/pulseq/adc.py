"""Sample counts and dwell times that an interpreter can play.

Siemens' cuts each ADC event that is longer than the file's `MaxAdcSegmentLength` into segments of that
length. A segment, or an event that stays whole, must hold a multiple of 4 samples and last a multiple of
the gradient raster. There is one length for the file, so each readout narrows the choice for the next.
"""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from knav.arrays import Array

NOISE_SAMPLES = 500  # which end on the raster at any dwell time; no segment is shorter
TOLERANCE = 0.08  # how much of its duration a readout gives up, or takes, for the sake of its sample count
_DIVISOR, _MOST_SEGMENTS, _UNLIMITED = 4, 128, 1 << 20


def counts_near(
    wanted: int, others: Sequence[SimpleNamespace], system: pp.Opts
) -> Iterator[tuple[int, float]]:
    """Give the sample counts that go with other ADC events, nearest first.

    Each comes with the step of its dwell times, in seconds.
    """
    lengths, raster = _lengths(others, system), _ticks(system.grad_raster_time, system)
    for samples in sorted(range(_DIVISOR, 2 * wanted + 1000, _DIVISOR), key=lambda n: (abs(n - wanted), -n)):
        segments = np.minimum(lengths[_divides(lengths, samples)], samples)
        for step in np.unique(raster // np.gcd(segments, raster)).tolist():
            yield samples, step * system.adc_raster_time


def segment_length(events: Sequence[SimpleNamespace], system: pp.Opts) -> int | None:
    """Return the longest segment length that suits all of these ADC events, if any does."""
    lengths = _lengths(events, system)
    return min(int(lengths[-1]), max(event.num_samples for event in events)) if len(lengths) else None


def _lengths(events: Sequence[SimpleNamespace], system: pp.Opts) -> Array:
    limit, raster = system.adc_samples_limit, _ticks(system.grad_raster_time, system)
    lengths = np.arange(min(NOISE_SAMPLES, limit), limit + 1, _DIVISOR) if limit else np.array([_UNLIMITED])
    for event in events:
        segments = np.minimum(lengths, event.num_samples)
        is_aligned = (segments % _DIVISOR == 0) & (segments * _ticks(event.dwell, system) % raster == 0)
        lengths = lengths[is_aligned & _divides(lengths, event.num_samples)]
    return lengths


def _divides(lengths: Array, samples: int) -> Array:
    is_cut = (samples % lengths == 0) & (samples <= _MOST_SEGMENTS * lengths)
    return np.asarray((lengths >= samples) | is_cut)


def _ticks(seconds: float, system: pp.Opts) -> int:
    return round(seconds / float(system.adc_raster_time))
