"""The global search with a scout: candidate rotations, each one's shift from phase (Skare), and a fit."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array, phasor
from knav.geometry import Pose, angle_between
from knav.motion.distance import FAR_TURN_RAD
from knav.motion.navigator import ShellSampling
from knav.motion.phase_correlation import PhaseCorrelator
from knav.motion.scouted.linearisation import Linearisation, Observation, fixed_effects_step
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.state import HeadState

MATCH_MISFIT, LOST_MISFIT = 0.35, 0.8
"""On simulated heads a jump of 20° leaves a misfit of 0.3, or up to 0.6 where the neck shows, and a pose that
is a half turn off 0.8."""
_CELLS = 19  # ±56 mm from the last position, at 40 cycles/m; one more would double the FFT's grid
_MAX_STEPS = 12


@dataclass(frozen=True)
class SketchSearchLimits:
    """These were chosen on simulated heads. Misfits and coherences are the virtual uniform coil's."""

    unmoved_misfit: float = 0.35
    """Below it, the last pose is fitted before any search."""
    coherence: float = 0.55
    """The phase correlation's coherence within about 8° of the pose. Such a start is fitted at once."""
    same_start_rad: float = math.radians(4)
    fallbacks: int = 3
    min_coherence: float = 0.35
    """Of the other starts, so many are fitted if they reach this."""
    near_misfit: float = 0.6
    far_misfit_ratio: float = 3.0
    """A fit ends the search below the first; after a far turn, only below the second times the last one."""
    better_share: float = 0.85
    """A later start replaces the best fit if it leaves less than this share of its misfit."""
    converged_mm: float = 3.0
    """A smaller step ends the fit of a start."""


LIMITS = SketchSearchLimits()


class SketchSearch:
    """Finds the head to about a millimetre, with the fixed effects of a sketch alone.

    The first channel must be the virtual uniform coil. The others fit a false pose nearly as well as the true
    one, since each sees mostly the scalp beneath it.
    """

    def __init__(self, model: ScoutSignalModel) -> None:
        self._model, self._phase_correlator = model, PhaseCorrelator(_CELLS)

    def coarse_fit(
        self,
        observation: Observation,
        rotations: Iterable[Array],
        last: HeadState,
        last_misfit: float,
        has_jumped: bool,
    ) -> tuple[HeadState, float]:
        """Return the first state that matches or else the best, with its misfit.

        If the head `has_jumped`, the `last` state is not tried first.
        """
        best, best_misfit = last, 1.0
        far_misfit = min(LIMITS.far_misfit_ratio * last_misfit, MATCH_MISFIT)
        for start in self._starts(observation, rotations, last, has_jumped):
            state, misfit = _gauss_newton(start)
            # Of poses that fit alike, the earlier is the nearer to the last pose.
            if misfit < LIMITS.better_share * best_misfit:
                best, best_misfit = state, misfit
            is_near = angle_between(best.pose.rotation, last.pose.rotation) < FAR_TURN_RAD
            if best_misfit < (LIMITS.near_misfit if is_near else far_misfit):
                break
        return best, best_misfit

    def _starts(
        self, observation: Observation, rotations: Iterable[Array], last: HeadState, has_jumped: bool
    ) -> Iterator[Linearisation]:
        """Yield the last state if it fits, and then the shifted candidates.

        A coherent one comes at once, and the best of the others at the end.
        """
        if (
            not has_jumped
            and _misfit(unmoved := Linearisation(self._model, observation, last)) < LIMITS.unmoved_misfit
        ):
            yield unmoved
        others = []
        for state in self._candidates(rotations, last):
            start, coherence = self._shifted(Linearisation(self._model, observation, state))
            if coherence > LIMITS.coherence:
                yield start
            else:
                others.append((coherence, start))
        others.sort(key=lambda pair: -pair[0])
        yield from (
            start for coherence, start in others[: LIMITS.fallbacks] if coherence > LIMITS.min_coherence
        )

    def _candidates(self, rotations: Iterable[Array], last: HeadState) -> Iterator[HeadState]:
        """Yield the correlation's peaks, and after the highest the last state, unless those are alike."""
        centre_mm = last.pose.apply(self._model.grid.centre_mm)
        blank = HeadState(offset_hz=last.offset_hz, contrast=last.contrast)
        states = (
            replace(blank, pose=Pose(rotation, centre_mm - rotation @ self._model.grid.centre_mm))
            for rotation in rotations
        )
        yield (highest := next(states, last))
        if angle_between(highest.pose.rotation, last.pose.rotation) > LIMITS.same_start_rad:
            yield last
        yield from states

    def misfit(self, observation: Observation, state: HeadState) -> float:
        """Return the uniform coil's misfit in a state, without fitting."""
        return _misfit(Linearisation(self._model, observation, state))

    def _shifted(self, start: Linearisation) -> tuple[Linearisation, float]:
        """Shift a start to the peak of the phase correlation, and return that peak's coherence too."""
        observation, times_s = start.observation, self._model.times_s
        predicted = start.predicted[:, 0] * phasor(2 * np.pi * start.state.offset_hz * times_s)
        cross = predicted.conj() * observation.data[:, 0]
        shift_mm, coherence = self._phase_correlator.shift(
            ShellSampling(observation.k_per_mm, times_s),
            cross / (np.abs(cross).max() + 1e-30),
            observation.coverage,
        )
        return start.shifted(shift_mm), coherence


def _gauss_newton(linearisation: Linearisation) -> tuple[HeadState, float]:
    model, observation = linearisation.model, linearisation.observation
    for steps in range(_MAX_STEPS):
        step, misfit = fixed_effects_step(linearisation, whiten=True)
        state = linearisation.overshot(step)
        has_converged = linearisation.distance_mm(state) < LIMITS.converged_mm
        if has_converged or (steps > 2 and misfit > LOST_MISFIT):
            break
        linearisation = Linearisation(model, observation, state)
    return state, _misfit(linearisation)


def _misfit(linearisation: Linearisation) -> float:
    """Return the share of the uniform coil's energy that the signal leaves, at its best gain."""
    signal = linearisation.signal[:, 0].astype(complex)
    data = signal + linearisation.residual[:, 0]
    return float(
        1 - abs(np.vdot(signal, data)) ** 2 / (np.vdot(signal, signal) * np.vdot(data, data) + 1e-300).real
    )
