"""The state of a process that runs tests, and the fixtures that all tests can use."""

import functools
import gc
import inspect
import os
import re
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import knav_server.system.child  # noqa: F401  (so that its processes are forked)
import shortcuts
from knav import Pose, Volume
from knav.field import ShimModel
from knav.motion import warm
from knav.warm import warm_up_diffusion
from knav_server.config import parse_config
from knav_server.pipeline.order import PosesFirst
from knav_server.sources import session
from knav_server.sources.server import Server
from knav_server.system.runtime import prepare
from knav_server.transport import sender, wire
from knav_sim.heads import load_head
from processes import PATIENCE_S, PICTURES, REAL, fork_for_knav

# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
_CUBE = np.ones((4, 4, 4), np.float32)
_WARM_UPS = [
    warm._warm_signal_model,
    warm._warm_regression,
    warm._warm_scouted_fit,
    warm_up_diffusion,
    warm._warm_self_referenced_fit,
    lambda: ShimModel(Volume(_CUBE, np.eye(4)), [_CUBE > 0]).change_ppm(Pose()),
]
# On a new machine the kernels are compiled now, and not while a test waits for a server that needs them.
# Each worker begins elsewhere in the list, and then finds the others' work in numba's cache.
for warm_up in np.roll(_WARM_UPS, -2 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])):
    warm_up()
prepare()
fork_for_knav()
shortcuts.take()


def pytest_collection_finish():
    gc.freeze()  # each full collection would search all the libraries
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("KNAV_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KNAV_TEST_DATA names no folder of measured data (see docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def real_head(data):
    return load_head(data / "head/ch2.nii.gz")


@pytest.fixture
def pictures(monkeypatch):
    """Matplotlib's plots are drawn. Without this they are left empty."""
    monkeypatch.setenv(PICTURES, "1")


@pytest.fixture(autouse=True)
def _pictures_where_they_are_named(request):
    if re.search(r"\.png|report\.html", _source(request.function)):
        request.getfixturevalue("pictures")


_source = functools.cache(inspect.getsource)


@pytest.fixture
def real_processes(monkeypatch):
    """The processes that knav starts are new interpreters and its own children, not forks."""
    monkeypatch.setenv(REAL, "1")


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Starts a server on loopback from TOML text; its scans go under tmp_path/live."""
    # On a busy machine a test's own client may pause for longer than the server would wait for it.
    monkeypatch.setattr(sender, "STALL_S", PATIENCE_S)
    monkeypatch.setattr(wire, "SILENCE_S", PATIENCE_S)
    monkeypatch.setattr(session, "SILENCE_S", PATIENCE_S)
    monkeypatch.setattr("knav_server.sources.server.PATIENCE_S", PATIENCE_S)
    running = []

    def start(toml, publish=None, **options):
        server = Server("127.0.0.1", 0, parse_config(toml, tmp_path), tmp_path / "live", publish, **options)
        thread = threading.Thread(target=server.serve, daemon=True)
        thread.start()
        running.append((server, thread))
        return server

    yield start
    for server, thread in running:
        server.stop()
        thread.join(PATIENCE_S)
        assert not thread.is_alive(), "the server did not stop"


@pytest.fixture
def overtaking(monkeypatch):
    """A client of `serve` that pauses is taken for a scanner, as by a user's server."""
    monkeypatch.setattr(PosesFirst, "add_idle_time", shortcuts.ADD_IDLE_TIME)
