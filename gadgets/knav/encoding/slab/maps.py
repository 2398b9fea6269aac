"""Coil sensitivities on a slab's grid. They are smooth, so only a coarse lattice of them is kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation

from knav.arrays import Array
from knav.encoding.slab import kernels
from knav.geometry import HEAD_RADIUS_MM

# All are heuristic.
_LATTICE_MM = 3.5
_MARGIN_MM = 7.0
"""The support reaches this far beyond the tissue that the calibration shows."""
_PROBES, _BASIS_POSES = 1500, 6
"""The basis of moving maps is fitted at this many points, to this many poses beside the central one."""
_CENTRAL_WEIGHT = 4.0
"""The maps at the centre of k-space count this many times, since most of the signal has them."""
_SAME_MM = 0.4
"""Poses share a mixing matrix if they put the surface of a head within about this distance."""
Sensitivities = Callable[[Array], Array]
"""From points in the scanner, (points, 3), to the maps there, (points, channels)."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Points that span a grid of voxels, from its first voxel to its last."""

    shape: tuple[int, ...]
    """That of the voxels."""
    voxel_mm: Array

    @cached_property
    def counts(self) -> list[int]:
        steps = np.maximum(_LATTICE_MM / self.voxel_mm, 1)
        return [
            1 + max(1, math.ceil((size - 1) / step)) for size, step in zip(self.shape, steps, strict=True)
        ]

    @cached_property
    def places(self) -> list[Array]:
        """The lattice's index at each voxel, along each axis."""
        pairs = zip(self.counts, self.shape, strict=True)
        return [np.linspace(0, count - 1.00001, size) for count, size in pairs]

    @cached_property
    def points_mm(self) -> Array:
        """In C order, (points, 3). Voxel N // 2 of each axis is at 0."""
        axes = zip(self.shape, self.counts, self.voxel_mm, strict=True)
        along = [(np.linspace(0, size - 1, count) - size // 2) * mm for size, count, mm in axes]
        return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 3)

    def upsampled(self, values: Array) -> Array:
        """Interpolate real values at the points linearly to the voxels, as float32."""
        out = values.reshape(self.counts).astype(np.float32)
        for places, count in zip(self.places, self.counts, strict=True):
            hats = np.maximum(1 - np.abs(np.arange(count)[:, None] - places), 0).astype(np.float32)
            out = np.tensordot(out, hats, (0, 0))
        return out

    def support(self, tissue: Array) -> Array:
        """From where the points have tissue to the voxels that may have some."""
        if not tissue.any():
            return np.ones(self.shape, bool)
        steps = max(1, round(_MARGIN_MM / max(_LATTICE_MM, self.voxel_mm.min())))
        wider = binary_dilation(tissue.reshape(self.counts), iterations=steps)
        return np.asarray(wider[np.ix_(*(np.rint(each).astype(int) for each in self.places))])


class SlabMaps:
    """The maps of some channels, and the voxels within which the image is sought."""

    def __init__(self, lattice: Lattice, values: Array, support: Array) -> None:
        """`values` has the maps at the lattice's points, (points, channels)."""
        self.lattice, self.support, self.channels = lattice, support, values.shape[1]
        self.values = np.ascontiguousarray(values, np.complex64)
        self._coarse = self.values.reshape(*lattice.counts, -1)

    def plane(self, index: int) -> Array:
        """The maps at one place along read: complex64, (rows, columns, channels)."""
        out, (planes, rows, columns) = (
            np.empty((*self.lattice.shape[1:], self.channels), "c8"),
            self.lattice.places,
        )
        kernels.upsample(self._coarse.view(np.float32), planes[index], rows, columns, out.view(np.float32))
        return out


def power_of(maps: Array) -> Array:
    """The sum over the channels, which are last, of their squared sensitivities."""
    parts = maps.view(np.float32)
    return np.asarray(np.vecdot(parts, parts))


def moving_basis(
    sensitivities: Sensitivities, points_mm: Array, tissue: Array, to_scanner: Array, central: int
) -> tuple[Array, Array]:
    """Separate the maps that a moving head sees into fixed maps and a mixing matrix for each line.

        C_c(to_scanner[line] · x) ≈ Σ_b basis[x, b] mixing[line, b, c].

    So the cost of the model does not grow with the number of poses. The basis has the principal components of
    the maps at a few poses that lie far apart. `to_scanner` is (lines, 4, 4).
    """

    def seen(line: int, points: Array) -> Array:
        return sensitivities(points @ to_scanner[line, :3, :3].T + to_scanner[line, :3, 3])

    places = (to_scanner[:, :3] * [HEAD_RADIUS_MM / 2, HEAD_RADIUS_MM / 2, HEAD_RADIUS_MM / 2, 1]).reshape(
        len(to_scanner), -1
    )
    chosen, distances = [central], np.linalg.norm(places - places[central], axis=1)
    while len(chosen) <= _BASIS_POSES and distances.max() > _SAME_MM:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    probes = np.random.default_rng(0).permutation(points_mm[tissue] if tissue.any() else points_mm)[:_PROBES]
    scale = 1 / (np.linalg.norm(seen(central, probes), axis=1, keepdims=True) + 1e-30)
    weights = [_CENTRAL_WEIGHT, *[1.0] * (len(chosen) - 1)]
    stacked = np.hstack(
        [weight * scale * seen(line, probes) for line, weight in zip(chosen, weights, strict=True)]
    )
    left, sizes, right = np.linalg.svd(stacked, full_matrices=False)
    rank = min(kernels.CHANNELS, int(np.sum(sizes > 1e-4 * sizes[0])))
    shares = np.split((right[:rank].conj().T / sizes[:rank]).astype(np.complex64), len(chosen))
    basis = sum(
        w * seen(line, points_mm) @ share for line, w, share in zip(chosen, weights, shares, strict=True)
    )
    _, firsts, states = np.unique(
        np.rint((places - places[central]) / _SAME_MM), axis=0, return_index=True, return_inverse=True
    )
    project = left[:, :rank].conj().T * scale.T
    mixing = np.array([project @ seen(line, probes) for line in firsts], np.complex64)
    return np.asarray(basis), mixing[states.ravel()]
