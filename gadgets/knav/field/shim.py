"""Frequency and shim terms for any pose, from five fields made once.

The field is linear in Q, which has five free entries. Fitting polynomials is linear too, and a rigid move
turns a polynomial into another of its degree. So a pose costs a few hundred operations.
"""

from collections.abc import Sequence

import numpy as np

from knav.arrays import Array, kernel
from knav.errors import InputError
from knav.field.convolution import TensorSolver
from knav.geometry import Pose
from knav.store import Tables, stored
from knav.volume import Volume

_MIN_VOXELS = 20
"""A mask needs this many voxels for its nine terms to be fitted."""
_CHUNK_VOXELS = 200_000
"""The harmonics of this many voxels are held at a time, which bounds the memory."""
# Q is the sum of these, each with a weight. As quadratic forms they are the second-order shims:
# z² - (x² + y²)/2, zx, zy, x² - y² and xy.
_FORMS = np.array(
    [
        [[-0.5, 0, 0], [0, -0.5, 0], [0, 0, 1]],
        [[0, 0, 0.5], [0, 0, 0], [0.5, 0, 0]],
        [[0, 0, 0], [0, 0, 0.5], [0, 0.5, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]],
    ]
)
_COUNTS = (1, 4, 9)  # of the terms up to each order


def harmonics(points_m: Array) -> Array:
    """Return 1, x, y, z and the five second-order shims at points in metres, (..., 9)."""
    x, y, z = np.moveaxis(points_m, -1, 0)
    second = z * z - (x * x + y * y) / 2, z * x, z * y, x * x - y * y, x * y
    return np.stack([np.ones_like(x), x, y, z, *second], axis=-1)


class ShimModel:
    """Predicts, for any head pose, the field's change over some masks as frequency and shim terms.

    B0 lies along the patient's z. The susceptibility map shows the head in its reference pose.
    """

    def __init__(
        self, susceptibility_ppm: Volume, masks: Sequence[Array], *, order: int = 1, shimmed_order: int = 0
    ) -> None:
        """The `masks` are boolean, on the map's grid. The scanner applies the terms up to `order`.

        It has shimmed the first mask up to `shimmed_order` in the reference pose. That shim stays in the
        scanner, so the head's moving through it is part of the change.
        """
        for mask in masks:
            if mask.sum() < _MIN_VOXELS:
                raise InputError(
                    f"a mask holds {mask.sum()} voxels of the susceptibility map; shims need {_MIN_VOXELS}"
                )
        self._susceptibility, self._order = susceptibility_ppm, order
        inputs = [susceptibility_ppm.data, susceptibility_ppm.affine, *map(np.packbits, masks)]
        tables = stored("shims", inputs, lambda: _normal_equations(susceptibility_ppm, masks))
        grams, crosses, self._reference_ppm = tables["grams"], tables["crosses"], tables["reference_ppm"]
        self._fits = np.array([_fit(gram, cross, 2) for gram, cross in zip(grams, crosses, strict=True)])
        # From the second-order fit to what is reported: the mean, and lower terms that suit `order`.
        self._reports = np.tile(np.eye(10, 9, -1), (len(masks), 1, 1))
        for report, gram in zip(self._reports, grams, strict=True):
            report[0], report[1:5] = gram[0], _fit(gram, gram, order)[:4]
        self._shim = _fit(grams[0], crosses[0], shimmed_order)[:, 0] * 2 / 3

    def change_ppm(self, pose: Pose, which: slice = slice(None)) -> Array:
        """Return the change from the reference pose over the masks `which`, (masks, 10).

        The columns are the mean (ppm), then the coefficients about the isocentre of 1 (ppm), of x, y and z
        (ppm/m), and of z² - (x² + y²)/2, zx, zy, x² - y² and xy (ppm/m²).
        """
        fits, reports = self._fits[which], self._reports[which]
        out = np.empty((len(fits), 10))
        predict(fits, reports, self._shim, self._order, pose.matrix, out)
        return out

    def reference_ppm(self) -> Volume:
        """Return the field in the reference pose, less the shim and the first mask's mean.

        It is NaN in the background.
        """
        chi = self._susceptibility
        field = np.where(chi.data != 0, self._reference_ppm, np.float32(np.nan))
        for x, plane in enumerate(field):
            indices = np.moveaxis(np.indices((1, *plane.shape))[:, 0], 0, -1) + np.array([x, 0, 0])
            plane -= harmonics(chi.positions_mm(indices) / 1000) @ self._shim
        return Volume(field, chi.affine)


def grid_axes(volume: Volume) -> Array:
    """Return the direction of each of the array's axes, as columns."""
    axes = volume.affine[:3, :3] / volume.voxel_mm
    if np.abs(axes.T @ axes - np.eye(3)).max() > 2e-3:
        raise InputError("its affine is sheared; resample it onto a grid with right angles")
    return np.asarray(axes)


