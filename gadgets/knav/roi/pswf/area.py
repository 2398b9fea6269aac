"""The k-space sampling area that best serves a region: step 2 of Lindquist et al. (2006)."""

import numpy as np

from knav.arrays import Array

_MAX_ITERATIONS, _TOLERANCE = 200, 1e-7
"""The search ends after so many, or at a smaller gain in concentration. This is heuristic."""


def best_area(mask: Array, cells: int) -> tuple[Array, float]:
    """That many cells of 1/FOV, boolean with k = 0 in the middle, and the concentration that they allow.

    It alternates between the strongest cells of the PSWF's transform and a power iteration toward the PSWF
    of those cells. Neither can lower the concentration, so it ends in a local optimum.
    """
    image, concentration = mask / np.sqrt(mask.sum()), 0.0
    for _ in range(_MAX_ITERATIONS):
        spectrum = np.fft.fft2(image, norm="ortho")
        power = np.abs(spectrum) ** 2
        area = np.zeros(mask.shape, bool)
        area.flat[np.argsort(-power, axis=None, kind="stable")[:cells]] = True
        before, concentration = concentration, float(power[area].sum())
        if concentration - before < _TOLERANCE:
            break
        image = mask * np.fft.ifft2(spectrum * area)
        image /= np.linalg.norm(image)
    return np.fft.fftshift(area), concentration


def ellipse_of(area: Array, fov_mm: Array) -> tuple[float, float]:
    """From an area's second moments: its short axis over its long one, and the long one's angle (radians)."""
    k = (np.argwhere(area) - np.array(area.shape) // 2) / fov_mm
    moments, axes = np.linalg.eigh(k.T @ k / len(k) + np.diag(1 / (12 * fov_mm**2)))
    return float(np.sqrt(moments[0] / moments[1])), float(np.arctan2(axes[1, 1], axes[0, 1]))
