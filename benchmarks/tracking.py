"""Tracking accuracy on simulated scans, beside two baselines: `python benchmarks/tracking.py [SHOTS]`.

`python benchmarks/tracking.py field` gives the rows with the head's own B0 field instead, and `playable`
those on the navigator of `knav sequence`.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from baselines import magnitude_search, rigid_fit
from knav import Pose, PoseResult, SavedReference
from knav.motion.navigator import join
from knav.motion.self_referenced.referencing import restore
from knav_server.commands.sequence.writing import write_sequence
from knav_server.formats.pulseq import read_sequence
from knav_server.system.runtime import prepare
from knav_sim.heads import Head, builtin_susceptibility
from knav_sim.offresonance import OffResonance
from knav_sim.pulseq.building import Request
from knav_sim.schedule import from_timeline
from knav_sim.truth import pose_errors
from trials import (
    CASES,
    HARDER,
    RUINS,
    WITH_FIELD,
    Case,
    field_table,
    heads,
    labelled_head,
    readouts,
    rms,
    ruined_scan,
    run,
    score,
)

_BASELINE_SHOTS = 15
_FIELD_SHOTS = 15


def row(case: Case, name: str, head: Head, shots: int) -> tuple[str, int, int]:
    scanner, kept = case.scanner(head, shots), {}
    wanted = (
        np.linspace(1, len(scanner.poses) - 1, _BASELINE_SHOTS).astype(int)
        if case.name in {c.name for c in CASES}
        else []
    )

    def keep(repetition: int, shot: list) -> list:
        if repetition in wanted:
            kept[repetition] = join(list(readouts(scanner, shot)))
        return shot

    results = run(scanner, delay=case.delay, tamper=keep)
    ours = score(scanner, results)
    cells = [case.name, name, f"{ours.degrees:.3f}, {ours.mm:.3f}", f"{ours.hz:.2f}"]
    cells += [f"{ours.uncertainty[0]:.3f}, {ours.uncertainty[1]:.3f}", f"{ours.rejected}/{ours.shots}"]
    if kept:
        reference = restore(next(result for result in results if isinstance(result, SavedReference)))
        true = scanner.poses[list(kept)]
        for method in (rigid_fit, magnitude_search):
            starts = (Pose(pose[:3, :3], pose[:3, 3]) for pose in true)
            found = [method(reference, *pair).matrix for pair in zip(kept.values(), starts, strict=True)]
            cells.append(", ".join(f"{rms(errors):.3f}" for errors in pose_errors(np.array(found), true)))
        cells.append(f"{ours.jitter_degrees:.3f}" if case.on_trace else "")
    return f"| {' | '.join(cells)} |", ours.rejected, ours.shots


def field_row(case: Case, name: str) -> str:
    """A head without and with its field. That is slow to simulate, so there are fewer shots."""
    head, cells = heads()[name], [case.name, name]
    chi, brain = labelled_head(head) if name == "real" else (builtin_susceptibility(), None)
    with tempfile.TemporaryDirectory() as folder:
        toml = "[motion]" + (field_table(chi, brain, Path(folder)) if "shim" in case.name else "")
        for field in (None, OffResonance(head, chi, brain)):
            scanner = replace(case, protocol={"off_resonance": field}).scanner(head, _FIELD_SHOTS)
            found = score(scanner, run(scanner, toml if field else "[motion]", delay=case.delay))
            cells.append(f"{found.degrees:.3f}, {found.mm:.3f}")
    cells += [f"{found.uncertainty[0]:.3f}, {found.uncertainty[1]:.3f}", f"{found.rejected}/{found.shots}"]
    return f"| {' | '.join(cells)} |"


def with_field() -> None:
    print(
        "| Case | Head | Without the field (°, mm) | With it | Its uncertainty | Rejected |\n"
        + "|---" * 6
        + "|"
    )
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        for line in pool.map(
            field_row, [*WITH_FIELD, WITH_FIELD[0]], ["real"] * len(WITH_FIELD) + ["built-in"]
        ):
            print(line, flush=True)


def playable_row(case: Case, name: str, head: Head, shots: int = 60) -> str:
    """From `knav sequence`, through bare readouts; beside the simulator's own navigator."""
    with tempfile.TemporaryDirectory() as folder:
        write_sequence(
            Request(navigator="hemispheres", repetitions=shots + 1), path := Path(folder, "knav.seq")
        )
        played = replace(case, protocol={"sequence": from_timeline(read_sequence(path)), "bare": True})
        cells = [case.name, name]
        for each, more in ((case, ""), (played, f"[trajectory]\nfile = '{path}'")):
            found = score(scanner := each.scanner(head, shots), run(scanner, f"[motion]\n{more}"))
            cells.append(f"{found.degrees:.3f}, {found.mm:.3f}")
    return f"| {' | '.join(cells)} | {found.rejected}/{found.shots} |"


def playable() -> None:
    print("| Case | Head | Own navigator (°, mm) | Playable | Rejected |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        for job in [pool.submit(playable_row, case, *pair) for case in CASES[:3] for pair in heads().items()]:
            print(job.result(), flush=True)


def ruins(head: Head, coils: int) -> Counter:
    _, results = ruined_scan(head, coils, rounds=6)
    counts = Counter()
    for repetition, result in enumerate(result for result in results if isinstance(result, PoseResult)):
        kind = RUINS[repetition // 3 % len(RUINS)] if repetition and not repetition % 3 else "good"
        counts[kind, result.status == "rejected"] += 1
    return counts


def main(shots: int) -> None:
    titles = ["Case", "Head", "knav (°, mm)", "Hz", "Its uncertainty", "Rejected"]
    found = heads()
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        for cases, more in ((CASES, ["Rigid fit", "Magnitude search", "Jitter (°)"]), (HARDER, [])):
            print(f"| {' | '.join(titles + more)} |\n{'|---' * len(titles + more)}|")
            jobs = [pool.submit(row, case, *pair, shots) for case in cases for pair in found.items()]
            for job in jobs:
                print(job.result()[0], flush=True)
            rejected, total = np.sum([job.result()[1:] for job in jobs], axis=0)
            print(f"\nGood shots rejected: {rejected} of {total}\n")
        jobs = [pool.submit(ruins, head, coils) for head in found.values() for coils in (1, 8, 32)]
        counts = sum((job.result() for job in jobs), Counter())
    for kind in (*RUINS, "good"):
        print(f"{kind}: {counts[kind, True]} of {counts[kind, True] + counts[kind, False]} rejected")


if __name__ == "__main__":
    argument = sys.argv[1] if sys.argv[1:] else "60"
    main(int(argument)) if argument.isdecimal() else {"field": with_field, "playable": playable}[argument]()
