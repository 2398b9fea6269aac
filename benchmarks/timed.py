"""What the benchmarks of latency share: a server, its floor, and scans of 32 coils that are made ahead."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from knav.pulseq.reading import timeline_of
from knav.roi.pswf.angles import turned
from knav_server.commands.latency.measuring import FLOOR
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import PRESETS
from knav_server.formats.pulseq import read_sequence
from knav_server.system.child import child_server, knav_arguments
from knav_sim.bloch.person import Person
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.latency.probe import Timings, probe
from knav_sim.latency.script import LOOP, Script, circling, make_script, script_of
from knav_sim.link import Link
from knav_sim.models.bloch import BlochModel
from knav_sim.play import Pace
from knav_sim.pulseq.building import Request, build
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline, own_schedule

TR_S, COILS, PER_ROUND, SETTLING = 0.06, 32, 100, 20
DEMO = (PRESETS / "demo.toml").read_text(encoding="utf-8")


@contextmanager
def knav(toml: str, *options: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "knav.toml").write_text(toml, encoding="utf-8")
        with child_server(*knav_arguments("knav.toml"), *options, folder=Path(name)) as server:
            yield server.address()


def floor(script: Script, repetitions: int, tr_s: float) -> Timings:
    with child_server(*FLOOR) as server:
        return probe(server.address(), replace(script, pause_s=0.5), repetitions, tr_s)


def default_protocol(schedule) -> Protocol:
    protocol = Protocol(coils=COILS, effects=replace(TYPICAL, fat=1.0), sequence=schedule)
    return replace(protocol, navigator_geometry=protocol.slice_geometry)


@cache
def schedule_of(repetitions: int):
    return from_timeline(timeline_of(build(Request(repetitions=repetitions)).sequence))


@cache
def person() -> Script:
    protocol = replace(default_protocol(schedule_of(LOOP)), effects=replace(TYPICAL, jaw_deg=1.0))
    return script_of(Scanner(protocol, BlochModel(protocol, Person(builtin_head())), circling()), follow=True)


def own_sequence(folder: Path, heads: np.ndarray) -> Scanner:
    """Return a scanner that sends bare readouts of `knav sequence`, whose files go into the folder."""
    write_sequence(Request(repetitions=len(heads)), folder / "knav.seq")
    protocol = replace(default_protocol(from_timeline(read_sequence(folder / "knav.seq"))), bare=True)
    return Scanner(protocol, builtin_head(), heads)


def readouts_of(scanner: Scanner) -> Iterator:
    yield from scanner.preamble
    for repetition in range(len(scanner.poses)):
        yield from scanner.navigator(repetition)
        yield from scanner.imaging(repetition)


def on_the_wire(readouts) -> list[tuple[float, int, bytes]]:
    return [(each.end_s, each.acquisition.scan_counter, each.acquisition.to_bytes()) for each in readouts]


def play_own(folder: Path, xml: str, sent: list[tuple[float, int, bytes]]) -> Link:
    """Play the readouts of `own_sequence` at their own times, to a new server with its `knav.toml`."""
    with (
        tempfile.TemporaryDirectory() as out,
        child_server(*knav_arguments(str(folder / "knav.toml")), folder=Path(out)) as server,
        Link(server.address(), xml) as link,
    ):
        pace = Pace()
        for end_s, counter, raw in sent:
            pace.wait(end_s)
            link.send(counter, [raw])
    return link


@cache
def hemispheres() -> Script:
    return make_script(COILS, circling(), follow=True)


@cache
def golden_angle() -> Script:
    """Return `hemispheres` with a spiral that turns by the golden angle from each repetition to the next."""
    fixed, golden = Protocol(), np.pi * (3 - np.sqrt(5))
    schedule = own_schedule(fixed.navigator, True, fixed.dwell_s, TR_S)
    *navigator, frame = schedule.repetitions[0]
    shots = [[*navigator, replace(frame, k_per_m=turned(frame.k_per_m, n * golden))] for n in range(LOOP)]
    return make_script(COILS, circling(), follow=True, sequence=replace(schedule, repetitions=shots))


def steal_and_all_ticks() -> np.ndarray:
    """Steal time is when a virtual machine's cores wait for its host: the host was not quiet."""
    ticks = np.loadtxt("/proc/stat", usecols=range(1, 9), max_rows=1)
    return np.array([ticks[-1], ticks.sum()])
