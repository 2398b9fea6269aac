"""Raw data without trajectories, and retrospective correction."""

import os
import shlex
import struct
from dataclasses import replace

import finufft
import numpy as np
import pytest
from twixtools import mdh_def

from exports import invoke
from knav import InputError, PoseResult
from knav_server.commands.sequence.writing import write_sequence
from knav_server.config import parse_config
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.pulseq import read_sequence
from knav_server.formats.raw import open_raw
from knav_server.pipeline.scan import Scan
from knav_server.sources.replay import replay
from knav_sim.effects import TYPICAL
from knav_sim.mrd import ismrmrd
from knav_sim.pulseq.building import Request
from knav_sim.scanner import Protocol, Scanner
from knav_sim.schedule import from_timeline
from knav_sim.trajectories import spiral
from support import (
    OBLIQUE,
    ROOT,
    STILL,
    acquisition,
    answers,
    blobs,
    doc_block,
    exchange,
    header_xml,
    miss,
    navigator,
    notices,
    pose,
    poses_of,
    scan,
    signal,
    stream,
    table,
    write_raw,
)
from trials import Collect, heads, jumps, run, score

REGION = '[[roi.regions]]\nname = "a"\ncenter_mm = [10, -5, 15]\nradius_mm = 12\n'
HEADS = [STILL, pose((2, 0, 1), (1, 0, -2)), pose((0, -3, 0), (0, 2, 0))]


@pytest.fixture(scope="module")
def seq(tmp_path_factory):
    write_sequence(
        Request(navigator="hemispheres", repetitions=13, dummies=1),
        path := tmp_path_factory.mktemp("seq") / "knav.seq",
    )
    return path


@pytest.fixture(scope="module")
def schedule(seq):
    return from_timeline(read_sequence(seq))


def test_the_documented_rehearsal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in doc_block("docs/motion-correction.md", "rehearsal.h5").splitlines():
        invoke(*shlex.split(line, comments=True)[1:])
        assert "not used" not in capsys.readouterr().out
    motion, truth = table(tmp_path / "rehearsal/motion.tsv"), table(tmp_path / "rehearsal.truth.tsv")
    assert max(max(miss(*pair)) for pair in zip(poses_of(motion), poses_of(truth), strict=True)) < 0.15
    with open_raw(tmp_path / "rehearsal.h5") as file:
        assert not any(item.head.flags or item.trajectory.size or any(bytes(item.head.idx)) for item in file)
    with open_raw(tmp_path / "corrected.h5") as file:
        assert [item.trajectory.shape[1] for item in file] == [0] * 8 + [3] * 1071 + [2] * len(
            truth["time_s"]
        )
    assert (tmp_path / "rehearsal/scout.nii.gz").exists()


def test_32_coils_are_tracked_as_well_on_the_playable_navigator(seq, schedule):
    protocol = Protocol(coils=32, effects=TYPICAL, sequence=schedule, bare=True)
    scanner = Scanner(protocol, next(iter(heads().values())), jumps(12, 5, 5, 0))
    found = score(scanner, run(scanner, f"[motion]\n[trajectory]\nfile = '{seq}'"))
    assert (found.rejected, found.degrees < 0.08, found.mm < 0.03, found.hz < 0.3) == (0, True, True, True)


def test_gradient_delays_are_taken_along_the_patients_axes(seq, schedule):
    effects = replace(Protocol().effects, delay_x_us=3, delay_y_us=-2, delay_z_us=1)
    protocol = Protocol(effects=effects, sequence=schedule, bare=True, snr=200)  # noise would hide the gain

    def error(delays):
        scanner = Scanner(protocol, heads()["built-in"], jumps(3, 8, 8, 0))
        toml = f"[motion]\n[trajectory]\nfile = '{seq}'\ndelays_us = {delays}"
        return score(scanner, run(scanner, toml)).mm

    assert error([3, -2, 1]) < min(0.04, error([0, 0, 0]) / 3)


def played(schedule, heads=HEADS, axes=(1, 1, 1)):
    """Noise and then each head's readouts, bare."""
    events = [(STILL, event) for event in schedule.noise]
    events += [(head, event) for index, head in enumerate(heads) for event in schedule.events(index)]
    return [
        acquisition(
            signal(blobs, e.k_per_m * axes[: e.k_per_m.shape[1]], head, OBLIQUE)
            if e.k_per_m.size
            else np.ones((1, 500)),
            frame=OBLIQUE,
            scan_counter=counter,
            acquisition_time_stamp=9000 + round(e.start_s / 0.0025),
        )
        for counter, (head, e) in enumerate(events, 1)
    ]


