"""What an analysis regresses out: the confounds, and the motion as FSL and SPM write it."""

import numpy as np

from knav.volume import Volume
from knav_server.commands.bids.dataset import Place, timing, write_sidecar, write_table
from knav_server.formats.realignment import fsl_parameters, spm_parameters, to_first
from knav_server.results.confounds import confounds, mean_poses, own_volumes, volumes_every
from knav_server.results.scan import FinishedScan
from knav_server.stages.motion import MOTION_COLUMNS, MOTION_UNITS

_POSE = "The mean pose in the volume: LPS, about the isocentre; rot_* is a rotation vector"
_COLUMNS = {name: (_POSE, MOTION_UNITS[name]) for name in MOTION_COLUMNS} | {
    "framewise_displacement": ("From the volume before, with rotations on a 50 mm radius", "mm"),
    "offset_hz": ("The navigators' frequency offset", "Hz"),
    "rejected": ("The share of the volume's navigators that were rejected", "1"),
    "receiver_fault": ("Above 0 for a volume with a failed coil, other coils or clipping", "1"),
    "filled": ("1 for a volume that was lost in whole or in part, and filled with the mean image", "1"),
}


def write_confounds(scan: FinishedScan, place: Place, tr_s: float | None) -> None:
    volumes = own_volumes(scan) or (volumes_every(scan, tr_s) if "motion" in scan.tables else None)
    if volumes and (columns := confounds(scan, volumes)):
        facts = {name: {"Description": _COLUMNS[name][0], "Units": _COLUMNS[name][1]} for name in columns}
        write_table(place.derived("desc-confounds_timeseries.tsv"), columns)
        rate = timing(volumes.step_s, volumes.start_s - scan.zero_s) if volumes.is_steady else {}
        write_sidecar(place.derived("desc-confounds_timeseries.json"), facts | rate)


def write_realignment(scan: FinishedScan, place: Place, tr_s: float | None, like: Volume | None) -> None:
    """A chosen TR is in the files' names, so that a run can have several."""
    volumes = own_volumes(scan)
    if not volumes or (tr_s and not (volumes.is_steady and np.isclose(tr_s, volumes.step_s, rtol=1e-4))):
        volumes = volumes_every(scan, tr_s)
    table_mm = np.array(scan.sidecars["motion"].get("table_mm", (0, 0, 0)), float)
    transforms = to_first(mean_poses(scan, volumes), table_mm)
    label = f"desc-tr{1000 * tr_s:g}ms_".replace(".", "p") if tr_s else ""
    for path, parameters in (
        (place.derived(f"{label}motion.par"), fsl_parameters(transforms, like)),
        (place.derived(f"{label}motion.txt", "rp_"), spm_parameters(transforms)),
    ):
        np.savetxt(path, parameters.round(9) + 0.0, "% .7e", "  ")
