"""A slab's image with poses, on closed-form k-space."""

from dataclasses import replace

import numpy as np
import pytest

from knav import Encoding, Header, PoseResult, Readout
from knav.chain import END, feed
from knav.images.gadget import ImagesGadget
from knav.images.results import SeriesVolume
from knav.images.settings import ImagesSettings
from knav.images.trace import PoseTrace
from knav.volume import Volume
from support import OBLIQUE, STILL, notices, pose, signal

SHAPE, FOV_MM = (20, 24, 16), np.array([160.0, 168, 144])
ENCODING = Encoding(fov_mm=tuple(FOV_MM), matrix=SHAPE, interleaves=SHAPE[1], partitions=SHAPE[2])
HEADS = [pose(np.multiply([6, -4, 9], s), np.multiply([4, -3, 5], s)) for s in np.sin(np.arange(16) / 5)]
TE_S, DWELL_S = 0.004, 2e-4


def blobs(k):
    random = np.random.default_rng(2)
    places, widths = random.uniform(-35, 35, (9, 3)), random.uniform(8, 12, 9)
    return (np.exp(-2 * np.pi**2 * np.outer((k**2).sum(axis=1), widths**2) - 2j * np.pi * k @ places.T)).sum(
        axis=1
    )


def shot(partition, head=STILL, frame=OBLIQUE, order=(0, 1, 2), hz=0.0):
    """The lines of a partition. `order` has the axes along which the samples, lines and partitions run."""
    lines, size = [], np.array(SHAPE)[list(order)]
    times_s = TE_S + DWELL_S * (np.arange(size[0]) - size[0] // 2)
    for line in range(size[1]):
        steps = np.column_stack(np.broadcast_arrays(np.arange(size[0]), line, partition)) - size // 2
        k = 1000 * steps[:, np.argsort(order)] / FOV_MM
        data = signal(blobs, k, head, frame) * np.exp(2j * np.pi * hz * times_s).astype("c8")
        timing = {"dwell_s": DWELL_S, "since_pulse_s": times_s[0], "time_s": partition + line / 1e3}
        place = {"interleaf": line, "partition": partition, "scan_counter": 100 * partition + line}
        lines.append(Readout(role="imaging", data=data, k_per_m=k, frame=frame, **timing, **place))
    return lines


def told(partition, head, status="ok", **fields):
    return PoseResult(scan_counter=100 * partition, time_s=partition, status=status, pose=head, **fields)


def made(items, gadget=None, **settings):
    gadget = gadget or ImagesGadget(ImagesSettings(**settings))
    results = [
        result for item in (Header(encodings=(ENCODING,)), *items, END) for result in feed(gadget, item)
    ]
    (volume,) = [each for each in results if isinstance(each, SeriesVolume)]
    return volume, notices(results)


@pytest.fixture(scope="module")
def still():
    volume, said = made([line for n in range(16) for line in shot(n)])
    assert (volume.correction, said) == (None, "")
    return volume


def error(data, still):
    return np.linalg.norm(data - still.data) / np.linalg.norm(still.data)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)], ids=["read along x", "read along z"])
