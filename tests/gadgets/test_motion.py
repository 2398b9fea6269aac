from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from knav import InputError, Pose
from knav.motion import MotionGadget, MotionSettings
from knav_sim.trajectories import helix, hemispheres
from support import OBLIQUE, STILL, answers, miss, navigator, notices, pose, run

MOVED = pose((4, -3, 6), (5, -7, 3))
FAR = pose((-70, 120, 40), (-18, 25, 14))


def track(shots, segments=2, **settings):
    readouts = [part for shot in shots for part in shot]
    return run(MotionGadget(MotionSettings(**settings)), readouts, segments=segments)


def statuses(results):
    return [result.status for result in answers(results)]


def assert_found(results, heads, within=2e-3):
    for result, head in zip(answers(results), heads, strict=True):
        assert max(miss(result.pose, head)) < within


def changed(shot, change):
    return [replace(part, data=np.asarray(change(part), np.complex64)) for part in shot]


@pytest.mark.parametrize(
    "parts",
    [
        hemispheres(30, 700),
        helix(30, 1400),
        np.array_split(helix(30, 1400)[0], 5),
        [Rotation.random(2000, 0).apply([0, 0, 30])],
    ],
    ids=["hemispheres", "helix", "five parts", "scattered"],
)
def test_any_trajectory_on_a_sphere(parts):
    heads = [STILL, MOVED, FAR, STILL]
    results = track([navigator(head, parts=parts) for head in heads], len(parts))
    assert statuses(results) == ["reference", "ok", "ok", "ok"]
    assert_found(results, heads)


def test_a_band_ignores_what_rotates_out_of_it():
    heads = [STILL, MOVED, pose((25, 0, 10), (9, 0, -4))]
    assert_found(track([navigator(head, parts=hemispheres(30, 700, 0.8)) for head in heads]), heads, 0.02)


def test_the_pose_is_absolute_whatever_the_scanner_follows():
    followed = [STILL, STILL, MOVED, pose((2, -1, 3), (2, -3, 1)), FAR]
    results = track([navigator(), *(navigator(MOVED, scanner @ OBLIQUE) for scanner in followed)])
    assert_found(results, [STILL] + [MOVED] * 5)


def test_the_scanner_may_move_between_parts_and_mirror_its_axes():
    mirrored = OBLIQUE @ Pose(np.diag([1.0, -1, 1]))
    split = [navigator(MOVED)[0], navigator(MOVED, MOVED @ OBLIQUE)[1]]
    results = track([navigator(frame=mirrored), navigator(MOVED, mirrored), navigator(FAR), split])
    assert_found(results, [STILL, MOVED, FAR, MOVED])


def test_a_head_far_from_the_navigators_position():
    frame = pose((10, 0, 0), (70, -60, 90))
    assert_found(track([navigator(head, frame) for head in (STILL, MOVED, FAR)]), [STILL, MOVED, FAR])


@pytest.mark.parametrize("scale", [1e-22, 1e14])
def test_the_scale_of_the_data_and_dead_or_repeated_coils_do_not_matter(scale):
    gains = np.array([[0], [1], [1], [0.3j]]) * scale
    heads = [STILL, MOVED, FAR]
    assert_found(track([changed(navigator(head), lambda part: gains * part.data) for head in heads]), heads)


def test_frequency_gain_and_phase_are_not_taken_for_motion():
    def drift(part):
        return 0.8j * part.data * np.exp((2j * np.pi * 12 - 20) * np.arange(700) * part.dwell_s)

    results = track([navigator(), changed(navigator(MOVED), drift)])
    assert_found(results, [STILL, MOVED], 5e-3)
    assert answers(results)[1].offset_hz == pytest.approx(12, abs=0.02)


def test_a_helix_says_that_it_has_no_frequency():
    assert "cannot tell a frequency" in notices(track([navigator(parts=helix(30, 1400))], 1))


def test_discarded_shots_are_ignored_and_reference_shots_averaged():
    random = np.random.default_rng(0)
    errors = [20 * random.normal(size=(1, 1400)).view(complex) for _ in range(2)]
    first, second = (
        changed(navigator(), lambda part, sign=sign: sign * part.data + 10 * errors[part.segment])
        for sign in (1, -1)
    )
    results = track([navigator(FAR), first, second, navigator(MOVED)], discard=1, reference=2)
    assert statuses(results) == ["reference"] * 3 + ["ok"]
    # The two errors cancel only if the second shot is turned to the phase of the first.
    assert_found(results, [STILL] * 3 + [MOVED])
    assert max(miss(answers(track([first, navigator(MOVED)]))[1].pose, MOVED)) > 4e-3


def test_reference_shots_may_differ_in_geometry():
    shots = [navigator(), navigator(frame=pose((0, 40, 0), (0, 9, 0))), navigator(MOVED)]
    assert_found(track(shots, reference=2), [STILL, STILL, MOVED])


