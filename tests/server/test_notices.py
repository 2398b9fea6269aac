"""Which notices reach the terminal, and that a scan's folder and its report keep them all."""

import html

import nibabel
import numpy as np
import pytest

import scans
from knav import Notice
from knav_server import open_results, replay
from knav_server.system.notices import MOST_ALIKE, NoticeFilter
from support import STILL, exchange, header_xml, knav, scan, served, stream, wait_until, write_raw


def printed(text):
    return [line.partition("notice: ")[2] for line in text.splitlines() if "notice: " in line]


@scans.once
def rehearsal(folder):
    """The default sequence and its simulation, with what the two commands printed in `log.txt`."""
    commands = ("sequence --out knav.seq --repetitions 8", "simulate --sequence knav.seq --bare --out raw.h5")
    (folder / "log.txt").write_text("".join(scans.run(folder, each).stderr for each in commands), "utf-8")


def test_a_sound_replay_prints_no_notice_and_keeps_them_for_the_report_and_verbose(tmp_path):
    folder, command = rehearsal(), "replay raw.h5 --config knav.toml --out"
    assert printed((folder / "log.txt").read_text("utf-8")) == []
    assert printed(scans.run(folder, f"{command} {tmp_path / 'plain'}").stderr) == []
    verbose = printed(scans.run(folder, f"{command} {tmp_path / 'verbose'} --verbose").stderr)
    assert [text.split()[0] for text in verbose] == ["gradients", "input.tick_ms", "filters"]
    assert open_results(tmp_path / "plain").notices == tuple(Notice(t, is_routine=True) for t in verbose)
    report = (tmp_path / "plain/report.html").read_text(encoding="utf-8")
    assert [text for text in verbose if html.escape(text) not in report] == []


@pytest.mark.parametrize("flags", [[], ["--verbose"]])
def test_a_sound_live_scan_prints_its_notices_only_if_verbose(tmp_path, flags):
    with served(tmp_path, "--config", "demo", "--no-report", *flags) as (_, port):
        scanner = scans.run(tmp_path, f"simulate --connect 127.0.0.1:{port} --repetitions 6 --no-pace")
        wait_until(lambda: "scan ended" in (tmp_path / "log").read_text("utf-8"))
    assert printed(scanner.stderr) == []
    # A busy machine may fall behind, and rightly say so.
    said = [
        text.split()[0] for text in printed((tmp_path / "log").read_text("utf-8")) if "backlog" not in text
    ]
    assert sorted(said) == ["filters", "input.tick_ms"] * len(flags)


@pytest.mark.parametrize(("vendor", "is_known"), [("SIEMENS", True), ("Philips", False), ("", False)])
def test_a_unit_that_is_guessed_is_never_routine(tmp_path, vendor, is_known):
    system = (
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
    )
    xml = header_xml().replace("<experimentalConditions>", f"{system}<experimentalConditions>")
    notices = replay(write_raw(tmp_path / "raw.h5", xml, scan([STILL, STILL])), {"motion": {}}).notices
    is_routine = {notice.text.split()[0]: notice.is_routine for notice in notices}
    assert (is_routine["input.trajectory_units"], is_routine["input.tick_ms"]) == (False, is_known)


def test_ignored_samples_and_a_poor_region_are_not_routine():
    volume, epi = (open_results(scans.replayed(name)).notices for name in ("volume", "epi"))
    assert [each.is_routine for each in volume if "are not used" in each.text] == [False]
    assert [each.is_routine for each in epi if "too small" in each.text] == [False]
    assert {each.is_routine for each in epi if each.text.startswith(("per-coil", "images.nii.gz"))} == {True}


def test_routine_notices_do_not_crowd_out_others_like_them():
    kept = NoticeFilter()
    admitted = [kept.admits(Notice(f"slice {n}", is_routine=True)) for n in range(MOST_ALIKE + 2)]
    assert admitted.count(False) == 2
    assert kept.admits(Notice("slice 99"))
    assert [each.is_routine for each in kept.summaries()] == [True]


@pytest.fixture
def doubtful(tmp_path):
    """A configuration whose susceptibility map is ten times too strong, which its loader remarks on."""
    ppm = np.pad(np.full((8, 8, 8), -90, np.float32), 4)
    nibabel.save(nibabel.Nifti1Image(ppm, np.diag([8.0, 8, 8, 1])), tmp_path / "chi.nii")
    (tmp_path / "k.toml").write_text('[motion]\n[field]\nsusceptibility = "chi.nii"\n')
    return tmp_path / "k.toml"


def assert_kept_once(folder, *phrases):
    """Each phrase is in one notice, and the report has every notice once."""
    texts = [notice.text for notice in open_results(folder).notices]
    assert [sum(phrase in text for text in texts) for phrase in phrases] == [1] * len(phrases), texts
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert [text for text in texts if report.count(f">{html.escape(text)}<") != 1] == []


def test_a_replay_keeps_the_notices_of_its_configuration_and_its_file(tmp_path, doubtful):
    (tmp_path / "cut.mrd").write_bytes(stream(header_xml(), scan([STILL] * 3))[:-20])
    replay(tmp_path / "cut.mrd", doubtful, tmp_path / "out", report=True)
    assert_kept_once(tmp_path / "out", "check its unit", "was cut short", "input.tick_ms")


def test_a_live_scan_keeps_the_notices_of_its_configuration_and_its_connection(tmp_path, doubtful):
    with served(tmp_path, "--config", doubtful, "--out", "out") as (_, port):
        for name in ("default.xml", "motion"):
            exchange(port, stream(header_xml(), scan([STILL] * 2), name))
    configured, preset = sorted((tmp_path / "out").iterdir())
    assert_kept_once(configured, "check its unit", "no preset; using --config", "input.tick_ms")
    assert [
        each for each in open_results(preset).notices if "chi.nii" in each.text or "preset" in each.text
    ] == []


def test_a_study_keeps_the_notices_of_its_configuration_with_each_scan(tmp_path, doubtful):
    (tmp_path / "raw").mkdir()
    replay(write_raw(tmp_path / "raw/a.h5", header_xml(), scan([STILL] * 2)), doubtful, tmp_path / "first")
    (tmp_path / "chi.nii").unlink()
    done = knav("replay", "raw", "--config", "first/motion.json", "--out", "study", "--jobs", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_kept_once(tmp_path / "study/a", "check its unit", "the scan's own copy is used")
