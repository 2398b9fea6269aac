"""One MRD connection, from its first message to its close."""

import json
import logging
import threading
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from knav import __version__
from knav.errors import InputError
from knav.progress import watched_by
from knav.standby import Standby
from knav.stream import Header, Notice
from knav_server.config import Config
from knav_server.config.overrides import apply_request, is_from_gadgetron, read_request
from knav_server.formats.cues import Cue
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import (
    Data,
    Disconnected,
    Id,
    Query,
    Text,
    gadgetron_error,
    response,
    text_message,
)
from knav_server.formats.notices import write_notices
from knav_server.intake.clock import ArrivalClock
from knav_server.monitor.items import Seen
from knav_server.outlets import Outlet
from knav_server.outlets.background import Background, Guarded, Log
from knav_server.outlets.carriers import make_carrier
from knav_server.outlets.publisher import Messages
from knav_server.outlets.recording import Recorder
from knav_server.outlets.tables import Tables
from knav_server.pipeline import order
from knav_server.pipeline.scan import Scan
from knav_server.results.unfinished import scanning
from knav_server.sources.arbiter import LiveScan
from knav_server.sources.site import Announcer, Site
from knav_server.stages.stage import ScanContext
from knav_server.system.progress import ProgressLog
from knav_server.transport.inbox import Inbox, Received
from knav_server.transport.sender import TICK_S
from knav_server.transport.wire import SILENCE_S, Stopping, Wire

log = logging.getLogger("knav")
GRACE_S = 2.0
"""The processor time that one piece of long work still gets when nobody waits for it."""
_ANSWERS = {"ismrmrd::version": str(ismrmrd.__version__), "knav::version": __version__}


class Abandoned(InputError):
    """Long work was ended because nobody waits for it any more."""


