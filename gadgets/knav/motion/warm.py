"""Compiling the trackers' kernels, and making their tables that no trajectory decides."""

import numpy as np

from knav.arrays import Array, unnamed
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.harmonics import harmonics
from knav.motion.phase_correlation import PhaseCorrelator
from knav.motion.scouted import correlation, design, spreading
from knav.motion.scouted import kernels as scouted
from knav.motion.scouted.grid import SparseRows
from knav.motion.scouted.state import HeadState
from knav.motion.self_referenced import kernels as self_referenced
from knav.motion.self_referenced import mixing, reference, regression
from knav.motion.self_referenced.spline import SphereSpline
from knav.motion.so3 import BANDWIDTH, Correlator
from knav.simd import WIDTH


def warm_up_motion() -> None:
    """Call each kernel once, on tiny arrays of the types that a scan gives it."""
    for bandwidth in (BANDWIDTH, correlation.BANDWIDTH):
        spectrum = harmonics(np.eye(3), bandwidth - 1)[:, 0]
        Correlator(bandwidth).correlate(spectrum, spectrum)
    PhaseCorrelator()
    _warm_signal_model()
    _warm_scouted_fit()
    _warm_regression()
    _warm_self_referenced_fit()


def _zeros(*shape: int) -> Array:
    return np.zeros(shape, np.float32)


def _warm_signal_model() -> None:
    block, index = _zeros(1, 2 * spreading.BLOCK), np.zeros(1, np.int64)
    spreading.precess(_zeros(2, 4, 1), _zeros(4), _zeros(1), _zeros(2, 4, 1))
    spreading.raise_to_powers(_zeros(4, 2, spreading.BLOCK), _zeros(3, 0, 0))
    spreading.spread(
        _zeros(2, 4, 0), block[0], _zeros(3, 0, 0), np.zeros((0, 3), int), 2, index[None, None], block
    )
    spreading.collect(block, SparseRows(index, index, _zeros(1)), block[:0])
    one = np.ones((1, 1), np.complex64)
    spreading.receive(block, one, one.copy())
    design.onto_patches(one, one, _zeros(1), np.zeros(3))
    design.weigh_patches(one, _zeros(1), _zeros(3), one.copy())
    design.fill_patches(_zeros(3, 2, 2), one, np.zeros((3, 3)))


def _warm_scouted_fit() -> None:
    point, planar = HeadState().seen_from(Pose()), _zeros(1, 2, WIDTH)
    estimators, effects = scouted.quantised(_zeros(16, 4, 1)), scouted.quantised(_zeros(12, 4, 1))
    weights = scouted.Weights(
        point, rigid.ZERO, estimators, effects, _zeros(5, WIDTH), np.ones((6, 16), complex)
    )
    anchor = scouted.Anchor(point, point.pose, planar, planar, np.ones(16, complex))
    samples, combination = np.ones((1, 4), np.complex64), np.ones((1, 1), np.complex64)
    cached = unnamed((weights, anchor))
    scouted.fit(samples, np.arange(4), combination, point.pose, point.pose, 0.0, 0.0, cached)
    scouted.correlate(estimators, planar, _zeros(16, 2, WIDTH))
    scouted.summary(_zeros(4))


def _warm_regression() -> None:
    SphereSpline(np.ones((8, 8, 1))).sample(np.eye(3))
    reference.coverage_and_lag(_zeros(2, 4), np.zeros(2), np.zeros(2), 0.0, 0.0, _zeros(2), np.zeros(2))
    modulation, _ = regression.modulation_and_lag(np.zeros(6), _zeros(6, 2), _zeros(2), np.zeros(2))
    rows = np.zeros((10, 2, 2), np.complex64)
    regression.fill_derivatives(rows[:2].copy(), modulation, _zeros(2, 3, 2), _zeros(6, 2), rows)
    mixing.loaded(mixing.gram(rows[0]), 0.0)


def _warm_self_referenced_fit() -> None:
    jacobian, data = _zeros(10, 2, 4), _zeros(2, 4)
    system = self_referenced.LinearSystem(
        placement=rigid.from_pose(Pose()),
        scalars=(0.0,) * 6,
        jacobian=jacobian,
        rates=_zeros(6, 2),
        order=_zeros(2),
        max_rates=np.zeros(6),
        inverse=np.zeros((9, 9)),
        per_phase_step=np.zeros(9),
        min_phase_step_rad=1.0,
        energy=1.0,
        to_motion=np.zeros((6, 19)),
    )
    _, scales = self_referenced.residual_scales(data, _zeros(2) + 1)
    self_referenced.total_peak_ratio(data, data, 1.0)
    self_referenced.fit(data, system.scalars, unnamed((system, scales)))
    combination, samples = np.ones((1, 1), np.complex64), _zeros(1, WIDTH).view(np.complex64)
    self_referenced.combine(combination, samples, 1.0, _zeros(WIDTH) + 1, 0, _zeros(1, WIDTH))
    self_referenced.moments(_zeros(4, 2, 4), data, _zeros(4), np.zeros((3, 2, 5, 5)))
