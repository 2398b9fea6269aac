"""knav beside an earlier commit of its own, in turns: `python benchmarks/speed.py [PART ...]`.

Both are driven from outside, as commands and servers, with the same simulated data of 32 coils. Run it in a
clone on a quiet Linux machine with Chromium. All parts take about half an hour and 6 GB of disk. It runs in a
network of its own, as Lab Streaming Layer listens on every interface.
"""

import argparse
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir
from dataclasses import replace
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pylsl
from threadpoolctl import threadpool_limits

import epi
import subscriber
from browser import new_page
from isolation import isolated
from knav_server.client import Client
from knav_server.formats.mrd.writing import create_file
from knav_server.system.child import child_server, knav_arguments
from knav_sim.epi import EpiProtocol
from knav_sim.latency.probe import probe
from knav_sim.latency.script import Script, circling
from knav_sim.motion import head_motion
from knav_sim.mrd import TICK_S, ismrmrd
from knav_sim.scanner import Protocol
from timed import (
    COILS,
    DEMO,
    PER_ROUND,
    SETTLING,
    TR_S,
    floor,
    golden_angle,
    hemispheres,
    knav,
    on_the_wire,
    own_sequence,
    person,
    play_own,
    readouts_of,
    steal_and_all_ticks,
)
from trials import jumps

CLONE = Path(__file__).resolve().parents[1]
OUTLETS = ["--publish=tcp://127.0.0.1:5556", "--udp=127.0.0.1:5557", "--lsl", "--dashboard=8080", "--record"]
TR_MS = 1000 * TR_S
WITHOUT_POSES = re.sub(r"\[motion\][^[]*", "", DEMO)


class Figure(NamedTuple):
    """What one turn has measured. The turns' values are pooled, and then summed up by the percentile."""

    work: str
    values: np.ndarray | float
    beside: np.ndarray | float
    percentile: float = 50


def run(*arguments: object) -> tuple[float, str]:
    """Run Python, and return the seconds that it took and all that it printed."""
    begun_s, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return time.perf_counter() - begun_s, done.stdout


def knav_command(*arguments: object) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as out:
        return run("-m", "knav_server", *arguments, "--out", out)


def steady_ms(seconds: list[float]) -> np.ndarray:
    return 1000 * np.array(seconds[SETTLING:])


def demo() -> Iterator[Figure]:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    took_s, said = knav_command("demo")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    behind = re.search(r"([\d.]+) (m?s) behind", said)  # Earlier commits say nothing if they keep pace.
    lag_s = float(behind[1]) / (1000 if behind[2] == "ms" else 1) if behind else 0.0
    yield Figure("The demo's lag at its end, beside the whole command (s)", lag_s, took_s)
    yield Figure("The demo's CPU time, beside that of all cores (s)", used_s, took_s * os.cpu_count())


def first_demo() -> Iterator[Figure]:
    """Neither numba nor knav has anything on disk."""
    kept = dict(os.environ)
    with tempfile.TemporaryDirectory() as empty:
        os.environ |= {"NUMBA_CACHE_DIR": f"{empty}/numba", "KNAV_CACHE": f"{empty}/knav"}
        _, said = knav_command("demo")
    os.environ.pop("NUMBA_CACHE_DIR")
    os.environ |= kept
    slowest_ms = max(map(float, re.findall(r"worst ([\d.]+) ms \(start", said)))
    yield Figure("The first demo's slowest answer, beside 60 ms (ms)", slowest_ms, TR_MS)


@cache
def four_frames_file() -> Path:
    script = hemispheres()
    (path := Path("four.h5").resolve()).unlink(missing_ok=True)
    with create_file(path, script.xml) as file:
        for navigator, spiral in zip(script.navigators[:4], script.spirals, strict=False):
            for message in navigator + spiral:
                file.append_acquisition(ismrmrd.Acquisition.from_bytes(message[2:]))
    Path("regions.toml").write_text(WITHOUT_POSES, encoding="utf-8")
    return path


