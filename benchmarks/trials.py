"""Simulated scans through the whole chain in one process, for the benchmarks and the tests."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import scipy.io
from scipy.spatial.transform import Rotation

from knav import PoseResult, Readout, Result
from knav.arrays import Array
from knav_server.commands.simulate.motion import load_motion
from knav_server.config import parse_config
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.waveform import LAYOUT, RawWaveform, WaveformHead
from knav_server.intake.readouts import Intake
from knav_server.outlets import Outlet
from knav_server.pipeline.scan import Scan
from knav_sim.effects import TYPICAL
from knav_sim.heads import Head, builtin_head, load_head, save_volume
from knav_sim.motion import head_motion, matrices
from knav_sim.scanner import Played, Protocol, Scanner
from knav_sim.trajectories import hemispheres
from knav_sim.truth import pose_errors

DATA = Path(os.environ.get("KNAV_TEST_DATA", "no-test-data"))
_TRACE = DATA / "motion/fmriprep_v21_desc-confounds_timeseries.tsv"
# Air, scalp, skull, CSF, grey and white matter, air cavities.
TISSUE_PPM = np.array([0, -9.4, -11.4, -9.4, -9.38, -9.43, 0], np.float32)


def heads() -> dict[str, Head]:
    real = DATA / "head/ch2.nii.gz"
    return ({"real": load_head(real)} if real.exists() else {}) | {"built-in": builtin_head()}


def labelled_head(head: Head) -> tuple[Head, Head]:
    """The real head's susceptibility in ppm above air's, and its brain, from Colin27's tissue labels."""
    labels = next(
        v for v in scipy.io.loadmat(DATA / "head/colin27_v3.mat").values() if getattr(v, "ndim", 0) == 3
    )
    return Head(TISSUE_PPM[labels], head.affine), Head(np.isin(labels, (4, 5)), head.affine)


def field_table(susceptibility: Head, mask: Head, folder: Path) -> str:
    """TOML for a scanner that has shimmed the mask to second order; its files go into the folder."""
    for name, volume in (("chi", susceptibility), ("mask", mask)):
        save_volume(folder / f"{name}.nii", Head(volume.density.astype(np.float32), volume.affine))
    return f"\n[field]\nsusceptibility = '{folder}/chi.nii'\nmask = '{folder}/mask.nii'\nshimmed_order = 2\n"


