"""`knav sequence`: a site's limits, a design's spiral, a full disk, and raw data that come in segments."""

import errno
import json
import logging
import os
import re
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pypulseq as pp
import pytest
import typer
from matplotlib.figure import Figure
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from knav import InputError
from knav.pulseq.reading import timeline_of
from knav_server.commands import design, sequence
from knav_server.commands.sequence.asc import read_asc
from knav_server.config import load_config
from knav_server.formats.pulseq import read_sequence
from knav_server.sources.replay import replay
from knav_sim.pulseq.building import Request, build
from knav_sim.pulseq.stimulation import stimulation
from support import OBLIQUE, acquisition, blobs, header_xml, miss, pose, poses_of, signal, table, write_raw

SHORT = "--repetitions 3 --dummies 0"
QUICK = f"{SHORT} --navigator hemispheres"
COIL = "asGPAParameters[0].sGCParameters."


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, caplog):
    """Gives what a command prints, and its notices."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("knav"), "propagate", True)
    caplog.set_level(logging.INFO, "knav")

    def run(line, module=sequence):
        caplog.clear()
        (app := typer.Typer()).command()(module.command)
        app(line.split(), standalone_mode=False)
        return capsys.readouterr().out, caplog.text

    return run


def asc_lines(scale=1.0, prefix=""):
    """PyPulseq's example hardware, with its limits scaled."""
    lines = []
    for axis in "XYZ":
        coil = vars(getattr(safe_example_hw(), axis.lower()))
        for n in range(3):
            lines += [
                f"flGSWDTau{axis}[{n}] = {coil[f'tau{n + 1}']}",
                f"flGSWDA{axis}[{n}] = {coil[f'a{n + 1}']}",
            ]
        lines += [
            f"flGSWDStimulation{name}{axis} = {scale * coil['stim_limit']}" for name in ("Limit", "Threshold")
        ]
    return [prefix + line for line in lines]


def coil_lines():
    lines = [f"flGScaleFactor{a} = {getattr(safe_example_hw(), a.lower()).g_scale}" for a in "XYZ"]
    for n, (centre, width) in enumerate([(590, 100), (1140, 220), (0, 0)]):
        lines += [
            f"aflAcousticResonanceFrequency[{n}] = {centre}",
            f"aflAcousticResonanceBandwidth[{n}] = {width}",
        ]
    return [COIL + line for line in lines]


def write_asc(path, scale=1.0):
    Path(path).write_text("\n".join(asc_lines(scale) + coil_lines()))
    return Path(path)


def pypulseqs_percent(path, hardware):
    read = pp.Sequence()
    with warnings.catch_warnings(action="ignore"):
        read.read(path)
        return 100 * read.calculate_pns(hardware, do_plots=False)[1].max()


def percents(printed):
    return list(map(int, re.search(r"Nerve stimulation: +(\d+)%.* up to (\d+)%", printed).groups()))


def test_the_default_leaves_a_margin_and_says_what_to_check(run):
    printed, notices = run(f"--out a.seq {SHORT}")
    assert not notices
    assert percents(printed)[0] < 60 < percents(printed)[1] <= 80
    assert all(text in printed for text in ("only an example", "interpreter's version", "--format-1.4.1"))
    printed, notices = run(f"--out b.seq {QUICK}")
    assert percents(printed)[0] == pytest.approx(pypulseqs_percent("b.seq", safe_example_hw()), abs=1)
    assert percents(printed)[1] <= 80
    assert "over the limit" in run(f"--out c.seq {QUICK} --max-gradient-mt-m 80 --max-slew-t-m-s 200")[1]


