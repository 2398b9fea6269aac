"""The fast ways to a frame's values, against the plain ones."""

import numpy as np
import pytest

from knav import Pose, PoseResult, Readout, RoiResult
from knav.acquisition.noise import NoiseModel
from knav.roi import Region, RoiSettings
from knav.roi.coils import CoilCombiner, CoilWeights
from knav.roi.lookahead import Lookahead
from knav.roi.product import PackedProduct, coil_signals
from knav.roi.pswf.filters import PswfFilters
from knav_sim.trajectories import spiral
from support import OBLIQUE, STILL, Told, blobs, pose, run, signal, told

K = spiral(samples=1200)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize(("regions", "channels"), [(2, 3), (7, 1), (33, 5), (100, 13)])
def test_the_packed_product_is_the_plain_one(regions, channels):
    data = noise(channels, 301)
    filters = noise(regions, 301) * np.geomspace(1e-6, 1e3, regions, dtype=np.float32)[:, None]
    signals = data.astype(complex) @ filters.T
    np.testing.assert_allclose(coil_signals(filters, data), signals, rtol=1e-4)
    found = PackedProduct(filters, CoilWeights(None, signals.conj()))(data)
    np.testing.assert_allclose(found, np.sum(np.abs(signals) ** 2, axis=0), rtol=2e-4)


def test_many_regions_lose_next_to_nothing_to_the_low_rank_of_their_coil_weights():
    data, filters = noise(16, 4) @ noise(4, 300) + 0.01 * noise(16, 300), noise(40, 300)
    combiner = CoilCombiner(NoiseModel())
    for _ in range(4):
        general = combiner.combine(coil_signals(filters, data))
    assert len(combiner.settled(16).basis) == 4
    np.testing.assert_allclose(general, np.linalg.norm(data @ filters.T, axis=0), rtol=5e-4)
    packed = PackedProduct(filters, combiner.settled(16))(data)
    np.testing.assert_allclose(packed, general, rtol=1e-4)  # of 16 bits


def as_in_a_header(geometry):
    return Pose(
        *(each.astype(np.float32).astype(float) for each in (geometry.rotation, geometry.translation_mm))
    )


def navigated(follows, slices, repetitions=8):
    """Each repetition has a navigator and the slices. `follows` gives the pose that the scanner plays."""
    stream, before = [], STILL
    for repetition in range(repetitions):
        head = pose((0.1 * repetition, 0, 0.4 * repetition), (0.3 * repetition, -0.2 * repetition, 0))
        geometry = as_in_a_header(follows(before, before) @ OBLIQUE)
        navigator = Readout(role="navigator", data=np.ones((1, 1)), k_per_m=np.ones((1, 3)), frame=geometry)
        stream += [told(head, hz=repetition), navigator]
        for index in range(slices):
            geometry = as_in_a_header(follows(before, head) @ OBLIQUE @ pose(mm=(0, 0, 4 * index)))
            fields = {"frame": geometry, "dwell_s": 8e-6, "slice": index, "repetition": repetition}
            stream.append(Readout(role="imaging", data=signal(blobs, K, head, geometry), k_per_m=K, **fields))
        before = head
    return stream


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize(
    ("follows", "is_foreseen"),
    [(lambda *_: STILL, True), (lambda before, _: before, True), (lambda _, head: head @ head, False)],
    ids=["open loop", "closed loop", "a frame that is played elsewhere"],
)
def test_moving_filters_ahead_changes_no_value_and_leaves_a_foreseen_frame_none_to_move(
    follows, is_foreseen, slices, monkeypatch
):
    region = Region(name="a", center_mm=OBLIQUE.apply(np.array([20.0, -15, 0])).tolist(), radius_mm=14)
    events, moved = [], PswfFilters.moved
    monkeypatch.setattr(PswfFilters, "moved", lambda *given: events.append("moved") or moved(*given))

    class Logged(Told):
        def on_readout(self, item):
            events.append("pose" if isinstance(item, PoseResult) else item.role)
            for result in super().on_readout(item):
                events.append("answer" if isinstance(result, RoiResult) else "other")
                yield result

    def values():
        results = run(Logged(RoiSettings(regions=[region])), navigated(follows, slices), fov_mm=(240, 240, 4))
        return [each.values["a"] for each in results if isinstance(each, RoiResult)]

    ahead, said = values(), " ".join(events)
    assert said.count("imaging moved answer") == (slices + 1 if is_foreseen else 8 * slices)
    assert not is_foreseen or said.count("moved") == 8 * slices
    monkeypatch.setattr(Lookahead, "_move_next", lambda _: None)
    np.testing.assert_allclose(ahead, values(), rtol=2e-6)
