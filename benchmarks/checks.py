"""What the checks miss and what they imagine: `python benchmarks/checks.py [mutants] [receivers]`.

The seeds, the head and the coils are not those of the tests. It takes about a quarter of an hour.
"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import mutations
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.intake.readouts import Intake
from support import knav

FIRST_SEED = 10_000
SCANS = {
    "spiral": "--repetitions 300 --effect typical",
    "EPI": "--epi --epi-slices 24 --epi-matrix 32 --repetitions 6",
}
MOTIONS, COILS, SNRS = ("wander", "random", "nod"), (4, 12, 32), (5, 50)


def mutants() -> None:
    for name in mutations.SCANS:
        seeds = range(FIRST_SEED, FIRST_SEED + (150 if name in ("stack", "navigators") else 1000))
        complaints = [complaint for seed in seeds if (complaint := mutations.complaint(name, seed))]
        print(f"{name}: {len(complaints)} of {len(seeds)} changes alter values with no word of the cause")
        print("".join(f"    {complaint:.300}\n" for complaint in complaints), end="", flush=True)


def flagged(xml: str, items: list[Acquisition]) -> np.ndarray:
    """The repetition of each readout that is flagged, be it a navigator's or an image's."""
    intake = Intake(parse_header(xml), InputSettings(), {"navigator", "imaging"}, lambda _: None)
    readouts = (each for item in items for each in intake.resolved(intake.interpret(item)))
    return np.array([each.repetition for each in readouts if each.receiver_fault])


def with_fault(
    items: list[Acquisition], fault: str, start: int, random: np.random.Generator
) -> list[Acquisition]:
    """From a repetition on, a coil gives only noise or has half its gain, or all clip at half the peak."""
    noise = next(item.data for item in items if item.head.is_flag_set(19))
    coil, limit = random.integers(len(noise)), max(np.abs(item.data.view("f4")).max() for item in items) / 2
    changed = []
    for item in items:
        data = item.data.copy()
        if item.head.idx.repetition >= start and fault == "clipping":
            data = np.clip(data.view("f4"), -limit, limit).view("c8")
        elif item.head.idx.repetition >= start:
            data[coil] = random.choice(noise[coil], data.shape[1]) if fault == "dead" else data[coil] / 2
        changed.append(Acquisition(item.head, item.trajectory, data))
    return changed


def receivers() -> None:
    random = np.random.default_rng(FIRST_SEED)
    for name, options in SCANS.items():
        cases, alarms, found = (
            list(product(MOTIONS, COILS, SNRS)),
            0,
            dict.fromkeys(("dead", "half gain", "clipping"), 0),
        )
        for motion, coils, snr in cases:
            with tempfile.TemporaryDirectory() as folder:
                words = f"simulate {options} --motion {motion} --coils {coils} --snr {snr}"
                done = knav(*words.split(), "--seed", random.integers(10**6), "--out", "raw.h5", cwd=folder)
                assert done.returncode == 0, done.stderr
                with open_raw(Path(folder, "raw.h5")) as file:
                    xml, items = file.xml, list(file)
            if len(false := flagged(xml, items)):
                alarms += 1
                print(f"    a false alarm in {len(set(false))} repetitions: {words}")
            start = 2 * items[-1].head.idx.repetition // 3
            for fault in found:
                found[fault] += start in flagged(xml, with_fault(items, fault, start, random))
        print(
            f"{name}, {len(cases)} scans: {alarms} with a false alarm; found in its first repetition: {found}"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("mutants", "receivers"):
        {"mutants": mutants, "receivers": receivers}[part]()
