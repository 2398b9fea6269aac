"""The scout's model and its tracker, on an object of Gaussian blobs whose signal has a closed form."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from knav import Chain, Header, InputError, Pose, Readout, SavedReference, ScoutResult
from knav.motion import MotionGadget, MotionSettings
from knav.motion.scouted.correlation import RotationSearch, uniform_coil
from knav.motion.scouted.design import DesignMatrix
from knav.motion.scouted.estimator import GlsEstimator
from knav.motion.scouted.gls import GlsSolution
from knav.motion.scouted.grid import HeadGrid
from knav.motion.scouted.layers import Layers
from knav.motion.scouted.linearisation import Linearisation, Observation
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.pose_model import ScoutedModel
from knav.motion.scouted.random_effects import Patches
from knav.motion.scouted.spreading import BLOCK, receive
from knav.motion.scouted.state import HeadState
from knav.pulseq.reading import timeline_of
from knav.scout import ScoutGadget
from knav.scout.coils import CoilMaps, _reduced, point_sources
from knav.scout.epsi import _columns
from knav.scout.lines import gather
from knav.scout.susceptibility import PAIRS
from knav.stream import Planned
from knav_sim.coils import CoilArray
from knav_sim.pulseq.building import Request, build
from support import STILL, answers, miss, notices, pose

FRAME = pose((12, -20, 35), (4, -9, 14))
FAT_HZ, HZ_PER_MM = 440.7, np.array([0.1, -0.2, 0.15])
COILS = CoilArray(6, (150, 160, 160))
_random = np.random.default_rng(0)
_grid = np.stack(np.meshgrid(*[np.arange(-72, 73, 12.0)] * 3), axis=-1).reshape(-1, 3)
_level = np.linalg.norm(_grid / [52, 68, 58], axis=1)
POINTS = (_grid + _random.uniform(-2, 2, _grid.shape))[_level < 1]
IS_FAT, AMOUNTS = _level[_level < 1] > 0.9, _random.uniform(0.6, 1.2, len(POINTS))
WEIGHTED = np.where(IS_FAT, 0.9, _random.choice([0.1, 0.5], len(POINTS)))
"""What T1 weighting leaves of each blob."""


@cache
def events(kind):
    timeline = timeline_of(build(Request(repetitions=1, dummies=0, navigator_only=True)).sequence)
    return [event for event in timeline.events if event.kind == kind]


def received(role, some, head=STILL, frame=FRAME, delays_us=(0, 0, 0), hz=0.0, hz_per_mm=(0, 0, 0), gains=1):
    """Readouts that differ by a phase encoding. The blobs' frequencies move with them."""
    points, first = head.apply(POINTS), some[0]
    nominal = first.k_per_m @ frame.rotation.T / 1000
    k = nominal - np.gradient(nominal, first.dwell_s, axis=0) * delays_us * 1e-6
    steps = np.array([event.k_per_m[0] - first.k_per_m[0] for event in some]) @ frame.rotation.T / 1000
    frequency = POINTS @ HZ_PER_MM + FAT_HZ * IS_FAT + hz + points @ hz_per_mm
    places = points - frame.translation_mm
    along = np.exp(2j * np.pi * (np.outer(frequency, first.times_s) - places @ k.T) - 30 * first.times_s)
    along *= np.exp(-2j * np.pi * (k - nominal) @ frame.translation_mm)
    across = np.exp(-2j * np.pi * steps @ places.T) * AMOUNTS * gains
    weights = (across[:, None] * COILS.sensitivities(points)).astype(np.complex64).reshape(-1, len(points))
    data = (weights @ along.astype(np.complex64)).reshape(len(some), COILS.count, -1)
    data *= np.exp(-2 * (np.pi * 5.5) ** 2 * np.sum((k + steps[:, None]) ** 2, axis=2))[:, None]
    random = np.random.default_rng(round(1e3 * np.abs(head.matrix).sum()))
    data += 2e-3 * random.standard_normal((*data.shape, 2), np.float32).view(np.complex64)[..., 0]
    return [
        Readout(
            role=role,
            data=d,
            k_per_m=e.k_per_m,
            frame=frame,
            dwell_s=e.dwell_s,
            since_pulse_s=e.since_pulse_s,
        )
        for d, e in zip(data, some, strict=True)
    ]


