"""Diffusion from raw EPI: knav's own images reach the ODFs, with the table from any of its sources."""

import html
import logging
import re
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pypulseq as pp
import pytest

from knav import InputError
from knav.diffusion import radial_table
from knav_server.config import parse_config
from knav_server.formats.gradient_tables import write_scheme
from knav_server.formats.mrd.header import parse_header
from knav_sim.converter import Played
from knav_sim.trajectories import hemispheres
from lab_sequences import MATRIX, SYSTEM, echo_train, excite, hard, label, prephase, trajectories, wait, write
from raw_dsi import STACK, crossing_errors_deg, replayed, simulated
from support import OBLIQUE, acquisition, header_xml, knav, table

TABLE = radial_table(24, 3, 4000)
SMALL = replace(STACK, matrix=24, slices=4, thickness_mm=8)


@cache
def turning(*, follows=False):
    return simulated(
        TABLE, SMALL, "turn", follows=follows, coils=1, snr=np.inf, navigator=hemispheres(30, 700)
    )


def test_the_crossing_comes_from_raw_k_space_while_the_head_turns(tmp_path, caplog):
    caplog.set_level(logging.INFO, "knav")
    out = replayed(tmp_path, *turning(), motion={})
    assert "warning" not in caplog.text
    assert nibabel.load(out / "images.nii.gz").shape == (24, 24, 4, len(TABLE))
    assert table(out / "diffusion.tsv")["volume"].tolist() == list(range(len(TABLE)))
    unturned = replayed(tmp_path, *turning(), motion={}, diffusion={"turn_bvecs": False})
    assert crossing_errors_deg(out).max() < 3 < crossing_errors_deg(unturned).min()


@pytest.mark.parametrize("realigns", [True, False])
def test_a_scanner_that_follows_turns_the_gradients_itself(tmp_path, realigns):
    out = replayed(tmp_path, *turning(follows=True), motion={}, images={"realign": realigns})
    assert crossing_errors_deg(out).max() < 3


def test_files_give_the_table_and_a_lost_volume_keeps_the_rows_in_step(tmp_path):
    xml, played = turning()
    bvals, bvecs, _ = map(str, write_scheme(TABLE, tmp_path / "dwi"))
    played = [each for each in played if each.acquisition.idx.contrast != 20]
    tables = {"motion": {}, "diffusion": {"bvals": bvals, "bvecs": bvecs}}
    out = replayed(tmp_path, re.sub(r"(?s)<diffusionDimension>.*</diffusion>", "", xml), played, **tables)
    assert table(out / "diffusion.tsv")["volume"].tolist() == [n for n in range(len(TABLE)) if n != 20]
    assert crossing_errors_deg(out).max() < 3


def test_weighting_is_no_receiver_fault_and_bids_takes_it_for_no_bold(tmp_path, caplog):
    caplog.set_level(logging.INFO, "knav")
    out = replayed(tmp_path, *simulated(radial_table(6, 2, 4000), SMALL, "still", coils=8, navigator=[]))
    assert "warning" not in caplog.text
    knav("bids", out, "--out", tmp_path / "bids", "--subject", "01", "--task", "dsi")
    assert list((tmp_path / "bids").rglob("*gfa_dwimap.nii.gz"))
    assert not list((tmp_path / "bids").rglob("*bold*"))


def test_a_reference_that_has_taken_a_row_of_the_table_is_an_error(tmp_path):
    stack = replace(SMALL, multiband=2, thickness_mm=24)
    xml, played = simulated(radial_table(6, 2, 1000), stack, "still", coils=8, navigator=[])
    for each in played:
        each.acquisition.clear_flag(20)
    with pytest.raises(InputError, match=r"took a row of the diffusion table; set input\.multiband = 2"):
        replayed(tmp_path, re.sub(r"(?s)<multiband>.*</multiband>", "", xml), played)


