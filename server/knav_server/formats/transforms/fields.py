"""Nonlinear transforms as NIfTI images, told apart by their intent, description and extensions."""

import math
import re
from enum import Enum, auto
from pathlib import Path

import numpy as np

from knav.anatomy.warps import Affine, DisplacementField, Warp, fitted_affine
from knav.arrays import Array
from knav.errors import InputError
from knav.regions.spaces import RAS_TO_LPS
from knav_server.formats import nifti
from knav_server.formats.transforms import fsl
from knav_server.formats.transforms.step import Moving, Step, checked_affine, checked_vectors
from knav_server.formats.typed import naming
from knav_server.system.memory import require_memory

CONVERT_MORPH = "convert it with mri_warp_convert --outitk"
_AFNI_EXTENSION, _FREESURFER_EXTENSION = 4, 14
_PROBES_PER_AXIS = 16


class _Kind(Enum):
    ITK = auto()
    """Displacements in LPS."""
    NIFTI = auto()
    """Displacements in RAS, as the standard defines them."""
    AFNI = auto()
    SPM = auto()
    """Positions in RAS."""
    FNIRT = auto()
    """Displacements or positions, in FSL's coordinates."""
    FNIRT_SPLINES = auto()


_INTENTS = {1006: _Kind.NIFTI, 1007: _Kind.ITK, 2006: _Kind.FNIRT, 2007: _Kind.FNIRT_SPLINES}
_UNREAD_INTENTS = {
    2008: f"holds FNIRT's coefficients of cosines; {fsl.EXPAND}",
    2009: f"holds FNIRT's coefficients of quadratic splines; {fsl.EXPAND}",
    **dict.fromkeys((2016, 2017, 2018), "is a field of FSL's topup, which is no registration"),
}
_UNREAD_LABELS = {
    "NREG_TRANS": "is a transform of NiftyReg's, which is not read",
    "MRtrix": "is a warp of MRtrix's, which is not read",
    "Flow Field|Velocity": "is a flow field of SPM's; make a y_*.nii of it with SPM's Deformations utility",
}
_SPM_MOVING: dict[str, Moving] = {"Deformation": "subject", "Inverse Deformation": "template"}


def read(path: Path) -> Step:
    """Read a field of displacements, positions or spline coefficients."""
    image = nifti.open_image(path)
    with naming(path):
        kind = _kind(path.name, image)
        require_memory(16 * math.prod(image.shape), "its field")
    if kind not in (_Kind.FNIRT, _Kind.FNIRT_SPLINES):
        nifti.require_placed(path, image)
    with nifti.reading(path):
        vectors = np.moveaxis(np.asarray(image.dataobj, np.float32).reshape(*image.shape[:3], 3), -1, 0)
    with naming(path):
        return _step(path, kind, image, vectors)


def _text(image: nifti.Image, field: str) -> str:
    return str(image.header[field].item().partition(b"\0")[0].decode("latin-1").strip())


def _kind(name: str, image: nifti.Image) -> _Kind:
    intent, description = int(image.header["intent_code"]), _text(image, "descrip")
    labels, extensions = f"{_text(image, 'intent_name')} {description}", image.header.extensions.get_codes()
    if intent in _UNREAD_INTENTS:
        raise InputError(_UNREAD_INTENTS[intent])
    if image.shape[3:] not in ((3,), (1, 3)):
        raise InputError("is an image, and no field of displacements in three dimensions")
    if _FREESURFER_EXTENSION in extensions:
        raise InputError(f"is a warp of FreeSurfer's; {CONVERT_MORPH}")
    for pattern, cause in _UNREAD_LABELS.items():
        if re.search(pattern, labels):
            raise InputError(cause)
    if intent in (0, 1007) and re.match(r"Mapping| (Inverse )?Deformation", labels):
        return _Kind.SPM
    if intent in _INTENTS:
        return _INTENTS[intent]
    # These tools set no intent, or lose it when they copy a field.
    has_five_axes = len(image.shape) == 5
    if not intent and has_five_axes and _AFNI_EXTENSION in extensions:
        return _Kind.AFNI
    if not intent and has_five_axes and re.match("i?y_", name, re.I):
        return _Kind.SPM
    if not intent and has_five_axes and re.search(r"\d(Inverse)?Warp\.", name, re.I):
        return _Kind.ITK
    if not intent and not has_five_axes and re.match(r"FSL|\d+\.\d", description):
        return _Kind.FNIRT
    raise InputError(
        f"is a field that does not declare its convention: its intent_code is {intent}. Set that to 1007 if "
        "it is ANTs' or ITK's, to 2006 if FSL's, or to 1006 for displacements in RAS"
    )


