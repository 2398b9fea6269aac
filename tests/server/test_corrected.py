"""`knav replay --corrected`: its file is sound MRD, which the stock package parses and knav reads back."""

import warnings
from collections import Counter

import nibabel
import numpy as np
import pytest

import hosts
from knav_server.formats.mrd import writing
from knav_server.formats.raw import open_raw
from knav_sim.mrd import ismrmrd
from slabs import FOV_MM, SHAPE, XML, navigated, slab
from stock import Stock
from support import STILL, knav, pose, write_raw

HEADS = [pose((3 * s, -2 * s, 4 * s), (4 * s, 5 * s, -3 * s)) for s in (0, 0.5, -0.6, 1, 0, -1, 0.7, -0.4)]


def run(folder, command):
    done = knav(*command.split(), cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stderr


def replayed(folder, raw, tables, out, options=""):
    (folder / f"{out}.toml").write_text(tables)
    run(folder, f"replay {raw} --config {out}.toml --out {out} {options}")
    return folder / out


def read_back(folder):
    """With the configuration that comes with the file, and with no doubt about its frames or units."""
    said = run(folder, "replay c.h5 --config c.h5.toml --out back")
    notices = [line for line in said.splitlines() if line.startswith("notice")]
    assert [line for line in notices if "tick_ms" not in line and "images.nii.gz: " not in line] == []
    return folder / "back"


def error(results, still):
    found, true = (nibabel.load(folder / "images.nii.gz") for folder in (results, still))
    np.testing.assert_allclose(found.affine, true.affine, atol=0.01)
    return np.linalg.norm(found.get_fdata() - true.get_fdata()) / np.linalg.norm(true.get_fdata())


def contents(path):
    """The header, by the stock parser with its warnings as errors, and the acquisitions."""
    with open_raw(path) as file, warnings.catch_warnings(action="error"):
        return ismrmrd.xsd.CreateFromDocument(file.xml), list(file)


def box(space):
    return tuple(vars(space.matrixSize).values()), tuple(vars(space.fieldOfView_mm).values())


def limit(encoding, name):
    return tuple(vars(getattr(encoding.encodingLimits, name)).values())


def test_a_gradient_echo_from_bare_data_keeps_its_scout_and_gets_its_limits(tmp_path):
    hosts.save(hosts.gradient_echo((16, 16, 8)), tmp_path / "mine.seq")
    run(tmp_path, "sequence --into mine.seq --out nav.seq")
    for motion in ("wander", "still"):
        run(tmp_path, f"simulate --sequence nav.seq --bare --coils 4 --motion {motion} --out {motion}.h5")
    without_poses = (tables := (tmp_path / "nav.toml").read_text()).replace("[motion]", "")
    replayed(tmp_path, "wander.h5", tables.replace("[images]", ""), "out", "--corrected c.h5")
    header, items = contents(tmp_path / "c.h5")
    imaging, scout = header.encoding
    assert (box(imaging.encodedSpace), imaging.trajectory.value) == (((16, 16, 8), (240, 240, 160)), "other")
    assert [limit(imaging, f"kspace_encoding_step_{n}") for n in (1, 2)] == [(0, 15, 8), (0, 7, 4)]
    scouted = nibabel.load(tmp_path / "out/scout.nii.gz")
    assert box(scout.encodedSpace)[0] == scouted.shape
    kinds = Counter((item.head.encoding_space_ref, item.head.flags >> 18 & 0b10011) for item in items)
    assert set(kinds) == {(0, 0), (0, 1), (1, 2)}, "imaging, noise and scout, and no navigator"
    assert kinds[0, 0] == 16 * 8
    back = read_back(tmp_path)
    first = replayed(tmp_path, "wander.h5", without_poses, "moved")
    np.testing.assert_allclose(*(nibabel.load(each / "scout.nii.gz").get_fdata() for each in (back, first)))
    still = replayed(tmp_path, "still.h5", without_poses, "still")
    assert error(back, still) < 0.6 * error(first, still)


@pytest.mark.parametrize(("units", "conjugate"), [(None, False), (None, True), ("cycles_per_pixel", False)])
def test_the_lines_of_a_slab_are_read_back_nearer_the_still_head(tmp_path, units, conjugate):
    write_raw(tmp_path / "moving.h5", XML, slab(enumerate(HEADS), conjugate=conjugate, units=units))
    write_raw(tmp_path / "still.h5", XML, slab(enumerate([STILL] * 8), conjugate=conjugate, units=units))
    given = f'[input]\nconjugate = {str(conjugate).lower()}\ntrajectory_units = "{units or "cycles_per_m"}"\n'
    replayed(tmp_path, "moving.h5", f"{given}[motion]", "out", "--corrected c.h5")
    header, items = contents(tmp_path / "c.h5")
    (space,) = header.encoding
    assert (box(space.encodedSpace), space.trajectory.value) == ((SHAPE, FOV_MM), "other")
    assert (limit(space, "kspace_encoding_step_2"), limit(space, "segment")) == ((0, 7, 4), (0, 0, 0))
    stated = {each.name: each.value for each in header.userParameters.userParameterString}
    assert stated["knav_trajectory_units"] == (units or "cycles_per_m")
    assert items[0].trajectory[0].tolist() == ([-0.5] * 3 if units else [-40, -40, -20])
    still, moving = (
        replayed(tmp_path, f"{name}.h5", f"{given}[images]", name) for name in ("still", "moving")
    )
    back = read_back(tmp_path)
    assert error(back, still) < error(moving, still) / 3


@pytest.mark.parametrize(
    "scan",
    [
        Stock(slices=2),
        Stock(acceleration=2, reference="separate"),
        Stock(acceleration=2, reference="flash in its own space"),
        Stock(epi=False, acceleration=2, reference="embedded", flags_last=False),
    ],
    ids=["epi", "separate", "own space", "embedded"],
)
def test_a_still_heads_lines_keep_their_calibration_and_their_image(tmp_path, scan):
    lines = scan.acquisitions()
    parts = navigated(STILL)
    for part in parts:
        part.acquisition_time_stamp = 3990
    write_raw(tmp_path / "raw.h5", scan.xml(), [*parts, *lines])
    tables = "[input]\nconjugate = false\n[motion]\nsegments = 2\n[images]"
    direct = replayed(tmp_path, "raw.h5", tables, "out", "--corrected c.h5")
    header, items = contents(tmp_path / "c.h5")
    assert box(header.encoding[0].encodedSpace) == ((32, 32, 1), (192, 192, 6)), "without the oversampling"
    assert [item.head.scan_counter for item in items] == [
        n.scan_counter for n in lines if not n.is_flag_set(24)
    ]
    assert {(item.data.shape[1], item.head.center_sample) for item in items} == {(32, 16)}
    back = read_back(tmp_path)
    assert error(back, direct) < 0.01


@pytest.mark.parametrize("batch_bytes", [1, 1 << 22])
def test_a_line_that_was_taken_again_is_flagged_as_a_dummy(tmp_path, monkeypatch, batch_bytes):
    monkeypatch.setattr(writing, "_BATCH_BYTES", batch_bytes)
    items = slab(enumerate(HEADS))
    write_raw(tmp_path / "raw.h5", XML, [*items[:6], *items[5:]])
    replayed(tmp_path, "raw.h5", "[motion]", "out", "--corrected c.h5")
    flagged = {n: item.head.flags for n, item in enumerate(contents(tmp_path / "c.h5")[1]) if item.head.flags}
    assert flagged == {3: 1 << 26, 128: 1 << 7}


def test_what_breaks_the_schema_is_left_out_of_the_header(tmp_path):
    items = slab(enumerate(HEADS))
    broken = (
        "<version>9</version><mine>1</mine><subjectInformation><patientName>N</patientName>"
        "<patientBirthdate>unknown</patientBirthdate></subjectInformation>"
        "<studyInformation><studyDate>2020-02-03</studyDate></studyInformation>"
        "<acquisitionSystemInformation><receiverChannels>1.0</receiverChannels></acquisitionSystemInformation>"
        "<userParameters><userParameterLong><name>empty</name></userParameterLong>"
        "<userParameterLong><name>kept</name><value>3</value></userParameterLong></userParameters>"
    )
    write_raw(tmp_path / "raw.h5", XML.replace("<encoding>", f"{broken}<encoding>"), items)
    replayed(tmp_path, "raw.h5", "[motion]", "out", "--corrected c.h5")
    header, _ = contents(tmp_path / "c.h5")
    assert (header.version, header.subjectInformation.patientBirthdate) == (None, None)
    assert (header.subjectInformation.patientName, str(header.studyInformation.studyDate)) == (
        "N",
        "2020-02-03",
    )
    assert header.acquisitionSystemInformation.receiverChannels == 1
    assert [(each.name, each.value) for each in header.userParameters.userParameterLong] == [("kept", 3)]
