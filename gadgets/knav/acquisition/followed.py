"""The motion that the scanner has followed, as the geometry of its navigators shows it."""

from knav.geometry import Pose
from knav.stream import Readout


class FollowedMotion:
    """Compares the geometry of the latest navigator readout with that of the first.

    Every part of a navigator counts, whatever its `segment`, since a scanner may take up a pose between
    two parts. So all parts are taken to have been planned alike, as `FollowingCheck` takes them.
    """

    def __init__(self) -> None:
        self._first: Pose | None = None
        self._latest = Pose()

    @property
    def pose(self) -> Pose:
        """The map from a geometry as it was planned to that geometry as it is played now."""
        return self._latest @ self._first.inverse() if self._first else self._latest

    def add(self, readout: Readout) -> None:
        """Take a readout of any role."""
        if readout.role == "navigator":
            self._first, self._latest = self._first or readout.frame, readout.frame
