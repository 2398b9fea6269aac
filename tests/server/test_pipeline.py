"""Poses first: nothing after the tracker holds one up, and no result depends on how far the rest lags."""

import socket
import threading
from contextlib import contextmanager

import pytest

from knav import InputError, PoseResult
from knav.roi import RoiGadget
from knav_server.config import parse_config
from knav_server.pipeline.order import PAUSE_S, PosesFirst
from knav_server.sources.replay import replay
from knav_server.system import thread_lane
from knav_server.system.thread_lane import ThreadLane
from knav_sim.mrd import ismrmrd
from support import PATIENCE_S, STILL, header_xml, pose, scan, stream, table, told, wait_until
from trials import Collect

pytestmark = pytest.mark.usefixtures("overtaking")
ITEMS = scan([pose((0.3 * n, 0, 0.2 * n), (0.2 * n, 0.1 * n, 0)) for n in range(5)])
POSES, FRAMES = [2, 5, 8, 11, 14], [3, 6, 9, 12, 15]
CLOSE = b"\4\0"
REGION = '[motion]\n[[roi.regions]]\nname = "a"\ncenter_mm = [8, -12, 15]\nradius_mm = 20\n'
PLUGIN = """
import pathlib, threading, time
import knav

class Held(knav.Gadget):
    def __init__(self):
        self.thread, self.seen = threading.get_ident(), 0
        while not pathlib.Path(__file__).with_name("open").exists():
            time.sleep(0.01)

    def on_result(self, result):
        self.seen += isinstance(result, knav.PoseResult | knav.RoiResult)

    def on_readout(self, readout):
        assert threading.get_ident() == self.thread
        yield knav.Record(topic="seen", scan_counter=readout.scan_counter, time_s=0, values={"n": self.seen})
"""


