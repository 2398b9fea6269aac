"""`knav bids`: what the validator, nilearn, FSL, SPM and ANTs make of an export."""

import gzip
import json
import logging
import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor, first_level_from_bids

from exports import GRID, bids_errors, correction, export, invoke, results, slab, written
from knav import RoiResult, Stimulus, Trigger
from knav.errors import InputError
from knav_server.formats.nifti import LPS_TO_RAS
from support import ROOT, STILL, pose, told

RELEASED = ROOT / "tests/released/0.1.0"
STEM = "sub-01_task-t_run-01"
BLOCKS = "[clean]\nstart_s = 1\nevents = [{onset = 14, duration = 16}, {onset = 54, duration = 16}]\n"


def derived(out, ending):
    return out / "derivatives/knav/sub-01/func" / f"{STEM}_{ending}"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(100, 0.5, shape)


def poses(heads, step_s):
    return [told(head, time_s=step_s * index) for index, head in enumerate(heads)]


def wander(count, seed=1):
    steps = np.random.default_rng(seed).normal(0, 0.1, (count, 2, 3))
    return [pose(*step) for step in steps]


def test_the_validator_passes_every_kind_of_scan_and_can_fail(tmp_path):
    lost = noise(6, 5, 3, 6)
    lost[:, :, 1, 2] = np.nan
    scans = [
        results(tmp_path / "echoes", BLOCKS.replace("14", "2"), images=[lost, noise(6, 5, 3, 6)]),
        results(tmp_path / "slice", images=[noise(6, 5, 1, 9)], tr_s=0.06, items=poses(wander(9), 0.06)),
        *(RELEASED / name for name in ("live", "diffusion", "from-reference", "from-sequence", "study")),
    ]
    nibabel.save(nibabel.Nifti1Image(noise(4, 4, 4), np.eye(4)), tmp_path / "T1.nii")
    name_t1(scans[1], tmp_path / "T1.nii")
    out = export(tmp_path / "bids", *scans, "--t1")
    invoke("bids", scans[1], "--out", out, "--subject", "02", "--session", "pre", "--task", "rest", "--t1")
    assert np.isfinite(nibabel.load(out / f"sub-01/func/{STEM}_bold.nii.gz").get_fdata()).all()
    assert pd.read_table(derived(out, "desc-confounds_timeseries.tsv")).filled.tolist() == [0, 0, 1, 0, 0, 0]
    assert (out / "sub-01/func/sub-01_task-t_acq-series2_run-01_bold.nii.gz").exists()
    assert (out / "sub-01/beh/sub-01_task-t_run-07_recording-roi_physio.tsv.gz").exists()
    assert (out / "sub-02/ses-pre/anat/sub-02_ses-pre_T1w.nii.gz").exists()
    (out / "sub-01/stray.txt").write_text("x")
    assert [(e["code"], e["location"]) for e in bids_errors(out)] == [("NOT_INCLUDED", "/sub-01/stray.txt")]


@pytest.mark.filterwarnings("ignore:.*(mask|Mask).*")
def test_nilearn_finds_the_activation_with_the_export_as_it_is(tmp_path):
    scans = []
    for run in range(2):
        data, times_s = noise(7, 6, 4, 45, seed=run), 4 + 2.0 * np.arange(45) + 0.375
        data[2, 4, 1] += 3 * compute_regressor([[15, 55], [16, 16], [1, 1]], "spm", times_s)[0][:, 0]
        items = poses(wander(190, run), 0.5)
        scans.append(results(tmp_path / f"scan{run}", BLOCKS, images=[data], start_s=4, items=items))
    out = export(tmp_path / "bids", *scans)
    (model,), (images,), (events,), (confounds,) = first_level_from_bids(
        out, "t", "scanner", derivatives_folder="derivatives/knav", mask_img="derivatives", hrf_model="spm"
    )
    assert (model.t_r, model.slice_time_ref) == (2, 0.1875)
    assert events[0].onset.tolist() == [11, 51]
    assert list(confounds[1]) == [
        *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
        "framewise_displacement",
    ]
    z = model.fit(images, events, confounds).compute_contrast(["task", "task"])
    assert np.argwhere(z.get_fdata() > 5).tolist() == [[2, 4, 1]]
    assert np.allclose(z.affine, LPS_TO_RAS @ GRID, atol=1e-4)


