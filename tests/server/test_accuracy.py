"""Simulated scans through the whole chain, ending in a bound on the error."""

import numpy as np

from knav_server.config import load_config
from knav_server.mrd.acquisition import Acquisition
from knav_server.mrd.header import parse_header
from knav_server.outlets import Outlet
from knav_server.scan import Scan
from knav_sim.heads import builtin_head
from knav_sim.motion import head_motion, random_poses
from knav_sim.scanner import Protocol, Scanner
from knav_sim.task import LINDQUIST
from knav_sim.truth import pose_errors


class Collect(Outlet):
    def __init__(self):
        self.results = []

    def put(self, result):
        self.results.append(result)


def results_of(scanner, preset, field):
    outlet = Collect()
    with Scan(load_config(preset), parse_header(scanner.header_xml()), [outlet]) as scan:
        for repetition in range(len(scanner.poses)):
            for played in (*scanner.navigator(repetition), *scanner.spiral(repetition)):
                item = played.acquisition
                scan.feed(Acquisition(item.getHead(), item.traj, item.data))
    return [result for result in outlet.results if hasattr(result, field)]


def check_any_rotation(head, shots):
    poses = random_poses(shots + 1, 180, 20, np.random.default_rng(1))
    results = results_of(Scanner(Protocol(coils=1, spiral=False), head, poses), "motion", "pose")[1:]
    assert [result.status for result in results] == ["ok"] * shots
    errors = np.array(pose_errors(np.array([result.pose.matrix for result in results]), poses[1:]))
    print(f"RMS {np.sqrt(np.mean(errors**2, axis=1))}, worst {errors.max(axis=1)}")
    assert np.sqrt(np.mean(errors**2, axis=1)).max() <= 0.05
    assert errors.max() < 0.2


def test_any_rotation_of_the_real_head(real_head):
    check_any_rotation(real_head, 500)


def test_any_rotation_of_the_built_in_head():
    check_any_rotation(builtin_head(), 40)


def test_task_responses_come_back_in_their_regions():
    protocol = Protocol(navigator=[], tr_s=0.5, coils=4)
    results = results_of(Scanner(protocol, builtin_head(), head_motion("still", 30, 0.5)), "demo", "values")
    for response in LINDQUIST:
        values = np.array([result.values[response.name] for result in results])
        np.testing.assert_allclose(
            values / values[:2].mean() - 1, response.change(np.arange(30) * 0.5), atol=0.005
        )
