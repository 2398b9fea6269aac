"""Broken streams, dying peers and failing disks: no crash, no hang, nothing lost."""

import resource
import signal
import socket
import time

import numpy as np
import pytest

from knav import InputError
from knav_server.commands.convert import to_hdf5
from knav_server.config import load_config
from knav_server.outlets import recording
from knav_server.sources.replay import replay
from knav_server.system import spool
from knav_server.transport import sender
from knav_sim.mrd import ismrmrd
from support import (
    PATIENCE_S,
    STILL,
    acquisition,
    decoded,
    exchange,
    exchange_bytes,
    header_xml,
    knav,
    pose,
    scan,
    served,
    stream,
    table,
    wait_until,
)

ITEMS = scan([STILL, pose((1, 0, 2), (1, 1, 0)), pose((2, 0, 2), (1, 2, 0))])
for item in ITEMS:
    item.data[:] += 100 * np.random.default_rng(item.scan_counter).normal(size=(1, 2 * len(item.traj))).view(
        complex
    )
WHOLE = stream(header_xml(), ITEMS)
STARTS = np.cumsum([len(stream(header_xml(), [])) - 2] + [2 + len(item.to_bytes()) for item in ITEMS])


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """A server with 4 GB of address space, and its answer to the whole stream."""
    folder = tmp_path_factory.mktemp("capped")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    with served(folder, "--config", "demo", "--record", "--no-report", preexec_fn=cap) as (_, port):
        expected = exchange_bytes(port, WHOLE)
        assert len(decoded(expected)) == 6
        yield port, expected
        assert exchange_bytes(port, WHOLE) == expected
    log = (folder / "log").read_text()
    assert "Traceback" not in log, log
    assert "Warning" not in log, log


def test_a_stream_split_anywhere_gives_the_same_answers(capped):
    port, expected = capped
    for seed in range(5):
        cuts = np.sort(np.r_[np.random.default_rng(seed).integers(len(WHOLE), size=40), STARTS + seed])
        with (
            socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client,
            client.makefile("rb") as back,
        ):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for piece in np.split(np.frombuffer(WHOLE, np.uint8), cuts):
                client.sendall(piece)
                time.sleep(0.001)
            assert back.read() == expected


def test_a_stream_cut_anywhere_is_answered_as_far_as_it_went(capped):
    port, expected = capped
    random = np.random.default_rng(0)
    for cut in [1, 2, 1026, 1030, *STARTS, *(STARTS[:-1] + 1), *random.integers(1, len(WHOLE), 20)]:
        *images, text = exchange(port, WHOLE[:cut])
        assert "without a close" in text
        whole = sum(index % 3 > 0 for index in range(len(ITEMS)) if STARTS[index + 1] <= cut)
        assert [i.to_bytes() for i in images[:whole]] == [i.to_bytes() for i in decoded(expected)[:whole]]
        assert [image.user_int[1] for image in images[whole:]] in ([], [2])


@pytest.mark.parametrize("seed", range(2))
def test_corrupt_headers_get_answers_or_a_message(capped, seed):
    random = np.random.default_rng(seed)
    fields = np.r_[0:12, 36:42, 170:232, 244:262]  # the id, and the header's fields that knav reads
    for trial in range(40):
        sent = bytearray(WHOLE)
        for _ in range(random.integers(1, 4)):
            in_xml = trial % 4 == 0
            at = (
                random.integers(1026, STARTS[0])
                if in_xml
                else random.choice(STARTS[:-1]) + random.choice(fields)
            )
            sent[at] = random.choice([0, 255, 127, ord("9"), ord("-"), random.integers(256)])
        for reply in exchange(capped[0], sent):
            if isinstance(reply, str):
                assert "a fault in knav" not in reply
            elif reply.image_series_index == 1:
                assert np.isfinite(reply.data).all()


def test_a_killed_server_leaves_a_recording_that_replays_and_converts(tmp_path):
    with (
        served(tmp_path, "--config", "demo", "--record") as (server, port),
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client,
    ):
        client.sendall(WHOLE[: STARTS[6] + 999])
        wait_until(
            lambda: any(p.read_text().count("\n") == 3 for p in tmp_path.glob("knav-results/*/roi.tsv"))
        )
        (live,) = (tmp_path / "knav-results").iterdir()
        wait_until(lambda: any(p.read_bytes().endswith(ITEMS[5].to_bytes()) for p in live.glob("raw.mrd")))
        server.kill()
    with (live / "raw.mrd").open("ab") as file:
        file.write(WHOLE[STARTS[6] : STARTS[6] + 999])  # as if it had died in mid-write
    assert knav("convert", live / "raw.mrd", "--out", tmp_path / "raw.h5").returncode == 0
    for raw in (live / "raw.mrd", tmp_path / "raw.h5"):
        replay(raw, load_config("demo"), tmp_path / raw.suffix)
        for name in ("motion.tsv", "roi.tsv"):
            assert (tmp_path / raw.suffix / name).read_bytes() == (live / name).read_bytes()


