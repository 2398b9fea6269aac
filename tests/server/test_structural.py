"""An accelerated slab of a head that moves under fixed coils, with its poses from a file."""

import json

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, zoom

import scans
import wandering
from knav import InputError
from knav.images.gadget import ImagesGadget
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.images.slab import moving
from knav.images.slab.verdict import Variation, is_better
from knav_server import open_results
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.poses import read_poses
from knav_server.formats.raw import open_raw
from knav_server.intake.readouts import Intake
from knav_sim.motion import wander
from structural import in_head, nrmse
from support import knav, notices, pose

LAYOUT = wandering.Layout((40, 48, 36), 8, 5)
POSES = wander(len(LAYOUT.lines), 4.0, np.random.default_rng(3))
SLOW = wander(len(LAYOUT.lines), 0.5, np.random.default_rng(1))
HEADER = "scan_counter\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\n"


@scans.once
def slabs(folder):
    at = np.moveaxis(np.indices((36, 44, 32)), 0, -1) - [18, 22, 15]
    texture = 1 + 0.5 * np.sign(gaussian_filter(np.random.default_rng(0).normal(size=at.shape[:3]), 1.2))
    head = zoom(texture * (np.linalg.norm(at / [14, 18, 14], axis=-1) < 1), 5, order=0)
    head, series = wandering.head_on_grid(head, LAYOUT), wandering.coil_series(LAYOUT)
    np.save(folder / "truth.npy", true := wandering.truth(head, series))
    for name, poses in ("still", np.tile(np.eye(4), (len(POSES), 1, 1))), ("moving", POSES), ("slow", SLOW):
        wandering.add_noise(samples := wandering.signal(head, series, LAYOUT, poses), true, 0)
        wandering.write_raw(folder / f"{name}.h5", samples, LAYOUT)


def error(image):
    return nrmse(image, true := np.load(slabs() / "truth.npy"), in_head(true))


def made(name, poses, folder):
    wandering.write_poses(folder / "poses.tsv", poses, LAYOUT)
    gadget = ImagesGadget(ImagesSettings(), poses=read_poses(folder / "poses.tsv"))
    with open_raw(slabs() / f"{name}.h5") as file:
        intake = Intake(parse_header(file.xml), InputSettings(), {"imaging"}, lambda _: None, lines=True)
        gadget.on_header(intake.header)
        readouts = (each for item in file for each in intake.resolved(intake.interpret(item)))
        results = [*(result for each in readouts for result in gadget.on_readout(each)), *gadget.on_close()]
    (volume,) = [each for each in results if isinstance(each, SeriesVolume)]
    return volume, notices(results)


