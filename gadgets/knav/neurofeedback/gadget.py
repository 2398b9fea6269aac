"""The neurofeedback gadget: it follows a `CleanResult` with a `Record` of the feedback signals."""

import math
from collections.abc import Iterator, Sequence

from knav.chain import Gadget
from knav.clean import Event
from knav.clean.repeats import ConfiguredEvents
from knav.neurofeedback.settings import NeurofeedbackSettings, Signal
from knav.neurofeedback.windows import Blocks, Sliding, correlation, mean, moments
from knav.regions.shapes import signed_parts
from knav.stream import CleanResult, Notice, Record, Result, RoiResult, Stimulus
from knav.text import folded

TOPIC = "neurofeedback"
_DELAY_S = 4.0


class NeurofeedbackGadget(Gadget):
    """Turns cleaned ROI signals into feedback values. In a `Chain` it goes after the `CleanGadget`.

    It uses the first contrast and set that come.
    """

    def __init__(
        self, settings: NeurofeedbackSettings, events: Sequence[Event] = (), frame_s: float | None = None
    ) -> None:
        """The `events` are on the scan's clock and include rest. `frame_s` is that of `[clean]`."""
        self._traces = [_Trace(signal) for signal in settings.signals]
        self._frame_s, self._frames = frame_s, dict[int, int]()
        self._kind: tuple[int, int] | None = None
        self._configured = ConfiguredEvents(events)
        for event in events:
            for trace in self._traces:
                trace.expect(event.trial_type, event.onset, event.duration)

    def on_result(self, result: Result) -> Iterator[Result]:
        if isinstance(result, Stimulus):
            is_new = self._configured.lag_s(result.trial_type, result.time_s) is None
            for trace in self._traces if is_new else ():
                trace.expect(result.trial_type, result.time_s, result.duration_s)
        elif isinstance(result, CleanResult):
            frame = result.frame
            self._kind = self._kind or (frame.contrast, frame.set)
            if self._kind != (frame.contrast, frame.set):
                return
            count = self._frames[frame.slice] = self._frames.get(frame.slice, -1) + 1
            time_s = count * self._frame_s if self._frame_s else frame.time_s
            values = {trace.signal.name: trace.value(result, time_s) for trace in self._traces}
            is_only_slice = len(self._frames) == 1 and not frame.is_summed
            if is_only_slice or any(trace.was_due for trace in self._traces):
                yield Record(topic=TOPIC, scan_counter=frame.scan_counter, time_s=frame.time_s, values=values)

    def on_close(self) -> Iterator[Result]:
        for trace in self._traces if self._frames else ():
            if not trace.has_given:
                signal, cause = trace.signal, "its regions had none, or its window was never full"
                if signal.per_block:
                    cause = f"no block of {signal.per_block!r} ended that was longer than its delay_s"
                yield Notice(f"the feedback signal {signal.name!r} never had a value: {cause}")


class _Trace:
    def __init__(self, signal: Signal) -> None:
        self.signal, self.has_given, self.was_due = signal, False, False
        self._window = Blocks() if signal.per_block else Sliding(signal.window_s or 0)
        self._parts = [part for name in signal.regions for part in (name, *signed_parts(name))]
        self._extremes = math.inf, -math.inf
        self._expected, self._arrived, self._repetition = set[str](), set[str](), 0
        """The parts that have ever had a value, and those that have one in this repetition."""

    def expect(self, trial_type: str, onset_s: float, duration_s: float) -> None:
        delay_s = _DELAY_S if self.signal.delay_s is None else self.signal.delay_s
        is_own = folded(trial_type) == folded(self.signal.per_block or "") and duration_s > delay_s
        if is_own and isinstance(self._window, Blocks):
            self._window.expect(onset_s + delay_s, onset_s + duration_s)

    def value(self, clean: CleanResult, time_s: float) -> float:
        """NaN unless the frame has news of its regions."""
        signal, self.was_due = self.signal, self._is_due(clean.frame)
        if not self.was_due:
            return math.nan
        weights = signal.weights or {str(signal.region): 1.0}
        own = sum(weight * _percent(clean, name) for name, weight in weights.items())
        own -= _percent(clean, signal.control) if signal.control else 0
        other = _percent(clean, signal.correlate_with) if signal.correlate_with else 0
        is_sound = math.isfinite(own + other) and not (
            clean.frame.near_rejected or clean.frame.receiver_fault
        )
        if (sums := self._window.add(time_s, moments(own, other) if is_sound else None)) is None:
            return math.nan
        if math.isnan(value := correlation(sums) if signal.correlate_with else mean(sums)):
            return value
        self.has_given = True
        return self._scaled(value) if signal.range else value

    def _is_due(self, frame: RoiResult) -> bool:
        """Regions that are summed over slices end on different ones, and the signal waits for the last."""
        news = {part for part in self._parts if math.isfinite(frame.values.get(part, math.nan))}
        if not (news and frame.is_summed):
            return bool(news)
        is_same_volume = frame.repetition == self._repetition and not news & self._arrived
        self._arrived, self._repetition = news | self._arrived if is_same_volume else news, frame.repetition
        self._expected |= news
        return self._arrived == self._expected

    def _scaled(self, value: float) -> float:
        self._extremes = min(self._extremes[0], value), max(self._extremes[1], value)
        zero, one = self.signal.range if isinstance(self.signal.range, list) else self._extremes
        return min(1.0, max(0.0, (value - zero) / (one - zero))) if one != zero else 0.5


def _percent(clean: CleanResult, name: str) -> float:
    """A region's percent change.

    For a signed mask it is the change of the weighted sum, over the baseline of the sum with absolute
    weights.
    """
    if name in clean.percent_all_slices:
        return clean.percent_all_slices[name]
    plus, minus = signed_parts(name)
    changes = [clean.percent_all_slices[part] * clean.baselines[part] for part in (plus, minus)]
    total = clean.baselines[plus] + clean.baselines[minus]
    return (changes[0] - changes[1]) / total if total else math.nan
