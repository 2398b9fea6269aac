"""A header that the data contradict gives the right values, or a notice that names the cause."""

import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import mutations
from knav import Readout
from knav.scout import ScoutGadget
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.intake.readouts import Intake
from knav_sim.trajectories import spiral
from mutations import expected, outcome, sound
from spots import DISC, K, fed, line, shot, xml
from stock import Stock, element
from stock_results import image_error, processed, toml_of
from support import OBLIQUE, STILL, acquisition, ball, header_xml, notices, pose, run, scan

GE = Stock(vendor="GE MEDICAL SYSTEMS", corrections=0, turned_round=True, ramp_us=0, oversampling=1)
PHILIPS = Stock(epi=False, vendor="PHILIPS", flags_last=False)


@pytest.mark.parametrize("name", mutations.SCANS)
def test_after_one_change_the_values_stay_or_a_message_names_the_cause(name):
    assert len(expected(name).values) >= 3
    assert not [text for text in expected(name).said if not re.search("beyond|filters for", text)]
    seeds = range(6 if name in ("stack", "navigators") else 60)
    assert not [complaint for seed in seeds if (complaint := mutations.complaint(name, seed))]


def test_that_property_fails_without_the_checks(monkeypatch):
    expected("Cartesian")
    monkeypatch.setattr("knav.checks.frames.FrameChecks.add", lambda *_: ())
    assert "flag 22 set" in mutations.complaint("Cartesian", 44)


def with_header(stock, **edits):
    """The stock scan with each element of its header changed from one value to another, where it first is."""

    class Edited(Stock):
        def xml(self):
            text = super().xml()
            for tag, (old, new) in edits.items():
                assert element(tag, old) in text
                text = text.replace(element(tag, old), element(tag, new), 1)
            return text

    return Edited(**vars(stock))


