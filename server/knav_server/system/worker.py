"""A generator in a process of its own, fed through files so that its backlog takes no memory.

Run as a module, this is that process.
"""

import os
import pickle
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from threadpoolctl import threadpool_limits

from knav.errors import InputError
from knav_server.system.priority import lower_priority

Work = Callable[[Iterator[Any]], Iterable[object]]


class _Done(NamedTuple):
    items: int
    size: int
    is_last: bool


class _Fault(NamedTuple):
    text: str


class Worker:
    """One thread may `give`, while another takes the `results`."""

    def __init__(self, work: Work, spool: Path, *, low_priority: bool) -> None:
        """`work` is pickled. `spool`: a folder to make, and to remove again. Raises OSError."""
        shutil.rmtree(spool, ignore_errors=True)
        spool.mkdir()
        self._spool, self._numbers = spool, count()
        self.given = self.done = self._given_bytes = self._done_bytes = 0
        # In a group of its own, Ctrl-C does not reach it. It ends with its input.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "knav_server.system.worker", str(spool)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        if low_priority:
            lower_priority(self._process.pid)
        self._first: list[object] = [work]

    @property
    def backlog_bytes(self) -> int:
        return self._given_bytes - self._done_bytes

    def give(self, items: Sequence[object]) -> None:
        """Raises OSError. The pickler writes every 64 kB, which lets other threads run."""
        with (self._spool / str(next(self._numbers))).open("wb", buffering=0) as file:
            pickle.dump([*self._first, *items], _Whole(file), pickle.HIGHEST_PROTOCOL)
            self.given, self._given_bytes = (
                self.given + len(self._first) + len(items),
                self._given_bytes + file.tell(),
            )
        self._first = []
        self._signal(b"+")

    def finish(self) -> None:
        """No more will be given."""
        self._signal(b".")

    def results(self) -> Iterator[Any]:
        """To the end of the work. Raises InputError if that fails, or its process dies."""
        assert self._process.stdout
        with (
            suppress(EOFError, pickle.UnpicklingError),
            open(self._process.stdout.fileno(), "rb", closefd=False) as output,
        ):
            while True:
                result = pickle.load(output)
                if isinstance(result, _Fault):
                    raise InputError(result.text)
                if not isinstance(result, _Done):
                    yield result
                elif result.is_last:
                    return
                else:
                    self.done, self._done_bytes = self.done + result.items, self._done_bytes + result.size
        code = self._process.wait()
        raise InputError(f"their process {f'was ended by signal {-code}' if code < 0 else 'has failed'}")

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        """Once no thread uses it."""
        with self._process:
            self.kill()
        shutil.rmtree(self._spool, ignore_errors=True)

    def _signal(self, byte: bytes) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # `results` tells why
            self._process.stdin.write(byte)


class _Whole:
    """An unbuffered file that writes all that it is given, or raises."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: bytes | pickle.PickleBuffer) -> None:
        unwritten = pickle.PickleBuffer(data).raw()
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]


def _serve(spool: Path) -> None:
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    signals, ready = bytearray(), threading.Semaphore(0)

    def leave() -> None:
        shutil.rmtree(spool, ignore_errors=True)
        os._exit(0)

    def listen() -> None:
        while heard := os.read(0, 4096):
            signals.extend(heard)
            ready.release(len(heard))
        leave()

    def say(result: object) -> None:
        try:
            pickle.dump(result, output, pickle.HIGHEST_PROTOCOL)
            output.flush()
        except BrokenPipeError:
            leave()

    def items() -> Iterator[Any]:
        for number in count():
            ready.acquire()
            if signals[number] == ord("."):
                return
            with (path := spool / str(number)).open("rb") as file:
                batch, size = pickle.load(file), file.tell()
            path.unlink()
            yield from batch
            say(_Done(len(batch), size, is_last=False))

    threading.Thread(target=listen, daemon=True).start()
    try:
        work = next(given := items(), None)
        threadpool_limits(1)
        for result in work(given) if work else ():
            say(result)
        say(_Done(0, 0, is_last=True))
    except InputError as error:
        say(_Fault(str(error)))
    except (MemoryError, OSError) as error:
        say(_Fault(f"their process has failed ({error or 'out of memory'})"))


if __name__ == "__main__":
    from knav_server.system.worker import _serve as serve  # so that its classes are pickled by that name

    serve(Path(sys.argv[1]))
