"""`knav demo`: a real server and the simulated scanner, in closed loop over loopback."""

import json
import sys
import tempfile
import time
import webbrowser
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from knav.errors import InputError
from knav_server.commands.options import number, port_number, show
from knav_server.commands.simulate.playing import run_scanner
from knav_server.config import PRESETS
from knav_server.formats.pulseq import read_sequence
from knav_server.formats.results import read_table
from knav_server.monitor.figures import Chart
from knav_server.monitor.report import add_to_report, card_list, chart_grid
from knav_server.system.child import child_server, knav_arguments
from knav_server.system.files import make_folder, write_text, writing
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.protocol import Protocol
from knav_sim.pulseq.building import Request, build
from knav_sim.scanner import Scanner
from knav_sim.schedule import from_timeline

_FILES = (
    "motion.tsv",
    "motion.json",
    "roi.tsv",
    "roi.json",
    "reference.npz",
    "truth.tsv",
    "truth.json",
    "report.html",
)
_DUMMIES = 50  # in which the server makes its model and filters
_SEQUENCE = "demo.seq"
_COILS = 6  # what one core simulates at real pace, with fat
_LAST_LOOK_S = 2.0  # for an open dashboard to show the end
EXAMPLES = (
    "knav demo",
    "knav demo --dashboard --duration-s 120",
)


def command(
    out: Annotated[Path, Option(metavar="DIR", help="Where the results go.")] = Path("knav-demo"),
    dashboard: Annotated[bool, Option("--dashboard", help="Show the scan live in a browser.")] = False,
    dashboard_port: Annotated[int, port_number("The dashboard's port; 0 takes any free one.")] = 0,
    duration_s: Annotated[
        float | None,
        number("The length of the scan. Default: 9.6, or 60 with --dashboard.", least=1, most=3600),
    ] = None,
) -> None:
    print("Starting the server and the simulated scanner...", file=sys.stderr)

    port = dashboard_port if dashboard or dashboard_port else None
    show(
        run_demo(out, duration_s or (9.6 if port is None else 60), port)
        | {"Report": str(out / "report.html")}
    )


def run_demo(out: Path, duration_s: float, dashboard: int | None = None) -> dict[str, str]:
    """Leave the result files, the truth and the report in `out`, in place of an earlier demo's."""
    present = [name for name in _FILES if (out / name).exists()]
    if present and len(present) < len(_FILES):
        raise InputError(
            f"{out} already holds results that are no demo's ({present[0]}); choose another --out"
        )
    make_folder(out)
    with tempfile.TemporaryDirectory(dir=out, prefix=".running-") as name:
        work = Path(name).resolve()
        summary = _scan(work, out.resolve() / _SEQUENCE, duration_s, dashboard)
        (results,) = work.glob("scan-*")
        for path in [*results.iterdir(), *work.glob("truth.*")]:
            path.replace(out / path.name)
    add_to_report(out, _against_the_truth(out, summary))
    return summary


def _scan(work: Path, sequence: Path, duration_s: float, dashboard: int | None) -> dict[str, str]:
    more = [] if dashboard is None else ["--dashboard", str(dashboard)]
    request = Request(repetitions=max(2, round(duration_s / Request.tr_s)), dummies=_DUMMIES)
    with writing(sequence):
        build(request).program.write(sequence)
    table = f"[trajectory]\nfile = {json.dumps(str(sequence), ensure_ascii=False)}\n"
    write_text(work / "demo.toml", (PRESETS / "task.toml").read_text(encoding="utf-8") + table)
    with child_server(*knav_arguments("demo.toml"), *more, folder=work) as server:
        scanner, address = _scanner(sequence, request), server.address()
        if more:
            print(line := server.next_line(), flush=True)
            if sys.stdout.isatty():
                webbrowser.open(line.split()[-1])
        summary = run_scanner(scanner, work / "truth.tsv", connect=address)
        time.sleep(_LAST_LOOK_S * bool(more))
        return summary


def _scanner(sequence: Path, request: Request) -> Scanner:
    """Return the default sequence on the built-in head with fat, but with its scout sent all at once."""
    slice_geometry = Protocol().slice_geometry
    protocol = Protocol(
        coils=_COILS,
        sequence=from_timeline(read_sequence(sequence)),
        bare=True,
        navigator_geometry=slice_geometry,
        effects=replace(TYPICAL, fat=1.0),
    )
    poses = head_motion("nod", request.repetitions, request.tr_s)
    scanner = Scanner(protocol, builtin_head(), poses)
    preamble = list(scanner.preamble)  # while the server starts
    scanner.preamble = [replace(each, end_s=preamble[-1].end_s) for each in preamble]
    return scanner


def _against_the_truth(folder: Path, summary: dict[str, str]) -> str:
    motion, clean, truth = (read_table(folder / f"{name}.tsv") for name in ("motion", "roi_clean", "truth"))
    charts = []
    for kind, title, unit, scale in (("trans", "Shift", "mm", 1.0), ("rot", "Rotation", "°", 180 / np.pi)):
        errors = {axis: scale * (motion[f"{kind}_{axis}"] - truth[f"{kind}_{axis}"]) for axis in "xyz"}
        curves = {axis: np.column_stack([motion["time_s"], error]) for axis, error in errors.items()}
        charts.append(
            Chart(kind, f"{title} less the truth", unit, curves, "The measured pose less the simulated one.")
        )
    curves = {
        "visual, cleaned": np.column_stack([clean["time_s"], clean["visual_percent"]]),
        "put into the tissue": np.column_stack([truth["time_s"], 100 * truth["visual"]]),
    }
    caption = "The cleaned signal of the visual ROI, and the response that was simulated in it."
    charts.append(Chart("response", "Response", "%", curves, caption))
    return (
        '<div class="truth"><h1>Against the truth</h1><p class="outcome">The simulated scanner follows the '
        f"head one repetition late, and its coils never.</p>{card_list(summary)}{chart_grid(charts)}</div>"
    )
