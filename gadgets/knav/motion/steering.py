"""What the scanner is told to play: the measured pose, optionally smoothed, predicted and limited."""

import numpy as np
from pydantic import Field, PositiveFloat

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.settings import Settings


class SteeringSettings(Settings):
    """Filters on the pose that is fed back to the scanner: keys of the `[feedback]` table.

    They change `PoseResult.sent` and never the measured pose. Smoothing comes first, then prediction, then
    the limits; the first two need time stamps. All are off by default.
    """

    max_rotation_deg: PositiveFloat | None = None
    """The largest rotation from the reference that is sent; a larger one is scaled back."""
    max_translation_mm: PositiveFloat | None = None
    """The largest translation from the reference that is sent; a larger one is scaled back."""
    max_step_deg: PositiveFloat | None = None
    """The most that the rotation sent may change from one navigator to the next."""
    max_step_mm: PositiveFloat | None = None
    """The most that the translation sent may change from one navigator to the next."""
    smoothing_s: float = Field(default=0.0, ge=0)
    """The time constant of an exponential filter on the pose."""
    prediction_s: float = Field(default=0.0, ge=0)
    """How far the pose is extrapolated along its velocity, to make up for the scanner's delay."""


class Steering:
    """Turns each measured pose into the one that is `sent`, and says whether that was `limited`."""

    def __init__(self, settings: SteeringSettings) -> None:
        self._settings = settings
        self._off = not any(getattr(settings, name) for name in SteeringSettings.model_fields)
        self.sent = Pose()
        self.limited = False
        self._smooth, self._velocity = Pose(), np.zeros(6)
        self._time_s: float | None = None

    def update(self, pose: Pose, time_s: float) -> None:
        """Take a measured pose, and set `sent` and `limited`."""
        if self._off:
            self.sent = pose
            return
        settings = self._settings
        wanted = _between(Pose(), self._filter(pose, time_s))
        allowed = _clip(wanted, settings.max_rotation_deg, settings.max_translation_mm)
        step = _between(self.sent, _moved(Pose(), allowed))
        taken = _clip(step, settings.max_step_deg, settings.max_step_mm)
        self.sent = _moved(self.sent, taken)
        self.limited = not (np.array_equal(wanted, allowed) and np.array_equal(step, taken))

    def hold(self, pose: Pose) -> None:
        """Go to a pose within the limits, and forget the motion so far."""
        self._time_s, self._velocity = None, np.zeros(6)
        self.update(pose, 0.0)
        self._time_s = None

    def _filter(self, pose: Pose, time_s: float) -> Pose:
        """Smooth the pose exponentially, and then extrapolate it along its velocity."""
        elapsed_s, self._time_s = (0.0 if self._time_s is None else time_s - self._time_s), time_s
        if elapsed_s <= 0:
            self._smooth = pose
            return pose
        smoothing_s, prediction_s = self._settings.smoothing_s, self._settings.prediction_s
        step = _between(self._smooth, pose) * (-np.expm1(-elapsed_s / smoothing_s) if smoothing_s else 1.0)
        self._smooth = _moved(self._smooth, step)
        # Averaged over the time it is carried forward, so that a jump is overshot by less than its size.
        share = -np.expm1(-elapsed_s / prediction_s) if prediction_s else 0.0
        self._velocity += share * (step / elapsed_s - self._velocity)
        return _moved(self._smooth, self._velocity * prediction_s)


def _between(start: Pose, end: Pose) -> Array:
    """Return the rotation vector and the shift that lead from one pose to another, (6,)."""
    turned = Pose(end.rotation @ start.rotation.T).rotation_vector
    return np.concatenate([turned, end.translation_mm - start.translation_mm])


def _moved(pose: Pose, step: Array) -> Pose:
    return Pose(turn(step[:3]) @ pose.rotation, pose.translation_mm + step[3:])


def _clip(step: Array, degrees: float | None, mm: float | None) -> Array:
    limits = np.array([np.radians(degrees or np.inf), mm or np.inf])
    return np.asarray(step / np.repeat(np.maximum(np.linalg.norm(step.reshape(2, 3), axis=1) / limits, 1), 3))
