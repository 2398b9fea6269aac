"""The moves of a phantom: as the user states them, as the poses show them, and the axes that join the two."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.stream import PoseResult

DIRECTIONS = {
    "left": (1, 0, 0),
    "right": (-1, 0, 0),
    "posterior": (0, 1, 0),
    "anterior": (0, -1, 0),
    "superior": (0, 0, 1),
    "inferior": (0, 0, -1),
}
# Chosen for moves of about 10 mm by hand.
_STILL_MM, _HELD_S, _HELD_SHOTS, _LEAST_MOVE_MM = 0.7, 0.5, 4, 3.0
_SAME_WAY_DEG, _ASKEW_DEG = 45.0, 30.0


class StatedMove(NamedTuple):
    """A move as `--moves` names it."""

    direction: str
    size_mm: float | None


class MeasuredMove(NamedTuple):
    """A move as the poses show it, in patient coordinates."""

    time_s: float
    """The time at which it had ended."""
    shift_mm: Array

    def __str__(self) -> str:
        return f"({', '.join(f'{mm:z.1f}' for mm in self.shift_mm)}) mm by {self.time_s:.1f} s"


def parse_moves(text: str) -> list[StatedMove]:
    """Parse `--moves`. Raises InputError unless they span all three axes."""
    moves = []
    for word in text.split(","):
        found = re.fullmatch(r"\s*([a-z]+)\s*(?::\s*(\d{1,3}(?:\.\d+)?)\s*(?:mm)?\s*)?", word.lower())
        if not found or found[1] not in DIRECTIONS:
            raise InputError(
                f"--moves: {word.strip()!r} is not DIRECTION or DIRECTION:MM, with one of "
                f"{', '.join(DIRECTIONS)}"
            )
        moves.append(StatedMove(found[1], float(found[2]) if found[2] else None))
        if found[2] and float(found[2]) < _LEAST_MOVE_MM:
            raise InputError(f"--moves: {word.strip()!r} is too small; {_LEAST_MOVE_MM:g} mm is the least")
    if any(a.direction == b.direction for a, b in itertools.pairwise(moves)):
        raise InputError("--moves: two moves in a row in one direction count as one, so give their sum")
    if np.linalg.matrix_rank(_directions(moves)) < 3:
        raise InputError("--moves: there must be a move along each of the three axes")
    return moves


def measure_moves(poses: Sequence[PoseResult], centre_mm: Array) -> list[MeasuredMove]:
    """Return the shifts of a point between the places where it rests. A pause does not end a move."""
    rests = _rests([each for each in poses if each.status != "rejected"], centre_mm)
    moves: list[MeasuredMove] = []
    start_mm = rests[0][1] if rests else centre_mm
    for time_s, place_mm in rests:
        if np.linalg.norm(shift_mm := place_mm - start_mm) < _LEAST_MOVE_MM:
            continue
        if moves and _degrees(shift_mm, moves[-1].shift_mm) < _SAME_WAY_DEG:
            shift_mm = shift_mm + moves.pop().shift_mm
        moves.append(MeasuredMove(time_s, shift_mm))
        start_mm = place_mm
    return moves


def _rests(poses: Sequence[PoseResult], centre_mm: Array) -> list[tuple[float, Array]]:
    places_mm = [each.pose.apply(centre_mm) for each in poses]
    has_times, rests, first = len({each.time_s for each in poses}) > 1, [], 0
    for end in range(1, len(poses) + 1):
        if end == len(poses) or np.linalg.norm(places_mm[end] - places_mm[first]) > _STILL_MM:
            is_long = not has_times or poses[end - 1].time_s - poses[first].time_s >= _HELD_S
            if is_long and end - first >= _HELD_SHOTS:
                rests.append((poses[first].time_s, np.median(places_mm[first:end], axis=0)))
            first = end
    return rests


def matching_axes(stated: Sequence[StatedMove], measured: Sequence[MeasuredMove], geometry: Array) -> Array:
    """Return the signed permutation of read, phase and slice that makes the moves the stated ones.

    `geometry` has the three directions as columns.
    """
    seen = "; ".join(map(str, measured))
    if len(measured) != len(stated):
        raise InputError(
            f"--moves names {len(stated)} moves, but the scan shows {len(measured)}{': ' * bool(seen)}"
            f"{seen}. Each must be over {_LEAST_MOVE_MM:g} mm, with a second of rest before and after"
        )
    wanted, found = _directions(stated) @ geometry, np.array([each.shift_mm for each in measured]) @ geometry
    candidates = [
        np.eye(3)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
    misses = [max(map(_degrees, found @ each.T, wanted)) for each in candidates]
    best = candidates[int(np.argmin(misses))]
    if min(misses) > _ASKEW_DEG or not best[2, 2]:
        raise InputError(
            f"no axes that keep z as the slice's bring the moves within {_ASKEW_DEG:g}° of those that "
            f"--moves names: check their order. The scan shows {seen}"
        )
    return best


def _directions(moves: Sequence[StatedMove]) -> Array:
    return np.array([DIRECTIONS[move.direction] for move in moves], float)


def _degrees(a: Array, b: Array) -> float:
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)))
