"""From excitation to subscriber: `python benchmarks/delay.py [REPETITIONS]`. Run it on a quiet Linux machine.

The default sequence is played at its own pace with 32 coils, and each readout is sent when its last sample
is taken. Scanner, server and subscriber are three processes, which share `time.perf_counter`.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from knav.pulseq.reading import timeline_of
from knav_server.client import Client
from knav_server.system.child import child_server, knav_arguments
from knav_sim.latency.script import circling, make_script, stamp
from knav_sim.link import Link
from knav_sim.pulseq.building import Request, build
from knav_sim.schedule import Schedule, from_timeline

SETTLING = 80
"""The first repetitions wait for the model and the filters, and are left out."""


def listen(endpoint: str) -> None:
    """Prints each cleaned frame's counter, when it came, and when the client says that it was acquired."""
    heard = []
    with Client(endpoint) as client:
        client.connect()
        print("listening on", endpoint, flush=True)
        client.wait("roi", 600)
        while client.running:
            messages, now_s = client.poll(1.0), time.perf_counter()
            heard += [(m["scan_counter"], now_s, m["clock_s"]) for m in messages if m["topic"] == "clean"]
    print(json.dumps(heard), flush=True)


def play(address: str, sequence: Schedule, repetitions: int) -> dict[int, tuple[float, float, float]]:
    """By each frame's counter: its excitation, its first sample and its last."""
    script, times = make_script(32, circling(), follow=True, sequence=sequence), {}
    with Link(address, script.xml) as link:
        link.send(0, [script.noise[2:]])
        zero_s, counter = time.perf_counter() + script.pause_s - sequence.repetitions[0][0].start_s, 10_000
        for repetition in range(repetitions):
            at = repetition % len(script.navigators)
            messages = script.navigators[at] + script.spirals[at]
            for message, event in zip(messages, sequence.events(repetition), strict=True):
                stamp(message, counter := counter + 1, repetition, event.start_s)
                start_s = zero_s + event.start_s
                end_s = start_s + len(event.k_per_m) * event.dwell_s
                time.sleep(max(0.0, end_s - time.perf_counter()))
                link.send(counter, [message[2:]])
            if repetition >= SETTLING:
                times[counter] = (start_s - event.since_pulse_s, start_s, end_s)
    return times


def main(repetitions: int = 500) -> None:
    whole = from_timeline(timeline_of(build(Request(repetitions=2)).sequence))
    tr_s = whole.period_s / len(whole.repetitions)
    sequence = Schedule(whole.noise, whole.repetitions[:1], tr_s, whole.fov_mm, whole.scout)
    arguments = [*knav_arguments("task"), "--publish", "tcp://127.0.0.1:*"]
    with tempfile.TemporaryDirectory() as folder, child_server(*arguments, folder=Path(folder)) as server:
        address = server.address()
        with child_server(__file__, "listen", server.next_line().split()[-1]) as listener:
            listener.address()
            times = play(address, sequence, SETTLING + repetitions)
            heard = json.loads(listener.next_line())
    rows = 1000 * np.array([(*times[counter], *rest) for counter, *rest in heard if counter in times])
    excited, first, last, received, stated = rows.T
    print(f"| {len(rows)} of {repetitions} frames | Median (ms) | p99 (ms) |\n|---|---|---|")
    for name, delays in (
        ("Excitation to last sample", last - excited),
        ("Last sample to `clean` in the subscriber", received - last),
        ("Excitation to subscriber", received - excited),
        ("Error of `clock_s`", np.abs(stated - first)),
    ):
        print(f"| {name} | {np.median(delays):.1f} | {np.percentile(delays, 99):.1f} |")


if __name__ == "__main__":
    listen(sys.argv[2]) if sys.argv[1:2] == ["listen"] else main(*map(int, sys.argv[1:]))