def jumps(shots: int, degrees: float, mm: float, seed: int) -> Array:
    """The identity, then independent poses of exactly this size in random directions."""
    directions = np.random.default_rng(seed).normal(size=(2, shots + 1, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    directions[:, 0] = 0
    return matrices(Rotation.from_rotvec(directions[0] * degrees, degrees=True), directions[1] * mm)


@dataclass(frozen=True)
class Case:
    name: str
    coils: int
    degrees: float = 5.0
    mm: float = 5.0
    bounds: tuple[float, float] | None = None
    """The RMS error (degrees, mm) that the tests allow."""
    effects: dict[str, float] = field(default_factory=dict)
    protocol: dict[str, object] = field(default_factory=dict)
    delay: int | None = None
    on_trace: bool = False

    def scanner(self, head: Head, shots: int, seed: int = 0) -> Scanner:
        effects = replace(TYPICAL, **self.effects)
        protocol = replace(
            Protocol(coils=self.coils, spiral=False, effects=effects, seed=seed), **self.protocol
        )
        if not self.on_trace:
            return Scanner(protocol, head, jumps(shots, self.degrees, self.mm, seed))
        # The whole trace in the shots there are: far faster than the person moved.
        motion = str(_TRACE) if _TRACE.exists() else "nod"
        return Scanner(
            protocol, head, load_motion(motion, 4 * shots + 1, 0.06, trace_step_s=0.06 * 4 * shots / 29)
        )


def _wobbling() -> list[Array]:
    return [
        k * (1 + 0.01 * np.sin(np.linspace(i, i + 6 * np.pi, len(k))))[:, None]
        for i, k in enumerate(hemispheres())
    ]


CASES = [
    Case("32 coils, at rest", 32, 0, 0, (0.01, 0.01)),
    Case("32 coils, 5° and 5 mm", 32, 5, 5, (0.15, 0.1)),
    Case("32 coils, 20° and 15 mm", 32, 20, 15, (0.5, 0.4)),
    Case(
        "8 coils, band to 0.8, 2 × 800",
        8,
        5,
        5,
        (0.2, 0.1),
        protocol={"navigator": hemispheres(40, 800, 0.8)},
    ),
    Case("32 coils, 14% still, 3° and 3 mm", 32, 3, 3, (0.5, 0.15), {"neck_share": 0.14}),
    Case("16 coils, trace, open loop", 16, bounds=(0.15, 0.1), on_trace=True),
    *(
        Case(f"16 coils, trace, {n} TR of delay", 16, bounds=(0.15, 0.1), delay=n, on_trace=True)
        for n in (1, 2, 3)
    ),
    Case("32 coils, up to 15 Hz", 32, 5, 5, (0.15, 0.1), {"frequency_hz": 0, "breathing_hz": 15}),
]
HARDER = [
    Case("1 coil, 20° and 15 mm", 1, 20, 15, (0.1, 0.05)),
    Case("4 coils, 20° and 15 mm", 4, 20, 15),
    Case("64 coils", 64, bounds=(0.15, 0.1)),
    Case("16 coils, 90° and 15 mm", 16, 90, 15, (0.5, 0.4)),
    Case("32 coils, wide helmet", 32, protocol={"helmet_mm": (140.0, 150.0, 150.0)}),
    Case("32 coils, loops at the skin", 32, protocol={"helmet_mm": (105.0, 122.0, 118.0)}),
    Case("16 coils, SNR 3", 16, bounds=(0.5, 0.3), protocol={"snr": 3.0}),
    Case("16 coils, radius wobbling 1%", 16, bounds=(0.25, 0.1), protocol={"navigator": _wobbling()}),
    Case("16 coils, delays 1, 2, -1 µs", 16, effects={"delay_x_us": 1, "delay_y_us": 2, "delay_z_us": -1}),
    Case("16 coils, reference unsettled", 16, effects={"settling_s": 0.2}),
    Case("32 coils, 14% half following", 32, 3, 3, effects={"neck_share": 0.14, "neck_follows": 0.5}),
    Case("1 coil, 14% still, 3° and 3 mm", 1, 3, 3, effects={"neck_share": 0.14}),
]
WITH_FIELD = [
    Case("32 coils, 5° and 5 mm, open loop", 32),
    Case("16 coils, trace, open loop", 16, on_trace=True),
    Case("16 coils, trace, closed loop", 16, delay=1, on_trace=True),
    Case("16 coils, trace, closed loop with shim feedback", 16, delay=1, on_trace=True),
]


class Collect(Outlet):
    def __init__(self) -> None:
        self.results: list[Result] = []

    def put(self, result: Result) -> None:
        self.results.append(result)


def received(played: Played) -> Acquisition:
    return Acquisition(played.acquisition.getHead(), played.acquisition.traj, played.acquisition.data)


def run(
    scanner: Scanner,
    toml: str = "[motion]",
    *,
    delay: int | None = None,
    shims: bool = True,
    tamper: Callable[[int, list[Acquisition]], list[Acquisition]] = lambda _, shot: shot,
) -> list[Result]:
    """Every result of a scan. `tamper` sees each repetition's acquisitions, and returns those to send."""
    outlet, sent = Collect(), []
    scan = Scan(parse_config(toml, Path()), parse_header(scanner.header_xml()), [outlet])
    for played in scanner.preamble:
        scan.feed(received(played))
    for repetition in range(len(scanner.poses)):
        if delay and repetition >= delay:
            scanner.followed, terms = sent[repetition - delay]
            scanner.shim_ut_per_m = terms * shims
        shot = [received(played) for played in (*scanner.navigator(repetition), *scanner.imaging(repetition))]
        for waveform in scanner.waveforms(repetition):
            scan.feed(RawWaveform(WaveformHead(*LAYOUT.unpack_from(waveform.to_bytes())), waveform.data))
        for acquisition in tamper(repetition, shot):
            scan.feed(acquisition)
        latest = next((r for r in reversed(outlet.results) if isinstance(r, PoseResult)), None)
        sent.append(
            (latest.sent.matrix, np.array(latest.field_ut_per_m)) if latest else (np.eye(4), np.zeros(3))
        )
    scan.finish()
    return outlet.results


def readouts(scanner: Scanner, shot: list[Acquisition]) -> Iterator[Readout]:
    intake = Intake(parse_header(scanner.header_xml()), InputSettings(), {"navigator"}, lambda _: None)
    return map(intake.readout, shot)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass(frozen=True)
class Score:
    shots: int
    rejected: int
    degrees: float
    mm: float
    hz: float
    worst_degrees: float
    jitter_degrees: float
    """The RMS change of the rotation's error from one shot to the next, which an oscillation would raise."""
    uncertainty: tuple[float, float]


def score(scanner: Scanner, results: list[Result]) -> Score:
    poses = [result for result in results if isinstance(result, PoseResult)]
    good = [index for index, result in enumerate(poses) if result.status == "ok"]
    found, true = np.array([poses[index].pose.matrix for index in good]), scanner.poses[good]
    degrees, mm = pose_errors(found, true)
    off = np.linalg.inv(true) @ found
    return Score(
        shots=len(poses) - 1,
        rejected=len(poses) - 1 - len(good),
        degrees=rms(degrees),
        mm=rms(mm),
        hz=rms(
            [poses[index].offset_hz for index in good] - (scanner.offsets_hz[good] - scanner.offsets_hz[0])
        ),
        worst_degrees=float(degrees.max()),
        jitter_degrees=rms(pose_errors(off[1:], off[:-1])[0]),
        uncertainty=(
            rms([poses[i].uncertainty_deg for i in good]),
            rms([poses[i].uncertainty_mm for i in good]),
        ),
    )


RUINS = (
    "spike",
    "NaN",
    "zeros",
    "one part zero",
    "noise",
    "missing part",
    "moved between parts",
    "moved within",
)


def ruined_scan(head: Head, coils: int, rounds: int, seed: int = 0) -> tuple[Scanner, list[Result]]:
    """A nodding head, in which every third shot is ruined in each way in turn. A move is 2° and 2 mm."""
    count = 3 * len(RUINS) * rounds + 2
    protocol = Protocol(coils=coils, spiral=False, effects=TYPICAL, seed=seed)
    scanner = Scanner(protocol, head, head_motion("nod", count, 0.06))
    twin = Scanner(protocol, head, jumps(count - 1, 2, 2, seed) @ scanner.poses)
    random = np.random.default_rng(seed)

    def tamper(repetition: int, shot: list[Acquisition]) -> list[Acquisition]:
        if not repetition or repetition % 3:
            return shot
        ruin, data = RUINS[repetition // 3 % len(RUINS)], shot[random.integers(2)].data
        level, at = rms(np.abs(data)), random.integers(data.shape[1])
        if ruin.startswith("moved"):
            # With one seed the twin has the same gain, phase and frequency; only its head is elsewhere.
            start = 0 if ruin == "moved between parts" else 300
            shot[1].data[:, start:] = list(twin.navigator(repetition))[1].acquisition.data[:, start:]
        elif ruin == "spike":
            data[:, at] += 3 * level * np.exp(2j * np.pi * random.random(coils))
        elif ruin == "NaN":
            data[random.integers(coils), at] = np.nan
        elif ruin == "noise":
            data[:] = level * random.normal(size=(coils, 2 * data.shape[1])).view(complex)
        elif ruin == "zeros":
            shot[0].data[:] = shot[1].data[:] = 0
        elif ruin == "one part zero":
            data[:] = 0
        return [part for part in shot if ruin != "missing part" or part.data is not data]

    return scanner, run(scanner, tamper=tamper)
