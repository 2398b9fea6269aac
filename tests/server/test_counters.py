"""Every MRD counter, flag and header field gives the right frames, or is named."""

import subprocess
import sys

import nibabel
import numpy as np
import pytest

from knav import Chain, InputError, PoseResult
from knav.motion import MotionGadget
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.pipeline.scan import Scan
from knav_server.pipeline.timing import StepTimes
from knav_server.sources.replay import replay
from spots import DATE, DISC, INPUT, SPOT, K, Kept, fed, line, offset, shot, vendor, xml
from support import (
    OBLIQUE,
    STILL,
    acquisition,
    answers,
    miss,
    navigator,
    pose,
    run,
    scan,
    table,
    told,
    write_raw,
)


@pytest.fixture(scope="module")
def level():
    (value,) = fed([shot()]).values
    assert value > 20 * fed([shot()], toml=DISC.replace("40, 20", "-40, -20")).values[0]
    return value


def gains(kept, level):
    return pytest.approx(np.array(kept.values) / level, rel=3e-3, nan_ok=True)


@pytest.mark.parametrize("counter", ["slice", "contrast", "set", "phase", "average", "user"])
@pytest.mark.parametrize("flag", [None, 8, 14])
def test_alternating_counters_keep_their_own_frames(counter, flag, level):
    items = [
        line(
            step,
            gain=1 + n,
            repetition=repetition,
            flags=[flag] * bool(flag and step == 3),
            frame=pose(mm=(0, 0, 0.1 * n * (counter == "slice"))),
            **{counter: (n,) if counter == "user" else n},
        )
        for repetition in range(2)
        for step in range(4)
        for n in range(2)
    ]
    header = xml(interleaves=4, **{counter.replace("user", "user_0"): 2}).replace(
        "<slice><minimum>0</minimum><maximum>0</maximum><center>0</center></slice>", ""
    )
    kept = fed(items, header)
    assert (gains(kept, level), kept.said) == ([1, 2, 1, 2], "")


def test_a_flag_on_the_last_echo_ends_the_earlier_ones(level):
    items = [
        line(step, gain=1 + n, contrast=n, flags=[8] * (step + n == 4)) for step in range(4) for n in (0, 1)
    ]
    kept = fed(items, xml(interleaves=9, contrast=2))
    assert (gains(kept, level), kept.said) == ([1, 2], "")


def test_tables_name_the_counters_that_the_header_declares(tmp_path):
    items = [shot(contrast=echo, set=n) for echo in range(2) for n in range(2)]
    raw = write_raw(tmp_path / "raw.h5", xml(contrast=2, set=2), items)
    replay(raw, parse_config(DISC.replace("spot", "set"), tmp_path), tmp_path)
    rows = table(tmp_path / "roi.tsv")
    assert (rows["contrast"].tolist(), rows["idx.set"].tolist()) == ([0, 0, 1, 1], [0, 1, 0, 1])
    assert "roi.tsv has no contrast column" in fed(items).said


def pieces(count, interleaves=1, **idx):
    return [
        shot(k, kspace_encode_step_1=step, segment=segment, **idx)
        for step in range(interleaves)
        for segment, k in enumerate(np.split(K[step::interleaves], count))
    ]


@pytest.mark.parametrize(("count", "interleaves"), [(2, 1), (3, 1), (2, 2), (3, 4)])
def test_the_segments_of_an_interleaf_make_one_frame(count, interleaves, level):
    items = [item for n in range(3) for item in pieces(count, interleaves, repetition=n)]
    kept = fed(items, xml(segments=count, interleaves=interleaves))
    assert (gains(kept, level), kept.said) == ([1, 1, 1], "")


def test_segments_that_the_header_leaves_out_are_learnt_with_a_notice(level):
    kept = fed([item for n in range(3) for item in pieces(3, repetition=n)])
    assert len(kept.values) == 3
    assert kept.values[1:] == pytest.approx([level] * 2, rel=3e-3)
    assert "idx.segment" in kept.said


@pytest.mark.parametrize("steps", [(0, 1, 2, 3), (0, 0, 0, 0)])
def test_segments_may_number_the_interleaves(steps, level):
    items = [
        shot(K[n::4], kspace_encode_step_1=step, segment=n, repetition=r)
        for r in (0, 1)
        for n, step in enumerate(steps)
    ]
    kept = fed(items, xml(segments=4, interleaves=4))
    assert (gains(kept, level), kept.said) == ([1, 1], "")


