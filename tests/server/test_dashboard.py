"""The dashboard in a real browser, and what it is made from."""

import http.client
import os
import re
import socket
import time

import numpy as np
import psutil
import pytest

from browser import CHROMIUM, new_page
from knav import Notice, PoseResult, RoiResult
from knav.clean import Event
from knav_server.monitor import figures, remote
from knav_server.monitor.alarms import alarms
from knav_server.monitor.history import History
from knav_server.monitor.items import Lap, Opening, Status
from knav_server.stages.tally import Failure
from support import PATIENCE_S, STILL, exchange, header_xml, pose, scan, served, stream, table, wait_until

# Each line's corners on the screen, through the axes back to time and value.
DRAWN = """key => { const plot = document.getElementById(key), {xaxis, yaxis} = plot._fullLayout;
    return [...plot.querySelectorAll('.scatterlayer path.js-line')].map(line => line.getAttribute('d')
        .slice(1).split('L').map(pair => pair.split(',').map(Number))
        .map(([x, y]) => [xaxis.p2d(x), yaxis.p2d(y)])) }"""


def eventually(check):
    """The page and the tables are each written in their own time, so they agree only when both are done."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return check()
        except (AssertionError, KeyError, OSError, ValueError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def test_a_live_scan_in_chromium(tmp_path):
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    heads = [pose((0, 0.002 * i**2, 0), (0.5 * np.sin(i / 4), 0, 3 * (i > 30))) for i in range(40)]
    acquisitions = scan(heads)
    whole, half = stream(header_xml(), acquisitions), len(stream(header_xml(), acquisitions[:36])) - 2
    with (
        served(tmp_path, "--config", "task", "--dashboard", 0) as (server, port),
        new_page() as page,
    ):
        url, asked, faults = server.stdout.readline().split()[-1], set(), []
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("request", lambda request: asked.add(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)

        def shows(text, where="#word"):
            page.locator(where).get_by_text(text).first.wait_for()

        def check_lines(folder, count):
            motion, cleaned = table(folder / "motion.tsv"), table(folder / "roi_clean.tsv")
            assert len(motion["time_s"]) == len(cleaned["time_s"]) == count
            expected = {
                "shift": [(motion, f"trans_{axis}", 1) for axis in "xyz"],
                "rotation": [(motion, f"rot_{axis}", 180 / np.pi) for axis in "xyz"],
                "displacement": [(motion, "framewise_displacement", 1)],
                "roi": [(cleaned, f"{name}_percent", 1) for name in ("visual", "motor")],
            }
            page.wait_for_selector("#latency .js-line", state="attached")
            for key, curves in expected.items():
                height = np.ptp([rows[name] * scale for rows, name, scale in curves])
                least = 0.01 if key == "displacement" else 1e-3  # where its logarithmic axis ends
                for line, (rows, name, scale) in zip(page.evaluate(DRAWN, key), curves, strict=True):
                    drawn = np.interp(rows["time_s"], *np.transpose(line))
                    np.testing.assert_allclose(drawn, rows[name] * scale, atol=0.015 * height + least)

        page.goto(url)
        shows("WAITING")
        with socket.create_connection(("127.0.0.1", port)) as scanner:
            scanner.sendall(whole[:half])
            shows("0 of 12", "#cards div:has-text('Frames')")
            (folder,) = (tmp_path / "knav-results").iterdir()
            eventually(lambda: check_lines(folder, 12))
            page.wait_for_selector("#slices path title", state="attached")
            assert page.locator("#slices path title").all_text_contents() == ["visual", "motor"]
            scanner.sendall(whole[half:-2])
            shows("MOTION", "#banner")
            page.reload()
            shows("of 40", "#cards div:has-text('Frames')")
            eventually(lambda: check_lines(folder, 40))
            assert page.locator("#roi .shapelayer path, #roi .layer-below path").count() == 1
            shows("too short for FD", "#cards div:has-text('< 0.2')")
            flagged = table(folder / "roi_confounds.tsv")
            count = sum(flagged[f"{name}_through_plane"].sum() for name in ("visual", "motor"))
            shows("out of slice", "section:has(#roi) .legend")
            assert page.locator("#roi .scatterlayer .trace:first-child .point").count() == count > 0
            scanner.sendall(whole[-2:])
            while scanner.recv(1 << 16):
                pass
        assert "40 navigators" in (folder / "report.html").read_text(encoding="utf-8")
        shows("FINISHED")

        page.set_viewport_size({"width": 390, "height": 800})
        exchange(port, stream(header_xml(), scan([STILL, pose(mm=(0, -1, 0)), STILL])))
        shows("3 navigators", "#cause")
        shows("0 of 3", "#cards")
        eventually(lambda: check_lines(max((tmp_path / "knav-results").iterdir()), 3))
        wait_until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 390)
        exchange(port, stream("<nonsense", []))
        shows("SCAN FAILED")
        assert not faults
        assert all(address.startswith((url, "data:")) for address in asked)

        foreign = http.client.HTTPConnection("127.0.0.1", int(re.search(r":(\d+)", url)[1]))
        foreign.request("GET", "/state", headers={"Host": "elsewhere.invalid"})
        assert foreign.getresponse().status == 400
        foreign.close()
        server.terminate()
        shows("NO CONNECTION")


def test_odd_scans_get_a_report_and_scans_outlive_the_monitor(tmp_path, real_processes):
    blank, spoilt = scan([STILL] * 2), scan([STILL] * 2)
    blank[2].data[:], spoilt[2].data[0, 0] = 0, np.inf
    with served(tmp_path, "--config", "task") as (server, port):
        for items in (blank, spoilt, spoilt[:1], spoilt[2:3], []):
            exchange(port, stream(header_xml(), items))
        assert len(list(tmp_path.glob("knav-results/*/report.html"))) == 5
        (monitor,) = psutil.Process(server.pid).children()
        monitor.kill()
        assert len(exchange(port, stream(header_xml(), scan([STILL] * 2)))) == 4
        wait_until(lambda: "ended by signal 9); scans go on" in (tmp_path / "log").read_text())
    log = (tmp_path / "log").read_text()
    assert not re.search("Traceback|Warning", log), log


def history(*items, tasks=()):
    made = History(Opening("", None, True, tasks=list(tasks)))
    for item in items:
        made.take(item)
    return made


def navigator(time_s, mm=0.0, status="ok", **fields):
    return PoseResult(scan_counter=0, time_s=time_s, status=status, pose=pose(mm=(mm, 0, 0)), **fields)


CALM = [item for t in np.arange(100) / 10 for item in (navigator(t), Lap("pose", t, 0.002))]


@pytest.mark.parametrize(
    ("items", "silent_s", "words"),
    [
        ([], 0, []),
        ([], 4, ["NO DATA"]),
        ([navigator(10, 1.2)], 0, ["MOTION"]),
        ([navigator(10, 1.2), navigator(11, 1.2), navigator(13.5, 1.2)], 0, []),
        ([navigator(10, status="rejected", limited=True)], 0, ["TRACKING LOST", "AT LIMIT"]),
        ([RoiResult(scan_counter=0, time_s=10, values={"a": 1}, through_plane=("a",))], 0, ["OUT OF SLICE"]),
        ([Lap("pose", 10, 0.15), Status("backlog", "")], 0, ["BEHIND", "LATE"]),
        ([Notice.warning("the disk is full")], 0, ["WARNING"]),
        ([Notice("warning: the slices coincide")], 0, ["WARNING"]),
        ([Failure("no more images are made", "their process died")], 0, ["WARNING"]),
        ([Notice("the unit is not set")], 0, []),
        ([RoiResult(scan_counter=0, time_s=10, values={"a": 1}, receiver_fault=True)], 0, ["RECEIVER FAULT"]),
        ([Status("ended", "")], 99, []),
        ([navigator(t, 0.15 * (t - 10)) for t in np.arange(100, 200) / 10], 0, ["NOT STILL"]),
        ([navigator(t, 0.05 * (t - 10)) for t in np.arange(100, 200) / 10], 0, []),
        ([navigator(t, 0.9 * (t > 13)) for t in np.arange(100, 170) / 10], 0, []),
    ],
)
def test_alarms(items, silent_s, words):
    assert [word for word, _ in alarms(history(*CALM, *items), silent_s)] == words


def test_event_locked_averages_and_thinning():
    times_s = np.arange(0, 130, 0.1)
    values = 200 * (1 + 0.02 * np.exp(-((times_s % 40 - 25) ** 2) / 4))
    frames = (
        RoiResult(scan_counter=0, time_s=t, values={"a": v}) for t, v in zip(times_s, values, strict=True)
    )
    (chart,) = figures.event_averages(history(*frames, tasks=[Event(onset=t) for t in (20, 60, 100, 140)]))
    assert chart.title.startswith("Average of 3")
    assert chart.curves["a"][chart.curves["a"][:, 1].argmax()] == pytest.approx([5, 2], abs=0.01)
    rows = np.column_stack([np.arange(9999), np.random.default_rng(0).normal(size=9999)])
    few = figures.thinned(rows, 100)
    assert len(few) <= 101
    assert np.ptp(few[:, 1]) == np.ptp(rows[:, 1])


@pytest.mark.skipif(not hasattr(os, "SCHED_BATCH"), reason="only Linux has a priority for each thread")
def test_the_threads_that_serve_the_page_give_way_to_the_scan():
    monitor = remote.Monitor(0)
    try:
        connection = http.client.HTTPConnection("127.0.0.1", monitor.wait_until_ready(), timeout=PATIENCE_S)
        connection.request("GET", "/state")
        assert connection.getresponse().status == 200
        connection.close()
        main, *others = psutil.Process(monitor.lane.pid).threads()
        policies = [os.sched_getscheduler(thread.id) for thread in (main, *others)]
        assert policies[0] == os.SCHED_BATCH
        assert policies.count(os.SCHED_BATCH) >= 3, "the web server's thread and its worker too"
    finally:
        monitor.shut_down()
