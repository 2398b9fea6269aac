"""The `knav` command. Each subcommand is a module here, with a function `command` and its `EXAMPLES`."""

import gc
import importlib
import io
import re
import sys
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand

import knav
from knav.errors import InputError
from knav_server.system.files import at_home
from knav_server.system.logs import log_to_standard_error

COMMANDS = {
    "demo": "Run the server and a simulated scanner in closed loop, and write a report.",
    "serve": "Serve scans over MRD until stopped.",
    "replay": "Run the chain on raw files; the numbers are the same as live.",
    "inspect": "Say what a raw file holds and what knav would do with it. Nothing is written.",
    "convert": "Turn a recorded MRD stream into ISMRMRD HDF5.",
    "activation": "Fit a GLM to a localiser's images, and write its z map.",
    "region": "Turn a localiser's activation into a mask for the next run.",
    "bids": "Export a scan or a study as a BIDS dataset.",
    "chains": "Copy out the Gadgetron chains.",
    "presets": "List the built-in configurations, or print one.",
    "simulate": "Be a scanner: send a simulated or recorded scan to a server, or write one to a file.",
    "latency": "Measure round trips to a server, beside those of a bare socket.",
    "design": "Find the best k-space area and a spiral for a region, and show its filter beside gridding.",
    "field": "Compute the B0 field of a susceptibility map, without aliasing.",
    "odf": "Reconstruct diffusion ODFs, GFA and peaks from radial, multi-shell or Cartesian q-space samples.",
    "scheme": "Write a radial DSI gradient table, ordered so that a scan cut short still covers the sphere.",
    "sequence": "Write a Pulseq sequence: a scout, then a spherical navigator and a readout in each TR.",
    "check": "Find a scanner's axes, sign and gradient delays from a phantom that was moved.",
}


class _PlainCommand(TyperCommand):
    """Shows an argument by its name alone, without Python's type for it. Expands `~` where no shell did."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [re.sub(r"^(--[\w-]+=)?(~.*)", lambda m: (m[1] or "") + at_home(m[2]), word) for word in args]
        return super().parse_args(ctx, words)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(p.metavar or "" for p in self.params if p.param_type_name == "argument"), "[OPTIONS]"]

    def get_help(self, ctx: Any) -> str:
        return re.sub(r" <(path|str|list\[Path\])>", "", super().get_help(ctx))


def main() -> None:
    chosen = next((word for word in sys.argv[1:] if not word.startswith("-")), None)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name need not be in the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    log_to_standard_error(with_time=chosen == "serve")
    try:
        # The collector would search the libraries again and again: as they are imported, and at exit.
        gc.disable()
        app = make_app(chosen)
        gc.freeze()
        gc.enable()
        app(prog_name="knav")
    except InputError as error:
        print(f"knav: {error}", file=sys.stderr)
        sys.exit(2)


def make_app(chosen: str | None) -> typer.Typer:
    """Only the chosen command is imported, so that it starts soon. The rest are just listed."""
    app = typer.Typer(
        help="Prospective motion correction and real-time fMRI from raw k-space. For research only.",
        epilog="Start with `knav demo`. `knav COMMAND --help` gives a command's options and examples.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"max_content_width": 110},
    )
    app.callback()(_options)
    for name, summary in COMMANDS.items():
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            # \b keeps a paragraph from being wrapped.
            examples = "\n  ".join(["\b\nExamples:", *module.EXAMPLES])
            app.command(name, cls=_PlainCommand, help=summary, short_help=summary, epilog=examples)(
                module.command
            )
        else:
            app.command(name, short_help=summary)(lambda: None)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        print(f"knav {knav.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass
