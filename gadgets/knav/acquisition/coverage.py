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
_FULL_COVERAGE, _MAX_COVERAGE = 0.95, 4.0
"""The readouts of one image usually cover it between so many times; radial ones twice. This is heuristic."""
_FLAT = 1e-3
"""An extent under this share of the largest is none. This is heuristic."""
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
    return 0 < _coverage(readouts, encoding.fov_mm) < _MIN_COVERAGE


def is_part_of_image(
    readouts: Sequence[Readout], encoding: Encoding, expected: int, *, goes_on: bool
) -> bool:
    """Whether they are too few for an image, and the `expected` number of such readouts would make one.

    If a further one has come, which `goes_on` says, smaller gaps are evidence enough.
    """
    if encoding.acceleration > 1 or not encoding.fov_mm:
        return False
    coverage, least = _coverage(readouts, encoding.fov_mm), _FULL_COVERAGE if goes_on else _MIN_COVERAGE
    return coverage < least and coverage * expected / len(readouts) < _MAX_COVERAGE


def dimensions(readouts: Sequence[Readout]) -> int:
    """The number of directions in which their samples extend: 1 for a line, 2 for a plane."""
    axes = max(readout.k_per_m.shape[1] for readout in readouts)
    k_per_m = np.vstack([with_axes(each.k_per_m[:: 1 + len(each.k_per_m) // 64], axes) for each in readouts])
    extents = np.linalg.svd(k_per_m - k_per_m.mean(axis=0), compute_uv=False)
    return int(np.sum(extents > _FLAT * extents[0]))


def falls_short_of_matrix(readouts: Sequence[Readout], encoding: Encoding) -> bool:
    """Whether they cannot fill the ellipse that the header's matrix spans in the plane."""
    if not (encoding.fov_mm and encoding.matrix):
        return False
    ellipse = math.pi * encoding.matrix[0] * encoding.matrix[1] / 4
    return _length(_paths(readouts, encoding.fov_mm[:2])) < _MIN_COVERAGE * ellipse


def with_axes(k: Array, axes: int) -> Array:
    """A trajectory with this many columns. A stack's plane at kz = 0 may come without the third."""
    return k[:, :axes] if k.shape[1] >= axes else np.pad(k, ((0, 0), (0, axes - k.shape[1])))


def _coverage(readouts: Sequence[Readout], fov_mm: Sequence[float]) -> float:
    """The share that they fill of what they span. It is 0 for a line, and for a plane of a slab."""
    axes = max(readout.k_per_m.shape[1] for readout in readouts)
    paths = _paths(readouts, fov_mm[:axes])
    try:
        spanned = float(ConvexHull(np.vstack(paths)).volume) if dimensions(readouts) == axes else math.inf
    except (QhullError, ValueError):  # the field of view has no depth
        return 0.0
    return _length(paths) / spanned


def _paths(readouts: Sequence[Readout], fov_mm: Sequence[float]) -> list[Array]:
    return [with_axes(readout.k_per_m, len(fov_mm)) * np.divide(fov_mm, 1000) for readout in readouts]


def _length(paths: Sequence[Array]) -> float:
    return float(sum(np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths))
