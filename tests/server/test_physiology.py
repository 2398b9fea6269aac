"""Pulse and breathing: their removal, Siemens logs, and MRD waveforms."""

import logging
import struct

import numpy as np
import pytest

from exports import invoke
from knav import CleanResult, Readout, RoiResult
from knav.clean import CleanGadget, CleanSettings
from knav.clean.references import Recordings
from knav.errors import InputError
from knav.stream import Waveform
from knav_server.config import parse_config
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.formats.physio import load_log
from knav_server.formats.raw import open_raw
from knav_server.sources.replay import replay
from knav_sim.physio import Physio
from knav_sim.task import Response
from support import STILL, notices, table, told

TASK = Response("", (0, 0, 0), blocks=[(15, 15), (50, 15)])
REGION = '[[roi.regions]]\nname = "v"\ncenter_mm = [0, 60, 5]\nradius_mm = 9\n[clean]\n'


def cleaned(times_s, values, *, hz=None, logs=(), stamp_s=0.0, **settings):
    """`values`: (frames, regions). Gives the same in percent, and the notices."""
    gadget = CleanGadget(CleanSettings(**settings), logs=logs)
    found = [
        *gadget.on_readout(Readout(role="imaging", data=np.ones(0), k_per_m=np.ones(0), stamp_s=stamp_s))
    ]
    for index, (time_s, row) in enumerate(zip(times_s, values, strict=True)):
        found += gadget.on_result(told(STILL, time_s=time_s, hz=hz[index])) if hz is not None else ()
        found += gadget.on_result(RoiResult(scan_counter=index, time_s=time_s, values=dict(enumerate(row))))
    return np.array(
        [list(each.percent.values()) for each in found if isinstance(each, CleanResult)]
    ), notices(found)


def write_log(path, values, start_ms=0, step_ms=20):
    samples = " ".join(f"{value:.0f}" + " 5000" * (n % 50 == 7) for n, value in enumerate(values))
    stop_ms = (start_ms + step_ms * len(values)) % 86_400_000
    path.write_text(
        f"1 2 40 280 5002 LOGVERSION 102 6002 {samples} 5003\r\nECG  Freq Per: 0 0\r\n"
        f"LogStartMDHTime:  {start_ms}\r\nLogStopMDHTime:   {stop_ms}\r\n6003"
    )
    return path


def test_measured_rhythms_go_and_the_response_stays(data):
    logs = [load_log(data / f"physio/example_01.{kind}") for kind in ("puls", "resp")]
    assert [(log.kind, round(log.step_s, 4)) for log in logs] == [("pulse", 0.02), ("breathing", 0.02)]
    physio, times_s = Physio(logs), np.arange(0, 80, 0.06)
    task, chest = 100 * TASK.change(times_s), np.array([physio.chest(200 + s) for s in times_s])
    quiet = 100 + task + 0.05 * np.random.default_rng(0).normal(size=len(times_s))
    values = np.column_stack([quiet, quiet + [0.7 * sum(physio.in_brain(200 + s)) for s in times_s]])
    kept, _ = cleaned(times_s, values, physiology=False)
    found, said = cleaned(times_s, values, hz=chest)
    late = times_s > 30
    assert (found[late, 1] - kept[late, 0]).var() < 0.2 * (kept[late, 1] - kept[late, 0]).var()
    assert np.polyfit(task, found[:, 1], 1)[0] == pytest.approx(np.polyfit(task, kept[:, 0], 1)[0], rel=0.05)
    assert np.array_equal(found[:, 0], kept[:, 0]), "a region without them is left as it is"
    assert "navigator's frequency" in said
    assert "own spectra" in said


def test_a_response_is_not_delayed_by_the_removal_of_the_pulse():
    times_s = np.arange(0, 80, 0.1)
    task = 100 * TASK.change(times_s)
    values = 100 + task + np.outer([0, 1], np.sin(2 * np.pi * 1.1 * times_s))
    (quiet, found), late = cleaned(times_s, values.T)[0].T, times_s > 20
    assert (found - quiet)[late].std() < 0.05
    assert abs(np.polyfit(np.gradient(task, times_s)[late], (found - quiet)[late], 1)[0]) < 0.02


