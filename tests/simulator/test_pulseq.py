"""knav's sequence, and the reading of Pulseq files."""

import warnings

import numpy as np
import pypulseq
import pytest

from knav import InputError
from knav_server.commands.sequence.writing import write_sequence
from knav_server.formats.pulseq import read_sequence
from knav_sim.gradients import Limits, Traversal, spiral_curve
from knav_sim.pulseq.building import Request, build

GAMMA = 42.576e6


def sections(path):
    text = "\n".join(line for line in path.read_text().splitlines() if not line.startswith("#"))
    return {part.partition("]")[0]: part.partition("]")[2].strip() for part in text.split("[")[1:]}


def unpacked(numbers, count):
    """Pulseq's shapes are plain, or run lengths of their differences."""
    if len(numbers) == count:
        return np.array(numbers)
    steps = []
    while numbers:
        twice = len(numbers) > 2 and numbers[0] == numbers[1]
        steps += [numbers[0]] * (2 + int(numbers[2]) if twice else 1)
        numbers = numbers[3 if twice else 1 :]
    return np.cumsum(steps)


def gradients(path):
    """Tesla per metre on the file's raster, (times, 3), from its text alone."""
    found, shapes, waves = sections(path), {}, {}
    for text in found["SHAPES"].split("shape_id")[1:]:
        number, _, count, *numbers = text.split()
        shapes[int(number)] = unpacked(list(map(float, numbers)), int(count))
    for number, height, *_, shape, timing, delay in np.loadtxt(found["GRADIENTS"].splitlines()):
        assert timing == 0
        waves[number] = np.r_[np.zeros(round(delay / 10)), height * shapes[shape]]
    for number, height, rise, flat, fall, delay in np.loadtxt(found["TRAP"].splitlines()):
        corners = np.cumsum([delay, rise, flat, fall])
        waves[number] = np.interp(np.arange(5, corners[-1], 10), corners, [0, height, height, 0])
    blocks = []
    for _, lasts, _, *axes, _, _ in np.loadtxt(found["BLOCKS"].splitlines(), int):
        blocks.append(
            np.column_stack([np.pad(wave := waves.get(n, []), (0, lasts - len(wave))) for n in axes])
        )
    return np.vstack(blocks) / GAMMA


def read_back(path):
    sequence = pypulseq.Sequence()
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path), remove_duplicates=False)
        return sequence, sequence.calculate_kspace()


REQUESTS = {
    "default": {},
    "weak": {
        "limits": Limits(8, 60),
        "tr_s": 0.1,
        "radius_per_m": 30,
        "navigator_samples": 800,
        "te_s": 0.005,
    },
    "strong": {"limits": Limits(80, 200), "tr_s": 0.0475, "te_s": 0.00312, "matrix": 48, "thickness_mm": 3},
    "designed": {
        "spiral": Traversal(spiral_curve(55, 240, 0.4, 1), Limits()).at(np.linspace(0, 1, 900)),
        "te_s": 0.02,
    },
}


@pytest.mark.parametrize("name", REQUESTS)
def test_the_file_keeps_its_limits_its_timing_and_its_sphere(tmp_path, name):
    request, path = (
        Request(navigator="hemispheres", repetitions=3, dummies=2, **REQUESTS[name]),
        tmp_path / "knav.seq",
    )
    write_sequence(request, path, format_141=name == "weak")
    waves = gradients(path)
    assert np.linalg.norm(waves, axis=1).max() <= request.limits.gradient_mt_per_m / 1000
    slews = np.linalg.norm(np.diff(waves, axis=0, prepend=0, append=0), axis=1) / 1e-5
    assert 0.9 < slews.max() / request.limits.slew_t_per_m_s <= 1

    sequence, (k, _, pulses_s, _, times_s) = read_back(path)
    assert sequence.check_timing() == (True, [])
    samples = request.navigator_samples or 1200
    spiral_samples = 3600
    each = 2 * samples + spiral_samples
    k, times_s = k[:, -3 * each :].T.reshape(3, each, 3), times_s[-3 * each :].reshape(3, each)
    sphere, spiral = np.split(k, [2 * samples], axis=1)
    off = np.abs(np.linalg.norm(sphere, axis=2) / request.radius_per_m - 1).max()
    print(f"off the sphere by {off:.3%}; {slews.max():.1f} T/m/s")
    assert off < 0.01
    assert np.ptp(sphere[0, :, 2]) > 1.99 * request.radius_per_m
    assert np.abs(spiral[..., 2]).max() < 0.1
    assert np.diff(times_s[:, 0]) == pytest.approx(request.tr_s)
    assert times_s[2, -spiral_samples] - pulses_s[-1] == pytest.approx(request.te_s, abs=1e-5)
    assert len(pulses_s) == 3 * 5

    events = read_sequence(path).events
    assert [(e.kind, e.repetition, e.segment) for e in events] == [("noise", 0, 0)] * 8 + [
        (kind, repetition, segment)
        for repetition in range(3)
        for kind, segment in (("navigator", 0), ("navigator", 1), ("imaging", 0))
    ]
    np.testing.assert_allclose(np.vstack([event.k_per_m for event in events[-3:-1]]), sphere[2], atol=1e-4)
    np.testing.assert_allclose(events[-1].k_per_m, spiral[2, :, :2], atol=1e-4)
    assert events[-1].start_s + events[-1].dwell_s / 2 == pytest.approx(times_s[2, -spiral_samples])


