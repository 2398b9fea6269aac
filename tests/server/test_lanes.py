"""The two ways to work beside a scan, and the spool that holds a long backlog."""

import os
import signal
import threading
from collections import namedtuple
from functools import partial

import numpy as np
import pytest

from knav import InputError
from knav_server.system import spool
from knav_server.system.process_lane import ProcessLane
from knav_server.system.spool import Spool
from knav_server.system.thread_lane import Overflow, ThreadLane
from support import PATIENCE_S, wait_until

MIB = 1 << 20


def test_jobs_run_in_order_on_one_other_thread():
    lane, done = ThreadLane("test"), []
    for number in range(200):
        assert lane.submit(lambda number=number: done.append((number, threading.get_ident())))
    lane.close()
    numbers, threads = zip(*done, strict=True)
    assert numbers == tuple(range(200))
    assert len(set(threads)) == 1
    assert threading.get_ident() not in threads
    assert not lane.submit(done.clear)


def test_a_job_that_raises_ends_the_lane_and_is_told_once():
    go, faults, done = threading.Event(), [], []
    lane = ThreadLane("test", on_fault=faults.append)
    for job in (go.wait, partial(done.append, 1), lambda: 1 / 0, partial(done.append, 2), lambda: [][0]):
        lane.submit(job)
    go.set()
    assert lane.wait(PATIENCE_S)
    assert not lane.submit(partial(done.append, 3))
    lane.close()
    assert done == [1]
    assert [type(fault) for fault in faults] == [ZeroDivisionError]


def test_a_full_lane_does_what_it_has_and_takes_no_more():
    go, faults, done = threading.Event(), [], []
    lane = ThreadLane("test", on_fault=faults.append, most_bytes=3 * MIB)
    lane.submit(go.wait)
    taken = [lane.submit(partial(done.append, number), MIB) for number in range(5)]
    go.set()
    lane.close()
    assert taken == [True, True, True, False, False]
    assert done == [0, 1, 2]
    assert [type(fault) for fault in faults] == [Overflow]


def test_a_full_lane_makes_a_caller_wait_who_may():
    go, done = threading.Event(), []

    def may_wait():
        assert done == [] or go.is_set()
        go.set()
        return True

    lane = ThreadLane("test", may_wait=may_wait, most_bytes=3 * MIB)
    lane.submit(partial(go.wait, PATIENCE_S))
    assert all(lane.submit(partial(done.append, number), MIB) for number in range(9))
    assert go.is_set()
    lane.close()
    assert (done, lane.fault) == (list(range(9)), None)


@pytest.mark.parametrize("seed", range(3))
def test_a_spool_is_first_in_first_out_within_its_memory(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MOST_IN_MEMORY", 500)
    monkeypatch.setattr(spool, "_FILE_BYTES", 700)
    random, queue, twin, most_files = np.random.default_rng(seed), Spool(tmp_path), [], 0
    for step in range(600):
        if twin and random.random() < (0.3 if step % 200 < 100 else 0.8):
            assert queue.take() == twin.pop(0)
        else:
            twin.append(random.bytes(random.integers(1, 200)))
            queue.put(twin[-1])
        assert queue.memory_bytes <= 500
        assert (len(queue), queue.memory_bytes + queue.disk_bytes) == (len(twin), sum(map(len, twin)))
        assert len(queue._files) <= 2 + queue.disk_bytes / 700
        most_files = max(most_files, len(queue._files))
    assert [queue.take() for _ in twin] == twin
    assert most_files > 2
    assert not queue._files
    assert not list(tmp_path.iterdir())


def test_a_spool_leaves_the_last_of_the_disk_to_the_results(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MOST_IN_MEMORY", 10)
    monkeypatch.setattr(spool.shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(MIB))
    (queue := Spool(tmp_path)).put(b"kept")
    with pytest.raises(OSError, match="nearly full"):
        queue.put(b"one too many")
    assert (queue.take(), len(queue)) == (b"kept", 0)


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Starts a process lane on a function of the module below. Gives it, its results and its faults."""
    (tmp_path / "lane_work.py").write_text(
        "import pathlib, time\n"
        "def lengths(folder, items):\n"
        "    yield len(next(items))\n"
        "    while not pathlib.Path(folder, 'go').exists():\n"
        "        time.sleep(0.01)\n"
        "    yield from map(len, items)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), os.pathsep)
    monkeypatch.syspath_prepend(tmp_path)
    work, lanes = partial(__import__("lane_work").lengths, tmp_path), []

    def start(**options):
        results, faults = [], []
        lanes.append(ProcessLane("test", work, results.append, faults.append, **options))
        return lanes[-1], results, faults

    yield start
    for lane in lanes:
        lane.close()


@pytest.mark.parametrize("has_room", [True, False])
def test_a_busy_process_keeps_its_backlog_on_the_disk_or_says_why_not(started, tmp_path, has_room):
    lane, results, faults = started(spool=tmp_path if has_room else tmp_path / "gone")
    sizes = [4 * MIB + number for number in range(12)]
    for size in sizes:
        lane.submit(bytes(size), size)
    lane.finish()
    if has_room:
        assert lane._outgoing.wait(PATIENCE_S), "all was taken from the server while the work stood still"
    else:
        wait_until(lambda: lane._outgoing.done > 9)
    (tmp_path / "go").touch()
    assert lane.wait(PATIENCE_S)
    assert results == sizes[: None if has_room else len(results)]
    assert len(results) >= 7
    assert [("cannot hold the backlog" in str(fault)) for fault in faults] == [True] * (not has_room)


@pytest.mark.parametrize(
    ("how", "kind", "cause"),
    [
        ("killed", InputError, "the test process was ended by signal 9"),
        ("overflow", InputError, "cannot keep up"),
        ("no pickle", TypeError, "pickle"),
    ],
)
def test_a_process_lane_tells_once_why_it_has_failed(started, how, kind, cause):
    lane, results, faults = started(most_bytes=MIB)
    lane.submit(b"abc")
    wait_until(lambda: results)
    if how == "killed":
        os.kill(lane.pid, signal.SIGKILL)
    for item in {"overflow": [bytes(2 * MIB)] * 2, "no pickle": [threading.Lock()]}.get(how, ()):
        lane.submit(item, 2 * MIB)
    assert lane.wait(PATIENCE_S)
    (fault,) = faults
    assert isinstance(fault, kind)
    assert cause in str(fault)
    assert results == [3]
