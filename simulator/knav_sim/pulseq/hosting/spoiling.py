"""The gradients that keep the host's signal out of the navigators, and theirs out of the host's readouts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav_sim.pulseq.hosting.gaps import Gap
from knav_sim.pulseq.hosting.host import Host

CLEAR_PER_M = 250.0
"""A signal that is this far out in k-space is taken as spoiled. It is a cycle in 4 mm."""
_LINGERS_S = 0.08  # about how long the navigator's signal lasts, by the brain's T2*
_DIRECTIONS = np.vstack([np.eye(3)[::-1], -np.eye(3)[::-1]])
_POINTS, _MOST_GAPS = 17, 400


class Lobe(NamedTuple):
    """A spoiler or crusher gradient on one axis."""

    axis: str
    area_per_m: float
    clearance_per_m: float
    """How near it leaves the unwanted signal to the centre of k-space."""


def clearest_lobe(positions_per_m: Array, area_per_m: float) -> Lobe:
    """Return the lobe of this area that best moves a signal away from the centre, wherever of these it is."""
    clearances = [
        min(
            float(np.linalg.norm(positions_per_m + area_per_m * way, axis=1).min(initial=np.inf)), CLEAR_PER_M
        )
        for way in _DIRECTIONS
    ]
    best = int(np.argmax(clearances))
    return Lobe("zyx"[best % 3], area_per_m * _DIRECTIONS[best].sum(), clearances[best])


def host_signals_per_m(gaps: Sequence[Gap]) -> Array:
    """Return where the host's signal is in k-space in each of the gaps in which it has not decayed."""
    return np.reshape([gap.signal_per_m for gap in gaps if gap.signal_per_m is not None], (-1, 3))


def later_moments_per_m(host: Host, gaps: Sequence[Gap]) -> Array:
    """Return what the host's gradients add to a navigator's signal by each readout that soon follows."""
    moments = [np.empty((0, 3))]
    for gap in gaps[:: 1 + len(gaps) // _MOST_GAPS]:
        for index in range(gap.end, int(np.searchsorted(host.starts_s[:-1], gap.end_s + _LINGERS_S))):
            if window := host.blocks[index].window:
                sampled = host.moments_at(index, np.linspace(window.delay_s, window.end_s, _POINTS))
                moments.append(sampled - host.moments_per_m[gap.end])
    return np.vstack(moments)
