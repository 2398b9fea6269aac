"""What the report and the study's page say, from results that are made by hand."""

import base64
import io
import pickle
import re

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image
from scipy.spatial.distance import pdist

from exports import correction, slab, written
from knav import PoseResult, RoiResult
from knav.stream import CleanResult, DiffusionResult, Readout
from knav.volume import Volume
from knav_server.config import parse_config
from knav_server.formats.mrd.header import parse_header
from knav_server.monitor import acquisition, figures, methods, usable
from knav_server.monitor.cards import cards
from knav_server.monitor.drawing import Outline, figure, plane_name
from knav_server.monitor.history import History
from knav_server.monitor.items import Opening, Seen, Thinned
from knav_server.monitor.pictures import pictures
from knav_server.monitor.report import write_report
from knav_server.sources.replay import replay
from knav_server.sources.study.summary import write_summary
from knav_server.stages.images.files import Overview
from support import STILL, header_xml, knav, pose, scan, stream

pytestmark = pytest.mark.usefixtures("pictures")

REGION = '[[roi.regions]]\nname = "a<"\ncenter_mm = [0, 0, 0]\nradius_mm = 9\n'


def history(items, toml="[motion]", folder=None):
    made = History(pickle.loads(pickle.dumps(Opening.of(parse_config(toml, folder), "", None, live=True))))
    tell = Thinned(made.take)
    for item in items:
        tell(item)
    return made


def navigators(x_mm, step_s=0.05, rejected=()):
    return [
        PoseResult(
            scan_counter=i,
            time_s=0.01 + i * step_s,
            status="rejected" if i in rejected else "ok",
            pose=pose(mm=(mm, 0, 0)),
        )
        for i, mm in enumerate(x_mm)
    ]


def frame(time_s, **fields):
    return RoiResult(scan_counter=0, time_s=time_s, values={"a<": 100 + time_s, "b": 50.0}, **fields)


def pixels(html):
    return [
        np.array(Image.open(io.BytesIO(base64.b64decode(png)))) for png in re.findall(r'base64,(.*?)"', html)
    ]


def test_a_slow_drift_passes_between_navigators_but_not_between_volumes(tmp_path):
    # Still for 32 s, then 0.35 mm in every 2 s for 30 s, and an interval that is not whole.
    x_mm = np.r_[np.zeros(640), np.repeat(0.35 * np.arange(1, 16), 40), np.full(30, 99)]
    x_mm[640:1240] += np.tile(np.linspace(-0.17, 0.17, 40), 15)
    made = history(
        navigators(x_mm, rejected=range(100, 220)), "[motion]\n[monitor]\ngoal_minutes = 1", tmp_path
    )
    poses, shown = made.poses.rows, cards(made)
    assert usable.navigator_minutes(poses, usable.displacements(poses, 0))[0] == pytest.approx(
        0.957, abs=1e-3
    )
    assert shown["Usable < 0.2 mm"] in [f"0.40 min\n40%, FD per 2 s\n1 min goal in 1:{s}" for s in (29, 30)]
    assert shown["Usable < 0.4 mm"] == "0.90 min\n90%, FD per 2 s\n1 min goal in 0:06"
    assert made.volumes().seconds_to(0.3, 0.2) == 0
    assert usable.as_volumes(poses, 1.0).minutes(0.2) == pytest.approx((62 - 6 - 2) / 60)
    assert usable.displacements(poses, 2)[1000] == pytest.approx(0.35)


@pytest.mark.parametrize(
    ("step_s", "count", "said"),
    [
        (0.8, 76, "0.00 min\n0%, FD per 800 ms\ngoal not in sight"),
        (3.0, 21, "0.00 min\n0%, FD per 3 s\ngoal not in sight"),
        (0.06, 60, "0.00 min\ntoo short for FD"),
        (0.0, 60, "0.00 min\ntoo short for FD"),
    ],
)
def test_the_interval_is_named_as_it_is(step_s, count, said, tmp_path):
    assert cards(history(navigators(np.arange(count), step_s), folder=tmp_path))["Usable < 0.4 mm"] == said


