"""Retrospective motion correction of volumes, and of a diffusion scan's b-vectors, from the head's poses."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import affine_transform, map_coordinates

from knav.acquisition.followed import FollowedMotion
from knav.arrays import Array
from knav.chain import Gadget
from knav.geometry import Pose, mean_pose
from knav.stream import PoseResult, Readout, Result
from knav.volumes.stacking import CollectedVolume, SliceLayout

_MAX_POSES = 10_000
"""The number of navigators that are remembered. This bounds the memory."""
_NEGLIGIBLE_VOXELS = 0.02
"""Motion up to this share of a voxel is not resampled. This is heuristic."""


class PoseHistory:
    """The navigators' poses by time: an image may come long after it was acquired."""

    def __init__(self) -> None:
        self._poses: deque[tuple[float, Pose]] = deque([(-np.inf, Pose())], maxlen=_MAX_POSES)
        self._followed = FollowedMotion()

    @property
    def followed(self) -> Pose:
        """The motion that the scanner has followed, as the navigators' geometry shows it."""
        return self._followed.pose

    @property
    def has_navigators(self) -> bool:
        return len(self._poses) > 1

    def add(self, time_s: float, pose: Pose) -> None:
        self._poses.append((time_s, pose))

    def add_readout(self, readout: Readout) -> None:
        """Take a readout of any role."""
        self._followed.add(readout)

    def nearest(self, time_s: float | None) -> Pose:
        """The pose nearest in time; without a time, the latest."""
        best, least_s = self._poses[-1][1], np.inf
        if time_s is None:
            return best
        for when_s, pose in reversed(self._poses):
            if abs(when_s - time_s) > least_s:
                break
            if abs(when_s - time_s) < least_s:
                best, least_s = pose, abs(when_s - time_s)
        return best


class PosedImagesGadget(Gadget):
    """A gadget that needs the head's pose at the time of each image. It goes after the `MotionGadget`."""

    def __init__(self) -> None:
        self._poses = PoseHistory()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        """Learn from the navigators' geometry what the scanner has followed."""
        self._poses.add_readout(readout)
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        """Keep each pose with its time."""
        if isinstance(result, PoseResult):
            self._poses.add(result.time_s, result.pose)
        return ()


class VolumeMotion(NamedTuple):
    """How the head lay while a volume was acquired."""

    residual: Pose
    """What the scanner did not follow: from the planned volume, on the head, to the volume as played."""
    spread_mm: float
    """The most by which a slice's own residual differs from that, at the volume's faces."""
    head_poses: Sequence[Pose]
    """The head's pose at each slice."""


class Realigner:
    """Brings volumes onto the planned grid, with the head in its reference pose."""

    def __init__(self, first: CollectedVolume, followed: Pose) -> None:
        """`followed` is the motion that the scanner had followed by the first volume's last image."""
        self.layout = layout = SliceLayout(first)
        played, _ = layout.geometries(first)[layout.order.index(next(reversed(first.images)))]
        self.planned = followed.inverse() @ played
        """The map from the planned volume's read, phase and slice coordinates to the patient's."""
        self._faces_mm = np.diag(layout.voxels_to_mm[:3, 3])

    def motion(self, stack: CollectedVolume, *, has_poses: bool) -> VolumeMotion:
        """A volume's motion. Without poses, the scanner's geometry is taken to follow the head."""
        geometries = self.layout.geometries(stack)
        residuals = (
            [played.inverse() @ head @ self.planned for played, head in geometries] if has_poses else [Pose()]
        )
        mean, faces = mean_pose(residuals), self._faces_mm
        spread_mm = max(np.abs(each.apply(faces) - mean.apply(faces)).max() for each in residuals)
        return VolumeMotion(mean, spread_mm, [head for _, head in geometries])

    def resample(self, volume: Array, motion: VolumeMotion) -> Array:
        """Resample a volume trilinearly onto the planned grid."""
        moved_mm = np.abs(motion.residual.apply(self._faces_mm) - self._faces_mm).max()
        if not moved_mm > _NEGLIGIBLE_VOXELS * self.layout.voxel_mm.min():
            return volume
        return np.asarray(affine_transform(volume, self._in_voxels(motion), order=1, mode="nearest"))

    def interpolate(self, volume: Array, coefficients: Array, motion: VolumeMotion, voxels: Array) -> Array:
        """A volume's cubic spline at voxels of the planned grid, (3, ...); NaN beside a voxel that is."""
        at = np.clip(self._played(motion, voxels).T, 0, np.array(volume.shape) - 1).T
        values = map_coordinates(coefficients, at, np.float32, mode="mirror", prefilter=False)
        if not (is_known := np.isfinite(volume)).all():
            values[map_coordinates(~is_known, at, np.float32, 1) > _NEGLIGIBLE_VOXELS] = np.nan
        return np.asarray(values)

    def beyond_mm(self, motion: VolumeMotion, voxels: Array) -> Array:
        """How far voxels of the planned grid lay beyond the middle of the outer slices."""
        planes = self._played(motion, voxels)[2]
        return np.asarray(np.maximum(-planes, planes + 1 - self.layout.shape[2]) * self.layout.voxel_mm[2])

    def _in_voxels(self, motion: VolumeMotion) -> Array:
        voxels_to_mm = self.layout.voxels_to_mm
        return np.asarray(np.linalg.inv(voxels_to_mm) @ motion.residual.matrix @ voxels_to_mm)

    def _played(self, motion: VolumeMotion, voxels: Array) -> Array:
        """Where voxels of the planned grid lay in the volume as it was played."""
        matrix = self._in_voxels(motion)
        return np.asarray((voxels.T @ matrix[:3, :3].T + matrix[:3, 3]).T)

    def rotate_bvec(
        self, bvec: Array, motion: VolumeMotion, *, in_image_axes: bool, gradients_follow: bool
    ) -> Array:
        """The direction along which the head, in its reference pose, was encoded."""
        planned = self.planned.rotation
        if gradients_follow:
            rotation = motion.residual.rotation.T
        else:
            rotation = planned.T @ mean_pose(motion.head_poses).rotation.T @ planned
        axes = np.eye(3) if in_image_axes else planned
        return np.asarray(axes @ rotation @ axes.T @ bvec)
