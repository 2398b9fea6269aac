"""A server in a process of its own, as beside a scanner: its latency is not that of a shared interpreter."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path


@dataclass(frozen=True)
class Child:
    pid: int
    address: Callable[[], str]
    """Waits until the server listens."""


@contextmanager
def child_server(*arguments: str, folder: Path | None = None) -> Iterator[Child]:
    """Run Python with these arguments until the context ends."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):

        @cache
        def address() -> str:
            line = process.stdout.readline() if process.stdout else ""
            if not line.startswith("listening on "):
                log.seek(0)
                raise RuntimeError(f"the server did not start:\n{log.read()}")
            return line.split()[-1]

        try:
            yield Child(process.pid, address)
        finally:
            process.terminate()


def knav_arguments(config: str) -> list[str]:
    """For a knav server on a free port, with its results in the working folder."""
    return ["-m", "knav_server", "serve", "--port", "0", "--config", config, "--out", "."]
