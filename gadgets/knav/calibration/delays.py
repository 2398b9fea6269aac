"""A trajectory as gradients play it that lag behind the receiver."""

import numpy as np
from scipy.interpolate import CubicSpline

from knav.arrays import Array


def delayed(k: Array, dwell_s: float, delay_s: float) -> Array:
    """One readout's trajectory, (samples, axes), as it is `delay_s` late."""
    if not (delay_s and dwell_s and len(k) > 3):
        return k
    samples = np.arange(len(k))
    return np.asarray(CubicSpline(samples, k)(samples - delay_s / dwell_s))