def attached(toml, acquisitions, xml=None):
    stream = Scan(
        parse_config("[motion]\n" + REGION + toml, ROOT),
        parse_header(xml or header_xml(segments=1)),
        [outlet := Collect()],
    )
    for item in acquisitions:
        stream.feed(Acquisition(item.getHead(), item.traj, item.data))
    stream.finish()
    return outlet.results


def worst(results, heads=HEADS):
    poses = [result for result in results if isinstance(result, PoseResult)]
    return max(max(miss(result.pose, head)) for result, head in zip(poses, heads, strict=True) if head)


def test_split_readouts_extra_noise_missing_noise_and_mirrored_axes(seq, schedule):
    toml, items = f"[trajectory]\nfile = '{seq}'\n", played(schedule)
    whole, pieces = answers(attached(toml, items)), [acquisition(np.ones((1, 100)), flags=[19])]
    for item in items[8:]:
        for data in np.split(item.data, 4, axis=1):
            pieces.append(
                acquisition(
                    data,
                    frame=OBLIQUE,
                    scan_counter=len(pieces),
                    acquisition_time_stamp=item.acquisition_time_stamp,
                )
            )
    results = attached(toml, pieces)
    assert max(worst(whole), worst(results)) < 0.01
    assert answers(results)[-1].values == pytest.approx(whole[-1].values)
    assert all(text in notices(results) for text in ("lacks noise readouts", "ended after 17 of the 47"))
    assert "timing" not in notices(results)
    mirrored = played(schedule, axes=(-1, 1, 1))
    assert (
        worst(attached(toml + 'axes = ["-x", "y", "z"]', mirrored))
        < 0.01
        < 1
        < worst(attached(toml, mirrored))
    )


def test_a_lost_readout_costs_one_shot_and_a_skipped_counter_none(seq, schedule):
    toml, items = f"[trajectory]\nfile = '{seq}'\n", played(schedule)
    lost = attached(toml, items[:11] + items[12:])
    assert [r.status for r in lost if isinstance(r, PoseResult)] == ["reference", "rejected", "ok"]
    assert worst(lost, [STILL, None, HEADS[2]]) < 0.01
    for item in items[11:]:
        item.scan_counter += 1
    assert worst(attached(toml, items)) < 0.01


def test_a_stream_that_disagrees_says_how(seq, schedule):
    toml, items = f"[trajectory]\nfile = '{seq}'\n", played(schedule)
    with pytest.raises(
        InputError, match=r"disagree: readout 1 has 700 samples, but readout 9 of the sequence has 1200"
    ):
        attached(toml, scan(HEADS))
    with pytest.raises(InputError, match="goes on past the 47 readouts"):
        attached(toml, played(schedule, [STILL] * 14))
    assert len(answers(attached(toml + "repeat = true", played(schedule, [STILL] * 14)))) == 28
    for item in items:
        item.acquisition_time_stamp *= 2
    assert "do not keep to the timing" in notices(attached(toml, items))
    assert "replaces the header's 200" in notices(attached(toml, items, header_xml((200, 200, 5))))
    with pytest.raises(InputError, match=r"leave input\.trajectory_units out"):
        parse_config(toml + '[motion]\n[input]\ntrajectory_units = "rad_per_m"', ROOT)


@pytest.mark.parametrize("kind", ["npz", "h5"])
def test_arrays_and_protocol_files_give_what_the_stream_would_have(serve, tmp_path, kind):
    full = scan(HEADS)
    np.savez(tmp_path / "k.npz", *(2 * np.pi * item.traj for item in full[:3]))
    write_raw(tmp_path / "k.h5", header_xml(), full)
    bare = [
        acquisition(
            item.data, frame=OBLIQUE, scan_counter=item.scan_counter, sample_time_us=8 * (kind == "npz")
        )
        for item in full
    ]
    units = "rad_per_m" if kind == "npz" else "cycles_per_m"
    toml = f'[trajectory]\nfile = "k.{kind}"\n[input]\ntrajectory_units = "{units}"\n'
    expected = exchange(serve("[motion]\n" + REGION).port, stream(header_xml(), full))
    found = exchange(serve(toml + "[motion]\n" + REGION).port, stream(header_xml(segments=1), bare))
    assert [image.user_int[0] for image in found] == [image.user_int[0] for image in expected]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.data, theirs.data, rtol=1e-3, atol=1e-3)


