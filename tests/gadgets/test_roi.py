from dataclasses import replace

import numpy as np
import pytest

from knav import Chain, Encoding, Header, InputError, Readout, RoiResult
from knav.motion import MotionGadget
from knav.roi import Region, RoiGadget, RoiSettings
from knav_sim.trajectories import spiral
from support import OBLIQUE, STILL, answers, navigator, notices, pose, run, signal

FOV = (240, 180, 10)
HERE, THERE = OBLIQUE.apply(np.array([[41.0, -23, 0], [-41, 23, 0]]))
K = spiral(240, 24, 1600)


def gadget(slices=(None, None), **settings):
    regions = [
        Region(name=name, center_mm=centre.tolist(), radius_mm=9, slice=index)
        for name, centre, index in zip(("here", "there"), (HERE, THERE), slices, strict=True)
    ]
    return RoiGadget(RoiSettings(regions=regions, **settings))


def spot(k):
    return np.exp(-2 * np.pi**2 * 16 * np.sum(k**2, axis=1) - 2j * np.pi * k @ HERE)


def frame(count=1, gains=(1,), head=STILL, axes=OBLIQUE, **fields):
    return [
        Readout(
            role="imaging",
            data=(np.array(gains)[:, None] * signal(spot, K[i::count], head, axes)).astype(np.complex64),
            k_per_m=K[i::count],
            frame=axes,
            interleaf=i,
            scan_counter=i,
            **fields,
        )
        for i in range(count)
    ]


def values(results, name="here"):
    return [result.values[name] for result in results if isinstance(result, RoiResult)]


@pytest.fixture(scope="module")
def level():
    return values(run(gadget(), frame(), fov_mm=FOV))[0]


def test_the_signal_is_where_the_region_is_and_linear():
    results = run(gadget(), frame() + frame(gains=[3j]), fov_mm=FOV)
    first, second = values(results)
    assert 0.8 < first < 1.5
    assert second == pytest.approx(3 * first, rel=1e-5)
    assert max(values(results, "there")) < 0.03 * first


def test_coil_weights_have_unit_norm_and_stay_fixed(level):
    readouts = frame(gains=[3, 4j]) + frame(gains=[4, -3j]) + frame(gains=[3, 0])
    assert values(run(gadget(), readouts, fov_mm=FOV)) == pytest.approx(
        level * np.array([5, 0, 1.8]), abs=1e-4
    )


def test_noise_readouts_turn_the_weights_from_a_noisy_coil():
    noise = np.random.default_rng(0).normal(size=(2, 8000)).view(complex) * [[1], [4]]
    readouts = [Readout(role="noise", data=noise, k_per_m=np.empty((4000, 0)))]
    readouts += frame(gains=[1, 1]) + frame(gains=[1, 0]) + frame(gains=[0, 1])
    _, quiet, noisy = values(run(gadget(), readouts, fov_mm=FOV))
    assert quiet / noisy == pytest.approx(16, rel=0.1)


def test_regions_go_with_a_scanner_that_follows_the_head(level):
    head = pose((5, -8, 12), (9, 4, -6))
    followed = frame(head=head, axes=head @ OBLIQUE)
    assert values(run(gadget(), frame() + followed, fov_mm=FOV)) == pytest.approx([level] * 2, rel=1e-4)
    late_start = navigator() + navigator(head) + followed
    results = run(Chain([MotionGadget(), gadget()]), late_start, fov_mm=FOV, segments=2)
    assert values(results) == pytest.approx([level], rel=1e-3)


def test_interleaves_in_any_order_are_answered_at_the_last(level):
    roi = gadget()
    roi.on_header(Header(encodings=(Encoding(fov_mm=FOV, interleaves=4),)))
    for readouts in (frame(4), frame(4, repetition=1)[::-1]):
        results = [answers(roi.on_readout(readout)) for readout in readouts]
        assert [len(result) for result in results] == [0, 0, 0, 1]
        assert results[3][0].scan_counter == readouts[3].scan_counter
        assert values(results[3]) == pytest.approx([level], rel=2e-3)


@pytest.mark.parametrize("flag", [8, 14])
def test_a_flag_ends_a_frame_at_once(flag):
    roi = gadget(interleaves=9)
    roi.on_header(Header(encodings=(Encoding(fov_mm=FOV),)))
    first, last = frame(2)
    assert not answers(roi.on_readout(first))
    assert len(answers(roi.on_readout(replace(last, flags=1 << flag - 1)))) == 1


