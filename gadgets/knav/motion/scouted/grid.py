"""The scouted head's voxels, and the coarser nodes at which its coil sensitivities are looked up."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.scouted.contrast import ContrastBasis
from knav.scout.head import ScoutedHead
from knav.scout.susceptibility import PAIRS

_CELL = 3  # voxels between the points at which the derivatives look up the coil maps


class SparseRows(NamedTuple):
    """The arrays of a matrix in compressed sparse row form, as kernels take them."""

    starts: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "SparseRows":
        """Take a SciPy matrix apart."""
        starts, columns = (each.astype(np.int64, copy=False) for each in (matrix.indptr, matrix.indices))
        return SparseRows(starts, columns, matrix.data)


class HeadGrid:
    """All of a signal model that the scout alone decides. Its nodes are `spacing` voxels apart."""

    def __init__(self, head: ScoutedHead, spacing: int = 2) -> None:
        self.head, self.spacing = head, spacing
        self.contrasts = ContrastBasis(head)
        self.voxel_indices = np.ascontiguousarray(head.indices)
        self.voxels_mm = head.density.positions_mm(head.indices)
        self.centre_mm = self.voxels_mm[head.in_brain].mean(axis=0)
        """The centre of the brain, about which the head rotates in a fit."""
        self.centre = rigid.vector(self.centre_mm)
        """The same as floats."""

        self.to_nodes, self.node_indices = trilinear_weights(head.indices, spacing)
        """The voxels' shares of the nodes, (nodes, voxels), and the nodes' indices on the scout's grid."""
        self.nodes_mm = head.density.positions_mm(self.node_indices)
        self.node_energies = self.to_nodes @ voxel_energies(head)
        self.node_rows = np.full(head.indices.max(axis=0) // spacing + 2, -1)
        """A volume of each node's row in `nodes_mm`, with -1 where there is no node."""
        self.node_rows[*self.node_indices.T.astype(int) // spacing] = np.arange(len(self.node_indices))

        # The moments only steer the fit, so coarser coil maps will do for them.
        to_cells, cell_indices = trilinear_weights(self.node_indices, max(_CELL, spacing))
        self.cells_mm = head.density.positions_mm(cell_indices) if spacing < _CELL else None
        """Where the moments look up the coil maps; None if that is at the nodes."""
        arms_mm = (self.nodes_mm - self.centre_mm).T.astype(np.float32)
        self.to_moments = SparseRows.of(scipy.sparse.vstack([to_cells * arm_mm for arm_mm in arms_mm], "csr"))
        """The map from the nodes to each cell's first moments about the centre, (3 × cells, nodes)."""

        self._to_indices = np.linalg.inv(head.density.affine)[:3]
        offsets_mm = self.voxels_mm - self.centre_mm
        self._field_terms = np.vstack(
            [_without_linear_terms(head, offsets_mm), offsets_mm.T], dtype=np.float32
        )

    def coils_at(self, points_mm: Array, pose: Pose) -> Array:
        """Return the coil sensitivities where a pose puts points of the head, (points, channels)."""
        to_indices = self._to_indices @ pose.matrix
        return self.head.maps.at(points_mm @ to_indices[:, :3].T + to_indices[:, 3])

    def field_change_hz(self, pose: Pose, slope_hz_per_mm: Array) -> Array:
        """Return each voxel's Δf, from the direction of B0 in the head and from the linear field terms."""
        b = pose.rotation[2]
        weights = *(b[i] * b[j] - (i == 2) for i, j in PAIRS), *(slope_hz_per_mm @ pose.rotation)
        return np.asarray(np.array(weights, np.float32) @ self._field_terms)


def voxel_energies(head: ScoutedHead) -> Array:
    """Return the energy that each voxel gives to all channels together in the scout's first pass."""
    coils, signals = head.maps.at(head.indices.astype(float)), head.signals
    return np.asarray(np.vecdot(signals, signals).real * np.vecdot(coils, coils).real)


def trilinear_weights(indices: Array, spacing: float | Array) -> tuple[scipy.sparse.csr_array, Array]:
    """Return the trilinear weights on nodes that far apart, (nodes, points), and the nodes' indices."""
    cells, shares = np.divmod(indices / spacing, 1)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
    weights = np.where(corners, shares, 1 - shares).prod(axis=2)
    corner, point = np.nonzero(weights > 1e-9)
    nearby = (cells + corners)[corner, point].astype(int).T
    shape = nearby.max(axis=1) + 1
    nodes, node = np.unique(np.ravel_multi_index(nearby, shape), return_inverse=True)
    matrix = scipy.sparse.csr_array((weights[corner, point].astype(np.float32), (node, point)))
    return matrix, np.column_stack(np.unravel_index(nodes, shape)) * np.asarray(spacing, float)


def _without_linear_terms(head: ScoutedHead, offsets_mm: Array) -> Array:
    """Return the field's components less their mean and slope over the brain, which are fitted."""
    linear = np.column_stack([np.ones(len(offsets_mm)), offsets_mm])
    terms = np.linalg.lstsq(linear[head.in_brain], head.field_components_hz.T[head.in_brain])[0]
    return np.asarray((head.field_components_hz - (linear @ terms).T).astype(np.float32))
