"""The cached weights for each place in a host's TR, and the order in which the places come.

Places are told apart by their contrast alone, so no sequence needs to label them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from knav.motion.scouted.gls import GlsEstimator, Solution

_SAME_CONTRAST = 0.05  # see `ContrastSpace.apart`; chosen on simulated heads
_MOST_PLACES = 24


@dataclass(frozen=True, eq=False)
class Place:
    solution: Solution
    """Of the latest navigator that was fitted in full here."""
    estimator: GlsEstimator
    """From that, or foreseen from it for where the head has gone since."""
    is_settled: bool
    """If not, its weights are made anew from the next navigator that they fit."""
    successor: int | None = None


@dataclass(frozen=True, eq=False)
class Places:
    """It never changes, so that a renewal can work on it beside the scan."""

    known: Mapping[int, Place] = field(default_factory=dict)
    """By their numbers, which count from 1; the first was met longest ago."""
    latest: int | None = None
    before: int | None = None
    """The places of the latest navigator, if that is known, and of the one before it."""

    @property
    def expected(self) -> int | None:
        """Of the next navigator: what followed the latest place last time, or else that place again."""
        successor = None if self.latest is None else self.known[self.latest].successor
        return successor if successor in self.known else self.latest

    @property
    def next(self) -> Place:
        """The expected place, once there is one."""
        assert self.expected
        return self.known[self.expected]

    def visited(self, number: int | None) -> "Places":
        """After one more navigator; None if its place is not yet known."""
        return Places(self.known, before=self.latest)._at(number)

    def filed(self, solution: Solution, *, is_settled: bool) -> "Places":
        """With the latest navigator's own weights, in the place of its contrast or else in a new one."""
        apart = {number: solution.apart(place.solution.fit.state) for number, place in self.known.items()}
        near = [number for number in apart if apart[number] < _SAME_CONTRAST]
        number = min(near, key=apart.__getitem__, default=1 + max(self.known, default=0))
        # A contrast that is still settling is likely to go on as the place that it was taken for.
        like = self.known.get(number) or self.known.get(self.latest or 0)
        successor = like.successor if like and (near or like.successor != self.latest) else None
        known = {**self.known, number: Place(solution, GlsEstimator(solution), is_settled, successor)}
        return replace(self, known=known)._at(number)

    def with_estimator(self, number: int, estimator: GlsEstimator) -> "Places":
        return replace(self, known={**self.known, number: replace(self.known[number], estimator=estimator)})

    def _at(self, number: int | None) -> "Places":
        if number is None:
            return self
        known = dict(self.known)
        if self.before in known:
            known[self.before] = replace(known[self.before], successor=number)
        known[number] = known.pop(number)
        return Places(dict(list(known.items())[-_MOST_PLACES:]), number, self.before)
