"""A diffusion table: what kind it is, and the volume of q-space that each sample stands for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from knav.arrays import Array
from knav.errors import InputError

B0_LIMIT = 50.0
"""Up to this b in s/mm² a volume has no diffusion weighting, unless a threshold is given, as in DIPY."""
_NOMINAL_B0_LIMIT, _NOMINAL_B0_GAP = 100.0, 5.0
"""Imaging gradients alone give up to this b. It stands for 0 if the next b is this many times higher, which
it is not on a lattice (2) or on evenly spaced radii (4). This is heuristic."""
MAX_VOLUMES = 25_000
_SIX_D = 0.01506
"""Six times the diffusivity of free water in mm²/s, as in DIPY's GQI."""
_MIN_WEIGHTED_VOLUMES = 6
"""A table needs as many weighted volumes as a diffusion tensor does."""
LATTICE_LENGTH, _SPHERICAL_LENGTH = 1.2, 1.3
"""The default sampling lengths. The first is DIPY's; the second is chosen."""
_MAX_GAP_PHASE = 5.2
"""The default sampling length times the widest gap between radii stays below this, or it aliases. This is
heuristic."""


@dataclass(frozen=True)
class _Tolerances:
    """How far a table may stray from its kind, since scanners round its numbers. All are chosen."""

    lattice_first_shell: float = 1.4
    """|q|² below this multiple of the step² is on an axis; the next shell is at 2."""
    lattice_perpendicular: float = 0.1
    """The largest cosine between two axes."""
    lattice_worst: float = 0.3
    """The largest distance from a lattice point along an axis, in steps."""
    lattice_spread: float = 0.1
    """The largest standard deviation of those distances."""
    lattice_min_points: int = 13
    """Half of the 26 points around the origin."""
    line_deg: float = 3
    """b-vectors within this angle share a radial line."""
    line_spacing: float = 0.15
    """The range of the radial steps, over their mean, below which they are even."""
    shell_gap_ratio: float = 1.03
    shell_gap: float = 0.1
    """A radius above the ratio times the one before, plus this, begins a new shell."""
    shell_width: float = 1.0
    """So does one this far beyond the shell's first."""
    shell_min_samples: int = 3
    """A shell with fewer joins the nearest."""
    shell_spread: float = 0.025
    """The relative standard deviation of the radii within shells, above which a table is irregular."""


_TOLERANCES = _Tolerances()


