"""Where results go: back to the scanner, to listeners, and to disk.

A source makes the outlets of its scan: `sources.session` for a live one, and `sources.replay` for a file.
"""

from abc import ABC, abstractmethod

from knav.arrays import Array
from knav.stream import Readout, Result
from knav_server.formats.mrd.acquisition import Acquisition


class Outlet(ABC):
    """Takes the results of one scan."""

    @abstractmethod
    def put(self, result: Result) -> None:
        """Take a result, or ignore it if it is not for this outlet."""

    def close(self) -> None:  # noqa: B027
        """The scan is over."""


class ReadoutOutlet(Outlet):
    """An outlet that also gets each readout, after the results that it led to."""

    @abstractmethod
    def take(self, acquisition: Acquisition, readout: Readout, to_per_m: Array | None) -> None:
        """Take a readout. `to_per_m` converts each column of an imaging trajectory to cycles/m."""
