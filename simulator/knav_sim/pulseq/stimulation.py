"""Nerve stimulation by the SAFE model (Hebrank and Gebhardt, ISMRM 2000).

It is PyPulseq's `calculate_pns`, with recursive filters for its convolutions and for every order of the axes.
"""

import itertools
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from knav.arrays import Array


class Stimulation(NamedTuple):
    """The peaks of stimulation, in percent of the limit."""

    as_written: float
    """The peak with the sequence's x, y and z on those of the gradient coil."""
    turned: float
    """The peak with those axes in the worst of their six orders."""


def stimulation(gradients_t_per_m: Array, raster_s: float, hardware: SimpleNamespace) -> Stimulation:
    """Return the peaks for gradients that start from rest, (steps, 3).

    `hardware` is like `safe_example_hw()`.
    """
    slews = np.diff(gradients_t_per_m, axis=0, prepend=0, append=0).T / raster_s
    x, y, z = (_response(slews, raster_s, coil) ** 2 for coil in (hardware.x, hardware.y, hardware.z))
    peaks = [100 * float(np.sqrt((x[i] + y[j] + z[k]).max())) for i, j, k in itertools.permutations(range(3))]
    return Stimulation(peaks[0], max(peaks))


def _response(slews: Array, raster_s: float, coil: SimpleNamespace) -> Array:
    def lowpass(values: Array, tau_ms: float) -> Array:
        weight = raster_s / (tau_ms / 1000 + raster_s)
        return np.asarray(lfilter([weight], [1, weight - 1], values))

    total = (
        coil.a1 * np.abs(lowpass(slews, coil.tau1))
        + coil.a2 * lowpass(np.abs(slews), coil.tau2)
        + coil.a3 * np.abs(lowpass(slews, coil.tau3))
    )
    return np.asarray(total * coil.g_scale / coil.stim_limit)
