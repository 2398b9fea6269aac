"""`knav field`, and the field in the loop."""

import json
import logging
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from field import HZ_PER_PPM, ellipsoid, inside_ppm, recomputed
from knav import InputError, Volume
from knav.field import ShimModel
from knav_server.client import Client
from knav_server.commands.field import run_field
from knav_server.commands.simulate.playing import run_scanner
from knav_server.config import parse_config
from knav_sim.effects import TYPICAL
from knav_sim.heads import Head, builtin_head, builtin_susceptibility
from knav_sim.offresonance import OffResonance, fine, separated
from knav_sim.scanner import Protocol, Scanner
from knav_sim.task import Response
from support import PATIENCE_S, STILL, answers, exchange, header_xml, knav, pose, scan, stream, table
from trials import field_table, jumps, labelled_head, run, score

HALF_MM, VOXEL_MM = (48, 30, 18), (1.5, 1, 1)
CHI, LEVEL = ellipsoid((66, 62, 40), VOXEL_MM, HALF_MM)
TURNED = pose((30, 40, -20), (5, 6, 7))


def save(path, data=CHI, affine=None):
    nibabel.save(
        nibabel.Nifti1Image(data, TURNED.matrix @ np.diag([*VOXEL_MM, 1]) if affine is None else affine), path
    )
    return path


def test_b0_lies_along_the_worlds_z(tmp_path):
    done = knav("field", save(tmp_path / "chi.nii.gz"), "--b0", 7, "--out", tmp_path / "new/field.nii")
    assert done.returncode == 0, done.stderr
    image = nibabel.load(tmp_path / "new/field.nii")
    np.testing.assert_allclose(image.affine, nibabel.load(tmp_path / "chi.nii.gz").affine)
    np.testing.assert_allclose(
        image.get_fdata()[LEVEL < 0.5], 7 / 3 * HZ_PER_PPM * inside_ppm(HALF_MM, TURNED.rotation[2]), atol=0.3
    )


def test_labels_a_direction_and_another_target(tmp_path, caplog):
    def field(source, **options):
        run_field(source, 3, tmp_path / "out.nii", **options)
        return nibabel.load(tmp_path / "out.nii").get_fdata()

    labels = (LEVEL < 1).astype(np.uint8) + (LEVEL < 0.5)
    (tmp_path / "tissues.tsv").write_text("label\tname\tppm\n0\tair\t0.4\n1\tsoft tissue\t-9\n2\tbone\t-11\n")
    whole = field(save(tmp_path / "ppm.nii", np.array([0, -9.4, -11.4])[labels]))
    np.testing.assert_allclose(
        field(save(tmp_path / "labels.nii", labels), tissues=tmp_path / "tissues.tsv"), whole, atol=2e-3
    )
    moved = nibabel.load(tmp_path / "ppm.nii").affine @ pose(mm=(-4, 10, 30)).matrix
    part = field(tmp_path / "ppm.nii", target=save(tmp_path / "target.nii", np.zeros((20, 5, 30)), moved))
    np.testing.assert_allclose(part[4:, :, :10], whole[:16, 10:15, 30:], atol=2e-3)
    inner = field(save(tmp_path / "chi.nii"), direction=(0.6, 0.8, 0))[LEVEL < 0.5]
    np.testing.assert_allclose(
        inner, HZ_PER_PPM * inside_ppm(HALF_MM, [0.6, 0.8, 0] @ TURNED.rotation), atol=0.2
    )
    with caplog.at_level(logging.INFO):
        field(save(tmp_path / "air.nii", CHI + 0.36))
        field(save(tmp_path / "si.nii", CHI * 1e-6))
    assert "in every corner" in caplog.text
    assert "check its unit" in caplog.text


