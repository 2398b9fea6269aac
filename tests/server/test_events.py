"""A paradigm's events, from the files that labs keep to the regressors."""

from types import SimpleNamespace

import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy.stats import gamma

from knav import Header, InputError
from knav.clean import CleanGadget, CleanSettings, Event
from knav.clean.paradigm import MAX_CONDITIONS, Paradigm
from knav.clean.settings import MAX_EVENTS
from knav_server.config import parse_config
from knav_server.formats.events import load_events
from knav_server.monitor import figures
from support import notices

REGION = '[[roi.regions]]\nname = "a"\ncenter_mm = [0, 1, 2]\nradius_mm = 5\n[clean]\n'
BIDS = "onset\tduration\ttrial_type\n-2.5\t10\ttap left\n1040.125\t0.5\técoute\n"
EVENTS = [
    Event(onset=-2.5, duration=10, trial_type="tap left"),
    Event(onset=1040.125, duration=0.5, trial_type="écoute"),
]


@pytest.fixture
def read(tmp_path):
    def written(text, encoding="utf-8"):
        (tmp_path / "tap.tsv").write_bytes(text.encode(encoding))
        return load_events(tmp_path / "tap.tsv")

    return written


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_gives_the_encoding(read, encoding, line_end):
    assert read("\ufeff" + BIDS.replace("\n", line_end), encoding).events == EVENTS


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"])
@pytest.mark.parametrize("text", [BIDS, BIDS.replace("é", "e") + "1\t1\t€"], ids=["accent", "euro"])
def test_no_other_encoding_is_guessed(read, encoding, text):
    with pytest.raises(InputError, match=r"tap.tsv: line \d .*; save the file as UTF-8"):
        read(text, encoding)


@pytest.mark.parametrize(
    "text",
    [
        BIDS.replace(" ", "\xa0").replace("é", "e\u0301").replace("-", "\u2212"),
        BIDS.replace("\t", "\u202f\t\u200b").replace(" ", "  ").replace("-", "\u2013"),
        BIDS.replace("\t", ";").replace(".", ","),
        BIDS.replace("\t", ";").replace(".", ",").replace("1040", "1.040"),
        BIDS.replace("1040", "1,040"),
        BIDS.replace("-2.5", "\uff0d\uff12\uff0e\uff15"),
        BIDS.replace("1040", "1\u202f040"),
        "# " + BIDS + '#10\t1\tleft out\n# a "remark\n####\n',
        "# onset duration\n" + BIDS,
        BIDS.replace("onset\tduration\ttrial_type", "Onset (s)\tDURATION\tTrial-Type"),
        "onset_ms,duration [ms],trial_type\n-2500,10000,tap left\n1040125,500,écoute",
        'onset duration  trial_type\n -2.5 10 "tap left" \n1040.125\t0.5 écoute\n',
        ',onset,duration,trial_type,HED\n0,-2.5,10,tap left,"two\nlines"\n1,1040.125,0.5,écoute,\n',
    ],
)
def test_other_spellings_give_the_same_events_and_no_notice(read, text):
    found = read(text)
    assert (found.events, found.notices) == (EVENTS, [])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BIDS.replace("trial_type", "Condition"), "taken from the column 'Condition'"),
        (BIDS + "n/a\tn/a\tresponse\n\t1\tx\n", "2 row(s) with no onset (n/a) are left out: line 4, 5"),
        (BIDS.replace("type", "type\tamplitude\tcondition"), "'amplitude', 'condition' are not used"),
        (BIDS.replace("type", "type\tmodulation"), "2 row(s) with no modulation (n/a) get 1"),
    ],
)
def test_what_is_left_out_or_stands_in_is_named(read, text, said):
    found = read(text)
    assert found.events == EVENTS
    assert len(found.notices) == 1
    assert said in found.notices[0]


def test_a_column_that_may_hold_the_trial_types_is_named(read):
    assert "trial_type is empty" in read("onset,duration,trial_type\n1,2,n/a").notices[0]
    (notice,) = read(BIDS.replace("trial_type", "value")).notices
    assert "'value' are not used, and all events are of one trial type" in notice


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#N/A", "#n/a", "#NAME?", "#WERT!", "#NV", "#¡VALOR!", "#ЗНАЧ!", "#####", "Err:502"]
)
def test_a_spreadsheets_error_is_refused_in_any_column(read, cell):
    for text in (
        f"{BIDS}{cell}\t1\ta",
        f"{BIDS}1\t{cell}\ta",
        f"{BIDS}1\t1\t{cell}",
        "1 1 1\n" * 3 + f"{cell} 1 1",
    ):
        with pytest.raises(InputError, match="line 4: ") as caught:
            read(text)
        assert cell in str(caught.value)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BIDS.replace("tap", '"tap'), "line 2: a quote is not closed"),
        (BIDS + "1,250\t1\ta", "line 4: the comma in '1,250'"),
        ("onset;duration\n1.250;0,5", "line 2: the point in '1.250'"),
        (BIDS + "1_0\t1\ta", "line 4: the onset '1_0'"),
        (BIDS + "0:30\t1\ta", "line 4: the onset '0:30'"),
        (BIDS + "1e999\t1\ta", "line 4: the onset inf"),
        (BIDS.replace("type", "type\tOnset"), "two columns are named onset"),
        ("5\t1\ta\n" + BIDS, "line 1: .* above the header"),
        ("onset\tduration\nn/a\t1", "none of its rows has an onset"),
        ("10 5\n20 5", "no header row .* line 1: '10 5' holds 2"),
        ("trial,onset,duration\n1,5,2\n2,9,2\nTotal,14,4", "line 4: the row 'total'"),
        (BIDS + "1\t1\t\x1b[32ma", "line 4: .* control character"),
        ("PK\3\4", "save it as plain text"),
        ("1 1 1\n" * 2 * MAX_EVENTS, "limit of 250,000"),
    ],
    ids=lambda value: ascii(value[-20:]),
)
def test_what_could_be_misread_is_refused(read, text, said):
    with pytest.raises(InputError, match=f"tap.tsv: .*{said}"):
        read(text)


