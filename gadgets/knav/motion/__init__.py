"""Head pose from spherical navigators."""

from knav.motion.gadget import MotionGadget, MotionSettings
from knav.motion.steering import SteeringSettings

__all__ = ["MotionGadget", "MotionSettings", "SteeringSettings"]
