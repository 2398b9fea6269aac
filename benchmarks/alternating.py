"""The command `knav`, with one of `PARTS` on only in every second block of repetitions: `PART COMMAND ...`.

`deadlines.py` compares those with the others, since the machine's speed drifts too much to compare two scans.
"""

import runpy
import sys

from knav.checks.fields import FieldChecks
from knav.checks.following import FollowingCheck
from knav.checks.frames import FrameChecks
from knav.checks.receivers import ReceiverWatch
from knav.standby import Standby
from knav.stream import RoiResult
from knav_server.pipeline.dispatch import Dispatcher

PARTS = {
    "standby": [(Standby, "_stand_by_when_due")],
    "checks": [
        (ReceiverWatch, "is_faulty"),
        (FieldChecks, "watch"),
        (FrameChecks, "add"),
        (FollowingCheck, "add"),
    ],
}
"""The methods that do nothing while a part is off."""
BLOCK, SETTLING = 9, 3
"""The repetitions of a block, and those that the scheduler takes to move the processes between the cores."""


def is_on(repetition):
    return repetition // BLOCK % 2 == 1


def alternate(part):
    put, methods = Dispatcher.put, {place: getattr(*place) for place in PARTS[part]}

    def put_and_alternate(dispatcher, result, times=None):
        put(dispatcher, result, times)
        if isinstance(result, RoiResult):
            for place, method in methods.items() if (result.repetition + 1) % BLOCK == 0 else ():
                setattr(*place, method if is_on(result.repetition + 1) else nothing)

    Dispatcher.put = put_and_alternate


def nothing(*_):
    return ()


if __name__ == "__main__":
    alternate(sys.argv.pop(1))
    runpy.run_module("knav_server", run_name="__main__")
