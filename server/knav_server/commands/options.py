"""What the subcommands share."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

ConfigOption = Annotated[
    str, Option(metavar="FILE_OR_PRESET", help="A TOML file, or a name from `knav presets`.")
]

RawArgument = Annotated[Path, Argument(help="ISMRMRD HDF5, an MRD stream, or a Siemens .dat.")]
GroupOption = Annotated[str | None, Option(help="The HDF5 group, if the raw file holds several scans.")]


def show(summary: dict[str, str]) -> None:
    for title, text in summary.items():
        print(f"{title + ':':<24}{text}")


def positive(value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise typer.BadParameter("must be above 0")
    return value
