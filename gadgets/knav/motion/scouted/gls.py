"""Generalised least squares (GLS) for the linear mixed model about one state.

The normal equations are solved ahead. That leaves, for each quantity, a weight per sample and channel, so a
navigator costs one pass over its data.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.navigator import phasor
from knav.motion.rigid import rows
from knav.motion.scouted import kernels
from knav.motion.scouted.design import Design, build_design
from knav.motion.scouted.linearisation import (
    ESTIMATED,
    ROTATION,
    SLOPE,
    Linearisation,
)
from knav.motion.scouted.model import State, slope_mm
from knav.motion.scouted.random_effects import PRIORS, Patches

_FIRST_RESIDUAL_POWER = 0.01  # of the model's, until a fit has left one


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


class GlsEstimator:
    """The weights of one linearisation, for any navigator on its trajectory.

    The residual is taken from the model's signal in a nearby state, the anchor. The weights stay valid much
    further than that signal does, and cost several times as much, so the anchor can be moved alone.
    """

    def __init__(
        self, linearisation: Linearisation, patches: Patches, residual_covariance: Array | None
    ) -> None:
        """`residual_covariance`: that of an earlier estimator, to whiten the channels by."""
        self.linearisation = linearisation
        design, coil_effects = build_design(linearisation, patches)
        whitening = _whitening(residual_covariance, linearisation.signal.shape[1])
        residual = linearisation.residual()
        solved = _solve(linearisation, patches, design.whitened(whitening), residual @ whitening)
        signals = design.signals(solved.T)
        fitted = signals[-1]

        self.variances = float(np.trace(solved[:3, :3])), float(np.trace(solved[3:6, 3:6]))
        """Of the rotation vector and the shift, each summed over the axes, were the residual noise."""
        residual = residual - fitted
        self.residual_covariance: Array = residual.conj().T @ residual / len(residual)
        """Over the channels."""
        self.noise_share = _noise_share(residual)

        self._weights = kernels.packed(_weights(signals[:-1], whitening, linearisation.signal))
        estimated = np.tensordot(solved[:ESTIMATED, -1].astype(np.float32), design.effects[:ESTIMATED], 1)
        self._nuisance_signal = fitted - estimated
        # Shift, frequency and decay are demodulated from the data; the change of the sensitivities is not.
        self._linear_effects = kernels.packed(
            np.concatenate([design.effects[ROTATION], design.effects[SLOPE], coil_effects])
        )
        self._per_displacement = np.array([self._sums(each) for each in kernels.planar(coil_effects)])
        times_s = linearisation.model.times_s
        self._rates = np.array([*linearisation.shot.k_per_mm.T, -times_s, times_s], np.float32)
        self._centre_mm = linearisation.model.centre_mm
        self._origin_mm = linearisation.placement.apply(self._centre_mm)
        self._anchor(linearisation.state, linearisation.shot.frame, linearisation.predicted)

    def anchored_at(self, state: State, frame: Pose, k_per_mm: Array) -> "GlsEstimator":
        """The same weights with the model's signal made anew, for the linear step to start from."""
        moved = copy.copy(self)
        moved._anchor(state, frame, self.linearisation.model.predict(k_per_mm, frame, state).signal)
        return moved

    def from_anchor_mm(self, state: State, placement: Pose) -> float:
        return self.linearisation.model.distance_mm(state, placement, self.anchored, self._placement)

    def gathered(self, samples: Array, kept: Array, combination: Array) -> Array | None:
        """A navigator, (coils, samples), as `fit` takes it; None if it is zero or not finite."""
        data, coverage = np.empty(self._signal.shape, np.float32), self.linearisation.shot.coverage
        return data if kernels.gather(samples, kept, combination, coverage, data) else None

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
        state = State(Pose(pose[:, :3], pose[:, 3]), slope, hz, decay)
        away_mm = max(away_mm, slope_mm(state, self.linearisation.state))
        from_anchor_mm = max(from_anchor_mm, slope_mm(state, self.anchored))
        return Fit(state, out[kernels.BRAIN_HZ], power, mean / (1 + mean), spike, away_mm, from_anchor_mm)

    def _anchor(self, state: State, frame: Pose, predicted: Array) -> None:
        linearisation, shot = self.linearisation, self.linearisation.shot
        self.anchored, self._placement = state, frame.inverse() @ state.pose
        ramp = phasor(2 * np.pi * shot.k_per_mm @ (self._placement.apply(self._centre_mm) - self._origin_mm))
        signal = predicted * (ramp * linearisation.scale * shot.coverage)[:, None]
        self._signal = kernels.planar(signal + self._nuisance_signal)
        places = linearisation.state.pose, linearisation.placement, state.pose, self._placement
        self._arguments: tuple[Any, ...] = (
            *(self._centre_mm, np.array([rows(place) for place in places])),
            *(rows(Pose(self._placement.rotation @ state.pose.rotation.T)), np.array(state.slope_hz_per_mm)),
            *(*self._weights, self._rates, self._sums(kernels.planar(signal)), self._per_displacement),
            *(self._signal, *self._linear_effects),
        )

    def _sums(self, signal: Array) -> Array:
        """Of each quantity's weights times a planar signal."""
        products = np.empty((len(self._weights[0]), *signal.shape[1:]), np.float32)
        kernels.correlate(*self._weights, signal, products)
        return np.asarray(products.sum(axis=2, dtype=float) @ [1, 1j])


def _whitening(covariance: Array | None, channels: int) -> Array:
    """From the right, so that real and imaginary parts have unit variance."""
    if covariance is None:
        covariance = _FIRST_RESIDUAL_POWER / channels * np.eye(channels)
    variances, vectors = np.linalg.eigh(covariance)
    variances = variances + PRIORS.diagonal_loading * np.median(variances) + 1e-5 / len(variances)
    return np.asarray(vectors * np.sqrt(2 / variances), np.complex64)


def _solve(linearisation: Linearisation, patches: Patches, design: Design, residual: Array) -> Array:
    """The mixed-model equations for a whitened design and residual, (unknowns, quantities + 1).

    A column is the posterior covariance of the unknowns with one quantity: the `ESTIMATED` effects, then what
    the patches add to the field over the brain. The last is the posterior mean for this residual.
    """
    normal = patches.add_priors(design.normal(), linearisation.state.pose)
    factor = scipy.linalg.cho_factor(normal, lower=True, overwrite_a=True, check_finite=False)
    to_brain = np.vstack([patches.to_brain[0], linearisation.placement.rotation @ patches.to_brain[1:]])
    quantities = scipy.linalg.block_diag(np.eye(len(normal) - len(patches.centres_mm), ESTIMATED), to_brain.T)
    right_sides = np.column_stack([quantities, design.gradient(residual)])
    return np.asarray(scipy.linalg.cho_solve(factor, right_sides, check_finite=False))


def _weights(signals: Array, whitening: Array, model: Array) -> Array:
    """(quantities + 1, samples, channels): each quantity's estimator, then the gain's matched filter."""
    weights = (signals @ (whitening @ whitening.conj().T)).conj()
    return np.concatenate([weights, model[None].conj()])


def _noise_share(residual: Array) -> float:
    """Model error is smooth along the readout and noise is not, so a sixth difference leaves the noise."""
    return float(np.median(np.sum(np.abs(np.diff(residual, 6, axis=0)) ** 2, axis=1))) / math.comb(12, 6)
