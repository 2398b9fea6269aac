"""The solver's steps on their way from the images' process to the log, the terminal and the dashboard."""

import os
import re
import sys

import pytest

from knav import Header, Notice
from knav_server.monitor.items import Opening, Status
from knav_server.monitor.state import State
from knav_server.stages.images import process
from knav_server.stages.images.files import ImageFiles
from knav_server.stages.images.process import Finishing, ImagesProcess
from knav_server.stages.stage import ScanContext
from knav_server.system import progress
from support import PATIENCE_S, wait_until

GADGETS = f"""
import pathlib, threading, time
import finufft
from threadpoolctl import threadpool_info
from knav import Gadget, Notice
from knav.parallel import share
from knav.progress import report

class Solver(Gadget):
    def on_header(self, header):
        for step in range(3):
            report("solving", step, 8)
        while not pathlib.Path(__file__).with_name("go").exists():
            time.sleep(0.01)
        return ()

class TwoCores(Gadget):
    def on_close(self):
        meeting = threading.Barrier(2)
        share(lambda _: meeting.wait({PATIENCE_S}), 2)
        pools = {{(pool["user_api"], pool["num_threads"] > 1) for pool in threadpool_info()}}
        yield Notice(str(sorted(pools)))
"""


@pytest.fixture
def started(tmp_path, monkeypatch):
    """Starts the images' process on one of the gadgets above."""
    (tmp_path / "slow_gadgets.py").write_text(GADGETS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), os.pathsep)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "slow_gadgets", raising=False)
    monkeypatch.setattr(process, "_REPORT_EVERY_S", 0.01)
    processes = []

    def start(name):
        gadget, files = getattr(__import__("slow_gadgets"), name)(), ImageFiles(tmp_path, Header(), {})
        processes.append(ImagesProcess(gadget, files, ScanContext(tmp_path), send=False))
        return processes[-1]

    yield start
    for each in processes:
        each.close()


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock takes 20 s."""
    clock = iter(range(0, 10**9, 20))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))


def test_the_steps_reach_the_log_while_the_chain_is_busy_and_then_the_dashboard(
    started, tmp_path, slow_clock, caplog
):
    caplog.set_level("INFO")
    images, state = started("Solver"), State()
    images.on_header(Header())
    wait_until(lambda: len(caplog.messages) == 2)
    assert caplog.messages == ["solving: 1 of 8, about 2 min left", "solving: 2 of 8, about 2 min left"]
    closing = images.on_close()
    state.take(0, Opening("", None, live=True))
    state.take(0, next(closing))
    assert (state.banner()["word"], state.banner()["cause"]) == ("FINISHING", caplog.messages[-1])
    (tmp_path / "go").touch()
    assert all(isinstance(result, Finishing) for result in closing)


def test_the_time_left_follows_the_pace_of_the_present_work(slow_clock):
    show, texts = progress.ProgressLog(), []
    for step in [("a", 0, 9), ("a", 5, 9), ("b", 4, 9), ("b", 6, 9), ("b", 0, 3), ("b", 1, 3)]:
        show(*step)
        texts.append(show.text.partition(", ")[2])
    assert texts == ["", "about 16 s left", "", "about 30 s left", "", "about 40 s left"]


def test_a_terminal_gets_a_second_bar_in_place_of_the_lines(monkeypatch, capsys, caplog):
    caplog.set_level("INFO")
    for name, value in {
        "TTY_COMPATIBLE": "1",
        "TTY_INTERACTIVE": "1",
        "TERM": "xterm",
        "COLUMNS": "99",
    }.items():
        monkeypatch.setenv(name, value)
    show, now_s = progress.ProgressLog(), 0
    monkeypatch.setattr(progress, "monotonic", lambda: now_s)
    with progress.progress_bar("Replaying", 1):
        show("solving", 0, 8)
        now_s = 40
        show("solving", 2, 8)
        progress._row.get()._bar.refresh()
    drawn = re.sub(r"\x1b\[[\d;?]*\w", "", capsys.readouterr().err)
    assert re.search(r"solving .* 25% 0:02:00 2/8", drawn)
    assert "solving" not in drawn.rpartition("Replaying")[2]
    assert not caplog.messages


def test_an_alarm_does_not_hide_the_progress_of_a_scan_that_is_over():
    state = State()
    for item in (Opening("", None, live=True), Notice.warning(""), Finishing("solving: 1 of 8")):
        state.take(0, item)
    assert [state.banner()[key] for key in ("kind", "cause")] == ["alarm", "solving: 1 of 8 · WARNING"]
    state.take(0, Status("error", "it failed"))
    assert state.banner()["word"] == "SCAN FAILED"


def test_the_process_may_use_two_cores_for_all_but_blas(real_processes, started, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    (notice,) = [result for result in started("TwoCores").on_close() if isinstance(result, Notice)]
    assert notice.text == "[('blas', False), ('openmp', True)]"
