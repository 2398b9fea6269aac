"""The signal that the scouted head gives in any pose.

`s_c(τ) = Σ_v C_c(R x_v + t) m_v(τ) exp(2πi Δf_v τ) exp(-2πi k(τ)·(R x_v + t))`: the voxels m move, the coil
maps C stay, and Δf is the predicted change of the field. The maps are smooth, so they are looked up only at
every second voxel, the nodes, and each voxel's signal is shared among the nodes around it.
"""

from functools import lru_cache, partial

import numpy as np
import scipy.sparse

from knav.arrays import Array, phasor
from knav.geometry import Pose
from knav.motion.scouted import spreading
from knav.motion.scouted.contrast import Contrast, ContrastBasis
from knav.motion.scouted.grid import HeadGrid, SparseRows
from knav.motion.scouted.spreading import BLOCK, KNOTS
from knav.motion.scouted.state import HeadState
from knav.parallel import scratch, share
from knav.scout.head import ScoutedHead
from knav.simd import aligned

_WORTH_SHARING = 3000  # nodes × blocks: more than a sketch has, whose answer must not hang on another core
_CACHED_CONTRASTS = 12


class ScoutSignalModel:
    """Simulates navigators whose samples come at `times_s` after the excitation, in rising order."""

    def __init__(self, grid: HeadGrid, times_s: Array) -> None:
        self.grid, self.times_s, head = grid, times_s, grid.head
        blocks_s = np.pad(times_s, (0, -len(times_s) % BLOCK), "edge").reshape(-1, BLOCK)
        self._knots_s, self._elapsed = _time_interpolation(blocks_s)
        # Demodulated halfway between water and fat, the signals change the least.
        self._carrier = -head.fat_hz / 2 * blocks_s.ravel()
        at_knots = partial(_at_knots, head, grid.contrasts, self._knots_s)
        self._of_parts = {contrast: at_knots(contrast) for contrast in grid.contrasts.each_part}
        self._of_mixture = lru_cache(_CACHED_CONTRASTS)(at_knots)
        self._ahead: tuple[Array, tuple[Array, Array]] | None = None

    def predict(self, k_per_mm: Array, frame: Pose, state: HeadState) -> Array:
        """Return the signal without frequency and decay, (samples, channels). k is in the frame's axes."""
        return self.grouped(k_per_mm, frame, state, None)[0]

    def expand(
        self, k_per_mm: Array, frame: Pose, state: HeadState, groups: scipy.sparse.csr_array | None
    ) -> tuple[Array, Array]:
        """Return `predict` and its first moments along the head's axes, as (4, samples, channels).

        The second result is the signal without coils of each of the `groups`, (groups, nodes), as (samples,
        groups).
        """
        if groups is None and self._ahead and np.array_equal(self._ahead[0], _key(k_per_mm, frame, state)):
            return self._ahead[1]
        return self._sums(k_per_mm, frame, state, 4, groups)

    def grouped(
        self, k_per_mm: Array, frame: Pose, state: HeadState, groups: scipy.sparse.csr_array | None
    ) -> tuple[Array, Array]:
        """Return `expand` without the moments."""
        sums, of_groups = self._sums(k_per_mm, frame, state, 1, groups)
        return sums[0], of_groups

    def expand_ahead(self, k_per_mm: Array, frame: Pose, state: HeadState) -> None:
        """Keep what `expand` gives without groups, for when it gets exactly these."""
        self._ahead = _key(k_per_mm, frame, state), self.expand(k_per_mm, frame, state, None)

    def at_knots(self, contrast: Contrast) -> Array:
        """Return the voxels' signals at each block's knots. Those of the latest contrasts are kept."""
        return self._of_parts[contrast] if contrast in self._of_parts else self._of_mixture(contrast)

    def _sums(
        self,
        k_per_mm: Array,
        frame: Pose,
        state: HeadState,
        count: int,
        groups: scipy.sparse.csr_array | None,
    ) -> tuple[Array, Array]:
        grid, blocks = self.grid, len(self._knots_s)
        coils = grid.coils_at(grid.nodes_mm, state.pose)
        change_hz = grid.field_change_hz(state.pose, state.slope_hz_per_mm)
        at_knots = self.at_knots(state.contrast)
        waves = self._encoding(k_per_mm, frame.inverse() @ state.pose)
        cells = coils
        if count > 1 and grid.cells_mm is not None:
            cells = grid.coils_at(grid.cells_mm, state.pose)
        out = np.empty((count, len(k_per_mm), coils.shape[1]), np.complex64)
        sums = aligned(blocks, 0 if groups is None else groups.shape[0], 2 * BLOCK)
        members = None if groups is None else SparseRows.of(groups)

        def add(block: int) -> None:
            """Add one block, whose nodes then stay in the processor's cache."""
            nodes = self._at_nodes(block, at_knots[block], change_hz, waves[block])
            samples = slice(block * BLOCK, (block + 1) * BLOCK)
            spreading.receive(nodes, coils, out[0, samples])
            if members:
                spreading.collect(nodes, members, sums[block])
            if count > 1:
                moments = scratch("moments", 3 * len(cells), 2 * BLOCK)
                spreading.collect(nodes, grid.to_moments, moments)
                for axis, of_cells in enumerate(moments.reshape(3, len(cells), -1), 1):
                    spreading.receive(of_cells, cells, out[axis, samples])

        share(add, blocks, is_worth_it=len(coils) * blocks > _WORTH_SHARING)
        pairs = np.ascontiguousarray(sums.reshape(*sums.shape[:2], 2, BLOCK).transpose(0, 3, 1, 2))
        return out, pairs.view(np.complex64).reshape(blocks * BLOCK, -1)[: len(k_per_mm)]

    def _at_nodes(self, block: int, at_knots: Array, change_hz: Array, waves: Array) -> Array:
        """Return a block of the nodes' signals, (nodes, 2 × `BLOCK`)."""
        grid, cubics = self.grid, scratch("voxels", *at_knots.shape)
        powers = scratch("powers", 3, max(grid.head.density.data.shape), 2 * BLOCK)
        out = scratch("nodes", len(grid.nodes_mm), 2 * BLOCK)
        spreading.precess(at_knots, self._knots_s[block], change_hz, cubics)
        spreading.raise_to_powers(waves, powers)
        spreading.spread(
            cubics, self._elapsed[block], powers, grid.voxel_indices, grid.spacing, grid.node_rows, out
        )
        return out

    def _encoding(self, k_per_mm: Array, placement: Pose) -> Array:
        """Return `exp(-2πi k·x)` of a step along each axis of the grid, and of its origin.

        The shape is (blocks, 4, 2, `BLOCK`).
        """
        cycles = np.zeros((4, len(self._carrier)))
        cycles[:, : len(k_per_mm)] = (k_per_mm @ (placement.matrix @ self.grid.head.density.affine)[:3]).T
        cycles[3] += self._carrier
        waves = phasor(-2 * np.pi * cycles).view(np.float32).reshape(4, -1, BLOCK, 2)
        return np.ascontiguousarray(waves.transpose(1, 0, 3, 2))


