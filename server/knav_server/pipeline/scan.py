"""One scan: acquisitions through the gadgets to the outlets. Live, Gadgetron and replay all run this."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import accumulate

from knav.chain import END, Item
from knav.errors import InputError
from knav.progress import report
from knav.stream import Header, Notice
from knav_server.config.tables import Config
from knav_server.formats.cues import Cue
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.describing import states_times
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import Data
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.intake.attaching import Attacher
from knav_server.intake.clock import ArrivalClock
from knav_server.intake.counts import BLANK
from knav_server.intake.echo import Echo
from knav_server.intake.readouts import Intake, Interpreted
from knav_server.intake.roles import Kind, is_volume_navigator
from knav_server.monitor import items
from knav_server.outlets import Outlet, ReadoutOutlet
from knav_server.pipeline.dispatch import Dispatcher
from knav_server.pipeline.loop import Loop
from knav_server.pipeline.order import PosesFirst
from knav_server.pipeline.section import Section
from knav_server.pipeline.timing import StepTimes
from knav_server.stages.stage import ScanContext, Stage, Thread
from knav_server.stages.tally import Failure
from knav_server.system.thread_lane import Job, Overflow, ThreadLane

_MOST_BYTES_WITHOUT_POSES = 64 << 20
"""The backlog of a lane in a scan that has no poses, and whose thread can therefore always wait."""
_REPORT_EVERY_S = 0.5


class Scan:
    """Takes a scan's messages through the intake and the gadgets, and hands the results to the outlets.

    In a live scan the caller's thread does the intake, the tracking and the pose's feedback. The other
    gadgets follow on lanes of their own; see `Thread`. Otherwise everything runs within `feed`.

    :param outlets: Get every result. In a live scan, none of them may block.
    :param feedback: The outlet to the scanner, which gets each result first.
    :param monitor: Gets what the operator is shown.
    :param context: Where the scan runs; by default offline, and without a folder.
    :param clock: Is kept in step with the arrival of the readouts.
    :param stages: Run in place of the configuration's, and get the readouts as those would.
    """

    def __init__(
        self,
        config: Config,
        header: Header,
        outlets: Sequence[Outlet],
        feedback: Outlet | None = None,
        *,
        monitor: Callable[[items.Item], None] | None = None,
        context: ScanContext | None = None,
        clock: ArrivalClock | None = None,
        stages: Sequence[Stage] | None = None,
    ) -> None:
        context = context or ScanContext()
        self._clock, self._monitor = clock or ArrivalClock(), monitor
        self._has_input = context.has_input
        self._stages, self._takes_images = stages or config.stages(), config.takes_images
        served = [*config.stages(), *(stages or ())]
        self._is_diffusion = bool(config.diffusion)
        self._readout_outlets = [outlet for outlet in outlets if isinstance(outlet, ReadoutOutlet)]
        self.was_navigator = False
        """Whether the latest readout was a part of a 3-D navigator, or of its scout."""

        # A stage never runs on an earlier thread than the stage before it.
        threads = list(accumulate((stage.thread for stage in self._stages), max))
        has_poses = bool(config.motion)
        lagging = sorted(set(threads) - {Thread.TRACKING}) if context.is_live else []
        self._lanes = {thread: self._lane(thread, has_poses) for thread in lagging}
        self.order = PosesFirst(feedback, self._lanes.get(Thread.SIGNALS))
        """Decides when a pose is sent. A live scan's source tells it how long it waits for the client."""
        self._echo = Echo(config.feedback.echo, self.notify)
        self._loop = Loop(self._echo, feedback, self.notify)
        self._dispatcher = Dispatcher([*outlets, self._loop], self.order, monitor, context.has_input)
        self.stopwatch = self._dispatcher.stopwatch

        self._attacher = None
        if config.trajectory:
            self._attacher = Attacher(header, config.trajectory, config.input.tick_ms, self.notify)
            header = self._attacher.header
        used = {role for stage in served for role in stage.roles}
        # Shots are scored by their place in k-space, which a sequence's file gives in a known unit.
        if self._readout_outlets or (has_poses and self._attacher and self._attacher.has_times):
            used.add("imaging")
        lines = bool(self._readout_outlets) or any(stage.takes_lines for stage in served)
        is_timed = self._attacher.has_times if self._attacher else states_times(header)
        counter = config.diffusion.raw_counter(config, header) if config.diffusion else None
        self._intake = Intake(
            header, config.input, used, self.notify, lines=lines, is_timed=is_timed, volume_counter=counter
        )
        for outlet in self._readout_outlets:
            outlet.begin(self._intake.header)

        def section(thread: Thread, following: Section | None = None) -> Section:
            stages = [stage for stage, its in zip(self._stages, threads, strict=True) if its == thread]
            makers = [partial(stage.start, config, header, self.notify, context) for stage in stages]
            return Section(makers, self._lanes.get(thread), self._dispatcher, following)

        self._tracking = section(Thread.TRACKING)
        self._plugins = section(Thread.PLUGINS) if Thread.PLUGINS in threads else None
        self._signals = section(Thread.SIGNALS, self._plugins)
        if monitor:
            monitor(self._intake.header)
        try:
            self._put(self._intake.header, StepTimes.begin())
        except BaseException:
            self.close()
            raise

    def feed(self, message: Data, arrived_s: float | None = None) -> Data:
        """Take the next message, whose first byte came at `arrived_s` by `time.perf_counter`.

        Returns the message or, if the scanner has only echoed its pose, a copy with the played geometry.
        """
        times = StepTimes.begin(arrived_s)
        if isinstance(message, Acquisition | RawImage):
            message = self._echo.played(message)
        if isinstance(message, Cue):
            self._dispatcher.put(cue := message.result())
            self._put(cue, times)
        elif isinstance(message, RawWaveform):
            if waveform := self._intake.waveform(message):
                self._put(waveform, times)
        elif isinstance(message, RawImage):
            self._take_image(message, times)
        elif self._attacher:
            for attached in self._attacher.attach(message):
                self._take(attached, StepTimes(times.arrived_s, times.received_s, times.received_s))
            if self._attacher.kept_back is not None:
                self.was_navigator = self._attacher.kept_back.is_volume_navigator
        else:
            self._take(message, times)
        return message

    def notify(self, notice: Notice | str) -> None:
        """Give a notice to the outlets and the monitor."""
        self._dispatcher.notify(notice)

    def after_answers(self, job: Job, size: int = 0) -> None:
        """Run a job that holds `size` bytes, such as a write, after the answers to all that has come."""
        lane = self._lanes.get(Thread.SIGNALS)
        if not (lane and lane.submit(job, size)):
            job()

    def check(self) -> None:
        """Raise the error with which a gadget on another thread has ended the scan, if one has."""
        for lane in self._lanes.values():
            if lane.fault and not isinstance(lane.fault, Overflow):
                raise lane.fault

    def finish(self) -> str:
        """End the stream, wait for every gadget, and sum up. Raises InputError if nothing could be used."""
        for attached in self._attacher.finish() if self._attacher else ():
            self._take(attached, StepTimes.begin())
        times = StepTimes.begin()
        *results, _ = self._tracking.run([END], times)
        self._signals.put(self._last_items(results), times)
        for lane in self._lanes.values():
            first = lane.done
            while not lane.wait(_REPORT_EVERY_S):
                if lane.submitted > lane.done + 1:
                    report(
                        "working through the remaining readouts", lane.done - first, lane.submitted - first
                    )
            self.check()
        self._dispatcher.sum_up_notices()
        return self._summary()

    def close(self) -> None:
        """Call this after `finish`, or instead if the scan has failed. What has come is still answered."""
        with ExitStack() as stack:
            stack.callback(self.order.release)
            for section in filter(None, (self._plugins, self._signals, self._tracking)):
                stack.callback(section.close)

    def _lane(self, thread: Thread, has_poses: bool) -> ThreadLane:
        """A lane that is too far behind holds up the scan only if no scanner is waiting for poses."""

        def on_fault(fault: Exception) -> None:
            if isinstance(fault, Overflow):
                cause = f"the work on {thread.subject} was given up: {fault}"
                self._dispatcher.put(Failure(f"{cause}; the poses go on", cause))

        return ThreadLane(
            thread.name.lower(),
            on_fault=on_fault,
            may_wait=lambda: not (has_poses and self.order.is_real_time),
            most_bytes=None if has_poses else _MOST_BYTES_WITHOUT_POSES,
        )

    def _put(self, item: Item, times: StepTimes, size: int = 0) -> None:
        self._signals.put(self._tracking.run([item], times), times, size)

    def _take_image(self, raw: RawImage, times: StepTimes) -> None:
        # Beside raw k-space, images are another reconstruction of it, which only diffusion has a use for.
        if not self._takes_images or (self._intake.has_imaging and not self._is_diffusion):
            self._intake.counts.by_kind["images"] += 1
        elif image := self._intake.image(raw):
            if image.time_s is not None:
                self._clock.observe(image.time_s, times.arrived_s)
            self._loop.take(image)
            self._put(image, times, image.data.nbytes)

    def _take(self, acquisition: Acquisition, times: StepTimes) -> None:
        readout = (interpreted := self._intake.interpret(acquisition)).readout
        if readout.role in ("navigator", "imaging"):
            self._clock.observe(readout.time_s + readout.dwell_s * readout.data.shape[1], times.arrived_s)
        self._loop.take(readout)
        times.taken_in_s = time.perf_counter()
        *results, _ = self._tracking.run([readout], times)  # The readout itself has yet to be resolved.
        self.was_navigator = readout.role == "scout" or is_volume_navigator(acquisition.head)
        for outlet in self._readout_outlets:
            outlet.take(acquisition, readout, interpreted.to_cycles_per_m)
        # Woken between a navigator's parts, the signals' thread would take the interpreter from the pose.
        may_hold = readout.role == "navigator" and not results and self._has_input()
        self._signals.put(self._resolved(results, interpreted), times, readout.data.nbytes, may_hold=may_hold)
        is_scouting = readout.role == "scout"
        if is_scouting and self._attacher and (planned := self._attacher.planned(acquisition, readout)):
            self._put(planned, StepTimes.begin())

    def _resolved(self, results: Sequence[Item], interpreted: Interpreted) -> Iterator[Item]:
        """Yield the tracker's results, and then the readout as the later gadgets need it.

        This must stay a generator. The signals' thread draws its items, and so does the regridding and the
        ghost correction, which would otherwise hold up the next pose.
        """
        yield from results
        for readout in self._intake.resolved(interpreted):
            yield readout
            for outlet in self._readout_outlets:
                outlet.take_resolved(readout)
            if self._monitor:
                self._monitor(readout)

    def _last_items(self, results: Sequence[Item]) -> Iterator[Item]:
        for readout in self._intake.finish():
            yield readout
            for outlet in self._readout_outlets:
                outlet.take_resolved(readout)
        yield from results
        yield END

    def _summary(self) -> str:
        tally, counts = self._dispatcher.tally, self._intake.counts
        if tally.failure:
            raise InputError(tally.failure)
        if tally.answers and not counts.has_signal:
            raise InputError(f"{counts}. {BLANK}")
        needs = [need for stage in self._stages if (need := stage.unmet_need(tally))]
        if tally.is_empty and (needs or not counts.by_kind):
            raise InputError("; ".join([f"no gadget found anything to work on: {counts}", *needs]))
        for need in needs:
            self.notify(f"{need}, but {counts}")
        if skipped := counts.by_kind[Kind.NOT_SPHERICAL]:
            self.notify(f"skipped {skipped} {Kind.NOT_SPHERICAL}")
        parts = [
            tally.describe(
                has_navigators=not counts.by_kind.get("images") or Kind.NAVIGATOR in counts.by_kind
            ),
            *(part for stage in self._stages if (part := stage.summary(tally))),
        ]
        return ", ".join(parts) + self._dispatcher.backlog_summary()
