"""A raw file's readouts, through a scan's intake but past its gadgets."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

from pydantic import PrivateAttr

from knav.chain import Gadget
from knav.stream import Header, Readout, Result
from knav_server.config import Config
from knav_server.formats.raw import open_raw
from knav_server.outlets.background import Log
from knav_server.sources.playback import Playback
from knav_server.stages.plugins import LabStage
from knav_server.stages.stage import BaseConfig, Notify, Thread
from knav_server.system.notices import keep_notice


class _Tap(Gadget):
    """Keeps what a gadget gets, until it is taken."""

    def __init__(self) -> None:
        self._items: deque[Header | Readout] = deque()

    def on_header(self, header: Header) -> Iterable[Result]:
        self._items.append(header)
        return ()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        self._items.append(readout)
        return ()

    def take(self) -> Iterator[Header | Readout]:
        while self._items:
            yield self._items.popleft()


class _TapStage(LabStage):
    _tap: _Tap = PrivateAttr(default_factory=_Tap)

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> _Tap:
        return self._tap

    def take(self) -> Iterator[Header | Readout]:
        return self._tap.take()


def interpreted(path: Path, config: Config, group: str | None) -> Generator[Header | Readout, None, None]:
    """Yield the header and then the readouts, as a gadget in `[[gadgets]]` would get them."""
    # A scanner that only echoes its poses has a geometry that the tracker alone can tell.
    tracking = [
        stage for stage in config.stages() if config.feedback.echo and stage.thread == Thread.TRACKING
    ]
    tap = _TapStage()
    with open_raw(path, group) as file:
        playback = Playback(file, config, [Log()], monitor=keep_notice, stages=[*tracking, tap])
        with closing(playback.scan):
            yield from tap.take()
            for _ in playback.steps():
                yield from tap.take()
            yield from tap.take()
