"""Task responses: the signal of a ball or a mask of tissue rises after each stimulus."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav_sim.heads import Head

_STEP_S = 0.05


@dataclass(frozen=True)
class Response:
    """The BOLD response of one region, which is a ball in the head's coordinates unless it has a mask."""

    name: str
    center_mm: tuple[float, float, float]
    radius_mm: float = 12.0
    peak: float = 0.03
    """The largest relative change after a flash, and the level that a long block settles at."""
    delay_s: float = 0.0
    first_s: float = 0.5
    every_s: float = 30.0
    mask: Head | None = None
    """The weights from -1 to 1 that replace the ball, which must hold them, in the head's coordinates."""
    blocks: Sequence[tuple[float, float]] = ()
    """The onsets and durations in seconds that replace the flashes."""

    def change(self, time_s: Array) -> Array:
        """Return the relative change of the signal.

        It is a double-gamma response that peaks 5 s after each stimulus.
        """
        if not self.blocks:
            return self.peak * _flash(np.maximum(time_s - self.first_s - self.delay_s, 0) % self.every_s)
        lags_s = np.arange(0, 40, _STEP_S)
        rise = np.cumsum(_flash(lags_s))
        onsets_s, durations_s = np.transpose(self.blocks)
        since_s = np.subtract.outer(time_s - self.delay_s, onsets_s)
        on, off = (np.interp(s, lags_s, rise) for s in (since_s, since_s - np.maximum(durations_s, 1)))
        return np.asarray(self.peak * (on - off).sum(axis=-1) / rise[-1])

    def gain(self, points_mm: Array, time_s: float, edge_mm: float) -> Array:
        """Return the factor on the signal at points of the head."""
        away = points_mm - np.array(self.center_mm, points_mm.dtype)
        depth_mm = self.radius_mm - np.sqrt(np.einsum("ij,ij->i", away, away))
        share = np.clip(0.5 + depth_mm / edge_mm, 0, 1)
        if self.mask:
            near, to_voxels = np.flatnonzero(share), np.linalg.inv(self.mask.affine)[:3]
            voxels = to_voxels[:, :3] @ points_mm[near].T + to_voxels[:, 3:]
            share[near] = map_coordinates(self.mask.density, voxels, order=1)
        return np.asarray(1 + float(self.change(np.array(time_s))) * share)


def _flash(since_s: Array) -> Array:
    early, late = ((since_s / top_s) ** top_s * np.exp(top_s - since_s) for top_s in (5.0, 15.0))
    return np.asarray(early - 0.1 * late)


def gain(responses: Sequence[Response], points_mm: Array, time_s: float, edge_mm: float) -> Array:
    """Return the product of all the responses' factors on the signal, at points of the head."""
    product = np.ones(len(points_mm), np.float32)
    for response in responses:
        product *= response.gain(points_mm, time_s, edge_mm)
    return product


LINDQUIST = (Response("visual", (0.0, 60.0, 5.0)), Response("motor", (38.0, 10.0, 55.0), delay_s=0.3))
"""A flash every 30 s, and a button pressed 300 ms later."""
