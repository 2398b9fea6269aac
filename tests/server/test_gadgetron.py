"""Gadgetron in both modes, the stock clients, and the carriers."""

import json
import re
import socket
import struct
from contextlib import contextmanager

import numpy as np
import pytest

from knav_server.config import PRESETS
from processes import Forked
from support import (
    PATIENCE_S,
    STILL,
    acquisition,
    decoded,
    exchange,
    exchange_bytes,
    header_xml,
    knav,
    message,
    pose,
    scan,
    stream,
)

MOVED = pose((3, -1, 2), (1, 2, -3))
REGION = '[[roi.regions]]\nname = "a"\ncenter_mm = [0, 0, 0]\nradius_mm = 40\n'
PER_PIXEL = REGION + '[input]\ntrajectory_units = "cycles_per_pixel"\n'
BODY = stream(header_xml(), scan([STILL, MOVED]))[1026:]
STREAMS = ["connect_image_waveform", "execute_error8", "execute_image"]


def inner(**properties):
    """What Gadgetron sends first."""
    items = "".join(
        f"<property name=\"{key.replace('__', '.')}\" value='{value}' />" for key, value in properties.items()
    )
    return message(2, f'<?xml version="1.0"?>\n<configuration>\n{items}</configuration>\n')


def error_8(reply):
    assert reply == struct.pack("<HQ", 8, len(reply) - 12) + reply[10:-2] + b"\4\0"
    return reply[10:-2].decode()


@contextmanager
def launched(folder):
    """The shipped chain's target under the real launcher; gives the process and Gadgetron's socket."""
    module, target = re.search(
        r'name="(\S+)" target="(\S+)"', (PRESETS / "knav_execute.xml").read_text()
    ).groups()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        command = ["-m", "gadgetron", listener.getsockname()[1], module, target]
        with Forked(*command, cwd=folder) as process, listener.accept()[0] as peer:
            peer.settimeout(PATIENCE_S)
            try:
                yield process, peer
                process.wait(PATIENCE_S)
            finally:
                process.kill()


def through_launcher(folder, sent):
    with launched(folder) as (_, peer), peer.makefile("rb") as back:
        peer.sendall(sent)
        return back.read()


@pytest.mark.parametrize(
    "name",
    [
        *(f"{name}.{way}" for name in STREAMS for way in ("client_to_gt", "gt_to_py")),
        "cpp_configfile.conn1",
        "py_configfile.conn1",
    ],
)
def test_every_recorded_stream_gets_its_value_or_its_kind_of_error(serve, data, name):
    sent = (data / f"wire/{name}.bin").read_bytes()
    (image,) = exchange(serve(PER_PIXEL).port, sent)
    assert (image.image_series_index, image.data.shape) == (2, (1, 1, 1, 1))
    assert image.data.item() > 0
    reply = exchange_bytes(serve("[motion]").port, sent)
    assert "16 2-D imaging readouts" in (error_8(reply) if "gt_to_py" in name else decoded(reply)[0])


def test_the_recorded_query_is_answered_in_gadgetrons_layout(serve, data):
    reply = exchange_bytes(serve("[motion]").port, (data / "wire/query.client_to_gt.bin").read_bytes())
    assert reply[:10] == (data / "wire/query.gt_to_client.bin").read_bytes()[:10]
    assert reply[10:] == struct.pack("<Q", len(reply) - 20) + b"knav " + reply[23:-2] + b"\4\0"


def test_the_recorded_stream_through_the_launcher(data, tmp_path):
    (tmp_path / "my.toml").write_text(PER_PIXEL)
    recorded = (data / "wire/execute_image.gt_to_py.bin").read_bytes()
    after_configuration = recorded[6 + int.from_bytes(recorded[2:6], "little") :]
    (image,) = decoded(through_launcher(tmp_path, inner(config="my.toml") + after_configuration))
    assert image.data.item() > 0


def test_the_launcher_takes_properties(tmp_path):
    sent = inner(config="demo", out="there", record="true", feedback__max_step_mm=0.5) + BODY
    images = decoded(through_launcher(tmp_path, sent))
    assert [image.image_series_index for image in images] == [1, 2, 1, 2]
    assert np.linalg.norm(images[2].data[0, 0, :3, 3]) == pytest.approx(0.5)
    assert len(list(tmp_path.glob("there/*/raw.mrd"))) == 1


def test_the_launcher_passes_errors_on(tmp_path):
    assert "missing: No such file" in error_8(through_launcher(tmp_path, inner(config="missing") + BODY))
    header = message(3, header_xml())
    assert "unknown MRD message id" in error_8(through_launcher(tmp_path, inner() + header + b"\x39\x30\4\0"))


