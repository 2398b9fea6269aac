"""The one definition of an undersampled frame."""

import numpy as np
import pytest

from knav import Encoding, Readout
from knav.acquisition.coverage import is_undersampled
from knav_sim.trajectories import spiral

FOV_MM = (240, 240, 120)
FULL, COARSE = spiral(240, 24, 1200), spiral(120, 12, 1200)


def lines(rows, partitions=None):
    along = np.arange(-16, 16)
    places = [[row] for row in rows] if partitions is None else [[y, z] for y in rows for z in partitions]
    return [1000 * np.c_[along, np.tile(at, (32, 1))] / FOV_MM[: 1 + len(at)] for at in places]


def stack(k, step=1):
    return [np.c_[k, np.full(len(k), kz / 0.12)] for kz in range(-6, 6, step)]


CASES = {
    "a spiral": ([FULL], False),
    "a spiral with half the turns": ([COARSE], True),
    "two such interleaves": ([COARSE, -COARSE], False),
    "a stack of spirals": (stack(FULL), False),
    "a stack whose middle plane has no kz": ([k if k[0, 2] else k[:, :2] for k in stack(FULL)], False),
    "a stack of coarse spirals": (stack(COARSE), True),
    "every second plane of a stack": (stack(FULL, 2), True),
}
LINES = {
    "all lines": (lines(range(-16, 16)), False),
    "partial Fourier": (lines(range(-4, 16)), False),
    "a lost line": (lines([*range(-16, 3), *range(4, 16)]), False),
    "every second line": (lines(range(-16, 16, 2)), True),
    "a volume": (lines(range(-8, 8), range(-4, 4)), False),
    "every second line of a volume": (lines(range(-8, 8, 2), range(-4, 4)), True),
}


def judged(trajectories, **encoding):
    readouts = [Readout(role="imaging", data=np.ones((1, len(k))), k_per_m=k) for k in trajectories]
    return is_undersampled(readouts, Encoding(fov_mm=FOV_MM, **encoding))


@pytest.mark.parametrize("name", CASES | LINES)
def test_a_trajectory_is_undersampled_if_it_leaves_gaps_in_what_it_spans(name):
    trajectories, expected = (CASES | LINES)[name]
    assert judged(trajectories) == expected


@pytest.mark.parametrize("name", LINES)
def test_known_lines_are_counted_to_the_same_verdict(name):
    trajectories, expected = LINES[name]
    assert judged(trajectories, has_lines=True) == expected


def test_the_headers_acceleration_is_believed_unless_lines_can_be_counted():
    assert judged([FULL], acceleration=2)
    assert not judged(lines(range(-16, 16)), acceleration=2, has_lines=True)
