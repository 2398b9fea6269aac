"""Coil sensitivity maps that stay in the scanner, and reach beyond the head so that it can move into them.

A receive field in a head is nearly harmonic, so each map is a sum of point sources around the head, plus a
few smooth functions for what the tissue adds. An image is the map times the object, and a smooth factor can
pass from one to the other. That factor starts where the proton density is even, and alternating least
squares then moves it to where the maps are most nearly harmonic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.ndimage as ndimage
from scipy.spatial.distance import cdist

from knav.arrays import Array, kernel
from knav.parallel import mapped
from knav.scout.water_fat import WaterFatMaps

_SOURCES_MM, _APART_MM = 40.0, 24.0  # from the skin, and from each other
_REACH_MM = 24.0  # further from the skin a map keeps its last value: the coil's housing is there
_SMOOTH_MM, _SMOOTH_SIZE = 50.0, 0.03  # the width and the height of the smooth functions
_RIDGE, _ROUNDS = 1e-4, 16
_NEGLIGIBLE = 1e-3  # of the ridge: what a function may have that the chosen ones do not
_PARTS = 16  # of the voxels, each of which fits into a core's cache
PADDING = 6  # voxels


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Each channel's sensitivity, in and around the head as the scout saw it."""

    table: Array
    """The maps, complex64 (x, y, z, channels), on the scout's grid with `PADDING` on each side."""

    def at(self, indices: Array) -> Array:
        """Return the sensitivities at fractional indices of the scout's grid, (points, channels)."""
        out = np.empty((len(indices), self.table.shape[3]), np.complex64)
        interpolate(
            self.table.view(np.float32), np.add(indices, float(PADDING), order="C"), out.view(np.float32)
        )
        return out


def fit_maps(tissue: WaterFatMaps, voxel_mm: Array) -> CoilMaps:
    """Fit sensitivity maps to the coil images of the body's voxels."""
    outside_mm, nearest = _distances(tissue, voxel_mm)
    points = np.argwhere(tissue.body) * voxel_mm
    shell_mm = (np.argwhere(np.abs(outside_mm - _SOURCES_MM) < 6) - PADDING) * voxel_mm
    sources, centres = np.ascontiguousarray(thinned(shell_mm, _APART_MM).T), thinned(points, _SMOOTH_MM)

    def basis(at_mm: Array) -> Array:
        out = np.empty((len(at_mm), sources.shape[1] + len(centres)))
        point_sources(np.ascontiguousarray(at_mm), sources, out)
        out[:, -len(centres) :] = _SMOOTH_SIZE * gaussians(at_mm, centres, _SMOOTH_MM)
        return out

    amplitude = tissue.water + tissue.fat
    # A voxel whose water and fat cancel still tells the coils' ratios.
    size = np.sqrt(tissue.energy) * np.median(np.abs(amplitude) / np.sqrt(tissue.energy))
    images = tissue.coils * (size * np.exp(1j * np.angle(amplitude)))[:, None]
    some = np.argwhere(tissue.body).sum(axis=1) % 2 == 0  # the maps are smooth, and half the voxels tell them
    bias = _bias_field(np.abs(amplitude), points, tissue.depth_mm[tissue.body])
    weights = _alternating_least_squares(
        basis, points[some], images[some].astype(np.complex64), (size / bias)[some]
    )

    table = np.zeros((*outside_mm.shape, images.shape[1]), np.complex64)
    near = outside_mm <= _REACH_MM
    parts = np.array_split((np.argwhere(near) - PADDING) * voxel_mm, 4 * _PARTS)
    table[near] = np.vstack(mapped(lambda part: basis(part) @ weights, parts)).view(complex)
    return CoilMaps(table[nearest])


def _distances(tissue: WaterFatMaps, voxel_mm: Array) -> tuple[Array, tuple[Array, ...]]:
    """Return the padded grid's distances from the body, and its nearest voxels within `_REACH_MM`."""
    outside_mm = ndimage.distance_transform_edt(np.pad(tissue.depth_mm, PADDING) == 0, voxel_mm)
    nearest = ndimage.distance_transform_edt(
        outside_mm > _REACH_MM, return_distances=False, return_indices=True
    )
    return outside_mm, tuple(nearest)


