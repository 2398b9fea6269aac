"""`[images]` from the stream to its files, the scanner and the report, and when things go wrong."""

import errno
import gzip
import json
import re
import socket
import threading

import nibabel
import numpy as np
import psutil
import pytest
from scipy.ndimage import gaussian_filter

from exports import correction, slab, written
from knav import Header, InputError, Volume
from knav.images.sharpness import average_edge_strength
from knav_server.config import parse_config
from knav_server.formats.nifti_series import SeriesFile
from knav_server.monitor.preview import preview
from knav_server.sources.replay import replay
from knav_server.stages.images import process
from knav_server.stages.images.files import IMAGE_NAMES, ImageFiles, Overview
from knav_sim.trajectories import spiral
from support import (
    OBLIQUE,
    PATIENCE_S,
    acquisition,
    ball,
    decoded,
    exchange,
    header_xml,
    pose,
    signal,
    stream,
    table,
    wait_until,
    write_raw,
)

TABLE_MM = np.array([0, 0, -40.0])
SPOT_MM = OBLIQUE.apply(np.array([40.0, -30, 6]))
TABLE = "<measurementInformation><relativeTablePosition><x>0</x><y>0</y><z>-40</z></relativeTablePosition>"
XML = header_xml((240, 240, 5), segments=1, slices=3).replace(
    "<exp", f"{TABLE}</measurementInformation><exp", 1
)
ROI = f"[[roi.regions]]\nname = 'spot'\ncenter_mm = {(SPOT_MM + TABLE_MM).tolist()}\n"
ROI += "radius_mm = 15\nslice = 1\n"
FILES = ["images.json", "images.nii.gz", "images_mean.nii.gz", "images_regions.nii.gz"]
K = spiral(samples=1200)


def frames(count):
    """Three interleaved slices at TR 0.3 s. The spot is brightest on the top one."""
    items = []
    for repetition in range(count):
        for index, depth in enumerate((-6, 6, 0)):
            frame = OBLIQUE @ pose(mm=(0, 0, depth))
            data = (12 + depth + repetition) * signal(lambda k: ball(k, SPOT_MM, 12), K, frame=frame)
            when = {"scan_counter": len(items) + 1, "acquisition_time_stamp": 1000 + 40 * len(items)}
            items.append(acquisition(data, K, frame, idx={"repetition": repetition, "slice": index}, **when))
    return items


def brightest_mm(image, data):
    return nibabel.affines.apply_affine(image.affine, np.argwhere(data > 0.9 * data.max()).mean(axis=0))


def sidecar(folder):
    return json.loads((folder / "images.json").read_text())


def workers():
    return [
        p for p in psutil.Process().children() if "knav_server.system.process_lane" in " ".join(p.cmdline())
    ]


def test_live_and_replay_write_the_same_placed_series_and_the_scanner_gets_it(tmp_path, serve):
    toml, out = f"[images]\nsend = true\n{ROI}", tmp_path / "out"
    sent = exchange(serve(toml).port, stream(XML, frames(4)))
    summary = replay(write_raw(tmp_path / "raw.h5", XML, frames(4)), parse_config(toml, tmp_path), out)
    (live,) = (tmp_path / "live").iterdir()
    assert summary.endswith("4 images")
    for folder in (live, out):
        assert sorted(path.name for path in folder.iterdir() if "images" in path.name) == FILES
    assert all((live / name).read_bytes() == (out / name).read_bytes() for name in FILES)

    image, mean, regions = (nibabel.load(out / name) for name in FILES[1:])
    data, facts, in_ras = image.get_fdata(), sidecar(out), (SPOT_MM + TABLE_MM) * [-1, -1, 1]
    assert data.shape == (24, 24, 3, 4)
    assert image.header.get_zooms() == pytest.approx((10, 10, 6, 0.3))
    assert image.header.get_xyzt_units() == ("mm", "sec")
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-3)
    assert brightest_mm(image, data[..., 0]) == pytest.approx(in_ras, abs=0.1)
    assert brightest_mm(regions, regions.get_fdata()[..., 0]) == pytest.approx(in_ras, abs=1)
    np.testing.assert_allclose(mean.get_fdata(), data.mean(axis=3), rtol=1e-5)
    assert (facts["SliceTiming"], facts["slices"], facts["regions"]) == ([0, 0.2, 0.1], [0, 2, 1], ["spot"])
    assert facts["time_s"] == [0, 0.3, 0.6, 0.9]
    values = table(out / "roi.tsv")["spot"]
    sums = (data * regions.get_fdata()).sum(axis=(0, 1, 2))
    assert sums / sums[0] == pytest.approx(values[np.isfinite(values)] / np.nanmin(values), rel=1e-3)
    assert "images through spot\noblique, 40° off axial" in (out / "report.html").read_text(encoding="utf-8")

    pictures = [each for each in sent if each.image_series_index == 10]
    assert [(p.repetition, p.slice) for p in pictures] == [(r, s) for r in range(4) for s in (0, 2, 1)]
    top = pictures[-1]
    np.testing.assert_array_equal(top.data[0, 0].T, data[:, :, 2, 3])
    row, column = np.unravel_index(top.data.argmax(), (24, 24))
    steps = (np.array([column, row]) - 11.5) * 10
    assert top.position + steps @ [top.read_dir, top.phase_dir] == pytest.approx(SPOT_MM, abs=0.01)
    with pytest.raises(InputError, match="already holds results"):
        replay(tmp_path / "raw.h5", parse_config("[images]", tmp_path), out)


