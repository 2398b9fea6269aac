"""What the server needs to know of a gadget."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, runtime_checkable

from knav.chain import Gadget
from knav.errors import InputError
from knav.settings import Settings
from knav.stream import Forecast, Header, Readout, Result, Role
from knav_server.stages.tally import Tally

Body = dict[str, Any]
_Table = TypeVar("_Table", bound=Settings)


class Row(NamedTuple):
    """A row of `TABLE.tsv`. The first one's units and description go into the sidecar."""

    table: str
    cells: dict[str, object]
    units: dict[str, str]
    description: str


RowMaker = Callable[[Result], Iterable[Row]]
Notify = Callable[[str], None]


@dataclass(frozen=True)
class Workplace:
    """Where a scan runs, for a gadget that works beside it."""

    folder: Path | None = None
    is_live: bool = False
    send: Callable[[bytes], None] | None = None
    """Sends an MRD message to the scanner, from any thread."""
    stopping: Callable[[], bool] = lambda: False


class Holding(Gadget):
    """A gadget with threads or files of its own."""

    def close(self) -> None:
        """Let go of them, however the scan has ended."""


@runtime_checkable
class Forecasting(Protocol):
    """A gadget that can have an answer ready but for its samples."""

    def forecast(self, like: Readout) -> Forecast | None: ...


@runtime_checkable
class Rehearsing(Protocol):
    """A gadget that can run the work of its next answer without any effect, to warm the caches."""

    def rehearse_answer(self, like: Readout) -> Result | None: ...


class Stage(Settings):
    """A table of the configuration that puts a gadget into the chain. Override what applies.

    It lasts across scans, and so keeps no state. The outlets show it the results of every gadget.
    """

    roles: ClassVar[tuple[Role, ...]] = ()
    """The readouts that it works on. Those that no stage works on need no units."""
    takes_images: ClassVar[bool] = False
    may_lag: ClassVar[bool] = False
    """Whether it gives `LongWork`. It and the stages after it then run on a thread for a while."""
    keeps_its_thread: ClassVar[bool] = False
    """Whether its gadget must always be called from the same thread, so that nothing may lag."""

    @property
    def takes_lines(self) -> bool:
        """Whether Cartesian and EPI lines must be given a trajectory for it."""
        return "imaging" in self.roles

    def check(self, config: "Pipeline") -> None:
        """Before any scan: read its files, and raise InputError if they or the other tables do not suit."""

    @abstractmethod
    def gadget(self, config: "Pipeline", header: Header, notify: Notify) -> Gadget | None:
        """For one scan."""

    def start(self, config: "Pipeline", header: Header, notify: Notify, place: Workplace) -> Gadget | None:
        """What goes into the chain: the gadget, unless that is to run elsewhere."""
        return self.gadget(config, header, notify)

    def rows(self, config: "Pipeline", header: Header) -> RowMaker:
        """What turns one scan's results into rows of tables."""
        return lambda _: ()

    def save(self, result: Result, folder: Path, config: "Pipeline", header: Header) -> None:
        """Write a result that is a file of its own."""

    def message(self, result: Result) -> tuple[str, Body] | None:
        """A result's topic and JSON body, for listeners."""
        return None

    def unmet_need(self, tally: Tally) -> str | None:
        """At the end of a scan that gave it nothing to work on: what it needs."""
        return None

    def summary(self, tally: Tally) -> str | None:
        """Its part of the scan's last line."""
        return None


class Pipeline(Settings):
    """A whole configuration, as its stages see it."""

    def stages(self) -> list[Stage]:
        """In the order of the chain, which is that of the fields."""
        values = (each for _, value in self for each in (value if isinstance(value, list) else [value]))
        return [value for value in values if isinstance(value, Stage)]

    def table(self, kind: type[_Table]) -> _Table | None:
        return next((value for _, value in self if isinstance(value, kind)), None)

    @property
    def takes_images(self) -> bool:
        return any(stage.takes_images for stage in self.stages())

    def in_force(self) -> dict[str, Any]:
        """Every setting, as a sidecar keeps them."""
        return self.model_dump(mode="json", exclude_none=True)


class Timed(Protocol):
    @property
    def scan_counter(self) -> int: ...

    @property
    def time_s(self) -> float: ...


def when(result: Timed) -> dict[str, Any]:
    """What every row and message begins with."""
    return {"scan_counter": result.scan_counter, "time_s": result.time_s}


def without_nan(values: Mapping[str, float]) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Bad input within the context is reported under a key of the configuration."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} {error}") from None
