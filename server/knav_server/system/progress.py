"""Progress: a bar for the commands that take a while, and log lines for long work within a scan."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from time import monotonic

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, Task, TimeRemainingColumn
from rich.text import Text

log = logging.getLogger("knav")
_LINE_EVERY_S = 3.0
_LEAST_LEFT_S = 10.0
"""Less time than this is not worth telling."""
_STALE_S = 1.0


class _TimeLeftColumn(TimeRemainingColumn):
    """Shows a task's own estimate, if it has one. Rich's forgets all steps that are over 30 s old."""

    def render(self, task: Task) -> Text:
        return (
            Text(task.fields["left"], "progress.remaining") if "left" in task.fields else super().render(task)
        )


class _WorkRow:
    """A second row below a bar on a terminal, for the long work that holds the first up."""

    def __init__(self, bar: Progress) -> None:
        self._bar, self._shown_s = bar, math.inf
        self._task = bar.add_task("", visible=False)

    def show(self, what: str, done: int, total: int, left_s: float) -> None:
        left = f"{timedelta(seconds=round(left_s))}" if left_s else ""
        self._bar.update(
            self._task, description=what, total=total, completed=done, visible=done < total, left=left
        )
        self._shown_s = monotonic()

    def hide(self, after_s: float = 0.0) -> None:
        """Hide it, if it has had no news for so long."""
        if monotonic() - self._shown_s >= after_s:
            self._shown_s = math.inf
            self._bar.update(self._task, visible=False)


_row: ContextVar[_WorkRow | None] = ContextVar("row", default=None)


class ProgressLog:
    """A `knav.progress.Watcher` that logs a line every few seconds, so that short work logs none.

    Within a `progress_bar` on a terminal, it draws a second bar instead.
    """

    def __init__(self) -> None:
        self._due_s = 0.0
        self._what, self._first, self._began_s = "", 0, 0.0
        """The present work, and its step and the time when it was first heard of."""
        self.text = ""
        """The latest step, with the time left if the steps go on at their pace so far."""

    def __call__(self, what: str, done: int, total: int) -> None:
        now_s = monotonic()
        if what != self._what or done <= self._first:
            self._what, self._first, self._began_s = what, done, now_s
        left_s = (now_s - self._began_s) / max(done - self._first, 1) * (total - done)
        left = f"{left_s:.0f} s" if left_s < 100 else f"{left_s / 60:.0f} min"
        self.text = f"{what}: {done} of {total}" + f", about {left} left" * (left_s >= _LEAST_LEFT_S)
        if row := _row.get():
            row.show(what, done, total, left_s)
        elif done and now_s >= self._due_s:
            log.info("%s", self.text)
        if not done or now_s >= self._due_s:
            self._due_s = now_s + _LINE_EVERY_S


@contextmanager
def progress_bar(
    description: str, total: int | None, *, by_itself: bool = True, hidden: bool = False
) -> Iterator[Callable[..., None]]:
    """Gives a function that advances the bar, by 1 or a given count.

    The bar goes to standard error, and a failed run leaves none.
    Unless it is drawn `by_itself`, on a thread, it is drawn only within that function.
    """
    columns = (*Progress.get_default_columns()[:-1], _TimeLeftColumn(), MofNCompleteColumn())
    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        *columns, console=console, refresh_per_second=4, auto_refresh=by_itself, disable=hidden
    ) as bar:
        task = bar.add_task(description, total=total)
        row = _WorkRow(bar)

        def advance(count: int = 1) -> None:
            row.hide(after_s=_STALE_S)
            bar.update(task, advance=count, refresh=not by_itself and bar.tasks[0].completed % 16 == 0)

        token = _row.set(row if console.is_interactive and by_itself and not hidden else None)
        try:
            yield advance
        except BaseException:
            bar.remove_task(task)
            raise
        finally:
            _row.reset(token)
            row.hide()
