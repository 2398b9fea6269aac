"""Tracking a whole person, played by the Bloch equations: `python benchmarks/person.py [T1.nii.gz ...]`.

Everything is on, and knav gets bare raw data and the sequence's own knav.toml. Its constants were set on
Colin27 under evenly spread loops. The built-in head, any heads named here and the rings are held out.
"""

import copy
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from knav import PoseResult
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import load_config
from knav_server.formats.girf import load_spectrum
from knav_server.formats.pulseq import read_sequence
from knav_server.results.files import read_columns
from knav_server.sources.replay import replay
from knav_server.system.runtime import prepare
from knav_sim.bloch.person import Person
from knav_sim.effects import Effects
from knav_sim.geometry import make_geometry
from knav_sim.heads import builtin_head, load_head
from knav_sim.models.bloch import BlochModel
from knav_sim.motion import about_the_neck, matrices, wander
from knav_sim.pulseq.building import Request
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from knav_sim.truth import pose_errors
from trials import DATA, jumps, rms, run

COLIN = DATA / "head/ch2.nii.gz"
RESPONSE = [path for axis in "XYZ" if (path := DATA / f"girf/GIRF_{axis}.mat").exists()]
EFFECTS = Effects(noise_correlation=0.3, delay_x_us=0.8, delay_y_us=0.5, delay_z_us=1.0, jaw_deg=1.0)
WANDER = wander(28, 5.0, np.random.default_rng(11))
_STILL = np.tile(np.eye(4), (4, 1, 1))


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    poses: np.ndarray
    closed: bool = False
    shims: bool = False
    with_response: bool = False


OPEN, CLOSED = Case("open loop", WANDER), Case("closed loop", WANDER, closed=True)
NOD = Case(
    "a 3° nod held for 3 s", about_the_neck(np.outer(np.clip((np.arange(57) - 3) / 3, 0, 1), [3, 0, 0]))
)
ALL = (
    OPEN,
    CLOSED,
    Case("closed loop with shim feedback", WANDER, closed=True, shims=True),
    Case("at rest, breathing", np.tile(np.eye(4), (50, 1, 1))),
    Case(
        "jumps of 20° and 15 mm, and back",
        np.concatenate([_STILL[:3], *([p, p, np.eye(4)] for p in jumps(3, 20, 15, 4)[1:])]),
    ),
)


@dataclass(frozen=True)
class Setup:
    head: Path | None
    cases: tuple[Case, ...]
    coils: int = 32
    tesla: float = 3.0
    navigator: str = "precessing"
    scout_nod_deg: float = 0.0

    def __str__(self) -> str:
        name = self.head.name.partition(".")[0] if self.head else "built-in"
        coils = f"{self.coils} even" if self.head == COLIN else f"{self.coils} in rings"
        more = [f"{self.tesla:g} T"] * (self.tesla != 3) + ["hemispheres"] * (self.navigator != "precessing")
        more += [f"a nod of {self.scout_nod_deg:g}° in the scout"] * bool(self.scout_nod_deg)
        return " | ".join([name, ", ".join([coils, *more])])


class NavigatorsOnly(BlochModel):
    """The slice is excited, but its signal is not worked out."""

    def imaging(self, events, conditions):
        end = self._shot_index(events[-1]) + 1
        self._player.play(self._shots[self._next_shot : end], listen=False)
        self._next_shot = end
        return [np.zeros((self.coils.count, len(event.k_per_m)), np.complex64) for event in events]


def again(scanner: Scanner, poses: np.ndarray) -> Scanner:
    """A copy that goes on from the end of the scout, which is so played once for all cases."""
    scanner.preamble = list(scanner.preamble)
    twin = copy.copy(scanner)
    twin.poses, twin.model, twin._converter = poses, copy.copy(scanner.model), copy.copy(scanner._converter)
    twin.model._player = copy.copy(scanner.model._player)
    return twin


@cache
def person(head: Path | None, tesla: float) -> Person:
    return Person(load_head(head) if head else builtin_head(), tesla)


