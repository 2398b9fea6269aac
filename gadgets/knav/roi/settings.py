"""The former home of the `[roi]` table, which is now in `knav.regions.settings`."""

from knav.regions.settings import MAX_REGIONS

__all__ = ["MAX_REGIONS"]
