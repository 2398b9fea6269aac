"""Pulse and breathing: their removal, Siemens logs, and MRD waveforms."""

import numpy as np
import pytest

from exports import invoke
from knav import CleanResult, Readout, RoiResult
from knav.clean import CleanGadget, CleanSettings
from knav.clean.references import Recordings
from knav.errors import InputError
from knav.stream import Waveform
from knav_server.config import parse_config
from knav_server.formats.physio import load_log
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
