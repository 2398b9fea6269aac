"""What a Pulseq file plays, from one excitation to the next: gradients, pulses and receiver windows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array

Label = tuple[str, int, bool]
"""Its name, its value, and whether that is an increment."""


@dataclass(frozen=True, eq=False)
class Gradient:
    """A piecewise linear gradient on one axis. Its times count from the start of its block."""

    times_s: Array
    hz_per_m: Array

    @cached_property
    def end_s(self) -> float:
        return float(self.times_s[-1])

    @cached_property
    def areas_per_m(self) -> Array:
        return np.asarray(
            np.r_[0, np.cumsum(np.diff(self.times_s) * (self.hz_per_m[1:] + self.hz_per_m[:-1]) / 2)]
        )

    def moment_per_m(self, times_s: Array) -> Array:
        times_s = np.clip(times_s, self.times_s[0], self.times_s[-1])
        corner = np.searchsorted(self.times_s, times_s, "right") - 1
        mean = (self.hz_per_m[corner] + np.interp(times_s, self.times_s, self.hz_per_m)) / 2
        return np.asarray(self.areas_per_m[corner] + mean * (times_s - self.times_s[corner]))


@dataclass(frozen=True)
class Carrier:
    """The offsets of a transmitter or receiver. Format 1.5 gives part of each per MHz of the field."""

    hz: float
    ppm: float
    rad: float
    rad_per_mhz: float

    def phase_rad(self, since_s: Array, larmor_mhz: float) -> Array:
        return (
            self.rad + self.rad_per_mhz * larmor_mhz + 2 * np.pi * (self.hz + self.ppm * larmor_mhz) * since_s
        )


@dataclass(frozen=True, eq=False)
class Pulse:
    """An RF pulse. Its delay and centre count from the start of its block."""

    use: str
    delay_s: float
    centre_s: float
    duration_s: float
    since_s: Array
    """The times of `b1_hz`, from the end of the delay."""
    b1_hz: Array
    carrier: Carrier

    @property
    def excites(self) -> bool:
        return self.use == "excitation"

    @property
    def end_s(self) -> float:
        return self.delay_s + self.duration_s


@dataclass(frozen=True, eq=False)
class AdcWindow:
    """The time in which the receiver samples. Its delay counts from the start of its block."""

    samples: int
    dwell_s: float
    delay_s: float
    carrier: Carrier
    modulation_rad: Array

    @property
    def since_s(self) -> Array:
        return (np.arange(self.samples) + 0.5) * self.dwell_s

    @property
    def end_s(self) -> float:
        return self.delay_s + self.samples * self.dwell_s


@dataclass(frozen=True, eq=False)
class Block:
    """A Pulseq block: the events that are played together, and the labels that it changes."""

    duration_s: float
    gradients: tuple[Gradient | None, ...]
    pulse: Pulse | None
    window: AdcWindow | None
    labels: tuple[Label, ...] = ()
    rotation: Rotation | None = None
    """The rotation of its gradients."""
    waits: bool = False
    """Whether the scanner decides how long it lasts, by a trigger or a soft delay."""

    def moments_per_m(self, times_s: Array) -> Array:
        """Return the integral of its gradients along the sequence's x, y and z, (times, 3)."""
        moments = np.zeros((len(times_s), 3))
        for axis, gradient in enumerate(self.gradients):
            if gradient:
                moments[:, axis] = gradient.moment_per_m(times_s)
        return moments if self.rotation is None else np.asarray(moments @ self.rotation.as_matrix().T)

    @cached_property
    def area_per_m(self) -> Array:
        return np.asarray(self.moments_per_m(np.array([np.inf]))[0])

    def ends_at(self, axis: int) -> float:
        """Return the gradient at its end, in Hz/m."""
        gradient = self.gradients[axis]
        return float(gradient.hz_per_m[-1]) if gradient and gradient.end_s > self.duration_s - 1e-9 else 0.0


Moments = Callable[[Array], Array]
"""The integral of the gradients up to times in a shot, (times, 3)."""


@dataclass(frozen=True, eq=False)
class Shot:
    """The blocks from an excitation up to the next. A sequence's first shot is what precedes them all.

    Times count from the shot's start.
    """

    start_s: float
    blocks: tuple[Block, ...]

    @property
    def duration_s(self) -> float:
        return sum(block.duration_s for block in self.blocks)

    @property
    def excitation(self) -> Pulse | None:
        pulse = self.blocks[0].pulse if self.blocks else None
        return pulse if pulse and pulse.excites else None

    def timed(self) -> Iterator[tuple[float, Block]]:
        time_s = 0.0
        for block in self.blocks:
            yield time_s, block
            time_s += block.duration_s

    def moments_per_m(self, times_s: Array) -> Array:
        """Return the integral of the gradients along the sequence's x, y and z, (times, 3)."""
        order = np.argsort(times_s, kind="stable")
        rising_s, moments, area = times_s[order], np.zeros((len(times_s), 3)), np.zeros(3)
        edges_s = np.cumsum([0.0, *(block.duration_s for block in self.blocks)])
        edges = np.searchsorted(rising_s, edges_s).tolist()
        for block, start_s, first, last in zip(self.blocks, edges_s, edges, edges[1:], strict=False):
            if last > first:
                moments[order[first:last]] = area + block.moments_per_m(rising_s[first:last] - start_s)
            area = area + block.area_per_m
        moments[order[edges[-1] :]] = area
        return moments

    def k_per_m(self, times_s: Array, played: Moments | None = None) -> Array:
        """Return where the excited signal is in k-space, (times, 3). A refocusing pulse mirrors it."""
        assert self.excitation
        turns_s = [t + b.pulse.centre_s for t, b in self.timed() if b.pulse and b.pulse.use == "refocusing"]
        moments = (played or self.moments_per_m)(np.r_[times_s, self.excitation.centre_s, turns_s])
        origins = [moments[len(times_s)]]
        for moment in moments[len(times_s) + 1 :]:
            origins.append(2 * moment - origins[-1])
        return np.asarray(moments[: len(times_s)] - np.array(origins)[np.searchsorted(turns_s, times_s)])


def shots_of(blocks: Iterable[Block]) -> list[Shot]:
    """Split a sequence's blocks into shots, one at each excitation."""
    shots, current, start_s, time_s = list[Shot](), list[Block](), 0.0, 0.0
    for block in blocks:
        if block.pulse and block.pulse.excites:
            shots.append(Shot(start_s, tuple(current)))
            current, start_s = [], time_s
        current.append(block)
        time_s += block.duration_s
    return [*shots, Shot(start_s, tuple(current))]
