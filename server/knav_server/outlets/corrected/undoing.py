"""Taking the head's motion out of an imaging readout (docs/outputs.md#corrected-raw-data)."""

from typing import NamedTuple

import numpy as np

from knav.acquisition.coverage import with_axes
from knav.arrays import Array, phasor
from knav.geometry import Pose
from knav.stream import Readout


class Motion(NamedTuple):
    """What was known of the head and the scanner when a readout came."""

    head: Pose
    offset_hz: float
    followed: Pose
    """What the scanner had done to the geometry since the first navigator."""


class MotionRemover:
    """Each readout keeps its slice's planned geometry; its trajectory is turned and its phase moved.

    So a reconstruction that reads only `traj` is right, and so is one that reads the geometry too.
    """

    def __init__(self) -> None:
        self._planned: dict[tuple[int, int], Pose] = {}
        self._slabs: set[int] = set()
        self._train_starts_s: dict[tuple[int, int], float] = {}
        """The time from the excitation to the earliest sample, by encoding space and contrast."""

    def corrected(self, readout: Readout, motion: Motion) -> Readout:
        """Return a readout as a still head would give it. One without a trajectory gets only a geometry."""
        placement = motion.head.inverse() @ readout.frame
        if not readout.k_per_m.size:
            return readout.but(frame=placement)
        key = readout.encoding, readout.slice
        planned = self._planned.setdefault(key, motion.followed.inverse() @ readout.frame)
        if readout.k_per_m.shape[1] == 3:
            self._slabs.add(readout.encoding)
        move, axes = planned.inverse() @ placement, 3 if readout.encoding in self._slabs else 2
        k_per_m = with_axes(readout.k_per_m, axes) @ move.rotation[:axes, :axes].T
        ramp = phasor(-2e-3 * np.pi * k_per_m @ move.translation_mm[:axes])
        data = readout.data * (ramp * self.demodulation(readout, motion, len(ramp)))
        return readout.but(data=data, k_per_m=k_per_m, frame=planned)

    def demodulation(self, readout: Readout, motion: Motion, samples: int) -> Array:
        """Return the phase factor that undoes the frequency offset, from the start of the echo train."""
        key, since_s = (readout.encoding, readout.contrast), readout.since_pulse_s
        start_s = self._train_starts_s[key] = min(self._train_starts_s.get(key, since_s), since_s)
        times_s = since_s - start_s + readout.dwell_s * np.arange(samples)
        return phasor(-2 * np.pi * motion.offset_hz * times_s)
