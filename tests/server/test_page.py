"""The operator's page and the study's, in one browser. Most tests feed a monitor on a clock of their own."""

import errno
import itertools
import os
import re
import shlex
import socket
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from browser import CHROMIUM, chromium
from knav import Header, InputError, Notice, PoseResult, Readout, Record, RoiResult, flags
from knav.volume import Volume
from knav_server.config import parse_config
from knav_server.monitor import report, web
from knav_server.monitor.items import Lap, Opening, Seen, Serving, Status, Thinned
from knav_server.monitor.state import State
from knav_server.outlets.tables import Tables
from knav_server.sources.study.run import run_study
from knav_server.sources.study.summary import write_summary
from knav_server.stages.images.files import Overview
from support import (
    OBLIQUE,
    PATIENCE_S,
    STILL,
    exchange,
    header_xml,
    knav,
    pose,
    scan,
    served,
    stream,
    wait_until,
)

expect.set_options(timeout=1000 * PATIENCE_S)
REGION = '[[roi.regions]]\nname = "a"\ncenter_mm = [0, 0, 0]\nradius_mm = 9\n'
LONG = "left <b>dorsolateral</b> prefrontal cortex & its neighbour"
TR_S = 0.1
BOXES = (
    "nodes => nodes.map(node => node.getBoundingClientRect()).map(b => [b.left, b.top, b.right, b.bottom])"
)
# The page pauses between its questions and its drawings, for which the tests need not wait.
HURRY = """{ const [later, now] = [setTimeout, performance.now.bind(performance)];
    window.setTimeout = (work, ms, ...more) => later(work, ms / 10, ...more);
    performance.now = () => 20 * now() }"""
# The first and last time of each piece of a plot's lines.
PIECES = """plot => [...plot.querySelectorAll('.scatterlayer .trace')].map(trace =>
    [...trace.querySelectorAll('path.js-line')].map(line => line.getBBox())
        .map(({x, width}) => [x, x + width].map(at => plot._fullLayout.xaxis.p2d(at))))"""


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        context.set_default_timeout(1000 * PATIENCE_S)
        context.add_init_script(HURRY)
        opened, faults = context.new_page(), []
        opened.on("pageerror", lambda fault: faults.append(fault))
        yield opened
        assert not faults


class Room:
    """A monitor with its web server. Its clock moves only when a test sets `now_s`."""

    def __init__(self, out):
        self.out, self.now_s, self._numbers = out, 0.0, itertools.count()
        self.state = State(Serving(out, {}), lambda: self.now_s)

    def begin(self, toml="[motion]", title="scan-1"):
        (folder := self.out / title).mkdir()
        return Fed(
            self.state,
            next(self._numbers),
            Opening.of(parse_config(toml, folder), title, str(folder), live=True),
        )


class Fed:
    """A scan as its monitor hears it."""

    def __init__(self, state, number, opening):
        self._state, self._number, self._count = state, number, 0
        self.tell = Thinned(lambda item: state.take(number, item))
        self.tell(opening)

    def play(
        self, seconds, x_mm=lambda _: 0.0, status="ok", regions=(), latency_s=0.002, role="imaging", **fields
    ):
        """Each TR has a readout, a pose unless `status` is None, and a frame if there are regions."""
        for _ in range(round(seconds / TR_S)):
            time_s, self._count = self._count * TR_S, self._count + 1
            if status:
                head = pose(mm=(x_mm(time_s), 0, 0))
                self.tell(Lap("pose", time_s, latency_s))
                self.tell(PoseResult(scan_counter=0, time_s=time_s, status=status, pose=head))
            if regions:
                values = {name: 100 + (1 + index) * np.sin(time_s) / 5 for index, name in enumerate(regions)}
                self.tell(Lap("roi", time_s, latency_s))
                self.tell(
                    RoiResult(
                        scan_counter=0, time_s=time_s, values=values, near_rejected=status == "rejected"
                    )
                )
            self.tell(readout(role, time_s=time_s, stamp_s=100 + time_s, **fields))
        return self

    def end(self):
        self.tell(Seen.CLOSE)
        self.tell(Status("ended", "all is done"))
        self._state.close(self._number)