class Session:
    """Serves one connection: reads its configuration and header, makes its outlets, and feeds its `Scan`."""

    def __init__(self, wire: Wire, config: Config, site: Site, *, behind_gadgetron: bool = False) -> None:
        self._wire, self._config, self._site = wire, config, site
        self._behind_gadgetron = behind_gadgetron
        self._clock = ArrivalClock()
        self._xml: bytes | None = None
        self._header: Header | None = None
        self._scan: Scan | None = None
        self._recorder: Recorder | None = None
        self._announcer = Announcer(site)
        self._keeper = self._announcer.keeper
        self._outlets: list[Outlet] = []
        self._to_close = ExitStack()
        self._inbox, self._progress = Inbox(wire, self._wait), ProgressLog()
        self._standby = Standby(wire.has_data)
        self._unwanted_since_s: dict[int, float] = {}
        """For each thread, its processor time when it first worked on though nobody waited for it."""
        self._ending, self._is_over = threading.RLock(), False

    @property
    def has_scanned(self) -> bool:
        """Whether the connection has got as far as a scan."""
        return self._announcer.scan is not None

    def run(self, header: Text | None = None) -> None:
        """Serve the connection. A fault is logged and sent to the client; only the close is left to send.

        `header`: if it has been read already.
        """
        try:
            with watched_by(self._on_long_work), self._keeper.collecting():
                summary = self._serve(header)
        except Exception as error:
            if not isinstance(error, InputError):
                log.exception("a fault in knav ended the scan")
                self.fail(f"a fault in knav ended the scan: {type(error).__name__}: {error}")
            elif self._wire.reader.started or not isinstance(error, Disconnected):  # else a health check
                self.fail(str(error))
        else:
            with self._ending:
                if summary and not self._is_over:
                    self._announcer.announce("ended", summary)
                self._end()
        finally:
            self._end()

    def fail(self, text: str) -> bool:
        """Tell everyone, and record the rest: the scan goes on without knav. False if it was over already.

        Another thread may call this, for a scan that does not return.
        """
        with self._ending:
            if self._is_over:
                return False
            self._keep_last_cues()
            self._announcer.announce("error", text)
            if self._behind_gadgetron:  # any text breaks a Gadgetron chain
                self._wire.send(gadgetron_error(f"knav: {text}"))
            else:
                self._wire.send(text_message(f"ERROR knav: {text}"))
            if self._site.record and not self._inbox.is_begun:
                with suppress(InputError, OSError, StopIteration):
                    self._record_refused()
            self._end(drain=True)
            for outlet in self._outlets:  # Those of a scan that does not return are never closed.
                if isinstance(outlet, Background):
                    outlet.wait(SILENCE_S)
            return True

    def _record_refused(self) -> None:
        """A scan whose configuration or header was refused can be replayed with another, if it is kept."""
        messages = iter(self._inbox)
        while self._wire.has_data(SILENCE_S):
            if not isinstance(message := next(messages).message, Text | Query):
                if self._xml is not None:
                    self._open_recording(folder := self._site.new_folder(), self._xml)
                    self._announcer.warn(f"the refused scan is recorded in {folder}")
                return
            if isinstance(message, Text) and message.id == Id.HEADER:
                self._xml = message.raw

    def _open_recording(self, folder: Path | None, xml: bytes) -> None:
        if folder and self._site.record:
            self._recorder = Recorder(folder / "raw.mrd", xml, self._announcer.warn)
        self._inbox.begin(self._recorder.add if self._recorder else None)

    def _end(self, *, drain: bool = False) -> None:
        with self._ending:
            if not self._is_over:
                self._is_over = True
                self._inbox.close(drain=drain)
                if self._recorder:
                    self._recorder.close(in_step=self._wire.in_step)
                if self._announcer.watch:
                    self._announcer.watch.close()

    def _serve(self, header: Text | None) -> str | None:
        with self._to_close:
            try:
                if header:
                    self._apply_text(header)
                for received in self._inbox:
                    if isinstance(message := received.message, Query):
                        self._answer_query(message)
                    elif isinstance(message, Text):
                        self._apply_text(message)
                    else:
                        self._feed(message, received)
            except Disconnected:
                self._finish_early()
                raise
            if self._header is None:
                return None
            scan = self._scan or self._start_scan()
            self._keeper.tell(Seen.CLOSE)
            return scan.finish()

    def _finish_early(self) -> None:
        """Answer what has come, as a replay of it would. The cause to tell is that the stream broke off."""
        try:
            if self._scan:
                self._scan.finish()
        except Abandoned:
            raise
        except InputError:
            pass

    def _wait(self) -> None:
        """Wait for the next message, and meanwhile look after the scan."""
        while True:
            if scan := self._scan:
                scan.check()
            if self._wire.stopping():
                raise Stopping
            began_s = time.perf_counter()
            self._wire.acknowledge()
            has_come = self._standby.wait(order.PAUSE_S if scan and scan.order.is_holding else TICK_S)
            if scan:
                scan.order.add_idle_time(time.perf_counter() - began_s)
            if has_come:
                return

    def _on_long_work(self, what: str, done: int, total: int) -> None:
        """Show it, and end it if it goes on after the client has left or the server was told to stop."""
        self._progress(what, done, total)
        if self._wire.stopping() or self._inbox.client_has_left():
            since_s = self._unwanted_since_s.setdefault(threading.get_ident(), time.thread_time())
            if time.thread_time() - since_s >= GRACE_S:
                cause = Stopping() if self._wire.stopping() else "the client has left"
                kept = "; the recording has all that came" if self._recorder else ""
                raise Abandoned(f"{cause}, so the scan ended while {what} ({done} of {total} done){kept}")

    def _apply_text(self, message: Text) -> None:
        """Take the header, or the client's choice of configuration. A remark in mid-scan is skipped."""
        if message.id == Id.HEADER and self._header is None:
            self._xml = message.raw
            self._header = parse_header(message.raw)
        elif self._header is not None and message.id != Id.TEXT:
            raise InputError("a configuration or second header came in mid-scan")
        elif self._scan is None:
            self._behind_gadgetron |= is_from_gadgetron(message)
            self._config = apply_request(self._config, read_request(message))

    def _start_scan(self) -> Scan:
        """Start the scan. This waits for the first data, since parameters may follow the header."""
        if self._header is None or self._xml is None:
            raise InputError("data came before the MRD header")
        config, header = self._config, self._header
        live, folder = self._announcer.start(config)

        def add(outlet: Outlet) -> None:
            self._outlets.append(self._to_close.enter_context(closing(outlet)))

        if self._site.arbiter.publisher:
            add(Guarded(Messages(partial(self._site.arbiter.send, live), config, lambda: self._clock.zero_s)))
        add(Background(Log(), Notice))
        self._inbox.cues = partial(self._cues, live)
        self._open_recording(folder, self._xml)
        if folder:
            self._to_close.enter_context(scanning(folder))
            self._to_close.callback(self._write_notices, folder)
            tables = Tables(folder, config, header)
            add(Background(tables, warn=lambda text: self._keeper.tell(Notice.warning(text))))
        self._to_close.callback(self._keep_last_cues)
        if self._behind_gadgetron and config.feedback.carrier == "fire":
            raise InputError('feedback.carrier = "fire" would break a Gadgetron chain; use "image"')
        self._scan = Scan(
            config,
            header,
            self._outlets,
            make_carrier(config.feedback, self._wire.send),
            monitor=self._keeper.tell,
            context=ScanContext(
                folder,
                is_live=True,
                send=self._wire.send,
                has_input=self._wire.has_data,
                stopping=self._wire.stopping,
            ),
            clock=self._clock,
        )
        self._to_close.callback(self._scan.close)
        return self._scan

    def _write_notices(self, folder: Path) -> None:
        try:
            write_notices(folder, self._keeper.notices)
        except InputError as error:  # They have been logged, so the scan has not failed.
            log.info("warning: %s", error)

    def _cues(self, live: LiveScan, is_last: bool) -> list[Cue]:
        if is_last:
            self._site.arbiter.close(live)
        return live.mailbox.take(self._clock, is_last=is_last)

    def _keep_last_cues(self) -> None:
        """Save the cues that came while the scan was finishing. No frame is left for them to act on."""
        if not (live := self._announcer.scan):
            return
        self._site.arbiter.take_no_more_cues(live)
        for cue in self._inbox.last_cues():
            for outlet in self._outlets:
                outlet.put(cue.result())

    def _feed(self, message: Data, received: Received) -> None:
        scan = self._scan or self._start_scan()
        was_waiting = not self._clock.is_settled and not self._wire.has_data()
        played = scan.feed(message, received.arrived_s)
        if played is not message and isinstance(played, Acquisition | RawImage):
            # A replay with other settings would find other poses than the scanner was sent.
            received.raw[1:] = [memoryview(piece) for piece in played.pieces()]
        if (live := self._announcer.scan) and not isinstance(message, Cue):
            live.hear(time.perf_counter())
        # Until a readout has been read as it came, arrival times say more of the backlog than of the clock.
        self._clock.is_settled |= was_waiting and self._clock.zero_s is not None
        if self._config.feedback.pass_imaging and isinstance(message, Acquisition) and not scan.was_navigator:
            scan.after_answers(partial(self._pass_back, received.raw), sum(map(len, received.raw)))

    def _pass_back(self, raw: list[memoryview]) -> None:
        self._wire.send(b"".join(raw))

    def _answer_query(self, query: Query) -> None:
        def answer() -> None:
            self._wire.send(response(query, self._reply(query.text)))

        if self._scan:
            self._scan.after_answers(answer)
        else:
            answer()

    def _reply(self, query: str) -> str:
        if query == "knav::timing":
            return json.dumps(self._scan.stopwatch.summary() if self._scan else {})
        return _ANSWERS.get(query, f"knav {__version__}")
