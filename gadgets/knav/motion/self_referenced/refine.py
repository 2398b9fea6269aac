"""The local fit of a pose: Gauss-Newton, with a new linearisation for each step of the rotation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knav.geometry import distance_mm
from knav.motion.navigator import Navigator
from knav.motion.self_referenced.linear import LinearFit, LinearModel
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.state import RegistrationState

COARSE_SAMPLES = 700
"""A navigator is thinned to about this many while the steps are large."""
_COIL_MISFIT = 1e-5  # per mm² from the reference: more than fixed coils leave in the best channels


@dataclass(frozen=True)
class FitLimits:
    """When the steps of a local fit end. The limits were chosen on simulated heads."""

    max_exponent: float = 4.0
    exponent_mm: float = 0.3
    """The exponent of the channels' weights rises from 1 at the reference, and is halfway at the second."""
    coarse_step_rad: float = np.radians(0.5)
    thinned_step_mm: float = 1.0
    """A step below these ends the coarse fit, and the fit on the thinned samples."""
    final_step_mm: float = 0.03
    final_step_per_mm: float = 0.02
    max_final_step_mm: float = 0.25
    """The fit on all samples ends below the first, plus the second per mm from the reference, up to the
    third."""
    lost_misfit: float = 0.7
    """A start is given up if it leaves more of the energy that is not noise, over all coils."""


LIMITS = FitLimits()


class Refined(NamedTuple):
    """The last linearisation of a local fit, and its fit of the navigator that it was made from."""

    model: LinearModel
    fit: LinearFit


def linearise(
    reference: Reference, navigator: Navigator, state: RegistrationState, *, converged: bool = True
) -> LinearModel:
    """Make the linear model about a state, with weights that suit its distance from the reference.

    At rest there is no bias, and weighting by noise alone is best; it sharpens as the head moves away. Only
    near a `converged` pose does the misfit tell anything about off-resonance.
    """
    away_mm = _away_mm(reference, navigator, state)
    away = (away_mm / LIMITS.exponent_mm) ** 2
    exponent = 1 + (LIMITS.max_exponent - 1) * away / (1 + away)
    rigid_misfit = 2 * reference.noise_share + 1e-3 + _COIL_MISFIT * away_mm**2 if converged else np.inf
    return LinearModel(reference, navigator, state, exponent, rigid_misfit)


def coarse_fit(
    reference: Reference, coarse: Navigator, state: RegistrationState, max_misfit: float
) -> RegistrationState | None:
    """Fit from a few degrees off to about one. Return None if the total misfit reaches `max_misfit`.

    All coils count equally, so that one which sees only a still neck cannot hold the fit back.
    """
    for _ in range(10):
        model = LinearModel(reference, coarse, state, 0)
        fit = model.fit(model.channels @ coarse.data.T, state) if model.total_misfit < max_misfit else None
        if fit is None:
            return None
        state = fit.state
        if fit.turned_rad < LIMITS.coarse_step_rad:
            break
    return state


def refine(
    reference: Reference, navigator: Navigator, coarse: Navigator, state: RegistrationState
) -> Refined | None:
    """Fit from about a degree off: on the `coarse` samples while the steps are large, and then on all."""
    final_mm = LIMITS.final_step_mm + LIMITS.final_step_per_mm * _away_mm(reference, navigator, state)
    max_misfit = LIMITS.lost_misfit + 0.3 * reference.noise_share
    for samples, last_step_mm in (
        (coarse, LIMITS.thinned_step_mm),
        (navigator, min(final_mm, LIMITS.max_final_step_mm)),
    ):
        for _ in range(8):
            model = linearise(reference, samples, state, converged=samples is navigator)
            fit = model.fit(model.channels @ samples.data.T, state)
            if fit is None or model.total_misfit > max_misfit:
                return None
            state = fit.state
            if distance_mm(state.placement, model.state.placement) < last_step_mm:
                break
    return Refined(model, fit) if fit else None


def _away_mm(reference: Reference, navigator: Navigator, state: RegistrationState) -> float:
    return distance_mm(navigator.frame @ state.placement, reference.navigator.frame)