def _normal_equations(chi: Volume, masks: Sequence[Array]) -> Tables:
    """Return each mask's means of the harmonics' products with each other and the five basis fields."""
    voxels = [np.flatnonzero(mask) for mask in masks]
    reference_ppm, basis_fields = _basis_fields(chi, voxels)
    means = np.zeros((len(masks), 9, 14))
    for mean, inside, fields in zip(means, voxels, basis_fields, strict=True):
        for start in range(0, len(inside), _CHUNK_VOXELS):
            part = slice(start, start + _CHUNK_VOXELS)
            indices = np.column_stack(np.unravel_index(inside[part], chi.data.shape))
            terms = harmonics(chi.positions_mm(indices) / 1000)
            mean += terms.T @ np.column_stack([terms, *(field[part] for field in fields)]) / len(inside)
    return {"grams": means[..., :9], "crosses": means[..., 9:], "reference_ppm": reference_ppm}


def _basis_fields(chi: Volume, voxels: Sequence[Array]) -> tuple[Array, list[list[Array]]]:
    """Return the whole field in the reference pose, and that of each of `_FORMS` in each mask."""
    axes = grid_axes(chi)
    solver = TensorSolver(chi.data.shape, chi.voxel_mm, axes[2], dtype=np.float32)
    reference_ppm = solver.field_ppm(chi.data)
    # In the reference pose, Q is two thirds of the first form.
    by_mask = [[reference_ppm.ravel()[inside] * 1.5] for inside in voxels]
    for form in _FORMS[1:]:
        solver.align(axes.T @ form @ axes)
        field = solver.field_ppm(chi.data).ravel()
        for fields, inside in zip(by_mask, voxels, strict=True):
            fields.append(field[inside])
    return reference_ppm, by_mask


def _fit(gram: Array, cross: Array, order: int) -> Array:
    """Solve least squares up to an order.

    Higher terms are zero, as are those that a flat mask cannot tell.
    """
    count, fit = _COUNTS[order], np.zeros(cross.shape)
    fit[0] = cross[0]
    # Order by order, each less what the lower ones explain, so that what cannot be told goes to the lower.
    for low, high in ((1, 4), (4, 9)):
        if high <= count:
            lower = _fit(gram, gram[:, low:high], low // 4)[:low]
            rest = gram[low:high, low:high] - gram[low:high, :low] @ lower
            fit[low:high] = np.linalg.pinv(rest, 1e-6) @ (cross[low:high] - gram[low:high, :low] @ fit[:low])
            fit[:low] -= lower @ fit[low:high]
    return fit


@kernel
def _composed(terms: Array, matrix: Array) -> Array:
    """Return the harmonics of `p(A x + b)`, from those of p; `matrix` is [A, b] with b in mm."""
    form = np.zeros((4, 4))
    form[3, 3] = terms[0]
    for i in range(3):
        form[i, 3] = form[3, i] = terms[1 + i] / 2
        for j in range(3):
            for m in range(5):
                form[i, j] += terms[4 + m] * _FORMS[m, i, j]
    move, moved = matrix.copy(), np.zeros((4, 4))
    for i in range(3):
        move[i, 3] /= 1000
    for i in range(4):
        for j in range(4):
            for a in range(4):
                for b in range(4):
                    moved[i, j] += move[a, i] * form[a, b] * move[b, j]
    linear = 2 * moved[0, 3], 2 * moved[1, 3], 2 * moved[2, 3]
    second = moved[2, 2], 2 * moved[0, 2], 2 * moved[1, 2], (moved[0, 0] - moved[1, 1]) / 2, 2 * moved[0, 1]
    return np.array((moved[3, 3], *linear, *second))


@kernel
def predict(fits: Array, reports: Array, shim: Array, order: int, pose: Array, out: Array) -> None:
    """Set `ShimModel.change_ppm` for a 4 × 4 pose: weight the basis fields' fits, and move them with it."""
    x, y, z = pose[2, 0], pose[2, 1], pose[2, 2]  # B0 in the head's own axes
    weights = z * z - 1, 2 * z * x, 2 * z * y, (x * x - y * y) / 2, 2 * x * y
    back = np.eye(4)
    for i in range(3):
        for j in range(3):
            back[i, j] = pose[j, i]
            back[i, 3] -= pose[j, i] * pose[j, 3]
    through_shim = shim - _composed(shim, pose)
    for mask in range(len(fits)):
        report = np.zeros(10)
        for i in range(9):
            term = through_shim[i]
            for m in range(5):
                term += fits[mask, i, m] * weights[m]
            for row in range(10):
                report[row] += reports[mask, row, i] * term
        out[mask, 0] = report[0]
        moved = _composed(report[1:], back)
        for i in range(9):
            out[mask, 1 + i] = moved[i]
        if order < 2:  # the lower terms must not count on second-order ones
            report[5:] = 0
            moved = _composed(report[1:], back)
            for i in range(4):
                out[mask, 1 + i] = moved[i]
