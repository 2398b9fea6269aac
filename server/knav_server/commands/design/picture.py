"""`design.png`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from knav.arrays import Array
from knav.regions.footprints import Footprint, Grid
from knav.roi.pswf.solver import PswfFilter
from knav_server.commands.design.search import SpiralDesign


def draw(
    path: Path, footprint: Footprint, grid: Grid, area: Array, design: SpiralDesign, gridding: PswfFilter
) -> None:
    """Draw the spiral over the best k-space area, and the responses of its PSWF filter and of gridding."""
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    k_space, *panels = figure.subplots(1, 3)
    cells = np.arange(grid.size) - grid.size // 2
    k_space.pcolormesh(*(cells * 1000 / side for side in grid.fov_mm), area.T, cmap="Oranges", vmin=0, vmax=3)
    k_space.plot(*design.k_per_m.T, color="#0072b2", lw=0.6)
    k_space.set(
        title="Best area, and the spiral", xlabel="read (cycles/m)", ylabel="phase (cycles/m)", aspect=1
    )
    x, y = ((cells + offset) * pixel for offset, pixel in zip(footprint.offset, grid.pixel_mm, strict=True))
    ramp = np.exp(-2j * np.pi / 1000 * design.k_per_m @ (footprint.offset * grid.pixel_mm))
    reach_mm, (across, down) = 2 * footprint.extent_mm + 25, footprint.centre_mm
    for panel, name, each in zip(
        panels, ("Prolate filter", "Gridding"), (design.prolate, gridding), strict=True
    ):
        decibels = 20 * np.log10(np.abs(design.solver.image(each.weights * ramp)) + 1e-9)
        mesh = panel.pcolormesh(x, y, decibels.T, vmin=-40, vmax=4, cmap="magma")
        panel.contour(x, y, footprint.mask.T, [0.5], colors="#00e5ff", linewidths=1)
        panel.set(
            title=f"{name}: concentration {each.concentration:.3f}, noise {each.noise_gain:.2f}",
            xlabel="read (mm)",
            ylabel="phase (mm)",
            xlim=(max(x[0], across - reach_mm), min(x[-1], across + reach_mm)),
            ylim=(max(y[0], down - reach_mm), min(y[-1], down + reach_mm)),
            aspect=1,
        )
    figure.colorbar(mesh, ax=panels, label="weight (dB)", shrink=0.8)
    figure.savefig(path, dpi=110)
