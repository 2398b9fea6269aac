"""`knav demo`, and whether its comparison is a fair one."""

import base64
import re

import numpy as np
from PIL import Image

from knav_server import read_readouts
from knav_server.commands.demo import experiment
from knav_server.commands.demo.comparison import Comparison
from knav_sim.motion import RESTLESS_AFTER_S
from support import knav, miss, poses_of, table

EARLIER = "motion.tsv motion.json roi.tsv roi.json reference.npz truth.tsv truth.json report.html"


def test_the_demo_shows_what_correction_gains_in_place_of_an_earlier_one(tmp_path):
    out = tmp_path / "here"
    (out / "uncorrected").mkdir(parents=True)
    for name in [*EARLIER.split(), "uncorrected/roi.tsv"]:
        (out / name).write_text("earlier")

    done = knav("demo", "--out", "here", "--duration-s", 4.8, cwd=tmp_path)

    assert done.returncode == 0, done.stderr
    assert "filters for slice" not in done.stderr
    assert re.search(r"Pose error.*RMS 0\.0\d+° and 0\.0\d+ mm(?s:.*)Pose latency: +median", done.stdout)
    assert re.search(r"^Pace: +ended \d+ ms behind the scan's clock$", done.stdout, re.MULTILINE)
    assert re.search(
        r"^Slowest answer: +[\d.]+ ms; \d+ of 80 .* repetition's 120 ms$", done.stdout, re.MULTILINE
    )
    motion, truth = table(out / "motion.tsv"), table(out / "truth.tsv")
    assert max(max(miss(*pair)) for pair in zip(poses_of(motion), poses_of(truth), strict=True)) < 0.2
    assert np.degrees(truth["followed_rot_z"]).max() > 3
    assert len(table(out / "roi.tsv")["visual"]) == len(truth["visual"]) == 40
    assert not (out / "uncorrected" / "motion.tsv").exists()

    found = Comparison.read(out, out / "uncorrected")
    for error in (found.image_error_percent, found.signal_error_percent):
        assert error(found.corrected) < error(found.uncorrected) / 2

    with Image.open(out / "demo.png") as picture:
        assert picture.size == (1500, 900)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index(base64.b64encode((out / "demo.png").read_bytes()).decode()) < page.index("<dl>")
    assert "Rotation less the truth" in page
    assert not re.search(r'https?:|src="(?!data:)', page)


def test_the_demo_keeps_a_folder_that_only_has_the_name_of_its_own(tmp_path):
    (tmp_path / "uncorrected").mkdir()
    done = knav("demo", "--out", tmp_path)
    assert done.returncode == 2
    assert "already holds results that are no demo's (uncorrected)" in done.stderr


def test_the_demo_lasts_twelve_seconds_or_a_minute_with_the_dashboard(monkeypatch):
    asked = []
    monkeypatch.setattr("knav_server.commands.demo.run_demo", lambda *given: asked.append(given[1:]) or {})
    assert knav("demo").returncode == knav("demo", "--dashboard").returncode == 0
    assert asked == [(12, None), (60, 0)]


def test_both_scans_have_the_same_samples_until_the_scanner_follows_the_head(tmp_path):
    scans = experiment.Experiment(tmp_path / "demo.seq", 2.0)
    scans.record_uncorrected(tmp_path / "raw.h5")
    uncorrected = [each.data for each in read_readouts(tmp_path / "raw.h5") if each.role == "imaging"]
    scanner = scans.scanner
    assert scanner.time_s(len(uncorrected) - 1) > RESTLESS_AFTER_S
    for repetition, data in enumerate(uncorrected):
        assert list(scanner.navigator(repetition))
        (played,) = scanner.imaging(repetition)
        assert np.array_equal(played.acquisition.data, data)


def test_without_nibabels_example_the_head_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment, "EXAMPLE_BRAIN", tmp_path / "none.nii.gz")
    monkeypatch.delattr(experiment, "head_with_example_brain")
    scans = experiment.Experiment(tmp_path / "demo.seq", 1.0)
    assert not scans.has_measured_brain
    assert np.abs(next(scans.scanner.imaging(0)).acquisition.data).max() > 0
