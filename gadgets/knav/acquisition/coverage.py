"""How much of k-space a frame's readouts cover.

Lengths are in cycles per field of view. A trajectory that meets the Nyquist criterion has its turns one
cycle apart, so it is as long as the area, or the volume, that it fills.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from knav.arrays import Array
from knav.stream import Encoding, Readout

_MIN_COVERAGE = 0.75
"""The share of an area that a fully sampled trajectory covers, at least. This is heuristic."""
_MIN_LINES = {1: 0.95, 2: 0.7}
"""The share of their grid that fully sampled lines fill, by the number of phase-encoded axes. A frame may
have lost a line, and elliptical scanning leaves out a volume's corners. This is heuristic."""


def is_undersampled(readouts: Sequence[Readout], encoding: Encoding) -> bool:
    """Whether a frame leaves gaps within the part of k-space that it spans. Partial Fourier leaves none."""
    if encoding.has_lines and encoding.fov_mm:
        places = np.array([readout.k_per_m[0, 1:] for readout in readouts])
        steps = np.rint(places * encoding.fov_mm[1 : 1 + places.shape[1]] / 1000)
        return bool(len(steps) < _MIN_LINES[places.shape[1]] * (np.ptp(steps, axis=0) + 1).prod())
    if encoding.acceleration > 1 or not encoding.fov_mm:
        return encoding.acceleration > 1
    axes = max(readout.k_per_m.shape[1] for readout in readouts)
    paths = _paths(readouts, encoding.fov_mm[:axes])
    try:
        spanned = float(ConvexHull(np.vstack(paths)).volume)
    except (QhullError, ValueError):  # the samples lie on a line, or those of a slab in a plane
        return False
    return _length(paths) < _MIN_COVERAGE * spanned


def falls_short_of_matrix(readouts: Sequence[Readout], encoding: Encoding) -> bool:
    """Whether they cannot fill the ellipse that the header's matrix spans in the plane."""
    if not (encoding.fov_mm and encoding.matrix):
        return False
    ellipse = math.pi * encoding.matrix[0] * encoding.matrix[1] / 4
    return _length(_paths(readouts, encoding.fov_mm[:2])) < _MIN_COVERAGE * ellipse


def with_axes(k: Array, axes: int) -> Array:
    """A trajectory with this many columns. A stack's plane at kz = 0 may come without the third."""
    return k[:, :axes] if k.shape[1] >= axes else np.pad(k, ((0, 0), (0, axes - k.shape[1])))


def _paths(readouts: Sequence[Readout], fov_mm: Sequence[float]) -> list[Array]:
    return [with_axes(readout.k_per_m, len(fov_mm)) * np.divide(fov_mm, 1000) for readout in readouts]


def _length(paths: Sequence[Array]) -> float:
    return float(sum(np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths))
