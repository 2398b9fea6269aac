"""What the subcommands share."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

import typer
from typer import Option


def number(
    description: str, *, least: float | None = None, most: float = math.inf, metavar: str = "NUMBER"
) -> Any:
    """An option whose value lies from `least` to `most`; without `least`, above 0."""

    def checked(value: float | None) -> float | None:
        if value is None or ((value > 0 if least is None else value >= least) and value <= most):
            return value
        low = "above 0" if least is None else f"at least {least:,.10g}"
        raise typer.BadParameter(f"must be {low}" + (f" and at most {most:,.10g}" if most < math.inf else ""))

    return Option(metavar=metavar, callback=checked, help=description)


def count(description: str, *, least: int = 1, most: float = math.inf) -> Any:
    return number(description, least=least, most=most, metavar="N")


def port_number(description: str) -> Any:
    return number(description, least=0, most=65535, metavar="PORT")


def choice(kind: Iterable[str], description: str) -> Any:
    return Option(metavar="|".join(kind), help=description)


ConfigOption = Annotated[
    str, Option(metavar="FILE_OR_PRESET", help="A TOML file, or a name from `knav presets`.")
]
GroupOption = Annotated[
    str | None, Option(metavar="NAME", help="The HDF5 group, if the raw file holds several scans.")
]
VerboseOption = Annotated[
    bool, Option("--verbose", help="Also print the routine notices, which the report always has.")
]
GradientOption = Annotated[float, number("The largest gradient amplitude.", least=0.1, most=1000)]
SlewOption = Annotated[float, number("The largest slew rate.", least=0.1, most=5000)]
FovOption = Annotated[float, number("The slice's field of view.", least=20, most=1000)]


def show(summary: dict[str, str]) -> None:
    for title, text in summary.items():
        print(f"{title + ':':<24}{text}")
