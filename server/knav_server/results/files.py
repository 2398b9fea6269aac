"""Reading result tables and sidecars, which users may have edited or damaged."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text
from knav_server.formats.results import MISSING
from knav_server.stages.motion import MOTION_COLUMNS

Table = dict[str, Array]
_FORMAT_VERSION = 1
"""The newest of the tables and images that is understood."""
_NUMBERS = {"motion": ("time_s", *MOTION_COLUMNS), "events": ("onset", "duration", "modulation")}


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is not a JSON object ({error})") from None


def is_own(sidecar: Path) -> bool:
    """A user's own files may lie among the results."""
    try:
        return {"knav_version", "configuration", "units"} <= set(read_json(sidecar))
    except InputError:
        return False


def read_sidecar(path: Path) -> dict[str, Any]:
    facts = read_json(path)
    if facts.get("format_version") != _FORMAT_VERSION or not isinstance(facts.get("configuration"), dict):
        raise InputError(
            f"{path}: is no sidecar of format_version {_FORMAT_VERSION}; is it from a newer knav?"
        )
    return facts


def read_columns(path: Path) -> Table:
    """Read a table, which is empty if it has no rows. A column that is not all numbers stays text."""
    try:
        with io.StringIO(decode_text(path.read_bytes(), errors="strict")) as file:
            columns = list(zip(*filter(None, csv.reader(file, delimiter="\t")), strict=True))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (InputError, ValueError, csv.Error):
        raise InputError(
            f"{path}: is not UTF-8 text with as many cells in each row as in the first"
        ) from None
    table = {}
    for name, *cells in columns if columns and len(columns[0]) > 1 else ():
        table[name] = np.array(cells, object)
        if (path.stem, name) != ("events", "trial_type"):
            table[name] = _numbers_or(table[name])
    for name in _NUMBERS.get(path.stem, ("time_s",)) if table else ():
        if name not in table or table[name].dtype.kind != "f" or not np.isfinite(table[name]).all():
            raise InputError(f"{path}: needs a column {name}, with a number in each row")
    return table


def read_anatomy_to_scanner(path: Path) -> Array | None:
    """4 × 4, in RAS mm; None if the scan was not aligned to a T1."""
    if not path.exists() or (listed := read_json(path).get("anatomy_to_scanner")) is None:
        return None
    try:
        matrix = np.array(listed, float).reshape(4, 4)
    except (ValueError, TypeError):
        matrix = np.zeros((4, 4))
    if not (np.isfinite(matrix).all() and abs(np.linalg.det(matrix)) > 1e-6):
        raise InputError(f"{path}: anatomy_to_scanner is no invertible 4 × 4 matrix")
    return matrix


def _numbers_or(cells: Array) -> Array:
    try:
        return np.where(cells == MISSING, "nan", cells).astype(float)
    except ValueError:
        return cells
