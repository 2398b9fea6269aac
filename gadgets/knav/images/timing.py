"""When and how fast a frame's k-space was read: what an analysis must know of the sequence."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from knav.arrays import Array
from knav.images.samples import FrameSamples

# Both are heuristic.
_LEAST_CORRELATION = 0.9
"""In EPI, the time since the excitation correlates at least so well with k along the blips."""
_MOST_TRAVEL = 0.5
"""The blips' path through k-space is at most this share of that along read."""


class Blips(NamedTuple):
    """The phase encoding of an EPI frame."""

    axis: int
    """The axis of the image along which it runs."""
    echo_spacing_s: float
    """The effective echo spacing: the time for a step of 1 / FOV. It is negative if k falls with time."""


@dataclass(frozen=True, kw_only=True)
class FrameTiming:
    """The timing of one slice or slab."""

    start_s: float
    """The time of its first readout, on the clock of the readouts."""
    end_s: float
    """The time at which its last readout ended."""
    echo_s: float | None = None
    """The time from the excitation to k = 0, if the readouts of a trajectory say when they were excited."""
    blips: Blips | None = None
    """None unless it is EPI, with a known time for each line."""

    @classmethod
    def of(cls, samples: FrameSamples, fov_mm: tuple[float, float, float]) -> Self:
        """The timing of a frame's samples, in an image with this field of view."""
        frame, central = samples.frame, samples.central.readout
        is_timed = central.since_pulse_s > 0 and not frame.encoding.has_lines
        return cls(
            start_s=frame.first.time_s,
            end_s=frame.last.time_s + frame.last.dwell_s * len(frame.last.k_per_m),
            echo_s=float(frame.readouts[0].since_pulse_s - samples.times_s[0]) if is_timed else None,
            blips=_blips(samples.k_per_m[:, :2] * fov_mm[:2] / 1000, samples.times_s),
        )


def _blips(k_per_fov: Array, times_s: Array) -> Blips | None:
    """Fit the time since the excitation as a linear function of k, along the axis on which k moves least."""
    travel = np.abs(np.diff(k_per_fov, axis=0)).sum(axis=0)
    axis = int(travel.argmin())
    if not 0 < travel[axis] <= _MOST_TRAVEL * travel.max():
        return None
    (k_variance, covariance), (_, time_variance) = np.cov(k_per_fov[:, axis], times_s)
    if covariance**2 <= _LEAST_CORRELATION**2 * k_variance * time_variance:
        return None
    return Blips(axis, float(covariance / k_variance))
