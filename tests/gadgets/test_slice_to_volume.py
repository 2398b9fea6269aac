"""Slice-to-volume correction, on objects whose slices are known in closed form."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

from knav import Pose, Volume
from knav.encoding.grid import ImageGrid
from knav.images.history import SeriesHistory
from knav.images.slice_to_volume import Resampled, resampled
from knav.images.stacking import SliceImage, SliceStacker
from knav.images.timing import FrameTiming
from support import OBLIQUE, STILL, pose

GRID, COUNT, SPACING_MM = ImageGrid((20, 16), (80.0, 80.0, 4.0)), 14, 5.0
INNER = np.s_[..., 3:-3, 3:-3, 3:-3]


def smooth(points_mm):
    """In the coordinates of the stack, as are the poses below."""
    return 2 + np.sin(points_mm @ [0.05, -0.04, 0.11] + 1) + 0.5 * np.cos(points_mm @ [0.1, 0.08, -0.06])


def layered(points_mm):
    """With layers that are too thin for the slices' spacing."""
    return smooth(points_mm) * (1 + 0.1 * np.sin(points_mm @ [0.03, 0.02, 1.1]))


def acquired(density, heads, repetition=0, *, followed=STILL, axes=OBLIQUE, finer=1):
    """One volume's slices. `heads` is the head's pose, or its pose for each slice."""
    for n, head in enumerate([heads] * COUNT if isinstance(heads, Pose) else heads):
        planned = pose(mm=(0, 0, SPACING_MM * (n - COUNT / 2)))
        placement = head.inverse() @ followed @ planned
        grid = ImageGrid(tuple(finer * size for size in GRID.shape), GRID.fov_mm)
        yield SliceImage(
            data=density(placement.apply(grid.points_mm)).reshape(grid.volume_shape).astype(np.float32),
            grid=GRID,
            planned=axes @ planned,
            placement=axes @ placement,
            slice=n,
            repetition=repetition,
            average=0,
            time_s=0.0,
            scan_counter=0,
            methods=frozenset(),
            timing=FrameTiming(start_s=0.0, end_s=0.0),
        )


def stacked(*volumes):
    stacker = SliceStacker(COUNT, {}, lambda layout, _: layout)
    results = [each for images in volumes for image in images for each in stacker.add(image)]
    return np.array([each.data for each in [*results, *stacker.close()] if hasattr(each, "data")])


def at_rest(density):
    return np.concatenate([image.data for image in acquired(density, STILL)], axis=2)


def worst(found, true):
    return np.abs(found - true)[INNER].max()