def readout(role, **fields):
    return Readout(role=role, data=np.ones((1, 4)), k_per_m=np.zeros((4, 2)), **fields)


@pytest.fixture
def room(tmp_path):
    (earlier := tmp_path / "scan-0").mkdir()
    (earlier / "report.html").write_text("of an earlier server")
    made = Room(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server, made.url = web.server(made.state), f"http://127.0.0.1:{listener.getsockname()[1]}/"
        (thread := threading.Thread(target=server.run, args=([listener],), daemon=True)).start()
        yield made
        server.should_exit = True
        thread.join(PATIENCE_S)


def says(page, word, kind):
    expect(page.locator(f"#banner.{kind} #word")).to_have_text(word)


def followed(page, link):
    with page.expect_popup() as opened:
        link.click()
    return opened.value.locator("body")


def overlap(boxes):
    pairs = itertools.combinations(np.array(boxes), 2)
    return any((np.minimum(a[2:], b[2:]) > np.maximum(a[:2], b[:2]) + 1).all() for a, b in pairs)


def test_a_slow_drift_is_not_ok(room, page):
    fed = room.begin().play(28, lambda time_s: 0.5 * time_s)
    page.goto(room.url)
    says(page, "NOT STILL", "caution")
    expect(page.locator("#cause")).to_contain_text("FD is 1.00 mm per 2 s")
    expect(page.locator("#cards div:has-text('< 0.4')")).to_contain_text("0%")
    fed.play(10, lambda _: 14)
    says(page, "OK", "ok")


def test_missing_navigators_raise_an_alarm_but_a_scout_does_not(room, page):
    fed = room.begin(f"[motion]\n{REGION}")
    for stamp_s in np.arange(1, 20, 0.05):
        fed.tell(readout("scout", stamp_s=stamp_s))
        room.now_s = stamp_s
    page.goto(room.url)
    says(page, "STARTING", "idle")
    expect(page.locator("#cause")).to_have_text("the scout is arriving")
    fed.play(2, status=None, regions=["a"])
    expect(page.locator("#cause")).to_have_text("waiting for the first pose")
    assert room.state.snapshot(0)["notices"] == []
    fed.play(2, status=None, regions=["a"])
    says(page, "NO NAVIGATORS", "alarm")
    fed.play(1, regions=["a"])
    says(page, "OK", "ok")
    fed.play(5, status=None, regions=["a"])
    says(page, "NO NAVIGATORS", "alarm")
    fed.play(12)
    says(page, "NO ROI VALUES", "alarm")


@pytest.mark.parametrize(
    ("toml", "fields", "word"),
    [
        ("[motion]", {"role": "other", "flags": flags.NAVIGATION}, "NO NAVIGATORS"),
        ("[motion]", {"role": "other", "flags": flags.NAVIGATION | flags.DUMMY_SCAN}, "STARTING"),
        ("[motion]", {"role": "other", "flags": flags.PARALLEL_CALIBRATION}, "STARTING"),
        ("[images]", {}, "OK"),
    ],
)
def test_which_readouts_should_have_given_poses(tmp_path, toml, fields, word):
    (room := Room(tmp_path)).begin(toml).play(20, status=None, **fields)
    assert room.state.banner()["word"] == word


def test_diffusion_images_without_navigators_raise_the_alarm(tmp_path):
    fed = (room := Room(tmp_path)).begin("[motion]\n[diffusion]")
    for time_s in range(5):
        assert room.state.banner()["word"] == "STARTING"
        fed.tell(Record(topic="diffusion", scan_counter=0, time_s=time_s, values={"bval": 0}))
    assert room.state.banner()["word"] == "NO NAVIGATORS"


def test_neither_a_pause_nor_poses_from_images_look_like_missing_navigators(tmp_path):
    fed = (room := Room(tmp_path)).begin().play(3)
    fed.tell(readout("imaging", time_s=60, stamp_s=160))
    assert room.state.banner()["word"] == "OK"
    fed = room.begin(title="scan-2")
    fed.tell(Seen.IMAGES)
    for time_s in range(0, 60, 6):
        fed.tell(PoseResult(scan_counter=0, time_s=time_s, status="ok", pose=STILL))
        assert room.state.banner()["word"] == "OK"


def test_late_lagging_and_missing_data_raise_alarms_that_stay_in_the_notices(room, page):
    fed = room.begin().play(5).play(0.1, latency_s=0.25)
    page.goto(room.url)
    says(page, "LATE", "alarm")
    fed.play(3).tell(Status("backlog", ""))
    says(page, "BEHIND", "alarm")
    fed.play(3)
    room.now_s += 5
    says(page, "NO DATA", "alarm")
    fed.play(0.1, latency_s=0.3).play(3)
    says(page, "OK", "ok")
    expect(page.locator("#notices li")).to_have_text(
        [
            "alarm: NO DATA at 0:11 (last: nothing has come for 5 s)",
            re.compile(r"BEHIND from 0:08 to 0:(09|10) \(last: readouts are waiting"),
            re.compile(r"LATE 2 times from 0:05 to 0:1[23] \(last: an answer took 300 ms"),
        ]
    )


def test_a_monitor_that_lags_records_no_silence_and_a_closed_stream_is_not_one(tmp_path):
    (room := Room(tmp_path)).begin().play(3)
    room.now_s = 20
    assert room.state.banner()["word"] == "NO DATA"
    room.state.take(0, Seen.CLOSE, sent_s=0.1)
    assert [room.state.banner()[key] for key in ("kind", "word")] == ["idle", "FINISHING"]
    assert room.state.snapshot(0)["notices"] == []


def test_a_reload_keeps_the_span_and_shows_an_alarm_that_nobody_saw(room, page):
    room.begin().play(30).play(40, lambda _: 3)
    page.goto(room.url)
    starts_at = "start => Math.round(document.getElementById('shift')?.layout?.xaxis.range[0]) === start"
    wait_until(lambda: page.evaluate(starts_at, 10))
    page.select_option("#window", label="the whole scan")
    page.reload()
    wait_until(lambda: page.evaluate(starts_at, 0))
    expect(page.locator("#window")).to_have_value("0")
    says(page, "OK", "ok")
    expect(page.locator("#notices")).to_contain_text(re.compile(r"MOTION from 0:30 to 0:3. \(last: 3.0 mm"))


def test_an_ended_scan_links_to_its_report_and_earlier_ones_are_listed(room, page):
    fed = room.begin(title="scan-<b>1 #?").play(8)
    page.goto(room.url)
    expect(page.locator("#cards")).to_contain_text("5 min goal in")
    expect(page.locator("#report")).to_be_hidden()
    fed.end()
    says(page, "FINISHED", "idle")
    expect(page.locator("#cards")).to_contain_text("5 min goal missed")
    shown = followed(page, page.locator("#report"))
    expect(shown).to_contain_text("all is done")
    assert not re.search("goal in|cut short|imulated", shown.inner_text())
    room.begin(title="scan-2").play(1)
    says(page, "OK", "ok")
    expect(page.locator("#earlier li")).to_have_text(["scan-<b>1 #? FINISHED: all is done", "scan-0"])
    expect(followed(page, page.locator("#earlier a").last)).to_have_text("of an earlier server")


def test_only_the_listed_reports_are_served(room, page):
    room.begin().play(1).end()
    (unlisted := room.out / "other").mkdir()
    (unlisted / "report.html").write_text("not a scan's")

    def status(name):
        return page.request.get(f"{room.url}reports/{name}").status

    assert [status(name) for name in ("scan-0", "scan-1")] == [200, 200]
    assert {status(name) for name in ("other", "scan-1/report.html", "scan-1%2F..%2Fother", "%00")} == {404}
    assert page.request.post(f"{room.url}reports/scan-1").status == 405
    assert page.request.get(f"{room.url}state?scan=x").status == 400
    (room.out / "scan-0/report.html").unlink()
    assert status("scan-0") == 404
    (room.out / "scan-0/report.html").symlink_to(unlisted / "report.html")
    assert status("scan-0") == 404


def test_two_scans_are_both_shown_with_their_alarms(room, page):
    first = room.begin(title="<i>first").play(4).play(1, status="rejected")
    second = room.begin(title="second").play(2)
    page.goto(room.url)
    says(page, "OK", "ok")
    expect(page.locator("#others .alarm")).to_contain_text("<i>first: TRACKING LOST")
    expect(page).to_have_title("TRACKING LOST, OK - knav")
    page.click("#others button")
    says(page, "TRACKING LOST", "alarm")
    expect(page.locator("#title")).to_have_text("<i>first")
    expect(page.locator("#cards")).to_contain_text("10 of 50")
    expect(page.locator("#others .ok")).to_contain_text("second: OK")
    second.tell(Status("error", "it broke"))
    room.state.close(1)
    first.play(3)
    says(page, "OK", "ok")
    expect(page.locator("#others .alarm")).to_contain_text("second: SCAN FAILED · it broke")


def test_the_idle_page_has_a_command_that_works_and_a_real_scan_tells_of_its_preset(page, tmp_path):
    with served(tmp_path, "--config", "demo", "--dashboard", 0) as (server, port):
        page.goto(server.stdout.readline().split()[-1])
        says(page, "WAITING", "idle")
        facts = page.locator("#server td")
        expect(facts).to_contain_text([f"127.0.0.1:{port}", "demo: [motion] [roi]", "knav-results", "knav"])
        expect(page.locator("section:has(#notices)")).to_be_hidden()
        _, *command = shlex.split(facts.last.inner_text())
        done = knav(*command, "--repetitions", 3, "--coils", 1, "--preset", "<b>mine", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        says(page, "FINISHED", "idle")
        notice = "the client asked for '<b>mine', which is no preset"
        expect(page.locator("#notices")).to_contain_text(notice)
        expect(page.locator("#simulated")).to_be_visible()
        shown = followed(page, page.locator("#report"))
        for text in (notice, "These data were simulated", "Simulated MRI data (knav simulator"):
            expect(shown).to_contain_text(text)

        spirals = [each for each in scan([STILL] * 80) if each.trajectory_dimensions == 2]
        with socket.create_connection(("127.0.0.1", port)) as scanner:
            scanner.sendall(stream(header_xml(), spirals)[:-2])
            expect(page.locator("#notices")).to_contain_text("NO NAVIGATORS")
            assert page.locator("#banner").get_attribute("class") == "alarm"
        says(page, "SCAN FAILED", "alarm")
        expect(followed(page, page.locator("#report"))).to_contain_text("The scan was cut short at 0:04")
        exchange(port, stream("<nonsense", [], "yours"))
        expect(page.locator("#notices")).to_contain_text("'yours', which is no preset")


def test_a_report_that_cannot_be_written_is_told_of_and_still_shown(room, page, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(report, "write_text", full)
    room.begin().play(1).end()
    page.goto(room.url)
    says(page, "REPORT NOT SAVED", "alarm")
    notice = f"could be written in {room.out / 'scan-1'}: No space left on device"
    expect(page.locator("#notices")).to_contain_text(notice)
    expect(followed(page, page.locator("#report"))).to_contain_text(notice)


def test_tables_that_cannot_be_written_raise_a_warning_during_the_scan(serve, page, monkeypatch):
    def full(*_):
        raise InputError("motion.tsv: cannot be written")

    monkeypatch.setattr(Tables, "put", full)
    server = serve("[motion]", dashboard=0)
    page.goto(f"http://127.0.0.1:{server.dashboard_port}/")
    with socket.create_connection(("127.0.0.1", server.port)) as scanner:
        scanner.sendall(stream(header_xml(), scan([STILL] * 2))[:-2])
        expect(page.locator("#banner.alarm")).to_contain_text("WARNING")
        expect(page.locator("#notices")).to_contain_text("warning: motion.tsv: cannot be written")


def test_rejected_navigators_leave_gaps(room, page):
    room.begin().play(4).play(3, status="rejected").play(0.1).play(4.9, status="rejected").play(4)
    page.goto(room.url)
    expect(page.locator("#displacement .point")).to_have_count(1)  # the one navigator between the gaps
    navigators, intervals, _ = page.locator("#displacement").evaluate(PIECES)
    np.testing.assert_allclose(navigators, [[0, 3.9], [7, 7], [12, 15.9]], atol=0.1)
    np.testing.assert_allclose(intervals, [[1.9, 3.9], [5.9, 7.9], [11.9, 15.9]], atol=0.1)


def test_a_still_head_gives_flat_plots_and_a_moving_one_stays_within_them(room, page):
    random = np.random.default_rng(0)
    fed = room.begin().play(20, lambda _: random.normal(0, 0.02))
    page.goto(room.url)
    filled = """key => { const plot = document.getElementById(key), line = plot?.querySelector('.js-line');
        return line && line.getBBox().height / plot._fullLayout.yaxis._length }"""

    def shares():
        return [page.evaluate(filled, key) or 0 for key in ("shift", "displacement")]

    wait_until(lambda: all(shares()))
    assert max(shares()) < 0.1
    fed.play(1, lambda _: 8)
    wait_until(lambda: min(shares()) > 0.7)
    assert max(shares()) < 1


def with_regions(room, count):
    """Neighbouring regions on one slice, which the image lists in another order than the frames."""
    names = [f"{LONG} {index}" for index in range(count)]
    fed = room.begin(f"[motion]\n{REGION}").play(6, regions=names).play(0.1, status="rejected", regions=names)
    voxels = np.arange(48 * 48).reshape(48, 48)
    corners = [(12 + 5 * (index % 5), 18 + 5 * (index // 5)) for index in range(count)]
    regions = {
        name: voxels[x : x + 4, y : y + 4].ravel() for name, (x, y) in zip(names, corners, strict=True)
    }
    image = Volume(np.random.default_rng(0).random((48, 48, 1)), np.diag([5.0, 5, 5, 1]))
    fed.tell(Overview("images", image, dict(reversed(regions.items())), 1))
    return names


@pytest.mark.parametrize("count", [4, 10])
def test_each_outline_and_curve_can_be_named(room, page, count):
    names = with_regions(room, count)
    page.goto(room.url)
    lines, legend = page.locator("#roi .js-line"), page.locator("#roi + .legend span:has(i)")
    expect(lines).to_have_count(count)
    expect(legend).to_have_text(names)
    expect(page.locator("#slices .legend span")).to_have_text(
        [f"{1 + i}{name}" for i, name in enumerate(names)]
    )

    def styles(nodes, name):
        return nodes.evaluate_all("(nodes, name) => nodes.map(node => getComputedStyle(node)[name])", name)

    colours = styles(lines, "stroke")
    assert len(set(colours)) == count
    assert styles(legend.locator("i"), "backgroundColor") == colours
    assert styles(page.locator("#slices path"), "stroke")[::-1] == colours
    assert page.locator("#slices g.number text").all_text_contents()[::-1] == [
        str(1 + i) for i in range(count)
    ]
    centres = np.reshape(page.locator("#slices circle").evaluate_all(BOXES), (count, 2, 2))
    width = np.ptp(centres[0, :, 0])
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(centres.mean(axis=1), 2)) > width
    assert not overlap(legend.evaluate_all(BOXES))
    heights = "keys => keys.map(key => document.getElementById(key)._fullLayout.yaxis._length)"
    assert len(set(page.evaluate(heights, ["roi", "shift"]))) == 1
    legend.nth(2).click()
    opacities = styles(page.locator("#roi .trace:has(.js-line)"), "opacity")
    assert [each == "1" for each in opacities] == [index == 2 for index in range(count)]


def test_the_motion_and_roi_plots_are_in_view_on_a_small_screen(room, page):
    room.begin(title="another").play(1)
    with_regions(room, 2)
    room.state.take(1, Header(vendor="knav simulator"))
    room.state.take(1, Notice("a remark"))
    page.goto(room.url)
    page.wait_for_selector("#roi .js-line", state="attached")
    cards = np.array(page.locator("#cards div").evaluate_all(BOXES))
    assert len(cards) == 9
    assert np.ptp(cards[:, 1]) == 0
    plots = np.array(page.locator("#shift, #rotation, #displacement, #roi").evaluate_all(BOXES))
    assert len(plots) == 4
    assert (plots[:, 2:] <= [1280, 720]).all()
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280


def test_a_scan_that_left_its_slice_is_the_worst_of_a_study(page, tmp_path):
    (raw := tmp_path / "raw").mkdir()
    away = replace(STILL, translation_mm=6 * OBLIQUE.rotation[:, 2])
    name = "sub-01_ses-baseline_task-<b>neurofeedback_acq-spiral_run"
    for run, heads in (("1", [STILL] * 5), ("2", [STILL, *[away] * 4])):
        (raw / f"{name}-{run}.mrd").write_bytes(stream(header_xml(), scan(heads)))
    run_study([raw], parse_config(f"[motion]\n{REGION}", tmp_path), tmp_path / "out", workers=1)
    rows = pd.read_table(tmp_path / "out/study.tsv")
    assert rows[["frames_flagged", "frames_out_of_slice"]].values.tolist() == [[0, 0], [4, 4]]
    page.goto((tmp_path / "out/study.html").as_uri())
    expect(page.locator("p.caution")).to_have_text(
        f"The worst scan is {name}-2, with 80% of its frames flagged."
    )
    marked = page.locator("table").first.locator("tr:has(mark)")
    expect(marked).to_contain_text(f"{name}-2")
    expect(marked.locator(".caution")).to_have_text(["4 (80%)"] * 2)


def test_no_column_of_a_study_with_long_names_is_cut_off(page, tmp_path):
    usable = {f"usable_{kind}_{mm}_mm": 0.95 for kind in ("minutes", "share") for mm in (0.2, 0.3, 0.4)}
    row = {
        "status": "ok",
        "message": "",
        "file": "",
        "duration_s": 600.0,
        "navigators": 10000,
        "rejected": 12,
    }
    row |= {"max_shift_mm": 1.234, "max_rotation_deg": 0.567, "fd_interval_s": 2.0, "mean_fd_mm": 0.123}
    row |= {"frames": 10000, "frames_flagged": 12, "frames_out_of_slice": 0, **usable}
    row |= {f"tsnr_{LONG.replace(' ', '_')}_{index}": 100.0 + index for index in range(10)}
    names = [f"sub-0{index}_{'a_very_long_name_' * 6}" for index in range(3)]
    rows = [row | {"scan": name} for name in names]
    rows[1] |= {"usable_share_0.2_mm": 0.4}
    write_summary(tmp_path, rows)
    page.goto((tmp_path / "study.html").as_uri())
    expect(page.locator("p.caution")).to_have_text(
        f"The worst scan is {names[1]}, with 60% of its time not usable."
    )
    expect(page.locator("th:has-text('tSNR')")).to_have_count(10)
    expect(page.locator("table").first.locator("td.caution")).to_have_text("0.95 (40%)")
    assert max(right for _, _, right, _ in page.locator("th, td").evaluate_all(BOXES)) <= 1280
