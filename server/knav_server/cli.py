"""The `knav` command."""

import sys
from typing import Annotated

import typer
from typer import Option

from knav import InputError, __version__
from knav_server.commands import images, live, offline, planning, scanner
from knav_server.runtime import log_to_standard_error

app = typer.Typer(
    help="Head pose and region signals from raw MRI k-space, in real time. For research only.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for _command in (
    *(
        live.demo,
        live.serve,
        offline.replay,
        offline.inspect,
        offline.convert,
        offline.chains,
        offline.presets,
    ),
    *(
        scanner.simulate,
        live.latency,
        planning.design,
        images.field,
        images.odf,
        planning.scheme,
        planning.sequence,
    ),
):
    app.command()(_command)


def main() -> None:
    log_to_standard_error(with_time=sys.argv[1:2] == ["serve"])
    try:
        app()
    except InputError as error:
        print(f"knav: {error}", file=sys.stderr)
        sys.exit(2)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"knav {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass
