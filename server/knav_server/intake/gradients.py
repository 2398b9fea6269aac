"""A file's trajectory as the scanner's gradients really play it."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.response import GradientSystem
from knav_server.config.tables import TrajectorySettings, axes_matrix
from knav_server.formats.girf import load_spectrum
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.trajectories import ExpectedReadout, TrajectoryFile
from knav_server.intake.placing import axes_of, tilt
from knav_server.system.files import cached

# The gradients' errors stay in the scanner while a following navigator turns. Beyond this they are renewed.
_TURNED_RAD = np.radians(1.0)


class _Played(NamedTuple):
    """A trajectory as it is played in one geometry."""

    axes: Array
    """The read, phase and slice directions for which it was worked out, as rows."""
    k: Array
    errors_per_m: Array | None
    """The played trajectory less the nominal one, if they differ."""


class PlayedTrajectories:
    """A file's trajectories with the gradients' delays and impulse response.

    Each trajectory is worked out for the geometry in which it first comes. A navigator with a scout is worked
    out again as it turns. Any other trajectory has tables or filters made for it, which must last.
    """

    def __init__(self, settings: TrajectorySettings, source: TrajectoryFile) -> None:
        self._settings, self._to_readout = settings, axes_matrix(settings.axes)
        self._is_volume = bool(source.timeline and source.timeline.is_volume)
        spectra = [cached(load_spectrum, name) for name in settings.impulse_response or ()]
        self._system = GradientSystem(spectra) if spectra else None
        self._follows = bool(spectra or any(settings.delays_us)) and bool(source.scout_ends)
        self._known: dict[int, _Played] = {}

    def knows(self, row: ExpectedReadout) -> bool:
        return id(row.trajectory) in self._known

    def played(self, row: ExpectedReadout, head: ismrmrd.AcquisitionHeader) -> Array:
        """Return a readout's played trajectory along its own axes, in the file's unit."""
        known = self._known.get(id(row.trajectory))
        if known is None or (
            self._follows
            and row.is_volume_navigator
            and np.abs(axes_of(head) - known.axes).max() > _TURNED_RAD
        ):
            known = self._known[id(row.trajectory)] = self._as_played(row, head)
        return known.k

    def errors_per_m(self, row: ExpectedReadout) -> Array | None:
        """Return what `played` has added to a Pulseq file's trajectory."""
        return self._known[id(row.trajectory)].errors_per_m

    def _as_played(self, row: ExpectedReadout, head: ismrmrd.AcquisitionHeader) -> _Played:
        trajectory, axes = row.trajectory, axes_of(head)
        count, columns = len(trajectory), min(trajectory.shape[1], 3)
        if not trajectory.size or columns < 2:
            return _Played(axes, trajectory.astype(np.float32), None)
        turn = tilt(self._to_readout, None if self._is_volume else row.event) @ self._to_readout
        k = nominal = trajectory[:, :columns] @ turn.T[:columns]
        if columns == 2 and abs(self._to_readout[2, 2]) < 1:
            raise InputError("trajectory.axes must keep z as the slice's axis")
        if row.event and row.event.slab and not self._is_volume:
            columns = 2
        if self._system and (event := row.event) and (shot := event.shot) and shot.excitation:
            moments = self._system.moments(shot, axes.T @ turn)
            k = shot.k_per_m(shot.excitation.centre_s + event.times_s, moments) @ axes.T
        if any(self._settings.delays_us):
            if not head.sample_time_us:
                raise InputError(
                    "trajectory.delays_us needs a dwell time, and there is none; set trajectory.dwell_us"
                )
            samples, delays = np.arange(count), np.array(self._settings.delays_us) / head.sample_time_us
            moved = [
                CubicSpline(samples, along)(samples - delay)
                for along, delay in zip((k @ axes).T, delays, strict=True)
            ]
            k = np.column_stack(moved) @ axes.T
        errors_per_m = None if k is nominal else (k - nominal)[:, :columns]
        return _Played(axes, np.ascontiguousarray(k[:, :columns], np.float32), errors_per_m)
