"""The ODFs of a scan that is still going on."""

from functools import cache

import numpy as np

from knav.arrays import Array, kernel
from knav.diffusion.odf import CHUNK_VOXELS, OdfModel, OdfSettings
from knav.diffusion.qspace import QTable
from knav.diffusion.sphere import hemisphere
from knav.errors import InputError

_PREVIEW_DEGREE = 4
"""The maps during a scan are made from spherical harmonics up to this degree. This is heuristic."""
_MAX_BYTES = 8 << 30
"""The volumes of one scan may take this much memory. This is heuristic."""


class IncrementalOdfs:
    """Keeps the realigned volumes, which take less room than their ODFs and can be weighted anew.

    Each volume's quadrature weight depends on which others have come, and on how they were rotated.
    """

    def __init__(self, table: QTable, settings: OdfSettings, shape: tuple[int, ...]) -> None:
        if (size := 4 * len(table) * int(np.prod(shape))) > _MAX_BYTES:
            raise InputError(
                f"the diffusion volumes would take {size / 2**30:.0f} GiB, and knav keeps at most "
                f"{_MAX_BYTES >> 30}"
            )
        self._table, self._settings, self._shape = table, settings, shape
        self._volumes = np.empty((len(table), *shape[::-1]), np.float32)
        self._bvecs = np.zeros((len(table), 3))
        self._rows: list[int] = []
        self._repeats = np.zeros(len(table), int)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, row: int, volume: Array, bvec: Array) -> None:
        """Add a volume for a row of the table. A row that has come before is averaged with that."""
        self._repeats[row] += 1
        if row not in self._rows:
            self._volumes[len(self)], self._bvecs[len(self)] = volume.T, bvec
            self._rows.append(row)
        else:
            at = self._rows.index(row)
            self._volumes[at] += (volume.T - self._volumes[at]) / np.float32(self._repeats[row])
            self._bvecs[at] += (bvec - self._bvecs[at]) / self._repeats[row]
            self._bvecs[at] /= np.linalg.norm(self._bvecs[at]) or 1

    @property
    def signals(self) -> Array:
        """The volumes so far, (x, y, z, volumes)."""
        return self._volumes[: len(self)].T

    def least_weighted(self) -> Array:
        """A copy of the first volume with the lowest b-value so far."""
        return np.array(self.signals[..., self._table.bvals[self._rows].argmin()])

    def model(self) -> OdfModel:
        """The model for the rows so far, with their b-vectors as measured."""
        return OdfModel(
            self._table, self._settings, rows=np.array(self._rows), bvecs=self._bvecs[: len(self)]
        )

    def preview(self) -> tuple[Array, Array]:
        """GFA and the main direction of the ODFs' spherical harmonics up to degree 4, which cost little."""
        model, (basis, to_tensor) = self.model(), _harmonic_basis()
        matrix = np.vstack([(model.matrix @ basis).T, model.to_baseline]).astype(np.float32)
        flat = self._volumes[: len(self)].reshape(len(self), -1)
        gfa, directions = np.zeros(flat.shape[1], np.float32), np.zeros((flat.shape[1], 3), np.float32)
        with np.errstate(all="ignore"):
            for start in range(0, flat.shape[1], CHUNK_VOXELS):
                part = slice(start, start + CHUNK_VOXELS)
                products = matrix @ flat[:, part]
                coefficients, baseline = products[:-1], products[-1]
                powers = np.square(coefficients)
                anisotropy = np.sqrt(powers[1:].sum(axis=0) / powers.sum(axis=0))
                gfa[part] = np.where((baseline > 0) & np.isfinite(anisotropy), anisotropy, 0)
                principal_eigenvectors(to_tensor @ coefficients[1:6], directions[part])
        directions[gfa == 0] = 0
        shape = self._shape[::-1]
        return gfa.reshape(shape).T, directions.reshape(*shape, 3).transpose(2, 1, 0, 3)


@cache
def _harmonic_basis() -> tuple[Array, Array]:
    """Even spherical harmonics, orthonormal over the directions; and from those of degree 2 to a tensor."""
    x, y, z = hemisphere().directions.T
    columns = [
        x**a * y**b * z**c
        for d in range(0, _PREVIEW_DEGREE + 1, 2)
        for c in (0, 1)
        for a in range(d - c + 1)
        for b in [d - c - a]
    ]
    basis = np.linalg.qr(np.column_stack(columns))[0]
    return basis, (np.array([x * x, y * y, z * z, x * y, y * z, z * x]) @ basis[:, 1:6]).astype(np.float32)


@kernel
def principal_eigenvectors(tensors: Array, out: Array) -> None:
    """The eigenvector of the largest eigenvalue of tensors without trace, (xx, yy, zz, xy, yz, zx; n)."""
    for n in range(len(out)):
        a, b, c = np.float64(tensors[0, n]), np.float64(tensors[1, n]), np.float64(tensors[2, n])
        d, e, f = np.float64(tensors[3, n]), np.float64(tensors[4, n]), np.float64(tensors[5, n])
        # Power iteration: made positive and squared five times, it is nearly the vector's outer product.
        size = np.sqrt((a * a + b * b + c * c + 2 * (d * d + e * e + f * f)) * 2 / 3) + 1e-300
        a, b, c, d, e, f = a / size + 1, b / size + 1, c / size + 1, d / size, e / size, f / size
        for _ in range(5):
            a, b, c, d, e, f = (
                a * a + d * d + f * f,
                d * d + b * b + e * e,
                f * f + e * e + c * c,
                a * d + d * b + f * e,
                d * f + b * e + e * c,
                a * f + d * e + f * c,
            )
        x, y, z = (a, d, f) if a >= max(b, c) else (d, b, e) if b >= c else (f, e, c)
        length = np.sqrt(x * x + y * y + z * z)
        out[n, 0], out[n, 1], out[n, 2] = x / length, y / length, z / length