def _step(path: Path, kind: _Kind, image: nifti.Image, vectors: Array) -> Step:
    if kind is _Kind.FNIRT_SPLINES:
        return Step(path, fsl.cubic_splines(image, checked_vectors(vectors)), "fsl")
    grid = nifti.patient_affine(image)
    if kind in (_Kind.SPM, _Kind.NIFTI):
        vectors = vectors * RAS_TO_LPS.astype(np.float32)[:, None, None, None]
    if kind is _Kind.SPM:
        return Step(path, _of_positions(vectors, grid), moving=_SPM_MOVING.get(_text(image, "descrip")))
    vectors = checked_vectors(vectors)
    if kind is _Kind.FNIRT:  # the file does not say which it holds, and FSL too tells by the values
        grid = (to_fsl := fsl.coordinates(image)) @ grid
        positions = vectors if _holds_positions(vectors, grid) else vectors + _on_grid(grid, vectors.shape)
        return Step(path, _of_positions(positions, grid), "fsl", to_fsl)
    if _holds_positions(vectors, grid):
        raise InputError("declares displacements, but holds positions, as a deformation of SPM's does")
    return Step(path, DisplacementField(vectors, grid), "afni" if kind is _Kind.AFNI else "lps")


def _on_grid(affine: Array, shape: tuple[int, ...]) -> Array:
    """Return where an affine takes each voxel, in the shape of a field, (3, x, y, z)."""
    x, y, z, one = affine[:3].T.astype(np.float32)[..., None, None, None]
    i, j, k = np.ix_(*(np.arange(count, dtype=np.float32) for count in shape[1:]))
    return np.asarray(one + x * i + y * j + z * k)


def _trend(vectors: Array, grid: Array) -> Array:
    """Return the affine function of position that fits a field's vectors best."""
    steps = np.array(vectors.shape[1:]) // _PROBES_PER_AXIS + 1
    probes = np.moveaxis(vectors[:, :: steps[0], :: steps[1], :: steps[2]], 0, -1)
    is_known = np.isfinite(probes).all(axis=-1)
    if not is_known.any():
        raise InputError("is an empty field: it holds only NaN")
    return fitted_affine(Affine(grid).apply(np.argwhere(is_known) * steps), probes[is_known]).matrix


def _holds_positions(vectors: Array, grid: Array) -> bool:
    """Return whether the vectors grow along every direction. Displacements do not along a rotation's axis."""
    slopes = _trend(vectors, grid)[:3, :3]
    return bool(np.isfinite(slopes).all() and np.linalg.svdvals(slopes).min() > 0.5)


def _of_positions(positions_mm: Array, grid: Array) -> Warp:
    """Return the map to these positions. Where they are NaN, as SPM's can be, it follows their trend."""
    if not _holds_positions(positions_mm, grid):
        raise InputError("does not hold the positions of a head, as a deformation does")
    linear = checked_affine(_trend(positions_mm, grid)).matrix
    rest_mm = np.nan_to_num(positions_mm - _on_grid(linear @ grid, positions_mm.shape), posinf=0, neginf=0)
    return DisplacementField(np.ascontiguousarray(rest_mm), grid, linear)