def test_the_stretch_that_is_checked_stimulates_as_much_as_the_whole_sequence():
    """With a navigator so weak that the scout decides."""
    built = build(Request(navigator_only=True, navigator_samples=260, repetitions=2, dummies=0))
    shots = timeline_of(built.sequence).shots
    moments = [shot.moments_per_m(np.arange(round(shot.duration_s / 1e-5) + 1) * 1e-5) for shot in shots]
    whole = np.vstack([np.diff(each, axis=0) for each in moments]) / 1e-5 / 42.576e6
    found, expected = (
        stimulation(each, 1e-5, safe_example_hw()) for each in (built.strongest_t_per_m(), whole)
    )
    assert found == pytest.approx(expected, abs=0.5)
    scout = stimulation(whole[: round(built.scout_s / 1e-5)], 1e-5, safe_example_hw())
    assert scout.turned == pytest.approx(found.turned, abs=0.5)


def test_a_sites_limit_weakens_the_gradients_or_refuses(run):
    write_asc("weak.asc", 0.7), write_asc("hopeless.asc", 0.1)
    printed, notices = run(f"--out a.seq {QUICK} --tr-ms 80 --asc weak.asc")
    assert re.search(r"would reach 1\d\d% of the limit of weak.asc, so the sequence keeps to", notices)
    assert 75 < percents(printed)[1] <= 85
    assert percents(printed)[0] == pytest.approx(pypulseqs_percent("a.seq", "weak.asc"), abs=1)
    assert "540-640 Hz, 1030-1250 Hz" in printed
    assert re.search(r"^Vendor: +Siemens", printed, re.M)
    with pytest.raises(
        InputError, match=r"reaches \d+% of the limit of hopeless.asc .* --max-pns-percent is 85"
    ):
        run(f"--out b.seq {QUICK} --asc hopeless.asc")
    assert not list(Path().glob("b.*"))
    assert "over the limit of weak.asc" in run(f"--out b.seq {QUICK} --asc weak.asc --max-pns-percent 200")[1]


def test_an_asc_file_is_read_as_pypulseq_reads_it_and_in_the_layout_of_newer_systems(tmp_path):
    old = write_asc(tmp_path / "old.asc")
    parsed = readasc(str(old))[0]
    main = ["### ASCCONV BEGIN ###", "ucFlag = 0x1", 'tName = "Ä"', "$INCLUDE safe.asc", *coil_lines()]
    (tmp_path / "new.asc").write_bytes("\r\n".join(f"{line}\t# remark" for line in main).encode("latin-1"))
    models = asc_lines(1, "GradPatSup.Phys.PNS.") + asc_lines(3, "GradPatSup.Phys.CarNS.")
    (tmp_path / "safe.asc").write_text("\n".join([*models, "$INCLUDE new.asc"]))
    (tmp_path / "named.asc").write_text("\n".join(coil_lines()))
    (tmp_path / "named_GSWD_SAFETY.asc").write_text("\n".join(models))
    for name in ("old", "named", "new"):
        site = read_asc(tmp_path / f"{name}.asc")
        for axis in "xyz":
            assert (
                vars(getattr(site.models["Nerve"], axis)).items()
                <= vars(getattr(asc_to_hw(parsed), axis)).items()
            )
        assert [{"frequency": (a + b) / 2, "bandwidth": b - a} for a, b in site.resonances] == (
            asc_to_acoustic_resonances(parsed)
        )
    assert site.models["Cardiac"].y.stim_limit == 45


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("flGSWDTauY[1]", "other", r"has no flGSWDTauY\[1\]"),
        ("LimitZ = 25.0", "LimitZ = 0", "LimitZ must be a positive number, not '0'"),
        ("LimitZ = 25.0", "LimitZ = 25,0", "not '25,0'"),
        ("flGSWDAX[0] = 0.4", "flGSWDAX[0] = 0.9", "must add up to 1"),
        ("Bandwidth[1]", "other", r"has no .*Bandwidth\[1\]"),
        (
            "flGSWDTauX[0]",
            "$INCLUDE gone.asc\nflGSWDTauX[0]",
            r"gone.asc: No such file .*site.asc includes it",
        ),
    ],
)
def test_a_bad_asc_file_is_refused_by_its_key(tmp_path, old, new, said):
    path = write_asc(tmp_path / "site.asc")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        read_asc(path)


