"""Each feedback signal against its definition, worked out afresh for every frame."""

import numpy as np
import pytest
from pydantic import ValidationError

from knav import Chain, CleanResult, Record, RoiResult, Stimulus
from knav.clean import CleanGadget, CleanSettings, Event
from knav.neurofeedback.gadget import NeurofeedbackGadget
from knav.neurofeedback.settings import NeurofeedbackSettings, Signal
from support import notices

T = 0.5 * np.arange(120)
CHANGES = np.random.default_rng(0).normal(size=(len(T), 4)) * (T >= 10)[:, None]
BASELINES = {"a": 100, "b": 250, "map_positive": 300, "map_negative": 100}
A, B, PLUS, MINUS = CHANGES.T
BLOCKS = [Event(onset=onset, duration=10, trial_type="Tap") for onset in (12, 36)]


def results(events=(), sent=(), rejected=(), **keys):
    plain = CleanSettings(detrend=False, regress_motion=False, spike_sd=0)
    feedback = NeurofeedbackGadget(NeurofeedbackSettings(signals=[Signal(name="s", **keys)]), events)
    chain = Chain([CleanGadget(plain), feedback])
    found = []
    for index, (time_s, changes) in enumerate(zip(T, CHANGES, strict=True)):
        for event in (each for each in sent if each.onset == time_s):
            found += feedback.on_result(Stimulus(time_s=time_s, duration_s=10, trial_type=event.trial_type))
        values = {
            name: level * (1 + x / 100) for (name, level), x in zip(BASELINES.items(), changes, strict=True)
        }
        found += chain.on_result(
            RoiResult(scan_counter=index, time_s=time_s, values=values, near_rejected=index in rejected)
        )
    return [*found, *chain.on_close()]


def signal(**keys):
    return np.array([each.values["s"] for each in results(**keys) if isinstance(each, Record)])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"region": "a"}, A),
        ({"region": "a", "control": "b"}, A - B),
        ({"weights": {"a": 2.0, "b": -0.5}}, 2 * A - 0.5 * B),
        ({"region": "map"}, (300 * PLUS - 100 * MINUS) / 400),
        ({"region": "a", "range": [-1.0, 1.0]}, np.clip((A + 1) / 2, 0, 1)),
        ({"region": "a", "range": [0.0, -2.0]}, np.clip(-A / 2, 0, 1)),
    ],
)
def test_a_value_for_each_frame(keys, expected):
    np.testing.assert_allclose(signal(**keys), expected, atol=1e-9)


def test_an_automatic_range_knows_only_the_past():
    low, high = np.minimum.accumulate(A), np.maximum.accumulate(A)
    np.testing.assert_allclose(
        signal(region="a", range="auto")[21:], ((A - low)[21:] / (high - low)[21:]), atol=1e-9
    )


def test_sliding_windows_leave_out_frames_near_a_rejection():
    means, correlations = (
        signal(region="a", window_s=8.0, rejected=[50], **more) for more in ({}, {"correlate_with": "b"})
    )
    assert np.isnan(means[[*range(16), 50]]).all()
    assert np.isfinite(means[16])
    assert np.isnan(correlations[:20]).all()
    for end in set(range(25, len(T))) - {50}:
        held = [index for index in range(end - 15, end + 1) if index != 50]
        assert means[end] == pytest.approx(A[held].mean())
        assert correlations[end] == pytest.approx(np.corrcoef(A[held], B[held])[0, 1])


@pytest.mark.parametrize("source", [{"events": BLOCKS}, {"sent": BLOCKS}, {"events": BLOCKS, "sent": BLOCKS}])
def test_a_blocks_value_comes_once_with_its_last_frame(source):
    means = signal(region="a", per_block="tap", **source)
    assert T[np.isfinite(means)].tolist() == [21.5, 45.5]
    np.testing.assert_allclose(means[np.isfinite(means)], [A[32:44].mean(), A[80:92].mean()])
    correlations = signal(region="a", correlate_with="b", per_block="tap", delay_s=0.0, **source)
    assert correlations[43] == pytest.approx(np.corrcoef(A[24:44], B[24:44])[0, 1])


def test_a_signal_that_never_had_a_value_is_named():
    assert "no block of 'tap' ended" in notices(results(BLOCKS, region="a", per_block="tap", delay_s=10.0))
    assert "never had" not in notices(results(BLOCKS, region="a", per_block="tap"))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "either region or weights"),
        ({"region": "a", "correlate_with": "b"}, "needs window_s or per_block"),
        ({"region": "a", "control": "a"}, "with itself"),
        ({"region": "a", "window_s": 1.0, "per_block": "tap"}, "not both"),
        ({"region": "a", "delay_s": 1.0}, "only with per_block"),
        ({"region": "a", "range": [1.0, 1.0]}, "two different numbers"),
    ],
)
def test_keys_that_do_not_fit_together_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Signal(name="s", **keys)


def test_a_block_that_is_configured_and_also_sent_gives_one_value():
    sent = [block.model_copy(update={"onset": block.onset + 0.5}) for block in BLOCKS]
    keys = {"region": "a", "per_block": "tap"}
    np.testing.assert_array_equal(signal(events=BLOCKS, sent=sent, **keys), signal(events=BLOCKS, **keys))


@pytest.mark.parametrize(("lag_s", "is_said"), [(0.004, False), (-0.03, False), (1.5, True)])
def test_a_sent_event_that_repeats_a_configured_one_is_modelled_once(lag_s, is_said):
    def cleaned(sent):
        gadget = CleanGadget(CleanSettings(events=BLOCKS[:1]))
        stimuli = [Stimulus(time_s=onset, duration_s=10, trial_type="tap") for onset in sent]
        frames = [
            RoiResult(scan_counter=0, time_s=t, values={"a": 100 + x}) for t, x in zip(T, A, strict=True)
        ]
        found = [result for item in [*stimuli, *frames] for result in gadget.on_result(item)]
        return [each.percent["a"] for each in found if isinstance(each, CleanResult)], notices(found)

    (once, _), (twice, said), (without, _) = cleaned([36]), cleaned([12 + lag_s, 36]), cleaned([])
    np.testing.assert_array_equal(twice, once)
    assert not np.allclose(once, without, equal_nan=True)
    assert ("repeats a configured one, +1.5 s" in str(said)) == is_said


def test_regions_that_end_on_different_slices_give_one_value_a_volume():
    settings = NeurofeedbackSettings(signals=[Signal(name="s", region="a", control="b")])
    plain = CleanSettings(detrend=False, regress_motion=False, spike_sd=0)
    chain, found = Chain([CleanGadget(plain), NeurofeedbackGadget(settings)]), []
    for volume, time_s in enumerate(T):
        a, b = 100 + A[volume], np.nan if volume == 40 else 100 + B[volume]
        # The first volume's sums all come with its last slice.
        for index, pair in enumerate([(np.nan, b), (a, np.nan)] if volume else [(np.nan, np.nan), (a, b)]):
            values = dict(zip("ab", pair, strict=True))
            counters = {"scan_counter": volume, "repetition": volume, "slice": index, "is_summed": True}
            found += chain.on_result(RoiResult(time_s=time_s + 0.1 * index, values=values, **counters))
    records = [each for each in found if isinstance(each, Record)]
    assert [each.scan_counter for each in records] == [n for n in range(len(T)) if n != 40]
    np.testing.assert_allclose([each.values["s"] for each in records], np.delete(A - B, 40), atol=1e-9)