@pytest.mark.parametrize("axes", [OBLIQUE, OBLIQUE @ Pose(np.diag([1.0, -1, 1]))], ids=["right", "mirrored"])
@pytest.mark.parametrize("followed", [STILL, pose((2, -1, 1), (1, 0, 1))], ids=["open", "closed"])
def test_slices_that_cross_are_each_taken_where_they_lay(axes, followed):
    heads = [pose((-2, 1, 0), (1, 0, -1)), pose((4, -3, 3), (-2, 2, 3))] * (COUNT // 2)
    (volume,) = stacked(acquired(smooth, heads, followed=followed, axes=axes))
    assert worst(volume, at_rest(smooth)) < 0.02


def dense_column(depths, values, planes):
    """The smoothing spline as kriging with the kernel |d|³ / 12 and a linear trend."""
    apart = np.abs(depths[:, None] - depths)
    slack = 0.03 * np.maximum(1 - (apart + np.diag([np.inf] * len(depths))).min(axis=1) / 0.6, 0) ** 2
    trend = np.vander(depths, 2)
    system = np.block([[apart**3 / 12 + np.diag(slack), trend], [trend.T, np.zeros((2, 2))]])
    at = np.clip(np.arange(planes), depths.min(), depths.max())
    basis = np.c_[np.abs(at[:, None] - depths) ** 3 / 12, np.vander(at, 2)]
    return basis @ np.linalg.solve(system, np.r_[values, 0, 0])


@pytest.mark.parametrize("count", [2, 3, 4, 11])
def test_the_banded_splines_equal_their_dense_twin(count, monkeypatch):
    monkeypatch.setattr("knav.images.slice_to_volume._COLUMNS", 7)
    random, shape = np.random.default_rng(count), (5, 4, count)
    values = random.uniform(5, 6, shape)
    affines = np.tile(np.eye(4), (count, 1, 1))
    affines[:, 2, :2] = random.normal(0, 0.15, (count, 2))
    affines[:, 2, 3] = np.arange(count) + random.normal(0, 0.3, count)
    found = resampled([Volume(values[..., [n]], affines[n]) for n in range(count)], np.eye(4), shape)
    for x, y in np.ndindex(shape[:2]):
        depths = affines[:, 2] @ [x, y, 0, 1]
        phases = 1 - np.exp(2j * np.pi * depths)
        assert found.values[x, y] == pytest.approx(dense_column(depths, values[x, y], count), abs=1e-4)
        assert found.alias_phase[x, y] == pytest.approx(dense_column(depths, phases, count), abs=1e-4)
        nearest = np.abs(np.arange(count)[:, None] - depths).min(axis=1)
        assert found.distance[x, y] == pytest.approx(nearest, abs=1e-4)


def test_slices_in_one_place_that_disagree_are_averaged():
    depths, values = [0, 1, 2, 2.001, 4, 5], [1, 1, 1.3, 0.7, 1, 1]
    slices = [
        Volume(np.full((2, 2, 1), v), pose(mm=(0, 0, z)).matrix) for z, v in zip(depths, values, strict=True)
    ]
    assert resampled(slices, np.eye(4), (2, 2, 6)).values == pytest.approx(1, abs=0.01)


def test_a_head_at_rest_keeps_every_value_also_after_it_has_moved():
    heads = [STILL, pose((2, 0, 1), (0, 1, 1)), pose((3, 1, 1), (0, 1, 2)), STILL]
    volumes = stacked(*(acquired(layered, head, n) for n, head in enumerate(heads)))
    assert np.array_equal(volumes[0], at_rest(layered))
    assert np.array_equal(volumes[3], at_rest(layered))


def test_oversampled_slices_are_not_blurred_within_their_plane():
    def striped(points_mm):
        return 2 + np.cos(0.7 * points_mm[:, 0])

    head = pose(mm=(2, 0, 0))
    coarse, fine = (stacked(acquired(striped, head, finer=finer))[0] for finer in (1, 2))
    assert worst(fine, at_rest(striped)) < 1e-4 < 0.2 < worst(coarse, at_rest(striped))
    assert np.array_equal(stacked(acquired(striped, STILL, finer=2))[0], at_rest(striped))


def test_a_gap_is_filled_from_the_volume_before_unless_the_contrast_has_changed():
    def ridged(points_mm):
        return smooth(points_mm) + 0.2 * np.cos(0.5 * points_mm[:, 2])

    heads = [STILL, pose(mm=(0, 0, SPACING_MM))] * (COUNT // 2)
    true, (alone,) = at_rest(ridged), stacked(acquired(ridged, heads))
    _, filled = stacked(acquired(ridged, STILL), acquired(ridged, heads, 1))
    assert worst(filled, true) < 0.05 < 0.3 < worst(alone, true)
    _, changed = stacked(acquired(lambda at: 5 * ridged(at), STILL), acquired(ridged, heads, 1))
    assert worst(changed, alone) < 0.02


def wandering(densities, noise=0.005):
    random = np.random.default_rng(0)
    for n, density in enumerate(densities):
        head = pose((np.sin(n / 5), 0, 0), (0, 0, 2.5 * np.sin(n / 3.7)))
        yield acquired(lambda at, of=density: of(at) * random.normal(1, noise, len(at)), head, n)


def test_aliasing_is_learned_and_an_activation_stays():
    design = 0.02 * (np.arange(48) // 6 % 2)

    def patches(points_mm):
        return np.cos(points_mm @ [0.2, 0.15, 0.1])

    densities = [lambda at, size=size: layered(at) * (1 + size * patches(at)) for size in design]
    volumes, true = [list(images) for images in wandering(densities)], at_rest(layered)
    effect = (design[24:, None, None, None] * at_rest(patches))[INNER]
    learned, alone = stacked(*volumes)[24:], np.array([stacked(images)[0] for images in volumes[24:]])
    learned, alone = ((series / true - 1)[INNER] for series in (learned, alone))
    assert np.std(learned - effect) < 0.01 < 0.06 < np.std(alone - effect)
    effect -= effect.mean(axis=0)
    assert np.sum(learned * effect) / np.sum(effect**2) == pytest.approx(1, abs=0.05)


def test_contrasts_that_change_with_each_volume_are_not_taken_for_aliasing():
    """As in a diffusion scan, the whole volume changes, and so does each voxel."""
    gains = np.random.default_rng(1).uniform(0.2, 1, 24)
    densities = [lambda at, gain=gain: gain * smooth(at) for gain in gains]
    series = stacked(*wandering(densities, noise=0))
    assert worst(series / gains[:, None, None, None] / at_rest(smooth), 1) < 0.01
    volumes = [list(images) for images in wandering(densities, noise=0.15)]
    alone = np.array([stacked(images)[0] for images in volumes])
    assert np.std((stacked(*volumes) / alone)[INNER]) < 0.015


def test_the_running_fit_equals_a_ridge_regression_of_the_whole_series(monkeypatch):
    for name in ("_FIRST_ALIAS", "_LEAST_ALIAS", "_MOST_ALIAS"):
        monkeypatch.setattr(f"knav.images.history.{name}", 0.1)
    random, shape = np.random.default_rng(2), (6, 5, 4)
    values = random.uniform(1, 1.3, (5, *shape)).astype(np.float32)
    phases = (1 - np.exp(2j * np.pi * random.random(values.shape))).astype(np.complex64)
    levels = uniform_filter(values, (1, 9, 9, 5))
    regressors = np.stack([phases.real, phases.imag], axis=-1)
    history, rows, amplitudes = SeriesHistory(shape), [], np.zeros((*shape, 2))
    for n in range(len(values)):
        if n:
            change = (values[n] - values[n - 1] * values[n].sum() / values[n - 1].sum()) / levels[n]
            steps = regressors[n] - regressors[n - 1]
            noise = uniform_filter((change - np.vecdot(steps, amplitudes)) ** 2, (9, 9, 5)) + 1e-6
            rows.append(np.concatenate([steps, change[..., None]], axis=-1) / np.sqrt(noise)[..., None])
            for voxel in np.ndindex(shape):
                table = np.vstack([*(each[voxel] for each in rows), np.eye(2, 3) / 0.1])
                amplitudes[voxel] = np.linalg.lstsq(table[:, :2], table[:, 2])[0]
        found = history.corrected(Resampled(values[n], phases[n], np.zeros(shape, np.float32)))
        assert found == pytest.approx(values[n] - levels[n] * np.vecdot(regressors[n], amplitudes), abs=1e-4)


def test_a_lost_slice_is_nan_and_spoils_neither_its_neighbours_nor_later_volumes():
    head = pose((1, 2, 0), (1, 0, 1.5))
    volumes = [list(acquired(smooth, head, n)) for n in range(3)]
    volumes[1][4].data[0, 0] = np.nan
    del volumes[1][8]
    _, holed, after = stacked(*volumes)
    assert np.flatnonzero(np.isnan(holed).any(axis=(0, 1))).tolist() == [4, 8]
    assert np.nanmax(np.abs(holed - at_rest(smooth))[INNER]) < 0.02
    assert worst(after, at_rest(smooth)) < 0.02


@pytest.mark.parametrize("head", [pose((90, 0, 0)), pose((180, 0, 0)), pose(mm=(0, 0, 900))])
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_any_pose_and_any_units_give_the_same_finite_image(head, size):
    def volumes(scale):
        return stacked(
            *(acquired(lambda at: scale * smooth(at), h, n) for n, h in enumerate([STILL, head, head]))
        )

    assert volumes(size) / size == pytest.approx(volumes(1.0), abs=0.01)
