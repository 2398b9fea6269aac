"""The folder of a replay's results. One that a replay did not finish may be used again."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from knav.errors import InputError
from knav_server.results.files import is_own
from knav_server.stages.images.files import IMAGE_NAMES
from knav_server.system.files import make_folder, remove_open, writing

MARK = "INCOMPLETE"
_ALWAYS_RESULTS = ("motion.tsv", "roi.tsv", "reference.npz", "diffusion.tsv", "images.nii.gz")


@contextmanager
def claiming(out: Path, needed: str | None) -> Iterator[None]:
    """While the context lasts, and after it has failed, a file in the folder marks its results as partial.

    `needed`: a file that the replay reads, which may be such a result.
    """
    make_folder(out)
    mark = out / MARK
    found = _results(out)
    is_a_replays = mark.exists() and not mark.stat().st_size  # A live scan's mark has text.
    if found and (not is_a_replays or needed in [str(path.resolve()) for path in found]):
        raise InputError(f"{out} already holds results ({found[0].name}); choose another output folder")
    with writing(out):
        file = mark.open("ab")
    with file:
        _lock(file, out)
        try:
            with writing(out):
                for path in _results(out):
                    path.unlink()
            yield
        except BaseException:
            if not _results(out):
                remove_open(file)
            raise
        remove_open(file)


def _results(out: Path) -> list[Path]:
    """The tables and images that knav has written there, and their sidecars."""
    sidecars = [path for path in sorted(out.glob("*.json")) if _is_sidecar(path)]
    paths = [*(out / name for name in _ALWAYS_RESULTS), *(path.with_suffix(".tsv") for path in sidecars)]
    if (out / "images.nii.gz").exists() and is_own(out / "images.json"):
        paths += [path for path in sorted(out.iterdir()) if IMAGE_NAMES.fullmatch(path.name)]
    return [path for path in dict.fromkeys([*paths, *sidecars]) if path.exists()]


def _is_sidecar(path: Path) -> bool:
    """One that was copied there without its table, to serve as a configuration, is the user's."""
    return path.with_suffix(".tsv").exists() and is_own(path)


def _lock(file: BinaryIO, out: Path) -> None:
    """The lock ends with the process, which tells a running replay from one that was killed."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another replay is writing into {out}; choose another output folder") from None
    except (ImportError, OSError):  # a system or file system without locks
        pass
