"""The timing in an export, by the BIDS specification: echoes, volumes, onsets and phase encoding."""

import json
import logging

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor

from exports import bids_errors, export, invoke, results
from knav import RoiResult
from knav_server.config import parse_config
from knav_server.sources.replay import replay
from stock import element
from support import OBLIQUE, acquisition, ball, pose, signal, told, write_raw

SIZE, FOV_MM, SPACING_S = 16, 160, 1e-3
CLUSTERS_S = [0, 2, 4, 14, 16, 18, 28, 30, 32]
EVENT = "[clean]\nevents = [{onset = 1, duration = 1}]\n"
SPOT = "[[roi.regions]]\nname = 'spot'\ncenter_mm = [8, -12, 15]\nradius_mm = 40\n"


def header(echoes_ms=(30,), trajectory="cartesian", vendor="SIEMENS", step=1, etl=0, **counts):
    box = {"matrixSize": {"x": SIZE, "y": SIZE, "z": 1}, "fieldOfView_mm": {"x": FOV_MM, "y": FOV_MM, "z": 5}}
    limits = {name: {"minimum": 0, "maximum": count - 1} for name, count in counts.items()}
    space = {
        "encodedSpace": box,
        "reconSpace": box,
        "encodingLimits": {"kspace_encoding_step_1": {"maximum": SIZE - 1, "center": SIZE // 2}, **limits},
        "trajectory": trajectory,
        "trajectoryDescription": {"userParameterLong": {"name": "etl", "value": etl}},
        "parallelImaging": {"accelerationFactor": {"kspace_encoding_step_1": step}},
    }
    times = "".join(element("TE", ms) for ms in echoes_ms) + element("echo_spacing", 1000 * SPACING_S)
    parts = {"acquisitionSystemInformation": {"systemVendor": vendor}, "encoding": space}
    return element("ismrmrdHeader", parts | {"sequenceParameters": element("TR", 2000) + times})


def frame(start_s, lines=range(SIZE), line_s=0.0, level=1.0, **counters):
    """The lines of a ball in the middle of a slice."""
    items, place = [], OBLIQUE @ pose(mm=(0, 0, 5 * counters.get("slice", 0)))
    for rank, line in enumerate(lines):
        k = np.column_stack([np.arange(SIZE), np.full(SIZE, line)]) - SIZE // 2
        data = level * signal(lambda k: ball(k, place.translation_mm, 25), 1000 * k / FOV_MM, frame=place)
        stamp, flags = 4000 + round(400 * (start_s + rank * line_s)), (8,) * (rank == len(lines) - 1)
        fields = {"acquisition_time_stamp": stamp, "sample_time_us": 10, "center_sample": SIZE // 2}
        items.append(
            acquisition(data, None, place, flags, {"kspace_encode_step_1": line, **counters}, **fields)
        )
    return items


def replayed(folder, xml, frames, toml="", conjugate=False):
    items = [item for each in frames for item in each]
    for counter, item in enumerate(items, 1):
        item.scan_counter = counter
    config = parse_config(f"[input]\nconjugate = {str(conjugate).lower()}\n[images]\n{toml}", folder.parent)
    replay(write_raw(folder.with_suffix(".h5"), xml, items), config, folder, quiet=True)
    return folder


def bolds(dataset):
    """Each series' sidecar and voxels, by its entities after the task."""
    return {
        path.name[14:-10]: (
            json.loads(path.read_text()),
            nibabel.load(path.with_suffix(".nii.gz")).get_fdata(),
        )
        for path in sorted(dataset.glob("sub-01/func/*_bold.json"))
    }


def test_echoes_are_numbered_by_their_times_within_each_acquisition(tmp_path, caplog):
    caplog.set_level(logging.INFO, "knav")
    frames = [
        frame(2 * n + kind / 2, level=(1 + kind) * level, repetition=n, set=kind, contrast=contrast)
        for n in range(2)
        for kind in range(2)
        for contrast, level in enumerate((3, 1))
    ]
    scan = replayed(tmp_path / "scan", header((12, 31.5), contrast=2, set=2), frames, EVENT + SPOT)
    found = bolds(out := export(tmp_path / "bids", scan))
    unit = found["run-01_echo-2"][1].max()
    assert {name: (facts["EchoTime"], round(data.max() / unit)) for name, (facts, data) in found.items()} == {
        "run-01_echo-1": (0.012, 3),
        "run-01_echo-2": (0.0315, 1),
        "acq-series3_run-01_echo-1": (0.012, 6),
        "acq-series3_run-01_echo-2": (0.0315, 2),
    }
    assert not any(
        "PhaseEncodingDirection" in facts or "TotalReadoutTime" in facts for facts, _ in found.values()
    )
    assert pd.read_table(out / "sub-01/func/sub-01_task-t_run-01_events.tsv").onset.tolist() == [1]
    assert "acq-series3 begins at 0.5 s on the axis of the run's onsets" in caplog.text
    assert bids_errors(out) == []


@pytest.mark.parametrize(
    ("echoes_ms", "stated"), [((), [None] * 2), ((20,), [None, 0.02]), ((20, 20), [0.02] * 2)]
)
def test_contrasts_without_echo_times_of_their_own_are_no_echoes(tmp_path, echoes_ms, stated):
    frames = [frame(2 * n, repetition=n, contrast=contrast) for n in range(2) for contrast in range(2)]
    found = bolds(
        export(tmp_path / "bids", replayed(tmp_path / "scan", header(echoes_ms, contrast=2), frames))
    )
    assert list(found) == ["acq-series2_run-01", "run-01"]
    assert [facts.get("EchoTime") for facts, _ in found.values()] == stated


@pytest.mark.parametrize(
    ("starts_s", "counters", "slices"),
    [
        (CLUSTERS_S, range(9), 2),
        (CLUSTERS_S, [0] * 9, 1),
        ([0, 2.1, 3.9, 6.2, 8], range(5), 1),
        ([0, 2, 4, 16, 28], [0, 1, 2, 4, 5], 1),
    ],
    ids=["clustered", "without a counter", "gated", "with a loss too"],
)
def test_volumes_at_no_constant_rate_keep_their_times(tmp_path, caplog, starts_s, counters, slices):
    frames = [
        frame(start_s + index / 2, level=1 + n, repetition=counter, slice=index)
        for n, (start_s, counter) in enumerate(zip(starts_s, counters, strict=True))
        for index in range(slices)
    ]
    with caplog.at_level(logging.INFO, "knav"):
        scan = replayed(tmp_path / "scan", header(slice=slices), frames)
    assert "with no constant TR" in caplog.text
    assert json.loads((scan / "images.json").read_text())["RepetitionTime"] is None
    assert nibabel.load(scan / "images.nii.gz").header.get_xyzt_units()[1] == "unknown"
    ((facts, data),) = bolds(out := export(tmp_path / "bids", scan)).values()
    assert facts["VolumeTiming"] == pytest.approx(starts_s)
    assert "RepetitionTime" not in facts
    assert facts.get("SliceTiming", [0]) == [0, 0.5][:slices]
    assert data.max(axis=(0, 1, 2)) / data[..., 0].max() == pytest.approx(
        1 + np.arange(len(starts_s)), rel=1e-4
    )
    if starts_s == CLUSTERS_S:
        assert bids_errors(out) == []


@pytest.mark.parametrize(
    ("ticks", "counters", "filled"),
    [
        ([0, 1, 2, 4, 5], [0, 1, 2, 4, 5], [3]),
        ([0, 2, 3, 4, 5], [0, 2, 3, 4, 5], [1]),
        (range(5), [0, 1, 2, 7, 8], []),
    ],
    ids=["lost", "lost at once", "only the counter jumps"],
)
def test_a_volume_is_filled_only_if_counter_and_clock_both_skip_it(tmp_path, ticks, counters, filled):
    frames = [frame(2 * tick, repetition=counter) for tick, counter in zip(ticks, counters, strict=True)]
    ((facts, data),) = bolds(
        export(tmp_path / "bids", replayed(tmp_path / "scan", header(), frames))
    ).values()
    assert (facts["RepetitionTime"], facts["VolumesFilledWithMean"]) == (2, filled)
    assert data.shape[3] == 5 + len(filled)


@pytest.mark.parametrize("damaged", [0, 2])
def test_a_lost_first_slice_moves_neither_the_tr_nor_the_onsets(tmp_path, damaged):
    frames = [frame(2 * n + index / 2, repetition=n, slice=index) for n in range(4) for index in range(2)]
    del frames[2 * damaged]
    scan = replayed(tmp_path / "scan", header(slice=2), frames, EVENT + SPOT)
    ((facts, _),) = bolds(out := export(tmp_path / "bids", scan)).values()
    assert (facts["RepetitionTime"], facts["VolumesFilledWithMean"]) == (2, [damaged])
    assert nibabel.load(scan / "images.nii.gz").header.get_zooms()[3] == 2
    # The configured onset counts from the first readout that came.
    assert pd.read_table(next(out.rglob("*_events.tsv"))).onset[0] == (1 if damaged else 1.5)


def test_a_sparse_scans_map_and_confounds_are_at_its_true_times(tmp_path):
    ticks = [7 * cluster + n for cluster in range(30) for n in range(3)]
    onsets, random = np.arange(8, 400, 28), np.random.default_rng(0)
    response = compute_regressor([onsets, 0 * onsets + 4, 0 * onsets + 1], "spm", 2.0 * np.arange(210))[0][
        ticks, 0
    ]
    data = random.normal(100, 0.3, (4, 4, 1, 90))
    data[1, 2, 0] += 5 * response
    toml = f"[clean]\nevents = [{', '.join(f'{{onset = {onset}, duration = 4}}' for onset in onsets)}]"
    items = [told(pose(mm=(n, 0, 0)), time_s=2.0 * n) for n in range(210)]
    scan = results(tmp_path / "scan", toml, images=[data], ticks=ticks, items=items)
    invoke("activation", scan, "--no-motion")
    assert nibabel.load(scan / "activation_percent.nii.gz").get_fdata()[1, 2, 0] == pytest.approx(5, abs=0.3)
    confounds = next(export(tmp_path / "bids", scan).rglob("*_desc-confounds_timeseries.tsv"))
    assert pd.read_table(confounds).trans_x.tolist() == ticks
    assert "SamplingFrequency" not in json.loads(confounds.with_suffix(".json").read_text())


def test_a_gated_regions_signal_gets_its_times_and_no_rate(tmp_path):
    times_s = [0, 2.1, 3.9, 6.2, 8]
    items = [RoiResult(scan_counter=n, time_s=time_s, values={"v1": 1.0}) for n, time_s in enumerate(times_s)]
    out = export(tmp_path / "bids", results(tmp_path / "scan", items=items))
    assert pd.read_table(next(out.rglob("*_desc-roi_timeseries.tsv"))).time_s.tolist() == times_s
    assert not list(out.rglob("*_physio.json"))


def test_onsets_count_from_the_first_readout_and_not_from_the_centre_of_k_space(tmp_path):
    frames = [frame(start_s, line_s=0.1, repetition=n) for n, start_s in enumerate((0, 2, 7))]
    out = export(tmp_path / "bids", replayed(tmp_path / "scan", header(), frames, EVENT + SPOT))
    assert pd.read_table(next(out.rglob("*_events.tsv"))).onset.tolist() == [1]
    ((facts, _),) = bolds(out).values()
    assert facts["FrameAcquisitionDuration"] == pytest.approx(1.5 + SIZE * 1e-5)
    assert json.loads(next(out.rglob("*_desc-preproc_bold.json")).read_text())["StartTime"] == 0.8
    assert bids_errors(out) == []


def in_a_higher_field(lines, higher_hz, *, conjugate):
    """Single-shot EPI. A spin's phase falls as its field rises, by gradient and off-resonance alike."""
    frames = [frame(2 * n, lines, SPACING_S, repetition=n) for n in range(2)]
    for items in frames:
        for rank, item in enumerate(items):
            item.data[:] *= np.exp(-2j * np.pi * higher_hz * rank * SPACING_S)
            item.data[:] = item.data.conj() if conjugate else item.data
    return frames


def shift_in_voxels(image, axis):
    """How far a ball is from the middle. With half of the lines, it comes again half a FOV away."""
    profile = image[..., 0, 0].sum(axis=1 - axis)
    return np.angle(profile @ np.exp(4j * np.pi * np.arange(SIZE) / SIZE)) * SIZE / (4 * np.pi)


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize(
    ("lines", "direction"),
    [(range(SIZE), "j"), (range(SIZE - 1, -1, -1), "j-"), (range(2, SIZE, 2), "j")],
    ids=["up", "down", "accelerated"],
)
def test_the_phase_encoding_fields_predict_the_shift_in_a_higher_field(tmp_path, lines, direction, conjugate):
    xml = header(trajectory="epi", step=abs(lines.step), etl=len(lines))
    frames = in_a_higher_field(lines, 125, conjugate=conjugate)
    scan = replayed(tmp_path / "scan", xml, frames, conjugate=conjugate)
    ((facts, data),) = bolds(export(tmp_path / "bids", scan)).values()
    assert facts["PhaseEncodingDirection"] == direction
    assert facts["EffectiveEchoSpacing"] == pytest.approx(SPACING_S / abs(lines.step))
    assert facts["TotalReadoutTime"] == pytest.approx(facts["EffectiveEchoSpacing"] * (SIZE - 1))
    predicted = 125 * facts["EffectiveEchoSpacing"] * SIZE * (-1 if "-" in direction else 1)
    assert shift_in_voxels(data, 1) == pytest.approx(predicted, abs=0.05)


def test_a_train_with_its_trajectory_may_be_blipped_along_the_first_axis(tmp_path):
    steps = np.arange(SIZE) - SIZE // 2
    k = 1000 / FOV_MM * np.array([(-x, y * (-1) ** x.item()) for x in steps for y in steps])
    data = signal(lambda k: ball(k, OBLIQUE.translation_mm, 25), k, frame=OBLIQUE)
    data *= np.exp(-2j * np.pi * 125 * SPACING_S * np.arange(len(k)) / SIZE)
    fields = {"sample_time_us": 1e6 * SPACING_S / SIZE}
    frames = [
        [acquisition(data, k, OBLIQUE, (8,), {"repetition": n}, acquisition_time_stamp=800 * n, **fields)]
        for n in range(2)
    ]
    scan = replayed(tmp_path / "scan", header(trajectory="other"), frames)
    ((facts, image),) = bolds(export(tmp_path / "bids", scan)).values()
    assert (facts["PhaseEncodingDirection"], facts["TotalReadoutTime"]) == ("i-", pytest.approx(0.015))
    assert shift_in_voxels(image, 0) == pytest.approx(-2, abs=0.05)


def test_no_polarity_is_stated_for_another_vendor_and_no_distortion_after_its_correction(tmp_path):
    frames = in_a_higher_field(range(SIZE), 0, conjugate=False)
    affine = nibabel.affines.from_matvec(100 * np.eye(3), [-200] * 3)
    nibabel.save(nibabel.Nifti1Image(np.full((5, 5, 5), 30, np.float32), affine), tmp_path / "hz.nii")
    stated = []
    for name, vendor, toml in (("a", "Philips", ""), ("b", "SIEMENS", "field_map = 'hz.nii'")):
        scan = replayed(tmp_path / name, header(trajectory="epi", vendor=vendor), frames, toml)
        ((facts, _),) = bolds(export(tmp_path / f"bids-{name}", scan)).values()
        stated.append(facts.keys() & {"PhaseEncodingDirection", "TotalReadoutTime"})
    assert stated == [{"TotalReadoutTime"}, set()]


def test_a_pulseq_scans_echo_time_is_its_sequences(tmp_path):
    sequence, raw = tmp_path / "knav.seq", tmp_path / "raw.h5"
    invoke("sequence", "--out", sequence, "--navigator", "hemispheres", "--dummies", 0, "--repetitions", 2)
    invoke("simulate", "--sequence", sequence, "--coils", 1, "--motion", "still", "--out", raw)
    replay(raw, parse_config("[trajectory]\nfile = 'knav.seq'\n[images]", tmp_path), tmp_path / "scan")
    ((facts, _),) = bolds(export(tmp_path / "bids", tmp_path / "scan")).values()
    assert facts["EchoTime"] == 0.03
    assert "PhaseEncodingDirection" not in facts