def test_bad_maps_are_refused_before_any_work(tmp_path):
    good, spoilt, huge = save(tmp_path / "good.nii"), CHI.copy(), nibabel.Nifti1Header()
    spoilt[3, 4, 5] = np.nan
    huge.set_data_shape((9000, 9000, 9000))
    (tmp_path / "huge.nii").write_bytes(huge.binaryblock + bytes(4))
    (tmp_path / "tissues.tsv").write_text("label,ppm\n1,-9\n")
    (tmp_path / "twice.tsv").write_text("label ppm\n1 -9\n1 -8\n")
    for path, options, said in (
        (save(tmp_path / "nan.nii", spoilt), {}, r"nan.nii: 1 voxel.* at \(3, 4, 5\)"),
        (save(tmp_path / "series.nii", np.ones((3, 3, 3, 2))), {}, "is 4-D"),
        (save(tmp_path / "complex.nii", CHI + 1j), {}, "real numbers"),
        (tmp_path / "huge.nii", {}, "9000 × 9000 × 9000 needs .* GiB of memory"),
        (save(tmp_path / "sheared.nii", affine=np.eye(4) + np.eye(4, k=1) / 3), {}, "sheared"),
        (good, {"tissues": tmp_path / "tissues.tsv"}, "which the table of tissues lacks"),
        (good, {"tissues": tmp_path / "twice.tsv"}, "line 3: label 1 comes twice"),
        (good, {"target": save(tmp_path / "other.nii", affine=np.eye(4))}, "lattice"),
    ):
        with pytest.raises(InputError, match=said):
            run_field(path, 3, tmp_path / "out.nii", **options)
    with pytest.raises(InputError, match="would be overwritten"):
        run_field(good, 3, good)
    assert not list(tmp_path.glob("*out.nii"))


def test_the_terms_travel_with_the_pose_and_stay_apart_from_the_measured_frequency(serve, tmp_path):
    chi = np.random.default_rng(0).normal(size=(20, 18, 16)).astype(np.float32)
    affine, head = pose(mm=(-40, -30, -30)).matrix @ np.diag([4, 4, 4, 1]), pose((4, -3, 1), (2, 0, 1))
    save(tmp_path / "chi.nii", chi, affine)
    toml = '[motion]\n[field]\nsusceptibility = "chi.nii"\nper_region = true\n'
    toml += '{}\n[[roi.regions]]\nname = "a"\ncenter_mm = [9, -5, 3]\nradius_mm = 15\n'
    volume, sent = Volume(chi, np.diag([-1, -1, 1, 1]) @ affine), stream(header_xml(), scan([STILL, head]))
    ball = (
        np.linalg.norm(volume.positions_mm(np.moveaxis(np.indices(chi.shape), 0, -1)) - [9, -5, 3], axis=-1)
        <= 15
    )
    for keys, mask, prefix in (("", chi != 0, ""), ('send_region = "a"', ball, "a_")):
        server = serve(toml.format(keys), "tcp://127.0.0.1:*")
        with Client(server.publisher.endpoint) as client:
            while not client.poll(0.02):
                server.publisher.status("notice", "is anybody there?")
            answer = exchange(server.port, sent)[2]
            heard = [client.wait("field", PATIENCE_S) for _ in range(2)][1]
        terms, change = recomputed(volume, mask, head)
        linear = 127 / 42.577478 * np.linalg.lstsq(terms[:, :4], change)[0][1:]
        folder = max((tmp_path / "live").iterdir())
        rows = table(folder / "field.tsv")
        for found in (
            answer.user_float[1:4],
            client.pose["field_ut_per_m"],
            [rows[f"{prefix}{x}_ut_per_m"][1] for x in "xyz"],
        ):
            np.testing.assert_allclose(found, linear, atol=0.005 * np.abs(linear).max())
        assert (heard["regions"]["a"] if prefix else heard["terms"])["mean_hz"] == pytest.approx(
            127 * change.mean(), rel=0.01
        )
        assert abs(answer.user_float[0]) < 0.01
        assert json.loads((folder / "field.json").read_text())["units"]["a_zx_ut_per_m2"] == "µT/m²"
    with pytest.raises(InputError, match="send_region names 'b'"):
        parse_config(toml.format('send_region = "b"'), tmp_path)


def test_the_labelled_head_against_a_full_recomputation(real_head):
    chi, brain = (volume.density[::2, ::2, ::2] for volume in labelled_head(real_head))
    volume, head = Volume(chi, real_head.affine @ np.diag([2, 2, 2, 1])), pose((5, -2, 3), (1, 4, -2))
    terms, change = recomputed(volume, brain, head)
    found = ShimModel(volume, [brain], order=2).change_ppm(head)[0, 1:]
    np.testing.assert_allclose(found, np.linalg.lstsq(terms, change)[0], rtol=0.01)


@pytest.fixture(scope="module")
def subject():
    head, chi = builtin_head(), builtin_susceptibility()
    brain = Head(np.linalg.norm((head.positions_mm() - [1, 2, 13]) / [60, 78, 62], axis=-1) < 1, head.affine)
    return head, chi, brain, OffResonance(head, chi, brain)