def test_a_log_serves_a_tr_that_aliases_the_pulse_and_must_be_of_this_scan():
    fine_s, times_s = np.arange(0, 600, 0.02), np.arange(0, 500, 1.0)
    beat = np.sin(2 * np.pi * 1.13 * fine_s + 3 * np.sin(fine_s / 7))
    log = Waveform("pulse", 86_390, 0.02, 2000 + 500 * beat)  # it runs across midnight
    values = 100 + np.interp(times_s + 30 - 0.3, fine_s, beat)[:, None]
    found, _ = cleaned(times_s, values, logs=[log], stamp_s=20.0)
    assert found[200:].var() < 0.05 * values.var()
    found, said = cleaned(times_s[:20], values[:20], logs=[log], stamp_s=3600.0)
    assert "is from 23:59:50 to 0:09:50, and the scan began at 1:00:00" in said


def test_regressors_are_means_over_lags_however_the_samples_come():
    values, whole, pieces = np.random.default_rng(1).normal(size=3000), Recordings(), Recordings()
    whole.add(Waveform("breathing", 0, 0.02, values))
    for start in range(0, 2800, 7):
        pieces.add(Waveform("breathing", 0.02 * start, 0.02, values[start : start + 9]))
    row = whole.regressors(50.01)
    np.testing.assert_allclose(pieces.regressors(50.01), row, atol=1e-9)
    expected = [values[2501 - b : 2501 - a].mean() - values[2001:2501].mean() for a, b in ((0, 3), (3, 10))]
    np.testing.assert_allclose(row[row != 0][:2], expected, atol=1e-9)
    assert not whole.regressors(62).any()


def test_waveforms_give_the_same_numbers_live_from_a_file_and_as_logs(serve, tmp_path):
    belt = write_log(
        tmp_path / "a.resp", 2000 + 900 * np.sin(np.arange(4000) / 17 + np.sin(np.arange(4000) / 90))
    )
    scan = [
        "--navigator",
        "none",
        "--coils",
        1,
        "--snr",
        200,
        "--tr-ms",
        300,
        "--repetitions",
        200,
        "--motion",
        "still",
    ]
    server = serve(REGION, reports=False)
    played = [
        "--connect",
        f"127.0.0.1:{server.port}",
        "--no-pace",
        "--no-follow",
        "--out",
        tmp_path / "scan.h5",
    ]
    invoke("simulate", *scan, "--effect", "breathing=0.02", "--physio", belt, *played)
    live = table(next((tmp_path / "live").glob("*/roi_clean.tsv")))["v_percent"]
    replay(tmp_path / "scan.h5", parse_config(REGION, tmp_path), tmp_path / "file", quiet=True)
    assert np.array_equal(table(tmp_path / "file/roi_clean.tsv")["v_percent"], live)
    invoke(
        "simulate",
        *scan,
        "--effect",
        "breathing=0.02",
        "--physio",
        belt,
        "--no-waveforms",
        "--out",
        tmp_path / "bare.h5",
    )
    steps = {}
    for name, more in (("none", ""), ("log", 'physio_logs = "a.resp"')):
        replay(tmp_path / "bare.h5", parse_config(REGION + more, tmp_path), tmp_path / name, quiet=True)
        steps[name] = np.diff(table(tmp_path / name / "roi_clean.tsv")["v_percent"][140:]).var()
    assert max(steps["log"], np.diff(live[140:]).var()) < 0.2 * steps["none"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:300], "cut short"),
        (lambda text: text.replace(" 5000 ", " x1 ", 1), "holds 'x1' among"),
        (lambda text: text.replace("MDHTime:   2000", "MDHTime:   90000"), "no PMU's rate"),
    ],
)
def test_a_damaged_log_is_refused(tmp_path, change, cause):
    path = write_log(tmp_path / "a.puls", np.arange(100))
    assert load_log(path).values.tolist() == list(range(100))
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"clean.physio_logs .*a.puls: .*{cause}"):
        parse_config(f'{REGION}physio_logs = ["a.puls"]', tmp_path)


BELT = np.rint(2000 + 900 * np.sin(np.arange(2000) / 170))
HARDWARE = "5002 uiHwRevisionPeru/ucHWRevLevel: 15, uiPartNbrPeruPub: 0 6002"


@pytest.fixture
def said(caplog):
    with caplog.at_level(logging.INFO, "knav"):
        yield caplog