def half_scan(stock, first_line=12):
    """As the converters write partial Fourier: counted from the first line, with the centre in the middle."""
    count = stock.rows - first_line
    edits = {"center": (stock.rows // 2 - first_line, count // 2)}
    edits |= {"y": (stock.rows, count)} if stock.epi else {}
    return with_header(replace(stock, first_line=first_line, counts_from_first=True), **edits)


def told_truly(stock):
    return processed(replace(Stock(**vars(stock)), vendor="OTHER"))


@pytest.mark.parametrize("first_line", [4, 8, 12])
@pytest.mark.parametrize("stock", [GE, PHILIPS, replace(PHILIPS, slices=3)], ids=["GE", "Philips", "slices"])
def test_partial_fourier_is_found_where_the_converter_ignores_it(stock, first_line):
    found, true = processed(scanned := half_scan(stock, first_line)), told_truly(scanned)
    np.testing.assert_allclose(found.values("spot"), true.values("spot"), rtol=1e-4)
    np.testing.assert_allclose(
        found.volumes[0].data, true.volumes[0].data, atol=1e-3 * true.volumes[0].data.max()
    )
    assert f"centre of k-space at line {16 - first_line}" in found.said
    assert "peaks away" not in found.said


def test_for_another_vendor_it_is_named_and_a_key_finds_it():
    scanned = half_scan(replace(PHILIPS, vendor="OTHER"))
    believed, (true, _) = processed(scanned), told_truly(scanned).values("spot")
    assert believed.values("spot")[0] < 0.8 * true
    assert re.search(
        "peaks away from the centre of k-space, at -6 along phase.*input.k_center", believed.said
    )
    found = processed(scanned, toml=toml_of(scanned).replace("[input]", '[input]\nk_center = "signal"'))
    assert found.values("spot")[0] == pytest.approx(true)


def test_philips_centre_of_an_even_count_is_one_line_off():
    found = processed(with_header(PHILIPS, center=(16, 15)))
    np.testing.assert_allclose(found.values("spot"), told_truly(PHILIPS).values("spot"), rtol=1e-5)


def test_an_asymmetric_echo_is_found_where_center_sample_is_the_middle():
    stock = replace(PHILIPS, first_sample=20)
    items = stock.acquisitions()
    for item in items:
        item.center_sample = item.number_of_samples // 2
    found = processed(stock, items)
    np.testing.assert_allclose(found.values("spot"), told_truly(stock).values("spot"), rtol=1e-5)
    assert "asymmetric echo" in found.said


@pytest.mark.parametrize("vendor", ["GE", "OTHER"])
def test_a_spike_is_not_the_centre(vendor):
    stock = replace(GE, vendor=vendor, epi=False)
    items = stock.acquisitions()
    items[3].data[:, 5] = 2 * max(np.abs(item.data).max() for item in items)
    found = processed(stock, items)
    assert found.values("spot")[1] == pytest.approx(told_truly(stock).values("spot")[1], rel=0.01)
    assert "centre of k-space" not in found.said


@pytest.mark.parametrize("off", [1, 2, 3])
def test_partial_fourier_is_found_along_the_partitions(off):
    count, side = 12 - 2 * off, np.arange(-6, 6) / 240
    text = header_xml((240, 240, 240), (12, 12, count), 1, 12).replace("other", "cartesian")
    steps = element("kspace_encoding_step_2", {"minimum": 0, "maximum": count - 1, "center": count // 2})
    text = text.replace("</encodingLimits>", steps + "</encodingLimits>")
    settings = InputSettings(k_center="signal")
    intake, found = Intake(parse_header(text), settings, {"imaging"}, lambda _: None, lines=True), []
    for y, z in np.ndindex(12, count):
        k = np.stack(np.broadcast_arrays(side, side[y], side[z + 2 * off]), axis=1)
        idx = {"kspace_encode_step_1": y, "kspace_encode_step_2": z}
        item = acquisition(ball(k, np.zeros(3), 70)[None], idx=idx)
        found += intake.resolved(intake.interpret(Acquisition(item.getHead(), item.traj, item.data)))
    np.testing.assert_allclose(
        [each.k_per_m[0, 2] for each in found[:count]], 1000 * side[2 * off :], atol=1e-6
    )


def test_an_empty_first_slice_does_not_decide_the_centre():
    scanned = half_scan(replace(GE, slices=3))
    items, noise = scanned.acquisitions(), np.random.default_rng(0).normal(size=(6, 32, 20))
    for n, item in enumerate(items[:20]):
        item.data[:] = noise[..., n]
    assert "centre of k-space at line 4" in processed(scanned, items).said


def test_ges_interpolated_matrix_is_named_and_a_key_gives_the_acquired_one():
    stock = replace(GE, ramp_us=120, oversampling=2, states_oversampling=False, size=24, rows=24, delay=0)

    class Interpolated(Stock):
        def xml(self):
            encoded, recon = super().xml().replace("<x>24</x>", "<x>32</x>").split("<reconSpace>")
            return f"{encoded}<reconSpace>{recon.replace('<y>24</y>', '<y>32</y>')}"

    scanned, true = Interpolated(**vars(stock)), told_truly(stock).values("spot")
    believed = processed(scanned)
    assert np.abs(believed.values("spot") / true - 1).min() > 0.1
    assert re.search("ASSET.*interpolated matrix.*input.ramp_columns", believed.said)
    found = processed(scanned, toml=toml_of(stock).replace("[input]", "[input]\nramp_columns = 24"))
    np.testing.assert_allclose(found.values("spot"), true, rtol=0.01)
    assert "ramp_columns" not in found.said


def test_ges_dwell_time_follows_from_the_gradient_and_its_partitions_as_slices_are_named():
    stock = replace(GE, ramp_us=120, oversampling=2, delay=0)
    delayed = stock.xml().replace("acqDelayTime</name><value>0<", "acqDelayTime</name><value>1<")
    constant_xml = delayed.replace("7.8125", "2.0")
    three_d = element("userParameterString", {"name": "mrAcquisitionType", "value": "3D"})

    class Constant(Stock):
        def xml(self):
            return constant_xml.replace(
                "</ismrmrdHeader>", element("userParameters", three_d) + "</ismrmrdHeader>"
            )

    found = processed(scanned := Constant(**vars(stock)))
    assert image_error(scanned, found.volumes[0]) < 0.05
    assert "numbers them as slices" in found.said


@pytest.mark.parametrize("table", ["[roi]", "[images]"])
def test_slices_without_positions_are_named(table):
    stock = replace(PHILIPS, slices=3, frame=STILL)
    items = stock.acquisitions()
    for item in items:
        item.position[:] = item.read_dir[:] = item.phase_dir[:] = item.slice_dir[:] = 0, 0, 0
    toml = "[images]" if table == "[images]" else toml_of(stock).replace("[images]", "")
    said = processed(stock, items, toml).said
    assert "Philips' converter, so every slice is taken to be axial" in said
    assert "differ in idx.slice have the same position" in said
    assert "same position" not in processed(stock, toml=toml).said


def test_lines_that_are_reversed_without_a_flag_are_named():
    stock = Stock(vendor="PHILIPS", corrections=0, ramp_us=0)
    items = stock.acquisitions()
    for item in items:
        item.clear_flag(22)
    assert "every second line is the mirror image" in processed(stock, items).said


def changed(name, change):
    scanned, items = sound(name), []
    for number, item in enumerate(scanned.items):
        head = type(item.head).from_buffer_copy(item.head)
        change(head, number)
        items.append(Acquisition(head, item.trajectory, item.data))
    return outcome(scanned._replace(items=items))


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("Cartesian", lambda idx: True),
        ("Cartesian", lambda idx: idx.kspace_encode_step_1 % 8 == 7),
        ("EPI", lambda idx: True),
        ("spirals", lambda idx: True),
        ("stack", lambda idx: idx.kspace_encode_step_1 == 2),
    ],
    ids=["each line", "each shot", "each echo", "each interleaf", "each partition"],
)
def test_flags_that_come_too_often_end_no_frame(name, where):
    found = changed(name, lambda head, _: setattr(head, "flags", head.flags | 128 * where(head.idx)))
    np.testing.assert_allclose(found.values, expected(name).values, rtol=1e-6)
    assert any("last-in-slice flags come before" in text for text in found.said)


def test_a_flag_amid_the_interleaves_costs_one_answer_which_is_retracted():
    found = changed(
        "spirals", lambda head, _: setattr(head, "flags", 128 * (head.idx.kspace_encode_step_1 > 0))
    )
    np.testing.assert_allclose(found.values[2:], expected("spirals").values, rtol=0.01)
    assert any("is of part of a frame" in text for text in found.said)


def test_so_does_a_flag_late_among_the_lines():
    found = changed(
        "Cartesian",
        lambda head, _: setattr(head, "flags", head.flags | 128 * (head.idx.kspace_encode_step_1 == 11)),
    )
    np.testing.assert_allclose(found.values[-2:], expected("Cartesian").values[-2:], rtol=0.01)
    assert any("flags come before" in text for text in found.said)
    assert not any("tick_ms" in text for text in found.said)


def test_a_flag_still_ends_a_frame_that_the_header_overstates():
    stock = with_header(replace(PHILIPS, vendor="OTHER", flags_last=True), maximum=(31, 40))
    found = processed(stock)
    assert [frame.scan_counter for frame in found.frames] == [32, 64]
    assert "waited" not in found.said
    # One interleaf of four, with no acceleration in the header, is doubted once and then believed.
    kept = fed([shot(spiral(240, 6, 300) * 4, flags=[8], repetition=n) for n in range(3)], xml(interleaves=4))
    assert (len(kept.values), kept.said.count("waited")) == (3, 1)


def test_a_scout_whose_lines_are_all_flagged_stays_whole():
    lines = [Readout(role="scout", data=np.ones((1, 4), "c8"), k_per_m=np.zeros((4, 3)), flags=128)] * 70
    said = notices(run(ScoutGadget(3.0), lines))
    assert said == "the scout cannot be used: its readouts have no sample_time_us"


@pytest.mark.parametrize(
    ("counter", "said"),
    [
        ("slice", "the header counts 2 slices, but the first volume had 1"),
        ("contrast", "the header counts 2 echoes, but the first volume had 1"),
    ],
)
def test_a_counter_that_stays_at_0_is_named(counter, said):
    assert any(
        said in text for text in changed("spirals", lambda head, _: setattr(head.idx, counter, 0)).said
    )


@pytest.mark.parametrize(
    ("factor", "is_named"), [(1, False), (2, True), (2.5, True), (2500, True), (0.4, True)]
)
def test_time_stamps_that_do_not_fit_the_tr_are_named(factor, is_named):
    def change(head, _):
        head.acquisition_time_stamp = round(factor * head.acquisition_time_stamp)

    assert (
        any("does not fit the header's TR of 1 s" in text for text in changed("EPI", change).said) == is_named
    )


def test_user_float_is_no_time_without_a_scout(tmp_path):
    affine = nibabel.affines.from_matvec(100 * np.eye(3), [-150] * 3)
    nibabel.Nifti1Image(np.full((4, 4, 4), 40, "f4"), affine).to_filename(tmp_path / "hz.nii")
    toml = f'[roi]\nfield_map = "hz.nii"\n{DISC}'

    def value(angle):
        items = [line(n, fields={"user_float": (angle * n, 0, 0, 0, 0, 0, 0, 0)}) for n in range(4)]
        return fed(items, xml(interleaves=4), toml, tmp_path).values

    assert value(90) == value(0)


def readouts(items, header):
    intake = Intake(parse_header(header), InputSettings(), {"imaging"}, lambda _: None)
    return [intake.readout(Acquisition(each.getHead(), each.traj, each.data)) for each in items]


@pytest.mark.parametrize("counts", [True, False])
def test_a_stacks_partitions_count_from_0(counts):
    noise = acquisition(np.ones((1, 8)), flags=[19])
    planes = [shot(third=(n - 2) / 0.04, kspace_encode_step_2=n * counts) for n in range(4)]
    header = xml(matrix=(24, 24, 4), kspace_encoding_step_2=4).replace("<z>10</z>", "<z>40</z>")
    assert [each.partition for each in readouts([noise, *planes, *planes], header)[1:]] == [0, 1, 2, 3] * 2


@pytest.mark.parametrize("depth", [1, 20])
def test_a_line_along_z_alone_has_its_trajectory_whatever_the_matrix(depth):
    k = np.outer(np.arange(-10, 10) / 0.24, [0, 0, 1])
    (readout,) = readouts([acquisition(np.ones((1, 20)), k)], header_xml((240,) * 3, (24, 24, depth)))
    np.testing.assert_allclose(readout.k_per_m, k, rtol=1e-6)


def test_a_jump_of_the_geometry_is_named_unless_a_pose_asked_for_it():
    def scanned(head, followed):
        first, later = scan([STILL, head]), scan([STILL, head, head], followed @ OBLIQUE)[6:]
        items = [Acquisition(each.getHead(), each.traj, each.data) for each in (*first, *later)]
        return [text for text in outcome(sound("navigators")._replace(items=items)).said if "jump" in text]

    far = pose((0, 0, 12), (15, 0, 0))
    assert not scanned(far, far)
    assert len(scanned(STILL, far)) == 2


def test_a_frame_that_is_one_line_is_named():
    k = np.column_stack([np.linspace(-50, 50, 24), np.zeros(24)])
    assert "covers only a line of k-space" in fed([shot(k)]).said
    assert "leaves gaps in k-space" in fed([shot(K)], xml(matrix=(96, 96, 1)).replace(">240<", ">960<")).said
