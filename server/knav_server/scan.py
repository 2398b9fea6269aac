"""One scan: acquisitions through the chain to the outlets. Live, Gadgetron and replay all run this."""

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import cast

from knav.chain import Chain
from knav.errors import InputError
from knav.stream import Header, Notice, Preview, Result
from knav_server.config.tables import Config
from knav_server.formats.cues import Cue
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import Data
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.intake.attaching import Attacher
from knav_server.intake.census import BLANK
from knav_server.intake.clock import ArrivalClock
from knav_server.intake.readouts import Intake
from knav_server.intake.roles import NOT_SPHERICAL, is_volume_navigator
from knav_server.intake.steady import EarlyAnswer
from knav_server.monitor.items import Item, Lap
from knav_server.outlets import Outlet, ReadoutOutlet
from knav_server.stages.lagging import Lagging
from knav_server.stages.stage import Forecasting, Holding, Rehearsing, Timed, Workplace
from knav_server.stages.tally import ANSWERS, Tally
from knav_server.system.notices import NoticeFilter
from knav_server.system.timing import Stopwatch


class Scan:
    def __init__(
        self,
        config: Config,
        header: Header,
        outlets: Sequence[Outlet],
        feedback: Outlet | None = None,
        *,
        monitor: Callable[[Item], None] | None = None,
        place: Workplace | None = None,
        clock: ArrivalClock | None = None,
    ) -> None:
        """`feedback` is the outlet to the scanner, which gets each result first. `clock` is kept in step."""
        self._clock = clock or ArrivalClock()
        self._outlets, self._feedback, self._monitor = outlets, feedback, monitor
        self._readout_outlets = [outlet for outlet in outlets if isinstance(outlet, ReadoutOutlet)]
        self._stages, self._takes_images = config.stages(), config.takes_images
        self._tally, self._giving = Tally(), threading.Lock()
        self._notices = NoticeFilter()
        self.stopwatch = Stopwatch()
        self._arrived_s: float | None = None
        self.was_navigator = False
        """Whether the latest readout was a part of a 3-D navigator, or of its scout."""

        self._attacher = None
        if config.trajectory:
            self._attacher = Attacher(config.trajectory, config.input.tick_ms, self.notify)
            header = self._attacher.header(header)
        used = {role for stage in self._stages for role in stage.roles}
        if self._readout_outlets:
            used.add("imaging")
        lines = any(stage.takes_lines for stage in self._stages)
        self._intake = Intake(header, config.input, used, self.notify, lines=lines)
        place = place or Workplace()
        gadgets = [stage.start(config, header, self.notify, place) for stage in self._stages]
        self._holding = [gadget for gadget in gadgets if isinstance(gadget, Holding)]
        self._forecasting = [cast(Forecasting, each) for each in gadgets if isinstance(each, Forecasting)]
        self._rehearsing = [cast(Rehearsing, each) for each in gadgets if isinstance(each, Rehearsing)]
        self._lagging: Lagging | None = None
        self._forecast: EarlyAnswer | None = None
        self._early_laps: dict[str, float] | None = None
        """If the readout in hand has had its answer: when each stage of that ended."""
        self._may_answer_early = (
            bool(feedback and feedback.takes_early_answers) and not config.input.conjugate
        )
        first = next((index for index, stage in enumerate(self._stages) if stage.may_lag), None)
        if first and place.is_live and not any(stage.keeps_its_thread for stage in self._stages):
            self._lagging = Lagging(Chain(list(filter(None, gadgets[first:]))), self._give)
            gadgets[first:], self._holding = [self._lagging], [self._lagging, *self._holding]
        self._chain = Chain(list(filter(None, gadgets)))
        self._deliver(self._chain.on_header(self._intake.header))

    def feed(self, acquisition: Data, arrived_s: float | None = None) -> None:
        """`arrived_s`: when its first byte came, by `time.perf_counter`."""
        self.stopwatch.start(arrived_s)
        self._arrived_s = arrived_s
        if isinstance(acquisition, Cue):
            self._deliver([result := acquisition.result()])
            self._deliver(self._chain.on_result(result))
            return
        if isinstance(acquisition, RawWaveform):
            if waveform := self._intake.waveform(acquisition):
                self._deliver(self._chain.on_result(waveform))
            return
        if isinstance(acquisition, RawImage):
            if not self._takes_images:
                self._intake.census.counts["images"] += 1
            elif image := self._intake.image(acquisition):
                if self._arrived_s and image.time_s is not None:
                    self._clock.observe(image.time_s, self._arrived_s)
                self._deliver(self._chain.on_image(image))
            return
        if self._attacher:
            for attached in self._attacher.attach(self._intake.vendor.corrected(acquisition)):
                self._take(attached)
            if self._attacher.kept_back is not None:
                self.was_navigator = self._attacher.kept_back.is_volume_navigator
        else:
            self._take(acquisition)

    def forecast(self) -> EarlyAnswer | None:
        """Between two messages: get the next answer ready. Gives it if it can be had from the raw message."""
        like = self._intake.precedent and self._intake.precedent.successor
        early, is_behind = None, self._lagging and self._lagging.is_behind
        if like and like.is_plain and self._may_answer_early and not is_behind:
            for gadget in self._forecasting:
                if forecast := gadget.forecast(like.readout):
                    early = EarlyAnswer(like, forecast, self._intake.stamp, self._answer_early)
        self._forecast = early
        return None if self._attacher else early

    @property
    def latest_kind(self) -> Hashable:
        """The same for readouts that differ only in their counters and geometry."""
        return self._intake.precedent and self._intake.precedent.fixed

    def rehearse(self) -> None:
        """Just before the next readout: run what will answer it, to warm the caches. It changes nothing."""
        if like := self._intake.precedent and self._intake.precedent.successor:
            results = [gadget.rehearse_answer(like.readout) for gadget in self._rehearsing]
            for result in (*results, self._forecast and self._forecast.rehearse()):
                if result and self._feedback:
                    self._feedback.rehearse(result)
            self._intake.rehearse(like)

    def _answer_early(self, result: Result, received_s: float) -> None:
        assert self._feedback
        computed_s = time.perf_counter()
        self._feedback.put(result)
        self._early_laps = {
            "receive": received_s,
            "intake": received_s,
            "gadget": computed_s,
            "send": time.perf_counter(),
        }

    def _take(self, acquisition: Acquisition) -> None:
        early, self._forecast = self._forecast, None
        if early and self._attacher and early.expects(bytes(acquisition.head)):
            early.give(acquisition.trajectory, acquisition.data)
        readout = self._intake.readout(acquisition)
        self.was_navigator = readout.role == "scout" or is_volume_navigator(acquisition.head)
        if self._arrived_s and readout.role in ("navigator", "imaging"):
            self._clock.observe(readout.time_s + readout.dwell_s * readout.data.shape[1], self._arrived_s)
        ready = tuple(self._intake.resolved(readout, acquisition))
        if precedent := self._intake.precedent:
            precedent.is_plain = ready == (readout,)
        self.stopwatch.lap("intake")
        for each in ready:
            self._deliver(self._chain.on_readout(each))
        self.stopwatch.stop()
        if self._monitor:
            for each in ready:
                self._monitor(each)
        for outlet in self._readout_outlets:
            outlet.take(acquisition, readout, self._intake.to_cycles_per_m(readout))
        if (
            readout.role == "scout"
            and self._attacher
            and (ahead := self._attacher.planned(acquisition, readout))
        ):
            self._deliver(self._chain.on_result(ahead))

    def notify(self, text: str) -> None:
        self._deliver([Notice(text)])

    def finish(self) -> str:
        """End the stream and sum it up. Raises InputError if nothing in it could be used."""
        for attached in self._attacher.finish() if self._attacher else ():
            self._take(attached)
        for readout in self._intake.finish():
            self._deliver(self._chain.on_readout(readout))
        self._deliver(self._chain.on_close())
        self._deliver(map(Notice, self._notices.summaries()))
        tally, census = self._tally, self._intake.census
        if tally.failure:
            raise InputError(tally.failure)
        if tally.answers and not census.has_signal:
            raise InputError(f"{census}. {BLANK}")
        needs = [need for stage in self._stages if (need := stage.unmet_need(tally))]
        if tally.is_empty and (needs or not census.counts):
            raise InputError("; ".join([f"no gadget found anything to work on: {census}", *needs]))
        for need in needs:
            self.notify(f"{need}, but {census}")
        if skipped := census.counts[NOT_SPHERICAL]:
            self.notify(f"skipped {skipped} {NOT_SPHERICAL}")
        return ", ".join([str(tally), *(part for stage in self._stages if (part := stage.summary(tally)))])

    def close(self) -> None:
        """After `finish`, or in its place if the scan has failed."""
        for gadget in self._holding:
            gadget.close()

    def _deliver(self, results: Iterable[Result]) -> None:
        for result in results:
            self._give(result)

    def _give(self, result: Result, due_s: float | None = None) -> None:
        """`due_s`: for a result of gadgets that lag, when they should have begun on it."""
        with self._giving:
            if isinstance(result, Notice) and not self._notices.admits(result.text):
                return
            if not isinstance(result, Preview):
                self._answer(result, due_s)
                for outlet in self._outlets:
                    outlet.put(result)
                self._tally.add(result)
            if self._monitor:
                self._monitor(result)

    def _answer(self, result: Result, due_s: float | None) -> None:
        """Send a result to the scanner, and time it if the scanner was waiting for it."""
        answer, early = ANSWERS.get(type(result)), None
        if answer and not due_s:
            self.stopwatch.lap("gadget")
            early, self._early_laps = self._early_laps, None
        if self._feedback and not early:
            self._feedback.put(result)
        if answer and not due_s:
            self.stopwatch.answer(answer, early)
        if answer and self._monitor:
            elapsed_s = time.perf_counter() - due_s if due_s else self.stopwatch.elapsed_s
            self._monitor(Lap(answer, cast(Timed, result).time_s, elapsed_s))
