"""`knav latency`: round trips beside the bare socket's."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from knav.errors import InputError
from knav_server.commands.latency.measuring import measure
from knav_server.commands.latency.report import make_report, missed, print_tables, save_report
from knav_server.commands.options import count, number, show
from knav_server.config.loading import load_config
from knav_server.system.files import make_folder

EXAMPLES = (
    "knav latency",
    "knav latency --connect 127.0.0.1:9002 --coils 64 --tr-ms 50 --deadline-ms 5",
)


def command(
    connect: Annotated[
        str | None, Option(metavar="HOST:PORT", help="A running server. Default: start one.")
    ] = None,
    config: Annotated[
        str | None, Option(metavar="FILE_OR_PRESET", help="For the server that is started. Default: demo.")
    ] = None,
    coils: Annotated[int, count("Receive channels.", most=64)] = 32,
    tr_ms: Annotated[float, number("The repetition time.", least=1, most=10000)] = 60,
    duration_s: Annotated[float, number("The length of each of the two scans.", most=86400)] = 10,
    follow: Annotated[bool, Option(help="Whether the scanner follows the head.")] = True,
    deadline_ms: Annotated[
        float | None, number("Exit with status 1 if an answer takes longer.", most=1000000)
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For latency.json and latency.png.")] = Path(
        "knav-latency"
    ),
) -> None:
    if connect and config:
        raise InputError("--config is for a server that knav latency starts; --connect uses the server's own")
    config = config or "demo"
    if load_config(config).trajectory:
        raise InputError(
            f"{config} has a [trajectory], but knav latency plays a sequence of its own; time yours with "
            "knav simulate --from FILE --connect HOST:PORT"
        )
    make_folder(out)
    config = str(Path(config).resolve()) if Path(config).is_file() else config
    timings = measure(connect, config, coils, tr_ms / 1000, duration_s, follow=follow)
    settings = {"connect": connect, "coils": coils, "tr_ms": tr_ms, "follow": follow}
    report = make_report(*timings, settings | {"deadline_ms": deadline_ms or tr_ms})
    print_tables(report)
    save_report(report, out)
    show({"Figures": str(out / "latency.json"), "Plot": str(out / "latency.png")})
    if deadline_ms and missed(report):
        raise typer.Exit(1)
