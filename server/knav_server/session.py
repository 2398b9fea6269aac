"""One MRD connection, from its first message to its close."""

import itertools
import json
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from knav import __version__
from knav.errors import InputError
from knav_server.config import Config, load_config, presets
from knav_server.mrd import ismrmrd
from knav_server.mrd.acquisition import Acquisition
from knav_server.mrd.header import parse_header
from knav_server.mrd.wire import CLOSE, Disconnected, Id, Message, Query, Text, Wire, WireError, response
from knav_server.outlets.background import Background, Log
from knav_server.outlets.feedback import ImageFeedback
from knav_server.outlets.publisher import Publisher
from knav_server.outlets.tables import Tables, make_folder
from knav_server.runtime import tidy
from knav_server.scan import Scan
from knav_server.timing import Backlog

log = logging.getLogger("knav")
_DRAIN_SILENCE_S = 2.0
_ANSWERS = {"ismrmrd::version": str(ismrmrd.__version__), "knav::version": __version__}


class Session:
    def __init__(self, wire: Wire, config: Config, out: Path, publisher: Publisher | None) -> None:
        self._wire, self._config, self._out, self._publisher = wire, config, out, publisher
        self._backlog = Backlog()

    def run(self, messages: Iterable[Message], error_message: Callable[[str], bytes]) -> None:
        """Serve the messages. A fault is logged and sent to the client; only the close is left to send."""
        try:
            self._serve(messages)
        except Exception as error:
            if isinstance(error, Disconnected) and not self._wire.started:
                return  # a health check
            if isinstance(error, InputError):
                self._announce("error", str(error))
                fail(self._wire, error_message(str(error)), in_step=not isinstance(error, WireError))
            else:
                log.exception("a fault in knav ended the scan")
                text = f"a fault in knav ended the scan: {type(error).__name__}: {error}"
                self._announce("error", text)
                fail(self._wire, error_message(text), in_step=False)

    def _serve(self, messages: Iterable[Message]) -> None:
        scan: Scan | None = None
        with ExitStack() as stack:
            for message in messages:
                if isinstance(message, Query):
                    self._wire.send(response(message, _reply(message.text, scan)))
                elif isinstance(message, Text):
                    if message.id == Id.TEXT:
                        continue
                    if scan is not None:
                        raise InputError("a configuration or second header came in mid-scan")
                    if message.id == Id.HEADER:
                        scan = self._start(message.text, stack)
                    else:
                        self._choose(message.text.strip())
                elif scan is None:
                    raise InputError("data came before the MRD header")
                elif isinstance(message, Acquisition):
                    self._feed(scan, message)
                else:
                    scan.skip(message.what)
            summary = scan.finish() + self._backlog.summary() if scan else None
        if summary:
            self._announce("ended", summary)

    def _choose(self, name: str) -> None:
        """A client may only pick a preset: a configuration can name code to run."""
        if preset := presets().get(name.removesuffix(".toml")):
            self._config = load_config(str(preset))
        elif name:
            log.info("notice: the client asked for %.60r, which is no preset; using --config", name)

    def _start(self, xml: str, stack: ExitStack) -> Scan:
        header = parse_header(xml)
        folder = _new_folder(self._out)
        self._announce("started", str(folder))
        outlets = [self._publisher, Tables(folder, self._config, header), Log()]
        behind = [stack.enter_context(closing(Background(outlet))) for outlet in outlets if outlet]
        feedback = ImageFeedback(self._wire.send) if self._config.feedback.carrier == "image" else None
        return Scan(self._config, header, behind, feedback)

    def _feed(self, scan: Scan, acquisition: Acquisition) -> None:
        scan.feed(acquisition, self._wire.arrived_s)
        if scan.stopwatch.answered:
            if self._backlog.begins(self._wire.has_data(), self._wire.arrived_s):
                scan.notify(
                    "backlog: readouts have come faster than they were answered for 0.5 s; none is dropped"
                )
            tidy()

    def _announce(self, event: str, text: str) -> None:
        log.info("%s: %s", event if event == "error" else f"scan {event}", text)
        if self._publisher:
            self._publisher.status(event, text)


def _reply(query: str, scan: Scan | None) -> str:
    if query == "knav::timing":
        return json.dumps(scan.stopwatch.summary() if scan else {})
    return _ANSWERS.get(query, f"knav {__version__}")


def fail(wire: Wire, message: bytes, *, in_step: bool) -> None:
    """Send an error, then read to the client's end: stock clients abort if the server closes first."""
    with suppress(WireError, OSError):
        wire.socket.settimeout(_DRAIN_SILENCE_S)
        wire.send(message)
        if in_step:
            for _ in wire:
                pass
            return
        tail = b""
        while chunk := wire.socket.recv(1 << 20):
            tail = (tail + chunk)[-2:]
            wire.socket.settimeout(0.2 if tail == CLOSE else _DRAIN_SILENCE_S)


def _new_folder(out: Path) -> Path:
    make_folder(out)
    name = time.strftime("scan-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        folder = out / f"{name}-{number:02d}"
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder}: cannot be made ({error.strerror})") from None
    return folder
