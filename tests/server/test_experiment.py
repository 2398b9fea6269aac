"""Regions from files, cleaning, and what an experiment receives."""

import json
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import nibabel
import nilearn.signal
import numpy as np
import pandas as pd
import pytest

import lindquist
from isolation import can_isolate, isolated
from knav import InputError, RoiResult
from knav.clean import CleanGadget, Event
from knav_server.client import Client
from knav_server.config import PRESETS, load_config, parse_config
from knav_server.config.overrides import apply_request
from knav_server.formats.events import load_events
from knav_server.sources.replay import replay
from knav_sim.gradients import GAMMA_HZ_PER_T
from knav_sim.heads import builtin_head
from knav_sim.trajectories import spiral
from support import (
    PATIENCE_S,
    ROOT,
    STILL,
    acquisition,
    doc_block,
    exchange,
    header_xml,
    knav,
    pose,
    scan,
    signal,
    stream,
    table,
    write_raw,
)

TASK = (PRESETS / "task.toml").read_text()
HEADS = [pose((0, 0, 0.1 * i), (0.1 * i, 0, 0)) for i in range(24)]


def save_mask(path, ras_mm=(-30, 20, 0), values=1.0, code=1):
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = np.array(ras_mm) - 7
    image = nibabel.Nifti1Image(np.full((8, 8, 8), values, np.float32), affine)
    image.set_sform(affine, code)
    image.set_qform(None, 0)
    nibabel.save(image, path)


def test_a_nifti_mask_is_in_ras_and_its_sidecar_replays(tmp_path):
    save_mask(tmp_path / "here.nii.gz")
    save_mask(tmp_path / "mirrored.nii", (30, -20, 0), code=4)
    toml = '[[roi.regions]]\nname = "{0}"\nmask = "{0}.nii{1}"\n'
    config = parse_config(toml.format("here", ".gz") + toml.format("mirrored", ""), tmp_path)
    k = spiral()
    spot = signal(lambda k: np.exp(-500 * np.sum(k**2, axis=1) - 2j * np.pi * k @ [30, -20, 0]), k)
    raw = write_raw(tmp_path / "raw.h5", header_xml(), [acquisition(spot, k)])
    replay(raw, config, tmp_path)
    rows = table(tmp_path / "roi.tsv")
    assert rows["here"] > 0.7 > 50 * rows["mirrored"]
    assert "in a template" in (tmp_path / "report.html").read_text(encoding="utf-8")
    replay(raw, load_config(str(tmp_path / "roi.json")), tmp_path / "again")
    assert (tmp_path / "again/roi.tsv").read_bytes() == (tmp_path / "roi.tsv").read_bytes()


def test_bad_masks_are_refused_with_the_configuration(tmp_path):
    unplaced = nibabel.Nifti1Image(np.ones((3, 3, 3), np.uint8), None)
    nibabel.save(unplaced, tmp_path / "unplaced.nii")
    save_mask(tmp_path / "nan.nii", values=np.nan)
    nibabel.save(nibabel.Nifti1Image(np.ones((3, 3, 3, 2), np.uint8), np.eye(4)), tmp_path / "series.nii")
    (tmp_path / "text.nii").write_text("hello")
    causes = {
        "unplaced": "neither an sform",
        "nan": "is empty",
        "series": "is 4-D",
        "text": "as NIfTI",
        "none": "No such",
    }
    for name, said in causes.items():
        with pytest.raises(InputError, match=f"{name}.nii.*{said}"):
            parse_config(f'[[roi.regions]]\nname = "a"\nmask = "{name}.nii"', tmp_path)


def test_a_client_may_name_no_file_but_keeps_the_servers(tmp_path):
    for name in ("own.nii", "other.nii"):
        save_mask(tmp_path / name)
    config = parse_config('[[roi.regions]]\nname = "a"\nmask = "own.nii"', tmp_path)
    assert apply_request(config, {"roi.matrix": 32}).roi.regions == config.roi.regions
    other = str(tmp_path / "other.nii")
    for request in ({"roi.regions": [{"name": "a", "mask": other}]}, {"clean.events_file": other}):
        with pytest.raises(InputError, match="a client may not set"):
            apply_request(config, request)


