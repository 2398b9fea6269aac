"""What the gradient system makes of a waveform: a measured impulse response (GIRF), and delays."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import scipy.fft

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.pulseq.waveforms import Moments, Shot

_RASTER_S = 5e-6
_MARGIN_S = 4e-3  # a response reaches before its input and after, and the transform wraps


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One axis' transfer function. A delay τ is `exp(-2πi f τ)`."""

    frequency_hz: Array
    response: Array

    def at(self, frequency_hz: Array) -> Array:
        return np.interp(frequency_hz, self.frequency_hz, self.response, right=0)


def load_spectrum(path: Path) -> Spectrum:
    """`GIRF_FT` and `freq` of a MATLAB or NumPy file. Their span shows whether they are in kHz or Hz."""
    import scipy.io  # slow to import, and few scans need it

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                response, frequency = file["GIRF_FT"][()], file["freq"][()]
            response = response["real"] + 1j * response["imag"] if response.dtype.names else response
        else:
            with path.open("rb") as stream:
                arrays = np.load(stream) if path.suffix == ".npz" else scipy.io.loadmat(stream)
                response, frequency = arrays["GIRF_FT"], arrays["freq"]
        response, frequency = np.ravel(response).astype(complex), np.ravel(frequency).astype(float)
    except Exception as error:  # the three readers raise many kinds
        cause = error.strerror if isinstance(error, OSError) and error.strerror else None
        raise InputError(f"{path}: {cause or 'must be a .mat or .npz file with GIRF_FT and freq'}") from None
    if len(response) != len(frequency) or len(response) < 8 or not np.isfinite([response, frequency]).all():
        raise InputError(f"{path}: GIRF_FT and freq must be finite, and of one length: a file holds one axis")
    order, top = np.argsort(frequency), frequency.max()
    # No gradient system is measured only to 1 kHz, nor as far as 5 MHz.
    if not (5 <= top <= 1000 or 5000 <= top <= 1e6):
        raise InputError(f"{path}: freq ends at {top:g}, which is neither 5 to 1000 kHz nor as many Hz")
    spectrum = Spectrum(frequency[order] * (1000 if top <= 1000 else 1), response[order])
    low, high = spectrum.at(np.array([100.0, 2000.0]))
    if abs(low - 1) > 0.1 or not -0.5 < np.angle(high) < 0.15:
        raise InputError(
            f"{path}: GIRF_FT is {low:.2f} at 100 Hz and delays by {-np.angle(high) / 4e-3 / np.pi:.0f} µs "
            "at 2 kHz; it must be near 1, with a delay τ as exp(-2πi f τ)"
        )
    return spectrum


@dataclass(frozen=True, eq=False)
class GradientSystem:
    """Along the patient's x, y and z."""

    spectra: Sequence[Spectrum] = ()
    delays_s: Sequence[float] = (0.0, 0.0, 0.0)

    def moments(self, shot: Shot, axes: Array) -> Moments:
        """The moments that a shot really has at times from its start, in patient axes, (times, 3)."""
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
