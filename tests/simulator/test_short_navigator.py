"""The default sequence: its scout, its navigator, and the public blocks."""

from types import SimpleNamespace

import numpy as np
import pypulseq as pp
import pytest

from knav import InputError
from knav.pulseq.reading import timeline_of
from knav.pulseq.response import GradientSystem
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import load_config
from knav_server.formats.pulseq import read_sequence
from knav_sim.bloch.person import Isochromats
from knav_sim.bloch.player import Player
from knav_sim.coils import CoilArray
from knav_sim.gradients import GAMMA_HZ_PER_T, Limits
from knav_sim.pulseq.building import Request, build
from knav_sim.pulseq.navigator import navigator_blocks
from support import doc_block


def kind(timeline, name):
    return [event for event in timeline.events if event.kind == name]


@pytest.mark.parametrize(
    ("limits", "changes"),
    [
        (Limits(), {}),
        (Limits(80, 200), {"radius_per_m": 45}),
        (Limits(12, 60), {"navigator_only": True, "tr_s": 0.01}),
    ],
)
def test_the_file_keeps_its_limits_its_times_and_its_sphere(tmp_path, limits, changes):
    request, path = Request(repetitions=2, dummies=1, limits=limits, **changes), tmp_path / "knav.seq"
    write_sequence(request, path, format_141=request.navigator_only)
    timeline = read_sequence(path)
    scout, (first, second) = kind(timeline, "scout"), kind(timeline, "navigator")
    per_tr = ["navigator"] + ["imaging"] * (not request.navigator_only)
    assert [event.kind for event in timeline.events] == ["noise"] * 8 + ["scout"] * len(scout) + 2 * per_tr
    assert (load_config(str(path.with_suffix(".toml"))).roi is None) == request.navigator_only
    assert scout[-1].shot.start_s + scout[-1].shot.duration_s - scout[0].shot.start_s <= 6
    assert len(first.k_per_m) * first.dwell_s <= 3.5e-3
    assert scout[0].times_s[0] - 5e-5 < first.times_s[0] < first.times_s[-1] < scout[0].times_s[-1]
    assert second.start_s - first.start_s == pytest.approx(request.tr_s)
    np.testing.assert_allclose(np.linalg.norm(first.k_per_m, axis=1), request.radius_per_m, rtol=0.003)
    assert np.abs(first.k_per_m[:, 2]).max() < 0.83 * request.radius_per_m
    for shot in (scout[-3].shot, scout[-20].shot, first.shot):
        moments = shot.moments_per_m(np.arange(0, shot.duration_s + 2e-5, 1e-5)) / GAMMA_HZ_PER_T
        gradient, slew = (np.linalg.norm(np.diff(moments, n, axis=0), axis=1).max() / 1e-5**n for n in (1, 2))
        assert gradient <= limits.gradient_mt_per_m / 1000
        assert 0.8 < slew / limits.slew_t_per_m_s <= 1
    # Each line's encoding is rewound, as a steady state needs.
    assert np.abs(scout[-3].shot.moments_per_m(np.array([1.0]))[0, :2]).max() < 0.01


@pytest.mark.parametrize(
    ("changes", "settles"), [({}, True), ({"tr_s": 0.2, "flip_deg": 40}, True), ({"dummies": 30}, False)]
)
def test_the_slice_has_settled_at_the_first_repetition(changes, settles):
    """By the Bloch equations, for a column of voxels that are half grey matter and half CSF."""
    timeline = timeline_of(build(Request(repetitions=200, spiral_samples=1200, **changes)).sequence)
    z_mm, ones = np.tile(np.arange(-12, 12.1, 0.5), 2), np.ones(98)
    spins = SimpleNamespace(
        tesla=3.0, amounts=ones, recovery_per_s=np.repeat([1 / 1.35, 1 / 4], 49), decay_per_s=ones
    )
    player = Player(spins, CoilArray(1), GradientSystem().moments)
    player.place(Isochromats(np.outer(z_mm, [0, 0, 1]), 0 * ones, ones + 0j), np.eye(4))
    ends = [kind(timeline, "imaging")[index].shot for index in (0, -1)]
    first, last = (
        abs(found[0][0, 0]) for shot in timeline.shots if (found := player.play([shot], listen=shot in ends))
    )
    assert (abs(first / last - 1) < 0.005) == settles


def test_the_documented_blocks_are_those_of_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(doc_block("docs/motion-correction.md", "navigator_blocks"), names := {})
    assert names["sequence"].check_timing() == (True, [])
    theirs = read_sequence(tmp_path / "mine.seq")
    ours = timeline_of(build(Request(repetitions=1, dummies=0, navigator_only=True)).sequence)
    for name, index in (("scout", 500), ("navigator", 0)):
        np.testing.assert_allclose(
            kind(theirs, name)[index].k_per_m, kind(ours, name)[index].k_per_m, atol=0.01
        )
    assert len(kind(theirs, "scout")) == len(kind(ours, "scout"))
    assert len(kind(theirs, "navigator")) == 100


def test_what_only_hemispheres_can_do_gets_them_unless_a_navigator_is_named(tmp_path):
    request = Request(repetitions=1, dummies=0, radius_per_m=80, navigator_samples=4400, tr_s=0.15)
    with pytest.raises(InputError, match="leave under 1 µs"):
        write_sequence(request, tmp_path / "named.seq")
    assert write_sequence(request, tmp_path / "a.seq", may_fall_back=True)["Navigator"].startswith("2 × 4400")


def test_a_number_of_samples_that_cannot_be_played_becomes_the_nearest():
    with pytest.warns(UserWarning, match="420 samples, as 421"):
        assert navigator_blocks(samples=421).navigator[1][0].num_samples == 420


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"samples": 120}, "Nyquist limit of 120 samples"),
        ({"radius_per_m": 70, "samples": 800}, "cannot cover a head"),
        ({"system": pp.Opts(max_slew=4, slew_unit="T/m/s")}, "4 T/m/s .* under 2.5 turns"),
        ({"system": pp.Opts(max_slew=15, slew_unit="T/m/s")}, "too far apart to tell fat"),
        ({"forbidden_hz": [(500, 2000)]}, "navigator cannot turn outside the forbidden 500-2000 Hz"),
        (
            {"forbidden_hz": [(600, 900), (900, 1300)]},
            "echoes cannot leave the forbidden 900-1300 Hz and 600-900",
        ),
    ],
)
def test_an_impossible_request_names_the_limit(options, said):
    with pytest.raises(InputError, match=said):
        navigator_blocks(**options)
