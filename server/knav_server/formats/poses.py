"""Poses from a camera or another tool: a table with `scan_counter` and the pose columns of `motion.tsv`."""

from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose, turn
from knav.stream import PoseResult
from knav_server.formats.delimited import find_table, read_lines
from knav_server.formats.typed import Numbers, naming

_COLUMNS = ("scan_counter", "trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_MAX_RAD, _MAX_MM = 0.8, 200.0
"""No head turns or shifts further within a coil."""


def read_poses(path: Path) -> list[PoseResult]:
    """Read the poses, in the order of their readouts. Raises InputError."""
    with naming(path):
        if not (table := find_table(read_lines(path), lambda names: set(_COLUMNS) <= set(names))):
            raise InputError(f"has no header row with {', '.join(_COLUMNS)}")
        lines, columns = table.columns(*_COLUMNS)
        number, poses = Numbers(cell for column in columns for cell in column), list[PoseResult]()
        for line, *cells in zip(lines, *columns, strict=True):
            with naming(f"line {line}"):
                poses.append(_pose(np.array(list(map(number, cells, _COLUMNS)))))
                if poses[1:] and poses[-1].scan_counter <= poses[-2].scan_counter:
                    raise InputError("scan_counter must rise from row to row")
        return poses


def _pose(row: np.ndarray) -> PoseResult:
    if not (np.isfinite(row).all() and row[0].is_integer() and row[0] >= 0):
        raise InputError("needs a whole scan_counter and six finite numbers")
    if np.linalg.norm(row[4:]) > _MAX_RAD or np.linalg.norm(row[1:4]) > _MAX_MM:
        raise InputError(
            f"turns by over {_MAX_RAD:g} or shifts by over {_MAX_MM:g}; rotations must be in radians, and "
            "shifts in mm"
        )
    return PoseResult(scan_counter=int(row[0]), time_s=0.0, status="ok", pose=Pose(turn(row[4:]), row[1:4]))
