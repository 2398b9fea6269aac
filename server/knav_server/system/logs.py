"""The log, on standard error, and silence for the Python calls."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_PRINTING_LOGS = ("knav", "nibabel.global")
_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


class _StandardError(logging.Handler):
    """Looks the stream up each time, so that lines appear above a progress bar that redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def log_to_standard_error(*, with_time: bool) -> None:
    handler = _StandardError()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s" if with_time else "%(message)s", "%X"))
    log = logging.getLogger("knav")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def log_routine_notices() -> None:
    """From now on, the log also has the notices that ask for nothing."""
    logging.getLogger("knav").setLevel(logging.DEBUG)


def is_silenced() -> bool:
    """Whether the caller works within `silenced`, so that a process which it starts must not print."""
    return _is_silenced.get()


@contextmanager
def silenced() -> Iterator[None]:
    """Drop all warnings, and the log lines of this thread and of the lanes that it makes."""

    def is_heard(_: logging.LogRecord) -> bool:
        return not is_silenced()

    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        stack.callback(_is_silenced.reset, _is_silenced.set(True))
        for log in map(logging.getLogger, _PRINTING_LOGS):
            log.addFilter(is_heard)
            stack.callback(log.removeFilter, is_heard)
        yield
