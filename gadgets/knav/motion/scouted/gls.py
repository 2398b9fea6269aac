"""Generalised least squares (GLS) for the linear mixed model about one state.

The normal equations are solved ahead. That leaves, for each quantity, a weight per sample and channel, so a
navigator costs one pass over its data.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.geometry import Pose
from knav.lanes import padded
from knav.motion.navigator import phase_ramp
from knav.motion.rigid import rows
from knav.motion.scouted import kernels
from knav.motion.scouted.contrast import ContrastSpace
from knav.motion.scouted.design import Design
from knav.motion.scouted.linearisation import (
    ESTIMATED,
    FREQUENCY,
    PRIOR_SDS,
    ROTATION,
    SLOPE,
    covariance_of,
    whitening_for,
)
from knav.motion.scouted.model import State, slope_mm

_MM_PER_HZ = 0.05  # the shift that gives as much phase: 2 ms, at 40 cycles/m
_MM_PER_CONTRAST = 4.0  # the shift that changes the signal as much, at 40 cycles/m


@dataclass(frozen=True, eq=False)
class Fit:
    state: State
    brain_hz: Array
    """The change of the frequency from the scout's: its mean over the brain, and its slope per mm."""
    residual_power: Array
    """Of each sample, over the model's mean power."""
    misfit: float
    """The share of the energy that is left unexplained."""
    spike: float
    """See `kernels.summary`."""
    away_mm: float
    from_anchor_mm: float
    """From the linearisation, and from the anchor: see `SignalModel.distance_mm`."""


class Solution:
    """The mixed-model equations of one design, solved for its own navigator: one Gauss-Newton step."""

    def __init__(self, design: Design, covariance: Array | None = None) -> None:
        """`covariance`: of an earlier residual, to whiten the channels by. By default, of its own."""
        self.design, linearisation, patches = design, design.linearisation, design.patches
        residual = linearisation.residual
        covariance = covariance_of(residual) if covariance is None else covariance
        self.whitening = whitening_for(covariance)
        normal, gradient = design.normal_equations(self.whitening, residual)
        basis, count = linearisation.model.contrasts, len(gradient[design.contrast])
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
        """Of the residual that whitened the fit, over its own."""
        rotation, shift = solved.diagonal()[:6].reshape(2, 3).sum(axis=1) / self.power_ratio
        self.variances = float(rotation), float(shift)
        """Of the rotation vector and the shift, each summed over the axes, were the residual noise."""
        rough = np.diff(self._residual, 6, axis=0)
        self.noise_share = float(np.median(np.vecdot(rough, rough).real)) / math.comb(12, 6)
        """Model error is smooth along the readout and noise is not, so a sixth difference leaves noise."""
        self._brain_hz = to_brain @ self.step[-to_brain.shape[1] :]

    @property
    def holds_contrast(self) -> bool:
        return self.design.contrast.start == self.design.contrast.stop

    def model_error(self) -> Array:
        """The residual less the steps of the state: what the model will miss in a like navigator."""
        design, state_step = self.design, np.zeros(len(self.design.effects), np.float32)
        for some in (slice(len(PRIOR_SDS)), design.contrast):
            state_step[some] = self.step[some]
        return np.asarray(design.linearisation.residual - np.tensordot(state_step, design.effects, 1))

    def apart(self, state: State) -> float:
        """How far a state's contrast is from the fitted one: see `ContrastSpace.apart`."""
        if self.holds_contrast:
            return 0.0 if state.contrast == self.fit.state.contrast else 1.0
        return self._contrasts.apart(self.fit.state.contrast, state.contrast)

    @cached_property
    def _contrasts(self) -> ContrastSpace:
        return ContrastSpace(
            self.design.linearisation.model.contrasts, self.design.effects[self.design.contrast]
        )

    @cached_property
    def fit(self) -> Fit:
        linearisation, power = (
            self.design.linearisation,
            np.vecdot(self._residual, self._residual).real.copy(),
        )
        frame, (mean, spike) = linearisation.shot.frame, kernels.summary(power)
        state, change = linearisation.moved(self.step), 0.0
        if not self.holds_contrast:
            step = self.step[self.design.contrast]
            state = replace(
                state, contrast=self._contrasts.stepped(state.contrast, self.step[ESTIMATED], step)
            )
            change = self._contrasts.apart(state.contrast, linearisation.state.contrast)
        slope = state.slope_hz_per_mm + frame.rotation @ self._brain_hz[1:]
        brain_hz = np.array([state.offset_hz + self._brain_hz[0], *slope])
        away_mm = max(
            linearisation.distance_mm(state, frame.inverse() @ state.pose),
            _MM_PER_HZ * abs(self.step[FREQUENCY]),
            _MM_PER_CONTRAST * change,
        )
        return Fit(state, brain_hz, power, mean / (1 + mean), spike, away_mm, away_mm)


