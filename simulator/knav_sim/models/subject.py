"""The person in the scanner: a head, and the parts of it that behave in their own way."""

from collections.abc import Iterator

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
    """The pose a share of the way from one to another."""
    turn = Rotation.from_matrix(end[:3, :3] @ start[:3, :3].T).as_rotvec()
    pose = start + share * (end - start)
    pose[:3, :3] = Rotation.from_rotvec(share * turn).as_matrix() @ start[:3, :3]
    return np.asarray(pose)


class Subject:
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
        self._bodies = [
            (
                VolumeSignal(body, coils, radius_per_m, off_resonant=off_resonant),
                SliceSignal(body, coils, thickness_mm) if thickness_mm else None,
                follows,
                fades,
                is_fat,
            )
            for body, follows, fades, is_fat in _bodies(head, effects)
        ]

    def volume(
        self,
        k_per_m: Array,
        frame: Array,
        pose: Array,
        next_pose: Array,
        time_s: float,
        field: Field | None = None,
        fat: Array | None = None,
    ) -> Array:
        """A navigator's signal, (coils, samples), with any motion during it spread evenly about `pose`.

        `fat`: the phase factor of fat at each sample.
        """
        stages = _STAGES if self._effects.within_shot and not np.array_equal(pose, next_pose) else 1
        pieces = []
        for stage, part in enumerate(np.array_split(np.arange(len(k_per_m)), stages)):
            k, during = k_per_m[part], field and (field[0], field[1][part])
            now = between(pose, next_pose, self._effects.within_shot * ((stage + 0.5) / stages - 0.5))
            bodies = self._at(now, time_s, None if fat is None else fat[part])
            pieces.append(sum(size * body.sample(k, frame, at, during) for body, _, at, size in bodies))
        return np.hstack(pieces)

    def slice(
        self,
        k_per_m: Array,
        frame: Array,
        pose: Array,
        time_s: float,
        active: Gain,
        field: Field | None = None,
        fat: Array | None = None,
    ) -> Array:
        parts = self._at(pose, time_s, fat)
        return np.asarray(
            sum(size * body.sample(k_per_m, frame, at, active, field) for _, body, at, size in parts if body)
        )

    def slab(
        self,
        k_per_m: Array,
        frame: Array,
        pose: Array,
        time_s: float,
        active: Gain,
        field: Field | None,
        fat: Array,
        slab: Slab | None,
    ) -> Array:
        """As `slice`, for a 3-D readout."""
        return np.asarray(
            sum(
                size * body.sample(k_per_m, frame, at, field, body.excited(slab, frame, at, active))
                for body, _, at, size in self._at(pose, time_s, fat)
            )
        )

    def _at(
        self, pose: Array, time_s: float, fat: Array | None
    ) -> Iterator[tuple[VolumeSignal, SliceSignal | None, Array, Array | float]]:
        for volume, section, follows, fades, is_fat in self._bodies:
            size = self._effects.unsettled(time_s) if fades else 1.0
            if size > 1e-5:
                yield (
                    volume,
                    section,
                    between(np.eye(4), pose, follows),
                    size * fat if is_fat and fat is not None else size,
                )


def _bodies(head: Head, effects: Effects) -> Iterator[tuple[Head, float, bool, bool]]:
    """Each part; the share of the head's motion that it makes; whether it fades as the signal settles;
    whether it is fat."""
    parts = [(head.density, 1.0)]
    if effects.neck_share:
        height = head.positions_mm()[..., 2]
        cut = np.quantile(height, effects.neck_share, weights=head.density, method="inverted_cdf")
        parts = [(head.density * (height >= cut), 1.0), (head.density * (height < cut), effects.neck_follows)]
    fat = effects.fat * _scalp(head) if effects.fat else 0.0
    for density, follows in parts:
        yield Head(density * (1 - fat), head.affine), follows, False, False
        if effects.fat:
            yield Head(density * fat, head.affine), follows, False, True
        if effects.settling_s:
            # Tissue that ends up dark has lost the most, so the contrast changes and not just the level.
            yield Head(density * (1.2 - density / head.density.max()), head.affine), follows, True, False


def _scalp(head: Head) -> Array:
    """From 1 in the head's outer layer to 0 below it."""
    solid = binary_fill_holes(np.pad(head.density > 0.08 * head.density.max(), 1))
    voxel_mm = np.linalg.norm(head.affine[:3, :3], axis=0)
    depth_mm = distance_transform_edt(solid, voxel_mm)[1:-1, 1:-1, 1:-1]
    return np.asarray(np.clip(0.5 + (_SCALP_MM - depth_mm) / 2, 0, 1), np.float32)
