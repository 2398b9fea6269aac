"""Commands on NIfTI images."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav_server.commands.options import positive


def field(
    susceptibility: Annotated[Path, Argument(metavar="CHI.nii", help="In ppm, or labels for --tissues.")],
    b0: Annotated[float, Option(metavar="TESLA", max=30, callback=positive, help="The main field.")],
    out: Annotated[Path, Option(metavar="FIELD.nii", help="Off-resonance in Hz.")],
    tissues: Annotated[
        Path | None, Option(metavar="TSV", help="A table with the columns label and ppm.")
    ] = None,
    background_ppm: Annotated[
        float | None, Option(help="Outside the grid. Default: 0, or label 0's value.")
    ] = None,
    direction: Annotated[
        tuple[float, float, float], Option(metavar="R A S", help="Of B0, in world axes.")
    ] = (0, 0, 1),
    target: Annotated[
        Path | None, Option(metavar="NIFTI", help="Give the field on this larger or smaller grid.")
    ] = None,
) -> None:
    """Compute the B0 field that a susceptibility map makes, without aliasing."""
    from knav_server.field.command import run_field

    print(
        run_field(
            susceptibility,
            b0,
            out,
            tissues=tissues,
            background_ppm=background_ppm,
            direction=direction,
            target=target,
        )
    )
