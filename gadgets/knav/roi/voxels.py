"""The points on which a frame's encoding model is set up for its filters, with the solver that suits them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.calibration.calibration import Scene
from knav.encoding.dense import DenseTransform, DirectSolver
from knav.encoding.iterative import conjugate_gradients
from knav.encoding.model import EncodingModel
from knav.encoding.separable import Lines, LineTransform, line_transform
from knav.errors import InputError
from knav.roi.band import COIL_BAND_PER_MM, Band

_RIDGE = 1e-2
"""μ over TᴴT's diagonal. Chosen: less gains under 0.01 in concentration, and trusts the maps more."""
_MAX_VOXELS, _MAX_ELEMENTS = 7000, 1 << 26
"""Of the lattice, and of F. The band is narrowed to keep to them. Chosen, to bound time and memory."""
_TOLERANCE, _MOST_STEPS = 2e-3, 40
"""Of conjugate gradients. Chosen."""


class Voxels(NamedTuple):
    points_mm: Array
    cell: float
    """The size of each: in mm³, or in mm² on a slice."""
    band: Band
    used: Array
    """Which samples the model has."""
    model: EncodingModel
    between: EncodingModel
    """On the points halfway between."""
    mu: float
    solve: Callable[[Array], Array]
    """Applies (TᴴT + μ)⁻¹ to (images, voxels)."""


def voxels(k_per_mm: Array, times_s: Array, band: Band, fov_mm: Array, scene: Scene) -> Voxels:
    given = k_per_mm, times_s, band, fov_mm, scene
    return (band.is_flat and in_columns(*given)) or on_lattice(*given)


def on_lattice(k_per_mm: Array, times_s: Array, band: Band, fov_mm: Array, scene: Scene) -> Voxels:
    """For any trajectory, as one dense system."""
    while True:
        points, cell = band.lattice(fov_mm, scene.has_tissue, with_coils=bool(scene.calibration))
        used = band.holds(k_per_mm)
        if len(points) <= min(_MAX_VOXELS, _MAX_ELEMENTS / max(1, used.sum())):
            break
        band = band.scaled(0.95)
    if not len(points):
        raise InputError("the coil calibration shows no tissue within the imaging readouts' field of view")
    if not used.any():
        raise InputError("no sample of a frame lies within the band of roi.matrix; check roi.interleaves")
    others, _ = band.lattice(fov_mm, scene.has_tissue, with_coils=bool(scene.calibration), shifted=True)
    transform, other = (
        DenseTransform(each, k_per_mm[used], scene.field_hz(each), times_s[used]) for each in (points, others)
    )
    model = EncodingModel(transform, scene.sensitivities(points))
    between = EncodingModel(other, scene.sensitivities(others))
    solver = DirectSolver(transform, model.sensitivities, _RIDGE)
    band = replace(band, is_soft=bool(scene.calibration) and not band.is_flat)
    return Voxels(points, cell, band, used, model, between, solver.mu, solver.solve)


def in_columns(k_per_mm: Array, times_s: Array, band: Band, fov_mm: Array, scene: Scene) -> Voxels | None:
    """For a slice in lines along read, each column of whose grid is nearly a small system of its own."""
    k, fov = k_per_mm[:, :2] * fov_mm[:2], fov_mm[:2]
    halves = np.ceil(np.minimum(band.reach_per_mm[:2] * fov, np.abs(k + 0.5).max(axis=0) + 0.5) - 0.25)
    used = np.all((k > -halves - 0.25) & (k < halves + np.array([-0.25, 0.25])), axis=1)
    if not (used.any() and (lines := Lines.of(k[used]))):
        return None
    shape = 2 * int(halves[0]), 2 * math.ceil(halves[1] + COIL_BAND_PER_MM * fov[1])

    def on_grid(offset: float) -> tuple[Array, EncodingModel, LineTransform]:
        indices = np.indices(shape).reshape(2, -1).T - np.array(shape) // 2 + offset
        points = np.pad(indices * fov / shape, ((0, 0), (0, 1)))
        hz = scene.field_hz(points)
        transform, separable = line_transform(lines, shape, times_s[used], hz if hz.any() else None, offset)
        return points, EncodingModel(transform, scene.sensitivities(points)), separable

    (points, model, separable), (_, between, _) = on_grid(0), on_grid(0.5)
    maps = model.sensitivities
    mu = _RIDGE * int(used.sum()) * float(np.median(np.vecdot(maps.T, maps.T).real))
    precondition = separable.preconditioner(maps, mu / len(points))

    def normal(image: Array) -> Array:
        return np.asarray(model.adjoint(model.forward(image)) + np.float32(mu) * image)

    def solve(images: Array) -> Array:
        each = np.asarray(images, np.complex64)
        return np.array(
            [conjugate_gradients(normal, x, precondition, _TOLERANCE, _MOST_STEPS)[0] for x in each]
        )

    band = Band(np.append(np.minimum(band.reach_per_mm[:2], halves / fov), 0))
    return Voxels(points, float(np.prod(fov / shape)), band, used, model, between, mu, solve)