def test_a_recording_is_the_stream_itself_even_past_an_error(serve, tmp_path):
    waveform = ismrmrd.Waveform.from_array(np.arange(6, dtype=np.uint32).reshape(2, 3))
    bad = acquisition(np.ones((1, 9)), np.full((9, 3), np.nan), flags=[23])
    sent = stream(header_xml(), [*ITEMS[:3], bad, *ITEMS[3:]])[:-2] + b"\2\4" + waveform.to_bytes() + b"\4\0"
    assert "NaN" in exchange(serve("[motion]", record=True).port, sent)[-1]
    (raw,) = tmp_path.glob("live/*/raw.mrd")
    mark = b"\2\0 \0\0\0knav recording, format version 1"
    assert raw.read_bytes() == mark + sent[1026:]
    assert to_hdf5(raw, tmp_path / "raw.h5") == "10 acquisitions, 1 waveforms"
    with ismrmrd.Dataset(str(tmp_path / "raw.h5"), mode="r") as file:
        np.testing.assert_array_equal(file.read_waveform(0).data, waveform.data)
    raw.write_bytes(mark[:-1] + b"2" + sent[1026:])
    with pytest.raises(InputError, match="needs a later knav"):
        replay(raw, load_config("motion"), tmp_path)


def test_a_full_disk_stops_the_recording_and_not_the_feedback(tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    with served(tmp_path, "--config", "demo", "--record", "--no-report", preexec_fn=cap) as (_, port):
        assert [image.user_int[0] for image in exchange(port, WHOLE)] == [2, 3, 5, 6, 8, 9]
    assert "raw.mrd has stopped: File too large" in (tmp_path / "log").read_text()
    (live,) = (tmp_path / "knav-results").iterdir()
    assert len(table(live / "roi.tsv")["visual"]) == 3
    assert replay(live / "raw.mrd", load_config("demo"), tmp_path).startswith("2 navigators")


def test_a_disk_too_slow_for_the_recording_or_gone_altogether(serve, tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO")
    write = recording.Recorder._write

    def stalled(*given):
        wait_until(lambda: "cannot keep up" in caplog.text)
        write(*given)

    monkeypatch.setattr(recording.Recorder, "_write", stalled)
    monkeypatch.setattr(recording, "MOST_WAITING", 10_000)
    port = serve("[motion]", record=True).port
    assert len(exchange(port, WHOLE)) == 3
    assert "cannot keep up" in caplog.text
    (tmp_path / "live").rename(tmp_path / "moved")
    (tmp_path / "live").touch()
    assert len(exchange(port, WHOLE)) == 3
    assert "leaves no files" in caplog.text


def test_sigterm_closes_the_scan_in_order(tmp_path):
    patient = f"from knav_server.sources import server; server.PATIENCE_S = {PATIENCE_S}"
    with (
        served(tmp_path, "--config", "demo", "--record", "--no-report", setup=patient) as (server, port),
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client,
        client.makefile("rb") as back,
    ):
        client.sendall(WHOLE[: STARTS[6]])
        replies = ismrmrd.ProtocolDeserializer(back).deserialize()
        assert [next(replies).user_int[0] for _ in range(4)] == [2, 3, 5, 6]
        server.send_signal(signal.SIGTERM)
        assert list(replies) == ["ERROR knav: the server is stopping"]
        assert server.wait(PATIENCE_S) == 0
    (live,) = (tmp_path / "knav-results").iterdir()
    assert len(table(live / "roi.tsv")["visual"]) == 2
    assert (live / "raw.mrd").read_bytes().endswith(ITEMS[5].to_bytes() + b"\4\0")


@pytest.mark.parametrize("gives_up", [False, True])
def test_a_client_that_stops_reading_stalls_no_scan(serve, tmp_path, monkeypatch, caplog, gives_up):
    caplog.set_level("INFO")
    port = serve("[motion]\n[feedback]\npass_imaging = true").port
    if gives_up:
        monkeypatch.setattr(sender, "STALL_S", 0.3)
        monkeypatch.setattr(spool, "MOST_IN_MEMORY", 1 << 20)
    ballast = [acquisition(np.full((32, 4000), n)) for n in range(20)]
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client, client.makefile("rb") as back:
        client.sendall(stream(header_xml(), ballast + ITEMS))
        wait_until(lambda: any(p.read_text().count("\n") == 4 for p in tmp_path.glob("live/*/motion.tsv")))
        wait_until(lambda: not gives_up or "gets no more answers" in caplog.text)
        monkeypatch.setattr(sender, "STALL_S", PATIENCE_S)  # for the next client, which does read
        assert len(exchange(port, WHOLE)) == 6
        assert ("gets no more answers" in caplog.text) == gives_up
        if not gives_up:
            assert [reply.data[0, 0] for reply in decoded(back.read())[:20]] == list(range(20))
