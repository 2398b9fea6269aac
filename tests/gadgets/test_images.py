"""The images gadget, on objects with closed-form k-space."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Chain, DiffusionResult, Gadget, Pose, PoseResult, Readout, Record, Volume
from knav.diffusion import DiffusionGadget, DiffusionSettings, radial_table
from knav.images.gadget import ImagesGadget
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.roi import Region, RoiGadget, RoiSettings
from knav_sim.trajectories import spiral
from support import OBLIQUE, STILL, notices, pose, run, told

FOV = (160, 120, 5)
SPIRAL = spiral(160, 24, samples=1200)
LINES = [np.c_[np.arange(-16, 16) / 0.16, np.full(32, row / 0.12)] for row in range(-12, 12)]
MIRRORED = OBLIQUE @ Pose(np.diag([1.0, -1, 1]))
SPOTS = OBLIQUE.apply(np.array([[25.0, -14, 4], [-30, 10, -3]]))
WIDTH_MM = 8


class Told(ImagesGadget):
    def on_readout(self, item):
        return self.on_result(item) if isinstance(item, PoseResult) else super().on_readout(item)


def density(points_mm):
    return np.exp(-np.sum((points_mm[..., None, :] - SPOTS) ** 2, axis=-1) / (2 * WIDTH_MM**2)) @ [1, 0.5]


def readout(k, frame, head=STILL, hz=(0, 0), **fields):
    """Of two Gaussian spots, each with its own frequency. A 2-D trajectory sees one plane of them."""
    at, axes = frame.inverse().apply(head.apply(SPOTS)), k.shape[1]
    sizes = [1, 0.5] * np.exp(-np.sum(at[:, axes:] ** 2, axis=1) / (2 * WIDTH_MM**2))
    times_s = fields.get("since_pulse_s", 0) + 1e-5 * np.arange(len(k))
    data = np.exp(2j * np.pi * (np.outer(times_s, hz) - k @ at[:, :axes].T / 1000)) @ sizes
    data *= (2 * np.pi * WIDTH_MM**2) ** (axes / 2) * np.exp(
        -2 * np.sum((np.pi * WIDTH_MM * k / 1000) ** 2, 1)
    )
    data = (data * [[0.6], [0.8j]]).astype(np.complex64)
    return Readout(role="imaging", data=data, k_per_m=k, frame=frame, dwell_s=1e-5, **fields)


def at_depth(frame, mm):
    return frame @ pose(mm=(0, 0, mm))


def made(items, *more, settings=None, **encoding):
    gadget = Told(settings or ImagesSettings(), *more)
    results = run(gadget, items, **{"fov_mm": FOV, "matrix": (32, 24, 1)} | encoding)
    return [result for result in results if isinstance(result, SeriesVolume)], notices(results)


def error(volume, axes=2):
    """Against the spots where the affine says that each voxel is, in the units of the data."""
    grid = Volume(volume.data, volume.layout.affine)
    true = density(grid.positions_mm(np.moveaxis(np.indices(volume.data.shape), 0, -1)))
    return np.linalg.norm(volume.data / grid.voxel_mm[:axes].prod() - true) / np.linalg.norm(true)


def slices(frame=OBLIQUE, depths=(-6, 6, 0, 12, -12), head=STILL, **fields):
    return [readout(SPIRAL, at_depth(frame, mm), head, slice=n, **fields) for n, mm in enumerate(depths)]


def lines(**fields):
    return [readout(k, OBLIQUE, interleaf=n, since_pulse_s=5e-4 * n, **fields) for n, k in enumerate(LINES)]


@pytest.mark.parametrize("frame", [OBLIQUE, MIRRORED], ids=["oblique", "mirrored"])
@pytest.mark.parametrize("declared", [5, None, 9])
def test_interleaved_slices_are_sorted_and_placed(frame, declared):
    volumes, said = made([*slices(frame), *slices(frame, repetition=1)], slices=declared)
    assert [volume.layout.slices for volume in volumes] == [[4, 0, 2, 1, 3]] * 2
    assert max(map(error, volumes)) < 0.03
    assert ("idx.slice" in said) == bool(said) == (declared != 5)


def test_lines_and_a_slab_have_the_scale_and_the_place_of_the_spiral():
    (flat,), _ = made(lines(), interleaves=24, matrix=(33, 25, 1))
    assert error(flat) < 0.02
    planes = [np.c_[SPIRAL, np.full(len(SPIRAL), kz / 0.064)] for kz in range(-5, 5)]
    stack = [readout(k, OBLIQUE, partition=n) for n, k in enumerate(planes)]
    (solid,), said = made(stack, partitions=10, fov_mm=(160, 120, 64), matrix=(24, 18, 10))
    assert error(solid, 3) < 0.04
    assert not said


def test_echoes_and_slices_that_do_not_stack_are_series_of_their_own():
    across = replace(slices(OBLIQUE @ pose((90, 0, 0)), [0])[0], slice=4)
    volumes, _ = made([*slices(depths=(0, 4, 8, -9)), across, *slices(depths=[0], contrast=1)])
    found = {(tuple(v.layout.slices), v.layout.counters["contrast"]) for v in volumes}
    assert found == {((3,), 0), ((0, 1, 2), 0), ((4,), 0), ((0,), 1)}
    assert max(map(error, volumes)) < 0.03


@pytest.mark.parametrize("kind", ["spiral", "epi"])
def test_a_field_map_takes_out_blur_and_distortion(kind):
    hz = (90, -70)
    items = lines(hz=hz) if kind == "epi" else [readout(SPIRAL, OBLIQUE, hz=hz)]
    field = Volume(np.reshape([hz[1]] * 20 + [hz[0]] * 20, (40, 1, 1)).astype(float), np.diag([4.0, 1, 1, 1]))
    field = Volume(field.data, OBLIQUE.matrix @ pose(mm=(-80, 0, 0)).matrix @ field.affine)
    (plain,), (corrected,) = (made(items, None, None, f, interleaves=len(items))[0] for f in (None, field))
    assert error(corrected) < 0.04 < 0.2 < error(plain)


def test_frames_are_realigned_whether_or_not_the_scanner_follows():
    head, depths = pose((3, -2, 4), (3, -2, 2)), np.arange(-25, 26, 5)
    items = [told(STILL), *slices(depths=depths), told(head, hz=25)]
    items += slices(depths=depths, head=head, hz=(25, 25), repetition=1)
    items += slices(head @ OBLIQUE, depths, head, hz=(25, 25), repetition=2)
    assert max(map(error, made(items)[0])) < 0.04
    assert error(made(items, settings=ImagesSettings(realign=False))[0][1]) > 0.2


def test_motion_between_the_readouts_of_a_frame_is_taken_out():
    head = OBLIQUE @ pose((0, 0, 4), (4, -3, 0)) @ OBLIQUE.inverse()
    items = [told(STILL), *lines()[::2], told(head), *lines(head=head)[1::2]]
    (volume,), _ = made(items, interleaves=24)
    assert error(volume) < 0.05
    assert error(made(items, settings=ImagesSettings(realign=False), interleaves=24)[0][0]) > 0.2


def test_lost_and_damaged_frames_keep_their_place_as_nan():
    frames = [lines(repetition=n) for n in range(7)]
    frames[0], frames[3], frames[5] = frames[0][3:], [], frames[5][:-1]
    frames[2][4].data[0, 0] = np.nan
    volumes, said = made([each for frame in frames for each in frame], interleaves=24)
    assert [volume.repetition for volume in volumes] == list(range(7))
    assert [n for n, volume in enumerate(volumes) if np.isfinite(volume.data).any()] == [1, 4, 6]
    for text in ("only 21 readout", "repetition 2 holds NaN", "before 4 did not come", "only 23 readout"):
        assert text in said
    volumes, said = made([*slices()[1:], *slices(repetition=1)], slices=5)
    assert np.isnan(volumes[0].data).all(axis=(0, 1)).tolist() == [False, True, False, False, False]
    assert "repetition 0 lacks 1 slice" in said


def test_undersampling_without_maps_is_told():
    assert "aliasing" in made(lines()[::2], interleaves=12)[1]


def test_regions_are_where_they_were_asked_for():
    cube = Volume(np.ones((10, 10, 10)), (OBLIQUE @ pose(mm=(-36, 4, -4.5))).matrix @ np.diag([2.0, 2, 1, 1]))
    regions = [
        Region(name="disc", center_mm=SPOTS[0].tolist(), radius_mm=12, slices=[1]),
        Region(name="m", mask="m"),
    ]
    (volume,), _ = made(slices(), RoiSettings(regions=regions), {"m": cube})
    grid = Volume(volume.data, volume.layout.affine)
    disc, mask = (
        OBLIQUE.inverse().apply(grid.positions_mm(np.transpose(np.unravel_index(flat, grid.data.shape))))
        for flat in volume.regions.values()
    )
    assert disc.mean(axis=0) == pytest.approx([25, -14, 6], abs=1)
    assert 25 * len(disc) == pytest.approx(np.pi * 12**2, rel=0.2)
    assert mask.mean(axis=0) == pytest.approx([-27, 13, 0], abs=1.5)


class Keeper(Gadget):
    def __init__(self):
        self.images = []

    def on_image(self, image):
        self.images.append(image)
        return ()


@pytest.mark.parametrize("frame", [OBLIQUE, MIRRORED], ids=["oblique", "mirrored"])
def test_the_next_gadget_gets_each_volume_once_as_an_image_in_its_place(frame):
    items = [each for n in range(2) for each in slices(frame, repetition=n, time_s=2.0 * n, user=(5,))]
    chain = Chain([ImagesGadget(ImagesSettings()), keeper := Keeper()])
    results = run(chain, items, fov_mm=FOV, matrix=(32, 24, 1), slices=5, user_counters=(3,))
    assert keeper.images == results
    assert [(image.time_s, image.counters["repetition"]) for image in results] == [(0, 0), (2, 1)]
    image = keeper.images[0]
    assert (image.series, image.counters["user_3"], image.counters["user_0"]) == (0, 5, 0)
    shape = np.array(image.data.shape)
    voxel_mm = image.fov_mm / shape
    true = density(image.frame.apply((np.moveaxis(np.indices(shape), 0, -1) - (shape - 1) / 2) * voxel_mm))
    assert np.linalg.norm(image.data / voxel_mm[:2].prod() - true) < 0.03 * np.linalg.norm(true)


def test_the_diffusion_gadget_takes_the_volumes_on_their_own_grid():
    table = radial_table(6, 1)
    items = [each for n in range(len(table)) for each in slices(repetition=n)]
    chain = Chain(
        [ImagesGadget(ImagesSettings()), DiffusionGadget(table, DiffusionSettings(counter="repetition"))]
    )
    results = run(chain, items, fov_mm=FOV, matrix=(32, 24, 1), slices=5)
    assert [each.values["volume"] for each in results if isinstance(each, Record)] == list(range(len(table)))
    maps = next(each for each in reversed(results) if isinstance(each, DiffusionResult))
    np.testing.assert_allclose(maps.affine, results[0].layout.affine, atol=1e-9)
    np.testing.assert_allclose(maps.baseline, results[0].data, atol=1e-5 * results[0].data.max())


def test_a_stray_volume_readout_is_left_out_with_the_notice_that_regions_get():
    stray = readout(np.random.default_rng(0).uniform(-40, 40, (50, 3)), OBLIQUE)
    items = [*slices(depths=[0]), stray, *slices(depths=[0], repetition=1)]
    volumes, said = made(items)
    assert [error(volume) < 0.03 for volume in volumes] == [True, True]
    assert said == "1 imaging readouts without a trajectory like the others' are in no frame"
    roi = RoiGadget(RoiSettings(regions=[Region(name="a", center_mm=SPOTS[0].tolist(), radius_mm=12)]))
    assert said in notices(run(roi, items, fov_mm=FOV))
