"""A volume from slices that each lay elsewhere in the head, and so may cross, overlap or leave gaps.

Each column of the volume's voxels pierces each slice once. That makes an interpolation within each slice,
and then one along each column, between depths that are unevenly spaced and in any order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav.volume import Volume

# Depths are in units of the slices' spacing.
_CROWDED, _SLACK = 0.6, 0.03
"""The spline need not pass through slices that are nearer than the first. The second is its smoothing where
they coincide. Both are heuristic."""
_LEAST_STEP, _LEAST_SLOPE = 1e-3, 0.1
"""These keep the numbers finite where slices cross, and where one lies along the columns."""
_COLUMNS = 2048
"""This many are solved at once, which bounds the memory."""


class Resampled(NamedTuple):
    """A volume as its slices show it, and how they sampled each voxel."""

    values: Array
    """The magnitudes, float32 (x, y, z)."""
    alias_phase: Array
    """`1 - exp(2πi depth)` of the slices, resampled like their values. It is 0 if they lay as planned."""
    distance: Array
    """How far the nearest slice passed from each voxel, in units of the slices' spacing."""


def resampled(slices: Sequence[Volume], affine: Array, shape: tuple[int, int, int]) -> Resampled:
    """The slices, (x, y, 1) with their places in the head, on a grid. The outer slices go on beyond."""
    columns = np.indices(shape[:2]).reshape(2, -1)
    depths, values = np.stack([_pierced(each, affine, columns) for each in slices], axis=-1)
    parts = [
        _along_columns(depths[start : start + _COLUMNS], values[start : start + _COLUMNS], shape[2])
        for start in range(0, len(depths), _COLUMNS)
    ]
    magnitude, real, imaginary, distance = np.concatenate(parts, axis=1).reshape(4, *shape)
    return Resampled(np.maximum(magnitude, 0), real + 1j * imaginary, distance)


def _pierced(image: Volume, affine: Array, columns: Array) -> Array:
    """The depth at which each column pierces a slice, and the slice's value there, (2, columns)."""
    to_slice = (np.linalg.inv(image.affine) @ affine)[:3]
    starts, direction = to_slice[:, :2] @ columns + to_slice[:, 3:], to_slice[:, 2:3]
    depths = -starts[2] / np.copysign(max(abs(direction[2, 0]), _LEAST_SLOPE), direction[2, 0])
    at = np.clip((starts + direction * depths)[:2], 0, np.array(image.data.shape)[:2, None] - 1)
    return np.array([depths, map_coordinates(image.data[..., 0], at, float, mode="mirror")])


def _along_columns(depths: Array, values: Array, planes: int) -> Array:
    """From (columns, slices) to the four parts of `Resampled`, float32 (4, columns, planes)."""
    order = np.argsort(depths, axis=1)
    knots, values = np.take_along_axis(depths, order, 1), np.take_along_axis(values, order, 1)
    curves = np.array([values, 1 - np.cos(2 * np.pi * knots), -np.sin(2 * np.pi * knots)])
    if knots.shape[1] == 1:
        knots, curves = np.repeat(knots, 2, axis=-1), np.repeat(curves, 2, axis=-1)
    ramp = _LEAST_STEP * np.arange(knots.shape[1])
    knots = np.maximum.accumulate(knots - ramp, axis=1) + ramp
    heights, curvatures = _smoothing_spline(knots, curves)

    wanted = np.arange(planes)
    left = (knots[:, None, 1:-1] <= wanted[:, None]).sum(axis=2) + knots.shape[1] * np.arange(len(knots))[
        :, None
    ]
    sides = np.array([left, left + 1])
    ends = knots.ravel()[sides]
    step = ends[1] - ends[0]
    shares = np.clip(np.array([ends[1] - wanted, wanted - ends[0]]) / step, 0, 1)
    spline = shares * heights.reshape(3, -1)[:, sides]
    spline += (shares**3 - shares) * step**2 / 6 * curvatures.reshape(3, -1)[:, sides]
    return np.array([*spline.sum(axis=1), np.abs(ends - wanted).min(axis=0)], np.float32)


def _smoothing_spline(knots: Array, curves: Array) -> tuple[Array, Array]:
    """The values and second derivatives of natural cubic splines at their knots, by Reinsch's algorithm.

    `knots` is (columns, slices), and `curves` (curves, columns, slices). A spline `g` minimises
    `Σ (y - g)² / slack + ∫ g''²`, and only crowded slices have any slack.
    """
    steps, curvatures = np.diff(knots), np.zeros_like(curves)
    padded = np.pad(steps, ((0, 0), (1, 1)), constant_values=np.inf)
    slack = _SLACK * np.maximum(1 - np.minimum(padded[:, :-1], padded[:, 1:]) / _CROWDED, 0) ** 2
    if knots.shape[1] > 2:
        before, after = 1 / steps[:, :-1], 1 / steps[:, 1:]
        own = -before - after
        # All columns' pentadiagonal systems are solved as one, with zeros between them.
        bands = np.zeros((3, *own.shape))
        bands[0] = (steps[:, :-1] + steps[:, 1:]) / 3
        bands[0] += before**2 * slack[:, :-2] + own**2 * slack[:, 1:-1] + after**2 * slack[:, 2:]
        bands[1, :, :-1] = steps[:, 1:-1] / 6 + own[:, :-1] * before[:, 1:] * slack[:, 1:-2]
        bands[1, :, :-1] += after[:, :-1] * own[:, 1:] * slack[:, 2:-1]
        bands[2, :, :-2] = after[:, :-2] * before[:, 2:] * slack[:, 2:-2]
        bends = np.diff(np.diff(curves) / steps)
        solved = solveh_banded(bands.reshape(3, -1), bends.reshape(len(curves), -1).T, lower=True)
        curvatures[..., 1:-1] = solved.T.reshape(bends.shape)
    return curves - slack * np.diff(np.diff(curvatures) / steps, prepend=0, append=0), curvatures
