"""Poses and slice geometries, both as 4 × 4 matrices in patient coordinates (LPS, mm).

A geometry's columns are the read, phase and slice directions, and the position of the centre.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.pulseq.events import AdcEvent


def make_geometry(rotation_deg: Sequence[float], position_mm: Sequence[float]) -> Array:
    """Return the geometry whose axes are the patient's, turned by a rotation vector."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rotation_deg, degrees=True).as_matrix()
    matrix[:3, 3] = position_mm
    return matrix


def transform(matrix: Array, points_mm: Array) -> Array:
    """Apply a 4 × 4 matrix to points, (..., 3)."""
    # NumPy is several times faster along whole coordinates than along rows of three.
    moved = matrix[:3, :3] @ np.reshape(points_mm, (-1, 3)).T + matrix[:3, 3:]
    return np.asarray(moved.T.reshape(np.shape(points_mm)))


def shifted(geometry: Array, offset_mm: Sequence[float]) -> Array:
    """Move a geometry along its own axes."""
    shift = np.eye(4)
    shift[:3, 3] = offset_mm
    return np.asarray(geometry @ shift)


def of_excited_slice(geometry: Array, event: AdcEvent) -> Array:
    """Return the geometry of a readout's own slice, which the frequency of its pulse may have moved."""
    if not event.slab or event.k_per_m.shape[1] != 2:
        return geometry
    return shifted(geometry, [1000 * event.slab.offset_m * along for along in event.slab.normal])
