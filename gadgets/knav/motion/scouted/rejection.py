"""When a navigator is rejected with a scout.

A new rule on the fit goes into `checked_solution`, and its threshold into `ScoutRejectionLimits`. The fast
path and the sketch answer only what `passes_fast_path` or `passes_as_sketch`, so test it there too. Rules for
both pose models are in `knav.motion.rejection`.
"""

from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array
from knav.motion.rejection import NoMatch, Spike, UnusableNavigator
from knav.motion.scouted.gls import GlsFit, GlsSolution
from knav.motion.scouted.gradients import PlayedTrajectory
from knav.motion.scouted.linearisation import Observation
from knav.motion.scouted.search import MATCH_MISFIT
from knav.motion.scouted.sketch import Sketch
from knav.motion.scouted.state import HeadState


@dataclass(frozen=True)
class ScoutRejectionLimits:
    """These were chosen on simulated heads. A misfit is the share of the energy left unexplained."""

    min_samples: int = 60
    """This many must come within the time after the pulse that the scout covers."""
    min_covered_samples: float = 15.0
    """This many must lie within its phase encoding, each counted by its squared coverage."""
    spike_ratio: float = 25.0
    """A sample's residual power, over the mean of its neighbours' and the median."""
    obvious_spike_ratio: float = 50.0
    """No motion gives so much, so the fast path need not ask the full model."""
    obvious_noise_share: float = 0.16
    min_smoothness: float = 0.25
    """Below the first times the last good navigator's `_smoothness`, 60% of the energy is noise, and no pose
    could pass. That holds if the good one reaches the second, as it does not with one coil."""
    misfit: float = MATCH_MISFIT + 0.1
    """The misfit that is allowed beyond the reference's own."""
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


LIMITS = ScoutRejectionLimits()


def check_times(trajectory: PlayedTrajectory) -> None:
    """Raise UnusableNavigator if too few samples come at times that the scout covers."""
    if len(trajectory.kept) < LIMITS.min_samples:
        raise UnusableNavigator("its samples come at other times after the pulse than the scout's")


def check_coverage(observation: Observation) -> None:
    """Raise UnusableNavigator if too few samples lie within the scout's phase encoding."""
    if np.sum(observation.coverage**2) < LIMITS.min_covered_samples:
        raise UnusableNavigator("it lies beyond the scout's lines")


def check_for_obvious_spike(fit: GlsFit) -> None:
    """Raise Spike if no motion could explain a sample's residual."""
    if fit.spike > LIMITS.obvious_spike_ratio:
        raise Spike


def check_for_obvious_noise(samples: Array, last_good: Array) -> None:
    """Raise UnusableNavigator if the samples are mostly noise, which spares a search of every start.

    Both arrays are (coils, samples).
    """
    usual = _smoothness(last_good)
    if usual > LIMITS.min_smoothness and _smoothness(samples) < LIMITS.obvious_noise_share * usual:
        raise NoMatch("scout", cause="it holds little but noise")


def checked_solution(
    solution: GlsSolution | None,
    sketch: Sketch,
    observation: Observation,
    last: HeadState,
    reference_misfit: float,
) -> GlsSolution:
    """Return the full path's solution if it passes every rule, or else raise UnusableNavigator."""
    if solution and _has_spike(solution.fit):
        raise Spike
    if not (solution and solution.fit.misfit <= LIMITS.misfit + reference_misfit):
        raise _mismatch(sketch, observation, last)
    if _has_bad_stretch(solution):
        raise NoMatch("scout", is_stretch=True)
    return solution


def passes_as_sketch(solution: GlsSolution, reference_misfit: float) -> bool:
    """Return whether the sketch's fit of a jump may be answered. If not, the full model decides."""
    matches = solution.fit.misfit <= LIMITS.misfit + reference_misfit
    return matches and not (_has_spike(solution.fit) or _has_bad_stretch(solution))


def passes_fast_path(fit: GlsFit, expected_misfit: float) -> bool:
    """Return whether a fit with the cached weights may be answered. If not, the full path decides."""
    max_misfit = LIMITS.fast_misfit_ratio * expected_misfit + LIMITS.fast_misfit_floor
    return not (fit.misfit > max_misfit or _has_spike(fit))


def _smoothness(samples: Array) -> float:
    """Return successive samples' squared coherence over the coils, beyond noise's; NaN if any is zero."""
    with np.errstate(all="ignore"):
        unit = (samples / np.linalg.norm(samples, axis=0)).T
        return float(np.mean(np.abs(np.vecdot(unit[1:], unit[:-1])) ** 2)) - 1 / len(samples)


def _has_spike(fit: GlsFit) -> bool:
    return fit.spike > LIMITS.spike_ratio


def _has_bad_stretch(solution: GlsSolution) -> bool:
    power = solution.residual_power
    worst = max(float(part.mean()) for part in np.array_split(power, LIMITS.stretches))
    return bool(worst > LIMITS.stretch_power + LIMITS.stretch_per_median * np.median(power))


def _mismatch(sketch: Sketch, observation: Observation, last: HeadState) -> UnusableNavigator:
    for data, cause in (
        (observation.data.conj(), "complex-conjugated"),
        (observation.data[::-1], "in reverse order"),
    ):
        if sketch.misfit(replace(observation, data=data), last) < LIMITS.repaired_misfit:
            return UnusableNavigator(f"its samples are {cause}, and the scout's are not")
    return NoMatch("scout")
