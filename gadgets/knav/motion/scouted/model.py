"""The signal that the scouted head gives in any pose.

`s_c(τ) = Σ_v C_c(R x_v + t) m_v(τ) exp(2πi Δf_v τ) exp(-2πi k(τ)·(R x_v + t))`: the voxels m move, the coil
maps C stay, and Δf is the predicted change of the field. The maps are smooth, so they are looked up only at
every second voxel, the nodes, and each voxel's signal is shared among the nodes around it.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
import scipy.sparse

from knav.arrays import Array, phasor
from knav.geometry import Pose
from knav.lanes import aligned
from knav.motion.scouted import spreading
from knav.motion.scouted.contrast import Contrast, ContrastBasis
from knav.motion.scouted.spreading import BLOCK, KNOTS
from knav.motion.tracker import distance_about_mm
from knav.parallel import scratch, share
from knav.scout.head import ScoutedHead
from knav.scout.susceptibility import PAIRS

_CELL = 3  # voxels between the places at which the derivatives look up the coil maps
_WORTH_SHARING = 3000  # nodes × blocks: more than a sketch has, whose answer must not hang on another core
_CACHED_CONTRASTS = 12
_MM_PER_SLOPE = 4.0  # the shift that gives as much phase as 1 Hz/mm: 80 mm × 2 ms, at 40 cycles/m


@dataclass(frozen=True, eq=False)
class State:
    """The head, relative to the scout."""

    pose: Pose = field(default_factory=Pose)
    slope_hz_per_mm: Array = field(default_factory=lambda: np.zeros(3))
    """Of the frequency, along the patient's axes, on top of what is predicted."""
    offset_hz: float = 0.0
    decay_per_s: float = 0.0
    contrast: Contrast = ()


def slope_mm(state: State, earlier: State) -> float:
    """The change of the field's slope, as a distance."""
    return _MM_PER_SLOPE * math.dist(state.slope_hz_per_mm.tolist(), earlier.slope_hz_per_mm.tolist())


def trilinear_weights(indices: Array, spacing: float | Array) -> tuple[scipy.sparse.csr_array, Array]:
    """Trilinear weights, (nodes, points), for nodes that far apart; and the nodes' own indices."""
    cells, shares = np.divmod(indices / spacing, 1)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
    weights = np.where(corners, shares, 1 - shares).prod(axis=2)
    corner, point = np.nonzero(weights > 1e-9)
    places = (cells + corners)[corner, point].astype(int).T
    shape = places.max(axis=1) + 1
    nodes, node = np.unique(np.ravel_multi_index(places, shape), return_inverse=True)
    matrix = scipy.sparse.csr_array((weights[corner, point].astype(np.float32), (node, point)))
    return matrix, np.column_stack(np.unravel_index(nodes, shape)) * np.asarray(spacing, float)


