"""Commands that run a server."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from knav import InputError
from knav_server.commands.options import ConfigOption, positive, show
from knav_server.runtime import prepare_to_serve


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the results go.")] = Path("knav-demo"),
    dashboard: Annotated[bool, Option("--dashboard", help="Show the scan live in a browser.")] = False,
    dashboard_port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 0,
    duration_s: Annotated[
        float | None, Option(min=1, max=3600, help="Default: 9.6, or 60 with --dashboard.")
    ] = None,
) -> None:
    """Run the server and a simulated scanner in closed loop, and write a report."""
    print("Starting the server and the simulated scanner...", file=sys.stderr)
    from knav_server.demo import run_demo

    port = dashboard_port if dashboard or dashboard_port else None
    show(
        run_demo(out, duration_s or (9.6 if port is None else 60), port)
        | {"Report": str(out / "report.html")}
    )


def serve(
    host: Annotated[str, Option(help="The address to listen on. MRD has no authentication.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 9002,
    config: ConfigOption = "motion",
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help="ZeroMQ PUB endpoint, such as tcp://127.0.0.1:5556.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Gets one folder per scan.")] = Path("knav-results"),
    record: Annotated[bool, Option("--record", help="Keep each scan's raw stream, as raw.mrd.")] = False,
    report: Annotated[bool, Option(help="Write report.html after each scan.")] = True,
    udp: Annotated[
        list[str] | None, Option(metavar="HOST:PORT", help="Send JSON datagrams there. Repeatable.")
    ] = None,
    lsl: Annotated[bool, Option("--lsl", help="Open Lab Streaming Layer streams.")] = False,
    dashboard: Annotated[
        int | None, Option(metavar="PORT", min=0, max=65535, help="Serve the dashboard on 127.0.0.1.")
    ] = None,
) -> None:
    """Serve scans over MRD until stopped."""
    from knav_server.config import load_config
    from knav_server.server import Server

    server = Server(
        host,
        port,
        load_config(config),
        out,
        publish,
        record=record,
        udp=udp or (),
        lsl=lsl,
        reports=report,
        dashboard=dashboard,
    )
    prepare_to_serve()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    print(f"listening on {host}:{server.port}", flush=True)
    if server.publisher and publish:
        print(f"publishing on {server.publisher.endpoint}", flush=True)
    if dashboard is not None:
        print(f"dashboard at http://127.0.0.1:{server.dashboard_port}/", flush=True)
    server.serve()


def latency(
    connect: Annotated[str | None, Option(metavar="HOST:PORT", help="Default: start a server.")] = None,
    config: Annotated[
        str | None, Option(metavar="FILE_OR_PRESET", help="For the server that is started. Default: demo.")
    ] = None,
    coils: Annotated[int, Option(min=1, max=64, help="Receive channels.")] = 32,
    tr_ms: Annotated[float, Option(min=1, max=10_000, callback=positive, help="The repetition time.")] = 60,
    duration_s: Annotated[
        float, Option(max=86_400, callback=positive, help="Of each of the two scans.")
    ] = 10,
    follow: Annotated[bool, Option(help="Whether the scanner follows the head.")] = True,
    deadline_ms: Annotated[
        float | None,
        Option(max=1e6, callback=positive, help="Exit with status 1 if an answer takes longer."),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For latency.json and latency.png.")] = Path(
        "knav-latency"
    ),
) -> None:
    """Measure round trips to a server, beside those of a bare socket."""
    from knav_server import latency as tool
    from knav_server.config import load_config
    from knav_server.files import make_folder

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
    show({"Figures": str(out / "latency.json"), "Plot": str(out / "latency.png")})
    if deadline_ms and tool.missed(report):
        raise typer.Exit(1)
