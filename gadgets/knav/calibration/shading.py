"""The shading that maps of unit norm leave in an image, and that stays in the scanner when the head moves.

The true sensitivities are the maps m times one unknown factor g, and obey the Helmholtz equation. So

    ∇²m + 2 (∇ log g)·∇m + λ m = 0

holds for every channel, with four unknowns at each place. The real part of ∇ log g is then fitted with a
polynomial. It is only ever used for the change of the shading over a few millimetres.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_erosion, binary_fill_holes, map_coordinates, uniform_filter

from knav.arrays import Array
from knav.volume import Volume

# All are heuristic.
_MIN_CHANNELS, _MIN_POINTS = 6, 500
_DEGREE, _SCALE_MM = 4, 100.0
_TISSUE = 0.15
"""There is tissue where the blurred image has this share of its bright voxels' signal."""
_POWERS = np.array([p for p in itertools.product(range(_DEGREE + 1), repeat=3) if 0 < sum(p) <= _DEGREE])
_FULL_TRUST = 0.5
"""The image should follow the fit with this slope at least. The dark skull keeps it under 1."""
_MAX_EXCESS = 0.5
"""Beyond the tissue, the logarithm may leave its range within the tissue by this much."""


@dataclass(frozen=True, eq=False)
class Shading:
    """A smooth, positive factor in patient coordinates. By default it is 1."""

    coefficients: Array | None = None
    centre_mm: Array | float = 0.0
    limits: tuple[float, float] = (0.0, 0.0)

    def __call__(self, points_mm: Array) -> Array:
        """The factor at points, (points, 3), as float32."""
        if self.coefficients is None:
            return np.ones(len(points_mm), np.float32)
        logarithm = _monomials(points_mm - self.centre_mm, _POWERS) @ self.coefficients
        return np.asarray(np.exp(np.clip(logarithm, *self.limits)), np.float32)


def shading_of(maps: Volume, image: Volume) -> Shading:
    """Estimate it from maps of unit norm, (x, y, z, channels), and an image that was made with them.

    It is believed only as far as the image shows it, so coils that break the equation do little harm.
    """
    points_mm = maps.positions_mm(np.moveaxis(np.indices(maps.data.shape[:3]), 0, -1))
    places = np.moveaxis(image.indices(points_mm), -1, 0)
    levels = map_coordinates(uniform_filter(image.data, 3), places, order=1)
    is_bright = levels > _TISSUE * np.quantile(levels, 0.95)
    inner = np.argwhere(binary_erosion(binary_fill_holes(is_bright)))
    if maps.data.shape[3] < _MIN_CHANNELS or len(inner) < _MIN_POINTS:
        return Shading()
    slopes, roots = _local_slopes(maps, inner)
    inner_mm = points_mm[tuple(inner.T)]
    offsets_mm, to_axes = inner_mm - (centre_mm := inner_mm.mean(axis=0)), maps.affine[:3, :3] / maps.voxel_mm
    gradients = np.stack(
        [
            _POWERS[:, n] * _monomials(offsets_mm, np.maximum(_POWERS - np.eye(3, dtype=int)[n], 0))
            for n in range(3)
        ],
        axis=1,
    )
    rows = (roots @ to_axes.T @ gradients).reshape(-1, len(_POWERS)) / _SCALE_MM
    coefficients = np.linalg.lstsq(rows, (roots @ slopes[..., None]).ravel(), rcond=1e-3)[0]
    fitted = _monomials(points_mm[is_bright] - centre_mm, _POWERS) @ coefficients
    slope = np.polyfit(
        _monomials(offsets_mm, _POWERS) @ coefficients, np.log(levels[tuple(inner.T)] + 1e-30), 1
    )[0]
    trust = float(np.clip(slope / _FULL_TRUST, 0, 1))
    limits = trust * fitted.min() - _MAX_EXCESS, trust * fitted.max() + _MAX_EXCESS
    return Shading(trust * coefficients, centre_mm, limits)


def _local_slopes(maps: Volume, cells: Array) -> tuple[Array, Array]:
    """The logarithm's slope along the maps' axes, (cells, 3), and its weights' roots, (cells, 3, 3)."""
    here = maps.data[tuple(cells.T)].astype(complex)

    def neighbours(step: Array) -> Array:
        """Only what differs from the maps here counts, which drops λ and any common phase."""
        there = maps.data[tuple((cells + step).T)]
        overlap = np.vecdot(here, there)[:, None]
        return np.asarray((there - here * overlap) * np.exp(-1j * np.angle(overlap)))

    ahead, behind = (
        np.stack([neighbours(sign * e) for e in np.eye(3, dtype=int)], axis=-1) for sign in (1, -1)
    )
    twice_gradient, laplacian = (
        (ahead - behind) / maps.voxel_mm,
        (ahead + behind) @ maps.voxel_mm[:, None] ** -2.0,
    )
    adjoint = twice_gradient.conj().transpose(0, 2, 1)
    covariance = np.linalg.inv(adjoint @ twice_gradient + 1e-12 * np.eye(3))
    slopes = -covariance @ adjoint @ laplacian
    misfit = np.linalg.norm(laplacian + twice_gradient @ slopes, axis=1, keepdims=True)
    roots = np.linalg.inv(np.linalg.cholesky(covariance.real)) / (misfit + np.median(misfit) + 1e-30)
    return slopes[..., 0].real, roots


def _monomials(offsets_mm: Array, powers: Array) -> Array:
    x, y, z = (np.vander(each / _SCALE_MM, _DEGREE + 1, increasing=True) for each in offsets_mm.T)
    return np.asarray(x[:, powers[:, 0]] * y[:, powers[:, 1]] * z[:, powers[:, 2]])
