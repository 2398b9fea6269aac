import numpy as np
import pytest

from knav import InputError
from knav_server.commands.simulate.motion import load_motion
from knav_server.commands.simulate.playing import run_scanner
from knav_server.formats.motion_traces import read_trace
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.scanner import Protocol, Scanner
from support import table

IN_LPS = [[0] * 6, [-1, -2, 3.5, -0.01, -0.02, 0.03]]
ZEROS = "0 0 0 0 0 0\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rp_a.txt", ZEROS + " 1 2 3.5e0 0.01 0.02 0.03\n"),
        ("a.par", ZEROS + "0.01  0.02  0.03  1  2  3.5  \r\n\r\n"),
        ("a.1D", "# roll pitch yaw\n" + ZEROS + "1.718873 -0.572958 -1.145916 3.5 -1 -2"),
        (
            "a.tsv",
            "x\trot_x\trot_y\trot_z\ttrans_x\ttrans_y\ttrans_z\nn/a\t0\t0\t0\t0\t0\t0\n\t.01\t.02\t.03\t1\t2\t3.5",
        ),
        ("rp_a.csv", "\ufeff0,0,0,0,0,0\n1, 2, 3.5, 0.01, 0.02, 0.03"),
        ("rp_b.csv", "0;0;0;0;0;0\n1;2;3,5;0,01;0,02;0,03"),
        ("rp_c.txt", ZEROS + "1 2 3,5 0,01 0,02 0,03"),
    ],
)
def test_each_format_gives_the_same_motion(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    np.testing.assert_allclose(read_trace(tmp_path / name), IN_LPS, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.txt", ZEROS * 2, "--trace-format"),
        ("a.par", ZEROS + "0 0 nan 0 0 0", "line 2"),
        ("a.par", ZEROS + "0 0 0", "line 2"),
        ("a.par", ZEROS + "9 0 0 0 0 0", "over 180°"),
        ("a.par", "", "two rows"),
    ],
)
def test_a_doubtful_trace_is_refused(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=said):
        read_trace(tmp_path / name)


def test_the_real_traces_load(data):
    rows = {path.suffix: len(read_trace(path)) for path in (data / "motion").iterdir()}
    assert rows == {".1D": 150, ".tsv": 30, ".par": 365, ".txt": 84}


def test_a_trace_is_interpolated_from_its_first_row(tmp_path):
    (tmp_path / "rp_a.txt").write_text("0 0 1 0 0 0\n0 0 3 0 0 0")
    poses = load_motion(str(tmp_path / "rp_a.txt"), 7, 0.5, trace_step_s=2)
    np.testing.assert_allclose(poses[:, 2, 3], [0, 0.5, 1, 1.5, 2, 2, 2])


@pytest.mark.parametrize("delay", [None, 3])
def test_the_scanner_plays_each_pose_after_its_delay(serve, tmp_path, delay):
    scanner = Scanner(Protocol(coils=1, spiral=False), builtin_head(), head_motion("random", 8, 0.06))
    address = f"127.0.0.1:{serve('[motion]').port}"
    run_scanner(scanner, tmp_path / "truth.tsv", connect=address, paced=False, delay=delay)
    truth = table(tmp_path / "truth.tsv")
    expected = np.r_[[0] * 3, truth["trans_y"][:-3]] if delay else np.zeros(8)
    np.testing.assert_allclose(truth["followed_trans_y"], expected, atol=0.05)
