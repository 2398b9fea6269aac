"""`knav check`: axes, sign and delays from a phantom that was moved."""

import itertools
import logging
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from knav import InputError
from knav_server.commands import check
from knav_server.commands.check.moves import MeasuredMove, matching_axes, measure_moves, parse_moves
from knav_server.commands.sequence.writing import write_sequence
from knav_server.formats.pulseq import read_sequence
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.pulseq.request import Request
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from support import OBLIQUE, header_xml, pose, scan, told, write_raw

USUAL = parse_moves("left,anterior,superior")
STEPS = np.diag([10.0, -10, 10])


def keys(capsys):
    return tomllib.loads("[input]" + capsys.readouterr().out.partition("[input]")[2])


def test_a_scanner_with_exchanged_axes_the_other_sign_and_delays(tmp_path, capsys):
    write_sequence(Request(navigator_only=True, tr_s=0.2, repetitions=20, dummies=1), tmp_path / "knav.seq")
    effects = replace(TYPICAL, fat=1.0, delay_x_us=2.0, delay_y_us=-1.0, delay_z_us=1.0)
    sequence = from_timeline(read_sequence(tmp_path / "knav.seq"))
    protocol = Protocol(coils=8, sequence=sequence, bare=True, effects=effects, tr_s=0.2)
    protocol = replace(protocol, navigator_geometry=protocol.slice_geometry)
    scanner = Scanner(protocol, builtin_head(), head_motion("steps", 20, 0.2))
    played = [
        each.acquisition for part in (scanner.preamble, *map(scanner.navigator, range(20))) for each in part
    ]
    for each in played:
        # This scanner plays the sequence's x along its phase direction, and y against its read direction.
        x, y = np.array(each.read_dir), np.array(each.phase_dir)
        each.read_dir[:], each.phase_dir[:] = (-y).tolist(), x.tolist()
        each.data[:] = each.data.conj()
    check.command(write_raw(tmp_path / "raw.h5", scanner.header_xml(), played), str(tmp_path / "knav.toml"))
    found = keys(capsys)
    assert found["input"] == {"conjugate": True}
    assert found["trajectory"]["axes"] == ["-y", "x", "z"]
    np.testing.assert_allclose(found["trajectory"]["delays_us"], [2, -1, 1], atol=0.4)


def test_a_stream_with_its_own_trajectories_gets_only_the_sign(tmp_path, capsys, caplog):
    played = scan([pose(mm=-STEPS[:n].sum(axis=0)) for n in range(4) for _ in range(4)])
    for each in played:
        each.acquisition_time_stamp = 0
    (tmp_path / "k.toml").write_text("[motion]\n")
    raw = write_raw(tmp_path / "raw.h5", header_xml(), played)
    with caplog.at_level(logging.INFO, "knav"):
        check.command(raw, str(tmp_path / "k.toml"), "left:10, Anterior:20 mm, superior")
    assert keys(capsys) == {"input": {"conjugate": True}}
    assert "20 mm anterior reads 10.0 mm" in caplog.text
    assert "left reads" not in caplog.text
    assert "no fat was seen" in caplog.text


def test_every_choice_of_axes_is_found_from_sloppy_moves():
    random, frame = np.random.default_rng(0), OBLIQUE.rotation
    for order, signs in itertools.product(([0, 1, 2], [1, 0, 2]), itertools.product((1, -1), repeat=3)):
        true = np.eye(3)[order] * signs
        seen = (STEPS + random.uniform(-2, 2, (3, 3))) @ frame @ true @ frame.T
        np.testing.assert_array_equal(
            matching_axes(USUAL, [MeasuredMove(0, each) for each in seen], frame), true
        )


def test_a_pause_a_wobble_and_a_rejected_pose_make_no_move():
    places = [(0, 0, 0), (4, 0, 0), (10, 1, 0), (10, 0, 1), (10, -10, 0)]
    poses = [told(pose(mm=places[n // 10]), time_s=0.1 * n) for n in range(50)]
    poses[15:20] = [told(pose(mm=(0, 30, 0)), "rejected", 0.1 * n) for n in range(15, 20)]
    poses[34] = told(pose(mm=(10, 0, 9)), time_s=3.4)
    moves = measure_moves(poses, np.zeros(3))
    np.testing.assert_allclose([move.shift_mm for move in moves], [(10, 1, 0), (0, -11, 0)])


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        (STEPS[:2], r"names 3 moves, but the scan shows 2: \(10.0, 0.0, 0.0\) mm"),
        (STEPS[::-1], "check their order"),
        (STEPS + np.roll(STEPS, 1, axis=0), "within 30°"),
    ],
)
def test_moves_that_do_not_fit_are_refused(shifts, message):
    with pytest.raises(InputError, match=message):
        matching_axes(USUAL, [MeasuredMove(0, each) for each in shifts], np.eye(3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("left,up,superior", "'up' is not DIRECTION"),
        ("left:-5,anterior,superior", "is not DIRECTION"),
        ("left:1,anterior,superior", "too small"),
        ("left,right,superior", "each of the three axes"),
        ("left,left,anterior,superior", "count as one"),
    ],
)
def test_moves_that_cannot_settle_the_axes_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_moves(text)