def test_a_symmetric_phantom_keeps_to_the_nearest_of_its_equal_poses():
    def box(k):
        return np.prod(np.sinc(k * [120, 80, 50]), axis=1)

    heads = [STILL, pose((0, 25, 10), (15, 0, 0)), pose((30, 0, 0))]
    assert_found(track([navigator(head, shape=box) for head in heads]), heads, 0.01)


@pytest.mark.parametrize(
    ("ruin", "cause"),
    [
        (lambda shot: changed(shot, lambda part: part.data * np.nan), "NaN"),
        (lambda shot: changed(shot, lambda part: part.data * 0), "are zero"),
        (
            lambda shot: changed(shot, lambda part: part.data[:, np.random.default_rng(0).permutation(700)]),
            "no pose",
        ),
        (lambda shot: changed(shot, lambda part: np.vstack([part.data] * 2)), "number of coils"),
        (lambda shot: shot[:1], "1 of its 2 parts"),
        (lambda shot: shot[1:], "1 of its 2 parts"),
        (lambda shot: navigator(parts=hemispheres(35, 700)), "radius"),
    ],
)
def test_a_ruined_shot_holds_the_last_pose_and_tracking_resumes(ruin, cause):
    results = track([navigator(), navigator(MOVED), ruin(navigator(STILL)), navigator(FAR)])
    assert statuses(results) == ["reference", "ok", "rejected", "ok"]
    assert_found(results, [STILL, MOVED, MOVED, FAR])
    assert cause in notices(results)


def test_orbital_navigators_are_skipped():
    angle = np.linspace(0, 2 * np.pi, 300)
    results = track([navigator(parts=[40 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])])], 1)
    assert not answers(results)
    assert "circle" in notices(results)


def test_the_number_of_parts_must_be_known():
    with pytest.raises(InputError, match=r"motion\.segments"):
        track([navigator()], None)
    results = run(MotionGadget(MotionSettings(segments=2)), navigator() + navigator(MOVED), segments=1)
    assert_found(results, [STILL, MOVED])


def test_a_head_that_moves_during_the_reference_does_not_blur_it():
    heads = [MOVED, STILL, pose(mm=(0, 0.6, 0)), STILL, FAR]
    results = track([navigator(head) for head in heads], reference=4)
    assert "number(s) 2, 4 of 4" in notices(results)
    assert_found(results, [STILL] * 4 + [FAR])


def test_a_reference_that_nothing_matches_is_replaced():
    torn = [navigator()[0], navigator(pose((0, 0, 40), (9, 0, 0)))[1]]
    results = track([torn, *[navigator()] * 9, navigator(MOVED)])
    assert statuses(results) == ["reference"] + ["rejected"] * 8 + ["reference", "ok"]
    assert_found(results, [STILL] * 10 + [MOVED])


def test_bad_shots_do_not_count_against_a_good_reference():
    random = np.random.default_rng(0)
    noise = [changed(navigator(), lambda _: random.normal(size=(1, 1400)).view(complex)) for _ in range(9)]
    assert_found(track([navigator(), *noise, navigator(MOVED)]), [STILL] * 10 + [MOVED])


@pytest.mark.parametrize("references", [1, 2])
def test_a_phase_step_between_two_parts_is_no_shift(references):
    heads = [STILL] * references + [STILL, MOVED, MOVED, FAR, MOVED]
    phases = [2.0, -1.0, 0.35, 0.0, -3.0, 1.5, 2.5][-len(heads) :]
    shots = [
        changed(navigator(head), lambda part, phase=phase: part.data * np.exp(1j * phase * part.segment))
        for head, phase in zip(heads, phases, strict=True)
    ]
    results = track(shots, reference=references)
    assert statuses(results)[references:] == ["ok"] * 5
    assert_found(results, heads, 0.03)


def test_the_remains_of_two_navigators_are_not_joined():
    first, second, third = (navigator(repetition=n) for n in range(3))
    assert statuses(track([first, second[:1], third[1:]])) == ["reference", "rejected", "rejected"]


def test_movement_that_repeats_in_one_place_is_apparent_but_only_away_from_the_reference():
    def torn(head):
        return [navigator(head)[0], navigator(pose((0, 0.7, 0)) @ head)[1]]

    far = pose((4, 0, 3), (2, 5, 0))
    shots = [
        navigator(),
        torn(STILL),
        torn(STILL),
        navigator(far),
        torn(far),
        torn(far),
        navigator(far),
        torn(far),
    ]
    results = answers(run(MotionGadget(), [part for shot in shots for part in shot], segments=2))
    assert [result.status[:3] for result in results] == ["ref", "rej", "rej", "ok", "rej", "ok", "ok", "rej"]
