"""Where a host may be interrupted: no readout waits for a signal there, and no pulse builds on one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from knav.arrays import Array
from knav.pulseq.pulses import flip_deg
from knav.pulseq.waveforms import Pulse
from knav_sim.pulseq.hosting.host import Host

COHERENT_S = 0.15
"""After this long, little of the brain's transverse magnetisation is left."""
_IN_PHASE_PER_M = 20.0  # a moment that leaves the signal of 50 mm of tissue in phase
_INVERTS_DEG = 150.0


@dataclass(frozen=True, eq=False, slots=True)
class Gap:
    """The idle end of a block, and the idle blocks after it. It may last no time at all."""

    first: int
    end: int
    """The index of the block after it."""
    start_s: float
    end_s: float
    place: object
    """What gaps at the same point of the host's TR share."""
    signal_per_m: Array | None
    """Where the latest pulse's signal is in k-space; None if it has decayed."""
    follows_inversion: bool

    @property
    def room_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True, eq=False)
class _Span:
    """The blocks from one RF pulse up to the next."""

    first: int
    end: int
    pulse: Pulse
    lasts_s: float
    """The time from this pulse's centre to the next one's, which is infinity for the last."""
    read_s: float | None
    """The time from the start of the span to the end of the last block that reads its signal."""

    @property
    def form(self) -> object:
        """What a dummy shares with the TR that it stands for."""
        return id(self.pulse.b1_hz), round(self.lasts_s, 7)


class Gaps:
    """Finds all the gaps of a host, by following its signal from each RF pulse to the next."""

    def __init__(self, host: Host) -> None:
        self._host, self.all = host, list[Gap]()
        self.pose_changes = set[int]()
        """The excitations before which the scanner may take a new pose, by their blocks."""
        self.balanced = 0
        """The number of read pulses whose signal is still in phase at the next excitation."""
        self._flip_deg = cache(flip_deg)
        spans = list(self._spans())
        read_s = {span.form: span.read_s for span in spans if span.read_s is not None}
        origin, is_free = np.zeros(3), True
        for span, following in zip(spans, [*spans[1:], None], strict=True):
            centre = self._centre(span)
            origin = 2 * centre - origin if span.pulse.use == "refocusing" else centre
            if span.pulse.excites and is_free and host.is_at_rest(span.first):
                self.pose_changes.add(span.first)
            free_s = self._free_s(span, following, origin, read_s)
            found = list(self._within(span, following, origin, free_s)) if free_s is not None else []
            self.all += found
            is_free = free_s is not None or (is_free and span.pulse.use in ("saturation", "inversion"))

    def _spans(self) -> Iterator[_Span]:
        blocks, starts_s = self._host.blocks, self._host.starts_s
        pulses = [(index, block.pulse) for index, block in enumerate(blocks) if block.pulse]
        kinds = iter(event.kind for event in self._host.timeline.events)
        reads = [bool(block.window) and next(kinds) != "noise" for block in blocks]
        for (first, pulse), (end, following) in pairwise([*pulses, (len(blocks), None)]):
            assert pulse
            lasts_s = (
                starts_s[end] + following.centre_s - starts_s[first] - pulse.centre_s if following else np.inf
            )
            last = next((index for index in range(end - 1, first - 1, -1) if reads[index]), None)
            read_s = None if last is None else starts_s[last] + self._host.busy_s(last) - starts_s[first]
            yield _Span(first, end, pulse, lasts_s, read_s)

    def _centre(self, span: _Span) -> Array:
        return np.asarray(self._host.moments_at(span.first, np.array([span.pulse.centre_s]))[0])

    def _free_s(
        self, span: _Span, following: _Span | None, origin: Array, read_s: dict[object, float]
    ) -> float | None:
        """Return the time in a span from which its signal is no longer needed, or None if it always is."""
        free_s = read_s.get(span.form) if span.read_s is None else span.read_s
        if not following:
            return free_s or 0.0
        # Older formats do not tell an inversion from a refocusing pulse, but the long wait after it does.
        is_prompt = max(span.lasts_s, following.lasts_s) < COHERENT_S
        if following.pulse.use == "refocusing" and (following.read_s or is_prompt):
            return None
        if span.lasts_s > COHERENT_S:
            return free_s or 0.0
        if np.linalg.norm(self._centre(following) - origin) < _IN_PHASE_PER_M and following.pulse.excites:
            self.balanced += span.read_s is not None and span.pulse.excites
            return None
        return free_s

    def _within(self, span: _Span, following: _Span | None, origin: Array, free_s: float) -> Iterator[Gap]:
        """Give the longest gap of a span, if it has any, and of equals the last."""
        host, gaps = self._host, []
        excited_s, first = host.starts_s[span.first], span.first
        for end in range(span.first + 1, span.end + 1):
            if end < span.end and not host.busy_s(end) and not host.blocks[end].window:
                continue
            start_s = host.starts_s[first] + host.busy_s(first)
            if start_s > excited_s + free_s - 1e-9 and host.is_at_rest(end):
                gaps.append((round(host.starts_s[end] - start_s, 7), first, end, start_s))
            first = end
        if gaps:
            room_s, first, end, start_s = max(gaps)
            is_inverted = span.read_s is None and self._inverts(span.pulse)
            is_fresh = not is_inverted and host.starts_s[end] - excited_s < COHERENT_S
            ahead = following and (id(following.pulse.b1_hz), following.pulse.carrier.hz)
            signal_per_m = host.moments_per_m[end] - origin if is_fresh else None
            place = id(span.pulse.b1_hz), span.pulse.carrier.hz, ahead, room_s
            yield Gap(first, end, start_s, host.starts_s[end], place, signal_per_m, is_inverted)

    def _inverts(self, pulse: Pulse) -> bool:
        return pulse.use == "inversion" or (not pulse.excites and self._flip_deg(pulse) > _INVERTS_DEG)
