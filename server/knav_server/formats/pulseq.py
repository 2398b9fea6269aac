"""Pulseq files on disk. `knav.pulseq` parses their content."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from knav.errors import InputError
from knav.pulseq.parsing import parse
from knav.pulseq.reading import Timeline, checked_timeline
from knav_server.formats.typed import naming

_MOST_BYTES = 1 << 29


def read_sequence(path: Path) -> Timeline:
    """Return a file's readouts and shots. Raises InputError, under the file's name."""
    with opened(path) as content:
        return checked_timeline(parse(content))


@contextmanager
def opened(path: Path) -> Iterator[bytes]:
    """Give a Pulseq file's content, and put its name before any InputError within the context."""
    with naming(path):
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"is larger than the {_MOST_BYTES >> 20} MiB that knav reads")
        yield path.read_bytes()