def shot(head=STILL, **options):
    return received("navigator", events("navigator"), head, **options)[0]


def surveyed(readouts, tesla=3.0):
    gadget = ScoutGadget()
    gadget.on_header(Header(b0_tesla=tesla))
    return [*(result for readout in readouts for result in gadget.on_readout(readout)), *gadget.on_close()]


def tracked(scout, shots, settings=None, **options):
    chain = Chain([MotionGadget(settings, **options)])
    results = [*chain.on_header(Header()), *chain.on_result(scout)]
    return results + [result for each in shots for result in chain.on_readout(each)]


@pytest.fixture(scope="module")
def lines():
    return received("scout", events("scout"))


@pytest.fixture(scope="module")
def scout(lines):
    (result,) = surveyed(lines)
    return unturning(result)


def unturning(result):
    """No susceptibility gives these blobs their frequencies, so none is to be predicted."""
    return replace(result, head=replace(result.head, field_components_hz=0 * result.head.field_components_hz))


def test_the_scout_shows_the_object_its_frequency_and_its_fat_in_their_places(scout):
    indices = np.argwhere(scout.density.data > 0.4 * scout.density.data.max())
    assert np.linalg.norm(scout.density.positions_mm(indices).mean(axis=0)) < 4
    inner = POINTS[np.linalg.norm(POINTS / [52, 68, 58], axis=1) < 0.6]
    assert np.sqrt(np.mean((scout.frequency_hz.nearest(inner) - inner @ HZ_PER_MM) ** 2)) < 1.5
    assert np.isnan(scout.frequency_hz.nearest(np.array([[100.0, 0, 0]])))
    assert (scout.head.has_fat, scout.head.field_sign) == (True, -1)


def test_the_columns_are_the_fft_of_the_lines_of_which_a_repeated_one_counts_last():
    random, counts = np.random.default_rng(0), np.array([7, 6])
    steps = random.integers(-2, 3, (30, 2))
    data = random.standard_normal((30, 2, 10), np.float32).view(np.complex64)
    grid = np.zeros((*counts, 2, 5), complex)
    for step, line in zip(steps, data, strict=True):
        grid[*step] = line
    found = _columns(SimpleNamespace(data=data, steps=steps, step_per_mm=np.ones(2)), counts, 9.0)
    np.testing.assert_allclose(found, np.fft.ifft2(grid, axes=(0, 1)), atol=1e-6)


def test_the_fast_model_equals_its_slow_twin(lines):
    head, event = surveyed(lines)[0].head, events("navigator")[0]
    state = HeadState(pose((4, -3, 2), (3, 1, -4)), np.array([0.05, 0.0, -0.08]))
    model, k = ScoutSignalModel(HeadGrid(head), event.times_s), event.k_per_m / 1000
    points, b = state.pose.apply(model.grid.voxels_mm), state.pose.rotation[2]
    change = np.array([b[i] * b[j] - (i == 2) for i, j in PAIRS]) @ head.field_components_hz
    linear = np.column_stack([np.ones(len(points)), points])
    change -= linear @ np.linalg.lstsq(linear[head.in_brain], change[head.in_brain])[0]
    change += (points - state.pose.apply(model.grid.centre_mm)) @ state.slope_hz_per_mm
    phases = np.outer(event.times_s, change) - k @ FRAME.inverse().apply(points).T
    spins = head.in_time(event.times_s) @ head.signals.T * np.exp(2j * np.pi * phases)
    coils = model.grid.to_nodes.T @ model.grid.coils_at(model.grid.nodes_mm, state.pose)
    found = model.predict(k, FRAME, state)
    assert np.linalg.norm(found - spins @ coils) < 1e-3 * np.linalg.norm(found)
    exact = spins @ model.grid.coils_at(model.grid.voxels_mm, state.pose)
    assert np.linalg.norm(found - exact) < 0.02 * np.linalg.norm(found)


