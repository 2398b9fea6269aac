"""The full path with a scout: the sketch finds the head, and GLS steps of the full model finish the fit."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from knav.geometry import Pose, distance_mm
from knav.motion.navigator import Navigator
from knav.motion.scouted.gls import GlsSolution
from knav.motion.scouted.gradients import GradientResponse, PlayedTrajectory, calibrate_gradients
from knav.motion.scouted.limits import LIMITS
from knav.motion.scouted.linearisation import Linearisation, Observation, fixed_effects_step
from knav.motion.scouted.reference import HeadMeasurement
from knav.motion.scouted.rejection import check_coverage, check_times, checked_solution, passes_as_sketch
from knav.motion.scouted.search import LOST_MISFIT
from knav.motion.scouted.solver import GlsSolver, ScoutTables
from knav.motion.scouted.state import HeadState


@dataclass(frozen=True, eq=False)
class FitHistory:
    """What earlier navigators lead a fit to expect. The defaults are those of the first."""

    state: HeadState = field(default_factory=HeadState)
    misfit: float = LIMITS.first_misfit
    """The last state, and the misfit of the last fit in full."""
    reference_misfit: float = LIMITS.first_misfit
    frame: Pose | None = None
    """The frame of the last navigator that was answered."""
    has_jumped: bool = False
    """Whether the fast path has shown that the head is not near that state."""
    is_after_jump: bool = False
    """Whether the head jumped so lately that the scanner's frame may only now follow."""


class _Start(NamedTuple):
    """Where the full model begins."""

    state: HeadState | None
    """None if the head was not found."""
    last: HeadState
    """The last state, in a host with this navigator's own contrast."""
    sketched: GlsSolution | None = None
    """The sketch's solution, if the head or the frame has moved."""


class FullPath:
    """Fits navigators relative to the scout. It and its fitting methods raise UnusableNavigator.

    It is made for one navigator's trajectory, whose data it does not need, and adapts to any other.
    """

    def __init__(self, tables: ScoutTables, navigator: Navigator) -> None:
        self._tables, self.response = tables, GradientResponse(tables.head.delay_s)
        self.trajectory = self._trajectory_of(navigator)
        self.solver = GlsSolver(tables, self.trajectory)

    def adapt(self, navigator: Navigator) -> None:
        """Replace `trajectory` and `solver` if they do not suit a navigator."""
        if not self.trajectory.is_that_of(navigator):
            self.trajectory = self._trajectory_of(navigator)
            if not np.array_equal(self.solver.model.times_s, self.trajectory.times_s):
                self.solver = GlsSolver(self._tables, self.trajectory)

    def simulate_ahead(self, frame: Pose) -> None:
        """Simulate the signal that `measure` will want first if the head is where the scout saw it."""
        k_per_mm, _ = self.trajectory.played(frame)
        self.solver.model.expand_ahead(k_per_mm, frame, HeadState())

    def measure(
        self, navigator: Navigator, history: FitHistory, *, calibrate: bool = False
    ) -> HeadMeasurement:
        """Fit to convergence, as for the reference. With `calibrate`, fit the gradients' `response` too."""
        observation = self._observe(navigator, history)
        start, solution = self._start(observation, history), None
        if state := start.state:
            if calibrate:
                state, observation = calibrate_gradients(
                    self.trajectory, self.solver.model, observation, state
                )
            solution = self.solver.refine(self.solver.solve(observation, state))
        solution = checked_solution(
            solution, self.solver.sketch, observation, start.last, history.reference_misfit
        )
        return HeadMeasurement(solution.fit, solution, navigator.shim_ut_per_m)

    def locate(self, navigator: Navigator, history: FitHistory) -> HeadMeasurement:
        """Fit for an answer that the scanner is waiting for, and leave the last steps to the renewal."""
        observation = self._observe(navigator, history)
        (state, last, sketched), solution = self._start(observation, history), None
        if (
            sketched
            and self._is_jump(sketched, history)
            and passes_as_sketch(sketched, history.reference_misfit)
        ):
            return HeadMeasurement(sketched.fit, sketched, navigator.shim_ut_per_m, observation)
        if state:
            # Only a host's navigators change their contrast so much that the answer must wait for it.
            holds_contrast = bool(sketched) and not self._tables.head.has_second_pass
            solution = self.solver.solve(observation, state, hold=holds_contrast)
            if not solution.fit.away_mm < LIMITS.linear_mm:
                solution = self.solver.refine(solution)
        solution = checked_solution(solution, self.solver.sketch, observation, last, history.reference_misfit)
        return HeadMeasurement(solution.fit, solution, navigator.shim_ut_per_m)

    def _trajectory_of(self, navigator: Navigator) -> PlayedTrajectory:
        trajectory = PlayedTrajectory(self._tables.head, navigator, self.response)
        check_times(trajectory)
        return trajectory

    def _observe(self, navigator: Navigator, history: FitHistory) -> Observation:
        self.adapt(navigator)
        observation = self.trajectory.observe(navigator, history.state.pose)
        check_coverage(observation)
        return observation

    def _start(self, observation: Observation, history: FitHistory) -> _Start:
        sketch, last, has_jumped = self.solver.sketch, history.state, history.has_jumped
        if self._tables.head.has_second_pass and (own := sketch.with_own_contrast(observation, last)):
            last, has_jumped = own, False
        state, misfit = sketch.coarse_fit(observation, last, history.misfit, has_jumped=has_jumped)
        if misfit >= LOST_MISFIT:  # the sketch leaves out the neck, which may be most of what the coils see
            _, misfit = fixed_effects_step(Linearisation(self.solver.model, observation, last))
            return _Start(None if misfit >= LOST_MISFIT else last, last)
        if max(self._moves_mm(state, observation.frame, history)) < LIMITS.sketch_mm:
            return _Start(replace(last, offset_hz=state.offset_hz, decay_per_s=state.decay_per_s), last)
        solution = sketch.solve(observation, state)
        return _Start(solution.fit.state, last, solution)

    def _is_jump(self, sketched: GlsSolution, history: FitHistory) -> bool:
        frame = sketched.design.linearisation.observation.frame
        head_mm, frame_mm = self._moves_mm(sketched.fit.state, frame, history)
        return head_mm > LIMITS.jump_mm or (history.is_after_jump and frame_mm > LIMITS.jump_mm)

    def _moves_mm(self, state: HeadState, frame: Pose, history: FitHistory) -> tuple[float, float]:
        """Return how far the head and the frame have moved since the last navigator."""
        head_mm = distance_mm(state.pose, history.state.pose, self._tables.grid.centre)
        return head_mm, distance_mm(frame, history.frame) if history.frame else 0.0
