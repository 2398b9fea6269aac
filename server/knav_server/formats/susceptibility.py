"""Reading susceptibility, as a map or as tissue labels."""

import math
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.field.convolution import bytes_needed
from knav.field.shim import grid_axes
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.delimited import find_table, read_lines
from knav_server.formats.typed import Numbers, naming
from knav_server.system.memory import require_memory
from knav_server.system.notices import give_notice

_PPM_PER_UNIT = {"ppm": 1.0, "ppb": 1e-3, "si": 1e6}
_TISSUE_PPM = 15.0
"""Air and bone, the extremes of a head, are about 12 ppm apart."""
_STEEL_PPM = 1e4
_LEAST_PPM = 1e-3
"""This is below any contrast between tissues, and above titanium's susceptibility in SI."""


def load_susceptibility(
    path: Path,
    tissues: Path | None,
    background_ppm: float | None,
    target: tuple[int, ...] | None = None,
    unit: str | None = None,
) -> Volume:
    """Read a map as float32 ppm, less the background outside the grid.

    With tissues, that is label 0's value.
    """
    if not math.isfinite(background_ppm or 0):
        raise InputError(f"the background must be a number of ppm, not {background_ppm}")
    if tissues and unit not in (None, "ppm"):
        raise InputError(f"the unit {unit} is for a map of values; the table {tissues} is in ppm")
    table = load_tissues(tissues) if tissues else None
    image = nifti.open_image(path)
    shape = nifti.solid_shape(path, image)
    needed = bytes_needed(shape, target or shape, 4) + 16 * math.prod(shape)
    require_memory(needed, f"{path}: a grid of {' × '.join(map(str, shape))}")
    try:
        grid_axes(Volume(np.empty(0), nifti.patient_affine(image)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    volume = nifti.read_finite(path, image)
    ppm = _looked_up(path, volume.data, table) if table else volume.data.astype(np.float32)
    ppm *= _PPM_PER_UNIT[unit or "ppm"]
    if background_ppm is None and table:
        background_ppm = table.get(0)
    ppm -= background_ppm or 0
    corners, largest = ppm[np.ix_(*([0, -1],) * 3)], float(np.abs(ppm).max())
    if background_ppm is None and corners.all() and not np.ptp(corners) and np.ptp(ppm):
        give_notice(
            f"{path} is {corners.flat[0]:g} ppm in every corner, but 0 is taken outside it; "
            "set the background"
        )
    if (
        not (table or unit)
        and volume.data.dtype.kind in "iu"
        and volume.data.max() > 1
        and volume.data.min() >= 0
    ):
        give_notice(f"{path} holds whole numbers, which are read as ppm; labels need a table of tissues")
    if doubt := _doubt(largest, unit):
        remedy = "" if tissues or unit else ": state it with --unit or field.unit (ppm, ppb or si)"
        give_notice(f"{tissues or path} reaches {largest:.3g} ppm as read, {doubt}; check its unit{remedy}")
    return Volume(ppm, volume.affine)


def _doubt(largest_ppm: float, unit: str | None) -> str | None:
    if largest_ppm > (_STEEL_PPM if unit else _TISSUE_PPM):
        return "which only metal does" + ", or values in ppb, whose field is 1000 times weaker" * (not unit)
    if 0 < largest_ppm < _LEAST_PPM and not unit:
        return "which is too little for tissue, but suits values in SI, whose field is 10⁶ times stronger"
    return None


def load_tissues(path: Path) -> dict[int, float]:
    """Read a table of each tissue label's susceptibility in ppm."""
    with naming(path):
        table = find_table(read_lines(path), lambda names: {"label", "ppm"} <= set(names))
        if not table:
            raise InputError("has no header row with the columns label and ppm")
        lines, (labels, values) = table.columns("label", "ppm")
        number, found = Numbers(labels + values), {}
        for line, *cells in zip(lines, labels, values, strict=True):
            with naming(f"line {line}"):
                label, ppm = map(number, cells, ("the label", "the ppm"))
                if not (label.is_integer() and abs(ppm) < 1e12):
                    raise InputError(f"label must be a whole number and ppm a number, not {cells!r:.80}")
                if int(label) in found:
                    raise InputError(f"label {label:g} comes twice")
                found[int(label)] = ppm
    return found


def _looked_up(path: Path, labels: Array, table: dict[int, float]) -> Array:
    present = np.unique(labels)
    if missing := [label for label in present.tolist() if label and label not in table]:
        raise InputError(f"{path}: holds the label {missing[0]:g}, which the table of tissues lacks")
    return np.asarray(
        np.array([table.get(label, 0) for label in present.tolist()], np.float32)[
            np.searchsorted(present, labels)
        ]
    )
