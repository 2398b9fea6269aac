"""The local fit of a pose, by linearising again and again."""

import numpy as np

from knav.geometry import Pose, angle_between
from knav.motion.linear import Fit, LinearModel, State
from knav.motion.navigator import Navigator
from knav.motion.reference import Reference

EDGE_MM = 80.0
"""A rotation counts as much as the distance it moves a point this far from the axis."""
_SHARPEST = 4.0
_COIL_MISFIT = 1e-5  # per mm² from the reference: more than fixed coils leave in the best channels


def distance_mm(first: Pose, second: Pose) -> float:
    """How far apart two placements of the reference's frame put the surface of the head."""
    shift = first.translation_mm - second.translation_mm
    return float(np.sqrt(shift @ shift + (EDGE_MM * angle_between(first.rotation, second.rotation)) ** 2))


def linearise(
    reference: Reference, navigator: Navigator, state: State, *, settled: bool = True
) -> LinearModel:
    """At rest there is no bias, and weighting by noise alone is best; it sharpens as the head moves away.

    Only near a `settled` pose does the misfit tell anything about the head.
    """
    away_mm = _away_mm(reference, navigator, state)
    away = (away_mm / 0.3) ** 2
    rigid_misfit = 2 * reference.noise_share + 1e-3 + _COIL_MISFIT * away_mm**2 if settled else np.inf
    return LinearModel(reference, navigator, state, 1 + (_SHARPEST - 1) * away / (1 + away), rigid_misfit)


def approach(reference: Reference, few: Navigator, state: State, give_up: float) -> State | None:
    """From a few degrees off to about one, unless the misfit at the start is above `give_up`.

    All coils count equally, so that one which sees only a still neck cannot hold the fit back.
    """
    for _ in range(10):
        model = LinearModel(reference, few, state, 0)
        fit = model.fit(model.channels @ few.data.T, state) if model.total_misfit < give_up else None
        if fit is None:
            return None
        state = fit.state
        if fit.turned_rad < np.radians(0.5):
            break
    return state


def refine(
    reference: Reference, navigator: Navigator, few: Navigator, state: State
) -> tuple[LinearModel, Fit] | None:
    """From about a degree off to the end: on `few` of the samples while the steps are large, then on all."""
    for samples, settled_mm in (
        (few, 1.0),
        (navigator, min(0.03 + 0.02 * _away_mm(reference, navigator, state), 0.25)),
    ):
        for _ in range(8):
            model = linearise(reference, samples, state, settled=samples is navigator)
            fit = model.fit(model.channels @ samples.data.T, state)
            if fit is None or model.total_misfit > 0.7 + 0.3 * reference.noise_share:
                return None
            state = fit.state
            if distance_mm(state.placement, model.state.placement) < settled_mm:
                break
    return (model, fit) if fit else None


def _away_mm(reference: Reference, navigator: Navigator, state: State) -> float:
    return distance_mm(navigator.frame @ state.placement, reference.navigator.frame)
