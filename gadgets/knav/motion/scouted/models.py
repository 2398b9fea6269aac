"""The full model and its sketch for one navigator's sample times, and feasible GLS on the full one."""

from dataclasses import replace

from knav.motion.navigator import phase_ramp
from knav.motion.scouted.contrast import Contrast
from knav.motion.scouted.design import Design
from knav.motion.scouted.gls import Solution
from knav.motion.scouted.gradients import Trajectory
from knav.motion.scouted.layers import Layers
from knav.motion.scouted.linearisation import Shot
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.random_effects import Patches
from knav.motion.scouted.sketch import Sketch
from knav.scout.head import ScoutedHead

# Chosen on simulated heads.
HOPELESS_MISFIT = 0.6
"""Above it, further steps would not help."""
_CONVERGED_MM, _MAX_STEPS = 0.15, 5
_POWER_RATIOS = (0.8, 1.25)  # between these, the whitening has converged


class Models:
    def __init__(self, head: ScoutedHead, trajectory: Trajectory) -> None:
        self.full = SignalModel(head, trajectory.times_s)
        self.sketch = Sketch(head, trajectory.times_s, trajectory.navigator.sampling.radius_per_mm)
        self._patches, self._layers = Patches(self.full), Layers(self.full)

    def solve(
        self, shot: Shot, state: State, earlier: Solution | None = None, *, hold: bool = False
    ) -> Solution:
        """One step, whitened by the residual of an `earlier` one. `hold`: leave the contrast as it is."""
        covariance = earlier.residual_covariance if earlier else None
        return Solution(
            Design(self.full, self._patches, shot, state, None if hold else self._layers), covariance
        )

    def foreseen(self, solution: Solution, shot: Shot, state: State) -> Solution:
        """For a navigator with a solution's contrast and model error, in another state."""
        state = replace(state, contrast=solution.fit.state.contrast)
        design = Design(self.full, self._patches, shot, state, self._layers)
        now, then = (
            each.linearisation.placement.apply(self.full.centre_mm) for each in (design, solution.design)
        )
        design.linearisation.residual = solution.model_error() * phase_ramp(shot.k_per_mm, now - then)
        return Solution(design, solution.residual_covariance)

    def expect(self, contrast: Contrast) -> None:
        """Make ahead what the full path needs for it. This changes no result."""
        self.full.at_knots(contrast)
        self.sketch.expect(contrast)

    def refine(self, solution: Solution) -> Solution:
        shot = solution.design.linearisation.shot
        for _ in range(_MAX_STEPS):
            if has_converged(solution):
                break
            solution = self.solve(shot, solution.fit.state, solution, hold=solution.holds_contrast)
        return solution


def has_converged(solution: Solution) -> bool:
    fit, (low, high) = solution.fit, _POWER_RATIOS
    return (fit.away_mm < _CONVERGED_MM or fit.misfit > HOPELESS_MISFIT) and low < solution.power_ratio < high
