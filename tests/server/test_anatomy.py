"""`[anatomy]`: the alignment, the spaces of regions, and the transforms of other tools."""

import json

import nibabel
import numpy as np
import pytest
from nitransforms.io import fsl, itk
from scipy.ndimage import gaussian_filter

from exports import invoke
from knav import AnatomyResult, Encoding, Header, Readout, Volume
from knav.anatomy.alignment import align
from knav.anatomy.gadget import DOUBTFUL_MATCH
from knav.anatomy.model import head_model
from knav.anatomy.warps import DisplacementField, warped
from knav.errors import InputError
from knav.roi import Region, RoiGadget, RoiSettings
from knav_server.commands.simulate.rehearsal import save_subject
from knav_server.config import parse_config
from knav_server.formats.nifti import LPS_TO_RAS
from knav_server.formats.transforms import composed, load_step
from knav_server.sources.replay import replay
from knav_server.stages.anatomy.spaces import located, space_notices
from knav_sim.heads import builtin_head
from knav_sim.trajectories import spiral
from support import answers, blobs, notices, pose, run, signal, table

ANOTHER_DAY = pose((12, -12, 10.5), (-20, 28, 20)).matrix
TO_TEMPLATE = pose((6, -3, 4), (2, -9, 5)).matrix @ np.diag([1.1, 1.05, 0.95, 1])
"""From the subject's RAS to the template's."""
CORTEX = np.insert(70 * np.vstack([np.eye(3), -np.eye(3)[:2]]), 3, 1, axis=1).T
ANATOMY = '[anatomy]\nimage = "T1.nii.gz"\n'


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subject")
    save_subject(folder)
    atlas = nibabel.load(folder / "atlas.nii.gz")
    nibabel.MGHImage(atlas.get_fdata().astype(np.int32), atlas.affine).to_filename(folder / "atlas.mgz")
    template = nibabel.Nifti1Image(atlas.get_fdata().astype(np.uint8), TO_TEMPLATE @ atlas.affine)
    template.set_sform(template.affine, "mni")
    template.to_filename(folder / "mni.nii.gz")
    # A registration of the subject to the template tells where the template's points are in the subject.
    itk.ITKLinearTransform.from_ras(np.linalg.inv(TO_TEMPLATE)).to_filename(folder / "to.txt")
    itk.ITKLinearTransform.from_ras(TO_TEMPLATE).to_filename(folder / "from.mat")
    (folder / "sub_from-T1w_xfm.txt").write_bytes((folder / "to.txt").read_bytes())
    flirt = fsl.FSLLinearTransform.from_ras(np.linalg.inv(TO_TEMPLATE), moving=atlas, reference=template)
    flirt.to_filename(folder / "flirt.mat")
    return folder


def region(name="r", **keys):
    return "[[roi.regions]]\n" + "".join(
        f"{k} = {json.dumps(v)}\n" for k, v in ({"name": name} | keys).items()
    )


def scout_of(head):
    """8 mm voxels of another contrast, shaded and noisy."""
    grid = np.diag([8.0, 8, 8, 1])
    grid[:3, 3] = -140
    contrast = np.interp(head.density, [0, 0.1, 0.3, 0.6, 1], [0, 0.1, 1, 0.8, 0.6])
    data = type(head)(contrast, head.affine).on_grid(grid, (36, 36, 36)) * np.linspace(0.7, 1.3, 36)
    return Volume(np.abs(data + 0.02 * np.random.default_rng(0).normal(size=data.shape)), grid)


def test_a_turned_and_shifted_t1_is_found_and_a_strangers_is_doubted(real_head):
    model = head_model(Volume(real_head.density, ANOTHER_DAY @ real_head.affine))
    found = align(model, scout_of(real_head))
    assert np.linalg.norm(found.to_image @ ANOTHER_DAY @ CORTEX - CORTEX, axis=0).max() < 1
    assert found.match > DOUBTFUL_MATCH > align(model, scout_of(builtin_head())).match


@pytest.mark.parametrize(
    "keys",
    [
        'to_template = "to.txt"',
        'from_template = ["from.mat"]',
        'to_template = "flirt.mat"\ntemplate = "mni.nii.gz"',
    ],
)
def test_a_templates_masks_and_points_reach_the_subject(subject, keys):
    atlas = nibabel.load(subject / "atlas.nii.gz")
    own_mm = nibabel.affines.apply_affine(atlas.affine, np.argwhere(atlas.get_fdata() == 1).mean(axis=0))
    point = nibabel.affines.apply_affine(TO_TEMPLATE, own_mm).tolist()
    regions = region(mask="mni.nii.gz", labels=[1], space="template")
    regions += region("p", center_mm=point, radius_mm=5, space="template")
    settings, volumes = located(parse_config(f"{ANATOMY}{keys}\n{regions}", subject))
    np.testing.assert_allclose(settings.regions[1].center_mm, own_mm, atol=0.01)
    (mask,) = volumes.values()
    np.testing.assert_allclose(
        mask.positions_mm(np.argwhere(mask.data == 1).mean(0)) * [-1, -1, 1], own_mm, atol=0.5
    )


