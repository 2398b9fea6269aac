"""The scanner's own images, as MRD or NIfTI, feed the poses, the regions and all that follows them."""

import json
import logging
import struct
from functools import cache

import nibabel
import numpy as np
import pandas
import pytest
from nilearn.maskers import NiftiMasker, NiftiSpheresMasker

from from_images import CENTRES_MM, LPS_TO_RAS, REGIONS, change_percent, errors, poses, save, series
from knav import InputError
from knav_server.config.loading import validate
from knav_server.sources.replay import replay
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import builtin_head
from knav_sim.mrd import ismrmrd
from support import exchange, header_xml, knav, message, table

SHAPE, VOXEL_MM, HEADS = (44, 48, 26), 4.5, poses(4, 3, seed=3)
TOML = "[motion]\n" + "".join(
    f"[[roi.regions]]\nname = '{name}'\ncenter_mm = {list(mm)}\nradius_mm = 10\n"
    for name, mm in CENTRES_MM.items()
)


@cache
def moving():
    return series(builtin_head(), HEADS, SHAPE, VOXEL_MM, snr=200)


def replayed(path, **tables):
    out = path.parent / f"out{len(list(path.parent.glob('out*')))}"
    replay(path, validate({"motion": {}, "roi": {"regions": REGIONS}} | tables, None), out, quiet=True)
    return out


def frames(out):
    return (pandas.read_csv(out / f"{name}.tsv", sep="\t") for name in ("motion", "roi"))


def mrd_image(pixels, centre, repetition, meta=None, fov_mm=None, **fields):
    """Pixels, (x, y, z), whose middle is at this voxel of the series."""
    affine = moving()[1]
    fields = {"acquisition_time_stamp": 400 * repetition, "repetition": repetition} | fields
    image = ismrmrd.Image.from_array(pixels.T[None], transpose=False, image_type=1, **fields)
    image.field_of_view[:] = fov_mm or (VOXEL_MM * np.array(pixels.shape)).tolist()
    image.read_dir[:], image.phase_dir[:], image.slice_dir[:] = (affine[:3, :3].T / VOXEL_MM).tolist()
    image.position[:] = transform(affine, np.array(centre)).tolist()
    image.meta.update(meta or {})
    return image


def slices(**fields):
    order = [*range(1, SHAPE[2], 2), *range(0, SHAPE[2], 2)]
    return [
        mrd_image(volume[..., [z]], (21.5, 23.5, z), n, slice=z, **fields)
        for n, volume in enumerate(np.moveaxis(moving()[0], 3, 0))
        for z in order
    ]


def mosaics(centre_z=0.0, **options):
    padded = np.pad(moving()[0], ((0, 0), (0, 0), (0, 10), (0, 0))).reshape(*SHAPE[:2], 6, 6, -1)
    tiled = padded.transpose(4, 3, 0, 2, 1).reshape(-1, 6 * SHAPE[0], 6 * SHAPE[1], 1)
    return [mrd_image(pixels, (21.5, 23.5, centre_z), n, **options) for n, pixels in enumerate(tiled)]


def sent(images, count=SHAPE[2]):
    xml = header_xml((198, 216, VOXEL_MM), (*SHAPE[:2], 1), slices=count)
    xml = xml.replace("</encoding>", "</encoding><sequenceParameters><TR>1000</TR></sequenceParameters>")
    return message(3, xml) + b"".join(struct.pack("<H", 1022) + each.to_bytes() for each in images) + b"\4\0"


def stream_file(folder, images, count=SHAPE[2]):
    (path := folder / "images.mrd").write_bytes(sent(images, count))
    return path


@pytest.fixture(scope="module")
def from_nifti(tmp_path_factory):
    return replayed(save(tmp_path_factory.mktemp("nifti") / "bold.nii.gz", *moving()), images={})


def assert_same(out, from_nifti):
    for found, expected in zip(frames(out), frames(from_nifti), strict=True):
        columns = [name for name in expected if name not in ("scan_counter", "status") and "shim" not in name]
        np.testing.assert_allclose(found[columns], expected[columns], 1e-4, 2e-3)