@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\tresponse_time\n1.5\t2\tgo on\tn/a\n8\tn/a\tn/a\t0.3\n",
        '\ufeffRun 1\r\n\r\nTrial Type;Onset;Duration\r\n"go on";1,5;2\r\n;8;0\r\n;;\r\n',
        "onset, duration, trial_type\n1.5, 2, go on\n8, 0,\n",
    ],
)
def test_events_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "events.tsv").write_bytes(text.encode())
    assert load_events(tmp_path / "events.tsv").events == [
        Event(onset=1.5, duration=2, trial_type="go on"),
        Event(onset=8),
    ]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("", "no rows"),
        ("1\t-2", "line 2"),
        ("#N/A\t2\n3\t4", "line 2"),
        ("1\t2\nsoon\t2", "line 3"),
        ("1,250\t2", "'1,250'"),
        ("1\t2\t3", "more cells"),
    ],
)
def test_bad_events_name_the_line(tmp_path, rows, said):
    (tmp_path / "events.tsv").write_text(f"onset\tduration\n{rows}\n")
    with pytest.raises(InputError, match=f"events.tsv: .*{said}"):
        load_events(tmp_path / "events.tsv")


def test_pandas_and_nilearn_read_the_results_and_the_report_is_written(tmp_path):
    acquisitions = scan(HEADS)
    acquisitions[30].data[0, 5] = np.nan
    replay(write_raw(tmp_path / "raw.h5", header_xml(), acquisitions), load_config("task"), tmp_path)
    raw, confounds, cleaned = (
        pd.read_table(tmp_path / f"roi{end}.tsv") for end in ("", "_confounds", "_clean")
    )
    assert list(raw) == ["scan_counter", "time_s", "visual", "motor"]
    assert raw["scan_counter"].equals(cleaned["scan_counter"])
    assert np.flatnonzero(confounds["near_rejected"]).tolist() == [10, 11, 12, 13]
    np.testing.assert_allclose(confounds["trans_x"], pd.read_table(tmp_path / "motion.tsv")["trans_x"])
    signals = confounds[["rot_z"]].to_numpy() + 3
    left = nilearn.signal.clean(
        signals, confounds=str(tmp_path / "roi_confounds.tsv"), detrend=False, standardize=None
    )
    assert np.ptp(left) < 1e-3 * np.ptp(signals)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("1 of 24", "Average of 1 × flash", "data:image/png", "Usable &lt; 0.3 mm")
    )


def until_subscribed(client, server):
    """ZeroMQ drops what is published before a subscription has reached the server."""
    while not client.poll(0.02):
        server.publisher.status("notice", "is anybody there?")


def test_the_client_hears_the_same_over_zeromq_and_udp(serve, tmp_path):
    second = Client("udp://127.0.0.1:0")
    server = serve(TASK, "tcp://127.0.0.1:*", udp=[f"127.0.0.1:{second._udp.getsockname()[1]}"])
    with second, Client(server.publisher.endpoint) as first:
        until_subscribed(first, server)
        with pytest.raises(TimeoutError):
            first.wait("pose", 0.05)
        second.poll()
        exchange(server.port, stream(header_xml(), scan([STILL, pose(mm=(0, 0, 3))])))
        heard = []
        for client in (first, second):
            heard.append([client.wait("pose", PATIENCE_S)])
            assert client.running
            while client.running:
                heard[-1] += client.poll(PATIENCE_S) or pytest.fail("the scan's end was not heard")
    for message in (*heard[0], *heard[1]):
        message.pop("clock_s", None)  # each client matches the clocks for itself
    assert heard[0] == heard[1]
    (folder,) = (tmp_path / "live").iterdir()
    assert second.values["motor"] == pytest.approx(table(folder / "roi.tsv")["motor"][-1])
    assert second.percent["motor"] == pytest.approx(table(folder / "roi_clean.tsv")["motor_percent"][-1])
    assert second.pose["translation_mm"] == pytest.approx([0, 0, 3], abs=0.01)
    assert second.flagged == {"visual", "motor"}