def test_time_runs_on_through_the_segments_of_one_readout(level):
    items, kept = pieces(3), Kept()
    for n, item in enumerate(items):
        item.data[:] *= np.exp(2j * np.pi * 40 * 8e-6 * (400 * n + np.arange(400)))
    running = Scan(parse_config(INPUT + DISC, None), parse_header(xml(segments=3)), [kept])
    running._put(told(STILL, hz=40), StepTimes.begin())
    for item in items:
        running.feed(Acquisition(item.getHead(), item.traj, item.data))
    assert gains(kept, level) == [1]


@pytest.mark.parametrize("toml", ["", "[roi]\ninterleaves = 4\n"])
def test_a_reacquired_line_replaces_the_first(toml, level):
    items = [line(0), line(1, gain=9), line(1), line(2), line(3)]
    items += [line(0, gain=9, repetition=1), *(line(n, repetition=1) for n in (1, 2, 0, 3))]
    kept = fed(items, xml(interleaves=4), toml + DISC)
    assert gains(kept, level) == [1, 1]
    assert "came twice" in kept.said


def test_a_lost_line_does_not_shift_the_frames_after_it(level):
    items = [line(n, gain=gain) for gain in (1, 2, 3) for n in range(4) if (gain, n) != (2, 2)]
    assert [1, np.nan, 3] == gains(fed(items, xml(interleaves=4), "[roi]\ninterleaves = 4\n" + DISC), level)


def test_a_stack_that_its_header_calls_a_slice_is_refused_by_name():
    with pytest.raises(InputError, match="stack of spirals"):
        fed([shot(third=25.0 * (n - 4)) for n in range(8)], xml(matrix=(24, 24, 1)))


def test_a_flat_spiral_is_a_slice_whatever_depth_its_header_has(level):
    assert gains(fed([shot(third=3e-4)], xml(matrix=(24, 24, 2))), level) == [1]


@pytest.mark.parametrize("flag", range(1, 65))
def test_every_flag(flag, level):
    kept = fed([shot(), shot(gain=2, flags=[flag], repetition=1)], xml(vendor("SIEMENS")))
    is_skipped = flag in (19, 20, 23, 24, 26, 27, 28, 30, 31)
    assert [1, 2][: 2 - is_skipped] == gains(kept, level)
    assert f"flag {flag}" in kept.said if is_skipped or flag == 22 or flag > 31 else not kept.said


def test_flag_29_from_another_writer_is_noticed_and_phase_correction_is_never_imaging(level):
    kept = fed([shot(flags=[29]), shot(flags=[21, 24])])
    assert gains(kept, level) == [1]
    assert "flag 29" in kept.said


@pytest.mark.parametrize(
    ("second", "said"),
    [
        ({"fields": {"measurement_uid": 7}}, "measurement_uid"),
        ({"fields": {"channel_mask": (2,)}}, "channel_mask"),
        ({"fields": {"discard_pre": 1200}}, "discard_pre"),
        ({"fields": {"sample_time_us": 8e-6}}, "sample_time_us"),
        ({"fields": {"acquisition_time_stamp": 2**32 - 100}}, "backwards"),
        ({"user": (0, 3)}, "idx.user[1]"),
        ({"frame": pose(mm=(0, 0, 10))}, "idx.slice"),
        ({"third": np.linspace(-30, 30, len(K))}, "in no frame"),
    ],
)
def test_what_is_not_acted_on_is_named(second, said):
    assert said in fed([shot(), shot(repetition=1, **second)]).said


def test_so_is_what_only_the_header_or_a_whole_frame_shows():
    both = "<accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1></accelerationFactor>"
    both += "<multiband><multiband_factor>3</multiband_factor></multiband>"
    lying = "<measurementInformation><patientPosition>HFDL</patientPosition></measurementInformation>"
    said = fed([shot()], xml(lying, f"<parallelImaging>{both}</parallelImaging>")).said
    assert all(name in said for name in ("accelerationFactor of 2", "multiband_factor of 3", "HFDL"))
    assert "differ in traj" in fed([line(0, 2), line(1, 2, frame=pose((0, 0, 90)))], xml(interleaves=2)).said
    assert "idx.segment" in fed([shot(k, set=n) for n, k in enumerate(np.split(K, 2))], xml(set=2)).said


@pytest.mark.parametrize(("name", "steps"), [("GE MEDICAL SYSTEMS", (0, 1, 2, 9)), ("", (0, 0, 1, 9))])
def test_the_date_of_conversion_is_not_a_time(name, steps):
    items = [
        shot(repetition=n, fields={"acquisition_time_stamp": DATE + step}) for n, step in enumerate(steps)
    ]
    kept = fed(items, xml(vendor(name)))
    assert [result.time_s for result in answers(kept.results)] == [0] * 4
    assert "date of conversion" in kept.said


