"""Coil sensitivities, the field and the tissue, from the scout."""

from functools import lru_cache

import numpy as np
import scipy.ndimage as ndimage
from scipy.spatial.distance import cdist

from knav.arrays import Array
from knav.calibration.maps import CoilCalibration
from knav.scout.coils import PADDING, gaussians, thinned
from knav.scout.head import ScoutedHead
from knav.volume import Volume

_FAINTEST = 0.15
"""What has less than this share of bright tissue's signal is the ringing around the head. This is
heuristic."""
_SMOOTHING = ((0.7, 1.0), (2.0, 0.02), (5.0, 1e-3))
"""The field map's kernel is a sum of Gaussians: widths in voxels, and weights. Its tails fill the holes."""
_HEIGHT_MM = 175.0
"""The common factor is fitted down to this far below the top of the head."""
_SOURCES_MM, _APART_MM, _FACTOR_MM = 40.0, 24.0, 50.0
"""The distance of the harmonic sources from the skin and from each other, and the common factor's detail."""


@lru_cache(maxsize=1)
def from_scout(head: ScoutedHead) -> CoilCalibration:
    """The calibration with the head where the scout found it."""
    density = head.density
    is_bright = density.data > _FAINTEST * np.quantile(density.data[density.data > 0], 0.8)
    tissue = ndimage.binary_fill_holes(ndimage.binary_closing(is_bright) | is_bright)
    padded = density.affine @ np.block([[np.eye(3), np.full((3, 1), -PADDING)], [np.eye(4)[3]]])
    maps = Volume(head.maps.table, padded)
    return CoilCalibration(
        combination=head.combination,
        maps=Volume(
            (maps.data * _harmonic_factor(maps, np.pad(tissue, PADDING))).astype(np.complex64), padded
        ),
        tissue=Volume(tissue.astype(np.float32), density.affine),
        frequency_hz=Volume(filled_field(head.frequency_hz.data, density.data**2), density.affine),
    )


def filled_field(field_hz: Array, weights: Array) -> Array:
    """A field map, slightly smoothed with these weights, which goes on smoothly where it was NaN."""
    weights = np.isfinite(field_hz) * weights.astype(float)
    total, weight = (
        sum(share * ndimage.gaussian_filter(values, width) for width, share in _SMOOTHING)
        for values in (np.nan_to_num(field_hz) * weights, weights)
    )
    return np.asarray(total / (weight + 1e-300))


def _harmonic_factor(maps: Volume, tissue: Array) -> Array:
    """The smooth factor, (x, y, z, 1), with which all maps together are most nearly harmonic.

    Images do not tell a factor that the maps share from the object. The pose does not mind it, but the signal
    of a region that moves changes by its slope. On Colin27 that is 0.3% a mm before, and 0.1% after.
    """
    indices = np.argwhere(tissue)
    points = maps.positions_mm(indices)
    top_mm = points[:, 2].max()
    some = (points[:, 2] > top_mm - _HEIGHT_MM) & (indices.sum(axis=1) % 2 == 0)
    points, values = points[some], maps.data[tuple(indices[some].T)]
    outside_mm = ndimage.distance_transform_edt(~tissue, maps.voxel_mm)
    sources = thinned(maps.positions_mm(np.argwhere(np.abs(outside_mm - _SOURCES_MM) < 6)), _APART_MM)
    sources = sources[sources[:, 2] > top_mm - _HEIGHT_MM - 55]
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    if values.shape[1] < 4 or len(points) < 2 * len(sources) or not len(sources):
        return np.ones(1)
    harmonic, _ = _orthonormal(1 / np.sqrt(cdist(points, sources, "sqeuclidean") + 25) / sizes, 1e-4)
    centres = thinned(points, 0.9 * _FACTOR_MM)

    def bumps(at_mm: Array) -> Array:
        return gaussians(at_mm, centres, _FACTOR_MM)

    means = bumps(points).mean(axis=0)
    smooth, to_bumps = _orthonormal(bumps(points) - means, 1e-3)
    factors = np.column_stack([np.full(len(points), len(points) ** -0.5), smooth])
    # What the harmonic functions leave of the maps times a factor is a quadratic form in that factor.
    misfit = np.eye(factors.shape[1], dtype=complex)
    for channel in (values / sizes).T:
        explained = (harmonic.T @ (factors * channel[:, None]).view(float)).view(complex)
        misfit -= explained.conj().T @ explained
    weights = -np.linalg.solve(misfit[1:, 1:] + 1e-4 * np.eye(len(misfit) - 1), misfit[1:, 0])
    everywhere = maps.positions_mm(np.indices(tissue.shape).reshape(3, -1).T)
    coefficients = to_bumps @ weights * len(points) ** 0.5
    factor = 1 + np.concatenate(
        [(bumps(part) - means) @ coefficients for part in np.array_split(everywhere, 32)]
    )
    # Outside the fit nothing holds it.
    return np.asarray(factor * np.clip(np.abs(factor), 0.5, 2) / np.abs(factor)).reshape(*tissue.shape, 1)


def _orthonormal(columns: Array, tolerance: float) -> tuple[Array, Array]:
    """A basis of their span, to a share of the largest singular value, and the matrix that gives it."""
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    kept = squares > tolerance**2 * squares[-1]
    to_basis = vectors[:, kept] / np.sqrt(squares[kept])
    return columns @ to_basis, to_basis