@contextmanager
def scanner(port):
    """A client that has sent its header. Gives a function that sends, and the answers as they come."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client, client.makefile("rb") as back:
        client.sendall(stream(header_xml(), [])[:-2])

        def send(*items):
            client.sendall(b"".join(each if each is CLOSE else b"\xf0\3" + each.to_bytes() for each in items))

        yield send, ismrmrd.ProtocolDeserializer(back).deserialize()


@pytest.fixture
def held_regions(monkeypatch):
    """The ROI gadget takes no readout until this event is set."""
    go, on_readout = threading.Event(), RoiGadget.on_readout
    monkeypatch.setattr(RoiGadget, "on_readout", lambda *given: go.wait(PATIENCE_S) and on_readout(*given))
    yield go
    go.set()


def with_plugin(folder):
    (folder / "held.py").write_text(PLUGIN)
    return REGION + '[[gadgets]]\nfactory = "held.py:Held"\n'


def assert_live_equals_replay(folder, toml, names):
    (live,) = (folder / "live").iterdir()
    replay(live / "raw.mrd", parse_config(toml, folder), folder / "again", quiet=True)
    for name in names:
        assert (live / name).read_bytes() == (folder / "again" / name).read_bytes(), name


def test_poses_overtake_regions_that_lag_and_every_value_stays(serve, tmp_path, held_regions):
    with scanner(serve(REGION + "[clean]", record=True).port) as (send, answers):
        for number, counter in enumerate(POSES):
            send(*ITEMS[3 * number : 3 * number + 3])
            assert next(answers).user_int[0] == counter
        held_regions.set()
        send(CLOSE)
        assert [answer.user_int[0] for answer in answers] == FRAMES
    names = "motion.tsv", "roi.tsv", "roi_confounds.tsv", "roi_clean.tsv"
    assert_live_equals_replay(tmp_path, REGION + "[clean]", names)


def test_a_plugin_holds_up_neither_poses_nor_regions_and_keeps_its_thread(serve, tmp_path):
    with scanner(serve(toml := with_plugin(tmp_path), record=True).port) as (send, answers):
        send(*ITEMS)
        assert sorted(next(answers).user_int[0] for _ in range(10)) == sorted(POSES + FRAMES)
        (tmp_path / "open").touch()
        send(CLOSE)
        assert list(answers) == []
    assert_live_equals_replay(tmp_path, toml, ["seen.tsv"])


def test_a_file_that_is_sent_at_once_is_answered_in_order_though_the_regions_lag(
    serve, tmp_path, held_regions, monkeypatch
):
    monkeypatch.setattr(PosesFirst, "add_idle_time", lambda *_: None)  # A busy machine may pause the client.
    with scanner(serve(REGION + "[feedback]\npass_imaging = true").port) as (send, answers):
        send(*ITEMS, CLOSE)
        wait_until(lambda: any(p.read_text().count("\n") == 6 for p in tmp_path.glob("live/*/motion.tsv")))
        held_regions.set()
        got = [
            each.user_int[0] if isinstance(each, ismrmrd.Image) else -each.scan_counter for each in answers
        ]
    assert got == [
        counter for first, frame in zip(POSES, FRAMES, strict=True) for counter in (first, frame, -frame)
    ]


def test_a_client_that_waits_for_a_value_hears_why_none_comes(serve, monkeypatch):
    def refuse(_, readout):
        if readout.role == "imaging":
            raise InputError("no filter suits")

    monkeypatch.setattr(RoiGadget, "on_readout", refuse)
    with scanner(serve(REGION).port) as (send, answers):
        send(*ITEMS[:3])
        assert next(answers).user_int[0] == 2
        assert next(answers) == "ERROR knav: no filter suits"
        send(CLOSE)


def test_a_plugin_that_falls_too_far_behind_a_scanner_is_given_up(serve, tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO")
    monkeypatch.setattr(thread_lane, "MOST_BYTES", 200_000)
    monkeypatch.setattr(PosesFirst, "is_real_time", True)
    items = scan([STILL] * 12)
    with scanner(serve(with_plugin(tmp_path)).port) as (send, answers):
        for number in range(12):
            send(*items[3 * number : 3 * number + 3])
            assert {next(answers).user_int[0] for _ in range(2)} == {3 * number + 2, 3 * number + 3}
        wait_until(lambda: "[[gadgets]] and any [images] was given up: it cannot keep up" in caplog.text)
        (tmp_path / "open").touch()
        send(CLOSE)
        (error,) = answers
    assert "was given up" in error


@pytest.mark.parametrize(
    ("tr_s", "idle_s", "is_real_time"),
    [(0.06, 0.05, True), (0.06, 0.005, False), (0.01, 0.006, True), (2.0, 0.04, True), (0.0, 0.005, False)],
)
def test_a_pose_goes_at_once_to_a_client_that_keeps_a_scanners_pace(tr_s, idle_s, is_real_time):
    lane, go, sent = ThreadLane("signals"), threading.Event(), Collect()
    order = PosesFirst(sent, lane)
    order.put(told(STILL, time_s=1.0))
    lane.submit(lambda: go.wait(PATIENCE_S) and order.put("value"))
    for _ in range(10):
        order.add_idle_time(idle_s / 10)
    order.put(told(STILL, time_s=1.0 + tr_s))
    assert (order.is_real_time, order.is_holding) == (is_real_time, not is_real_time)
    go.set()
    lane.close()
    assert [isinstance(each, PoseResult) for each in sent.results] == [True, is_real_time, not is_real_time]


@pytest.mark.parametrize(("paced", "overtakers"), [(1, 0), (5, 4), (100, 19)])
def test_a_scanner_keeps_its_precedence_while_the_server_catches_up_with_it(paced, overtakers):
    lane, go, sent = ThreadLane("signals"), threading.Event(), Collect()
    lane.submit(lambda: go.wait(PATIENCE_S))
    order = PosesFirst(sent, lane)
    for number in range(paced + 30):
        order.add_idle_time(0.05 * (number < paced))
        order.put(told(STILL, time_s=0.06 * number))
    assert len(sent.results) == paced + overtakers
    go.set()
    lane.close()


@pytest.mark.parametrize("waits_s", [[PAUSE_S], [0.001] * 31], ids=["one pause", "many short waits"])
def test_poses_that_are_held_back_go_once_the_server_has_caught_up(waits_s):
    lane, go, sent = ThreadLane("signals"), threading.Event(), Collect()
    lane.submit(lambda: go.wait(PATIENCE_S))
    order, poses = PosesFirst(sent, lane), [told(STILL, time_s=time_s) for time_s in (0.0, 2.0)]
    for each in poses:
        order.put(each)
    assert sent.results == []
    for wait_s in waits_s:
        order.add_idle_time(wait_s)
    assert sent.results == poses
    go.set()
    lane.close()
    assert sent.results == poses


def test_the_report_describes_the_scan_from_its_header(tmp_path):
    (raw := tmp_path / "raw.mrd").write_bytes(stream(header_xml(), ITEMS[:3]))
    replay(raw, parse_config(REGION, tmp_path), tmp_path, quiet=True)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2.98 T" in page
    assert "240 × 240" in page


IMAGING_PLUGINS = """
import knav

class Profile(knav.Gadget):
    def on_readout(self, readout):
        if readout.role == "imaging":
            data = abs(readout.data[:, :5, None])
            yield knav.Image(data=data, frame=readout.frame, fov_mm=(1, 1, 1), index=readout.scan_counter)

class Size(knav.Gadget):
    def on_image(self, image):
        yield knav.Record(topic="size", scan_counter=image.index, time_s=0, values={"n": image.data.shape[1]})
"""


def test_an_image_from_one_plugin_reaches_the_next(serve, tmp_path):
    (tmp_path / "own.py").write_text(IMAGING_PLUGINS)
    toml = '[motion]\n[[gadgets]]\nfactory = "own.py:Profile"\n[[gadgets]]\nfactory = "own.py:Size"\n'
    with scanner(serve(toml, record=True).port) as (send, answers):
        send(*ITEMS, CLOSE)
        assert [answer.user_int[0] for answer in answers] == POSES
    assert_live_equals_replay(tmp_path, toml, ["size.tsv"])
    sizes = table(tmp_path / "again/size.tsv")
    assert (sizes["scan_counter"].tolist(), sizes["n"].tolist()) == (FRAMES, [5] * 5)
