"""From a configuration's region to the design's files."""

import logging
import math
from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose
from knav.regions.footprints import Grid
from knav.regions.shapes import Region, expand
from knav.roi.pswf.area import best_area
from knav.volume import Volume
from knav_server.commands.design.picture import draw
from knav_server.commands.design.search import Budget, find_design
from knav_server.config import Config
from knav_server.config.tables import InputSettings
from knav_server.formats.masks import region_masks
from knav_server.formats.mrd.header import parse_header
from knav_server.formats.raw import open_raw
from knav_server.formats.results import write_json
from knav_server.intake.readouts import Intake
from knav_server.stages.anatomy.spaces import space_of
from knav_server.system.files import make_folder
from knav_server.system.together import written_together

log = logging.getLogger("knav")
FORMAT_VERSION = 1


def run_design(
    config: Config, name: str | None, like: Path | None, fov_mm: float, budget: Budget, out: Path
) -> dict[str, str]:
    """Write design.png, design.json and spiral.npy, and return a summary by title."""
    assert config.roi
    volumes = region_masks(config.roi).volumes
    regions = {region.name: region for region in expand(config.roi.regions, volumes)}
    region = regions.get(name or next(iter(regions)))
    if region is None:
        raise InputError(f"the configuration has no region {name!r}; it has {', '.join(regions):.200}")
    if space_of(region, config.anatomy) != "scanner":
        raise InputError(f"region {region.name!r} must be in the scanner's space to be designed for")
    frame, sides_mm = (
        _slice_of(like, config.input, region) if like else (_axial(region, volumes), (fov_mm, fov_mm, 0.0))
    )
    grid = Grid(frame.inverse(), sides_mm, config.roi.matrix)
    footprint, remarks = grid.footprint(region, volumes)
    for remark in remarks:
        log.info("notice: region %r %s", region.name, remark)
    make_folder(out)

    design = find_design(footprint, grid, budget)
    area, on_area = best_area(footprint.mask, design.cells(grid))
    prolate, gridding = design.prolate, design.solver.gridding(footprint.mask, footprint.offset)
    if prolate.concentration < budget.concentration:
        at_edge = design.radii_per_m[0] >= 499 * grid.size / grid.fov_mm.max()
        cure = "raise roi.matrix" if at_edge else "raise --samples, or enlarge the region"
        log.info("notice: a concentration of %g is out of reach; %s", budget.concentration, cure)
    figures = {
        "region": region.name,
        "pixels": int(footprint.mask.sum()),
        "fov_mm": grid.fov_mm.tolist(),
        "samples": budget.samples,
        "dwell_us": 1e6 * budget.dwell_s,
        "area_cells": design.cells(grid),
        "area_concentration": on_area,
        "radii_per_m": design.radii_per_m,
        "angle_deg": math.degrees(design.angle),
        "concentration": prolate.concentration,
        "gridding_concentration": gridding.concentration,
        "noise_over_gridding": prolate.noise_gain,
        # For `knav sequence`, which plays one slice. A label map has been split already.
        "roi": {
            "matrix": config.roi.matrix,
            "max_noise_gain": config.roi.max_noise_gain,
            "regions": [region.model_dump(exclude={"each_label", "slice", "slices"}, exclude_none=True)],
        },
    }
    with written_together([out / "spiral.npy", out / "design.json", out / "design.png"]) as (npy, json, png):
        np.save(npy, design.k_per_m)
        write_json(json, FORMAT_VERSION, figures)
        draw(png, footprint, grid, area, design, gridding)
    return {
        "Region": f"{region.name}, {figures['pixels']} pixels"
        + ", on an axial slice through it" * (not like),
        "k-space area": f"{design.cells(grid)} cells of 1/FOV, for a concentration of up to {on_area:.3f}",
        "Spiral": f"{budget.samples} samples in {1000 * budget.samples * budget.dwell_s:.1f} ms, out to "
        f"{design.radii_per_m[0]:.1f} × {design.radii_per_m[1]:.1f} cycles/m",
        "Concentration": f"{prolate.concentration:.3f}; gridding has {gridding.concentration:.3f}",
        "Noise": f"{prolate.noise_gain:.2f} times gridding's",
        "Files": f"design.png, design.json and spiral.npy in {out}",
    }


def _axial(region: Region, volumes: dict[str, Volume]) -> Pose:
    if region.mask:
        volume = volumes[region.mask]
        heights_mm = np.sort(volume.positions_mm(np.argwhere(region.holds(volume.data)))[:, 2])
        height_mm = heights_mm[len(heights_mm) // 2]
    else:
        height_mm = np.array(region.vertices_mm or [region.center_mm or []])[:, 2].mean()
    return Pose(np.eye(3), np.array([0, 0, height_mm]))


def _slice_of(path: Path, settings: InputSettings, region: Region) -> tuple[Pose, tuple[float, float, float]]:
    with open_raw(path) as file:
        intake = Intake(parse_header(file.xml), settings, set(), lambda _: None)
        for readout in map(intake.readout, file):
            if readout.role == "imaging" and readout.slice in (region.only_on or [readout.slice]):
                if fov_mm := intake.header.encoding(readout.encoding).fov_mm:
                    return Pose(np.eye(3), np.array(intake.header.table_mm)) @ readout.frame, fov_mm
                raise InputError("its header gives no field of view; set input.fov_mm")
        raise InputError(f"has no imaging readout on a slice of region {region.name!r}")
