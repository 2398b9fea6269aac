"""The steady path against its twins: the general path, and plain NumPy."""

import io
import math
import queue
import socket
import threading
import time
from collections import OrderedDict
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from exports import invoke
from knav import Pose, PoseResult, Readout, store
from knav.acquisition.noise import NoiseModel
from knav.lanes import WIDTH
from knav.motion import rigid
from knav.motion.renewal import Renewal
from knav.motion.scouted import kernels
from knav.motion.tracker import distance_about_mm
from knav.roi import bank
from knav.roi.coils import CoilCombiner, CoilWeights
from knav.roi.product import Product
from knav.roi.pswf import Designer
from knav_server.config import load_config, parse_config
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.mrd.messages import Reader, text_message
from knav_server.formats.raw import open_raw
from knav_server.intake import readouts
from knav_server.outlets.feedback import ImageFeedback
from knav_server.scan import Scan
from knav_server.sources import polling, wire
from knav_server.system import lulls
from knav_server.system.timing import Rhythm
from knav_sim.trajectories import hemispheres, spiral
from support import OBLIQUE, PATIENCE_S, STILL, acquisition, blobs, header_xml, pose, signal
from trials import Collect

GAINS = np.array([[1], [0.6j], [-0.4]])
DISC = '[[roi.regions]]\nname = "r{0}"\ncenter_mm = [{0}, -12, 15]\nradius_mm = 16\n'
SETTINGS = "[input]\ntick_ms = 2.5\n[motion]\n"


def messages(count=14):
    """A closed loop, one repetition late."""
    heads, made = [pose((0, 0, 0.1 * n), (0.1 * n, 0, 0.2 * n)) for n in range(count)], []
    for repetition, (head, followed) in enumerate(zip(heads, [STILL, *heads], strict=False)):
        for segment, k in enumerate([*hemispheres(30, 700), spiral(samples=1200)]):
            flags, segment = ((23,), segment) if k.shape[1] == 3 else ((), 0)
            frame, idx = followed @ OBLIQUE, {"segment": segment, "repetition": repetition}
            times = {
                "scan_counter": len(made) + 1,
                "acquisition_time_stamp": 8 * len(made),
                "sample_time_us": 8,
            }
            made.append(acquisition(GAINS * signal(blobs, k, head, frame), k, frame, flags, idx, **times))
    return made


def played(items, regions, *, early):
    """What is sent, how many of the answers went early, and the readouts and results of the general path."""
    sent, seen, results, count = [], [], Collect(), 0
    config = parse_config(SETTINGS + "".join(DISC.format(4 * n) for n in range(regions)), Path())
    scan = Scan(
        config, parse_header(header_xml()), [results], ImageFeedback(sent.append), monitor=seen.append
    )
    reader = Reader(io.BytesIO(b"".join(b"\xf0\x03" + item.to_bytes() for item in items) + b"\4\0").readinto)
    before = 0
    for message in reader:
        count += len(sent) > before
        scan.feed(message)
        before, reader.eager = len(sent), scan.forecast() if early else None
        if early:
            scan.rehearse()
    return sent, count, [each for each in seen if isinstance(each, Readout)]


def spoil(items):
    """Each of these must send its readout down the general path, or give the same answer without."""
    items[17].data[0, 5] = np.nan
    items[20].position[0] += 0.01
    items[23].traj[7] *= 1.01
    items[28].data[:, 300] += 1e7  # a navigator is rejected, so that the next frames are flagged
    items[38].acquisition_time_stamp = 230
    return items


@pytest.mark.parametrize(("regions", "spoilt"), [(2, False), (2, True), (8, False)])
def test_early_answers_are_the_general_paths_byte_for_byte(regions, spoilt):
    items = spoil(messages()) if spoilt else messages()
    (general, none, _), (early, count, _) = (played(items, regions, early=each) for each in (False, True))
    assert early == general
    assert len(general) == 28
    assert none == 0
    assert 2 <= count < 8 if spoilt else count == 10


