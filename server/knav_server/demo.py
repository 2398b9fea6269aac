"""`knav demo`: a real server and the simulated scanner, in closed loop over loopback."""

import tempfile
from pathlib import Path

from knav.errors import InputError
from knav_server.child import child_server, knav_arguments
from knav_server.outlets.tables import make_folder
from knav_server.report import write_report
from knav_server.simulate import run_scanner
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.scanner import Protocol, Scanner

_REPETITIONS = 160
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


def run_demo(out: Path) -> dict[str, str]:
    """Leave the result files, the truth and the report in `out`, in place of an earlier demo's."""
    present = [name for name in _FILES if (out / name).exists()]
    if present and len(present) < len(_FILES):
        raise InputError(
            f"{out} already holds results that are no demo's ({present[0]}); choose another --out"
        )
    make_folder(out)
    with tempfile.TemporaryDirectory(dir=out, prefix=".running-") as name:
        work = Path(name).resolve()
        summary = _scan(work)
        (results,) = work.glob("scan-*")
        for path in [*results.iterdir(), *work.glob("truth.*")]:
            path.replace(out / path.name)
    write_report(out, "knav demo: a simulated scan in closed loop", summary)
    return summary


def _scan(work: Path) -> dict[str, str]:
    with child_server(*knav_arguments("demo"), folder=work) as server:
        protocol = Protocol(effects=TYPICAL)
        scanner = Scanner(protocol, builtin_head(), head_motion("nod", _REPETITIONS, protocol.tr_s))
        return run_scanner(scanner, work / "truth.tsv", connect=server.address())
