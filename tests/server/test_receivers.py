"""A faulty receiver is named, its frames are flagged, and the feedback holds."""

import json

import numpy as np
import pytest

from exports import invoke
from knav import Readout
from knav.checks import kernels
from knav.checks.receivers import ReceiverWatch
from knav_sim.trajectories import spiral
from stock import SPOT_MM, Stock
from support import acquisition, decoded, exchange_bytes, header_xml, knav, stream, table, write_raw

K, COILS = spiral(240, 24, 1200), Stock(coils=8)
TOML = """[input]
tick_ms = 2.5
conjugate = false
trajectory_units = "cycles_per_m"
[[roi.regions]]
name = "a"
center_mm = {}
radius_mm = 15
[clean]
baseline_s = 1.0
[[neurofeedback.signals]]
name = "bar"
region = "a"
"""


def noisy(data, seed, level=1.0):
    return (data + level * np.random.default_rng(seed).normal(size=(*data.shape, 2)) @ [1, 1j]).astype("c8")


def scaled(coils, factor):
    return lambda data, _: noisy(data * np.where(np.isin(np.arange(8), coils), factor, 1)[:, None], 0)


def clipped_parts(data, top):
    return np.clip(data.real, -0.5 * top, 0.5 * top) + 1j * np.clip(data.imag, -0.5 * top, 0.5 * top)


FAULTS = {
    "dead": (lambda data, _: data * (np.arange(8) != 6)[:, None], "coil 6 (counted from 0) has died"),
    "only noise": (scaled([6], 0), "coil 6 (counted from 0) has died"),
    "half unplugged": (scaled([0, 1, 2, 3], 0), "coils 0, 1, 2, 3 (counted from 0) have died"),
    "all unplugged": (scaled(range(8), 0), "every coil has died"),
    "half the gain": (scaled([5], 0.5), "coil 5 (counted from 0) has changed in gain"),
    "fewer coils": (lambda data, _: data[:6], "the number of coils has changed from 8 to 6"),
    "clipped parts": (clipped_parts, "the receiver is clipping"),
    "clipped magnitude": (
        lambda data, top: data * np.minimum(1, 0.5 * top / abs(data)),
        "the receiver is clipping",
    ),
}


def spirals(fault, faulty, count=40):
    sound = COILS.signal(*K.T / 1000)
    frames = [noisy(sound, n) for n in range(count)]
    frames = [fault(data, np.abs(sound).max()) if n in faulty else data for n, data in enumerate(frames)]
    clocks = ({"scan_counter": n + 1, "acquisition_time_stamp": 1000 + 40 * n} for n in range(count))
    return [
        acquisition(data, K, idx={"repetition": n}, sample_time_us=8, **clock)
        for n, (data, clock) in enumerate(zip(frames, clocks, strict=True))
    ]


