"""What a scan has given so far."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, TypeVar

from knav.stream import Notice, PoseResult, Record, Result, RoiResult

ANSWERS: dict[type, str] = {PoseResult: "pose", RoiResult: "roi"}
"""The results that the scanner waits for, by the names under which they are timed."""
_Kind = TypeVar("_Kind")


@dataclass(frozen=True)
class Failure(Notice):
    """A gadget has been switched off. The scan goes on, and ends with `cause` as its error."""

    cause: str

    @property
    def is_warning(self) -> bool:
        return True


@dataclass(frozen=True)
class Product(Notice):
    """A gadget has written files of its own."""


class Tally:
    """Counts a scan's results by their type, and keeps the latest of each and the first failure."""

    def __init__(self) -> None:
        self.counts: Counter[type] = Counter()
        self.failure: str | None = None
        self._rejected = 0
        self._latest: dict[type, Any] = {}

    def add(self, result: Result) -> None:
        self.counts[type(result)] += 1
        self._latest[type(result)] = result
        if isinstance(result, PoseResult):
            self._rejected += result.status == "rejected"
        elif isinstance(result, Failure):
            self.failure = self.failure or result.cause

    def latest(self, kind: type[_Kind]) -> _Kind | None:
        return self._latest.get(kind)

    @property
    def answers(self) -> int:
        return sum(self.counts[kind] for kind in ANSWERS)

    @property
    def is_empty(self) -> bool:
        return not (
            self.answers or self.counts[Record] or any(issubclass(kind, Product) for kind in self.counts)
        )

    def describe(self, *, has_navigators: bool) -> str:
        """The start of a scan's last line. Without navigators, any poses are those of volumes."""
        poses, frames = self.counts[PoseResult], self.counts[RoiResult]
        kind = "navigators" if has_navigators or not poses else "poses"
        return f"{poses} {kind} ({self._rejected} rejected), {frames} ROI frames"
