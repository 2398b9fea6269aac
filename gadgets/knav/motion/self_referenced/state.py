"""What a navigator is registered to the reference by."""

from dataclasses import dataclass

from knav.geometry import Pose
from knav.motion import rigid

DECAY, SHIFT, FREQUENCY, PHASE_STEP = 0, slice(1, 4), 4, 5
"""The order of `RegistrationState.scalars`, and of the rows of `ShellSampling.rates`."""


@dataclass(frozen=True, eq=False)
class RegistrationState:
    """The head and its signal, relative to the reference."""

    placement: Pose
    """The map from the reference's frame to the navigator's."""
    decay_per_s: float = 0.0
    offset_hz: float = 0.0
    phase_step_rad: float = 0.0
    """The phase of the second of two parts, less that of the first."""

    def scalars(self) -> tuple[float, ...]:
        """Return the six parameters that only multiply each sample by a factor."""
        x, y, z = rigid.vector(self.placement.translation_mm)
        return float(self.decay_per_s), x, y, z, float(self.offset_hz), float(self.phase_step_rad)
