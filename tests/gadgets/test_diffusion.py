from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import get_fnames
from dipy.io.image import load_nifti_data
from dipy.reconst.gqi import GeneralizedQSamplingModel
from dipy.reconst.odf import gfa
from scipy.integrate import quad
from scipy.spatial import SphericalVoronoi

from diffusion import cartesian_table, crossing, misses_deg, resolved
from knav import DiffusionResult, Image, InputError, Pose, Record
from knav.diffusion import DiffusionGadget, DiffusionSettings, OdfModel, OdfSettings, QTable, radial_table
from knav.diffusion.geometry import geometry_matrix, radial_kernel
from knav_sim.diffusion import fibre
from support import OBLIQUE, STILL, notices, pose, told

PAPER = radial_table(92, 4, 7000)
LINES = PAPER.bvecs[PAPER.bvals == 7000]


def solid_angles(lines):
    return 2 * SphericalVoronoi(np.r_[lines, -lines]).calculate_areas()[: len(lines)]


def plain_weights(table):
    """q² Δq times each line's Voronoi cell, for evenly spaced radii."""
    step, weights = table.radii.max() / 4, np.zeros(len(table))
    angles = np.repeat(solid_angles(table.bvecs[table.weighted][::4]), 4)
    weights[table.weighted] = table.radii[table.weighted] ** 2 * step * angles
    weights[~table.weighted] = np.pi / 6 * step**3 / np.sum(~table.weighted)
    return weights


def test_on_many_even_lines_the_matrix_is_the_papers_sum():
    table = radial_table(200, 4, 7000)
    model, signals = OdfModel(table), crossing(table, 60, 5, np.inf)[1]
    kernel = radial_kernel(1.3 * table.radii[:, None] * table.bvecs @ model.directions.T)
    plain = signals * plain_weights(table) @ kernel * (1.3 / (2 * np.pi)) ** 3
    assert np.abs(model.odfs(signals) - plain).max() < 0.02 * plain.max()


@pytest.mark.parametrize("kind", ["radial", "multi-shell", "Cartesian"])
def test_turning_half_of_the_b_vectors_moves_no_peak(kind):
    table = TABLES[kind]()
    fibres, signals = crossing(table, 70, 200, np.inf)
    turned = np.where(
        np.arange(len(table))[:, None] % 100 < 50, table.bvecs, table.bvecs @ pose((6, 0, 8)).rotation
    )
    found = OdfModel(table, bvecs=turned).maps(fibre(table.bvals, fibres @ turned.T).mean(axis=1)).peaks
    assert misses_deg(OdfModel(table).maps(signals).peaks[:, :2], found).max() < 1.5


def test_the_kernel_equals_its_integral():
    x = np.r_[0, np.geomspace(1e-12, 60, 200), -0.29, -0.31]
    np.testing.assert_allclose(
        radial_kernel(x), [quad(lambda r, a=a: r * r * np.cos(a * r), 0, 1)[0] for a in x], atol=1e-13
    )


def test_on_dipys_measured_voxels_the_odfs_are_those_of_gqi2():
    image, *names = get_fnames(name="small_101D")
    signals, (bvals, bvecs) = load_nifti_data(image).astype(float), map(np.loadtxt, names)
    bvals, bvecs = bvals * (bvals > 50), bvecs.T
    model = OdfModel(table := QTable(bvals, bvecs))
    ours = model.odfs(signals)
    assert table.kind == "Cartesian"

    def theirs(*arrays):
        b, g, data = arrays
        fit = GeneralizedQSamplingModel(gradient_table(b, bvecs=g), method="gqi2", sampling_length=1.2).fit(
            data
        )
        return fit.odf(Sphere(xyz=model.directions))

    # The table is half a grid. DIPY does not mirror it, which adds a constant to each ODF.
    half = theirs(bvals, bvecs, signals)
    assert (
        min(
            np.corrcoef(pair)[0, 1] for pair in zip(ours.reshape(600, -1), half.reshape(600, -1), strict=True)
        )
        > 0.9999
    )
    whole = theirs(
        np.r_[bvals, bvals[1:]], np.r_[bvecs, -bvecs[1:]], np.concatenate([signals, signals[..., 1:]], -1)
    )
    np.testing.assert_allclose(ours / ours.sum(-1)[..., None], whole / whole.sum(-1)[..., None], atol=5e-6)
    np.testing.assert_allclose(model.maps(signals).gfa, gfa(whole), atol=1e-3)


