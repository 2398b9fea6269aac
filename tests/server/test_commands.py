"""The `knav` command as a process, and the examples in the documentation."""

import importlib
import json
import re
import select
import shlex
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest
import typer
import zmq
from typer.testing import CliRunner

from knav import InputError
from knav_server.commands import COMMANDS, make_app
from knav_server.config import PRESETS, load_config, parse_config
from knav_server.sources.replay import replay
from support import (
    PATIENCE_S,
    STILL,
    doc_block,
    exchange,
    header_xml,
    knav,
    pose,
    scan,
    served,
    stream,
    table,
    wait_until,
    write_raw,
)

MOVED = pose((1, 0, 0), (0, 2, 0))


def until_subscribed(subscriber, scanner):
    """ZeroMQ drops what it publishes before a subscription. Play navigators until one is printed."""
    *navigator, spiral = (b"\xf0\3" + item.to_bytes() for item in scan([STILL]))
    scanner.sendall(stream(header_xml(), [])[:-2])
    wait_until(
        lambda: scanner.sendall(b"".join(navigator)) or select.select([subscriber.stdout], [], [], 0.2)[0]
    )
    scanner.sendall(spiral)
    assert any(line.startswith("visual") for line in subscriber.stdout)


def test_simulate_serve_replay_and_the_documented_subscriber(tmp_path):
    raw = tmp_path / "raw.h5"
    assert knav("simulate", "--out", raw, "--repetitions", 12, "--coils", 4).returncode == 0
    assert knav("replay", raw, "--config", "demo", "--out", tmp_path / "out").returncode == 0
    with served(tmp_path, "--config", "demo", "--publish", "tcp://127.0.0.1:*") as (server, port):
        program, endpoint = doc_block("docs/outputs.md", "zmq.SUB"), server.stdout.readline().split()[-1]
        example = [sys.executable, "-uc", program, endpoint]
        with (
            subprocess.Popen(example, stdout=subprocess.PIPE, text=True) as subscriber,
            # This scan stays open, as the subscriber stops at the first that ends.
            socket.create_connection(("127.0.0.1", port), PATIENCE_S) as other,
        ):
            try:
                until_subscribed(subscriber, other)
                assert knav("simulate", "--from", raw, "--connect", f"127.0.0.1:{port}").returncode == 0
                heard = subscriber.communicate(timeout=PATIENCE_S)[0].splitlines()
            finally:
                subscriber.kill()
    assert server.returncode == 0
    _, live = sorted((tmp_path / "knav-results").iterdir())
    assert len(heard) == 2 * 12
    for name in ("motion.tsv", "roi.tsv"):
        assert (live / name).read_bytes() == (tmp_path / "out" / name).read_bytes()
    assert f"{table(live / 'motion.tsv')['trans_x'][-1]:.3f}" in heard[-2]
    assert f"{table(live / 'roi.tsv')['visual'][-1]:.1f}" in heard[-1]


def test_published_messages(serve):
    server = serve((PRESETS / "demo.toml").read_text(), "tcp://127.0.0.1:*")
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvtimeo = 1000 * PATIENCE_S
        subscriber.subscribe("")
        subscriber.connect(server.publisher.endpoint)
        while not subscriber.poll(20):
            server.publisher.status("notice", "is anybody there?")
        acquisitions = scan([STILL, MOVED])
        acquisitions[-1].data[0, 3] = np.nan
        exchange(server.port, stream(header_xml(), acquisitions))
        last = {}
        while last.get(b"status", {}).get("event") != "ended":
            topic, body = subscriber.recv_multipart()
            last[topic] = json.loads(body)
    assert (last[b"pose"]["scan_counter"], last[b"pose"]["time_s"], last[b"pose"]["status"]) == (
        5,
        0.08,
        "ok",
    )
    np.testing.assert_allclose(last[b"pose"]["rotation"], MOVED.rotation, atol=1e-4)
    np.testing.assert_allclose(last[b"pose"]["translation_mm"], MOVED.translation_mm, atol=2e-3)
    assert last[b"roi"]["values"] == {"visual": None, "motor": None}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("replay none.h5 --config demo --out o", "none.h5: no such file"),
        ("replay text.h5 --config demo --out o", "text.h5: cannot be opened"),
        ("replay empty.h5 --config demo --out o", "empty.h5: holds no ISMRMRD acquisitions"),
        ("replay empty.h5 --config demo --out done", "already holds results"),
        ("replay empty.h5 --config demo --out text.h5", "cannot be made a folder"),
        ("demo --out done", "already holds results"),
        ("serve --port {port}", "cannot listen on 127.0.0.1"),
        ("serve --port 0 --publish nonsense", "cannot publish on nonsense"),
        ("latency --connect 127.0.0.1:{port}", "cannot connect"),
        ("serve --port 0 --udp 5557", "is not HOST:PORT"),
        ("serve --port 0 --dashboard {port}", "cannot serve the dashboard"),
        ("design --region none", "no region 'none'"),
        ("design --samples 20 --out o", "raise --samples"),
        ("simulate", "--out FILE or --connect"),
        ("simulate --out text.h5", "text.h5: exists already"),
        ("simulate --out a.h5 --head text.h5", "cannot be read as a NIfTI"),
        ("simulate --out a.h5 --tr-ms 20", "more than the TR"),
        ("simulate --connect 127.0.0.1:{port}", "cannot connect"),
    ],
)
def test_bad_input_is_one_message_and_status_2(tmp_path, arguments, said):
    (tmp_path / "text.h5").write_text("hello")
    h5py.File(tmp_path / "empty.h5", "w").close()
    (tmp_path / "done").mkdir()
    (tmp_path / "done/motion.tsv").write_text("mine")
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        words = arguments.format(port=taken.getsockname()[1]).split()
        done = knav(*words, cwd=tmp_path)
    assert done.returncode == 2
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("Starting")]
    assert said in line
    assert (tmp_path / "done/motion.tsv").read_text() == "mine"


