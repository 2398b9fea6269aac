import pickle

import numpy as np
import pytest
from scipy.stats import gamma

from knav import CleanResult, Header, PoseResult, RoiResult
from knav.clean import CleanGadget, CleanSettings, Event
from knav.clean.glm import IncrementalGlm
from knav.clean.paradigm import Paradigm
from support import notices, pose

T = np.arange(1500) * 0.2
BLOCKS = [Event(onset=onset, duration=15) for onset in range(20, 300, 40)]
TASK = np.convolve((T % 40 >= 20) & (T % 40 < 35), gamma.pdf(T, 6) - gamma.pdf(T, 16) / 6)[: len(T)]
TASK /= TASK.max()


def noise(share, seed=0):
    return share * np.random.default_rng(seed).normal(size=len(T))


def clean(values, shifts_mm=None, times_s=T, frames=None, **settings):
    gadget, results = CleanGadget(CleanSettings(**settings)), []
    for i, (time_s, value) in enumerate(zip(times_s, values, strict=False)):
        if shifts_mm is not None:
            results += gadget.on_result(
                PoseResult(scan_counter=i, time_s=time_s, status="ok", pose=pose(mm=(0, shifts_mm[i], 0)))
            )
        results += gadget.on_result(
            RoiResult(scan_counter=i, time_s=time_s, values={"a": value}, **(frames[i] if frames else {}))
        )
    return [*results, *gadget.on_close()]


def percent(results):
    return np.array([result.percent["a"] for result in results if isinstance(result, CleanResult)])


@pytest.mark.parametrize("fading", [1.0, 0.97])
def test_the_incremental_glm_equals_the_batch_fit(fading):
    random = np.random.default_rng(1)
    design, values, used = (
        random.normal(size=(200, 3, 6)),
        random.normal(size=(200, 3)),
        random.random((200, 3)) > 0.1,
    )
    glm = IncrementalGlm(3, 6)
    for count in range(1, 201):
        glm.add(
            design[count - 1], np.where(used[count - 1], values[count - 1], np.nan), used[count - 1], fading
        )
        for series, penalties in enumerate((np.zeros(6), np.arange(6.0), np.zeros(6)) * (count > 15)):
            roots = np.sqrt(fading ** np.arange(count)[::-1] * used[:count, series])
            rows = np.vstack([roots[:, None] * design[:count, series], np.diag(np.sqrt(penalties))])
            batch = np.linalg.lstsq(rows, np.r_[roots * values[:count, series], np.zeros(6)])[0]
            np.testing.assert_allclose(glm.coefficients(penalties)[series], batch, atol=1e-10)


def test_the_expected_response_equals_a_convolution():
    paradigm = Paradigm(BLOCKS)
    np.testing.assert_allclose([paradigm.at(t + 0.1)[0][0] for t in T], TASK, atol=2e-3)
    assert [paradigm.at(t)[1] for t in (-5, 10, 30, 59, 1e4)] == [True, True, False, True, True]


def test_drift_and_motion_go_and_the_response_stays():
    shifts_mm = np.cumsum(noise(0.05, 3))
    values = 700 * (1 + 0.02 * TASK + 2e-4 * T + 0.02 * shifts_mm + noise(1e-3))
    late = T > 60

    def error(**settings):
        return np.sqrt(
            np.mean((percent(clean(values, shifts_mm, events=BLOCKS, **settings)) - 2 * TASK)[late] ** 2)
        )

    assert error() < 0.25
    assert min(error(detrend=False), error(regress_motion=False)) > 0.5


def test_events_put_no_response_into_noise():
    found = percent(clean(1 + noise(0.01), np.cumsum(noise(0.02, 3)), events=BLOCKS))
    assert abs(np.corrcoef(found, TASK)[0, 1]) < 0.06


def test_without_events_the_first_seconds_are_the_baseline():
    found = percent(clean(50 * (1 + 0.03 * (T >= 6)), baseline_s=5, detrend=False, spike_sd=0))
    np.testing.assert_allclose(found, 3.0 * (T >= 6), atol=1e-6)


