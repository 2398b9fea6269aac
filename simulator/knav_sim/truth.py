"""What really happened in a simulated scan, and how far the answers were from it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from knav import __version__
from knav.arrays import Array
from knav.errors import InputError
from knav_sim.link import Answer

FORMAT_VERSION = 1
_POSE_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


@dataclass(frozen=True, eq=False)
class Truth:
    """The ground truth of one repetition.

    `scan_counter` is that of its navigator's last segment or, without a navigator, of its last readout.
    """

    scan_counter: int
    time_s: float
    pose: Array
    followed: Array
    offset_hz: float
    spoiled: bool
    changes: dict[str, float]
    feedback_delay_s: float | None = None
    """The time from the end of a navigator to the first excitation that followed its pose.

    It is that of the latest pose.
    """


def write_truth(path: Path, truths: Sequence[Truth], anatomy_to_scanner: Array | None = None) -> None:
    """Write the truth as a TSV table and its JSON sidecar."""
    responses = list(truths[0].changes) if truths else []
    names = [
        "scan_counter",
        "time_s",
        *_POSE_COLUMNS,
        *(f"followed_{name}" for name in _POSE_COLUMNS),
        "offset_hz",
        "spoiled",
        *responses,
    ]
    rows = [
        [
            each.scan_counter,
            each.time_s,
            *_six(each.pose),
            *_six(each.followed),
            each.offset_hz,
            each.spoiled,
            *each.changes.values(),
        ]
        for each in truths
    ]
    sidecar = {
        "description": "Ground truth of a simulated scan: the head's pose as in motion.tsv, the pose that "
        "the scanner followed, the frequency offset, whether the navigator had a spike or lost a readout, "
        "and each task response as a relative change.",
        "format_version": FORMAT_VERSION,
        "knav_version": __version__,
        "units": {"time_s": "s", "offset_hz": "Hz"}
        | {name: "rad" if "rot_" in name else "mm" for name in names[2:14]},
    }
    if anatomy_to_scanner is not None:
        sidecar["anatomy_to_scanner"] = anatomy_to_scanner.tolist()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, rows, fmt="%.10g", delimiter="\t", header="\t".join(names), comments="")
        path.with_suffix(".json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")
    except OSError as error:
        for each in (path, path.with_suffix(".json")):
            with suppress(OSError):
                each.unlink()
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def pose_errors(found: Array, true: Array) -> tuple[Array, Array]:
    """Return the angle (degrees) and the distance at the isocentre (mm) between poses, each (n, 4, 4)."""
    turn = Rotation.from_matrix(found[:, :3, :3] @ true[:, :3, :3].transpose(0, 2, 1))
    return np.degrees(turn.magnitude()), np.linalg.norm(found[:, :3, 3] - true[:, :3, 3], axis=1)


def summarise(truths: Sequence[Truth], poses: Sequence[Answer], frames: Sequence[Answer]) -> dict[str, str]:
    """Return the pose error and the latency in words, by title."""
    summary = {
        "Answers": f"{len(poses)} poses ({sum(a.rejected for a in poses)} rejected), {len(frames)} ROI frames"
    }
    truth = {each.scan_counter: each.pose for each in truths}
    if tracked := [answer for answer in poses if answer.status == 0 and answer.scan_counter in truth]:
        found = np.array([answer.pixels for answer in tracked], float)
        degrees, mm = pose_errors(found, np.array([truth[answer.scan_counter] for answer in tracked]))
        summary["Pose error (simulated)"] = (
            f"RMS {np.sqrt(np.mean(degrees**2)):.3f}° and {np.sqrt(np.mean(mm**2)):.3f} mm, "
            f"worst {degrees.max():.3f}° and {mm.max():.3f} mm"
        )
    if delays_ms := [1000 * each.feedback_delay_s for each in truths if each.feedback_delay_s is not None]:
        summary["Feedback delay"] = (
            f"median {np.median(delays_ms):.1f} ms, worst {max(delays_ms):.0f} ms, from a navigator's end to "
            "the first excitation that follows its pose"
        )
    for title, answers in (("Pose latency", poses), ("ROI latency", frames)):
        if answers:
            ms = 1000 * np.array([answer.round_trip_s for answer in answers])
            summary[title] = (
                f"median {np.median(ms):.1f} ms, worst {ms.max():.0f} ms (start of the scan included)"
            )
    return summary


def _six(pose: Array) -> Array:
    return np.asarray(np.r_[pose[:3, 3], Rotation.from_matrix(pose[:3, :3]).as_rotvec()])
