"""The GLS estimator of one linearisation as cached weights, so that a fit is one pass over the data."""

import copy
from dataclasses import replace

import numpy as np

from knav.arrays import Array, unnamed
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.navigator import phase_ramp
from knav.motion.scouted import kernels
from knav.motion.scouted.gls import GlsFit, GlsSolution
from knav.motion.scouted.linearisation import ESTIMATED, ROTATION, SLOPE
from knav.motion.scouted.state import HeadState, largest_change_mm
from knav.simd import padded
from knav.standby import kept_warm


class GlsEstimator:
    """A weight per sample and channel for each quantity, for any navigator on a solution's trajectory.

    The residual is taken from the model's signal in a nearby state, the anchor. The weights stay valid much
    further than that signal does, and cost several times as much, so the anchor can be moved alone.
    """

    def __init__(self, solution: GlsSolution) -> None:
        design, linearisation = solution.design, solution.design.linearisation
        self.solution, self.linearisation = solution, linearisation
        self._contrast, observation = solution.fit.state.contrast, linearisation.observation
        self._weights = _weights(solution)
        estimated = np.tensordot(solution.step[:ESTIMATED].astype(np.float32), design.effects[:ESTIMATED], 1)
        # A fit takes the best gain out of the data, so whatever is like the signal itself is gone by then.
        nuisance = solution.fitted - estimated
        gain = np.vdot(linearisation.signal, nuisance) / np.float32(len(nuisance))
        self._nuisance_signal = (nuisance - gain * linearisation.signal) / (1 + gain)
        self._set_anchor(
            linearisation.state, observation.frame, linearisation.predicted, observation.receiver
        )

    def anchored_at(
        self, state: HeadState, frame: Pose, k_per_mm: Array, receiver: Array | float = 1.0
    ) -> "GlsEstimator":
        """Return the same weights with another anchor. `k_per_mm` and `receiver` are as in `Observation`."""
        moved, state = copy.copy(self), replace(state, contrast=self.linearisation.state.contrast)
        predicted = self.linearisation.model.predict(k_per_mm, frame, state)
        moved._set_anchor(state, frame, predicted, receiver)
        return moved

    def from_anchor_mm(self, state: HeadState, frame: Pose) -> float:
        """Return the `largest_change_mm` from the anchor to a state that is seen from a frame."""
        return largest_change_mm(state.seen_from(frame), self._anchor.point, self._weights.centre_mm)

    @kept_warm
    def fit(
        self, samples: Array, kept: Array, combination: Array, frame: Pose, start: HeadState
    ) -> GlsFit | None:
        """Fit raw samples, complex64 (coils, samples). `kept` and `combination` are a `PlayedTrajectory`'s.

        Shift, frequency and decay are iterated from `start`, and the rest is one linear step from the anchor.
        The result is None if the navigator is far from those, or zero, or not finite.
        """
        found = kernels.fit(
            samples,
            kept,
            combination,
            rigid.from_pose(frame),
            rigid.from_pose(start.pose),
            float(start.offset_hz),
            float(start.decay_per_s),
            self._cached,
        )
        if found is None:
            return None
        pose, slope = rigid.to_pose(found.pose), np.array(found.slope_hz_per_mm)
        return GlsFit(
            state=HeadState(pose, slope, found.offset_hz, found.decay_per_s, self._contrast),
            brain_offset_hz=found.brain_offset_hz,
            brain_slope_hz_per_mm=found.brain_slope_hz_per_mm,
            misfit=found.mean_residual_power / (1 + found.mean_residual_power),
            spike=found.spike,
            away_mm=found.away_mm,
            from_anchor_mm=found.from_anchor_mm,
        )

    def _set_anchor(self, state: HeadState, frame: Pose, predicted: Array, receiver: Array | float) -> None:
        weights, point, observation = self._weights, state.seen_from(frame), self.linearisation.observation
        # A fit demodulates the shift since the linearisation, so the anchor's own is taken out likewise.
        then_mm, now_mm = (rigid.applied(at.placement, weights.centre_mm) for at in (weights.point, point))
        ramp = phase_ramp(observation.k_per_mm, np.subtract(then_mm, now_mm))
        signal = predicted * (ramp * self.linearisation.scale * observation.coverage[:, None])
        self._anchor = kernels.Anchor(
            point=point,
            frame=rigid.from_pose(frame),
            factors=kernels.planar(observation.coverage[:, None] * receiver),
            signal=kernels.planar(signal + self._nuisance_signal),
            offsets=_sums(weights.estimators, kernels.planar(signal)) + np.append(self.solution.pull, 0),
        )
        self._cached = unnamed((weights, self._anchor))


def _weights(solution: GlsSolution) -> kernels.Weights:
    design, linearisation, whitening = solution.design, solution.design.linearisation, solution.whitening
    observation, times_s = linearisation.observation, linearisation.model.times_s
    of_quantities = design.signals(solution.covariances) @ (whitening @ whitening.conj().T)
    estimators = kernels.quantised(np.concatenate([of_quantities, linearisation.signal[None]]).conj())
    # Shift, frequency and decay are demodulated from the data; the change of the sensitivities is not.
    effects = np.concatenate([design.effects[ROTATION], design.effects[SLOPE], design.coil_effects])
    rates = np.zeros((5, padded(len(times_s))), np.float32)
    rates[:, : len(times_s)] = *observation.k_per_mm.T, -times_s, times_s
    return kernels.Weights(
        point=linearisation.state.seen_from(observation.frame),
        centre_mm=linearisation.model.grid.centre,
        estimators=estimators,
        effects=kernels.quantised(effects),
        rates=rates,
        per_displacement=np.array([_sums(estimators, each) for each in kernels.planar(design.coil_effects)]),
    )


def _sums(estimators: kernels.Quantised, signal: Array) -> Array:
    """Apply each estimator to a planar signal."""
    products = np.empty((len(estimators.scales), *signal.shape[1:]), np.float32)
    kernels.correlate(estimators, signal, products)
    return np.asarray(products.sum(axis=2, dtype=float) @ [1, 1j])
