"""Several connections to one server: listeners and events keep to one scan, and each scan to its files."""

import json
import signal
import socket
from contextlib import ExitStack

import pytest
import zmq

from knav_server.client import Client
from knav_server.config import parse_config
from knav_server.formats.notices import read_notices
from knav_server.sources import arbiter
from knav_server.sources.replay import replay
from support import (
    PATIENCE_S,
    STILL,
    acquisition,
    exchange,
    header_xml,
    message,
    pose,
    scan,
    served,
    stream,
    table,
    wait_until,
)

ANYWHERE = "tcp://127.0.0.1:*"
OPENING, CLOSE = stream(header_xml(), [])[:-2], b"\4\0"
GATED = """
import pathlib, time
import knav

class Gated(knav.Gadget):
    def on_close(self):
        pathlib.Path(__file__).with_name("finishing").touch()
        while not pathlib.Path(__file__).with_name("open").exists():
            time.sleep(0.02)
"""


def repetitions(mm):
    """The bytes of each repetition of a scan whose head moves by so much along x after the first."""
    items = [b"\xf0\3" + item.to_bytes() for item in scan([STILL] + [pose(mm=(mm, 0, 0))] * 5)]
    return [b"".join(items[at : at + 2]) for at in range(0, len(items), 3)]


def gated(folder):
    """A configuration whose scans do not finish until the folder has a file named open."""
    (folder / "gated.py").write_text(GATED)
    return '[motion]\n[[gadgets]]\nfactory = "gated.py:Gated"\n'


class Scanner:
    """A connection that sends one navigator at a time, and waits for its answer."""

    def __init__(self, stack, port, mm):
        self.socket = stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S))
        self._back, self._left = stack.enter_context(self.socket.makefile("rb")), repetitions(mm)
        self.socket.sendall(OPENING)

    def play(self, count=1):
        """The query's response shows that the server has dealt with all that came before it."""
        self.socket.sendall(b"".join(self._left[:count]) + b"\6\0" + bytes(8) + b"question" + bytes(8))
        del self._left[:count]
        read = b""
        while not read.endswith(b"question"):
            read += self._back.read(1) or pytest.fail("the server closed the connection")
        return self

    def end(self, last=CLOSE):
        self.socket.sendall(last)
        self.socket.shutdown(socket.SHUT_WR)
        return self.rest()

    def rest(self):
        """What the server sends until it has finished the scan."""
        return self._back.read()


class Room:
    """A server with one stimulus program, which has been listening from the start."""

    def __init__(self, stack, server, folder):
        self._stack, self.server, self._folder = stack, server, folder
        self.client = stack.enter_context(Client(server.publisher.endpoint))
        self.client.connect(PATIENCE_S)
        self.messages = []
        self.program = self.new_program()

    def new_program(self):
        program = self._stack.enter_context(zmq.Context.instance().socket(zmq.REQ))
        program.rcvtimeo, program.linger = 1000 * PATIENCE_S, 0
        program.connect(self.server.inlet.endpoint)
        return program

    def scanner(self, mm):
        return Scanner(self._stack, self.server.port, mm)

    def send(self, trial_type, program=None, **fields):
        (program or self.program).send_json({"kind": "event", "trial_type": trial_type, **fields})
        reply = (program or self.program).recv_json()
        assert "error" not in reply
        return reply

    def folders(self):
        return sorted((self._folder / "live").iterdir())

    def events(self):
        paths = (folder / "events.tsv" for folder in self.folders())
        return [table(path)["trial_type"].tolist() if path.exists() else [] for path in paths]

    def heard(self):
        """What a released client acts on, since the last call: (the scan's number, an event or a shift)."""
        self.server.publisher.status("notice", "that is all")
        messages = []
        while not messages or messages[-1].get("text") != "that is all":
            messages += self.client.poll(PATIENCE_S) or pytest.fail("nothing was heard")
        self.messages += messages
        numbers = {folder.name: number for number, folder in enumerate(self.folders(), 1)}
        return [
            (numbers.get(each.get("scan")), each.get("event") or round(each["translation_mm"][0]))
            for each in messages
            if each["topic"] == "pose" or each.get("event") in ("started", "ended", "error")
        ]

    def warnings(self):
        return [(each["scan"], each["text"]) for each in self.messages if each.get("event") == "warning"]


@pytest.fixture
def room(serve, tmp_path, monkeypatch):
    """No scanner counts as silent, however busy the machine is, until a test calls `fall_silent`."""
    monkeypatch.setattr(arbiter, "SILENT_S", 10 * PATIENCE_S)
    with ExitStack() as stack:
        yield lambda toml="[motion]", **options: Room(stack, serve(toml, ANYWHERE, **options), tmp_path)
        (tmp_path / "open").touch()


