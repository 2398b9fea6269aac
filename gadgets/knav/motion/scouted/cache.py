"""The cached weights for each contrast that recurs in a host's TR, and the order in which those come.

Entries are told apart by their contrast alone, so no sequence needs to label its navigators. In knav's own
sequence there is one entry.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from knav.motion.scouted.estimator import GlsEstimator
from knav.motion.scouted.gls import GlsSolution

_SAME_CONTRAST = 0.05  # see `ContrastSpace.apart`; chosen on simulated heads
_MAX_ENTRIES = 24


@dataclass(frozen=True, eq=False)
class CacheEntry:
    """The weights for one contrast."""

    solution: GlsSolution
    """The solution of the latest navigator with this contrast that was fitted in full."""
    estimator: GlsEstimator
    """It is made from that solution, or from its extrapolation to where the head has gone since."""
    is_converged: bool
    """If not, the weights are made anew from the next navigator that they fit."""
    successor: int | None = None
    """The entry that came after this one last time."""


@dataclass(frozen=True, eq=False)
class WeightsCache:
    """A least-recently-used cache. It is immutable, so that a renewal can work from it beside the scan."""

    entries: Mapping[int, CacheEntry] = field(default_factory=dict)
    """The entries by their numbers, which count from 1. The first was used longest ago."""
    latest: int | None = None
    previous: int | None = None
    """The entries of the latest navigator, if that is known, and of the one before it."""

    @property
    def expected(self) -> int | None:
        """The next navigator's entry: the successor of the latest, or else the latest again."""
        successor = None if self.latest is None else self.entries[self.latest].successor
        return successor if successor in self.entries else self.latest

    def advanced(self, number: int | None) -> "WeightsCache":
        """Return the cache after one more navigator, whose entry is None if it is not yet known."""
        return WeightsCache(self.entries, previous=self.latest)._with_latest(number)

    def with_solution(self, solution: GlsSolution, *, is_converged: bool) -> "WeightsCache":
        """Put the latest navigator's own weights into the entry of its contrast, or else into a new one."""
        apart = {number: solution.apart(entry.solution.fit.state) for number, entry in self.entries.items()}
        near = [number for number in apart if apart[number] < _SAME_CONTRAST]
        number = min(near, key=apart.__getitem__, default=1 + max(self.entries, default=0))
        # A contrast that is still settling is likely to go on as the entry that it was taken for.
        like = self.entries.get(number) or self.entries.get(self.latest or 0)
        successor = like.successor if like and (near or like.successor != self.latest) else None
        entry = CacheEntry(solution, GlsEstimator(solution), is_converged, successor)
        return replace(self, entries={**self.entries, number: entry})._with_latest(number)

    def with_estimator(self, number: int, estimator: GlsEstimator) -> "WeightsCache":
        """Replace one entry's estimator."""
        entry = replace(self.entries[number], estimator=estimator)
        return replace(self, entries={**self.entries, number: entry})

    def _with_latest(self, number: int | None) -> "WeightsCache":
        if number is None:
            return self
        entries = dict(self.entries)
        if self.previous in entries:
            entries[self.previous] = replace(entries[self.previous], successor=number)
        entries[number] = entries.pop(number)
        return WeightsCache(dict(list(entries.items())[-_MAX_ENTRIES:]), number, self.previous)
