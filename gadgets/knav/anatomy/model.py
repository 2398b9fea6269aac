"""An anatomical image as maps from which a blurred image of any other contrast is a linear combination.

A map is the share of each voxel that has one range of intensity at one range of depth. Depth tells apart what
is equally bright, such as bone and CSF. Shells around the head stand for whatever has been stripped from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from knav.arrays import Array
from knav.errors import InputError
from knav.volume import Volume

# All are chosen, on Colin27 and the simulator's head.
FINE_MM, COARSE_MM = 3.0, 7.0
"""The standard deviations of the blur at which images are compared."""
_VOXEL_MM, _MARGIN_MM, _HEIGHT_MM = 2.0, 24.0, 170.0
_INTENSITIES = (0.0, 0.35, 0.7, 1.0, 1.3, 2.0)
"""The knots of the ranges of intensity, as multiples of the tissue's median."""
_DEPTHS_MM, _SHELLS_MM = (3.0, 10.0, 20.0), (0.0, 5.0, 11.0, 18.0)
_SHADING_MM = 30.0
_CAP_MM = 90.0
_HEAD_LITRES = (0.3, 9.0)
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class TissueMaps:
    """The maps at one blur, on a grid along the patient's axes."""

    values: Array
    """Float32, (x, y, z, maps)."""
    weight: Volume
    """1 in and around the cranium; 0 at the face and neck, which are not rigid, and beyond the image."""
    inside: Volume
    """The share of each voxel that is in the head."""
    blur_mm: float

    def corners(self, points_mm: Array) -> tuple[Array, Array, Array]:
        """The flat indices, (8, points), weights and gradient weights of trilinear interpolation."""
        shape = np.array(self.values.shape[:3])
        at = np.clip(self.weight.indices(points_mm), 0, shape - 1.001)
        low = at.astype(int)
        share = (at - low).astype(np.float32).T
        x, y, z = (np.stack([1 - share[axis], share[axis]])[_CORNERS[:, axis]] for axis in range(3))
        slopes = (2 * _CORNERS.T[..., None] - 1).astype(np.float32) / float(self.weight.voxel_mm[0])
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        return low @ strides + (_CORNERS @ strides)[:, None], x * y * z, slopes * [y * z, x * z, x * y]


@dataclass(frozen=True, eq=False)
class HeadModel:
    """An anatomical image, prepared for registration to an image of any contrast."""

    fine: TissueMaps
    coarse: TissueMaps
    cap_mm: Array
    """The `cap_centre` of the head, from which registration starts."""
    image: Volume
    """The head, on a 2 mm grid along the patient's axes."""
    litres: float
    brain: Volume
    """A rough mask of the brain, on the grid of `image`. It is the whole head if no brain stands out."""


def head_model(image: Volume) -> HeadModel:
    """Model an image. If it shows no head, InputError has a phrase that follows the image's name."""
    grid, known = _upright(image)
    tissue = foreground(grid.data)
    head = _filled_head(tissue)
    litres = head.sum() * _VOXEL_MM**3 / 1e6
    if not _HEAD_LITRES[0] < litres < _HEAD_LITRES[1]:
        raise InputError(
            f"shows no head, but an object of {litres:.2g} litres; check its voxel size and unit"
        )
    intensity = _without_shading(grid.data, tissue & head)
    depth_mm = ndimage.distance_transform_edt(head | ~known, _VOXEL_MM).astype(np.float32)
    away_mm = ndimage.distance_transform_edt(~head, _VOXEL_MM).astype(np.float32)
    cap_mm = cap_centre(Volume(head, grid.affine))

    brain = _brain(intensity, depth_mm)
    layers = [brain, *((head & ~brain) * layer for layer in _hats(depth_mm, _DEPTHS_MM))]
    maps = [layer * share for share in _hats(intensity, _INTENSITIES) for layer in layers]
    maps += [~head * shell for shell in _hats(away_mm, _SHELLS_MM)]
    _, y, z = np.ix_(
        *(grid.affine[a, 3] - cap_mm[a] + _VOXEL_MM * np.arange(n) for a, n in enumerate(head.shape))
    )
    cranium = (z > -105) & (z > -95 - 0.3 * y) & ndimage.minimum_filter(known | (away_mm > 8), 5)

    def at(blur_mm: float, step_mm: float, reach_mm: float) -> TissueMaps:
        affine = grid.affine @ np.diag([step_mm / _VOXEL_MM] * 3 + [1])
        weight = _blurred(cranium & (away_mm <= reach_mm), step_mm, _VOXEL_MM)
        return TissueMaps(
            np.stack([_blurred(each, step_mm, blur_mm) for each in maps], axis=-1),
            Volume(weight, affine),
            Volume(_blurred(head, step_mm, blur_mm), affine),
            blur_mm,
        )

    fine, coarse = at(FINE_MM, 3.0, 6.0), at(COARSE_MM, 5.0, 16.0)
    mask = Volume(brain if brain.any() else head, grid.affine)
    return HeadModel(fine, coarse, cap_mm, grid, float(litres), mask)


