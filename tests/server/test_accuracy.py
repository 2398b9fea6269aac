"""Simulated scans through the whole chain, ending in a bound on the error."""

import os
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from knav import InputError
from knav_server.config import PRESETS
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion, random_poses
from knav_sim.scanner import Protocol, Scanner
from knav_sim.task import LINDQUIST
from knav_sim.trajectories import hemispheres
from support import answers, notices
from trials import CASES, HARDER, RUINS, Case, ruined_scan, run, score


@pytest.fixture(params=["real", "built-in"])
def head(request):
    return request.getfixturevalue("real_head") if request.param == "real" else builtin_head()


def test_any_rotation_with_one_coil(head):
    shots = 30
    scanner = Scanner(
        Protocol(coils=1, spiral=False), head, random_poses(shots + 1, 180, 20, np.random.default_rng(1))
    )
    found = score(scanner, run(scanner))
    print(found)
    assert (found.shots, found.rejected) == (shots, 0)
    assert max(found.degrees, found.mm) <= 0.05
    assert found.worst_degrees < 0.2


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_tracking_table(request, case):
    """On the real head if it is there; the benchmark has both."""
    head = request.getfixturevalue("real_head") if os.environ.get("KNAV_TEST_DATA") else builtin_head()
    scanner = case.scanner(head, 8 if case.on_trace else 6, seed=7)
    found = score(scanner, run(scanner, delay=case.delay))
    assert found.rejected == 0
    assert found.degrees <= case.bounds[0]
    assert found.mm <= case.bounds[1]
    assert found.hz <= 0.3 or case.on_trace
    assert found.jitter_degrees < 0.05 or not case.on_trace
    assert 1 / 3 < found.uncertainty[0] / found.degrees < 3


@pytest.mark.parametrize("case", [case for case in HARDER if case.bounds], ids=lambda case: case.name)
def test_harder_cases(case):
    scanner = case.scanner(builtin_head(), 10 if case.degrees == 90 else 4)
    found = score(scanner, run(scanner))
    assert found.rejected == 0
    assert found.degrees <= case.bounds[0]
    assert found.mm <= case.bounds[1]


@pytest.mark.parametrize("coils", [1, 16])
def test_every_ruined_shot_is_rejected_and_no_other(head, coils):
    scanner, results = ruined_scan(head, coils, rounds=1)
    poses = answers(results)
    assert [result.status for result in poses] == ["reference", *["ok", "ok", "rejected"] * len(RUINS), "ok"]
    assert all(poses[index].pose is poses[index - 1].pose for index in range(3, len(poses), 3))
    assert all((result.quality > 0.98) == (result.status != "rejected") for result in poses)
    assert score(scanner, results).worst_degrees < 0.15


def few_turns():
    z = np.linspace(0, 0.999, 1254)
    around = np.sqrt(1 - z**2) * np.exp(16j * np.arcsin(z))
    north = 40 * np.column_stack([around.real, around.imag, z])
    return [north, -north]


@pytest.mark.parametrize(
    ("parts", "coils"),
    [*product([hemispheres(40, 30), hemispheres(40, 120), few_turns()], [1, 8]), (hemispheres(60, 250), 8)],
)
def test_a_sparse_navigator_is_refused(parts, coils):
    with pytest.raises(InputError, match="too sparse"):
        run(Case("", coils, protocol={"navigator": parts}).scanner(builtin_head(), 2))


def test_an_ellipsoid_is_refused():
    parts = [k * [1, 1, 0.8] for k in hemispheres()]
    with pytest.raises(InputError, match="not on a sphere"):
        run(Case("", 1, protocol={"navigator": parts}).scanner(builtin_head(), 1))


def test_noise_readouts_keep_a_noisy_coil_from_spoiling_the_pose():
    scanner = Case("", 8, 20, 10).scanner(builtin_head(), 3)
    scanner._noise_mixing[0] *= 150
    found = score(scanner, run(scanner))
    assert (found.rejected, found.degrees < 0.2) == (0, True)


def test_a_ruined_reference_is_mended_or_replaced():
    def spike(repetition, shot):
        shot[0].data[:, 700] *= 1 if repetition else 30
        return shot

    def noise(repetition, shot):
        random = np.random.default_rng(0)
        return [p if repetition else replace(p, data=random.permutation(p.data.T).T.copy()) for p in shot]

    scanner = Case("", 4, 0, 0).scanner(builtin_head(), 3)
    for tamper, said, references in ((spike, "held spikes", 1), (noise, "mostly noise", 2)):
        results = run(scanner, tamper=tamper)
        assert said in notices(results)
        assert [result.status for result in answers(results)] == (["reference"] * references + ["ok"] * 3)[:4]
        assert score(scanner, results).worst_degrees < 0.05


def test_task_responses_come_back_in_their_regions():
    scanner = Scanner(
        Protocol(navigator=[], tr_s=0.5, coils=4), builtin_head(), head_motion("still", 30, 0.5)
    )
    results = answers(run(scanner, (PRESETS / "demo.toml").read_text()))
    for response in LINDQUIST:
        values = np.array([result.values[response.name] for result in results])
        np.testing.assert_allclose(
            values / values[:2].mean() - 1, response.change(np.arange(30) * 0.5), atol=0.005
        )
