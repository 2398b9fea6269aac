"""Keeping the processes beside a live scan out of its way."""

import os
from contextlib import suppress

_NICENESS = 10


def lower_priority(process_id: int = 0) -> None:
    """Lower a process' priority, by default the caller's. On Linux it holds for threads yet to start.

    The idle class would give way sooner, but would stall images and alarms on a busy machine.
    """
    with suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, process_id, _NICENESS)
        os.sched_setscheduler(process_id, os.SCHED_BATCH, os.sched_param(0))
