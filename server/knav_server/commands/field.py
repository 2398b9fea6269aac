"""`knav field`: the off-resonance of a susceptibility map, from NIfTI to NIfTI."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from knav.errors import InputError
from knav.field import FieldSolver
from knav.field.shim import grid_axes
from knav.volume import Volume
from knav_server.commands.options import choice, number
from knav_server.formats import nifti
from knav_server.formats.susceptibility import load_susceptibility

log = logging.getLogger("knav")
EXAMPLES = (
    "knav field chi.nii.gz --b0 3 --out field.nii.gz",
    "knav field labels.nii.gz --tissues tissues.tsv --b0 7 --out field.nii.gz",
)


class Unit(StrEnum):
    """The unit of a susceptibility map."""

    PPM = "ppm"
    PPB = "ppb"
    SI = "si"


def command(
    susceptibility: Annotated[
        Path, Argument(metavar="CHI.nii", help="Susceptibility (see --unit), or labels for --tissues.")
    ],
    b0: Annotated[float, number("The field strength.", most=30, metavar="TESLA")],
    out: Annotated[Path, Option(metavar="FIELD.nii", help="The off-resonance map to write, in Hz.")],
    tissues: Annotated[
        Path | None, Option(metavar="TSV", help="A table with the columns label and ppm.")
    ] = None,
    background_ppm: Annotated[
        float | None,
        Option(metavar="NUMBER", help="The susceptibility outside the grid. Default: 0, or label 0's value."),
    ] = None,
    direction: Annotated[
        tuple[float, float, float],
        Option(metavar="R A S", help="The direction of B0, in the file's world axes."),
    ] = (0, 0, 1),
    target: Annotated[
        Path | None, Option(metavar="NIFTI", help="Give the field on this larger or smaller grid.")
    ] = None,
    unit: Annotated[
        Unit | None, choice(Unit, "The map's unit. Default: ppm, with a notice if it does not look it.")
    ] = None,
) -> None:
    print(
        run_field(
            susceptibility,
            b0,
            out,
            tissues=tissues,
            background_ppm=background_ppm,
            direction=direction,
            target=target,
            unit=unit,
        )
    )


def run_field(
    path: Path,
    b0_tesla: float,
    out: Path,
    *,
    tissues: Path | None = None,
    background_ppm: float | None = None,
    direction: tuple[float, float, float] = (0, 0, 1),
    target: Path | None = None,
    unit: str | None = None,
) -> str:
    """Write the field, and say what it is. `direction`: of B0, in the file's world axes (RAS)."""
    nifti.check_output(out, *filter(None, (path, target)))
    image = nifti.open_image(target or path)
    shape = nifti.solid_shape(target or path, image)
    chi = load_susceptibility(path, tissues, background_ppm, shape, unit)
    if not nifti.is_placed(nifti.open_image(path)):
        log.info("notice: %s has neither an sform nor a qform, so z is taken to be its third axis", path)
    start = np.zeros(3, int)
    if target:
        steps = np.linalg.inv(chi.affine) @ nifti.patient_affine(image)
        start = np.round(steps[:3, 3]).astype(int)
        if np.abs(steps[:3] - np.column_stack([np.eye(3), start])).max() > 0.01:
            raise InputError(
                f"{target}: its voxels do not lie on the lattice of {path}; only its extent may differ"
            )
    source, first = _occupied(chi)
    along_axes = grid_axes(chi).T @ (np.array(direction) * [-1, -1, 1])
    solver = FieldSolver(
        source.shape,
        chi.voxel_mm,
        along_axes,
        target_shape=shape,
        target_start=(start - first).tolist(),
        dtype=np.float32,
    )
    field = solver.field_hz(source, b0_tesla)
    nifti.save_like(
        out, field.reshape(image.shape), image, f"knav field: off-resonance in Hz at {b0_tesla:g} T"
    )
    return f"{field.min():.4g} to {field.max():.4g} Hz; written to {out}"


def _occupied(chi: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The smallest box with all of the susceptibility, and its first index."""
    hits = [np.flatnonzero(chi.data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(hit[0], hit[-1] + 1) if len(hit) else slice(0, 1) for hit in hits)
    return chi.data[box], np.array([side.start for side in box])