def test_confounds_average_the_navigators_of_each_volume(tmp_path):
    items = [told(pose(mm=(n, 0, 0)), "rejected" if n == 5 else "ok", 0.5 * n) for n in range(12)]
    scan = results(tmp_path / "scan", images=[noise(4, 4, 1, 3)], start_s=1.6, items=items)
    table = pd.read_table(derived(export(tmp_path / "bids", scan), "desc-confounds_timeseries.tsv"))
    assert table.trans_x.tolist() == [1.5, 5.5, 9.5]
    assert table.framewise_displacement.tolist() == [0, 4, 4]
    assert table.rejected.tolist() == [0, 0.25, 0]


def test_slices_go_side_by_side_and_a_lost_frame_keeps_its_row(tmp_path):
    frames = [
        RoiResult(scan_counter=n, time_s=0.1 + 0.25 * n, values={"v1": float(n)}, slice=n % 2)
        for n in (0, 1, 2, 3, 6, 7, 8, 9)
    ]
    scan = results(tmp_path / "scan", items=frames)
    for name in ("roi.tsv", "roi_confounds.tsv"):
        table = pd.read_table(scan / name)
        table.assign(slice=table.scan_counter % 2).to_csv(scan / name, sep="\t", index=False)
    path = export(tmp_path / "bids", scan) / f"sub-01/beh/{STEM}_recording-roi_physio.json"
    facts = json.loads(path.read_text())
    assert (facts["SamplingFrequency"], facts["StartTime"], facts["v1_slice1"]["Delay"]) == (2, 0.1, 0.25)
    assert facts["Columns"] == ["v1_slice0", "v1_slice1"]
    rows = gzip.decompress(path.with_suffix(".tsv.gz").read_bytes()).decode()
    assert rows == "0\t1\n2\t3\nn/a\tn/a\n6\t7\n8\t9\n"


def turn(first, second, angle):
    """The form of all of spm_matrix's and make_rot's factors: +sin in the first axis' row."""
    matrix = np.eye(4)
    matrix[np.ix_([first, second], [first, second])] = [
        [np.cos(angle), np.sin(angle)],
        [-np.sin(angle), np.cos(angle)],
    ]
    return matrix


def shift(mm):
    return nibabel.affines.from_matvec(np.eye(3), mm)


@pytest.mark.parametrize("handedness", [1, -1])
def test_fsl_and_spm_parameters_take_the_head_back_to_the_first_volume(tmp_path, handedness):
    heads, table_mm = [pose((1, 2, 0), (0, 1, 0)), pose((9, -14, 6), (3, -7, 5))], np.array([0, 0, -60.0])
    data, affine = np.zeros((8, 7, 5, 2)), GRID @ np.diag([1, handedness, 1, 1])
    data[1, 5, 3] = 1
    items = poses([heads[0]] * 4 + [heads[1]] * 4, 0.5)
    scan = results(tmp_path / "s", images=[data], start_s=0.7, items=items, affine=affine, table_mm=table_mm)
    out = export(tmp_path / "bids", scan)
    first, now = (LPS_TO_RAS @ shift(table_mm) @ head.matrix for head in heads)

    still, (*mm, a, b, c) = np.loadtxt(derived(out, "x").with_name(f"rp_{STEM}_motion.txt"))
    assert not still.any()
    assert np.allclose(shift(mm) @ turn(1, 2, a) @ turn(0, 2, b) @ turn(0, 1, c) @ now, first, atol=1e-5)

    # FSL's coordinates are voxels times their size, with x reversed in a right-handed image.
    image = nibabel.load(out / f"sub-01/func/{STEM}_bold.nii.gz")
    flip = shift([7, 0, 0]) @ np.diag([-1, 1, 1, 1]) if np.linalg.det(image.affine) > 0 else np.eye(4)
    scaled = np.diag([6, 5, 8, 1]) @ flip
    centre, to_fsl = (scaled @ [1, 5, 3, 1])[:3], scaled @ np.linalg.inv(image.affine)
    _, (a, b, c, *mm) = np.loadtxt(derived(out, "motion.par"))
    matrix = shift(centre + mm) @ turn(1, 2, a) @ turn(2, 0, b) @ turn(0, 1, c) @ shift(-centre)
    assert np.allclose(matrix @ to_fsl @ now, to_fsl @ first, atol=1e-4)