def test_pulses_are_spoiled_and_the_receiver_follows_them():
    sequence = build(Request(navigator="hemispheres", repetitions=3, dummies=0)).sequence
    blocks = [sequence.get_block(number) for number in sequence.block_events]
    pulses, receivers = (
        [getattr(b, name).phase_offset for b in blocks if getattr(b, name)] for name in ("rf", "adc")
    )
    np.testing.assert_allclose(np.degrees(np.diff(pulses, 2)) % 360, 117, atol=1e-6)
    assert pulses == receivers[8:]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"tr_s": 0.04},
            r"TR of 40 ms is too short: within the limits of 30 mT/m and 120 T/m/s.*must be 5\d",
        ),
        ({"limits": Limits(30, 40)}, "40 T/m/s"),
        ({"te_s": 0.001}, "TE of 1 ms is shorter"),
        ({"thickness_mm": 0.5}, "breaks the gradient limit of 30 mT/m"),
        ({"navigator_samples": 400}, "Nyquist limit on a hemisphere"),
        ({"spiral_samples": 200}, "Nyquist limit on this spiral"),
    ],
)
def test_an_impossible_request_names_the_limit(changes, said):
    with pytest.raises(InputError, match=said):
        build(Request(navigator="hemispheres", repetitions=1, dummies=0, **changes))


@pytest.mark.parametrize(("name", "slices"), [("koma_v1.4_spiral.seq", 1), ("koma_v1.5_spiral.seq", 4)])
def test_other_peoples_spirals_load(data, name, slices):
    timeline = read_sequence(data / "pulseq" / name)
    assert [(e.kind, e.repetition, e.slice) for e in timeline.events] == [
        ("imaging", 0, i) for i in range(slices)
    ]
    # Given all of the 1.5 file at once, PyPulseq starts the later spirals off the centre.
    first = read_back(data / "pulseq" / name)[1][0][:2, : len(timeline.events[0].k_per_m)].T
    for event in timeline.events:
        # PyPulseq also drops the first half step of an oversampled gradient, which leaves a constant.
        np.testing.assert_allclose(event.k_per_m[10:] - event.k_per_m[10], first[10:] - first[10], atol=1e-3)
        np.testing.assert_allclose(event.k_per_m, first, atol=0.05)
    assert np.abs(first[0]).max() < 1 < 100 < np.abs(first).max()
    assert timeline.fov_mm == pytest.approx((256, 256, 3))


@pytest.mark.parametrize(
    "changes",
    [{}, {"b0_t": 7, "format_141": True}, {"b0_t": 1.5, "vendor": "ge", "thickness_mm": 90, "fov_mm": 200}],
)
def test_the_volume_excites_water_in_a_slab_and_passes_the_centre_at_te(tmp_path, changes):
    request, path = (
        Request.volume(navigator="hemispheres", repetitions=1, dummies=0, **changes),
        tmp_path / "a.seq",
    )
    write_sequence(request, path)
    sequence, (k, _, pulses_s, _, times_s) = read_back(path)
    sequence.system = build(request).system
    assert sequence.check_timing() == (True, [])
    slab_m, timeline = request.thickness_mm / 1000, read_sequence(path)
    assert timeline.fov_mm == pytest.approx((request.fov_mm, request.fov_mm, request.thickness_mm * 17 / 15))
    stack = timeline.events[-1].k_per_m
    np.testing.assert_allclose(k.T[-len(stack) :], stack, atol=0.01)
    radii = np.linalg.norm(stack, axis=1)
    assert radii.min() < 1.5
    assert radii.max() == pytest.approx(55 * 240 / request.fov_mm, rel=0.02)
    assert np.diff(stack[:, 2]).min() > -0.01
    assert np.linalg.norm(np.diff(stack, axis=0), axis=1).max() < 1000 / request.fov_mm
    assert times_s[-len(stack) :][radii.argmin()] - pulses_s[-1] == pytest.approx(0.02, abs=3e-5)

    block = timeline.shots[-1].blocks[0]
    pulse = block.pulse
    kz = block.area_per_m[2] - block.moments_per_m(pulse.delay_s + pulse.since_s)[:, 2]

    def flip_deg(z_m, hz=0):
        turns = np.exp(2j * np.pi * (kz * z_m + hz * pulse.since_s))
        return 360 * (pulse.b1_hz * turns).mean() * pulse.duration_s

    assert [flip_deg(z * slab_m) for z in (0, 0.25, -0.25, 0.5)] == pytest.approx([12, 12, 12, 6], abs=0.1)
    assert abs(flip_deg(0.75 * slab_m)) < 0.1
    assert abs(flip_deg(0, -3.4 * 42.576 * request.b0_t)) < 0.1
