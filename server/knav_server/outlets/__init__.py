"""Where results go: back to the scanner, to subscribers, and to disk."""

from abc import ABC, abstractmethod

from knav.stream import Result


class Outlet(ABC):
    @abstractmethod
    def put(self, result: Result) -> None:
        """Take a result, or ignore it if it is not for this outlet."""

    def close(self) -> None:  # noqa: B027
        """The scan is over."""
