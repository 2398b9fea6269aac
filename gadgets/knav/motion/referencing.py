"""From a scan's first navigators to a tracker: the part that is the same with and without a scout."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose, distance_mm
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.rejection import UnusableNavigator
from knav.motion.tracker import Tracker
from knav.stream import Notice, Readout, Result, SavedReference

_Found = TypeVar("_Found")
STILL_MM = 0.2
"""Reference navigators this near to one pose are averaged. It was chosen on simulated heads."""
PROBATION_NAVIGATORS = 8
"""A reference that nothing has matched is dropped after so many like rejections in a row."""
_ALIKE_CORRELATION = 0.8
_MAX_FAILURES = 5


class Referencing(ABC):
    """Collects navigators until there are `count` good ones of a still head, and makes a tracker of them.

    The methods that make a tracker are generators: they yield notices and the reference, and return it.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self.navigators: list[Navigator] = []
        """Those collected so far."""
        self._failures = 0
        self._cause = ""

    def add(self, navigator: Navigator, whitening: Array) -> Generator[Result, None, Tracker[Any] | None]:
        """Take a navigator, and return a tracker once the reference is made.

        `whitening` is the noise prewhitening matrix, (coils, coils), to be applied from the left.
        """
        self.navigators.append(navigator)
        if len(self.navigators) < self._count:
            return None
        if tracker := (yield from self._make_tracker(whitening)):
            self.navigators = []
        return tracker

    def expect(self, planned: Sequence[Readout]) -> None:  # noqa: B027
        """Prepare for a first navigator with the trajectory and geometry of these empty readouts."""

    @abstractmethod
    def resume(self, saved: SavedReference, navigator: Navigator) -> Generator[Result, None, Tracker[Any]]:
        """Make a tracker for a saved reference that is too sparse to be used without a scout."""

    def retry(self, cause: str) -> Notice:
        """Drop the first navigator, or the reference that was made, and wait for another."""
        self.navigators, self._cause = self.navigators[1:], cause
        self._failures += 1
        if self._failures == _MAX_FAILURES:
            self.give_up()
        return Notice(f"a reference navigator {cause}; poses will be relative to the next one")

    def give_up(self) -> None:
        """Raise InputError if a reference has been tried and has failed."""
        if self._failures:
            raise InputError(f"no reference could be made in {self._failures} tries: the last {self._cause}")

    @abstractmethod
    def _make_tracker(self, whitening: Array) -> Generator[Result, None, Tracker[Any] | None]:
        """Make the reference from `navigators`, or `retry` and return None."""

    def _fit_later_ones(self, fit: Callable[[Navigator], _Found]) -> dict[int, _Found]:
        """Fit the navigators after the first, in order. Return the usable ones' fits by their indices."""
        found = {}
        for index, navigator in enumerate(self.navigators[1:], 1):
            with suppress(UnusableNavigator):
                found[index] = fit(navigator)
        return found

    def _choose_still(
        self, poses: Mapping[int, Pose], tolerance_mm: float
    ) -> Generator[Notice, None, list[int]]:
        """Return the indices of the most navigators whose poses lie within the tolerance of one of them."""
        groups = ([i for i in poses if distance_mm(poses[i], at) < tolerance_mm] for at in poses.values())
        still = max(groups, key=len)
        if len(still) < self._count:
            yield Notice(
                f"the head moved during the reference, or a navigator was ruined: it is made of number(s) "
                f"{', '.join(str(index + 1) for index in still)} of {self._count}"
            )
        return still


class Probation:
    """Watches a new reference until a navigator matches it.

    Only rejected navigators that agree with each other speak against the reference.
    """

    def __init__(self) -> None:
        self._alike = 0
        self._latest: Array | None = None

    def fails_with(self, rejected: Array) -> bool:
        """Take a rejected navigator's samples, and return whether the reference should be dropped."""
        is_alike = self._latest is not None and _are_alike(rejected, self._latest)
        self._alike, self._latest = self._alike + 1 if is_alike else 1, rejected
        return self._alike == PROBATION_NAVIGATORS


def as_saved(navigator: Navigator, whitening: Array) -> SavedReference:
    """Convert a reference navigator to the result that a later scan can start from."""
    return SavedReference(
        data=navigator.data.T,
        k_per_mm=navigator.sampling.k_per_mm.copy(),
        sample_time_s=navigator.sampling.time_s.copy(),
        frame=navigator.frame,
        whitening=whitening,
    )


def as_navigator(saved: SavedReference) -> Navigator:
    """Undo `as_saved`."""
    sampling = ShellSampling(saved.k_per_mm, saved.sample_time_s)
    return Navigator(np.ascontiguousarray(saved.data.T), sampling, saved.frame, np.eye(len(saved.data)))


def _are_alike(first: Array, second: Array) -> bool:
    if first.shape != second.shape or not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    first, second = first.astype(complex), second.astype(complex)
    return bool(
        abs(np.vdot(first, second)) > _ALIKE_CORRELATION * np.linalg.norm(first) * np.linalg.norm(second)
    )
