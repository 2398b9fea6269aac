"""Affine transforms as text: FreeSurfer's LTA, MNI's XFM, AFNI's aff12.1D and FLIRT's bare matrix."""

import re
from pathlib import Path

import numpy as np

from knav.anatomy.warps import Warp
from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.nifti import LPS_TO_RAS
from knav_server.formats.transforms.step import UNKNOWN, Step, checked_affine, numbers

_VOX_TO_VOX, _RAS_TO_RAS = "0", "1"
_UNREAD = {
    r"^\s*\(Transform\s": "holds parameters of elastix; write a field with transformix -def all, as NIfTI",
    r"^#.*(command_history|mrtrix)": "is a matrix of MRtrix's, which is not read",
}


def read(path: Path, text: str) -> Step:
    """Read a text file that is not ITK's. FLIRT's alone declares nothing."""
    if text.lstrip().startswith("MNI Transform File"):
        return Step(path, _xfm(re.sub(r"%.*", "", text)))
    bare = re.sub(r"#.*", "", text)
    rows = [line.split() for line in bare.split("\n") if line.strip()]
    if re.search(r"^ *nxforms\s*=", bare, re.M):
        return Step(path, _lta(bare))
    for pattern, cause in _UNREAD.items():
        if re.search(pattern, text[:2000], re.M | re.I):
            raise InputError(cause)
    if not rows:
        raise InputError("is empty")
    if [len(row) for row in rows[:8]] == [1, 1, 1, 1, 4, 4, 4, 4]:
        raise InputError("is FreeSurfer's register.dat, in surface RAS; convert it with lta_convert --inreg")
    words = [word for row in rows for word in row]
    if path.name.lower().endswith("aff12.1d") or "DICOM-to-DICOM" in text:
        return Step(path, checked_affine(_matrix(words, 3, "AFNI's matrix")), "afni")
    if path.suffix.lower() == ".1d":
        raise InputError("is a table of AFNI's, but not the .aff12.1D that 3dAllineate -1Dmatrix_save writes")
    if len(words) != 16:
        raise InputError(f"{UNKNOWN}: it declares no format, and is not FLIRT's four rows of four numbers")
    return Step(path, checked_affine(_matrix(words, 4, "FLIRT's matrix")).inverse(), "fsl")


def _matrix(words: list[str], rows: int, what: str) -> Array:
    if len(words) != 4 * rows:
        raise InputError(f"holds {len(words)} values, where {what} has {4 * rows}")
    return np.vstack([numbers(words).reshape(rows, 4), np.eye(4)[rows:]])


def _from_ras(matrix: Array) -> Warp:
    """Return the map of a matrix that takes the moving image's RAS to the reference image's."""
    return checked_affine(LPS_TO_RAS @ matrix @ LPS_TO_RAS).inverse()


def _xfm(text: str) -> Warp:
    kinds = re.findall(r"Transform_Type\s*=\s*(\w+)", text)
    found = re.search(r"Linear_Transform\s*=([^;]*)", text)
    if kinds != ["Linear"] or not found:
        held = " and ".join(kinds) or "no transform"
        raise InputError(f"is an MNI transform file that holds {held:.80}; only one linear transform is read")
    warp = _from_ras(_matrix(found[1].split(), 3, "an MNI transform"))
    return warp.inverse() if re.search(r"Invert_Flag\s*=\s*True", text) else warp


def _lta(text: str) -> Warp:
    kind, count = (" ".join(_value(text, key)) for key in ("type", "nxforms"))
    if kind not in (_VOX_TO_VOX, _RAS_TO_RAS) or count != "1":
        raise InputError(
            f"is an LTA of FreeSurfer's with {count:.9} transform(s) of type {kind:.9}; convert it to one of "
            "type 0 or 1 with lta_convert --outlta"
        )
    found = re.search(r"^ *1 +4 +4 *\n((?:\s*[-+.\d].*\n?)*)", text, re.M)
    matrix = _matrix(found[1].split() if found else [], 4, "an LTA's matrix")
    if kind == _VOX_TO_VOX:
        source, target = (_voxels_to_ras(text, side) for side in ("src", "dst"))
        matrix = target @ matrix @ np.linalg.inv(source)
    return _from_ras(matrix)


def _voxels_to_ras(text: str, side: str) -> Array:
    block = re.split(r"\w+ volume info", text.partition(f"{side} volume info")[2])[0]
    fields = [numbers(_value(block, key)) for key in ("xras", "yras", "zras", "cras", "voxelsize", "volume")]
    if _value(block, "valid") == ["1"] and all(len(each) == 3 for each in fields):
        *axes, centre_mm, voxel_mm, shape = fields
        affine = np.eye(4)
        affine[:3, :3] = np.column_stack(axes) * voxel_mm
        affine[:3, 3] = centre_mm - affine[:3, :3] @ shape / 2
        if np.isfinite(affine).all() and np.linalg.det(affine):
            return affine
    raise InputError(f"is an LTA of FreeSurfer's between voxels, and lacks a valid {side} volume info")


def _value(text: str, key: str) -> list[str]:
    found = re.search(rf"^ *{key}\s*=(.*)", text, re.M)
    return found[1].split() if found else []
