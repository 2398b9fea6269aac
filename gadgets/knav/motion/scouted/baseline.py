"""From the head's place in the scout's model to its pose from the reference, and how far to trust that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.refine import EDGE_MM
from knav.motion.scouted.fit import Estimator, Fit
from knav.motion.tracker import Estimate

_HZ_PER_MM = 42.577e-3  # of 1 µT/m


@dataclass(frozen=True)
class Trust:
    """Set on the Bloch simulation of Colin27. A misfit is a share of the energy, here beyond the noise's."""

    doubtful: float = 0.04
    """The whole person leaves 0.005 at rest, and 0.015 at 5°."""
    bias_gain: float = 3.5
    """Model error is not white, and moves the pose this much more than noise of its power."""
    coherent: float = 0.03
    """The misfit at which it is twice that."""
    far_mm: float = 8.0
    still_sigmas: float = 2.5
    most_shots: int = 16
    """While the head is within so many standard deviations of the reference, so many shots join its mean."""


TRUST = Trust()


@dataclass(frozen=True, eq=False)
class Located:
    fit: Fit
    estimator: Estimator
    applied_ut_per_m: tuple[float, float, float]
    """What the scanner said it subtracts."""

    @property
    def field_hz(self) -> Array:
        """The mean and the slope per mm over the brain, with the scanner's own terms put back."""
        sign = self.estimator.tangent.model.head.field_sign
        return np.asarray(self.fit.brain_hz + sign * _HZ_PER_MM * np.array([0, *self.applied_ut_per_m]))


class Baseline:
    """The reference. Its own noise is in every pose, so it is the mean of the shots before the head moves."""

    def __init__(self, located: Sequence[Located], pose: Pose | None = None) -> None:
        """With a `pose`, that is the reference's for good, and the shots give only its field."""
        first = located[0]
        self.misfit, self._noise = first.fit.misfit, first.estimator.noise_share
        self._model = first.estimator.tangent.model
        self._poses, self._count = [each.fit.state.pose for each in located], len(located)
        self._field_hz = np.mean([each.field_hz for each in located], axis=0)
        self.pose, self._is_open = pose or _mean(self._poses), pose is None

    def estimate(self, now: Located) -> Estimate:
        fit, centre_mm = now.fit, self._model.centre_mm
        away_mm = apart_mm(fit.state.pose, self.pose, centre_mm)
        # Model error that the reference had too cancels, until the head has moved a millimetre or so.
        excess = max(fit.misfit - self._noise, 0.0)
        new = max(min(1.0, 0.1 + away_mm) ** 2 * excess, fit.misfit - self.misfit)
        bias = new * (TRUST.bias_gain * (1 + excess / TRUST.coherent)) ** 2
        per_misfit = now.estimator.covariance.diagonal() / (fit.misfit + 1e-12)
        turn, shift = per_misfit[:3].sum(), per_misfit[3:].sum()
        noise = self._noise * (1 + 1 / self._count)

        pose, change_hz = fit.state.pose @ self.pose.inverse(), now.field_hz - self._field_hz
        lever_mm = math.hypot(*fit.state.pose.apply(centre_mm))  # the pose's shift is the isocentre's
        x, y, z = (self._model.head.field_sign * change_hz[1:] / _HZ_PER_MM).tolist()
        if self._is_open:
            self._join(
                fit.state.pose, away_mm**2 < TRUST.still_sigmas**2 * noise * (EDGE_MM**2 * turn + shift)
            )
        return Estimate(
            pose=pose,
            offset_hz=float(change_hz[0]),
            quality=1 - fit.misfit,
            uncertainty_deg=math.degrees(math.sqrt((noise + bias) * turn)),
            uncertainty_mm=math.sqrt((noise + bias) * (shift + turn * lever_mm**2 * 2 / 3)),
            doubt=self._doubt(away_mm) if excess > TRUST.doubtful else None,
            shim_ut_per_m=(x, y, z),
        )

    def _join(self, pose: Pose, is_still: bool) -> None:
        self._is_open = is_still and self._count < TRUST.most_shots
        if self._is_open:
            self._poses.append(pose)
            self.pose, self._count = _mean(self._poses), self._count + 1

    def _doubt(self, away_mm: float) -> str:
        if self.misfit - self._noise > 0.7 * TRUST.doubtful:
            cause = (
                "the scout does not fit even the reference navigator. The head may have moved during the "
                "scout, the gradients may need trajectory.impulse_response, the imaging pulses may saturate "
                "much of the head, or the coils may see much of the body"
            )
        elif away_mm > TRUST.far_mm:
            cause = "the head is far from where the scout saw it, so the coils and the field are only guessed"
        else:
            cause = "navigators no longer fit the scout: the jaw, the saturation or a coil may have changed"
        return f"poses are less certain: {cause}"


def apart_mm(first: Pose, second: Pose, centre_mm: Array) -> float:
    """How far apart two poses put the surface of a head with this centre."""
    shift_mm = math.dist(first.apply(centre_mm), second.apply(centre_mm))
    return math.hypot(shift_mm, EDGE_MM * angle_between(first.rotation, second.rotation))


def _mean(poses: Sequence[Pose]) -> Pose:
    rotation = Rotation.from_matrix([pose.rotation for pose in poses]).mean().as_matrix()
    return Pose(rotation, np.mean([pose.translation_mm for pose in poses], axis=0))