def on_lines(bvals, lines=LINES):
    return QTable(np.r_[0, np.tile(bvals, len(lines))], np.r_[[[0, 0, 0]], np.repeat(lines, len(bvals), 0)])


def shells(*pairs):
    bvecs = [radial_table(count, 1).bvecs @ pose((b % 97, 20, b % 41)).rotation for b, count in pairs]
    return QTable(
        np.concatenate([b * g.any(axis=1) for (b, _), g in zip(pairs, bvecs, strict=True)]), np.vstack(bvecs)
    )


GRID = cartesian_table(25, 7000)
TABLES = {
    "radial": lambda: PAPER,
    "unevenly spaced radial": lambda: on_lines([200, 700, 1500, 3000, 4500, 7000]),
    "multi-shell": lambda: shells((440, 12), (1750, 40), (3940, 70), (7000, 110)),
    "Cartesian": lambda: QTable(GRID.bvals, GRID.bvecs @ OBLIQUE.rotation),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_recognised_as_scanners_write_them_and_give_the_true_odf(kind):
    clean, random = TABLES[kind](), np.random.default_rng(0)
    order = random.permutation(len(clean))
    bvals = (5 * np.round((clean.bvals * random.uniform(0.99, 1.01, len(clean)) + 5) / 5))[order]
    bvecs = (clean.bvecs + random.normal(0, 0.003, clean.bvecs.shape)).round(4)[order]
    half, whole = QTable(bvals, bvecs), QTable(np.r_[bvals, bvals], np.r_[bvecs, -bvecs])
    assert half.kind == whole.kind == kind
    axis, settings = np.array([0.6, 0, 0.8]), OdfSettings(sampling_length=0.7)
    odfs = [
        OdfModel(t, settings).odfs(np.exp(-t.bvals * t.weighted * (0.6e-3 + 0.9e-3 * (t.bvecs @ axis) ** 2)))
        for t in (half, whole)
    ]
    np.testing.assert_allclose(*odfs, rtol=1e-3)
    # The Gaussian propagator, with lengths in units of free water's: its variance is 2 D / 0.01506.
    cosines, along, across = OdfModel(half).directions @ axis, 1.5e-3 / 0.00753, 0.6e-3 / 0.00753
    radii = np.linspace(0, 0.7, 701)[:, None]
    density = np.exp(-(radii**2) / 2 * (cosines**2 / along + (1 - cosines**2) / across)) / np.sqrt(
        8 * np.pi**3 * along * across**2
    )
    true = np.trapezoid(density * radii**2, radii, axis=0)
    assert np.abs(odfs[0] - true).max() < 0.08 * true.max()


def test_crowded_directions_do_not_make_water_look_anisotropic():
    table = on_lines(
        [440, 1750, 3940, 7000], np.r_[LINES, LINES[np.abs(LINES[:, 0]) > 0.8] @ pose((0, 0, 7)).rotation]
    )
    maps = OdfModel(table).maps(np.exp(-0.8e-3 * table.bvals)[None])
    assert maps.gfa < 0.03
    assert not maps.peaks.any()


@pytest.mark.parametrize("bvals", [[1000], [2000], [3000], [5000], [3000, 5000], [1000, 2000, 3000]])
def test_one_fibre_has_one_peak_however_few_the_shells(bvals):
    table = shells(*((b, 64) for b in bvals))
    fibres, signals = crossing(table, 0, 30, np.inf)
    peaks = OdfModel(table).maps(signals).peaks
    assert np.abs(np.vecdot(peaks[:, 0], fibres[:, 0])).min() > 0.999
    assert not peaks[:, 1:].any()


def test_a_table_without_order_is_called_irregular():
    random = np.random.default_rng(0)
    assert QTable(random.uniform(200, 5000, 200), random.normal(size=(200, 3))).kind == "irregular"


def test_fibres_50_degrees_apart_are_resolved():
    assert resolved(PAPER, 50) > 0.9


def test_peaks_are_the_maxima_of_the_continuous_odf_and_the_strongest_comes_first():
    fibres, _ = crossing(PAPER, 70, 8)
    signals, model = [0.56, 0.44] @ fibre(PAPER.bvals, fibres @ PAPER.bvecs.T), OdfModel(PAPER)
    maps = model.maps(signals)
    assert not maps.peaks[:, 2].any()
    assert np.abs(np.vecdot(maps.peaks[:, :2], fibres)).min() > np.cos(np.radians(4))
    for signal, peak in zip(signals, maps.peaks[:, 1], strict=True):
        near = peak + np.random.default_rng(0).normal(0, 0.012, (150, 3))
        near /= np.linalg.norm(near, axis=1)[:, None]
        exact = near[
            np.argmax(signal @ geometry_matrix(PAPER, np.arange(len(PAPER)), PAPER.bvecs, 1.3, near))
        ]
        assert exact @ peak > np.cos(np.radians(0.7))


def test_chunks_masks_memory_order_and_bad_voxels():
    signals = crossing(PAPER, 60, 4200)[1].reshape(20, 21, 10, -1).astype(np.float32)
    signals[1, 2, 3, 7], signals[4, 5, 6] = np.nan, 0
    model, mask = OdfModel(PAPER), np.random.default_rng(0).random((20, 21, 10)) < 0.5
    whole, masked = model.maps(signals), model.maps(np.asfortranarray(signals), mask)
    np.testing.assert_allclose(whole.gfa, np.nan_to_num(gfa(model.odfs(signals))), atol=1e-5)
    np.testing.assert_allclose(masked.peaks, whole.peaks * mask[..., None, None], atol=1e-3)
    assert np.argwhere(whole.gfa == 0).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_scheme_cut_short_is_still_even():
    random = np.random.default_rng(0)
    assert np.degrees(np.arccos(np.sort(np.abs(LINES @ LINES.T), axis=1)[:, -2].max())) > 13
    for count in (12, 25, 46, 70):
        ours = solid_angles(LINES[:count]).std()
        assert ours < 0.6 * np.median(
            [solid_angles(random.permutation(LINES)[:count]).std() for _ in range(9)]
        )
    assert PAPER.bvals[:6].tolist() == [0, 437.5, 1750, 3937.5, 7000, 437.5]


@pytest.mark.parametrize(
    ("bvals", "bvecs", "said"),
    [
        (PAPER.bvals[1:], PAPER.bvecs, "386 b-values but 387 b-vectors"),
        (PAPER.bvals / 1000, PAPER.bvecs, "must be in s/mm²"),
        (PAPER.bvals * 1e6, PAPER.bvecs, "none in s/mm²"),
        (PAPER.bvals + 900, PAPER.bvecs, "volume 0 .* b = 900 but a b-vector that is zero"),
        (PAPER.bvals, PAPER.bvecs * [1, 1, 0] + [0.1, 0, 0], "one plane"),
    ],
)
def test_bad_tables_say_why(bvals, bvecs, said):
    with pytest.raises(InputError, match=said):
        QTable(bvals, bvecs)


SMALL = radial_table(30, 3, 4000)
AXIS = np.array([0.48, 0.6, 0.64])


def volume(row, head=STILL, followed=STILL, turned=None, axes=STILL, **fields):
    """Three slices of one fibre; `turned` is what the gradients follow."""
    cosine = (turned or followed).rotation @ axes.rotation @ SMALL.bvecs[row] @ head.rotation @ AXIS
    data = np.full((4, 5, 1), fibre(SMALL.bvals[row], cosine), np.float32)
    frames = [followed @ OBLIQUE @ pose(mm=(0, 0, z)) for z in (3, -3, 0)]
    return [
        Image(data=data, frame=frame, fov_mm=(8, 10, 2.5), slice=i, **fields)
        for i, frame in enumerate(frames)
    ]


def stream(items, **settings):
    gadget, results = DiffusionGadget(SMALL, DiffusionSettings(**settings)), []
    for item in items:
        results += gadget.on_image(item) if isinstance(item, Image) else gadget.on_result(item)
    return [*results, *gadget.on_close()]


def off_deg(results, axis=AXIS):
    (final,) = [result for result in results if isinstance(result, DiffusionResult) and result.whole]
    return float(misses_deg(np.array([axis, axis]), final.whole[2].peaks[1, 2, 1, [0, 0]]))


@pytest.mark.parametrize("axes", ["patient", "image"])
@pytest.mark.parametrize("scanner", ["still", "half", "following", "gradients stay"])
def test_b_vectors_turn_by_what_the_scanner_did_not_follow(axes, scanner):
    head, frame = pose((12, -16, 0)), OBLIQUE if axes == "image" else STILL
    followed = {"still": STILL, "half": pose((6, -8, 0))}.get(scanner, head)
    stays = scanner == "gradients stay"
    items = [*volume(0), told(head)] + [
        i
        for row in range(1, len(SMALL))
        for i in volume(row, head, followed, STILL if stays else None, frame)
    ]
    assert (
        off_deg(stream(items, axes=axes, gradients_follow=not stays, slices=3), AXIS @ frame.rotation) < 1.5
    )
    assert (off_deg(stream(items, axes=axes, turn_bvecs=False, slices=3), AXIS @ frame.rotation) > 6) == (
        scanner != "following"
    )


def test_an_image_that_comes_late_takes_the_pose_of_its_own_time():
    head = pose((12, -16, 0))
    items = [told(head if row > 40 else STILL, time_s=row) for row in range(len(SMALL))]
    items += [
        i for row in range(len(SMALL)) for i in volume(row, head if row > 40 else STILL, time_s=row + 0.2)
    ]
    assert off_deg(stream(items)) < 1.5


def test_maps_grow_and_end_with_the_scan():
    results = stream([i for row in range(50) for i in volume(row)], maps_every=20)
    maps = [result for result in results if isinstance(result, DiffusionResult)]
    assert [(result.volumes, bool(result.whole)) for result in maps] == [(20, False), (40, False), (50, True)]
    np.testing.assert_allclose(maps[1].colour[0, 0, 0] / maps[1].gfa[0, 0, 0], AXIS, atol=0.08)
    np.testing.assert_allclose(
        maps[2].affine,
        OBLIQUE.matrix @ np.array([[2, 0, 0, -3], [0, 2, 0, -4], [0, 0, 3, -3], [0, 0, 0, 1]]),
        atol=1e-9,
    )
    assert "50 of the table's 96 volumes" in notices(results)


def test_the_preview_is_the_odf_up_to_degree_4():
    from dipy.reconst.shm import sf_to_sh, sh_to_sf

    items = [i for row in range(len(SMALL) - 1) for i in volume(row)]
    preview, final = [r for r in stream(items, maps_every=len(SMALL) - 1) if isinstance(r, DiffusionResult)]
    model, signals, _ = final.whole
    options = {"sphere": Sphere(xyz=model.directions), "sh_order_max": 4, "legacy": False}
    smooth = sh_to_sf(sf_to_sh(model.odfs(signals[0, 0, 0]), **options), **options)
    assert preview.gfa[0, 0, 0] == pytest.approx(gfa(smooth), abs=2e-3)


def test_lost_volumes_and_slices_shift_no_row():
    volumes = [volume(row, counters={"repetition": row + 7, "set": 0}) for row in range(len(SMALL))]
    volumes[20], volumes[30] = [], volumes[30][:2]
    volumes[31] = volumes[31][::-1]
    volumes[40][1:1] = [told(pose(mm=(9, 0, 0))), replace(volumes[40][0], series=5)]
    results = stream([told(STILL), *(item for each in volumes for item in each)])
    rows = [result.values["volume"] for result in results if isinstance(result, Record)]
    assert sorted(set(range(len(SMALL))) - set(rows)) == [20, 30, 40]
    assert all(
        text in notices(results)
        for text in ("from volume 19 to 21", "30 is left out", "between its slices", "series 5")
    )
    assert off_deg(results) < 2


@pytest.mark.parametrize("slices", [3, None])
def test_a_first_volume_that_lacks_a_slice_is_left_out(slices):
    results = stream(
        [
            *volume(0, counters={"set": 0})[1:],
            *(i for row in range(1, len(SMALL)) for i in volume(row, counters={"set": row})),
        ],
        slices=slices,
        counter="set",
    )
    assert (results[-1].volumes, results[-1].gfa.shape) == (len(SMALL) - 1, (4, 5, 3))
    assert off_deg(results) < 1.5


def test_rows_that_have_slipped_get_a_notice():
    assert "as bright as one at b = 0" in notices(stream([i for row in range(1, 40) for i in volume(row)]))
    assert "as bright" not in notices(stream([i for row in range(40) for i in volume(row)]))


def test_a_counter_names_the_row_and_repeats_are_averaged():
    rows = [*np.random.default_rng(0).permutation(len(SMALL) - 1), 3, 500]
    slabs = [
        Image(
            data=np.full((4, 5, 3), i + 1.0, np.float32),
            frame=Pose(),
            fov_mm=(8, 10, 9),
            counters={"set": row},
        )
        for i, row in enumerate(rows)
    ]
    results = stream(slabs, counter="set")
    assert results[-1].whole[1][0, 0, 0, rows.index(3)] == (rows.index(3) + 1 + len(SMALL)) / 2
    assert "beyond the table's 96 rows" in notices(results)
