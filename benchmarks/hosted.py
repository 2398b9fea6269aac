"""Tracking in a lab's own sequences: `python benchmarks/hosted.py [--raw DIR] [T1.nii.gz ...]`.

Each host goes through `knav sequence --into`, is played by the Bloch equations in open loop, and is replayed
as bare raw data with the knav.toml that came with it. The head is still until the host's first readouts.
The tracker's constants were set on Colin27 and one other head; any heads named here are held out.
"""

import argparse
import contextlib
import itertools
import pickle
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

import hosts
from knav import PoseResult
from knav_server.commands.sequence.hosted import write_hosted
from knav_server.commands.sequence.writing import configuration_for, write_sequence
from knav_server.config import parse_config
from knav_server.formats.girf import load_spectrum
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.pipeline.scan import Scan
from knav_server.system.runtime import prepare
from knav_sim.bloch.person import Person
from knav_sim.effects import HARDWARE
from knav_sim.geometry import make_geometry
from knav_sim.heads import builtin_head, load_head
from knav_sim.motion import wander
from knav_sim.pulseq.building import Request
from knav_sim.pulseq.hosting.insertion import FLIP_DEG as HOSTED_FLIP_DEG
from knav_sim.pulseq.navigator import FLIP_DEG
from knav_sim.scanner import Played, Protocol, Scanner
from knav_sim.schedule import Schedule, from_timeline
from knav_sim.truth import pose_errors
from person import COLIN, EFFECTS, RESPONSE, NavigatorsOnly, again
from trials import DATA, Collect, received, rms

HOSTS = {
    "3-D gradient echo": lambda: hosts.gradient_echo((48, 48, 16)),
    "MPRAGE": hosts.mprage,
    "EPI": lambda: hosts.epi(volumes=10),
}
OWN = "knav's own"
ARRAY = DATA / "coils/bart_head_3d_64ch.npy"
_ARRAY_HALF_WIDTH_MM = 160.0


@dataclass(frozen=True)
class Setup:
    head: Path | None
    sequence: str
    variant: str = ""
    effects: dict[str, float] = field(default_factory=dict)
    rotation_deg: tuple[float, float, float] = (-14, 4, -3)
    centre_mm: tuple[float, float, float] = (2, 8, 12)

    def __str__(self) -> str:
        head = self.head.name.partition(".")[0] if self.head else "built-in"
        return f"{head} | {', '.join(filter(None, (self.sequence, self.variant)))}"


@dataclass(frozen=True, eq=False)
class Recording:
    header: str
    preamble: list[Played]
    shots: list[list[Played]]
    """Each navigator with the readouts after it."""
    poses: np.ndarray
    first: int
    """The first navigator that is scored."""


class BartArray(NavigatorsOnly):
    """With the 32 strongest coils of BART's head array, which are Fourier series over a cube."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        series = np.load(ARRAY)
        series = series[np.argsort(-np.linalg.norm(series.reshape(len(series), -1), axis=1))[:32]]

        def sensitivities(points_mm):
            waves = np.exp(-0.5j * np.pi * np.arange(-2, 3) * points_mm[..., None] / _ARRAY_HALF_WIDTH_MM)
            return np.einsum("cijm,pi,pj,pm->cp", series, *waves.swapaxes(0, 1), optimize=True).astype("F")

        self.coils.sensitivities = sensitivities


def written(name: str, folder: Path) -> Path:
    path = folder / f"{[OWN, *HOSTS].index(name)}.seq"
    if not path.exists():
        if name == OWN:
            write_sequence(Request(repetitions=60), path)
        else:
            write_hosted(hosts.save(HOSTS[name](), path.with_suffix(".host.seq")), path)
    return path


def first_free(schedule: Schedule) -> int:
    """The first navigator after the host's first readouts."""
    return 1 + next(
        n for n, shot in enumerate(schedule.repetitions) if any(e.kind == "imaging" for e in shot)
    )


def wandering(schedule: Schedule) -> np.ndarray:
    """The same path for every sequence, at the times of its navigators."""
    still = max(first_free(schedule), 4) - 1
    times_s = np.array(
        [schedule.time_s(n) - schedule.time_s(still) for n in range(len(schedule.repetitions))]
    )
    path = wander(2001, 5.0, np.random.default_rng(11))
    return path[np.rint(2000 * np.maximum(times_s, 0) / times_s[-1]).astype(int)]


def recordings(setup: Setup, path: Path) -> dict[str, Recording]:
    schedule, effects = from_timeline(read_sequence(path)), replace(EFFECTS, **setup.effects)
    geometry = make_geometry(setup.rotation_deg, setup.centre_mm)
    protocol = Protocol(
        coils=32,
        layout="rings",
        sequence=schedule,
        bare=True,
        navigator_geometry=geometry,
        slice_geometry=geometry,
        effects=effects,
        # The simulator sets its noise by the navigator, but a scanner's does not grow with the flip angle.
        snr=20 if setup.sequence == OWN else 20 * HOSTED_FLIP_DEG / FLIP_DEG,
        seed=3,
    )
    person = Person(load_head(setup.head) if setup.head else builtin_head(), 3.0, effects)
    rest = np.tile(np.eye(4), (len(schedule.repetitions), 1, 1))
    kind = BartArray if "BART" in setup.variant else NavigatorsOnly
    scanner, made = Scanner(protocol, kind(protocol, person, list(map(load_spectrum, RESPONSE))), rest), {}
    for name, poses in {"wander": wandering(schedule), **({} if setup.variant else {"rest": rest})}.items():
        twin = again(scanner, poses)
        shots = [[*twin.navigator(n), *twin.imaging(n)] for n in range(len(poses))]
        made[name] = Recording(twin.header_xml(), twin.preamble, shots, poses, first_free(schedule))
    return made


