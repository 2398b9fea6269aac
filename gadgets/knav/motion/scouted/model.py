"""The signal that the scouted head gives in any pose.

`s_c(τ) = Σ_v C_c(R x_v + t) m_v(τ) exp(2πi Δf_v τ) exp(-2πi k(τ)·(R x_v + t))`: the voxels m move, the coil
maps C stay, and Δf is the predicted change of the field. The maps are smooth, so they are looked up only at
every second voxel, the nodes, and each voxel's signal is shared among the nodes around it.
"""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from knav.arrays import Array, kernel
from knav.geometry import Pose
from knav.motion.navigator import phasor
from knav.motion.tracker import distance_about_mm
from knav.scout.head import ScoutedHead
from knav.scout.susceptibility import PAIRS

_BLOCK = 64  # samples over which a voxel's signal is a cubic in time
_KNOTS = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev points
_MM_PER_SLOPE = 4.0  # the shift that gives as much phase as 1 Hz/mm: 80 mm × 2 ms, at 40 cycles/m


@dataclass(frozen=True, eq=False)
class State:
    """The head, relative to the scout."""

    pose: Pose = field(default_factory=Pose)
    slope_hz_per_mm: Array = field(default_factory=lambda: np.zeros(3))
    """Of the frequency, along the patient's axes, on top of what is predicted."""
    offset_hz: float = 0.0
    decay_per_s: float = 0.0


def slope_mm(state: State, earlier: State) -> float:
    """The change of the field's slope, as a distance."""
    return _MM_PER_SLOPE * math.dist(state.slope_hz_per_mm.tolist(), earlier.slope_hz_per_mm.tolist())


@dataclass(frozen=True, eq=False)
class Prediction:
    nodes: Array
    """The signal around each node in a uniform coil: (blocks, nodes, (real, imaginary) × `_BLOCK`)."""
    coils: Array
    """(nodes, channels)."""
    samples: int

    @cached_property
    def signal(self) -> Array:
        """(samples, channels)."""
        return self.summed(self.coils)

    def summed(self, weights: Array) -> Array:
        """The nodes' signals with complex weights, (nodes, columns): (samples, columns)."""
        return self._joined((self.nodes.mT @ weights.view(np.float32)).view(np.complex64))

    def gathered(self, weights: scipy.sparse.csr_array) -> Array:
        """The same with real, sparse weights, (columns, nodes)."""
        return self._joined(np.array([weights @ block for block in self.nodes]).mT)

    def _joined(self, rows: Array) -> Array:
        parts = rows.reshape(-1, 2, _BLOCK, rows.shape[2])
        return np.asarray(
            (parts[:, 0] + np.complex64(1j) * parts[:, 1]).reshape(-1, rows.shape[2])[: self.samples]
        )


def trilinear_weights(indices: Array, spacing: float) -> tuple[scipy.sparse.csr_array, Array]:
    """Trilinear weights, (nodes, points), for nodes that far apart; and the nodes' own indices."""
    cells, shares = np.divmod(indices / spacing, 1)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
    weights = np.where(corners, shares, 1 - shares).prod(axis=2)
    corner, point = np.nonzero(weights > 1e-9)
    nodes, node = np.unique((cells + corners)[corner, point], axis=0, return_inverse=True)
    return scipy.sparse.csr_array((weights[corner, point].astype(np.float32), (node, point))), nodes * spacing


class SignalModel:
    """For samples at given times since the excitation, in rising order."""

    def __init__(self, head: ScoutedHead, times_s: Array) -> None:
        self.head, self.times_s = head, times_s
        self.to_nodes, self.node_indices = trilinear_weights(head.indices, 2)
        by_voxel = self.to_nodes.tocsc()
        self._by_voxel = by_voxel.indptr.astype(np.int64), by_voxel.indices.astype(np.int64), by_voxel.data
        self.nodes_mm = head.density.positions_mm(self.node_indices)
        self.voxels_mm = head.density.positions_mm(head.indices)
        self.centre_mm = self.voxels_mm[head.in_brain].mean(axis=0)
        self._field_components = _without_linear_terms(head, self.voxels_mm - self.centre_mm)

        blocks_s = np.pad(times_s, (0, -len(times_s) % _BLOCK), "edge").reshape(-1, _BLOCK)
        self._knots_s, self._lagrange = _time_interpolation(blocks_s)
        # Demodulated halfway between water and fat, the signals change the least.
        self._carrier = (-head.fat_hz / 2 * blocks_s.ravel()).astype(np.float32)
        self._at_knots = _demodulated_signals(head, self._knots_s)

    def predict(self, k_per_mm: Array, frame: Pose, state: State) -> Prediction:
        """For a trajectory in the axes of `frame`, without the state's frequency and decay."""
        nodes = np.zeros((len(self._knots_s), len(self.nodes_mm), 2 * _BLOCK), np.float32)
        spread_to_nodes(
            self._at_knots,
            self._knots_s,
            self._field_change_hz(state),
            self._lagrange,
            self._encoding(k_per_mm, frame.inverse() @ state.pose),
            self.head.indices,
            *self._by_voxel,
            nodes.ravel(),
        )
        return Prediction(nodes, self.coils_at(self.nodes_mm, state.pose), len(k_per_mm))

    def coils_at(self, points_mm: Array, pose: Pose) -> Array:
        """The maps where points of the head are in a pose, (points, channels)."""
        return self.head.maps.at(self.head.density.indices(pose.apply(points_mm)))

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
        weights = np.array([b[i] * b[j] - (i == 2) for i, j in PAIRS], np.float32)
        change_hz: Array = weights @ self._field_components
        change_hz += (self.voxels_mm - self.centre_mm) @ (state.slope_hz_per_mm @ state.pose.rotation)
        return change_hz

    def _encoding(self, k_per_mm: Array, placement: Pose) -> Array:
        """`exp(-2πi k·x)` as a factor for each axis of the grid: (blocks, axes × indices × 2 × `_BLOCK`)."""
        grid = self.head.density
        k = np.pad(k_per_mm, ((0, -len(k_per_mm) % _BLOCK), (0, 0)))
        cycles = k @ (placement.matrix @ grid.affine)[:3]
        cycles = (cycles - np.rint(cycles)).T.astype(np.float32)
        phases = cycles[:3, None] * np.arange(max(grid.data.shape), dtype=np.float32)[:, None]
        phases[0] += cycles[3] + self._carrier
        waves = phasor(-2 * np.pi * phases).reshape(3, -1, len(self._knots_s), _BLOCK).transpose(2, 0, 1, 3)
        return np.ascontiguousarray(np.stack([waves.real, waves.imag], axis=3)).reshape(len(waves), -1)


