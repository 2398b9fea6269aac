"""The command `knav`, with a `Standby` that stands by only for a scan's even repetitions.

`deadlines.py` compares those with the odd ones. The machine's speed drifts too much to compare two scans.
"""

import runpy

from knav.standby import Standby
from knav.stream import RoiResult
from knav_server.pipeline.dispatch import Dispatcher

put, stand_by_when_due = Dispatcher.put, Standby._stand_by_when_due


def put_and_alternate(dispatcher, result, times=None):
    put(dispatcher, result, times)
    if isinstance(result, RoiResult):
        Standby._stand_by_when_due = stand_by_when_due if result.repetition % 2 else lambda *_: False


Dispatcher.put = put_and_alternate
runpy.run_module("knav_server", run_name="__main__")
