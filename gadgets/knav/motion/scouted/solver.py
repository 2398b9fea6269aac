"""Feasible generalised least squares (GLS) on the full model: steps, each whitened by the last residual."""

from dataclasses import replace

from knav.motion.navigator import phase_ramp
from knav.motion.scouted.contrast import Contrast
from knav.motion.scouted.design import DesignMatrix
from knav.motion.scouted.gls import GlsSolution
from knav.motion.scouted.gradients import PlayedTrajectory
from knav.motion.scouted.grid import HeadGrid
from knav.motion.scouted.layers import Layers
from knav.motion.scouted.linearisation import Observation
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.random_effects import Patches
from knav.motion.scouted.sketch import Sketch, SketchTables
from knav.motion.scouted.state import HeadState
from knav.scout.head import ScoutedHead

# Chosen on simulated heads.
HOPELESS_MISFIT = 0.6
"""Above this misfit, further steps would not help."""
_CONVERGED_MM, _MAX_STEPS = 0.15, 5
_POWER_RATIOS = (0.8, 1.25)  # between these, the whitening has converged


class ScoutTables:
    """All that the scout alone decides, so that it is made before the first navigator."""

    def __init__(self, head: ScoutedHead) -> None:
        self.head, self.grid = head, HeadGrid(head)
        self.patches, self.layers = Patches(self.grid), Layers(self.grid)
        self.sketch = SketchTables(head)


class GlsSolver:
    """Holds the full signal model and its sketch for one trajectory's sample times."""

    def __init__(self, tables: ScoutTables, trajectory: PlayedTrajectory) -> None:
        self.model = ScoutSignalModel(tables.grid, trajectory.times_s)
        self.sketch = Sketch(tables.sketch, trajectory.times_s, trajectory.navigator.sampling.radius_per_mm)
        self._patches, self._layers = tables.patches, tables.layers

    def solve(
        self,
        observation: Observation,
        state: HeadState,
        earlier: GlsSolution | None = None,
        *,
        hold: bool = False,
    ) -> GlsSolution:
        """Take one step, whitened by the residual of an `earlier` one. With `hold`, the contrast stays."""
        covariance = earlier.residual_covariance if earlier else None
        return GlsSolution(
            DesignMatrix(self.model, self._patches, observation, state, None if hold else self._layers),
            covariance,
        )

    def extrapolate(self, solution: GlsSolution, observation: Observation, state: HeadState) -> GlsSolution:
        """Solve for a navigator that has a solution's contrast and model error, but another state."""
        state = replace(state, contrast=solution.fit.state.contrast)
        design = DesignMatrix(self.model, self._patches, observation, state, self._layers)
        now, then = (
            each.linearisation.placement.apply(self.model.grid.centre_mm)
            for each in (design, solution.design)
        )
        design.linearisation.residual = solution.model_error() * phase_ramp(observation.k_per_mm, now - then)
        return GlsSolution(design, solution.residual_covariance)

    def expect(self, contrast: Contrast) -> None:
        """Make ahead what the full path needs for a contrast. This changes no result."""
        self.model.at_knots(contrast)
        self.sketch.expect(contrast)

    def refine(self, solution: GlsSolution) -> GlsSolution:
        """Take further steps until the solution has converged, or up to their limit."""
        observation = solution.design.linearisation.observation
        for _ in range(_MAX_STEPS):
            if has_converged(solution):
                break
            solution = self.solve(observation, solution.fit.state, solution, hold=solution.holds_contrast)
        return solution


def has_converged(solution: GlsSolution) -> bool:
    """Return whether the step was small or hopeless, and its whitening suited its own residual."""
    fit, (low, high) = solution.fit, _POWER_RATIOS
    return (fit.away_mm < _CONVERGED_MM or fit.misfit > HOPELESS_MISFIT) and low < solution.power_ratio < high
