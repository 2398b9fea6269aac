"""The progress bar of the commands that take a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function that advances the bar. It goes to standard error, and a failed run leaves none."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), refresh_per_second=4) as bar:
        task = bar.add_task(description, total=total)
        try:
            yield lambda: bar.advance(task)
        except BaseException:
            bar.remove_task(task)
            raise