def test_it_is_causal_and_its_state_does_not_grow():
    values = 1 + noise(0.01)
    np.testing.assert_array_equal(
        percent(clean(values, events=BLOCKS))[:400], percent(clean(values[:400], events=BLOCKS))
    )
    gadget, sizes = CleanGadget(CleanSettings(events=BLOCKS)), []
    for i, value in enumerate(values):
        list(gadget.on_result(RoiResult(scan_counter=i, time_s=T[i], values={"a": value})))
        sizes += [len(pickle.dumps(gadget))] * (i in (300, 1499))
    assert sizes[0] == sizes[1]


def test_spikes_are_flagged_and_held_and_bad_frames_harm_no_others():
    values = 1 + noise(0.003) + 0.05 * (T >= 200)
    values[[100, 101, 400]] += 0.2, 0.2, -0.04
    values[[0, 500]], values[600] = np.nan, 0
    results = clean(values, detrend=False)
    found = percent(results)
    assert [i for i, result in enumerate(results) if result.spikes] == [100, 101, 400, 1000, 1001, 1002]
    assert found[101] == found[99]
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 500, 600]
    assert found[1003:].mean() == pytest.approx(5, abs=0.15)


def test_the_approach_to_steady_state_does_not_tilt_the_rest():
    times_s = T[::10]
    values = (1 + 0.02 * TASK + noise(1e-3))[::10] * (1 + 0.3 * np.exp(-times_s / 1.5))
    for settings in ({}, {"discard": 4}):
        results = clean(values, times_s=times_s, events=BLOCKS, **settings)
        assert np.abs(percent(results) - 2 * TASK[::10])[9:].max() < 1
        assert not any(result.spikes for result in results)
    assert np.isnan(percent(results)[:4]).all()


def test_without_events_most_of_a_first_block_stays():
    assert percent(clean(1 + 0.02 * TASK))[T < 40].max() > 1.6


def test_events_that_leave_no_rest_get_a_notice():
    off = [Event(onset=event.onset + 15, duration=25, trial_type="off") for event in BLOCKS]
    for rest, said in ((["rest"], True), (["OFF"], False)):
        gadget = CleanGadget(CleanSettings(events=BLOCKS + off, rest=rest))
        assert ("name it in clean.rest" in notices(gadget.on_header(Header()))) == said


def test_frames_near_a_rejection_stay_out_of_the_baseline():
    frames = [{"near_rejected": 5 <= i < 9} for i in range(60)]
    found = percent(clean([1.5 if f["near_rejected"] else 1.0 for f in frames], frames=frames))
    assert (found[6], found[-1]) == pytest.approx((50, 0), abs=1e-4)


def test_the_low_pass_halves_the_power_at_its_frequency():
    found = percent(clean(1 + 0.01 * np.sin(2 * np.pi * 0.1 * T), low_pass_hz=0.1, detrend=False, spike_sd=0))
    assert found[500:].std() * np.sqrt(2) == pytest.approx(np.sqrt(0.5), abs=0.01)


def test_slices_are_cleaned_apart_and_pooled_by_their_baselines():
    frames = [{"slice": i % 2} for i in range(200)]
    values = [(100, 300)[i % 2] * (1 + 0.04 * (i > 150 and i % 2)) for i in range(200)]
    values[-2] = np.nan
    *_, first, _, _, second = clean(values, frames=frames, detrend=False, spike_sd=0)
    assert (first.percent["a"], second.percent["a"], second.percent_all_slices["a"]) == pytest.approx(
        (0, 4, 3), abs=1e-6
    )


def test_missing_time_stamps_and_onsets_in_ms_are_named():
    assert "set clean.frame_s" in notices(clean([1, 1], times_s=[0.0, 0.0]))
    values = 1 + noise(0.01)[:90]
    np.testing.assert_allclose(percent(clean(values, times_s=0 * T, frame_s=0.2)), percent(clean(values)))
    assert "must be in seconds" in notices(clean(values, events=[Event(onset=5000)]))
