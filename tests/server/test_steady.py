"""What is made once for a steady scan: cached headers, and filters ahead of their first frame."""

import io
from collections import OrderedDict
from dataclasses import fields
from pathlib import Path

import numpy as np

from exports import invoke
from knav import Pose, PoseResult, Readout, store
from knav.roi.pswf import filters
from knav.roi.pswf.solver import PswfSolver
from knav_server.config import load_config, parse_config
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.messages import Reader, Text
from knav_server.formats.raw import open_raw
from knav_server.intake import header_cache
from knav_server.intake.readouts import Intake
from knav_server.pipeline.scan import Scan
from knav_sim.trajectories import hemispheres, spiral
from support import OBLIQUE, STILL, acquisition, blobs, header_xml, pose, signal, stream
from trials import Collect

GAINS = np.array([[1], [0.6j], [-0.4]])
DISC = '[[roi.regions]]\nname = "r0"\ncenter_mm = [0, -12, 15]\nradius_mm = 16\n'
SETTINGS = "[input]\ntick_ms = 2.5\n[motion]\n"


def messages(count=14):
    """A closed loop, one repetition late."""
    heads, made = [pose((0, 0, 0.1 * n), (0.1 * n, 0, 0.2 * n)) for n in range(count)], []
    for repetition, (head, followed) in enumerate(zip(heads, [STILL, *heads], strict=False)):
        for segment, k in enumerate([*hemispheres(30, 700), spiral(samples=1200)]):
            flags, segment = ((23,), segment) if k.shape[1] == 3 else ((), 0)
            frame, idx = followed @ OBLIQUE, {"segment": segment, "repetition": repetition}
            times = {
                "scan_counter": len(made) + 1,
                "acquisition_time_stamp": 8 * len(made),
                "sample_time_us": 8,
            }
            made.append(acquisition(GAINS * signal(blobs, k, head, frame), k, frame, flags, idx, **times))
    return made


def taken_in(items):
    """The readouts that the gadgets get."""
    seen = []
    scan = Scan(parse_config(SETTINGS + DISC, Path()), parse_header(header_xml()), [], monitor=seen.append)
    for message in Reader(io.BytesIO(stream(header_xml(), items)).readinto):
        if not isinstance(message, Text):
            scan.feed(message)
    return [each for each in seen if isinstance(each, Readout)]


def test_a_readout_made_from_a_cached_header_is_the_one_made_in_full(monkeypatch):
    items = messages()
    items[12].user_float[1:4] = 1, 2, 3
    items[17].data[0, 5] = np.nan
    items[20].position[0] += 0.01
    items[23].traj[7] *= 1.01
    items[38].acquisition_time_stamp = 230
    quick = taken_in(items)
    monkeypatch.setattr(header_cache, "MOST_ENTRIES", 0)
    assert len(quick) == len(items)
    for one, other in zip(quick, taken_in(items), strict=True):
        for field in fields(Readout):
            a, b = getattr(one, field.name), getattr(other, field.name)
            np.testing.assert_array_equal(*((a.matrix, b.matrix) if isinstance(a, Pose) else (a, b)))


def test_imaging_readouts_do_not_crowd_navigators_out_of_the_cache(monkeypatch):
    monkeypatch.setattr(header_cache, "MOST_ENTRIES", 2)
    lines = [acquisition(GAINS * np.ones(9), spiral(samples=9), OBLIQUE, idx={"slice": n}) for n in range(4)]
    in_full, interpret = [], Intake._in_full
    monkeypatch.setattr(Intake, "_in_full", lambda *given: in_full.append(given[1]) or interpret(*given))
    intake = Intake(parse_header(header_xml()), InputSettings(tick_ms=2.5), {"navigator", "imaging"}, print)
    navigators = [each for each in messages(3) if each.flags]
    for message in Reader(io.BytesIO(stream(header_xml(), [*lines, *navigators])).readinto):
        if not isinstance(message, Text):
            intake.interpret(message)
    assert [head.scan_counter for head in in_full if head.flags] == [1, 2]


def test_each_slice_of_a_sequence_has_its_filters_before_its_first_frame(tmp_path, monkeypatch):
    sequence, raw, designed = tmp_path / "knav.seq", tmp_path / "raw.h5", []
    invoke("sequence", "--out", sequence, "--slices", 3, "--repetitions", 2, "--dummies", 0)
    invoke("simulate", "--sequence", sequence, "--bare", "--coils", 2, "--motion", "still", "--out", raw)
    monkeypatch.setattr(store, "_store", None)
    monkeypatch.setattr(store, "_recent", OrderedDict())
    monkeypatch.setattr(
        filters, "PswfSolver", lambda *given: designed.append(len(results.results)) or PswfSolver(*given)
    )
    results = Collect()
    with open_raw(raw, None) as file:
        scan = Scan(load_config(str(tmp_path / "knav.toml")), parse_header(file.xml), [results])
        for each in file:
            scan.feed(each)
    first_pose = next(n for n, result in enumerate(results.results) if isinstance(result, PoseResult))
    assert len(designed) == 3
    assert max(designed) <= first_pose