def test_a_second_export_adds_motion_at_another_tr_and_changes_nothing(tmp_path, caplog):
    scan = results(tmp_path / "scan", items=poses([pose(mm=(0, 0, n)) for n in range(100)], 0.06))
    out = export(tmp_path / "bids", scan)
    edited = out / f"sub-01/beh/{STEM}_recording-motion_physio.json"
    edited.write_text(edited.read_text() + "\n")
    before = contents(out)
    with caplog.at_level(logging.INFO, "knav"):
        export(out, scan, "--tr-s", "1.5")
    assert f"{edited.name} is kept" in caplog.text
    assert before.items() <= contents(out).items()
    assert len(contents(out)) == len(before) + 2
    assert np.loadtxt(derived(out, "desc-tr1500ms_motion.par"))[:, 5].tolist() == [0, -25, -50, -75]


def test_runs_are_added_and_never_replaced(tmp_path):
    scans = [results(tmp_path / f"live/scan{n}", items=poses(wander(5, n), 0.06)) for n in (2, 10)]
    out = export(tmp_path / "bids", scans[0])
    (out / "participants.tsv").write_bytes(b"participant_id\tage\r\nsub-01\t30\r\n")
    before = contents(out)
    with pytest.raises(InputError, match=f"already has {STEM}"):
        export(out, scans[1], "--run", "1")
    with pytest.raises(InputError, match="has no sessions"):
        export(out, scans[1], "--session", "b")
    assert contents(out) == before
    export(out, tmp_path / "live")
    assert before.items() <= contents(out).items()
    assert [path.name[14:20] for path in sorted(out.glob("sub-01/beh/*.gz"))] == ["run-01", "run-02"]
    invoke("bids", scans[1], "--out", out, "--subject", "sub-02", "--task", "t")
    assert (out / "participants.tsv").read_bytes() == b"participant_id\tage\r\nsub-01\t30\r\nsub-02\tn/a\r\n"


def test_a_study_gets_labels_from_its_paths_or_else_numbers(tmp_path):
    study, out = tmp_path / "study", tmp_path / "bids"
    for seed, name in enumerate(["Smith/a", "Smith/b", "sub-01_task-t_run-4"]):
        results(study / name, items=poses(wander(4, seed), 0.06))
    (study / "study.json").write_text("{}")
    invoke("bids", study, "--out", out, "--task", "t")
    results(study / "Abel", items=poses(wander(4, 9), 0.06))
    invoke("bids", study, "--out", out, "--task", "t")
    assert [path.name[:20] for path in sorted(out.glob("sub-*/beh/*.gz"))] == [
        f"sub-0{subject}_task-t_run-0{run}" for subject, run in ((1, 4), (2, 1), (2, 2), (3, 1))
    ]


def test_sent_events_join_the_configured_ones_on_the_images_clock(tmp_path):
    sent = [(15.0, "task"), (3.0, "rest"), (30.0, "-2"), (500.0, "task")]
    items = [Stimulus(time_s=t, duration_s=16.0, trial_type=name) for t, name in sent] + [Trigger(time_s=6.0)]
    scan = results(tmp_path / "scan", BLOCKS, images=[noise(4, 4, 1, 40)], start_s=4, items=items)
    out = export(tmp_path / "bids", scan)
    events = pd.read_table(out / f"sub-01/func/{STEM}_events.tsv")
    assert events.to_numpy().tolist() == [[11, 16, "task"], [26, 16, "-2"], [51, 16, "task"]]
    assert pd.read_table(derived(out, "desc-sent_events.tsv")).onset.tolist() == [11, -1, 26, 496]
    assert pd.read_table(derived(out, "desc-triggers_events.tsv")).onset.tolist() == [2]


def name_t1(scan, t1, matrix=STILL.matrix):
    for path in scan.glob("*.json"):
        if "configuration" in (facts := json.loads(path.read_text())):
            facts["configuration"]["anatomy"] = {"image": str(t1)}
            path.write_text(json.dumps(facts))
    (scan / "anatomy.json").write_text(json.dumps({"anatomy_to_scanner": matrix.tolist(), "image": str(t1)}))