def test_flags_are_marked_on_their_own_traces(tmp_path):
    frames = [frame(0), frame(1, through_plane=("a<",)), frame(2, near_rejected=True), frame(3)]
    cleaned = [
        CleanResult(frame=f, percent={"a<": f.time_s, "b": -f.time_s}, percent_all_slices={}, spikes=spikes)
        for f, spikes in zip(frames, [(), (), (), ("b",)], strict=True)
    ]
    items = [*navigators([0, 7, 7], 1, [2]), *(i for pair in zip(frames, cleaned, strict=True) for i in pair)]
    marks = {chart.key: chart.marks for chart in figures.charts(history(items, folder=tmp_path))}
    assert {cause: points.tolist() for cause, points in marks["roi"].items()} == {
        "out of slice": [[1, 1]],
        "near a rejection": [[2, 2], [2, -2]],
        "spike": [[3, -3]],
    }
    assert marks["shift"]["rejected"].tolist() == [[2.01, 7], [2.01, 0], [2.01, 0]]
    crowd = np.vstack([np.random.default_rng(0).random((9999, 2)), [5, 5]])
    assert len(few := figures.apart(crowd, 100)) <= 100
    assert [5, 5] in few.tolist()


@pytest.mark.parametrize(
    ("normal", "name"),
    [
        ((0, 0.03, -1), "axial"),
        ((0, 1, 1), "oblique, 45° off axial"),
        ((-3, 1, 0), "oblique, 18° off sagittal"),
    ],
)
def test_a_plane_is_named_for_its_normal(normal, name, tmp_path):
    assert plane_name(np.array(normal)) == name
    across = np.cross(normal, (1, 2, 3))
    affine = np.eye(4)
    affine[:3, :3] = np.column_stack([across, np.cross(normal, across), normal])
    (panel,) = pictures(
        history([Overview("images", Volume(np.ones((4, 4, 1)), affine), {}, 1)], folder=tmp_path)
    )
    assert f"images\n{name}<" in panel


def test_the_numbers_of_regions_in_one_place_or_at_the_edge_are_apart_and_in_the_picture():
    square = np.array([[0, 0], [3, 0], [3, 3], [0, 3.0]])
    outlines = [Outline(str(index), [square + (20 if index < 8 else 0)]) for index in range(11)]
    svg = figure(np.zeros((64, 64)), np.eye(3)[:2], "", outlines, [each.name for each in outlines[:10]])
    places = np.array(re.findall(r"translate\((\S+) (\S+)\)", svg), float)
    radius = float(re.search(r'<circle r="(.*?)"', svg)[1])
    assert (svg.count("<path"), len(places)) == (11, 10)
    assert pdist(places).min() > 2 * radius
    assert np.abs(places).max() + radius < 32.1


def test_diffusion_maps_are_turned_for_a_radiologist_and_leave_out_air(tmp_path):
    gfa, baseline = np.full((8, 6, 4), 0.9), np.zeros((8, 6, 4))
    baseline[:2, :3, 1], gfa[:2, :3, 1] = 100, 0.5
    maps = DiffusionResult(
        volumes=9,
        gfa=gfa,
        colour=gfa[..., None] * [0, 1, 0],
        frame=STILL,
        affine=np.diag([-2.0, 2, 2, 1]),
        bvec_axes=np.eye(3),
        whole=("too large to send",) * 3,
        baseline=baseline,
    )
    made = history([maps], folder=tmp_path)
    assert made.diffusion.whole is None
    expected = np.zeros((6, 8, 3))
    expected[:3, -2:, 1] = 255  # anterior, and the patient's left on the right
    np.testing.assert_array_equal(pixels(pictures(made)[0])[0], expected)


def played(role, at=STILL):
    k_per_m = np.full((100, 3), 20 / 3**0.5) if role == "navigator" else np.zeros((500, 2))
    return Readout(role=role, data=np.ones((8, len(k_per_m))), k_per_m=k_per_m, dwell_s=1e-5, frame=at)


def a_scan(*more):
    xml = header_xml().replace(
        "<encoding>",
        "<subjectInformation><patientName>Secret</patientName></subjectInformation><encoding>",
        1,
    )
    frames = [frame(t) for t in np.arange(9) / 2]
    cleaned = [CleanResult(frame=f, percent=f.values, percent_all_slices={}) for f in frames]
    return [parse_header(xml), played("imaging", pose((30, 0, 0))), *frames, *cleaned, *more]


TRACKED = [played("navigator"), *navigators(np.zeros(90))]
EVENTS = "events = [{ onset = 1, duration = 1, trial_type = '<i>' }]\n"


