"""Programs written against a release keep working, and what it stored opens whole. See keep.py."""

import gzip
import json
import re
import shutil
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest

from released import surface, usage
from support import decoded, exchange, table, wait_until

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))
# A later method may fit better. These are well under the scans' motion, of millimetres and degrees.
TOLERANCES = {
    "trans_|through_plane_mm|uncertainty": 0.05,  # mm or degrees
    "rot_": 1e-3,  # radians
    "displacement|moved_mm": 0.2,  # mm
    "_hz": 0.2,
    "percent": 0.2,
    "_ut_per_m$": 0.02,
    "_ut_per_m2": 1,
    "quality": 0.005,
}
# Each flag is still taken, and means what it did. The manual says how to get the released behaviour.
CHANGED_DEFAULTS = {
    "0.1.0": (
        "knav sequence --navigator-samples",
        "knav sequence --navigator-flip-deg",
        "knav sequence --dummies",
        "knav sequence --spiral-samples",
    ),
}
LOCALISER_TOPICS = ("anatomy", "neurofeedback", "event", "trigger")
# For the tests of what 0.1.0 did not store.
since_0_2_0 = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def work(release, tmp_path):
    """A user's folder, as the release left it."""
    folder = shutil.copytree(release, tmp_path.resolve() / "work")
    usage.rename_folder(folder, usage.FOLDER, folder)
    usage.date_recording(folder)
    for path in folder.glob("*.seq.gz"):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
    return folder


def read(path):
    return surface.from_text(path.read_text(encoding="utf-8"))


def redo(work, step):
    """Run a step of the release again, and give the folder to which the release's results have moved."""
    kept = (work / step).rename(work.parent / "kept")
    (work / step).mkdir()
    usage.run(work, read(work / "steps.txt")["steps"][step])
    assert_same_layout(work, step, kept)
    return kept


def assert_same_layout(work, step, kept):
    """Every file is still written, with its keys, and with its columns in their places."""
    released = {name for name in read(work / "surface.txt")["files"] if name.startswith(f"{step}/")}
    assert released
    assert released - set(usage.files(work, step)) == set()
    assert_same_keys(kept, work / step)


def assert_same_keys(kept, folder):
    for path in kept.glob("*.json"):
        old, new = (json.loads(each.read_text(encoding="utf-8")) for each in (path, folder / path.name))
        assert set(surface.json_keys(old)) - set(surface.json_keys(new)) == set(), path.name
        assert old.get("units", {}).items() <= new.get("units", {}).items(), path.name
    for path in kept.glob("*.tsv"):
        old, new = (
            each.read_text(encoding="utf-8").splitlines()[0].split("\t")
            for each in (path, folder / path.name)
        )
        assert new[: len(old)] == old, path.name


def assert_same_values(kept, folder, tolerances=TOLERANCES):
    paths = list(kept.glob("*.tsv"))
    assert paths
    for path in paths:
        new = table(folder / path.name)
        for name, column in table(path).items():
            if name in ("scan_counter", "time_s", "status", "trial_type"):
                assert new[name].tolist() == column.tolist(), f"{path.name}: {name}"
            else:
                atol = next((most for kind, most in tolerances.items() if re.search(kind, name)), 0)
                rtol = 0 if atol else 2e-3
                np.testing.assert_allclose(new[name], column, rtol, atol, err_msg=f"{path.name}: {name}")


def test_there_are_releases_to_hold_the_code_to():
    assert [path.name for path in RELEASES[:2]] == ["0.1.0", "0.2.0"]


@cache
def current_surface():
    released = {name for release in RELEASES for name in read(release / "surface.txt")["python"]}
    # Only what a module exports: members follow a class's name, and remarks a space.
    return usage.static_surface(name for name in released if not re.search(r" |[A-Z]\w*\.", name))


@pytest.mark.parametrize("section", ["python", "commands", "configuration"])
def test_names_flags_and_keys_stay(release, section):
    released = read(release / "surface.txt")[section]
    released |= {name: "" for name in CHANGED_DEFAULTS.get(release.name, ()) if name in released}
    assert surface.breaches(released, current_surface()[section]) == []


