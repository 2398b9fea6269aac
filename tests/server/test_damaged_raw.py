"""Cut and mutated raw data give a result or one InputError, in bounded memory. And Siemens files."""

import logging
import struct
import tracemalloc
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from knav import InputError
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import MOST_BYTES, Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.formats.raw import open_raw
from knav_server.intake.clock import Clock
from knav_server.intake.images import to_image
from knav_server.intake.readouts import Intake
from knav_sim.trajectories import hemispheres, spiral
from support import OBLIQUE, acquisition, header_xml, message, stream, write_raw

EXTREMES = (b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4), b"\0\0\xc0\x7f", b"\0\0\x80\x7f", b"\xff" * 8)
WORDS = ("nan", "-1", "1e999", "9" * 5000, "", "<", "&#0;", "&x;", "<x/>", "0x10", "²", "<![CDATA[")
META = ismrmrd.Meta(ImageRowDir=["-1", "0", "0"], ImageColumnDir=["0", "1", "0"], RescaleSlope="2")
PROTOCOL = """### ASCCONV BEGIN ###
sRXSPEC.alDwellTime[0] = 5000
sTXSPEC.asNucleusInfo[0].lFrequency = 123000000
sKSpace.lBaseResolution = 8
sSliceArray.asSlice[0].dReadoutFOV = 240.0
sSliceArray.asSlice[0].dPhaseFOV = 200.0
sSliceArray.asSlice[0].dThickness = 5.0
### ASCCONV END ###
"""
DICOM = '<ParamLong."lGlobalTablePosSag"> { } <ParamLong."lGlobalTablePosTra">  { -40  }'
SAMPLES = np.arange(32, dtype=np.float32).view(np.complex64).reshape(2, 8)


def mutated(whole, count, first=0):
    random = np.random.default_rng(15)
    for _ in range(count):
        data, kind = bytearray(whole), random.integers(4)
        for at in random.integers(first, len(whole), random.integers(1, 4)):
            if kind == 0:
                del data[at:]
            elif kind == 1:
                del data[at : at + random.integers(1, 9)]
            else:
                new = random.bytes(1) if kind == 2 else EXTREMES[random.integers(len(EXTREMES))]
                data[at : at + len(new)] = new
        yield bytes(data)


def reworded(text, count):
    """With other words between the tags."""
    random, parts = np.random.default_rng(16), text.split(">")
    for _ in range(count):
        changed, at = parts.copy(), random.integers(len(parts))
        changed[at] = WORDS[random.integers(len(WORDS))] + "<" + parts[at].partition("<")[2]
        yield ">".join(changed)