def test_nothing_names_the_subject_and_the_t1_comes_only_on_request(tmp_path):
    nitransforms = pytest.importorskip("nitransforms")
    (tmp_path / "Smith.tsv").write_text("onset\tduration\n1\t2\n")
    t1 = nibabel.Nifti1Image(noise(4, 5, 6).astype(np.int16), GRID)
    t1.header["descrip"] = t1.header["aux_file"] = "Smith"
    t1.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"Smith"))
    nibabel.save(t1, tmp_path / "Smith.nii")
    toml, moved = '[clean]\nevents_file = "Smith.tsv"\n', pose((10, -5, 20), (4, 30, -9)).matrix
    scan = results(tmp_path / "Smith", toml, images=[noise(4, 4, 1, 3)], items=poses(wander(9), 0.5))
    name_t1(scan, tmp_path / "Smith.nii", moved)
    (scan / "report.html").write_text("Replay of Smith.h5")
    out = export(tmp_path / "bids", scan)
    assert not list(out.rglob("anat"))
    export(out, scan, "--t1")
    export(out, scan, "--t1", "--run", "2")
    (copy,) = map(nibabel.load, out.rglob("*_T1w.nii.gz"))
    assert np.array_equal(copy.dataobj, t1.dataobj)
    assert np.allclose(copy.affine, GRID, atol=1e-4)
    for path, raw in contents(out).items():
        raw = str(path.relative_to(out)).encode() + (gzip.decompress(raw) if path.suffix == ".gz" else raw)
        assert b"Smith" not in raw, path
        assert tmp_path.name.encode() not in raw, path
    transform = nitransforms.linear.load(derived(out, "from-T1w_to-scanner_mode-image_xfm.txt"), fmt="itk")
    assert np.allclose(transform.map([(moved @ [30, -20, 10, 1])[:3]]), [30, -20, 10], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("motion.tsv", lambda raw: raw[:-40], "as many cells"),
        ("motion.tsv", lambda raw: raw.replace(b"rot_x", b"x"), "needs a column rot_x"),
        (
            "motion.json",
            lambda raw: raw.replace(b'"format_version": 1', b'"format_version": 2'),
            "newer knav",
        ),
        ("images.json", lambda raw: raw.replace(b"realigned", b"x"), "not as knav wrote"),
        ("images.nii.gz", lambda raw: raw[:-900], "cannot be read"),
        ("anatomy.json", lambda _: b'{"anatomy_to_scanner": [1]}', "4 × 4"),
        ("INCOMPLETE", lambda _: b"", "did not finish"),
    ],
)
def test_a_damaged_scan_is_named_and_the_others_are_exported(tmp_path, name, damage, cause):
    bad = results(tmp_path / "bad", images=[noise(8, 8, 2, 4)], items=poses(wander(9), 0.5))
    shutil.copytree(bad, tmp_path / "good")
    (bad / name).touch()
    (bad / name).write_bytes(damage((bad / name).read_bytes()))
    with pytest.raises(InputError, match=f"bad.*{cause}.*1 of 2"):
        export(tmp_path / "bids", bad, tmp_path / "good")
    assert not [
        path for path in (tmp_path / "bids").rglob("*") if "run-02" in path.name or "partial" in path.name
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--task", "t"], "give --subject"),
        (["--task", "a_b", "--subject", "1"], "letters and digits"),
        (["--task", "t", "--subject", "1", "--events", "none.tsv"], "none.tsv"),
        (["--task", "t", "--subject", "1", "--out", RELEASED], "is not empty"),
    ],
)
def test_bad_options_are_refused(tmp_path, words, cause):
    with pytest.raises(InputError, match=cause):
        invoke("bids", RELEASED / "live", "--out", tmp_path / "bids", *words)


def anat(out, subject="01"):
    return sorted(path.name for path in (out / f"sub-{subject}/anat").iterdir() if path.suffix != ".json")


def structural(folder, seed=0):
    """A corrected slab with its navigators' poses."""
    results(folder, items=poses(wander(9), 0.5))
    written(folder, [slab(noise(6, 5, 4, seed=seed), correction(noise(6, 5, 4, seed=9)))])
    return folder


