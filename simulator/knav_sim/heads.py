"""Heads: a built-in one made of ellipsoids, that one with a measured brain, or any NIfTI volume."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import scipy.ndimage
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.errors import InputError

_TISSUE_PPM = -9.4
# Added density; centre and half axes (LPS, mm); tilt as a rotation vector (degrees).
_SINUS = (-0.50, (3, -56, -52), (17, 19, 11), (0, 12, 0))
_SKULL = (-0.75, (0.5, 1, 10), (70, 89, 75), (8, 0, 2))
_ELLIPSOIDS = [
    (0.90, (0, 0, 8), (76, 96, 84), (8, 0, 2)),  # scalp
    _SKULL,
    (0.45, (1, 2, 13), (65, 83, 67), (8, 1, 3)),  # grey matter
    (0.20, (30, 2, 26), (25, 62, 38), (5, -8, -4)),  # white matter
    (0.20, (-28, 5, 24), (26, 65, 36), (9, 10, 6)),
    (-0.55, (11, 2, 18), (6, 27, 10), (12, 0, -12)),  # ventricles
    (-0.55, (-10, 5, 17), (5, 23, 8), (16, 0, 15)),
    (0.15, (2, 50, -30), (42, 23, 17), (-12, 3, 0)),  # cerebellum
    (0.55, (1, -48, -56), (50, 40, 36), (-20, 0, 3)),  # face
    (0.50, (-1, 22, -72), (48, 47, 34), (10, 0, 0)),  # neck
    (0.60, (2, -94, -38), (11, 15, 23), (-22, 0, 5)),  # nose
    (0.35, (31, -70, -18), (12, 12, 12), (0, 0, 0)),  # eyes
    (0.35, (-32, -69, -19), (12, 12, 12), (0, 0, 0)),
    _SINUS,
    (0.50, (78, 8, -14), (5, 15, 24), (0, 8, -15)),  # ears
    (0.50, (-77, 11, -16), (5, 14, 23), (0, -6, 18)),
    (0.35, (38, -30, 38), (13, 9, 11), (0, 30, 40)),  # a lesion, on one side only
]
EXAMPLE_BRAIN = Path(nibabel.__file__).parent / "tests" / "data" / "example4d.nii.gz"
"""A measured EPI of 53 mm of a brain, which NiBabel installs as its example (MIT licence)."""
_BRAIN_DENSITY, _SCALP_SHARE = 0.65, 0.3
_BLEND_MM = 6.0


@dataclass(frozen=True, eq=False)
class Head:
    """Spin density on a grid; `affine` takes voxel indices to patient coordinates (LPS, mm)."""

    density: Array
    affine: Array

    def positions_mm(self) -> Array:
        """Return the voxels' centres, (*shape, 3)."""
        indices = np.moveaxis(np.indices(self.density.shape), 0, -1)
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    @property
    def voxel_mm3(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    def on_grid(self, affine: Array, shape: Sequence[int]) -> Array:
        """Return the density on another grid, smoothed where that is coarser."""
        steps = np.linalg.inv(self.affine) @ affine
        widths = np.sqrt(np.maximum(np.sum(steps[:3, :3] ** 2, axis=1) - 1, 0) / 12)
        smooth = scipy.ndimage.gaussian_filter(self.density.astype(np.float32), widths)
        return np.asarray(
            scipy.ndimage.affine_transform(smooth, steps, output_shape=shape, order=1, mode="grid-constant")
        )

    def coarse(self, keep_per_mm: float, stop_per_mm: float) -> "Head":
        """Return the same head on a coarser grid.

        It is unchanged up to one spatial frequency, and empty above another.
        """
        density, affine = self.density, self.affine.copy()
        for axis in range(3):
            voxel = float(np.linalg.norm(affine[:3, axis]))
            step = 1 / (keep_per_mm + stop_per_mm)
            if step <= voxel:
                continue
            old = np.arange(density.shape[axis]) * voxel
            new = np.arange(-3 * step, old[-1] + 3.5 * step, step)
            distance = new[:, None] - old
            # The impulse response of a raised-cosine low-pass.
            roll = distance * (stop_per_mm - keep_per_mm)
            taps = np.sinc(distance / step) * (np.sinc(roll + 0.5) + np.sinc(roll - 0.5)) * np.pi / 4
            taps = (taps * voxel / step).astype(np.float32)
            density = np.moveaxis(np.tensordot(taps, density, (1, axis)), 0, axis)
            affine[:3, 3] += affine[:3, axis] * new[0] / voxel
            affine[:3, axis] *= step / voxel
        return Head(np.ascontiguousarray(density), affine)


@cache
def builtin_head() -> Head:
    """Return an asymmetric head of ellipsoids, drawn at 2 mm with smooth edges."""
    return _drawn(_ELLIPSOIDS)


def head_with_example_brain() -> Head:
    """Return the built-in head with `EXAMPLE_BRAIN` across the middle of its skull, in axial slices.

    The ellipsoids go on above and below it. The scalp and the face are dimmer, as with fat suppression.
    """
    drawn, cavity = builtin_head(), _drawn([(1.0, *_SKULL[1:])]).density
    image = nibabel.Nifti1Image.from_filename(EXAMPLE_BRAIN)
    measured = image.get_fdata(dtype=np.float32).mean(axis=3)
    measured *= _BRAIN_DENSITY / np.median(measured[measured > 0])
    # Its voxels run to the left, to the front and up.
    affine = np.diag([*np.multiply(image.header["pixdim"][1:4], [1, -1, 1]), 1.0])
    corners = np.argwhere(measured > _BRAIN_DENSITY / 2)
    affine[:3, 3] = _SKULL[1] - affine[:3, :3] @ (corners.min(axis=0) + corners.max(axis=0)) / 2
    brain = Head(measured, affine).on_grid(drawn.affine, drawn.density.shape)
    heights_mm = drawn.affine[2, 3] + drawn.affine[2, 2] * np.arange(drawn.density.shape[2])
    depth_mm = affine[2, 2] * (measured.shape[2] - 1) / 2 - np.abs(heights_mm - _SKULL[1][2])
    share = np.clip(depth_mm / _BLEND_MM, 0, 1).astype(np.float32)
    inside = share * brain + (1 - share) * drawn.density
    return Head(cavity * inside + (1 - cavity) * _SCALP_SHARE * drawn.density, drawn.affine)


def builtin_susceptibility() -> Head:
    """Return the built-in head's susceptibility in ppm above air's.

    All of it is tissue, but for its sinus.
    """
    outside = _drawn([(1.0, *each[1:]) for each in _ELLIPSOIDS if each[0] > 0])
    sinus = _drawn([(1.0, *_SINUS[1:])])
    return Head(_TISSUE_PPM * (np.minimum(outside.density, 1) - sinus.density), outside.affine)


def _drawn(ellipsoids: Sequence[tuple[float, Sequence[float], Sequence[float], Sequence[float]]]) -> Head:
    step = 2.0
    axes = [np.arange(-half, half + 1, step, dtype=np.float32) for half in (88, 114, 110)]
    density = np.zeros([len(axis) for axis in axes], np.float32)
    for value, centre, half_axes, tilt in ellipsoids:
        box = [np.abs(axis - c) < max(half_axes) + step for axis, c in zip(axes, centre, strict=True)]
        x, y, z = np.ix_(*(axis[inside] - c for axis, inside, c in zip(axes, box, centre, strict=True)))
        turn = Rotation.from_rotvec(tilt, degrees=True).as_matrix().astype(np.float32)
        unit = [(x * turn[0, i] + y * turn[1, i] + z * turn[2, i]) / half_axes[i] for i in range(3)]
        level = np.sqrt(sum(u**2 for u in unit))
        slope = np.sqrt(sum((u / half) ** 2 for u, half in zip(unit, half_axes, strict=True)))
        depth_mm = (1 - level) * (level + 1e-6) / (slope + 1e-9)
        density[np.ix_(*box)] += value * np.clip(0.5 + depth_mm / step, 0, 1)
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = [axis[0] for axis in axes]
    return Head(np.maximum(density, 0), affine)


def load_head(path: Path) -> Head:
    """Read a NIfTI volume, oriented by its affine, and put its centre of mass at the isocentre."""
    volume = _read(path)
    if not volume.density.max() > 0:
        raise InputError(f"{path}: the volume has no value above zero")
    density, affine = np.maximum(volume.density / volume.density.max(), 0), volume.affine
    affine[:3, 3] = -affine[:3, :3] @ scipy.ndimage.center_of_mass(density)
    return Head(density, affine)


def load_beside(path: Path, head: Path | None) -> Head:
    """Read another volume in the coordinates of a head's file, and move it as that head is moved."""
    volume = _read(path)
    if head:
        volume.affine[:3, 3] += (load_head(head).affine - _read(head).affine)[:3, 3]
    return volume


def save_volume(path: Path, volume: Head) -> None:
    """Write a volume as NIfTI, where it lies in the scanner."""
    if path.exists() or not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path}: must be a new file that ends in .nii or .nii.gz")
    try:
        nibabel.save(nibabel.Nifti1Image(volume.density, np.diag([-1, -1, 1, 1]) @ volume.affine), path)  # type: ignore[no-untyped-call]
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def _read(path: Path) -> Head:
    try:
        image = nibabel.squeeze_image(nibabel.load(path))  # type: ignore[no-untyped-call]
        density = np.nan_to_num(image.get_fdata(dtype=np.float32), posinf=0, neginf=0)
    except (OSError, EOFError, ValueError, ImageFileError, HeaderDataError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as a NIfTI volume ({error})") from None
    if density.ndim != 3 or min(density.shape) < 2:
        raise InputError(f"{path}: a head must be one 3-D volume, but its shape is {density.shape}")
    unit = image.header.get_xyzt_units()[0] if hasattr(image.header, "get_xyzt_units") else "mm"
    to_mm = {"meter": 1000.0, "micron": 0.001}.get(unit, 1.0)
    affine = np.diag([-to_mm, -to_mm, to_mm, 1]) @ image.affine
    size_mm = max(np.linalg.norm(affine[:3, :3], axis=0) * density.shape)
    if not 20 <= size_mm <= 600:
        raise InputError(f"{path}: the volume is {size_mm:.3g} mm across; check its voxel size and unit")
    return Head(density, affine)
