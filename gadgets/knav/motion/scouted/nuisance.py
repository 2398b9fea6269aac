"""What the model gets wrong as the head moves, as random effects with Gaussian priors.

The head is cut into overlapping patches. Each has its own gain and phase, for errors of the coil maps, the
transmit field and saturation; and its own frequency, for the field's change beyond what is predicted. The
neck and jaw may also move apart from the skull. The priors widen with the distance from the scout's pose.
"""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.motion.scouted.model import SignalModel, hats

_INSIDE = 0.85  # of the way to the sources: the neck counts as no further


@dataclass(frozen=True)
class Priors:
    """Standard deviations, set on the Bloch simulation of Colin27 under evenly spread loops."""

    patch_mm: float = 42.0
    weakest_patch: float = 0.02
    """Of a strong patch's energy; weaker ones are left out."""
    gain: float = 0.02
    gain_per_mm: float = 0.01
    """Of a patch's own way through the coils."""
    harmonic_hz_per_deg: float = 1.0
    sources_mm: float = 200.0
    """Inside the brain a field's change is harmonic, so the patches around it tell it."""
    local_hz_per_deg: float = 0.5
    low_field: float = 1.0
    """How much more the face and neck have of that."""
    rest_deg: float = 0.3
    """What breathing and the like amount to."""
    low_mm: tuple[float, float] = (160.0, 220.0)
    """Below the top of the head: where tissue begins to move by itself, and where it fully does."""
    low_share: float = 0.05
    """How far it may, as a share of the head's motion."""
    jaw: float = 0.25
    """And at the least, in degrees and mm: a jaw moves while the head is still."""
    mixing: float = 0.3
    """Of the median, added to each eigenvalue of the residual's covariance over the coils."""


PRIORS = Priors()


class Patches:
    def __init__(self, model: SignalModel) -> None:
        head = model.head
        coils = model.head.maps.at(head.indices.astype(float))
        energy = model.sharing @ (np.vecdot(head.signals, head.signals).real * np.vecdot(coils, coils).real)
        sharing = hats(model.node_indices, PRIORS.patch_mm / head.density.voxel_mm.mean())[0]
        strength = sharing.power(2) @ energy
        self.sharing = sharing[strength > PRIORS.weakest_patch * np.quantile(strength, 0.9)]
        """(patches, nodes)."""

        def mean(values: Array) -> Array:
            return np.asarray((self.sharing @ (values.T * energy).T).T / (self.sharing @ energy)).T

        self.centres_mm = mean(model.nodes_mm)
        top_mm = head.below_top_mm[0] + model.voxels_mm[0, 2]
        self.low = np.clip((top_mm - self.centres_mm[:, 2] - PRIORS.low_mm[0]) / np.ptp(PRIORS.low_mm), 0, 1)
        """From 0 in the skull to 1 in the neck."""

        def harmonic(points_mm: Array) -> Array:
            """The covariance with the patches of a field from sources on a sphere around the head."""
            a, b = ((each - model.centre_mm) / PRIORS.sources_mm for each in (points_mm, self.centres_mm))
            a, b = (v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True) / _INSIDE, 1) for v in (a, b))
            squares = 1 - 2 * a @ b.T + np.outer(np.vecdot(a, a), np.vecdot(b, b))
            return np.asarray(PRIORS.harmonic_hz_per_deg**2 / np.sqrt(squares))

        local = PRIORS.local_hz_per_deg * (1 + PRIORS.low_field * self.low)
        self.field_precision = np.linalg.inv(harmonic(self.centres_mm) + np.diag(local**2))
        """Of the patches' frequencies, for a turn of 1°."""
        brain_mm = model.voxels_mm[head.in_brain]
        over_brain = np.linalg.pinv(np.column_stack([np.ones(len(brain_mm)), brain_mm - model.centre_mm]))
        self.to_brain = over_brain @ harmonic(brain_mm) @ self.field_precision
        """From the patches' frequencies to the brain's mean and slope per mm, by their harmonic part."""
