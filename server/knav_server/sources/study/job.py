"""One file of a study. Its folder appears only when it is finished, so any run may be killed."""

import json
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from knav.errors import InputError
from knav.stream import Notice
from knav_server.config import validate
from knav_server.formats.results import write_json
from knav_server.monitor import usable
from knav_server.monitor.cards import temporal_snr
from knav_server.results.arrays import Poses, poses_of, signals_of
from knav_server.results.scan import StoredScan
from knav_server.sources.replay import replay
from knav_server.system.files import PARTIAL, Folder, make_folder
from knav_server.system.runtime import prepare

FORMAT_VERSION = 1
Row = dict[str, Any]


class ScanRecord(NamedTuple):
    """A scan's `scan.json`."""

    row: Row
    file: Path
    edition: list[object]
    """As `Job.edition` was; empty if the file could not be read."""


def read_record(folder: Path) -> ScanRecord | None:
    """The record in a scan's folder, if it has a sound one."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        record = json.loads((folder / "scan.json").read_text(encoding="utf-8"))
        if {"status", "message"} <= (row := dict(record["row"])).keys():
            return ScanRecord(row, Path(row["file"]), list(record["edition"] or ()))
    return None


@dataclass(frozen=True)
class Job:
    """The replay of one raw file of a study, with all that a worker needs for it."""

    name: str
    path: Path
    out: Path
    """The study's folder."""
    configuration: dict[str, Any]
    inputs: str
    """A digest of the configuration and of the files that it names."""
    group: str | None = None
    corrected: str | None = None
    notices: tuple[Notice, ...] = ()
    """Those of the configuration as the user gave it, which may have been a sidecar."""

    @property
    def folder(self) -> Path:
        return self.out / self.name

    def edition(self) -> list[object]:
        """What must be unchanged for its results to stand."""
        status = self.path.stat()
        return [status.st_size, status.st_mtime_ns, self.inputs, self.group, self.corrected]

    def finished(self) -> Row | None:
        with suppress(OSError):
            record = read_record(self.folder)
            if record and record.edition == self.edition() and record.row["status"] == "ok":
                return record.row | {"scan": self.name, "file": str(self.path)}
        return None

    def failed(self, cause: str) -> Row:
        return {
            "scan": self.name,
            "file": str(self.path),
            "status": "failed",
            "message": " ".join(cause.split()),
        }


def run_job(job: Job) -> Row:
    """A bad file gives a row too. Raises only if the study's own folder cannot be written."""
    if kept := job.finished():  # a cluster runs it again if its worker dies before the row is fetched
        return kept
    make_folder(job.folder.parent)
    work, edition = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=job.out)) / "results", None
    try:
        edition = job.edition()
        config = validate(job.configuration, Folder(Path())).with_notices(job.notices)
        prepare(is_live=False)
        summary = replay(
            job.path,
            config,
            work,
            job.group,
            corrected=work / job.corrected if job.corrected else None,
            quiet=True,
        )
        row = job.failed(summary) | {"status": "ok"} | _measures(work, config.monitor.displacement_over_s)
    except InputError as error:
        row = job.failed(str(error))
    except OSError as error:
        row = job.failed(f"{error.filename or job.path}: {error.strerror or error}")
    except Exception as error:
        row = job.failed(f"{job.path}: a fault in knav: {type(error).__name__}: {error}")
    work.mkdir(exist_ok=True)
    write_json(work / "scan.json", FORMAT_VERSION, {"edition": edition, "row": row})
    # A task of an interrupted run may have outlived it on a cluster, and finished first.
    if not job.finished():
        with suppress(FileNotFoundError):
            job.folder.replace(work.with_name("earlier"))
        with suppress(OSError):
            work.replace(job.folder)
    shutil.rmtree(work.parent, ignore_errors=True)
    return job.finished() or (
        row
        if row["status"] != "ok"
        else job.failed(f"{job.path}: it changed while it was read, or its results could not be kept")
    )


def _measures(folder: Path, over_s: float) -> Row:
    scan = StoredScan(folder)
    row = _motion_measures(poses, over_s) if (poses := poses_of(scan)) else {}
    if roi := signals_of(scan, "roi"):
        row |= {"duration_s": max(row.get("duration_s", 0), roi.time_s[-1]), "frames": len(roi.time_s)}
        slices = roi.counters.get("slice", np.zeros(len(roi.time_s)))
        for name, signal in roi.values.items():
            each = [temporal_snr(roi.time_s[slices == n], signal[slices == n]) for n in np.unique(slices)]
            if finite := [snr for snr in each if np.isfinite(snr)]:
                row[f"tsnr_{name}"] = np.median(finite)
    if confounds := scan.tables.get("roi_confounds"):
        left = [flags > 0 for name, flags in confounds.items() if name.endswith("_through_plane")]
        others = [confounds[name] > 0 for name in ("near_rejected", "receiver_fault") if name in confounds]
        row["frames_flagged"] = int(np.any(left + others, axis=0).sum())
        row["frames_out_of_slice"] = int(np.any(left, axis=0).sum())
    return {name: value if isinstance(value, int) else float(f"{value:.6g}") for name, value in row.items()}


def _motion_measures(poses: Poses, over_s: float) -> Row:
    is_rejected = poses.status == "rejected"
    rows = np.column_stack([poses.time_s, poses.translation_mm, poses.rotation_rad, is_rejected])
    moved_mm = usable.displacements(rows, over_s)
    row: Row = {
        "duration_s": poses.time_s[-1],
        "navigators": len(rows),
        "rejected": int(is_rejected.sum()),
        "mean_displacement_mm": moved_mm.mean(),
        "max_shift_mm": np.linalg.norm(poses.translation_mm, axis=1).max(),
        "max_rotation_deg": np.degrees(np.linalg.norm(poses.rotation_rad, axis=1).max()),
    }
    for limit, minutes in zip(usable.USABLE_MM, usable.navigator_minutes(rows, moved_mm), strict=True):
        row[f"minutes_under_{limit}_mm"] = minutes
    if volumes := usable.as_volumes(rows, over_s):
        row |= {"fd_interval_s": volumes.tr_s, "mean_fd_mm": volumes.displacements_mm.mean()}
        row |= {f"usable_minutes_{limit}_mm": volumes.minutes(limit) for limit in usable.USABLE_MM}
        row |= {f"usable_share_{limit}_mm": volumes.share(limit) for limit in usable.USABLE_MM}
    return row
