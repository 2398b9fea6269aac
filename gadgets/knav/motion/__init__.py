"""Rigid head motion from spherical navigators, for prospective motion correction (docs/methods.md).

The `gadget` collects navigators, has `referencing` make a reference of the first, and gives the rest to the
`tracker`. That works over one of two pose models: `scouted` fits a signal model made from a scout, and
`self_referenced` registers each navigator to the reference. The modules beside those two folders serve both.
"""

from knav.motion.gadget import MotionGadget, MotionSettings
from knav.motion.steering import SteeringSettings

__all__ = ["MotionGadget", "MotionSettings", "SteeringSettings"]
