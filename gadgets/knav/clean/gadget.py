"""The cleaning gadget: it follows each `RoiResult` with a `CleanResult`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from knav.chain import Gadget
from knav.clean.paradigm import MAX_CONDITIONS, Paradigm
from knav.clean.references import Recordings
from knav.clean.repeats import ConfiguredEvents
from knav.clean.series import MOTION_REGRESSORS, Predictor, Series
from knav.clean.settings import CleanSettings, Event
from knav.geometry import Pose
from knav.stream import (
    CleanResult,
    Header,
    Notice,
    PoseResult,
    Readout,
    Result,
    RoiResult,
    Stimulus,
    Waveform,
)
from knav.text import folded, tidy

_HEAD_RADIUS_MM = 50.0
"""Rotations enter the GLM as arcs at this radius, as is usual for framewise displacement."""
_LATE_S = 2.0
"""An event's response has begun by this many seconds after its onset."""
_SAME_S = 0.1
"""A sent event this near to the configured one that it repeats needs no notice."""
_DAY_S, _LATE_LOG_S = 86_400, 60
"""A log may begin this long after the scan."""
_NEWS_EVERY = 16
_REMOVALS = {
    Predictor.RECORDINGS: (
        "what recordings or the navigator's frequency predict of pulse and breathing is removed"
    ),
    Predictor.SIGNAL: "the pulse that shows in the regions' own spectra is removed",
}


@dataclass(frozen=True)
class Removal(Notice):
    """Pulse or breathing is removed from now on."""

    source: Predictor


