import numpy as np
import pytest

from knav import Chain, Gadget, InputError, Notice, Readout, Record


class Echo(Gadget):
    def __init__(self, name, log):
        self.name, self.log = name, log

    def on_readout(self, readout):
        yield Notice(self.name)
        self.log.append(f"{self.name} resumes")

    def on_result(self, result):
        self.log.append(f"{self.name} sees {result.text}")


def test_a_result_goes_out_first_then_to_later_gadgets_only():
    log = []
    readout = Readout(role="other", data=np.zeros((1, 1)), k_per_m=np.zeros((1, 0)))
    for result in Chain([Echo("a", log), Echo("b", log)]).on_readout(readout):
        log.append(f"{result.text} is sent")
    assert log == ["a is sent", "b sees a", "a resumes", "b is sent", "b resumes"]


@pytest.mark.parametrize("topic", ["pose2", "motion", "../up", "", "Status"])
def test_a_topic_cannot_clash_or_leave_the_folder(topic):
    with pytest.raises(InputError, match="topic"):
        Record(topic=topic, scan_counter=0, time_s=0, values={})