@pytest.mark.parametrize("how", ["dead worker", "stopped server"])
def test_what_was_made_is_kept_and_the_end_is_told(tmp_path, real_processes, serve, monkeypatch, how):
    """The worker is paused half way, and the answers go on without it."""
    monkeypatch.setattr(process, "WRAP_UP_S", 0.1)
    added = threading.Semaphore(0)
    add = SeriesFile.add
    monkeypatch.setattr(SeriesFile, "add", lambda *given: (add(*given), added.release()))
    server, whole, half = serve(f"[images]\n{ROI}"), stream(XML, frames(5)), len(stream(XML, frames(2))) - 2
    with socket.create_connection(("127.0.0.1", server.port), PATIENCE_S) as scanner:
        scanner.sendall(whole[:half])
        assert all(added.acquire(timeout=PATIENCE_S) for _ in range(2))
        (worker,), (folder,) = workers(), (tmp_path / "live").iterdir()
        worker.suspend()
        scanner.sendall(whole[half:])
        wait_until(lambda: (folder / "roi.tsv").read_text().count("\n") == 16)
        assert not (folder / "images.nii.gz").exists()
        (worker.kill if how == "dead worker" else server.stop)()
        with scanner.makefile("rb") as back:
            *answers, error = decoded(back.read())
    cause = "ended by signal 9" if how == "dead worker" else "stopped before they were finished"
    assert len(answers) == 15
    assert cause in error
    assert cause in sidecar(folder)["cut_short"]
    assert nibabel.load(folder / "images.nii.gz").get_fdata().shape == (24, 24, 3, 2)
    assert not list(folder.glob(".partial*"))
    assert not workers()


def test_a_full_disk_ends_the_images_but_not_the_regions(tmp_path, monkeypatch):
    write, out = SeriesFile._write, tmp_path / "out"

    def until_full(file, offset, data):
        if file.count == 2 and offset and len(data) > 100:
            write(file, offset, data[:50])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, offset, data)

    monkeypatch.setattr(SeriesFile, "_write", until_full)
    with pytest.raises(InputError, match=r"the images end early.*No space left"):
        replay(
            write_raw(tmp_path / "raw.h5", XML, frames(4)), parse_config(f"[images]\n{ROI}", tmp_path), out
        )
    assert len(table(out / "roi.tsv")["spot"]) == 12
    assert not list(out.glob(".partial*"))
    assert len(gzip.decompress((out / "images.nii.gz").read_bytes())) == 544 + 4 * 24 * 24 * 3 * 2
    monkeypatch.undo()
    replay(tmp_path / "raw.h5", parse_config("[images]", tmp_path), out)
    assert sorted(path.name for path in out.glob("images*")) == FILES[:3]


def test_a_series_too_long_for_nifti_1_is_one_valid_gzip_stream(tmp_path):
    file = SeriesFile(path := tmp_path / "long.nii.gz", np.diag([2.0, 3, 4, 1]), "")
    for index in range(33_000):
        file.add(np.full((2, 1, 1), index, np.float32))
    file.finish(0.06)
    image = nibabel.Nifti2Image.from_bytes(gzip.decompress(path.read_bytes()))
    np.testing.assert_array_equal(image.get_fdata()[1, 0, 0], np.arange(33_000))
    assert nibabel.load(path).header.get_zooms() == pytest.approx((2, 3, 4, 0.06))


@pytest.mark.parametrize("axes", [np.eye(3), [[0, 0, -1], [1, 0, 0], [0, 1, 0]], np.diag([-1, -1, 1])])
def test_the_three_planes_show_a_left_front_top_region_there_however_the_grid_lies(axes):
    affine = np.block([[4.0 * np.array(axes), np.array(axes) @ np.full((3, 1), -40.0)], [np.eye(4)[3]]])
    grid = Volume(np.ones((21, 21, 21)), affine)
    index = np.ravel_multi_index(grid.indices(np.array([20.0, -12, 28])).round().astype(int), grid.data.shape)
    figures = preview(Overview("images", grid, {"a<": np.array([index])}, 1)).split("</figure>")[:-1]
    expected = [("LRPA", (20, -12)), ("LRIS", (20, -28)), ("PAIS", (-12, -28))]
    for figure, (sides, centre) in zip(figures, expected, strict=True):
        assert "".join(re.findall(r'class="side"[^>]*>(\w+)', figure)) == sides
        corners = np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", figure.split("<path")[1]), float)
        assert (corners.min(axis=0) + corners.max(axis=0)) / 2 == pytest.approx(centre)
        assert "a&lt;" in figure


