"""A scan is exported and analysed with its own files, under its own labels, and only when it is whole."""

import json
import logging
import shutil
import socket
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import psutil
import pytest

from exports import export, invoke, results
from knav import Header, InputError
from knav_server.config import Config, load_config
from knav_server.formats import input_files
from knav_server.outlets.tables import Tables
from knav_server.results.folder import claiming
from knav_server.results.unfinished import scanning
from knav_server.sources.study.run import run_study
from support import PATIENCE_S, STILL, exchange, header_xml, knav, pose, scan, stream, told, wait_until

FIRST, SECOND = (f"onset\tduration\n{a}\t20\n{a + 40}\t20\n{a + 80}\t20\n" for a in (10, 30))
EVENTS = '[clean]\nevents_file = "events.tsv"\n'


@pytest.fixture(autouse=True)
def _notices(caplog):
    caplog.set_level(logging.INFO, "knav")


def onsets(dataset):
    return pd.read_table(next(dataset.glob("sub-01/func/*_events.tsv"))).onset.tolist()


def runs(dataset):
    """For each run, the number that `moved` was given for its scan."""
    tables = sorted(dataset.rglob("*_desc-motion_timeseries.tsv"))
    return {path.name.partition("_desc")[0]: pd.read_table(path).trans_x[0] for path in tables}


def moved(folder, number):
    return results(folder, items=[told(pose(mm=(number, 0, 0)), time_s=n) for n in range(3)])


@pytest.fixture
def first_run(tmp_path):
    """One voxel follows the first run's blocks, 5 s late."""
    (tmp_path / "events.tsv").write_text(FIRST)
    data = np.random.default_rng(0).normal(100, 1, (4, 4, 1, 70))
    data[1, 2, 0] += 8 * ((2 * np.arange(70) - 15) % 40 < 20) * (np.arange(70) > 7)
    return results(tmp_path / "run1", EVENTS, images=[data])


@pytest.mark.parametrize("fate", ["replaced", "overwritten", "deleted"])
def test_a_scan_keeps_its_events(first_run, tmp_path, caplog, fate):
    if fate != "overwritten":
        (tmp_path / "events.tsv").unlink()
    if fate != "deleted":
        (tmp_path / "events.tsv").write_text(SECOND)
    archived = first_run.rename(tmp_path / "archived")
    assert onsets(export(tmp_path / "bids", archived)) == [10, 50, 90]
    assert "so the scan's own copy is used" in caplog.text
    invoke("activation", archived)
    assert nibabel.load(archived / "activation.nii.gz").get_fdata()[1, 2, 0] > 6


def test_fsls_files_keep_their_trial_types(tmp_path, caplog):
    for name, onset in (("left", 2), ("right", 4)):
        (tmp_path / f"{name}.txt").write_text(f"{onset} 1 1\n")
    toml = '[clean]\nevents_file = ["left.txt", "right.txt"]\n'
    folder = results(tmp_path / "run", toml, images=[np.ones((2, 2, 1, 5))])
    export(tmp_path / "before", folder)
    assert "notice" not in caplog.text
    (tmp_path / "right.txt").replace(tmp_path / "left.txt")
    events = pd.read_table(next(export(tmp_path / "bids", folder).rglob("*_events.tsv")))
    assert events.to_numpy().tolist() == [[2, 1, "left"], [4, 1, "right"]]