@pytest.mark.parametrize(
    ("toml", "more", "said", "unsaid"),
    [
        (
            f"[motion]\n{REGION}[clean]\n",
            [],
            ["regression of linear drift in", "the first 10 s", "8 receive channels", "500 samples in 5 ms"],
            ["navigator", "Welch", "motion", "HRF", "time constant", "low-pass", "Off-resonance"],
        ),
        (
            f"[motion]\n{REGION}[clean]\n{EVENTS}detrend = false\nspike_sd = 0\nlow_pass_hz = 0.5",
            TRACKED,
            ["a reference navigator", "20 cycles/m", "of six motion", "0.5 Hz", "HRF", "constant of 120 s"],
            ["scout", "drift", "despiking", "prospective"],
        ),
        (
            f"[motion]\n[roi]\nfollow_pose = false\n{REGION}",
            [Seen.SCOUT, *TRACKED, played("navigator", pose(mm=(0, 1, 0)))],
            ["from a 3-D scout", "scout's field map", "prospective", "corrected for the frequency offset"],
            ["in-plane head motion", "denoised"],
        ),
    ],
)
def test_the_methods_say_what_was_done_and_no_more(toml, more, said, unsaid, tmp_path):
    text = methods.paragraph(history(a_scan(*more), toml, tmp_path))
    assert [phrase for phrase in said if phrase not in text] == []
    assert [phrase for phrase in unsaid if phrase in text] == []
    assert len(methods.sources(text)) == len(set(re.findall(r"\w+ et al\. \d+", text)))


