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
HEADER = "scan_counter\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z\n"


@scans.once
def slabs(folder):
    at = np.moveaxis(np.indices((36, 44, 32)), 0, -1) - [18, 22, 15]
    texture = 1 + 0.5 * np.sign(gaussian_filter(np.random.default_rng(0).normal(size=at.shape[:3]), 1.2))
    head = zoom(texture * (np.linalg.norm(at / [14, 18, 14], axis=-1) < 1), 5, order=0)
    head, series = wandering.head_on_grid(head, LAYOUT), wandering.coil_series(LAYOUT)
    np.save(folder / "truth.npy", true := wandering.truth(head, series))
    for name, poses in ("still", np.tile(np.eye(4), (len(POSES), 1, 1))), ("moving", POSES):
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
    assert error(after.get_fdata()[..., 0]) < 0.05 < 0.2 < error(before.get_fdata()[..., 0])
    np.testing.assert_allclose(after.affine[:3, :3], np.diag([-5, -5, 5]), atol=1e-6)
    assert json.loads((tmp_path / "out/images.json").read_text())["motion_correction"][0]["applied"]


def test_poses_that_the_data_contradict_leave_a_still_head_alone(tmp_path):
    volume, said = made("still", POSES, tmp_path)
    assert not volume.correction.is_applied
    assert error(volume.data) < 0.015
    assert "no better than a still head" in said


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
