"""Making a tracker's next model beside the scan."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from knav.parallel import beside

_Model = TypeVar("_Model")
_Fit = TypeVar("_Fit")
_DUE_S = 0.045
"""Of the scan's own time: about what the longest renewal takes, and less than a usual TR. Chosen."""


class Renewal(Generic[_Model]):
    """A thread makes the model. Time stamps, not the thread's speed, decide which navigator first gets it."""

    def __init__(self, adopt: Callable[[_Model], None]) -> None:
        self._adopt, self._since_s = adopt, 0.0
        self._future: Future[_Model] | None = None

    def __bool__(self) -> bool:
        return self._future is not None

    def start(self, make: Callable[[], _Model], time_s: float) -> None:
        """`make` must change nothing that the tracker reads."""
        self._future, self._since_s = beside(make), time_s

    def tried(self, fit: Callable[[], _Fit | None], time_s: float) -> _Fit | None:
        """A navigator's fit: with the new model if that is due, or if the old one gives none."""
        if self._future and 0 < time_s - self._since_s < _DUE_S and (found := fit()):
            return found
        if future := self._future:
            self._future = None
            self._adopt(future.result())
        return fit()