def foreground(data: Array) -> Array:
    """The mask of the tissue that gives signal."""
    bright = data[data > data.mean()]
    return np.asarray(data > 0.3 * np.median(bright)) if len(bright) else np.zeros(data.shape, bool)


def cap_centre(mask: Volume) -> Array:
    """The centroid of the top of a head, which does not depend on how much neck an image has."""
    points_mm = mask.positions_mm(np.argwhere(mask.data))
    return np.asarray(points_mm[points_mm[:, 2] > np.quantile(points_mm[:, 2], 0.998) - _CAP_MM].mean(axis=0))


def _upright(image: Volume) -> tuple[Volume, Array]:
    """The head on a grid along the patient's axes, and where the image reaches on that."""
    data = np.maximum(np.nan_to_num(image.data.astype(np.float32), posinf=0, neginf=0), 0)
    widths = np.sqrt(np.maximum((_VOXEL_MM / image.voxel_mm) ** 2 - 1, 0) / 12)
    data = ndimage.gaussian_filter(data, widths, truncate=2.5)
    steps = np.maximum(4 // image.voxel_mm, 1).astype(int)
    tissue = ndimage.binary_opening(foreground(data[:: steps[0], :: steps[1], :: steps[2]]))
    if not tissue.any():
        raise InputError("shows no head: it has no solid object that is brighter than its background")
    points_mm = image.positions_mm(np.argwhere(_largest(tissue)) * steps)
    points_mm = points_mm[points_mm[:, 2] > points_mm[:, 2].max() - _HEIGHT_MM]
    if (size_mm := np.ptp(points_mm, axis=0).max()) > 400:
        raise InputError(
            f"shows no head, but an object {size_mm:.0f} mm across; check its voxel size and unit"
        )
    # Scalp that the skull sets apart may be missing from those points.
    low_mm, high_mm = points_mm.min(axis=0) - _MARGIN_MM - 10, points_mm.max(axis=0) + _MARGIN_MM + 10
    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = low_mm
    shape = tuple(np.ceil((high_mm - low_mm) / _VOXEL_MM).astype(int))
    grid = ndimage.affine_transform(data, np.linalg.inv(image.affine) @ affine, 0, shape, order=1, cval=-1)
    return Volume(np.maximum(grid, 0), affine), grid >= 0


def _filled_head(tissue: Array) -> Array:
    """The head with its inside filled, plane by plane, since an image may cut through the neck."""
    closed = ndimage.minimum_filter(ndimage.maximum_filter(ndimage.binary_opening(tissue), 3), 3)
    closed |= tissue & ndimage.maximum_filter(closed, 7)
    closed = _largest(ndimage.minimum_filter(ndimage.maximum_filter(closed, 7), 7))
    in_plane = np.pad(ndimage.generate_binary_structure(2, 1)[:, :, None], ((0, 0), (0, 0), (1, 1)))
    air = ndimage.label(~closed, in_plane)[0]
    return np.asarray(air != air[:1, :1])


def _brain(intensity: Array, depth_mm: Array) -> Array:
    """A rough mask of the brain and its CSF: the largest thick, bright body below the scalp."""
    core = _largest(ndimage.binary_erosion((intensity > 0.65) & (depth_mm > 8), iterations=3))
    closed = ndimage.minimum_filter(ndimage.maximum_filter(core, 7), 7)
    return np.asarray(ndimage.binary_dilation(closed, iterations=4) & (depth_mm > 0))


def _largest(mask: Array) -> Array:
    labels, count = ndimage.label(mask)
    return np.asarray(labels == 1 + np.bincount(labels.ravel())[1:].argmax()) if count else mask


def _without_shading(data: Array, tissue: Array) -> Array:
    """Divide by the local mean of the tissue."""
    total, count = (_blurred(each, _VOXEL_MM, _SHADING_MM) for each in (data * tissue, tissue))
    return np.asarray(data * (count + 1e-6) / (total + 1e-6 * float(np.median(data[tissue]))), np.float32)


def _hats(values: Array, knots: tuple[float, ...]) -> Iterator[Array]:
    """Linear B-splines, which sum to 1."""
    place = np.interp(values, knots, np.arange(len(knots))).astype(np.float32)
    return (np.maximum(1 - np.abs(place - index), 0) for index in range(len(knots)))


def _blurred(data: Array, step_mm: float, blur_mm: float) -> Array:
    """Blur with a Gaussian, and resample onto a grid of another step."""
    data = data.astype(np.float32, copy=False)
    for _ in range(3):
        old_mm = _VOXEL_MM * np.arange(data.shape[0])
        apart = (old_mm[:, None] - np.arange(0, old_mm[-1] + 1e-6, step_mm)) / blur_mm
        taps = np.exp(-0.5 * apart**2) * (np.abs(apart) < 5)
        data = np.tensordot(data, (taps / taps.sum(axis=0)).astype(np.float32), (0, 0))
    return data