def test_a_replay_with_a_poses_file_writes_both_images(tmp_path):
    wandering.write_poses(tmp_path / "poses.tsv", POSES, LAYOUT)
    (tmp_path / "k.toml").write_text('[images]\nposes_file = "poses.tsv"\n')
    done = knav("replay", slabs() / "moving.h5", "--config", "k.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    after, before = (nibabel.load(tmp_path / f"out/images{end}.nii.gz") for end in ("", "_uncorrected"))
    np.testing.assert_equal(open_results(tmp_path / "out").images[0].uncorrected, before.get_fdata())
    assert error(after.get_fdata()[..., 0]) < 0.05 < 0.2 < error(before.get_fdata()[..., 0])
    np.testing.assert_allclose(after.affine[:3, :3], np.diag([-5, -5, 5]), atol=1e-6)
    assert json.loads((tmp_path / "out/images.json").read_text())["motion_correction"][0]["applied"]


def test_poses_that_the_data_contradict_leave_a_still_head_alone(tmp_path):
    volume, said = made("still", POSES, tmp_path)
    assert not volume.correction.is_applied
    assert error(volume.data) < 0.015
    assert "no better than a still head" in said


def test_a_slow_drift_is_believed_though_the_data_cannot_confirm_it(tmp_path):
    volume, said = made("slow", SLOW, tmp_path)
    assert error(volume.data) < 0.5 * error(volume.correction.uncorrected)
    assert "not used" not in said


@pytest.mark.parametrize(
    ("blur", "misfit", "variation", "expected"),
    [
        (0.0, 1.05, Variation(0.3, 0.03), True),
        (0.0, 1.05, Variation(0.3, 0.42), False),
        (0.0, 0.9, Variation(0.3, 0.42), True),
        (0.0, 1.05, Variation(0.08, 0.01), False),
        (0.0, 1.5, Variation(2.0, 0.2), False),
        (-0.6, 1.5, Variation(2.0, 0.2), True),
        (-0.6, 4.0, Variation(2.0, 0.2), False),
        (0.6, 1.0, Variation(2.0, 0.2), False),
        (0.6, None, Variation(2.0, 0.2), False),
        (-0.6, None, Variation(2.0, 0.2), True),
    ],
)
def test_poses_are_judged_by_misfit_sharpness_and_jitter(blur, misfit, variation, expected):
    true = np.load(slabs() / "truth.npy")
    corrected, uncorrected = (gaussian_filter(true, max(width, 0)) for width in (blur, -blur))
    assert is_better(corrected, uncorrected, misfit, variation) is expected


def test_counters_that_end_long_before_the_scan_get_a_notice(tmp_path):
    assert "counters are the scan's" in made("moving", POSES[:3], tmp_path)[1]
    assert "counters are the scan's" not in made("moving", POSES, tmp_path)[1]


def test_the_corrected_raw_file_takes_the_poses_of_a_file(tmp_path):
    wandering.write_poses(tmp_path / "poses.tsv", POSES, LAYOUT)
    (tmp_path / "k.toml").write_text('[images]\nposes_file = "poses.tsv"\n')
    first = "replay", slabs() / "moving.h5", "--config", "k.toml", "--out", "out", "--corrected", "c.h5"
    for words in first, ("replay", "c.h5", "--config", "c.h5.toml", "--out", "again"):
        done = knav(*words, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    paths = tmp_path / "again/images.nii.gz", tmp_path / "out/images_uncorrected.nii.gz"
    after, before = (error(nibabel.load(path).get_fdata()[..., 0]) for path in paths)
    assert after < 0.5 * before


def test_the_solver_goes_on_until_it_has_settled(tmp_path, monkeypatch):
    """Without its preconditioner it needs many more steps, as it does for a centre that is undersampled."""
    usual = made("moving", POSES, tmp_path)[0].data
    monkeypatch.setattr(moving, "_preconditioner", lambda motion, power, support: support.__mul__)
    monkeypatch.setattr(moving, "MAX_ROUNDS", 0)
    settled = made("moving", POSES, tmp_path)[0].data
    monkeypatch.setattr(moving, "MAX_STEPS", 4)
    cut_short = made("moving", POSES, tmp_path)[0].data
    assert error(settled) < 1.2 * error(usual) < error(cut_short)


def test_refinement_takes_out_some_of_the_poses_noise(tmp_path, monkeypatch):
    random = np.random.default_rng(1)
    noisy = np.array([pose(*random.normal(0, 0.2, (2, 3))).matrix @ each for each in POSES])
    exact, refined = (made("moving", poses, tmp_path)[0].data for poses in (POSES, noisy))
    monkeypatch.setattr(moving, "MAX_ROUNDS", 0)
    as_given = made("moving", noisy, tmp_path)[0].data
    assert nrmse(refined, exact, in_head(exact)) < 0.85 * nrmse(as_given, exact, in_head(exact))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\t0\t0\t0\t0\t0\t0\n", "has no header row with scan_counter, trans_x"),
        (HEADER, "holds no rows"),
        (HEADER + "1\t0\t0\t0\t3\t0\t0\n", "line 2.*must be in radians"),
        (HEADER + "1.5\t0\t0\t0\t0\t0\t0\n", "line 2.*whole scan_counter"),
        (HEADER + "5\t0\t0\t0\t0\t0\t0\n" * 2, "line 3.*must rise"),
    ],
)
def test_a_bad_poses_file_is_refused_by_its_cause(text, cause, tmp_path):
    (tmp_path / "poses.tsv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_poses(tmp_path / "poses.tsv")


def test_the_motion_table_of_a_scan_is_a_poses_file():
    poses = read_poses(scans.replayed("golden_angle") / "motion.tsv")
    np.testing.assert_allclose(poses[-1].pose.matrix, pose((1, -0.5, 2), (1, 2, -0.5)).matrix, atol=0.02)