def test_frames_long_after_a_rejected_navigator_that_is_still_the_latest_are_flagged():
    items = messages(20)
    items[19].data[:, 300] += 1e7
    items = [*items[:21], *(item for item in items[21:] if item.trajectory_dimensions == 2)]
    for item in items[21:]:
        item.read_dir[:], item.phase_dir[:] = items[20].read_dir, items[20].phase_dir
        item.slice_dir[:], item.position[:] = items[20].slice_dir, items[20].position
    assert played(items, 1, early=True)[0] == played(items, 1, early=False)[0]


def test_a_readout_made_from_its_precedent_is_the_one_made_in_full(monkeypatch):
    items = spoil(messages())
    items[12].user_float[1:4] = 1, 2, 3
    quick = played(items, 1, early=False)[2]
    monkeypatch.setattr(readouts, "_MOST_PRECEDENTS", 0)
    for one, other in zip(quick, played(items, 1, early=False)[2], strict=True):
        for field in fields(Readout):
            a, b = getattr(one, field.name), getattr(other, field.name)
            np.testing.assert_array_equal(*((a.matrix, b.matrix) if isinstance(a, Pose) else (a, b)))


def test_many_regions_lose_next_to_nothing_to_the_low_rank_of_their_coil_weights():
    random = np.random.default_rng(0)

    def noise(*shape):
        return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    data, filters, coils = (
        noise(16, 4) @ noise(4, 300) + 0.01 * noise(16, 300),
        noise(40, 300),
        CoilCombiner(),
    )
    for _ in range(4):
        general = coils.combine((data @ filters.T).astype(complex), NoiseModel())
    assert len(coils.settled(16).basis) == 4
    exact = np.linalg.norm(data @ filters.T, axis=0)
    np.testing.assert_allclose(general, exact, rtol=5e-4)
    np.testing.assert_allclose(
        Product(filters.view(np.float32), coils.settled(16))(data), general, rtol=1e-4
    )  # of 16 bits


