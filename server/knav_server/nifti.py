"""NIfTI files, which are in RAS, as volumes in patient coordinates (LPS)."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from knav.arrays import Array
from knav.errors import InputError
from knav.volume import Volume

_TO_MM = {2: 1.0, 0: 1.0, 1: 1000.0, 3: 0.001}
_TEMPLATE_CODES = (3, 4, 5)
Image = Any


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, EOFError, ValueError, ImageFileError, HeaderDataError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as NIfTI ({' '.join(str(error).split())})") from None


def open_image(path: Path) -> Image:
    """Its header; the voxels stay on disk."""
    with reading(path):
        image: Image = nibabel.load(path, mmap=False)
    if not hasattr(image.header, "get_sform"):
        raise InputError(f"{path}: is not NIfTI; convert it")
    if image.get_data_dtype().kind not in "buif":
        raise InputError(f"{path}: holds {image.get_data_dtype()} voxels, where real numbers are needed")
    if not (np.isfinite(image.affine).all() and np.linalg.det(image.affine[:3, :3])):
        raise InputError(f"{path}: its affine is singular or holds NaN")
    return image


def is_placed(image: Image) -> bool:
    """Whether the header says where the voxels are, and not just how large."""
    return bool(image.header["sform_code"] or image.header["qform_code"])


def is_in_template_space(image: Image) -> bool:
    return int(image.header["sform_code"] or image.header["qform_code"]) in _TEMPLATE_CODES


def patient_affine(image: Image) -> Array:
    to_mm = _TO_MM.get(int(image.header["xyzt_units"]) % 8, 1.0)
    return np.asarray(np.diag([-to_mm, -to_mm, to_mm, 1]) @ image.affine)


def solid_shape(path: Path, image: Image) -> tuple[int, int, int]:
    """Refuses a series."""
    x, y, z, *more = [int(n) for n in image.shape] + [1, 1]
    if np.prod(more) != 1:
        shape = " × ".join(map(str, image.shape))
        raise InputError(f"{path}: is {len(image.shape)}-D ({shape}), where one 3-D volume is needed")
    return x, y, z


def read_volume(path: Path, image: Image) -> Volume:
    shape = solid_shape(path, image)
    with reading(path):
        return Volume(np.asarray(image.dataobj).reshape(shape), patient_affine(image))


def load_placed(path: Path) -> Volume:
    """A volume that must have a place in the scanner."""
    image = open_image(path)
    if not is_placed(image):
        raise InputError(f"{path}: has neither an sform nor a qform, so its place in the scanner is unknown")
    return read_volume(path, image)
