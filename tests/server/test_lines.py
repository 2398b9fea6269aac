"""Stock Cartesian and EPI scans, from the acquisitions to regions and images."""

import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.ndimage import affine_transform, gaussian_filter

import scans
from exports import invoke
from knav import InputError, Volume
from knav.acquisition.ghost import Ghost
from knav.acquisition.regridding import Regridder
from knav.acquisition.space import LineSpace, Steps, Trapezoid
from knav_server.commands.inspect import describe
from knav_server.config import parse_config
from knav_server.sources.replay import replay
from knav_sim.heads import builtin_head
from stock import CHANGE, SPOT_MM, Stock, element, parameters
from stock_results import RADIUS_MM, at_the_pixels_of, image_error, processed, toml_of
from support import acquisition, ball, doc_block, header_xml, pose, table, write_raw

CARTESIAN = Stock(epi=False)
SCANS = {
    "Cartesian": (CARTESIAN, 0.01),
    "Cartesian, not oversampled": (replace(CARTESIAN, oversampling=1), 0.01),
    "Cartesian, oversampling not stated": (replace(CARTESIAN, states_oversampling=False), 0.01),
    "Cartesian, rectangular, no flag at its end": (replace(CARTESIAN, rows=28, flags_last=False), 0.01),
    "Cartesian, asymmetric echo": (replace(CARTESIAN, first_sample=12), 0.08),
    "Cartesian, partial Fourier": (replace(CARTESIAN, first_line=6), 0.08),
    "Cartesian, embedded calibration": (replace(CARTESIAN, acceleration=2, reference="embedded"), 0.05),
    "Cartesian, separate calibration": (replace(CARTESIAN, acceleration=2, reference="separate"), 0.05),
    "EPI": (Stock(), 0.04),
    "EPI, flat top": (Stock(ramp_us=0), 0.04),
    "EPI, no flag at its end": (Stock(flags_last=False), 0.04),
    "EPI, no phase correction": (Stock(corrections=0), 0.04),
    "EPI, turned round by GE": (Stock(vendor="GE", corrections=0, turned_round=True, ramp_us=0), 0.04),
    "EPI, partial Fourier, counted from its first line": (Stock(first_line=6, counts_from_first=True), 0.08),
    "EPI, EPI calibration": (Stock(acceleration=2, reference="separate"), 0.06),
    "EPI, FLASH calibration": (Stock(acceleration=2, reference="flash"), 0.06),
    "EPI, FLASH calibration in its own space": (Stock(acceleration=2, reference="flash own space"), 0.06),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_image_is_the_phantoms_and_a_change_shows_in_its_own_region_alone(name):
    stock, most_error = SCANS[name]
    outcome = processed(stock)
    spot, opposite = outcome.values("spot"), outcome.values("opposite")
    errors = [image_error(stock, volume, 0, n) for n, volume in enumerate(outcome.volumes)]
    assert len(errors) == 2
    assert max(errors) < most_error
    assert spot[1] / spot[0] - 1 == pytest.approx(CHANGE, rel=0.1)
    assert abs(opposite[1] / opposite[0] - 1) < 0.1 * CHANGE


def test_without_its_correction_the_ghost_would_fail_that(monkeypatch):
    monkeypatch.setattr(Ghost, "correction", lambda self, x_m, is_odd: np.ones(len(x_m)))
    assert image_error(Stock(), processed(Stock()).volumes[0]) > 0.15


def test_without_calibration_lines_the_aliasing_is_told():
    outcome = processed(Stock(acceleration=2))
    assert "each value holds the signal that aliases" in outcome.said
    assert "the images hold aliasing" in outcome.said


@pytest.mark.parametrize("epi", [False, True])
def test_a_ball_is_answered_with_the_last_of_its_slices_and_the_slices_are_stacked(epi):
    """The slices come as 0, 2, 4, 6, 1, 3, 5, and the ball reaches from 2 to 4."""
    stock = Stock(epi=epi, slices=7, repetitions=3)
    outcome = processed(stock, toml=toml_of(stock).replace(f"= {RADIUS_MM}", "= 6.5"))
    answered = [(f.repetition, f.slice) for f in outcome.frames if np.isfinite(f.values["spot"])]
    assert answered == [(0, 5), (1, 3), (2, 3)]
    assert np.diff(spot := outcome.values("spot")) / spot[0] == pytest.approx([CHANGE] * 2, rel=0.1)
    first = outcome.volumes[0]
    voxels = np.transpose(np.unravel_index(first.regions["spot"], first.data.shape))
    away_mm = Volume(first.data, first.layout.affine).positions_mm(voxels) - stock.point_mm(SPOT_MM)
    assert set(voxels[:, 2]) == {2, 3, 4}
    assert np.linalg.norm(away_mm, axis=1).max() < 11
    assert "projected" not in outcome.said
    assert "beyond the outer" not in outcome.said
    levels = [at_the_pixels_of(stock, outcome.volumes[0], index).sum() for index in range(7)]
    assert np.divide(levels, levels[0]) == pytest.approx(1 + 0.2 * np.arange(7), rel=0.01)


def test_a_lost_line_makes_its_frame_nan_and_no_other():
    stock = Stock(repetitions=3)
    items = stock.acquisitions()
    del items[len(items) // 2]
    outcome = processed(stock, items)
    assert [np.isfinite(frame.values["spot"]) for frame in outcome.frames] == [True, False, True]
    assert [np.isfinite(volume.data).all() for volume in outcome.volumes] == [True, False, True]
    assert "31 of 32 readouts" in outcome.said


@pytest.mark.parametrize("name", ["multiband_factor", "MBFactor", "SliceAccelerationFactor"])
def test_simultaneous_multi_slice_without_references_is_refused_by_name(name):
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        processed(Stock(user=element("userParameters", parameters({name: 4}))))


def test_siemens_sign_is_told_until_it_is_set():
    stock = Stock()
    assert "input.conjugate" in processed(stock, toml="[images]").said
    assert "input.conjugate" not in processed(stock).said


def test_regridding_is_the_signal_on_the_even_grid():
    """Of points within the field of view, from uneven samples that are twice as dense."""
    x_m, amounts = np.array([-0.05, 0.012, 0.07]), np.array([1, 2j, -0.5])
    space = LineSpace(
        fov_mm=(200, 200, 3),
        matrix=(64, 64, 1),
        encoded_fov_mm=200,
        encoded_columns=64,
        lines=Steps(),
        partitions=Steps(),
    )
    for reverse in (False, True):
        sampling = space.ramped(Trapezoid(120, 260, 120), 128, 3.75, reverse=reverse)
        regridder = Regridder(sampling, 200, 64)
        given, true = (
            np.exp(-2j * np.pi * np.outer(k, x_m)) @ amounts for k in (sampling[0], regridder.k_per_m)
        )
        found = given @ regridder.matrix(Ghost(), is_odd=reverse)
        assert np.abs(found - true)[4:-4].max() < 0.03 * np.abs(true).max()


def test_the_simulators_epi_is_replayed_with_navigators():
    """The head is still in the first three volumes."""
    out = scans.replayed("epi")
    values, image = table(out / "roi.tsv")["a"], nibabel.load(out / "images.nii.gz")
    assert len(values := values[np.isfinite(values)]) == 4
    assert values[:3] == pytest.approx([values[0]] * 3, rel=0.02)
    assert image.shape == (32, 32, 6, 4)
    assert image.header.get_zooms() == pytest.approx((7, 7, 3.5, 2))
    head, data = builtin_head(), image.get_fdata()[..., 0]
    to_head = np.linalg.inv(head.affine) @ np.diag([-1, -1, 1, 1]) @ image.affine
    true = affine_transform(gaussian_filter(head.density, 1), to_head, output_shape=data.shape, order=1)
    assert np.corrcoef(data.ravel(), true.ravel())[0, 1] > 0.85


def test_the_images_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "epi.toml").write_text(doc_block("docs/images.md", "[images]"))
    for line in doc_block("docs/images.md", "--out epi.h5").splitlines():
        invoke(*line.split()[1:])
    assert np.isfinite(table(tmp_path / "epi/roi.tsv")["motor"]).sum() == 3
    assert nibabel.load(tmp_path / "epi/images.nii.gz").shape == (64, 64, 36, 3)


def test_a_ball_that_the_stack_cuts_is_told_and_so_is_a_disc_on_many_slices():
    stock = Stock(slices=2, repetitions=1)
    toml = toml_of(stock).replace(f"= {RADIUS_MM}", "= 16")
    assert "'spot' reaches 10 mm beyond the outer slice" in processed(stock, toml=toml).said
    stock = replace(stock, slices=7)
    assert (
        "sum_slices = true makes it a ball"
        in processed(stock, toml=toml_of(stock, "sum_slices = false")).said
    )


def test_inspect_gives_the_stack_and_tries_the_images(tmp_path):
    stock = Stock(slices=3, frame=pose(mm=(1, 2, 30)))
    raw = write_raw(tmp_path / "raw.h5", stock.xml(), stock.acquisitions())
    said = "\n".join(describe(raw, None, parse_config("[images]\nmatrix = 48", tmp_path)))
    assert (
        "(1.0, 2.0, 24.0) to (1.0, 2.0, 36.0) mm from the isocentre (LPS), normal (0.00, 0.00, 1.00)" in said
    )
    assert re.search("would give .*, 2 images", said)


def test_fully_sampled_lines_give_their_own_coil_maps_on_request():
    outcome = processed(Stock(), toml=toml_of(Stock(), "per_coil = true"))
    assert "per-coil filters" in outcome.said
    assert outcome.values("spot")[1] / outcome.values("spot")[0] - 1 == pytest.approx(CHANGE, rel=0.1)


def test_a_cartesian_volume_is_one_frame(tmp_path):
    shape, fov_mm, at_mm = np.array([16, 16, 12]), np.array([128, 128, 96]), np.array([24.0, -16, 16])
    limit = element("kspace_encoding_step_2", {"minimum": 0, "maximum": 11, "center": 6})
    xml = header_xml(fov_mm, shape, 1, 16).replace("other", "cartesian").replace("<slice>", f"{limit}<slice>")
    k = (np.moveaxis(np.indices(shape), 0, -1) - shape // 2) / fov_mm
    items = [
        acquisition(
            ball(k[:, y, z], at_mm, 14)[None], idx={"kspace_encode_step_1": y, "kspace_encode_step_2": z}
        )
        for z, y in np.ndindex(12, 16)
    ]
    toml = "[images]\n" + "".join(
        f"[[roi.regions]]\nname = '{name}'\nradius_mm = 14\ncenter_mm = {(at_mm * [1, 1, sign]).tolist()}\n"
        for name, sign in (("spot", 1), ("below", -1))
    )
    replay(write_raw(tmp_path / "raw.h5", xml, items), parse_config(toml, tmp_path), tmp_path, quiet=True)
    rows, image = table(tmp_path / "roi.tsv"), nibabel.load(tmp_path / "images_mean.nii.gz")
    assert rows["spot"] == pytest.approx([4 / 3 * np.pi * 14**3], rel=0.1)
    assert rows["below"] < 0.05 * rows["spot"]
    middle = np.argwhere(image.get_fdata() > 0.5 * image.get_fdata().max()).mean(axis=0)
    assert nibabel.affines.apply_affine(image.affine, middle) == pytest.approx(at_mm * [-1, -1, 1], abs=1)
