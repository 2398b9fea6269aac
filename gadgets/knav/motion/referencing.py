"""From a scan's first navigators to a reference that can be trusted."""

from collections.abc import Generator, Iterator

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.motion.navigator import Navigator, Sampling
from knav.motion.reference import Reference, average, build_reference
from knav.motion.refine import EDGE_MM, distance_mm
from knav.motion.tracker import Follower, Tracker, UnusableShot
from knav.stream import Notice, Result, SavedReference

_STILL_MM = 0.2
_MOST_NOISE = 0.5
_MOST_GAPS = 0.15
_TRIES = 5


class Referencing:
    """Collects navigators until there are enough good ones of a still head."""

    def __init__(self, count: int, max_movement_mm: float) -> None:
        self._count, self._max_movement_mm = count, max_movement_mm
        self.navigators: list[Navigator] = []
        self._failures = 0
        self._cause = ""

    def add(self, navigator: Navigator, whitening: Array) -> Generator[Result, None, Follower | None]:
        """Returns a tracker once the reference is made."""
        self.navigators.append(navigator)
        if len(self.navigators) < self._count:
            return None
        reference = build_reference(self.navigators[0], whitening)
        if reference.noise_share > _MOST_NOISE:
            yield self.retry("is mostly noise, or far too sparse for a head without a scout")
            return None
        _check_density(reference)
        still = self._still_ones(reference)
        if not still:
            yield self.retry("does not match those after it")
            return None
        yield from self._remarks(still)
        mean = average([self.navigators[index] for index in still])
        if still != [0]:
            reference = build_reference(mean, whitening)
        if reference.spikes:
            yield Notice(f"the reference held spikes; samples left out: {reference.spikes}")
        if not mean.sampling.tells_frequency:
            yield Notice("this navigator cannot tell a frequency offset from a shift; 0 Hz is assumed")
        self.navigators = []
        yield as_saved(mean.stepped(reference.step_rad), whitening)
        return Tracker(reference, self._max_movement_mm)

    def resume(self, saved: SavedReference, navigator: Navigator) -> Generator[Result, None, Follower]:
        """A tracker for a saved reference that cannot stand by itself."""
        raise InputError("motion.reference_file is from a scan with a scout, and this scan has none")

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

    def _remarks(self, still: list[int]) -> Iterator[Notice]:
        if len(still) < self._count:
            yield Notice(
                f"the head moved during the reference, or a navigator was ruined: it is made of number(s) "
                f"{', '.join(str(index + 1) for index in still)} of {self._count}"
            )

    def _still_ones(self, first: Reference) -> list[int]:
        """The largest group of navigators with one pose; none if most do not match the first."""
        if self._count == 1:
            return [0]
        # A misfit is no reason to be lenient about what counts as still.
        tracker, home = Tracker(first, self._max_movement_mm, widen=False), first.navigator.frame
        places, tolerance = {0: home}, _STILL_MM
        for index, navigator in enumerate(self.navigators[1:], 1):
            try:
                estimate = tracker.locate(navigator)
            except UnusableShot:
                continue
            places[index] = estimate.pose @ home
            doubt = np.hypot(estimate.uncertainty_mm, EDGE_MM * np.radians(estimate.uncertainty_deg))
            tolerance = max(tolerance, min(3 * doubt, 1.0))
        if 2 * len(places) <= self._count:
            return []
        groups = (
            [i for i in places if distance_mm(places[i], anchor) < tolerance] for anchor in places.values()
        )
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


def restore(saved: SavedReference) -> Reference:
    """The reference of the scan that saved it."""
    return build_reference(as_navigator(saved), saved.whitening)


def is_too_sparse(reference: Reference) -> bool:
    sampling = reference.navigator.sampling
    # With far fewer samples than a head has harmonics, aliasing hides most of the gaps.
    harmonics = (2 * np.pi * sampling.radius_per_mm * EDGE_MM) ** 2
    return reference.gap_share > _MOST_GAPS / (15 if harmonics > 1.5 * len(sampling.time_s) else 1)


def _check_density(reference: Reference) -> None:
    sampling = reference.navigator.sampling
    if is_too_sparse(reference):
        raise InputError(
            f"the navigator is too sparse for this head: its {len(sampling.time_s)} samples at "
            f"{1000 * sampling.radius_per_mm:.0f} cycles/m leave the signal between them unknown; "
            "play a whole scout before it, or use more samples or turns, or a smaller radius"
        )