def test_cached_weights_give_what_fresh_ones_do(scout):
    event, head = events("navigator")[0], pose((0.8, -0.5, 0.6), (0.7, 0.4, -0.9))
    model, k = ScoutSignalModel(HeadGrid(scout.head), event.times_s), event.k_per_m / 1000
    still, moved = (
        Observation(shot(at).data.T, k, FRAME, np.ones(len(k), np.float32)) for at in (STILL, head)
    )
    fresh, cached = (
        GlsEstimator(
            GlsSolution(DesignMatrix(model, Patches(model.grid), s, HeadState(at)), 0.01 / 6 * np.eye(6))
        )
        for s, at in ((moved, head), (still, STILL))
    )
    data = np.ascontiguousarray(moved.data.T), np.arange(len(k)), np.eye(6, dtype=np.complex64)
    exact, first = (each.fit(*data, FRAME, each.linearisation.state).state for each in (fresh, cached))
    cached = cached.anchored_at(first, FRAME, k)
    assert max(miss(first.pose, exact.pose)) < 0.1
    assert max(miss(cached.fit(*data, FRAME, first).state.pose, exact.pose)) < 0.015


def test_the_factored_normal_equations_are_those_of_the_dense_design(scout):
    event, head = events("navigator")[0], pose((2, -1, 3), (1, 2, -1))
    model, random = ScoutSignalModel(HeadGrid(scout.head), event.times_s), np.random.default_rng(2)
    moved = Observation(
        shot(head).data.T, event.k_per_m / 1000, FRAME, np.ones(len(event.times_s), np.float32)
    )
    design = DesignMatrix(model, Patches(model.grid, 70.0), moved, HeadState(head))
    whitening, residual = random.standard_normal((6, 12), np.float32).view(np.complex64), moved.data
    normal, gradient = design.normal_equations(whitening, residual)
    dense = (design.signals(np.eye(len(normal))) @ whitening).reshape(len(normal), -1).astype(complex)
    exact, sizes = (dense.conj() @ dense.T).real, np.linalg.norm(dense, axis=1) + 1e-9
    assert np.abs(np.triu(normal - exact) / np.outer(sizes, sizes)).max() < 1e-4
    wanted = (dense.conj() @ (residual @ whitening).ravel()).real / sizes
    np.testing.assert_allclose(gradient / sizes, wanted, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("effect", range(6))
def test_the_derivatives_by_the_pose_are_the_models_own_differences(scout, effect):
    event, state = events("navigator")[0], HeadState(pose((2, -1, 3), (1, 2, -1)))
    model, k = ScoutSignalModel(HeadGrid(scout.head), event.times_s), event.k_per_m / 1000
    design = DesignMatrix(
        model, Patches(model.grid), Observation(shot().data.T, k, FRAME, np.ones(len(k), np.float32)), state
    )
    linearisation, step = design.linearisation, np.eye(13)[effect] * (2e-3 if effect < 3 else 0.1)
    after, before = (model.predict(k, FRAME, linearisation.moved(sign * step)) for sign in (1, -1))
    difference = linearisation.scale * (after - before) / (2 * step.sum())
    assert np.linalg.norm(design.effects[effect] - difference) < 0.07 * np.linalg.norm(difference)


def test_the_highest_peak_of_the_correlation_is_the_rotation(scout):
    event, random = events("navigator")[0], np.random.default_rng(3)
    search = RotationSearch(scout.head, uniform_coil(scout.head), event.times_s, 0.04)
    for _ in range(4):
        head = pose(random.uniform(-15, 15, 3), random.uniform(-9, 9, 3))
        data = shot(head).data.T @ scout.head.combination.T.astype(np.complex64)
        found = next(
            search.rotations(Observation(data, event.k_per_m / 1000, FRAME, np.ones(len(data))), np.eye(3))
        )
        assert miss(Pose(found, head.translation_mm), head)[0] < 3


def test_the_head_is_followed_and_found_from_nowhere_whatever_the_scanner_follows(scout):
    heads = [STILL, *(pose((0.2 * n, -0.1 * n, 0.3 * n), (0.3 * n, 0, -0.2 * n)) for n in range(1, 6))]
    heads += [pose((12, -15, 6), (9, -8, 9)), pose((10, 70, -40), (-6, 10, 0)), STILL, STILL]
    frames = [FRAME, FRAME, *(head @ FRAME for head in heads[1:5]), *[FRAME] * 4]
    shots = [shot(head, frame=frame) for head, frame in zip(heads, frames, strict=True)]
    shots = [replace(each, data=each.data * np.complex64(1e-9 * 1j**n)) for n, each in enumerate(shots)]
    results = answers(tracked(scout, shots))
    assert [result.status for result in results] == ["reference"] + ["ok"] * 9
    errors = np.array([miss(result.pose, head) for result, head in zip(results, heads, strict=True)])
    assert errors[[*range(6), 9]].max() < 0.03
    assert errors[8].max() < 0.1, "the sketch answers a jump, and the full model the next navigator"
    assert errors[6:8].max() < 0.3
    assert results[7].uncertainty_deg > 2 * results[1].uncertainty_deg


@pytest.fixture(scope="module")
def second_pass():
    return received("scout", events("scout")[2:], gains=WEIGHTED)


@pytest.fixture(scope="module")
def twice(lines, second_pass):
    (result,) = surveyed([*lines, *second_pass])
    return unturning(result)


def test_a_second_pass_is_told_by_its_lines_and_a_doubled_readout_is_none(lines, second_pass):
    def sizes(readouts):
        return [len(each.steps) for each in gather(readouts, np.eye(6)).passes()]

    assert sizes([*lines[:50], *lines[49:]]) == [len(lines) + 1]
    assert sizes([*lines[:50], *lines[49:], *second_pass]) == [len(lines) + 1, len(second_pass)]
    result, notice = surveyed([*lines, *second_pass[:300]])
    assert (len(result.head.parts), "second pass was cut short" in notice.text) == (2, True)


@pytest.mark.parametrize("passes", ["scout", "twice"])
def test_the_derivatives_by_the_contrast_are_the_models_own_differences(request, passes):
    event, random = events("navigator")[0], np.random.default_rng(4)
    model, k = (
        ScoutSignalModel(HeadGrid(request.getfixturevalue(passes).head), event.times_s),
        event.k_per_m / 1000,
    )
    mixed = model.grid.contrasts.coefficients(()) + 0.1 * random.normal(size=len(model.grid.contrasts.sds))
    state = HeadState(pose((2, -1, 3), (1, 2, -1)), contrast=tuple(mixed))
    given = Observation(shot().data.T, k, FRAME, np.ones(len(k), np.float32))
    design = DesignMatrix(model, Patches(model.grid), given, state, Layers(model.grid))
    effects = design.effects[design.contrast]
    is_layer = np.arange(len(effects)) >= 16
    for chosen, tolerance in ((~is_layer, 1e-3), (is_layer, 0.25))[: 1 + int(is_layer.any())]:
        step = random.normal(size=len(effects)) * chosen
        exact = design.linearisation.scale * model.predict(k, FRAME, replace(state, contrast=tuple(step)))
        assert np.linalg.norm(np.tensordot(step, effects, 1) - exact) < tolerance * np.linalg.norm(exact)


def test_contrasts_that_recur_read_no_motion_and_take_the_fast_path(twice, scout, monkeypatch):
    cycle = [WEIGHTED, np.where(IS_FAT, 0.7, 2 * WEIGHTED - 1), (1 + WEIGHTED) / 2]
    heads = [STILL] * 7 + [pose((0.1 * n, 0, -0.15 * n), (0, 0.1 * n, 0)) for n in range(1, 10)]
    shots = [shot(), *(shot(head, gains=cycle[n % 3]) for n, head in enumerate(heads[1:]))]
    plain = answers(tracked(scout, shots[:4]))
    assert max(max(miss(result.pose, STILL)) for result in plain) > 0.1, "one pass does not span these"
    locate, located = ScoutedModel.locate, []
    monkeypatch.setattr(
        ScoutedModel, "locate", lambda *given, **how: located.append(given) or locate(*given, **how)
    )
    results = answers(tracked(twice, shots))
    assert [result.status for result in results] == ["reference"] + ["ok"] * 15
    assert max(max(miss(result.pose, head)) for result, head in zip(results, heads, strict=True)) < 0.04
    assert len(located) == len(cycle)


@pytest.mark.parametrize(("frame", "saved"), [(FRAME, 1), (pose((0, 0, 2), (0, 0, 0)) @ FRAME, 0)])
def test_a_planned_navigator_changes_no_pose_and_saves_work_in_its_own_geometry(
    scout, frame, saved, monkeypatch
):
    shots, found = [shot(head, frame=frame) for head in (STILL, pose((0.3, 0, 0.2), (0, 0.4, 0)))], []
    sums, calls = ScoutSignalModel._sums, []
    monkeypatch.setattr(ScoutSignalModel, "_sums", lambda *given: calls.append(given) or sums(*given))
    for plan in ((), (shot(),)):
        gadget = MotionGadget()
        gadget.on_result(scout)
        gadget.on_result(Planned((), plan))
        calls.clear()
        list(gadget.on_readout(shots[0]))
        found.append((len(calls), answers(gadget.on_readout(shots[1]))[0].pose))
    assert found[0][0] - found[1][0] == saved
    assert found[0][1].equals(found[1][1])


def test_a_shifted_linearisation_is_a_fresh_one_where_the_coils_are_uniform(scout):
    event, state = events("navigator")[0], HeadState(pose((2, -1, 3), (1, 2, -1)))
    model = ScoutSignalModel(
        HeadGrid(replace(scout.head, maps=CoilMaps(np.ones_like(scout.head.maps.table)))), event.times_s
    )
    given = Observation(shot().data.T, event.k_per_m / 1000, FRAME, np.ones(len(event.times_s), np.float32))
    before = Linearisation(model, given, state)
    stale, shifted = before.residual, before.shifted(np.array([9.0, -4, 12]))
    fresh = Linearisation(model, given, shifted.state)
    moved_mm = shifted.state.pose.translation_mm - state.pose.translation_mm
    np.testing.assert_allclose(moved_mm, FRAME.rotation @ [9, -4, 12], atol=1e-9)
    for found, exact in ((shifted.effects(), fresh.effects()), (shifted.residual, fresh.residual)):
        assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)
    assert before.residual is stale