def test_a_band_that_cannot_be_avoided_is_named(run):
    with pytest.raises(InputError, match="navigator cannot turn outside the forbidden 500-2000 Hz"):
        run(f"--out a.seq {SHORT} --forbidden-hz 500-2000")
    for text in ("600", "640-540", "0.5-0.6"):
        with pytest.raises(InputError, match=f"--forbidden-hz: '{text}' must be LOW-HIGH"):
            run(f"--out a.seq --forbidden-hz {text}")
    notices = run(f"--out a.seq {QUICK} --forbidden-hz 200-300,1700-2000 --forbidden-hz 4000-5000")[1]
    assert re.search(r"navigator is strongest at 18\d\d Hz, in the forbidden band of 1700-2000 Hz", notices)
    assert "spiral" not in notices


def test_raw_data_in_the_interpreters_segments_replay_as_whole_readouts(run, tmp_path):
    """As in measured data: each segment has its own counter and time stamp, and is counted by `set`."""
    notices = run(f"--out a.seq {QUICK} --format-1.4.1 --navigator-samples 1256 --spiral-samples 3628")[1]
    assert re.search(r"navigator has \d+ samples, not 1256(.|\n)*spiral has \d+ samples, not 3628", notices)
    length = int(re.search(r"MaxAdcSegmentLength (\d+)", Path("a.seq").read_text())[1])
    heads, events = (
        [pose(), pose((2, 0, 1), (1, 0, -2)), pose((0, -3, 0))],
        read_sequence(Path("a.seq")).events,
    )
    for name, most in (("whole", 9999), ("cut", length)):
        items = []
        for event in events:
            noise = np.random.default_rng(0).normal(size=(1, len(event.k_per_m)))
            data = (
                noise
                if event.kind == "noise"
                else signal(blobs, event.k_per_m, heads[event.repetition], OBLIQUE)
            )
            for number, piece in enumerate(np.split(data, max(1, data.shape[1] // most), axis=1)):
                stamp = 9000 + round((event.start_s + number * most * event.dwell_s) / 0.0025)
                fields = {"scan_counter": len(items) + 1, "acquisition_time_stamp": stamp}
                items.append(acquisition(piece, frame=OBLIQUE, idx={"set": number}, **fields))
        write_raw(tmp_path / f"{name}.h5", header_xml(segments=1), items)
        replay(tmp_path / f"{name}.h5", load_config("a.toml"), tmp_path / name, quiet=True)
    assert len(items) >= 8 + 3 * (2 * 2 + 4)
    found = poses_of(table(tmp_path / "cut/motion.tsv"))
    assert max(max(miss(*pair)) for pair in zip(found, heads, strict=True)) < 0.02
    whole, cut = (table(tmp_path / name / "roi.tsv")["visual"] for name in ("whole", "cut"))
    assert len(cut) == 3
    np.testing.assert_allclose(cut, whole, equal_nan=False)


def test_a_designed_spiral_keeps_its_region_its_fov_and_its_duration(run, tmp_path):
    labels = np.zeros((40, 40, 3), np.int16)
    labels[5:15, 10:16], labels[25:30, 25:30] = 7, 2
    nibabel.save(nibabel.Nifti1Image(labels, np.diag([3.0, 3, 3, 1])), "atlas.nii")
    Path("my.toml").write_text(
        '[roi]\nmatrix = 32\n[[roi.regions]]\nname = "ä"\nmask = "atlas.nii"\neach_label = true'
    )
    run("--config my.toml --region ä_7 --samples 1001 --dwell-us 6 --fov-mm 220 --out d", design)
    designed = np.load("d/spiral.npy")
    for name, more in (("a", "--format-1.4.1"), ("b", "--vendor ge")):
        assert not run(f"--out s/{name}.seq {QUICK} --spiral d/spiral.npy {more}")[1]
        timeline, roi = read_sequence(Path(f"s/{name}.seq")), load_config(f"s/{name}.toml").roi
        played = timeline.events[-1]
        assert (len(played.k_per_m) * played.dwell_s, timeline.fov_mm[0]) == pytest.approx(
            (6e-3, 220), rel=0.02
        )
        same_times = np.linspace(0, len(designed) - 1, len(played.k_per_m)).round().astype(int)
        assert np.abs(played.k_per_m - designed[same_times]).max() < 1000 / 220 / 2
        (region,) = roi.regions
        assert (roi.matrix, region.name, region.labels) == (32, "ä_7", [7])
        assert Path(region.mask).samefile("atlas.nii")

    notices = run(f"--out c.seq {QUICK} --spiral d/spiral.npy --fov-mm 200 --tr-ms 56.5")[1]
    assert read_sequence(Path("c.seq")).fov_mm[0] == 200
    needed = re.search(r"designed for 6.0 ms: that takes (--tr-ms \d+)", notices)[1]
    figures = json.loads(Path("d/design.json").read_text())
    for number, (changes, said) in enumerate(
        [({"roi": None}, "names its region, 'ä_7'"), ({"samples": 5}, "another")]
    ):
        Path("d/design.json").write_text(json.dumps(figures | changes))
        (notice,) = run(f"--out e{number}.seq {QUICK} --spiral d/spiral.npy {needed}")[1].splitlines()
        assert said in notice
    Path("d/design.json").write_text(json.dumps(figures | {"dwell_us": "slow"}))
    with pytest.raises(InputError, match=r"design\.json: is not as knav design writes it \(dwell_us"):
        run(f"--out f.seq {QUICK} --spiral d/spiral.npy")


@pytest.mark.parametrize(
    "failing", [(pp.Sequence, "write"), (Figure, "savefig"), (os, "fsync"), (Path, "replace")]
)
def test_a_full_disk_leaves_nothing_and_a_retry_works(run, monkeypatch, failing):
    real = getattr(*failing)

    def full(*arguments, **options):
        real(*arguments, **options)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(*failing, full)
        with pytest.raises(InputError, match=r"a\.seq: cannot be written \(No space"):
            run(f"--out s/a.seq {QUICK}")
    assert not list(Path("s").iterdir())
    run(f"--out s/a.seq {QUICK}")
    assert sorted(path.name for path in Path("s").iterdir()) == ["a.png", "a.seq", "a.toml"]


def test_the_volume_has_its_own_defaults_and_takes_what_is_given(run):
    printed, notices = run("--out a.seq --readout volume --repetitions 2")
    assert not notices
    assert percents(printed)[1] <= 80
    assert re.search(r"334 dummies and 2 TRs of 60 ms(.|\n)*in 2\d\.\d ms, at a TE of 20 ms", printed)
    assert Path("a.toml").read_text().endswith("radius_mm = 10.0\n")
    printed = run(
        f"--out b.seq {QUICK} --readout volume --thickness-mm 120 --te-ms 30 --matrix 24 --tr-ms 80"
    )[0]
    assert re.search(r"TE of 30 ms\n.*slab of 120 mm at 10.0 mm", printed)
    for options, said in (
        ("--readout volume --te-ms 10", r"TE of 10 ms is too short.* take 1\d"),
        ("--readout volume --tr-ms 40", r"TR of 40 ms is too short.* must be \d\d"),
        ("--readout volume --thickness-mm 10", "too thin for a volume"),
        ("--readout volume --navigator-only", "--navigator-only does not apply to --readout volume"),
        ("--b0 7", "--b0 does not apply to --readout slice"),
        ("--readout volume --offset-mm 5", "--offset-mm does not apply to --readout volume"),
        ("--slices 3 --tr-ms 100", r"each of the 3 spirals .* must be 1\d\d"),
        ("--slices 60", "put a slice 303.85 mm from the centre"),
    ):
        with pytest.raises(InputError, match=said):
            run(f"--out c.seq {QUICK} {options}")
