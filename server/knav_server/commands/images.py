"""Commands on NIfTI images."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav_server.commands.options import positive, show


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


def odf(
    images: Annotated[Path, Argument(metavar="DWI.nii", help="A 4-D series.")],
    bvals: Annotated[Path, Option(metavar="FILE", help="FSL's b-values, s/mm².")],
    bvecs: Annotated[Path, Option(metavar="FILE", help="FSL's b-vectors, in rows or columns.")],
    out: Annotated[Path, Option(metavar="DIR", help="An earlier result there is replaced.")],
    mask: Annotated[Path | None, Option(metavar="NIFTI", help="Only where this is not 0.")] = None,
    sampling_length: Annotated[
        float | None,
        Option(
            max=10,
            callback=positive,
            help="In diffusion lengths of free water. Default: by the table, up to 1.3.",
        ),
    ] = None,
    peaks: Annotated[int, Option(min=1, max=10, help="The most in a voxel.")] = 3,
    peak_threshold: Annotated[float, Option(min=0, max=1, help="A share of the strongest peak.")] = 0.5,
    min_separation_deg: Annotated[float, Option(min=1, max=90, help="Between peaks.")] = 25,
    min_gfa: Annotated[float, Option(min=0, max=1, help="Below this a voxel has no peak.")] = 0.05,
) -> None:
    """Reconstruct diffusion ODFs, GFA and peaks from radial, multi-shell or Cartesian q-space samples."""
    from knav import InputError
    from knav.diffusion import OdfSettings
    from knav_server.diffusion.command import run_odf

    try:
        settings = OdfSettings(
            sampling_length=sampling_length,
            peaks=peaks,
            peak_threshold=peak_threshold,
            min_separation_deg=min_separation_deg,
            min_gfa=min_gfa,
        )
    except ValueError:
        raise InputError("an option is NaN") from None
    show(run_odf(images, bvals, bvecs, out, settings, mask))
