"""Whether to use poses, given what they do to an image's misfit and its sharpness.

The data show errors that change from shot to shot. They hardly show a slow drift, right or wrong, since the
image takes it up. So poses that look like noise must prove themselves, and others are believed unless the
data contradict them. All limits are heuristic.
"""

import math
from typing import NamedTuple

from knav.arrays import Array
from knav.images.sharpness import average_edge_strength

_DRIFT_MM, _NOISE_MM, _JITTER_SHARE = 0.1, 0.4, 0.5
"""A tracker's errors may drift by the first size, and jitter by the second if that is this share of them."""
_BLURRED, _SHARPER = 0.98, 1.02
_MISFIT_IF_BLURRED, _MISFIT_IF_NOISE, _MISFIT, _MISFIT_IF_SHARPER = 0.9, 0.97, 1.2, 2.0
"""The largest misfits that are accepted, over that of a still head. Errors of the maps, and tissue that
crosses the slab's edges, raise the misfit of right poses."""


class Variation(NamedTuple):
    """The RMS displacement of poses from their mean, and that from one shot to the next."""

    spread_mm: float
    step_mm: float

    @property
    def may_be_noise(self) -> bool:
        """Whether a tracker could report as much of a still head."""
        jitters = self.step_mm / math.sqrt(2) > _JITTER_SHARE * self.spread_mm
        return self.spread_mm < (_NOISE_MM if jitters else _DRIFT_MM)


def is_better(corrected: Array, uncorrected: Array, misfit: float | None, variation: Variation) -> bool:
    """Judge magnitudes that were solved with poses.

    `misfit` is theirs over a still head's, or None if the data are too few for it to mean anything.
    """
    after, before = average_edge_strength(corrected), average_edge_strength(uncorrected)
    sharpness = after / before if after and before else 1.0
    if misfit is None:
        return sharpness >= (1 if variation.may_be_noise else _BLURRED)
    if variation.may_be_noise:
        return misfit < _MISFIT_IF_NOISE
    if sharpness < _BLURRED:
        return misfit < _MISFIT_IF_BLURRED
    return misfit < (_MISFIT_IF_SHARPER if sharpness > _SHARPER else _MISFIT)
