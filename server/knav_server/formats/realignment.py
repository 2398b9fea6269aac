"""Head poses as the realignment parameters of FSL's MCFLIRT and of SPM.

Both state the transform that takes a volume back to the reference, which is the inverse of the head's motion.
"""

import numpy as np
from scipy.ndimage import center_of_mass
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.volume import Volume
from knav_server.formats.nifti import LPS_TO_RAS


def to_first(motion: Array, table_mm: Array) -> Array:
    """Return the transform from the head in each row to the head in the first, (rows, 4, 4), in DICOM's LPS.

    `motion` is (rows, 6), as in motion.tsv, and so about the isocentre.
    """
    poses = np.tile(np.eye(4), (len(motion), 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(motion[:, 3:]).as_matrix()
    poses[:, :3, 3] = motion[:, :3] + table_mm - poses[:, :3, :3] @ table_mm
    return np.asarray(poses[0] @ np.linalg.inv(poses))


def spm_parameters(transforms: Array) -> Array:
    """Return parameters as `spm_imatrix` does: mm in RAS, then pitch, roll and yaw about its origin.

    The rotation is R = Rx(−p) Ry(r) Rz(−y).
    """
    in_ras = LPS_TO_RAS @ transforms @ LPS_TO_RAS
    angles = Rotation.from_matrix(in_ras[:, :3, :3]).as_euler("XYZ") * [-1, 1, -1]
    return np.column_stack([in_ras[:, :3, 3], angles])


def fsl_parameters(transforms: Array, image: Volume | None) -> Array:
    """Return parameters as `decompose_aff` does: radians, then the mm by which the centre of mass moves.

    The rotation is R = Rx(−a) Ry(−b) Rz(−c). The axes are the image's own, the first reversed if they are
    right-handed. Without an image they are LAS, and the centre is the origin.
    """
    axes, centre = np.diag([1.0, -1, 1]), np.zeros(3)
    if image:
        left, _, right = np.linalg.svd(image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0))
        axes = left @ right
        axes[:, 0] *= -np.linalg.det(axes)
        centre = image.affine[:3] @ [*_centre_of_mass(image.data), 1]
    turns = transforms[:, :3, :3]
    angles = -Rotation.from_matrix(axes.T @ turns @ axes).as_euler("XYZ")
    return np.column_stack([angles, (turns @ centre + transforms[:, :3, 3] - centre) @ axes])


def _centre_of_mass(data: Array) -> list[float]:
    """Return the centre of mass in voxels, weighted by the excess over the minimum as in FSL."""
    weights = np.nan_to_num(data.astype(float))
    weights = weights - weights.min() if np.ptp(weights) else np.ones(data.shape)
    return list(map(float, center_of_mass(weights)))
