"""Region signals straight from 2-D k-space, by generalised PSWF filters (Lindquist et al. 2006)."""

from knav.regions.shapes import Region
from knav.roi.gadget import RoiGadget
from knav.roi.settings import RoiSettings

__all__ = ["Region", "RoiGadget", "RoiSettings"]