def test_the_documented_psychopy_loop_with_a_stand_in_for_psychopy(serve, monkeypatch):
    server, heights, topics = serve(TASK, "tcp://127.0.0.1:*"), set(), []
    items = [b"\xf0\3" + item.to_bytes() for item in scan(HEADS)]
    pieces = [*(b"".join(items[at : at + 3]) for at in range(0, len(items), 3)), b"\4\0"]

    class Listener(Client):
        """The scan starts once it has subscribed."""

        def __enter__(self):
            until_subscribed(self, server)
            scanner.sendall(stream(header_xml(), [])[:-2] + pieces.pop(0))
            return self

        def poll(self, *timeout_s):
            messages = super().poll(*timeout_s)
            topics.extend(message["topic"] for message in messages)
            return messages

    class Window:
        def __init__(self, **_):
            pass

        def flip(self):
            """The scan goes on when its latest frame has been drawn. The first went to `wait`."""
            if pieces and 1 + topics.count("clean") + len(pieces) > len(HEADS):
                scanner.sendall(pieces.pop(0))
            time.sleep(0.002)

        def close(self):
            pass

    class Rect(types.SimpleNamespace):
        def __init__(self, window, **options):
            super().__init__(**options)

        def draw(self):
            heights.add(self.height)

    visual = types.SimpleNamespace(Window=Window, Rect=Rect)
    monkeypatch.setitem(sys.modules, "psychopy", types.SimpleNamespace(visual=visual))
    monkeypatch.setattr("knav_server.client.Client", Listener)
    example = doc_block("docs/neurofeedback.md", "psychopy")
    with socket.create_connection(("127.0.0.1", server.port), PATIENCE_S) as scanner:
        exec(example.replace("tcp://127.0.0.1:5556", server.publisher.endpoint), {})
    assert topics.count("clean") == len(HEADS) - 1
    assert len(heights) > 1


def test_lab_streaming_layer(tmp_path):
    if not can_isolate():
        pytest.skip("liblsl listens on every interface, and no private network can be made here")
    script = """
import json, sys
from pathlib import Path
import pylsl
sys.path.insert(0, sys.argv[1])
from support import PATIENCE_S, STILL, exchange, header_xml, pose, scan, served, stream
with served(Path(), "--config", "task", "--lsl") as (_, port):
    names = ("pose", "roi", "clean")
    found = {n: pylsl.resolve_byprop("name", f"knav-{n}", timeout=PATIENCE_S)[0] for n in names}
    inlets = {n: pylsl.StreamInlet(info) for n, info in found.items()}
    for inlet in inlets.values():
        inlet.open_stream(PATIENCE_S)
    exchange(port, stream(header_xml(), scan([STILL, pose((0, 2, 0), (1, 0, 0))])))
    last = {n: [inlet.pull_sample(PATIENCE_S)[0] for _ in range(2)][1] for n, inlet in inlets.items()}
    print(json.dumps({n: dict(zip(i.info().get_channel_labels(), last[n])) for n, i in inlets.items()}))
"""
    command = isolated(sys.executable, "-c", script, str(ROOT / "tests"))
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S, check=False
    )
    assert done.returncode == 0, done.stderr
    heard, (folder,) = json.loads(done.stdout), (tmp_path / "knav-results").iterdir()
    assert (heard["pose"]["rot_y"], heard["pose"]["trans_x"]) == pytest.approx((np.radians(2), 1), abs=2e-3)
    assert heard["roi"]["motor"] == pytest.approx(table(folder / "roi.tsv")["motor"][1])
    assert heard["clean"]["motor"] == pytest.approx(table(folder / "roi_clean.tsv")["motor_percent"][1])


