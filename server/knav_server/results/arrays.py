"""A scan's results as the arrays that the Python calls return."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.stream import Notice
from knav_server.formats import nifti
from knav_server.formats.notices import read_notices
from knav_server.results.files import Table
from knav_server.results.images import ImageSeries
from knav_server.results.scan import StoredScan
from knav_server.results.series import counter_columns
from knav_server.stages.motion import MOTION_COLUMNS
from knav_server.system.memory import require_memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Poses:
    """The head's poses, one for each navigator or volume, in patient coordinates (LPS) about the isocentre.

    A point that was at x in the reference is now at `R x + t`.
    """

    time_s: Array
    """The time of each pose, in s on the clock of the readouts, (n,)."""
    scan_counter: Array
    """The scan counter of the last readout that each used, (n,)."""
    status: Array
    """`ok`, `reference` or `rejected`, (n,). A rejected pose repeats the last good one."""
    translation_mm: Array
    """The translations t, in mm, (n, 3)."""
    rotation_rad: Array
    """The rotation vectors of R, in radians, (n, 3)."""
    framewise_displacement_mm: Array
    """Power's framewise displacement since the pose before, in mm, (n,)."""
    offset_hz: Array
    """The change of frequency from the reference, in Hz, (n,)."""

    @property
    def matrix(self) -> Array:
        """The homogeneous matrices of (R, t), in mm, (n, 4, 4)."""
        matrix = np.tile(np.eye(4), (len(self.time_s), 1, 1))
        matrix[:, :3, :3] = Rotation.from_rotvec(self.rotation_rad).as_matrix()
        matrix[:, :3, 3] = self.translation_mm
        return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Signals:
    """Named time series that share their times: the regions' values, or the feedback signals."""

    time_s: Array
    """The time of each frame, in s on the clock of the readouts, (n,)."""
    scan_counter: Array
    """The scan counter of each frame's last readout, (n,)."""
    values: Mapping[str, Array]
    """Each series by its name, (n,). It is NaN where a frame gave it no value."""
    units: Mapping[str, str]
    """The unit of each series."""
    counters: Mapping[str, Array]
    """Each frame's `slice`, `contrast` and so on, (n,), for the counters of which the scan has several."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Images:
    """One series of magnitude images."""

    data: Array
    """The magnitudes in arbitrary units: float32, (read, phase, slice, frame). What was lost is NaN."""
    uncorrected: Array | None
    """The same without the motion correction, for a 3-D Cartesian scan that had one."""
    affine_ras_mm: Array
    """4 × 4: from voxel indices to the scanner's RAS in mm, as in the NIfTI file."""
    time_s: Array
    """The time of each frame, in s on the clock of the readouts, (frame,)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """What one scan gave. A part that its configuration did not ask for is None, or empty."""

    poses: Poses | None
    """The poses of `[motion]`."""
    roi: Signals | None
    """The raw values of the regions of `[roi]`."""
    roi_clean: Signals | None
    """The same after `[clean]`, in percent of each region's baseline."""
    feedback: Signals | None
    """The signals of `[neurofeedback]`."""
    images: tuple[Images, ...]
    """The series of `[images]`. Most scans have one."""
    notices: tuple[Notice, ...]
    """The scan's notices, including the routine ones. Releases before 0.3.0 kept them only in the report."""
    tables: Mapping[str, Mapping[str, Array]]
    """Every column of every table, by the file's name without `.tsv`, including your own gadgets' records."""
    configuration: Mapping[str, Any]
    """Every setting that was in force."""

    def __repr__(self) -> str:
        """One line, since a notebook would otherwise show every number."""
        parts = [f"{len(self.poses.time_s)} poses"] if self.poses else []
        signals = {"roi": self.roi, "roi_clean": self.roi_clean, "feedback": self.feedback}
        parts += [f"{name}: {len(s.values)} × {len(s.time_s)}" for name, s in signals.items() if s]
        parts += [f"images: {' × '.join(map(str, series.data.shape))}" for series in self.images]
        return f"<Results: {', '.join([*parts, f'{len(self.notices)} notice(s)'])}>"


def results_of(scan: StoredScan) -> Results:
    """Read all of a scan into memory."""
    with scan.interpreting():
        return Results(
            poses=poses_of(scan),
            roi=signals_of(scan, "roi"),
            roi_clean=signals_of(scan, "roi_clean", "_percent"),
            feedback=signals_of(scan, "neurofeedback") if "neurofeedback" in scan.configuration else None,
            images=tuple(map(_images, scan.images)),
            notices=read_notices(scan.folder),
            tables=scan.tables,
            configuration=scan.configuration,
        )


def poses_of(scan: StoredScan) -> Poses | None:
    """The poses of a scan, if it has any."""
    if not (table := scan.tables.get("motion")):
        return None
    parameters = np.column_stack([table[name] for name in MOTION_COLUMNS])
    return Poses(
        time_s=table["time_s"],
        scan_counter=table["scan_counter"].astype(int),
        status=table["status"].astype(str),
        translation_mm=parameters[:, :3],
        rotation_rad=parameters[:, 3:],
        framewise_displacement_mm=table["framewise_displacement"].astype(float),
        offset_hz=table["offset_hz"].astype(float),
    )


def signals_of(scan: StoredScan, name: str, ending: str = "") -> Signals | None:
    """The series in a table, if the scan has it: the columns with this ending, which their names lose."""
    if not (table := scan.tables.get(name)):
        return None
    units = dict(scan.sidecars[name]["units"])
    columns = {
        each.removesuffix(ending): each for each in units if each != "time_s" and each.endswith(ending)
    }
    return Signals(
        time_s=table["time_s"],
        scan_counter=table["scan_counter"].astype(int),
        values={series: _column(table, column).astype(float) for series, column in columns.items()},
        units={series: units[column] for series, column in columns.items()},
        counters={
            each.removeprefix("idx."): table[each].astype(int) for each in counter_columns(table, units)
        },
    )


def _column(table: Table, name: str) -> Array:
    """A heading that a spreadsheet would take for a formula has been guarded with a quote."""
    return table[name if name in table else f"'{name}"]


def _images(series: ImageSeries) -> Images:
    image, uncorrected = series.open(), series.beside("uncorrected")
    return Images(
        data=_voxels(series.path, image),
        uncorrected=_voxels(uncorrected, nifti.open_image(uncorrected)) if uncorrected.exists() else None,
        affine_ras_mm=np.array(image.affine),
        time_s=np.array(series.facts["time_s"], float),
    )


def _voxels(path: Path, image: nifti.Image) -> Array:
    require_memory(4 * math.prod(image.shape), f"{path}: reading it whole")
    with nifti.reading(path):
        return np.asarray(image.dataobj, np.float32)
