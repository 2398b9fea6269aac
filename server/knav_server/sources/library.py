"""The public Python calls, which `knav_server` exports. They run as guests in their caller's process."""

import os
import tempfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self, cast

from knav.errors import InputError
from knav.stream import Header, Notice, Readout
from knav_server.config import Config, load_config, validate
from knav_server.config.parsing import as_tables
from knav_server.results.arrays import Results, results_of
from knav_server.results.scan import StoredScan
from knav_server.sources.readouts import interpreted
from knav_server.sources.replay import replay as replay_into
from knav_server.system.files import Folder, at_home
from knav_server.system.notices import NoticeKeeper
from knav_server.system.runtime import as_guest

PathName = str | os.PathLike[str]
Configuration = PathName | Mapping[str, Any]


def replay(
    raw: PathName,
    config: Configuration,
    out: PathName | None = None,
    *,
    group: str | None = None,
    report: bool = False,
) -> Results:
    """Run the chain on a raw file, as `knav replay` does, and return its results.

    :param raw: An ISMRMRD HDF5 file, a recorded MRD stream, a Siemens twix file or a NIfTI series.
    :param config: A TOML file, a result's sidecar, a preset's name, or the tables as a dictionary. A
        dictionary's relative paths start from the working folder.
    :param out: A folder in which to keep the result files. Without it, none are kept.
    :param group: The HDF5 group, if the file holds several scans.
    :param report: Whether `out` also gets `report.html`.
    :raises InputError: If an argument, the configuration or the file cannot be used.
    """
    with _call(), ExitStack() as stack:
        path, settings = _raw_file(raw, group), _config(config)
        if not isinstance(report, bool):
            raise InputError(f"report must be True or False, not {report!r:.80}")
        if report and out is None:
            raise InputError("report=True needs out, the folder that is to hold report.html")
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="knav-"))
        folder = _path(out, "out")
        replay_into(path, settings, folder, group, quiet=True, report=report)
        return results_of(StoredScan(folder))


def open_results(folder: PathName) -> Results:
    """Read the results folder of a replay, or of a live scan that has ended, from any release.

    :raises InputError: If the folder holds no results, or unfinished or damaged ones.
    """
    with _call():
        if not (path := _path(folder, "folder")).is_dir():
            raise InputError(
                f"{path}: {'is a file, not a results folder' if path.exists() else 'no such folder'}"
            )
        scan = StoredScan(path)
        scan.require_results()
        return results_of(scan)


def read_readouts(
    raw: PathName, config: Configuration | None = None, *, group: str | None = None
) -> "Readouts":
    """Open a raw file, to iterate over its readouts as a gadget under this configuration would get them.

    The arguments are those of `replay`. The configuration gives units and trajectories, and needs no gadget.

    :raises InputError: If an argument, the configuration or the file cannot be used, now or while iterating.
    """
    with _call():
        path, settings = _raw_file(raw, group), _config({} if config is None else config, needs_gadget=False)
        return Readouts(interpreted(path, settings, group), NoticeKeeper(settings.notices))


class Readouts(Iterator[Readout]):
    """The readouts of a raw file, read as they are asked for. `read_readouts` makes it.

    The file is closed after the last one, by `close`, or at the end of a `with` block.
    """

    header: Header
    """The header, as `Gadget.on_header` gets it."""
    notices: list[Notice]
    """The notices on the file and its readouts so far, such as which unit was assumed."""

    def __init__(self, stream: Generator[Header | Readout, None, None], keeper: NoticeKeeper) -> None:
        self._stream, self._keeper, self.notices = stream, keeper, keeper.notices
        with keeper.collecting():
            self.header = cast(Header, next(stream))

    def __next__(self) -> Readout:
        with _call(), self._keeper.collecting():
            readout = next(self._stream, None)
        if readout is None:
            raise StopIteration
        return cast(Readout, readout)

    def close(self) -> None:
        """Close the file."""
        self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def _call() -> Iterator[None]:
    """Work as a guest. A file that cannot be used is bad input."""
    with as_guest():
        try:
            yield
        except OSError as error:
            if error.filename is None:
                raise
            raise InputError(f"{error.filename}: {error.strerror}") from None


def _path(name: object, argument: str) -> Path:
    text = os.fspath(name) if isinstance(name, os.PathLike) else name
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{argument} must be a path, not {name!r:.80}")
    return Path(at_home(text))


def _raw_file(raw: object, group: object) -> Path:
    if not isinstance(group, str | None):
        raise InputError(f"group must be the name of an HDF5 group, not {group!r:.80}")
    return _path(raw, "raw")


def _config(config: object, *, needs_gadget: bool = True) -> Config:
    if isinstance(config, Mapping):
        return validate(as_tables(config), Folder(Path()), needs_gadget=needs_gadget)
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"config must be a path, a preset's name or a dictionary, not {config!r:.80}")
    return load_config(str(_path(config, "config")), as_scanned=True, needs_gadget=needs_gadget)
