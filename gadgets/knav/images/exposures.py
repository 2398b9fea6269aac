"""A frame's readouts as one set of samples, with what changed between them taken out."""

from collections.abc import Sequence

import numpy as np

from knav.acquisition.frames import Shot
from knav.arrays import Array
from knav.calibration.delays import delayed
from knav.geometry import Pose
from knav.images.grid import ImageGrid

_LEAST_TURN = 0.1
"""Readouts that turned the head's edge by less than this share of a voxel keep their trajectory. Chosen."""


class Exposure:
    """It has the geometry, the pose and the time of the readout that passed nearest to k = 0."""

    def __init__(self, shots: Sequence[Shot]) -> None:
        self._shots = shots
        self.readouts = readouts = [shot.readout for shot in shots]
        axes = max(readout.k_per_m.shape[1] for readout in readouts)
        self.k_per_m = np.concatenate([_with_axes(readout.k_per_m, axes) for readout in readouts])
        self._counts = [len(readout.k_per_m) for readout in readouts]
        times_s = np.concatenate([r.since_pulse_s + r.dwell_s * np.arange(len(r.k_per_m)) for r in readouts])
        centre = int(np.einsum("jd,jd->j", self.k_per_m, self.k_per_m).argmin())
        self.times_s = times_s - times_s[centre]
        """From that sample, so that the phase which the field has given by then is the object's."""
        self.central = shots[int(np.searchsorted(np.cumsum(self._counts), centre, "right"))]
        self.head = self.central.navigator.pose if self.central.navigator else Pose()
        self.placement = _placement(self.central)
        """From its read, phase and slice coordinates to the head in its reference pose."""

    def samples(self, grid: ImageGrid, *, realign: bool, demodulate: bool) -> tuple[Array, Array]:
        """The data, (coils, samples), and their trajectory in cycles/m."""
        data, k_per_m = np.hstack([shot.readout.data for shot in self._shots]), self.k_per_m
        if not self.central.navigator:
            return data, k_per_m
        cycles, axes = np.zeros(len(k_per_m)), k_per_m.shape[1]
        if demodulate:
            offsets_hz = [shot.navigator.offset_hz if shot.navigator else 0.0 for shot in self._shots]
            cycles -= np.repeat(offsets_hz, self._counts) * self.times_s
        if realign and any(shot.navigator is not self.central.navigator for shot in self._shots):
            moves = [self.placement.inverse() @ _placement(shot) for shot in self._shots]
            parts = np.split(k_per_m, np.cumsum(self._counts)[:-1])
            turned = np.vstack([k @ m.rotation[:axes, :axes].T for k, m in zip(parts, moves, strict=True)])
            shifts_mm = np.repeat([move.translation_mm[:axes] for move in moves], self._counts, axis=0)
            cycles -= np.vecdot(turned, shifts_mm) / 1000
            if max(grid.apart_mm(Pose(m.rotation), Pose()) for m in moves) > _LEAST_TURN * grid.voxel_mm[0]:
                k_per_m = turned
        return data * np.exp(2j * np.pi * cycles).astype(np.complex64), k_per_m

    def delayed(self, k_per_m: Array, delay_s: float) -> Array:
        """A line along the read axis is left as it is: a delay only tilts the phase of its image."""
        parts = zip(np.split(k_per_m, np.cumsum(self._counts)[:-1]), self.readouts, strict=True)
        if not (delay_s and np.ptp(self.readouts[0].k_per_m[:, 1:], axis=0).any()):
            return k_per_m
        return np.vstack([delayed(k, readout.dwell_s, delay_s) for k, readout in parts])


def _with_axes(k: Array, axes: int) -> Array:
    """A stack's plane at kz = 0 may come without that column."""
    return k if k.shape[1] == axes else np.pad(k, ((0, 0), (0, 1)))


def _placement(shot: Shot) -> Pose:
    return shot.navigator.pose.inverse() @ shot.readout.frame if shot.navigator else shot.readout.frame
