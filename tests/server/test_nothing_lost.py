"""Busy gadgets, clients that leave or do not read, full disks and odd names: what came is kept, and told."""

import csv
import os
import resource
import signal
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from knav import InputError, Notice
from knav_server.config import load_config, parse_config
from knav_server.formats.results import text_cell
from knav_server.results.folder import claiming
from knav_server.sources import server
from knav_server.sources.replay import replay
from knav_server.sources.study.run import run_study
from knav_server.system import progress, spool
from knav_server.system.notices import MOST_ALIKE, NoticeFilter
from knav_server.transport.wire import Wire
from support import (
    PATIENCE_S,
    STILL,
    acquisition,
    decoded,
    exchange,
    header_xml,
    knav,
    message,
    pose,
    scan,
    served,
    stream,
    table,
    wait_until,
)

ITEMS = scan([STILL, pose((1, 0, 2), (1, 1, 0)), pose((2, 0, 2), (1, 2, 0))])
WHOLE = stream(header_xml(), ITEMS)
BALLAST = [acquisition(np.full((32, 4000), n), scan_counter=100 + n) for n in range(20)]
"""20 MB, which no socket buffers."""
CLOSE = b"\4\0"
REGION = '[roi]\n[[roi.regions]]\nname = "a"\ncenter_mm = [8, -12, 15]\nradius_mm = 20\n'
HELD = """
import pathlib, time
import knav

class Held(knav.Gadget):
    def on_readout(self, readout):
        while not pathlib.Path(__file__).with_name("open").exists():
            time.sleep(0.02)
"""
ENDLESS_DESIGN = """
import os
from knav.progress import steps
from knav.roi.pswf import filters
from knav_server.sources import server, session
from knav_server.system import progress

os.environ["KNAV_CACHE"] = "cache"  # the shared one may hold these filters already
filters.steps = lambda what, regions: (regions[0] for _ in steps(what, range(10**9)))
server.PATIENCE_S, session.GRACE_S, progress._LINE_EVERY_S = 600, 0, 0
"""


def held(folder):
    """A configuration whose gadget does not return until the folder has a file named open."""
    (folder / "held.py").write_text(HELD)
    return '[motion]\n[[gadgets]]\nfactory = "held.py:Held"\n'


def recorded(folder):
    """What the recording holds from the header on."""
    whole = b"".join(path.read_bytes() for path in folder.glob("*/*/raw.mrd"))
    return whole[38:]


def connect(port):
    return socket.create_connection(("127.0.0.1", port), PATIENCE_S)


def test_the_recording_does_not_wait_for_a_gadget(serve, tmp_path):
    sent = stream(header_xml(), ITEMS + BALLAST)
    with connect(serve(held(tmp_path), record=True).port) as client, client.makefile("rb") as back:
        client.sendall(sent[:-2])
        wait_until(lambda: recorded(tmp_path) == sent[1026:-2])
        (tmp_path / "open").touch()
        client.sendall(CLOSE)
        assert [image.user_int[0] for image in decoded(back.read())] == [2, 5, 8]
    assert recorded(tmp_path) == sent[1026:]


def test_sigterm_ends_a_filter_design_and_keeps_every_byte(tmp_path):
    (tmp_path / "k.toml").write_text(REGION)
    sent = stream(header_xml(), scan([STILL] * 40))[:-999]
    options = "--config", "k.toml", "--record", "--no-report"
    with (
        served(tmp_path, *options, setup=ENDLESS_DESIGN) as (process, port),
        connect(port) as client,
        client.makefile("rb") as back,
    ):
        client.sendall(sent)
        wait_until(lambda: "designing ROI filters: 1 of" in (tmp_path / "log").read_text())
        process.send_signal(signal.SIGTERM)
        (text,) = decoded(back.read())
        assert process.wait(PATIENCE_S) == 0
    assert "the server is stopping, so the scan ended while designing ROI filters" in text
    assert text.removeprefix("ERROR knav: ") in (tmp_path / "log").read_text()
    assert recorded(tmp_path) == sent[1026:]