class QTable:
    """A diffusion gradient table, with its kind of q-space sampling and its quadrature weights.

    The signal is even in q, so each sample stands for its antipode too, and half spheres are whole.
    """

    def __init__(self, bvals: ArrayLike, bvecs: ArrayLike, *, b0_threshold: float | None = None) -> None:
        """`bvals`: s/mm², (volumes,). `bvecs`: (volumes, 3), of any length; unused at b = 0.

        `b0_threshold`: the highest b that counts as 0. By default 50, or up to 100 if such values lie far
        below all others.
        """
        self.bvals = np.array(bvals, float)
        """The b-values in s/mm², (volumes,)."""
        vectors = np.array(bvecs, float)
        threshold = usual_b0_threshold(self.bvals) if b0_threshold is None else b0_threshold
        _check(self.bvals, vectors, threshold)
        self.weighted = self.bvals > threshold
        """Which volumes have b above the threshold, (volumes,)."""
        self.bvecs = np.zeros_like(vectors)
        """Unit vectors, (volumes, 3); zero at b = 0."""
        self.bvecs[self.weighted] = (
            vectors[self.weighted] / np.linalg.norm(vectors[self.weighted], axis=1)[:, None]
        )
        self.radii = np.sqrt(_SIX_D * self.bvals) * self.weighted
        """`2π |q|` times the distance that free water diffuses, (volumes,)."""
        self.groups = np.full(len(vectors), -1)
        """Each sample's shell or, on a lattice, its point, (volumes,); -1 at b = 0."""
        self.depths = np.zeros(len(vectors))
        """The q-space volume of each sample's group, in `radii` cubed; per steradian for a shell."""
        self.kind = self._as_cartesian() or self._as_radial() or self._as_shells()
        """`Cartesian`, `radial`, `unevenly spaced radial`, `multi-shell`, `single-shell` or `irregular`."""

    def __len__(self) -> int:
        """The number of volumes."""
        return len(self.bvals)

    @property
    def usual_sampling_length(self) -> float:
        """The default R: 1.2 on a lattice, as in DIPY; else 1.3, or less if a radial gap would alias."""
        gap = np.diff(np.unique(self.radii), prepend=0).max()
        if self.kind == "Cartesian":
            return LATTICE_LENGTH
        return float(min(_SPHERICAL_LENGTH, round(_MAX_GAP_PHASE / gap, 2)))

    def _as_cartesian(self) -> str | None:
        q = (self.radii[:, None] * self.bvecs)[self.weighted]
        step_squared = _lattice_step_squared(q)
        points = _lattice_points(q, step_squared)
        if points is None:
            return None
        points *= np.sign(points @ [1e4, 1e2, 1])[:, None]  # antipodes become one point
        self.groups[self.weighted] = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        self.depths[:] = step_squared**1.5 * (1 + self.weighted)
        return "Cartesian"

    def _as_radial(self) -> str | None:
        """Each line may have radii of its own; the n-th samples of all lines share out the sphere."""
        rows = np.flatnonzero(self.weighted)
        vectors, least = self.bvecs[rows], np.cos(np.radians(_TOLERANCES.line_deg))
        lines = np.array([np.argmax(np.abs(vectors @ vector) > least) for vector in vectors])
        found = [
            (rows[lines == line], *_clusters(self.radii[rows[lines == line]])) for line in np.unique(lines)
        ]
        counts = {len(radii) for _, _, radii in found}
        if len(counts) > 1 or counts == {1}:
            return None
        for members, ranks, radii in found:
            self.groups[members], self.depths[members] = ranks, _radial_weights(radii)[ranks]
        self.depths[~self.weighted] = _central_volume(float(np.mean([radii[0] for _, _, radii in found])))
        steps = np.array([np.diff(radii, prepend=0) for _, _, radii in found])
        return (
            "radial" if np.ptp(steps) < _TOLERANCES.line_spacing * steps.mean() else "unevenly spaced radial"
        )

    def _as_shells(self) -> str:
        radii = self.radii[self.weighted]
        shells, _ = _clusters(radii)
        # A few strays join the nearest shell, and radii that form no shells are cut into some.
        while np.bincount(shells).min() < _TOLERANCES.shell_min_samples and shells.max():
            means = np.bincount(shells, radii) / np.bincount(shells)
            stray = np.bincount(shells).argmin()
            shells[shells == stray] = np.argsort(np.abs(means - means[stray]))[1]
            shells = np.unique(shells, return_inverse=True)[1]
        means = np.bincount(shells, radii) / np.bincount(shells)
        self.groups[self.weighted], self.depths[self.weighted] = shells, _radial_weights(means)[shells]
        self.depths[~self.weighted] = _central_volume(means[0])
        if np.std(radii / means[shells]) > _TOLERANCES.shell_spread:
            return "irregular"
        return "multi-shell" if len(means) > 1 else "single-shell"


def usual_b0_threshold(bvals: Array) -> float:
    """The highest b that counts as 0, in s/mm². Some scanners state the b of their imaging gradients."""
    return max(B0_LIMIT, isolated_low_b(bvals))


def isolated_low_b(bvals: Array) -> float:
    """The highest of the low b-values, if they lie far below all others; else 0."""
    low, high = bvals[bvals <= _NOMINAL_B0_LIMIT], bvals[bvals > _NOMINAL_B0_LIMIT]
    return float(low.max()) if low.size and high.size and high.min() >= _NOMINAL_B0_GAP * low.max() else 0.0


def _lattice_step_squared(q: Array) -> float:
    """On a cubic lattice, however it is rotated, every |q|² is a whole multiple of this."""
    squares = np.sum(q**2, axis=1)
    unit = np.median(squares[squares < _TOLERANCES.lattice_first_shell * squares.min()])
    for limit in (3.5, 6.5, 12.5, np.inf):  # b-values are rounded, so the step is refined outward
        near = squares[squares < limit * unit]
        unit = near.sum() / np.round(near / unit).sum()
    return float(unit)