def test_the_compiled_fit_finds_shift_frequency_and_decay_as_plain_sums_do():
    random, count = np.random.default_rng(1), 7 * WIDTH
    times_s, k = np.linspace(1e-3, 4e-3, count), 0.04 * Rotation.random(count, rng=random).apply([0, 0, 1])
    rates = np.array([*k.T, -times_s, times_s], np.float32)
    exponents = rates.T * ([2j * np.pi] * 4 + [1])
    model, true = random.normal(size=(count, 3, 2)) @ [1, 1j], np.array([0.3, -0.2, 0.1, 170, 9])
    data = 3j * model * np.exp(-exponents @ true)[:, None]
    effects = -exponents.T[:, :, None] * model
    columns = np.array([*effects, model, 1j * model]).reshape(7, -1)
    solved = np.linalg.solve((columns.conj() @ columns.T).real, columns.conj())[:5].reshape(effects.shape)
    weights = np.array([*np.zeros((3, count, 3)), *solved, model.conj()])
    products, factor, step = (
        np.empty((9, 2, count), np.float32),
        np.empty((2, count), np.float32),
        np.empty(8),
    )
    kernels.correlate(*kernels.packed(weights), kernels.planar(data), products)
    exact = np.einsum("qnc,nc->qn", weights, data)
    np.testing.assert_allclose(products[:, 0] + 1j * products[:, 1], exact, atol=1e-4 * np.abs(exact).max())
    start, offsets = np.array([0, 0, 0, 160.0, 0]), np.einsum("qnc,nc->q", weights, model)
    assert kernels.iterate(products, rates, start, offsets, np.zeros((3, 9), complex), step, factor)
    np.testing.assert_allclose(start + step[3:], true, rtol=2e-3)
    np.testing.assert_allclose(data * (factor[0] + 1j * factor[1])[:, None], model, atol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_rotations_on_plain_floats_and_in_kernels_are_scipys(seed):
    random = np.random.default_rng(seed)
    for turn in [
        *Rotation.random(30, rng=random),
        Rotation.from_rotvec([0, np.pi - 1e-9, 0]),
        Rotation.identity(),
    ]:
        np.testing.assert_allclose(Pose(turn.as_matrix()).rotation_vector, turn.as_rotvec(), atol=1e-12)
    first, second = (pose(random.uniform(-60, 60, 3), random.uniform(-9, 9, 3)) for _ in range(2))
    a, b, point = rigid.rows(first), rigid.rows(second), random.uniform(-50, 50, 3)
    np.testing.assert_allclose(rigid.composed(a, b), (first @ second).matrix[:3])
    np.testing.assert_allclose(rigid.from_vector(rigid.to_vector(a))[:, :3], first.rotation)
    assert rigid.apart_mm(a, b, point) == pytest.approx(distance_about_mm(first, second, point))


@pytest.mark.parametrize(("regions", "channels"), [(7, 1), (33, 5), (100, 13)])
def test_the_product_of_many_regions_is_the_plain_one(regions, channels):
    random = np.random.default_rng(regions)
    data, filters = (
        random.standard_normal((rows, 2 * 301), np.float32).view(np.complex64) for rows in (channels, regions)
    )
    filters *= np.geomspace(1e-6, 1e3, regions, dtype=np.float32)[:, None]
    weights = (data @ filters.T).conj().astype(complex)
    found = Product(filters.view(np.float32), CoilWeights(None, weights))(data)
    np.testing.assert_allclose(found, np.sum(np.abs(weights) ** 2, axis=0), rtol=2e-4)


def test_the_rhythm_is_that_of_each_kind_of_message_and_outlasts_a_late_one():
    rhythm, due = Rhythm(), []
    for repetition in range(8):
        for kind, at_s in (("navigator", 0.0), ("spiral", 0.055 + 0.02 * (repetition == 5))):
            rhythm.observe(kind, 0.06 * repetition + at_s)
            due.append(rhythm.due_s())
    assert due[:2] == [None, None]
    assert due[2:4] == [pytest.approx((0.115, 0.115)), pytest.approx((0.12, 0.12))]
    assert due[-2] == pytest.approx((0.475, 0.478))
    for line in range(9):
        rhythm.observe("line", 1 + 0.001 * line)
    assert rhythm.due_s() is None


def test_helpers_wait_through_the_short_gap_of_a_repetition_only():
    rhythm, tight = Rhythm(), []
    for repetition in range(3):
        for kind, at_s in (("navigator", 0.0), ("spiral", 0.055)):
            rhythm.observe(kind, 0.06 * repetition + at_s)
            tight.append(rhythm.is_tight())
    assert tight == [False, False, False, True, False, True]
    for line in range(3):
        rhythm.observe("line", 1 + 0.001 * line)
    assert not rhythm.is_tight(), "no better time will come"


@pytest.mark.parametrize("patience_s", [0.01, 3600], ids=["no lull comes", "a lull comes"])
def test_a_helper_gets_its_work_in_a_lull_or_when_its_patience_ends(patience_s, monkeypatch):
    monkeypatch.setattr(lulls, "PATIENCE_S", patience_s)
    monkeypatch.setattr(lulls, "_due", set())
    bell, given, done = lulls.Bell(), queue.SimpleQueue(), queue.SimpleQueue()
    waits, wait = threading.Semaphore(0), bell.wait
    bell.wait = lambda: waits.release() or wait()
    helper = threading.Thread(target=lambda: list(map(done.put, bell.items(given))), daemon=True)
    helper.start()
    for number, pause_s in enumerate((0, 0.05, 0, 0.01)):
        assert waits.acquire(timeout=PATIENCE_S)
        time.sleep(pause_s)
        given.put(number)
        bell.ring_in_lull()
        if patience_s > PATIENCE_S:
            with pytest.raises(queue.Empty):
                done.get(timeout=0.02)
            lulls.begin_lull()
        assert done.get(timeout=PATIENCE_S) == number
    given.put(None)
    bell.ring()
    helper.join(PATIENCE_S)
    assert not helper.is_alive()


def test_a_read_rehearses_when_its_message_is_nearly_due_and_not_once_it_has_come(clock):
    clock.now_s = 10.0
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as client,
        listener.accept()[0] as connection,
    ):
        reading = wire.Wire(connection)
        reading.poller.expect(10.003, 10.004, lambda: client.sendall(text_message("a") + text_message("b")))
        assert reading.read().text == "a"
        reading.poller.expect(10.006, 10.007, lambda: 1 / 0)
        assert reading.read().text == "b"