class GlsEstimator:
    """The weights of one linearisation, for any navigator on its trajectory.

    The residual is taken from the model's signal in a nearby state, the anchor. The weights stay valid much
    further than that signal does, and cost several times as much, so the anchor can be moved alone.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, design, coil_effects = solution, solution.design, solution.design.coil_effects
        self.linearisation = linearisation = design.linearisation
        # Each quantity's estimator, then the gain's matched filter.
        weights = design.signals(solution.covariances) @ (solution.whitening @ solution.whitening.conj().T)
        self._weights = kernels.packed(np.concatenate([weights, linearisation.signal[None]]).conj())
        estimated = np.tensordot(solution.step[:ESTIMATED].astype(np.float32), design.effects[:ESTIMATED], 1)
        # A fit takes the best gain out of the data, so whatever is like the signal itself is gone by then.
        nuisance = solution.fitted - estimated
        gain = np.vdot(linearisation.signal, nuisance) / np.float32(len(nuisance))
        self._nuisance_signal = (nuisance - gain * linearisation.signal) / (1 + gain)
        # Shift, frequency and decay are demodulated from the data; the change of the sensitivities is not.
        self._linear_effects = kernels.packed(
            np.concatenate([design.effects[ROTATION], design.effects[SLOPE], coil_effects])
        )
        self._per_displacement = np.array([self._sums(each) for each in kernels.planar(coil_effects)])
        times_s = linearisation.model.times_s
        self._rates = np.zeros((5, padded(len(times_s))), np.float32)
        self._rates[:, : len(times_s)] = *linearisation.shot.k_per_mm.T, -times_s, times_s
        self._centre_mm = linearisation.model.centre_mm
        self._origin_mm = linearisation.placement.apply(self._centre_mm)
        self._anchor(
            linearisation.state,
            linearisation.shot.frame,
            linearisation.predicted,
            linearisation.shot.receiver,
        )

    def anchored_at(
        self, state: State, frame: Pose, k_per_mm: Array, receiver: Array | float = 1.0
    ) -> "GlsEstimator":
        """The same weights with the model's signal made anew, for the linear step to start from."""
        moved, state = copy.copy(self), replace(state, contrast=self.anchored.contrast)
        moved._anchor(state, frame, self.linearisation.model.predict(k_per_mm, frame, state), receiver)
        return moved

    def from_anchor_mm(self, state: State, placement: Pose) -> float:
        return self.linearisation.model.distance_mm(state, placement, self.anchored, self._placement)

    def gathered(self, samples: Array, kept: Array, combination: Array) -> Array | None:
        """A navigator, (coils, samples), as `fit` takes it; None if it is zero or not finite."""
        data = np.empty(self._signal.shape, np.float32)
        return data if kernels.gather(samples, kept, combination, self._factors, data) else None

    def fit(self, data: Array, frame: Pose, start: State) -> Fit | None:
        """None if the navigator is far from `start` and the anchor.

        Shift, frequency and decay are iterated from `start`, and the rest is one step from the anchor.
        """
        power, out = np.empty(data.shape[2], np.float32), np.empty(kernels.FIGURES.stop)
        given = data, rows(frame), rows(start.pose), float(start.offset_hz), float(start.decay_per_s)
        if not kernels.fit(*given, power, out, *self._arguments):
            return None
        pose, slope = out[kernels.POSE].reshape(3, 4), out[kernels.SLOPE]
        hz, decay, mean, spike, away_mm, from_anchor_mm = out[kernels.FIGURES].tolist()
        state = State(Pose(pose[:, :3], pose[:, 3]), slope, hz, decay, self.solution.fit.state.contrast)
        away_mm = max(away_mm, slope_mm(state, self.linearisation.state))
        from_anchor_mm = max(from_anchor_mm, slope_mm(state, self.anchored))
        return Fit(
            state,
            out[kernels.BRAIN_HZ],
            power[: self._arguments[0]],
            mean / (1 + mean),
            spike,
            away_mm,
            from_anchor_mm,
        )

    def _anchor(self, state: State, frame: Pose, predicted: Array, receiver: Array | float) -> None:
        linearisation, shot = self.linearisation, self.linearisation.shot
        self.anchored, self._placement = state, frame.inverse() @ state.pose
        ramp = phase_ramp(shot.k_per_mm, self._origin_mm - self._placement.apply(self._centre_mm))
        signal = predicted * (ramp * linearisation.scale * shot.coverage[:, None])
        self._factors = kernels.planar(shot.coverage[:, None] * receiver)
        self._signal = kernels.planar(signal + self._nuisance_signal)
        offsets = self._sums(kernels.planar(signal)) + np.append(self.solution.pull, 0)
        places = linearisation.state.pose, linearisation.placement, state.pose, self._placement
        self._arguments: tuple[Any, ...] = (
            *(len(signal), self._centre_mm, np.array([rows(place) for place in places])),
            *(rows(Pose(self._placement.rotation @ state.pose.rotation.T)), np.array(state.slope_hz_per_mm)),
            *(*self._weights, self._rates, offsets, self._per_displacement),
            *(self._signal, *self._linear_effects),
        )

    def _sums(self, signal: Array) -> Array:
        """Of each quantity's weights times a planar signal."""
        products = np.empty((len(self._weights[1]), *signal.shape[1:]), np.float32)
        kernels.correlate(*self._weights, signal, products)
        return np.asarray(products.sum(axis=2, dtype=float) @ [1, 1j])
