"""Latency, speed and memory beside their floors and peers: `python benchmarks/latency.py [PART ...]`.

Run it on a quiet machine. The parts are those of `PARTS`; all by default, which takes about 17 minutes.
The SO(3) peer is pysofft 0.9.5, if it is installed. Memory is read from /proc, so Linux only.
"""

import os
import platform
import sys
import tempfile
import threading
import time
import timeit
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from baselines import magnitude_search
from knav import Pose
from knav.motion.navigator import join
from knav.motion.self_referenced.pose_model import SelfReferencedModel
from knav.motion.self_referenced.reference import build_reference
from knav.motion.so3 import Correlator
from knav.motion.tracker import Tracker
from knav.pulseq.reading import timeline_of
from knav.roi.pswf.solver import PswfSolver
from knav_server.commands.latency.measuring import FLOOR, settling
from knav_server.config import PRESETS, load_config
from knav_server.formats.mrd.writing import create_file
from knav_server.sources.replay import replay
from knav_server.system.child import Child, child_server, knav_arguments
from knav_server.system.runtime import prepare
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.latency.probe import Timings, probe
from knav_sim.latency.script import Script, circling, make_script, stamp
from knav_sim.mrd import ismrmrd
from knav_sim.pulseq.building import Request, build
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from knav_sim.trajectories import spiral
from trials import jumps, readouts, received

TR_S, REPETITIONS = 0.06, 333
STOCK = (str(Path(__file__).with_name("stock_server.py")),)


def say(work: str, ours: float, other: float, name: str = "floor", more: str = "") -> None:
    print(f"| {work} | {ours:.2f} | {name} {other:.2f} | {ours / other:.3g} | {more} |", flush=True)


def steady_ms(seconds: list[float]) -> np.ndarray:
    return 1000 * np.array(seconds[settling(TR_S) :])


@contextmanager
def knav(config: str = "demo") -> Iterator[Child]:
    with (
        tempfile.TemporaryDirectory() as folder,
        child_server(*knav_arguments(config), folder=Path(folder)) as child,
    ):
        yield child


def against(arguments: tuple[str, ...], script: Script) -> Timings:
    with child_server(*arguments) as child:
        return probe(child.address(), script, REPETITIONS, TR_S)


def compare(work: str, kind: str, ours: Timings, floor: Timings) -> None:
    p50, p99, most = np.percentile(steady_ms(getattr(ours, kind)), [50, 99, 100])
    more = f"p99 {p99:.2f} ({p99 / p50:.1f} × median), max {most:.1f}" + f", {ours.rejected} rejected" * bool(
        ours.rejected
    )
    say(work, p50, np.median(steady_ms(getattr(floor, kind))), more=more)


def round_trips() -> None:
    """Those that `speed.py` does not have."""
    sequence = from_timeline(timeline_of(build(Request(repetitions=1)).sequence))
    for name, script in (
        ("64 coils", make_script(64, circling(), follow=True)),
        ("jumps of 20° and 15 mm", make_script(32, jumps(39, 20, 15, 0), follow=False)),
        (
            "a scout, 0.3° and 0.3 mm a shot",
            make_script(32, circling(0.3, 0.3), follow=True, sequence=sequence),
        ),
    ):
        floor = against(FLOOR, script)
        with knav() as server:
            ours = probe(server.address(), script, REPETITIONS, TR_S)
        compare(f"Pose, {name}", "pose", ours, floor)
        compare(f"2 ROIs, {name}", "roi", ours, floor)


def stock_reader() -> None:
    script = make_script(32, circling(), follow=True)
    floor, stock = against(FLOOR, script), against(STOCK, script)
    compare("Stock reader, no computing: navigator", "pose", stock, floor)
    compare("Stock reader, no computing: spiral", "roi", stock, floor)


def start() -> None:
    script = make_script(32, circling(), follow=True)
    kept = os.environ["KNAV_CACHE"]
    with tempfile.TemporaryDirectory() as os.environ["KNAV_CACHE"]:
        for tables in ("cold", "cached on disk"):
            with knav() as server:
                found = probe(server.address(), script, 30, TR_S)
            for what, seconds in (("measured pose", found.pose[1]), ("ROI value", found.roi[0])):
                say(f"First {what}, tables {tables}", 1000 * seconds, 1000 * TR_S, "TR")
    os.environ["KNAV_CACHE"] = kept


def best_ms(function, number: int = 1, repeat: int = 7) -> float:
    return 1000 * min(timeit.repeat(function, number=number, repeat=repeat)) / number