def test_a_release_and_each_changed_default_have_their_upgrade_step(release):
    page = (Path(__file__).parents[2] / "docs/running.md").read_text(encoding="utf-8")
    steps = page.partition(f"### From {release.name}\n")[2].partition("\n#")[0]
    assert steps
    assert [name for name in CHANGED_DEFAULTS.get(release.name, ()) if name.split()[-1] not in steps] == []


@pytest.mark.parametrize(
    ("old", "new", "is_kept"),
    [
        ("(a, b=1, *, c=2)", "(a=0, b=1, d=3, c=2, *, e=4)", True),
        ("(a, b=1)", "(a, d=3, b=1)", False),
        ("(a, b=1)", "(a, *, b=1)", False),
        ("(a, b=1)", "(a, /, b=1)", False),
        ("(a, b=1)", "(a, b)", False),
        ("(a, b=1)", "(a, b=2)", False),
        ("(a)", "(a, *, b)", False),
        ("(a, **more)", "(a)", False),
        ("(a)", "", False),
        ("required", "null", True),
        ("required; many values", "required", False),
        ("null", "required", False),
        ("64", "32", False),
    ],
)
def test_what_counts_as_a_change(old, new, is_kept):
    assert (surface.breaches({"name": old}, {"name": new, "more": "1"}) == []) == is_kept


def test_a_new_requirement_counts_only_in_what_was_released():
    new = dict.fromkeys(("knav a --x", "knav b --x", "roi.x", "other.x"), "required")
    assert surface.breaches({"knav a": "", "roi": ""}, {"knav a": "", "roi": ""} | new) == [
        "knav a --x is new, and required",
        "roi.x is new, and required",
    ]


def of_topics(messages, topics, wanted):
    return {name: detail for name, detail in messages.items() if (name.split()[0] in topics) == wanted}


def test_a_server_with_the_configuration_and_gadget_gives_the_answers_messages_and_routes(work):
    released = read(work / "surface.txt")
    with usage.watched_server(work) as server:
        answers = exchange(server.port, (work / "live/raw.mrd").read_bytes())
        messages = server.messages()
        wait_until(lambda: any(work.glob("knav-results/*/report.html")))
        kept = (work / "live").rename(work.parent / "kept")
        next((work / "knav-results").iterdir()).rename(work / "live")
        usage.run(work, f"simulate {usage.DIFFUSION_SCAN} --connect 127.0.0.1:{server.port}")
        messages |= server.messages()
        routes = usage.routes(server, [name for name in released["routes"] if " " not in name])
    assert surface.breaches(of_topics(released["messages"], LOCALISER_TOPICS, False), messages) == []
    assert surface.breaches(released["routes"], routes) == []
    for old, new in zip(decoded((work / "answers.mrd").read_bytes()), answers, strict=True):
        assert (new.image_series_index, new.user_int[:3]) == (old.image_series_index, old.user_int[:3])
        np.testing.assert_allclose(new.data, old.data, rtol=2e-3, atol=0.02)
        np.testing.assert_allclose(new.user_float[:7], old.user_float[:7], atol=0.2)
    assert_same_layout(work, "live", kept)
    assert_same_values(kept, work / "live")
    assert_same_keys(work / "diffusion", next((work / "knav-results").iterdir()))


def test_a_recording_replays_with_its_own_sidecar(work):
    usage.run(work, "replay live/raw.mrd --config live/motion.json --out again")
    assert_same_keys(work / "live", work / "again")
    assert_same_values(work / "live", work / "again")
    with np.load(work / "live/reference.npz") as old, np.load(work / "again/reference.npz") as new:
        assert {name: new[name].shape for name in old} == {name: old[name].shape for name in old}


@pytest.mark.parametrize("step", ["from-reference", "from-sequence", "from-truth"])
def test_what_was_stored_gives_the_same_tables(work, step):
    assert_same_values(redo(work, step), work / step)


def test_a_study_is_resumed(work):
    def scans():
        return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in work.glob("study/*/*")}

    before, summary = scans(), (work / "study/study.tsv").read_text(encoding="utf-8")
    (work / "study/study.tsv").unlink()
    done = usage.run(work, read(work / "steps.txt")["steps"]["study"])
    assert "1 of 1 scans were done before" in done.stderr
    assert scans() == before
    assert (work / "study/study.tsv").read_text(encoding="utf-8") == summary