def _without_linear_terms(head: ScoutedHead, offsets_mm: Array) -> Array:
    """The field's components less their mean and slope over the brain, which are fitted and not predicted."""
    linear = np.column_stack([np.ones(len(offsets_mm)), offsets_mm])
    terms = np.linalg.lstsq(linear[head.in_brain], head.field_components_hz.T[head.in_brain])[0]
    return np.asarray((head.field_components_hz - (linear @ terms).T).astype(np.float32))


def _time_interpolation(blocks_s: Array) -> tuple[Array, Array]:
    """Each block's knots, (blocks, 4), and their Lagrange basis at its samples, (blocks, 4, `_BLOCK`)."""
    spans_s = np.ptp(blocks_s, axis=1, keepdims=True) + 1e-9
    knots_s = (blocks_s[:, :1] + spans_s * _KNOTS).astype(np.float32)
    powers = ((blocks_s - blocks_s[:, :1]) / spans_s)[..., None] ** np.arange(4)
    lagrange = powers @ np.linalg.inv(np.vander(_KNOTS, increasing=True))
    return knots_s, np.ascontiguousarray(lagrange.transpose(0, 2, 1), np.float32)


def _demodulated_signals(head: ScoutedHead, knots_s: Array) -> Array:
    """m at the knots, at half of fat's frequency: (blocks, 4, real and imaginary, voxels)."""
    functions = head.in_time(knots_s) * np.exp(-1j * np.pi * head.fat_hz * knots_s)[..., None]
    signals = functions.astype(np.complex64) @ head.signals.T
    return np.ascontiguousarray(np.stack([signals.real, signals.imag], axis=2))


@kernel
def spread_to_nodes(
    at_knots: Array,
    knots_s: Array,
    change_hz: Array,
    lagrange: Array,
    waves: Array,
    indices: Array,
    starts: Array,
    nodes: Array,
    weights: Array,
    out: Array,
) -> None:
    """Each voxel's signal, added to its nodes; `out` is `Prediction.nodes`, flat."""
    # Loops of a fixed length over flat arrays with unsigned indices: these vectorise.
    f32, u64 = np.float32, np.uint64
    size, step = u64(_BLOCK), u64(2 * _BLOCK)
    per_axis = u64(waves.shape[1] // 3)
    turned = np.empty((4, 2, len(indices)), f32)
    voxel, per_block = np.empty(2 * _BLOCK, f32), u64(len(out) // len(knots_s))
    for block in range(len(knots_s)):
        for j in range(4):
            real, imaginary, rate = (
                at_knots[block, j, 0],
                at_knots[block, j, 1],
                f32(np.pi / 4) * knots_s[block, j],
            )
            for v in range(len(indices)):
                # A series for an eighth of the angle, squared three times; exact enough to half a cycle.
                x = min(max(rate * change_hz[v], f32(-1)), f32(1))
                q = x * x
                c = f32(1) - q * (f32(1 / 2) - q * (f32(1 / 24) - q * f32(1 / 720)))
                s = x * (f32(1) - q * (f32(1 / 6) - q * f32(1 / 120)))
                for _ in range(3):
                    c, s = c * c - s * s, f32(2) * c * s
                turned[j, 0, v], turned[j, 1, v] = (
                    real[v] * c - imaginary[v] * s,
                    real[v] * s + imaginary[v] * c,
                )
        wave, basis = waves[block], lagrange[block].ravel()
        for v in range(len(indices)):
            r0, r1, r2, r3 = turned[0, 0, v], turned[1, 0, v], turned[2, 0, v], turned[3, 0, v]
            i0, i1, i2, i3 = turned[0, 1, v], turned[1, 1, v], turned[2, 1, v], turned[3, 1, v]
            at_x, at_y = u64(indices[v, 0]) * step, u64(indices[v, 1]) * step + per_axis
            at_z = u64(indices[v, 2]) * step + per_axis + per_axis
            for n in range(size):
                l0, l1, l2, l3 = basis[n], basis[n + size], basis[n + step], basis[n + step + size]
                a, b = r0 * l0 + r1 * l1 + r2 * l2 + r3 * l3, i0 * l0 + i1 * l1 + i2 * l2 + i3 * l3
                c, s = wave[at_x + n], wave[at_x + size + n]
                a, b = a * c - b * s, a * s + b * c
                c, s = wave[at_y + n], wave[at_y + size + n]
                a, b = a * c - b * s, a * s + b * c
                c, s = wave[at_z + n], wave[at_z + size + n]
                voxel[n], voxel[n + size] = a * c - b * s, a * s + b * c
            for entry in range(u64(starts[v]), u64(starts[v + 1])):
                at, weight = u64(block) * per_block + u64(nodes[entry]) * step, weights[entry]
                for n in range(step):
                    out[at + n] += weight * voxel[n]
