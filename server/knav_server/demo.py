"""`knav demo`: a real server and the simulated scanner, in closed loop over loopback."""

import sys
import tempfile
import time
import webbrowser
from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav_server.child import child_server, knav_arguments
from knav_server.files import make_folder
from knav_server.monitor.figures import Chart
from knav_server.monitor.report import add_to_report, card_list, chart_grid
from knav_server.outlets.tables import read_table
from knav_server.simulate import run_scanner
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.scanner import Protocol, Scanner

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
_LAST_LOOK_S = 2.0  # for an open dashboard to show the end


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
        summary = _scan(work, duration_s, dashboard)
        (results,) = work.glob("scan-*")
        for path in [*results.iterdir(), *work.glob("truth.*")]:
            path.replace(out / path.name)
    add_to_report(out, _against_the_truth(out, summary))
    return summary


def _scan(work: Path, duration_s: float, dashboard: int | None) -> dict[str, str]:
    more = [] if dashboard is None else ["--dashboard", str(dashboard)]
    with child_server(*knav_arguments("task"), *more, folder=work) as server:
        protocol = Protocol(effects=TYPICAL)
        poses = head_motion("nod", max(2, round(duration_s / protocol.tr_s)), protocol.tr_s)
        scanner, address = Scanner(protocol, builtin_head(), poses), server.address()
        if more:
            print(line := server.next_line(), flush=True)
            if sys.stdout.isatty():
                webbrowser.open(line.split()[-1])
        summary = run_scanner(scanner, work / "truth.tsv", connect=address)
        time.sleep(_LAST_LOOK_S * bool(more))
        return summary


def _against_the_truth(folder: Path, summary: dict[str, str]) -> str:
    motion, clean, truth = (read_table(folder / f"{name}.tsv") for name in ("motion", "roi_clean", "truth"))
    charts = []
    for kind, title, unit, scale in (("trans", "Shift", "mm", 1.0), ("rot", "Rotation", "°", 180 / np.pi)):
        errors = {axis: scale * (motion[f"{kind}_{axis}"] - truth[f"{kind}_{axis}"]) for axis in "xyz"}
        curves = {axis: np.column_stack([motion["time_s"], error]) for axis, error in errors.items()}
        charts.append(Chart(kind, f"{title} less the truth", unit, curves))
    curves = {
        "visual, cleaned": np.column_stack([clean["time_s"], clean["visual_percent"]]),
        "put into the tissue": np.column_stack([truth["time_s"], 100 * truth["visual"]]),
    }
    charts.append(Chart("response", "Response", "%", curves))
    return (
        '<div class="truth"><h1>Against the truth</h1><p class="outcome">The simulated scanner follows the '
        f"head one repetition late, and its coils never.</p>{card_list(summary)}{chart_grid(charts)}</div>"
    )
