"""Motion traces written by SPM, FSL, AFNI and fMRIPrep."""

from enum import StrEnum
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.delimited import Table, find_table, number_rows, read_lines
from knav_server.formats.typed import Numbers, naming

_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_EARLY_NAMES = ("x", "y", "z", "rotx", "roty", "rotz")
"""The column names of fMRIPrep's first releases."""
_RAS_TO_LPS = np.array([-1, -1, 1, -1, -1, 1])


class TraceFormat(StrEnum):
    """The packages whose realignment parameters knav reads."""

    SPM = "spm"
    FSL = "fsl"
    AFNI = "afni"
    FMRIPREP = "fmriprep"


def read_trace(path: Path, trace_format: TraceFormat | None = None) -> Array:
    """Read a trace, (rows, 6): shifts (mm) along, and then angles (radians) about, the L, P and S axes."""
    with naming(path):
        lines = read_lines(path)
        if table := find_table(lines, lambda names: bool(_motion_columns(names))):
            rows, shown = _named_rows(table), TraceFormat.FMRIPREP
        elif trace_format == TraceFormat.FMRIPREP:
            raise InputError(f"has no header row with {', '.join(_NAMES)}")
        elif any("3dAllineate" in line for line in lines[:3]):
            raise InputError(
                "is from 3dAllineate, whose columns differ; give the -1Dfile or -dfile of 3dvolreg"
            )
        elif _is_dfile(rows := number_rows(lines)):
            rows = {number: row[1:7] if len(row) == 9 else [] for number, row in rows.items()}
            shown = TraceFormat.AFNI
        else:
            shown = trace_format or _by_name(path)
        if trace_format not in (None, shown):
            raise InputError(f"its columns are those of an {shown} trace, not {trace_format}")
        for number, row in rows.items():
            if len(row) != 6 or not np.isfinite(row).all():
                raise InputError(
                    f"line {number} must hold six numbers, or all lines the nine of AFNI's -dfile, not "
                    f"{lines[number - 1].strip()[:100]!r}"
                )
        if len(rows) < 2:
            raise InputError("a trace needs two rows or more")
        return _in_patient_axes(np.array(list(rows.values())), shown)


def _motion_columns(names: list[str]) -> tuple[str, ...]:
    return next((wanted for wanted in (_NAMES, _EARLY_NAMES) if set(wanted) <= set(names)), ())


def _named_rows(table: Table) -> dict[int, list[float]]:
    names = _motion_columns(table.names)
    lines, columns = table.columns(*names)
    number, rows = Numbers(cell for column in columns for cell in column), {}
    for line, *cells in zip(lines, *columns, strict=True):
        with naming(f"line {line}"):
            rows[line] = list(map(number, cells, names))
    return rows


def _is_dfile(rows: dict[int, list[float]]) -> bool:
    """Return whether the rows are AFNI's -dfile: an index, six parameters, and the RMS before and after."""
    indices = [row[0] for row in rows.values() if len(row) == 9]
    return len(set(indices)) > 1 and all(index.is_integer() for index in indices)


def _by_name(path: Path) -> TraceFormat:
    name = path.name.lower()
    if name.endswith(".par"):
        return TraceFormat.FSL
    if name.endswith(".1d"):
        return TraceFormat.AFNI
    if name.startswith("rp_"):
        return TraceFormat.SPM
    raise InputError(
        "neither its name (rp_*, *.par, *.1D) nor a header row (trans_x ... rot_z) gives its columns and "
        "units; name them with --trace-format"
    )


def _in_patient_axes(values: Array, trace_format: TraceFormat) -> Array:
    if trace_format == TraceFormat.AFNI:  # roll (about S), pitch (about L), yaw (about P), dS, dL, dP
        values = np.column_stack([values[:, [4, 5, 3]], np.radians(values[:, [1, 2, 0]])])
    else:
        values = np.roll(values, 3 if trace_format == TraceFormat.FSL else 0, axis=1) * _RAS_TO_LPS
    if np.abs(values[:, 3:]).max() > np.pi or np.abs(values[:, :3]).max() > 200:
        raise InputError(f"read as {trace_format}, it turns by over 180° or shifts by over 200 mm")
    return values
