"""The fast model's head, as compartments that each behave in their own way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.pulseq.pulses import Slab
from knav_sim.coils import CoilArray
from knav_sim.effects import Effects
from knav_sim.heads import Head
from knav_sim.models.signal import Field, Gain, SliceSignal, VolumeSignal

_STAGES = 16  # of a move within a shot
_SCALP_MM = 8.0


def between(start: Array, end: Array, share: float) -> Array:
    """Return the pose a share of the way from one to another."""
    if share in (0, 1):
        return end if share else start
    turn = Rotation.from_matrix(end[:3, :3] @ start[:3, :3].T).as_rotvec()
    pose = start + share * (end - start)
    pose[:3, :3] = Rotation.from_rotvec(share * turn).as_matrix() @ start[:3, :3]
    return np.asarray(pose)


class _Compartment(NamedTuple):
    """A part of the head that moves, precesses or settles in its own way."""

    head: Head
    motion_share: float
    """The share of the head's motion that it makes."""
    is_fat: bool = False
    is_transient: bool = False
    """Whether it fades as the signal approaches its steady state."""


class _Placed(NamedTuple):
    """A compartment's signals, with its pose and the factor on its signal at one time."""

    volume: VolumeSignal
    slice: SliceSignal | None
    pose: Array
    gain: Array | float


class Compartments:
    """A head's signal as the sum over its compartments: water and fat, head and neck, and the transient.

    Each method gives complex64, (coils, samples). `fat` has the phase factor of fat at each sample.
    """

    def __init__(
        self,
        head: Head,
        coils: CoilArray,
        effects: Effects,
        radius_per_m: float,
        thickness_mm: float | None,
        *,
        off_resonant: bool = False,
    ) -> None:
        """Without a slice thickness there are no slice signals."""
        self._effects = effects
        self._signals = [
            (
                compartment,
                VolumeSignal(compartment.head, coils, radius_per_m, off_resonant=off_resonant),
                SliceSignal(compartment.head, coils, thickness_mm) if thickness_mm else None,
            )
            for compartment in _compartments(head, effects)
        ]

    def volume(
        self,
        k_per_m: Array,
        geometry: Array,
        pose: Array,
        next_pose: Array,
        time_s: float,
        field: Field | None = None,
        fat: Array | None = None,
    ) -> Array:
        """Return a navigator's signal, with any motion during it spread evenly about `pose`."""
        stages = _STAGES if self._effects.within_shot and not np.array_equal(pose, next_pose) else 1
        pieces = []
        for stage, part in enumerate(np.array_split(np.arange(len(k_per_m)), stages)):
            k, during = k_per_m[part], field and (field[0], field[1][part])
            now = between(pose, next_pose, self._effects.within_shot * ((stage + 0.5) / stages - 0.5))
            placed = self._at(now, time_s, None if fat is None else fat[part])
            pieces.append(
                sum(each.gain * each.volume.sample(k, geometry, each.pose, during) for each in placed)
            )
        return np.hstack(pieces)

    def slice(
        self,
        k_per_m: Array,
        geometry: Array,
        pose: Array,
        time_s: float,
        bold: Gain,
        field: Field | None = None,
        fat: Array | None = None,
    ) -> Array:
        """Return the signal of a 2-D readout of the slice at `geometry`."""
        return np.asarray(
            sum(
                each.gain * each.slice.sample(k_per_m, geometry, each.pose, bold, field)
                for each in self._at(pose, time_s, fat)
                if each.slice
            )
        )

    def slab(
        self,
        k_per_m: Array,
        geometry: Array,
        pose: Array,
        time_s: float,
        bold: Gain,
        field: Field | None,
        fat: Array,
        slab: Slab | None,
    ) -> Array:
        """Return the signal of a 3-D readout of a slab, or of the whole head if there is none."""
        return np.asarray(
            sum(
                gain * volume.sample(k_per_m, geometry, at, field, volume.excited(slab, geometry, at, bold))
                for volume, _, at, gain in self._at(pose, time_s, fat)
            )
        )

    def _at(self, pose: Array, time_s: float, fat: Array | None) -> Iterator[_Placed]:
        for compartment, volume, section in self._signals:
            size = self._effects.unsettled(time_s) if compartment.is_transient else 1.0
            if size > 1e-5:
                gain = size * fat if compartment.is_fat and fat is not None else size
                yield _Placed(volume, section, between(np.eye(4), pose, compartment.motion_share), gain)


def _compartments(head: Head, effects: Effects) -> Iterator[_Compartment]:
    parts = [(head.density, 1.0)]
    if effects.neck_share:
        height = head.positions_mm()[..., 2]
        cut = np.quantile(height, effects.neck_share, weights=head.density, method="inverted_cdf")
        parts = [(head.density * (height >= cut), 1.0), (head.density * (height < cut), effects.neck_follows)]
    fat = effects.fat * _scalp(head) if effects.fat else 0.0
    for density, motion_share in parts:
        yield _Compartment(Head(density * (1 - fat), head.affine), motion_share)
        if effects.fat:
            yield _Compartment(Head(density * fat, head.affine), motion_share, is_fat=True)
        if effects.settling_s:
            # Tissue that ends up dark has lost the most, so the contrast changes and not just the level.
            lost = density * (1.2 - density / head.density.max())
            yield _Compartment(Head(lost, head.affine), motion_share, is_transient=True)


def _scalp(head: Head) -> Array:
    """Return a mask that falls from 1 in the head's outer layer to 0 below it."""
    solid = binary_fill_holes(np.pad(head.density > 0.08 * head.density.max(), 1))
    voxel_mm = np.linalg.norm(head.affine[:3, :3], axis=0)
    depth_mm = distance_transform_edt(solid, voxel_mm)[1:-1, 1:-1, 1:-1]
    return np.asarray(np.clip(0.5 + (_SCALP_MM - depth_mm) / 2, 0, 1), np.float32)
