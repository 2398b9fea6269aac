"""The ghost corrector, on lines whose ghost is known."""

import numpy as np
import pytest

from knav.acquisition.ghost import Ghost, Profiles
from knav.acquisition.ghost_correction import GhostCorrector

X_M = np.linspace(-0.1, 0.1, 32, endpoint=False)
ROWS = range(-16, 16)
OBJECT = np.hypot(X_M[:, None] - 0.02, (X_M + 0.01) * 1.5) < 0.05
"""An ellipse off the centre, along read and phase."""


def profiles(rows, ghost):
    values = np.exp(-2j * np.pi * np.outer(rows, X_M) / 0.2) @ OBJECT.T
    is_odd = np.arange(len(rows)) % 2 == 1
    values /= np.array([ghost.correction(X_M, is_odd=odd) for odd in is_odd])
    return Profiles(values[:, None], is_odd, X_M, np.array(rows))


def test_the_first_image_waits_and_gives_the_ghost_of_its_own_slice():
    true = Ghost(0.4, 2.0)
    corrector = GhostCorrector(lambda rows: profiles(rows, true))
    assert not [ready for row in ROWS for ready in corrector.add("a", row, 0)]
    rows, ghosts = zip(*corrector.release("a"), strict=True)
    assert list(rows) == list(ROWS)
    assert ghosts[0] == pytest.approx(true, abs=0.05)
    assert corrector.add("a", 0, 0) == [(0, ghosts[0])]
    assert not corrector.add("b", 0, 0)
    assert [row for row, _ in corrector.release_all()] == [0]


@pytest.mark.parametrize("keeps_shift", [False, True])
def test_phase_correction_lines_renew_the_ghost_or_only_its_phase(keeps_shift):
    first, later = Ghost(0.4, 2.0), Ghost(0.6, 2.5)
    corrector = GhostCorrector(lambda rows: profiles(rows, first), keeps_shift=keeps_shift)
    corrector.measure("a", profiles([0, 0, 0], first))
    at_once = [ready for row in ROWS for ready in corrector.add("a", row, 0)]
    assert len(at_once) == len(ROWS) * keeps_shift
    assert [*at_once, *corrector.release("a")][0][1] == pytest.approx(first, abs=0.01)
    corrector.measure("a", profiles([0, 0, 0], later))
    ((_, found),) = corrector.add("a", 0, 0)
    # With the old shift, the phase is right at the middle of the object.
    expected = Ghost(0.6 + 2 * np.pi * 0.5 * 0.02, 2.0) if keeps_shift else later
    assert found == pytest.approx(expected, abs=0.01)


def test_lines_that_never_end_do_not_wait_without_bound():
    corrector = GhostCorrector(lambda _: None)
    assert not corrector.add("a", 1, 100 << 20)
    assert corrector.add("b", 2, 100 << 20) == [(1, Ghost()), (2, Ghost())]
