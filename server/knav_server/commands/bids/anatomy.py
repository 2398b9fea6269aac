"""The subject's T1, and where it lay in a run."""

import itertools
from pathlib import Path

import nibabel
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_server.commands.bids.dataset import Place, write_sidecar
from knav_server.formats import nifti
from knav_server.system.files import write_text


def write_transform(anatomy_to_scanner: Array, place: Place) -> None:
    """Write the alignment as ITK text, which maps points the other way and in LPS, as ANTs needs."""
    matrix = nifti.LPS_TO_RAS @ np.linalg.inv(anatomy_to_scanner) @ nifti.LPS_TO_RAS
    numbers = " ".join(f"{value + 0.0:.10g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    write_text(
        place.derived("from-T1w_to-scanner_mode-image_xfm.txt"),
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n",
    )


def write_t1(source: Path, place: Place) -> str:
    """Add a T1 image, and return its path in the dataset.

    One that the session has already is used again. Another gets the next run number.
    """
    if not source.is_file():
        raise InputError(f"{source}: the scan's T1 is no longer there; put it back, or leave out --t1")
    data, affine = _read(source)
    folder, stem = Path(*place.labels.folders, "anat"), "_".join(place.labels.folders)
    others = sorted((place.dataset / folder).glob("*_T1w.nii*"))
    for path in others:
        other, other_affine = _read(path)
        if np.allclose(other_affine, affine, atol=1e-3) and np.array_equal(other, data, equal_nan=True):
            return (folder / path.name).as_posix()
    if others:
        free = (
            n for n in itertools.count(2) if not any((place.dataset / folder).glob(f"*_run-{n:02}_T1w.*"))
        )
        stem += f"_run-{next(free):02}"
    # The header is a new one, since converters put names and dates into the old one's text fields.
    image = type(like := nifti.placed(affine))(data, None, like.header, dtype=data.dtype)
    nibabel.save(image, place.made(folder / f"{stem}_T1w.nii.gz"))
    write_sidecar(place.made(folder / f"{stem}_T1w.json"), {"Description": "As given to knav; not defaced"})
    return (folder / f"{stem}_T1w.nii.gz").as_posix()


def _read(path: Path) -> tuple[Array, Array]:
    """The voxels, and their affine to RAS mm."""
    volume = nifti.read_volume(path, nifti.open_image(path))
    data, affine = volume.data, nifti.LPS_TO_RAS @ volume.affine
    return data.astype(np.float32) if data.itemsize > 4 else data, affine
