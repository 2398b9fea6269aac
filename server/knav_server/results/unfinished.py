"""Telling a scan that ran to its end from one that is running, has failed or was killed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from knav.errors import InputError
from knav_server.results.folder import MARK
from knav_server.system.files import PARTIAL, write_text

_RUNNING = "The scan is still running, or its server was killed."
_MOST_QUOTED = 300


@contextmanager
def scanning(folder: Path) -> Iterator[None]:
    """Mark a live scan's folder until the scan has ended well. The mark of a failed one says why.

    A replay's mark is empty, and lets the next replay replace its results. This one has text, and does not.
    """
    mark = folder / MARK
    with suppress(OSError):  # The tables will tell of such a disk.
        write_text(mark, f"{_RUNNING}\n")
    try:
        yield
    except Exception as error:
        with suppress(OSError):
            write_text(mark, f"The scan failed: {error}.\n")
        raise
    with suppress(OSError):
        mark.unlink()


def require_finished(folder: Path) -> None:
    """Raise InputError, with what can be done, unless the scan or replay in a folder ran to its end."""
    if not (found := [*folder.glob(MARK), *sorted(folder.glob(f"{PARTIAL}images*"))]):
        return
    cause = "It is still running, has failed or was killed."
    with suppress(OSError):
        cause = " ".join((folder / MARK).read_text("utf-8", "replace").split())[:_MOST_QUOTED] or cause
    again = "replay its raw data"
    if (folder / "raw.mrd").exists():
        again = f"replay {folder / 'raw.mrd'} into a new folder"
    raise InputError(
        f"{folder}: its scan or replay did not finish. {cause} If it is over, {again}, or delete "
        f"{' and '.join(path.name for path in found)} there to use the part that was written"
    )
