"""The model about one state: its signal, its derivatives by the fixed effects, and a Gauss-Newton step."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.navigator import phase_ramp
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.state import HeadState, largest_change_mm

# The fixed effects: rotation (rad), shift (mm), frequency (Hz), decay (1/s), slope (Hz/mm), complex gain.
ROTATION, SHIFT, FREQUENCY, DECAY, SLOPE = slice(0, 3), slice(3, 6), 6, 7, slice(8, 11)
ESTIMATED = 11  # all but the gain
# Their priors, which are wide: standard deviations.
PRIOR_SDS = (1.0, 1.0, 1.0, 100.0, 100.0, 100.0, 100.0, 50.0, 0.5, 0.5, 0.5, 1.0, 1.0)
_OVER_RELAXATION = 0.4  # chosen on simulated heads
_DIAGONAL_LOADING = 0.3  # of the median, added to each eigenvalue of the residual's covariance over the coils


@dataclass(frozen=True, eq=False)
class Observation:
    """A navigator in the scout's channels, with its samples in order of time."""

    data: Array
    """The samples, complex64 (samples, channels)."""
    k_per_mm: Array
    """The trajectory as it was really played, in the axes of `frame`, (samples, 3)."""
    frame: Pose
    coverage: Array
    """How well the scout covers each sample, 0 to 1."""
    receiver: Array | float = 1.0
    """What each sample has been multiplied by: see `PlayedTrajectory.played`."""


class Linearisation:
    """The model's signal in one state, and its first moments about the head's centre."""

    def __init__(
        self,
        model: ScoutSignalModel,
        observation: Observation,
        state: HeadState,
        groups: scipy.sparse.csr_array | None = None,
    ) -> None:
        """`groups` are as `ScoutSignalModel.expand` takes them."""
        self.model, self.observation, self.state = model, observation, state
        self.placement = observation.frame.inverse() @ state.pose
        sums, self.groups = model.expand(observation.k_per_mm, observation.frame, state, groups)
        self.predicted, rotation = sums[0], self.placement.rotation.astype(np.float32)
        moments = (rotation @ sums[1:].reshape(3, -1).view(np.float32)).view("F").reshape(sums[1:].shape)
        weights = observation.coverage[:, None]
        signal = self.predicted * weights
        self.scale = np.float32(np.sqrt(len(signal) / np.vdot(signal, signal).real))
        self.signal, self.moments = self.scale * signal, self.scale * weights * moments
        """The signal at unit mean power per sample, (samples, channels), and its three moments."""

    def shifted(self, shift_mm: Array) -> "Linearisation":
        """Shift the head along the frame's axes, as if the coils went with it.

        The result has no valid `groups`.
        """
        moved, ramp = copy.copy(self), phase_ramp(self.observation.k_per_mm, shift_mm)
        moved.placement = Pose(translation_mm=shift_mm) @ self.placement
        moved.state = replace(self.state, pose=self.observation.frame @ moved.placement)
        moved.predicted, moved.signal, moved.moments = (
            each * ramp for each in (self.predicted, self.signal, self.moments)
        )
        vars(moved).pop("residual", None)
        return moved

    def effects(self, more: int = 0) -> Array:
        """Return the derivatives by the 13 fixed effects, with room for `more`.

        Each is (samples, channels).
        """
        out = np.empty((len(PRIOR_SDS) + more, *self.signal.shape), np.complex64)
        times_s = self.model.times_s.astype(np.float32)[:, None]
        phase = np.complex64(2j * np.pi) * times_s
        self.rigid(self.signal, self.moments, out[: SHIFT.stop])
        for row, factor in ((FREQUENCY, phase), (DECAY, -times_s), (ESTIMATED, 1), (ESTIMATED + 1, 1j)):
            np.multiply(self.signal, np.asarray(factor, np.complex64), out=out[row])
        np.multiply(self.moments, phase, out=out[SLOPE])
        return out

    def rigid(self, signal: Array, moments: Array, out: Array) -> None:
        """Set a signal's derivatives by a rotation vector about the head's centre, and by a shift."""
        waves = (-2j * np.pi * self.observation.k_per_mm.T[:, :, None]).astype(np.complex64)
        for axis in range(3):
            np.subtract(
                moments[axis - 2] * waves[axis - 1], moments[axis - 1] * waves[axis - 2], out=out[axis]
            )
        np.multiply(signal, waves, out=out[SHIFT])

    def moved(self, step: Array) -> HeadState:
        """Return the state after a step of the fixed effects, which is along the frame's axes."""
        frame, start, placement, rotation = (
            self.observation.frame,
            self.state,
            self.placement,
            turn(step[ROTATION]),
        )
        centre_mm = placement.apply(self.model.grid.centre_mm)
        return HeadState(
            frame @ Pose(rotation, centre_mm - rotation @ centre_mm + step[SHIFT]) @ placement,
            start.slope_hz_per_mm + frame.rotation @ step[SLOPE],
            start.offset_hz + step[FREQUENCY],
            start.decay_per_s + step[DECAY],
            start.contrast,
        )

    def overshot(self, step: Array) -> HeadState:
        """Return `moved` with over-relaxation, on the way to a far pose.

        A turn is seen in the fine detail, which a poor model gets wrong, so its step falls short by about the
        misfit.
        """
        power, step = float(np.vdot(self.residual, self.residual).real) / len(self.residual), step.copy()
        step[ROTATION] *= 1 + min(power / (1 + power), _OVER_RELAXATION)
        return self.moved(step)

    def distance_mm(self, state: HeadState, frame: Pose | None = None) -> float:
        """Return `largest_change_mm` to a state, seen from another frame or by default from its own."""
        own = self.observation.frame
        points = state.seen_from(frame or own), self.state.seen_from(own)
        return largest_change_mm(*points, self.model.grid.centre)

    @cached_property
    def residual(self) -> Array:
        """The data less the model, once the state's frequency and decay and the best gain are taken out."""
        rate = self.state.decay_per_s - 2j * np.pi * self.state.offset_hz
        data = (
            self.observation.data
            * (np.exp(rate * self.model.times_s) * self.observation.coverage).astype(np.complex64)[:, None]
        )
        return np.asarray(data * (len(data) / (np.vdot(self.signal, data) + np.float32(1e-30))) - self.signal)


