"""Answers under strain, and what two features cost: `python benchmarks/deadlines.py [PART ...]`.

Run it on a quiet machine. The parts are those of `PARTS`; all by default, which takes about 15 minutes.
"""

import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import alternating
import subscriber
from knav_server.commands.simulate.motion import load_motion
from knav_server.system.child import child_server
from knav_server.system.runtime import prepare
from knav_sim.heads import builtin_head
from knav_sim.latency.probe import probe
from knav_sim.latency.script import Script, circling, make_script, script_of
from knav_sim.scanner import Protocol, Scanner
from timed import (
    COILS,
    DEMO,
    PER_ROUND,
    SETTLING,
    TR_S,
    default_protocol,
    floor,
    knav,
    on_the_wire,
    own_sequence,
    person,
    play_own,
    readouts_of,
    schedule_of,
    steal_and_all_ticks,
)
from trials import DATA

ROUNDS = 3
PLUGIN = """import time
import knav

class Slow(knav.Gadget):
    def on_readout(self, readout):
        until_s = time.perf_counter() + 0.12 * (readout.role == "imaging")
        while time.perf_counter() < until_s:
            {}
"""
PLUGINS = {"sleeps": "time.sleep(0.12)", "computes in Python": "sum(range(100))"}


def say(work: str, ours_ms: float, beside_ms: float, more: str = "") -> None:
    print(f"| {work} | {ours_ms:.2f} | {beside_ms:.2f} | {ours_ms / beside_ms:.2f} | {more} |", flush=True)


def compare(script: Script, toml: str, **rows: str) -> None:
    """Scans of knav and of the floor take turns, since the machine's speed drifts."""
    with knav(toml) as address:
        probe(address, script, 1, TR_S)  # designs the filters
        runs = [
            (probe(address, script, SETTLING + PER_ROUND, TR_S), floor(script, SETTLING + PER_ROUND, TR_S))
            for _ in range(ROUNDS)
        ]
    for kind, work in rows.items():
        ours, bare = (1000 * np.array([getattr(run[n], kind)[SETTLING:] for run in runs]) for n in (0, 1))
        each = ", ".join(f"{ratio:.2f}" for ratio in np.median(ours, axis=1) / np.median(bare, axis=1))
        say(work, np.median(ours), np.median(bare), f"p99 {np.percentile(ours, 99):.1f}; by round {each}")


def at_subscriber() -> None:
    """The floor publishes too. The scans take turns, as in `compare`."""
    script = person()
    count, ours, bare = SETTLING + PER_ROUND, [], []
    with knav(DEMO, f"--publish={subscriber.ENDPOINTS['knav']}") as address:
        for _ in range(ROUNDS):
            ours.append(subscriber.delays_ms(address, "knav", script, count, TR_S)[SETTLING:])
            with child_server(subscriber.__file__) as server:
                bare.append(subscriber.delays_ms(server.address(), "floor", script, count, TR_S)[SETTLING:])
    each = ", ".join(f"{ratio:.2f}" for ratio in np.median(ours, axis=1) / np.median(bare, axis=1))
    more = f"p99 {np.percentile(ours, 99):.1f}; by round {each}"
    say("2 ROIs at a ZeroMQ subscriber", np.median(ours), np.median(bare), more)


def on_and_off(part: str, rounds: int) -> None:
    """Half of the repetitions do without a part of `alternating.py`."""
    serve = alternating.__file__, part, "serve", "--port=0", "--config=demo", "--out=."
    with tempfile.TemporaryDirectory() as name, child_server(*serve, folder=Path(name)) as server:
        scans = [probe(server.address(), person(), SETTLING + 3 * PER_ROUND, TR_S) for _ in range(rounds)]
    repetitions = np.arange(SETTLING, SETTLING + 3 * PER_ROUND)
    counted = repetitions[repetitions % alternating.BLOCK >= alternating.SETTLING]
    is_on = alternating.is_on(counted)
    for kind, work in (("pose", "Pose"), ("roi", "2 ROIs")):
        ms = 1000 * np.array([getattr(scan, kind) for scan in scans])[:, counted]
        each = ", ".join(f"{np.median(row[is_on]) / np.median(row[~is_on]):.3f}" for row in ms)
        say(f"{work}, with {part} and without", np.median(ms[:, is_on]), np.median(ms[:, ~is_on]), each)


def standing_by() -> None:
    on_and_off("standby", ROUNDS)


def checking() -> None:
    on_and_off("checks", 4 * ROUNDS)


def beside_plugins() -> None:
    """Each takes twice as long over a repetition as the scanner does."""
    for work, statement in PLUGINS.items():
        with tempfile.TemporaryDirectory() as name:
            (plugin := Path(name, "slow.py")).write_text(PLUGIN.format(statement), encoding="utf-8")
            with knav(f'{DEMO}\n[[gadgets]]\nfactory = "{plugin}:Slow"\n') as address:
                found = probe(address, person(), SETTLING + PER_ROUND, TR_S)
        ms, bare = 1000 * np.array(found.pose[SETTLING:]), floor(person(), PER_ROUND, TR_S).pose
        say(
            f"Pose, beside a plug-in that {work}",
            np.median(ms),
            1000 * np.median(bare),
            f"most {ms.max():.1f}",
        )


