"""The B0 field that susceptibility makes, without aliasing (Lee), and how it changes as the head turns."""

from knav.field.convolution import FieldSolver
from knav.field.gadget import FieldGadget, FieldSettings
from knav.field.shim import ShimModel

__all__ = ["FieldGadget", "FieldSettings", "FieldSolver", "ShimModel"]
