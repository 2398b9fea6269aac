import nibabel
import numpy as np
import pytest

from knav import InputError
from knav_sim.coils import CoilArray
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import Head, builtin_head, head_with_example_brain, load_head
from knav_sim.models.signal import SliceSignal, VolumeSignal
from knav_sim.scanner import Protocol, Scanner
from knav_sim.trajectories import helix, hemispheres, spiral

FRAME, POSE = make_geometry((20, -35, 10), (8, -12, 15)), make_geometry((6, -9, 12), (7, 4, -9))


def direct_sum(points, spins, coils, k_per_m):
    k = k_per_m @ FRAME[:3, : k_per_m.shape[1]].T / 1000
    return (coils.sensitivities(points) * spins) @ np.exp(-2j * np.pi * (points - FRAME[:3, 3]) @ k.T)


@pytest.mark.parametrize(("count", "within"), [(1, 2e-3), (8, 0.01)])
def test_navigator_equals_the_sum_over_fine_voxels_under_fixed_coils(count, within):
    head, coils, k = builtin_head(), CoilArray(count), helix(40, 24)[0]
    inside = head.density > 0
    exact = direct_sum(transform(POSE, head.positions_mm()[inside]), 8 * head.density[inside], coils, k)
    assert np.linalg.norm(
        VolumeSignal(head, coils, 40).sample(k, FRAME, POSE) - exact
    ) < within * np.linalg.norm(exact)


def test_slice_equals_the_sum_over_a_blob_that_lies_within_it():
    affine = np.diag([1.0, 1.2, 0.8, 1]) + np.pad(np.array([[20.0], [-45], [-12]]), ((0, 1), (3, 0)))
    affine = np.linalg.inv(POSE) @ FRAME @ affine
    away = np.indices((31, 31, 31)) - 15
    head = Head(np.exp(-np.sum(away**2, axis=0) / 32).astype(np.float32), affine)
    coils, k = CoilArray(4), spiral(samples=200)
    exact = direct_sum(
        transform(POSE, head.positions_mm().reshape(-1, 3)), 0.96 * head.density.ravel(), coils, k
    )
    fast = SliceSignal(head, coils, 20).sample(k, FRAME, POSE)
    assert np.linalg.norm(fast - exact) < 0.06 * np.linalg.norm(exact)


def test_loops_obey_biot_and_savart():
    coils, points = CoilArray(8), np.random.default_rng(0).uniform(-40, 40, (30, 3))
    angle = np.arange(360)[:, None] * np.pi / 180
    for centre, normal, found in zip(
        coils.centres_mm, coils.normals, coils.sensitivities(points), strict=True
    ):
        first = np.cross(normal, [1, 0, 0]) / np.linalg.norm(np.cross(normal, [1, 0, 0]))
        spokes = coils.radius_mm * (np.cos(angle) * first + np.sin(angle) * np.cross(normal, first))
        away = points[:, None] - centre - spokes
        field = np.sum(
            np.cross(np.cross(normal, spokes), away) / np.linalg.norm(away, axis=2, keepdims=True) ** 3, 1
        )
        field *= coils.radius_mm / 360
        assert np.linalg.norm(found - (field[:, 0] - 1j * field[:, 1])) < 0.03 * np.linalg.norm(found)


@pytest.mark.parametrize("parts", [hemispheres(), helix()])
def test_navigators_cover_their_sphere_evenly(parts):
    k = np.vstack(parts)
    np.testing.assert_allclose(np.linalg.norm(k, axis=1), 40)
    np.testing.assert_allclose(k.T @ k / len(k), np.eye(3) * 1600 / 3, atol=5)


def test_the_noise_has_the_stated_snr():
    clean, noisy = (
        np.hstack(
            [
                p.acquisition.data
                for p in Scanner(Protocol(snr=snr), builtin_head(), np.eye(4)[None]).navigator(0)
            ]
        )
        for snr in (np.inf, 20)
    )
    assert np.linalg.norm(clean) / np.linalg.norm(noisy - clean) == pytest.approx(20, rel=0.02)


def test_a_nifti_head_is_turned_from_ras_to_lps(tmp_path):
    volume = np.zeros((20, 20, 20), np.float32)
    volume[5, 5, 5], volume[15, 7, 9] = 1, 3
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([2, 3, 4, 1])), tmp_path / "head.nii")
    places = load_head(tmp_path / "head.nii").positions_mm()
    np.testing.assert_allclose(
        [places[5, 5, 5], places[15, 7, 9]], [[15, 4.5, -12], [-5, -1.5, 4]], atol=1e-5
    )

    nibabel.save(nibabel.Nifti1Image(np.stack([volume] * 2, -1), np.eye(4)), tmp_path / "series.nii")
    with pytest.raises(InputError, match="one 3-D volume"):
        load_head(tmp_path / "series.nii")


def test_the_example_brain_fills_the_skull_and_leaves_the_head_its_shape():
    drawn, head = builtin_head(), head_with_example_brain()
    x, y, z = np.moveaxis(head.positions_mm(), -1, 0)
    middle = (np.hypot(x / 55, y / 70) < 1) & (np.abs(z - 10) < 10)
    assert np.mean(head.density[middle] > 0.3) > 0.95
    assert np.mean(np.abs(head.density - drawn.density)[middle] > 1e-3) > 0.95
    above = (np.hypot(x, y) < 30) & (np.abs(z - 50) < 10)
    assert np.allclose(head.density[above], drawn.density[above])
    assert not head.density[drawn.density == 0].any()