def current_log(path, version, rows, lead, span_ms):
    """A log of VE or XA that stops at 10 s. `rows` has a column for each channel."""
    words = [f"{value:.0f}" + " 5000" * (n % 401 == 7) for n, value in enumerate(rows.ravel())]
    words.insert(len(words) // 2, "5002 cushionGain 4 6002")
    path.write_text(
        f"1 2 20 2 5002 LOGVERSION_{version} 6002 {'1500 ' * lead}{HARDWARE} {' '.join(words)} 5003\r\n"
        f"ECG  Freq Per: 0 0\r\nLogStartMDHTime: {10_000 - span_ms}\r\nLogStopMDHTime: 10000\r\n6003"
    )
    return path


@pytest.mark.parametrize(("lead", "span_ms"), [(200, 5500), (1000, 5500), (203, 5000), (0, 5000)])
@pytest.mark.parametrize("channel", [0, 2])
def test_the_five_channels_of_xa_are_told_apart(tmp_path, said, lead, span_ms, channel):
    rows = np.tile([2048.0, *[1 << 26] * 4], (len(BELT), 1))
    rows[:, channel] += BELT - 2048
    found = load_log(current_log(tmp_path / "a.RESP", "RESP   3", rows, lead, span_ms))
    assert found[:3] == ("breathing", 5.0, 0.0025)
    assert np.array_equal(found.values, rows[:, channel])
    assert ("the first that varies is used: BioMatrix 2" in said.text) == (channel == 2)


def test_a_log_of_ve_is_what_it_declares(tmp_path):
    found = load_log(current_log(tmp_path / "renamed.txt", "PULS   1", BELT, 200, 5500))
    assert found[:3] == ("pulse", 5.0, 0.0025)
    assert np.array_equal(found.values, BELT)
    with pytest.raises(InputError, match="do not fill its 5 channels"):
        load_log(current_log(tmp_path / "a.resp", "RESP   3", BELT[:-1], 0, 1000))


def tick_log(signal="RESP", first=34_559_000, lost=()):
    """CMRR's table, which by default runs across midnight."""
    rows = [
        f"{(first + 8 * n) % 34_560_000:13d} {signal:>8} {value:6.0f} {f' {signal}_TRIGGER' * (n % 90 == 3)}"
        for n, value in enumerate(BELT)
        if n not in lost
    ]
    head = f"LogVersion  = EJA_1\nLogDataType = {signal}\nSampleTime  = 8\n\n"
    return head + "ACQ_TIME_TICS  CHANNEL  VALUE  SIGNAL\n\n" + "\n".join(rows) + "\n\nUUID = 0-0\n"


@pytest.mark.parametrize(
    ("text", "kind", "notice"),
    [
        (tick_log(), "breathing", ""),
        (tick_log("PULS", lost=[5, 900, 901]), "pulse", ""),
        (tick_log(lost=range(502, 562)), "breathing", "has no samples for 1.2 s"),
        (tick_log() + "14399200  RE", "breathing", "was cut short"),
        (tick_log() + "34559000 RESP2 7\n34559008 RESP2 9\n", "breathing", "that varies is used: RESP"),
        (
            "Time_tics PULS Signal\n"
            + "".join(f"{34_559_000 + 8 * n} {v:.0f} 0\n" for n, v in enumerate(BELT)),
            "pulse",
            "",
        ),
    ],
    ids=["whole", "lost samples", "gap", "cut", "two channels", "AdvPhysio"],
)
def test_a_log_with_ticks_is_evenly_spaced_on_the_readouts_clock(tmp_path, said, text, kind, notice):
    (path := tmp_path / "Physio.log").write_text(text)
    found = load_log(path)
    assert found[:3] == (kind, 86_397.5, 0.02)
    np.testing.assert_allclose(found.values, BELT, atol=2)
    assert notice in said.text if notice else not said.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "is empty"),
        (tick_log("ECG"), "is a log of ECG"),
        ("LogDataType = ACQUISITION_INFO\n", "is a log of ACQUISITION_INFO"),
        ("1 2 5002 LOGVERSION_EXT 1 6002 0 1 5003", "is a log of EXT"),
        (tick_log(lost=range(2000)), "holds no samples"),
        (tick_log() + "14399200  RE\n", "line 2009 is no time, channel and value"),
        (tick_log(first=9000) + tick_log(first=0), "its times run backwards"),
        ("\0" * 128 + "DICM", "is DICOM; extract"),
        ("0.1\n0.2\n", "must be a Siemens log that ends in .puls or .resp, or"),
    ],
    ids=lambda value: value[:20],
)
def test_other_logs_are_refused_by_name(tmp_path, text, cause):
    (path := tmp_path / "Physio.log").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_log(path)


