"""Region signals straight from k-space, by generalised PSWF filters (Lindquist et al. 2006).

`planning` places the regions on a slice and chooses a designer, `pswf` or `per_coil`. Both give `Filters`,
which the `runtime` moves with the head and applies to each frame.
"""

from knav.regions.settings import RoiSettings
from knav.regions.shapes import Region
from knav.roi.gadget import RoiGadget

__all__ = ["Region", "RoiGadget", "RoiSettings"]