def test_a_free_running_clock_is():
    kept = fed([shot(repetition=n, fields={"acquisition_time_stamp": DATE + 24 * n}) for n in range(2)])
    assert ([result.time_s for result in answers(kept.results)], kept.said) == ([0, 0.06], "")


@pytest.mark.parametrize(
    "shape", ["center_mm = [45, 13, -40]\nradius_mm = 15", 'mask = "mask.nii"', "vertices_mm"]
)
def test_regions_from_dicom_allow_for_the_table(shape, tmp_path):
    def value(table_mm):
        middle, affine = SPOT + table_mm, np.diag([-5.0, -5, 5, 1])
        affine[:3, 3] = (middle - [12.5, 12.5, 2.5]) * [-1, -1, 1]
        folder = tmp_path / str(table_mm[2])
        folder.mkdir()
        nibabel.save(nibabel.Nifti1Image(np.ones((6, 6, 2), np.uint8), affine), folder / "mask.nii")
        corners = middle + np.array([[-14, -14, 0], [14, -14, 0], [14, 14, 0], [-14, 14, 0]])
        text = shape.replace("[45, 13, -40]", str(middle.tolist())).replace(
            "_mm", f"_mm = {corners.tolist()}", shape == "vertices_mm"
        )
        kept = fed([shot()], xml(offset(*table_mm)), f'[[roi.regions]]\nname = "spot"\n{text}', folder)
        assert ("relativeTablePosition" in kept.said, "off the slice" in kept.said) == (any(table_mm), False)
        return kept.values[0]

    assert 0.8 < value((5, -7, -40)) == pytest.approx(value((0, 0, 0)), rel=1e-4)


def test_poses_stay_about_the_isocentre_and_the_field_model_moves_with_the_table(tmp_path):
    head, chi = pose((3, -2, 1), (1, 2, -1)), np.zeros((12, 12, 12), np.float32)
    chi[2:9, 3:10, 2:8] = -9
    terms = []
    for z in (0, 60):
        affine = np.diag([8.0, 8, 8, 1])
        affine[:3, 3] = -40, -40, z - 40
        nibabel.save(nibabel.Nifti1Image(chi, affine), tmp_path / f"{z}.nii")
        toml = f'[motion]\n[field]\nsusceptibility = "{z}.nii"'
        results = fed(scan([STILL, head]), xml(offset(0, 0, z), segments=2), toml, tmp_path).results
        assert max(miss(answers(results)[-1].pose, head)) < 0.05
        terms.append([result.terms for result in results if hasattr(result, "terms")][-1])
    assert terms[1] == pytest.approx(terms[0], abs=1e-4)
    assert abs(terms[0]["isocenter_hz"]) > 0.01


HEADS = [pose((2, 0, -1), (1, 0, 2)), pose((-3, 1, 0), (0, -2, 1))]


@pytest.mark.parametrize("counter", ["slice", "set", "phase", "average"])
def test_the_parts_of_alternating_navigators_are_not_mixed(counter):
    pairs = zip(*(navigator(head, **{counter: n}) for n, head in enumerate(HEADS)), strict=True)
    results = run(
        Chain([MotionGadget()]), navigator() + [part for pair in pairs for part in pair], segments=2
    )
    assert (
        max(max(miss(found.pose, head)) for found, head in zip(answers(results)[1:], HEADS, strict=True))
        < 0.05
    )


def test_a_navigators_later_echo_is_skipped():
    items = []
    for part in scan([STILL, HEADS[0]]):
        if part.trajectory_dimensions == 3:
            idx = {"segment": part.idx.segment, "repetition": part.idx.repetition, "contrast": 1}
            items += [
                part,
                acquisition(
                    part.data[:, ::-1],
                    part.traj,
                    OBLIQUE,
                    [23],
                    idx,
                    acquisition_time_stamp=part.acquisition_time_stamp,
                ),
            ]
    kept = fed(items, xml(segments=2), "[motion]")
    _, found = (result for result in kept.results if isinstance(result, PoseResult))
    assert max(miss(found.pose, HEADS[0])) < 0.05
    assert "several echoes" in kept.said


def test_a_file_that_another_program_holds_open(tmp_path):
    raw = write_raw(tmp_path / "raw.h5", xml(), [shot()])
    holding = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", holding, raw], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with (
            pytest.raises(InputError, match=r"raw\.h5: is held open for writing by another program"),
            open_raw(raw),
        ):
            pass
