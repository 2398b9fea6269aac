"""The fast transforms and the iterative solver, against the dense matrix and the direct solver."""

import numpy as np
import pytest

from knav.encoding.dense import DenseTransform, DirectSolver
from knav.encoding.gridded import GriddedTransform
from knav.encoding.iterative import IterativeSolver
from knav.encoding.model import EncodingModel
from knav.encoding.offresonance import OffResonant
from knav.encoding.separable import CartesianLines, LineTransform


def noise(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)).view(complex)[..., 0].astype(np.complex64)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def dense(k_per_fov, shape, field_hz=0.0, times_s=0.0):
    pad = [(0, 0), (0, 3 - len(shape))]
    points = (np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2) / shape
    field_hz, times_s = np.broadcast_to(field_hz, len(points)), np.broadcast_to(times_s, len(k_per_fov))
    return DenseTransform(np.pad(points, pad), np.pad(k_per_fov, pad), field_hz, times_s)


def assert_twins(fast, exact, tolerance):
    images, samples = (noise(2, 3, count) for count in exact.matrix.shape)
    assert error(fast.forward(images), exact.forward(images)) < tolerance
    assert error(fast.adjoint(samples), exact.adjoint(samples)) < tolerance


def zigzag(rows, along):
    return np.vstack([np.c_[along[:: (-1) ** n], np.full(len(along), row)] for n, row in enumerate(rows)])


@pytest.mark.parametrize("shape", [(14, 9), (8, 11, 6)])
def test_the_gridded_transform_is_the_matrix_with_and_without_a_field(shape):
    random = np.random.default_rng(1)
    k = random.uniform(-0.5, 0.5, (300, len(shape))) * shape
    fast = GriddedTransform(k, shape)
    assert_twins(fast, dense(k, shape), 2e-3)
    field = random.uniform(-60, 140, np.prod(shape)), np.linspace(-0.004, 0.012, len(k))
    assert_twins(OffResonant(fast, *field, 0.0), dense(k, shape, *field), 2e-3)


def test_ramp_sampled_lines_are_the_matrix_with_and_without_a_field():
    shape, k = (12, 9), zigzag(np.arange(-4, 5), 6 * np.sin(np.linspace(-1.3, 1.4, 26)))
    lines = CartesianLines.of(k)
    assert_twins(LineTransform(lines, shape), dense(k, shape), 1e-5)
    field_hz, times_s = 80 * noise(108).real, 1e-3 * np.arange(9)
    exact = dense(k, shape, field_hz, np.repeat(times_s, 26))
    assert_twins(LineTransform(lines, shape, (field_hz, times_s)), exact, 1e-5)
    assert CartesianLines.of(k @ [[1, 0.01], [-0.01, 1]]) is None


@pytest.mark.parametrize("blocks", [True, False])
def test_conjugate_gradients_give_the_direct_solution_and_blocks_give_it_at_once(blocks):
    shape, k = (10, 12), zigzag(np.arange(-6, 6, 3), np.arange(-5.0, 5))
    maps, samples, lines = noise(6, 120), noise(6, len(k)), CartesianLines.of(k)
    exact = dense(k, shape)
    direct = DirectSolver(exact, maps, 0.01)
    fast, mu = LineTransform(lines, shape), direct.mu / 120
    precondition = fast.preconditioner(maps, mu) if blocks else lambda images: images
    model = EncodingModel(fast, maps)
    solver = IterativeSolver(model, lines.areas / 120, mu, precondition, tolerance=1e-4, max_steps=100)
    for frame in (samples, samples[::-1]):
        assert error(solver.image(frame), direct.solve(EncodingModel(exact, maps).adjoint(frame))) < 3e-3
    assert (solver.steps == 1) == blocks
