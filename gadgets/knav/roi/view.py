"""A frame as a picture, for people to look at."""

from collections.abc import Sequence
from dataclasses import dataclass

import finufft
import numpy as np

from knav.arrays import Array
from knav.regions.footprints import Footprint
from knav.roi.following import Motion
from knav.stream import Internal, Readout


@dataclass(frozen=True, eq=False)
class View(Internal):
    """A frame with its regions. It holds raw readouts, so that gridding is left to whoever shows it."""

    readouts: Sequence[Readout]
    areas: Array
    """The k-space area of each sample, in (cycles/FOV)²."""
    fov_mm: Array
    footprints: Sequence[Footprint]
    motion: Motion
    """How the regions had moved from their footprints."""

    def image(self, size: int) -> Array:
        """The root sum of squares over the coils, (size, size), along the read and phase axes."""
        k_per_fov = np.concatenate([readout.k_per_m for readout in self.readouts]) * self.fov_mm / 1000
        weights = self.areas * (np.abs(k_per_fov).max(axis=1) <= size / 2)
        samples = np.hstack([readout.data for readout in self.readouts]) * weights
        angles = np.ascontiguousarray(2 * np.pi / size * k_per_fov.T, np.float32)
        images = finufft.nufft2d1(
            *angles, samples.astype(np.complex64), (size, size), eps=1e-3, isign=1, nthreads=1, upsampfac=1.25
        )
        return np.asarray(np.linalg.norm(images.reshape(-1, size, size), axis=0))