def test_an_overstated_count_ends_frames_late_with_a_notice(level):
    results = run(gadget(), frame(4) + frame(4, repetition=1), fov_mm=FOV, interleaves=79)
    assert values(results) == pytest.approx([level] * 2, rel=2e-3)
    assert "roi.interleaves = 4" in notices(results)


def test_a_lost_interleaf_or_nan_gives_nan_and_harms_no_other_frame(level):
    readouts = frame(4, [np.nan]) + frame(4, [0], repetition=1) + frame(4, repetition=2)
    readouts += frame(4, repetition=3)[1:] + frame(4, repetition=4)
    results = run(gadget(), readouts, fov_mm=FOV, interleaves=4)
    np.testing.assert_allclose(values(results), [np.nan, 0, level, np.nan, level], rtol=2e-3)
    assert "3 of 4 readouts" in notices(results)


def test_alternating_slices_keep_their_own_frames_and_regions(level):
    pairs = zip(frame(2, slice=0), frame(2, [2], slice=1), strict=True)
    results = run(gadget((None, 1)), [one for pair in pairs for one in pair], fov_mm=FOV, interleaves=2)
    assert [result.slice for result in answers(results)] == [0, 1]
    assert values(results) == pytest.approx([level, 2 * level], rel=2e-3)
    assert np.isnan(values(results, "there")).tolist() == [True, False]


def test_a_new_trajectory_gets_new_filters(level):
    turned = replace(frame()[0], k_per_m=-K, data=signal(spot, -K, STILL, OBLIQUE))
    assert values(run(gadget(), [*frame(), turned], fov_mm=FOV)) == pytest.approx([level] * 2, rel=0.01)


def test_few_and_many_regions_give_the_same_values():
    regions = [Region(name=f"r{n}", center_mm=HERE.tolist(), radius_mm=9) for n in range(9)]
    (result,) = answers(
        run(RoiGadget(RoiSettings(regions=regions, interleaves=2)), frame(2, [3, 4j]), fov_mm=FOV)
    )
    few = values(run(gadget(interleaves=2), frame(2, [3, 4j]), fov_mm=FOV))
    assert list(result.values.values()) == pytest.approx(few * 9, rel=1e-5)


def test_regions_off_the_slice_or_out_of_view_are_named():
    assert "'here' is 30 mm off" in notices(
        run(gadget(), frame(axes=OBLIQUE @ pose(mm=(0, 0, 30))), fov_mm=FOV)
    )
    with pytest.raises(InputError, match=r"'here' lies outside the 60 × 60 mm"):
        run(gadget(), frame(), fov_mm=(60, 60, 5))
    with pytest.raises(InputError, match=r"input\.fov_mm"):
        run(gadget(), frame())


def test_a_deficient_first_frame_does_not_spoil_the_coil_weights(level):
    for first in (frame(4, [0.01, -0.01]), frame(4, [3, -4j])[1:]):
        results = run(gadget(), first + frame(4, [3, 4j], repetition=1), fov_mm=FOV, interleaves=4)
        assert values(results)[1] == pytest.approx(5 * level, rel=2e-3)
        assert "not to be trusted" in notices(results)


def test_without_repetition_counters_a_repeated_interleaf_begins_the_next_frame(level):
    results = run(gadget(), frame(4) + frame(4)[:3] + frame(4, [2]), fov_mm=FOV, interleaves=4)
    np.testing.assert_allclose(values(results), [level, np.nan, 2 * level], rtol=2e-3)


def test_alternating_echoes_keep_their_own_frames(level):
    pairs = zip(frame(2), frame(2, [0.5], contrast=1), strict=True)
    results = run(gadget(), [one for pair in pairs for one in pair], fov_mm=FOV, interleaves=2)
    assert values(results) == pytest.approx([level, level / 2], rel=2e-3)


def test_an_understated_count_and_a_blank_interleaf_get_a_notice():
    assert "set roi.interleaves" in notices(run(gadget(), frame(2), fov_mm=FOV))
    assert "all zero" in notices(run(gadget(), [frame(2)[0], frame(2, [0])[1]], fov_mm=FOV, interleaves=2))
