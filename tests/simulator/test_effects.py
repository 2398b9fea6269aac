"""Each effect alone, against what it should do to a clean scan."""

import h5py
import numpy as np
import pypulseq as pp
import pytest

import lab_sequences as lab
from exports import invoke
from knav import InputError
from knav.pulseq.reading import timeline_of
from knav_server.commands.simulate.playing import run_scanner
from knav_sim.effects import TYPICAL, Effects, parse_effects
from knav_sim.geometry import make_geometry
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.omissions import omissions
from knav_sim.scanner import Protocol, Scanner
from support import table

POSES = np.array([np.eye(4), make_geometry((0, 0, 0), (2, 0, 0)), make_geometry((0, 0, 0), (6, 0, 0))])
TIME_S = np.tile(np.arange(1254) * 8e-6, 2)


def make(poses=POSES, coils=1, snr=np.inf, **effects):
    return Scanner(
        Protocol(coils=coils, snr=snr, spiral=False, effects=Effects(**effects)), builtin_head(), poses
    )


def shot(scanner, repetition=1):
    return np.hstack([played.acquisition.data for played in scanner.navigator(repetition)])[0]


def close(found, expected, share=1e-3):
    return np.linalg.norm(found - expected) < share * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def clean():
    return shot(make())


@pytest.fixture(scope="module")
def k_per_mm():
    return np.vstack(Protocol().navigator) @ Protocol().navigator_geometry[:3, :3].T / 1000


def test_decay_drift_and_breathing(clean):
    hz = 600 * 0.06 / 60 + 20 * np.sin(2 * np.pi * 0.06 / 4)
    found = shot(make(decay_per_s=25, drift_hz_per_min=600, breathing_hz=20))
    assert close(found, clean * np.exp((2j * np.pi * hz - 25) * TIME_S))


def test_gain_phase_and_frequency_change_each_shot(clean):
    scanner = make(np.array([POSES[1]] * 2000), gain=0.03, phase_deg=20, frequency_hz=3)
    spreads = [
        np.std(np.abs(scanner.gains)),
        np.std(np.angle(scanner.gains, deg=True)),
        np.std(scanner.offsets_hz),
    ]
    assert spreads == pytest.approx([0.03, 20, 3], rel=0.1)
    assert close(
        shot(scanner), clean * scanner.gains[1] * np.exp(2j * np.pi * scanner.offsets_hz[1] * TIME_S)
    )


def test_the_signal_settles_and_changes_its_contrast(clean):
    scanner = make(np.array([POSES[1]] * 3), settling_s=0.06)
    first, second = shot(scanner, 0) - clean, shot(scanner, 1) - clean
    assert close(second, first / np.e)
    assert not close(clean * np.vdot(clean, first) / np.vdot(clean, clean), first, 0.2)


def test_a_gradient_delay_stays_in_the_scanners_axes():
    axes, time_s = make_geometry((20, -35, 10), (0, 0, 0))[:3, :3], np.arange(50)[:, None] * 8e-6
    k = time_s * [1e5, 2e5, -3e5]
    lag = (k - Effects(delay_y_us=2).delayed(k, axes, 8e-6)) @ axes.T
    np.testing.assert_allclose(lag, np.tile([0, 2e-6 * (axes @ [1e5, 2e5, -3e5])[1], 0], (50, 1)), atol=1e-12)


def test_the_neck_stays_or_half_follows(clean, k_per_mm):
    ramp = np.exp(-2j * np.pi * k_per_mm[:, 0])
    still, half = (shot(make(neck_share=0.14, neck_follows=share)) - clean for share in (0, 0.5))
    assert 0.02 < np.linalg.norm(still) / np.linalg.norm(clean) < 0.5
    assert close(half * (1 + ramp), still * ramp, 0.02)


def test_motion_within_a_shot(clean, k_per_mm):
    extra_mm = 0.5 * 4 * np.linspace(-0.5, 0.5, 2508)
    assert close(shot(make(within_shot=0.5)), clean * np.exp(-2j * np.pi * k_per_mm[:, 0] * extra_mm), 0.01)


def test_spikes_and_lost_readouts(clean):
    spiky, lossy = make(spikes=1), make(lost_readouts=1)
    assert np.count_nonzero(shot(spiky) - clean) == 2
    assert not list(lossy.navigator(2))
    assert (spiky.spoiled, lossy.spoiled) == ({1}, {2})


