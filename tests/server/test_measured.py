"""Measured data, through the socket and through replay."""

import finufft
import numpy as np
import pytest
import scipy.io

import independent
from knav_server.commands.simulate.motion import load_motion
from knav_server.commands.simulate.playing import run_scanner
from knav_server.config import parse_config
from knav_server.sources.replay import replay
from knav_sim.scanner import Protocol, Scanner
from knav_sim.trajectories import hemispheres
from support import acquisition, exchange, header_xml, miss, poses_of, stream, table, write_raw


@pytest.fixture
def both_ways(serve, tmp_path):
    def run(toml, xml, acquisitions, name):
        images = exchange(serve(toml).port, stream(xml, acquisitions))
        replay(write_raw(tmp_path / "raw.h5", xml, acquisitions), parse_config(toml, tmp_path), tmp_path)
        (live,) = (tmp_path / "live").glob(f"*/{name}")
        assert live.read_bytes() == (tmp_path / name).read_bytes()
        return images, table(live)

    return run


@pytest.mark.parametrize("samples", [600, 1254])
def test_the_12_coil_pair_is_5_degrees_apart(data, both_ways, samples):
    acquisitions = []
    for name in ("vNav_Initial.dat", "vNav_5_deg_RL.dat"):
        volumes = np.fromfile(data / "navigator" / name, np.complex64).reshape(12, 32, 32, 32).astype(complex)
        for segment, k in enumerate(hemispheres(30, samples)):
            values = finufft.nufft3d2(*(2 * np.pi * 0.008 * k.T).copy(), volumes, isign=-1, nthreads=1)
            acquisitions.append(acquisition(values, k, None, [23], {"segment": segment}, sample_time_us=8))
    images, motion = both_ways("[motion]", header_xml(), acquisitions, "motion.tsv")
    turn = np.degrees(poses_of(motion)[1].rotation_vector)
    print(f"turn {turn}, {np.linalg.norm(turn):.3f}°")
    assert [image.user_int[1] for image in images] == [1, 0]
    assert np.linalg.norm(turn) == pytest.approx(5.0, abs=0.2)
    assert abs(turn[0]) > 4.7


def test_the_20_coil_spiral_agrees_with_gridding(data, both_ways):
    samples = scipy.io.loadmat(data / "spiral/acrph_noncart_ksp.mat")["dat"]
    k, image = np.load(data / "spiral/ktraj_noncart.npy"), independent.acr_spiral(data).image
    x, y = 2.0 * (np.indices((192, 192)) - 96)
    centres = np.random.default_rng(0).uniform(-115, 115, (60, 2)).round()
    sums = [image[np.hypot(x - cx, y - cy) <= 12].sum() for cx, cy in centres]

    toml = "".join(
        f'[[roi.regions]]\nname = "r{i}"\ncenter_mm = [{cx}, {cy}, 0]\nradius_mm = 12\n'
        for i, (cx, cy) in enumerate(centres)
    )
    acquisitions = [
        acquisition(samples[:, i].T, np.c_[k[:, i].real, k[:, i].imag], idx={"kspace_encode_step_1": i})
        for i in range(54)
    ]
    (answer,), _ = both_ways(toml, header_xml((384, 384, 5), (192, 192, 1), 1, 54), acquisitions, "roi.tsv")
    correlation = np.corrcoef(answer.data.ravel(), sums)[0, 1]
    print(f"correlation {correlation:.4f}")
    assert correlation >= 0.97


def test_the_real_head_on_a_real_trace_in_closed_loop(data, real_head, serve, tmp_path):
    poses = load_motion(str(data / "motion/fmriprep_v21_desc-confounds_timeseries.tsv"), None, 0.06)
    address, raw = f"127.0.0.1:{serve('[motion]').port}", tmp_path / "raw.h5"
    run_scanner(
        Scanner(Protocol(), real_head, poses), tmp_path / "truth.tsv", out=raw, connect=address, paced=False
    )
    replay(raw, parse_config("[motion]", tmp_path), tmp_path)
    (live,) = (tmp_path / "live").glob("*/motion.tsv")
    assert live.read_bytes() == (tmp_path / "motion.tsv").read_bytes()

    motion, truth = table(live), table(tmp_path / "truth.tsv")
    assert motion["status"].tolist() == ["reference"] + ["ok"] * 29
    errors = np.array([miss(*pair) for pair in zip(poses_of(motion), poses_of(truth), strict=True)])
    print(f"RMS {np.sqrt(np.mean(errors**2, axis=0))}")
    assert np.degrees(np.abs(truth["rot_x"]).max()) > 5
    assert (np.sqrt(np.mean(errors**2, axis=0)) < [0.15, 0.1]).all()
    np.testing.assert_allclose(truth["followed_rot_x"][1:], motion["rot_x"][:-1], atol=1e-6)
