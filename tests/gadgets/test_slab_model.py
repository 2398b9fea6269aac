"""The fast operators of a 3-D Cartesian frame, against their dense twins."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from knav.calibration.shading import shading_of
from knav.encoding.slab.aligned import AlignedModel, Lines, SlabNufft
from knav.encoding.slab.maps import Lattice, SlabMaps, moving_basis
from knav.encoding.slab.still import StillModel
from knav.volume import Volume
from knav_sim.coils import TISSUE_WAVE_NUMBER_PER_M, CoilArray
from support import pose

SHAPE = (9, 12, 10)
LATTICE = Lattice(SHAPE, np.array([1.0, 1.5, 2.0]))
VOXELS = np.indices(SHAPE).reshape(3, -1).T - np.array(SHAPE) // 2


def normal(random, *shape):
    return (random.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def some_maps(random, channels, support=True):
    """And the same at every voxel, (voxels, channels), by SciPy."""
    values = normal(random, len(LATTICE.points_mm), channels)
    axes = [np.unique(each) for each in LATTICE.points_mm.T]
    dense = RegularGridInterpolator(axes, values.reshape(*LATTICE.counts, -1))(VOXELS * LATTICE.voxel_mm)
    return SlabMaps(LATTICE, values, np.broadcast_to(support, SHAPE)), dense * np.reshape(support, (-1, 1))


def apart(found, true):
    return np.linalg.norm(np.ravel(found) - np.ravel(true)) / np.linalg.norm(true)


@pytest.mark.parametrize("channels", [1, 5, 16])
def test_the_aligned_model_is_the_dense_one_and_its_adjoint_is_exact(channels):
    random = np.random.default_rng(channels)
    maps, dense = some_maps(random, channels, random.random(SHAPE) < 0.9)
    lines = Lines(random.uniform(-6, 6, (600, 3)), random.normal([1, 0, 0], 0.1, (600, 3)))
    mixing, weights = normal(random, 600, channels, 3), random.random((600, SHAPE[0]), np.float32)
    model = AlignedModel(SlabNufft(maps), mixing, lines, weights)
    image, samples = normal(random, *SHAPE), normal(random, 600, SHAPE[0], 3)
    model.nufft.load(image)
    found = model.forward(slice(None))
    waves = np.exp(-2j * np.pi * lines.k(SHAPE[0]) @ (VOXELS / SHAPE).T)
    assert apart(found, waves @ (dense * image.reshape(-1, 1)) @ mixing) < 0.015
    back = model.adjoint(lambda block: samples[block].copy())
    assert np.vdot(back, image) == pytest.approx(np.vdot(samples * weights[..., None], found), rel=1e-3)


@pytest.mark.parametrize("steps", [(2, 1), (1, 2), (1, 1)], ids=str)
def test_the_still_solver_gives_the_least_squares_image(steps):
    random = np.random.default_rng(3)
    maps, dense = some_maps(random, 6)
    cells = np.argwhere(np.ones(SHAPE[1:])) - np.array(SHAPE[1:]) // 2
    cells = cells[(cells % steps == 0).all(axis=1) | (np.abs(cells) < 2).all(axis=1)]
    cells = np.vstack([cells, cells[:3]])
    hybrid = normal(random, len(cells), SHAPE[0], 6)
    image, misfit = StillModel(cells, SHAPE).solve(hybrid, maps, 1e-6)
    waves, left = np.exp(-2j * np.pi * cells @ (VOXELS[:120, 1:] / SHAPE[1:]).T), 0
    for index, plane in enumerate(dense.reshape(SHAPE[0], 120, 6)):
        matrix = (waves[:, None] * plane.T).reshape(-1, 120)
        true, (squares,), *_ = np.linalg.lstsq(matrix, hybrid[:, index].ravel())
        assert apart(image[index], np.abs(true)) < 0.01
        left += squares
    assert misfit == pytest.approx(left / hybrid[:, 0].size, rel=1e-3)


def test_fixed_maps_and_a_matrix_for_each_pose_give_the_maps_that_a_moving_head_sees():
    points_mm = np.random.default_rng(0).uniform(-1, 1, (6000, 3)) * [75, 90, 75]
    points_mm = points_mm[np.linalg.norm(points_mm / [75, 90, 75], axis=1) < 1]
    poses = np.array(
        [pose(np.multiply([3, -1, 2], s), np.multiply([2, 4, 0], s)).matrix for s in np.linspace(-1, 1, 41)]
    )

    def sensitivities(at_mm):
        return CoilArray(12).sensitivities(at_mm).T

    basis, mixing = moving_basis(sensitivities, points_mm, np.ones(len(points_mm), bool), poses, 20)
    true = [sensitivities(points_mm @ each[:3, :3].T + each[:3, 3]) for each in poses]
    errors = [apart(basis @ matrix, maps) for matrix, maps in zip(mixing, true, strict=True)]
    assert errors[20] < 0.01
    assert max(errors) < 0.55 * apart(true[20], true[0])


@pytest.mark.parametrize("wave_number", [0, TISSUE_WAVE_NUMBER_PER_M])
def test_the_shading_follows_from_maps_of_unit_norm(wave_number):
    affine = np.diag([6.0, 7, 6, 1])
    affine[:3, 3] = -96, -112, -96
    points_mm = Volume(np.empty((32,) * 3), affine).positions_mm(np.indices((32,) * 3).reshape(3, -1).T)
    coils = CoilArray(16, wave_number_per_m=wave_number)
    norms = np.linalg.norm(maps := coils.sensitivities(points_mm).T, axis=1)
    is_head = np.linalg.norm(points_mm / [72, 88, 72], axis=1) < 1
    unit = Volume((maps / norms[:, None]).reshape(32, 32, 32, -1), affine)
    found = shading_of(unit, Volume((norms * is_head).reshape(32, 32, 32), affine))
    head_mm, moved_mm = points_mm[is_head], points_mm[is_head] + [3, -2, 1]
    true = np.linalg.norm(coils.sensitivities(moved_mm), axis=0) / norms[is_head] - 1
    assert apart(found(moved_mm) / found(head_mm) - 1, true) < 0.4
    # An image that shows the opposite is not believed.
    assert np.ptp(shading_of(unit, Volume((is_head / norms).reshape(32, 32, 32), affine))(head_mm)) == 0
