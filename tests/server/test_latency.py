"""The latency tool, and what keeps the hot path clear. Nothing here asserts how long anything takes."""

import json
import subprocess
import threading

import numpy as np
import pytest

import scans
from knav import InputError, Notice
from knav.store import stored, use_store
from knav_server.commands.latency.report import figures
from knav_server.outlets.background import Background
from knav_server.outlets.tables import Tables
from knav_server.pipeline import timing
from knav_server.system.cache import DiskStore, wait_for_writes
from knav_sim.latency.script import circling
from knav_sim.truth import pose_errors
from processes import Forked
from support import STILL, exchange, header_xml, knav, knav_afresh, pose, scan, stream, write_raw
from trials import Collect


@pytest.mark.parametrize(("deadline_ms", "status"), [(1e6, 0), (1e-6, 1)])
def test_the_tool_reports_and_fails_on_a_missed_deadline(serve, tmp_path, deadline_ms, status):
    server = ["--connect", f"127.0.0.1:{serve('[motion]').port}"] if status else []
    done = knav(
        "latency", *server, "--coils", 2, "--duration-s", 0.6, "--deadline-ms", deadline_ms, cwd=tmp_path
    )
    assert done.returncode == status, done.stderr
    assert "bare socket" in done.stdout
    report = json.loads((tmp_path / "knav-latency/latency.json").read_text())
    assert ("roi" in report, report["rejected"]) == (not status, 0)
    for row in (report["pose"], report["pose"]["floor"]):
        assert (row["count"], row["missed"]) == (10, 10 * status)
        assert row["p50_ms"] == pytest.approx(np.median(row["round_trips_ms"]), abs=1e-3)
    assert list(report["pose"]["stages"]) == ["receive", "intake", "gadget", "send", "after the answer"]
    assert (tmp_path / "knav-latency/latency.png").read_bytes().startswith(b"\x89PNG")


def test_a_sequences_own_configuration_is_refused_with_the_command_for_it(tmp_path):
    np.save(tmp_path / "k.npy", np.ones((8, 2)))
    (tmp_path / "my.toml").write_text("[trajectory]\nfile = 'k.npy'\n[motion]\n")
    done = knav("latency", "--config", "my.toml", cwd=tmp_path)
    assert (done.returncode, "knav simulate --from" in done.stderr) == (2, True)


def test_an_answer_that_never_came_is_missed_and_the_start_is_apart():
    found = figures([0.9, 0.5, 0.1, 0.001, 0.003, np.inf, 0.011], tr_s=1, deadline_ms=10)
    assert [found[key] for key in ("count", "missed", "p50_ms", "max_ms", "start_max_ms")] == [
        4,
        2,
        3,
        11,
        900,
    ]


def test_the_scripts_head_moves_as_stated_in_every_shot():
    np.testing.assert_allclose(pose_errors(circling(), np.roll(circling(), 1, axis=0)), 0.05, rtol=1e-3)


def test_a_backlog_is_reported_once_it_has_lasted(monkeypatch):
    backlog, said = timing.Backlog(), []
    for now_s, waiting in ((1, True), (1.4, True), (1.45, False), (2, True), (2.6, True), (3, True)):
        monkeypatch.setattr(timing.time, "perf_counter", lambda now_s=now_s: now_s)
        said.append(backlog.begins(waiting, now_s))
    assert said == [False, False, False, False, True, False]
    assert "1.0 s" in backlog.summary()


def test_a_stalled_outlet_holds_nothing_up_and_loses_nothing():
    free, kept = threading.Event(), Collect()

    class Stalled(Collect):
        def put(self, result):
            free.wait()
            kept.put(result)

    outlet, results = Background(Stalled()), [Notice(str(n)) for n in range(100)]
    for result in results:
        outlet.put(result)
    assert kept.results == []
    free.set()
    outlet.close()
    assert kept.results == results


def test_a_failing_disk_stops_no_answer_and_is_reported_at_the_end(serve, monkeypatch):
    def refuse(*_):
        raise InputError("motion.tsv: cannot be written")

    monkeypatch.setattr(Tables, "put", refuse)
    *images, text = exchange(serve("[motion]").port, stream(header_xml(), scan([STILL] * 3)))
    assert len(images) == 3
    assert "cannot be written" in text


@pytest.fixture
def fresh_store(tmp_path):
    def use(folder=tmp_path):
        use_store(store := DiskStore(folder))
        return store

    yield use
    use_store(DiskStore.in_user_cache())


def test_a_table_is_made_once_unless_the_cache_is_stale_or_broken(fresh_store, tmp_path):
    made = []

    def ask(store, size=3000):
        table = stored("test", [size], lambda: made.append(size) or {"a": np.arange(size)})["a"]
        wait_for_writes()
        np.testing.assert_array_equal(table, np.arange(size))
        return len(made)

    assert [ask(fresh_store()), ask(fresh_store())] == [1, 1]
    (path,) = tmp_path.iterdir()
    good = path.read_bytes()
    for count, damaged in enumerate((good[:9000], good[:9000] + b"\xff" + good[9001:], b""), 2):
        path.write_bytes(damaged)
        assert [ask(fresh_store()), ask(fresh_store())] == [count, count]
    assert ask(fresh_store(), 7) == 5
    later = fresh_store()
    later._edition = "of-other-code"
    assert ask(later) == 6
    assert ask(fresh_store(path / "not-a-folder")) == 7


def test_cold_and_cached_tables_give_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setenv("KNAV_CACHE", str(tmp_path / "cache"))
    acquisitions, random = scan([STILL, pose((9, 0, 30), (1, 2, 3)), STILL]), np.random.default_rng(0)
    for item in acquisitions:
        item.data[:] += 100 * random.normal(size=(1, 2 * item.number_of_samples)).view(complex)
    raw = write_raw(tmp_path / "raw.h5", header_xml(), acquisitions)
    for name in ("cold", "cached"):
        assert knav_afresh("replay", raw, "--config", "demo", "--out", tmp_path / name).returncode == 0
    kinds = {path.name.partition("-")[0] for path in (tmp_path / "cache").iterdir()}
    assert kinds == {"areas", "expansion", "filters"}
    for name in ("motion.tsv", "roi.tsv"):
        assert (tmp_path / "cold" / name).read_bytes() == (tmp_path / "cached" / name).read_bytes()


def test_a_scan_compiles_no_kernel_that_the_warm_up_has_not(tmp_path):
    raw, scouted = tmp_path / "raw.h5", scans.scouted()
    assert knav("simulate", "--out", raw, "--repetitions", 12, "--coils", 4).returncode == 0
    program = f"""
import gc, numba, pathlib
from knav_server import config
from knav_server.sources import replay
from knav_server.system import runtime
def count():
    kernels = [o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher]
    return sum(len(o.signatures) for o in kernels if o.__module__.startswith("knav"))
gc.unfreeze()
runtime.prepare()
print(count())
replay.replay(pathlib.Path({str(raw)!r}), config.load_config("demo"), pathlib.Path({str(tmp_path / "one")!r}))
own = config.load_config({str(scouted / "knav.toml")!r})
replay.replay(pathlib.Path({str(scouted / "raw.h5")!r}), own, pathlib.Path({str(tmp_path / "two")!r}))
print(count())
"""
    with Forked("-c", program, stdout=subprocess.PIPE) as process:
        before, after = process.stdout.read().split()
    assert int(before) == int(after) >= 10
