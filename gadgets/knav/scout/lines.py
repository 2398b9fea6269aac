"""A scout's readouts, each a train of echoes along z at one phase encoding, put on their Cartesian grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.parallel import share
from knav.stream import Readout

_OFF_GRID = 0.15  # of a step
_FINEST_STEP_PER_M = 1.0  # a field of view of a metre
MIN_LINES, _MIN_AGAIN = 60, 8


class UnusableScout(Exception):
    """No head can be had from a scout. The message completes "the scout cannot be used: " as a notice."""


@dataclass(frozen=True, eq=False)
class ScoutLines:
    """A scout's readouts, each with its phase encoding on a Cartesian grid."""

    data: Array
    """The samples in the order of acquisition, complex64 (lines, channels, samples)."""
    steps: Array
    """Each line's phase encoding along x and y, in steps, (lines, 2)."""
    step_per_mm: Array
    k_per_mm: Array
    """What all lines have on top of their encoding, (samples, 3)."""
    time_s: Array
    """The time of each sample since the excitation, (samples,)."""
    frame: Pose

    @property
    def reach_per_mm(self) -> float:
        """The radius out to which nearly every line is there."""
        radii = np.sort(np.hypot(*(np.unique(self.steps, axis=0) * self.step_per_mm).T))
        filled = np.arange(1, len(radii) + 1) * self.step_per_mm.prod() > 0.85 * np.pi * radii**2
        return float(radii[filled].max())

    @property
    def acquired_share(self) -> float:
        """The share that was acquired of the lines that would give x and y the resolution of z."""
        wanted = np.pi * np.abs(self.k_per_mm[:, 2]).max() ** 2 / self.step_per_mm.prod()
        return float(len(np.unique(self.steps, axis=0)) / wanted)

    def occurrences(self) -> list[Array]:
        """Return the indices of each phase encoding's lines."""
        steps, encodings = np.unique(self.steps, axis=0, return_inverse=True)
        return [np.flatnonzero(encodings == each) for each in range(len(steps))]

    def passes(self) -> list["ScoutLines"]:
        """Return the lines, cut where they begin again: a second pass has the contrast of a host sequence."""
        again = sorted(found[1] for found in self.occurrences() if len(found) == 2)
        if len(again) < _MIN_AGAIN:
            return [self]
        # A readout that came twice in the first pass stands alone.
        first = next((a for a, b in zip(again, again[2:], strict=False) if b - a < _MIN_AGAIN), again[0])
        return [
            replace(self, data=self.data[some], steps=self.steps[some])
            for some in (slice(first), slice(first, None))
        ]


def gather(readouts: Sequence[Readout], combination: Array) -> ScoutLines:
    """Put readouts on their grid, in the channels of `combination`, (channels, coils).

    A readout with NaN or no signal is left out, as if it were lost. Raises UnusableScout.
    """
    first = readouts[0]
    if any(each.data.shape != first.data.shape or not each.frame.equals(first.frame) for each in readouts):
        raise UnusableScout("its readouts differ in their samples, coils or geometry")
    if not first.dwell_s:
        raise UnusableScout("its readouts have no sample_time_us")
    sizes = [float(np.abs(each.data).max(initial=0)) for each in readouts]
    sound = [each for each, size in zip(readouts, sizes, strict=True) if 0 < size < math.inf]
    if len(sound) < MIN_LINES:
        raise UnusableScout(f"it has only {len(sound)} sound readouts")
    k = np.array([each.k_per_m for each in sound], float)
    encodings = (k - k[0])[:, :, :2].mean(axis=1)
    encodings -= encodings[np.hypot(*k[:, :, :2].mean(axis=1).T).argmin()]
    steps, step_per_m = zip(*map(_on_grid, encodings.T), strict=True)
    k[:, :, :2] -= encodings[:, None]
    if np.abs(k - k.mean(axis=0)).mean() > _OFF_GRID * min(step_per_m):
        raise UnusableScout("its readouts do not all follow one path along z")
    # A scale near 1 keeps single-precision products in range.
    scaled = (combination / max(size for size in sizes if size < math.inf)).astype(np.complex64)
    data = np.empty((len(sound), len(scaled), k.shape[1]), np.complex64)
    share(lambda index: np.matmul(scaled, sound[index].data, out=data[index]), len(sound))
    return ScoutLines(
        data=data,
        steps=np.column_stack(steps),
        step_per_mm=np.array(step_per_m) / 1000,
        k_per_mm=k.mean(axis=0) / 1000,
        time_s=first.since_pulse_s + first.dwell_s * np.arange(k.shape[1]),
        frame=first.frame,
    )


def _on_grid(values: Array) -> tuple[Array, float]:
    gaps = np.diff(np.sort(values))
    if np.sum(gaps > _FINEST_STEP_PER_M) < 4:
        raise UnusableScout("it is not phase-encoded along both x and y")
    steps = np.rint(values / np.median(gaps[gaps > _FINEST_STEP_PER_M]))
    step = float(steps @ values / (steps @ steps))
    if np.abs(values / step - steps).max() > _OFF_GRID:
        raise UnusableScout("its phase encodings are not on a Cartesian grid")
    return steps.astype(int), step
