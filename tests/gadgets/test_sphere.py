"""Each fast path on the sphere against its slow exact twin."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from knav.geometry import angle_between, turn
from knav.motion.harmonics import degrees, harmonics, orders
from knav.motion.self_referenced.search import areas
from knav.motion.self_referenced.spline import SphereSpline, synthesize
from knav.motion.so3 import Correlator, peaks
from knav_sim.trajectories import hemispheres

POLES_AND_SEAM = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [1, -1e-17, 0], [-1, 0, 0]])


def directions(count):
    return np.vstack([POLES_AND_SEAM, Rotation.random(count, 1).apply([0, 0, 1])])


def exact(points, degree):
    ell, m = degrees(degree)[:, None], orders(degree)[:, None]
    theta = np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2])
    y = sph_harm_y(ell, abs(m), theta, np.arctan2(points[:, 1], points[:, 0]))
    return np.where(m < 0, y.imag, y.real) * np.where(m == 0, 1, np.sqrt(2))


def test_harmonics_equal_scipys():
    points = directions(50)
    np.testing.assert_allclose(harmonics(points, 63), exact(points, 63), atol=1e-6)


def test_table_gives_the_expansion_and_its_change_under_rotation():
    random, points = np.random.default_rng(0), directions(200)
    coefficients = random.normal(size=(31**2, 4)).view(complex)
    knots = synthesize(coefficients, as_knots=True)
    np.testing.assert_allclose(knots, SphereSpline.knots_through(synthesize(coefficients)), atol=1e-3)
    samples = SphereSpline(knots).sample(points)
    values = exact(points, 30).T @ coefficients
    assert np.abs(samples.values - values).max() < 1e-3 * np.abs(values).max()

    omega = np.array([1, -2, 3]) * 1e-6
    change = exact(points @ turn(omega), 30).T @ coefficients - values
    predicted = np.einsum("sp,spc->pc", samples.axes @ omega, samples.slopes)
    assert np.linalg.norm(predicted - change) < 5e-3 * np.linalg.norm(change)


def test_correlation_equals_the_integral_over_the_sphere():
    band, random = 12, np.random.default_rng(0)
    moved, reference = random.normal(size=(2, band**2))
    grid = Correlator(band).correlate(moved, reference)
    z, weights = np.polynomial.legendre.leggauss(band)
    z, phi = (a.ravel() for a in np.meshgrid(z, np.arange(2 * band) * np.pi / band))
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z])
    weighted = moved @ exact(points, band - 1) * np.tile(weights, 2 * band) * np.pi / band
    for b, a, c in [(0, 0, 0), (band, 3, 1), *random.integers(0, [band, 2 * band, 2 * band], (10, 3))]:
        rotation = Rotation.from_euler("ZYZ", np.array([a, b, c]) * np.pi / band).as_matrix()
        assert grid[b, a, c] == pytest.approx(
            weighted @ (reference @ exact(points @ rotation, band - 1)), abs=1e-3
        )


def test_rows_of_pairs_of_a_lower_degree_give_the_sum_of_their_correlations():
    moved, reference = np.random.default_rng(1).normal(size=(2, 3, 7**2))
    correlator, zeros = Correlator(12), np.zeros(12**2 - 7**2)
    each = [
        correlator.correlate(np.r_[a, zeros], np.r_[b, zeros]).copy()
        for a, b in zip(moved, reference, strict=True)
    ]
    np.testing.assert_allclose(correlator.correlate(moved, reference), sum(each), atol=1e-4)


@pytest.mark.parametrize("degrees", [(1, -2, 1.5), (13, 4, -9), (100, 50, -70)])
def test_a_peak_is_found_between_the_cells(degrees):
    points, rotation = directions(30), turn(np.radians(degrees))
    reference, moved = (
        harmonics(each, 15).sum(axis=1) * (1 - np.eye(256)[0]) for each in (points, points @ rotation.T)
    )
    (found,) = peaks(Correlator(24).correlate(moved, reference), 1, 0.3, 0.9)
    assert np.degrees(angle_between(found, rotation)) < 1.5, "the cells are 7.5° apart"


def test_peaks_are_distinct_rotations_highest_first():
    grid = np.zeros((33, 64, 64), np.float32)
    grid[5, 9, 20], grid[5, 9, 21], grid[20, 40, 3] = 3, 2, 1
    for found, cell in zip(peaks(grid, 3, 0.3, 0.2), [(9, 5, 20), (40, 20, 3)], strict=True):
        assert (
            angle_between(found, Rotation.from_euler("ZYZ", np.multiply(cell, np.pi / 32)).as_matrix()) < 1e-9
        )


@pytest.mark.parametrize("top", [1.0, 0.6])
def test_areas_add_up_to_the_band_that_is_sampled(top):
    assert areas(np.vstack(hemispheres(1, 1000, top))).sum() == pytest.approx(4 * np.pi * top, rel=0.15)
