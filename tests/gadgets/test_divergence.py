"""A closed loop with a wrong sign or axis is held, and a right one is left alone."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Encoding, Header, Pose
from knav.geometry import turn
from knav.motion import MotionGadget
from knav.motion.divergence import CONTRARY, RELEASED, RUNAWAY, LoopGuard
from knav.motion.steering import Steering, SteeringSettings
from knav_server.formats.motion_traces import read_trace
from knav_sim.motion import follow_trace, head_motion
from support import OBLIQUE, STILL, answers, miss, navigator, notices, pose

SAME = np.eye(3)
WRONG = {
    "all signs": (-SAME, -SAME),
    "one rotation's sign": (np.diag([-1.0, 1, 1]), SAME),
    "the shift's sign": (SAME, -SAME),
    "two axes swapped": (SAME[[1, 0, 2]],) * 2,
    "axes in a cycle": (SAME[[1, 2, 0]],) * 2,
}
FILTERS = [{}, {"smoothing_s": 0.2}, {"prediction_s": 0.12}, {"max_step_deg": 0.3, "max_step_mm": 0.3}]


def as_poses(matrices):
    return [Pose(matrix[:3, :3], matrix[:3, 3]) for matrix in matrices]


def played(sent, axes):
    return Pose(turn(axes[0] @ sent.rotation_vector), axes[1] @ sent.translation_mm) if axes else sent


def close_loop(heads, delay, axes=None, *, lost=0.0, truthful=False, **filters):
    """The guard, its notices, and the worst error of a pose that it let pass."""
    guard, steering, random = LoopGuard(), Steering(SteeringSettings(**filters)), np.random.default_rng(delay)
    sent, followed, news, worst = [], STILL, [], 0.0
    for shot, head in enumerate(heads):
        if shot >= delay and random.random() >= lost:
            followed = sent[shot - delay]
        real = played(followed, axes)
        noise = Pose(turn(random.normal(size=3) * 2e-4), random.normal(size=3) * 0.01)
        found = noise @ (head if truthful or not axes else followed @ real.inverse() @ head)
        found = played(found, axes and (SAME, SAME))  # rounding would run away too
        news.append(
            guard.watch(found, (real if truthful else followed) @ OBLIQUE, steering.sent) or guard.review()
        )
        if guard.held:
            steering.hold(guard.held)
        else:
            steering.update(found, 0.06 * shot)
            worst = max(worst, *miss(found, head))
        sent.append(steering.sent)
    return guard, list(filter(None, news)), worst


@pytest.mark.parametrize("delay", [1, 2, 3])
@pytest.mark.parametrize("axes", WRONG.values(), ids=WRONG)
def test_a_wrong_loop_is_held_early(axes, delay):
    guard, news, worst = close_loop([STILL] * 70, delay, axes)
    assert news == [RUNAWAY]
    assert worst < 2.5
    assert max(miss(guard.held, STILL)) < 0.5


@pytest.mark.parametrize("settings", [{"lost": 0.2}, *FILTERS], ids=str)
def test_a_wrong_loop_is_held_while_the_head_nods(settings):
    _, news, worst = close_loop(as_poses(head_motion("nod", 90, 0.06)), 2, WRONG["all signs"], **settings)
    assert news == [RUNAWAY]
    assert worst < 15


def assert_never_held(heads):
    for delay in (1, 2, 3):
        for filters in FILTERS:
            assert close_loop(heads, delay, lost=0.2 * (delay == 2), **filters)[1] == []


@pytest.mark.parametrize(("motion", "count"), [("nod", 130), ("random", 80), ("turn", 16)])
def test_a_right_loop_is_left_alone(motion, count):
    assert_never_held(as_poses(head_motion(motion, count, 0.06)))


def test_measured_motion_is_left_alone(data):
    for path in (data / "motion").iterdir():
        for speed in (0.3, 2):
            trace = read_trace(path, None)
            assert_never_held(as_poses(follow_trace(trace, np.arange(0, len(trace) - 1 + 1e-9, speed)[:50])))


def test_a_head_that_really_doubles_its_speed_is_released():
    turns = [0, 0, 0.1, 0.3, 0.7, 1.5, 3.1, 3.2, 3.2, 3.2]
    guard, news, _ = close_loop([pose((degrees, 0, 0)) for degrees in turns], 1)
    assert news == [RUNAWAY, RELEASED]
    assert guard.held is None


def test_a_hold_ends_if_the_head_moves_on_and_the_scanner_stands_still():
    guard, turns = LoopGuard(), [0, 0.1, 0.3, 0.71, 1.5, 2, 2.5, 3, 3.5, 4, 4.5]
    followed = [pose((min(degrees, 0.71), 0, 0)) for degrees in (0, *turns)]
    news = [guard.watch(pose((x, 0, 0)), frame, frame) for x, frame in zip(turns, followed, strict=False)]
    assert list(filter(None, news)) == [RUNAWAY, RELEASED]


def test_a_wrong_sign_that_is_reported_truthfully_gives_only_a_notice():
    heads = as_poses(head_motion("nod", 70, 0.06))
    _, news, worst = close_loop(heads, 2, WRONG["all signs"], truthful=True)
    assert news == [CONTRARY]
    assert worst < 0.1


def test_the_gadget_rejects_a_runaway_and_sends_the_pose_from_before():
    gadget, head, results = MotionGadget(), pose((0.1, 0.05, 0), (0, 0.05, 0)), []
    gadget.on_header(Header(encodings=(Encoding(segments=2),)))
    for shot in range(12):
        sent = answers(results)[-1].sent if shot else STILL
        for part in navigator(head if shot > 1 else STILL, sent.inverse() @ OBLIQUE):
            results += gadget.on_readout(replace(part, frame=sent @ OBLIQUE))
    assert [result.status for result in answers(results)] == ["reference"] + ["ok"] * 4 + ["rejected"] * 7
    assert max(*miss(answers(results)[-1].pose, head), *miss(answers(results)[-1].sent, head)) < 0.01
    assert notices(results) == RUNAWAY.text
