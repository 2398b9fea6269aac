"""`[motion]`: poses, the shots between them, and the saved reference."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.chain import Gadget
from knav.motion import MotionGadget, MotionSettings, SteeringSettings
from knav.settings import FileName
from knav.stream import Header, PoseResult, Result, SavedReference, ShotResult
from knav_server.formats.mrd.lines import line_spaces
from knav_server.formats.references import load_reference, save_reference
from knav_server.formats.results import MISSING
from knav_server.stages.field import FieldStage
from knav_server.stages.stage import BaseConfig, Body, Notify, Row, RowMaker, Stage, Thread, blaming, when
from knav_server.stages.tally import Tally
from knav_server.system.files import cached, writing

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS_MM = 50.0  # Power's convention for framewise displacement
MOTION_UNITS = {name: "rad" if name.startswith("rot") else "mm" for name in MOTION_COLUMNS}
MOTION_UNITS["framewise_displacement"] = "mm"
_FIT_UNITS = {
    "offset_hz": "Hz",
    "quality": "share, 0 to 1",
    "uncertainty_deg": "degrees",
    "uncertainty_mm": "mm",
}
_SHIM_UNITS = dict.fromkeys(("shim_x", "shim_y", "shim_z"), "µT/m")
_DESCRIPTION = (
    "Head pose per navigator or volume: a point at x in the reference is now at R x + t. Patient coordinates "
    "(LPS) about the isocentre; rot_* is the rotation vector of R. shim_* is the measured change of the "
    "field's slope over the brain, and n/a without a scout."
)
_SHOT_UNITS = {
    "motion_mm": "mm",
    "motion_voxels": "voxels",
    "near_rejected": "1 or 0",
    "k_distance": "0 at the centre of k-space, 1 at its edge",
    "score": "voxels, weighted",
    "reacquire": "1 or 0",
}
_SHOTS = (
    "Motion across each shot: the imaging readouts between two navigators, from first_scan_counter to "
    "scan_counter. line and partition are idx.kspace_encode_step_1 and _2."
)
_PUBLISHED = ("status", *_FIT_UNITS, "limited", "field_ut_per_m")


class MotionStage(MotionSettings, Stage):
    """The `[motion]` table, which may also name the saved reference of an earlier scan."""

    reference_file: FileName | None = None
    """The `reference.npz` of an earlier scan with the same coils, to which poses are then relative. If that
    scan had a scout, this one needs one too."""

    roles = ("navigator",)
    thread = Thread.TRACKING

    def check(self, config: BaseConfig) -> None:
        with blaming("motion.reference_file"):
            self._reference()

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget:
        field = config.table(FieldStage)
        return MotionGadget(
            self,
            steering=config.table(SteeringSettings),
            reference=self._reference(),
            linear_field=field.gadget(config, header, notify).linear_field if field else None,
            line_spaces={n: space for n, space in line_spaces(header).items() if not isinstance(space, str)},
        )

    def rows(self, config: BaseConfig, header: Header) -> RowMaker:
        return _MotionRows()

    def save(self, result: Result, folder: Path, config: BaseConfig, header: Header) -> None:
        if isinstance(result, SavedReference):
            with writing(folder / "reference.npz") as path:
                save_reference(path, result)

    def message(self, result: Result) -> tuple[str, Body] | None:
        if isinstance(result, ShotResult):
            return "shot", _shot_cells(result)
        if not isinstance(result, PoseResult):
            return None
        return "pose", {
            **when(result),
            **{name: getattr(result, name) for name in _PUBLISHED},
            "rotation": result.pose.rotation.tolist(),
            "translation_mm": result.pose.translation_mm.tolist(),
        }

    def unmet_need(self, tally: Tally) -> str | None:
        return (
            None
            if tally.counts[PoseResult]
            else "[motion] needs spherical navigators, or the scanner's images"
        )

    def _reference(self) -> SavedReference | None:
        return cached(load_reference, self.reference_file) if self.reference_file else None


class _MotionRows:
    def __init__(self) -> None:
        self._motion = np.zeros(6)

    def __call__(self, result: Result) -> Iterator[Row]:
        if isinstance(result, PoseResult):
            before, self._motion = self._motion, motion_parameters(result)
            cells = when(result) | {"status": result.status} | motion_cells(before, self._motion)
            cells |= {name: getattr(result, name) for name in _FIT_UNITS}
            terms = result.field_ut_per_m if result.field_is_measured else (MISSING,) * 3
            cells |= dict(zip(_SHIM_UNITS, terms, strict=True))
            yield Row("motion", cells, MOTION_UNITS | _FIT_UNITS | _SHIM_UNITS, _DESCRIPTION)
        elif isinstance(result, ShotResult):
            cells = {name: int(n) if isinstance(n, bool) else n for name, n in _shot_cells(result).items()}
            yield Row("shots", cells, _SHOT_UNITS, _SHOTS)


def _shot_cells(shot: ShotResult) -> Body:
    cells = when(shot) | {"first_scan_counter": shot.first_scan_counter}
    for name, (least, most) in shot.counters.items():
        cells |= {f"{name}_min": least, f"{name}_max": most}
    return cells | {name: getattr(shot, name) for name in _SHOT_UNITS}


def motion_parameters(result: PoseResult) -> Array:
    """A pose as `MOTION_COLUMNS`."""
    return np.concatenate([result.pose.translation_mm, result.pose.rotation_vector])


def displacement_mm(before: Array, after: Array) -> Array:
    """Framewise displacement between poses, each (..., 6)."""
    step = np.abs(after - before)
    return np.asarray(step[..., :3].sum(axis=-1) + _HEAD_RADIUS_MM * step[..., 3:].sum(axis=-1))


def motion_cells(before: Array, after: Array) -> dict[str, float]:
    """A pose and its framewise displacement, as in `MOTION_UNITS`."""
    return dict(zip(MOTION_UNITS, [*after.tolist(), float(displacement_mm(before, after))], strict=True))
