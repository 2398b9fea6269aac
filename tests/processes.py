"""Processes that start in milliseconds, as forks of a server that has imported knav and loaded its kernels.

A new interpreter takes seconds to get that far. The fixture `real_processes` is for tests that need one.
"""

import atexit
import multiprocessing
import multiprocessing.connection
import multiprocessing.forkserver
import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from multiprocessing.reduction import DupFd
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cloudpickle

PATIENCE_S = 60
"""The limit of every wait. It ends a test that hangs, and is no measure of speed."""
REAL = "KNAV_TEST_REAL_PROCESSES"
"""While this environment variable is set, knav starts new interpreters, as it does for a user."""
PICTURES = "KNAV_TEST_PICTURES"
"""While this one is set, Matplotlib's plots are drawn. See the fixture `pictures`."""

_get_context = multiprocessing.get_context
_reaping = threading.Lock()  # a child's exit status can be read only once
_has_server = False


def fork_server():
    global _has_server
    context = _get_context("forkserver")
    if not _has_server:
        context.set_forkserver_preload(["preloaded"])
        # Before Python 3.12.8, the server does not get this process's sys.path.
        path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
        with mock.patch.dict(os.environ, PYTHONPATH=path):
            os.environ.pop(PICTURES, None)  # it is for the test that happens to start the server
            multiprocessing.forkserver.ensure_running()
        _has_server = True
    return context


def fork_for_knav():
    """From now on, the processes that knav itself starts are forked too."""

    def get_context(method=None):
        return fork_server() if method == "spawn" and REAL not in os.environ else _get_context(method)

    def popen(command, **options):
        if REAL in os.environ:
            return subprocess.Popen(command, **options)
        options.pop("text", None)
        return Forked(*(word for word in command[1:] if word != "-P"), **options)

    multiprocessing.get_context = get_context
    for name, module in list(sys.modules.items()):
        if name.startswith("knav_server.") and getattr(module, "subprocess", None) is subprocess:
            module.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": popen})


class Forked:
    """Like `subprocess.Popen([sys.executable, *arguments], text=True)`, for `-m MODULE` and `-c CODE`.

    `setup` is code that runs first. The `pass_fds` get other numbers, and so do the arguments that name them.
    Reading from a pipe, and leaving the context, wait `PATIENCE_S` at most.
    """

    def __init__(self, *arguments, cwd=None, stdin=None, stdout=None, stderr=None, pass_fds=(), **options):
        self.args = [str(word) for word in arguments]
        ours, theirs = zip(
            *map(_stream, (stdin or subprocess.DEVNULL, stdout, stderr), range(3)), strict=True
        )
        self.stdin, self.stdout, self.stderr = ours
        words = [_Descriptor(int(word)) if word in map(str, pass_fds) else word for word in self.args]
        options["env"] = dict(options.get("env") or os.environ)
        given = (words, Path(cwd or ".").resolve(), [*map(_Descriptor, theirs)], cloudpickle.dumps(options))
        self._process = fork_server().Process(target=_run, args=given)
        with _reaping:
            self._process.start()
        self.pid = self._process.pid
        for descriptor in theirs:
            os.close(descriptor)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.wait()
        finally:
            self.kill()
            for pipe in filter(None, (self.stdin, self.stdout, self.stderr)):
                pipe.close()

    @property
    def returncode(self):
        with _reaping:
            return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=PATIENCE_S):
        multiprocessing.connection.wait([self._process.sentinel], timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _stream(wanted, number):
    """Our end of a child's standard stream, if it is a pipe, and a descriptor for the child's end."""
    if wanted == subprocess.DEVNULL:
        return None, os.open(os.devnull, os.O_RDWR)
    if wanted != subprocess.PIPE:
        return None, os.dup(wanted.fileno() if wanted else number)
    ours, theirs = socket.socketpair()
    with ours:
        ours.settimeout(PATIENCE_S)
        return ours.makefile("r" if number else "w", encoding="utf-8"), theirs.detach()


class _Descriptor:
    """Arrives in the child as the number of its copy of a file descriptor."""

    def __init__(self, number):
        self._number = number

    def __reduce__(self):
        return _detached, (DupFd(self._number),)


def _detached(copy):
    return copy.detach()


def _run(words, folder, streams, options):
    global _has_server
    # The child has the server's address, but would take it for dead and start its own.
    _has_server, multiprocessing.forkserver._forkserver.ensure_running = True, lambda: None
    fork_for_knav()
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
    os.chdir(folder)
    _prepare(**cloudpickle.loads(options))
    kind, *sys.argv = map(str, words)
    warnings.filterwarnings("ignore", ".* found in sys.modules after import", RuntimeWarning)
    try:
        if kind == "-m":
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        else:
            exec(sys.argv[0], {"__name__": "__main__"})
    finally:
        atexit._run_exitfuncs()  # multiprocessing leaves them out


def _prepare(env, preexec_fn=None, process_group=None, setup=None):
    os.environ.clear()
    os.environ.update(env)
    if process_group is not None:
        os.setpgid(0, process_group)
    if preexec_fn:
        preexec_fn()
    exec(setup or "", {})