def covariance_of(residual: Array) -> Array:
    """Return the covariance over the channels of (samples, channels)."""
    return np.asarray(residual.conj().T @ residual / len(residual))


def whitening_for(covariance: Array) -> Array:
    """Return the matrix that, from the right, gives real and imaginary parts unit variance."""
    variances, vectors = np.linalg.eigh(covariance)
    variances = variances + _DIAGONAL_LOADING * variances[len(variances) // 2] + 1e-5 / len(variances)
    return np.asarray(vectors * np.sqrt(2 / variances), np.complex64)


def fixed_effects_step(
    linearisation: Linearisation, extra: Array | None = None, *, whiten: bool = False
) -> tuple[Array, float]:
    """Return a Gauss-Newton step without random effects, and the misfit before it.

    The step ends with the sizes of any `extra` effects.
    """
    effects, residual = linearisation.effects(0 if extra is None else len(extra)), linearisation.residual
    if extra is not None:
        effects[len(PRIOR_SDS) :] = extra
    power = float(np.vdot(residual, residual).real) / len(residual)
    variance = power + 1e-4
    if whiten:
        whitening = whitening_for(covariance_of(residual))
        effects, residual, variance = effects @ whitening, residual @ whitening, 2.0 * len(whitening)
    rows, prior_sds = effects.reshape(len(effects), -1).view(np.float32), np.ones(len(effects))
    prior_sds[: len(PRIOR_SDS)] = PRIOR_SDS
    # Far from the pose the residual is no noise, and the field's terms would only soak it up.
    prior_sds[FREQUENCY : SLOPE.stop] /= 1 + 300 * power
    step = np.linalg.solve(
        rows @ rows.T + np.diag(variance / prior_sds**2), rows @ residual.ravel().view(np.float32)
    )
    return step, power / (1 + power)
