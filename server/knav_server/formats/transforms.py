"""Registrations as ANTs, fMRIPrep and FSL write them.

Each says, for a point of the reference image, where the moving image is sampled.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from knav.anatomy.warps import Affine, Composite, DisplacementField, Warp
from knav.arrays import Array
from knav.errors import InputError
from knav.regions.spaces import RAS_TO_LPS
from knav.text import decode_text
from knav_server.formats import nifti

_FNIRT_COEFFICIENTS = (2007, 2008, 2009)
_MOST_TEXT_BYTES = 1 << 20
_SCALES = (0.5, 2.0)
"""The least and the greatest factor by which one head can differ from another in size."""


def load_transform(paths: Sequence[Path], moving: Path | None, reference: Path | None) -> Warp:
    """Read and compose transforms, in the order of antsApplyTransforms. Only FSL's need the two images."""
    return Composite([step for path in paths for step in _steps(path, moving, reference)])


def _steps(path: Path, moving: Path | None, reference: Path | None) -> list[Warp]:
    from nitransforms.io import itk

    if path.name.endswith((".nii", ".nii.gz")):
        image = nifti.open_image(path)
        if len(image.shape) == 5 and image.shape[3:] == (1, 3):
            return [DisplacementField(_vectors(path, image), nifti.patient_affine(image))]
        return [_fnirt(path, image, moving)]
    with _reading(path):
        if h5py.is_hdf5(path):  # ITK applies the last of a composite first
            return [_of_itk(path, each) for each in reversed(itk.ITKCompositeH5.from_filename(path))]
        with path.open("rb") as file:
            if b"Transform_" in (start := file.read(64)) or b"MatrixOffset" in start:
                return [_of_itk(path, itk.ITKLinearTransform.from_filename(path))]
        if path.stat().st_size > _MOST_TEXT_BYTES:
            raise ValueError
        if "Insight Transform" in (text := decode_text(path.read_bytes())):
            return [_of_itk(path, itk.ITKLinearTransform.from_string(text))]
        matrix = np.array(text.split(), float).reshape(4, 4)
        return [_affine(path, np.linalg.inv(matrix @ _to_fsl(path, moving)) @ _to_fsl(path, reference))]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # nitransforms lets every kind through
        cause = error.strerror if isinstance(error, OSError) else None
        raise InputError(
            f"{path}: {cause or 'is no affine or warp of ANTs, fMRIPrep, FLIRT or FNIRT'}"
        ) from None


def _of_itk(path: Path, part: Any) -> Warp:
    """Return an ITK transform in LPS, from the RAS in which nitransforms gives it."""
    if hasattr(part, "to_ras"):
        return _affine(path, nifti.LPS_TO_RAS @ part.to_ras() @ nifti.LPS_TO_RAS)
    vectors = _vectors(path, part) * RAS_TO_LPS.astype(np.float32)[:, None, None, None]
    return DisplacementField(vectors, nifti.LPS_TO_RAS @ part.affine)


def _affine(path: Path, matrix: Array) -> Affine:
    is_sound = (
        np.isfinite(matrix).all() and np.linalg.det(matrix) > 0 and np.allclose(matrix[3], [0, 0, 0, 1])
    )
    if not (is_sound and all(_SCALES[0] < s < _SCALES[1] for s in np.linalg.svdvals(matrix[:3, :3]))):
        raise InputError(f"{path}: mirrors the head, or changes its size by more than twofold")
    return Affine(matrix)


def _vectors(path: Path, image: nifti.Image) -> Array:
    with nifti.reading(path):
        vectors = np.moveaxis(np.asarray(image.dataobj, np.float32).reshape(*image.shape[:3], 3), -1, 0)
    if not np.isfinite(vectors).all():
        raise InputError(f"{path}: holds NaN or infinity")
    return np.ascontiguousarray(vectors)


def _fnirt(path: Path, image: nifti.Image, moving: Path | None) -> Warp:
    """Return a field on the reference's grid, of places in the moving image or of displacements to them."""
    if int(image.header["intent_code"]) in _FNIRT_COEFFICIENTS:
        raise InputError(f"{path}: holds FNIRT's coefficients; make a field with fnirtfileutils --withaff")
    if image.shape[3:] != (3,):
        raise InputError(f"{path}: is an image, and no field of displacements")
    affine, vectors = nifti.patient_affine(image), _vectors(path, image).reshape(3, -1).T
    points_mm = Affine(affine).apply(np.indices(image.shape[:3]).reshape(3, -1).T)
    own = Affine(_fsl_coordinates(image)).apply(points_mm)
    # The file does not say which it holds, and FSL too tells them apart by their spread.
    is_absolute = (vectors - own).std(axis=0).sum() < vectors.std(axis=0).sum()
    sources_mm = Affine(_to_fsl(path, moving)).inverse().apply(vectors if is_absolute else own + vectors)
    return DisplacementField((sources_mm - points_mm).T.reshape(3, *image.shape[:3]), affine)


def _to_fsl(path: Path, image: Path | None) -> Array:
    if image is None:
        raise InputError(f"{path}: is FSL's, and means nothing without its images; set anatomy.template")
    return _fsl_coordinates(nifti.open_image(image))


def _fsl_coordinates(image: nifti.Image) -> Array:
    """Return the affine from LPS to FSL's scaled voxels.

    Their first axis is reversed if the image is right-handed.
    """
    affine = nifti.patient_affine(image)
    scaled = np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1.0])
    if np.linalg.det(affine) > 0:
        scaled[0] = np.array([-1, 0, 0, image.shape[0] - 1]) * scaled[0, 0]
    return np.asarray(scaled @ np.linalg.inv(affine))
