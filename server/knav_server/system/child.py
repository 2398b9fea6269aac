"""A server in a process of its own, as beside a scanner: its latency is not that of a shared interpreter."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from knav.errors import InputError


@dataclass(frozen=True)
class Child:
    """A server in a process of its own."""

    pid: int
    address: Callable[[], str]
    """Waits until the server listens."""
    next_line: Callable[[], str]
    """What it prints after that."""


@contextmanager
def child_server(*arguments: str, folder: Path | None = None) -> Iterator[Child]:
    """Run Python with these arguments until the context ends."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):

        def next_line() -> str:
            return process.stdout.readline().strip() if process.stdout else ""

        @cache
        def address() -> str:
            line = next_line()
            if not line.startswith("listening on "):
                log.seek(0)
                if (said := log.read()).startswith("knav: "):
                    raise InputError(said.removeprefix("knav: ").strip())
                raise RuntimeError(f"the server did not start:\n{said}")
            return line.split()[-1]

        try:
            yield Child(process.pid, address, next_line)
        finally:
            process.terminate()


def knav_arguments(config: str) -> list[str]:
    """Python's arguments for a knav server on a free port, with its results in the working folder."""
    return ["-m", "knav_server", "serve", "--port", "0", "--config", config, "--out", "."]
