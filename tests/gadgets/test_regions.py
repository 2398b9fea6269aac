"""Shapes, masks, and filters that follow the head."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Chain, InputError, Readout, Volume
from knav.motion import MotionGadget
from knav.regions.footprints import Grid
from knav.roi import Region, RoiGadget, RoiSettings, kernels
from knav.roi.pswf.area import best_area, ellipse_of
from knav.roi.pswf.solver import PswfSolver
from knav_sim.trajectories import spiral
from support import OBLIQUE, STILL, Told, answers, blobs, navigator, notices, pose, run, signal, told

FOV = (240, 200, 8)
K = spiral()


def at(x, y, z=0):
    return OBLIQUE.apply(np.array([x, y, z], float)).tolist()


def blob(x, y, width_mm):
    return lambda k: np.exp(-2 * np.pi**2 * width_mm**2 * np.sum(k**2, axis=1) - 2j * np.pi * k @ at(x, y))


def in_slice(degrees, mm):
    return OBLIQUE @ pose(degrees, mm) @ OBLIQUE.inverse()


def frame(shape, head=STILL, axes=OBLIQUE, hz=0.0, **fields):
    data = signal(shape, K, head, axes) * np.exp(2j * np.pi * hz * 8e-6 * np.arange(len(K)))
    return Readout(
        role="imaging", data=data.astype(np.complex64), k_per_m=K, frame=axes, dwell_s=8e-6, **fields
    )


def ball_mask(centre, radius_mm):
    """On a grid that is turned, mirrored and anisotropic."""
    affine = pose((30, 10, -50), at(0, 0)).matrix @ np.diag([-1.5, 2, 1.2, 1])
    affine[:3, 3] -= affine[:3, :3] @ [55, 40, 65]
    points = Volume(np.empty(0), affine).positions_mm(np.moveaxis(np.indices((110, 80, 130)), 0, -1))
    return Volume((np.linalg.norm(points - centre, axis=-1) <= radius_mm).astype(np.uint8), affine)


SHAPES = [
    Region(name="disc", center_mm=at(40, -25), radius_mm=8.5),
    Region(name="ellipse", center_mm=at(40, -25), radii_mm=[24, 8], angle_deg=30),
    Region(name="polygon", vertices_mm=[at(15, -40), at(60, -35), at(62, -5), at(40, -18)]),
    Region(name="mask", mask="ball"),
]
BALL = {"ball": ball_mask(at(37.5, -25), 13)}


def test_each_shape_has_its_area_place_and_direction():
    grid = Grid(OBLIQUE.inverse(), FOV, 256)
    disc, ellipse, polygon, mask = (grid.footprint(region, BALL)[0] for region in SHAPES)
    areas = [each.mask.sum() * grid.pixel_mm.prod() for each in (disc, ellipse, polygon, mask)]
    assert areas == pytest.approx([np.pi * 8.5**2, np.pi * 24 * 8, 749.5, np.pi * 13**2], rel=0.08)
    np.testing.assert_allclose([ellipse.centre_mm, mask.centre_mm], [[40, -25], [37.5, -25]], atol=0.3)
    x, y = np.linalg.eigh(np.cov(grid.points_mm[ellipse.mask].T))[1][:, 1]
    assert np.degrees(np.arctan(y / x)) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize("width_mm", [8, 15, 30])
def test_unfollowed_motion_in_the_plane_changes_no_value(width_mm):
    random, shape = np.random.default_rng(width_mm), blob(43, -22, width_mm)
    moves = [
        in_slice((0, 0, turn), (5 * np.cos(a), 5 * np.sin(a), 0))
        for turn, a in zip((5, -5, 2.6), random.uniform(0, 7, 3), strict=True)
    ]
    stream = [one for head in (STILL, *moves) for one in (*navigator(head), frame(shape, head))]

    def changes(**settings):
        chain = Chain([MotionGadget(), RoiGadget(RoiSettings(regions=SHAPES, **settings), volumes=BALL)])
        frames = answers(run(chain, stream, fov_mm=FOV, segments=2))[1::2]
        assert not any(result.through_plane or result.near_rejected for result in frames)
        values = np.array([list(result.values.values()) for result in frames])
        return np.abs(values / values[0] - 1).max(axis=0)

    locked, loose = changes(), changes(follow_pose=False)
    print(f"change in %: {(100 * locked).round(3)}; without following {(100 * loose).round(1)}")
    assert locked.max() < 0.003
    assert loose.min() > 0.01


def test_a_scanner_that_follows_in_part_with_mirrored_axes():
    mirrored, head = replace(OBLIQUE, rotation=OBLIQUE.rotation * [1, -1, 1]), in_slice((0, 0, 9), (6, -7, 0))
    shape, half = blob(52, -20, 9), in_slice((0, 0, 4), (2, -3, 0))
    stream = [told(STILL), frame(shape, axes=mirrored), told(head), frame(shape, head, half @ mirrored)]
    first, second = answers(run(Told(RoiSettings(regions=SHAPES[:3])), stream, fov_mm=FOV))
    assert second.values == pytest.approx(first.values, rel=0.003)


def test_the_frequency_offset_is_taken_out():
    stream = [told(STILL), frame(blobs), told(STILL, hz=12), frame(blobs, hz=12)]
    for follow in (True, False):
        first, second = answers(
            run(Told(RoiSettings(regions=SHAPES[:1], follow_frequency=follow)), stream, fov_mm=FOV)
        )
        assert (second.values == pytest.approx(first.values, rel=1e-4 if follow else 0.01)) == follow
    assert "no sample_time_us" in notices(
        run(Told(RoiSettings(regions=SHAPES[:1])), [stream[2], replace(stream[3], dwell_s=0)], fov_mm=FOV)
    )


def test_the_compiled_move_equals_its_definition():
    random = np.random.default_rng(0)
    lower, upper = random.normal(size=(2, 3, 2, 500)).astype(np.float32)
    k, shifts, out = (
        random.normal(0, 0.05, (2, 500)).astype(np.float32),
        random.normal(0, 9, (3, 3)),
        np.zeros((3, 1000), np.float32),
    )
    times_s = np.linspace(0, 0.02, 500, dtype=np.float32)
    kernels.move(lower, upper, 0.3, k, shifts, times_s, 50.0, 70, 471, out)
    mixed, phases = 0.7 * lower + 0.3 * upper, shifts[:, :2] @ k - 50 * times_s
    expected = (mixed[:, 0] + 1j * mixed[:, 1]) * np.exp(2j * np.pi * phases)
    expected[:, :70] = expected[:, 471:] = 0
    np.testing.assert_allclose(out.view(np.complex64), expected, atol=1e-4)


def test_through_plane_motion_and_rejections_are_flagged():
    regions = [SHAPES[0], Region(name="middle", center_mm=at(0, 0), radius_mm=8.5)]
    stream = [told(STILL), frame(blobs), told(in_slice((0, 2, 0), (0, 0, 0))), frame(blobs, time_s=0.1)]
    stream += [told(STILL, "rejected", 0.2), frame(blobs, time_s=0.5), told(STILL, "rejected", 0.6)]
    stream += [told(STILL, time_s=0.65), frame(blobs, time_s=0.7), frame(blobs, time_s=0.9)]
    frames = answers(run(Told(RoiSettings(regions=regions)), stream, fov_mm=FOV))
    assert [result.through_plane for result in frames] == [(), ("disc",), (), (), ()]
    assert frames[1].through_plane_mm == pytest.approx(
        {"disc": -40 * np.sin(np.radians(2)), "middle": 0}, abs=1e-6
    )
    assert [result.near_rejected for result in frames] == [False, False, True, True, False]


def test_both_parts_of_a_bilateral_region_count():
    distance = np.hypot(*(np.indices((64, 64)) - 32))
    large, small = np.roll(distance <= 3.5, 14, 0), np.roll(distance <= 2.3, -14, 0)
    designer = PswfSolver(K * 0.24, 64)
    image = designer.image(designer.design(large | small, np.zeros(2), 2.0, even=True).weights).real
    assert image[small].mean() / image[large].mean() > 0.6


def test_a_label_map_is_cut_by_each_slice():
    low, high = ball_mask(at(30, 0, -12), 9), ball_mask(at(-30, 10, 6), 16)
    volumes = {"atlas": Volume(3 * low.data + 7 * high.data, low.affine)}
    settings = RoiSettings(
        regions=[
            Region(name="a", mask="atlas", each_label=True),
            Region(name="both", mask="atlas", labels=[3, 7], slices=[0, 1]),
        ]
    )
    stream = [frame(blobs, axes=OBLIQUE @ pose(mm=(0, 0, z)), slice=i) for i, z in enumerate((-18, -8, 15))]
    frames = answers(run(RoiGadget(settings, volumes=volumes), stream, fov_mm=FOV, slices=3))
    assert [[name for name, value in result.values.items() if value > 0] for result in frames] == [
        ["a_3", "both"],
        ["a_3", "a_7", "both"],
        ["a_7"],
    ]
    assert frames[0].values["both"] == pytest.approx(frames[0].values["a_3"])


@pytest.mark.parametrize(
    ("region", "volume", "said"),
    [
        ({"mask": "m"}, lambda: ball_mask(at(0, 0, 30), 9), r"nearest voxel is 21\.\d mm from the middle"),
        ({"mask": "m"}, lambda: ball_mask(at(0, 0), 1.3), "under half of any 3.75 × 3.12 mm pixel"),
        (
            {"mask": "m"},
            lambda: Volume(np.ones((2, 2, 2)), pose(mm=at(150, 0)).matrix),
            "outside the 240 × 200",
        ),
        ({"mask": "m"}, lambda: Volume(np.zeros((2, 2, 2)), np.eye(4)), "is empty"),
        (
            {"mask": "m"},
            lambda: Volume(np.array([[[0.2, 0.9]]]), np.eye(4)),
            "labels, each_label or threshold",
        ),
        (
            {"mask": "m", "threshold": 1},
            lambda: Volume(np.array([[[0.2, 0.9]]]), np.eye(4)),
            "reaches the threshold",
        ),
        ({"mask": "m", "labels": [2]}, lambda: BALL["ball"], "no voxel of label 2"),
        (
            {"mask": "m", "each_label": True},
            lambda: ball_mask(at(0, 0, 30), 9),
            "no region touches any slice",
        ),
        ({"vertices_mm": [at(1, 1), at(2, 1), at(1, 2)]}, lambda: None, "'r' is empty"),
        ({"vertices_mm": [at(200, 1), at(220, 1), at(210, 30)]}, lambda: None, "lies outside"),
    ],
)
def test_a_region_that_cannot_be_measured_says_why(region, volume, said):
    settings = RoiSettings(regions=[Region(name="r", **region)])
    with pytest.raises(InputError, match=said):
        run(RoiGadget(settings, volumes={"m": volume()}), [frame(blobs)], fov_mm=FOV, slices=1)


def test_a_region_too_small_or_at_the_edge_gets_a_notice():
    regions = [
        Region(name="dot", center_mm=at(0, 0), radius_mm=2),
        Region(name="rim", center_mm=at(115, 0), radius_mm=12),
    ]
    said = notices(run(RoiGadget(RoiSettings(regions=regions)), [frame(blobs)], fov_mm=FOV))
    assert "'dot' is too small for the trajectory, which resolves 10 mm" in said
    assert "'rim' reaches the edge" in said


def test_the_best_area_lies_across_the_region_and_beats_a_disc():
    grid = Grid(OBLIQUE.inverse(), (240, 240, 8), 64)
    mask = grid.footprint(SHAPES[1], {})[0].mask
    cells, pixels = np.indices((64, 64)).reshape(2, -1).T - 32, np.argwhere(mask)

    def exact(chosen):
        return np.linalg.norm(np.exp(-2j * np.pi / 64 * cells[chosen] @ pixels.T) / 64, 2) ** 2

    area, concentration = best_area(mask, 120)
    assert area.sum() == 120
    assert concentration == pytest.approx(exact(area.ravel()), abs=1e-4)
    assert concentration > exact(np.argsort(np.hypot(*cells.T))[:120]) + 0.1
    assert np.degrees(ellipse_of(area, grid.fov_mm)[1]) % 180 == pytest.approx(120, abs=5)


def in_a_stack(regions, order, count=5, **settings):
    """The results for 10 mm slices through uniform tissue, in which repetition n is n + 1 times as bright."""
    k = spiral(samples=1500)
    readouts = [
        Readout(
            role="imaging",
            data=(repetition + 1)
            * np.exp(-2 * (np.pi * 0.06 * np.linalg.norm(k, axis=1))[None] ** 2).astype(np.complex64),
            k_per_m=k,
            frame=pose(mm=(0, 0, 10 * (index - 2))),
            slice=index,
            repetition=repetition,
        )
        for repetition, indices in enumerate(order)
        for index in indices
    ]
    gadget = RoiGadget(RoiSettings(regions=regions, **settings))
    return run(gadget, readouts, fov_mm=(240, 240, 10), slices=count, has_lines=True)


def test_a_region_over_several_slices_goes_out_with_the_last_of_them():
    ball_region = Region(name="ball", center_mm=[0, 0, -8], radius_mm=14)
    cuts = [
        Region(name=f"cut{n}", center_mm=[0, 0, z], radius_mm=np.sqrt(14**2 - (z + 8) ** 2), slice=n)
        for n, z in enumerate((-20, -10, 0))
    ]
    order = [(0, 2, 4, 1, 3), (0, 2, 4, 1, 3), (0, 4, 1, 3), (0, 2, 4, 1, 3)]
    frames = answers(in_a_stack([ball_region], order))
    given = [(f.repetition, f.slice, f.values["ball"]) for f in frames if np.isfinite(f.values["ball"])]
    total = np.nansum(
        [list(f.values.values()) for f in answers(in_a_stack(cuts, order[:1], sum_slices=False))]
    )
    assert len(frames) == 19
    assert given == [
        (0, 3, pytest.approx(total)),
        (1, 1, pytest.approx(2 * total)),
        (3, 1, pytest.approx(4 * total)),
    ]


def test_a_header_that_overstates_the_slices_costs_the_first_sum_and_says_so():
    results = in_a_stack([Region(name="a", center_mm=[0, 0, 0], radius_mm=9)], [(1, 2, 3)] * 2, count=9)
    assert [(f.repetition, f.slice) for f in answers(results) if np.isfinite(f.values["a"])] == [(1, 2)]
    assert "fewer slices than the header" in notices(results)
