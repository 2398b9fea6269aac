"""Choosing the spiral."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.regions.footprints import Footprint, Grid
from knav.roi.pswf.area import best_area, ellipse_of
from knav.roi.pswf.solver import PswfFilter, PswfSolver
from knav_sim.gradients import Limits, Traversal, evenly, spiral_curve

_FEWEST_TURNS = 1.5


@dataclass(frozen=True)
class Budget:
    """What a spiral may spend, and what it should reach."""

    samples: int
    dwell_s: float
    limits: Limits
    concentration: float
    """Once this is reached, the rest of the samples go to lowering the noise."""
    max_noise_gain: float


@dataclass(frozen=True, eq=False)
class SpiralDesign:
    """An elliptical spiral, with the region's PSWF filter on it. `angle` is its long axis', in radians."""

    k_per_m: Array
    radii_per_m: tuple[float, float]
    angle: float
    solver: PswfSolver
    prolate: PswfFilter

    def cells(self, grid: Grid) -> int:
        """The area that it covers, in (1/FOV)²."""
        return round(math.pi * math.prod(self.radii_per_m) * math.prod(grid.fov_mm / 1000))


def find_design(footprint: Footprint, grid: Grid, budget: Budget) -> SpiralDesign:
    """A round spiral says how much area the budget buys; the best area of that size suggests two ellipses."""
    found = [_sized(footprint, grid, budget, 1.0, 0.0)]
    aspect, angle = ellipse_of(best_area(footprint.mask, found[0].cells(grid))[0], grid.fov_mm)
    if aspect < 0.9:
        found += [_sized(footprint, grid, budget, max(aspect, 0.15) ** power, angle) for power in (0.5, 1)]

    def merit(design: SpiralDesign) -> tuple[float, float]:
        return min(design.prolate.concentration, budget.concentration), -float(
            np.linalg.norm(design.prolate.weights)
        )

    return max(found, key=merit)


def _sized(footprint: Footprint, grid: Grid, budget: Budget, aspect: float, angle: float) -> SpiralDesign:
    fov_mm, duration_s = float(grid.fov_mm.max()), (budget.samples - 1) * budget.dwell_s
    nyquist = 1000 / fov_mm / budget.dwell_s
    least, most = _FEWEST_TURNS * 1000 / fov_mm, 500 * grid.size / fov_mm

    def too_long(radius: float) -> bool:
        return (
            Traversal(spiral_curve(radius, fov_mm, aspect, angle), budget.limits, nyquist).duration_s
            > duration_s
        )

    def made(radius: float) -> SpiralDesign:
        passage = evenly(spiral_curve(radius, fov_mm, aspect, angle), budget.limits, duration_s, nyquist)
        k_per_m = passage.at(np.linspace(0, 1, budget.samples))
        solver = PswfSolver(k_per_m * grid.fov_mm / 1000, grid.size)
        prolate = solver.design(
            footprint.mask, footprint.offset, budget.max_noise_gain, even=not footprint.is_disc
        )
        return SpiralDesign(k_per_m, (radius, aspect * radius), angle, solver, prolate)

    if aspect == 1 and too_long(least):
        raise InputError(
            f"{budget.samples} samples last {1000 * duration_s:.2g} ms, in which these gradients cannot make "
            f"{_FEWEST_TURNS} turns; raise --samples or --dwell-us"
        )
    if too_long(most):
        most = _bracket(too_long, least, most)[0]
    if (widest := made(most)).prolate.concentration < budget.concentration:
        return widest
    return made(_bracket(lambda r: made(r).prolate.concentration >= budget.concentration, least, most)[1])


def _bracket(holds: Callable[[float], bool], low: float, high: float) -> tuple[float, float]:
    """Where a condition begins to hold, to half a percent."""
    while high > 1.005 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high
