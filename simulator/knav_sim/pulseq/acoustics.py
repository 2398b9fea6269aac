"""The bands in which a gradient coil resonates, and how much of a waveform lies in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from knav.arrays import Array
from knav.errors import InputError

_MARGIN = 0.03  # of a frequency; the spectrum of a few periods peaks this far from it
_RESOLUTION_HZ = 2.0
_LOWEST_PEAK_HZ = 100.0  # below lies a waveform's net area, which is no oscillation


class ResonanceBand(NamedTuple):
    """A range of frequencies in which a gradient coil resonates."""

    low_hz: float
    high_hz: float

    def __str__(self) -> str:
        return f"{self.low_hz:g}-{self.high_hz:g} Hz"


class ResonanceError(InputError):
    """A forbidden band that the design cannot leave."""


def band_at(
    bands: Sequence[ResonanceBand], *frequencies_hz: float, margin: float = _MARGIN
) -> ResonanceBand | None:
    """Return the first band that holds one of the frequencies."""
    for band in bands:
        if any(
            band.low_hz <= hz * (1 + margin) and hz * (1 - margin) <= band.high_hz for hz in frequencies_hz
        ):
            return band
    return None


def spectrum(gradients: Array, raster_s: float, bands: Sequence[ResonanceBand]) -> tuple[float, float]:
    """Return the strongest frequency of a waveform, (steps, axes), and its energy's share in the bands."""
    size = scipy.fft.next_fast_len(max(len(gradients), round(1 / (_RESOLUTION_HZ * raster_s))))
    power = (np.abs(scipy.fft.rfft(gradients, size, axis=0)) ** 2).sum(axis=1)
    hz = scipy.fft.rfftfreq(size, raster_s)
    inside = np.zeros(len(hz), bool)
    for band in bands:
        inside |= (band.low_hz <= hz) & (hz <= band.high_hz)
    return float(hz[np.argmax(power * (hz > _LOWEST_PEAK_HZ))]), float(power[inside].sum() / power.sum())