def thinned(points_mm: Array, apart_mm: float) -> Array:
    """Return one of the points, (points, 3), from each cube of side `apart_mm` that holds any."""
    cubes = (points_mm // apart_mm).astype(int)
    cubes -= cubes.min(axis=0)
    numbers = np.ravel_multi_index(cubes.T, cubes.max(axis=0) + 1)
    return np.asarray(points_mm[np.unique(numbers, return_index=True)[1]])


def gaussians(points_mm: Array, centres_mm: Array, width_mm: float) -> Array:
    """Return a Gaussian about each centre at each point, as `(points, centres)`."""
    return np.asarray(np.exp(cdist(points_mm, centres_mm, "sqeuclidean") / (-2 * width_mm**2)))


def _bias_field(size: Array, points_mm: Array, depth_mm: Array) -> Array:
    """Return a smooth upper envelope of the image inside the body, where voxels are full of tissue."""
    centres = thinned(points_mm, 40.0)
    basis, prior = (gaussians(each, centres, 70.0) for each in (points_mm, centres))
    basis, prior = (
        np.column_stack([basis, np.ones(len(basis))]),
        np.pad(prior + 1e-6 * np.eye(len(prior)), (0, 1)),
    )
    level, inside = np.log(size + 1e-3 * size.mean()), depth_mm >= min(13.0, np.median(depth_mm))
    weights = inside.astype(float)
    for _ in range(6):
        rooted = basis[inside] * np.sqrt(weights[inside, None])
        fitted = basis @ np.linalg.solve(rooted.T @ rooted + prior, (weights * level) @ basis)
        weights = inside / (1 + (np.minimum(level - fitted, 0) / 0.1) ** 4)
    return np.asarray(np.exp(fitted))


def _alternating_least_squares(
    basis: Callable[[Array], Array], points_mm: Array, images: Array, density: Array
) -> Array:
    """Return the basis' weights, (functions, 2 × channels), for `images ≈ maps × object`.

    The object's magnitude is about `density`.
    """
    parts = np.array_split(np.arange(len(images)), _PARTS)
    weighted = mapped(lambda part: basis(points_mm[part]) * density[part, None], parts)
    gram = np.asarray(sum(mapped(lambda half: sum(rows.T @ rows for rows in weighted[half::2]), range(2))))
    ridge = _RIDGE * np.sum(density**2) / len(gram)
    chosen, whitener, to_weights = _reduced(gram, ridge)
    orthogonal = mapped(lambda rows: (rows.take(chosen, axis=1) @ whitener).astype(np.float32), weighted)
    weights: Array | None = None

    def fit(index: int) -> Array:
        """Each round fits the maps to the images over the object, with the first round's weights."""
        wanted = images[parts[index]]
        if weights is not None:
            maps = (orthogonal[index] @ weights).view(np.complex64)
            factor = np.vecdot(maps, wanted) / (np.vecdot(maps, maps).real + np.float32(1e-30))
            wanted *= (factor.conj() / np.maximum(np.abs(factor) ** 2, 0.25))[:, None]
        return np.asarray(orthogonal[index].T @ wanted.view(np.float32))

    for _ in range(_ROUNDS):
        weights = np.sum(mapped(fit, range(_PARTS)), axis=0)
    return np.asarray(to_weights @ weights)


def _reduced(gram: Array, ridge: float) -> tuple[Array, Array, Array]:
    """Reduce a ridge regression on the columns of A to those that matter, by pivoted Cholesky factorisation.

    Within the body, half of the functions are sums of the others, to well below the ridge. The results are
    the chosen columns and the matrices W and V. With `B = A[:, chosen] W`, the fit to y is `B Bᵀy`, and its
    weights are `V Bᵀy`.
    """
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_NEGLIGIBLE * ridge, lower=True)
    order, factor = order - 1, np.tril(factor[:, :rank])
    squares = factor.T @ factor
    roots = np.linalg.cholesky(squares)
    # A is U Lᵀ with orthonormal U, and the fit is U S (S + ridge)⁻¹ Uᵀy with S = LᵀL = R Rᵀ.
    inner = np.linalg.cholesky(roots.T @ roots + ridge * np.eye(rank))
    shrinking = scipy.linalg.solve_triangular(inner, roots.T, lower=True).T
    whitener = scipy.linalg.solve_triangular(factor[:rank].T, shrinking)
    to_weights = factor @ scipy.linalg.cho_solve((roots, True), shrinking)
    return order[:rank], whitener, to_weights[np.argsort(order)]


@kernel
def point_sources(points_mm: Array, sources_mm: Array, out: Array) -> None:
    """Set the first columns of `out` to the fields of the sources, (3, sources), at the points."""
    x, y, z = sources_mm[0], sources_mm[1], sources_mm[2]
    for p in range(len(points_mm)):
        a, b, c, row = points_mm[p, 0], points_mm[p, 1], points_mm[p, 2], out[p]
        for s in range(len(x)):
            row[s] = 50 / np.sqrt((x[s] - a) ** 2 + (y[s] - b) ** 2 + (z[s] - c) ** 2 + 25)


@kernel
def interpolate(table: Array, positions: Array, out: Array) -> None:
    """Interpolate a real table, (x, y, z, columns), trilinearly. Beyond the table its edge holds."""
    f, (nx, ny, nz, columns) = np.float32, table.shape
    for p in range(len(positions)):
        # In this order of the arguments, NaN becomes 0.
        x, y = min(nx - 1.001, max(0.0, positions[p, 0])), min(ny - 1.001, max(0.0, positions[p, 1]))
        z = min(nz - 1.001, max(0.0, positions[p, 2]))
        i, j, k = int(x), int(y), int(z)
        u, v, w = f(x - i), f(y - j), f(z - k)
        for c in range(columns):
            total = f(0)
            for a in range(2):
                for b in range(2):
                    low, high = table[i + a, j + b, k, c], table[i + a, j + b, k + 1, c]
                    total += (u if a else f(1) - u) * (v if b else f(1) - v) * (low + w * (high - low))
            out[p, c] = total
