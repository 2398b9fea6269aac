"""The tracker: which path a navigator takes, and when the cached linearisation is renewed.

It is the same over both pose models: `scouted.pose_model` and `self_referenced.pose_model`.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, Protocol, TypeVar

from knav.geometry import Pose
from knav.motion.navigator import Navigator
from knav.parallel import beside
from knav.stream import Readout

_Cache = TypeVar("_Cache")
_RENEWAL_DUE_S = 0.045
"""A renewal is first used this long after it began, on the scan's own clock. That is about what the longest
one takes, and less than a usual TR."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one navigator shows, relative to the reference. The fields are those of `PoseResult`."""

    pose: Pose
    offset_hz: float
    quality: float
    uncertainty_deg: float
    uncertainty_mm: float
    warning: str | None = None
    """Why the model does not fit, for a notice. Its text is constant, since notices are told apart by it."""
    shim_ut_per_m: tuple[float, float, float] | None = None
    """The change of the linear field terms, if the model measures it."""


class TrackingState(Enum):
    """What has become of the latest navigator."""

    MISSED = auto()
    """The fast path gave no answer, but the head may be near its last pose. A tracker also starts here."""
    JUMPED = auto()
    """The fast path fitted so badly that the full path should begin with the global search."""
    FOLLOWED = auto()
    """The fast path answered. The cache is renewed if the head has drifted from it."""
    LOCATED = auto()
    """The full path answered. Its linearisation goes into the cache."""


class PoseModel(Protocol[_Cache]):
    """A model of a navigator's signal, with a cached linearisation. It remembers the last pose that it gave.

    A renewal is a function that makes the next cache. It runs on another thread while later navigators are
    fitted, so it must change nothing that they read.
    """

    def follow(self, parts: Sequence[Readout], *, is_renewing: bool) -> Estimate | TrackingState:
        """Fit a navigator in one pass with the cache, or else return `MISSED` or `JUMPED`.

        While `is_renewing`, a newer cache is tried next, so costly repairs of this one are not worthwhile.
        Raises UnusableNavigator if the fault is obvious.
        """

    def locate(self, navigator: Navigator, number: int, *, has_jumped: bool) -> Estimate:
        """Fit a navigator from the last pose, and failing that by a global search. Raises UnusableNavigator.

        `number` counts the tracker's navigators, the rejected ones included.
        """

    def after_following(self, parts: Sequence[Readout]) -> Callable[[], _Cache] | None:
        """Finish with a navigator that `follow` has answered, and return a renewal if one is needed."""

    def after_locating(self, parts: Sequence[Readout]) -> Callable[[], _Cache]:
        """Finish with a navigator that `locate` has answered, and return the renewal from its fit."""

    def adopt(self, cache: _Cache) -> None:
        """Use what a renewal has made from now on."""


class Tracker(Generic[_Cache]):
    """Takes each navigator through `follow`, then `locate` if that gave nothing, and then `renew`.

    The data and their time stamps decide every step, and the speed of a thread never does, so a replay gives
    the same poses as the live scan.
    """

    def __init__(self, model: PoseModel[_Cache], state: TrackingState = TrackingState.MISSED) -> None:
        self._model, self._state = model, state
        self._navigators = 0
        self._renewal: Future[_Cache] | None = None
        self._renewal_began_s = 0.0

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        """Try the fast path; None means that `locate` must decide. Raises UnusableNavigator.

        It waits for a renewal if that is due, or if the old cache gives no answer.
        """
        self._navigators += 1
        if renewal := self._renewal:
            is_early = 0 < parts[-1].time_s - self._renewal_began_s < _RENEWAL_DUE_S
            if is_early and (estimate := self._try_cache(parts)):
                return estimate
            self._renewal = None
            self._model.adopt(renewal.result())
        return self._try_cache(parts)

    def locate(self, navigator: Navigator) -> Estimate:
        """Take the full path. Raises UnusableNavigator."""
        has_jumped = self._state is TrackingState.JUMPED
        estimate = self._model.locate(navigator, self._navigators, has_jumped=has_jumped)
        self._state = TrackingState.LOCATED
        return estimate

    def renew(self, parts: Sequence[Readout]) -> None:
        """Once the answer has gone, begin a renewal beside the scan if one is needed and none is running."""
        make: Callable[[], _Cache] | None = None
        if self._state is TrackingState.FOLLOWED:
            make = self._model.after_following(parts)
        elif self._state is TrackingState.LOCATED:
            make = self._model.after_locating(parts)
        if make and not self._renewal:
            self._renewal, self._renewal_began_s = beside(make), parts[-1].time_s

    def _try_cache(self, parts: Sequence[Readout]) -> Estimate | None:
        found = self._model.follow(parts, is_renewing=self._renewal is not None)
        if isinstance(found, Estimate):
            self._state = TrackingState.FOLLOWED
            return found
        self._state = found
        return None