def test_the_measured_bold_series_follows_its_task(data, serve, tmp_path):
    image = nibabel.load(data / "bold/haxby_bold.nii.gz")
    series, labels = (
        image.get_fdata()[:, :, 0],
        np.loadtxt(data / "bold/haxby_attributes_literal.txt", str)[:, 0],
    )
    task = labels != "rest"
    edges = np.flatnonzero(np.diff(np.r_[0, task, 0])).reshape(-1, 2)
    rows = (f"{2.5 * start}\t{2.5 * (end - start)}\t{labels[start]}\n" for start, end in edges)
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n" + "".join(rows))
    points = nibabel.affines.apply_affine(image.affine, np.argwhere(np.ones((40, 20, 1)))) * [-1, -1, 1]
    flat = series.reshape(800, -1)

    def follows(values):
        return np.corrcoef(values, task)[0, 1]

    # The region is chosen in the images, which favours them.
    discs = np.linalg.norm(points[:, None] - points, axis=2) <= 8.5
    best = max((i for i in range(800) if flat[i].all()), key=lambda i: follows(flat[discs[i]].mean(axis=0)))
    region = f'[[roi.regions]]\nname = "a"\ncenter_mm = {points[best].tolist()}\nradius_mm = 8.5\n'
    k = spiral(160, 40, 2400)
    samples = flat.T @ np.exp(-2j * np.pi / 1000 * points[:, :2] @ k.T)
    frames = [
        acquisition(s[None], k, idx={"repetition": i}, acquisition_time_stamp=1000 * i)
        for i, s in enumerate(samples)
    ]
    sent = stream(header_xml((160, 160, 3.75), (40, 40, 1), 1), frames)
    found = {"images": follows(flat[discs[best]].mean(axis=0))}
    for name, keys in (
        ("cleaned", 'events_file = "events.tsv"'),
        ("cleaned without events", "memory_s = 120"),
    ):
        exchange(serve(f"{region}[clean]\n{keys}").port, sent)
        folder = max((tmp_path / "live").iterdir())
        found[name] = follows(table(folder / "roi_clean.tsv")["a_percent"])
    found["raw"] = follows(table(folder / "roi.tsv")["a"])
    cleaner = CleanGadget(events=load_events(tmp_path / "events.tsv").events)
    means = (
        RoiResult(scan_counter=0, time_s=2.5 * i, values={"a": v})
        for i, v in enumerate(flat[discs[best]].mean(axis=0))
    )
    found["images, cleaned alike"] = follows([next(cleaner.on_result(mean)).percent["a"] for mean in means])
    print({name: round(float(r), 3) for name, r in found.items()})
    assert min(found["cleaned"], found["cleaned without events"]) >= found["images"] > 0.3


def test_one_cycle_of_lindquists_experiment(monkeypatch):
    """At a third of its frame rate. The benchmark has the paper's."""
    monkeypatch.setattr(lindquist, "TR_S", 0.2)
    monkeypatch.setattr(lindquist, "FRAMES", 150)
    found = lindquist.experiment(builtin_head(), cycles=1, coils=1)
    assert lindquist.delay_ms(found["Prolate filters"]) == pytest.approx(300, abs=60)


def test_design_fits_a_spiral_to_an_ellipse_within_the_limits(tmp_path):
    toml = '[[roi.regions]]\nname = "e"\ncenter_mm = [20, 30, 0]\nradii_mm = [30, 6]\nangle_deg = 30'
    (tmp_path / "my.toml").write_text(toml)
    done = knav("design", "--config", "my.toml", "--samples", 1000, "--out", ".", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "out of reach" in done.stderr
    figures, k = json.loads((tmp_path / "design.json").read_text()), np.load(tmp_path / "spiral.npy")
    assert figures["area_concentration"] > figures["concentration"] > figures["gridding_concentration"] > 0.85
    across, along = (np.ptp(k @ [np.cos(angle), np.sin(angle)]) for angle in np.radians([120, 30]))
    assert across > 1.5 * along
    gradient = np.diff(k, axis=0) / 8e-6 / GAMMA_HZ_PER_T
    assert np.linalg.norm(gradient, axis=1).max() < 0.03
    assert 100 < np.linalg.norm(np.diff(gradient, axis=0), axis=1).max() / 8e-6 < 120
    assert (len(k), Path(tmp_path / "design.png").read_bytes()[:4]) == (1000, b"\x89PNG")
