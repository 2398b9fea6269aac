"""Weighted masks, against the dot product of the weights with the object."""

import numpy as np
import pytest

from knav import InputError, Readout, Volume
from knav.regions.shapes import expand
from knav.roi import Region, RoiGadget, RoiSettings
from knav_sim.trajectories import spiral
from support import OBLIQUE, answers, pose, run, signal

K = spiral(samples=1500)
AFFINE = OBLIQUE.matrix @ pose((0, 0, 25)).matrix @ np.diag([-2.0, 2.5, 2.0, 1])
AFFINE[:3, 3] -= AFFINE[:3, :3] @ [45, 36, 19.5]
VOXELS = np.moveaxis(np.indices((90, 72, 40)), 0, -1)
POINTS = OBLIQUE.inverse().apply(Volume(VOXELS, AFFINE).positions_mm(VOXELS))
"""Of the masks' voxels, along read, phase and slice."""


def bump(centre, width_mm):
    return np.exp(-np.sum((POINTS - centre) ** 2, axis=-1) / 2 / width_mm**2)


def gaussian(centre, width_mm):
    """The transform of a `bump` whose integral is 1."""
    at = OBLIQUE.apply(np.array(centre, float))
    return lambda k: np.exp(-2 * (np.pi * width_mm) ** 2 * np.sum(k**2, axis=1) - 2j * np.pi * k @ at)


def frame(shape, k=K, axes=OBLIQUE, **fields):
    return Readout(role="imaging", data=signal(shape, k, frame=axes), k_per_m=k, frame=axes, **fields)


def values(weights, readouts, settings=None, fov_mm=(240, 240, 4), count=1, **keys):
    roi = RoiSettings(regions=[Region(name="w", mask="m", **keys)], **settings or {})
    gadget = RoiGadget(roi, volumes={"m": Volume(weights, AFFINE)})
    return [each.values for each in answers(run(gadget, readouts, fov_mm=fov_mm, slices=count))]


def test_a_slice_weighs_each_place_as_the_mask_does():
    weights, places = 80 * bump((20, -10, 0), 12), [(20, -10, 0), (32, -10, 0), (10, 8, 0)]
    found = values(weights, [frame(gaussian(at, 5)) for at in places], weighted=True, threshold=0.5)
    expected = [np.average(weights, weights=bump(at, 5) * (abs(POINTS[..., 2]) < 2)) for at in places]
    assert [each["w"] for each in found] == pytest.approx(expected, rel=0.04)
    assert expected[0] > 3 * expected[2]


def test_summed_slices_keep_the_weights_across_them():
    weights, heights = bump((20, -10, 3), 10), (-8, 0, 8)
    stack = [
        frame(gaussian((20, -10, 0), 5), axes=OBLIQUE @ pose(mm=(0, 0, z)), slice=n)
        for n, z in enumerate(heights)
    ]
    apart, summed = (
        values(weights, stack, {"sum_slices": sums}, (240, 240, 8), 3, weighted=True, threshold=0.01)
        for sums in (False, True)
    )
    column = np.exp(-np.sum((POINTS[..., :2] - (20, -10)) ** 2, axis=-1) / 50)
    expected = [np.average(weights, weights=column * (abs(POINTS[..., 2] - z) < 4)) for z in heights]
    assert [each["w"] for each in apart] == pytest.approx(expected, rel=0.04)
    assert summed[-1]["w"] == pytest.approx(sum(each["w"] for each in apart))


def test_a_volume_weighs_each_place_as_the_mask_does():
    steps = np.indices((11,) * 3).reshape(3, -1).T - 5
    k = 1000 / 110 * steps[np.linalg.norm(steps, axis=1) <= 5]
    weights, places = 3 * bump((12, -8, 4), 11), [(12, -8, 4), (12, -8, 17), (0, 2, 4)]
    readouts = [frame(gaussian(at, 6), k) for at in places]
    found = values(weights, readouts, fov_mm=(110, 110, 110), weighted=True, threshold=0.02)
    expected = [np.average(weights, weights=bump(at, 6)) for at in places]
    assert [each["w"] for each in found] == pytest.approx(expected, rel=0.05)


def test_a_signed_map_makes_a_region_of_each_sign():
    weights = bump((30, 0, 0), 9) - 2 * bump((-30, 5, 0), 9)
    places = [(30, 0, 0), (-30, 5, 0)]
    right, left = values(weights, [frame(gaussian(at, 6)) for at in places], signed=True, threshold=0.01)
    assert list(right) == ["w_positive", "w_negative"]
    assert left["w_negative"] == pytest.approx(2 * right["w_positive"], rel=0.03)
    assert right["w_negative"] < 0.05 * right["w_positive"]


@pytest.mark.parametrize(
    ("keys", "data", "said"),
    [
        ({"weighted": True}, [-1, 2], "for negative weights set signed"),
        ({"signed": True}, [1, 2], "lacks weights of both signs"),
        ({"signed": True, "threshold": 1.5}, [-1, 2], "both signs that reach the threshold"),
        ({}, [0.2, 0.9], "or set weighted"),
    ],
)
def test_weights_that_do_not_suit_their_keys_are_refused(keys, data, said):
    with pytest.raises(InputError, match=said):
        expand([Region(name="w", mask="m", **keys)], {"m": Volume(np.array([[data]]), np.eye(4))})