def head(noise=0.0):
    """Nested ellipsoids with the contrasts of scalp, skull, grey and white matter."""
    radius = np.linalg.norm((np.indices((48, 56, 44)).T - (23, 29, 21)) / (19, 23, 18), axis=-1).T
    image = np.array([0.3, 0.8, 0.5, 0.1, 1, 0])[np.digitize(radius, [0.2, 0.5, 0.7, 0.85, 1])]
    return np.abs(image + np.random.default_rng(0).normal(0, noise, image.shape)).astype(np.float32)


@pytest.mark.parametrize("noise", [0, 0.04])
def test_edge_strength_ranks_a_blurred_or_ghosted_head_below_a_sharp_one(noise):
    sharp, jitter = head(noise), np.random.default_rng(1).normal(0, 0.5, (56, 44))
    spoilt = [
        gaussian_filter(sharp, 0.5),
        0.85 * sharp + 0.15 * np.roll(sharp, 28, axis=1),
        np.abs(np.fft.ifftn(np.fft.fftn(sharp) * np.exp(1j * jitter))),
    ]
    best = average_edge_strength(sharp)
    assert all(average_edge_strength(image) < 0.95 * best for image in spoilt)
    assert average_edge_strength(1e-6 * sharp) == pytest.approx(best, rel=1e-3)
    assert best == pytest.approx(average_edge_strength(head()), rel=0.1)


def test_a_step_from_black_to_white_has_an_edge_strength_of_a_half():
    step = np.zeros((20, 20, 20), np.float32)
    assert average_edge_strength(step) is None
    assert average_edge_strength(step + np.nan) is None
    step[10:] = 7
    assert average_edge_strength(step) == pytest.approx(0.5)


def voxels(path):
    """Reading it as one gzip stream checks its CRC."""
    return np.asarray(nibabel.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes())).dataobj)


def test_the_uncorrected_image_lies_beside_each_corrected_one_and_the_sidecar_compares_them(tmp_path):
    sharp, blurred = head(), gaussian_filter(head(), 1)
    corrections = [correction(blurred), correction(sharp, is_applied=False), None]
    written(tmp_path, [slab(sharp, each, number=number) for number, each in enumerate(corrections)])
    expected = {f"images{n}": sharp[..., None] for n in ("", "_2", "_3", "_2_uncorrected")}
    expected |= {f"images{n}_mean": sharp for n in ("", "_2", "_3")}
    expected["images_uncorrected"] = blurred[..., None]
    assert {path.name for path in tmp_path.glob("*.gz")} == {f"{name}.nii.gz" for name in expected}
    assert all(IMAGE_NAMES.fullmatch(path.name) for path in tmp_path.iterdir())
    for name, data in expected.items():
        np.testing.assert_array_equal(voxels(path := tmp_path / f"{name}.nii.gz"), data, strict=True)
        np.testing.assert_array_equal(nibabel.load(path).affine, nibabel.load(tmp_path / FILES[1]).affine)
    moved, still, plain = (json.loads(path.read_text()) for path in sorted(tmp_path.glob("*.json")))
    lines = {"lines": 64, "mean_weight": 0.9844, "mean_displacement_mm": 0.25, "max_displacement_mm": 2}
    assert moved["motion_correction"] == [{"frame": 0, "applied": True, **lines}]
    assert (still["motion_correction"][0]["applied"], plain["motion_correction"]) == (False, [])
    best, worse = (round(average_edge_strength(image), 5) for image in (sharp, blurred))
    assert moved["average_edge_strength"] == {"image": best, "uncorrected": worse}
    assert still["average_edge_strength"] == {"image": best, "uncorrected": best}
    assert plain["average_edge_strength"] == {"image": best}


def test_the_uncorrected_series_keeps_in_step_when_only_some_frames_are_corrected(tmp_path):
    ones = np.ones((3, 3, 2))
    volumes = [
        slab(np.nan * ones),
        slab(2 * ones, correction(7 * ones), repetition=1),
        slab(4 * ones, repetition=2),
    ]
    (overview,) = written(tmp_path, volumes).overviews(is_final=True)
    np.testing.assert_array_equal(voxels(tmp_path / "images_uncorrected.nii.gz")[0, 0, 0], [np.nan, 7, 4])
    np.testing.assert_array_equal(voxels(tmp_path / "images_mean.nii.gz"), 3 * ones)
    assert [each["frame"] for each in sidecar(tmp_path)["motion_correction"]] == [1]
    assert not overview.structural


def test_a_disk_without_room_for_the_uncorrected_image_keeps_the_corrected_one(tmp_path, monkeypatch):
    write, files = SeriesFile._write, ImageFiles(tmp_path, Header(), {})

    def until_full(file, offset, data):
        if "uncorrected" in file._path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, offset, data)

    monkeypatch.setattr(SeriesFile, "_write", until_full)
    with pytest.raises(InputError, match=r"images_uncorrected\.nii\.gz: cannot be written"):
        files.add(slab(head(), correction(head() / 2)))
    files.finish("the disk is full")
    assert sorted(path.name for path in tmp_path.iterdir()) == FILES[:3]
    np.testing.assert_array_equal(voxels(tmp_path / "images.nii.gz")[..., 0], head())
