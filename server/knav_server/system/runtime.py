"""The state of the process in which scans run."""

import ctypes
import gc
import logging
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from numba.core import event
from threadpoolctl import ThreadpoolController, threadpool_limits

from knav.store import use_store
from knav.warm import warm_up
from knav_server.system.cache import DiskStore
from knav_server.system.logs import silenced

_guest = threading.RLock()


def prepare(*, is_live: bool = True) -> None:
    """Keep BLAS to one thread and, for live scans, load every kernel. Otherwise each loads when it is needed.

    A navigator's matrices are too small to share out, and sums then round alike live and in replay.
    """
    threadpool_limits(1)
    _keep_freed_memory()
    use_store(DiskStore.in_user_cache())
    if is_live:
        warm_up()


@contextmanager
def as_guest() -> Iterator[None]:
    """Work in someone else's program: in silence, with the same numbers as after `prepare`, and undone after.

    BLAS's threads and the warning filters belong to the whole process, so guests take turns.
    """
    with _guest, silenced(), _prepared_guest().limit(limits=1):
        yield


@cache
def _prepared_guest() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, which is too long to do for each readout."""
    use_store(DiskStore.in_user_cache())
    return ThreadpoolController()


def announce_compiling() -> None:
    """Say so once if a kernel is not in numba's cache, as the wait would look like a hang."""
    event.register("numba:compile", _Announcer())


class _Announcer(event.Listener):  # type: ignore[misc]
    has_said = False

    def on_start(self, _: object) -> None:
        if not self.has_said:
            logging.getLogger("knav").info("compiling kernels: this takes about 20 s, the first time only")
        self.has_said = True

    def on_end(self, _: object) -> None:
        pass


def _keep_freed_memory() -> None:
    """glibc gives large blocks back to the system, and every readout would then fault its pages in anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
        for parameter, value in ((trim_threshold, 256 << 20), (mmap_threshold, 32 << 20), (most_arenas, 1)):
            ctypes.CDLL(None).mallopt(parameter, value)


def prepare_to_serve() -> None:
    """Fault in the pages that the first scan will want, and leave collecting garbage cycles to `tidy`."""
    blocks = [b"\1" * (16 << 20) for _ in range(6)]
    blocks.clear()
    # After each call that lets go of the interpreter, an answer waits this long for a busy thread.
    sys.setswitchinterval(5e-5)
    gc.collect()
    gc.freeze()
    gc.disable()


def tidy() -> None:
    """Collect garbage cycles if there may be many, by generations as Python does. Call it after answers."""
    young, middle, old = gc.get_count()
    if young > 2000 and not gc.isenabled():
        gc.collect(0 if middle < 10 else 1 if old < 10 else 2)