def four_frames() -> Iterator[Figure]:
    path = four_frames_file()
    for work, config in (("ROIs", "regions.toml"), ("poses and ROIs", "demo")):
        for _ in range(5):
            took_s, _ = knav_command("replay", path, "--config", config)
            imports_s, _ = run("-c", "import h5py, numba, pydantic, scipy")
            yield Figure(f"A replay of four frames, {work}, beside four imports (s)", took_s, imports_s)


@cache
def spirals_alone(*, of_noise: bool) -> Script:
    """A head's coils compress to a few, and channels of noise about a common mean hardly do."""
    script, random = hemispheres(), np.random.default_rng(0)
    spirals = [[bytearray(message)] for (message,) in script.spirals]
    for (message,) in spirals if of_noise else ():
        count = 2 * COILS * ismrmrd.AcquisitionHeader.from_buffer(message, 2).number_of_samples
        message[-4 * count :] = random.normal(1, 1, count).astype("<f4").tobytes()
    return replace(script, navigators=[[] for _ in spirals], spirals=spirals)


def hundred_regions() -> Iterator[Figure]:
    """The discs are scattered over the slice. The floor publishes too."""
    places = np.random.default_rng(0).uniform([-80, -80, 0, 1], [80, 80, 0, 1], (100, 4))
    toml = "".join(
        f'[[roi.regions]]\nname = "r{n}"\ncenter_mm = {at}\nradius_mm = 8.5\n'
        for n, at in enumerate((places @ Protocol().slice_geometry.T)[:, :3].tolist())
    )
    with knav(toml, f"--publish={subscriber.ENDPOINTS['knav']}") as address:
        for data, of_noise in (("a head", False), ("noise", True)):
            play = spirals_alone(of_noise=of_noise), SETTLING + PER_ROUND, TR_S
            subscriber.delays_ms(address, "knav", play[0], 1, TR_S)  # designs the filters
            ours = subscriber.delays_ms(address, "knav", *play)
            with child_server(subscriber.__file__) as server:
                bare = subscriber.delays_ms(server.address(), "floor", *play)
            yield Figure(f"100 ROIs of {data}, at a subscriber (ms)", ours[SETTLING:], bare[SETTLING:])


def poses() -> Iterator[Figure]:
    with knav(DEMO) as address:
        for name, script in (("two hemispheres", hemispheres()), ("the default navigator", person())):
            ours = probe(address, script, SETTLING + PER_ROUND, TR_S)
            bare = floor(script, SETTLING + PER_ROUND, TR_S)
            yield Figure(f"A pose, {name} (ms)", steady_ms(ours.pose), steady_ms(bare.pose))
            yield Figure(f"2 ROIs, beside {name} (ms)", steady_ms(ours.roi), steady_ms(bare.roi))


@cache
def jumping_scan() -> tuple[Path, str, list]:
    """The head drifts for 1.8 s, and then jumps every 0.6 s: to a pose and back, ten far and four near."""
    targets = [*jumps(10, 20, 15, 1)[1:], *jumps(4, 5, 5, 2)[1:]]
    held = np.repeat([each for pose in targets for each in (pose, np.eye(4))], 10, axis=0)
    shutil.rmtree(folder := Path("jumps").resolve(), ignore_errors=True)
    folder.mkdir()
    scanner = own_sequence(folder, np.concatenate([circling(count=30), held]))
    return folder, scanner.header_xml(), on_the_wire(readouts_of(scanner))


def jumping() -> Iterator[Figure]:
    link = play_own(*jumping_scan())
    assert not any(answer.rejected for answer in link.poses)
    ms = 1000 * np.array([[answer.round_trip_s for answer in kind] for kind in (link.poses, link.frames)])
    for size, part in (("20° and 15 mm", ms[:, 30:230]), ("5° and 5 mm", ms[:, 230:])):
        yield Figure(f"The slowest answer with jumps of {size}, beside a TR (ms)", part, TR_MS, 100)


