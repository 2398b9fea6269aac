import json
import socket
import struct

import numpy as np
import pytest

from knav import __version__
from knav_server.config import parse_config
from knav_server.sources.replay import replay
from knav_sim.mrd import ismrmrd
from support import (
    OBLIQUE,
    PATIENCE_S,
    STILL,
    acquisition,
    exchange,
    header_xml,
    message,
    miss,
    pose,
    poses_of,
    scan,
    stream,
    table,
    write_raw,
)

CONFIG = """
[motion]
[[roi.regions]]
name = "z"
center_mm = [10, -20, 15]
radius_mm = 10
[[roi.regions]]
name = "a"
center_mm = [30, 10, 30]
radius_mm = 10
"""
HEADS = [STILL, pose((1, 2, -1), (0.5, -1, 2)), pose((40, -90, 20), (12, 3, -9))]
XML = header_xml()
LARGE_IMAGE = (
    b"\xfe\3" + bytes(ismrmrd.ImageHeader(data_type=5, channels=4, matrix_size=(256,) * 3)) + bytes(8)
)
LARGE_WAVEFORM = b"\2\4" + struct.pack("<28xHH8x", 6000, 6000)


def declared(**sizes):
    """The beginning of an acquisition."""
    return b"\xf0\3" + bytes(ismrmrd.AcquisitionHeader(**sizes))


@pytest.fixture(scope="module")
def acquisitions():
    return scan(HEADS)


def test_answers_and_result_files(serve, tmp_path, acquisitions):
    images = exchange(serve(CONFIG).port, stream(XML, acquisitions))
    assert [(i.image_series_index, *i.user_int[:2]) for i in images] == [
        *[(1, 2, 1), (2, 3, 0), (1, 5, 0), (2, 6, 0), (1, 8, 0), (2, 9, 0)]
    ]
    for image, head in zip(images[::2], HEADS, strict=True):
        assert image.data.dtype == np.float32
        np.testing.assert_allclose(image.data[0, 0], head.matrix, atol=2e-3)

    (folder,) = (tmp_path / "live").iterdir()
    motion, roi = table(folder / "motion.tsv"), table(folder / "roi.tsv")
    assert list(motion)[-4:] == ["uncertainty_mm", "shim_x", "shim_y", "shim_z"]
    assert (folder / "motion.tsv").read_text().endswith("\tn/a\tn/a\tn/a\n")
    assert " ".join(motion).startswith(
        "scan_counter time_s status trans_x trans_y trans_z rot_x rot_y rot_z framewise_displacement"
    )
    assert motion["status"].tolist() == ["reference", "ok", "ok"]
    assert motion["time_s"].tolist() == [0.02, 0.08, 0.14]
    assert max(max(miss(found, head)) for found, head in zip(poses_of(motion), HEADS, strict=True)) < 2e-3
    assert motion["framewise_displacement"][:2] == pytest.approx([0, 3.5 + 50 * np.radians(4)], abs=5e-3)
    assert list(roi) == ["scan_counter", "time_s", "z", "a"]
    np.testing.assert_allclose([i.data.ravel() for i in images[1::2]], np.c_[roi["z"], roi["a"]], rtol=1e-6)

    sidecar = json.loads((folder / "motion.json").read_text())
    assert (sidecar["format_version"], sidecar["knav_version"]) == (1, __version__)
    assert sidecar["units"]["rot_x"] == "rad"
    assert sidecar["configuration"]["roi"]["matrix"] == 64


def test_live_and_replay_write_the_same_bytes(serve, tmp_path, acquisitions):
    exchange(serve(CONFIG).port, stream(XML, acquisitions))
    replay(
        write_raw(tmp_path / "raw.h5", XML, acquisitions), parse_config(CONFIG, tmp_path), tmp_path / "out"
    )
    (folder,) = (tmp_path / "live").iterdir()
    for name in ("motion.tsv", "motion.json", "roi.tsv", "roi.json"):
        assert (folder / name).read_bytes() == (tmp_path / "out" / name).read_bytes()


def test_each_answer_comes_before_the_next_readout_is_sent(serve, acquisitions):
    port = serve(CONFIG).port
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as client, client.makefile("rb") as back:
        client.sendall(stream(XML, [])[:-2])
        replies = ismrmrd.ProtocolDeserializer(back).deserialize()
        for item in acquisitions:
            for piece in np.array_split(np.frombuffer(struct.pack("<H", 1008) + item.to_bytes(), "u1"), 77):
                client.sendall(piece)
            if item.scan_counter % 3 != 1:
                assert next(replies).user_int[0] == item.scan_counter
        client.sendall(b"\4\0")
        assert list(replies) == []


