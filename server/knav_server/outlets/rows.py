"""Results as rows of the result tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.field.gadget import UNITS
from knav.stream import CleanResult, FieldResult, Header, PoseResult, Record, Result, RoiResult

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
MISSING = "n/a"
_HEAD_RADIUS_MM = 50.0  # Power's convention for framewise displacement
_MOTION_UNITS = {name: "rad" if name.startswith("rot") else "mm" for name in MOTION_COLUMNS}
_MOTION_UNITS["framewise_displacement"] = "mm"
_FIT_UNITS = {
    "offset_hz": "Hz",
    "quality": "share, 0 to 1",
    "uncertainty_deg": "degrees",
    "uncertainty_mm": "mm",
}
_SHIM_UNITS = dict.fromkeys(("shim_x", "shim_y", "shim_z"), "µT/m")
_FLAG = "1 or 0"
DESCRIPTIONS = {
    "motion": "Head pose per navigator: a point at x in the reference is now at R x + t. Patient coordinates "
    "(LPS) about the isocentre; rot_* is the rotation vector of R. shim_* is the measured change of the "
    "field's slope over the brain, and n/a without a scout.",
    "field": "The predicted change of the field from the reference pose, per navigator: its mean, and its "
    "shim terms about the isocentre in patient axes (LPS).",
    "diffusion": "Each volume that entered the ODFs: its row of the table, and its b-vector as the head "
    "saw it.",
    "roi": "Magnitude of each region's filtered, coil-combined signal, per frame.",
    "roi_confounds": "For each row of roi.tsv: the latest pose, and the frame's flags.",
    "roi_clean": "For each row of roi.tsv: the causally cleaned signal, in percent of the baseline.",
}


class Row(NamedTuple):
    table: str
    cells: dict[str, object]
    units: dict[str, str]


def six(result: PoseResult) -> Array:
    """A pose as `MOTION_COLUMNS`."""
    return np.concatenate([result.pose.translation_mm, result.pose.rotation_vector])


def displacement_mm(before: Array, after: Array) -> Array:
    """Framewise displacement between poses, each (..., 6)."""
    step = np.abs(after - before)
    return np.asarray(step[..., :3].sum(axis=-1) + _HEAD_RADIUS_MM * step[..., 3:].sum(axis=-1))


class Rows:
    def __init__(self, header: Header, *, confounds: bool, diffusion: bool) -> None:
        self._several_slices = any((encoding.slices or 1) > 1 for encoding in header.encodings)
        self._confounds = confounds
        self._units = {"diffusion": {"bval": "s/mm²"}} if diffusion else {}
        self._motion, self._offset_hz = np.zeros(6), 0.0
        self._motion_at: dict[tuple[int, int], Array] = {}

    def of(self, result: Result) -> Iterator[Row]:
        if isinstance(result, PoseResult):
            before, self._motion, self._offset_hz = self._motion, six(result), result.offset_hz
            cells = {"status": result.status, **self._moved(before)}
            cells |= {name: getattr(result, name) for name in _FIT_UNITS}
            terms = result.field_ut_per_m if result.field_is_measured else (MISSING,) * 3
            cells |= dict(zip(_SHIM_UNITS, terms, strict=True))
            yield Row("motion", _when(result) | cells, _MOTION_UNITS | _FIT_UNITS | _SHIM_UNITS)
        elif isinstance(result, FieldResult):
            parts = {"": result.terms} | {f"{name}_": terms for name, terms in result.regions.items()}
            names = [(start, name) for start in parts for name in UNITS]
            cells = {start + name: parts[start][name] for start, name in names}
            yield Row("field", _when(result) | cells, {start + name: UNITS[name] for start, name in names})
        elif isinstance(result, RoiResult):
            yield self._frame(
                "roi", result, [(n, v, "arbitrary, as the raw data") for n, v in result.values.items()]
            )
            if self._confounds:
                yield self._confounds_of(result)
        elif isinstance(result, CleanResult):
            cells_of: list[tuple[str, object, str]] = [
                (f"{n}_percent", v, "%") for n, v in result.percent.items()
            ]
            cells_of += [(f"{name}_spike", int(name in result.spikes), _FLAG) for name in result.percent]
            if self._several_slices:
                cells_of += [
                    (f"{n}_percent_all_slices", v, "%") for n, v in result.percent_all_slices.items()
                ]
            yield self._frame("roi_clean", result.frame, cells_of)
        elif isinstance(result, Record):
            yield Row(result.topic, _when(result) | dict(result.values), self._units.get(result.topic, {}))

    def _moved(self, before: Array) -> dict[str, object]:
        numbers = [*self._motion.tolist(), float(displacement_mm(before, self._motion))]
        return dict(zip(_MOTION_UNITS, numbers, strict=True))

    def _confounds_of(self, result: RoiResult) -> Row:
        key = (result.slice, result.contrast)
        before, self._motion_at[key] = self._motion_at.get(key, self._motion), self._motion
        cells = [(name, value, _MOTION_UNITS[name]) for name, value in self._moved(before).items()]
        cells += [("offset_hz", self._offset_hz, "Hz"), ("near_rejected", int(result.near_rejected), _FLAG)]
        for name in result.values:
            cells.append((f"{name}_through_plane_mm", result.through_plane_mm.get(name, 0.0), "mm"))
            cells.append((f"{name}_through_plane", int(name in result.through_plane), _FLAG))
        return self._frame("roi_confounds", result, cells)

    def _frame(self, table: str, result: RoiResult, cells: list[tuple[str, object, str]]) -> Row:
        row = _when(result) | {name: value for name, value, _ in cells}
        if self._several_slices:
            row["slice"] = result.slice
        return Row(table, row, {name: unit for name, _, unit in cells})


def _when(result: PoseResult | FieldResult | RoiResult | Record) -> dict[str, object]:
    return {"scan_counter": result.scan_counter, "time_s": result.time_s}