@pytest.fixture
def fall_silent(monkeypatch):
    def from_now_on():
        monkeypatch.setattr(arbiter, "SILENT_S", 0.0)
        monkeypatch.setattr(arbiter, "LONGEST_PAUSE_S", 0.0)

    return from_now_on


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (message(2, '{"parameters": {"motion.discrad": 1}}') + OPENING + CLOSE, "discrad"),
        (b"GET / HTTP/1.0\r\n\r\n", "unknown MRD message"),
        (OPENING, "without a close"),
        (OPENING + CLOSE, "no readouts"),
        (stream(header_xml(), [acquisition([[1, 2]])]), "no gadget found"),
        (OPENING + b"".join(repetitions(5)), "without a close"),
        (OPENING + b"".join(repetitions(5)) + CLOSE, "6 navigators"),
    ],
    ids=["configuration", "no MRD", "header only", "empty", "unusable", "cut short", "whole"],
)
def test_another_client_does_not_end_the_scan_or_add_to_it(room, sent, cause):
    here = room()
    subject = here.scanner(1).play(2)
    here.send("tap", time_s=1)
    exchange(here.server.port, sent)
    assert here.heard() == [(1, "started"), (1, 0), (1, 1)]
    assert here.client.running
    name, text = here.warnings()[-1]
    assert cause in text
    assert name == next((folder.name for folder in here.folders()[1:]), None)
    subject.play().end()
    assert here.heard() == [(1, 1), (1, "ended")]
    assert not here.client.running
    assert here.events()[0] == ["tap"]
    assert not any(here.events()[1:])


def test_a_client_that_is_refused_between_scans_is_still_an_error(room):
    here = room()
    exchange(here.server.port, b"GET /")
    assert here.heard() == [(None, "error")]


def test_of_two_scans_at_once_the_second_is_heard_only_well_after_the_first(room, fall_silent):
    here = room()
    first, second = here.scanner(1).play(2), here.scanner(5).play(2)
    here.send("first", time_s=1)
    second.play()
    first.play().end()
    second.play()
    assert here.heard() == [(1, "started"), (1, 0), (1, 1), (1, 1), (1, "ended")]
    assert here.folders()[0].name in here.warnings()[0][1]
    fall_silent()
    second.play()
    here.send("second", time_s=1)
    second.end()
    assert here.heard() == [(2, "started"), (2, 5), (2, "ended")]
    assert here.events() == [["first"], ["second"]]
    assert [len(table(folder / "motion.tsv")["status"]) for folder in here.folders()] == [3, 5]
    kept = [notice.text for notice in read_notices(here.folders()[1]) if notice.is_warning]
    assert f"warning: {here.warnings()[0][1]}" in kept


@pytest.mark.parametrize("last", [b"", CLOSE], ids=["broken off", "closed"])
@pytest.mark.parametrize("is_long_silent", [True, False])
def test_a_stale_connection_gives_way_to_the_next_scan(room, fall_silent, last, is_long_silent):
    here = room()
    stale = here.scanner(5).play(1)
    here.send("old", time_s=1)
    stale.play()
    assert here.heard() == [(1, "started"), (1, 0), (1, 5)]
    if is_long_silent:
        fall_silent()
    here.send("schedule", time_s=1)
    subject = here.scanner(1).play(2)
    here.send("tap", time_s=2)
    before = here.heard()
    assert bool(before) == is_long_silent
    stale.end(last)
    assert before + here.heard() == [(2, "started"), (2, 0), (2, 1)]
    assert here.client.running
    assert here.warnings()[-1][0] == here.folders()[0].name
    subject.play().end()
    assert here.heard() == [(2, 1), (2, "ended")]
    assert here.events() == [["old"], ["schedule", "tap"]]


def test_a_scan_ends_for_its_listeners_though_a_stale_connection_stays(room, fall_silent):
    here = room()
    here.scanner(5).play(2)
    here.scanner(1).play(2).end()
    assert here.heard() == [(1, "started"), (1, 0), (1, 5)]
    fall_silent()
    here.client.wait("pose", PATIENCE_S)
    assert here.client.wait("pose", PATIENCE_S)["scan"] == here.folders()[1].name
    assert here.client.wait("status", PATIENCE_S)["event"] == "ended"


def test_a_scan_with_long_pauses_is_not_taken_for_stale():
    sparse, steady = (arbiter.LiveScan("a", "", None, began_s=0.0) for _ in range(2))
    for time_s in (1.0, 9.0):
        sparse.hear(time_s)
    for time_s in range(10):
        steady.hear(time_s)
    assert [each.is_silent(now_s) for each in (sparse, steady) for now_s in (13, 18, 26)] == [
        *(False, False, True),
        *(False, True, True),
    ]


def test_a_refused_scan_leaves_the_waiting_events_to_the_next(room):
    here = room()
    assert here.send("schedule", time_s=1)["scan"] is None
    exchange(here.server.port, stream(header_xml(), [acquisition([[1, 2]])] * 2))
    here.scanner(1).play(2).end()
    here.scanner(1).play(2).end()
    assert here.events()[1:] == [["schedule"], []]


