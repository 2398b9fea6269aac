"""The public Python calls: `replay`, `open_results` and `read_readouts`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import nibabel
import numpy as np
import pytest
from PIL import Image

import scans
from knav import Gadget, InputError, Record
from knav_server import open_results, read_readouts, replay
from processes import PATIENCE_S
from support import (
    OBLIQUE,
    ROOT,
    STILL,
    doc_block,
    exchange,
    header_xml,
    knav,
    pose,
    scan,
    stream,
    table,
    wait_until,
    write_raw,
)

MOVED = pose((2, -1, 1.5), (1, 2, -0.5))
HEADS = [STILL, MOVED, MOVED]
REGION = {"name": "a", "center_mm": OBLIQUE.translation_mm, "radius_mm": np.float32(25)}
TABLES = {"motion": {}, "roi": {"regions": (REGION,)}}
RELEASED = sorted(path.parent for path in (ROOT / "tests/released").glob("*/**/motion.tsv"))


@pytest.fixture
def raw(tmp_path):
    return write_raw(tmp_path / "raw.h5", header_xml(), scan(HEADS))


def texts(notices):
    return " | ".join(notice.text for notice in notices)


def assert_same_tables(results, folder):
    assert set(results.tables) == {path.stem for path in folder.glob("*.tsv")}
    for name, columns in results.tables.items():
        np.testing.assert_equal(dict(columns), table(folder / f"{name}.tsv"))


def test_a_dictionary_gives_the_poses_and_signals_and_leaves_no_files(raw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    signals = [{"name": "bar", "region": "a"}]
    results = replay("raw.h5", TABLES | {"clean": {}, "neurofeedback": {"signals": signals}})
    assert list(tmp_path.iterdir()) == [raw]
    poses = results.poses
    assert poses.status.tolist() == ["reference", "ok", "ok"]
    assert poses.scan_counter.tolist() == [2, 5, 8]
    np.testing.assert_allclose(poses.matrix, [head.matrix for head in HEADS], atol=0.02)
    np.testing.assert_allclose(np.degrees(poses.rotation_rad[1]), [2, -1, 1.5], atol=0.05)
    np.testing.assert_allclose(results.roi.time_s, [0.04, 0.1, 0.16])
    np.testing.assert_equal(results.roi_clean.values, {"a": results.tables["roi_clean"]["a_percent"]})
    assert (results.roi_clean.units, list(results.feedback.values)) == ({"a": "%"}, ["bar"])
    assert results.images == ()
    assert repr(results).startswith("<Results: 3 poses, roi: 1 × 3, roi_clean: 1 × 3, feedback: 1 × ")
    assert results.configuration["roi"]["regions"][0]["radius_mm"] == 25


def test_the_call_the_command_and_the_folder_agree(tmp_path):
    folder, by_command = scans.epi(), scans.replayed("epi")
    results = replay(folder / "raw.h5", folder / "scan.toml", tmp_path)
    assert {path.name for path in by_command.iterdir()} - {path.name for path in tmp_path.iterdir()} == {
        "report.html",
        "log.txt",
    }
    image = nibabel.load(by_command / "images.nii.gz")
    for each in (results, open_results(tmp_path), open_results(by_command)):
        assert_same_tables(each, by_command)
        assert each.notices == results.notices
        (series,) = each.images
        np.testing.assert_equal(series.data, image.get_fdata())
        np.testing.assert_equal(series.affine_ras_mm, image.affine)
        np.testing.assert_allclose(np.diff(series.time_s), [2, 2, 2], atol=0.01)
    assert list(results.roi.values) == ["a", "b"]
    assert results.roi.counters["slice"][:6].tolist() == [0, 2, 4, 1, 3, 5]
    assert "region 'b' is too small" in texts(results.notices)


def test_a_preset_is_taken_by_name_and_a_report_is_written_if_it_is_asked_for(raw, tmp_path):
    results = replay(raw, "motion", str(tmp_path / "out"), report=True)
    assert (len(results.poses.time_s), results.roi, results.feedback) == (3, None, None)
    assert "3 navigators" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_region_keeps_a_name_that_its_table_guards(raw):
    results = replay(raw, {"roi": {"regions": [REGION | {"name": "=A1"}]}, "clean": {}})
    assert list(results.roi.values) == list(results.roi_clean.values) == ["=A1"]


def test_the_notices_of_files_are_returned_each_time(tmp_path):
    (tmp_path / "cut.mrd").write_bytes(stream(header_xml(), scan(HEADS))[:-100])
    chi = np.pad(np.full((4, 4, 4), 2, np.int16), 2)
    nibabel.save(nibabel.Nifti1Image(chi, np.diag([20.0, 20, 20, 1])), tmp_path / "chi.nii")
    config = {"motion": {}, "field": {"susceptibility": tmp_path / "chi.nii", "b0_tesla": 3}}
    first, second = (replay(tmp_path / "cut.mrd", config).notices for _ in range(2))
    assert first == second
    for words in ("cut.mrd was cut short", "chi.nii holds whole numbers", "trajectory_units is not set"):
        assert words in texts(notice for notice in first if not notice.is_routine)


@pytest.mark.parametrize(
    "folder", RELEASED, ids=lambda path: "/".join(path.parts[path.parts.index("released") + 1 :])
)
def test_what_a_release_stored_opens(folder):
    results = open_results(folder)
    assert_same_tables(results, folder)
    np.testing.assert_equal(results.poses.translation_mm[:, 1], table(folder / "motion.tsv")["trans_y"])
    parts = (results.roi, results.roi_clean, results.feedback, results.images)
    files = ("roi.tsv", "roi_clean.tsv", "neurofeedback.tsv", "images.nii.gz")
    assert [bool(part) for part in parts] == [(folder / name).exists() for name in files]


def test_a_live_scan_opens_as_its_replay_does(serve, raw, tmp_path):
    exchange(serve("[motion]").port, stream(header_xml(), scan(HEADS)))
    (folder,) = (tmp_path / "live").iterdir()
    wait_until(lambda: not (folder / "INCOMPLETE").exists())
    live, again = open_results(folder), replay(raw, folder / "motion.json")
    np.testing.assert_equal(live.poses.matrix, again.poses.matrix)
    assert "trajectory_units is not set" in texts(live.notices)


class Keeper(Gadget):
    """Keeps what a lab's gadget gets."""

    items: ClassVar = []

    def on_header(self, header):
        self.items[:] = [header]

    def on_readout(self, readout):
        self.items.append(readout)
        yield Record(topic="kept", scan_counter=readout.scan_counter, time_s=0, values={"n": len(self.items)})