def test_three_degrees_are_found_and_taken_out_of_regions_and_images(from_nifti, tmp_path):
    motion, roi = frames(from_nifti)
    assert motion.status.tolist() == ["reference", "ok", "ok", "ok"]
    assert roi.time_s.tolist() == motion.time_s.tolist() == [0, 1, 2, 3]
    assert max(each.max() for each in errors(motion, HEADS)) < 0.1
    _, plain = frames(
        replayed(save(tmp_path / "bold.nii", *moving()), roi={"regions": REGIONS, "follow_pose": False})
    )
    assert change_percent(roi) < 0.5 < 2 < change_percent(plain)
    image = nibabel.load(from_nifti / "images.nii.gz")
    np.testing.assert_allclose(image.affine, LPS_TO_RAS @ moving()[1], atol=1e-3)
    assert (
        image.get_fdata()[..., 2:-2, :].std(axis=3).mean()
        < 0.4 * moving()[0][..., 2:-2, :].std(axis=3).mean()
    )


@pytest.mark.parametrize("count", [SHAPE[2], 1], ids=["counted", "uncounted"])
def test_slices_give_what_the_series_gives(from_nifti, tmp_path, count):
    assert_same(replayed(stream_file(tmp_path, slices(), count)), from_nifti)


def test_images_without_time_stamps_are_timed_by_the_tr(from_nifti, tmp_path):
    assert_same(replayed(stream_file(tmp_path, slices(acquisition_time_stamp=0))), from_nifti)


@pytest.mark.parametrize(
    ("options", "count", "position"),
    [
        ({}, SHAPE[2], None),
        ({"fov_mm": (198, 216, VOXEL_MM), "centre_z": 12.5}, SHAPE[2], "middle"),
        (
            {"meta": {"NumberOfImagesInMosaic": 26, "SpacingBetweenSlices": 4.5}, "fov_mm": (1188, 1296, 3)},
            1,
            None,
        ),
    ],
)
def test_mosaics_give_what_the_series_gives(from_nifti, tmp_path, options, count, position):
    path = stream_file(tmp_path, mosaics(**options), count)
    assert_same(replayed(path, input={"mosaic_position": position}), from_nifti)


def test_a_live_scan_answers_each_volume_with_its_pose_and_values(from_nifti, serve):
    images = [each for pair in zip(slices(), slices(image_series_index=7), strict=True) for each in pair]
    answers = exchange(serve(TOML).port, b"\1\0" + bytes(1024) + sent(images))
    answers = [each for each in answers if isinstance(each, ismrmrd.Image)]
    found = {n: [each for each in answers if each.image_series_index == n] for n in (1, 2)}
    assert [[each.user_int[0] for each in kind] for kind in found.values()] == [[26, 52, 78, 104]] * 2
    np.testing.assert_allclose([each.data[0, 0] for each in found[1]], HEADS, atol=0.1)
    values = list(frames(from_nifti))[1][list(CENTRES_MM)]
    np.testing.assert_allclose([each.data.ravel() for each in found[2]], values, 1e-4)


def test_a_scanner_that_follows_the_head_gets_its_whole_pose(tmp_path):
    still, images = moving()[0][..., 0], []
    for number, head in enumerate(HEADS):
        images.append(image := mrd_image(still, (21.5, 23.5, 12.5), number))
        image.position[:] = transform(head, np.array(image.position)).tolist()
        for axis in (image.read_dir, image.phase_dir, image.slice_dir):
            axis[:] = (head[:3, :3] @ axis).tolist()
    motion, roi = frames(replayed(stream_file(tmp_path, images)))
    assert max(each.max() for each in errors(motion, HEADS)) < 0.01
    assert change_percent(roi) < 0.01


def test_a_lost_slice_and_a_ruined_volume_are_rejected_and_keep_their_rows(tmp_path):
    images = [each for each in slices() if (each.repetition, each.slice) != (1, 20)]
    for each in images[-52:-26]:
        each.data[:] = np.random.default_rng(each.slice).random(each.data.shape)
    motion, roi = frames(replayed(stream_file(tmp_path, images)))
    assert motion.status.tolist() == ["reference", "rejected", "rejected", "ok"]
    assert errors(motion, HEADS)[0][3] < 0.1
    assert roi.motor.isna().tolist() == [False, True, False, False]
    assert roi.deep.notna().all()


