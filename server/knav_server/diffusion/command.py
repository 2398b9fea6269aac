"""`knav odf`."""

import logging
import math
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.diffusion import OdfModel, OdfSettings
from knav.errors import InputError
from knav_server import nifti
from knav_server.diffusion.results import write_results
from knav_server.diffusion.tables import describe, doubts, load_table
from knav_server.files import make_folder
from knav_server.memory import require_memory
from knav_server.progress import progress_bar

log = logging.getLogger("knav")


def run_odf(
    path: Path, bvals: Path, bvecs: Path, out: Path, settings: OdfSettings, mask: Path | None = None
) -> dict[str, str]:
    table, image = load_table(bvals, bvecs), nifti.open_image(path)
    if len(image.shape) != 4:
        raise InputError(
            f"{path}: is {len(image.shape)}-D, where a 4-D series of diffusion volumes is needed"
        )
    if image.shape[3] != len(table):
        raise InputError(f"{path}: has {image.shape[3]} volumes, but {bvals} has {len(table)} b-values")
    if (out / "odf.nii.gz").exists() and not (out / "odf.json").exists():
        raise InputError(f"{out} already holds an odf.nii.gz that is not knav's; choose another --out")
    require_memory(4 * math.prod(image.shape) + 200 * math.prod(image.shape[:3]), f"{path}: reading it")
    inside = _mask(mask, image) if mask else None
    for doubt in doubts(table, settings):
        log.info("notice: %s", doubt)
    make_folder(out)
    signals, model = nifti.read_series(path, image), OdfModel(table, settings)
    voxels = math.prod(image.shape[:3]) if inside is None else int(inside.sum())
    with progress_bar("Peaks", voxels) as advance:
        maps = model.maps(signals, inside, advance)
    if skipped := voxels - np.count_nonzero(maps.baseline):
        log.info("notice: %d voxels hold NaN or no signal at b = 0, and are left at 0", skipped)
    # FSL's b-vectors are in the voxel axes, with the first reversed if those are right-handed.
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    to_world = axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]
    facts = {"table": table.kind, "volumes": len(table), "settings": settings.model_dump()}
    with progress_bar("Writing", len(model.directions)) as advance:
        write_results(out, (model, signals, maps), image, to_world, facts, advance)
    return {"Table": describe(table), "Voxels": str(voxels - skipped), "Results": str(out)}


def _mask(path: Path, like: nifti.Image) -> Array:
    image = nifti.open_image(path)
    if nifti.solid_shape(path, image) != like.shape[:3]:
        raise InputError(f"{path}: its shape is {image.shape}, but the images' is {like.shape[:3]}")
    if (
        nifti.is_placed(image)
        and nifti.is_placed(like)
        and not np.allclose(image.affine, like.affine, atol=0.05)
    ):
        raise InputError(f"{path}: its affine is not that of the images; resample it onto their grid")
    if not (inside := np.nan_to_num(nifti.read_volume(path, image).data) != 0).any():
        raise InputError(f"{path}: is empty")
    return np.asarray(inside)
