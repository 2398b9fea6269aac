"""`knav demo`: a real server and the simulated scanner, in closed loop over loopback."""

import shutil
import sys
import tempfile
import time
import webbrowser
from pathlib import Path
from typing import Annotated

from typer import Option

from knav.errors import InputError
from knav_server.commands.demo.comparison import Comparison
from knav_server.commands.demo.experiment import COMPARED_S, DUMMIES_S, Experiment
from knav_server.commands.demo.picture import picture
from knav_server.commands.demo.report import add_comparison
from knav_server.commands.options import number, port_number, show
from knav_server.commands.simulate.playing import run_scanner
from knav_server.sources.library import replay
from knav_server.system.child import child_server, knav_arguments
from knav_server.system.files import make_folder, write_text, writing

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
"""What the demo of every release has left, by which its folder is known."""
_SEQUENCE, _PICTURE, _UNCORRECTED = "demo.seq", "demo.png", "uncorrected"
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
        number("The length of the scan. Default: 12, or 60 with --dashboard.", least=1, most=3600),
    ] = None,
) -> None:
    print("Starting the server and the simulated scanner (the first run also compiles)...", file=sys.stderr)

    port = dashboard_port if dashboard or dashboard_port else None
    show(
        run_demo(out, duration_s or (COMPARED_S if port is None else 60), port)
        | {"Picture": str(out / _PICTURE), "Report": str(out / "report.html")}
    )


def run_demo(out: Path, duration_s: float, dashboard: int | None = None) -> dict[str, str]:
    """Leave the results, the truth, the picture and the report in `out`, in place of an earlier demo's."""
    present = [name for name in (*_FILES, _PICTURE, _UNCORRECTED) if (out / name).exists()]
    if present and not set(_FILES) <= set(present):
        raise InputError(
            f"{out} already holds results that are no demo's ({present[0]}); choose another --out"
        )
    make_folder(out)
    with tempfile.TemporaryDirectory(dir=out, prefix=".running-") as name:
        work = Path(name).resolve()
        experiment = Experiment(out.resolve() / _SEQUENCE, duration_s)
        summary = _scan(experiment, work, dashboard)
        (results,) = work.glob("scan-*")
        shutil.rmtree(out / _UNCORRECTED, ignore_errors=True)
        for path in [*results.iterdir(), *work.glob("truth.*"), work / _UNCORRECTED]:
            with writing(out / path.name):
                path.replace(out / path.name)
    comparison = Comparison.read(out, out / _UNCORRECTED)
    png = picture(comparison, has_measured_brain=experiment.has_measured_brain)
    with writing(out / _PICTURE) as path:
        path.write_bytes(png)
    summary |= comparison.summary()
    add_comparison(out, comparison, png, summary)
    return summary


def _scan(experiment: Experiment, work: Path, dashboard: int | None) -> dict[str, str]:
    """Run both scans in the folder `work`, and return the summary of the one with knav."""

    def interlude() -> None:
        """Scan without correction while the server works on the scout. A slow machine gives both longer."""
        ready_s = time.monotonic() + DUMMIES_S
        experiment.record_uncorrected(work / "uncorrected.h5")
        write_text(work / "uncorrected.toml", experiment.configuration(has_navigators=False))
        replay(work / "uncorrected.h5", work / "uncorrected.toml", work / _UNCORRECTED)
        time.sleep(max(0.0, ready_s - time.monotonic()))

    more = [] if dashboard is None else ["--dashboard", str(dashboard)]
    write_text(work / "demo.toml", experiment.configuration(has_navigators=True))
    with child_server(*knav_arguments("demo.toml"), *more, folder=work) as server:
        scanner = experiment.scanner  # It is made while the server starts.
        address = server.address()
        if more:
            print(line := server.next_line(), flush=True)
            if sys.stdout.isatty():
                webbrowser.open(line.split()[-1])
        summary = run_scanner(scanner, work / "truth.tsv", connect=address, interlude=interlude)
        time.sleep(_LAST_LOOK_S * bool(more))
        return summary
