"""From a T1-weighted head to the tissues of a whole person, with a jaw, a neck and shoulders."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import scipy.ndimage as ndimage

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.heads import Head

VOXEL_MM = 2.0
_LOW_MM, _SHAPE = np.array([-207.0, -127.0, -271.0]), (208, 128, 192)


class Tissue(IntEnum):
    """The tissue classes, which index the tables below."""

    AIR = 0
    MUSCLE = 1
    FAT = 2
    BONE = 3
    CSF = 4
    GREY = 5
    WHITE = 6


# By tissue: proton density, T1 and T2* at 3 T (s), and susceptibility above air's (ppm).
DENSITY, T1_S, T2_STAR_S, SUSCEPTIBILITY_PPM = np.array(
    [
        [0.0, 1.0, 0.01, 0.0],
        [0.7, 1.4, 0.022, -9.4],
        [0.9, 0.38, 0.015, -8.8],
        [0.1, 0.6, 0.004, -11.4],
        [1.0, 4.0, 0.15, -9.4],
        [0.82, 1.35, 0.055, -9.38],
        [0.69, 0.85, 0.048, -9.43],
    ],
    np.float32,
).T


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A body's tissue classes, proton density and brain mask.

    The grid has steps of `VOXEL_MM` along the patient's axes.
    """

    tissues: Array
    density: Array
    brain: Array

    @staticmethod
    def axes_mm() -> tuple[Array, ...]:
        """Return the voxels' x, y and z, ready to broadcast."""
        return np.ix_(
            *(
                (low + VOXEL_MM * np.arange(n)).astype(np.float32)
                for low, n in zip(_LOW_MM, _SHAPE, strict=True)
            )
        )


def anatomy_of(head: Head) -> Anatomy:
    """Segment a head by brightness and depth, and put it on a body of ellipsoids."""
    image = _resampled(head)
    image /= np.median(image[image > 0.25 * np.quantile(image[image > 0], 0.95)])
    own = _solid(image)
    solid, airways, bones = _with_body(own)
    # Below the grid the torso goes on, so the cut is no surface.
    depth_mm = VOXEL_MM * ndimage.distance_transform_edt(solid).astype(np.float32)
    brain = _brain(image, depth_mm)

    tissues = np.where(solid, Tissue.MUSCLE, Tissue.AIR).astype(np.uint8)
    tissues[(own & (image < 0.45) & (depth_mm > 4)) | (bones & solid & ~own)] = Tissue.BONE
    hollow = ndimage.binary_opening(own & (image < 0.2) & (depth_mm > 10), iterations=2)
    tissues[(hollow | (airways & ~own)) & ~brain] = Tissue.AIR
    soft = tissues == Tissue.MUSCLE
    x, y, z = Anatomy.axes_mm()
    layer_mm = 7.5 + 1.5 * np.sin(x / 23 + 1) * np.cos(y / 31) + np.clip(-z / 40, 0, 3)
    tissues[soft & (((depth_mm > VOXEL_MM) & (depth_mm < layer_mm)) | (own & (image > 1.5)))] = Tissue.FAT
    level = float(np.median(image[brain]))
    tissues[brain] = np.array([Tissue.CSF, Tissue.GREY, Tissue.WHITE])[
        np.digitize(image[brain], [0.6 * level, 1.08 * level])
    ]
    texture = np.where(own & ~brain, np.clip(image, 0.5, 1.5) ** 0.3, 1)
    return Anatomy(tissues, (DENSITY[tissues] * texture).astype(np.float32), brain)


def _resampled(head: Head) -> Array:
    affine = np.diag([VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = _LOW_MM
    return head.on_grid(affine, _SHAPE)


def _solid(image: Array) -> Array:
    """Return the head with its inside filled, slice by slice, since an image may cut through the neck."""
    inside = ndimage.binary_closing(_largest(ndimage.binary_opening(image > 0.25)), iterations=2)
    inside |= ndimage.binary_dilation(inside, iterations=3) & (image > 0.4)
    in_plane = ndimage.generate_binary_structure(2, 1)[:, :, None]
    return np.asarray(ndimage.binary_fill_holes(inside, np.pad(in_plane, ((0, 0), (0, 0), (1, 1)))))


def _with_body(head: Array) -> tuple[Array, Array, Array]:
    """Return masks of the head on a body, of that body's airways, and of its bones."""
    x, y, z = Anatomy.axes_mm()

    def ellipsoid(centre: tuple[float, float, float], half_axes: tuple[float, float, float]) -> Array:
        return np.asarray(
            sum(((a - c) / h) ** 2 for a, c, h in zip((x, y, z), centre, half_axes, strict=True)) < 1
        )

    neck = ellipsoid((0, 22, -170), (58, 60, 1000)) & (z < -55)
    jaw, shoulders = ellipsoid((1, -34, -88), (58, 56, 52)), ellipsoid((0, 25, -270), (200, 92, 95))
    body = head | neck | jaw | shoulders
    joined = ndimage.gaussian_filter(body[::2, ::2, ::2].astype(np.float32), 2.5, mode="nearest")
    body |= (ndimage.zoom(joined, 2, order=1, grid_mode=True, mode="nearest") > 0.42) & (z < -50)
    airways = ellipsoid((1, -42, -92), (17, 26, 6)) | (ellipsoid((0, -10, -170), (10, 8, 1000)) & (z < -70))
    spine = ellipsoid((0, 24, -170), (17, 15, 1000)) & (z % 19 < 13)
    mandible = ellipsoid((1, -34, -112), (42, 42, 16)) & ~ellipsoid((1, -26, -112), (33, 40, 40))
    return body, airways, spine | mandible


def _brain(image: Array, depth_mm: Array) -> Array:
    """Return the largest bright lump that the skull sets apart, with the fluid in and around it."""
    _, y, z = Anatomy.axes_mm()
    cranium = (depth_mm > 11) & (z > -45 - 0.3 * y)
    # The distance transforms are slow, and none reaches more than 8 voxels beyond the cranium.
    box = _bounding_box(cranium, margin=9)
    inside, image = cranium[box], image[box]
    core = ndimage.distance_transform_edt(inside & (image > 0.6) & (image < 1.9)) > 2.5
    if core.sum() * VOXEL_MM**3 < 1e5:
        raise InputError(
            "no brain shows in the head: the Bloch player needs a T1-weighted image with its scalp"
        )
    near = ndimage.distance_transform_edt(~_largest(core))
    lump = ndimage.distance_transform_edt(near < 8) > 4.5
    brain = np.zeros_like(cranium)
    brain[box] = ndimage.binary_fill_holes(lump) & inside
    return brain


def _bounding_box(mask: Array, margin: int) -> tuple[slice, ...]:
    """Return the slices that hold a mask with a margin in voxels, or the whole grid if it is empty."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8)) or [tuple(slice(0, n) for n in mask.shape)]
    return tuple(slice(max(0, along.start - margin), along.stop + margin) for along in box)


def _largest(mask: Array) -> Array:
    labels = ndimage.label(mask)[0]
    return np.asarray(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
