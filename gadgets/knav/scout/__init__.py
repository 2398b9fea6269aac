"""The scout: a fast multi-echo volume that shows the head, its fat, its field and the coils."""

from knav.scout.gadget import ScoutGadget

__all__ = ["ScoutGadget"]