@pytest.mark.parametrize("step", ["study", "odf", "design", "scheme"])
def test_what_knav_writes_keeps_its_files_keys_and_columns(work, step):
    kept = redo(work, step)
    for folder in kept.glob("*/"):
        assert_same_keys(folder, work / step / folder.name)


def test_the_latency_report_keeps_its_files_and_keys(tmp_path):
    """It reads nothing that was stored, so one run serves all releases."""
    (command,) = {read(release / "steps.txt")["steps"]["latency"] for release in RELEASES}
    usage.run(tmp_path, command)
    for release in RELEASES:
        shutil.copy(release / "surface.txt", tmp_path)
        assert_same_layout(tmp_path, "latency", release / "latency")


@since_0_2_0
def test_the_scouted_sequence_still_gives_a_localiser_with_its_files_and_messages(work):
    """Its raw data are too large to keep, so they are simulated again."""
    kept = (work / "localiser").rename(work.parent / "kept")
    messages = usage.scan_localiser(work)
    (work / "hand.nii.gz").unlink()
    for command in usage.AFTER_THE_LOCALISER:
        usage.run(work, command)
    released = of_topics(read(work / "surface.txt")["messages"], LOCALISER_TOPICS, True)
    assert surface.breaches(released, messages) == []
    assert_same_layout(work, "localiser", kept)
    # Two coils hardly tell the frequency from the contrast, which 0.2.0 did not fit.
    assert_same_values(
        kept, work / "localiser", TOLERANCES | {"_hz": 0.5, "shim_": 0.05, "thermometer": 0.01}
    )
    old, new = (facts(folder / "anatomy.json")["anatomy_to_scanner"] for folder in (kept, work / "localiser"))
    assert np.abs(np.subtract(new, old) * [80, 80, 80, 1]).max() < 0.5
    assert facts(work / "localiser/scout.json")["field_sign"] == facts(kept / "scout.json")["field_sign"]


def facts(path):
    return json.loads(path.read_text(encoding="utf-8"))


def assert_same_image(old, new, most=0.0):
    old, new = nibabel.load(old), nibabel.load(new)
    np.testing.assert_allclose(new.affine, old.affine, atol=1e-3)
    np.testing.assert_allclose(new.get_fdata(), old.get_fdata(), rtol=1e-5, atol=most)


@since_0_2_0
def test_a_stored_activation_map_gives_the_same_region(release, work):
    for name in ("hand.nii.gz", "localiser/images.nii.gz"):  # so that no map can be made anew
        (work / name).unlink()
    usage.run(work, usage.AFTER_THE_LOCALISER[1])
    assert_same_image(release / "hand.nii.gz", work / "hand.nii.gz")


@since_0_2_0
def test_stored_images_events_and_alignment_give_the_same_activation_map(release, work):
    (work / "localiser/activation.nii.gz").unlink()
    usage.run(work, usage.AFTER_THE_LOCALISER[0])
    assert_same_image(release / "localiser/activation.nii.gz", work / "localiser/activation.nii.gz", 0.01)
    old, new = (facts(folder / "localiser/activation.json") for folder in (release, work))
    np.testing.assert_allclose(new["anatomy_to_scanner"], old["anatomy_to_scanner"])


@since_0_2_0
def test_stored_results_give_the_same_bids_dataset(work):
    kept = redo(work, "bids")
    for folder in ("sub-01/func", "derivatives/knav/sub-01/func"):
        assert_same_keys(kept / folder, work / "bids" / folder)
        assert_same_values(kept / folder, work / "bids" / folder)
    for path in kept.rglob("*.nii.gz"):
        assert_same_image(path, work / "bids" / path.relative_to(kept))


@since_0_2_0
def test_a_scan_that_was_exported_is_known_by_its_record_and_keeps_its_run(work):
    def dataset():
        return {path: path.read_bytes() for path in work.glob("bids/**/*.*") if path.is_file()}

    before = dataset()
    next(work.glob("bids/sub-01/func/*_events.tsv")).unlink()
    usage.run(work, read(work / "steps.txt")["steps"]["bids"])
    assert dataset() == before
