"""`knav activation` and `knav region`: the GLM against nilearn, and a mask that the next run uses."""

import json
import tomllib

import nibabel
import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix, run_glm

from activation import blocks, haxby, knav_z, nilearn_z, null_noise
from exports import GRID, invoke, results
from knav.activation import glm
from knav.clean import Event
from knav.errors import InputError
from knav_server.commands import region
from knav_server.config import parse_config
from knav_server.formats.nifti import LPS_TO_RAS
from knav_server.sources.replay import replay
from knav_sim.trajectories import spiral
from support import OBLIQUE, acquisition, ball, header_xml, pose, signal, table, told, write_raw

ONSETS = {"left": [10, 70, 130], "right": [40, 100, 160]}
TO_SCANNER = pose((15, -10, 20), (20, -30, 8)).matrix


def test_the_response_is_nilearns():
    times_s, rows = np.arange(0, 80, 0.5), [(3, 10, 1), (8, 2, -0.5), (40, 25, 2)]
    own = glm.response([Event(onset=a, duration=b, modulation=c) for a, b, c in rows], times_s)
    assert np.allclose(own, compute_regressor(np.transpose(rows), "spm", times_s)[0][:, 0], atol=0.02)


def test_the_fit_is_generalised_least_squares_with_cosine_drift(monkeypatch):
    random, times_s = np.random.default_rng(0), 3.0 * np.arange(100)
    tasks = np.column_stack([blocks(times_s, 40), blocks(times_s, 66)])
    others = random.normal(size=(100, 3))
    data = 50 + random.normal(size=(100, 8)) + np.outer(tasks[:, 0] + others[:, 1], np.arange(8) / 4)
    band = glm.CosineBand.of(100, 3.0, 128)
    design = glm.Design.of(band, tasks, np.array([1.0, -1]), others)
    regressors = np.column_stack([tasks, others, times_s / 300])
    matrix = make_first_level_design_matrix(times_s, add_regs=regressors, high_pass=1 / 128).to_numpy()
    # Of all noise models, the most coloured. In time, its whitening is a dense matrix.
    power = list(glm.noise_spectra(band))[-1]
    monkeypatch.setattr(glm, "noise_spectra", lambda _: [power])
    cosines = np.cos(np.pi * np.outer(np.arange(100), np.arange(100) + 0.5) / 100)
    whitening = cosines.T @ (np.append(np.ones(band.first), power**-0.5)[:, None] * cosines)
    weights = np.append([1, -1], np.zeros(matrix.shape[1] - 2))
    slow = compute_contrast(*run_glm(whitening @ data, whitening @ matrix, "ols"), weights)
    z, effect = glm.fit(design, band.coefficients(data), np.ones((2, 4, 1), bool), np.ones(3))
    assert np.allclose(z, slow.z_score(), atol=1e-5)
    assert np.allclose(effect, slow.effect_size(), atol=1e-6)


def test_noise_at_a_tr_of_60_ms_gives_a_standard_normal_z():
    times_s, mask = 0.06 * np.arange(2000), np.ones((30, 30, 1), bool)
    data, task = null_noise(times_s, mask.size, np.random.default_rng(1)), blocks(times_s, 30)
    assert 0.85 < knav_z(data, task, 0.06, mask, (6, 6, 6)).std() < 1.15
    assert nilearn_z(data[:, :100], task, 0.06).std() > 1.5


def test_z_keeps_rising_where_p_underflows():
    z = glm.z_of_t(np.geomspace(1, 1e4, 50), 600)
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()


def test_measured_runs_give_nilearns_map(data):
    runs, tasks, mask, voxel_mm = haxby(data)
    own, other = knav_z(runs[0], tasks[0], 2.5, mask, voxel_mm), nilearn_z(runs[0], tasks[0], 2.5)
    assert np.corrcoef(own, other)[0, 1] > 0.9
    assert own.max() == pytest.approx(other.max(), rel=0.2)


