"""Sharing work with the one helper thread."""

import threading

import pytest

from knav.parallel import scratch, share
from support import PATIENCE_S


def test_both_threads_work_and_each_has_its_own_scratch():
    meeting, places = threading.Barrier(2, timeout=PATIENCE_S), set()

    def work(_):
        meeting.wait()
        places.add(scratch("test", 4, 8).ctypes.data)

    share(work, 4)
    assert len(places) == 2


def test_a_busy_helper_is_not_waited_for():
    meeting, done = threading.Barrier(3, timeout=PATIENCE_S), []
    other = threading.Thread(target=share, args=(lambda _: (meeting.wait(), meeting.wait()), 2))
    other.start()
    meeting.wait()
    share(done.append, 5)
    meeting.wait()
    other.join()
    assert done == [0, 1, 2, 3, 4]


def test_the_helpers_fault_is_the_callers():
    meeting, caller = threading.Barrier(2, timeout=PATIENCE_S), threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        share(lambda _: meeting.wait() / (threading.current_thread() is caller), 2)
