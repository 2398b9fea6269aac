"""Volumes and offset slices of knav's sequence, as the fast model plays them and a replay finds them."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

from knav.pulseq.reading import timeline_of
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import load_config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.sources.replay import replay
from knav_sim.coils import CoilArray
from knav_sim.effects import Effects
from knav_sim.geometry import make_geometry, transform
from knav_sim.heads import Head
from knav_sim.pulseq.building import Request, build
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from knav_sim.task import Response
from support import table, write_raw

FRAME, POSE = make_geometry((20, -35, 10), (8, -12, 15)), make_geometry((6, -9, 12), (7, 4, -9))
SHORT = {"navigator": "hemispheres", "repetitions": 2, "dummies": 0}


def blobs(*centres_mm, width_mm=5.0):
    """Gaussians of height 1, 2 and so on, at places in `FRAME`."""
    affine = FRAME @ make_geometry((0, 0, 0), (-60, -60, -60)) @ np.diag([2.0, 2, 2, 1])
    points = 2.0 * np.moveaxis(np.indices((61, 61, 61)), 0, -1) - 60
    each = [
        n * np.exp(-0.5 * ((points - at) ** 2).sum(-1) / width_mm**2) for n, at in enumerate(centres_mm, 1)
    ]
    return Head(sum(each).astype(np.float32), affine)


def protocol(timeline, **changes):
    quiet = {"coils": 4, "snr": np.inf, "responses": (), "slice_geometry": FRAME, "navigator_geometry": FRAME}
    return Protocol(sequence=from_timeline(timeline), **quiet | changes)


def test_a_volume_equals_the_sum_over_the_slab_under_fixed_coils():
    timeline = timeline_of(build(Request.volume(thickness_mm=60, **SHORT)).sequence)
    head = blobs((20, -15, 0), (-25, 10, 5))
    to_slab = np.linalg.inv(FRAME) @ POSE
    beyond = transform(np.linalg.inv(FRAME) @ np.linalg.inv(to_slab), np.array([0, 20, 48.0]))
    whole = Head(head.density + blobs(beyond, width_mm=3).density, head.affine)
    ball = Response("a", tuple(transform(FRAME, np.array([20, -15, 0]))), 22, peak=0.5, first_s=-5)
    played = protocol(timeline, responses=[ball])
    scanner = Scanner(played, whole, np.array([POSE]))
    (readout,) = (each.acquisition for each in scanner.imaging(0))

    inside = head.density > 1e-3
    at_rest = head.positions_mm()[inside]
    spins = 8 * head.density[inside] * np.where(np.linalg.norm(at_rest - ball.center_mm, axis=1) < 22, 1.5, 1)
    points, k = transform(POSE, at_rest), readout.traj[::20] @ FRAME[:3, :3].T / 1000
    exact = (CoilArray(4).sensitivities(points) * spins) @ np.exp(-2j * np.pi * (points - FRAME[:3, 3]) @ k.T)
    exact *= np.sin(np.radians(15)) / np.sin(np.radians(3))
    assert np.linalg.norm(readout.data[:, ::20] - exact) < 0.02 * np.linalg.norm(exact)
    space = parse_header(scanner.header_xml()).encoding(0)
    assert (space.fov_mm, space.matrix) == (pytest.approx((240, 240, 68)), (26, 26, 6))

    (fat,) = Scanner(
        replace(played, effects=Effects(fat=1)), blobs((0, 0, 0), width_mm=2), np.eye(4)[None]
    ).imaging(0)
    (water,) = Scanner(played, blobs((0, 0, 0), width_mm=2), np.eye(4)[None]).imaging(0)
    assert np.abs(fat.acquisition.data).max() < 0.01 * np.abs(water.acquisition.data).max()


@pytest.mark.parametrize("format_141", [False, True])
def test_slices_are_labelled_and_in_phase_with_their_receiver(tmp_path, format_141):
    request = Request(slices=4, thickness_mm=6, gap_mm=1.5, offset_mm=-12, tr_s=0.24, **SHORT)
    write_sequence(request, tmp_path / "a.seq", format_141=format_141)
    timeline = read_sequence(tmp_path / "a.seq")
    assert (timeline.notices, timeline.why_no_slices, timeline.thickness_mm) == ((), "", 6)
    assert timeline.fov_mm[2] == pytest.approx(28.5)
    events = [event for event in timeline.events if event.kind == "imaging"]
    assert [(e.repetition, e.labels["SLC"]) for e in events] == [(r, s) for r in (0, 1) for s in (0, 2, 1, 3)]
    for event in events:
        pulse = event.shot.excitation
        assert 1000 * event.slab.offset_m == pytest.approx(-23.25 + 7.5 * event.slice, abs=0.02)
        at_centre = pulse.carrier.rad + 2 * np.pi * pulse.carrier.hz * (pulse.centre_s - pulse.delay_s)
        assert abs(np.exp(1j * at_centre) - np.exp(1j * event.window.carrier.rad)) < 0.03


@pytest.mark.parametrize("bare", [True, False])
def test_a_replay_finds_each_slice_in_its_place(tmp_path, bare):
    """A blob in each slice, and a mask about it that touches no other slice."""
    write_sequence(Request(slices=3, gap_mm=14.7, offset_mm=10, tr_s=0.2, **SHORT), tmp_path / "a.seq")
    centres = [(30, 0, -15), (-20, 25, 10), (0, -30, 35)]
    played = protocol(read_sequence(tmp_path / "a.seq"), bare=bare, coils=1)
    scanner = Scanner(played, head := blobs(*centres), np.array([np.eye(4)] * 2))
    readouts = [*scanner.preamble, *(p for n in (0, 1) for p in (*scanner.navigator(n), *scanner.imaging(n)))]
    write_raw(tmp_path / "a.h5", scanner.header_xml(), [each.acquisition for each in readouts])
    labels = sum(n * (blobs(at).density > 0.1) for n, at in enumerate(centres, 1)).astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(labels, np.diag([-1, -1, 1, 1]) @ head.affine), tmp_path / "m.nii")
    source = '[trajectory]\nfile = "a.seq"\n' if bare else '[input]\ntrajectory_units = "cycles_per_m"\n'
    (tmp_path / "b.toml").write_text(
        f'{source}[[roi.regions]]\nname = "b"\nmask = "m.nii"\neach_label = true'
    )
    replay(tmp_path / "a.h5", load_config(f"{tmp_path}/b.toml"), tmp_path / "out", quiet=True)
    rows = table(tmp_path / "out/roi.tsv")
    assert list(rows["slice"]) == [0, 2, 1] * 2
    values = np.array([rows[f"b_{n}"][:3] for n in (1, 2, 3)])[:, [0, 2, 1]]
    np.testing.assert_allclose(values / values[0, 0], np.where(np.eye(3), [1, 2, 3], np.nan), rtol=0.1)