def test_a_gadget_that_never_returns_is_left_behind_in_the_open(tmp_path):
    (tmp_path / "held.toml").write_text(held(tmp_path))
    hasty = "from knav_server.sources import server; server.PATIENCE_S = 0.1"
    with (
        served(tmp_path, "--config", "held.toml", "--record", "--no-report", setup=hasty) as (process, port),
        connect(port) as client,
        client.makefile("rb") as back,
    ):
        client.sendall(WHOLE[:-2])
        wait_until(lambda: recorded(tmp_path) == WHOLE[1026:-2])
        process.send_signal(signal.SIGTERM)
        assert "the scan has not ended" in decoded(back.read())[-1]
        assert process.wait(PATIENCE_S) == 1
    assert recorded(tmp_path) == WHOLE[1026:]


def test_a_filter_design_ends_when_the_client_has_left(tmp_path):
    (tmp_path / "k.toml").write_text(REGION)
    with served(tmp_path, "--config", "k.toml", "--no-report", setup=ENDLESS_DESIGN) as (_, port):
        for count, resets in enumerate((False, True), 1):
            with connect(port) as client:
                client.sendall(WHOLE[:-2])
                wait_until(lambda n=count: (tmp_path / "log").read_text().count("filters: 1 of") == n)
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", resets, 0))
            wait_until(lambda n=count: (tmp_path / "log").read_text().count("the client has left") == n)


@pytest.mark.parametrize(
    ("opening", "xml", "cause"),
    [
        (message(2, '{"parameters": {"motion.discrad": 1}}'), header_xml(), "discrad"),
        (b"", "<ismrmrdHeader", "header"),
    ],
    ids=["configuration", "header"],
)
def test_a_refused_scan_is_recorded(serve, tmp_path, opening, xml, cause):
    rest = stream(xml, ITEMS)[1026:]
    (text,) = exchange(serve("[motion]", record=True).port, opening + rest)
    assert cause in text
    assert recorded(tmp_path) == rest


def test_bytes_that_are_no_message_are_recorded(serve, tmp_path):
    sent = WHOLE[:-2] + np.random.default_rng(0).bytes(200_000)
    assert "unknown MRD message" in exchange(serve("[motion]", record=True).port, sent)[-1]
    assert recorded(tmp_path) == sent[1026:]


def test_a_client_that_reads_late_holds_up_nothing_and_misses_nothing(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MOST_IN_MEMORY", 1 << 20)
    port = serve("[motion]\n[feedback]\npass_imaging = true").port
    with connect(port) as client, client.makefile("rb") as back:
        client.sendall(stream(header_xml(), BALLAST + ITEMS))
        wait_until(lambda: any(p.read_text().count("\n") == 4 for p in tmp_path.glob("live/*/motion.tsv")))
        replies = decoded(back.read())
    assert [reply.data[0, 0] for reply in replies[:20]] == list(range(20))
    assert len(replies) == 26


def test_connections_beyond_the_limit_are_told_so(serve, monkeypatch):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 2)
    port, before = serve("[motion]").port, threading.active_count()
    with connect(port), connect(port), connect(port) as third, third.makefile("rb") as back:
        assert "2 connections are open" in decoded(back.read())[0]
    wait_until(lambda: threading.active_count() <= before)
    assert len(exchange(port, WHOLE)) == 3


@pytest.fixture(scope="module")
def long_scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "scan.mrd"
    path.write_bytes(stream(header_xml(), scan([pose(mm=(0.01 * n, 0, 0)) for n in range(60)])))
    return path


@pytest.mark.parametrize("room", [3000, 10_000], ids=["in a table", "in the report"])
def test_a_full_disk_leaves_whole_rows_and_a_folder_to_try_again(long_scan, tmp_path, room):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    (tmp_path / "k.toml").write_text(REGION)
    (out := tmp_path / "out").mkdir()
    (out / "notes.json").write_text("{}")
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = knav(
        "replay", long_scan, "--config", tmp_path / "k.toml", "--out", out, preexec_fn=cap, env=environment
    )
    assert done.returncode == 2
    assert "cannot be written (File too large)" in done.stderr
    assert "Traceback" not in done.stderr
    assert not [path for path in out.iterdir() if "partial" in path.name]
    assert (out / "INCOMPLETE").exists()
    torn = {path.name: path.read_bytes() for path in out.glob("*.tsv")}
    assert all(rows.endswith(b"\n") for rows in torn.values())

    replay(long_scan, load_config(str(tmp_path / "k.toml")), out)
    assert len(table(out / "roi.tsv")["a"]) == 60
    assert all((out / name).read_bytes().startswith(rows) for name, rows in torn.items())
    assert (out / "notes.json").exists()
    assert not (out / "INCOMPLETE").exists()
    with pytest.raises(InputError, match="already holds results"):
        replay(long_scan, load_config(str(tmp_path / "k.toml")), out)


