"""A 3-D frame as lines on a Cartesian grid, in axes of which read is the first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knav.acquisition.frames import Frame
from knav.arrays import Array, phasor
from knav.encoding.grid import ImageGrid
from knav.encoding.separable import CartesianLines
from knav.encoding.slab.aligned import blocks
from knav.encoding.slab.maps import Lattice
from knav.images.samples import FrameSamples
from knav.parallel import share
from knav.stream import Readout

_ON_GRID = 0.05
"""Lines may be this far from straight and from the grid, in cycles/FOV. This is heuristic."""


@dataclass(frozen=True, eq=False)
class SlabLines:
    """The lines of a frame that lie within an image's band, in the order of the frame's parts."""

    frame: Frame
    readouts: list[Readout]
    parts: Array
    """Their indices among the frame's parts."""
    lines: CartesianLines
    order: list[int]
    """The frame's axes, with the one along the lines first. A Pulseq sequence may read along any."""
    lattice: Lattice
    """The image's voxels, in that order."""

    @classmethod
    def of(cls, samples: FrameSamples, grid: ImageGrid) -> "SlabLines | None":
        """The lines of a frame, or None unless it is a slab of such."""
        readouts = samples.frame.readouts
        if not samples.frame.is_slab or len({len(readout.k_per_m) for readout in readouts}) > 1:
            return None
        read = int(np.ptp(samples.k_per_m[: len(readouts[0].k_per_m)], axis=0).argmax())
        order = [read, *(axis for axis in range(3) if axis != read)]
        k_per_fov = (samples.k_per_m.astype(np.float32) * np.divide(grid.fov_mm, 1000, dtype="f4"))[:, order]
        lines = CartesianLines.of(k_per_fov, _ON_GRID)
        if not lines or len(lines.kinds) != len(readouts):
            return None
        offsets = lines.across - lines.across[0]
        if np.abs(offsets - np.rint(offsets)).max() > _ON_GRID:
            return None
        lattice = Lattice(tuple(grid.shape[axis] for axis in order), grid.voxel_mm[order])
        kept = np.flatnonzero(
            (np.abs(lines.across) <= np.divide(lattice.shape[1:], 2) + _ON_GRID).all(axis=1)
        )
        within = CartesianLines(
            lines.across[kept].astype(float), lines.along.astype(float), lines.kinds[kept]
        )
        return cls(samples.frame, [readouts[n] for n in kept], kept, within, order, lattice)

    @cached_property
    def cells(self) -> Array:
        """Each line's place on the grid. An offset that all share only gives the image a phase."""
        return np.asarray(np.rint(self.lines.across - self.lines.across[self.central]), int)

    @cached_property
    def central(self) -> int:
        """The index of the line that is nearest to k = 0."""
        return int(np.linalg.norm(self.lines.across, axis=1).argmin())

    @cached_property
    def timing(self) -> tuple[Array, Array]:
        """When each line passes k = 0, and the time that it takes for each cycle/FOV, with its sign.

        Times count from the excitation. In an echo train, which may refocus, they count from its middle.
        """
        along, kinds = self.lines.along, self.lines.kinds
        middles = np.abs(along).argmin(axis=1)
        rates = np.gradient(along, axis=1)[np.arange(len(along)), middles]
        dwells_s, starts_s = np.array([(each.dwell_s, each.since_pulse_s) for each in self.readouts]).T
        echoes_s = starts_s + dwells_s * middles[kinds]
        is_train = np.ptp(echoes_s) > 4 * dwells_s.max()
        return echoes_s - echoes_s[self.central] * (is_train or not starts_s.any()), dwells_s / rates[kinds]

    @property
    def permutation(self) -> Array:
        """The 4 × 4 map from these axes to the frame's."""
        return np.eye(4)[:, [*self.order, 3]]

    def hybrid(self, combination: Array) -> Array:
        """Apply a matrix, (channels, coils), and the transform along read: (lines, read, channels)."""
        size, along = self.lattice.shape[0], self.lines.along
        widths = np.minimum(np.abs(np.gradient(along, axis=1)), 1) * (np.abs(along) <= size / 2 + _ON_GRID)
        waves = phasor(2 * np.pi / size * along[..., None] * (np.arange(size) - size // 2))
        transforms = (waves * (widths / size)[..., None]).astype(np.complex64)
        out, parts = np.empty((len(self.readouts), size, len(combination)), "c8"), blocks(len(self.readouts))
        matrix = np.asarray(combination, np.complex64)

        def transform(index: int) -> None:
            block = parts[index]
            channels = matrix @ np.array([readout.data for readout in self.readouts[block]])
            for kind in np.unique(kinds := self.lines.kinds[block]):
                profiles = np.tensordot(channels[kinds == kind], transforms[kind], 1)
                out[block][kinds == kind] = profiles.transpose(0, 2, 1)

        share(transform, len(parts))
        return out
