"""One step of generalised least squares (GLS): the mixed-model equations about one state, solved."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.motion import rigid
from knav.motion.rigid import Vector
from knav.motion.scouted import kernels
from knav.motion.scouted.contrast import ContrastSpace
from knav.motion.scouted.design import DesignMatrix
from knav.motion.scouted.linearisation import ESTIMATED, FREQUENCY, PRIOR_SDS, covariance_of, whitening_for
from knav.motion.scouted.state import HeadState

_MM_PER_HZ = 0.05  # the shift that gives as much phase: 2 ms, at 40 cycles/m
_MM_PER_CONTRAST = 4.0  # the shift that changes the signal as much, at 40 cycles/m


@dataclass(frozen=True, eq=False)
class GlsFit:
    """The state that a navigator shows, and how well that explains it."""

    state: HeadState
    brain_offset_hz: float
    brain_slope_hz_per_mm: Vector
    """The mean and the gradient, over the brain, of the frequency's change from the scout's."""
    misfit: float
    """The share of the energy that is left unexplained."""
    spike: float
    """How far the worst sample's residual stands out: see `kernels.summary`."""
    away_mm: float
    from_anchor_mm: float
    """The `largest_change_mm` from the linearisation, and from the anchor."""


class GlsSolution:
    """The mixed-model equations of one design, solved for its own navigator: one Gauss-Newton step."""

    def __init__(self, design: DesignMatrix, covariance: Array | None = None) -> None:
        """The channels are whitened by an earlier residual's `covariance`, or by default by its own."""
        self.design, linearisation, patches = design, design.linearisation, design.patches
        residual = linearisation.residual
        covariance = covariance_of(residual) if covariance is None else covariance
        self.whitening = whitening_for(covariance)
        normal, gradient = design.normal_equations(self.whitening, residual)
        basis, count = linearisation.model.grid.contrasts, len(gradient[design.contrast])
        patches.add_priors(normal, linearisation.state.pose, basis.sds[:count])
        pull = (basis.from_prior_mean(linearisation.state.contrast) / basis.sds**2)[:count]
        gradient[design.contrast] -= pull
        factor = scipy.linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
        to_brain = np.vstack([patches.to_brain[0], linearisation.placement.rotation @ patches.to_brain[1:]])
        right_sides = np.zeros((ESTIMATED + len(to_brain) + 1, len(normal)))
        right_sides[:ESTIMATED, :ESTIMATED], right_sides[-1] = np.eye(ESTIMATED), gradient
        right_sides[ESTIMATED:-1, -to_brain.shape[1] :] = to_brain
        solved = scipy.linalg.cho_solve(factor, right_sides.T, check_finite=False).T
        self.covariances, self.step = solved[:-1], solved[-1]
        """The unknowns' posterior mean, and its covariance with each quantity: the `ESTIMATED` effects, then
        what the patches add to the field over the brain."""
        self.pull = self.covariances[:, design.contrast] @ pull
        """What the contrast's prior takes from each quantity."""

        self.fitted = design.signals(self.step[None])[0]
        self._residual = residual - self.fitted
        self.residual_covariance = covariance_of(self._residual)
        self.power_ratio = float(
            np.trace(covariance).real / (np.trace(self.residual_covariance).real + 1e-30)
        )
        """The power of the residual that whitened the fit, over that of its own."""
        rotation, shift = solved.diagonal()[:6].reshape(2, 3).sum(axis=1) / self.power_ratio
        self.variances = float(rotation), float(shift)
        """The variances of the rotation vector and the shift, each summed over the axes, if the residual were
        noise."""
        rough = np.diff(self._residual, 6, axis=0)
        self.noise_share = float(np.median(np.vecdot(rough, rough).real)) / math.comb(12, 6)
        """Model error is smooth along the readout and noise is not, so a sixth difference leaves noise."""
        self._brain_hz = to_brain @ self.step[-to_brain.shape[1] :]

    @property
    def holds_contrast(self) -> bool:
        """Whether the contrast was held, and not fitted."""
        return self.design.contrast.start == self.design.contrast.stop

    def model_error(self) -> Array:
        """Return the residual less the steps of the state: what the model will miss in a like navigator."""
        design, state_step = self.design, np.zeros(len(self.design.effects), np.float32)
        for some in (slice(len(PRIOR_SDS)), design.contrast):
            state_step[some] = self.step[some]
        return np.asarray(design.linearisation.residual - np.tensordot(state_step, design.effects, 1))

    def apart(self, state: HeadState) -> float:
        """Return how far a state's contrast is from the fitted one: see `ContrastSpace.apart`."""
        if self.holds_contrast:
            return 0.0 if state.contrast == self.fit.state.contrast else 1.0
        return self._contrasts.apart(self.fit.state.contrast, state.contrast)

    @cached_property
    def _contrasts(self) -> ContrastSpace:
        return ContrastSpace(
            self.design.linearisation.model.grid.contrasts, self.design.effects[self.design.contrast]
        )

    @cached_property
    def residual_power(self) -> Array:
        """Each sample's residual power, over the model's mean power."""
        return np.asarray(np.vecdot(self._residual, self._residual).real.copy())

    @cached_property
    def fit(self) -> GlsFit:
        """The fit of the design's own navigator."""
        linearisation, (mean, spike) = self.design.linearisation, kernels.summary(self.residual_power)
        state, change = linearisation.moved(self.step), 0.0
        if not self.holds_contrast:
            step = self.step[self.design.contrast]
            state = replace(
                state, contrast=self._contrasts.stepped(state.contrast, self.step[ESTIMATED], step)
            )
            change = self._contrasts.apart(state.contrast, linearisation.state.contrast)
        slope = state.slope_hz_per_mm + linearisation.observation.frame.rotation @ self._brain_hz[1:]
        offset_hz = float(state.offset_hz + self._brain_hz[0])
        away_mm = max(
            linearisation.distance_mm(state),
            _MM_PER_HZ * abs(self.step[FREQUENCY]),
            _MM_PER_CONTRAST * change,
        )
        return GlsFit(state, offset_hz, rigid.vector(slope), mean / (1 + mean), spike, away_mm, away_mm)
