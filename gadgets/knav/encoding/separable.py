"""F for samples on straight lines along the read axis, as in Cartesian scans and EPI: two matrix products.

Once the read axis is transformed, the columns of the image are problems of their own. So the normal matrix is
nearly block diagonal, and the inverses of its blocks precondition it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.encoding.model import Transform
from knav.encoding.offresonance import with_field

_SAME = 1e-3
"""Coordinates this close, in cycles/FOV, are equal."""
_SHORTEST, _MAX_KINDS = 4, 8
"""The fewest samples in a line, and the number of ways in which lines may be sampled. This is heuristic."""


@dataclass(frozen=True, eq=False)
class CartesianLines:
    """A trajectory of straight lines along the read axis, all of one length."""

    across: Array
    """Each line's k along the other axes, (lines, 1 or 2), in cycles/FOV."""
    along: Array
    """The read coordinates of each kind of line, such as forward and reversed, (kinds, samples)."""
    kinds: Array
    """Which row of `along` each line has, (lines,)."""

    @classmethod
    def of(cls, k_per_fov: Array, same: float = _SAME) -> "CartesianLines | None":
        """The lines of a trajectory, (samples, 2 or 3), or None if it does not consist of such."""
        steps = np.flatnonzero(np.abs(k_per_fov[:, 1:] - k_per_fov[0, 1:]).max(axis=1) > same)
        if not len(steps) or steps[0] < _SHORTEST or len(k_per_fov) % steps[0]:
            return None
        k = k_per_fov.reshape(-1, steps[0], k_per_fov.shape[1])
        if np.ptp(k[..., 1:], axis=1).max() > same:
            return None
        kinds, along = np.full(len(k), -1), list[Array]()
        while (kinds < 0).any() and len(along) < _MAX_KINDS:
            along.append(k[kinds.argmin(), :, 0])
            kinds[np.abs(k[..., 0] - along[-1]).max(axis=1) <= same] = len(along) - 1
        return cls(k[:, 0, 1:], np.array(along), kinds) if (kinds >= 0).all() else None

    @property
    def shares(self) -> Array:
        """Each line's share of its row of k-space: 1, unless others lie within a cycle/FOV of it."""
        cells = np.floor(self.across - self.across[0] + 0.5).astype(int)
        cells -= cells.min(axis=0)
        rows = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        _, index, counts = np.unique(rows, return_inverse=True, return_counts=True)
        return np.asarray(1 / counts[index])

    @property
    def areas(self) -> Array:
        """The k-space area of each sample, in (cycles/FOV)²: (samples,)."""
        spacings = np.minimum(np.abs(np.gradient(self.along, axis=1)), 1)
        return np.asarray(spacings[self.kinds] * self.shares[:, None]).ravel()


class LineTransform:
    """As `GriddedTransform` in two dimensions, and exact in the phase that the field gives each line."""

    def __init__(
        self,
        lines: CartesianLines,
        shape: tuple[int, ...],
        field: tuple[Array, Array] | None = None,
        offset: float = 0.0,
    ) -> None:
        """`field` has each voxel's frequency in Hz and each line's time in s. The grid is moved by `offset`
        voxels along both axes.
        """
        self._lines, self._shape = lines, shape
        x, y = ((np.arange(size) - size // 2 + offset) / size for size in shape)
        self._read = _phasors(-x[:, None] * lines.along[:, None, :])
        """The transform along read, (kinds, x, samples)."""
        self._members = [np.flatnonzero(lines.kinds == kind) for kind in range(len(lines.along))]
        cycles = -(lines.across * y)[None]
        if field:
            cycles = cycles + field[0].reshape(shape[0], 1, -1) * field[1][:, None]
        self._phase = _phasors(cycles)
        """The transform along phase, (x or 1, lines, y)."""

    def forward(self, images: Array) -> Array:
        columns = np.asarray(images, np.complex64).reshape(-1, *self._shape)
        hybrid = (self._phase @ np.ascontiguousarray(columns.transpose(1, 2, 0))).transpose(2, 1, 0)
        out = np.empty((*hybrid.shape[:2], self._read.shape[2]), np.complex64)
        for members, read in zip(self._members, self._read, strict=True):
            out[:, members] = np.tensordot(hybrid[:, members], read, 1)
        return out.reshape(*images.shape[:-1], -1)

    def adjoint(self, samples: Array) -> Array:
        rows = np.asarray(samples, np.complex64).reshape(-1, *self._lines.kinds.shape, self._read.shape[2])
        hybrid = np.empty((self._shape[0], *rows.shape[:2]), np.complex64)
        for members, read in zip(self._members, self._read, strict=True):
            hybrid[..., members] = np.tensordot(read.conj(), rows[:, members], (1, 2))
        return (hybrid @ self._phase.conj()).transpose(1, 0, 2).reshape(*samples.shape[:-1], -1)

    def preconditioner(self, sensitivities: Array | None, mu: float) -> Callable[[Array], Array]:
        """The inverse of the blocks of TᴴWT + μ, where W is the lines' areas over the number of voxels."""
        weights = (self._lines.shares / self._shape[1]).astype(np.float32)
        blocks = self._phase.conj().transpose(0, 2, 1) * weights @ self._phase
        if sensitivities is not None:
            columns = np.ascontiguousarray(sensitivities.reshape(-1, *self._shape).transpose(1, 0, 2))
            blocks = blocks * (columns.conj().transpose(0, 2, 1) @ columns)
        inverses = np.linalg.inv(blocks + np.float32(mu) * np.eye(self._shape[1], dtype=np.float32))

        def apply(images: Array) -> Array:
            columns = np.ascontiguousarray(images.reshape(-1, *self._shape).transpose(1, 2, 0))
            return np.asarray((inverses @ columns).transpose(2, 0, 1).reshape(images.shape))

        return apply


def line_transform(
    lines: CartesianLines, shape: tuple[int, ...], times_s: Array, field_hz: Array | None, offset: float = 0.0
) -> tuple[Transform, LineTransform]:
    """F, and its separable part, which lacks only what the field does within a line."""
    by_line = times_s.reshape(len(lines.kinds), -1)
    middles_s = by_line.mean(axis=1)
    separable = LineTransform(lines, shape, None if field_hz is None else (field_hz, middles_s), offset)
    return with_field(separable, field_hz, (by_line - middles_s[:, None]).ravel()), separable


def _phasors(cycles: Array) -> Array:
    return np.exp((2j * np.pi * cycles).astype(np.complex64))
