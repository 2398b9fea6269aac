"""Filters for a trajectory that is rotated from frame to frame, as by the golden angle.

At each angle a filter is the one whose spatial response is nearest to the designed filter's, which keeps a
still object's value steadier than a design for each angle would. Filters are periodic in the angle, with
harmonics up to 2π k_max r for an object of radius r, so a table at twice as many angles gives all others.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from knav.arrays import Array
from knav.encoding.gridded import GriddedTransform
from knav.encoding.iterative import IterativeSolver
from knav.encoding.model import Transform
from knav.encoding.offresonance import OffResonant, region_hz
from knav.regions.footprints import Footprint, Grid

# All are chosen.
_MATCHED, _OUTER_WEIGHT = 0.85, 0.01
"""Beyond this share of the way to the edge of the FOV, where a spiral aliases, a response has this weight."""
_RIDGE, _STEPS = 0.002, 12
"""The ridge over the typical eigenvalue, and the number of conjugate gradient steps."""
_PASSES, _ANGLES_PER_PASS = 2, 5
_EXTRA_HARMONICS = 4
_MAX_TABLE_BYTES = 1 << 27
"""Without room for a table, each frame's filters are solved for."""
_MAX_MISFIT = 0.05
"""A sample may lie this many cycles/FOV off a rotated copy, as under unequal gradient delays."""


def angle_of(k_per_m: Array, known_per_m: Array, fov_mm: Array) -> float | None:
    """The rotation, in radians from the read toward the phase axis, that gives one trajectory of another."""
    k, known = k_per_m @ [1, 1j], known_per_m @ [1, 1j]
    angle = float(np.angle(np.vdot(known, k)))
    is_copy = np.abs(k - known * np.exp(1j * angle)).max() * fov_mm.max() / 1000 <= _MAX_MISFIT
    return angle if is_copy else None


def turned(points: Array, angle: float) -> Array:
    """Points, (..., 2), rotated by an angle in radians from the read toward the phase axis."""
    return np.asarray(points @ [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


class AngleFilters:
    """All regions' filters at any angle. The table grows by one angle a frame, so no frame waits for it."""

    def __init__(
        self,
        weights: Array,
        k_per_m: Array,
        areas: Array,
        footprints: Sequence[Footprint],
        grid: Grid,
        times_s: Array,
    ) -> None:
        """`weights`, (regions, samples), were designed for `k_per_m`. An unused sample's area is 0."""
        self._k_per_m, self._grid, self._footprints = k_per_m, grid, footprints
        # A sample must lie within the grid's band at every angle.
        reach = np.linalg.norm(k_per_m, axis=1) * grid.fov_mm.max() / 1000
        self._used = (areas > 0) & (reach <= grid.size / 2 * (1 + 1e-5))
        self._density = (areas[self._used] / grid.size**2).astype(np.float32)
        self._transform = _RotatingTransform(k_per_m[self._used], grid)
        self._models: list[Transform] = [
            self._transform
            if f.field_hz is None
            else OffResonant(
                self._transform,
                f.field_hz.ravel(),
                times_s[self._used],
                region_hz(f.field_hz, f.mask),
                1e-3,
                np.complex64,
            )
            for f in footprints
        ]
        self._responses = [
            model.adjoint(row[self._used].conj() * self._transform.ramp(f.offset))
            for model, row, f in zip(self._models, weights, footprints, strict=True)
        ]
        self._radii = np.linalg.norm(grid.points_mm / (grid.fov_mm / 2), axis=-1)
        self._count = 2 * (math.ceil(math.pi * reach[self._used].max(initial=0)) + _EXTRA_HARMONICS) + 1
        shape = (self._count, len(weights), 2, len(k_per_m))
        self._table = np.empty(
            (shape[0] * (4 * math.prod(shape) <= _MAX_TABLE_BYTES), *shape[1:]), np.float32
        )
        self._filled = 0
        # The mean over angles sheds what only the designed angle can give, such as the end of a spiral.
        for start in np.arange(_PASSES) * 2 * np.pi / _PASSES / _ANGLES_PER_PASS:
            angles = start + 2 * np.pi * np.arange(1, 1 + _ANGLES_PER_PASS) / _ANGLES_PER_PASS
            self._responses = list(np.mean([[r for _, r in self._matched(a)] for a in angles], axis=0))

    def at(self, angle: float) -> Array:
        """The filters at an angle, (regions, real and imaginary part, samples), for `kernels.move`."""
        step = 2 * np.pi / self._count
        if self._filled < len(self._table):
            self._table[self._filled] = self.solved(step * self._filled)
            self._filled += 1
        if self._filled < self._count:
            return self.solved(angle)
        away = (angle - step * np.arange(self._count) + np.pi) % (2 * np.pi) - np.pi
        dirichlet = np.sinc(away / step) / np.sinc(away / (2 * np.pi))
        return np.asarray(np.tensordot(dirichlet.astype(np.float32), self._table, 1))

    def solved(self, angle: float) -> Array:
        """As `at`, without the table."""
        filters = np.zeros(self._table.shape[1:], np.float32)
        for out, footprint, (g, _) in zip(filters, self._footprints, self._matched(angle), strict=True):
            weights = g.conj() * self._transform.ramp(footprint.offset)
            out[:, self._used] = weights.real, weights.imag
        return filters

    def _matched(self, angle: float) -> Iterator[tuple[Array, Array]]:
        """Each region's filter and its response, whose sum over the region is the wanted one's."""
        self._transform.turn(angle)
        mu = _RIDGE / float(np.median(self._density))
        for model, wanted, footprint in zip(self._models, self._responses, self._footprints, strict=True):
            inside = footprint.mask.ravel()
            weights = np.where((self._radii.ravel() <= _MATCHED) | inside, 1, _OUTER_WEIGHT)
            solver = IterativeSolver(_Adjoint(model), weights, mu, self._density.__mul__)
            solver.steps = _STEPS
            response = model.adjoint(g := solver.image(wanted))
            scale = wanted[inside].sum() / response[inside].sum()
            yield scale * g, scale * response


class _RotatingTransform:
    """F at one angle after another, so that a field's terms are worked out once."""

    def __init__(self, k_per_m: Array, grid: Grid) -> None:
        self._k_per_m, self._grid = k_per_m, grid
        self.turn(0.0)

    def turn(self, angle: float) -> None:
        k_per_fov = turned(self._k_per_m, angle) * self._grid.fov_mm / 1000
        self._now = GriddedTransform(k_per_fov, (self._grid.size,) * 2)

    def ramp(self, offset: Array) -> Array:
        """The phase of a grid that is moved by a fraction of a pixel."""
        return np.asarray(np.exp(2j * np.pi / self._grid.size * (self._now.k_per_fov @ offset)), np.complex64)

    def forward(self, images: Array) -> Array:
        return self._now.forward(images)

    def adjoint(self, samples: Array) -> Array:
        return self._now.adjoint(samples)


class _Adjoint:
    """Tᴴ, from a filter to its response."""

    def __init__(self, model: Transform) -> None:
        self._model = model

    def forward(self, images: Array) -> Array:
        return self._model.adjoint(images)

    def adjoint(self, samples: Array) -> Array:
        return self._model.forward(samples)
