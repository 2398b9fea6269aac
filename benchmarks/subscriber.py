"""The time from a frame's first byte to its values at a ZeroMQ subscriber, for the benchmarks of latency.

Run as a script, this is the floor: the bare server, which also publishes a fixed message for each frame.
"""

import json
import time

import numpy as np
import zmq

from knav_sim.latency.floor import Take, bare_reader, serve_once
from knav_sim.latency.script import Script, stamp
from knav_sim.link import connect, greeting
from knav_sim.mrd import ismrmrd

ENDPOINTS = {"knav": "tcp://127.0.0.1:5566", "floor": "tcp://127.0.0.1:5567"}
NOT_IMAGING = sum(
    1 << (flag - 1)
    for flag in (
        ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
    )
)


def delays_ms(address: str, server: str, script: Script, repetitions: int, tr_s: float) -> np.ndarray:
    """Play a scan as `probe` does. The answers on the MRD connection are read at the end."""
    delays_s, counter = [], 100
    with zmq.Context() as context, context.socket(zmq.SUB) as values, connect(address) as connection:
        values.subscribe("roi")
        values.rcvtimeo = 60_000
        values.connect(ENDPOINTS[server])
        connection.sendall(greeting(script.xml, "") + script.noise)
        start_s = time.perf_counter() + (script.pause_s if server == "knav" else 0.5)
        for repetition in range(repetitions):
            at = repetition % len(script.navigators)
            for half, messages in enumerate((script.navigators[at], script.spirals[at])):
                time_s = (repetition + half / 2) * tr_s
                time.sleep(max(0.0, start_s + time_s - time.perf_counter()))
                for message in messages:
                    counter += 1
                    stamp(message, counter, repetition, time_s)
                sent_s = time.perf_counter()
                for message in messages:
                    connection.sendall(message)
            _, body = values.recv_multipart()
            delays_s.append(time.perf_counter() - sent_s)
            assert server == "floor" or json.loads(body)["scan_counter"] == counter
        connection.sendall(b"\4\0")
        while connection.recv(1 << 20):
            pass
    return 1000 * np.array(delays_s)


if __name__ == "__main__":
    with zmq.Context() as context, context.socket(zmq.PUB) as publisher:
        publisher.bind(ENDPOINTS["floor"])
        fixed = [b"roi", json.dumps({"scan_counter": 0, "time_s": 0, "values": {"a": 1, "b": 2}}).encode()]

        def publishing_reader(take: Take) -> tuple[int, int, int]:
            counter, flags, segment = bare_reader(take)
            if not flags & NOT_IMAGING:
                publisher.send_multipart(fixed)
            return counter, flags, segment

        serve_once(publishing_reader)
