"""The signal of brain regions, straight from 2-D k-space."""

from knav.roi.gadget import RoiGadget, RoiSettings
from knav.roi.regions import Region

__all__ = ["Region", "RoiGadget", "RoiSettings"]
