"""Regions on trajectories that rotate from frame to frame, run inward, or come as several echoes."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Pose, Readout, RoiResult
from knav.regions.footprints import Grid
from knav.roi import Region, RoiSettings
from knav.roi.pswf import angles
from knav.roi.pswf.angles import AngleFilters, turned
from knav.roi.pswf.solver import PswfSolver
from knav.volume import Volume
from knav_sim.trajectories import spiral
from support import STILL, Told, pose, run, told

GOLDEN = np.pi * (3 - np.sqrt(5))
K, DWELL_S, FOV = spiral(240, 16, 700), 2e-5, (240, 240, 10)
DISC = Region(name="a", center_mm=[31.0, -43, 0], radius_mm=14)
STRIP = Region(name="a", vertices_mm=[[10.0, -60, 0], [60, -50, 0], [55, -25, 0], [5, -35, 0]])
POINTS = 5.0 * np.argwhere(np.ones((41, 41))) - 100
POINTS = POINTS[np.hypot(*(POINTS / [75, 95]).T) < 1]
DENSITY = 1 + 0.5 * np.sin(POINTS[:, 0] / 17) * np.cos(POINTS[:, 1] / 23)


def hz_at(points):
    return 20 + 0.5 * points[..., 0] + 0.3 * points[..., 1]


_AFFINE = np.diag([8.0, 8, 20, 1]) + np.pad([[-128.0], [-128], [-20]], ((0, 1), (3, 0)))
FIELD = Volume(hz_at(8.0 * np.moveaxis(np.indices((33, 33, 3)), 0, -1) - 128), _AFFINE)


def read(k, since_s=0.0, *, field=False, hz=0.0, head=STILL, **fields):
    """The sum over the points of a slice."""
    points = POINTS @ head.rotation[:2, :2].T + head.translation_mm[:2]
    cycles = np.outer(field * hz_at(POINTS) + hz, since_s + DWELL_S * np.arange(len(k))) - points @ k.T / 1000
    phases = (2 * np.pi * cycles).astype(np.float32)
    data = DENSITY @ np.cos(phases) + 1j * (DENSITY @ np.sin(phases))
    fields = {"since_pulse_s": since_s, "dwell_s": DWELL_S} | fields
    return Readout(role="imaging", data=data[None].astype(np.complex64), k_per_m=k, frame=Pose(), **fields)


def values(stream, region=DISC, field=False, fov_mm=FOV, interleaves=1, **settings):
    gadget = Told(RoiSettings(regions=[region], matrix=40, **settings), field_hz=FIELD if field else None)
    results = run(gadget, stream, fov_mm=fov_mm, interleaves=interleaves)
    return np.array([each.values["a"] for each in results if isinstance(each, RoiResult)])


@pytest.fixture
def designs(monkeypatch):
    """Counts them."""
    made, real = [], PswfSolver.__init__
    monkeypatch.setattr(PswfSolver, "__init__", lambda *given: made.append(real(*given)))
    return made


@pytest.mark.parametrize(
    ("arms", "options"),
    [(1, {}), (3, {"region": STRIP}), (1, {"fov_mm": (200, 240, 10)}), (1, {"field": True, "start_ms": 5})],
)
def test_a_still_object_is_steady_from_angle_to_angle_with_one_design(designs, arms, options):
    arm = spiral(240 / arms, 16 / arms, 700 // arms)
    frames = [
        [
            read(turned(arm, n * GOLDEN + 2 * np.pi * i / arms), 0.005, field="field" in options, interleaf=i)
            for i in range(arms)
        ]
        for n in range(8)
    ]
    found = values([each for frame in frames for each in frame], interleaves=arms, **options)
    assert len(designs) <= 1
    own = np.array([values(frame, interleaves=arms, **options)[0] for frame in frames])
    print(f"variation {found[1:].std() / found.mean():.3%}; designed for each {own.std() / own.mean():.3%}")
    np.testing.assert_allclose(found, own.mean(), rtol=0.015)
    assert found[1:].std() < min(0.003 * found.mean(), own.std())


def test_a_rotated_filter_is_nearly_as_concentrated_and_as_quiet_as_its_own_design():
    grid, k = Grid(Pose(), FOV, 48), spiral(samples=1600)
    footprint, _ = grid.footprint(Region(name="a", center_mm=[35.0, -45, 0], radius_mm=8.5), {})
    first, there = (PswfSolver(0.24 * turned(k, angle), 48) for angle in (0, GOLDEN))
    known, own = (each.design(footprint.mask, footprint.offset, 1.15) for each in (first, there))
    filters = AngleFilters(known.weights[None], k, first.areas, [footprint], grid, np.zeros(len(k)))
    weights = [1, 1j] @ filters.solved(GOLDEN)[0]
    energy = np.abs(there.image(weights)) ** 2
    assert energy[footprint.mask].sum() / energy.sum() > own.concentration - 0.05
    assert np.linalg.norm(weights) < np.linalg.norm(own.weights)


def test_the_table_gives_what_solving_does_and_ends_it(monkeypatch):
    stream = [read(turned(K, n * GOLDEN)) for n in range(6)] * 13
    solved, real = [], AngleFilters.solved
    monkeypatch.setattr(AngleFilters, "solved", lambda *given: solved.append(0) or real(*given))
    found = values(stream)
    assert len(solved) < 2 * (len(stream) - 12)
    monkeypatch.setattr(angles, "_MAX_TABLE_BYTES", 0)
    np.testing.assert_allclose(found[-6:], values(stream[:12])[-6:], rtol=3e-4)


def test_rotating_filters_follow_the_head_its_frequency_and_unequal_delays(designs):
    level = values([read(K)], STRIP)[0]
    stream = [read(K)]
    for n, head in enumerate([pose((0, 0, 9), (4, -3, 0)), pose((0, 0, -20), (-2, 5, 0))], 1):
        stream += [told(head, hz=25), read(turned(K, n * GOLDEN), head=head, hz=25)]
    late = turned(K, 1.0)
    late[1:, 0] -= 0.04 * np.diff(late[:, 0])
    np.testing.assert_allclose(values([*stream, told(STILL), read(late)], STRIP), level, rtol=0.007)
    assert len(designs) <= 2


def test_an_echo_that_is_always_rotated_keeps_its_own_design():
    echoes = [read(K), read(-K, contrast=1)]
    np.testing.assert_allclose(values(echoes * 2), [values([echo])[0] for echo in echoes] * 2, rtol=1e-6)


TRAINS = {
    "in": [(K[::-1], 0.012, {})],
    "in and out": [(-K[::-1], 0.012, {}), (K, 0.012 + len(K) * DWELL_S, {"interleaf": 1})],
    "echoes": [(K, 0.001, {}), (K, 0.025, {"contrast": 1}), (K[::-1], 0.04, {"contrast": 2})],
}


@pytest.mark.parametrize("name", TRAINS)
@pytest.mark.parametrize("has_start", [False, True])
def test_the_field_is_corrected_at_each_readouts_own_times(name, has_start):
    """As if each frame came alone and in one piece, with its time in `start_ms`."""
    stream = [read(k, since_s, field=True, **more) for k, since_s, more in TRAINS[name]]
    options = {"field": True, "interleaves": 1 + (name == "in and out")}
    found = values(stream, start_ms=has_start * 1000 * stream[0].since_pulse_s, **options)
    untimed = values([replace(each, since_pulse_s=0.0) for each in stream], **options)
    if name == "in and out":
        stream = [read(np.vstack([each.k_per_m for each in stream]), stream[0].since_pulse_s, field=True)]
    alone = [
        values([replace(each, since_pulse_s=0.0)], field=True, start_ms=1000 * each.since_pulse_s)[0]
        for each in stream
    ]
    later = slice(name == "echoes" and not has_start, None)
    np.testing.assert_allclose(found[later], alone[later], rtol=1e-3)
    assert untimed[-1] != pytest.approx(alone[-1], rel=0.02)


@pytest.mark.parametrize("name", TRAINS)
def test_the_frequency_offset_runs_on_through_a_train(name):
    still, shifted = (
        [read(k, since_s, hz=hz, **more) for k, since_s, more in TRAINS[name]] for hz in (0, 30)
    )
    found = values([*still, told(STILL, hz=30), *shifted], interleaves=1 + (name == "in and out"))
    np.testing.assert_allclose(*found.reshape(2, -1), rtol=1e-4)


@pytest.mark.parametrize("start_ms", [0, 20])
def test_a_spiral_out_keeps_to_start_ms_whatever_time_the_stream_gives(start_ms):
    readout = read(K, 0.03, field=True)
    timed, untimed = (
        values([each], field=True, start_ms=start_ms) for each in (readout, replace(readout, since_pulse_s=0))
    )
    assert timed == untimed
