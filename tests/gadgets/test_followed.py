"""What the scanner has followed, by the geometry of its navigators."""

import numpy as np

from knav import Readout
from knav.volumes.realignment import PoseHistory
from support import OBLIQUE, STILL, pose


def test_a_pose_that_the_scanner_takes_up_between_two_parts_counts_at_once():
    moved, history = pose((1, -2, 3), (4, 0, -1)), PoseHistory()
    parts = [("navigator", 0, OBLIQUE), ("navigator", 1, OBLIQUE), ("imaging", 0, STILL)]
    parts += [("navigator", 0, OBLIQUE), ("navigator", 1, moved @ OBLIQUE), ("imaging", 0, moved)]
    for role, segment, frame in parts:
        samples = {"data": np.ones((1, 1), np.complex64), "k_per_m": np.zeros((1, 3))}
        history.add_readout(Readout(role=role, segment=segment, frame=frame, **samples))
    np.testing.assert_allclose(history.followed.matrix, moved.matrix, atol=1e-12)