class CleanGadget(Gadget):
    """Follows each `RoiResult` with a `CleanResult`: percent signal change, despiked and denoised.

    Drift and motion are removed by an incremental GLM. Each slice, contrast and set is cleaned by itself.
    In a `Chain` it goes after the `RoiGadget`.
    """

    def __init__(
        self,
        settings: CleanSettings | None = None,
        *,
        events: Sequence[Event] = (),
        logs: Sequence[Waveform] = (),
    ) -> None:
        """Gadgets read no files, so `events` and `logs` hold what `events_file` and `physio_logs` name.

        A log's `time_s` is on the clock of `Readout.stamp_s`.
        """
        self._logs, self._recordings, self._removed = list(logs), Recordings(), set[Predictor]()
        self._settings = settings or CleanSettings()
        events = [*(self._settings.events or ()), *events]
        self._spellings = set(map(tidy, {event.trial_type for event in events}))
        self._tasks = self._settings.tasks(events)
        self._paradigm = Paradigm(self._tasks)
        self._names = {folded(event.trial_type): event.trial_type for event in self._tasks}
        self._configured = ConfiguredEvents(self._tasks)
        self._pose = Pose()
        self._series: dict[tuple[int, int], dict[int, Series]] = {}
        self._latest: dict[tuple[int, int], dict[str, float]] = {}
        """The latest values of the regions that are summed over their slices."""

    def on_header(self, header: Header) -> Iterator[Result]:
        """Say where the model is not what the events state, or they leave no rest for a baseline."""
        kept = self._names
        if merged := sorted(name for name in self._spellings if kept.get(folded(name), name) != name):
            pairs = ", ".join(f"{name!r} as {kept[folded(name)]!r}" for name in merged)
            yield Notice(f"trial types that differ only in case are modelled as one: {pairs:.200}")
        if len(kept) > MAX_CONDITIONS:
            yield Notice(
                f"the {len(kept)} trial types are more than the limit of {MAX_CONDITIONS} regressors, so "
                "they are modelled as one"
            )
        if self._spellings and not kept:
            yield Notice("every event is rest or has a modulation of 0, so no task is modelled")
        if self._paradigm.has_no_rest:
            types = ", ".join(sorted(kept.values()))
            yield Notice(
                "the events leave no rest, so the baseline will become the mean of all frames; if one of "
                f"their trial types ({types:.200}) is rest, name it in clean.rest"
            )

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        """Put the logs on the scan's clock."""
        return self._place_logs(readout) if self._logs and readout.role == "imaging" else ()

    def on_result(self, result: Result) -> Iterator[Result]:
        """Keep a pose for the motion regressors and a `Stimulus` for the task's; clean a frame's values."""
        if isinstance(result, PoseResult):
            self._pose = result.pose
            if self._settings.physiology and result.status == "ok":
                self._recordings.add(Waveform("frequency", result.time_s, 0, np.array([result.offset_hz])))
        elif isinstance(result, Waveform) and self._settings.physiology:
            self._recordings.add(result)
        elif isinstance(result, RoiResult):
            yield from self._clean(result)
        elif isinstance(result, Stimulus):
            yield from self._add(result)

    def on_close(self) -> Iterator[Result]:
        """Warn if the scan ended before the first event."""
        ends_s = [series.last_s for slices in self._series.values() for series in slices.values()]
        if (
            any(ends_s)
            and self._tasks
            and (first_s := min(event.onset for event in self._tasks)) > max(ends_s)
        ):
            yield Notice(
                f"the first event is at {first_s:g} s, but the scan ended at {max(ends_s):g} s; "
                "onsets must be in seconds, and clean.start_s is added to them"
            )

    def _place_logs(self, first: Readout) -> Iterator[Result]:
        logs, self._logs = self._logs, []
        for log in logs:
            since_s, length_s = (first.stamp_s - log.time_s) % _DAY_S, log.step_s * len(log.values)
            since_s -= _DAY_S * (since_s > _DAY_S - _LATE_LOG_S)
            if since_s > length_s:
                start, end, scan = (
                    _time_of_day(s) for s in (log.time_s, log.time_s + length_s, first.stamp_s)
                )
                yield Notice(
                    f"warning: the log of the {log.kind} is from {start} to {end}, and the scan began at "
                    f"{scan}, so it is not used; check clean.physio_logs and input.tick_ms"
                )
            else:
                self._recordings.add(replace(log, time_s=first.time_s - since_s))

    def _add(self, stimulus: Stimulus) -> Iterator[Result]:
        self._paradigm.has_events = True
        every = [series for slices in self._series.values() for series in slices.values()]
        if (lag_s := self._configured.lag_s(stimulus.trial_type, stimulus.time_s)) is not None:
            if abs(lag_s) > _SAME_S:
                yield Notice(
                    f"a sent event repeats a configured one, {lag_s:+.1f} s from its onset, and only the "
                    "configured one counts; either configure the events or send them"
                )
        elif event := self._settings.task(stimulus):
            if (key := folded(event.trial_type)) not in self._names and len(self._names) == MAX_CONDITIONS:
                yield Notice(f"trial types beyond the limit of {MAX_CONDITIONS} share the last regressor")
            name = self._names.setdefault(key, event.trial_type)
            self._paradigm.add(event.model_copy(update={"trial_type": name}))
            if (
                late_s := max((series.last_s for series in every), default=0) - max(event.onset, 0)
            ) > _LATE_S:
                yield Notice(
                    f"an event came {late_s:.1f} s after its onset, and the frames in between were cleaned "
                    "without it; send each event as it begins, or earlier"
                )
        for series in every:
            series.follow_paradigm()

    def _clean(self, frame: RoiResult) -> Iterator[Result]:
        names, frame_s = list(frame.values), self._settings.frame_s
        slices = self._series.setdefault((frame.contrast, frame.set), {})
        if frame.slice not in slices:
            slices[frame.slice] = Series(len(names), self._settings, self._paradigm)
        series = slices[frame.slice]
        time_s = series.frames * frame_s if frame_s else frame.time_s
        if time_s == series.last_s:
            blank = dict.fromkeys(names, np.nan)
            yield CleanResult(frame=frame, percent=blank, percent_all_slices=blank)
            yield Notice("frames with the time stamp of the one before are not cleaned; set clean.frame_s")
            return
        motion_mm = np.empty((len(names), MOTION_REGRESSORS))
        motion_mm[:, :3] = self._pose.translation_mm
        motion_mm[:, 3:6] = _HEAD_RADIUS_MM * self._pose.rotation_vector
        motion_mm[:, 6] = [frame.through_plane_mm.get(name, 0.0) for name in names]
        values = np.full(len(names), np.nan) if frame.receiver_fault else np.array([*frame.values.values()])
        recorded = self._recordings.regressors(frame.time_s) if self._recordings else None
        spikes = series.add(time_s, values, motion_mm, trusted=not frame.near_rejected, recorded=recorded)
        percent = dict(zip(names, series.percent.tolist(), strict=True))
        baselines = series.baselines
        if len(slices) > 1:
            every = [each.baselines for each in slices.values()]
            baselines = (np.fmax.reduce if frame.is_summed else np.nansum)(every, axis=0)
        if frame.is_summed:
            latest = self._latest.setdefault((frame.contrast, frame.set), dict(percent))
            latest |= {name: value for name, value in percent.items() if np.isfinite(frame.values[name])}
            whole = dict(latest)
        else:
            whole = _pooled(names, list(slices.values())) if len(slices) > 1 else percent
        yield CleanResult(
            frame=frame,
            percent=percent,
            percent_all_slices=whole,
            spikes=tuple(compress(names, spikes)),
            baselines=dict(zip(names, baselines.tolist(), strict=True)),
        )
        for source in sorted(series.removed - self._removed) if not series.frames % _NEWS_EVERY else ():
            self._removed.add(source)
            yield Removal(f"from {time_s:.0f} s on, {_REMOVALS[source]}", source, is_routine=True)


def _time_of_day(seconds: float) -> str:
    return f"{seconds % _DAY_S // 3600:.0f}:{seconds % 3600 // 60:02.0f}:{int(seconds % 60):02d}"


def _pooled(names: list[str], slices: list[Series]) -> dict[str, float]:
    """Average each region's latest change over its slices, weighted by its baseline on each."""
    percent = np.array([series.held for series in slices])
    baselines = np.where(np.isfinite(percent), [series.baselines for series in slices], 0)
    with np.errstate(invalid="ignore"):
        pooled = np.nansum(percent * baselines, axis=0) / baselines.sum(axis=0)
    return dict(zip(names, pooled.tolist(), strict=True))