def test_the_simulators_sum_over_frequencies_equals_the_direct_one():
    random, times_s = np.random.default_rng(0), np.tile(8e-6 * np.arange(1254), 2)
    density, hz = random.random(500), random.laplace(0, 60, 500)
    found = sum(np.outer(image, weights) for image, weights in separated(density, hz, times_s))
    exact = density[:, None] * np.exp(2j * np.pi * np.outer(hz, times_s))
    assert np.linalg.norm(found - exact) < 0.008 * np.linalg.norm(exact)


def test_shim_feedback_in_closed_loop_removes_the_linear_change(subject, serve, tmp_path):
    head, chi, brain, field = subject
    poses = np.array([np.eye(4), *[pose((5, 2, 0), (0, 3, 1)).matrix] * 2])
    scanner = Scanner(Protocol(spiral=False, off_resonance=field), head, poses)
    address = f"127.0.0.1:{serve('[motion]' + field_table(chi, brain, tmp_path)).port}"
    run_scanner(scanner, tmp_path / "truth.tsv", connect=address, paced=False)
    points = fine(head).positions_mm()
    inside = np.linalg.norm((points - [1, 2, 13]) / [60, 78, 62], axis=-1) < 1
    design, before = np.c_[points[inside], np.ones(inside.sum())], field.hz(poses[0], np.zeros(3)).density
    slopes = [
        np.linalg.lstsq(design, (field.hz(poses[2], shim).density - before)[inside])[0][:3]
        for shim in (np.zeros(3), scanner.shim_ut_per_m)
    ]
    assert np.linalg.norm(slopes[1]) < 0.15 * np.linalg.norm(slopes[0])


def test_filters_from_the_predicted_field_undo_the_simulated_one(subject, tmp_path):
    head, chi, brain, field = subject
    region = '[[roi.regions]]\nname = "a"\ncenter_mm = [50, 10, -18]\nradius_mm = 12\n'

    def value(toml, off_resonance):
        """What the region gains when its own tissue responds."""
        rising = [Response("a", (50, 10, -18), 12, 0.5, first_s=0)]
        frame = pose(mm=(0, 0, -18)).matrix
        protocol = Protocol(
            navigator=(),
            coils=1,
            snr=np.inf,
            tr_s=5,
            slice_geometry=frame,
            responses=rising,
            off_resonance=off_resonance,
        )
        before, after = answers(run(Scanner(protocol, head, np.array([np.eye(4)] * 2)), region + toml))
        return after.values["a"] - before.values["a"]

    true, knowing = value("", None), field_table(chi, brain, tmp_path) + "filters = true\n"
    errors = [abs(value(toml, field) / true - 1) for toml in (knowing, "", knowing + "invert = true")]
    print(errors)
    assert errors[0] < min(errors[1:]) / 2


def test_a_head_with_its_own_field_is_tracked_and_motion_in_a_shot_is_still_seen(subject):
    protocol = Protocol(coils=16, spiral=False, effects=TYPICAL, off_resonance=subject[3])
    scanner, shots = Scanner(protocol, subject[0], jumps(5, 5, 5, 0)), []
    scanner.poses[5] = pose((5, 0, 0), (0, 5, 0)).matrix @ scanner.poses[4]

    def tamper(repetition, shot):
        shots.append(shot)
        shots[min(repetition, 4)][0].head.idx.repetition = repetition
        return [shots[4][0], shot[1]] if repetition == 5 else shot

    results = run(scanner, tamper=tamper)
    found = score(scanner, results)
    assert [result.status for result in results if hasattr(result, "status")] == [
        "reference",
        *["ok"] * 4,
        "rejected",
    ]
    assert found.degrees < 0.6
    assert found.hz < 3
    assert found.mm < 0.2


def test_the_frequency_is_still_measured_when_the_mixing_changes_with_time(monkeypatch):
    monkeypatch.setattr("knav.motion.self_referenced.regression._OFF_RESONANT_GAIN", 2.0)
    monkeypatch.setattr("knav.motion.self_referenced.refine._COIL_MISFIT", -1.0)
    effects = replace(TYPICAL, frequency_hz=6)
    poses = jumps(2, 3, 3, 0)[[0, 1, 1, 1, 1, 2, 2, 2]]
    scanner = Scanner(Protocol(coils=16, spiral=False, effects=effects), builtin_head(), poses)
    found = score(scanner, run(scanner))
    assert (found.rejected, found.hz < 0.5) == (0, True)