def stejskal_tanner(b, direction, *labels):
    """A spin-echo EPI whose two lobes last 10 ms and begin 14 ms apart."""
    flat_s, rise_s, apart_s = 9e-3, 1e-3, 14e-3
    timing = (flat_s + rise_s) ** 2 * (apart_s - (flat_s + rise_s) / 3) + rise_s**3 / 30
    timing -= (flat_s + rise_s) * rise_s**2 / 6
    hz_per_m = 1000 * np.sqrt(b / timing) / (2 * np.pi)
    strong = pp.Opts(max_grad=1e3, grad_unit="mT/m", max_slew=SYSTEM.max_slew)
    lobes = [
        pp.make_trapezoid(
            axis, amplitude=hz_per_m * share + 1e-6, flat_time=flat_s, rise_time=rise_s, system=strong
        )
        for axis, share in zip("xyz", direction, strict=True)
    ]
    weighting = [lobes, *hard(180, "refocusing"), *wait(seconds=2e-3), lobes]
    return [*excite(*labels), *weighting, *prephase(-MATRIX / 2), *echo_train(), *wait()]


@pytest.mark.parametrize("name", ["REP", "SET"])
def test_the_gradients_of_a_sequence_give_the_table(tmp_path, name):
    planned = radial_table(12, 2, 1000)
    rows = enumerate(zip(planned.bvals, planned.bvecs, strict=True))
    blocks = [block for n, row in rows for block in stejskal_tanner(*row, label(name, n))]
    fibre, played = np.array([0.6, 0.64, 0.48]), []
    for number, k in enumerate(trajectories(blocks)):
        b, direction = planned.bvals[number // MATRIX], planned.bvecs[number // MATRIX]
        blob = np.exp(-2 * (np.pi * 0.03) ** 2 * (k[:, :2] ** 2).sum(axis=1))
        data = blob[None] * np.exp(-b * (3e-4 + 1.4e-3 * (direction @ fibre) ** 2))
        played.append(Played(acquisition(data, frame=OBLIQUE, scan_counter=number + 1), 0.0))
    xml, path = header_xml((240, 240, 5), (12, 12, 1), segments=1), write(tmp_path, blocks)
    out = replayed(tmp_path, xml, played, trajectory={"file": str(path)})
    rows = table(out / "diffusion.tsv")
    np.testing.assert_allclose(rows["bval"], planned.bvals, 0.02, 2)
    cosines = np.vecdot(np.column_stack([rows[f"bvec_{axis}"] for axis in "xyz"]), planned.bvecs)
    assert np.abs(cosines[planned.weighted]).min() > 0.999
    peak = nibabel.load(out / "peaks_world.nii.gz").get_fdata()[6, 6, 0, :3] * [-1, -1, 1]
    assert abs(peak @ OBLIQUE.rotation @ fibre) / np.linalg.norm(peak) > np.cos(np.radians(4))


def test_a_sequence_without_weighting_is_refused(tmp_path):
    path = write(tmp_path, 2 * stejskal_tanner(0, (1, 0, 0)))
    config = parse_config(f'[images]\n[diffusion]\n[trajectory]\nfile = "{path.name}"', tmp_path)
    with pytest.raises(InputError, match=r"the sequence's diffusion table: .*; set diffusion\.bvals"):
        config.diffusion.gadget(config, parse_header(header_xml()), print)


@pytest.mark.parametrize(
    ("tables", "has_camera", "poses"),
    [
        ({"motion": {}}, False, "the navigators' poses"),
        ({"motion": {}}, True, "externally measured poses"),
        ({}, True, "externally measured poses"),
        ({}, False, None),
    ],
)
def test_the_methods_name_the_poses_that_were_used(tmp_path, tables, has_camera, poses):
    camera = tmp_path / "camera.csv"
    camera.write_text("scan_counter,trans_x,trans_y,trans_z,rot_x,rot_y,rot_z\n0,1,0,0,0,0,0.02\n")
    scan = simulated(radial_table(6, 2, 4000), SMALL, "still", coils=1, navigator=hemispheres(30, 700))
    out = replayed(tmp_path, *scan, **tables, images={"poses_file": str(camera)} if has_camera else {})
    report = html.unescape((out / "report.html").read_text(encoding="utf-8"))
    realigned = re.findall(r"realigned to the reference pose with ([^.]*)", report)
    rotated = re.findall(r"With ([^.]*), each volume was realigned and each b-vector was rotated", report)
    assert realigned == rotated == ([poses] if poses else [])
