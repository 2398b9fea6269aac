"""Events and triggers from a stimulus program, and results on its clock."""

import json
import logging
import time

import numpy as np
import pandas as pd
import pytest
import zmq

from knav import InputError, Notice, RoiResult, Stimulus
from knav.clean import CleanGadget, CleanSettings, Event
from knav.clean.paradigm import MAX_CONDITIONS, Paradigm
from knav_server import client as client_module
from knav_server.client import Client
from knav_server.commands.simulate.playing import play_file
from knav_server.config import parse_config
from knav_server.formats.cues import parse_cue
from knav_server.formats.events import load_events
from knav_server.intake.clock import ArrivalClock
from knav_server.sources import inlet
from knav_server.sources.replay import replay
from knav_sim.link import Link
from knav_sim.trajectories import spiral
from support import PATIENCE_S, acquisition, blobs, doc_block, exchange, header_xml, signal, stream

ROI = '[[roi.regions]]\nname = "motor"\ncenter_mm = [0, 0, 0]\nradius_mm = 30\n'
ANYWHERE = "tcp://127.0.0.1:*"
BLOCKS = [Event(onset=onset, duration=12, trial_type="tap") for onset in (15, 55, 95)]


def frames(count):
    """A second apart, with a drift."""
    k = spiral(samples=1200)
    return [
        acquisition(
            signal(blobs, k) * (1 + 0.001 * index + 0.01 * np.sin(index)),
            k,
            idx={"repetition": index},
            scan_counter=index + 1,
            acquisition_time_stamp=400 * index,
        )
        for index in range(count)
    ]


def test_added_events_give_the_responses_of_tabulated_ones():
    events = [
        *BLOCKS,
        Event(onset=70.3, trial_type="word"),
        Event(onset=130, trial_type="word", modulation=-0.5),
    ]
    whole, growing = Paradigm(events), Paradigm(events[:1])
    for event in events[1:]:
        growing.add(event)
    times_s = np.arange(0, 180, 0.37)
    (wanted, rest), (found, found_rest) = (zip(*map(p.at, times_s), strict=True) for p in (whole, growing))
    np.testing.assert_allclose(found, wanted, atol=0.012)
    assert np.mean(np.not_equal(rest, found_rest)) < 0.01 < np.mean(rest) < 0.9


def cleaned(gadget, sent=()):
    """Of blocks of 2% on a drift. Each event is sent as it begins."""
    truth, sent, percent = Paradigm(BLOCKS), list(sent), []
    for time_s in np.arange(0, 130, 0.5):
        while sent and sent[0].time_s <= time_s:
            assert not list(gadget.on_result(sent.pop(0)))
        value = 100 + 2 * truth.at(time_s)[0][0] + 0.02 * time_s
        (result,) = gadget.on_result(RoiResult(scan_counter=0, time_s=time_s, values={"a": value}))
        percent.append(result.percent["a"])
    return np.array(percent)


def test_live_events_clean_as_configured_ones_do():
    sent = [Stimulus(time_s=event.onset, duration_s=12, trial_type="Tap") for event in BLOCKS]
    known = cleaned(CleanGadget(events=BLOCKS))
    live = cleaned(CleanGadget(), [Stimulus(time_s=0, duration_s=15, trial_type="Rest"), *sent])
    np.testing.assert_allclose(live, known, atol=0.01)
    assert np.abs(cleaned(CleanGadget()) - known).max() > 0.5
    assert np.abs(cleaned(CleanGadget(), sent) - known)[120:].max() < 0.05
    np.testing.assert_array_equal(cleaned(CleanGadget(events=BLOCKS), sent), known)


def test_late_events_and_too_many_types_get_a_notice():
    gadget = CleanGadget(CleanSettings())
    cleaned(gadget)
    said = [
        r
        for n in range(MAX_CONDITIONS + 1)
        for r in gadget.on_result(Stimulus(time_s=130, trial_type=f"{n}"))
    ]
    said += gadget.on_result(Stimulus(time_s=100, trial_type="1"))
    assert [type(each) for each in said] == [Notice, Notice]
    assert "limit of 32" in said[0].text
    assert "29.5 s after its onset" in said[1].text
    (result,) = gadget.on_result(RoiResult(scan_counter=0, time_s=135, values={"a": 102.7}))
    assert np.isfinite(result.percent["a"])