def test_a_frame_that_changes_by_itself_is_no_jump(scout):
    frames = [FRAME, FRAME, *(pose((0, 0, 30 * n), (0, 0, 0)) @ FRAME for n in range(1, 4))]
    results = answers(tracked(scout, [shot(frame=frame) for frame in frames]))
    assert max(max(miss(result.pose, STILL)) for result in results) < 0.08
    assert max(result.uncertainty_deg for result in results) < 0.05


def test_a_jump_is_no_cover_for_a_ruined_shot(scout):
    jumped = shot(pose((12, -15, 6), (9, -8, 9)))
    for ruin in (slice(100, 170), slice(0, None)):
        data = jumped.data.copy()
        noise = np.random.default_rng(1).normal(size=(*data[:, ruin].shape, 2)) @ [1, 1j]
        data[:, ruin] = np.abs(data).mean() * noise
        results = answers(tracked(scout, [shot(), shot(), replace(jumped, data=data), jumped]))
        assert [result.status for result in results] == ["reference", "ok", "rejected", "ok"]


def test_a_head_that_never_rests_is_followed_as_well_at_the_end(scout):
    heads = [pose((1.5 * np.sin(n / 5), 1.5 - 1.5 * np.cos(n / 5), 0)) for n in range(64)]
    results = answers(tracked(scout, list(map(shot, heads))))
    assert max(max(miss(result.pose, head)) for result, head in zip(results, heads, strict=True)) < 0.05
    np.testing.assert_allclose(results[-1].pose.rotation @ results[-1].pose.rotation.T, np.eye(3), atol=1e-12)