class SignalModel:
    """For samples at given times since the excitation, in rising order. `spacing`: of nodes, in voxels."""

    def __init__(self, head: ScoutedHead, times_s: Array, spacing: int = 2) -> None:
        self.head, self.times_s = head, times_s
        self.to_nodes, self.node_indices = trilinear_weights(head.indices, spacing)
        self._indices, self._side = np.ascontiguousarray(head.indices), max(head.density.data.shape)
        self._spacing, self._rows = spacing, np.full(head.indices.max(axis=0) // spacing + 2, -1)
        self._rows[*self.node_indices.T.astype(int) // spacing] = np.arange(len(self.node_indices))
        self._to_grid = np.linalg.inv(head.density.affine)[:3]
        self.nodes_mm = head.density.positions_mm(self.node_indices)
        self.voxels_mm = head.density.positions_mm(head.indices)
        self.centre_mm = self.voxels_mm[head.in_brain].mean(axis=0)
        to_cells, cell_indices = trilinear_weights(self.node_indices, max(_CELL, spacing))
        self._cells_mm = head.density.positions_mm(cell_indices)
        arms_mm = (self.nodes_mm - self.centre_mm).T.astype(np.float32)
        self._to_moments = _entries(scipy.sparse.vstack([to_cells * arm_mm for arm_mm in arms_mm], "csr"))
        """From the nodes to the first moments of each cell about the centre, (3 × cells, nodes)."""
        offsets_mm = self.voxels_mm - self.centre_mm
        self._field_terms = np.vstack(
            [_without_linear_terms(head, offsets_mm), offsets_mm.T], dtype=np.float32
        )

        blocks_s = np.pad(times_s, (0, -len(times_s) % BLOCK), "edge").reshape(-1, BLOCK)
        self._knots_s, self._elapsed = _time_interpolation(blocks_s)
        # Demodulated halfway between water and fat, the signals change the least.
        self._carrier = -head.fat_hz / 2 * blocks_s.ravel()
        self.contrasts = ContrastBasis(head)
        at_knots = partial(_at_knots, head, self.contrasts, self._knots_s)
        self._of_parts = {contrast: at_knots(contrast) for contrast in self.contrasts.each_part}
        self._of_mixture = lru_cache(_CACHED_CONTRASTS)(at_knots)
        self._ahead: tuple[Array, tuple[Array, Array]] | None = None

    def predict(self, k_per_mm: Array, frame: Pose, state: State) -> Array:
        """(samples, channels), for a trajectory in the axes of `frame`; without frequency and decay."""
        return self.grouped(k_per_mm, frame, state, None)[0]

    def expand(
        self, k_per_mm: Array, frame: Pose, state: State, groups: scipy.sparse.csr_array | None
    ) -> tuple[Array, Array]:
        """`predict`, then its first moments about the centre along the head's axes: (4, samples, channels).

        And the sums of `groups`, (sums, nodes), without coils: (samples, sums).
        """
        if groups is None and self._ahead and np.array_equal(self._ahead[0], _key(k_per_mm, frame, state)):
            return self._ahead[1]
        return self._sums(k_per_mm, frame, state, 4, groups)

    def grouped(
        self, k_per_mm: Array, frame: Pose, state: State, groups: scipy.sparse.csr_array | None
    ) -> tuple[Array, Array]:
        """`expand` without the moments."""
        sums, of_groups = self._sums(k_per_mm, frame, state, 1, groups)
        return sums[0], of_groups

    def expand_ahead(self, k_per_mm: Array, frame: Pose, state: State) -> None:
        """Keep what `expand` gives without groups, for when it gets exactly these."""
        self._ahead = _key(k_per_mm, frame, state), self.expand(k_per_mm, frame, state, None)

    def at_knots(self, contrast: Contrast) -> Array:
        """The voxels' signals at each block's knots. Those of the latest contrasts are kept."""
        return self._of_parts[contrast] if contrast in self._of_parts else self._of_mixture(contrast)

    def _sums(
        self, k_per_mm: Array, frame: Pose, state: State, count: int, groups: scipy.sparse.csr_array | None
    ) -> tuple[Array, Array]:
        blocks, coils = len(self._knots_s), self.coils_at(self.nodes_mm, state.pose).view(np.float32)
        change_hz, at_knots = self._field_change_hz(state), self.at_knots(state.contrast)
        waves = self._encoding(k_per_mm, frame.inverse() @ state.pose)
        cells = coils
        if count > 1 and self._spacing < _CELL:  # the moments only steer the fit, so coarser maps will do
            cells = self.coils_at(self._cells_mm, state.pose).view(np.float32)
        out = np.empty((count, len(k_per_mm), coils.shape[1]), np.float32)
        sums = aligned(blocks, 0 if groups is None else groups.shape[0], 2 * BLOCK)
        members = None if groups is None else _entries(groups)

        def add(block: int) -> None:
            """A block at a time, so that the nodes stay in the cache."""
            nodes = self._at_nodes(block, at_knots[block], change_hz, waves[block])
            products = scratch("products", count, 2 * BLOCK, coils.shape[1])
            np.matmul(nodes.T, coils, out=products[0])
            if members:
                spreading.collect(nodes, *members, sums[block])
            if count > 1:
                spreading.collect(
                    nodes, *self._to_moments, moments := scratch("moments", 3 * len(cells), 2 * BLOCK)
                )
                np.matmul(moments.reshape(3, len(cells), -1).mT, cells, out=products[1:])
            spreading.join_parts(products, block * BLOCK, out)

        share(add, blocks, is_worth_it=len(coils) * blocks > _WORTH_SHARING)
        pairs = np.ascontiguousarray(sums.reshape(*sums.shape[:2], 2, BLOCK).transpose(0, 3, 1, 2))
        return out.view(np.complex64), pairs.view(np.complex64).reshape(blocks * BLOCK, -1)[: len(k_per_mm)]

    def _at_nodes(self, block: int, at_knots: Array, change_hz: Array, waves: Array) -> Array:
        """A block of the nodes' signals, (nodes, 2 × `BLOCK`)."""
        cubics = scratch("voxels", *at_knots.shape)
        powers, out = (
            scratch("powers", 3, self._side, 2 * BLOCK),
            scratch("nodes", len(self.nodes_mm), 2 * BLOCK),
        )
        spreading.precess(at_knots, self._knots_s[block], change_hz, cubics)
        spreading.raise_to_powers(waves, powers)
        spreading.spread(cubics, self._elapsed[block], powers, self._indices, self._spacing, self._rows, out)
        return out

    def coils_at(self, points_mm: Array, pose: Pose) -> Array:
        """The maps where points of the head are in a pose, (points, channels)."""
        to_grid = self._to_grid @ pose.matrix
        return self.head.maps.at(points_mm @ to_grid[:, :3].T + to_grid[:, 3])

    def distance_mm(self, state: State, placement: Pose, earlier: State, earlier_placement: Pose) -> float:
        """The largest change since a state: among the coils, in the frame, or of the field's slope."""
        pairs = (state.pose, earlier.pose), (placement, earlier_placement)
        return max(
            slope_mm(state, earlier),
            *(distance_about_mm(first, second, self.centre_mm) for first, second in pairs),
        )

    def _field_change_hz(self, state: State) -> Array:
        """Δf of each voxel: from the direction b of B0 in the head, and from the state's linear terms."""
        b = state.pose.rotation[2]
        weights = *(b[i] * b[j] - (i == 2) for i, j in PAIRS), *(state.slope_hz_per_mm @ state.pose.rotation)
        return np.asarray(np.array(weights, np.float32) @ self._field_terms)

    def _encoding(self, k_per_mm: Array, placement: Pose) -> Array:
        """`exp(-2πi k·x)` of a step along each axis of the grid, and its origin: (blocks, 4, 2, `BLOCK`)."""
        cycles = np.zeros((4, len(self._carrier)))
        cycles[:, : len(k_per_mm)] = (k_per_mm @ (placement.matrix @ self.head.density.affine)[:3]).T
        cycles[3] += self._carrier
        waves = phasor(-2 * np.pi * cycles).view(np.float32).reshape(4, -1, BLOCK, 2)
        return np.ascontiguousarray(waves.transpose(1, 0, 3, 2))


def _key(k_per_mm: Array, frame: Pose, state: State) -> Array:
    parts = k_per_mm, frame.matrix, state.pose.matrix, state.slope_hz_per_mm, state.contrast
    return np.concatenate(parts, axis=None)


def _entries(matrix: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
    return (
        matrix.indptr.astype(np.int64, copy=False),
        matrix.indices.astype(np.int64, copy=False),
        matrix.data,
    )


def _without_linear_terms(head: ScoutedHead, offsets_mm: Array) -> Array:
    """The field's components less their mean and slope over the brain, which are fitted and not predicted."""
    linear = np.column_stack([np.ones(len(offsets_mm)), offsets_mm])
    terms = np.linalg.lstsq(linear[head.in_brain], head.field_components_hz.T[head.in_brain])[0]
    return np.asarray((head.field_components_hz - (linear @ terms).T).astype(np.float32))


def _time_interpolation(blocks_s: Array) -> tuple[Array, Array]:
    """Each block's knots, (blocks, 4), and its samples' places from -1 to 1, (blocks, `BLOCK`)."""
    halves_s = np.ptp(blocks_s, axis=1, keepdims=True) / 2 + 1e-9
    knots_s = blocks_s[:, :1] + halves_s * (1 + KNOTS)
    return knots_s.astype(np.float32), ((blocks_s - blocks_s[:, :1]) / halves_s - 1).astype(np.float32)


def _at_knots(head: ScoutedHead, basis: ContrastBasis, knots_s: Array, contrast: Contrast) -> Array:
    """m at the knots, at half of fat's frequency: (blocks, real and imaginary part, 4, voxels)."""
    times_s = knots_s.ravel()
    functions = head.in_time(times_s) * np.exp(-1j * np.pi * head.fat_hz * times_s)[:, None]
    signals = basis.signals(contrast, functions, times_s).reshape(*knots_s.shape, -1)
    return np.ascontiguousarray(np.stack([signals.real, signals.imag], axis=1))
