"""From the head's pose relative to the scout to its pose relative to the reference, with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from knav.constants import HZ_PER_MM
from knav.geometry import HEAD_RADIUS_MM, Pose
from knav.motion import rigid
from knav.motion.distance import rigid_distance_mm
from knav.motion.rigid import Vector
from knav.motion.scouted.gls import GlsFit, GlsSolution
from knav.motion.scouted.linearisation import Observation
from knav.motion.tracker import Estimate


@dataclass(frozen=True)
class UncertaintyLimits:
    """These were set on the Bloch simulation of Colin27. Misfits here are beyond the noise's."""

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
    max_navigators: int = 16
    """While the head is within so many standard deviations of the reference, navigators join its mean, up to
    this number."""


LIMITS = UncertaintyLimits()


@dataclass(frozen=True, eq=False)
class HeadMeasurement:
    """One navigator's fit, relative to the scout."""

    fit: GlsFit
    solution: GlsSolution
    """The solution of this navigator, or of the one whose weights fitted it."""
    applied_ut_per_m: Vector
    """The linear field terms that the scanner said it subtracts."""
    sketched: Observation | None = None
    """If the fit is only the sketch's: the whole navigator, which the full model has yet to fit."""

    @property
    def variances(self) -> tuple[float, float]:
        """The variances of the rotation vector and the shift, per unit of misfit and summed over the axes."""
        (rotation, shift), misfit = self.solution.variances, self.fit.misfit + 1e-12
        return rotation / misfit, shift / misfit


class ReferencePose:
    """The pose and the field that estimates are relative to.

    Its own noise is in every pose, so it is the mean of the navigators before the head first moves.
    """

    def __init__(self, measurements: Sequence[HeadMeasurement], pose: Pose | None = None) -> None:
        """A `pose` is the reference's for good, and the measurements then give only its field."""
        first = self._first = measurements[0]
        self.misfit, self._noise = first.fit.misfit, first.solution.noise_share
        grid = first.solution.design.linearisation.model.grid
        self._centre_mm, self._ut_per_m_per_slope = grid.centre, grid.head.field_sign / HZ_PER_MM
        self._offset_hz = float(np.mean([each.fit.brain_offset_hz for each in measurements]))
        self._shim_ut_per_m = rigid.vector(np.mean([self._shim(each) for each in measurements], axis=0))
        self._poses, self._is_open = [each.fit.state.pose for each in measurements], pose is None
        self._set_pose(pose or _mean(self._poses))

    def estimate(self, measurement: HeadMeasurement) -> Estimate:
        """Refer a measurement to the reference, and give it its uncertainty."""
        fit, pose = measurement.fit, rigid.from_pose(measurement.fit.state.pose)
        away_mm = rigid_distance_mm(pose, self._rigid, self._centre_mm)
        # The sketch's samples are too far apart to tell the noise.
        noise = self._noise if measurement.sketched else measurement.solution.noise_share
        excess = max(fit.misfit - noise, 0.0)
        error = noise + self._noise / len(self._poses) + self._model_error(excess, away_mm)
        rotation, shift = measurement.variances
        lever_mm = rigid.length(rigid.applied(pose, self._centre_mm))  # a pose's shift is the isocentre's
        is_poor = excess > LIMITS.warning_misfit and (away_mm > LIMITS.far_mm or not measurement.sketched)
        return Estimate(
            pose=rigid.to_pose(rigid.composed(pose, self._inverse)),
            offset_hz=fit.brain_offset_hz - self._offset_hz,
            quality=1 - fit.misfit,
            uncertainty_deg=math.degrees(math.sqrt(error * rotation)),
            uncertainty_mm=math.sqrt(error * (shift + rotation * lever_mm**2 * 2 / 3)),
            warning=self._warning(away_mm) if is_poor else None,
            shim_ut_per_m=rigid.minus(self._shim(measurement), self._shim_ut_per_m),
        )

    def join(self, measurement: HeadMeasurement) -> None:
        """After its answer, add a navigator to the mean if the head has been still so far."""
        if not self._is_open or measurement is self._first:
            return
        pose, (rotation, shift) = measurement.fit.state.pose, measurement.variances
        noise = self._noise * (1 + 1 / len(self._poses))
        still_mm2 = LIMITS.still_sigmas**2 * noise * (HEAD_RADIUS_MM**2 * rotation + shift)
        away_mm = rigid_distance_mm(rigid.from_pose(pose), self._rigid, self._centre_mm)
        self._is_open = len(self._poses) < LIMITS.max_navigators and away_mm**2 < still_mm2
        if self._is_open:
            self._poses.append(pose)
            self._set_pose(_mean(self._poses))

    def _set_pose(self, pose: Pose) -> None:
        self.pose, self._rigid = pose, rigid.from_pose(pose)
        self._inverse = rigid.inverse(self._rigid)

    def _shim(self, measurement: HeadMeasurement) -> Vector:
        """Return the brain's linear field terms in µT/m, with the scanner's own put back."""
        (x, y, z), scale = measurement.fit.brain_slope_hz_per_mm, self._ut_per_m_per_slope
        return rigid.plus((scale * x, scale * y, scale * z), measurement.applied_ut_per_m)

    def _model_error(self, excess: float, away_mm: float) -> float:
        """Return the share of noise that would move the pose as much as the `excess` misfit does."""
        # Model error that the reference had too cancels, until the head has moved a millimetre or so.
        uncancelled = max(min(1.0, 0.1 + away_mm) ** 2 * excess, excess - (self.misfit - self._noise))
        return uncancelled * (LIMITS.bias_gain * (1 + excess / LIMITS.doubling_misfit)) ** 2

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
