"""What the gradient system makes of a waveform: a measured impulse response (GIRF), and delays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from knav.arrays import Array
from knav.pulseq.waveforms import Moments, Shot

_RASTER_S = 5e-6
_MARGIN_S = 4e-3  # a response reaches before its input and after, and the transform wraps


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One axis' transfer function. A delay τ is `exp(-2πi f τ)`."""

    frequency_hz: Array
    response: Array

    def at(self, frequency_hz: Array) -> Array:
        return np.interp(frequency_hz, self.frequency_hz, self.response, right=0)


@dataclass(frozen=True, eq=False)
class GradientSystem:
    """The transfer functions and delays of the gradients along the patient's x, y and z."""

    spectra: Sequence[Spectrum] = ()
    delays_s: Sequence[float] = (0.0, 0.0, 0.0)

    def moments(self, shot: Shot, axes: Array) -> Moments:
        """Return the moments that a shot really has at times from its start, in patient axes, (times, 3)."""
        if not (self.spectra or any(self.delays_s)):
            return lambda times_s: shot.moments_per_m(times_s) @ axes.T
        count = scipy.fft.next_fast_len(round((shot.duration_s + _MARGIN_S) / _RASTER_S), real=True)
        grid_s = _RASTER_S * np.arange(count + 1) - _MARGIN_S / 4
        frequency_hz = scipy.fft.rfftfreq(count, _RASTER_S)
        transfer = np.exp(-2j * np.pi * np.outer(frequency_hz, self.delays_s))
        for axis, spectrum in enumerate(self.spectra):
            transfer[:, axis] *= spectrum.at(frequency_hz)
        steps = np.diff(shot.moments_per_m(grid_s) @ axes.T, axis=0)
        errors = scipy.fft.irfft(scipy.fft.rfft(steps, axis=0) * (transfer - 1), count, axis=0).cumsum(axis=0)
        return lambda times_s: (
            shot.moments_per_m(times_s) @ axes.T
            + np.column_stack([np.interp(times_s, grid_s[1:], along) for along in errors.T])
        )
