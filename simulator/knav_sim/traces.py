"""Motion traces written by SPM, FSL, AFNI and fMRIPrep."""

import re
from enum import StrEnum
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text

_NAMES = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_RAS_TO_LPS = np.array([-1, -1, 1, -1, -1, 1])


class TraceFormat(StrEnum):
    SPM = "spm"
    FSL = "fsl"
    AFNI = "afni"
    FMRIPREP = "fmriprep"


def read_trace(path: Path, trace_format: TraceFormat | None = None) -> Array:
    """(rows, 6): shifts (mm) along, then angles (radians) about, the L, P and S axes."""
    try:
        rows = _rows(decode_text(path.read_bytes()))
        return _convert(rows, trace_format or _recognise(path, rows))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _rows(text: str) -> dict[int, list[str]]:
    """The cells of each line that has any, by line number."""
    rows = {}
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"(^| )#.*", "", line).replace("\N{MINUS SIGN}", "-")
        # A comma is a decimal mark only where something else parts the cells.
        spaced = not re.search(r"[\t;]|,\s|\s,", line) and len(line.split()) >= 6 and "." not in line
        if spaced or re.search(r"[\t;]", line.strip()):
            line = line.replace(",", ".")
        separator = next((mark for mark in "\t;," if mark in line.strip()), None)
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        if any(cells):
            rows[number] = cells
    return rows


def _header(rows: dict[int, list[str]]) -> int | None:
    return next((n for n, cells in rows.items() if set(_NAMES) <= {cell.lower() for cell in cells}), None)


def _recognise(path: Path, rows: dict[int, list[str]]) -> TraceFormat:
    if _header(rows):
        return TraceFormat.FMRIPREP
    if path.suffix.lower() == ".par":
        return TraceFormat.FSL
    if path.suffix.lower() == ".1d":
        return TraceFormat.AFNI
    if path.name.startswith("rp_"):
        return TraceFormat.SPM
    raise InputError(
        "neither its name (rp_*, *.par, *.1D) nor a header row (trans_x ... rot_z) gives its columns and "
        "units; name them with --trace-format"
    )


def _convert(rows: dict[int, list[str]], trace_format: TraceFormat) -> Array:
    if header := _header(rows):
        if trace_format != TraceFormat.FMRIPREP:
            raise InputError(f"has named columns, so it is an fmriprep trace, not {trace_format}")
        names = [cell.lower() for cell in rows[header]]
        columns = [names.index(name) for name in _NAMES]
        rows = {n: [cells[c] for c in columns if c < len(cells)] for n, cells in rows.items() if n > header}
    elif trace_format == TraceFormat.FMRIPREP:
        raise InputError(f"has no header row with {', '.join(_NAMES)}")
    if len(rows) < 2:
        raise InputError("a trace needs two rows or more")
    values = np.array([_numbers(number, cells) for number, cells in rows.items()])
    if trace_format == TraceFormat.AFNI:  # roll (about S), pitch (about L), yaw (about P), dS, dL, dP
        values = np.column_stack([values[:, [4, 5, 3]], np.radians(values[:, [1, 2, 0]])])
    else:
        values = np.roll(values, 3 if trace_format == TraceFormat.FSL else 0, axis=1) * _RAS_TO_LPS
    if np.abs(values[:, 3:]).max() > np.pi or np.abs(values[:, :3]).max() > 200:
        raise InputError(f"read as {trace_format}, it turns by over 180° or shifts by over 200 mm")
    return values


def _numbers(number: int, cells: list[str]) -> list[float]:
    try:
        values = [float(cell) for cell in cells if cell]
    except ValueError:
        values = []
    if len(values) != 6 or not np.isfinite(values).all():
        raise InputError(f"line {number} must hold six numbers, not {' '.join(cells)!r:.100}")
    return values