def test_replay_finds_any_group_and_names_the_slice_of_each_row(tmp_path):
    acquisitions = scan([STILL, STILL])
    acquisitions[-1].idx.slice = 1
    raw = write_raw(tmp_path / "raw.h5", header_xml(slices=2), acquisitions, "study/run")
    replay(raw, load_config("demo"), tmp_path)
    assert table(tmp_path / "roi.tsv")["slice"].tolist() == [0, 1]


def test_the_documented_gadget_runs_from_the_configuration(tmp_path):
    (tmp_path / "peak.py").write_text(doc_block("docs/python.md", "class Peak"))
    (tmp_path / "my.toml").write_text(doc_block("docs/python.md", "factory ="))
    acquisitions = scan([STILL, MOVED])
    replay(
        write_raw(tmp_path / "raw.h5", header_xml(), acquisitions),
        load_config(str(tmp_path / "my.toml")),
        tmp_path,
    )
    rows = table(tmp_path / "peak.tsv")
    assert rows["height"] == pytest.approx([np.abs(item.data).max() for item in acquisitions[2::3]])
    assert rows["moved_mm"] == pytest.approx([0, 2], abs=2e-3)


def test_a_failing_gadget_stops_no_pose(tmp_path):
    source = "import knav\nclass Bad(knav.Gadget):\n    def on_readout(self, readout):\n        1 / 0\n"
    (tmp_path / "bad.py").write_text(source)
    config = parse_config('[motion]\n[[gadgets]]\nfactory = "bad.py:Bad"', tmp_path)
    with pytest.raises(InputError, match=r"bad\.py, line 4: ZeroDivisionError"):
        replay(write_raw(tmp_path / "raw.h5", header_xml(), scan([STILL, MOVED])), config, tmp_path)
    assert table(tmp_path / "motion.tsv")["status"].tolist() == ["reference", "ok"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_plain_and_its_examples_parse(name):
    text = CliRunner().invoke(make_app(name), [name, "--help"]).output
    assert f"knav {name}" in text.partition("Examples:")[2]
    assert not re.search(r"[<>]=|<[a-z]", text)
    command = typer.main.get_command(make_app(name)).commands[name]
    for example in importlib.import_module(f"knav_server.commands.{name}").EXAMPLES:
        words = shlex.split(example.partition(" >")[0])
        assert words[:2] == ["knav", name]
        command.make_context(name, words[2:])


@pytest.mark.parametrize(
    ("option", "value", "rule"),
    [
        ("--tr-ms", "0", "above 0 and at most 60,000"),
        ("--tr-ms", "nan", "above 0 and at most 60,000"),
        ("--matrix", "257", "at least 4 and at most 256"),
    ],
)
def test_a_number_out_of_range_is_refused_with_its_range(option, value, rule):
    result = CliRunner().invoke(make_app("sequence"), ["sequence", "--out", "x.seq", option, value])
    assert result.exit_code == 2
    assert f"'{option}': must be {rule}" in result.output
