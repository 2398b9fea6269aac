"""Measured gradient impulse response functions (GIRF), in MATLAB or NumPy files."""

from pathlib import Path

import h5py
import numpy as np

from knav.errors import InputError
from knav.pulseq.response import Spectrum


def load_spectrum(path: Path) -> Spectrum:
    """Read `GIRF_FT` and `freq` from a MATLAB or NumPy file.

    The span of `freq` shows if it is in kHz or Hz.
    """
    import scipy.io  # slow to import, and few scans need it

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                response, frequency = file["GIRF_FT"][()], file["freq"][()]
            response = response["real"] + 1j * response["imag"] if response.dtype.names else response
        else:
            with path.open("rb") as stream:
                arrays = np.load(stream) if path.suffix.lower() == ".npz" else scipy.io.loadmat(stream)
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