def test_a_field_of_ants_is_in_lps_and_a_mask_is_warped_as_its_points_are(tmp_path):
    moves = gaussian_filter(np.random.default_rng(0).normal(size=(20, 20, 20, 1, 3)), (3, 3, 3, 0, 0)) * 60
    affine = pose((0, 0, 30), (-20, -50, -40)).matrix @ np.diag([4, 4, 4, 1])
    nibabel.Nifti1Image(moves.astype(np.float32), affine).to_filename(tmp_path / "1Warp.nii.gz")
    warp, voxel_mm = (
        composed([load_step(tmp_path / "1Warp.nii.gz")], None, None),
        (LPS_TO_RAS @ affine @ [9, 8, 7, 1])[None, :3],
    )
    np.testing.assert_allclose(warp.apply(voxel_mm) - voxel_mm, moves[9, 8, 7], atol=1e-4)
    np.testing.assert_allclose(warp.inverse().apply(warp.apply(voxel_mm)), voxel_mm, atol=0.05)

    field = DisplacementField(np.moveaxis(moves[..., 0, :], -1, 0), affine)
    mask = Volume(np.linalg.norm(np.indices((20, 20, 20)) - 10, axis=0) < 4, affine)
    fast = warped(mask, field)
    points_mm = fast.positions_mm(np.indices(fast.data.shape)[:, ::2, ::2, ::2].reshape(3, -1).T)
    exact = mask.nearest(field.inverse().apply(points_mm))
    assert (exact != fast.nearest(points_mm)).sum() < 0.03 * exact.sum()


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        (region(mask="atlas.mgz", labels=[1], space="anatomy"), "needs an .anatomy. table"),
        (ANATOMY + region(mask="mni.nii.gz", labels=[1]), "says that it is in a template's space"),
        (ANATOMY + region(center_mm=[1, 2, 3], radius_mm=5, space="template"), "set anatomy.from_template"),
        (ANATOMY + region(center_mm=[90, 128, 128], radius_mm=5, space="anatomy"), "outside the head"),
        (ANATOMY + 'from_template = "sub_from-T1w_xfm.txt"', "goes the other way"),
        (ANATOMY + 'to_template = "flirt.mat"', "set anatomy.template"),
        (ANATOMY + 'to_template = "atlas.nii.gz"', "no field of displacements"),
        (ANATOMY + 'to_template = "atlas.mgz"', "atlas.mgz: is no affine or warp"),
        ('[anatomy]\nimage = "atlas.nii.gz"', "anatomy.image .* shows no head"),
    ],
)
def test_what_would_misplace_a_region_is_refused(subject, toml, cause):
    with pytest.raises(InputError, match=cause):
        parse_config(toml, subject)


@pytest.mark.parametrize("stored", [np.int16, np.uint8])
def test_an_atlas_and_a_map_that_were_stored_with_scaling_keep_their_labels_and_zeros(tmp_path, stored):
    labels = np.resize([0.0, 2, 17, 53, 18, 0, 201], (6, 7, 8))
    weights = np.resize([0, -0.31, 0.77, 1.5, 0], (6, 7, 8))
    for name, values in (("atlas.Nii.Gz", labels), ("map.NII", weights)):
        nibabel.Nifti1Image(values, np.eye(4), dtype=stored).to_filename(tmp_path / name.lower())
        assert not np.array_equal(nibabel.load(tmp_path / name.lower()).get_fdata(), values)
        (tmp_path / name.lower()).rename(tmp_path / name)
    regions = region(mask="atlas.Nii.Gz", labels=[17]) + region("w", mask="map.NII", signed=True)
    atlas, found = located(parse_config(regions, tmp_path))[1].values()
    assert np.array_equal(atlas.data, labels)
    assert np.array_equal(found.data == 0, weights == 0)
    np.testing.assert_allclose(found.data, weights, atol=0.004)


def test_a_point_without_a_space_beside_an_anatomy_is_told(subject):
    point = {"center_mm": [-38, -22, 56], "radius_mm": 8}
    regions = region("typed", **point) + region("stated", space="anatomy", **point)
    (notice,) = space_notices(parse_config(ANATOMY + regions, subject))
    assert "'typed' has no space, so its points are the scanner's LPS" in notice


