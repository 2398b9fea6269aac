"""Running a scan: at its own pace into a connection, into a file, or both."""

import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from knav_sim.converter import Played
from knav_sim.link import Link
from knav_sim.mrd import ismrmrd
from knav_sim.scanner import Scanner
from knav_sim.truth import Truth


class Pace:
    """The scan's clock, which starts at the first `wait`."""

    def __init__(self) -> None:
        self._start_s: float | None = None
        self.behind_s = 0.0
        """How late the last wait began."""

    def wait(self, time_s: float) -> None:
        if self._start_s is None:
            self._start_s = time.perf_counter() - time_s
        ahead_s = self._start_s + time_s - time.perf_counter()
        self.behind_s = max(0.0, -ahead_s)
        time.sleep(max(0.0, ahead_s))


class _PendingPose(NamedTuple):
    """A navigator whose pose the scanner has yet to apply."""

    scan_counter: int
    ended_s: float
    due_s: float
    """When the scanner may first play its pose."""
    is_whole: bool
    """Whether its last readout was sent, so that it will be answered at once."""


class _PoseFeedback:
    """Hands the scanner each pose once it is due."""

    def __init__(self, scanner: Scanner, link: Link, *, waits: bool) -> None:
        self._scanner, self._link, self._waits = scanner, link, waits
        self._expected: deque[_PendingPose] = deque()
        self._latest: _PendingPose | None = None
        self._ended_s: dict[int, float] = {}
        self._taken = 0
        self.delay_s: float | None = None
        """The latest time from the end of a navigator to the first excitation that followed its pose."""

    def expect(self, navigator: _PendingPose) -> None:
        self._expected.append(navigator)
        self._ended_s[navigator.scan_counter] = navigator.ended_s

    def due_s(self) -> list[float]:
        return [navigator.due_s for navigator in self._expected]

    def apply(self, time_s: float) -> None:
        """Take the poses that have come and are due before an excitation at this time."""
        while self._expected and self._expected[0].due_s <= time_s:
            self._latest = self._expected.popleft()
            if self._waits and self._latest.is_whole:
                self._link.wait_for_pose(self._latest.scan_counter)
        for answer in self._link.poses[self._taken :]:
            if not self._latest or answer.scan_counter > self._latest.scan_counter:
                break
            self._taken += 1
            if self._scanner.hears_feedback():
                self._scanner.followed = answer.pixels.astype(float)
                self._scanner.followed_number = answer.scan_counter
                self._scanner.shim_ut_per_m = answer.field_ut_per_m
                if answer.scan_counter in self._ended_s:
                    self.delay_s = time_s - self._ended_s.pop(answer.scan_counter)


def play(
    scanner: Scanner,
    *,
    link: Link | None = None,
    file: ismrmrd.Dataset | None = None,
    pace: Pace | None = None,
    delay: int | None = 1,
    delay_s: float | None = None,
    interlude: Callable[[], None] | None = None,
) -> Iterator[Truth]:
    """Play the scan, giving the truth after each repetition.

    With a link the loop is closed, unless `delay` is None: the pose from repetition n is played from
    repetition n + delay or, with `delay_s`, from the first excitation that long after its navigator. A late
    pose is played as soon after as it has come. With no pace the scanner waits for it.

    With an `interlude` the preamble is sent at once, and the scan's clock starts when that call has returned.
    """
    feedback = _PoseFeedback(scanner, link, waits=not pace) if link and delay is not None else None

    def emit(readouts: Iterable[Played], pace: Pace | None = pace) -> Played | None:
        """Send and store readouts at their times, and return the last."""
        played = None
        for played in readouts:
            if pace:
                pace.wait(played.end_s)
            if link:
                pieces: list[bytes] = []
                played.acquisition.serialize_into(pieces.append)
                link.send(played.acquisition.scan_counter, pieces)
            if file is not None:
                file.append_acquisition(played.acquisition)
        return played

    emit(scanner.preamble, None if interlude else pace)
    if interlude:
        interlude()
    for repetition, pose in enumerate(scanner.poses):
        if feedback:
            feedback.apply(scanner.start_s(repetition))
        last, counter, followed = emit(scanner.navigator(repetition)), scanner.counter, scanner.followed
        if feedback and last and delay is not None:
            due_s = scanner.start_s(repetition + delay) if delay_s is None else last.end_s + delay_s
            feedback.expect(
                _PendingPose(counter, last.end_s, due_s, last.acquisition.scan_counter == counter)
            )
        for waveform in scanner.waveforms(repetition):
            if link:
                link.send_waveform([waveform.to_bytes()])
            if file is not None:
                file.append_waveform(waveform)
        due = feedback.due_s() if feedback else []
        for passed, run in groupby(scanner.excitations_s(repetition), partial(bisect_right, due)):
            times_s = list(run)
            if feedback and passed:
                feedback.apply(times_s[0])
            emit(scanner.imaging(repetition, (times_s[0], times_s[-1])))
        for image in scanner.images(repetition):
            if link:
                link.send_image([image.to_bytes()])
            if file is not None:
                file.append_image("image_0", image)
        time_s, responses = scanner.time_s(repetition), scanner.protocol.responses
        yield Truth(
            counter if last or repetition in scanner.spoiled else scanner.counter,
            time_s,
            pose,
            followed,
            float(scanner.offsets_hz[repetition]),
            repetition in scanner.spoiled,
            {response.name: float(response.change(np.array(time_s))) for response in responses},
            feedback.delay_s if feedback else None,
        )
