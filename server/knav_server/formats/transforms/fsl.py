"""FSL's coordinates, and FNIRT's spline coefficients in them."""

from pathlib import Path

import numpy as np

from knav.anatomy.warps import DisplacementField, Warp
from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats import nifti
from knav_server.formats.transforms.step import Step, checked_affine

EXPAND = "make a field with fnirtfileutils --withaff"


def coordinates(image: nifti.Image) -> Array:
    """Return the affine from LPS to FSL's scaled voxels.

    Their first axis is reversed if the image is right-handed.
    """
    affine = nifti.patient_affine(image)
    scaled = np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1.0])
    if np.linalg.det(affine) > 0:
        scaled[0] = np.array([-1, 0, 0, image.shape[0] - 1]) * scaled[0, 0]
    return np.asarray(scaled @ np.linalg.inv(affine))


def entry(step: Step, image: Path | None, *, has_its_grid: bool) -> Array:
    """Return the affine from LPS to FSL's coordinates at one end of a chain, where `image` lies."""
    if has_its_grid and step.to_fsl is not None:
        return step.to_fsl
    if image is None:
        raise InputError(f"{step.path}: is FSL's, and means nothing without its images; set anatomy.template")
    return coordinates(nifti.open_image(image))


def cubic_splines(image: nifti.Image, coefficients: Array) -> Warp:
    """Return the map of a file from `fnirt --cout`, whose coefficients are (3, x, y, z).

    Its sform is FLIRT's matrix, its pixdim the knots' spacing in voxels, and its intent's parameters the size
    of those voxels. The first knot lies one spacing before the first voxel.
    """
    spacing = image.header["pixdim"][1:4].astype(float)
    knots_mm = spacing * [image.header[f"intent_p{axis}"] for axis in "123"]
    if not (np.isfinite(knots_mm).all() and knots_mm.min() > 0 and spacing.min() >= 2):
        raise InputError(f"holds FNIRT's coefficients without a usable spacing of their knots; {EXPAND}")
    grid = np.diag([*knots_mm, 1.0])
    grid[:3, 3] = -knots_mm
    linear = np.linalg.inv(checked_affine(image.header.get_sform()).matrix)
    return DisplacementField(coefficients, grid, linear, order=3)