def test_without_a_scout_the_first_images_serve_live_as_in_a_replay(subject, serve, tmp_path):
    toml = f'[motion]\n[anatomy]\nimage = "{subject}/T1.nii.gz"\n' + region(
        mask=f"{subject}/atlas.mgz", labels=[1]
    )
    (tmp_path / "study.toml").write_text(toml)
    address, raw = f"127.0.0.1:{serve(toml, reports=False).port}", tmp_path / "scan.h5"
    epi = [
        "--epi",
        "--epi-matrix",
        32,
        "--epi-slices",
        22,
        "--coils",
        2,
        "--repetitions",
        4,
        "--motion",
        "still",
    ]
    invoke(
        "simulate",
        "--rehearse",
        tmp_path / "study.toml",
        *epi,
        "--connect",
        address,
        "--no-pace",
        "--no-follow",
        "--out",
        raw,
    )
    assert "anatomy matched at 0." in replay(
        raw, parse_config(toml, tmp_path), tmp_path / "again", quiet=True
    )
    (live,) = (tmp_path / "live").iterdir()
    for name in ("roi.tsv", "roi_confounds.tsv", "anatomy.json"):
        assert (live / name).read_text() == (tmp_path / "again" / name).read_text()
    found, true = (
        np.array(json.loads(path.read_text())["anatomy_to_scanner"])
        for path in (live / "anatomy.json", tmp_path / "scan.truth.json")
    )
    assert np.linalg.norm((found - true) @ CORTEX, axis=0).max() < 2
    values = table(live / "roi.tsv")["r"].reshape(4, -1)
    assert np.isfinite(values).sum(axis=1).tolist() == [1, 1, 1, 1]
    assert 1.01 < np.nansum(values[3]) / np.nansum(values[1]) < 1.04

    with pytest.raises(InputError, match=r"T1.nii.gz is refused: it matches the first images at only"):
        replay(
            raw,
            parse_config(toml.replace("[anatomy]", "[anatomy]\nmin_match = 1"), tmp_path),
            tmp_path / "no",
            quiet=True,
        )
    assert len(table(tmp_path / "no/motion.tsv")["time_s"]) == 4


def test_a_scan_of_one_volume_has_the_sum_of_a_region_that_waited_for_the_anatomy():
    def sums(space):
        ball = Region(name="r", center_mm=[0.0, 0, 0], radius_mm=12, space=space)
        gadget, results = RoiGadget(RoiSettings(regions=[ball], matrix=24, sum_slices=True)), []
        results += gadget.on_header(Header(encodings=(Encoding(fov_mm=(240, 240, 10), slices=4),)))
        for index in range(4):
            frame, k = pose(mm=(0, 0, 10 * index - 10)), spiral(240, 24, 900)
            if index == 3:
                aligned = {"match": 1.0, "is_doubtful": False, "aligned_to": "the first images"}
                results += gadget.on_result(AnatomyResult(image=None, to_scanner=np.eye(4), **aligned))
            readout = Readout(
                role="imaging", data=signal(blobs, k, frame=frame), k_per_m=k, frame=frame, slice=index
            )
            results += gadget.on_readout(readout)
        results += gadget.on_close()
        assert "fewer slices" not in notices(results)
        return answers(results)[-1].values["r"]

    assert sums("anatomy") == pytest.approx(sums("scanner"))


@pytest.mark.parametrize("slices", [1, None])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"center_mm": [0.0, 0, 30]}, None),
        ({"center_mm": [0.0, 0, 50]}, "50 mm off the nearest slice.*opposite sign to MNI's"),
        ({"center_mm": [0.0, 0, 50], "anywhere": True}, None),
        ({"center_mm": [0.0, 0, 4], "space": "scanner"}, None),
        ({"center_mm": [0.0, 0, 30], "space": "scanner"}, "30.0 mm from the middle plane"),
    ],
)
def test_a_region_far_off_the_slice_is_an_error(keys, cause, slices):
    gadget, k = (
        RoiGadget(RoiSettings(regions=[Region(name="r", radius_mm=12.0, **keys)])),
        spiral(samples=1200),
    )
    frames = [Readout(role="imaging", data=signal(blobs, k), k_per_m=k)]
    if cause:
        with pytest.raises(InputError, match=cause):
            run(gadget, frames, fov_mm=(240, 240, 10), slices=slices)
    else:
        assert answers(run(gadget, frames, fov_mm=(240, 240, 10), slices=slices))[0].values["r"] > 0
