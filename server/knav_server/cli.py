"""The `knav` command. Each subcommand imports what it needs when it runs."""

import signal
import sys
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from knav import InputError, __version__
from knav_server.runtime import log_to_standard_error, prepare_to_serve
from knav_sim.traces import TraceFormat

app = typer.Typer(
    help="Head pose and region signals from raw MRI k-space, in real time. For research only.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
ConfigOption = Annotated[
    str, Option(metavar="FILE_OR_PRESET", help="A TOML file, or a name from `knav presets`.")
]

RawArgument = Annotated[Path, Argument(help="ISMRMRD HDF5, or an MRD stream such as a recording.")]
GroupOption = Annotated[str | None, Option(help="The HDF5 group, if the raw file holds several scans.")]


class NavigatorShape(StrEnum):
    HEMISPHERES = "hemispheres"
    HELIX = "helix"
    NONE = "none"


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


def _show(summary: dict[str, str]) -> None:
    for title, text in summary.items():
        print(f"{title + ':':<24}{text}")


@app.command()
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the results go.")] = Path("knav-demo"),
) -> None:
    """Run the server and a simulated scanner in closed loop for 10 s, and write a report."""
    print("Starting the server and the simulated scanner...", file=sys.stderr)
    from knav_server.demo import run_demo

    _show(run_demo(out) | {"Report": str(out / "report.html")})


@app.command()
def serve(
    host: Annotated[str, Option(help="The address to listen on. MRD has no authentication.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 9002,
    config: ConfigOption = "motion",
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help="ZeroMQ PUB endpoint, such as tcp://127.0.0.1:5556.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Gets one folder per scan.")] = Path("knav-results"),
    record: Annotated[bool, Option("--record", help="Keep each scan's raw stream, as raw.mrd.")] = False,
) -> None:
    """Serve scans over MRD until stopped."""
    from knav_server.config import load_config
    from knav_server.server import Server

    server = Server(host, port, load_config(config), out, publish, record=record)
    prepare_to_serve()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    print(f"listening on {host}:{server.port}", flush=True)
    if server.publisher:
        print(f"publishing on {server.publisher.endpoint}", flush=True)
    server.serve()


@app.command()
def replay(
    file: RawArgument,
    config: ConfigOption,
    out: Annotated[Path, Option(metavar="DIR", help="Where the result files go.")],
    group: GroupOption = None,
) -> None:
    """Run the chain on a raw file; the numbers are the same as live."""
    from knav_server.config import load_config
    from knav_server.replay import replay as run

    print(f"{run(file, load_config(config), out, group)}; results in {out}")


@app.command()
def inspect(
    file: RawArgument,
    config: Annotated[str | None, Option(metavar="FILE_OR_PRESET", help="Also try this on the file.")] = None,
    group: GroupOption = None,
) -> None:
    """Say what a raw file holds, and what knav would do with it. Nothing is written."""
    from knav_server.config import load_config
    from knav_server.inspection import describe

    print("\n".join(describe(file, group, load_config(config) if config else None)))


@app.command()
def convert(
    file: Annotated[Path, Argument(help="An MRD stream, such as a recording.")],
    out: Annotated[Path, Option(metavar="FILE", help="The ISMRMRD HDF5 file to make.")],
) -> None:
    """Turn a recorded stream into ISMRMRD HDF5."""
    from knav_server.recording import to_hdf5

    print(f"{to_hdf5(file, out)}; written to {out}")


@app.command()
def chains(
    out: Annotated[Path, Option(metavar="DIR", help="Such as Gadgetron's config folder.")] = Path(),
) -> None:
    """Copy out the Gadgetron chains."""
    from knav_server.config import PRESETS
    from knav_server.outlets.tables import make_folder, writing

    make_folder(out)
    for chain in sorted(PRESETS.glob("*.xml")):
        with writing(out / chain.name) as path:
            if path.exists() and path.read_bytes() != chain.read_bytes():
                raise InputError(f"{path}: exists already, with other contents")
            path.write_bytes(chain.read_bytes())
        print(path)


@app.command()
def presets(name: Annotated[str | None, Argument(help="The preset to print.")] = None) -> None:
    """List the built-in configurations, or print one."""
    from knav_server.config import presets as find

    texts = {key: path.read_text(encoding="utf-8") for key, path in find().items()}
    if name is None:
        _show({key: text.splitlines()[0].lstrip("# ") for key, text in texts.items()})
    elif name in texts:
        print(texts[name], end="")
    else:
        raise InputError(f"no preset is named {name!r} (presets: {', '.join(texts)})")


def _positive(value: float | None) -> float | None:
    if value is not None and not value > 0:
        raise typer.BadParameter("must be above 0")
    return value


