"""Long work says how far it has come, so that whoever runs it can show that, or end it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Watcher = Callable[[str, int, int], None]
"""Is told what is being done, how many steps are done, and how many there are. It may raise."""
_Step = TypeVar("_Step")
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def steps(what: str, items: Sequence[_Step]) -> Iterator[_Step]:
    for done, item in enumerate(items):
        report(what, done, len(items))
        yield item


def report(what: str, done: int, total: int) -> None:
    if watcher := _watcher.get():
        watcher(what, done, total)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Within the context, this thread's long work reports to the watcher."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
