"""`knav activation`: the z map of a localiser run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from knav_server.commands.activation.mapping import Model, write_map
from knav_server.commands.options import count, number, show

EXAMPLES = (
    "knav activation localiser",
    "knav activation localiser --events blocks.tsv --condition left --versus right --smooth-mm 6",
)


def command(
    folder: Annotated[Path, Argument(metavar="SCAN_FOLDER", help="The results of a scan with [images].")],
    events: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Events in place of the scan's own. Repeatable.")
    ] = None,
    condition: Annotated[
        list[str] | None, Option(metavar="TRIAL_TYPE", help="What to map. Repeatable. Default: all.")
    ] = None,
    versus: Annotated[
        list[str] | None, Option(metavar="TRIAL_TYPE", help="What to subtract. Repeatable. Default: rest.")
    ] = None,
    smooth_mm: Annotated[float, number("The FWHM of spatial smoothing.", least=0, most=50)] = Model.smooth_mm,
    high_pass_s: Annotated[
        float, number("Changes of a longer period are drift.", least=10, most=1e6)
    ] = Model.high_pass_s,
    discard: Annotated[
        int | None, count("First volumes to leave out. Default: clean.discard.", least=0)
    ] = None,
    motion: Annotated[bool, Option(help="Regress out the six motion parameters.")] = Model.motion,
    tr_s: Annotated[
        float | None, number("The TR, for a scan without time stamps.", least=0.01, most=100)
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: the scan's folder.")] = None,
) -> None:
    model = Model(events or (), condition or (), versus or (), smooth_mm, high_pass_s, discard, motion, tr_s)
    show(write_map(folder, out or folder, model))
