import numpy as np
import pytest

from knav.motion.steering import Steering, SteeringSettings
from support import STILL, miss, pose


def steer(heads, **settings):
    steering = Steering(SteeringSettings(**settings))
    for index, head in enumerate(heads):
        steering.update(head, 0.1 * index)
        yield (*miss(steering.sent, STILL), steering.limited)


def test_nothing_is_changed_by_default():
    assert list(steer([pose((0, 90, 0), (0, 0, 50))])) == [pytest.approx((90, 50, False))]


def test_steps_and_the_pose_itself_are_limited():
    heads = [pose((0, 8, 0), (3, 0, 4))] * 4 + [pose((0, 5, 0), (1.8, 0, 2.4))]
    found = list(steer(heads, max_step_deg=2.5, max_step_mm=1.5, max_rotation_deg=6, max_translation_mm=4))
    np.testing.assert_allclose(found, [(2.5, 1.5, 1), (5, 3, 1), (6, 4, 1), (6, 4, 1), (5, 3, 0)])


def test_smoothing_has_its_time_constant():
    found = list(steer([STILL] + [pose((2, 0, 0), (0, 4, 0))] * 3, smoothing_s=0.3))
    assert found[3][:2] == pytest.approx(np.array([2, 4]) * (1 - np.exp(-1)))


def test_prediction_leads_steady_motion_by_its_time():
    found = list(steer([pose((0, 0, 0.2 * n), (0.1 * n, 0, 0)) for n in range(31)], prediction_s=0.2))
    assert found[30][:2] == pytest.approx((6.4, 3.2), abs=1e-4)
