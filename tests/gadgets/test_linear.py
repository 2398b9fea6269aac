"""The cached linear model and its kernels, against their slow exact twins."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from knav import Pose
from knav.geometry import turn
from knav.motion.navigator import join
from knav.motion.self_referenced import kernels, mixing, regression
from knav.motion.self_referenced.pose_model import SelfReferencedModel
from knav.motion.self_referenced.reference import build_reference
from knav.motion.tracker import Tracker
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.scanner import Protocol, Scanner
from support import miss, pose
from trials import readouts, received


def test_kernels_equal_numpy():
    random, n = np.random.default_rng(0), 37

    def draw(*shape):
        return random.normal(size=shape).astype(np.float32)

    fields, data, rates, order, weight = draw(9, 3, 2 * n), draw(3, 2 * n), draw(6, n), draw(n), draw(2, n)
    f, y, change = fields.view(np.complex64), data.view(np.complex64), random.normal(size=6) / 2
    products, factor, sums, left = draw(9, 2, n), draw(2, n), np.zeros((2, 9), complex), draw(n)

    kernels.correlate(fields, data, products)
    exact = np.einsum("jkn,kn->jn", f.conj(), y)
    np.testing.assert_allclose(products[:, 0] + 1j * products[:, 1], exact, atol=1e-5)

    kernels.demodulate(rates, change, products, order, factor, sums)
    undo = np.exp(-change[0] * rates[0] - 1j * change[1:] @ rates[1:])
    np.testing.assert_allclose(sums, [exact @ undo, exact @ (undo * order)], atol=1e-3)

    gain, omega = draw(2), draw(3)
    kernels.residual(fields, data, factor, weight, gain, omega, left)
    model = weight[0] * np.tensordot(np.r_[1, omega], f[:4], 1)
    np.testing.assert_allclose(
        left, weight[1] * np.sum(abs(y * undo * complex(*gain) - model) ** 2, 0), rtol=1e-4
    )

    mixing, out = draw(3, 6).view(np.complex64), np.zeros((3, 2 * n + 4), np.float32)
    limits = 1.001 * np.sum(abs(2 * y) ** 2, 0)
    assert not kernels.combine(mixing, y, 2.0, limits, 2, out)
    np.testing.assert_allclose(out.view(np.complex64), np.pad(mixing @ y, ((0, 0), (2, 0))), atol=1e-5)
    for sample in (0, 17, n - 1):
        assert kernels.combine(
            mixing, y, 2.0, limits * np.float32(1 - 0.01 * (np.arange(n) == sample)), 2, out
        )

    moments, ramp, both = np.zeros((3, 3, 10, 10)), draw(2 * n), np.vstack([fields, data[None]])
    kernels.moments(fields, data, ramp, moments)
    powers = ramp ** np.arange(3)[:, None]
    np.testing.assert_allclose(moments, np.einsum("pn,ikn,jkn->pkij", powers, both, both), atol=1e-3)


def test_the_kernels_of_a_linearisation_equal_numpy():
    random, n = np.random.default_rng(1), 53

    def draw(*shape):
        return random.normal(size=shape).astype(np.float32)

    rates, scalars, lag_s = draw(6, n), random.normal(size=6), random.normal(size=n)
    coverage, kinds = random.uniform(0.1, 1, n).astype(np.float32), np.array([1, *[1j] * 5])
    modulation, lag = regression.modulation_and_lag(scalars, rates, coverage, lag_s)
    np.testing.assert_allclose(modulation, np.sqrt(coverage) * np.exp(kinds * scalars @ rates), rtol=1e-5)
    np.testing.assert_allclose(lag[:, 0], lag_s / np.abs(lag_s).max(), rtol=1e-5)

    rows, slopes = draw(10, 3, 2 * n).view(np.complex64), draw(2, 3, 2 * n).view(np.complex64)
    regression.fill_derivatives(slopes, modulation, axes := draw(2, 3, n), rates, rows)
    np.testing.assert_allclose(rows[1:4], np.einsum("skn,n,san->akn", slopes, modulation, axes), rtol=1e-4)
    np.testing.assert_allclose(rows[4:], np.einsum("kn,j,jn->jkn", rows[0], kinds, rates), rtol=1e-5)

    energy, scales = kernels.residual_scales(rows[0].view(np.float32), coverage)
    power = np.sum(abs(rows[0]) ** 2, axis=0)
    stretches = np.add.reduceat(power, np.arange(16) * n // 16)
    assert (energy, scales.effective_samples) == pytest.approx((power.sum(), coverage.sum()), rel=1e-5)
    np.testing.assert_allclose(scales.stretch_energies, stretches + energy / 64, rtol=1e-5)
    np.testing.assert_allclose(scales.model_error, 0.003 * power + 1e-3 * power.mean(), rtol=1e-5)

    residual, data = draw(n, 6), draw(n, 6)
    columns = data.view(np.complex64)
    np.testing.assert_allclose(mixing.gram(columns), columns.conj().T @ columns, atol=1e-4)
    residual[1] *= 9
    left, power = np.sum(residual**2, axis=1), np.sum(data**2, axis=1)
    beside = np.maximum(*(np.roll(left + 0.01 * power, step) for step in (-4, 4)))
    wanted = np.max(left / (beside + (left.sum() + 1e-3 * power.sum()) / 40))
    assert kernels.total_peak_ratio(residual, data, 40.0) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("vector", [(0, 0, 0), (1e-9, 0, 2e-9), (0.3, -2, 1)])
def test_turn_equals_scipys(vector):
    np.testing.assert_allclose(
        turn(np.array(vector, float)), Rotation.from_rotvec(vector).as_matrix(), atol=1e-14
    )


@pytest.mark.parametrize("following", [False, True])
def test_the_cached_model_gives_the_pose_of_the_full_fit(following):
    heads = [
        Pose(),
        *(pose(np.array([2, -1, 1]) * (1 + n / 50), np.array([1, 1, -2]) * (1 + n / 50)) for n in range(14)),
    ]
    poses = np.array([head.matrix for head in heads])
    scanner = Scanner(Protocol(coils=16, spiral=False, effects=TYPICAL), builtin_head(), poses)

    def shot(repetition):
        scanner.followed = poses[max(repetition - 1, 0) * following]
        return list(readouts(scanner, [received(played) for played in scanner.navigator(repetition)]))

    reference = build_reference(join(shot(0)), np.eye(16))
    fast, full, quick = (
        Tracker(SelfReferencedModel(reference, 0.3)),
        Tracker(SelfReferencedModel(reference, 0.3)),
        0,
    )
    for repetition in range(1, len(heads)):
        parts = shot(repetition)
        exact, estimate = full.locate(join(parts)), fast.follow(parts)
        if estimate is None:
            fast.locate(join(parts))
        fast.renew(parts)
        if estimate is None:
            continue
        quick += 1
        assert max(miss(estimate.pose, exact.pose)) < 0.015
        assert estimate.offset_hz == pytest.approx(exact.offset_hz, abs=0.05)
    assert quick >= 12


def test_combinations_that_hold_only_noise_are_dropped():
    scanner = Scanner(Protocol(coils=3, spiral=False), builtin_head(), np.eye(4)[None])
    navigator = join(list(readouts(scanner, [received(played) for played in scanner.navigator(0)])))
    twelve = navigator.combined(np.random.default_rng(0).normal(size=(3, 12)))
    assert build_reference(twelve, np.eye(12)).channels.shape == (12, 3)
