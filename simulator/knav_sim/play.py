"""Running a scan: at its own pace into a connection, into a file, or both."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from knav_sim.link import Link
from knav_sim.mrd import ismrmrd
from knav_sim.scanner import Played, Scanner
from knav_sim.truth import Moment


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


def play(
    scanner: Scanner,
    *,
    link: Link | None = None,
    file: ismrmrd.Dataset | None = None,
    pace: Pace | None = None,
    delay: int | None = 1,
) -> Iterator[Moment]:
    """Play the scan, giving the truth after each repetition.

    With a link the loop is closed, unless `delay` is None: the pose from repetition n is played from
    repetition n + delay, or as soon after as it has come. With no pace the scanner waits for it.
    """
    protocol = scanner.protocol

    def emit(readouts: Iterable[Played]) -> int:
        counter = 0
        for played in readouts:
            counter = played.acquisition.scan_counter
            if pace:
                pace.wait(played.end_s)
            if link:
                pieces: list[bytes] = []
                played.acquisition.serialize_into(pieces.append)
                link.send(counter, pieces)
            if file is not None:
                file.append_acquisition(played.acquisition)
        return counter

    emit(scanner.noise_scan())
    for repetition, pose in enumerate(scanner.poses):
        if link and protocol.navigator and delay is not None and repetition >= delay:
            due = repetition - delay + 1
            if not pace:
                link.wait_for_poses(due)
            if came := min(due, len(link.poses)):
                scanner.followed = link.poses[came - 1].pixels.astype(float)
        after_navigator = emit(scanner.navigator(repetition))
        after_spiral = emit(scanner.spiral(repetition))
        time_s = repetition * protocol.tr_s
        changes = {response.name: float(response.change(np.array(time_s))) for response in protocol.responses}
        yield Moment(after_navigator or after_spiral, time_s, pose, scanner.followed, changes)
