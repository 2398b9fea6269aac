"""XML is read in the encoding that it declares, by whichever way it comes, and keeps its letters."""

import struct
from xml.etree import ElementTree

import h5py
import pytest

from knav_server.config.overrides import read_request
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.messages import Id, Text
from knav_server.formats.raw import open_raw
from support import STILL, exchange, header_xml, knav, scan, write_raw

NAME = "Müller"
SPY = """
from pathlib import Path

from knav import Gadget


class Spy(Gadget):
    def on_header(self, header):
        Path(__file__).with_name("seen.xml").write_bytes(header.xml.encode())
        return ()
"""
TOML = '[motion]\n[[gadgets]]\nfactory = "spy.py:Spy"\n'


def header(declared, encoding=None, name=NAME):
    subject = f"<subjectInformation><patientName>{name}</patientName></subjectInformation>"
    text = header_xml().replace("<experimentalConditions>", subject + "<experimentalConditions>")
    return text.replace("?>", f' encoding="{declared}"?>' if declared else "?>").encode(encoding or declared)


def name_in(xml):
    """As any other program would read these bytes."""
    return ElementTree.fromstring(xml).findtext(".//{*}patientName")


def stored_name(path):
    with h5py.File(path) as file:
        return name_in(file["dataset/xml"][0])


def sent(xml):
    body = b"".join(struct.pack("<H", 1008) + item.to_bytes() for item in scan([STILL] * 2))
    return struct.pack("<HI", 3, len(xml)) + xml + body + b"\4\0"


@pytest.fixture
def seen(tmp_path):
    """Gives the name in the header that a gadget has had since the last call."""
    (tmp_path / "spy.py").write_text(SPY)
    (tmp_path / "spy.toml").write_text(TOML)

    def name():
        xml = (tmp_path / "seen.xml").read_bytes()
        (tmp_path / "seen.xml").unlink()
        return name_in(xml)

    return name


def run(folder, command):
    done = knav(*command.split(), cwd=folder)
    assert done.returncode == 0, done.stderr


def test_latin_1_through_a_socket_and_its_recording(tmp_path, serve, seen):
    port = serve(TOML, record=True).port
    assert not [
        answer for answer in exchange(port, sent(header("ISO-8859-1") + b"\0")) if isinstance(answer, str)
    ]
    assert seen() == NAME
    (recording,) = tmp_path.glob("live/*/raw.mrd")
    with open_raw(recording) as file:
        assert file.xml.rstrip(b"\0") == header("ISO-8859-1")
    run(tmp_path, f"replay {recording} --config spy.toml --out out")
    assert seen() == NAME
    run(tmp_path, f"convert {recording} --out converted.h5")
    assert stored_name(tmp_path / "converted.h5") == NAME


@pytest.mark.parametrize("declared", ["ISO-8859-1", "utf-8"])
def test_an_hdf5_file_its_corrected_copy_and_its_playback(tmp_path, serve, seen, declared):
    write_raw(tmp_path / "raw.h5", header(declared), scan([STILL] * 2))
    run(tmp_path, "replay raw.h5 --config spy.toml --out out --corrected corrected.h5")
    assert (seen(), stored_name(tmp_path / "corrected.h5")) == (NAME, NAME)
    run(tmp_path, f"simulate --from raw.h5 --no-pace --connect 127.0.0.1:{serve(TOML).port}")
    assert seen() == NAME


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("", "utf-8"),
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("UTF-16", "utf-8"),  # as .NET writes it through a string
        ("windows-1252", "cp1252"),
        ("ascii", "utf-8"),  # as the ismrmrd package writes it
    ],
)
def test_other_encodings(declared, encoding):
    assert name_in(parse_header(header(declared, encoding)).xml.encode()) == NAME


def test_an_untidy_header_keeps_its_letters_and_a_tidy_one_its_text():
    untidy = header("ISO-8859-1", name="Müller & Söhne\x01")
    assert name_in(parse_header(untidy).xml.encode()) == "Müller & Söhne"
    tidy = header("UTF-8", name="<![CDATA[Müller & Söhne]]><!-- a remark -->")
    assert parse_header(tidy).xml == tidy.decode()


def test_a_multibyte_encoding():
    assert name_in(parse_header(header("Shift_JIS", name="山田")).xml.encode()) == "山田"


@pytest.mark.parametrize("declared", ["utf-8", "", "klingon"])
def test_a_name_that_is_not_in_the_declared_encoding_stops_no_scan_and_is_told(tmp_path, seen, declared):
    write_raw(tmp_path / "raw.h5", header(declared, "latin-1"), scan([STILL] * 2))
    done = knav("replay", "raw.h5", "--config", "spy.toml", "--out", "out", cwd=tmp_path)
    assert (done.returncode, seen()) == (0, "M\ufffdller")
    assert "not in the encoding that it declares" in done.stdout + done.stderr


@pytest.mark.parametrize("encoding", ["ISO-8859-1", "UTF-16"])
def test_a_clients_configuration(encoding):
    xml = f'<?xml version="1.0" encoding="{encoding}"?><configuration><property name="out" value="{NAME}"/>'
    assert read_request(Text(Id.CONFIG_TEXT, f"{xml}</configuration>".encode(encoding))) == {"out": NAME}
