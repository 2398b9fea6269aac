"""From a scan's first navigators to a tracker: the part that is the same with and without a scout."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import Navigator, Sampling
from knav.motion.tracker import Tracker, distance_mm
from knav.stream import Notice, Readout, Result, SavedReference

STILL_MM = 0.2
"""Reference navigators this near to one pose are averaged. Chosen on simulated heads."""
_TRIES = 5


class Referencing(ABC):
    """Collects navigators until there are `count` good ones of a still head."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.navigators: list[Navigator] = []
        self._failures = 0
        self._cause = ""

    def add(self, navigator: Navigator, whitening: Array) -> Generator[Result, None, Tracker | None]:
        """Returns a tracker once the reference is made. `whitening`: (coils, coils), from the left."""
        self.navigators.append(navigator)
        if len(self.navigators) < self._count:
            return None
        if tracker := (yield from self._make_tracker(whitening)):
            self.navigators = []
        return tracker

    def expect(self, planned: Sequence[Readout]) -> None:  # noqa: B027
        """The parts of the first navigator will be like these, which have no data."""

    @abstractmethod
    def resume(self, saved: SavedReference, navigator: Navigator) -> Generator[Result, None, Tracker]:
        """A tracker for a saved reference that is too sparse to stand by itself."""

    def retry(self, cause: str) -> Notice:
        """Drop the first navigator, or the reference that was made, and wait for another."""
        self.navigators, self._cause = self.navigators[1:], cause
        self._failures += 1
        if self._failures == _TRIES:
            self.give_up()
        return Notice(f"a reference navigator {cause}; poses will be relative to the next one")

    def give_up(self) -> None:
        """Raise InputError if a reference has been tried and has failed."""
        if self._failures:
            raise InputError(f"no reference could be made in {self._failures} tries: the last {self._cause}")

    @abstractmethod
    def _make_tracker(self, whitening: Array) -> Generator[Result, None, Tracker | None]:
        """From `navigators`; None after a `retry`."""

    def _report_left_out(self, still: list[int]) -> Iterator[Notice]:
        if len(still) < self._count:
            yield Notice(
                f"the head moved during the reference, or a navigator was ruined: it is made of number(s) "
                f"{', '.join(str(index + 1) for index in still)} of {self._count}"
            )


def largest_still_group(poses: Mapping[int, Pose], tolerance_mm: float) -> list[int]:
    """The keys of the most poses that lie within the tolerance of one of them."""
    groups = ([i for i in poses if distance_mm(poses[i], at) < tolerance_mm] for at in poses.values())
    return max(groups, key=len)


def as_saved(navigator: Navigator, whitening: Array) -> SavedReference:
    return SavedReference(
        data=navigator.data.T,
        k_per_mm=navigator.sampling.k_per_mm,
        sample_time_s=navigator.sampling.time_s,
        frame=navigator.frame,
        whitening=whitening,
    )


def as_navigator(saved: SavedReference) -> Navigator:
    sampling = Sampling(saved.k_per_mm, saved.sample_time_s)
    return Navigator(np.ascontiguousarray(saved.data.T), sampling, saved.frame, np.eye(len(saved.data)))
