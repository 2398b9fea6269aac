"""One file of a registration, and what the readers of all tools share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from knav.anatomy.warps import Affine, Warp
from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.typed import Numbers

UNKNOWN = "is no affine or warp of ANTs, fMRIPrep, FLIRT or FNIRT, nor of FreeSurfer, SPM or AFNI"
Moving = Literal["subject", "template"]
_SCALES = (0.5, 2.0)
"""The least and the greatest factor by which one head can differ from another in size."""


class Step(NamedTuple):
    """The map of one file, from the reference image's points to the moving image's."""

    path: Path
    warp: Warp
    coordinates: Literal["lps", "fsl", "afni"] = "lps"
    """FSL's are each image's scaled voxels. AFNI's are LPS, with each image's obliquity ignored."""
    to_fsl: Array | None = None
    """The affine from LPS to FSL's coordinates of the reference image, if the file has that image's grid."""
    moving: Moving | None = None
    """The image that the file resamples, if its header says."""
    is_inverted: bool = False
    """Whether its inverse is to be applied."""


def checked_affine(matrix: Array) -> Affine:
    """Return a 4 × 4 matrix as a map, if it can take one head onto another."""
    if not np.isfinite(matrix).all():
        raise InputError("holds NaN or infinity")
    if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4):
        raise InputError("is no affine matrix: its last row is not 0 0 0 1")
    scales = np.linalg.svdvals(matrix[:3, :3])
    if not (_SCALES[0] < scales.min() and scales.max() < _SCALES[1] and np.linalg.det(matrix[:3, :3]) > 0):
        raise InputError("mirrors the head, or changes its size by more than twofold")
    return Affine(np.vstack([matrix[:3], [0, 0, 0, 1]]))


def checked_vectors(vectors: Array) -> Array:
    """Return a field's vectors, if they are finite and not all zero."""
    vectors = np.ascontiguousarray(vectors, np.float32)
    if not np.isfinite(vectors).all():
        raise InputError("holds NaN or infinity")
    if not vectors.any():
        raise InputError("is an empty field: every displacement is zero")
    return vectors


def numbers(words: Iterable[str]) -> Array:
    """Read decimal numbers, and the hexadecimal ones that some versions of FLIRT write."""
    cells = list(words)
    number = Numbers(cells)
    try:
        return np.array([float.fromhex(cell) if "0x" in cell.lower() else number(cell) for cell in cells])
    except (ValueError, OverflowError):
        raise InputError("holds a damaged hexadecimal number") from None