@pytest.mark.parametrize(
    "command", ["convert {} --out raw.h5", "replay {} --config motion --out . --corrected raw.h5"]
)
def test_a_full_disk_leaves_no_damaged_raw_file(long_scan, tmp_path, command):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = knav(*command.format(long_scan).split(), cwd=tmp_path, preexec_fn=cap, env=environment)
    assert done.returncode == 2
    assert "raw.h5: cannot be written (File too large)" in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.glob("*raw.h5"))


def test_a_retry_takes_nothing_that_is_in_use(tmp_path):
    with claiming(tmp_path, None):
        (reference := tmp_path / "reference.npz").touch()
        with pytest.raises(InputError, match="another replay is writing"), claiming(tmp_path, None):
            pass
    (tmp_path / "INCOMPLETE").touch()
    with pytest.raises(InputError, match="already holds"), claiming(tmp_path, str(reference.resolve())):
        pass
    assert reference.exists()


def test_any_name_stays_one_cell_of_text(tmp_path):
    names = ["a\tb", 'say "x"', "two\nlines", "=1+1", "@home", "-5", "<b>", os.fsdecode(b"caf\xe9"), "naïve"]
    (raw := tmp_path / "raw").mkdir()
    for name in names:
        (raw / f"{name}.mrd").write_bytes(WHOLE)
    (raw / os.fsdecode(b"=bad\t\xff.mrd")).write_bytes(b"nothing")
    config = parse_config(REGION.replace('"a"', '"=A1"'), tmp_path)
    for _ in range(2):
        with pytest.raises(InputError, match="9 of 10 scans are done"):
            run_study([raw], config, tmp_path / "out", workers=1)
        with (tmp_path / "out/study.tsv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t", strict=True))
        assert {row["scan"]: row["frames"] for row in rows} == {
            **dict.fromkeys(("a\tb", 'say "x"', "two\nlines", "'=1+1", "'@home", "'-5", "<b>"), "3"),
            **{"caf\\xe9": "3", "naïve": "3", "'=bad\t\\xff": "n/a"},
        }
    page = (tmp_path / "out/study.html").read_text(encoding="utf-8")
    assert 'href="caf%E9/report.html"' in page
    assert "&lt;b&gt;" in page
    assert "'=A1" in table(tmp_path / "out/naïve/roi.tsv")


@pytest.mark.parametrize(
    ("name", "cell"), [("-z", "-z"), ("V1 (left)", "V1 (left)"), ("+SUM(A1)", "'+SUM(A1)"), (" @x", "' @x")]
)
def test_a_heading_is_guarded_only_against_a_formula(name, cell):
    assert text_cell(name, is_heading=True) == cell


def test_alike_notices_are_summed_up():
    notices = NoticeFilter()
    texts = [f"region 'r{n}' lies {n / 3:.1f} mm off the slice" for n in range(25)]
    assert [text for text in [*texts, *texts, "other"] if notices.admits(Notice(text))] == [
        *texts[:MOST_ALIKE],
        "other",
    ]
    (summary,) = notices.summaries()
    assert summary.text.startswith("15 more of this kind (about 'r10', 'r11'")
    assert summary.text.endswith(texts[-1])


def test_only_long_work_shows_its_progress(monkeypatch, caplog):
    caplog.set_level("INFO")
    clock, show = iter(range(100)), progress.ProgressLog()
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    for total in (3, 8):
        for done in range(total):
            show("work", done, total)
    assert caplog.messages == ["work: 3 of 8", "work: 6 of 8"]


def test_two_threads_may_wait_on_a_connection_at_once():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as connection,
        ThreadPoolExecutor(1) as other,
    ):
        wire = Wire(connection)
        waiting = other.submit(wire.has_data, PATIENCE_S)
        try:
            assert not any(wire.has_data(0.01) for _ in range(20))
        finally:
            client.sendall(b"x")
        assert waiting.result()
