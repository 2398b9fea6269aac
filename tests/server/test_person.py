"""The default sequence on a whole person, from bare raw data to result files."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from knav import InputError, PoseResult, RoiResult
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import load_config, parse_config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.formats.trajectories import load_source
from knav_server.intake.gradients import PlayedTrajectories
from knav_server.pipeline.scan import Scan
from knav_server.sources.replay import replay
from knav_sim.bloch.person import Person
from knav_sim.effects import Effects
from knav_sim.geometry import make_geometry
from knav_sim.heads import builtin_head
from knav_sim.models.bloch import BlochModel
from knav_sim.motion import about_the_neck, nodded
from knav_sim.mrd import ismrmrd
from knav_sim.pulseq.building import Request
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from knav_sim.truth import pose_errors
from support import exchange, notices, poses_of, stream, table
from trials import Collect, received, rms

POSES = about_the_neck(np.outer([0, 0, 0.3, 0.6, 0.8, 1, 1], [2.5, 4, -1.5]))


def rehearsed(folder, person, navigator):
    write_sequence(
        Request(navigator=navigator, repetitions=len(POSES), spiral_samples=1200), folder / "knav.seq"
    )
    geometry = make_geometry((-20, 5, 0), (0, 15, 20))
    protocol = Protocol(
        sequence=from_timeline(read_sequence(folder / "knav.seq")),
        bare=True,
        navigator_geometry=geometry,
        slice_geometry=geometry,
        effects=Effects(noise_correlation=0.3, delay_x_us=1, delay_y_us=0.5, jaw_deg=1),
    )
    scanner = Scanner(protocol, BlochModel(protocol, person), POSES)
    played = list(scanner.preamble)
    for repetition in range(len(POSES)):
        played += [*scanner.navigator(repetition), *scanner.imaging(repetition)]
    return scanner, played


def results_of(config, scanner, played):
    scan = Scan(config, parse_header(scanner.header_xml()), [outlet := Collect()])
    for each in played:
        scan.feed(received(each))
    scan.finish()
    poses = [result for result in outlet.results if isinstance(result, PoseResult)]
    return outlet.results, poses, pose_errors(np.array([each.pose.matrix for each in poses]), POSES)


def test_a_whole_person_is_tracked_with_a_scout_and_doubted_without(tmp_path, serve, monkeypatch):
    """One test, as the person and the scout take most of its time. The benchmark's isochromats are finer."""
    monkeypatch.setattr("knav_sim.bloch.person._COARSE_BELOW_MM", np.inf)
    person = Person(builtin_head())
    still, nodding = person.isochromats(np.eye(4)), person.isochromats(nodded(5))
    assert 0.12 < person.amounts[person.is_fat].sum() / person.amounts.sum() < 0.3
    assert 4 < np.std((nodding.field_hz - still.field_hz)[person.in_brain]) < 9
    moved_mm = np.linalg.norm(nodding.positions_mm - still.positions_mm, axis=1)
    assert moved_mm[person.positions_mm[:, 2] < -220].max() < 0.01 < 15 < moved_mm.max()

    old = tmp_path / "old"
    scanner, played = rehearsed(old, person, "hemispheres")
    results, poses, (degrees, _) = results_of(load_config(str(old / "knav.toml")), scanner, played)
    assert rms(degrees) > 0.5
    assert all(
        d < 3 * p.uncertainty_deg + 0.05 for d, p in zip(degrees, poses, strict=True) if p.status == "ok"
    )
    assert not any(each.field_is_measured for each in poses)

    scanner, played = rehearsed(tmp_path, person, "precessing")
    toml, config = (tmp_path / "knav.toml").read_text(), load_config(str(tmp_path / "knav.toml"))
    sent = stream(scanner.header_xml(), [each.acquisition for each in played])
    images = [
        image for image in exchange(serve(toml, record=True).port, sent) if image.image_series_index == 1
    ]
    (live,) = (tmp_path / "live").iterdir()
    replay(live / "raw.mrd", config, tmp_path / "out", quiet=True)
    for name in ("motion.tsv", "roi.tsv", "scout.json"):
        assert (live / name).read_bytes() == (tmp_path / "out" / name).read_bytes()

    motion = table(live / "motion.tsv")
    degrees, mm = pose_errors(np.array([each.matrix for each in poses_of(motion)]), POSES)
    assert list(motion["status"]) == ["reference"] + ["ok"] * 6
    assert (rms(degrees) < 0.12, rms(mm) < 0.08) == (True, True)
    assert np.all(degrees < 3 * motion["uncertainty_deg"] + 0.05)
    shims = np.transpose([motion[f"shim_{axis}"] for axis in "xyz"])
    spins = [scanner.model.isochromats(pose, scanner.time_s(n), np.zeros(3)) for n, pose in enumerate(POSES)]
    true = np.array([person.linear_change_ut_per_m(now, spins[0]) for now in spins])
    # Eight coils tell the brain from the scalp far less well than the benchmark's 32.
    assert np.linalg.norm(shims - true) < 0.7 * np.linalg.norm(true)
    np.testing.assert_allclose([image.user_float[1:4] for image in images], shims, atol=1e-5)
    values = table(live / "roi.tsv")["visual"]

    field = nibabel.load(live / "scout_field.nii.gz")
    points = person.positions_mm[person.in_brain] * [-1, -1, 1]
    found = field.get_fdata()[
        tuple(np.rint(nibabel.affines.apply_affine(np.linalg.inv(field.affine), points)).astype(int).T)
    ]
    assert json.loads((live / "scout.json").read_text())["field_sign"] == -1
    assert (
        np.nanmedian(np.abs(found + still.field_hz[person.in_brain]))
        < 2
        < np.median(np.abs(still.field_hz[person.in_brain]))
    )

    # A scout that stops early, in a stream that goes on; and its field left out of the filters.
    config = parse_config(toml.replace("[roi]", "[roi]\nscout_field = false"), tmp_path)
    results, _, (degrees, _) = results_of(config, scanner, played[:750] + played[-14:])
    assert "cut short" in notices(results)
    assert rms(degrees) < 0.25
    assert next(r for r in results if isinstance(r, RoiResult)).values["visual"] != pytest.approx(
        values[0], rel=1e-3
    )

    with pytest.raises(InputError, match="neck_share is the fast model's"):
        BlochModel(replace(scanner.protocol, effects=Effects(neck_share=0.1)), person)