def test_a_comma_before_three_digits_is_decimal_where_other_cells_show_it(read):
    assert [event.onset for event in read("onset;duration\n10,250;0,500").events] == [10.25]


def test_fsl_files_are_a_condition_each_and_their_notices_reach_the_scan(tmp_path):
    files = {
        "left": "10  5  1\n50\t5\t-0.5\n",
        "right": "30 5 1",
        "rest": "0 10 1",
        "no": "0 0 0",
        "none": "",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.txt").write_text(text)
    config = parse_config(f"{REGION}events_file = {[f'{name}.txt' for name in files]}", tmp_path)
    assert [tuple(dict(event).values()) for event in config.clean.task_blocks()] == [
        (10, 5, "left", 1),
        (50, 5, "left", -0.5),
        (30, 5, "right", 1),
    ]
    config.clean.gadget(config, Header(), (said := []).append)
    assert [text.rpartition("/")[2][:25] for text in said] == [
        "left.txt: it is read as F",
        "none.txt: holds no events",
    ]
    for value, message in (
        ("'none.txt'", "holds no events"),
        ("['left.txt', 'left.txt']", "must differ"),
        ("['left.txt', 3]", r"clean.events_file\[1\] = 3"),
    ):
        with pytest.raises(InputError, match=message):
            parse_config(f"{REGION}events_file = {value}", tmp_path)


def test_modulation_scales_each_response_as_in_nilearn(read):
    rows = np.array([[10, 4, 1], [12, 6, 2.5], [60, 2, -1.5], [90, 3, 0]])
    text = "onset\tduration\tmodulation\n" + "\n".join("\t".join(map(str, row)) for row in rows)
    paradigm, times_s = Paradigm(read(text).events), np.arange(0, 130, 0.5)
    theirs = compute_regressor(rows.T, "spm", times_s)[0][:, 0]
    np.testing.assert_allclose([paradigm.at(t)[0][0] for t in times_s], theirs / theirs.max(), atol=0.01)
    assert [paradigm.at(t)[1] for t in (5, 20, 66, 96)] == [True, False, False, True]


def exact(events, times_s):
    onsets, durations = np.array([(event.onset, max(event.duration, 0.1)) for event in events]).T
    since_s = times_s[:, None] - onsets
    rise, fall = (gamma.cdf(t, 6) - gamma.cdf(t, 16) / 6 for t in (since_s, since_s - durations))
    return (rise - fall) @ [event.modulation or 1 for event in events]


def test_the_table_of_responses_equals_the_sum_over_events():
    random, times_s = np.random.default_rng(0), np.arange(-10, 260, 0.07)
    kinds = {"block": 30, "impulse": 0}
    events = [
        Event(onset=onset, duration=most_s * random.random(), trial_type=kind, modulation=random.normal())
        for kind, most_s in kinds.items()
        for onset in random.uniform(-5, 200, 25)
    ]
    paradigm = Paradigm(events)
    for kind, found in zip(kinds, np.transpose([paradigm.at(t)[0] for t in times_s]), strict=True):
        expected = exact([event for event in events if event.trial_type == kind], times_s)
        np.testing.assert_allclose(found, expected / np.abs(expected).max(), atol=3e-3)


def test_a_hundred_thousand_events(read):
    events = read("onset\tduration\n" + "".join(f"{2 * i + i % 7 / 4}\t1\n" for i in range(100_000))).events
    paradigm, times_s = Paradigm(events), np.arange(0, 100, 0.1)
    expected = exact(events[:60], times_s)
    assert len(events) == 100_000
    np.testing.assert_allclose([paradigm.at(t)[0][0] for t in times_s], expected / expected.max(), atol=3e-3)


def test_trial_types_that_look_alike_are_one_and_too_many_are_pooled():
    def model(*names):
        settings = CleanSettings(
            events=[Event(onset=50 * i, trial_type=name) for i, name in enumerate(names)]
        )
        paradigm = Paradigm(settings.tasks(settings.events))
        return paradigm.conditions, notices(CleanGadget(settings).on_header(Header()))

    assert model("é a", "e\u0301\xa0a ", "Rest\xa0", "rest") == (1, "")
    assert model("tap", "Tap", "b") == (
        2,
        "trial types that differ only in case are modelled as one: 'Tap' as 'tap'",
    )
    assert model(*map(str, range(MAX_CONDITIONS))) == (MAX_CONDITIONS, "")
    count, said = model(*map(str, range(MAX_CONDITIONS + 1)))
    assert count == 1
    assert "33 trial types are more than the limit" in said
    assert "no task is modelled" in model("rest")[1]


def test_the_plots_join_a_flood_of_events_into_its_blocks():
    tasks = [Event(onset=start + i / 300) for start in (10, 40, 70) for i in range(3001)]
    history = SimpleNamespace(now_s=60, tasks=tasks)
    assert figures._task_blocks(history) == [(10, 20, "task"), (40, 50, "task")]