def pmu_packet(software, ticks, signals):
    """100 ms of each signal, by twixtools' names."""
    pmu = pytest.importorskip("twixtools.pmu")
    if software == "XA61":
        body = struct.pack("<HBBIQQIIQ", 1, 40, 0, 0, 2500 * ticks, 0, 100_000, 0, 0)
        for name, values in signals.items():
            code, count = pmu.pmu_magic_VA61[name.replace("RESP", "RESP CUSH")], len(values)
            body += struct.pack("<BBHHHIIddd", code, 4, 4, 4 * count, count, 100_000 // count, 0, 0, 2, -1)
            body += (values / 4096).astype("<f4").tobytes() + bytes(4)
        return body
    codes, is_xa = (pmu.pmu_magic_VA, 1) if software == "XA30" else (pmu.pmu_magic, 0)
    body = struct.pack("<4I", 0, ticks, 0, 1000 + (is_xa << 24))
    for name, values in signals.items():
        triggers = (1 - is_xa) * (values % 7 == 0) << 17
        body += (
            struct.pack("<II", codes[name], 1000 // len(values)) + (values + triggers).astype("<u4").tobytes()
        )
    return body + struct.pack("<I", codes["END"])


def write_dat(path, software, packets):
    """A Siemens file in which each SYNCDATA packet, a name and a body, is followed by a readout."""
    header = pytest.importorskip("twixtools.mdh_def").Scan_header
    protocol = (
        "### ASCCONV BEGIN ###\nsRXSPEC.alDwellTime[0] = 5000\nsKSpace.lBaseResolution = 8\n"
        "sTXSPEC.asNucleusInfo[0].lFrequency = 123000000\n"
        + "".join(
            f"sSliceArray.asSlice[0].d{key} = 200.0\n" for key in ("ReadoutFOV", "PhaseFOV", "Thickness")
        )
        + "### ASCCONV END ###\n"
    )
    buffers = {"Dicom": f'<ParamString."SoftwareVersions"> {{ "syngo MR {software}" }}', "MeasYaps": protocol}
    body = b"".join(f"{n}\0".encode() + struct.pack("<I", len(t)) + t.encode() for n, t in buffers.items())
    body = struct.pack("<II", 8 + len(body), 2) + body
    for name, packet in packets:
        packet = struct.pack("<I52s4x", len(packet), name) + packet + bytes(12)
        body += bytes(header(EvalInfoMask=1 << 5, FlagsAndDMALength=192 + len(packet))) + packet
        body += bytes(header(SamplesInScan=8, UsedChannels=1)) + bytes(32 + 64)
    body += bytes(header(EvalInfoMask=1))
    path.write_bytes(struct.pack("<4I2Q", 0, 1, 0, 0, 160, len(body)).ljust(160, b"\0") + body)
    return path


@pytest.mark.parametrize(
    ("software", "peer"), [("E11", "PMUblock"), ("XA30", "PMUblockVA"), ("XA61", "PMUblockVA61")]
)
def test_the_syncdata_of_a_dat_file_become_waveforms_and_the_rest_gets_a_notice(
    tmp_path, said, software, peer
):
    belt, pulse = BELT.astype(int)[:150:10].reshape(3, 5), np.arange(60).reshape(3, 20) ** 2
    bodies = [
        pmu_packet(
            software,
            9000 + 40 * n,
            {"ECG1": pulse[n], "PULS": pulse[n], "RESP": belt[n], "EXT1": np.ones(5, int)},
        )
        for n in range(3)
    ]
    others = [(b"PMULearnPhase", bodies[2]), (b"Trajectory", bytes(9)), (b"PMUData", bodies[0][:-30])]
    path = write_dat(tmp_path / "a.dat", software, [*((b"PMUData", body) for body in bodies), *others])
    with open_raw(path) as file:
        items = list(file.data())
    assert [isinstance(item, RawWaveform) for item in items] == [True, True, False] * 3 + [False] * 3
    blocks = [getattr(pytest.importorskip("twixtools.pmu"), peer)(body) for body in bodies]
    for number, name, step_us in (
        (1, "PULS", 5000),
        (2, "RESP CUSH" if software == "XA61" else "RESP", 20_000),
    ):
        found = [item for item in items if isinstance(item, RawWaveform) and item.head.waveform_id == number]
        assert [item.head.time_stamp for item in found] == [block.get_timestamp(name)[0] for block in blocks]
        assert {item.head.sample_time_us for item in found} == {step_us}
        ours, theirs = (
            np.hstack([item.data[0] for item in found]),
            np.hstack([b.signal[name] for b in blocks]),
        )
        np.testing.assert_allclose(
            (ours - ours.min()) / np.ptp(ours), (theirs - theirs.min()) / np.ptp(theirs), atol=1e-6
        )
    assert [message.rpartition("a.dat: ")[2] for message in said.messages] == [
        "1 SYNCDATA packet(s) named 'Trajectory' are not used",
        "1 SYNCDATA packet(s) that are damaged or of an unknown layout are not used",
        "of the PMU's signals in its SYNCDATA, these are not used: ECG",
    ]
