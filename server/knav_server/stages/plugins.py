"""Users' own gadgets, named in the configuration."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from knav.chain import Gadget
from knav.errors import InputError
from knav.stream import Header, Image, Internal, Notice, Readout, Record, Result
from knav_server.stages.stage import BaseConfig, Notify, Stage, Thread
from knav_server.stages.tally import Failure
from knav_server.system.files import Folder


class LabStage(Stage):
    """The place of a lab's own code in the chain, which decides what it gets."""

    roles = ("navigator", "imaging")
    thread = Thread.PLUGINS

    @property
    def takes_lines(self) -> bool:
        """A lab's gadget gets them as they came, unless another stage needs their trajectory."""
        return False


class PluginStage(LabStage):
    """One `[[gadgets]]` table. Its code is imported as the configuration is read, so faults show early."""

    factory: str
    """What makes the gadget: `file.py:Name` or `package.module:Name`."""
    options: dict[str, Any] = Field(default_factory=dict)
    """A table of the factory's keyword arguments."""
    _make: Callable[..., Any] = PrivateAttr()

    @field_validator("factory")
    @classmethod
    def _in_full(cls, factory: str, info: ValidationInfo) -> str:
        source, _, name = factory.rpartition(":")
        folder = info.context or Folder(Path())
        return f"{folder.resolve(source)}:{name}" if source.endswith(".py") else factory

    @model_validator(mode="after")
    def _load(self) -> Self:
        source, _, name = self.factory.rpartition(":")
        if not source or not name:
            raise ValueError(f"factory must be 'file.py:Name' or 'package.module:Name', not {self.factory!r}")
        try:
            self._make = getattr(_import(source), name)
            inspect.signature(self._make).bind(**self.options)
        except Exception as error:
            raise ValueError(f"cannot use {self.factory}: {type(error).__name__}: {error}") from None
        return self

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        return _Guarded(self, taken=[name for name, table in config if isinstance(table, Stage)])

    def make(self) -> Gadget:
        gadget = self._make(**self.options)
        if not isinstance(gadget, Gadget):
            raise TypeError(f"it made a {type(gadget).__name__}, which is no knav.Gadget")
        return gadget


class _Guarded(Gadget):
    """Runs a user's gadget. If that fails it is switched off, so that the poses keep coming."""

    def __init__(self, settings: PluginStage, taken: Collection[str]) -> None:
        """The topics that are `taken` are those of the configuration's built-in gadgets."""
        self._name, self._taken = settings.factory, taken
        self._columns: dict[str, set[str]] = {}
        self._has_failed = False
        try:
            self._gadget = settings.make()
        except Exception as error:
            raise InputError(self._blame(error)) from None

    def on_header(self, header: Header) -> Iterator[Result]:
        return self._guarded(self._gadget.on_header, header)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        return self._guarded(self._gadget.on_readout, readout)

    def on_image(self, image: Image) -> Iterator[Result]:
        return self._guarded(self._gadget.on_image, image)

    def on_result(self, result: Result) -> Iterator[Result]:
        return iter(()) if isinstance(result, Internal) else self._guarded(self._gadget.on_result, result)

    def on_close(self) -> Iterator[Result]:
        return self._guarded(self._gadget.on_close)

    def _guarded(self, hook: Callable[..., Iterable[Result] | None], *arguments: object) -> Iterator[Result]:
        if self._has_failed:
            return
        try:
            for result in hook(*arguments) or ():
                yield self._checked(result)
        except Exception as error:
            self._has_failed, cause = True, self._blame(error)
            yield Failure(f"{cause}; the scan goes on without it", cause)

    def _checked(self, result: Result) -> Result:
        if isinstance(result, Notice | Image):
            return result
        if not isinstance(result, Record):
            raise TypeError(f"it gave a {type(result).__name__}, where a Record, Notice or Image is expected")
        if result.topic in self._taken:
            raise ValueError(f"its topic {result.topic!r} is that of the [{result.topic}] table")
        values = {str(name): float(value) for name, value in result.values.items()}
        if self._columns.setdefault(result.topic, set(values)) != set(values):
            raise ValueError(f"the names in its records of {result.topic!r} changed")
        return Record(
            topic=result.topic,
            scan_counter=int(result.scan_counter),
            time_s=float(result.time_s),
            values=values,
        )

    def _blame(self, error: Exception) -> str:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename != __file__]
        place = f" at {Path(frames[0].filename).name}, line {frames[0].lineno}" if frames else ""
        return f"gadget {self._name} failed{place}: {type(error).__name__}: {error}"


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return importlib.import_module(source)
    path = Path(source)
    spec = spec_from_file_location(f"knav_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError(f"{path} is no Python source")
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