def _lattice_points(q: Array, step_squared: float) -> Array | None:
    """The samples' whole coordinates, (samples, 3); None if they are not on a cubic lattice."""
    step = np.sqrt(step_squared)
    on_axes = q[np.sum(q**2, axis=1) < _TOLERANCES.lattice_first_shell * step_squared]
    first = on_axes[0] / np.linalg.norm(on_axes[0])
    across = on_axes[np.abs(on_axes @ first) < _TOLERANCES.lattice_perpendicular * step]
    if not len(across) or len(q) < _TOLERANCES.lattice_min_points:
        return None
    second = across[0] / np.linalg.norm(across[0])
    coordinates = q @ np.array([first, second, np.cross(first, second)]).T / step
    points = np.round(coordinates)
    errors = coordinates - points
    if np.abs(errors).max() > _TOLERANCES.lattice_worst or np.std(errors) > _TOLERANCES.lattice_spread:
        return None
    return np.asarray(points)


def _clusters(radii: Array) -> tuple[Array, Array]:
    """Each radius's cluster, counted outward, and the clusters' means. Scanners' b-values stray a little."""
    order, labels = np.argsort(radii), np.zeros(len(radii), int)
    first = last = radii[order[0]]
    for index in order[1:]:
        after_gap = radii[index] > _TOLERANCES.shell_gap_ratio * last + _TOLERANCES.shell_gap
        is_new = after_gap or radii[index] > first + _TOLERANCES.shell_width
        labels[index] = labels.max() + is_new
        first, last = radii[index] if is_new else first, radii[index]
    return labels, np.bincount(labels, radii) / np.bincount(labels)


def _radial_weights(radii: Array) -> Array:
    """q² Δq, by the trapezoid rule from the centre; the outermost step counts whole."""
    steps = np.diff(radii, prepend=0)
    return np.asarray(radii**2 * (steps + np.append(steps[1:], steps[-1])) / 2)


def _central_volume(first_radius: float) -> float:
    """What the samples at b = 0 stand for: the ball out to half the first radius."""
    return 4 / 3 * np.pi * (first_radius / 2) ** 3


def _check(bvals: Array, bvecs: Array, threshold: float) -> None:
    if bvals.ndim != 1 or bvecs.ndim != 2 or bvecs.shape[1] != 3:
        raise InputError(
            f"b-values must be (volumes,) and b-vectors (volumes, 3), not {bvals.shape} and {bvecs.shape}"
        )
    if len(bvals) != len(bvecs):
        raise InputError(f"there are {len(bvals)} b-values but {len(bvecs)} b-vectors")
    if len(bvals) > MAX_VOLUMES:
        raise InputError(f"there are {len(bvals):,} volumes, more than the limit of {MAX_VOLUMES:,}")
    if not threshold >= 0:
        raise InputError(f"the b = 0 threshold must be 0 or more, not {threshold:g}")
    if len(bad := np.flatnonzero(~((bvals >= 0) & (bvals < 1e6)))):
        raise InputError(
            f"volume {bad[0]} (counted from 0) has the b-value {bvals[bad[0]]:g}, which is none in s/mm²"
        )
    weighted, lengths = bvals > threshold, np.linalg.norm(bvecs, axis=1)
    if weighted.sum() < _MIN_WEIGHTED_VOLUMES:
        raise InputError(
            f"only {weighted.sum()} volumes have b above {threshold:g}, and an ODF takes "
            f"{_MIN_WEIGHTED_VOLUMES} or more; b-values must be in s/mm²"
        )
    if len(bad := np.flatnonzero(weighted & ~((lengths > 1e-3) & (lengths < np.inf)))):
        raise InputError(
            f"volume {bad[0]} (counted from 0) has b = {bvals[bad[0]]:g} but a b-vector that is zero or NaN; "
            "leave out trace-weighted and other derived images"
        )
    if np.linalg.matrix_rank(bvecs[weighted] / lengths[weighted, None], 0.05) < 3:
        raise InputError("the b-vectors all lie in one plane")