@pytest.mark.parametrize("drift", [-5e-5, 0, 5e-5])
def test_the_scanners_clock_is_found_through_jitter_drift_and_a_backlog(drift):
    times_s = np.arange(0, 600, 0.06)
    true_s = 5000 + times_s * (1 + drift)
    arrivals_s = true_s + np.random.default_rng(0).exponential(0.004, len(times_s))
    arrivals_s[3000:3080] = arrivals_s[3080]
    clock, errors_s = ArrivalClock(), []
    for time_s, arrived_s, truth_s in zip(times_s, arrivals_s, true_s, strict=True):
        clock.observe(time_s, arrived_s)
        errors_s.append(clock.zero_s + time_s - truth_s)
    assert np.abs(errors_s[100:]).max() < 0.0015


def test_a_cue_waits_until_the_clock_can_be_trusted():
    box, clock = inlet.Mailbox(), ArrivalClock()
    box.add(inlet._Sent(parse_cue('{"kind": "event", "server_s": 99.5}'), 101.0))
    box.add(inlet._Sent(parse_cue('{"kind": "trigger"}'), 102.0))
    clock.observe(0.0, 103.0)
    assert not list(box.take(clock))
    clock.observe(3.5, 103.5)
    clock.is_settled = True
    assert [cue.time_s for cue in box.take(clock)] == [-0.5, 2.0]


def answered(client):
    while client._line._unanswered:
        client._line._hear(PATIENCE_S)


def test_a_scan_with_live_events_is_saved_and_replays_with_the_same_numbers(serve, tmp_path):
    server = serve(f"{ROI}[clean]", ANYWHERE, record=True)
    with Client(server.publisher.endpoint, clock=lambda: time.perf_counter() - 1234.5) as client:
        client.connect(PATIENCE_S)
        client.send_event("rest", 5, time_s=0)
        answered(client)
        with Link(f"127.0.0.1:{server.port}", header_xml()) as link:
            for index, frame in enumerate(frames(40)):
                sent_s = time.perf_counter() - 1234.5
                link.send(frame.scan_counter, [frame.to_bytes()])
                message = client.wait("clean", PATIENCE_S)
                if index == 0:
                    error_s = client.clock_error_s
                    assert sent_s - error_s < message["clock_s"] < time.perf_counter() - 1234.5 + error_s
                if index in (11, 25):
                    client.send_event('tap "left"', 4, time_s=index + 0.5, modulation=2)
                if index == 39:
                    client.send_trigger(at=client.acquired_s + 0.25)
                    client.send_event("word", at=message["clock_s"] + 1)
                    assert client.time_s >= 39 - client.clock_error_s
                    error_s = 2 * max(error_s, client.clock_error_s) + 1e-3
                answered(client)
        assert client.wait("event", PATIENCE_S)["trial_type"] == "word"
        while client.running:
            client.poll(PATIENCE_S)
    (folder,) = (tmp_path / "live").iterdir()
    events = pd.read_table(folder / "events.tsv")
    assert events["trial_type"].tolist() == ["rest", 'tap "left"', 'tap "left"', "word"]
    assert events["onset"].tolist() == [0, 11.5, 25.5, pytest.approx(40, abs=error_s)]
    assert pd.read_table(folder / "triggers.tsv")["time_s"].tolist() == [pytest.approx(39.25, abs=error_s)]
    found = load_events(folder / "events.tsv")
    assert (found.events[1], found.notices) == (
        Event(onset=11.5, duration=4, trial_type='tap "left"', modulation=2),
        [],
    )

    config = parse_config(f"{ROI}[clean]", tmp_path)
    replay(folder / "raw.mrd", config, tmp_path / "again")
    address = f"127.0.0.1:{server.port}"
    play_file(folder / "raw.mrd", address, group=None, preset="", paced=False, tick_ms=2.5)
    played = max((tmp_path / "live").iterdir())
    for name in ("roi_clean.tsv", "events.tsv", "triggers.tsv"):
        assert (tmp_path / "again" / name).read_bytes() == (folder / name).read_bytes()
        assert (played / name).read_bytes() == (folder / name).read_bytes()
    exchange(server.port, stream(header_xml(), frames(40)))
    without = max((tmp_path / "live").iterdir())
    assert (without / "roi_clean.tsv").read_bytes() != (folder / "roi_clean.tsv").read_bytes()
    assert not (without / "events.tsv").exists()