def test_structural_scans_are_anatomy_that_the_validator_passes(tmp_path):
    out, moved, echoes = tmp_path / "bids", structural(tmp_path / "moved"), tmp_path / "sub-01_MEGRE"
    written(echoes, [slab(noise(6, 5, 4) + n, number=n) for n in range(2)], "<TE>9</TE><TE>4</TE>")
    bold = results(tmp_path / "bold", images=[noise(6, 5, 3, 4)])
    export(out, moved, bold, "--suffix", "T1w")
    invoke("bids", structural(tmp_path / "other", 1), "--out", out, "--subject", "01", "--suffix", "T2w")
    invoke("bids", echoes, "--out", out)
    assert anat(out) == [
        *(f"sub-01_rec-{rec}corrected_run-01_{name}.nii.gz" for rec in ("", "un") for name in ("T1w", "T2w")),
        *(f"sub-01_run-01_echo-{echo}_MEGRE.nii.gz" for echo in (1, 2)),
    ]
    assert (out / f"sub-01/func/{STEM}_bold.nii.gz").exists()
    for name, data, is_corrected in (
        ("rec-corrected_run-01_T1w", noise(6, 5, 4), True),
        ("rec-uncorrected_run-01_T1w", noise(6, 5, 4, seed=9), False),
        ("run-01_echo-1_MEGRE", noise(6, 5, 4) + 1, False),
    ):
        image = nibabel.load(out / f"sub-01/anat/sub-01_{name}.nii.gz")
        facts = json.loads((out / f"sub-01/anat/sub-01_{name}.json").read_text())
        np.testing.assert_array_equal(image.get_fdata(), data.astype(np.float32))
        np.testing.assert_allclose(image.affine, LPS_TO_RAS @ GRID, atol=1e-4)
        assert (facts["RetrospectiveMotionCorrection"], facts["MRAcquisitionType"]) == (is_corrected, "3D")
    assert facts["EchoTime"] == 0.004
    derivatives = out / "derivatives/knav"
    motion = pd.read_table(derivatives / "sub-01/anat/sub-01_run-01_mod-T1w_desc-motion_timeseries.tsv")
    np.testing.assert_allclose(motion.trans_x, pd.read_table(moved / "motion.tsv").trans_x)
    assert not bids_errors(out)
    assert not bids_errors(derivatives)


def test_anatomy_is_exported_once_and_takes_the_next_free_run(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    out, scan = tmp_path / "bids", structural(tmp_path / "scans/a")
    export(out, scan)
    assert "--suffix exports a structural scan as anatomy" in caplog.text
    assert not (out / "sub-01/anat").exists()
    before = contents(export(out, scan.parent, "--suffix", "T1w"))
    assert contents(export(out, scan.parent, "--suffix", "T1w")) == before
    structural(tmp_path / "scans/b", 1)
    export(out, scan.parent, "--suffix", "T1w")
    assert [name for name in anat(out) if "rec-corrected" in name] == [
        f"sub-01_rec-corrected_run-0{run}_T1w.nii.gz" for run in (1, 2)
    ]
    assert "--suffix T1w is given to 2 structural scans" in caplog.text
    assert "warning" not in caplog.text


@pytest.mark.parametrize(
    ("volumes", "words", "message"),
    [
        ([noise(6, 5, 4)], [], r"is a structural scan, so give --suffix \(T1w, "),
        ([noise(6, 5, 4)], ["--task", "t"], "no time series; --suffix exports"),
        ([noise(6, 5, 4)], ["--suffix", "t1"], "--suffix 't1': must be one of T1w, "),
        ([noise(6, 5, 4)], ["--suffix", "MEGRE"], "not one of several echoes"),
        ([noise(6, 5, 4) * np.nan], ["--suffix", "T1w"], "are NaN"),
        ([noise(6, 5, 4)] * 2, ["--suffix", "T1w"], "is no structural scan"),
        ([noise(6, 5, 1)], ["--suffix", "T1w"], "is no structural scan"),
    ],
)
def test_a_suffix_is_never_guessed_and_must_suit_the_scan(tmp_path, volumes, words, message):
    written(tmp_path / "scan", [slab(data, repetition=index) for index, data in enumerate(volumes)])
    with pytest.raises(InputError, match=message):
        invoke("bids", tmp_path / "scan", "--out", tmp_path / "bids", "--subject", "01", *words)
    assert not list(tmp_path.glob("bids/sub-*"))