def test_frequency_and_linear_terms_are_measured_whatever_the_scanner_subtracts(scout):
    rise = np.array([1.5, -1.0, 0.5])  # µT/m; a higher field is a lower frequency
    applied = replace(shot(), shim_ut_per_m=tuple(rise))
    _, shifted, sloped, cancelled = answers(
        tracked(scout, [shot(), shot(hz=12), shot(hz_per_mm=-0.042577 * rise), applied])
    )
    assert (shifted.offset_hz, *shifted.field_ut_per_m) == pytest.approx((12, 0, 0, 0), abs=0.1)
    for result in (sloped, cancelled):
        assert result.field_is_measured
        assert result.field_ut_per_m == pytest.approx(rise, abs=0.1)
        assert max(miss(result.pose, STILL)) < 0.02


def test_gradient_delays_are_calibrated_along_the_patients_axes():
    delays, head = np.array([5.0, 2.0, 7.0]), pose((3, -2, 2), (2, 1, -2))
    (result,) = surveyed(received("scout", events("scout"), delays_us=delays))
    results = tracked(
        unturning(result), [shot(at, frame=at @ FRAME, delays_us=delays) for at in (STILL, head)]
    )
    measured = notices(results).partition("delays of ")[2].partition(" µs")[0].split(", ")
    assert np.array(measured, float) == pytest.approx(delays, abs=0.15)
    assert max(miss(answers(results)[1].pose, head)) < 0.04