def test_the_launcher_ends_when_gadgetron_dies(tmp_path):
    with launched(tmp_path) as (_, peer):
        peer.sendall(inner() + BODY[:-5000])
        assert peer.recv(2) == b"\xfe\x03"
        peer.close()
    assert list(tmp_path.glob("knav-results/*/motion.tsv"))


def test_properties_choose_the_preset_and_override_keys(serve):
    regions = '[{name = "a", center_mm = [0, 0, 0], radius_mm = 9}]'
    images = exchange(
        serve(REGION).port, inner(config="motion", motion__discard=1, roi__regions=regions) + BODY
    )
    assert [(i.image_series_index, i.data.size, i.user_int[1]) for i in images] == [(1, 16, 1), (2, 1, 0)] * 2


@pytest.mark.parametrize(
    ("properties", "said"),
    [
        ({"motion__dicard": 1}, "nearest known one is motion.discard"),
        ({"motion__reference_file": "a.npz"}, "may not set"),
        ({"gadgets__factory": "a.py:B"}, "gadgets"),
        ({"feedback__carrier": "fire"}, "would break a Gadgetron chain"),
    ],
)
def test_a_bad_property_is_an_error_in_gadgetrons_own_form(serve, properties, said):
    assert said in error_8(exchange_bytes(serve("[motion]").port, inner(**properties) + BODY))


def test_a_node_without_a_configuration_is_still_gadgetron(serve):
    assert "no readouts" in error_8(
        exchange_bytes(
            serve("[motion]").port, message(2, '<?xml version="1.0"?>\n') + message(3, header_xml()) + b"\4\0"
        )
    )


def test_json_parameters_after_the_header(serve):
    header = message(3, header_xml())
    parameters = json.dumps(
        {"version": "1", "parameters": {"config": "demo", "motion.discard": 1, "other": True}}
    )
    images = exchange(serve("[motion]").port, header + message(5, parameters + "\0") + BODY[len(header) :])
    assert [(image.image_series_index, image.user_int[1]) for image in images] == [(1, 1), (2, 0)] * 2


def test_all_but_the_navigators_can_be_passed_on_unchanged(serve):
    sent = [
        acquisition(np.ones((1, 9)), flags=[19]),
        acquisition(np.ones((1, 9)), flags=[23]),
        *scan([STILL]),
    ]
    port = serve("[motion]\n[input]\nconjugate = true\n[feedback]\npass_imaging = true").port
    noise, phase, image, spiral = exchange(port, stream(header_xml(), sent))
    assert image.image_series_index == 1
    assert [item.to_bytes() for item in (noise, phase, spiral)] == [sent[i].to_bytes() for i in (0, 1, 4)]


def test_waveforms_carry_what_images_do(serve):
    images = exchange(serve("[motion]\n" + REGION).port, BODY)
    waves = exchange(serve(f'[motion]\n{REGION}[feedback]\ncarrier = "waveform"').port, BODY)
    assert [(wave.waveform_id, wave.scan_counter) for wave in waves] == [
        (1024, 2),
        (1025, 3),
        (1024, 5),
        (1025, 6),
    ]
    for image, wave in zip(images, waves, strict=True):
        more = [*image.user_int[1:3], *image.user_float[:7]] * (image.image_series_index == 1)
        assert wave.data.view(np.float32).ravel().tolist() == [*image.data.ravel(), *more]


def test_fire_messages_to_the_byte(serve):
    settings = 'carrier = "fire"\nfire_name = "Moco"\nfire_axes = ["y", "-x", "z"]'
    reply = exchange_bytes(serve(f"[motion]\n{REGION}[feedback]\n{settings}").port, BODY)
    layout = "<HI5sI?3d9diiHI16sIiid"
    assert len(reply) == 2 * struct.calcsize(layout) + 2
    fields = struct.unpack_from(layout, reply, struct.calcsize(layout))
    assert fields[:5] == (1028, 5, b"Moco\0", 105, True)
    turned = pose((-1, -3, 2), (2, -1, -3))
    np.testing.assert_allclose(fields[5:17], [*turned.translation_mm, *turned.rotation.ravel()], atol=2e-3)
    assert fields[17:-1] == (80, 5, 1028, 16, b"KnavRoiFeedback\0", 16, 100, 6)
    assert fields[-1] > 0


def test_chains_are_copied_out_but_not_over_edits(tmp_path):
    assert knav("chains", "--out", tmp_path).returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["knav_connect.xml", "knav_execute.xml"]
    (tmp_path / "knav_connect.xml").write_text("mine")
    assert knav("chains", "--out", tmp_path).returncode == 2
    assert (tmp_path / "knav_connect.xml").read_text() == "mine"
