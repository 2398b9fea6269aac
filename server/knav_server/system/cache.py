"""The disk cache of tables. It can be missing, full, stale or damaged: a table is then made again."""

import atexit
import hashlib
import os
import platform
import uuid
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

import knav
from knav.store import Tables
from knav_server.system.thread_lane import ThreadLane

_MOST_BYTES = 1 << 30
_writer = ThreadLane("cache")


@atexit.register
def wait_for_writes() -> None:
    """Wait until every table that was put into a store is on the disk."""
    _writer.wait()


def _replace_writer() -> None:
    global _writer
    _writer = ThreadLane("cache")


if hasattr(os, "register_at_fork"):  # Windows cannot fork.
    os.register_at_fork(after_in_child=_replace_writer)  # A child has no threads.


class DiskStore:
    """Keeps tables in a folder, and removes the least recently used beyond 1 GiB."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # Tables of other code, libraries or machines could differ, if only in their rounding.
        makers = [
            platform.node(),
            *(version(name) for name in ("numpy", "scipy", "numba", "finufft")),
        ]
        sources = (path.read_bytes() for path in sorted(Path(knav.__file__).parent.rglob("*.py")))
        self._edition = hashlib.sha256(repr(makers).encode() + b"".join(sources)).hexdigest()[:12]

    @classmethod
    def in_user_cache(cls) -> "DiskStore | None":
        if folder := os.environ.get("KNAV_CACHE"):
            return cls(Path(folder))
        try:
            return cls(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "knav"))
        except RuntimeError:  # no home
            return None

    def get(self, key: str) -> Tables | None:
        path = self._path(key)
        try:
            with path.open("rb") as file, np.load(file) as archive:  # the archive's checksums are verified
                tables = dict(archive)
            if tables.pop("_names").tolist() != [key, *tables]:
                return None
        except Exception:
            return None
        with suppress(OSError):
            path.touch()
        return tables

    def put(self, key: str, tables: Tables) -> None:
        """Returns at once; the process waits for the write before it exits."""
        _writer.submit(partial(self._write, key, tables), sum(table.nbytes for table in tables.values()))

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}-{self._edition}.knav-table"

    def _write(self, key: str, tables: Tables) -> None:
        unfinished = self._folder / f"partial-{uuid.uuid4().hex}.knav-table"
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with unfinished.open("wb") as file:
                np.savez(file, allow_pickle=False, _names=[key, *tables], **tables)
            unfinished.replace(self._path(key))
            total = 0
            for path in sorted(self._folder.glob("*.knav-table"), key=lambda path: -path.stat().st_mtime):
                total += path.stat().st_size
                if total > _MOST_BYTES:
                    path.unlink()
        with suppress(OSError):
            unfinished.unlink(missing_ok=True)
