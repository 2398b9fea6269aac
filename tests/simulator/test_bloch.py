"""The Bloch player against closed forms, and its fast sums against the slow one."""

from types import SimpleNamespace

import numpy as np
import pypulseq as pp
import pytest

from knav import InputError
from knav.pulseq.reading import timeline_of
from knav.pulseq.response import GradientSystem
from knav_server.formats.girf import Spectrum, load_spectrum
from knav_sim.bloch import kernels
from knav_sim.bloch.person import Isochromats
from knav_sim.bloch.player import Player
from knav_sim.coils import TISSUE_WAVE_NUMBER_PER_M, CoilArray
from knav_sim.geometry import make_geometry

SYSTEM = pp.Opts(max_grad=30, grad_unit="mT/m", max_slew=120, slew_unit="T/m/s")
SPOILER = pp.make_trapezoid("z", area=600, system=SYSTEM)
ADC = pp.make_adc(8, dwell=1e-5)


def played(blocks, points_mm=((0, 0, 0),), hz=0.0, transmit=1.0, t1_s=1.0, gradients=None, **where):
    """The signal of each readout, and the player afterwards."""
    sequence, ones = pp.Sequence(SYSTEM), np.ones(len(points_mm))
    for block in blocks:
        sequence.add_block(*block)
    spins = SimpleNamespace(tesla=3.0, amounts=ones, recovery_per_s=ones / t1_s, decay_per_s=20 * ones)
    player = Player(spins, CoilArray(1), (gradients or GradientSystem()).moments, where.get("bend", 0))
    player.place(
        Isochromats(np.array(points_mm, float), hz * ones, transmit * ones + 0j),
        where.get("frame", np.eye(4)),
    )
    return [signal[0] for shot in timeline_of(sequence).shots for signal in player.play([shot])], player


def hard(degrees, use="excitation", **options):
    return pp.make_block_pulse(np.radians(degrees), duration=1e-4, use=use, system=SYSTEM, **options)


def test_a_spoiled_train_reaches_ernsts_signal_at_the_true_flip_angle():
    tr_s, train = 0.05, []
    for n in range(120):
        pulse, adc = hard(30, phase_offset=n * n % 6), pp.make_adc(8, dwell=1e-5, phase_offset=n * n % 6)
        train += [[pulse], [adc], [SPOILER, pp.make_delay(tr_s - 1.8e-4)]]
    signals, _ = played(train, transmit=0.8, t1_s=0.9)
    recovery, flip = np.exp(-tr_s / 0.9), np.radians(24)
    ernst = np.sin(flip) * (1 - recovery) / (1 - recovery * np.cos(flip)) * np.exp(-20 * 5.5e-5)
    assert signals[-1][0] == pytest.approx(1j * ernst, rel=1e-3)


def test_a_higher_field_and_a_place_up_the_gradient_both_turn_the_phase_back():
    lobe = pp.make_trapezoid("y", area=10, duration=1e-3, system=SYSTEM)
    (signal,), _ = played([[hard(10)], [lobe], [ADC]], [(3, 20, -7)], hz=40)
    since_s = 1.05e-3 + (np.arange(8) + 0.5) * 1e-5
    np.testing.assert_allclose(
        signal / np.sin(np.radians(10)),
        1j * np.exp(-2j * np.pi * (0.2 + 40 * since_s) - 20 * since_s),
        atol=2e-3,
    )


def test_bent_gradients_show_a_spin_nearer_to_the_isocentre():
    blocks = [[hard(10)], [pp.make_trapezoid("y", area=10, duration=1e-3, system=SYSTEM)], [ADC]]
    (bent,), (nearer,) = played(blocks, [(0, 100, 0)], bend=0.02)[0], played(blocks, [(0, 100 / 1.02, 0)])[0]
    np.testing.assert_allclose(bent, nearer, atol=1e-4)


def test_the_receiver_moves_the_centre_with_the_nominal_gradients():
    read = pp.make_trapezoid("x", amplitude=2e5, flat_time=2e-4, system=SYSTEM)
    blocks = [[hard(10)], [read, pp.make_adc(8, dwell=1e-5, delay=read.rise_time + 5e-5)]]
    where = {"points_mm": [(80, 0, 0)], "frame": make_geometry((0, 0, 0), (80, 0, 0))}
    (late,), (prompt,) = (
        played(blocks, gradients=GradientSystem((), [s, 0, 0]), **where)[0] for s in (5e-6, 0)
    )
    np.testing.assert_allclose(np.angle(late / prompt), 2 * np.pi * 2e5 * 5e-6 * 0.08, atol=0.01)


def test_a_wave_number_delays_and_damps_a_coils_field_with_depth():
    static, waves = (CoilArray(8, wave_number_per_m=number) for number in (0, TISSUE_WAVE_NUMBER_PER_M))
    points = static.centres_mm[0] * np.array([[0.8], [0.4], [0.0]])
    ratios = waves.sensitivities(points)[0] / static.sensitivities(points)[0]
    assert np.all(np.diff(np.unwrap(np.angle(ratios))) < -0.3)
    slow = CoilArray(8, wave_number_per_m=1e-3).sensitivities(points)
    np.testing.assert_allclose(slow, static.sensitivities(points), rtol=1e-3, atol=1e-6)


