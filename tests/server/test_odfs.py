"""`knav odf`, `knav scheme`, and diffusion scans through the server."""

import logging
import re

import nibabel
import numpy as np
import pytest

from diffusion import crossing, misses_deg
from knav import DiffusionResult, InputError
from knav.diffusion import OdfModel, OdfSettings, radial_table
from knav_server.commands.convert import to_hdf5
from knav_server.commands.odf import run_odf
from knav_server.commands.simulate.playing import run_scanner
from knav_server.config import PRESETS, load_config, parse_config
from knav_server.formats.gradient_tables import load_table, write_scheme
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.image import RawImage
from knav_server.pipeline.scan import Scan
from knav_server.sources.replay import replay
from knav_sim.diffusion import BUNDLES, DiffusionProtocol, shares
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion
from knav_sim.mrd import ismrmrd
from knav_sim.scanner import Protocol, Scanner
from knav_sim.trajectories import hemispheres
from support import doc_block, exchange, header_xml, knav, pose, stream, table
from trials import Collect, received

TABLE = radial_table(30, 3, 4000)


def loaded(path):
    return nibabel.load(path).get_fdata()


@pytest.fixture
def files(tmp_path):
    fibres, signals = crossing(TABLE, 80, 60, snr=100)
    image = nibabel.Nifti1Image(signals.reshape(5, 4, 3, -1), pose((0, 0, 30)).matrix @ np.diag([2, 2, 3, 1]))
    image.set_data_dtype(np.int16)
    nibabel.save(image, tmp_path / "dwi.nii.gz")
    return fibres, tmp_path / "dwi.nii.gz", *write_scheme(TABLE, tmp_path / "dwi")[:2]