def rows(setup: Setup) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        write_sequence(Request(navigator=setup.navigator, repetitions=60), path := Path(folder, "knav.seq"))
        toml = path.with_suffix(".toml").read_text().replace('"knav.seq"', f"'{path}'")
        geometry = make_geometry((-14, 4, -3), (2, 8, 12))
        protocol = Protocol(
            coils=setup.coils,
            layout="even" if setup.head == COLIN else "rings",
            sequence=from_timeline(read_sequence(path)),
            bare=True,
            navigator_geometry=geometry,
            slice_geometry=geometry,
            effects=replace(EFFECTS, scout_nod_deg=setup.scout_nod_deg),
            seed=3,
        )
        subject = person(setup.head, setup.tesla)
        model = NavigatorsOnly(protocol, subject, list(map(load_spectrum, RESPONSE)))
        scanner = Scanner(protocol, model, np.tile(np.eye(4), (60, 1, 1)))
        return [
            f"| {setup} | {case.name} | {_scored(again(scanner, case.poses), toml, case)} |"
            for case in setup.cases
        ]


def _scored(scanner: Scanner, toml: str, case: Case) -> str:
    if case.with_response:
        toml = toml.replace("[motion]", f"impulse_response = {list(map(str, RESPONSE))}\n[motion]")
    results = run(scanner, toml, delay=1 if case.closed else None, shims=case.shims)
    poses = [result for result in results if isinstance(result, PoseResult)]
    missed = ""
    if poses[0].field_is_measured and np.ptp(case.poses, axis=0).any():
        model = scanner.model
        spins = [
            model.isochromats(scanner.poses[n], scanner.time_s(n), np.zeros(3)) for n in range(len(poses))
        ]
        true = np.array([model.person.linear_change_ut_per_m(now, spins[0]) for now in spins])
        missed = (
            f"{np.linalg.norm([pose.field_ut_per_m for pose in poses] - true) / np.linalg.norm(true):.0%}"
        )
    uncertainties = np.array([(pose.uncertainty_deg, pose.uncertainty_mm) for pose in poses]).T
    found, statuses = (
        np.array([pose.pose.matrix for pose in poses]),
        np.array([pose.status for pose in poses]),
    )
    return f"{_cells(pose_errors(found, case.poses), uncertainties, statuses)} | {missed}"


def _cells(errors: tuple[np.ndarray, np.ndarray], uncertainties: np.ndarray, statuses: np.ndarray) -> str:
    """The RMS is over all answers, rejected ones too."""
    ok = statuses == "ok"
    overconfident = np.sum(ok & (errors[0] > 3 * uncertainties[0] + 0.05))
    sizes = [", ".join(f"{rms(values):.3f}" for values in pair) for pair in (errors, uncertainties)]
    return " | ".join([*sizes, f"{np.sum(statuses == 'rejected')}", f"{overconfident}/{ok.sum()}"])


def from_mrzero() -> Iterator[str]:
    for path in sorted(DATA.glob("mrzero/*.h5")):
        with tempfile.TemporaryDirectory() as folder:
            replay(path, load_config(str(path.with_name("knav.toml"))), Path(folder), quiet=True)
            tables = read_columns(Path(folder, "motion.tsv")), read_columns(path.with_suffix(".truth.tsv"))
        found, true = (
            matrices(
                Rotation.from_rotvec(np.transpose([t[f"rot_{a}"] for a in "xyz"])),
                np.transpose([t[f"trans_{a}"] for a in "xyz"]),
            )
            for t in tables
        )
        uncertainties = np.array([tables[0]["uncertainty_deg"], tables[0]["uncertainty_mm"]])
        cells = _cells(pose_errors(found, true), uncertainties, tables[0]["status"])
        yield f"| ch2 | 8, hemispheres | MRzero, {path.stem} | {cells} | |"


def main(others: list[Path]) -> None:
    heads = [*[COLIN] * COLIN.exists(), None, *others]
    given = (replace(CLOSED, name="closed loop, impulse response given", closed=True, with_response=True),)
    setups = [Setup(head, ALL + given * bool(RESPONSE and head == heads[-1])) for head in heads]
    setups += [Setup(head, (NOD,), coils=16) for head in heads]
    setups += [Setup(heads[-1], (OPEN, CLOSED), tesla=tesla) for tesla in (1.5, 7.0)]
    setups += [Setup(heads[-1], (OPEN,), coils=16, scout_nod_deg=2.0)]
    setups += [Setup(head, (OPEN, CLOSED), navigator="hemispheres") for head in (heads[0], heads[-1])]
    titles = "Head | Coils | Case | Error (°, mm) | Its uncertainty | Rejected | Overconfident | Shim missed"
    print(f"| {titles} |\n{'|---' * 8}|")
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        for lines in pool.map(rows, setups):
            print(*lines, sep="\n", flush=True)
    print(*from_mrzero(), sep="\n")


if __name__ == "__main__":
    prepare(is_live=False)
    main(list(map(Path, sys.argv[1:])))
