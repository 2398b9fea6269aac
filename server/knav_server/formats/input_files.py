"""The files that a scan's configuration named, kept with its results.

A path alone does not say what a file held: labs reuse names such as `events.tsv` and `T1.nii.gz`.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from knav.errors import InputError
from knav_server.formats.results import write_json
from knav_server.system.files import Folder, whole
from knav_server.system.notices import give_notice

FORMAT_VERSION = 1
COPIES, INDEX = "input-files", "input-files.json"
_MOST_COPIED_BYTES = 128 << 20
_PARTNERS = {".hdr": ".img", ".img": ".hdr"}
"""NIfTI may be a pair of files, of which either one names both."""


def keep(folder: Path, names: Collection[str], not_copied: Collection[str]) -> None:
    """Record the digest of each file in a scan's folder, and copy it there. Raises OSError.

    The digests go first, so that a change is noticed even if a full disk takes no copy.
    """
    digests = {name: digest for name in sorted(names) if (digest := _digest(Path(name)))}
    write_json(folder / INDEX, FORMAT_VERSION, {"sha256": digests})
    for name, digest in digests.items():
        parts, place = _parts(Path(name)), _copy_of(folder, name, digest).parent
        if name not in not_copied and sum(part.stat().st_size for part in parts) <= _MOST_COPIED_BYTES:
            place.mkdir(parents=True, exist_ok=True)
            for part in parts:
                with whole(place / part.name) as partial:
                    shutil.copyfile(part, partial)


def as_scanned(folder: Path, name: str, notify: Callable[[str], None]) -> Path:
    """Find a file as it was during the scan in `folder`: at its own path, or else among the copies."""
    if not (digest := _digests(folder).get(name)):
        notify(f"the scan kept only the path {name}, so knav cannot know that it is still the same file")
        return Path(name)
    if (found := _digest(Path(name))) == digest:
        return Path(name)
    fate = "has changed since the scan" if found else "is gone"
    if _digest(copy := _copy_of(folder, name, digest)) != digest:
        raise InputError(f"{name} {fate}, and {folder} has no intact copy; put the scan's own file back")
    notify(f"{name} {fate}, so the scan's own copy is used: {copy}")
    return copy


class ScanFolder(Folder):
    """The context for the configuration in a scan's sidecar, which gets the files that the scan had."""

    def locate(self, name: str) -> str:
        found = as_scanned(self.path, name, give_notice)
        return super().locate(name if found == Path(name) else str(found.absolute()))


def _digests(folder: Path) -> dict[str, str]:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format_version"] == FORMAT_VERSION:
            return {name: str(digest) for name, digest in dict(index["sha256"]).items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{folder / INDEX}: cannot be read as knav wrote it") from None
    raise InputError(f"{folder / INDEX}: is not of format_version {FORMAT_VERSION}; is it from a newer knav?")


def _copy_of(folder: Path, name: str, digest: str) -> Path:
    """A copy keeps its name, which may be a trial type, or the direction of a transform."""
    return folder / COPIES / digest[:12] / Path(name).name


def _parts(path: Path) -> list[Path]:
    partner = _PARTNERS.get(path.suffix)
    return [path, path.with_suffix(partner)] if partner else [path]


def _digest(path: Path) -> str | None:
    """The SHA-256 of a file, or None if it cannot be read."""
    digest = hashlib.sha256()
    with suppress(OSError, ValueError):
        for part in _parts(path):
            with part.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()
    return None