def test_the_report_has_a_caption_for_each_figure_and_no_patient(tmp_path):
    (tmp_path / "own.py").write_text("from knav import Gadget\nclass Own(Gadget): pass")
    toml = f"[motion]\n{REGION}[clean]\n{EVENTS}[[gadgets]]\nfactory = 'own.py:Own'"
    made = history(a_scan(*TRACKED), toml, tmp_path)
    assert "Secret" in made.header.xml
    assert acquisition.summary(made)["Slices"].startswith("1 slice, oblique, 30° off axial")
    write_report(made, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<svg") == len(re.findall(r'class="caption">\w', page)) == 5
    assert "(own.py:Own)" in page
    assert not re.search("Secret|a<[^/]|<i>", page)


def test_a_studys_bars_are_to_scale(tmp_path):
    done = {"status": "ok", "message": "", "file": "", "fd_interval_s": 2.0}
    rows = [
        {"scan": "<a>", **done, "mean_fd_mm": 0.1, "tsnr_<r>": 80.0},
        {"scan": "b", **done, "mean_fd_mm": 0.4},
        {"scan": "c", "status": "failed", "message": "<why>", "file": ""},
    ]
    write_summary(tmp_path, rows)
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert re.findall(r'"mean_fd_mm"><i style="width:([\d.]+)%', page) == ["20.0", "80.0"]
    assert re.findall("<h2>(.*?)<", page) == ["Mean FD (mm)", "Temporal SNR"]
    assert "poses of 2 s intervals" in page
    assert not re.search("<a>|<r>|<why>", page)


def cube(level=1.0):
    return np.pad(np.full((10, 10, 10), level), 5)


def structural_report(folder, corrected, items=(), toml="[images]"):
    overviews = written(folder, [slab(cube(), corrected, affine=np.eye(4))]).overviews(is_final=True)
    made = history([*items, *overviews], toml, folder)
    write_report(made, folder)
    return made, (folder / "report.html").read_text(encoding="utf-8")


def test_a_structural_report_has_both_images_and_the_motion_over_k_space_but_no_usable_minutes(tmp_path):
    blurred = (cube(0.5) + np.roll(cube(0.5), 2, axis=(0, 1, 2))) / 2
    poses = navigators(np.zeros(200))
    made, page = structural_report(tmp_path, correction(blurred), poses, "[motion]\n[images]")
    assert "usable" in str(cards(history(poses, folder=tmp_path))).lower()
    assert not re.search("usable|Dosenbach", page, re.IGNORECASE)
    assert not any(chart.levels for chart in figures.charts(made))
    planes = ("axial", "coronal", "sagittal")
    captions = [f"images, {which}corrected\n{plane}" for which in ("", "un") for plane in planes]
    assert re.findall("<figcaption>(.*?)<", page, re.DOTALL) == [*captions, "displacement (mm)", "weight"]
    *images, moved, _, weights, _ = pixels(page)
    assert [image[10, 10] for image in images] == [255] * 3 + [127] * 3
    # The first axis runs to the right, and the second up. A skipped column is like one beside it.
    is_yellow = (moved == colormaps["viridis"](1.0, bytes=True)[:3]).all(axis=-1)
    assert is_yellow.shape == (8, 15)
    assert is_yellow[:4, 12:].all()
    assert not is_yellow[4:].any()
    assert not is_yellow[:, :11].any()
    assert weights[-1, 0].sum() < weights[0, 0].sum() == weights[-1, -1].sum()
    shown, sharpness = cards(made), made.structural.sharpness
    assert shown["Displacement"] == "0.25 mm\nmean of the lines\nat most 2.00 mm"
    assert shown["Sharpness"].startswith(f"{sharpness['image']:.3f}")
    assert shown["Sharpness, uncorrected"].startswith(f"{sharpness['uncorrected']:.3f}\n+")
    assert "(aligned SENSE; Cordero-Grande et al. 2016)" in page
    assert "IEEE Trans Comput Imaging 2016" in page


@pytest.mark.parametrize(("corrected", "maps"), [(None, 0), (correction(cube(), is_applied=False), 2)])
def test_a_still_structural_scan_has_one_image_and_claims_no_correction(tmp_path, corrected, maps):
    made, page = structural_report(tmp_path, corrected)
    assert page.count("<figure") == 3 + maps
    assert "aligned SENSE" not in page
    assert "Sharpness, uncorrected" not in page
    assert f"edge strength (after Aksoy et al. 2012) was {cards(made)['Sharpness'][:5]}." in page


def test_the_first_volume_of_a_running_scan_is_not_taken_for_a_structural_image(tmp_path):
    running = written(tmp_path, [slab(cube())]).overviews()
    assert "Usable < 0.2 mm" in cards(history([*navigators(np.zeros(9)), *running], folder=tmp_path))


def replayed(folder, raw, toml="[motion]"):
    replay(raw, parse_config(toml, folder), folder / "out", quiet=True)
    return (folder / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("highest", "lost_bytes", "said"),
    [
        (4, 0, None),
        (5, 0, None),
        (99, 0, "it had 5 of the 100 repetitions that its header states"),
        (4, 500, "its stream did not come to a close"),
    ],
)
def test_a_report_says_if_its_scan_was_cut_short(tmp_path, highest, lost_bytes, said):
    limit = f"<repetition><minimum>0</minimum><maximum>{highest}</maximum></repetition></encodingLimits>"
    whole = stream(header_xml().replace("</encodingLimits>", limit), scan([STILL] * 5))
    (raw := tmp_path / "raw.mrd").write_bytes(whole[: len(whole) - lost_bytes])
    page = replayed(tmp_path, raw)
    assert re.findall(r"cut short at 0:00 \(min:s\): (.*?)\.<", page) == [said] * bool(said)
    assert ("The scan was cut short after 0.3 s." in page) == bool(said)
    assert "imulated" not in page.partition("<body>")[2]


def test_a_report_says_that_a_diffusion_table_was_not_played_to_its_end(tmp_path):
    command = "simulate --diffusion --navigator none --repetitions 16 --out raw.h5"
    assert (done := knav(*command.split(), cwd=tmp_path)).returncode == 0, done.stderr
    assert "(min:s): the stream ended after 16 of" in replayed(tmp_path, tmp_path / "raw.h5", "[diffusion]")


def test_a_report_says_that_a_pulseq_file_was_simulated_and_not_played_to_its_end(tmp_path):
    for command in (
        "sequence --out knav.seq --navigator hemispheres --repetitions 6",
        "simulate --sequence knav.seq --bare --repetitions 3 --coils 1 --out raw.h5",
    ):
        assert (done := knav(*command.split(), cwd=tmp_path)).returncode == 0, done.stderr
    page = replayed(tmp_path, tmp_path / "raw.h5", '[motion]\n[trajectory]\nfile = "knav.seq"')
    assert "(min:s): the stream ended after" in page
    assert "These data were simulated" in page
    assert "<p>Simulated MRI data (knav simulator" in page
