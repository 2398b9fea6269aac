"""The files of a reconstruction."""

import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.diffusion.odf import OdfMaps, OdfModel, chunks
from knav_server.formats import nifti
from knav_server.formats.results import write_json
from knav_server.stages.diffusion.picture import draw
from knav_server.system.together import written_together

FORMAT_VERSION = 1
_BLOCK_BYTES = 1 << 28


def write_results(
    folder: Path,
    whole: tuple[OdfModel, Array, OdfMaps],
    like: nifti.Image,
    to_world: Array,
    facts: Mapping[str, object],
    advance: Callable[[int], None] = lambda _: None,
) -> None:
    """Write all files. `to_world` maps the b-vectors' axes to RAS; `advance` is told of each direction."""
    model, signals, maps = whole
    shape = maps.gfa.shape
    in_world = maps.peaks @ to_world.T.astype(np.float32)
    for name, data in (
        ("gfa", maps.gfa),
        ("peaks", maps.peaks.reshape(*shape, -1)),
        ("peaks_world", (in_world * maps.heights[..., None]).reshape(*shape, -1)),
        ("colour", np.abs(in_world[..., 0, :]) * maps.gfa[..., None]),
    ):
        nifti.save_like(folder / f"{name}.nii.gz", data, like, f"knav odf: {name}")
    names = ("odf.nii.gz", "odf_directions.txt", "odf_directions_world.txt", "odf.json", "odf.png")
    with written_together([folder / name for name in names]) as (odfs, own, world, sidecar, picture):
        np.savetxt(own, model.directions, "%.8f")
        np.savetxt(world, model.directions @ to_world.T, "%.8f")
        write_json(sidecar, FORMAT_VERSION, {"sampling_length": model.sampling_length, **facts})
        draw(picture, whole, like.affine, to_world)
        _write_odfs(odfs, model, signals, maps.baseline, like, advance)


def _write_odfs(
    path: Path,
    model: OdfModel,
    signals: Array,
    baseline: Array,
    like: nifti.Image,
    advance: Callable[[int], None],
) -> None:
    """A few directions at a time, since NIfTI puts them last and all together may not fit in memory."""
    count = len(model.directions)
    image = nifti.made_like(
        np.broadcast_to(np.float32(0), (*baseline.shape, count)), like, "knav odf: see odf_directions.txt"
    )
    image.update_header()
    image.header["vox_offset"] = len(image.header.binaryblock) + 4
    image.header.set_slope_inter(1, 0)
    signals, levels = np.asfortranarray(signals), baseline.ravel("F")
    # Only runs of zeros repeat in these numbers. The gzip module cannot be told so, and is 2.5 times slower.
    packer, step = (
        zlib.compressobj(1, zlib.DEFLATED, 31, 9, zlib.Z_RLE),
        max(1, _BLOCK_BYTES // (4 * levels.size)),
    )
    with path.open("wb") as file:
        file.write(packer.compress(image.header.binaryblock + bytes(4)))
        for start in range(0, count, step):
            matrix = model.matrix[:, start : start + step].T
            block = np.zeros((len(matrix), levels.size), np.float32)
            for voxels, chunk in chunks(signals, baseline > 0):
                block[:, voxels] = matrix @ chunk.T.astype(np.float32, copy=False) / levels[voxels]
            for volume in block:
                file.write(packer.compress(volume.data))
                advance(1)
        file.write(packer.flush())
