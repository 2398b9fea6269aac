"""k-space trajectories in cycles/m, along the read, phase and slice axes."""

import numpy as np

from knav.arrays import Array


def hemispheres(radius_per_m: float = 40.0, samples: int = 1254, top: float = 1.0) -> list[Array]:
    """Return two mirrored parts, each from the equator to `top` of the radius, with evenly spread samples."""
    north = _wind(np.linspace(0, top, samples, endpoint=False) + top / (2 * samples), top) * radius_per_m
    return [north, -north]


def helix(radius_per_m: float = 40.0, samples: int = 2508) -> list[Array]:
    """Return one part from pole to pole."""
    return [_wind(1 - (2 * np.arange(samples) + 1) / samples, 2.0) * radius_per_m]


def spiral(fov_mm: float = 240.0, matrix: int = 24, samples: int = 3628) -> Array:
    """Return an Archimedean spiral with one turn per 1/FOV, at nearly even speed.

    The default is Lindquist's.
    """
    progress = np.linspace(0, 1, samples)
    radius = progress / np.sqrt(0.05 + 0.95 * progress) * matrix / 2
    k = radius * np.exp(2j * np.pi * radius) * 1000 / fov_mm
    return np.column_stack([k.real, k.imag])


def _wind(z: Array, height: float) -> Array:
    """Return points at the heights z on a line whose turns are as far apart as its samples."""
    spacing = np.sqrt(2 * np.pi * height / len(z))
    around = np.sqrt(1 - z**2) * np.exp(2j * np.pi * np.arcsin(z) / spacing)
    return np.column_stack([around.real, around.imag, z])
