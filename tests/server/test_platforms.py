"""Systems that the tests do not run on: PsychoPy's old Python, Windows and a Compose network."""

import ast
import json
import os
import re
import runpy
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from knav import InputError
from knav_server import client
from knav_server.config import load_config
from knav_server.results.folder import claiming
from knav_server.sources.server import Server
from knav_server.system import cache, process_lane
from knav_server.system.files import remove_open
from support import PATIENCE_S, ROOT

COMPOSE = (ROOT / "docker-compose.yml").read_text(encoding="utf-8")
IN_PYTHON_38 = {
    *("json.dumps", "json.loads", "logging.getLogger", "re.fullmatch", "select.select"),
    *("math.ceil", "math.inf", "math.isfinite", "time.monotonic", "time.perf_counter"),
    *("socket.AF_INET", "socket.AF_INET6", "socket.SOCK_DGRAM", "socket.socket"),
    *("__future__.annotations", "collections.abc.Callable", "collections.deque", "typing.Any"),
}
"""What the client may take from the standard library. Add only what Python 3.8 has on every system."""
LATER = {"removeprefix", "removesuffix", "bit_count", "add_note", "aiter", "anext", "strict"}
GENERICS = {"dict", "list", "set", "frozenset", "tuple", "type", "deque", "Callable"}


def too_new(source):
    """What Python 3.8 could not run. Any `|` counts, since that of dictionaries and types cannot be told."""
    tree = ast.parse(source, feature_version=(3, 8))
    for node in ast.walk(tree):
        for name in ("annotation", "returns"):
            if getattr(node, name, None):
                setattr(node, name, None)  # They are not evaluated.
    nodes = list(ast.walk(tree))
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names} - {"zmq"}
    found = set()
    for node in nodes:
        match node:
            case ast.BinOp(op=ast.BitOr()) | ast.AugAssign(op=ast.BitOr()):
                found.add("|")
            case ast.Subscript(value=ast.Name(id=name)) if name in GENERICS:
                found.add(name)
            case ast.Attribute(value=ast.Name(id=module), attr=name) if module in modules:
                found.add(f"{module}.{name}")
            case ast.ImportFrom():
                found.update(f"{node.module}.{alias.name}" for alias in node.names)
            case ast.Attribute(attr=name) | ast.Name(id=name) | ast.keyword(arg=name) if name in LATER:
                found.add(name)
    return found - IN_PYTHON_38


def test_the_client_keeps_to_python_38():
    source = Path(client.__file__).read_text(encoding="utf-8")
    assert "from __future__ import annotations" in source
    assert too_new(source) == set()
    newer = "a = {} | {}\nb = list[int]\n''.removeprefix('')\nmath.nextafter\nfrom typing import Self"
    assert too_new(f"{source}\n{newer}") == {"|", "list", "removeprefix", "math.nextafter", "typing.Self"}


@pytest.fixture
def open_files_stay(monkeypatch):
    """As on Windows, a file that this process has open cannot be removed."""
    if not Path("/proc/self/fd").is_dir():
        pytest.skip("only Linux lists the open files")
    unlink = os.unlink

    def refusing(path, **options):
        if os.path.realpath(path) in map(os.path.realpath, Path("/proc/self/fd").iterdir()):
            raise PermissionError(13, "it is being used by another process", path)
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", refusing)


def test_an_open_file_is_removed_before_it_is_closed(tmp_path):
    with (tmp_path / "mark").open("ab") as file:
        remove_open(file)
        assert (file.closed, list(tmp_path.iterdir())) == (False, [])


def test_windows_has_it_closed_first(tmp_path, open_files_stay):
    with (tmp_path / "mark").open("ab") as file:
        remove_open(file)
        assert (file.closed, list(tmp_path.iterdir())) == (True, [])


def test_a_replay_leaves_no_mark_on_windows(tmp_path, open_files_stay):
    with pytest.raises(InputError, match="refused"), claiming(tmp_path, None):
        raise InputError("refused")
    assert not list(tmp_path.iterdir())
    with claiming(tmp_path, None):
        (tmp_path / "motion.tsv").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["motion.tsv"]


def test_the_cache_needs_no_fork(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "register_at_fork")
    assert runpy.run_path(cache.__file__)["DiskStore"](tmp_path).get("table") is None


def test_what_windows_cannot_do_is_refused_by_name(serve, monkeypatch):
    monkeypatch.setattr(process_lane, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(InputError, match=r"reports cannot be started: .*Windows; run it in WSL 2"):
        serve("[motion]", reports=True)


def test_a_stimulus_program_on_the_compose_host_finds_the_event_port():
    publish, events = (re.search(rf'--{name}, "(.+?)"', COMPOSE)[1] for name in ("publish", "events"))
    forwarded = {
        f"tcp://0.0.0.0:{inside}": f"tcp://{outside}"
        for outside, inside in re.findall(r'"(127\.0\.0\.1:\d+):(\d+)"', COMPOSE)
    }
    assert client._reachable(events, forwarded[publish]) == forwarded[events]


def test_the_health_check_passes_only_once_the_server_serves(tmp_path):
    server = Server("127.0.0.1", 0, load_config("motion"), tmp_path, None)
    check = json.loads(re.search(r"test: \[CMD, python, -c, (.+)\]$", COMPOSE, re.M)[1])
    assert check.count("9002), 2)") == 1

    def health(timeout_s):
        command = [sys.executable, "-S", "-c", check.replace("9002), 2)", f"{server.port}), {timeout_s})")]
        return subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_S, check=False)

    cold = health(0.05)
    (thread := threading.Thread(target=server.serve)).start()
    warm = health(PATIENCE_S)
    server.stop()
    thread.join()
    assert (cold.returncode, warm.returncode) == (1, 0)
    assert "timed out" in cold.stderr
    assert not list(tmp_path.iterdir())