def test_a_slice_lies_where_its_offset_puts_it_and_fat_beside_it():
    pulse, select, back = pp.make_sinc_pulse(
        np.pi / 6,
        duration=2e-3,
        slice_thickness=0.01,
        apodization=0.5,
        return_gz=True,
        use="excitation",
        system=SYSTEM,
    )
    pulse.freq_offset, z_mm = 0.02 * select.amplitude, np.arange(0, 40, 0.25)
    for hz in (0, -440):
        tipped = 1 - played([[pulse, select], [back], [ADC]], np.outer(z_mm, [0, 0, 1]), hz)[1].longitudinal
        assert z_mm @ tipped / tipped.sum() == pytest.approx(20 - 1000 * hz / select.amplitude, abs=0.05)
        assert tipped.max() == pytest.approx(1 - np.cos(np.pi / 6), rel=0.02)
        assert 0.25 * np.sum(np.arccos(1 - tipped) > np.pi / 12) == pytest.approx(10, abs=0.7)


def test_a_binomial_pulse_spares_fat_and_a_crushed_echo_refocuses_the_field():
    binomial = [[hard(10)], [pp.make_delay(1.04e-3)], [hard(10)], [ADC]]
    water, fat = (abs(played(binomial, hz=hz)[0][0][0]) for hz in (0, -440))
    assert (water, fat) == pytest.approx((np.sin(np.radians(20)), 0), abs=0.006)
    wait = pp.make_delay(2e-3)
    echo = [
        [hard(90)],
        [SPOILER, wait],
        [hard(180, "refocusing")],
        [SPOILER, wait],
        [pp.make_adc(10, dwell=1e-5)],
    ]
    on, off = (played(echo, [(0, 0, 11)], hz)[0][0][4:6].mean() for hz in (0, 70))
    assert off == pytest.approx(on, rel=0.01)
    assert abs(on) == pytest.approx(np.exp(-20 * 4.2e-3), rel=0.01)


def test_an_impulse_response_that_is_a_delay_plays_the_gradient_late():
    frequency_hz = np.linspace(-1e5, 1e5, 4001)
    late = Spectrum(frequency_hz, np.exp(-2j * np.pi * frequency_hz * 4e-6))
    read = pp.make_trapezoid("x", amplitude=2e5, flat_time=1e-3, system=SYSTEM)
    blocks = [[hard(90)], [read, pp.make_adc(8, dwell=1e-5, delay=5e-4)]]
    ideal, *others = (
        played(blocks, [(50, 0, 0)], gradients=each)[0][0]
        for each in (None, GradientSystem([late] * 3), GradientSystem(delays_s=(4e-6, 0, 0)))
    )
    for signal in others:
        np.testing.assert_allclose(np.angle(signal / ideal), 2 * np.pi * 2e5 * 4e-6 * 0.05, rtol=0.01)


def test_measured_responses_load_and_wrong_ones_are_named(data, tmp_path):
    spectrum = load_spectrum(data / "girf/GIRF_Z.mat")
    assert -np.angle(spectrum.at(np.array(1800.0))) / (2 * np.pi * 1800) == pytest.approx(6.4e-6, abs=1e-7)
    good = {"GIRF_FT": spectrum.response, "freq": spectrum.frequency_hz}
    np.savez(tmp_path / "hz.npz", **good)
    np.testing.assert_allclose(load_spectrum(tmp_path / "hz.npz").frequency_hz, spectrum.frequency_hz)
    for change, said in (
        ({"GIRF_FT": np.tile(spectrum.response, (3, 1))}, "holds one axis"),
        ({"GIRF_FT": 100 * spectrum.response}, "must be near 1"),
        ({"freq": spectrum.frequency_hz / 1e6}, "neither"),
    ):
        np.savez(tmp_path / "bad.npz", **good | change)
        with pytest.raises(InputError, match=said):
            load_spectrum(tmp_path / "bad.npz")


def test_the_sums_equal_their_slow_twin():
    random, times_s = np.random.default_rng(0), 4e-4 + 8e-6 * np.arange(200)
    spins = np.column_stack(
        [
            random.uniform(-0.1, 0.1, (5000, 2)),
            random.uniform(0, 0.02, 5000),
            random.normal(0, 80, 5000),
            random.uniform(5, 200, 5000),
        ]
    )
    coils, amounts = (
        random.normal(size=(n, 2 * m)).view(complex).astype(np.complex64) for n, m in ((5000, 3), (5, 5000))
    )
    # Each phase encoding leaves an eddy current that dies away.
    encodings = (
        random.uniform(-60, 60, (5, 1, 3)) * [1, 1, 0] * (1 - 0.003 * np.exp(-np.arange(200) / 12))[:, None]
    )
    k = encodings + np.outer(60 * np.cos(7500 * times_s), [0, 0, 1])
    exact = np.array(
        [
            (coils.T * m)
            @ np.exp(
                -2j * np.pi * (spins[:, :3] @ each.T + np.outer(spins[:, 3], times_s))
                - np.outer(spins[:, 4], times_s)
            )
            for m, each in zip(amounts, k, strict=True)
        ]
    )
    size = np.linalg.norm(exact)
    assert np.linalg.norm(kernels.signal(spins, coils, amounts[0], k[0], times_s) - exact[0]) < 1e-5 * size
    assert np.linalg.norm(kernels.signals(spins, coils, amounts, k, times_s) - exact) < 8e-3 * size