def test_noise_is_correlated_between_neighbours():
    noise = np.hstack(
        [p.acquisition.data for p in make(coils=16, snr=20, noise_correlation=0.4).noise_scan()]
    )
    assert np.median(np.sort(np.abs(np.corrcoef(noise)))[:, -2]) == pytest.approx(0.4, abs=0.05)


def test_the_loop_goes_on_past_lost_feedback_spikes_and_lost_readouts(serve, tmp_path):
    scanner = make(head_motion("random", 40, 0.06), snr=20, lost_feedback=0.5, spikes=0.05, lost_readouts=0.1)
    # The answer to a navigator whose end was lost is not waited for. A twin draws which answers are heard,
    # so that the moment at which it comes cannot change the spikes and losses that are drawn after it.
    scanner.hears_feedback = make(lost_feedback=0.5).hears_feedback
    run_scanner(scanner, tmp_path / "truth.tsv", connect=f"127.0.0.1:{serve('[motion]').port}", paced=False)
    truth, motion = table(tmp_path / "truth.tsv"), table(next((tmp_path / "live").glob("*/motion.tsv")))
    assert 8 < np.count_nonzero(np.diff(truth["followed_trans_x"])) < 25
    good = truth["scan_counter"][truth["spoiled"] == 0]
    assert 20 < len(good) < 38
    assert motion["scan_counter"][motion["status"] != "rejected"].tolist() == good.tolist()


def test_effects_from_the_command_line():
    assert parse_effects(["gain=0.1", "typical"]) == Effects(**vars(TYPICAL) | {"gain": 0.1})
    for setting, said in (
        ("gian=1", "no such effect"),
        ("gain", "gain=NUMBER"),
        ("spikes=2", "from 0.0 to 1.0"),
    ):
        with pytest.raises(InputError, match=said):
            parse_effects([setting])


def test_the_less_ideal_hardware_needs_the_bloch_model():
    effects = parse_effects(["hardware", "gradient_bend=0.01"])
    assert (effects.gradient_bend, effects.flip_falloff) == (0.01, 0.25)
    with pytest.raises(InputError, match="needs --bloch"):
        Scanner(Protocol(effects=effects), builtin_head(), POSES)


def test_what_a_model_ignores_of_a_sequence_is_named():
    lobes = [[pp.make_trapezoid("x", amplitude=a, flat_time=0.02, system=lab.SYSTEM)] for a in (2e6, -2e6)]
    weighted = [*lab.hard(180, "inversion"), *lab.wait(), *lab.excite(), *lobes, *lab.spiral()]
    plain, timeline = (timeline_of(lab.sequence_of(blocks)) for blocks in (lab.shot(), weighted))
    assert not list(omissions(plain, is_bloch=False))
    diffusion, inversion = omissions(timeline, is_bloch=False)
    b_value = (2e-3 * np.pi * 2e6) ** 2 * 2 / 3 * (0.02 + lobes[0][0].rise_time) ** 3
    assert float(diffusion.split()[6]) == pytest.approx(b_value, rel=0.05)
    assert "inversion is ignored without --bloch" in inversion
    assert list(omissions(timeline, is_bloch=True)) == [diffusion]


def test_the_field_of_view_is_placed_and_a_pose_waits_for_its_delay(serve, tmp_path, capsys):
    out, port = tmp_path / "scan.h5", serve("[motion]").port
    options = "--repetitions 6 --coils 1 --motion random --no-pace --delay-ms 130"
    place = "--fov-center-mm 10 -20 30 --fov-rotation-deg 0 90 0"
    invoke("simulate", "--connect", f"127.0.0.1:{port}", "--out", out, *f"{options} {place}".split())
    assert "Feedback delay" in capsys.readouterr().out
    truth = table(tmp_path / "scan.truth.tsv")
    np.testing.assert_allclose(truth["followed_trans_x"][3:], truth["trans_x"][:3], atol=0.3)
    with h5py.File(out) as file:
        heads = file["dataset/data"]["head"]
    spiral = heads[heads["trajectory_dimensions"] == 2][0]
    np.testing.assert_allclose(
        [spiral["position"], spiral["slice_dir"]], [(10, -20, 30), (1, 0, 0)], atol=1e-5
    )