def test_a_gadgets_topic_may_be_that_of_events(serve, tmp_path):
    (tmp_path / "own.py").write_text(
        "from knav import Gadget, Record\n"
        "class Own(Gadget):\n"
        "    def on_readout(self, r):\n"
        "        for topic in ('event', 'events', 'trigger'):\n"
        "            yield Record(topic=topic, scan_counter=1, time_s=r.time_s, values={'a': 1})\n"
    )
    server = serve('[[gadgets]]\nfactory = "own.py:Own"', ANYWHERE)
    with Client(server.publisher.endpoint) as client:
        client.connect(PATIENCE_S)
        with Link(f"127.0.0.1:{server.port}", header_xml()) as link:
            link.send(1, [frames(1)[0].to_bytes()])
            assert client.wait("trigger", PATIENCE_S)["values"] == {"a": 1}
            client.send_event("tap", time_s=3)
            answered(client)
    (folder,) = (tmp_path / "live").iterdir()
    assert pd.read_table(folder / "events.tsv")["a"].tolist() == [1]
    assert pd.read_table(folder / "events-2.tsv")["onset"].tolist() == [3]


def test_the_documented_request_and_bad_ones(serve, monkeypatch):
    monkeypatch.setattr(inlet, "MOST_CUES", 1)
    server = serve(ROI, events=ANYWHERE)
    good = doc_block("docs/outputs.md", '"kind"').strip()
    with zmq.Context() as context, context.socket(zmq.REQ) as program:
        program.connect(server.inlet.endpoint)
        for request, said in [
            (b"\xff", "Invalid JSON"),
            (b"[]", "object"),
            (b"[" * 4000, "Invalid JSON"),
            (b'{"kind": "event", "onset": 3}', "'onset'"),
            (b'{"kind": "event", "duration": -1}', "'duration'"),
            (b'{"kind": "event", "time_s": NaN}', "'time_s'"),
            (b'{"kind": "event", "trial_type": "a\\tb"}', "control character"),
            (b'{"kind": "trigger", "duration": 1}', "only an event"),
            (b'{"kind": "event", "time_s": 1, "server_s": 1}', "not both"),
            (b'{"kind": "event", "server_s": 1.7e9}', "another clock"),
            (good.encode(), ""),
            (good.encode(), "at most 1 events"),
        ]:
            program.send(request)
            error = json.loads(program.recv()).get("error", "")
            assert said in error if said else not error
    with pytest.raises(InputError, match="cannot take events on"):
        serve(ROI, events=server.inlet.endpoint)


def test_events_that_no_scan_follows_are_dropped_with_a_warning(serve, monkeypatch):
    monkeypatch.setattr(inlet, "EARLY_S", 0.0)
    server = serve(ROI, ANYWHERE)
    assert server.inlet.endpoint.startswith("tcp://127.0.0.1:")
    with Client(server.publisher.endpoint) as client:
        client.connect(PATIENCE_S)
        for bad in (
            {"trial_type": ""},
            {"trial_type": 3},
            {"duration": -1},
            {"at": np.nan},
            {"at": 1, "time_s": 1},
        ):
            with pytest.raises(ValueError, match=r"must be|one finite"):
                client.send_event(**{"trial_type": "a", **bad})
        client.send_event("a")
        assert "no scan began" in client.wait("status", PATIENCE_S)["text"]


def test_waiting_in_vain_gets_a_hint(serve, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("knav"), "propagate", True)
    server = serve(ROI, ANYWHERE)
    with Client(server.publisher.endpoint) as client:
        client.connect(PATIENCE_S)
        with pytest.raises(TimeoutError, match=r"lack a \[clean\] table"):
            client.wait("clean", 0.3)
        assert "still waiting for 'clean'" in caplog.text
        with pytest.raises(TimeoutError, match=r"in 0 s$"):
            client.wait("roi", 0)
        exchange(server.port, stream(header_xml(), []))
        assert client.wait("status", PATIENCE_S)["event"] == "started"
        assert client._subscriber.poll(1000 * PATIENCE_S)
        while "the scan is over" not in caplog.text:
            with pytest.raises(TimeoutError):
                client.wait("roi", 0.05)
        assert "no gadget found anything" in caplog.records[-1].message
    with Client("udp://127.0.0.1:0") as client, pytest.raises(TimeoutError, match="is knav serve running"):
        client.wait("roi", 0)


@pytest.mark.parametrize(
    ("named", "listened", "used"),
    [
        ("tcp://127.0.0.1:7", "tcp://localhost:5", "tcp://127.0.0.1:7"),
        ("tcp://127.0.0.1:7", "tcp://recon.example:5", None),
        ("tcp://0.0.0.0:7", "tcp://recon.example:5", "tcp://recon.example:7"),
        ("tcp://0.0.0.0:7", "udp://0.0.0.0:5", None),
        ("", "tcp://127.0.0.1:5", None),
    ],
)
def test_where_a_client_would_send(named, listened, used):
    assert client_module._reachable(named, listened) == used
