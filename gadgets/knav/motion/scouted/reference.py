"""From the head's pose relative to the scout to its pose relative to the reference, with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.scouted.gls import Fit, Solution
from knav.motion.tracker import HEAD_RADIUS_MM, Estimate, distance_about_mm

_HZ_PER_MM = 42.577e-3  # of 1 µT/m


@dataclass(frozen=True)
class UncertaintyLimits:
    """Set on the Bloch simulation of Colin27. A misfit is a share of the energy, here beyond the noise's."""

    warning_misfit: float = 0.04
    """Above it there is a notice. The whole person leaves 0.005 at rest, and 0.015 at 5°."""
    bias_gain: float = 3.5
    """Model error is not white, and moves the pose this much more than noise of its power."""
    doubling_misfit: float = 0.03
    """The misfit at which it is twice that."""
    reference_share: float = 0.7
    far_mm: float = 8.0
    """The notice blames the scout if the reference left this share of `warning_misfit`, and else the
    distance from the reference if that is beyond `far_mm`."""
    still_sigmas: float = 2.5
    max_shots: int = 16
    """While the head is within so many standard deviations of the reference, so many shots join its mean."""


LIMITS = UncertaintyLimits()


@dataclass(frozen=True, eq=False)
class Measurement:
    fit: Fit
    solution: Solution
    """Of this navigator, or of the one whose weights fitted it."""
    applied_ut_per_m: tuple[float, float, float]
    """What the scanner said it subtracts."""
    is_sketched: bool = False
    """Whether the fit is the sketch's, whose misfit says little of the scout."""

    @property
    def variances(self) -> tuple[float, float]:
        """Of the rotation vector and the shift, per unit of misfit and summed over the axes."""
        (rotation, shift), misfit = self.solution.variances, self.fit.misfit + 1e-12
        return rotation / misfit, shift / misfit

    @property
    def field_hz(self) -> Array:
        """The mean and the slope per mm over the brain, with the scanner's own terms put back."""
        sign = self.solution.design.linearisation.model.head.field_sign
        if not any(self.applied_ut_per_m):
            return self.fit.brain_hz
        return np.asarray(self.fit.brain_hz + sign * _HZ_PER_MM * np.array([0, *self.applied_ut_per_m]))


class ReferencePose:
    """Its own noise is in every pose, so it is the mean of the shots before the head first moves."""

    def __init__(self, measurements: Sequence[Measurement], pose: Pose | None = None) -> None:
        """With a `pose`, that is the reference's for good, and the shots give only its field."""
        first = measurements[0]
        self.misfit, self._noise = first.fit.misfit, first.solution.noise_share
        self._model = first.solution.design.linearisation.model
        self._poses, self._count = [each.fit.state.pose for each in measurements], len(measurements)
        self._field_hz = np.mean([each.field_hz for each in measurements], axis=0)
        self.pose, self._is_open = pose or _mean(self._poses), pose is None
        self._inverse = self.pose.inverse()

    def estimate(self, measurement: Measurement) -> Estimate:
        fit, centre_mm = measurement.fit, self._model.centre_mm
        away_mm = distance_about_mm(fit.state.pose, self.pose, centre_mm)
        # The sketch's samples are too far apart to tell the noise.
        noise = self._noise if measurement.is_sketched else measurement.solution.noise_share
        excess = max(fit.misfit - noise, 0.0)
        error = noise + self._noise / self._count + self._model_error(excess, away_mm)
        rotation, shift = measurement.variances

        hz, *slope = (measurement.field_hz - self._field_hz).tolist()
        # The pose's shift is the isocentre's.
        lever_mm = math.hypot(
            *(np.dot(fit.state.pose.rotation, centre_mm) + fit.state.pose.translation_mm).tolist()
        )
        x, y, z = (self._model.head.field_sign * each / _HZ_PER_MM for each in slope)
        pose = fit.state.pose @ self._inverse
        is_poor = excess > LIMITS.warning_misfit and (away_mm > LIMITS.far_mm or not measurement.is_sketched)
        return Estimate(
            pose=pose,
            offset_hz=hz,
            quality=1 - fit.misfit,
            uncertainty_deg=math.degrees(math.sqrt(error * rotation)),
            uncertainty_mm=math.sqrt(error * (shift + rotation * lever_mm**2 * 2 / 3)),
            warning=self._warning(away_mm) if is_poor else None,
            shim_ut_per_m=(x, y, z),
        )

    def _model_error(self, excess: float, away_mm: float) -> float:
        """The share of noise that would move the pose as much as the misfit's `excess` over noise does."""
        # Model error that the reference had too cancels, until the head has moved a millimetre or so.
        uncancelled = max(min(1.0, 0.1 + away_mm) ** 2 * excess, excess - (self.misfit - self._noise))
        return uncancelled * (LIMITS.bias_gain * (1 + excess / LIMITS.doubling_misfit)) ** 2

    def join(self, measurement: Measurement) -> None:
        """After its answer: add a shot to the mean, if the head has been still so far."""
        pose, (rotation, shift) = measurement.fit.state.pose, measurement.variances
        noise = self._noise * (1 + 1 / self._count)
        still_mm2 = LIMITS.still_sigmas**2 * noise * (HEAD_RADIUS_MM**2 * rotation + shift)
        self._is_open = (
            self._is_open
            and self._count < LIMITS.max_shots
            and distance_about_mm(pose, self.pose, self._model.centre_mm) ** 2 < still_mm2
        )
        if self._is_open:
            self._poses.append(pose)
            self.pose, self._count = _mean(self._poses), self._count + 1
            self._inverse = self.pose.inverse()

    def _warning(self, away_mm: float) -> str:
        if self.misfit - self._noise > LIMITS.reference_share * LIMITS.warning_misfit:
            cause = (
                "the scout does not fit even the reference navigator. The head may have moved during the "
                "scout, the gradients may need trajectory.impulse_response, the imaging pulses may saturate "
                "much of the head, or the coils may see much of the body"
            )
        elif away_mm > LIMITS.far_mm:
            cause = "the head is far from where the scout saw it, so the coils and the field are only guessed"
        else:
            cause = "navigators no longer fit the scout: the jaw, the saturation or a coil may have changed"
        return f"poses are less certain: {cause}"


def _mean(poses: Sequence[Pose]) -> Pose:
    if len(poses) == 1:
        return poses[0]
    rotation = Rotation.from_matrix([pose.rotation for pose in poses]).mean().as_matrix()
    return Pose(rotation, np.mean([pose.translation_mm for pose in poses], axis=0))