def after_the_scout() -> Iterator[Figure]:
    """The scout comes at its own pace, and the first navigator at once, without dummy scans."""
    folder, xml, sent = jumping_scan()
    first = len(sent) - 2 * 310
    scout_s = sent[first - 1][0] - sent[1][0]
    link = play_own(folder, xml, [*sent[:first], (sent[first - 1][0], *sent[first][1:]), sent[first + 1]])
    yield Figure(
        "From the scout's end to the first pose, beside the scout (s)", link.poses[0].round_trip_s, scout_s
    )


def listen() -> None:
    clients = [Client("tcp://127.0.0.1:5556"), Client("udp://127.0.0.1:5557")]
    names = ("pose", "roi", "clean")
    inlets = [pylsl.StreamInlet(pylsl.resolve_byprop("name", f"knav-{name}")[0]) for name in names]
    while True:  # as a stimulus program would, once per screen frame
        for client in clients:
            client.poll()
        for inlet in inlets:
            inlet.pull_chunk(0.0)
        time.sleep(1 / 60)


def everything_on(repetitions: int = 1000) -> Iterator[Figure]:
    """Each outlet has a listener, and the page is open. The floor runs without that load."""
    with ExitStack() as stack:
        address = stack.enter_context(knav(f"{DEMO}\n[clean]\n[images]\n", *OUTLETS))
        stack.enter_context(child_server("-c", "import speed; speed.listen()", folder=CLONE / "benchmarks"))
        stack.enter_context(new_page()).goto("http://127.0.0.1:8080/")
        ours = probe(address, person(), SETTLING + repetitions, TR_S)
    bare = floor(person(), SETTLING + repetitions // 2, TR_S)
    for name, percentile in (("median", 50), ("p99", 99), ("p99.9", 99.9)):
        work = f"A pose's {name} with everything on (ms)"
        yield Figure(work, steady_ms(ours.pose), steady_ms(bare.pose), percentile)


def nodding_file(repetitions: int, simulated: int = 400) -> Path:
    """The first 24 s are simulated, and then played backwards and forwards."""
    if not (path := Path("nodding", "raw.h5").resolve()).exists():
        path.parent.mkdir()
        scanner = own_sequence(path.parent, head_motion("nod", repetitions, TR_S, seed=0))
        with create_file(path, scanner.header_xml()) as file, threadpool_limits(1):
            for played in scanner.preamble:
                file.append_acquisition(played.acquisition)
            counter = scanner.counter
            loop = [[*scanner.navigator(n), *scanner.imaging(n)] for n in range(simulated)]
            stamps = [played.acquisition.acquisition_time_stamp for played in loop[0]]
            for repetition, readouts in zip(range(repetitions), cycle(loop + loop[-2:0:-1])):
                for played, first_stamp in zip(readouts, stamps, strict=True):
                    acquisition = played.acquisition
                    acquisition.scan_counter = counter = counter + 1
                    acquisition.acquisition_time_stamp = first_stamp + round(repetition * TR_S / TICK_S)
                    file.append_acquisition(acquisition)
        os.sync()
    return path


def replaying(repetitions: int = 5000) -> Iterator[Figure]:
    with (path := nodding_file(repetitions)).open("rb") as file:  # The disk is not to be timed.
        while file.read(1 << 24):
            pass
    took_s, _ = knav_command("replay", path, "--config", path.with_name("knav.toml"))
    yield Figure("A replay of a nodding head, beside the scan (s)", took_s, repetitions * TR_S)


@cache
def accelerated_epi() -> tuple:
    return epi.simulated(EpiProtocol(acceleration=2), 2.0, "volume")


def first_values() -> Iterator[Figure]:
    """The latest answer among those of the first volumes or frames, with no filters on disk."""
    kept = os.environ["KNAV_CACHE"]
    with tempfile.TemporaryDirectory() as name:
        os.environ["KNAV_CACHE"] = f"{name}/cache"
        Path(name, "epi.toml").write_text(f"[motion]\n[images]\nsend = true\n{epi.REGIONS}", encoding="utf-8")
        with child_server(*knav_arguments("epi.toml"), folder=Path(name)) as server:
            latest_s = (
                epi.Run(*accelerated_epi(), is_floor=False).play(server, 4).answers_ms(0, 4).max() / 1000
            )
        yield Figure("An accelerated EPI's first values, beside a volume (s)", latest_s, 2.0)
        with knav(WITHOUT_POSES) as address:
            ms = 1000 * np.array(probe(address, golden_angle(), 150, TR_S).roi)
        with knav(DEMO) as address:
            behind_poses_ms = 1000 * max(probe(address, golden_angle(), 10, TR_S).roi)
    os.environ["KNAV_CACHE"] = kept
    yield Figure("A golden-angle spiral's first values, beside a TR (ms)", ms.max(), TR_MS)
    yield Figure("The same behind poses without a scout, beside a TR (ms)", behind_poses_ms, TR_MS)
    yield Figure("Its values while the table fills, beside a TR (ms)", ms[20:80], TR_MS)
    yield Figure("Its values from then on, beside a TR (ms)", ms[110:], TR_MS)


Part = Callable[[], Iterator[Figure]]
TURNS: dict[Part, int] = {
    demo: 2,
    first_demo: 1,
    four_frames: 2,
    hundred_regions: 3,
    poses: 3,
    jumping: 2,
    everything_on: 2,
    after_the_scout: 3,
    replaying: 2,
    first_values: 2,
}


def use(tree: Path) -> None:
    """Let every process that is started from now on run the knav of this tree, with a cache of its own."""
    os.environ["PYTHONPATH"] = os.pathsep.join(
        str(tree / name) for name in ("gadgets", "server", "simulator")
    )
    os.environ["KNAV_CACHE"] = str(Path(f"cache-of-{tree.name}").resolve())


def compare(part: Part, trees: list[Path], turns: int) -> None:
    found: dict[str, dict[Path, list[Figure]]] = defaultdict(lambda: defaultdict(list))
    for tree in trees * turns:
        use(tree)
        for figure in part():
            found[figure.work][tree].append(figure)
    for work, by_tree in found.items():
        cells = []
        for figures in by_tree.values():
            _, values, besides, (percentile, *_) = zip(*figures, strict=True)
            value, beside = (
                np.percentile(np.concatenate(each, None), percentile) for each in (values, besides)
            )
            cells += [f"{number:.3g}" for number in (value, beside, value / beside)]
        print(f"| {work} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in TURNS))
    parser.add_argument("--against", default="d5c0052", help="The earlier commit, or '' for none.")
    parser.add_argument("--turns", type=int, help="How often each part runs on each commit.")
    parser.add_argument("--folder", help="Keep the earlier commit and the long scan here, for the next run.")
    options, by_name = parser.parse_args(), {part.__name__: part for part in TURNS}
    parts = [by_name[name] for name in options.parts or by_name]
    with tempfile.TemporaryDirectory() as temporary, chdir(options.folder or temporary):
        trees = [CLONE]
        if commit := options.against:
            archive = subprocess.check_output(["git", "-C", CLONE, "archive", f"--prefix={commit}/", commit])
            subprocess.run(["tar", "--extract"], input=archive, check=True)
            trees.insert(0, Path(commit).resolve())
        for tree in trees:  # This compiles each tree's kernels, and stores its tables.
            use(tree)
            with knav(DEMO) as address:
                probe(address, hemispheres(), 3, TR_S)
        titles = [title for name in (*filter(None, [commit]), "Now") for title in (name, "Beside", "Ratio")]
        print(f"| Work | {' | '.join(titles)} |\n|---{'|---' * len(titles)}|")
        before = steal_and_all_ticks()
        for part in parts:
            compare(part, trees, options.turns or TURNS[part])
        steal, whole = steal_and_all_ticks() - before
        print(f"\nThe host withheld {steal / whole:.2%} of the cores' time.")


if __name__ == "__main__":
    if not os.environ.get("KNAV_ISOLATED"):
        sys.exit(subprocess.run(isolated(sys.executable, __file__, *sys.argv[1:]), check=False).returncode)
    main()