def test_a_changed_file_without_an_intact_copy_is_refused(first_run, tmp_path):
    for path in tmp_path.rglob("events.tsv"):
        path.write_text(SECOND)
    with pytest.raises(InputError, match=r"events\.tsv has changed since the scan.*give --events"):
        export(tmp_path / "bids", first_run)
    (index := first_run / "input-files.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match=f"{index.name}.*newer knav"):
        export(tmp_path / "bids", first_run)


def test_an_empty_file_takes_the_place_of_no_scans_events(first_run, tmp_path, caplog):
    (empty := tmp_path / "empty.txt").touch()
    with pytest.raises(InputError, match=r"empty\.txt: holds no events"):
        export(tmp_path / "bids", first_run, "--events", empty)
    export(tmp_path / "bids", first_run, "--events", empty, "--events", tmp_path / "events.tsv")
    assert "empty.txt: holds no events" in caplog.text


def test_a_replays_mark_goes_where_no_open_file_can_be_deleted(tmp_path, monkeypatch):
    """That is so on Windows."""
    unlink = Path.unlink

    def unless_open(path, missing_ok=False):
        if str(path.resolve()) in [file.path for file in psutil.Process().open_files()]:
            raise PermissionError
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", unless_open)
    with claiming(tmp_path, None):
        assert (tmp_path / "INCOMPLETE").exists()
    assert not (tmp_path / "INCOMPLETE").exists()


def test_a_scan_of_an_earlier_version_opens_with_a_notice(first_run, tmp_path, caplog):
    (first_run / "input-files.json").unlink()
    shutil.rmtree(first_run / "input-files")
    assert onsets(export(tmp_path / "bids", first_run)) == [10, 50, 90]
    assert "events.tsv, so knav cannot know that it is still the same file" in caplog.text


@pytest.mark.parametrize(
    ("name", "kind"), [("T1.nii.gz", nibabel.Nifti1Image), ("T1.hdr", nibabel.Nifti1Pair)]
)
def test_the_next_subjects_t1_is_not_exported(tmp_path, name, kind):
    def save(level):
        nibabel.save(kind(np.full((3, 3, 3), level, np.int16), np.eye(4)), tmp_path / name)

    save(1)
    (folder := tmp_path / "run").mkdir()
    tables = Tables(folder, Config(motion={}, anatomy={"image": str(tmp_path / name)}), Header())
    for time_s in range(3):
        tables.put(told(STILL, time_s=time_s))
    tables.close()
    save(2)
    (exported,) = export(tmp_path / "bids", folder, "--t1").rglob("*_T1w.nii.gz")
    assert (nibabel.load(exported).get_fdata() == 1).all()


def test_a_large_file_gets_only_its_digest(tmp_path, monkeypatch):
    monkeypatch.setattr(input_files, "_MOST_COPIED_BYTES", 3)
    (path := tmp_path / "warp.h5").write_text("four")
    input_files.keep(tmp_path, [str(path)], [])
    assert not (tmp_path / "input-files").exists()
    assert input_files.as_scanned(tmp_path, str(path), pytest.fail) == path
    path.write_text("five")
    with pytest.raises(InputError, match="has changed since the scan"):
        input_files.as_scanned(tmp_path, str(path), pytest.fail)


def test_a_growing_folder_gives_each_scan_to_one_run(tmp_path, caplog):
    live, out = tmp_path / "live", tmp_path / "bids"
    moved(live / "scan-1", 1)
    export(out, live)
    moved(live / "scan-2", 2)
    export(out, live, subject="02")
    assert "scan-1: is left out, as the dataset has it as sub-01_task-t_run-01" in caplog.text
    moved(live / "scan-3", 3)
    export(out, *sorted(live.iterdir()), subject="02", task="rest")
    for number in (4, 5):
        moved(live / f"scan-{number}", number)
        export(out, live, "--run", 7, subject="02")
    assert runs(out) == {
        "sub-01_task-t_run-01": 1,
        "sub-02_task-t_run-01": 2,
        "sub-02_task-rest_run-01": 3,
        "sub-02_task-t_run-07": 4,
        "sub-02_task-t_run-08": 5,
    }
    assert "warning" not in caplog.text
    with pytest.raises(InputError, match="has each of these scans under other labels"):
        export(out, live, subject="03")


def test_what_may_be_another_subjects_gets_a_warning(tmp_path, caplog):
    live, out = tmp_path / "live", tmp_path / "bids"
    moved(live / "scan-1", 1)
    export(out, moved(live / "scan-2", 2))
    export(out, live, subject="02")
    assert "scan-1: comes before a scan of sub-01" in caplog.text
    for folder, subject in (
        (live / "scan-2", "03"),
        (shutil.copytree(live / "scan-2", tmp_path / "x"), "04"),
    ):
        caplog.clear()
        export(out, folder, subject=subject)
        assert f"{folder}: the dataset has the same results as sub-0" in caplog.text


def test_a_running_or_failed_scan_is_refused_until_the_user_takes_its_part(tmp_path):
    folder, out = moved(tmp_path / "live/scan-1", 1), tmp_path / "bids"
    with scanning(folder), pytest.raises(InputError, match="is still running, or its server was killed"):
        export(out, folder.parent)
    assert not (folder / "INCOMPLETE").exists()
    with pytest.raises(InputError, match="cable"), scanning(folder):
        raise InputError("the cable came out")
    (folder / "raw.mrd").touch()
    with pytest.raises(
        InputError, match=r"failed: the cable came out.*replay \S*raw\.mrd.*delete INCOMPLETE"
    ):
        export(out, folder.parent)
    with pytest.raises(InputError, match="already holds results"), claiming(folder, None):
        pass
    (folder / "INCOMPLETE").unlink()
    assert runs(export(out, folder.parent)) == {"sub-01_task-t_run-01": 1}


def test_a_server_marks_a_scan_until_it_has_ended_well(tmp_path, serve):
    server, whole, live = serve("[motion]"), stream(header_xml(), scan([STILL] * 3)), tmp_path / "live"
    exchange(server.port, whole)
    with socket.create_connection(("127.0.0.1", server.port), PATIENCE_S) as scanner:
        scanner.sendall(whole[:-2])
        wait_until(lambda: len(list(live.glob("*/motion.tsv"))) == 2)
        with pytest.raises(InputError, match=r"still running.*1 of 2"):
            export(tmp_path / "bids", live)
    wait_until(lambda: "failed" in (max(live.iterdir()) / "INCOMPLETE").read_text())
    with pytest.raises(InputError, match=r"The scan failed: .*1 of 2"):
        export(tmp_path / "bids", live)
    assert list(runs(tmp_path / "bids")) == ["sub-01_task-t_run-01"]


def test_a_replay_from_a_sidecar_has_the_scans_own_mask(tmp_path):
    def replayed(config, out):
        done = knav("replay", "raw.mrd", "--config", config, "--out", out, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return pd.read_table(tmp_path / out / "roi.tsv").a.tolist(), done.stderr

    def save_mask(x_mm):
        affine = nibabel.affines.from_matvec(10 * np.eye(3), [x_mm, -20, -20])
        nibabel.save(nibabel.Nifti1Image(np.ones((4, 6, 8), np.uint8), affine), tmp_path / "mask.nii.gz")

    record(tmp_path / "raw.mrd", 2)
    (tmp_path / "my.toml").write_text('[[roi.regions]]\nname = "a"\nmask = "mask.nii.gz"\n')
    save_mask(-30)
    first, _ = replayed("my.toml", "first")
    save_mask(0)
    again, said = replayed("first/roi.json", "again")
    assert again == first != replayed("my.toml", "other")[0]
    assert "mask.nii.gz has changed since the scan" in said


def test_a_killed_scan_with_nothing_but_images_is_named(tmp_path):
    moved(tmp_path / "live/scan-1", 1)
    (tmp_path / "live/scan-2/.partial-images").mkdir(parents=True)
    with pytest.raises(
        InputError, match=r"scan-2.*killed.*replay its raw data.*delete \.partial-images.*1 of 2"
    ):
        export(tmp_path / "bids", tmp_path / "live")


def record(path, navigators):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(stream(header_xml(), scan([STILL] * navigators)))
    return path


def summary(study):
    return pd.read_table(study / "study.tsv", index_col="scan").navigators.fillna(0).to_dict()


def test_replaying_part_of_a_study_keeps_the_rest_and_its_names(tmp_path):
    raw, out, config = tmp_path / "raw", tmp_path / "study", load_config("motion")
    for name, navigators in (("a/one", 2), ("a/two", 3), ("b/one", 4)):
        record(raw / f"{name}.mrd", navigators)
    (raw / "bad.mrd").write_text("no raw data")
    with pytest.raises(InputError, match="3 of 4"):
        run_study([raw], config, out, workers=1)
    record(raw / "a/two.mrd", 5)
    assert "2 of 2" in run_study([raw / "a"], config, out, workers=1)
    assert summary(out) == {"a/one": 2, "a/two": 5, "b/one": 4, "bad": 0}
    assert knav("replay", record(raw / "c/one.mrd", 6), "--config", "motion", "--out", out).returncode == 0
    assert summary(out) == {"a/one": 2, "a/two": 5, "b/one": 4, "bad": 0, "c/one": 6}
    assert "b/one/report.html" in (out / "study.html").read_text(encoding="utf-8")


def test_another_subjects_file_of_the_same_name_replaces_nothing(tmp_path):
    raw, out, config = tmp_path / "raw", tmp_path / "study", load_config("motion")
    run_study([record(raw / "a/one.mrd", 2).parent], config, out, workers=1)
    run_study([record(raw / "b/one.mrd", 3).parent], config, out, workers=1)
    assert summary(out) == {"one": 2, "b/one": 3}
    archive = raw.rename(tmp_path / "archive")
    run_study([archive / "a"], config, out, workers=1)
    assert summary(out) == {"one": 2, "b/one": 3}
    with pytest.raises(InputError, match=r"one: holds the results of .*a/one\.mrd"):
        run_study([record(tmp_path / "c/one.mrd", 4).parent], config, out, workers=1)