def test_an_impulse_response_moves_the_trajectory_as_its_delays_do(tmp_path):
    write_sequence(Request(navigator="hemispheres", repetitions=1, dummies=0), tmp_path / "knav.seq")
    khz, delays_us = np.linspace(-100, 100, 2001), [3.0, -1.0, 6.0]
    for axis, us in zip("xyz", delays_us, strict=True):
        np.savez(tmp_path / f"{axis}.npz", freq=khz, GIRF_FT=np.exp(-2e-3j * np.pi * khz * us))
    head = ismrmrd.AcquisitionHeader()
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = make_geometry((30, -20, 50), (0, 0, 0))[
        :3, :3
    ].T.tolist()

    def trajectory(line):
        toml = f"[motion]\n[trajectory]\nfile = 'knav.seq'\naxes = ['y', '-x', 'z']\n{line}"
        settings = parse_config(toml, tmp_path).trajectory
        source = load_source(tmp_path / "knav.seq")
        head.sample_time_us = source.rows[8].dwell_us
        return PlayedTrajectories(settings, source).played(source.rows[8], head)

    measured, delayed = (
        trajectory("impulse_response = ['x.npz', 'y.npz', 'z.npz']"),
        trajectory(f"delays_us = {delays_us}"),
    )
    assert np.abs(measured - delayed).max() < 0.03 < 1 < np.abs(measured - trajectory("")).max()
    with pytest.raises(InputError, match=r"impulse_response .*knav.toml: must be a \.mat or \.npz"):
        trajectory("impulse_response = ['x.npz', 'y.npz', 'knav.toml']")