@pytest.fixture
def clock(monkeypatch):
    made = SimpleNamespace(now_s=0.0, worked_s=0.0)
    made.perf_counter, made.thread_time = lambda: made.now_s, lambda: made.worked_s
    made.sleep = lambda seconds: setattr(made, "now_s", made.now_s + seconds)
    monkeypatch.setattr(polling, "time", made)
    return made


@pytest.mark.parametrize("run_s", [0.0001, 0.0008, 0.0019])
def test_a_rehearsal_of_any_length_ends_just_before_the_message_is_due(run_s, clock):
    def has_data(within_s):
        clock.now_s += math.ceil(1000 * within_s) / 1000
        return not within_s

    def rehearse():
        clock.now_s, clock.worked_s = clock.now_s + run_s, clock.worked_s + run_s

    poller, ahead_s = polling.Poller(has_data), []
    for number in range(1, 6):
        poller.expect(due_s := 0.0603 * number, due_s, rehearse)
        poller.wait()
        ahead_s.append(due_s - clock.now_s)
    assert clock.worked_s >= 5 * run_s
    assert all(0 < each < 0.001 for each in ahead_s[1:])


@pytest.mark.parametrize(("lost_s", "wanted"), [(0.0, list(range(1, 9))), (0.003, [1, 3, 7])])
def test_polling_pauses_ever_longer_while_others_take_the_core(lost_s, wanted, clock):
    rehearsed = []

    def has_data(within_s):
        clock.now_s += within_s or lost_s
        return not within_s

    poller = polling.Poller(has_data)
    for number in range(1, 9):
        clock.now_s = 0.4 * number - 0.03
        poller.expect(0.4 * number, 0.4 * number, lambda number=number: rehearsed.append(number))
        poller.wait()
    assert rehearsed == sorted(2 * wanted), "each runs twice"


def test_each_slice_of_a_sequence_has_its_filters_before_its_first_frame(tmp_path, monkeypatch):
    sequence, raw, designed = tmp_path / "knav.seq", tmp_path / "raw.h5", []
    invoke("sequence", "--out", sequence, "--slices", 3, "--repetitions", 2, "--dummies", 0)
    invoke("simulate", "--sequence", sequence, "--bare", "--coils", 2, "--motion", "still", "--out", raw)
    monkeypatch.setattr(store, "_store", None)
    monkeypatch.setattr(store, "_recent", OrderedDict())
    monkeypatch.setattr(
        bank, "Designer", lambda *given: designed.append(len(results.results)) or Designer(*given)
    )
    results = Collect()
    with open_raw(raw, None) as file:
        scan = Scan(load_config(str(tmp_path / "knav.toml")), parse_header(file.xml), [results])
        for each in file:
            scan.feed(each)
    first_pose = next(n for n, result in enumerate(results.results) if isinstance(result, PoseResult))
    assert len(designed) == 3
    assert max(designed) <= first_pose


def test_a_renewal_is_due_by_the_scans_time_however_long_it_takes():
    adopted, go = [], threading.Event()
    renewal = Renewal(adopted.append)
    renewal.start(lambda: go.wait(PATIENCE_S) and "first", 1.0)
    assert [renewal.tried(lambda: [*adopted, "fit"], time_s) for time_s in (1.01, 1.04)] == [["fit"]] * 2
    go.set()
    assert renewal.tried(lambda: adopted[:], 1.06) == ["first"]
    renewal.start(lambda: "second", 2.0)
    assert renewal.tried(lambda: adopted[1:], 2.01) == ["second"], "the old model gave no fit"
    renewal.start(lambda: 1 / 0, 3.0)
    with pytest.raises(ZeroDivisionError):
        renewal.tried(lambda: "fit", 3.0)
