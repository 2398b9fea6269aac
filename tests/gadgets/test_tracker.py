"""The tracker's control over a scripted model, and the scouted fit's kernels against plain NumPy."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from knav import Pose
from knav.geometry import angle_between, distance_mm
from knav.motion import rigid
from knav.motion.scouted import kernels
from knav.motion.tracker import Estimate, Tracker, TrackingState
from knav.simd import WIDTH
from support import PATIENCE_S, pose

FOUND = Estimate(Pose(), 0.0, 1.0, 0.0, 0.0)


class Scripted:
    """A pose model whose fast path gives what `outcomes` holds for its cache."""

    def __init__(self, **outcomes):
        self.cache, self.outcomes, self.renewal, self.calls = "old", outcomes, None, []

    def follow(self, parts, *, is_renewing):
        self.calls.append((self.cache, is_renewing))
        return self.outcomes[self.cache]

    def locate(self, navigator, number, *, has_jumped):
        self.calls.append(("locate", number, has_jumped))
        return FOUND

    def after_following(self, parts):
        return self.renewal

    def after_locating(self, parts):
        return lambda: "located"

    def adopt(self, cache):
        self.cache = cache


def track(tracker, time_s):
    parts = [SimpleNamespace(time_s=time_s)]
    assert (tracker.follow(parts) or tracker.locate(None)) is FOUND
    tracker.renew(parts)


def test_a_renewal_is_due_by_the_scans_time_however_long_it_takes():
    model, go = Scripted(old=FOUND, new=FOUND), threading.Event()
    tracker, model.renewal = Tracker(model), lambda: go.wait(PATIENCE_S) and "new"
    track(tracker, 1.0)
    model.renewal = lambda: "begun while another ran"
    for time_s in (1.01, 1.04):
        track(tracker, time_s)
    go.set()
    model.renewal = None
    track(tracker, 1.06)
    assert model.calls == [("old", False), ("old", True), ("old", True), ("new", False)]


def test_an_early_navigator_that_the_old_cache_misses_waits_for_the_new_one():
    model = Scripted(old=TrackingState.MISSED, located=FOUND)
    tracker = Tracker(model)
    for time_s in (2.0, 2.01):
        track(tracker, time_s)
    assert model.calls == [("old", False), ("locate", 1, False), ("old", True), ("located", False)]


@pytest.mark.parametrize("newer", [TrackingState.MISSED, TrackingState.JUMPED])
def test_the_newest_cache_decides_whether_the_head_has_jumped(newer):
    model = Scripted(old=TrackingState.JUMPED, located=newer)
    tracker = Tracker(model)
    for time_s in (2.0, 2.01):
        track(tracker, time_s)
    locates = [call for call in model.calls if call[0] == "locate"]
    assert locates == [("locate", 1, True), ("locate", 2, newer is TrackingState.JUMPED)]


def test_a_renewals_error_comes_with_the_next_navigator_if_there_are_no_time_stamps():
    model = Scripted(old=FOUND)
    tracker, model.renewal = Tracker(model), lambda: 1 / 0
    track(tracker, 0.0)
    with pytest.raises(ZeroDivisionError):
        track(tracker, 0.0)


def test_the_compiled_fit_finds_shift_frequency_and_decay_as_plain_sums_do():
    random, count = np.random.default_rng(1), 7 * WIDTH
    times_s, k = np.linspace(1e-3, 4e-3, count), 0.04 * Rotation.random(count, rng=random).apply([0, 0, 1])
    rates = np.array([*k.T, -times_s, times_s], np.float32)
    exponents = rates.T * ([2j * np.pi] * 4 + [1])
    model, true = random.normal(size=(count, 3, 2)) @ [1, 1j], np.array([0.3, -0.2, 0.1, 170, 9])
    data = 3j * model * np.exp(-exponents @ true)[:, None]
    effects = -exponents.T[:, :, None] * model
    columns = np.array([*effects, model, 1j * model]).reshape(7, -1)
    solved = np.linalg.solve((columns.conj() @ columns.T).real, columns.conj())[:5].reshape(effects.shape)
    weights = np.array([*np.zeros((3, count, 3)), *solved, model.conj()])
    products, factor = np.empty((9, 2, count), np.float32), np.empty((2, count), np.float32)
    kernels.correlate(kernels.quantised(weights), kernels.planar(data), products)
    exact = np.einsum("qnc,nc->qn", weights, data)
    np.testing.assert_allclose(products[:, 0] + 1j * products[:, 1], exact, atol=1e-4 * np.abs(exact).max())
    start, offsets, step = np.array([0, 0, 0, 160.0, 0]), np.einsum("qnc,nc->q", weights, model), np.empty(8)
    assert kernels.iterate(products, rates, start, offsets, np.zeros((3, 9), complex), step, factor)
    np.testing.assert_allclose(start + step[3:], true, rtol=2e-3)
    np.testing.assert_allclose(data * (factor[0] + 1j * factor[1])[:, None], model, atol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_rotations_on_plain_floats_are_scipys(seed):
    random = np.random.default_rng(seed)
    half_turn = Rotation.from_rotvec([0, np.pi - 1e-9, 0])
    for turn in (*Rotation.random(30, rng=random), half_turn, Rotation.identity()):
        np.testing.assert_allclose(Pose(turn.as_matrix()).rotation_vector, turn.as_rotvec(), atol=1e-12)
    first, second = (pose(random.uniform(-60, 60, 3), random.uniform(-9, 9, 3)) for _ in range(2))
    a, b, point = rigid.from_pose(first), rigid.from_pose(second), random.uniform(-50, 50, 3)
    quotient = first @ second.inverse()
    np.testing.assert_allclose(rigid.to_pose(rigid.composed(a, rigid.inverse(b))).matrix, quotient.matrix)
    step = Rotation.from_matrix(quotient.rotation).as_rotvec()
    np.testing.assert_allclose(rigid.rotation_step(b, a), step)
    np.testing.assert_allclose(rigid.from_rotation_vector(rigid.vector(step))[:3], quotient.rotation)
    arc_mm = 80 * angle_between(first.rotation, second.rotation)
    wanted_mm = np.hypot(np.linalg.norm(first.apply(point) - second.apply(point)), arc_mm)
    assert distance_mm(first, second, rigid.vector(point)) == pytest.approx(wanted_mm)
