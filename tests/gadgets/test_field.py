from dataclasses import replace

import numpy as np
import pytest

from field import HZ_PER_PPM, conventional, ellipsoid, inside_ppm, recomputed, sphere_ppm
from knav import InputError, Readout, Volume
from knav.field import FieldSolver, ShimModel
from knav.field.dipole import DipoleKernel, alignment
from knav.roi import Region, RoiGadget, RoiSettings
from knav.roi.pswf.solver import PswfSolver
from knav_sim.trajectories import spiral
from support import STILL, Told, answers, notices, pose, run, told

TILTED = np.array([0.3, -0.4, np.sqrt(0.75)])  # by 30°
VOXEL = np.array([1.0, 1.5, 3.0])


def averaged_dipole(offset, voxel, direction):
    """By quadrature: the difference of two points, one in each voxel, has a triangular density."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes = np.r_[nodes - 1, nodes + 1] / 2
    weights = np.tile(weights, 2) / 2 * (1 - np.abs(nodes))
    points = (np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1) + offset) * voxel
    r = np.linalg.norm(points, axis=-1)
    dipole = (3 * (points @ direction) ** 2 / r**2 - 1) / (4 * np.pi * r**3)
    return np.einsum("ijk,i,j,k", dipole, weights, weights, weights) * voxel.prod()


@pytest.mark.parametrize("voxel", [np.ones(3), VOXEL, np.array([0.5, 0.5, 5])])
def test_the_kernel_is_right_at_any_distance(voxel):
    kernel, random = DipoleKernel(voxel, alignment(TILTED), np.full(3, 10**6)), np.random.default_rng(0)
    for distance in np.geomspace(3 * voxel.max(), 1e5, 60):
        direction = random.normal(size=3)
        offset = np.round(distance * direction / np.linalg.norm(direction) / voxel).astype(int)
        size = voxel.prod() / (4 * np.pi * np.linalg.norm(offset * voxel) ** 3)
        found = kernel.plane(offset[0], offset[1:2], offset[2:])[0, 0]
        assert found == pytest.approx(averaged_dipole(offset, voxel, TILTED), abs=2e-4 * size)


def test_a_voxel_in_its_own_field_and_in_a_block():
    assert FieldSolver((1, 1, 1), (2, 2, 2), TILTED).field_ppm([[[1]]]) == pytest.approx(0, abs=1e-14)
    assert FieldSolver((1, 1, 1), (1, 1, 1e-4)).field_ppm([[[1]]]) == pytest.approx(-2 / 3, abs=1e-3)
    block = FieldSolver((6, 4, 2), VOXEL, TILTED).field_ppm(np.ones((6, 4, 2)))  # a cube
    assert block.mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("target", "start"), [((5, 7, 4), (0, 0, 0)), ((9, 2, 6), (-3, 4, 1)), ((1, 1, 1), (40, -9, 2))]
)
def test_the_fft_equals_the_direct_sum(target, start):
    maps = np.random.default_rng(0).normal(size=(2, 5, 7, 4))
    solver = FieldSolver((5, 7, 4), VOXEL, 2 * TILTED, target_shape=target, target_start=start)
    kernel = DipoleKernel(VOXEL, alignment(TILTED), np.full(3, 50))
    for chi in maps:
        direct = np.zeros(target)
        for index in np.ndindex(target):
            x, y, z = (i + s - np.arange(n) for i, s, n in zip(index, start, chi.shape, strict=True))
            direct[index] = sum(
                np.sum(kernel.plane(dx, y, z) * plane) for dx, plane in zip(x, chi, strict=True)
            )
        np.testing.assert_allclose(solver.field_ppm(chi), direct, atol=1e-13)
    assert all(s + t - 1 <= n <= s + t + 1 for s, t, n in zip((5, 7, 4), target, solver.grid, strict=True))


@pytest.mark.parametrize("rows", [100, 130])
def test_lees_ellipsoid(rows):
    chi, level = ellipsoid((200, rows, 200), (2, 2, 4), (200, 100, 400))
    inner = FieldSolver(chi.shape, (2, 2, 4), dtype=np.float32).field_hz(chi, 3)[level < 0.7]
    assert np.abs(inner - 28.23).max() < 0.1
    assert np.abs(HZ_PER_PPM * conventional(chi, (2, 2, 4))[level < 0.7] - 28.23).mean() > 5


def test_a_sphere_outside_and_a_tilted_flat_ellipsoid_inside():
    chi, level = ellipsoid((72,) * 3, (1, 1.5, 1.2), (20,) * 3)
    found, exact = (
        FieldSolver(chi.shape, (1, 1.5, 1.2), TILTED).field_ppm(chi),
        sphere_ppm(72, 20, TILTED, (1, 1.5, 1.2)),
    )
    assert np.abs(found - exact)[level > 1.2].max() < 0.01 * exact.max()
    chi, level = ellipsoid((160, 84, 24), (1, 1.5, 2), (80, 62, 22))
    inner = FieldSolver(chi.shape, (1, 1.5, 2), TILTED).field_hz(chi, 3)[level < 0.6]
    assert np.abs(inner - HZ_PER_PPM * inside_ppm((80, 62, 22), TILTED)).max() < 0.2


def test_bad_arguments_are_named():
    for arguments, said in (
        (((4, 4), VOXEL), "3-D"),
        (((4,) * 3, (1, 0, 1)), "voxel_mm"),
        (((4,) * 3, VOXEL, (0, 0, 0)), "direction"),
    ):
        with pytest.raises(InputError, match=said):
            FieldSolver(*arguments)
    for chi, said in ((np.full((2, 2, 2), np.nan), "NaN"), (np.ones((2, 2, 3)), "shape")):
        with pytest.raises(InputError, match=said):
            FieldSolver((2, 2, 2), VOXEL).field_ppm(chi)


@pytest.mark.parametrize(("order", "shimmed"), [(1, 0), (2, 0), (1, 2), (2, 1)])
def test_each_pose_equals_a_full_recomputation(order, shimmed):
    random = np.random.default_rng(0)
    chi = Volume(
        random.normal(size=(14, 12, 9)), pose((20, -30, 50), (-30, 10, -20)).matrix @ np.diag([-8, 9, 12, 1])
    )
    masks = random.random((2, 14, 12, 9)) < 0.3
    masks[1, 6:] = False
    head, model = pose((25, -12, 40), (9, -14, 6)), ShimModel(chi, masks, order=order, shimmed_order=shimmed)
    for mask, found in list(zip(masks, model.change_ppm(head), strict=True))[: 1 if shimmed else 2]:
        terms, change = recomputed(chi, mask, head, shimmed)
        exact = np.linalg.lstsq(terms, change)[0]
        exact[:4] = exact[:4] if order == 2 else np.linalg.lstsq(terms[:, :4], change)[0]
        np.testing.assert_allclose(found, np.r_[change.mean(), exact], rtol=1e-3)
    np.testing.assert_allclose(model.change_ppm(STILL), 0, atol=1e-12)


def test_a_mask_of_one_slice_gets_terms_that_fit_it():
    chi = Volume(
        np.random.default_rng(0).normal(size=(12, 12, 6)),
        pose(mm=(-40, -30, 10)).matrix @ np.diag([8, 8, 8, 1]),
    )
    mask, head = np.broadcast_to(np.arange(6) == 4, (12, 12, 6)), pose((6, 3, 0))
    terms, change = recomputed(chi, mask, head)
    found = ShimModel(chi, [mask], order=2).change_ppm(head)[0, 1:]
    np.testing.assert_allclose(terms @ found, terms @ np.linalg.lstsq(terms, change, 1e-9)[0], atol=1e-6)


K, PIXELS = spiral(), np.indices((64, 64)) - 32
TIMES = 8e-6 * np.arange(len(K))
DISC = np.hypot(PIXELS[0] - 9, PIXELS[1] + 5) <= 8.5 / 3.75


@pytest.mark.parametrize("slope", [0, 0.3])
def test_filters_that_know_the_field_regain_their_concentration(slope):
    field = 50 + slope * 3.75 * (PIXELS[0] - 9 - 0.5 * (PIXELS[1] + 5))
    exact = np.exp(
        2j * np.pi * (np.outer(TIMES, field) - 0.24 / 64 * K @ PIXELS.reshape(2, -1)).astype(np.float32)
    )

    def concentration(weights):
        energy = np.abs(weights.astype(np.complex64) @ exact) ** 2
        return energy[DISC.ravel()].sum() / energy.sum()

    designer = PswfSolver(K * 0.24, 64)
    blind, knowing = (
        designer.design(DISC, np.zeros(2), 1.15, field=given) for given in (None, (field, TIMES))
    )
    print(
        f"on resonance {blind.concentration:.4f}; blind {concentration(blind.weights):.4f}; knowing "
        f"{concentration(knowing.weights):.4f}"
    )
    assert concentration(knowing.weights) == pytest.approx(knowing.concentration, abs=1e-3)
    assert concentration(blind.weights) + 0.1 < blind.concentration - 0.01 < knowing.concentration


def test_the_gadget_reads_the_field_where_the_region_is_and_follows_the_head():
    centre, settings = (
        np.array([35.0, -20, 0]),
        {"regions": [Region(name="a", center_mm=[35, -20, 0], radii_mm=[20, 9])]},
    )
    field = Volume(
        np.repeat([-50.0, 50.0], 6 * 16).reshape(12, 4, 4),
        pose(mm=(-110, -60, -60)).matrix @ np.diag([20, 40, 40, 1]),
    )

    def frame(hz, head=STILL):
        k = K @ head.rotation[:2, :2] / 1000
        data = np.exp(-1500 * np.sum(k**2, axis=1) + 2j * np.pi * (hz * TIMES - k @ (centre[:2] + 4)))
        return Readout(role="imaging", data=data[None].astype(np.complex64), k_per_m=K, dwell_s=8e-6)

    def values(stream, **options):
        return [
            r.values["a"]
            for r in answers(run(Told(RoiSettings(**settings), **options), stream, fov_mm=(240, 240, 5)))
        ]

    (true,), (blind,), turned = values([frame(0)]), values([frame(50)]), pose((0, 0, 5))
    assert abs(blind / true - 1) > 0.1
    first, second = values([frame(50), told(turned), frame(50, turned)], field_hz=field)
    assert (first, second) == (pytest.approx(true, rel=0.02), pytest.approx(first, rel=0.003))
    with pytest.raises(InputError, match="sample_time_us"):
        values([replace(frame(0), dwell_s=0)], field_hz=field)
    far = RoiGadget(RoiSettings(**settings), field_hz=Volume(field.data, pose(mm=(0, 0, 90)).matrix))
    assert "outside the field map" in notices(run(far, [frame(0)], fov_mm=(240, 240, 5)))
