"""Giving notices, collecting them, and keeping them few enough to be read."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import knav

if TYPE_CHECKING:
    from knav import Notice

log = logging.getLogger("knav")
MOST_ALIKE = 10
_MOST_REMEMBERED = 1000
_MOST_NAMED = 30
_NAME = re.compile(r"(?<!\w)'[^']*'")
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_collections: ContextVar[tuple[list["Notice"], ...]] = ContextVar("collections", default=())


def as_notice(notice: "Notice | str") -> "Notice":
    """A bare text is a notice that is not routine."""
    return knav.Notice(notice) if isinstance(notice, str) else notice


def give_notice(notice: "Notice | str") -> None:
    """Log a notice, and add it to those that are being collected."""
    notice = as_notice(notice)
    log.log(logging.DEBUG if notice.is_routine else logging.INFO, "notice: %s", notice.text)
    _collect([notice])


def _collect(notices: Iterable["Notice"]) -> None:
    """Add notices to every collection that is open and lacks them."""
    for notice in notices:
        for collection in _collections.get():
            if notice not in collection:
                collection.append(notice)


@contextmanager
def collecting(collection: list["Notice"] | None = None) -> Iterator[list["Notice"]]:
    """Gives a list, by default a new one, that gets the notices given in the context and on its lanes."""
    collection = [] if collection is None else collection
    token = _collections.set((*_collections.get(), collection))
    try:
        yield collection
    finally:
        _collections.reset(token)


def cache_with_notices(maxsize: int) -> Callable[[_Function], _Function]:
    """Like `lru_cache`. The notices that the function gives are logged once, but collected at every call."""

    def decorate(function: _Function) -> _Function:
        @lru_cache(maxsize)
        def with_notices(*arguments: object) -> tuple[object, list["Notice"]]:
            with collecting() as notices:
                return function(*arguments), notices

        @wraps(function)
        def cached(*arguments: object) -> object:
            result, notices = with_notices(*arguments)
            _collect(notices)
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