def _key(k_per_mm: Array, frame: Pose, state: HeadState) -> Array:
    parts = k_per_mm, frame.matrix, state.pose.matrix, state.slope_hz_per_mm, state.contrast
    return np.concatenate(parts, axis=None)


def _time_interpolation(blocks_s: Array) -> tuple[Array, Array]:
    """Return each block's knots, (blocks, 4), and its samples' positions from -1 to 1."""
    halves_s = np.ptp(blocks_s, axis=1, keepdims=True) / 2 + 1e-9
    knots_s = blocks_s[:, :1] + halves_s * (1 + KNOTS)
    return knots_s.astype(np.float32), ((blocks_s - blocks_s[:, :1]) / halves_s - 1).astype(np.float32)


def _at_knots(head: ScoutedHead, basis: ContrastBasis, knots_s: Array, contrast: Contrast) -> Array:
    """Return m at the knots, demodulated at half of fat's frequency, as planar (blocks, 2, 4, voxels)."""
    times_s = knots_s.ravel()
    functions = head.in_time(times_s) * np.exp(-1j * np.pi * head.fat_hz * times_s)[:, None]
    signals = basis.signals(contrast, functions, times_s).reshape(*knots_s.shape, -1)
    return np.ascontiguousarray(np.stack([signals.real, signals.imag], axis=1))
