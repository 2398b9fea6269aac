"""What the model gets wrong as the head moves, as random effects with Gaussian priors.

The head is cut into overlapping patches. Each has its own gain and phase, for errors of the coil maps, the
transmit field and saturation; and its own frequency, for the field's change beyond what is predicted. The
neck and jaw may also move apart from the skull. The priors widen with the distance from the scout's pose.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from knav.arrays import Array
from knav.geometry import Pose, rotation_vector
from knav.motion.scouted.grid import HeadGrid, trilinear_weights
from knav.motion.scouted.linearisation import PRIOR_SDS

_INSIDE = 0.85  # of the way to the sources: the neck counts as no further


@dataclass(frozen=True)
class RandomEffectPriors:
    """The random effects' standard deviations, set on Bloch simulations of two heads."""

    patch_mm: float = 42.0
    weakest_patch: float = 0.02
    """A patch with less than this share of a strong one's energy is left out."""
    gain: tuple[float, float, float] = (0.05, 0.02, 15.0)
    phase: tuple[float, float, float] = (0.015, 0.015, 10.0)
    """Each holds the deviation at rest, its rise per mm of a patch's own displacement among the coils, and
    how many times more the neck has."""
    widest_gain: float = 0.5
    """The cap on both, beyond which a linear effect means nothing."""
    harmonic_hz_per_deg: float = 0.8
    sources_mm: float = 200.0
    """Inside the brain a field's change is harmonic, so the patches around it tell it."""
    local_hz_per_deg: float = 1.0
    neck_field: float = 15.0
    """How much more the face and neck have of that."""
    mm_per_deg: float = 5.0
    """The displacement that changes the field as much as a turn of 1°."""
    rest_deg: float = 0.3
    """What breathing and the like amount to."""
    neck_mm: tuple[float, float] = (160.0, 220.0)
    """The depths below the top of the head at which tissue begins to move by itself, and fully does."""
    neck_share: float = 0.2
    """How far that tissue may move by itself, as a share of the head's motion."""
    jaw: float = 0.15
    """The least that it may, in degrees and mm, since a jaw moves while the head is still."""


PRIORS = RandomEffectPriors()


class Patches:
    """The overlapping patches of a head, about `apart_mm` from each other, and their priors."""

    def __init__(self, grid: HeadGrid, apart_mm: float = PRIORS.patch_mm) -> None:
        energy = grid.node_energies
        self.membership = _membership(grid, apart_mm)
        """Each node's share in each patch, (patches, nodes)."""
        weighted_mm = self.membership @ (grid.nodes_mm.T * energy).T
        self.centres_mm = np.asarray(weighted_mm.T / (self.membership @ energy)).T
        below_top_mm = grid.head.below_top_mm[0] + grid.voxels_mm[0, 2] - self.centres_mm[:, 2]
        self.neck_weight = in_neck(below_top_mm)

        patches_mm = self.centres_mm - grid.centre_mm
        local_hz = PRIORS.local_hz_per_deg * (1 + PRIORS.neck_field * self.neck_weight)
        self._field_precision = np.linalg.inv(
            _harmonic_covariance(patches_mm, patches_mm) + np.diag(local_hz**2)
        )
        """The prior precision of the patches' frequencies, for a turn of 1°."""
        brain_mm = grid.voxels_mm[grid.head.in_brain] - grid.centre_mm
        to_linear_terms = np.linalg.pinv(np.column_stack([np.ones(len(brain_mm)), brain_mm]))
        self.to_brain = to_linear_terms @ _harmonic_covariance(brain_mm, patches_mm) @ self._field_precision
        """Maps the patches' frequencies to the brain's mean and slope per mm, by their harmonic part."""

    def add_priors(self, normal: Array, pose: Pose, contrast_sds: Array) -> None:
        """Add the prior precision to a normal matrix, in place. `pose` is relative to the scout."""
        moves_mm = pose.apply(self.centres_mm) - self.centres_mm
        squares_mm2 = np.vecdot(moves_mm, moves_mm)
        rms_mm = math.sqrt(squares_mm2.sum() / len(squares_mm2))
        degrees = math.degrees(math.hypot(*rotation_vector(pose.rotation)))
        gains, phases = (
            np.minimum(
                (at_rest**2 + per_mm**2 * squares_mm2) * (1 + neck * self.neck_weight) ** 2,
                PRIORS.widest_gain**2,
            )
            for at_rest, per_mm, neck in (PRIORS.gain, PRIORS.phase)
        )
        neck_deg, neck_mm = (max(PRIORS.neck_share * each, PRIORS.jaw) for each in (degrees, rms_mm))
        sds = np.array([*PRIOR_SDS, *[math.radians(neck_deg)] * 3, *[neck_mm] * 3])
        variances = np.concatenate([sds**2, contrast_sds**2, gains, phases])
        np.einsum("ii->i", normal)[: len(variances)] += 1 / variances
        field_deg = degrees + rms_mm / PRIORS.mm_per_deg + PRIORS.rest_deg
        normal[len(variances) :, len(variances) :] += self._field_precision / field_deg**2


def in_neck(below_top_mm: Array) -> Array:
    """Return a weight that rises from 0 in the skull to 1 in the neck."""
    return np.asarray(np.clip((below_top_mm - PRIORS.neck_mm[0]) / np.ptp(PRIORS.neck_mm), 0, 1))


def _membership(grid: HeadGrid, apart_mm: float) -> scipy.sparse.csr_array:
    """Return trilinear weights on a coarse grid, without the patches that hold little signal."""
    weights = trilinear_weights(grid.node_indices, apart_mm / grid.head.density.voxel_mm.mean())[0]
    strength = weights.power(2) @ grid.node_energies
    return weights[strength > PRIORS.weakest_patch * np.quantile(strength, 0.9)]


def _harmonic_covariance(first_mm: Array, second_mm: Array) -> Array:
    """Return the covariance (Hz²) of a field whose sources lie on a sphere around the head.

    The points are relative to the head's centre.
    """
    a, b = first_mm / PRIORS.sources_mm, second_mm / PRIORS.sources_mm
    a, b = (v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True) / _INSIDE, 1) for v in (a, b))
    squares = 1 - 2 * a @ b.T + np.outer(np.vecdot(a, a), np.vecdot(b, b))
    return np.asarray(PRIORS.harmonic_hz_per_deg**2 / np.sqrt(squares))