@pytest.mark.parametrize("last", [CLOSE, b""], ids=["closed", "broken off"])
def test_an_event_after_the_scanners_close_is_kept_with_its_scan(room, tmp_path, last):
    here = room(toml := gated(tmp_path), record=True)
    scanner = here.scanner(1).play(2)
    here.send("early", time_s=0)
    scanner.socket.sendall(last)
    scanner.socket.shutdown(socket.SHUT_WR)
    wait_until((tmp_path / "finishing").exists)
    (folder,) = here.folders()
    assert here.send("late", time_s=3)["scan"] == folder.name
    here.send("now", here.new_program())
    assert here.send("next run's", here.new_program(), time_s=1)["scan"] is None
    (tmp_path / "open").touch()
    scanner.rest()
    here.scanner(1).play(2).end()
    assert here.events() == [["early", "late", "now"], ["next run's"]]
    replay(folder / "raw.mrd", parse_config(toml, tmp_path), tmp_path / "again")
    assert (tmp_path / "again/events.tsv").read_bytes() == (folder / "events.tsv").read_bytes()


def test_a_scan_that_begins_while_the_last_is_finishing_has_the_listeners_at_once(room, tmp_path):
    here = room(gated(tmp_path))
    first = here.scanner(5).play(2)
    first.socket.sendall(CLOSE)
    wait_until((tmp_path / "finishing").exists)
    here.send("first")
    assert here.heard() == [(1, "started"), (1, 0), (1, 5)]
    second = here.scanner(1).play(2)
    here.send("second", time_s=1)
    while here.client.running:
        messages = here.client.poll(PATIENCE_S) or pytest.fail("the first scan's end was missed")
    assert messages[-1]["event"] == "ended"
    (tmp_path / "open").touch()
    first.rest()
    assert here.heard() == [(2, "started"), (2, 0), (2, 1)]
    second.end()
    assert here.events() == [["first"], ["second"]]


def test_events_that_no_scan_can_keep_are_named_in_the_log(room, fall_silent, caplog):
    caplog.set_level("INFO")
    here = room()
    here.send("without a clock")
    fall_silent()  # Any scan now counts as under way.
    exchange(here.server.port, stream(header_xml(), [acquisition([[1, 2]], flags=[19])]))
    assert "1 event(s) or trigger(s) were dropped, as no readout gave" in caplog.text
    here.send("too early")
    here.server.stop()
    wait_until(lambda: "1 event(s) or trigger(s) were dropped, as no scan followed" in caplog.text)


@pytest.mark.parametrize("size", [4097, 3_000_000])
def test_an_oversized_cue_is_refused_by_its_size(room, size):
    here = room()
    here.program.send(json.dumps({"kind": "trigger"}).ljust(size).encode())
    assert here.program.recv_json()["error"] == f"a cue has {size:,} bytes, and the limit is 4,096"
    here.send("the next is taken")


def test_scans_that_outlast_the_stop_each_get_their_report_and_events(tmp_path):
    (tmp_path / "talks.py").write_text(
        "import itertools, time, knav\n"
        "class Talks(knav.Gadget):\n"
        "    def on_close(self):\n"
        "        for n in itertools.count():\n"
        "            time.sleep(0.002)\n"
        "            yield knav.Record(topic='diffusion', scan_counter=n, time_s=1.0, values={'bval': 0})\n"
    )
    (tmp_path / "k.toml").write_text('[motion]\n[[gadgets]]\nfactory = "talks.py:Talks"\n')
    hasty = "from knav_server.sources import server; server.PATIENCE_S = 0.1"
    with (
        served(tmp_path, "--config", "k.toml", "--events", ANYWHERE, setup=hasty) as (process, port),
        ExitStack() as stack,
    ):
        scanners = [Scanner(stack, port, 1) for _ in range(3)]
        for count, scanner in enumerate(scanners, 1):
            scanner.play(2).socket.sendall(CLOSE)
            wait_until(lambda n=count: len(list(tmp_path.glob("*/*/diffusion.tsv"))) == n)
        program = stack.enter_context(zmq.Context.instance().socket(zmq.REQ))
        program.rcvtimeo = 1000 * PATIENCE_S
        program.connect(process.stdout.readline().split()[-1])
        program.send_json({"kind": "event", "trial_type": "late"})
        program.recv()
        process.send_signal(signal.SIGTERM)
        assert all(b"the scan has not ended" in scanner.rest() for scanner in scanners)
        assert process.wait(PATIENCE_S) == 1
    assert "Traceback" not in (tmp_path / "log").read_text()
    folders = sorted(tmp_path.glob("knav-results/*"))
    assert ["the scan has not ended" in (f / "report.html").read_text("utf-8") for f in folders] == [True] * 3
    assert table(folders[-1] / "events.tsv")["trial_type"].tolist() == ["late"]
