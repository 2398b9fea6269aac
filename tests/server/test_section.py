"""What a section holds back still reaches its gadgets, in order."""

import pytest

from knav import Gadget, Notice
from knav_server.pipeline.dispatch import Dispatcher
from knav_server.pipeline.section import Section
from knav_server.pipeline.timing import StepTimes
from knav_server.system.thread_lane import ThreadLane


@pytest.mark.parametrize("last_is_held", [False, True])
def test_held_items_go_with_the_next_or_at_the_close(last_is_held):
    seen, lane = [], ThreadLane("signals")

    class Listener(Gadget):
        def on_result(self, result):
            seen.append(result.text)

    section = Section([Listener], lane, Dispatcher([], None, None, lambda: False))
    section.put([Notice("first")], StepTimes.begin(), may_hold=True)
    assert lane.submitted == 0
    section.put([Notice("second")], StepTimes.begin(), may_hold=last_is_held)
    assert lane.submitted == (0 if last_is_held else 2)
    section.close()
    assert seen == ["first", "second"]