def test_bad_sources_are_refused_with_the_configuration(tmp_path):
    np.save(tmp_path / "turned.npy", np.ones((2, 500)))
    (tmp_path / "text.seq").write_text("hello")
    (tmp_path / "text.npy").write_text("hello")
    write_raw(tmp_path / "bare.h5", header_xml(), [acquisition(np.ones((1, 9)))])
    for name, said in (
        ("turned.npy", r"shape \(2, 500\)"),
        ("text.seq", "no Pulseq file"),
        ("text.npy", "NumPy"),
        ("bare.h5", "no trajectories"),
    ):
        with pytest.raises(InputError, match=f"trajectory.file .*{name}: .*{said}"):
            parse_config(f'[motion]\n[trajectory]\nfile = "{name}"', tmp_path)


def reconstructed(path, *, conjugate=False):
    """Least squares, with the stock reader and nothing but each readout's samples and trajectory."""
    with ismrmrd.Dataset(str(path), mode="r") as file:
        items = [
            item
            for item in map(file.read_acquisition, range(file.number_of_acquisitions()))
            if item.traj.shape[1] == 2
        ]
    angles = (2 * np.pi * 0.005 * np.vstack([item.traj for item in items]).T).astype(float, order="C")
    samples, image = np.hstack([item.data[0] for item in items]).astype(complex), np.zeros((48, 48), complex)
    left = direction = finufft.nufft2d1(
        *angles, samples.conj() if conjugate else samples, (48, 48), nthreads=1
    )
    for _ in range(25):
        step = finufft.nufft2d1(
            *angles, finufft.nufft2d2(*angles, direction, nthreads=1), (48, 48), nthreads=1
        )
        size, before = np.vdot(left, left) / np.vdot(direction, step), np.vdot(left, left)
        image, left = image + size * direction, left - size * step
        direction = left + np.vdot(left, left) / before * direction
    return image, items


@pytest.mark.parametrize(("follows", "conjugate"), [(0, False), (0.5, True)])
def test_a_corrected_file_reconstructs_as_the_still_head(tmp_path, follows, conjugate):
    def write(name, moves):
        items = []
        for i, (turn, x, y) in enumerate(moves):
            head, followed = (
                OBLIQUE @ pose((0, 0, s * turn), (s * x, s * y, 0)) @ OBLIQUE.inverse() for s in (1, follows)
            )
            frame, angle = followed @ OBLIQUE, 2 * np.pi * i / 8
            k = spiral(30, 5, 900) @ pose((0, 0, np.degrees(angle))).rotation[:2, :2]
            parts = [(r.data, r.k_per_m, [23], {"segment": r.segment}) for r in navigator(head, frame)]
            for data, trajectory, flags, idx in (
                *parts,
                (signal(blobs, k, head, frame), k, [], {"kspace_encode_step_1": i}),
            ):
                data = data * np.exp(2j * np.pi * turn * 8e-6 * np.arange(data.shape[1]))  # as many Hz
                items.append(
                    acquisition(
                        data.conj() if conjugate else data, trajectory, frame, flags, idx, sample_time_us=8
                    )
                )
        return write_raw(tmp_path / name, header_xml(matrix=(40, 40, 1), interleaves=8), items)

    moves = np.random.default_rng(0).uniform(-5, 5, (8, 3)) * (np.arange(8) > 0)[:, None]
    config = parse_config(f"[motion]\n[input]\nconjugate = {str(conjugate).lower()}", tmp_path)
    assert "8 readouts corrected" in replay(
        write("moving.h5", moves), config, tmp_path / "out", corrected=tmp_path / "corrected.h5"
    )
    (still, _), (moving, _), (corrected, items) = (
        reconstructed(path, conjugate=conjugate)
        for path in (write("still.h5", 0 * moves), tmp_path / "moving.h5", tmp_path / "corrected.h5")
    )
    before, after = (np.linalg.norm(image - still) / np.linalg.norm(still) for image in (moving, corrected))
    print(f"error {before:.1%} uncorrected, {after:.1%} corrected")
    assert after < before / 3
    for item in items:
        np.testing.assert_allclose(
            np.c_[item.read_dir, item.phase_dir, item.slice_dir, item.position], OBLIQUE.matrix[:3], atol=1e-5
        )
    with pytest.raises(InputError, match="exists already"):
        replay(tmp_path / "moving.h5", config, tmp_path / "again", corrected=tmp_path / "corrected.h5")


def test_a_readout_without_a_trajectory_is_corrected_in_its_geometry(tmp_path):
    items = scan(HEADS[:2])
    items[-1] = acquisition(items[-1].data, frame=OBLIQUE)
    replay(
        write_raw(tmp_path / "raw.h5", header_xml(), items),
        parse_config("[motion]", tmp_path),
        tmp_path,
        corrected=tmp_path / "c.h5",
    )
    with open_raw(tmp_path / "c.h5") as file:
        head = list(file)[-1].head
    np.testing.assert_allclose(
        np.c_[head.read_dir, head.phase_dir, head.slice_dir, head.position],
        (HEADS[1].inverse() @ OBLIQUE).matrix[:3],
        atol=0.01,
    )


