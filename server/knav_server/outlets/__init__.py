"""Where results go: back to the scanner, to listeners, and to disk.

A source makes the outlets of its scan: `sources.session` for a live one, and `sources.replay` for a file.
"""

from abc import ABC, abstractmethod

from knav.arrays import Array
from knav.stream import Header, Readout, Result
from knav_server.formats.mrd.acquisition import Acquisition


class Outlet(ABC):
    """Takes the results of one scan."""

    @abstractmethod
    def put(self, result: Result) -> None:
        """Take a result, or ignore it if it is not for this outlet."""

    def close(self) -> None:  # noqa: B027
        """The scan is over."""


class ReadoutOutlet(Outlet):
    """A replay's outlet that also gets each readout: as it came, and again as the gadgets get it."""

    @abstractmethod
    def begin(self, header: Header) -> None:
        """Take the header as the gadgets get it."""

    @abstractmethod
    def take(self, acquisition: Acquisition, readout: Readout, to_per_m: Array | None) -> None:
        """Take a readout as it came. `to_per_m` converts each column of an imaging trajectory to cycles/m."""

    @abstractmethod
    def take_resolved(self, readout: Readout) -> None:
        """Take it again, perhaps after later ones. A line now has a trajectory, and EPI has no ghost."""
