"""Finding, reading and writing files, with messages that name them."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from knav.errors import InputError
from knav_server.system.notices import cache_with_notices

PARTIAL = ".partial-"
"""What the name of an unfinished file or folder begins with."""
_Content = TypeVar("_Content")
BACKSLASH_HINT = (
    "a backslash in double quotes begins an escape, so write a Windows path with / or in 'single quotes'"
)


def at_home(name: str) -> str:
    """Expand a leading `~` or `~user` as a shell does. Any other name, such as `~scan.h5`, stays."""
    return name if "\0" in name else os.path.expanduser(name)  # noqa: PTH111, as Path's raises for those


@dataclass
class Folder(os.PathLike[str]):
    """The context in which settings are validated; see `knav.settings.FileName`."""

    path: Path
    allowed: Collection[str] | None = None
    """The only files that may be named, if the settings are a client's."""
    named: set[str] = field(default_factory=set)

    def __fspath__(self) -> str:
        return str(self.path)

    def resolve(self, name: str) -> str:
        """The full path. Raises ValueError where the name's form explains why there is no such file."""
        path = os.path.realpath(self.path / at_home(name))
        if not os.path.exists(path):  # noqa: PTH110, as Path's raises for a name that is too long
            if re.search(r"[\x00-\x1f]", name):
                raise ValueError(f"is {name[:200]!r}, with a control character: {BACKSLASH_HINT}")
            if os.name != "nt" and re.search(r"\\|^[A-Za-z]:", name):
                raise ValueError(
                    f"is the Windows path '{name:.200}'; give the file's path on this machine, with / and "
                    "not a backslash"
                )
        return path

    def locate(self, name: str) -> str:
        if self.allowed is None:
            name = self.resolve(name)
        elif name not in self.allowed:
            raise ValueError("names a file, which a client may not set; put it in the server's --config")
        self.named.add(name)
        return name


def cached(load: Callable[..., _Content], *names: str) -> _Content:
    """What `load` makes of some files' paths, read again only if one has changed. Do not write to it."""
    return cast(_Content, _load(load, names, tuple(map(edition, names))))


def edition(name: str) -> tuple[int, int]:
    """A file's modification time and size, which change when the file does."""
    try:
        status = Path(name).stat()
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    return status.st_mtime_ns, status.st_size


@cache_with_notices(16)
def _load(load: Callable[..., Any], names: tuple[str, ...], _: object) -> Any:
    return load(*map(Path, names))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror})") from None


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """Gives a file to write in its place, so that it appears whole or not at all. Raises OSError."""
    partial = path.with_name(f"{PARTIAL}{path.name}")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def remove_open(file: IO[bytes]) -> None:
    """Remove an open file, while its lock still holds. Windows allows that only once it is closed."""
    path = Path(file.name)
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        file.close()
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Whole, as UTF-8. Raises OSError."""
    with whole(path) as partial:
        partial.write_bytes(printable(text).encode())


def printable(text: str) -> str:
    """A file's name may hold bytes that are no UTF-8. They are shown as in `caf\\xe9`."""
    text = re.sub("[\udc80-\udcff]", lambda byte: f"\\x{ord(byte[0]) - 0xDC00:x}", text)
    return text.encode(errors="backslashreplace").decode()