def kept(setup: Setup, folder: Path) -> dict[str, Recording]:
    """The folder's own recordings of a setup, which are made if it has none."""
    path = folder / f"{setup}.pickle".replace(" | ", ", ")
    if not path.exists():
        path.write_bytes(pickle.dumps(recordings(setup, written(setup.sequence, folder))))
    return pickle.loads(path.read_bytes())


def tracked(recording: Recording, path: Path) -> tuple[list, np.ndarray]:
    """The results, and the time to each pose. Each navigator waits until the tracker has nothing to do."""
    outlet, waits_s = Timed(), []
    scan = Scan(parse_config(configuration_for(str(path)), Path()), parse_header(recording.header), [outlet])
    for played in recording.preamble:
        scan.feed(received(played))
    for navigator, *rest in (list(map(received, shot)) for shot in recording.shots):
        idle()
        start_s = time.perf_counter()
        scan.feed(navigator)
        waits_s.append(outlet.posed_s - start_s)
        for acquisition in rest:
            scan.feed(acquisition)
    scan.finish()
    return outlet.results, np.array(waits_s)


class Timed(Collect):
    posed_s = 0.0

    def put(self, result) -> None:
        if isinstance(result, PoseResult):
            self.posed_s = time.perf_counter()
        super().put(result)


def idle() -> None:
    """Wait until the process rests, as it does between two navigators of a real scan."""
    while True:
        used_s = time.process_time()
        time.sleep(0.01)
        if time.process_time() - used_s < 0.001:
            return


def scored(recording: Recording, results: list) -> tuple[np.ndarray, str]:
    """The RMS errors over all answers, rejected ones too; and the other cells."""
    poses = [result for result in results if isinstance(result, PoseResult)][recording.first :]
    errors = np.array(
        pose_errors(np.array([p.pose.matrix for p in poses]), recording.poses[recording.first :])
    )
    stated = np.array([(pose.uncertainty_deg, pose.uncertainty_mm) for pose in poses]).T
    sizes = np.array([rms(each) for each in errors])
    overconfident = np.any(errors > 3 * stated, axis=0).sum()
    rejected = sum(pose.status == "rejected" for pose in poses)
    return sizes, f"{pair(np.median(stated, axis=1) / sizes, 1)} | {overconfident}/{len(poses)} | {rejected}"


def pair(values: np.ndarray, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def setups(heads: list[Path | None]) -> list[Setup]:
    made = [Setup(head, name) for head in heads for name in (OWN, *HOSTS)]
    made += [Setup(head, OWN, "less ideal hardware", HARDWARE) for head in heads]
    made += [Setup(heads[-1], OWN, "the same without the bend", HARDWARE | {"gradient_bend": 0.0})]
    made += [Setup(heads[-1], OWN, "a neck of 80 mm", {"neck_mm": 80.0})]
    made += [Setup(heads[-1], OWN, "BART's array")] * ARRAY.exists()
    return [*made, Setup(heads[-1], "MPRAGE", "sagittal and off centre", {}, (0, 90, 0), (5, -25, 35))]


def _record(setup: Setup, folder: Path) -> None:
    kept(setup, folder)


def main(folder: Path, others: list[Path]) -> None:
    cases = setups([COLIN if COLIN.exists() else None, *others])
    paths = {name: written(name, folder) for name in (OWN, *HOSTS)}
    with ProcessPoolExecutor(2, initializer=prepare) as pool:
        list(pool.map(_record, cases, itertools.repeat(folder)))
    prepare()
    titles = "Head | Sequence | Motion | Error (°, mm) | Over knav's own | Uncertainty over error"
    print(f"| {titles} | Overconfident | Rejected | Median, 90% (ms) |\n{'|---' * 9}|")
    own = {}
    for setup in cases:
        for motion, recording in kept(setup, folder).items():
            results, waits_s = tracked(recording, paths[setup.sequence])
            errors, cells = scored(recording, results)
            ratios = pair(errors / own.setdefault(setup.head, errors), 1) if motion == "wander" else ""
            waits = pair(1000 * np.percentile(waits_s[recording.first :], [50, 90]), 1)
            print(f"| {setup} | {motion} | {pair(errors, 3)} | {ratios} | {cells} | {waits} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", nargs="*", type=Path)
    parser.add_argument("--raw", type=Path, help="keep the simulated scans here, and use those that are")
    arguments = parser.parse_args()
    with contextlib.nullcontext(arguments.raw) if arguments.raw else tempfile.TemporaryDirectory() as raw:
        Path(raw).mkdir(exist_ok=True)
        main(Path(raw).resolve(), arguments.heads)