def test_other_messages_and_readouts_are_passed_over(serve, acquisitions):
    extras = [
        acquisition(np.ones((1, 64)), np.c_[np.linspace(-9, 9, 64), np.zeros((64, 2))], OBLIQUE, [23]),
        acquisition(np.ones((3, 64)), flags=[27]),
        acquisition(np.ones((1, 0))),
    ]
    waveform = ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32))
    image = ismrmrd.Image.from_array(np.ones((3, 4), np.complex64))
    tail = (
        message(5, "{}")
        + struct.pack("<H", 1026)
        + waveform.to_bytes()
        + struct.pack("<H", 1022)
        + image.to_bytes()
    )
    images = exchange(serve(CONFIG).port, stream(XML, extras + acquisitions)[:-2] + tail + b"\4\0")
    assert [image.user_int[0] for image in images] == [2, 3, 5, 6, 8, 9]


def test_a_client_may_name_a_preset_but_no_file(serve, tmp_path, acquisitions):
    port = serve(CONFIG).port
    (tmp_path / "other.toml").write_text("[motion]")
    assert len(exchange(port, stream(XML, acquisitions[:3], "motion"))) == 1
    assert len(exchange(port, stream(XML, acquisitions[:3], str(tmp_path / "other.toml")))) == 2
    assert len(list((tmp_path / "live").iterdir())) == 2


def test_no_carrier_still_writes_files(serve, tmp_path, acquisitions):
    assert exchange(serve(CONFIG + '[feedback]\ncarrier = "none"').port, stream(XML, acquisitions[:3])) == []
    assert len(list((tmp_path / "live").glob("*/*.tsv"))) == 3


def test_connections_without_a_scan_leave_nothing_and_block_nothing(serve, tmp_path):
    port = serve(CONFIG).port
    with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as idle, idle.makefile("rb") as back:
        assert exchange(port, message(2, "<configuration/>") + b"\4\0") == []
        idle.sendall(struct.pack("<HQQQ", 6, 0, 7, 13) + b"knav::version\4\0")
        assert back.read() == struct.pack("<HQQ", 7, 7, len(__version__)) + __version__.encode() + b"\4\0"
    assert not list((tmp_path / "live").iterdir())


@pytest.mark.parametrize(
    ("tail", "said"),
    [
        (b"\x39\x30" + bytes(3_000_000), "unknown MRD message id 12345"),
        (b"\xf0\x03" + acquisition(np.ones((1, 9)), flags=[54]).to_bytes(), "compressed"),
        (b"\xf0\x03" + acquisition(np.ones((1, 9)), np.full((9, 2), np.nan)).to_bytes() + b"\4\0", "NaN"),
        (b"\xf0\x03" + bytes(100), "without a close"),
        (b"\5\0\xff\xff\xff\xff", "text declares 4,294,967,295 bytes, and knav's limit is 16 MiB"),
        (declared(active_channels=1025), "1025 coils, and knav's limit is 1024"),
        (declared(trajectory_dimensions=65), "65 trajectory dimensions, and knav's limit is 64"),
        (
            declared(active_channels=512, number_of_samples=40_000),
            "163,840,000 bytes, and knav's limit is 128",
        ),
        (LARGE_IMAGE, "an image declares 268,435,456 bytes, and knav's limit is 128 MiB"),
        (LARGE_WAVEFORM, "a waveform declares 144,000,000 bytes, and knav's limit is 128 MiB"),
        (message(3, XML) + b"\4\0", "second header"),
    ],
    ids=[
        "unknown id",
        "compressed",
        "trajectory",
        "cut short",
        "length",
        "coils",
        "dimensions",
        "samples",
        "image",
        "waveform",
        "header",
    ],
)
def test_bad_input_gets_a_text_and_a_close_and_the_next_scan_is_served(
    serve, tmp_path, acquisitions, tail, said
):
    port = serve(CONFIG).port
    *images, text = exchange(port, stream(XML, acquisitions[:3])[:-2] + tail)
    assert len(images) == 2
    assert text.startswith("ERROR")
    assert said in text
    (folder,) = (tmp_path / "live").iterdir()
    assert table(folder / "roi.tsv")["scan_counter"].tolist() == [3]
    assert len(exchange(port, stream(XML, acquisitions[:3]))) == 2


def test_a_stream_with_nothing_to_work_on_says_what_it_held(serve):
    (text,) = exchange(serve(CONFIG).port, stream(XML, [acquisition(np.ones((1, 9)))] * 3))
    assert "3 imaging readouts without a 2-D trajectory" in text
