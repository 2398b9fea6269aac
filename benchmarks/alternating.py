"""The command `knav`, with a `Standby` that stands by only in every second block of repetitions.

`deadlines.py` compares those with the others, since the machine's speed drifts too much to compare two scans.
"""

import runpy

from knav.standby import Standby
from knav.stream import RoiResult
from knav_server.pipeline.dispatch import Dispatcher

put, stand_by_when_due = Dispatcher.put, Standby._stand_by_when_due
BLOCK, SETTLING = 9, 3
"""The repetitions of a block, and those that the scheduler takes to move the processes between the cores."""


def stands_by(repetition):
    return repetition // BLOCK % 2 == 1


def put_and_alternate(dispatcher, result, times=None):
    put(dispatcher, result, times)
    if isinstance(result, RoiResult):
        is_on = stands_by(result.repetition + 1)
        Standby._stand_by_when_due = stand_by_when_due if is_on else lambda *_: False


if __name__ == "__main__":
    Dispatcher.put = put_and_alternate
    runpy.run_module("knav_server", run_name="__main__")