def test_fat_settles_the_sign_of_the_field(lines):
    results = surveyed([replace(line, data=line.data.conj()) for line in lines])
    assert results[0].head.field_sign == 1
    assert "check input.conjugate" in notices(results)


def test_a_plain_spike_is_rejected_without_the_full_model_and_a_jump_is_no_spike(scout, monkeypatch):
    spiked, located, locate = shot().data.copy(), [], ScoutedModel.locate
    spiked[:, 200] += 3 * np.abs(spiked).mean()
    monkeypatch.setattr(
        ScoutedModel, "locate", lambda *given, **how: located.append(1) or locate(*given, **how)
    )
    shots = [shot(), replace(shot(), data=spiked), shot(), shot(pose((3, -2, 1), (2, -3, 1)))]
    assert [each.status for each in answers(tracked(scout, shots))] == ["reference", "rejected", "ok", "ok"]
    assert len(located) == 1


def test_plain_noise_is_rejected_without_a_search_and_a_far_jump_is_no_noise(scout, monkeypatch):
    good, located, locate = shot(), [], ScoutedModel.locate
    noise = np.abs(good.data).mean() * np.random.default_rng(0).normal(size=(*good.data.shape, 2)) @ [1, 1j]
    monkeypatch.setattr(
        ScoutedModel, "locate", lambda *given, **how: located.append(1) or locate(*given, **how)
    )
    results = tracked(
        scout, [good, replace(good, data=noise), shot(), shot(pose((12, -15, 6), (30, -30, 9)))]
    )
    assert [each.status for each in answers(results)] == ["reference", "rejected", "ok", "ok"]
    assert "little but noise" in notices(results)
    assert len(located) == 1


def test_the_second_core_changes_no_digit(scout, monkeypatch):
    for module in ("design", "model"):
        monkeypatch.setattr(f"knav.motion.scouted.{module}._WORTH_SHARING", 0)
    shots = [shot(), shot(pose((0.9, 0, 0.4), (0, 0.5, 0))), *[shot(pose((12, -15, 6), (9, -8, 9)))] * 2]
    shared = answers(tracked(scout, shots))
    for module in ("design", "model"):
        monkeypatch.setattr(
            f"knav.motion.scouted.{module}.share",
            lambda work, count, **_: list(map(work, reversed(range(count)))),
        )
    for one, other in zip(shared, answers(tracked(scout, shots)), strict=True):
        assert one.pose.equals(other.pose)


def test_ruined_shots_are_rejected_with_their_cause_and_a_misfit_widens_the_uncertainty(scout):
    good, size = shot(), np.abs(shot().data).mean()
    spiked, blank, dead = (good.data.copy() for _ in range(3))
    spiked[:, 200] += 3 * size
    blank[:, 105:140] = 0.5 * size * np.random.default_rng(1).normal(size=(6, 70)).view(complex)
    dead[:, :] += 0.5 * shot(pose((0, 0, 25))).data
    for data, said in (
        (spiked, "holds a spike"),
        (good.data.conj(), "complex-conjugated"),
        (good.data[:, ::-1], "in reverse order"),
        (blank, "a stretch of it"),
        (good.data * np.nan, "NaN"),
    ):
        results = tracked(scout, [good, replace(good, data=data), shot()])
        assert [result.status for result in answers(results)] == ["reference", "rejected", "ok"]
        assert said in notices(results)
    results = tracked(scout, [good, shot(), replace(good, data=dead)])
    _, sound, doubted = answers(results)
    assert 10 * sound.uncertainty_deg < miss(doubted.pose, STILL)[0] < 3 * doubted.uncertainty_deg + 0.05
    assert "no longer fit the scout" in notices(results)


