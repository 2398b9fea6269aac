import numpy as np
import pytest
from scipy.spatial import ConvexHull, Voronoi

from knav import Readout
from knav.roi import Region, RoiGadget, RoiSettings
from knav.roi.pswf.solver import PswfSolver
from knav_sim.trajectories import spiral
from support import OBLIQUE, answers, run

CENTRED = np.zeros(2)


def fourier(k_per_fov, size, offset=CENTRED):
    pixels = np.indices((size, size)).reshape(2, -1) - size // 2 + offset[:, None]
    return np.exp(-2j * np.pi / size * k_per_fov @ pixels)


def disc(size, centre, radius):
    x, y = np.indices((size, size)) - size // 2
    return np.hypot(x - centre[0], y - centre[1]) <= radius


def voronoi_areas(k):
    rim = (np.hypot(*k.T).max() + 0.5) * np.exp(2j * np.pi * np.arange(600) / 600)
    cells = Voronoi(np.vstack([k, np.column_stack([rim.real, rim.imag])]))
    return np.array(
        [ConvexHull(cells.vertices[cells.regions[i]]).volume for i in cells.point_region[: len(k)]]
    )


@pytest.mark.parametrize("size", [24, 25])
def test_equals_the_dense_solution(size):
    k, offset = spiral(1000, 10, 400), np.array([0.3, -0.4])
    mask = disc(size, (3, -2), 1.5)
    designed = PswfSolver(k, size).design(mask, offset, 100, steps=300, tolerance=0)
    matrix = fourier(k, size, offset)
    inside = matrix[:, mask.ravel()]
    solved = np.linalg.solve(matrix @ matrix.conj().T + designed.ridge * np.eye(len(k)), inside)
    dense = solved @ np.linalg.eigh(inside.conj().T @ solved)[1][:, -1]
    dense = dense.conj() / (dense.conj() @ inside).mean()
    assert np.linalg.norm(designed.weights - dense) < 1e-4 * np.linalg.norm(dense)

    energy = np.abs(dense @ matrix) ** 2
    usual = PswfSolver(k, size).design(mask, offset, 100)
    assert usual.concentration == pytest.approx(energy[mask.ravel()].sum() / energy.sum(), abs=1e-3)


def test_lindquists_set_up_seen_from_outside_the_gadget():
    """A point source in every voxel gives the filter's image, and white noise its gain."""
    k_per_m, place = spiral(), np.array([9.3, -5.4])
    centre = OBLIQUE.apply(np.r_[3.75 * place, 2.0])
    settings = RoiSettings(regions=[Region(name="a", center_mm=centre.tolist(), radius_mm=8.5)])
    matrix, mask = fourier(k_per_m * 0.24, 64, place - [9, -5]), disc(64, (9, -5), 8.5 / 3.75).ravel()
    rows = (*matrix.T, *np.eye(len(k_per_m), dtype=np.complex64))
    probes = (
        Readout(role="imaging", data=row[None].astype(np.complex64), k_per_m=k_per_m, frame=OBLIQUE)
        for row in rows
    )
    values = np.array(
        [r.values["a"] for r in answers(run(RoiGadget(settings), probes, fov_mm=(240, 240, 10)))]
    )
    image, weights = values[:4096], values[4096:]
    assert mask.sum() == 21
    assert image[mask].mean() == pytest.approx(1, abs=1e-3)

    flat = matrix[:, mask].sum(axis=1)
    gridding = voronoi_areas(k_per_m * 0.24) * flat
    noise_gain = np.linalg.norm(weights) / np.linalg.norm(gridding * 21 / np.vdot(flat, gridding))
    ours, plain = (np.sum(a[mask] ** 2) / np.sum(a**2) for a in (image, np.abs(gridding.conj() @ matrix)))
    print(f"concentration {ours:.4f} at {noise_gain:.2f} times the noise of gridding, which has {plain:.4f}")
    assert ours >= 0.902
    assert noise_gain <= 1.2


@pytest.mark.parametrize("cap", [1.0, 1.05, 1.15])
@pytest.mark.parametrize(("centre", "radius"), [((20, 12), 2.27), ((5, 5), 5), ((0, 0), 0.5)])
def test_the_cap_on_noise_holds(cap, centre, radius):
    k, mask = spiral() * 0.24, disc(64, centre, radius)
    designed = PswfSolver(k, 64).design(mask, CENTRED, cap)
    flat = np.exp(-2j * np.pi / 64 * k @ (np.argwhere(mask) - 32).T).sum(axis=1)
    gridding = np.gradient(np.sum(k**2, axis=1)) * flat
    noise_gain = np.linalg.norm(designed.weights) / np.linalg.norm(
        gridding * mask.sum() / np.vdot(flat, gridding)
    )
    assert designed.noise_gain <= cap + 1e-6
    assert designed.noise_gain == pytest.approx(noise_gain, abs=0.01)


def test_a_region_on_a_full_grid_is_summed_exactly():
    k, mask = np.indices((16, 16)).reshape(2, -1).T - 8.0, disc(16, (2, -3), 3)
    designed = PswfSolver(k, 16).design(mask, CENTRED, 1.15)
    np.testing.assert_allclose(designed.weights @ fourier(k, 16), mask.ravel(), atol=1e-4)


def test_a_large_region_is_not_narrowed_to_a_bump():
    k, mask = spiral() * 0.24, disc(64, (5, 5), 12)
    image = np.abs(PswfSolver(k, 64).design(mask, CENTRED, 5).weights @ fourier(k, 64))
    assert image[disc(64, (5, 5), 9).ravel()].min() > 0.7


def test_samples_beyond_the_grids_band_get_no_weight():
    k = spiral(1000, 48, 6000)
    weights = PswfSolver(k, 24).design(disc(24, (2, 1), 2), CENTRED, 1.15).weights
    np.testing.assert_array_equal(weights == 0, np.abs(k).max(axis=1) > 12)
