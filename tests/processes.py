"""Processes that start in milliseconds, as forks of a server that has imported knav and loaded its kernels.

A new interpreter takes seconds to get that far. Tests of what happens on the way use `subprocess` instead.
"""

import atexit
import functools
import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import signal
import socket
import subprocess
import sys
from multiprocessing.reduction import DupFd
from pathlib import Path
from unittest import mock

import cloudpickle

PATIENCE_S = 600
"""The limit of every wait. It ends a test that hangs, and is no measure of speed."""

_get_context = multiprocessing.get_context


@functools.cache
def fork_server():
    context = _get_context("forkserver")
    context.set_forkserver_preload(["preloaded"])
    # Before Python 3.12.8, the server does not get this process's sys.path.
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    with mock.patch.dict(os.environ, PYTHONPATH=path):
        multiprocessing.forkserver.ensure_running()
    return context


def fork_instead_of_spawning():
    """From now on, the processes that knav itself starts through `multiprocessing` are forked too."""
    multiprocessing.get_context = lambda name=None: fork_server() if name == "spawn" else _get_context(name)


class Forked:
    """Like `subprocess.Popen([sys.executable, *arguments], text=True)`, for `-m MODULE` and `-c CODE`.

    `setup` is code that runs first. Reading from a pipe, and leaving the context, wait `PATIENCE_S` at most.
    """

    def __init__(self, *arguments, cwd=".", stdout=None, stderr=None, env=None, preexec_fn=None, setup=""):
        self.args = [str(word) for word in arguments]
        (self.stdout, out), (self.stderr, errors) = _stream(stdout, 1), _stream(stderr, 2)
        place = (Path(cwd).resolve(), dict(env or os.environ), _Descriptor(out), _Descriptor(errors))
        self._process = fork_server().Process(
            target=_run, args=(self.args, cloudpickle.dumps(preexec_fn), setup, *place)
        )
        self._process.start()
        self.pid = self._process.pid
        os.close(out)
        os.close(errors)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.wait()
        finally:
            self.kill()
            for pipe in filter(None, (self.stdout, self.stderr)):
                pipe.close()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=PATIENCE_S):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _stream(wanted, inherited):
    """Our end of a child's stream, if it is a pipe, and a descriptor for the child's end."""
    if wanted != subprocess.PIPE:
        return None, os.dup(wanted.fileno() if wanted else inherited)
    ours, theirs = socket.socketpair()
    with ours:
        ours.settimeout(PATIENCE_S)
        return ours.makefile(encoding="utf-8"), theirs.detach()


class _Descriptor:
    """Arrives in the child as a copy of the file descriptor."""

    def __init__(self, number):
        self._number = number

    def __reduce__(self):
        return _detached, (DupFd(self._number),)


def _detached(copy):
    return copy.detach()


def _run(arguments, preexec_fn, setup, folder, environment, out, errors):
    for descriptor, number in ((out, 1), (errors, 2)):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdout = os.fdopen(1, "w", closefd=False)  # the old object took its file for a seekable one
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if prepare := cloudpickle.loads(preexec_fn):
        prepare()
    exec(setup or "", {})
    kind, program, *rest = arguments
    sys.argv = [program, *rest]
    try:
        if kind == "-m":
            runpy.run_module(program, run_name="__main__", alter_sys=True)
        else:
            exec(program, {"__name__": "__main__"})
    finally:
        atexit._run_exitfuncs()  # multiprocessing leaves them out
