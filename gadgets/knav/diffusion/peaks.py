"""Generalised fractional anisotropy (GFA) and the peaks of ODFs, in compiled code."""

import math

import numpy as np

from knav.arrays import Array, inlined, kernel
from knav.diffusion.sphere import NEIGHBOURS

_CANDIDATE_MARGIN = 0.8
"""A maximum is refined from this share of the threshold on, since refining raises it. This is heuristic."""
_MAX_REFINEMENT = 0.12
"""How far refining may move a peak, in radians: just within the ring of its neighbours."""


@kernel
def find_peaks(
    odfs: Array,
    directions: Array,
    neighbours: Array,
    tangents: Array,
    fits: Array,
    min_gfa: float,
    threshold: float,
    max_cosine: float,
    gfa: Array,
    peaks: Array,
    heights: Array,
) -> None:
    """Fill in each ODF's GFA, and its peaks and their heights, which start as zeros.

    The four arrays after `odfs` are a `Hemisphere`'s. `threshold`: a peak's least height, as a share of the
    highest. `max_cosine`: that of the least angle between two peaks.
    """
    count = odfs.shape[1]
    candidates, terms = np.empty((count, 4)), np.empty(5)
    for voxel in range(len(odfs)):
        odf = odfs[voxel]
        total, squares, low, high = _moments(odf)
        if not squares > 0:
            continue
        gfa[voxel] = min(
            1.0, math.sqrt(max(0.0, squares - total * total / count) / squares * count / (count - 1))
        )
        floor, found = max(low, 0.0), 0
        if gfa[voxel] < min_gfa or high <= floor:
            continue
        least = floor + _CANDIDATE_MARGIN * threshold * (high - floor)
        for i in range(count):
            if odf[i] < least:
                continue
            highest = odf[neighbours[i, 0]]
            for n in range(1, NEIGHBOURS):
                highest = max(highest, odf[neighbours[i, n]])
            if odf[i] < highest:
                continue
            _refine(odf, i, directions, neighbours, tangents, fits, terms, candidates[found])
            found += 1
        _select(candidates, found, floor, threshold, max_cosine, peaks[voxel], heights[voxel])


@inlined
def _moments(odf: Array) -> tuple[float, float, float, float]:
    """The sum, the sum of squares, the minimum and the maximum."""
    total = squares = 0.0
    low = high = odf[0]
    for i in range(len(odf)):
        total, squares = total + odf[i], squares + np.float64(odf[i]) ** 2
        low, high = min(low, odf[i]), max(high, odf[i])
    return total, squares, low, high


@inlined
def _refine(
    odf: Array,
    i: int,
    directions: Array,
    neighbours: Array,
    tangents: Array,
    fits: Array,
    terms: Array,
    out: Array,
) -> None:
    """The top of a quadratic through the ring around direction i: x, y, z, height. `terms` is scratch."""
    for term in range(5):
        terms[term] = 0.0
        for n in range(NEIGHBOURS):
            terms[term] += fits[i, term, n] * (odf[neighbours[i, n]] - odf[i])
    gx, gy, xx, xy, yy = terms[0], terms[1], terms[2], terms[3], terms[4]
    x = y = 0.0
    determinant = xx * yy - xy * xy
    if determinant > 0 and xx < 0:
        x, y = (xy * gy - yy * gx) / determinant, (xy * gx - xx * gy) / determinant
        shrink = min(1.0, _MAX_REFINEMENT / (math.sqrt(x * x + y * y) + 1e-30))
        x, y = x * shrink, y * shrink
    z = math.sqrt(1 - x * x - y * y)
    for k in range(3):
        out[k] = z * directions[i, k] + x * tangents[i, 0, k] + y * tangents[i, 1, k]
    out[3] = odf[i] + (gx * x + gy * y) / 2


@inlined
def _select(
    candidates: Array,
    count: int,
    floor: float,
    threshold: float,
    max_cosine: float,
    peaks: Array,
    heights: Array,
) -> None:
    """Non-maximum suppression: take the highest of `count` candidates, drop those near it, and repeat."""
    for place in range(len(heights)):
        best = 0
        for j in range(count):
            best = j if candidates[j, 3] > candidates[best, 3] else best
        if candidates[best, 3] - floor <= threshold * max(heights[0] - floor, 0.0):
            break
        x, y, z = candidates[best, 0], candidates[best, 1], candidates[best, 2]
        peaks[place, 0], peaks[place, 1], peaks[place, 2], heights[place] = x, y, z, candidates[best, 3]
        for j in range(count):
            if abs(candidates[j, 0] * x + candidates[j, 1] * y + candidates[j, 2] * z) > max_cosine:
                candidates[j, 3] = floor - 1
