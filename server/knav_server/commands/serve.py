"""`knav serve`: the TCP server, until a signal stops it."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Option

from knav_server.commands.options import ConfigOption, VerboseOption, port_number
from knav_server.config.loading import load_config
from knav_server.sources.server import Server
from knav_server.system.logs import log_routine_notices
from knav_server.system.runtime import announce_compiling, prepare_to_serve

EXAMPLES = (
    "knav serve --config demo --dashboard 8050",
    "knav serve --config my.toml --publish tcp://127.0.0.1:5556 --record --out results",
)


def command(
    host: Annotated[
        str, Option(metavar="ADDRESS", help="The address to listen on. MRD has no authentication.")
    ] = "127.0.0.1",
    port: Annotated[int, port_number("The port to listen on; 0 takes any free one.")] = 9002,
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
    dashboard: Annotated[int | None, port_number("Serve the dashboard on 127.0.0.1.")] = None,
    events: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help="Where stimulus programs send events. Default: a free port on 127.0.0.1.",
        ),
    ] = None,
    verbose: VerboseOption = False,
) -> None:
    if verbose:
        log_routine_notices()
    announce_compiling()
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
        events=events,
        config_name=config,
    )
    prepare_to_serve()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    print(f"listening on {host}:{server.port}", flush=True)
    if server.publisher and publish:
        print(f"publishing on {server.publisher.endpoint}", flush=True)
    if dashboard is not None:
        print(f"dashboard at http://127.0.0.1:{server.dashboard_port}/", flush=True)
    if server.inlet and events:
        print(f"taking events on {server.inlet.endpoint}", flush=True)
    if not server.serve():
        raise SystemExit(1)