def test_the_command_and_the_documented_way_into_dipy(files, tmp_path, monkeypatch):
    fibres, dwi, bvals, bvecs = files
    mask = np.arange(60).reshape(5, 4, 3) > 4
    nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), nibabel.load(dwi).affine), tmp_path / "mask.nii")
    done = knav(
        "odf", dwi, "--bvals", bvals, "--bvecs", bvecs, "--out", "odfs", "--mask", "mask.nii", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "a radial table of 96 volumes" in done.stdout
    out = tmp_path / "odfs"
    assert (out / "odf.png").read_bytes().startswith(b"\x89PNG")
    peaks, world = (loaded(out / f"{name}.nii.gz").reshape(60, 3, 3) for name in ("peaks", "peaks_world"))
    assert not peaks[:5].any()
    assert misses_deg(fibres, peaks)[5:].max() < 8
    expected = (fibres * [-1, 1, 1]) @ pose((0, 0, 30)).rotation.T
    assert (
        misses_deg(expected[5:], world[5:, :2] / np.linalg.norm(world[5:, :2], axis=2)[..., None]).max() < 8
    )
    np.testing.assert_allclose(
        loaded(out / "odf.nii.gz"), OdfModel(TABLE).odfs(loaded(dwi)) * mask[..., None], atol=1e-5
    )
    np.testing.assert_allclose(nibabel.load(out / "odf.nii.gz").affine, nibabel.load(dwi).affine)
    monkeypatch.chdir(tmp_path)
    exec(doc_block("docs/images.md", "import dipy"), names := {})
    np.testing.assert_allclose(
        names["dipy"].reconst.odf.gfa(names["odf"][mask]), loaded(out / "gfa.nii.gz")[mask], atol=1e-5
    )
    assert len(names["sphere"].vertices) == names["odf"].shape[-1]


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("columns", [False, True])
def test_tables_are_read_in_either_orientation_with_any_separator(tmp_path, separator, columns):
    vectors = np.where(TABLE.weighted[:, None], TABLE.bvecs, np.nan)
    for name, rows, layout in (("b", TABLE.bvals[None], "%.0f"), ("g", vectors.T, "%.6f")):
        np.savetxt(tmp_path / name, rows.T if columns else rows, layout, separator, "\r\n")
        if separator == ";":
            (tmp_path / name).write_text((tmp_path / name).read_text().replace(".", ","))
    found = load_table(tmp_path / "b", tmp_path / "g")
    np.testing.assert_allclose(found.bvals, TABLE.bvals, atol=0.5)
    np.testing.assert_allclose(found.bvecs, TABLE.bvecs, atol=1e-5)


def test_the_scheme_as_siemens_reads_it_and_as_one_b_value_with_short_vectors(tmp_path, caplog):
    assert knav("scheme", "--lines", 30, "--radii", 3, "--out", tmp_path / "t").returncode == 0
    text = (tmp_path / "t.dvs").read_text()
    assert "\n[directions=96]\nCoordinateSystem = xyz\nNormalisation = none\nVector[0] = ( 0.0" in text
    np.savetxt(
        tmp_path / "g", [row.split(",") for row in re.findall(r"Vector\[\d+\] = \((.*)\)", text)], "%s"
    )
    np.savetxt(tmp_path / "b", 4000 * TABLE.weighted)
    with caplog.at_level(logging.INFO):
        short, plain = (
            load_table(tmp_path / "b", tmp_path / "g"),
            load_table(tmp_path / "t.bval", tmp_path / "t.bvec"),
        )
    np.testing.assert_allclose(
        short.radii[:, None] * short.bvecs, plain.radii[:, None] * plain.bvecs, atol=1e-4
    )
    assert "scaled by the squared length" in caplog.text


def test_bad_files_say_why(files, tmp_path):
    _, dwi, bvals, bvecs = files
    short = write_scheme(radial_table(10, 3), tmp_path / "short")
    (tmp_path / "text").write_text("0 1000\nb-values")
    nibabel.save(nibabel.load(dwi).slicer[..., 0], tmp_path / "one.nii")
    nibabel.save(nibabel.load(dwi).slicer[1:, :, :, 0], tmp_path / "less.nii")
    (tmp_path / "cut.nii.gz").write_bytes(dwi.read_bytes()[:5000])
    for arguments, mask, said in (
        ((dwi, short[0], bvecs), None, "32 b-values but 96 b-vectors"),
        ((dwi, *short[:2]), None, "has 96 volumes, but .* has 32"),
        ((dwi, bvals, bvals), None, "three rows of one length"),
        ((dwi, tmp_path / "text", bvecs), None, "text: line 2"),
        ((tmp_path / "one.nii", bvals, bvecs), None, "is 3-D"),
        ((tmp_path / "cut.nii.gz", bvals, bvecs), None, "cannot be read"),
        ((dwi, bvals, bvecs), tmp_path / "less.nii", "its shape"),
    ):
        with pytest.raises(InputError, match=said):
            run_odf(*arguments, tmp_path / "out", OdfSettings(), mask)


def test_the_streamed_result_equals_the_batch_one(files, serve, tmp_path):
    _, dwi, bvals, bvecs = files
    series, messages = loaded(dwi).astype(np.float32), []
    for row, z in np.ndindex(len(TABLE), 3):
        image = ismrmrd.Image.from_array(
            1j * series[:, :, z, row].T, transpose=False, slice=z, repetition=row
        )
        image.field_of_view[:], image.position[2] = (10, 8, 3), 3 * z
        messages.append(b"\xfe\3" + image.to_bytes())
    server = serve(f"[diffusion]\nbvals = '{bvals}'\nbvecs = '{bvecs}'\nmaps_every = 40", record=True)
    images = exchange(server.port, stream(header_xml(slices=3), [])[:-2] + b"".join(messages) + b"\4\0")
    assert [(i.image_series_index, *i.user_int[:2]) for i in images] == [
        (s, n, n == 96) for n in (40, 80, 96) for s in (3, 4)
    ]
    run_odf(dwi, bvals, bvecs, tmp_path / "batch", OdfSettings())
    (live,) = (tmp_path / "live").iterdir()
    assert to_hdf5(live / "raw.mrd", tmp_path / "raw.h5") == "288 images"
    replay(tmp_path / "raw.h5", load_config(str(live / "odf.json")), tmp_path / "again")
    for name in ("odf.nii.gz", "gfa.nii.gz", "peaks.nii.gz"):
        np.testing.assert_allclose(loaded(live / name), loaded(tmp_path / "batch" / name), atol=1e-4)
        np.testing.assert_array_equal(loaded(live / name), loaded(tmp_path / "again" / name))
    np.testing.assert_array_equal(images[-2].data[0].T, loaded(live / "gfa.nii.gz"))
    np.testing.assert_allclose(images[-1].data.T, loaded(live / "colour.nii.gz"), atol=1e-6)
    assert (
        "no sequenceParameters/diffusion" in exchange(serve("[diffusion]").port, stream(header_xml(), []))[0]
    )


def scanner(table, motion, snr=np.inf):
    diffusion = DiffusionProtocol(table.bvals, table.bvecs, (22, 22, 5), snr=snr)
    protocol = Protocol(navigator=hemispheres(30, 700), coils=1, spiral=False, diffusion=diffusion)
    return Scanner(protocol, builtin_head(), head_motion(motion, len(table), 0.06))


def test_a_turn_of_10_degrees_in_mid_scan_leaves_the_peaks_where_they_were():
    def results(motion, *tomls):
        played, items = scanner(radial_table(), motion), []
        for row in range(len(played.poses)):
            items += map(received, played.navigator(row)) if motion != "still" else ()
            items += (RawImage(image.getHead(), "", image.data) for image in played.images(row))
        for toml in tomls:
            scan = Scan(parse_config(toml, PRESETS), parse_header(played.header_xml()), [outlet := Collect()])
            for item in items:
                scan.feed(item)
            yield [result for result in outlet.results if isinstance(result, DiffusionResult)][-1]

    both = "[motion]\n[diffusion]\n"
    (still,) = results("still", "[diffusion]")
    points = np.moveaxis(np.indices(still.gfa.shape), 0, -1) @ still.affine[:3, :3].T + still.affine[:3, 3]
    core = (np.sort(shares(points)[2], axis=0)[0] > 0.499) & (
        np.linalg.norm(points - [0, 0, 15], axis=-1) < 16
    )
    before = still.whole[2].peaks[core]
    assert misses_deg(BUNDLES, before).max() < 3
    turns = list(results("turn", both, both + "turn_bvecs = false", "[diffusion]"))
    corrected, unturned, untouched = (
        misses_deg(before[:, :2], result.whole[2].peaks[core]) for result in turns
    )
    print(
        f"{core.sum()} voxels, worst {corrected.max():.2f}°; median without turning "
        f"{np.median(unturned):.1f}°, without poses {np.median(untouched):.1f}°"
    )
    assert (
        np.abs(turns[0].gfa - still.gfa)[..., 2].mean() < np.abs(turns[2].gfa - still.gfa)[..., 2].mean() / 2
    )
    assert corrected.max() < 2 < 3 < min(unturned.min(), untouched.min())


def test_the_preset_in_closed_loop_and_in_replay(serve, tmp_path):
    address, played = (
        f"127.0.0.1:{serve((PRESETS / 'diffusion.toml').read_text()).port}",
        scanner(TABLE, "turn", 30),
    )
    summary = run_scanner(
        played, tmp_path / "truth.tsv", out=tmp_path / "raw.h5", connect=address, paced=False
    )
    assert summary["Diffusion maps"] == "12"
    replay(tmp_path / "raw.h5", load_config("diffusion"), tmp_path / "again")
    (live,) = (tmp_path / "live").iterdir()
    np.testing.assert_array_equal(loaded(live / "peaks.nii.gz"), loaded(tmp_path / "again/peaks.nii.gz"))
    rows = table(live / "diffusion.tsv")
    turned = np.linalg.norm(np.column_stack([rows[f"bvec_{x}"] for x in "xyz"]) - TABLE.bvecs, axis=1)
    assert np.flatnonzero(turned > 0.01).tolist() in ([48], [])  # the scanner follows one volume late
    assert (
        np.median(misses_deg(BUNDLES, loaded(live / "peaks.nii.gz")[9:13, 9:13, 1:4].reshape(-1, 3, 3))) < 8
    )