@pytest.mark.parametrize("name", ["epi", "volume"])
def test_the_readouts_are_those_that_a_gadget_gets(name, monkeypatch):
    folder = scans.SCANS[name]()
    monkeypatch.setattr(sys.modules["__main__"], "Keeper", Keeper, raising=False)
    config = dict(open_results(scans.replayed(name)).configuration, gadgets=[{"factory": "__main__:Keeper"}])
    del config["images"]
    results = replay(folder / "raw.h5", config)
    header, *kept = Keeper.items
    assert len(results.tables["kept"]["n"]) == len(kept) > 100
    readouts = read_readouts(folder / "raw.h5", config)
    assert readouts.header == header
    for ours, theirs in zip(readouts, kept, strict=True):
        arrays = {"frame": None, "group": None}
        np.testing.assert_equal(vars(ours) | arrays, vars(theirs) | arrays)
        assert ours.frame.equals(theirs.frame)


def test_readouts_need_no_gadget_and_say_which_unit_was_assumed(raw, tmp_path):
    with read_readouts(raw) as readouts:
        first = next(readouts)
    assert (first.role, readouts.header.encodings[0].fov_mm) == ("navigator", (240, 240, 10))
    assert "trajectory_units is not set" in texts(readouts.notices)
    assert list(readouts) == []
    (tmp_path / "my.toml").write_text("[input]\nconjugate = true")
    conjugate = list(read_readouts(raw, tmp_path / "my.toml"))
    assert [each.role for each in conjugate] == ["navigator", "navigator", "imaging"] * 3
    np.testing.assert_equal(conjugate[0].data, first.data.conj())


def test_readouts_have_the_geometry_that_a_scanner_only_echoed(serve, tmp_path):
    (tmp_path / "echo.toml").write_text(toml := '[motion]\n[feedback]\necho = "user_float[7]"')
    options = "--echo --coils 1 --motion wander --repetitions 8 --no-pace --out own.h5"
    scans.run(tmp_path, f"simulate --connect 127.0.0.1:{serve(toml, record=True).port} {options}")
    (live,) = (tmp_path / "live").iterdir()
    planned, played, recorded = (
        np.array([readout.frame.matrix for readout in read_readouts(*arguments)])
        for arguments in (
            [tmp_path / "own.h5"],
            [tmp_path / "own.h5", tmp_path / "echo.toml"],
            [live / "raw.mrd"],
        )
    )
    np.testing.assert_allclose(played, recorded, atol=1e-4)
    assert np.abs(played - planned).max() > 0.01


def test_a_gadget_that_gives_only_notices_gives_only_those(raw, tmp_path):
    source = (
        "import knav\nclass Hello(knav.Gadget):\n    def on_close(self):\n        yield knav.Notice('bye')"
    )
    (tmp_path / "hello.py").write_text(source)
    results = replay(raw, {"gadgets": [{"factory": f"{tmp_path}/hello.py:Hello"}]})
    assert (results.poses, results.tables, results.notices[-1].text) == (None, {}, "bye")