def test_a_moving_head_gives_the_still_ones_image(still, order):
    heads = [HEADS[n * 16 // SHAPE[order[2]]] for n in range(SHAPE[order[2]])]
    items = [item for n, head in enumerate(heads) for item in (told(n, head), *shot(n, head, order=order))]
    gadget = ImagesGadget(ImagesSettings())
    encoding = replace(ENCODING, partitions=len(heads))
    results = [
        result for item in (Header(encodings=(encoding,)), *items, END) for result in feed(gadget, item)
    ]
    (volume,) = results
    assert error(volume.data, still) < 0.015 < 0.3 < error(volume.correction.uncorrected, still)
    np.testing.assert_allclose(volume.layout.affine, still.layout.affine)
    assert (
        volume.correction.displacement_mm[len(heads) // 2 * 24]
        < 0.1
        < 8
        < volume.correction.displacement_mm[0]
    )


def test_after_a_closed_loop_only_what_was_not_followed_is_corrected(still):
    followed = [STILL] * 4 + HEADS[:-4]
    items = [
        x for n, head in enumerate(HEADS) for x in (told(n, head), *shot(n, head, followed[n] @ OBLIQUE))
    ]
    volume, _ = made(items)
    assert error(volume.data, still) < 0.015 < 0.03 < error(volume.correction.uncorrected, still)


def test_the_frequency_at_the_echo_is_taken_out(still):
    hz = 40 * np.sin(np.arange(16))
    items = [item for n in range(16) for item in (told(n, STILL, offset_hz=hz[n]), *shot(n, hz=hz[n]))]
    volume, _ = made(items)
    assert error(volume.data, still) < 0.02 < 0.2 < error(volume.correction.uncorrected, still)
    assert not made(items, off_resonance=False)[0].correction.is_applied


def test_so_is_a_linear_field_term(still, monkeypatch):
    """A field that rises along an axis acts as a gradient there. It is 0 at the middle of the head."""
    monkeypatch.setattr("knav.images.slab.solving._BRAIN_MM", 1e3)  # without maps, all the grid is head
    items = []
    for n in range(16):
        field = np.array([20.0, -15, 10]) * np.sin(n)
        items.append(told(n, HEADS[n], field_ut_per_m=tuple(field), field_is_measured=True))
        for line in shot(n, HEADS[n]):
            times_s = line.since_pulse_s + DWELL_S * np.arange(SHAPE[0])
            played = line.k_per_m + np.outer(times_s, 42.577 * field @ OBLIQUE.rotation)
            items.append(replace(line, data=signal(blobs, played, HEADS[n], OBLIQUE)))
    unmeasured = [replace(x, field_is_measured=False) if isinstance(x, PoseResult) else x for x in items]
    assert error(made(items)[0].data, still) < 0.6 * error(made(unmeasured)[0].data, still)


def test_a_field_maps_distortion_along_read_is_undone(still):
    field = Volume(np.full((2, 2, 2), 150.0), np.diag([400.0, 400, 400, 1]))
    items = [line for n in range(16) for line in shot(n, hz=150)]
    assert error(made(items, ImagesGadget(ImagesSettings(), field_hz=field))[0].data, still) < 0.02
    assert error(made(items)[0].data, still) > 0.2


def test_a_still_heads_noisy_poses_change_nothing(still):
    random = np.random.default_rng(0)
    noisy = [told(n, pose(*random.normal(0, 0.1, (2, 3))), uncertainty_mm=0.2) for n in range(16)]
    volume, _ = made([item for n in range(16) for item in (noisy[n], *shot(n))])
    assert (volume.correction.is_applied, error(volume.data, still)) == (False, 0)


def test_a_head_that_is_still_elsewhere_is_shown_in_the_identity_pose(still):
    gadget = ImagesGadget(ImagesSettings(), poses=[told(0, HEADS[7])])
    volume, _ = made([told(0, STILL), *(line for n in range(16) for line in shot(n, HEADS[7]))], gadget)
    assert error(volume.data, still) < 0.015
    np.testing.assert_allclose(volume.layout.affine, still.layout.affine)


@pytest.mark.parametrize("after", [0, 2, 9, 15], ids="after shot {}".format)
@pytest.mark.parametrize("again", [0, 2])
def test_a_shot_that_comes_again_replaces_the_first(still, again, after):
    order = [*range(max(after, again) + 1), again, *range(max(after, again) + 1, 16)]
    spoilt = order.index(again)
    items = [
        x
        for n, each in enumerate(order)
        for x in (told(n, STILL), *shot(each, HEADS[8] if n == spoilt else STILL))
    ]
    volume, said = made(items)
    assert error(volume.data, still) == 0
    assert "24 line(s) came again" in said or "came twice" in said


def test_poses_are_interpolated_and_a_rejected_navigator_casts_doubt():
    results = [
        told(0, STILL),
        told(1, pose(mm=(2, 0, 0))),
        told(2, pose(mm=(2, 0, 0)), "rejected"),
        told(3, pose(mm=(6, 0, 0))),
    ]
    readouts = [replace(shot(0)[0], time_s=time_s) for time_s in (0, 0.5, 2, 3.5)]
    for interpolates, shifts, doubts in (True, [0, 1, 4, 6], [0, 0.5, 2, 0]), (False, [0, 0, 2, 6], [0] * 4):
        trace = PoseTrace(interpolates=interpolates)
        for result in results:
            trace.add(result)
        states = trace.at(readouts, [results[n] for n in (0, 0, 2, 3)])
        np.testing.assert_allclose([states.poses[:, 0, 3], states.doubts_mm], [shifts, doubts])


def test_a_poses_file_says_where_its_rows_and_the_readouts_do_not_meet():
    lines = [line for n in range(16) for line in shot(n)]
    said = made(lines, ImagesGadget(ImagesSettings(), poses=[told(2, STILL), told(17, STILL)]))[1]
    assert said.count("readouts before the first row") == said.count("last 1 row(s)") == 1
    idle = ImagesGadget(ImagesSettings(), poses=[told(2, STILL)])
    said = notices([result for item in (Header(), END) for result in feed(idle, item)])
    assert said == "images: images.poses_file is not applied, as the scan has no readouts"