def test_anatomy_feedback_report_and_bids_follow_from_a_series(tmp_path):
    head, to_t1 = builtin_head(), make_geometry((8, -5, 4), (6, -12, 9))
    nibabel.save(nibabel.Nifti1Image(head.density, LPS_TO_RAS @ to_t1 @ head.affine), tmp_path / "T1.nii")
    save(tmp_path / "bold.nii", np.tile(moving()[0], 5), moving()[1], tr_s=2)
    centre = transform(LPS_TO_RAS @ to_t1, np.array(CENTRES_MM["deep"], float)).tolist()
    (tmp_path / "k.toml").write_text(
        f"{TOML}[[roi.regions]]\nname = 't1'\nspace = 'anatomy'\nradius_mm = 10\ncenter_mm = {centre}\n"
        "[anatomy]\nimage = 'T1.nii'\n[images]\n[clean]\nevents = [{onset = 16, duration = 10}]\n"
        "[[neurofeedback.signals]]\nname = 'a'\nregion = 't1'\n"
    )
    done = knav("replay", "bold.nii", "--config", "k.toml", "--out", "out", cwd=tmp_path)
    assert "20 poses (0 rejected), 20 ROI frames" in done.stdout, done.stderr
    found = json.loads((tmp_path / "out/anatomy.json").read_text())["anatomy_to_scanner"]
    np.testing.assert_allclose(found @ LPS_TO_RAS @ to_t1 @ LPS_TO_RAS, np.eye(4), atol=1)
    rows = table(tmp_path / "out/roi.tsv")
    np.testing.assert_allclose(rows["t1"], rows["deep"], 0.02)
    assert np.isfinite(table(tmp_path / "out/roi_clean.tsv")["t1_percent"][-1])
    assert (tmp_path / "out/neurofeedback.tsv").exists()
    report = (tmp_path / "out/report.html").read_text()
    assert "Rigid head motion was measured from the images" in report
    assert "prolate" not in report
    done = knav("bids", "out", "--out", "study", "--subject", "01", "--task", "a", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (sidecar,) = (tmp_path / "study/sub-01/func").glob("*_bold.json")
    assert json.loads(sidecar.read_text())["RepetitionTime"] == 2


def test_flat_shapes_and_weights_take_the_voxels_that_they_hold(tmp_path):
    data, affine = np.random.default_rng(0).random((9, 8, 3, 2), np.float32) - 0.2, np.diag([2.0, 2, 2, 1])
    weights = np.zeros((9, 8, 3), np.float32)
    weights[1, 2, 0], weights[5, 5, 2] = 1, 3
    save(tmp_path / "weights.nii", weights, affine)
    regions = [
        {"name": "ellipse", "center_mm": [8, 6, 2.4], "radii_mm": [4.5, 1], "angle_deg": 90},
        {"name": "polygon", "vertices_mm": [[1, 1, 4], [5, 1, 4], [5, 3, 4], [1, 3, 4]]},
        {"name": "disc", "center_mm": [4, 4, 50], "radius_mm": 1, "slices": [0, 2]},
        {"name": "weighted", "mask": str(tmp_path / "weights.nii"), "weighted": True},
        {"name": "nowhere", "center_mm": [90, 0, 0], "radius_mm": 3},
    ]
    rows = table(
        replayed(save(tmp_path / "a.nii", data, affine), motion=None, roi={"regions": regions}) / "roi.tsv"
    )
    expected = (
        data[4, 1:6, 1],
        data[1:3, 1, 2],
        data[2, 2, ::2],
        data[[1, 5, 5, 5], [2, 5, 5, 5], [0, 2, 2, 2]],
    )
    for region, voxels in zip(regions, expected, strict=False):
        np.testing.assert_allclose(rows[region["name"]], voxels.mean(axis=0), 1e-5)
    assert np.isnan(rows["nowhere"]).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_measured_series_gives_nilearns_values_and_follows_its_task(data, tmp_path):
    image, mask = nibabel.load(data / "bold/haxby_bold.nii.gz"), str(data / "bold/haxby_mask.nii.gz")
    task = np.loadtxt(data / "bold/haxby_attributes_literal.txt", str)[:, 0] != "rest"

    def follows(values, runs):
        """The correlation with the task within some of the 12 runs, each of which has its own baseline."""
        values, design = (each.reshape(*each.shape[:-1], 12, -1)[..., runs, :] for each in (values, task))
        values, design = (each - each.mean(axis=-1, keepdims=True) for each in (values, design))
        sizes = np.linalg.norm(values, axis=(-2, -1)) * np.linalg.norm(design)
        return (values * design).sum(axis=(-2, -1)) / (sizes + 1e-30)

    # The ball is chosen on the first half of the series, and judged on the second.
    fits = follows(image.get_fdata()[:, :, 0], slice(6))
    centre = transform(image.affine, np.array([*np.unravel_index(fits.argmax(), fits.shape), 0.0]))
    regions = [
        {"name": "mask", "mask": mask},
        {"name": "ball", "center_mm": (centre * [-1, -1, 1]).tolist(), "radius_mm": 6},
    ]
    replay(
        data / "bold/haxby_bold.nii.gz", validate({"roi": {"regions": regions}}, None), tmp_path, quiet=True
    )
    rows, image = table(tmp_path / "roi.tsv"), nibabel.Nifti1Image(image.get_fdata(), image.affine)
    np.testing.assert_allclose(rows["mask"], NiftiMasker(mask).fit_transform(image).mean(axis=1), 1e-6)
    np.testing.assert_allclose(rows["ball"], NiftiSpheresMasker([centre], 6).fit_transform(image)[:, 0], 1e-6)
    assert rows["time_s"].tolist() == (2.5 * np.arange(1452)).tolist()
    assert follows(rows["ball"], slice(6, 12)) > 0.6


@pytest.mark.parametrize(
    ("pixdim", "unit", "sidecar", "tr_s", "said"),
    [
        (720, "msec", None, 0.72, ""),
        (0.801, "unknown", None, 0.801, "has no unit of time"),
        (1, "sec", '\ufeff{"RepetitionTime": 2.5}', 2.5, "replaces the 1"),
        (2000, "sec", None, None, 'TR of 2000 s; write {"RepetitionTime": SECONDS} into a.json'),
        (1, "sec", '{"RepetitionTime": "2"}', None, "a.json: its RepetitionTime must be a number"),
    ],
)
def test_the_tr_is_the_sidecars_or_the_headers(tmp_path, caplog, pixdim, unit, sidecar, tr_s, said):
    caplog.set_level(logging.INFO, "knav")
    image = nibabel.Nifti1Image(moving()[0], LPS_TO_RAS @ moving()[1])
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = pixdim
    nibabel.save(image, tmp_path / "a.nii.gz")
    if sidecar:
        (tmp_path / "a.json").write_text(sidecar, encoding="utf-8")
    if tr_s:
        assert table(replayed(tmp_path / "a.nii.gz", motion=None) / "roi.tsv")["time_s"][1] == tr_s
        assert said in caplog.text
    else:
        with pytest.raises(InputError, match=said):
            replayed(tmp_path / "a.nii.gz")


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: (mosaics(), 1), "as a mosaic is, but neither"),
        (lambda: (mosaics(), 17), "no mosaic of 17 slices"),
        (
            lambda: ([mrd_image(moving()[0][..., [z], 0], (21.5, 23.5, z), 0) for z in range(9)], 1),
            "side by side",
        ),
        (lambda: ([*slices()[:26], mrd_image(np.ones((8, 8, 3), "f4"), (0, 0, 0), 1)], 26), "another matrix"),
    ],
)
def test_images_that_do_not_stack_are_refused(tmp_path, make, said):
    with pytest.raises(InputError, match=said):
        replayed(stream_file(tmp_path, *make()), roi=None)


