"""The head's pose at any readout, from the poses before and after it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.stream import PoseResult, Readout

RADIUS_MM = 70.0
"""A rotation counts as its arc at this radius, which is about the cortex's."""
_MAX_KEPT = 1 << 20
# Both are heuristic.
_UNKNOWN_SHARE = 0.25
"""Halfway between two poses, the head is uncertain by this share of the step between them."""
_REJECTED_MM = 1.0
"""It is uncertain by this much more if a navigator between them was rejected."""


class HeadStates(NamedTuple):
    """What is known of the head at each of some readouts."""

    poses: Array
    """(readouts, 4, 4)."""
    offsets_hz: Array
    fields_ut_per_m: Array
    """The measured change of the linear field terms along the patient's axes, (readouts, 3)."""
    doubts_mm: Array
    """How far the head may be from that pose, because it moved or was lost between two navigators."""
    shots: Array
    """The index of the latest pose before each readout."""
    noise_mm: float
    """The typical uncertainty of a pose."""


class PoseTrace:
    """A scan's poses. Those of navigators are interpolated, and those of a file hold until the next."""

    def __init__(self, *, interpolates: bool) -> None:
        self._interpolates = interpolates
        self._results: list[PoseResult] = []

    def add(self, result: PoseResult) -> None:
        """Take the next pose."""
        self._results.append(result)
        if len(self._results) > _MAX_KEPT:
            del self._results[: _MAX_KEPT // 2]

    def at(self, readouts: Sequence[Readout], navigators: Sequence[PoseResult | None]) -> HeadStates:
        """The states at readouts in the order of their acquisition, each with the latest pose before it."""
        first = next(each for each in navigators if each)
        start = next((n for n in range(len(self._results) - 1, -1, -1) if self._results[n] is first), 0)
        results = self._results[start:]
        numbers = {id(result): n for n, result in enumerate(results)}
        shots = np.array([numbers.get(id(each), 0) for each in navigators])
        values = np.array([_parameters(result) for result in results])
        # A rejected navigator holds the pose before it, which the first must stand for.
        known = np.flatnonzero([result.status != "rejected" or not n for n, result in enumerate(results)])
        place = np.searchsorted(known, shots, "right")
        before, after = known[place - 1], known[np.minimum(place, len(known) - 1)]
        shares, doubts_mm = np.zeros(len(shots)), np.zeros(len(shots))
        if self._interpolates:
            shares = _shares(readouts, results, before, after)
            change = values[after] - values[before]
            step_mm = np.linalg.norm(change[:, :3], axis=1) + RADIUS_MM * np.linalg.norm(
                change[:, 3:6], axis=1
            )
            is_lost = (after - before > 1) | (shots > after)
            doubts_mm = 2 * _UNKNOWN_SHARE * step_mm * np.sqrt(shares * (1 - shares)) + _REJECTED_MM * is_lost
        found = values[before] + shares[:, None] * (values[after] - values[before])
        found[[each is None for each in navigators]] = 0
        poses = np.tile(np.eye(4), (len(found), 1, 1))
        poses[:, :3, 3], poses[:, :3, :3] = found[:, :3], Rotation.from_rotvec(found[:, 3:6]).as_matrix()
        noise_mm = np.median([r.uncertainty_mm + RADIUS_MM * np.radians(r.uncertainty_deg) for r in results])
        return HeadStates(poses, found[:, 6], found[:, 7:], doubts_mm, shots, float(noise_mm))


def _parameters(result: PoseResult) -> list[float]:
    field = result.field_ut_per_m if result.field_is_measured else (0.0, 0.0, 0.0)
    return [*result.pose.translation_mm, *result.pose.rotation_vector, result.offset_hz, *field]


def _shares(readouts: Sequence[Readout], results: Sequence[PoseResult], before: Array, after: Array) -> Array:
    """How far each readout is from the pose before to the one after: by the time, or else by the counter."""
    clock = "time_s" if readouts[-1].time_s > readouts[0].time_s else "scan_counter"
    now, knots = (np.array([getattr(each, clock) for each in items], float) for items in (readouts, results))
    spans = knots[after] - knots[before]
    return np.asarray(np.clip((now - knots[before]) / np.where(spans > 0, spans, np.inf), 0, 1))
