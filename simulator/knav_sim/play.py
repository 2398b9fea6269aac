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

    def emit(readouts: Iterable[Played]) -> list[ismrmrd.Acquisition]:
        sent = []
        for played in readouts:
            sent.append(played.acquisition)
            if pace:
                pace.wait(played.end_s)
            if link:
                pieces: list[bytes] = []
                played.acquisition.serialize_into(pieces.append)
                link.send(played.acquisition.scan_counter, pieces)
            if file is not None:
                file.append_acquisition(played.acquisition)
        return sent

    emit(scanner.preamble)
    # By repetition: the counter of its last navigator readout, and of the last so far that ended a navigator.
    ends: list[int] = []
    complete = [0]
    taken = 0
    for repetition, pose in enumerate(scanner.poses):
        if link and delay is not None and repetition >= delay:
            if not pace:
                link.wait_for_pose(complete[repetition - delay + 1])
            while taken < len(link.poses) and link.poses[taken].scan_counter <= ends[repetition - delay]:
                if scanner.hears_feedback():
                    scanner.followed = link.poses[taken].pixels.astype(float)
                    scanner.shim_ut_per_m = link.poses[taken].field_ut_per_m
                taken += 1
        sent = emit(scanner.navigator(repetition))
        ends.append(scanner.counter)
        ended = sent and sent[-1].scan_counter == scanner.counter
        complete.append(scanner.counter if ended else complete[-1])
        for waveform in scanner.waveforms(repetition):
            if link:
                link.send_waveform([waveform.to_bytes()])
            if file is not None:
                file.append_waveform(waveform)
        emit(scanner.spiral(repetition))
        for image in scanner.images(repetition):
            if link:
                link.send_image([image.to_bytes()])
            if file is not None:
                file.append_image("image_0", image)
        time_s = repetition * protocol.tr_s
        changes = {response.name: float(response.change(np.array(time_s))) for response in protocol.responses}
        yield Moment(
            ends[-1] if scanner.has_navigators else scanner.counter,
            time_s,
            pose,
            scanner.followed,
            float(scanner.offsets_hz[repetition]),
            repetition in scanner.spoiled,
            changes,
        )