@contextmanager
def within(most_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


def read(path):
    with open_raw(path, images=True) as file:
        intake = Intake(parse_header(file.xml), InputSettings(), {"navigator", "imaging"}, lambda _: None)
        takers = {Acquisition: intake.readout, RawImage: intake.image, RawWaveform: intake.waveform}
        return [takers[type(item)](item) for item in file.data()]


def survive(work, inputs):
    """Both outcomes must occur, or the mutations test nothing."""
    outcomes = set()
    with within(2 * MOST_BYTES):
        for each in inputs:
            try:
                work(each)
                outcomes.add("result")
            except InputError as error:
                outcomes.add("message" if len(str(error)) < 600 else str(error))
    assert outcomes == {"result", "message"}


def survive_as_file(path, inputs):
    survive(lambda data: (path.write_bytes(data), read(path)), inputs)


def items():
    sphere, flat = hemispheres(30, 700)[0][::50], spiral(240, 24, 1200)[::100]
    return [acquisition(np.ones((1, len(k))), k, OBLIQUE, flags) for k, flags in ((sphere, [23]), (flat, []))]


def image(stamp=0):
    made = ismrmrd.Image.from_array(
        np.ones((1, 1, 3, 4), np.float32), transpose=False, acquisition_time_stamp=stamp
    )
    made.attribute_string = META.serialize()
    return made


def twix(masks=(0, 0, 0), *, vb=False):
    mdh_def = pytest.importorskip("twixtools.mdh_def")
    named = {"Config": "", "Dicom": DICOM, "MeasYaps": PROTOCOL}
    body = b"".join(
        f"{n}\0".encode() + struct.pack("<I", len(text)) + text.encode() for n, text in named.items()
    )
    body = struct.pack("<II", 8 + len(body), len(named)) + body
    for count, mask in enumerate([*masks, 1]):
        mdh = (mdh_def.VB17_header if vb else mdh_def.Scan_header)(
            ScanCounter=count + 1, SamplesInScan=8, UsedChannels=2, EvalInfoMask=mask
        )
        mdh.Counter.Lin, mdh.Counter.Idb, mdh.CutOff.Pre, mdh.CutOff.Post = count, 6, 2, 1
        mdh.SliceData.Quaternion[0] = 1
        body += bytes(mdh) * (not vb) + b"".join(
            (bytes(mdh) if vb else bytes(32)) + c.tobytes() for c in SAMPLES
        )
    return body if vb else struct.pack("<IIIIQQ", 0, 1, 0, 0, 160, len(body)).ljust(160, b"\0") + body


def test_streams(tmp_path):
    waveform = ismrmrd.Waveform.from_array(np.ones((1, 4), np.uint32))
    others = b"\xfe\x03" + image().to_bytes() + b"\x02\x04" + waveform.to_bytes() + message(5, "text")
    whole = stream(header_xml(), items())[1026:-2] + others + b"\4\0"
    survive_as_file(tmp_path / "raw.mrd", [*mutated(whole, 50), *mutated(whole, 250, len(header_xml()))])


def test_hdf5_files(tmp_path):
    path = write_raw(tmp_path / "raw.h5", header_xml(), items())
    with ismrmrd.Dataset(str(path)) as file:
        for stamp in (1, 2):
            file.append_image("images", image(stamp))
    survive_as_file(path, mutated(path.read_bytes(), 100))


@pytest.mark.parametrize("vb", [False, True])
def test_siemens_files(vb, tmp_path):
    survive_as_file(tmp_path / "raw.dat", mutated(twix(vb=vb), 70))


def test_headers():
    whole = header_xml()
    survive(parse_header, [*reworded(whole, 300), *mutated(whole.encode(), 300)])


def test_meta_attributes():
    made, whole = image(), META.serialize()
    texts = [*reworded(whole, 200), *(data.decode("latin-1") for data in mutated(whole.encode(), 200))]
    survive(lambda text: to_image(RawImage(made.getHead(), text, made.data), Clock(1)), texts)


@pytest.mark.parametrize(
    ("start", "inner", "times", "said"),
    [
        ('<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>', "&b;", 1, "entities"),
        ("", "<a>" * 1000 + "</a>" * 1000, 100, "nested"),
        ("", "<a>", 1_000_000, "elements"),
        ("", "<a/>", 300_000, "elements"),
        ("", "<encoding/>", 2000, "encoding spaces"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_xml_that_would_grow_is_refused(start, inner, times, said):
    with within(MOST_BYTES), pytest.raises(InputError, match=said):
        parse_header(f"{start}<ismrmrdHeader>{inner * times}</ismrmrdHeader>")


@pytest.mark.parametrize(("name", "shape"), [("data", (10**12,)), ("images/header", (10**12,))])
def test_datasets_that_claim_terabytes(name, shape, tmp_path):
    path = write_raw(tmp_path / "raw.h5", header_xml(), items())
    with ismrmrd.Dataset(str(path)) as file:
        file.append_image("images", image())
    with h5py.File(path, "a") as file:
        file["dataset"][name].resize(shape)
    with pytest.raises(InputError, match="more than it has bytes"):
        read(path)


def test_a_heap_on_which_hdf5_would_loop(tmp_path):
    whole = bytearray((path := write_raw(tmp_path / "raw.h5", header_xml(), items())).read_bytes())
    first = whole.index(b"GCOL") + 16
    whole[first : first + 16] = bytes(16)
    path.write_bytes(whole)
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("length", [len(header_xml()), 154])
def test_an_hdf5_length_that_claims_a_gigabyte(length, tmp_path):
    whole = (
        path := write_raw(tmp_path / "raw.h5", header_xml(), [acquisition(np.ones((1, 77)))])
    ).read_bytes()
    heap = whole.index(b"GCOL")
    path.write_bytes(whole.replace(struct.pack("<IQ", length, heap), struct.pack("<IQ", 2**28, heap)))
    with pytest.raises(InputError, match="claims 268435456 values"):
        read(path)


def test_joined_streams_are_not_read_as_one_in_silence(tmp_path, caplog):
    whole, path = stream(header_xml(), items()), tmp_path / "raw.mrd"
    path.write_bytes(whole[:-2] + whole)
    with pytest.raises(InputError, match="second header"):
        read(path)
    path.write_bytes(whole + whole)
    with caplog.at_level(logging.INFO, "knav"):
        assert len(read(path)) == 2
    assert "after its close" in caplog.text


@pytest.mark.parametrize("vb", [False, True])
def test_a_siemens_file_has_the_converters_flags_cut_offs_and_table(vb, tmp_path):
    flags = {
        10: [29],
        11: [14, 25],
        14: [30],
        15: [31],
        22: [20],
        24: [22],
        28: [7],
        29: [8],
        46: [25],
        51: [27],
    }
    (path := tmp_path / "raw.dat").write_bytes(twix([*(1 << bit for bit in flags), 3 << 22], vb=vb))
    with open_raw(path) as file:
        header, found = parse_header(file.xml), list(file)
    assert [[n + 1 for n in range(64) if item.head.flags >> n & 1] for item in found] == [
        *flags.values(),
        [21],
    ]
    assert (header.table_mm, found[0].head.idx.user[1]) == ((0, 0, -40), 6)
    first = read(path)[0]
    assert first.role == "imaging"
    np.testing.assert_array_equal(first.data, SAMPLES[:, 2:7])


def test_a_cut_siemens_file_gives_its_whole_readouts_once(tmp_path, caplog):
    (path := tmp_path / "raw.dat").write_bytes(twix()[:-400])
    with caplog.at_level(logging.INFO, "knav"):
        assert [readout.scan_counter for readout in read(path)] == [1, 2]
    assert "cut short" in caplog.text


def test_measured_siemens_files_read_as_with_twixtools(data):
    twixtools = pytest.importorskip("twixtools")
    with open_raw(data / "twix/gre.dat") as file:
        ours = list(file)
    blocks = twixtools.read_twix(
        str(data / "twix/gre.dat"), parse_prot=False, parse_pmu=False, parse_geometry=False, verbose=False
    )[-1]["mdb"]
    np.testing.assert_array_equal([item.data for item in ours], [block.data for block in blocks])
