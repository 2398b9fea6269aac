"""What a header says of an encoding space that is read line by line."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.errors import InputError

_SLACK_US = 2.0
"""Samples may outlast their trapezoid by this much, as headers round its times to whole µs."""


class Steps(NamedTuple):
    """The limits of the counter of a phase-encoded axis, and its parallel imaging factor."""

    first: int = 0
    last: int = 0
    centre: int = 0
    acceleration: int = 1

    def lattice(self, through: int) -> range:
        """The steps that an accelerated frame has, given one of them."""
        return range(
            self.first + (through - self.first) % self.acceleration, self.last + 1, self.acceleration
        )


class Trapezoid(NamedTuple):
    """A read gradient that is sampled on its ramps."""

    up_us: float
    flat_us: float
    down_us: float
    delay_us: float = 0.0
    """The time from its start to that of sampling, or 0 if the samples are centred on it."""

    @property
    def length_us(self) -> float:
        return self.up_us + self.flat_us + self.down_us

    def area_us(self, at_us: Array) -> Array:
        """Its integral at unit height, less half of the whole."""
        rising = np.clip(at_us, 0, self.up_us)
        falling = np.clip(at_us - self.up_us - self.flat_us, 0, self.down_us)
        area = rising**2 / (2 * self.up_us) + np.clip(at_us - self.up_us, 0, self.flat_us)
        area += falling - falling**2 / (2 * self.down_us)
        return np.asarray(area - (self.length_us + self.flat_us) / 4)


class Sampling(NamedTuple):
    """Where the samples of a line lie along read, in the order of their time."""

    k_per_m: Array
    rate_per_m: float
    """The step from one sample to the next on the flat top, with its sign."""


@dataclass(frozen=True, kw_only=True)
class LineSpace:
    """An encoding space of Cartesian or EPI lines. A number that the header does not give is 0."""

    fov_mm: tuple[float, float, float]
    """The field of view without read oversampling. That along phase and slice cannot be removed by line."""
    matrix: tuple[int, int, int]
    """The matrix that covers `fov_mm`."""
    encoded_fov_mm: float
    encoded_columns: int
    lines: Steps
    partitions: Steps
    is_epi: bool = False
    samples: int = 0
    """The number of samples in an EPI line."""
    dwell_us: float = 0.0
    ramps: Trapezoid | None = None
    echo_spacing_s: float = 0.0
    echoes: int = 0
    """The echo train length."""
    echo_times_s: tuple[float, ...] = ()
    has_separate_reference: bool = False
    shown_rows: int = 0
    """The number of rows that the header's `reconSpace` has across `fov_mm`."""
    echo: tuple[int, int] = (0, 0)
    """A number of samples, and the one of them at k = 0, where the signal overrules `center_sample`."""
    doubts: tuple[str, ...] = ()
    """What the operator should know before trusting its lines."""

    @property
    def is_volume(self) -> bool:
        return self.partitions.last > self.partitions.first

    @property
    def resolved_rows(self) -> int:
        """The number of rows that its lines resolve."""
        return 2 * max(self.lines.centre - self.lines.first, self.lines.last + 1 - self.lines.centre)

    def oversampling(self, samples: int) -> int:
        """Some headers give the matrix and field of view without the oversampling that the samples have."""
        return max(1, round((self.samples or samples) / self.encoded_columns))

    def uniform(self, samples: int, centre: int, *, reverse: bool) -> Sampling:
        """The sampling under a constant gradient. `centre` counts from the negative end, also if reversed."""
        step = 1000 / (self.encoded_fov_mm * self.oversampling(samples))
        centre = self.echo[1] if samples == self.echo[0] else centre
        k_per_m = step * (np.arange(samples) - (centre if 0 < centre < samples else samples // 2))
        return Sampling(k_per_m[::-1], -step) if reverse else Sampling(k_per_m, step)

    def ramped(self, ramps: Trapezoid, samples: int, dwell_us: float, *, reverse: bool) -> Sampling:
        """The sampling under a trapezoid, scaled so that the samples span the encoded matrix."""
        spare_us = ramps.length_us - samples * dwell_us
        if not dwell_us or spare_us < -_SLACK_US:
            raise InputError(
                f"its {samples} samples of {dwell_us:g} µs do not fit the read gradient of "
                f"{ramps.length_us:g} µs in the header's trajectoryDescription"
            )
        start_us = ramps.delay_us if 0 < ramps.delay_us <= spare_us + _SLACK_US else spare_us / 2
        span_us = np.ptp(ramps.area_us(start_us + dwell_us * np.array([0.0, samples])))
        per_us = (-1000 if reverse else 1000) * self.encoded_columns / self.encoded_fov_mm / span_us
        at_us = start_us + dwell_us * (np.arange(samples) + 0.5)
        return Sampling(per_us * ramps.area_us(at_us), float(per_us * dwell_us))

    def echo_s(self, contrast: int, line: int, first_line: int) -> float:
        """The time from the excitation to the middle of a line, or 0. Lines count from k = 0.

        The shots of a segmented EPI are taken to be interleaved, with their echo times shifted.
        """
        echo_time_s = self.echo_times_s[contrast] if contrast < len(self.echo_times_s) else 0.0
        if not (self.is_epi and self.echo_spacing_s):
            return echo_time_s
        count = len(self.lines.lattice(self.lines.first))
        # A single shot may leave out the line at the limit.
        shots = max(1, math.ceil((count - 1) / self.echoes)) if self.echoes > 1 else 1
        per_line_s = self.echo_spacing_s / (shots * self.lines.acceleration)
        earliest_s = per_line_s * abs(first_line) + shots * self.echo_spacing_s
        return max(echo_time_s, earliest_s) + per_line_s * (line if first_line <= 0 else -line)