def correlation() -> None:
    try:
        import pysofft
    except ImportError:
        print("| SO(3) correlation | pysofft is not installed | | | |")
        return
    moved, reference = np.random.default_rng(0).normal(size=(2, 32**2))
    correlator, soft = Correlator(32), pysofft.Soft(32, precompute_wigners=True, init_ffts=True)
    f, g, out = moved[:528] + 0j, reference[:528] + 0j, soft.get_so3func(real=True)
    theirs = best_ms(lambda: soft.cross_correlation_ylm_real(f, g, out), 50)
    say(
        "SO(3) correlation, bandwidth 32",
        best_ms(lambda: correlator.correlate(moved, reference), 50),
        theirs,
        "pysofft",
    )


def search() -> None:
    scanner = Scanner(Protocol(coils=32, spiral=False, effects=TYPICAL), builtin_head(), circling()[:21])
    shots = [
        list(readouts(scanner, [received(played) for played in scanner.navigator(n)])) for n in range(21)
    ]
    reference = build_reference(join(shots[0]), np.eye(32))
    tracker, last, ours, theirs = Tracker(SelfReferencedModel(reference, 0.3)), Pose(), [], []
    for parts in shots[1:]:
        begun = time.perf_counter()
        if tracker.follow(parts) is None:
            tracker.locate(join(parts))
        ours.append(time.perf_counter() - begun)
        tracker.renew(parts)
    for parts in shots[1:]:
        begun = time.perf_counter()
        last = magnitude_search(reference, join(parts), last)
        theirs.append(time.perf_counter() - begun)
    say("Tracking, computing alone", 1000 * np.median(ours), 1000 * np.median(theirs), "least-squares search")


def design() -> None:
    k, pixels = spiral() * 0.24, np.indices((64, 64)) - 32
    mask = np.hypot(pixels[0] - 9, pixels[1] + 5) <= 8.5 / 3.75
    matrix = np.exp(-2j * np.pi / 64 * k @ pixels.reshape(2, -1))
    gram = matrix @ matrix.conj().T
    ours = best_ms(lambda: PswfSolver(k, 64).design(mask, np.zeros(2), 1.15))
    say("PSWF design", ours, best_ms(lambda: np.linalg.eigh(gram), repeat=1), "dense eigendecomposition")


def replaying(repetitions: int = 500) -> None:
    per_tr = {}
    for coils in (32, 64):
        script = make_script(coils, circling(), follow=True)
        with tempfile.TemporaryDirectory() as name:
            raw = Path(name, "raw.h5")
            with create_file(raw, script.xml) as file:
                for repetition in range(repetitions):
                    at = repetition % len(script.spirals)
                    for message in script.navigators[at] + script.spirals[at]:
                        stamp(message, 0, repetition, repetition * TR_S)
                        file.append_acquisition(ismrmrd.Acquisition.from_bytes(message[2:]))
            os.sync()
            begun = time.perf_counter()
            replay(raw, load_config(str(PRESETS / "demo.toml")), Path(name))
            per_tr[coils] = 1000 * (time.perf_counter() - begun) / repetitions
    say("Replay, 32 coils, per TR", per_tr[32], 1000 * TR_S, "TR")
    say("Replay, 64 coils, per TR", per_tr[64], per_tr[32], "32 coils")


def endurance() -> None:
    """30,000 TRs, played at a TR of 12 ms so that they take six minutes."""
    for coils, repetitions, tr_s in ((32, 30_000, 0.012), (64, 2_000, 0.024)):
        script, memory, done = make_script(coils, circling(), follow=True), [], threading.Event()
        with knav() as server:
            address, status = server.address(), Path(f"/proc/{server.pid}/statm")

            def watch(memory=memory, done=done, status=status) -> None:
                while not done.wait(2):
                    memory.append(int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20)

            threading.Thread(target=watch, daemon=True).start()
            found = probe(address, script, repetitions, tr_s)
            done.set()
        work = f"{repetitions} TRs, {coils} coils"
        tenths = [1000 * np.median(part) for part in np.array_split(found.pose, 10)]
        more = f"by tenth: {', '.join(f'{ms:.1f}' for ms in tenths)}; {found.rejected} rejected"
        say(
            f"{work}: pose in the second half",
            np.median(tenths[5:]),
            np.median(tenths[:5]),
            "first half",
            more,
        )
        early, *_, late = (max(part) for part in np.array_split(memory, 10)[1:])
        say(f"{work}: memory (MiB) in the last tenth", late, early, "second tenth")


PARTS = {
    part.__name__: part
    for part in (
        round_trips,
        stock_reader,
        start,
        correlation,
        search,
        design,
        replaying,
        endurance,
    )
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["KNAV_CACHE"]:
        prepare()
        print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
        print("| Work | knav (ms) | Beside | Ratio | |\n|---|---|---|---|---|")
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
