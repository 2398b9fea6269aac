"""The sharpness of a structural image, without a reference."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter, prewitt

from knav.arrays import Array

# All are heuristic.
_PLANES_AT = np.linspace(0.25, 0.75, 7)
"""Where the planes lie across each axis, as shares of its length."""
_SMOOTHING_VOXELS = 1.4
_LEAST_EDGE = 0.02
"""The smoothed gradient at an edge, per voxel, as a share of the image's white."""
_WHITE_PERCENTILE = 99


def average_edge_strength(magnitudes: Array) -> float | None:
    """The average edge strength (AES; Aksoy et al., Magn Reson Med 2012) of a volume, or None without edges.

    It is the root mean square of the in-plane gradient, per voxel, on the edges in 21 planes. The image is
    scaled to 1 at its 99th percentile. Blur and ghosts lower it, and noise hardly changes it, whereas
    gradient entropy prefers a noisy image once it has been smoothed. It compares images on one grid only.
    """
    stacks = [
        np.nan_to_num(np.moveaxis(magnitudes, axis, 0)[(_PLANES_AT * length).astype(int)], posinf=0)
        for axis, length in enumerate(magnitudes.shape)
    ]
    white = np.percentile(np.concatenate([planes.ravel() for planes in stacks]), _WHITE_PERCENTILE)
    if white <= 0:
        return None
    squares = np.concatenate([_squared_on_edges(plane / white) for planes in stacks for plane in planes])
    return math.sqrt(squares.mean()) if len(squares) else None


def _squared_on_edges(plane: Array) -> Array:
    """The squared gradient where, as in Canny's detector, the smoothed gradient peaks across an edge."""
    right, down = (gaussian_filter(plane, _SMOOTHING_VOXELS, order=order) for order in ((1, 0), (0, 1)))
    smoothed = np.hypot(right, down)
    peaks = [(smoothed >= np.roll(smoothed, 1, a)) & (smoothed > np.roll(smoothed, -1, a)) for a in (0, 1)]
    edges = np.where(np.abs(right) > np.abs(down), *peaks) & (smoothed > _LEAST_EDGE)
    # Prewitt's operator gives six times the slope.
    return np.asarray((prewitt(plane, 0)[edges] ** 2 + prewitt(plane, 1)[edges] ** 2) / 36)
