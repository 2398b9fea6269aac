"""When a navigator is rejected with a scout.

A new rule on the fit goes into `checked_fit`, and its threshold into `RejectionLimits`. The fast path rejects
nothing, but answers only what `passes_fast_path`: if the fault can leave the misfit low, test it there too.
Rules for both trackers are in `knav.motion.rejection`.
"""

from dataclasses import dataclass, replace

import numpy as np

from knav.motion.rejection import Spike, UnusableShot
from knav.motion.scouted.gls import Fit, GlsEstimator
from knav.motion.scouted.gradients import Trajectory
from knav.motion.scouted.linearisation import Linearisation, Shot, fixed_effects_step
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.search import MATCH_MISFIT


@dataclass(frozen=True)
class RejectionLimits:
    """Chosen on simulated heads. A misfit is the share of the energy that is left unexplained."""

    min_samples: int = 60
    """Within the time after the pulse that the scout covers."""
    min_covered_samples: float = 15.0
    """Within its phase encoding, each counted by its squared coverage."""
    spike_ratio: float = 25.0
    """A sample's residual power, over the mean of its neighbours' and the median."""
    misfit: float = MATCH_MISFIT + 0.1
    """Beyond the reference's own."""
    stretches: int = 12
    stretch_power: float = 0.2
    stretch_per_median: float = 4.0
    """Each stretch of the readout may leave this share of the model's mean power, plus so many times the
    median sample's residual."""
    repaired_misfit: float = 0.4
    """Below this, conjugation or reversal is named as the cause of a mismatch."""
    fast_misfit_ratio: float = 1.5
    fast_misfit_floor: float = 0.002
    """The fast path answers up to the first times the expected misfit, plus the second."""


LIMITS = RejectionLimits()


def checked_model(trajectory: Trajectory) -> SignalModel:
    """The trajectory's model, if the scout covers its times. Raises UnusableShot."""
    if trajectory.model is None or len(trajectory.kept) < LIMITS.min_samples:
        raise UnusableShot("its samples come at other times after the pulse than the scout's")
    return trajectory.model


def check_coverage(shot: Shot) -> None:
    """Raises UnusableShot."""
    if np.sum(shot.coverage**2) < LIMITS.min_covered_samples:
        raise UnusableShot("it lies beyond the scout's lines")


def checked_fit(
    refined: tuple[GlsEstimator, Fit] | None,
    model: SignalModel,
    shot: Shot,
    last: State,
    reference_misfit: float,
) -> tuple[GlsEstimator, Fit]:
    """The full path's fit, if it passes. Raises UnusableShot."""
    if refined is None:
        raise UnusableShot(_mismatch_cause(model, shot, last))
    _, fit = refined
    if _has_spike(fit):
        raise Spike
    if fit.misfit > LIMITS.misfit + reference_misfit:
        raise UnusableShot(_mismatch_cause(model, shot, last))
    if _has_bad_stretch(fit):
        raise UnusableShot("a stretch of it matches the scout in no pose")
    return refined


def passes_fast_path(fit: Fit, expected_misfit: float) -> bool:
    """Whether a fit with the cached weights may be answered. If not, the full path decides."""
    max_misfit = LIMITS.fast_misfit_ratio * expected_misfit + LIMITS.fast_misfit_floor
    return not (fit.misfit > max_misfit or _has_spike(fit))


def _has_spike(fit: Fit) -> bool:
    return fit.spike > LIMITS.spike_ratio


def _has_bad_stretch(fit: Fit) -> bool:
    worst = max(float(part.mean()) for part in np.array_split(fit.residual_power, LIMITS.stretches))
    return bool(worst > LIMITS.stretch_power + LIMITS.stretch_per_median * np.median(fit.residual_power))


def _mismatch_cause(model: SignalModel, shot: Shot, last: State) -> str:
    for data, cause in ((shot.data.conj(), "complex-conjugated"), (shot.data[::-1], "in reverse order")):
        if (
            fixed_effects_step(Linearisation(model, replace(shot, data=data), last))[1]
            < LIMITS.repaired_misfit
        ):
            return f"its samples are {cause}, and the scout's are not"
    return "it matches the scout in no pose"
