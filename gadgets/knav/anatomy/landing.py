"""Where another tool's transform puts a template's brain, beside where the subject's is."""

import numpy as np

from knav.anatomy.model import HeadModel
from knav.anatomy.template import from_template
from knav.anatomy.warps import Warp, fitted_affine
from knav.arrays import Array

_MNI_CENTRE_MM = np.array([0.0, 22.0, 10.0])
"""The centroid of the brain of MNI152, in LPS."""
_STRIDE = 4
_ROUND_TRIP_MM, _MOST_LOST = 1.0, 0.1
"""Heuristic: a map folds if more than this share of the brain does not come back to within this distance."""


class Landing:
    """Judges maps from a template's coordinates to a subject's.

    With the template's image, the measure is knav's own affine registration. Without, only the centre of the
    brain is known, and only if the template is MNI's.
    """

    def __init__(self, subject: HeadModel, template: HeadModel | None) -> None:
        self._points_mm = _brain_mm(subject)
        self._subject, self._template = subject, template
        self._own = from_template(subject, template) if template else None
        self.has_template = template is not None

    def folds(self, warp: Warp) -> bool:
        """Whether much of the brain fails to come back from the template."""
        back_mm = warp.apply(warp.inverse().apply(self._points_mm))
        return bool(np.mean(np.linalg.norm(back_mm - self._points_mm, axis=1) > _ROUND_TRIP_MM) > _MOST_LOST)

    def miss_mm(self, warp: Warp) -> float:
        """The mean distance over the brain by which the map's affine part misses, or else its centre's."""
        in_template_mm = warp.inverse().apply(self._points_mm)
        if not self._own:
            return float(np.linalg.norm(in_template_mm.mean(axis=0) - _MNI_CENTRE_MM))
        linear_mm = fitted_affine(self._points_mm, in_template_mm).apply(self._points_mm)
        return float(np.linalg.norm(self._own.apply(linear_mm) - self._points_mm, axis=1).mean())

    def is_worse_than_own(self, warp: Warp) -> bool:
        """Whether the brains overlap less than by knav's own registration, which can fail too."""
        return bool(self._own and self._overlap(warp) < self._overlap(self._own))

    def _overlap(self, warp: Warp) -> float:
        assert self._template
        inside = self._template.brain.nearest(warp.inverse().apply(self._points_mm)).mean()
        return float(inside + self._subject.brain.nearest(warp.apply(_brain_mm(self._template))).mean()) / 2


def _brain_mm(model: HeadModel) -> Array:
    return model.brain.positions_mm(_STRIDE * np.argwhere(model.brain.data[::_STRIDE, ::_STRIDE, ::_STRIDE]))