@pytest.mark.parametrize(("fault", "said"), [("moved", "moved during the scout"), ("cut", "cut short, at 5")])
def test_a_faulty_scout_gets_a_notice_and_still_serves(lines, fault, said):
    earlier = received("scout", events("scout")[:500], pose((0.3, 0, 0), (3, -4, 2)))
    results, head = (
        surveyed(earlier + lines[500:] if fault == "moved" else lines[:560]),
        pose((2, -2, 1), (2, 1, -1)),
    )
    assert said in notices(results)
    assert max(miss(answers(tracked(unturning(results[0]), [shot(), shot(head)]))[1].pose, head)) < 0.12


def test_an_unusable_scout_says_why(lines):
    random = np.random.default_rng(1)
    noise = [
        replace(line, data=random.normal(size=(6, 2 * line.data.shape[1])).view(complex).astype(np.complex64))
        for line in lines
    ]
    for readouts, said in (
        (lines[:20], "only 20 sound readouts"),
        ([*lines[:99], replace(lines[99], frame=Pose())], "differ in their samples, coils or geometry"),
        (
            [
                replace(line, k_per_m=line.k_per_m + np.sin(line.k_per_m[0, :2].sum()) * np.array([2, 2, 0]))
                for line in lines[:200]
            ],
            "cannot be used",
        ),
        (noise, "no object above its noise"),
    ):
        assert said in notices(surveyed(readouts))
    gadget = MotionGadget()
    with pytest.raises(InputError, match="scout"):
        [list(gadget.on_readout(shot())) for _ in range(6)]


def test_poses_count_from_the_first_navigator_or_a_saved_one_and_the_volumes_follow(scout):
    first, later = pose((2, 0, -1), (3, 0, 2)), pose((0, 2, 1), (-1, 2, 0))
    results = tracked(scout, [shot(first), shot(first), shot(later)], MotionSettings(reference=2))
    assert max(miss(answers(results)[2].pose, later @ first.inverse())) < 0.04
    (moved,) = [result for result in results if isinstance(result, ScoutResult)]
    np.testing.assert_allclose(moved.density.affine, first.matrix @ scout.density.affine, atol=0.2)
    (saved,) = [result for result in results if isinstance(result, SavedReference)]
    (resumed,) = answers(tracked(scout, [shot(later)], reference=saved))
    assert (resumed.status, max(miss(resumed.pose, later @ first.inverse())) < 0.04) == ("ok", True)
    gadget = MotionGadget(reference=saved)
    list(gadget.on_header(Header()))
    with pytest.raises(InputError, match="from a scan with a scout"):
        list(gadget.on_readout(shot()))


@pytest.mark.parametrize(("channels", "samples"), [(1, 64), (5, 37), (32, 64)])
def test_the_nodes_are_summed_as_a_matrix_product_sums_them(channels, samples):
    random = np.random.default_rng(channels)
    signals = random.standard_normal((150, 2, BLOCK), np.float32)
    coils = random.standard_normal((150, 2 * channels), np.float32).view(np.complex64)
    receive(signals.reshape(150, -1), coils, found := np.empty((samples, channels), np.complex64))
    np.testing.assert_allclose(found, ((signals[:, 0] + 1j * signals[:, 1]).T @ coils)[:samples], atol=1e-4)


def test_the_fit_on_the_sources_that_matter_equals_the_ridge_regression_on_all():
    random = np.random.default_rng(0)
    points, sources = random.uniform(-40, 40, (600, 3)), random.normal(size=(300, 3))
    sources *= 120 / np.linalg.norm(sources, axis=1, keepdims=True)
    point_sources(points, np.ascontiguousarray(sources.T), basis := np.empty((600, 300)))
    np.testing.assert_allclose(basis, 50 / np.sqrt(((points[:, None] - sources) ** 2).sum(axis=2) + 25))
    gram, ridge, values = basis.T @ basis, 2e-4, np.sin(points[:, 0] / 30) * points[:, 1] / 40
    chosen, whitener, to_weights = _reduced(gram, ridge)
    reduced = basis[:, chosen] @ whitener
    exact = np.linalg.solve(gram + ridge * np.eye(300), basis.T @ values)
    assert len(chosen) < 150
    np.testing.assert_allclose(reduced @ (reduced.T @ values), basis @ exact, atol=1e-3)
    assert np.linalg.norm(to_weights @ (reduced.T @ values) - exact) < 0.05 * np.linalg.norm(exact)