@app.command()
def simulate(
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the scan to an ISMRMRD file.")] = None,
    connect: Annotated[str | None, Option(metavar="HOST:PORT", help="Send the scan to a server.")] = None,
    recorded: Annotated[
        Path | None, Option("--from", metavar="FILE", help="Play this raw file; simulate nothing.")
    ] = None,
    group: GroupOption = None,
    preset: Annotated[str, Option(help="Ask the server for this preset, not its own --config.")] = "",
    repetitions: Annotated[int | None, Option(min=1, help="Default: 500, or the whole trace.")] = None,
    head: Annotated[Path | None, Option(metavar="NIFTI", help="Default: the built-in head.")] = None,
    coils: Annotated[int, Option(min=1, max=64, help="Loops of the array; one is uniform.")] = 8,
    snr: Annotated[float, Option(callback=_positive, help="Per navigator sample; inf for no noise.")] = 20,
    navigator: Annotated[NavigatorShape, Option(help="Its trajectory.")] = NavigatorShape.HEMISPHERES,
    spiral: Annotated[bool, Option(help="Play a spiral after each navigator.")] = True,
    tr_ms: Annotated[float, Option(callback=_positive, max=60_000, help="The repetition time.")] = 60,
    motion: Annotated[str, Option(help="still, nod, random, or the path of a trace.")] = "nod",
    trace_format: Annotated[TraceFormat | None, Option(help="If the file does not show it.")] = None,
    trace_step_s: Annotated[
        float | None, Option(callback=_positive, max=3600, help="Seconds between rows. Default: one TR.")
    ] = None,
    effect: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE", help="Switch on an effect of real scans, or `typical` ones. Repeatable."
        ),
    ] = None,
    follow: Annotated[bool, Option(help="Follow the poses that come back (closed loop).")] = True,
    delay: Annotated[int, Option(min=1, help="Repetitions until a pose is played.")] = 1,
    pace: Annotated[bool, Option(help="Keep real pace, or go as fast as the answers allow.")] = True,
    tick_ms: Annotated[float, Option(callback=_positive, max=1000, help="Time-stamp unit of --from.")] = 2.5,
    truth: Annotated[Path | None, Option(metavar="TSV", help="Where the ground truth goes.")] = None,
    seed: Annotated[int, Option(min=0, help="Of the noise and of random motion.")] = 0,
) -> None:
    """Be a scanner: send a simulated or recorded scan to a server, or write one to a file."""
    from knav_server.simulate import play_file, run_scanner
    from knav_sim import heads, trajectories
    from knav_sim.effects import parse_effects
    from knav_sim.motion import head_motion
    from knav_sim.scanner import Protocol, Scanner

    if recorded:
        if out or not connect:
            raise InputError("--from plays a file to a server: give --connect HOST:PORT, and no --out")
        _show(play_file(recorded, connect, group=group, preset=preset, paced=pace, tick_ms=tick_ms))
        return
    if not (out or connect):
        raise InputError("say where the scan goes: --out FILE or --connect HOST:PORT")
    parts = {"hemispheres": trajectories.hemispheres(), "helix": trajectories.helix(), "none": []}[navigator]
    if not (parts or spiral):
        raise InputError("--navigator none with --no-spiral leaves nothing to play")
    protocol = Protocol(
        navigator=parts,
        spiral=spiral,
        coils=coils,
        snr=snr,
        tr_s=tr_ms / 1000,
        effects=parse_effects(effect or []),
        seed=seed,
    )
    poses = head_motion(
        motion, repetitions, protocol.tr_s, seed=seed, trace_format=trace_format, trace_step_s=trace_step_s
    )
    scanner = Scanner(protocol, heads.load_head(head) if head else heads.builtin_head(), poses)
    truth = truth or (
        out.parent / f"{out.stem}.truth.tsv" if out else Path(time.strftime("truth-%Y%m%d-%H%M%S.tsv"))
    )
    summary = run_scanner(
        scanner, truth, out=out, connect=connect, preset=preset, paced=pace, delay=delay if follow else None
    )
    _show(summary | ({"Raw data": str(out)} if out else {}) | {"Ground truth": str(truth)})


@app.command()
def latency(
    connect: Annotated[str | None, Option(metavar="HOST:PORT", help="Default: start a server.")] = None,
    config: Annotated[
        str | None, Option(metavar="FILE_OR_PRESET", help="For the server that is started. Default: demo.")
    ] = None,
    coils: Annotated[int, Option(min=1, max=64, help="Receive channels.")] = 32,
    tr_ms: Annotated[float, Option(min=1, max=10_000, callback=_positive, help="The repetition time.")] = 60,
    duration_s: Annotated[
        float, Option(max=86_400, callback=_positive, help="Of each of the two scans.")
    ] = 10,
    follow: Annotated[bool, Option(help="Whether the scanner follows the head.")] = True,
    deadline_ms: Annotated[
        float | None,
        Option(max=1e6, callback=_positive, help="Exit with status 1 if an answer takes longer."),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For latency.json and latency.png.")] = Path(
        "knav-latency"
    ),
) -> None:
    """Measure round trips to a server, beside those of a bare socket."""
    from knav_server import latency as tool
    from knav_server.config import load_config
    from knav_server.outlets.tables import make_folder

    if connect and config:
        raise InputError("--config is for a server that knav latency starts; --connect uses the server's own")
    config = config or "demo"
    load_config(config)
    make_folder(out)
    config = str(Path(config).resolve()) if Path(config).is_file() else config
    timings = tool.measure(connect, config, coils, tr_ms / 1000, duration_s, follow=follow)
    settings = {"connect": connect, "coils": coils, "tr_ms": tr_ms, "follow": follow}
    report = tool.summarise(*timings, settings | {"deadline_ms": deadline_ms or tr_ms})
    tool.show(report)
    tool.save(report, out)
    _show({"Figures": str(out / "latency.json"), "Plot": str(out / "latency.png")})
    if deadline_ms and tool.missed(report):
        raise typer.Exit(1)
