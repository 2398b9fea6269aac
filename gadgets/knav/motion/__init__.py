"""Head pose from spherical navigators."""

from knav.motion.gadget import MotionGadget, MotionSettings

__all__ = ["MotionGadget", "MotionSettings"]