@pytest.fixture
def localiser(tmp_path, monkeypatch):
    """`left` raises a row of four voxels, `right` a pair; one voxel follows a nod that resembles `left`."""
    monkeypatch.chdir(tmp_path)
    random, times_s = np.random.default_rng(2), 2.0 * np.arange(100)
    left, right = (
        compute_regressor([onsets, [15] * 3, [1] * 3], "spm", times_s + 1 / 3)[0][:, 0]
        for onsets in ONSETS.values()
    )
    nod = left + random.normal(0, 0.5, 100)
    data = random.normal(200, 1, (12, 10, 3, 100))
    data[2:6, 3, 1] += np.outer([6, 16, 10, 4], left)
    data[9, 7:9, 2] += 6 * right
    data[7, 0, 0] += 20 * nod
    data[0], data[:, :, 0, 50] = 1, np.nan
    items = [told(pose((angle, 0, 0)), time_s=time_s) for angle, time_s in zip(nod, times_s, strict=True)]
    rows = [f'{{onset = {t}, duration = 15, trial_type = "{name}"}}' for name in ONSETS for t in ONSETS[name]]
    return results(tmp_path / "loc", f"[clean]\nevents = [{', '.join(rows)}]", images=[data], items=items)


@pytest.fixture
def chosen(localiser, capsys, monkeypatch):
    """Runs `knav region`, and gives the table that it prints and the voxels of its mask."""
    monkeypatch.setattr(region, "draw", lambda path, *_, **__: path.touch())
    monkeypatch.setattr("knav_server.commands.activation.mapping.draw", region.draw)

    def run(*words):
        capsys.readouterr()
        invoke("region", localiser, "--overwrite", *words)
        (printed,) = tomllib.loads(capsys.readouterr().out)["roi"]["regions"]
        return printed, np.argwhere(nibabel.load(printed["mask"]).get_fdata()).tolist()

    return run


def test_a_contrast_has_its_sign_and_size_and_motion_is_no_activation(localiser):
    invoke("activation", localiser, "--condition", "Left", "--versus", "right")
    z, percent = (nibabel.load(localiser / f"activation{end}.nii.gz").get_fdata() for end in ("", "_percent"))
    assert np.argwhere(z > 4.5).tolist() == [[x, 3, 1] for x in range(2, 6)]
    assert np.argwhere(z < -4.5).tolist() == [[9, 7, 2], [9, 8, 2]]
    assert percent[3, 3, 1] == pytest.approx(8, abs=0.6)
    assert not z[0].any()
    assert (localiser / "activation.png").read_bytes().startswith(b"\x89PNG")


def test_each_way_to_choose_voxels(chosen, tmp_path):
    row, pair = [[x, 3, 1] for x in range(2, 6)], [[9, 7, 2], [9, 8, 2]]
    assert chosen()[1] == row
    assert chosen("--voxels", 2)[1] == row[1:3]
    assert chosen("--all-clusters", "--threshold", 4)[1] == row + pair
    assert chosen("--all-clusters", "--voxels", 1)[1] == row[1:2]
    assert chosen("--near-mm", *(GRID @ [10, 8, 2, 1])[:3], "--threshold", 4)[1] == pair
    atlas = np.ones((24, 20, 6), np.uint8)
    atlas[16:, 16:] = 7
    halved = nibabel.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    nibabel.save(nibabel.Nifti1Image(atlas, LPS_TO_RAS @ GRID @ halved), tmp_path / "atlas.nii")
    assert chosen("--within", "atlas.nii", "--label", 7)[1] == pair[1:]
    printed, _ = chosen("--weighted", "--name", "größe/1")
    weights = nibabel.load(printed["mask"]).get_fdata()[2:6, 3, 1]
    assert (printed["name"], printed["weighted"], weights.max()) == ("größe/1", True, 1)
    assert weights.argsort().tolist() == [3, 0, 2, 1]
    for words, cause in (
        (["--threshold", 90], "the highest has z"),
        (["--near-mm", 0, 0, 150], "mm from it"),
        (["--within", "atlas.nii"], "choose with --label"),
        (["--within", "atlas.nii", "--label", 3], "no voxel of label 3"),
        (["--space", "anatomy"], r"with \[anatomy\]"),
        (["--name", "time_s"], "--name"),
    ):
        with pytest.raises(InputError, match=cause):
            chosen(*words)
    with pytest.raises(InputError, match="--overwrite"):
        invoke("region", tmp_path / "loc")