def _cycle():
    tables = {}
    tables["motion"] = tables
    return tables


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: replay("none.h5", "motion"), "none.h5: no such file"),
        (lambda: replay(".", "motion"), "is a folder"),
        (lambda: replay("x" * 5000, "motion"), "too long"),
        (lambda: replay(None, "motion"), "raw must be a path, not None"),
        (lambda: replay("a\0b", "motion"), "raw must be a path"),
        (lambda: replay("raw.h5", "moton"), "no preset has that name"),
        (lambda: replay("raw.h5", 3), "config must be a path, a preset's name or a dictionary, not 3"),
        (lambda: replay("raw.h5", {}), "no gadget would run"),
        (lambda: replay("raw.h5", {"motion": {"discrad": 1}}), "discard"),
        (lambda: replay("raw.h5", {"motion": {"discard": "1"}}), "motion.discard"),
        (lambda: replay("raw.h5", {"motion": {1: 2}}), "motion.1"),
        (lambda: replay("raw.h5", {"gadgets": [{"factory": Keeper}]}), "Keeper.* is no number, text"),
        (lambda: replay("raw.h5", _cycle()), "Circular"),
        (lambda: replay("raw.h5", "motion", 3), "out must be a path"),
        (lambda: replay("raw.h5", "motion", "raw.h5"), "cannot be made a folder"),
        (lambda: replay("raw.h5", "motion", report=True), "needs out"),
        (lambda: replay("raw.h5", "motion", "out", report="no"), "True or False"),
        (lambda: replay("raw.h5", "motion", group=1), "group must be"),
        (lambda: replay("raw.h5", "motion", group="other"), "holds its scans in /dataset"),
        (lambda: open_results("none"), "no such folder"),
        (lambda: open_results("raw.h5"), "is a file, not a results folder"),
        (lambda: open_results("."), "holds no scan's results"),
        (lambda: open_results(ROOT / "tests/released/0.2.0/study"), "give one scan's folder"),
        (lambda: open_results([]), "folder must be a path"),
        (lambda: read_readouts("none.h5"), "no such file"),
        (lambda: read_readouts(__file__), "test_library.py"),
        (lambda: read_readouts("raw.h5", {"inptu": {}}), "input"),
    ],
)
def test_bad_input_names_its_cause(call, cause, raw, monkeypatch):
    monkeypatch.chdir(raw.parent)
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("INCOMPLETE", "", "did not finish"),
        ("roi.tsv", "time_s\tother\n1\t2\n", "not as knav wrote them"),
        ("motion.json", "[", "motion.json"),
        ("images.nii.gz", "", "images.nii.gz"),
        ("scan-notices.json", "[]", "not as knav wrote it"),
        ("scan-notices.json", '{"format_version": 2}', "newer knav"),
    ],
)
def test_a_damaged_folder_is_bad_input(name, content, cause, tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/0.2.0/localiser", tmp_path / "scan")
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        open_results(folder)


_SCRIPT = """
import gc, json, logging, signal, sys, warnings
import knav_server
assert "numpy" not in sys.modules
from knav_server import open_results, read_readouts, replay
import knav, numpy, threadpoolctl

class Loud(knav.Gadget):
    def on_readout(self, readout):
        numpy.ones(1) / 0

def state():
    log = logging.getLogger("knav")
    return (
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        (log.level, log.propagate, [*log.handlers], [*log.filters], [*logging.root.handlers]),
        (gc.isenabled(), gc.get_freeze_count(), sys.getswitchinterval(), [*warnings.filters]),
    )

logging.basicConfig(level=logging.DEBUG)
logging.getLogger("h5py").setLevel(logging.INFO)
threadpoolctl.threadpool_limits(2)
before = state()
config = {"images": {}, "gadgets": [{"factory": "__main__:Loud"}]}
images = replay("cut.mrd", config, "out").images[0]
for readout in read_readouts("cut.mrd"):
    assert state() == before
notices = [notice.text for notice in open_results("out").notices]
assert state() == before
with open("found.json", "w") as file:
    json.dump([images.data.shape, notices], file)
"""


def test_a_plain_script_prints_nothing_and_is_left_as_it_was(tmp_path):
    (tmp_path / "cut.mrd").write_bytes(stream(header_xml(), scan(HEADS))[:-100])
    (tmp_path / "script.py").write_text(_SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S, check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    shape, notices = json.loads((tmp_path / "found.json").read_text())
    assert shape == [24, 24, 1, 2]
    assert any("was cut short" in text for text in notices)


@pytest.mark.usefixtures("pictures")
def test_the_example_and_the_manual_run_as_they_are_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert knav("simulate", "--out", "scan.h5", "--repetitions", 12, "--coils", 4).returncode == 0
    example = ROOT / "examples/plot_replay.py"
    monkeypatch.setattr(sys, "argv", [str(example), "scan.h5", "scan.png"])
    exec(example.read_text(encoding="utf-8"), made := {})
    made["plt"].close("all")
    assert [len(line.get_xdata()) for line in made["axes"]["signal"].lines] == [12, 12]
    with Image.open("scan.png") as picture:
        assert picture.size == (1000, 500)

    exec(doc_block("docs/python.md", "open_results("), made := {})
    np.testing.assert_equal(made["again"].poses.matrix, made["results"].poses.matrix)
    assert Path("results/motion.tsv").exists()
    capsys.readouterr()
    exec(doc_block("docs/python.md", "read_readouts("), {})
    assert capsys.readouterr().out.count(", 3)\n") >= 12