def hundred_regions() -> str:
    grid = np.array([(x, y, 0, 1) for x in range(-45, 46, 10) for y in range(-45, 46, 10)])
    places = enumerate((grid @ Protocol().slice_geometry.T)[:, :3].tolist())
    return "".join(f'[[roi.regions]]\nname = "r{n}"\ncenter_mm = {at}\nradius_mm = 8.5\n' for n, at in places)


def regions() -> None:
    script, tables = make_script(COILS, circling(), follow=False), hundred_regions()
    compare(script, f"[motion]\n{tables}", roi="100 ROIs that follow the head")
    compare(script, f"[motion]\n[roi]\nfollow_pose = false\n{tables}", roi="100 ROIs that stay")


def slowest() -> None:
    """The head drifts for 3 s. Then it rests, and four navigators are ruined."""
    heads = np.concatenate([circling(count=50), np.tile(np.eye(4), (20, 1, 1))])
    with tempfile.TemporaryDirectory() as name:
        readouts = list(readouts_of(scanner := own_sequence(Path(name), heads)))
        for back, ruined in ((16, 200), (12, 300), (8, slice(None)), (4, slice(None))):
            data = readouts[-2 * back].acquisition.data
            noise = np.random.default_rng(back).normal(size=(*data[:, ruined].shape, 2)) @ [1, 1j]
            data[:, ruined] = 2 * np.abs(data).mean() * noise
        link = play_own(Path(name), scanner.header_xml(), on_the_wire(readouts))
    ms = 1000 * np.array([[answer.round_trip_s for answer in kind] for kind in (link.poses, link.frames)])
    late = np.flatnonzero(ms[:, :50].max(axis=0) > 20)
    say("Slowest answer, first repetitions", ms[:, :10].max(), 1000 * TR_S, f"over 20 ms in {late.tolist()}")
    say("Slowest answer, drifting head", ms[:, 10:50].max(), 1000 * TR_S)
    for ruin, shots in (("a spike", [-16, -12]), ("nothing but noise", [-8, -4])):
        rejected = sum(link.poses[shot].rejected for shot in shots)
        say(f"Slowest answer, {ruin}", ms[:, shots].max(), 1000 * TR_S, f"{rejected} of 2 rejected")


def other_scans(address: str, script: Script) -> None:
    time.sleep(script.pause_s + 2)
    for _ in range(3):
        probe(address, replace(script, pause_s=3.0), 40, TR_S)


def second_scan() -> None:
    """Three others begin during one scan, each with its scout."""
    with knav(DEMO) as address, ProcessPoolExecutor(1) as pool:
        others = pool.submit(other_scans, address, person())
        found = probe(address, person(), 400, TR_S)
        others.result()
    ms = 1000 * np.array([found.pose[SETTLING:], found.roi[SETTLING:]])
    say("Slowest answer, beside other scans", ms.max(), 1000 * TR_S, f"p99 {np.percentile(ms, 99):.1f}")


def short_trs() -> None:
    """A minute of a measured trace, in open loop. The head moves on every 0.2 s."""
    (trace,) = DATA.glob("motion/fmriprep_v21*.tsv")
    heads = load_motion(str(trace), None, 0.2, seed=0, trace_step_s=2.0)[:300]
    scanner = Scanner(default_protocol(schedule_of(1)), builtin_head(), heads)
    script = script_of(scanner, follow=False, spirals=False)
    for tr_s in (0.01, 0.005):
        navigators = [each for each in script.navigators for _ in range(round(0.2 / tr_s))]
        held = replace(script, navigators=navigators, spirals=[[]] * len(navigators))
        with knav("[motion]") as address:
            found = probe(address, held, len(navigators), tr_s)
        ms = 1000 * np.array(found.pose[round(1 / tr_s) :])
        more = f"{found.rejected} rejected; p99 {np.percentile(ms, 99):.1f}, most {ms.max():.0f}"
        say(
            f"Pose every {1000 * tr_s:g} ms",
            np.median(ms),
            1000 * tr_s,
            f"{more}; {(ms > 1000 * tr_s).mean():.1%} late",
        )


PARTS = {
    part.__name__: part
    for part in (
        at_subscriber,
        standing_by,
        checking,
        beside_plugins,
        regions,
        slowest,
        second_scan,
        short_trs,
    )
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["KNAV_CACHE"]:
        prepare()
        print("| Work | knav (ms) | Beside (ms) | Ratio | |\n|---|---|---|---|---|")
        for name in sys.argv[1:] or PARTS:
            before = steal_and_all_ticks()
            PARTS[name]()
            steal, whole = steal_and_all_ticks() - before
            print(f"| Steal time during {name} | | | {steal / whole:.2%} | |", flush=True)