def replayed(folder, xml, items, toml):
    (folder / "scan.toml").write_text(toml)
    done = knav(
        "replay",
        write_raw(folder / "raw.h5", xml, items),
        "--config",
        "scan.toml",
        "--out",
        "out",
        cwd=folder,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr, table(folder / "out/roi_confounds.tsv")["receiver_fault"]


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_flagged_and_the_feedback_holds_until_it_ends(name, tmp_path):
    fault, cause = FAULTS[name]
    said, flagged = replayed(
        tmp_path, header_xml(), spirals(fault, range(25, 32)), TOML.format([*SPOT_MM, 0])
    )
    assert f"at readout 26, {cause}" in said
    assert np.flatnonzero(flagged).tolist() == list(range(25, 32))
    values, bar = table(tmp_path / "out/roi.tsv")["a"], table(tmp_path / "out/neurofeedback.tsv")["bar"]
    assert abs(values[26] / values[24] - 1) > 0.01
    assert np.isnan(bar[25:32]).all()
    assert np.abs(bar[[*range(20, 25), *range(32, 40)]]).max() < 0.1


@pytest.mark.parametrize("epi", [True, False], ids=["EPI", "Cartesian"])
@pytest.mark.parametrize("name", ["only noise", "clipped parts", "clipped magnitude", "fewer coils"])
def test_so_it_is_in_lines_and_their_images_and_export(name, epi, tmp_path):
    stock, (fault, cause) = Stock(epi=epi, coils=8, slices=2, repetitions=4, size=16, rows=16), FAULTS[name]
    items = stock.acquisitions()
    top = max(np.abs(item.data).max() for item in items)
    for n, item in enumerate(items):
        data = noisy(item.data, n)
        data = fault(data, top) if item.idx.repetition == 3 else data
        item.resize(data.shape[1], len(data))
        item.data[:] = data
    has_images = epi and name == "only noise"
    toml = TOML.format(stock.point_mm(SPOT_MM).tolist()) + "[images]" * has_images
    said, flagged = replayed(tmp_path, stock.xml(), items, toml)
    assert cause in said
    assert flagged[[*range(6), 7]].tolist() == [0] * 6 + [1]
    if has_images:
        assert json.loads((tmp_path / "out/images.json").read_text())["frames_with_receiver_fault"] == [3]
        invoke("bids", tmp_path / "out", "--out", tmp_path / "bids", "--subject", "01", "--task", "t")
        (confounds,) = (tmp_path / "bids").rglob("*desc-confounds_timeseries.tsv")
        assert table(confounds)["receiver_fault"].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("reference", ["separate", "flash"])
@pytest.mark.parametrize("noise", [0, 1, 1e6], ids=["sound", "dead", "oscillating"])
def test_a_coil_that_dies_after_the_reference_scan_is_named(reference, noise, tmp_path):
    stock = Stock(coils=8, acceleration=2, reference=reference, repetitions=3)
    for n, item in enumerate(items := stock.acquisitions()):
        item.data[6] *= item.is_flag_set(20) or not noise
        item.data[6] += noisy(0 * item.data[6], n, noise * (not item.is_flag_set(20)))
    said, flagged = replayed(tmp_path, stock.xml(), items, TOML.format(stock.point_mm(SPOT_MM).tolist()))
    assert ("coil 6 (counted from 0) has" in said, flagged.tolist()) == (noise > 0, [noise > 0] * 3)


def test_so_is_one_that_dies_after_the_scout():
    watch, k = ReceiverWatch((said := []).append), np.pad(K, ((0, 0), (0, 1)))
    watch.add_calibration(Readout(role="scout", data=noisy(SOUND, 0), k_per_m=k))
    dead = [Readout(role="navigator", data=scaled([6], 0)(0.3 * SOUND, n), k_per_m=k) for n in range(3)]
    assert [watch.is_faulty(each) for each in dead] == [True] * 3
    assert "coil 6 (counted from 0) has died" in said[0]


def test_a_single_clipped_sample_is_found_by_its_recurring():
    frames = [noisy(SOUND, n, 30) for n in range(8)]
    for data in frames[2:]:
        data[0, 0] = 2e4 + 1j * data[0, 0].imag
    assert faults(frames)[0] == [False] * 4 + [True] * 4


def test_the_scanner_is_told_too(serve):
    port = serve(TOML.format([*SPOT_MM, 0]), reports=False).port
    answers = decoded(exchange_bytes(port, stream(header_xml(), spirals(FAULTS["dead"][0], [2], count=4))))
    assert [image.user_int[3] for image in answers] == [0, 0, 1, 0]


def faults(frames, role="imaging"):
    watch = ReceiverWatch((said := []).append)
    return [watch.is_faulty(Readout(role=role, data=data.astype("c8"), k_per_m=K)) for data in frames], said


SOUND = COILS.signal(*K.T / 1000)
HARMLESS = {
    "no noise": [SOUND] * 4,
    "the approach to steady state": [noisy(SOUND * (0.1 + 0.9 * 0.4**n), n) for n in range(8)],
    "a first frame of noise": [noisy(SOUND * (n > 0), n) for n in range(4)],
    "a spike on all coils": [noisy(SOUND * (1 + 999 * (n == 2)), n) for n in range(6)],
    "a spike on one coil at first": [
        noisy(SOUND + 9e5 * (n == 0) * np.outer(np.arange(8) == 2, np.arange(1200) == 0), n) for n in range(4)
    ],
    "a drift towards one side": [
        noisy(SOUND * np.geomspace(0.99, 1.01, 8)[:, None] ** n, n) for n in range(150)
    ],
    "integers of few levels": [noisy(0 * SOUND, n).round() for n in range(200)],
    "integers of many levels": [noisy(SOUND, n, 3).round() for n in range(200)],
    "coils that differ only in phase": [SOUND[:1] * 1j ** np.arange(8)[:, None]] * 3,
    "a point": [np.exp(2j * np.pi * K @ [0.03, 0.01])[None]] * 3,
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_a_sound_receiver_gives_is_no_fault(name):
    flagged, said = faults(HARMLESS[name])
    assert (any(flagged), said) == (False, [])


def test_a_coil_that_was_never_there_is_named_and_spoils_nothing():
    flagged, (said,) = faults([SOUND * (np.arange(8) != 2)[:, None]] * 3)
    assert not any(flagged)
    assert said.startswith("coil 2 (counted from 0) has no signal at all")


def test_navigators_name_the_fault_too():
    _, (said,) = faults([SOUND, SOUND, FAULTS["only noise"][0](SOUND, 0)], "navigator")
    assert "coil 6 (counted from 0) has died" in said
    assert "poses are less accurate" in said


@pytest.mark.parametrize("seed", range(20))
def test_the_kernels_equal_their_plain_twins(seed):
    random = np.random.default_rng(seed)
    coils = int(random.integers(1, 33))
    data = noisy(np.zeros((coils, 48)), seed) * (random.random((coils, 1)) > 0.1)
    data = clipped_parts(data, random.uniform(3, 8)).astype("c8")
    powers = np.empty(coils)
    total, silent, (limit, _, ties) = kernels.survey(np.repeat(data, 2, axis=1), 1, 96, 2, powers)
    squares = np.abs(data.astype(complex)) ** 2
    np.testing.assert_allclose(powers, squares.sum(axis=1) - squares.max(axis=1), rtol=1e-5)
    assert (total, silent) == (pytest.approx(powers.sum()), np.sum(powers == 0))
    larger = np.maximum(np.abs(data.real), np.abs(data.imag))
    assert (limit, ties) == (larger.max(), np.sum(larger == larger.max()))

    baseline, faulty = random.uniform(80, 100, coils), np.empty(coils, bool)
    changes = powers / baseline
    low, level, high = np.sort(changes)[[5 * coils // 8, 3 * coils // 4, 13 * coils // 16]]
    with np.errstate(divide="ignore"):
        is_outlier = np.abs(np.log(changes / level)) > np.log(3) + 8 * np.log(high / low)
    assert kernels.compare(powers, baseline, True, faulty)[0] == is_outlier.sum()
    assert faulty.tolist() == is_outlier.tolist()
