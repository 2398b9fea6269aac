import numpy as np

from knav import Gadget, Notice, PoseResult, Record


class Peak(Gadget):
    def __init__(self, limit):
        self.limit = limit
        self.moved_mm = 0.0

    def on_result(self, result):
        if isinstance(result, PoseResult):
            self.moved_mm = np.linalg.norm(result.pose.translation_mm)

    def on_readout(self, readout):
        if readout.role == "imaging":
            values = {"height": np.abs(readout.data).max(), "moved_mm": self.moved_mm}
            yield Record(
                topic="peak", scan_counter=readout.scan_counter, time_s=readout.time_s, values=values
            )
            if values["height"] > self.limit:
                yield Notice("the receiver is close to clipping")
