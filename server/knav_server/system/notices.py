"""Giving notices, keeping those of a scan, and holding back repeats."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import knav

if TYPE_CHECKING:
    from knav import Notice

log = logging.getLogger("knav")
MOST_ALIKE = 10
_MOST_REMEMBERED = 1000
_MOST_KEPT = 10_000
_MOST_NAMED = 30
_NAME = re.compile(r"(?<!\w)'[^']*'")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_keeper: ContextVar["NoticeKeeper | None"] = ContextVar("keeper", default=None)


def as_notice(notice: "Notice | str") -> "Notice":
    """A bare text is a notice that is not routine."""
    return knav.Notice(notice) if isinstance(notice, str) else notice


def log_notice(notice: "Notice") -> None:
    """Log a notice. A routine one shows only with `--verbose`."""
    log.log(logging.DEBUG if notice.is_routine else logging.INFO, "notice: %s", notice.text)


def give_notice(notice: "Notice | str") -> None:
    """Log and keep a notice that does not come from a scan's chain, such as one on a file."""
    log_notice(notice := as_notice(notice))
    keep_notice(notice)


def keep_notice(item: object) -> None:
    """If this is a notice, hand it to the keeper that is collecting, if one is."""
    if isinstance(item, knav.Notice) and (keeper := _keeper.get()):
        keeper.tell(item)


class NoticeKeeper:
    """Keeps each notice of a scan once. It stands before the monitor, which is thus shown the same ones.

    :param first: The notices to begin with, such as those of the scan's configuration.
    :param monitor: Gets each new notice, and whatever else the keeper is told.
    """

    def __init__(
        self, first: Iterable["Notice"] = (), monitor: Callable[[Any], None] = lambda _: None
    ) -> None:
        self.notices: list[Notice] = []
        self._texts: set[str] = set()
        self._monitor = monitor
        for notice in first:
            self.tell(notice)

    def tell(self, item: object) -> None:
        """Keep a notice unless it is known, and pass it or any other item on to the monitor."""
        if isinstance(item, knav.Notice):
            if item.text in self._texts:
                return
            if len(self.notices) < _MOST_KEPT:
                self._texts.add(item.text)
                self.notices.append(item)
        self._monitor(item)

    @contextmanager
    def collecting(self) -> Iterator[Self]:
        """Within the context, and on the lanes made in it, `give_notice` goes to this keeper alone."""
        token = _keeper.set(self)
        try:
            yield self
        finally:
            _keeper.reset(token)


def cache_with_notices(maxsize: int) -> Callable[[_Function], _Function]:
    """Like `lru_cache`. The notices that the function gives are logged once, but kept at every call."""

    def decorate(function: _Function) -> _Function:
        @lru_cache(maxsize)
        def with_notices(*arguments: object) -> tuple[object, list["Notice"]]:
            with NoticeKeeper().collecting() as keeper:
                return function(*arguments), keeper.notices

        @wraps(function)
        def cached(*arguments: object) -> object:
            result, notices = with_notices(*arguments)
            for notice in notices:
                keep_notice(notice)
            return result

        return cast(_Function, cached)

    return decorate


@dataclass
class _Kind:
    count: int = 0
    latest: str = ""
    names: list[str] = field(default_factory=list)
    """The first that were quoted in those held back."""


class NoticeFilter:
    """Lets a text through once. Of those that differ only in numbers and quoted names, the first few."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._kinds: dict[tuple[str, bool], _Kind] = {}

    def admits(self, notice: "Notice") -> bool:
        if (text := notice.text) in self._said:
            return False
        if len(self._said) < _MOST_REMEMBERED:
            self._said.add(text)
        key = _NUMBER.sub("", _NAME.sub("", text)), notice.is_routine
        if key not in self._kinds and len(self._kinds) == _MOST_REMEMBERED:
            return True
        kind = self._kinds.setdefault(key, _Kind())
        kind.count, kind.latest = kind.count + 1, text
        if kind.count > MOST_ALIKE and len(kind.names) <= _MOST_NAMED:
            kind.names += [name for name in _NAME.findall(text)[:1] if name not in kind.names]
        return kind.count <= MOST_ALIKE

    def summaries(self) -> list["Notice"]:
        """A notice for each kind of which some were held back."""
        notices = []
        for (_, is_routine), kind in self._kinds.items():
            if kind.count > MOST_ALIKE:
                names = ", ".join(kind.names[:_MOST_NAMED]) + ", ..." * (len(kind.names) > _MOST_NAMED)
                about = f" (about {names})" if kind.names[1:] else ""
                text = f"{kind.count - MOST_ALIKE} more of this kind{about}, the last: {kind.latest}"
                notices.append(knav.Notice(text, is_routine=is_routine))
        return notices
