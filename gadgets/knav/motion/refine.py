"""The local fit of a pose, by linearising again and again."""

import numpy as np

from knav.geometry import Pose, angle_between
from knav.motion.linear import Fit, LinearModel, State
from knav.motion.navigator import Navigator
from knav.motion.reference import Reference

EDGE_MM = 80.0
"""A rotation counts as much as the distance it moves a point this far from the axis."""
_SHARPEST = 4.0
_ROUGH_SAMPLES = 800


def distance_mm(first: Pose, second: Pose) -> float:
    """How far apart two placements of the reference's frame put the surface of the head."""
    shift = first.translation_mm - second.translation_mm
    return float(np.sqrt(shift @ shift + (EDGE_MM * angle_between(first.rotation, second.rotation)) ** 2))


def linearise(reference: Reference, navigator: Navigator, state: State) -> LinearModel:
    """At rest there is no bias, and weighting by noise alone is best; it sharpens as the head moves away."""
    away = (distance_mm(navigator.frame @ state.placement, reference.navigator.frame) / 0.3) ** 2
    return LinearModel(reference, navigator, state, 1 + (_SHARPEST - 1) * away / (1 + away))


def approach(reference: Reference, navigator: Navigator, state: State) -> tuple[State, float]:
    """From a few degrees off to a fraction of one; also gives the misfit over all coils.

    All coils count equally, so that one which sees only a still neck cannot hold the fit back.
    """
    navigator = navigator.thinned(_ROUGH_SAMPLES)
    misfit = 1.0
    for _ in range(10):
        model = LinearModel(reference, navigator, state, 0)
        misfit = model.total_misfit
        fit = model.fit(model.channels @ navigator.data.T, state) if misfit < 0.75 else None
        if fit is None:
            break
        state, misfit = fit.state, min(misfit, max(fit.misfit, misfit / 2))
        if fit.turned_rad < np.radians(0.3):
            break
    return state, misfit


def refine(reference: Reference, navigator: Navigator, state: State) -> tuple[LinearModel, Fit] | None:
    """From a fraction of a degree off to the end."""
    for _ in range(12):
        model = linearise(reference, navigator, state)
        fit = model.fit(model.channels @ navigator.data.T, state)
        if fit is None:
            return None
        if distance_mm(fit.state.placement, state.placement) < 0.02:
            break
        state = fit.state
    return (model, fit) if fit else None