def test_with_anatomy_the_mask_is_in_the_t1s_space(localiser, chosen):
    (localiser / "anatomy.json").write_text(json.dumps({"anatomy_to_scanner": TO_SCANNER.tolist()}))
    in_t1 = np.linalg.inv(TO_SCANNER) @ LPS_TO_RAS @ GRID
    printed, voxels = chosen("--near-mm", *(in_t1 @ [9, 7, 2, 1])[:3], "--space", "anatomy", "--threshold", 4)
    assert voxels == [[9, 7, 2], [9, 8, 2]]
    assert np.allclose(nibabel.load(printed["mask"]).affine, in_t1, atol=1e-4)
    assert chosen("--within", printed["mask"], "--out", "again.nii")[1] == voxels
    with pytest.raises(InputError, match="needs --space"):
        chosen("--near-mm", 0, 0, 0)


def test_what_cannot_be_fitted_is_refused(localiser, tmp_path):
    (tmp_path / "twice.tsv").write_text("onset\tduration\ttrial_type\n10\t20\ta\n10\t20\tb\n")
    (tmp_path / "ms.tsv").write_text("onset\tduration\n10000\t20000\n")
    (tmp_path / "activation.png").write_text("mine")
    for words, cause in (
        ([localiser, "--condition", "up"], "the scan has 'left', 'right'"),
        ([localiser, "--condition", "left", "--versus", "left"], "different trial types"),
        ([localiser, "--events", "twice.tsv"], "cannot be told from each other"),
        ([localiser, "--events", "ms.tsv"], "no task events"),
        ([localiser, "--discard", 94], "too few"),
        ([localiser, "--out", tmp_path], "not part of a map by knav"),
        ([results(tmp_path / "bare", items=[told(OBLIQUE)])], r"an \[images\] table"),
    ):
        with pytest.raises(InputError, match=cause):
            invoke("activation", *words)


def test_a_slices_localiser_gives_the_region_of_the_next_run(tmp_path, capsys):
    random, k, times_s = np.random.default_rng(3), spiral(samples=1200), np.arange(50.0)
    place, task = OBLIQUE.apply(np.array([35.0, -20, 0])), blocks(times_s, 24)
    head = signal(lambda k: ball(k, OBLIQUE.translation_mm, 90), k, frame=OBLIQUE)
    spot = signal(lambda k: ball(k, place, 18), k, frame=OBLIQUE)
    frames = [
        acquisition(
            head + 0.5 * level * spot + random.normal(0, 150, (*head.shape, 2)) @ [1, 1j],
            k,
            OBLIQUE,
            idx={"repetition": n},
            scan_counter=n + 1,
            acquisition_time_stamp=1000 + 400 * n,
            sample_time_us=8,
        )
        for n, level in enumerate(task)
    ]
    raw = write_raw(tmp_path / "raw.h5", header_xml(), frames)
    (tmp_path / "blocks.txt").write_text("5 12 1\n29 12 1\n")
    replay(raw, parse_config("[images]", tmp_path), tmp_path / "loc", quiet=True)
    invoke("activation", tmp_path / "loc", "--events", tmp_path / "blocks.txt")
    capsys.readouterr()
    invoke("region", tmp_path / "loc", "--voxels", 6, "--weighted", "--out", tmp_path / "mask.nii.gz")
    mask = nibabel.load(tmp_path / "mask.nii.gz")
    centre = LPS_TO_RAS @ mask.affine @ [*np.argwhere(mask.get_fdata()).mean(axis=0), 1]
    assert np.linalg.norm(centre[:3] - place) < 7
    replay(raw, parse_config(capsys.readouterr().out, tmp_path), tmp_path / "next", quiet=True)
    values = table(tmp_path / "next/roi.tsv")["localiser"]
    # The spot is 30 mm deep where the head is 156 mm deep, and it rises by half.
    assert np.polyfit(task, values / values[0], 1)[0] == pytest.approx(0.096, rel=0.25)
