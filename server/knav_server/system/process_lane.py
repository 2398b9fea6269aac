"""The process lane: work that needs an interpreter of its own. Run as a module, this is that process.

It is started by `subprocess`, as `multiprocessing.Process` would import the caller's main script again,
and may not be used within a Dask worker. The two ends talk through a `multiprocessing` connection.
"""

import errno
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from knav.errors import InputError
from knav.progress import Watcher, watched_by
from knav_server.system.logs import is_silenced
from knav_server.system.spool import Spool
from knav_server.system.thread_lane import Overflow, ThreadLane

Work = Callable[[Iterator[Any]], Iterable[object]]
"""Turns the items of a lane into its results. It must be possible to pickle it."""
ORPHAN_S = 20.0
"""How long the process may go on after the server has died, as to write a report."""
_END = b""
_COUNT_EVERY_S = 0.2


class ProcessLane:
    """Feeds items to a generator in another process, and takes its results. No call waits for that process.

    Items wait on a `ThreadLane`, whose rules hold here too. With a `spool` folder the process takes them off
    that lane as they come, and keeps its backlog on the disk. Raises OSError if it cannot be started.

    :param name: The name of the process in messages, and of the lane's threads.
    :param work: What the process does.
    :param on_result: Gets each result, on a thread of the lane's.
    :param on_fault: Is told, once, why the work has failed: by an InputError, unless knav is at fault.
    :param on_progress: Gets what the work tells `knav.progress.report`, on the same thread as the results.
    """

    def __init__(
        self,
        name: str,
        work: Work,
        on_result: Callable[[Any], None],
        on_fault: Callable[[Exception], None],
        *,
        on_progress: Watcher = lambda *_: None,
        spool: Path | None = None,
        may_wait: Callable[[], bool] = lambda: False,
        most_bytes: int | None = None,
    ) -> None:
        if sys.platform == "win32":  # A child cannot inherit the connection there.
            raise OSError(errno.ENOTSUP, "knav does not support Windows; run it in WSL 2 or Docker")
        self._name, self._on_result, self._on_fault = name, on_result, on_fault
        self._on_progress = on_progress
        self._connection, theirs = Pipe()
        with theirs:
            self._process = start_process(theirs)
        self.pid = self._process.pid
        self.submitted = 0
        """The number of items that the lane has taken."""
        self.done = 0
        """The number of them that the work is known to have dealt with."""
        self.is_in_long_work = False
        """Whether the last that was heard of the work is a report of its progress."""
        self._has_failed = threading.Lock()
        self._outgoing = ThreadLane(
            name, on_fault=self._cannot_send, may_wait=may_wait, most_bytes=most_bytes
        )
        self._outgoing.submit(partial(self._connection.send, (work, spool)))
        self._incoming = ThreadLane(f"{name} results", on_fault=self._abort)
        self._incoming.submit(self._receive)

    def submit(self, item: object, size: int = 0) -> None:
        """Queue an item that holds `size` bytes. It must not change afterwards."""
        self.submitted += self._outgoing.submit(partial(self._connection.send, item), size)

    def finish(self) -> None:
        """Say that no more items will come, so that the work ends once it has dealt with the rest."""
        if not self._outgoing.submit(partial(self._connection.send_bytes, _END)):
            self._process.kill()

    def wait(self, timeout_s: float) -> bool:
        """Wait until the work has ended or failed. Returns False if the time runs out first."""
        return self._incoming.wait(timeout_s)

    def close(self) -> None:
        """End the process, whether or not its work is done, and wait for the results that it has given."""
        self._has_failed.acquire(blocking=False)  # Its death is no fault now.
        with self._process, self._connection:
            self._process.kill()
            self._outgoing.close()
            self._incoming.close()

    def _receive(self) -> None:
        while True:
            try:
                kind, content = self._connection.recv()
            except (EOFError, OSError):
                code = self._process.wait()
                cause = f"was ended by signal {-code}" if code < 0 else "has failed"
                raise InputError(f"the {self._name} process {cause}") from None
            if kind == "result":
                self._on_result(content)
            elif kind == "done":
                self.done = content
            elif kind == "progress":
                self._on_progress(*content)
            elif kind == "fault":
                raise InputError(content)
            else:
                return
            self.is_in_long_work = kind == "progress"

    def _cannot_send(self, fault: Exception) -> None:
        if isinstance(fault, Overflow):
            self._abort(InputError(str(fault)))
        elif not isinstance(fault, OSError):  # If the process has gone, `_receive` tells why.
            self._abort(fault)

    def _abort(self, fault: Exception) -> None:
        if self._has_failed.acquire(blocking=False):
            self._on_fault(fault)
        self._process.kill()


def start_process(connection: Connection) -> subprocess.Popen[bytes]:
    """Start an interpreter that runs `serve` on its end of the connection."""
    # In a group of its own, Ctrl-C does not reach it. It knows from its input that the server lives.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(connection.fileno())],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL if is_silenced() else None,
        pass_fds=[connection.fileno()],
        process_group=0,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )


def _messages(connection: Connection) -> Iterator[bytes]:
    """The pickled items, up to their end or the server's death."""
    with suppress(EOFError, ConnectionError):
        yield from iter(connection.recv_bytes, _END)


def _spooled(messages: Iterator[bytes], folder: Path) -> Iterator[bytes]:
    """The same messages, which are meanwhile taken from the server as fast as they come."""
    spool, lock, waiting = Spool(folder), threading.Lock(), threading.Semaphore(0)

    def fill() -> None:
        for message in messages:
            with lock:
                spool.put(message)
            waiting.release()
        waiting.release()

    lane = ThreadLane("spool", on_fault=lambda _: waiting.release())
    lane.submit(fill)
    while waiting.acquire() and spool:
        with lock:
            message = spool.take()
        yield message
    if isinstance(lane.fault, OSError):
        raise InputError(f"{folder.parent} cannot hold the backlog ({lane.fault.strerror})")
    if lane.fault:
        raise lane.fault


def _counted(messages: Iterator[bytes], say: Callable[[str, object], None]) -> Iterator[object]:
    """The items. Every so often, the server is told how many of them are done."""
    due_s = 0.0
    for done, message in enumerate(messages):
        if time.monotonic() > due_s:
            due_s = time.monotonic() + _COUNT_EVERY_S
            with suppress(ConnectionError):
                say("done", done)
        yield pickle.loads(message)


def _end_with_the_server() -> None:
    os.read(sys.stdin.fileno(), 1)
    time.sleep(ORPHAN_S)
    os._exit(0)


def serve(connection: Connection) -> None:
    """The process's side of the lane: take the work and its items, and send back the results."""

    def say(kind: str, content: object) -> None:
        connection.send((kind, content))

    work, folder = connection.recv()
    # BLAS would round by its number of threads. The second core is for `knav.parallel` and the transforms.
    threadpool_limits(1, "blas")
    messages = _spooled(_messages(connection), folder) if folder else _messages(connection)
    try:
        with watched_by(lambda *step: say("progress", step)):
            for result in work(_counted(messages, say)):
                say("result", result)
    except InputError as error:
        say("fault", str(error))
    except (MemoryError, OSError) as error:
        say("fault", f"the process has failed ({str(error) or 'out of memory'})")
    else:
        say("end", None)


if __name__ == "__main__":
    ThreadLane("server's death").submit(_end_with_the_server)
    with suppress(EOFError, ConnectionError):  # The server has died.
        serve(Connection(int(sys.argv[1])))
