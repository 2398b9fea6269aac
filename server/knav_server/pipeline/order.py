"""The order of the answers, which come from two threads: poses from one, and ROI values from another."""

import threading
from collections import deque
from functools import partial

from knav.stream import PoseResult, Result
from knav_server.outlets import Outlet
from knav_server.system.thread_lane import ThreadLane

PAUSE_S = 0.01
"""A client that sends nothing for this long may be waiting for a pose that is held back. This is
heuristic."""
_IDLE_SHARE, _ENOUGH_IDLE_S = 0.5, 0.03
"""A client keeps a scanner's pace if knav waits for it over this share of the time between two navigators, or
for this long. This is heuristic."""
_MOST_CREDIT = 20
"""Each navigator at a scanner's pace makes up for a later one that is not, up to this many. So a scanner is
not taken for a file just because knav has fallen behind it, as after a jump of the head. This is
heuristic."""


class PosesFirst(Outlet):
    """Passes answers on to the scanner, and lets a pose overtake the ROI values of earlier readouts.

    It does so for a scanner, which is known by its keeping knav waiting. A client that sends a file as fast
    as it can has no deadline, and gets its answers in the order of their readouts: its pose is held back
    until the ROI lane has come to it, or until the client pauses. Either way the scan's thread goes on.

    :param feedback: The outlet to the scanner, if it takes answers.
    :param lane: The lane on which ROI values are made, if there is one.
    """

    def __init__(self, feedback: Outlet | None, lane: ThreadLane | None) -> None:
        self._send = feedback.put if feedback else lambda _: None
        self._lane = lane
        self._held: deque[PoseResult] = deque()
        self._sending = threading.Lock()
        self._previous_s: float | None = None
        self._idle_s, self._enough_idle_s = 0.0, _ENOUGH_IDLE_S
        self._credit = 0

    @property
    def is_real_time(self) -> bool:
        """Whether the client has lately kept a scanner's pace. That is assumed until the first pose."""
        return self._previous_s is None or self._credit > 0

    @property
    def is_holding(self) -> bool:
        """Whether a pose is held back."""
        return bool(self._held)

    def put(self, result: Result) -> None:
        if not isinstance(result, PoseResult):
            return self._send(result)
        gap_s = 0.0 if self._previous_s is None else result.time_s - self._previous_s
        self._enough_idle_s = min(_IDLE_SHARE * gap_s, _ENOUGH_IDLE_S) if gap_s > 0 else _ENOUGH_IDLE_S
        step = 1 if self._idle_s >= self._enough_idle_s else -1
        self._credit = min(max(self._credit + step, 0), _MOST_CREDIT)
        self._previous_s, self._idle_s = result.time_s, 0.0
        self._held.append(result)
        lane = None if self.is_real_time else self._lane
        if not lane or lane.is_idle or not lane.submit(partial(self._send_in_turn, result)):
            self.release()

    def add_idle_time(self, idle_s: float) -> None:
        """The scan's thread has waited this long for the client, and goes on waiting or has a message."""
        self._idle_s += idle_s
        if self._held and (idle_s >= PAUSE_S or self._idle_s >= self._enough_idle_s):
            self.release()

    def release(self) -> None:
        """Send every pose that is held back."""
        with self._sending:
            while self._held:
                self._send(self._held.popleft())

    def _send_in_turn(self, pose: PoseResult) -> None:
        """The lane comes to the poses in their order, so this one is the oldest unless it has been sent."""
        with self._sending:
            if self._held and self._held[0] is pose:
                self._send(self._held.popleft())
