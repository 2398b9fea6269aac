"""Registrations as ANTs, ITK, FSL, FreeSurfer, SPM and AFNI write them.

A file is told by what it declares. Each is read as the map that takes a point of the reference image to where
the moving image is sampled.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from nibabel.affines import obliquity

from knav.anatomy.warps import Affine, Composite, Warp
from knav.errors import InputError
from knav.text import plain_spaces
from knav_server.formats import nifti
from knav_server.formats.transforms import fields, fsl, itk, matrices
from knav_server.formats.transforms.step import UNKNOWN, Step
from knav_server.formats.typed import naming, read_text

_MOST_TEXT_MIB, _OBLIQUE_DEG = 64, 0.01
_FIELD_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img")
_UNREAD_SUFFIXES = {
    (".m3z", ".m3d"): f"is a morph of FreeSurfer's; {fields.CONVERT_MORPH}",
    (".mgz", ".mgh"): f"{UNKNOWN}. If it is a warp of FreeSurfer's, {fields.CONVERT_MORPH}",
    (".head", ".brik", ".brik.gz"): "is a dataset of AFNI's; convert a warp with 3dAFNItoNIFTI",
    (".mha", ".mhd", ".nrrd", ".nhdr"): "is a MetaImage or NRRD file; save a displacement field as NIfTI",
    (".x5",): "is an X5 file, which is not read; give the transform that it was made from",
}


@np.errstate(all="ignore")  # what overflows is refused as infinite
def load_step(path: Path) -> Step:
    """Read one file of a registration. Raises InputError for one that is not understood."""
    name = path.name.lower()
    with naming(path), path.open("rb") as file:
        if not (start := file.read(128)):
            raise InputError("is empty")
    if name.endswith(_FIELD_SUFFIXES):
        return fields.read(path)
    with naming(path):
        for suffixes, cause in _UNREAD_SUFFIXES.items():
            if name.endswith(suffixes):
                raise InputError(cause)
        if start.startswith(b"MATLAB"):
            raise InputError(
                "is a MATLAB file, as SPM's _sn.mat and _seg8.mat are; give SPM's deformation y_*.nii, which "
                "its Deformations utility or Segment writes"
            )
        if h5py.is_hdf5(path):
            return Step(path, itk.from_hdf5(path))
        if re.match(rb".{19}\0\w+_(float|double)_\d", start, re.S):
            return Step(path, itk.from_matlab(path))
        if start.startswith(b"\x1f\x8b"):
            raise InputError(f"{UNKNOWN}: it is compressed, and its name does not end in .nii.gz")
        text = plain_spaces(read_text(path, _MOST_TEXT_MIB))
        if re.search(r"^ *(# *Insight Transform|Transform:)", text, re.M):
            return Step(path, itk.from_text(text))
        return matrices.read(path, text)


def composed(steps: Sequence[Step], moving: Path | None, reference: Path | None) -> Warp:
    """Compose steps in the order of antsApplyTransforms, as a map in LPS. Only FSL's need the two images."""
    warps = [step.warp.inverse() if step.is_inverted else step.warp for step in steps]
    if of_afni := [step for step in steps if step.coordinates == "afni"]:
        _require_upright(of_afni[0], moving, reference)
    if not (of_fsl := [step for step in steps if step.coordinates == "fsl"]):
        return Composite(warps)
    if len(of_fsl) < len(steps):
        raise InputError(
            f"{of_fsl[0].path}: is FSL's, and cannot be chained with another tool's, since the image between "
            "them is unknown"
        )
    first, last = steps[0], steps[-1]
    into = fsl.entry(first, reference, has_its_grid=not first.is_inverted)
    out_of = fsl.entry(last, moving, has_its_grid=last.is_inverted)
    return Composite([Affine(into), *warps, Affine(out_of).inverse()])


def _require_upright(step: Step, *images: Path | None) -> None:
    for image in filter(None, images):
        if np.degrees(obliquity(nifti.open_image(image).affine)).max() > _OBLIQUE_DEG:  # type: ignore[no-untyped-call]
            raise InputError(
                f"{step.path}: is AFNI's, whose coordinates ignore that {image} is oblique; register, and "
                "give, the image that 3dWarp -deoblique makes"
            )
