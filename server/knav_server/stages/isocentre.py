"""The table's offset. Gadgets work about the isocentre; regions and NIfTI files are in DICOM's coordinates.

A point at x from the isocentre is at `x + Header.table_mm` in DICOM.
"""

from collections.abc import Sequence

from knav.arrays import Array
from knav.volume import Volume


def volume_about_isocentre(volume: Volume, table_mm: Sequence[float]) -> Volume:
    return Volume(volume.data, affine_in_dicom(volume.affine, [-x for x in table_mm]))


def affine_in_dicom(affine: Array, table_mm: Sequence[float]) -> Array:
    moved = affine.astype(float)
    moved[:3, 3] += table_mm
    return moved