@pytest.mark.parametrize("given", ["series", "series/0001.IMA"])
def test_dicom_is_refused_by_name_with_a_way_to_convert_it(tmp_path, given):
    (tmp_path / "series").mkdir()
    (tmp_path / "series/0001.IMA").write_bytes(bytes(128) + b"DICM" + bytes(100))
    (tmp_path / "k.toml").write_text(TOML)
    done = knav("replay", given, "--config", "k.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 2
    assert "DICOM, which knav does not read" in done.stderr
    assert "dcm2niix" in done.stderr


def test_nan_outside_a_mask_is_written_as_zero_and_is_no_damage(tmp_path):
    data = np.full((12, 12, 6, 3), np.nan, np.float32)
    data[3:9, 3:9, 1:5] = 100
    nibabel.save(nibabel.Nifti1Image(data, np.diag([4.0, 4, 4, 1])), path := tmp_path / "bold.nii")
    replay(path, validate({"images": {}}, None), out := tmp_path / "out", quiet=True)
    np.testing.assert_array_equal(nibabel.load(out / "images.nii.gz").get_fdata(), np.nan_to_num(data))
    assert json.loads((out / "images.json").read_text())["frames_with_nan"] == []


def test_a_poses_file_is_refused_for_images_that_have_no_readouts(tmp_path):
    columns = "scan_counter\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\n"
    (tmp_path / "poses.tsv").write_text(columns + "1\t5\t0\t0\t0\t0\t0\n")
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4, 2), np.float32), np.eye(4)), tmp_path / "a.nii")
    config = validate({"images": {"poses_file": str(tmp_path / "poses.tsv")}}, None)
    with pytest.raises(InputError, match=r"images\.poses_file.*reconstructed already"):
        replay(tmp_path / "a.nii", config, tmp_path / "out", quiet=True)
