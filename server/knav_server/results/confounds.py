"""Nuisance regressors, with a row for each volume."""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav_server.results.scan import FinishedScan
from knav_server.results.series import window_means
from knav_server.stages.motion import MOTION_COLUMNS, displacement_mm


@dataclass(frozen=True)
class Volumes:
    """The rows of an analysis."""

    ends_s: Array
    """When each one's last slice was acquired."""
    step_s: float
    """The TR, or else the shortest time between two."""
    start_s: float
    is_steady: bool = True
    """Whether they come at a constant rate."""


def own_volumes(scan: FinishedScan) -> Volumes | None:
    """The scan's volumes: those of its images, or else the frames of its regions or of diffusion."""
    if bold := scan.bold:
        ends_s = bold.starts_s + bold.lead_s + bold.span_s
        return Volumes(ends_s, bold.step_s, bold.starts_s[0], is_steady=bool(bold.tr_s))
    if (frames := scan.steady("roi") or scan.steady("diffusion")) and frames.step_s:
        ends_s = frames.times_s + max(frames.offsets_s.values(), default=0)
        return Volumes(ends_s, frames.step_s, frames.times_s[0])
    return None


def volumes_every(scan: FinishedScan, tr_s: float | None) -> Volumes:
    """Volumes of `tr_s`, up to the last navigator. By default, each navigator is one."""
    motion, times_s = scan.series["motion"], scan.tables["motion"]["time_s"]
    step_s = motion.step_s or (float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0)
    if not tr_s and motion.step_s:
        return Volumes(motion.times_s + step_s / 2, step_s, times_s[0])
    tr_s = tr_s or step_s or 1.0
    # Navigators before the images, as during dummy scans, belong to no volume.
    start_s = times_s[max(int(np.searchsorted(times_s, scan.zero_s, "right")) - 1, 0)]
    edge_s = start_s - min(step_s, tr_s) / 2
    return Volumes(edge_s + tr_s * np.arange(1, (times_s[-1] - edge_s) // tr_s + 2), tr_s, start_s)


def mean_poses(scan: FinishedScan, volumes: Volumes) -> Array:
    """(volumes, 6), as `MOTION_COLUMNS`."""
    motion = scan.tables["motion"]
    parameters = np.column_stack([motion[name] for name in MOTION_COLUMNS])
    return window_means(motion["time_s"], parameters, volumes.ends_s, volumes.step_s)


def confounds(scan: FinishedScan, volumes: Volumes) -> dict[str, Array]:
    """The confounds of each volume, all finite.

    Constant ones would make a design singular and are left out, except for the pose.
    """
    columns: dict[str, Array] = {}
    if motion := scan.tables.get("motion"):
        poses = mean_poses(scan, volumes)
        columns = dict(zip(MOTION_COLUMNS, poses.T, strict=True))
        columns["framewise_displacement"] = np.append(0, displacement_mm(poses[:-1], poses[1:]))
        others = np.column_stack([np.nan_to_num(motion["offset_hz"]), motion["status"] == "rejected"])
        means = window_means(motion["time_s"], others, volumes.ends_s, volumes.step_s)
        columns["offset_hz"], columns["rejected"] = means.T
    if scan.bold:
        columns["filled"] = np.isin(np.arange(scan.bold.count), scan.bold.filled).astype(float)
        faulty = scan.bold.facts.get("frames_with_receiver_fault", [])
        columns["receiver_fault"] = np.isin(scan.bold.frames, faulty).astype(float)
    elif "receiver_fault" in (frames := scan.tables.get("roi_confounds", {})):
        flagged = frames["receiver_fault"][:, None]
        columns["receiver_fault"] = window_means(frames["time_s"], flagged, volumes.ends_s, volumes.step_s)[
            :, 0
        ]
    return {name: cells for name, cells in columns.items() if name in MOTION_COLUMNS or np.ptp(cells) > 1e-9}