def write_twix(path, items):
    """The least of a file in the layout of Siemens' VD and later."""
    keys = {
        "sSliceArray.asSlice[0].d" + name: mm
        for name, mm in (("ReadoutFOV", 240.0), ("PhaseFOV", 240.0), ("Thickness", 10.0))
    }
    keys |= {
        "sRXSPEC.alDwellTime[0]": 4000,
        "sKSpace.lBaseResolution": 64,
        "sTXSPEC.asNucleusInfo[0].lFrequency": 123200000,
    }
    text = (
        "### ASCCONV BEGIN ###\n"
        + "".join(f"{key} = {value}\n" for key, value in keys.items())
        + "### ASCCONV END ###\n"
    )
    protocol = struct.pack("<I", 1) + b"MeasYaps\0" + struct.pack("<I", len(text)) + text.encode()
    protocol += bytes(-(len(protocol) + 4) % 32)
    body = struct.pack("<I", len(protocol) + 4) + protocol
    for item in [*items, None]:
        mdh = mdh_def.Scan_header(EvalInfoMask=item is None)
        data = np.zeros((1, 16), np.complex64) if item is None else item.data
        mdh.UsedChannels, mdh.SamplesInScan = data.shape
        mdh.FlagsAndDMALength = 192 + len(data) * 32 + data.nbytes
        if item is not None:
            mdh.ScanCounter, mdh.TimeStamp, place = (
                item.scan_counter,
                item.acquisition_time_stamp,
                mdh.SliceData,
            )
            place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra = item.position
            place.Quaternion[:] = 0.5**0.5, 0, 0, 0.5**0.5
        body += bytes(mdh) + b"".join(bytes(32) + row.tobytes() for row in data)
    path.write_bytes(struct.pack("<4I2Q", 0, 1, 1, 1, 10240, len(body)).ljust(10240, b"\0") + body)


def test_a_siemens_file_replays_with_its_sequence(seq, schedule, tmp_path):
    items, frame = played(schedule), replace(OBLIQUE, rotation=np.array([[-1.0, 0, 0], [0, 1, 0], [0, 0, 1]]))
    for item, (head, event) in zip(
        items[8:], ((h, e) for i, h in enumerate(HEADS) for e in schedule.events(i)), strict=True
    ):
        item.data[:] = signal(blobs, event.k_per_m, head, frame)
    write_twix(tmp_path / "meas.dat", items)
    replay(tmp_path / "meas.dat", parse_config(f"[motion]\n[trajectory]\nfile = '{seq}'", tmp_path), tmp_path)
    assert (
        max(max(miss(*pair)) for pair in zip(poses_of(table(tmp_path / "motion.tsv")), HEADS, strict=True))
        < 0.01
    )
    os.truncate(tmp_path / "meas.dat", 10_300)
    with pytest.raises(InputError, match="cannot be read as a Siemens raw file"):
        replay(tmp_path / "meas.dat", parse_config("[motion]", tmp_path), tmp_path / "again")


def test_a_measured_siemens_file_gives_the_values_of_its_image(data, tmp_path):
    if not (path := data / "twix/gre.dat").exists():
        pytest.skip("the test data have no twix/gre.dat")
    with open_raw(path) as file:
        items = list(file)
    head, lines = items[0].head, np.stack([item.data for item in items], axis=2)
    np.testing.assert_allclose(np.abs(head.slice_dir), [0, 0.0383878, 0.999263], atol=1e-5)
    image = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(lines, (1, 2))), (1, 2)), axis=0)
    x, y = 1.25 * (np.indices((320, 160)) - np.array([160, 80])[:, None, None])
    np.save(tmp_path / "k.npy", np.stack([x.T * 2, y.T * 4], axis=-1))
    centres = np.random.default_rng(0).uniform(-85, 85, (12, 2))
    places = (centres @ [head.read_dir, head.phase_dir] + head.position).tolist()
    toml = "".join(
        f'[[roi.regions]]\nname = "r{i}"\ncenter_mm = {at}\nradius_mm = 10\n' for i, at in enumerate(places)
    )
    replay(path, parse_config('[trajectory]\nfile = "k.npy"\n' + toml, tmp_path), tmp_path)
    values = [column[0] for column in list(table(tmp_path / "roi.tsv").values())[2:]]
    correlation = np.corrcoef(values, [image[np.hypot(x - a, y - b) <= 10].sum() for a, b in centres])[0, 1]
    print(f"correlation {correlation:.4f}")
    assert correlation > 0.97
