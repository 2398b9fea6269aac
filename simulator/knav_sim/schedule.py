"""What the scanner plays, and when: its own navigator and spiral, or a Pulseq file's readouts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.reading import AdcEvent, Timeline
from knav.pulseq.waveforms import Shot
from knav_sim import trajectories

_GAP_S = 0.002  # for an excitation before each readout
_THICKEST_MM = 20.0
_FOV_MM, _MATRIX = (240.0, 240.0, 10.3), 24


@dataclass(frozen=True, eq=False)
class Schedule:
    """The readouts of a scan with their times, which a `Scanner` plays."""

    noise: list[AdcEvent]
    repetitions: list[list[AdcEvent]]
    """The readouts of each repetition, which has one pose of the head. They recur after `period_s`."""
    period_s: float
    fov_mm: tuple[float, float, float]
    scout: Sequence[AdcEvent] = ()
    pulseq_shots: Sequence[Shot] = ()
    """The shots of a Pulseq file, with or without a readout, for a signal model that plays their pulses."""
    reference: Sequence[AdcEvent] = ()
    """The reference scan for parallel imaging, which follows the scout."""

    @cached_property
    def navigator_k_per_m(self) -> Array:
        """The whole navigator's trajectory. A scan without one has the default, to set its noise by."""
        return np.concatenate(
            [event.k_per_m for event in self.first("navigator")] or trajectories.hemispheres()
        )

    @property
    def navigator_radius_per_m(self) -> float:
        return float(np.linalg.norm(self.navigator_k_per_m, axis=1).max())

    def events(self, repetition: int) -> list[AdcEvent]:
        """Return a repetition's readouts. After its last repetition, the schedule begins again."""
        turns, index = divmod(repetition, len(self.repetitions))
        count = self.repetitions[-1][-1].repetition + 1
        return [
            replace(
                event,
                start_s=event.start_s + turns * self.period_s,
                repetition=event.repetition + turns * count,
            )
            for event in self.repetitions[index]
        ]

    def time_s(self, repetition: int) -> float:
        """Return when a repetition's first readout begins, counted from that of the first repetition."""
        turns, index = divmod(repetition, len(self.repetitions))
        return self.repetitions[index][0].start_s - self.repetitions[0][0].start_s + turns * self.period_s

    def first(self, kind: str) -> list[AdcEvent]:
        """Return the events of a kind in the first repetition that has any."""
        found = ([event for event in events if event.kind == kind] for events in self.repetitions)
        return next(filter(None, found), [])


def own_schedule(navigator: Sequence[Array], spiral: bool, dwell_s: float, tr_s: float) -> Schedule:
    """Return the default schedule: a noise scan, and then in each TR a navigator's segments and a spiral."""
    events, time_s = [], _GAP_S
    for segment, k in enumerate([*navigator, *[trajectories.spiral(_FOV_MM[0], _MATRIX)] * spiral]):
        is_sphere = segment < len(navigator)
        events.append(
            AdcEvent("navigator" if is_sphere else "imaging", k, dwell_s, time_s, segment=segment * is_sphere)
        )
        time_s += len(k) * dwell_s + _GAP_S
    if time_s - _GAP_S > tr_s:
        raise InputError(
            f"the readouts take {1000 * (time_s - _GAP_S):.1f} ms, more than the TR of {1000 * tr_s:g}"
        )
    blank = [AdcEvent("other", np.empty((0, 0)), dwell_s, time_s)] * (not events)
    return Schedule(
        [AdcEvent("noise", np.empty((512, 0)), dwell_s, 0.0)] * 8, [events + blank], tr_s, _FOV_MM
    )


def from_timeline(timeline: Timeline) -> Schedule:
    """Return the schedule of a Pulseq file.

    A repetition begins at each navigator, or else at each new frame.
    """
    repetitions: list[list[AdcEvent]] = []
    noise, scout = list[AdcEvent](), list[AdcEvent]()
    for event in timeline.events:
        if event.kind in ("noise", "scout") and not repetitions:
            (scout if event.kind == "scout" or scout else noise).append(event)
        elif not repetitions or (
            not event.segment
            if event.kind == "navigator"
            else repetitions[-1][-1].kind == "imaging" and event.repetition != repetitions[-1][-1].repetition
        ):
            repetitions.append([event])
        else:
            repetitions[-1].append(event)
    if not repetitions:
        raise InputError("the sequence has no readouts but noise and a scout")
    last, starts_s = repetitions[-1][-1], [events[0].start_s for events in repetitions]
    step_s = (
        np.mean(np.diff(starts_s))
        if len(repetitions) > 1
        else last.start_s + len(last.k_per_m) * last.dwell_s
    )
    width, height, depth = timeline.fov_mm or _FOV_MM
    if timeline.is_volume:
        depth = (timeline.fov_mm and depth) or timeline.thickness_mm or width
    elif any(event.slab and event.slab.thickness_m for event in timeline.events):
        depth = timeline.thickness_mm
    else:  # no pulse says what is excited, and the depth may be that of a stack
        depth = min(timeline.thickness_mm or depth, _THICKEST_MM) or _FOV_MM[2]
    return Schedule(
        noise,
        repetitions,
        float(step_s) * len(repetitions),
        (width, height, depth),
        scout,
        timeline.shots,
    )
