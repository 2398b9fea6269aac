"""Temporal SNR of the regions under a real motion trace: `python benchmarks/locking.py [FRAMES]`."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from knav import CleanResult
from knav_server.commands.simulate.motion import load_motion
from knav_server.config import PRESETS
from knav_server.system.runtime import prepare
from knav_sim.effects import TYPICAL
from knav_sim.scanner import Protocol, Scanner
from trials import DATA, heads, run

TRACES = {"fMRIPrep": "fmriprep_v21_desc-confounds_timeseries.tsv", "SPM": "rp_sub-01_task-auditory_bold.txt"}
DEMO = (PRESETS / "demo.toml").read_text(encoding="utf-8") + "[clean]\n"
UNCORRECTED = DEMO.replace("[roi]", "[roi]\nfollow_pose = false\nfollow_frequency = false")


def rows(trace: str | None, frames: int) -> list[str]:
    path = str(DATA / "motion" / TRACES[trace]) if trace else "still"
    poses, head = load_motion(path, frames, 0.06, trace_step_s=2.0), heads()["real"]
    cases = {"No correction": (UNCORRECTED, None), "knav's own": (DEMO, None), "Closed loop": (DEMO, 1)}
    found, replayed = [], []

    def scanner(count: int) -> Scanner:
        return Scanner(Protocol(coils=32, effects=TYPICAL, responses=()), head, poses[:count])

    def keep(_: int, shot: list) -> list:
        replayed.append(shot)
        return shot

    for name, (toml, delay) in list(cases.items())[: 3 if trace else 2]:
        if replayed and not delay:  # the same scan, which need not be simulated again
            results = run(scanner(1), toml, tamper=lambda *_: [item for shot in replayed for item in shot])
        else:
            results = run(scanner(frames), toml, delay=delay, tamper=keep)
        cleaned = [result for result in results if isinstance(result, CleanResult)]
        raw = np.array([list(result.frame.values.values()) for result in cleaned])
        percent = np.array([list(result.percent.values()) for result in cleaned])
        cells = [
            ", ".join(f"{snr:.0f}" for snr in pair)
            for pair in (raw.mean(0) / raw.std(0), 100 / percent.std(0))
        ]
        flagged = np.mean([bool(result.frame.through_plane) for result in cleaned])
        found.append(f"| {trace or 'None'} | {name} | {cells[0]} | {cells[1]} | {flagged:.0%} |")
    return found


if __name__ == "__main__":
    if not (DATA / "motion").is_dir():
        sys.exit("KNAV_TEST_DATA must name the measured test data (see docs/development.md)")
    frames = int(sys.argv[1]) if sys.argv[1:] else 500
    print("| Trace | Correction | Raw | Cleaned | Flagged through-plane |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        for lines in pool.map(rows, [*TRACES, None], [frames] * 3):
            print("\n".join(lines), flush=True)
