"""Result files: a TSV table per kind of result, written row by row, each with a JSON sidecar."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import numpy as np

from knav import __version__
from knav.errors import InputError
from knav.stream import Header, Notice, PoseResult, Result, RoiResult, SavedReference
from knav_server.config import Config
from knav_server.outlets import Outlet
from knav_server.references import save_reference

FORMAT_VERSION = 1
MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS_MM = 50.0  # Power's convention for framewise displacement
_MOTION_UNITS = {name: "rad" if name.startswith("rot") else "mm" for name in MOTION_COLUMNS}
_MOTION_UNITS["framewise_displacement"] = "mm"
_FIT_UNITS = {
    "offset_hz": "Hz",
    "quality": "share, 0 to 1",
    "uncertainty_deg": "degrees",
    "uncertainty_mm": "mm",
}
_DESCRIPTIONS = {
    "motion": "Head pose per navigator: a point at x in the reference is now at R x + t. Patient coordinates "
    "(LPS) about the isocentre; rot_* is the rotation vector of R.",
    "roi": "Magnitude of each region's filtered, coil-combined signal, per frame.",
}


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror})") from None


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


class Tables(Outlet):
    """A file is made at its first row, and never over an existing one."""

    def __init__(self, folder: Path, config: Config, header: Header) -> None:
        self._folder, self._config = folder, config
        self._several_slices = any((encoding.slices or 1) > 1 for encoding in header.encodings)
        self._files: dict[str, tuple[TextIO, list[str]]] = {}
        self._last_motion = np.zeros(6)

    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            return
        if isinstance(result, SavedReference):
            with writing(self._folder / "reference.npz") as path:
                save_reference(path, result)
            return
        row: dict[str, object] = {"scan_counter": result.scan_counter, "time_s": result.time_s}
        if isinstance(result, PoseResult):
            motion = np.r_[result.pose.translation_mm, result.pose.rotation_vector]
            step = np.abs(motion - self._last_motion)
            self._last_motion = motion
            row |= {"status": result.status, **dict(zip(MOTION_COLUMNS, motion, strict=True))}
            row["framewise_displacement"] = step[:3].sum() + _HEAD_RADIUS_MM * step[3:].sum()
            row |= {name: getattr(result, name) for name in _FIT_UNITS}
            self._write("motion", row, _MOTION_UNITS | _FIT_UNITS)
        elif isinstance(result, RoiResult):
            row |= {**result.values, **({"slice": result.slice} if self._several_slices else {})}
            self._write("roi", row, dict.fromkeys(result.values, "arbitrary, as the raw data"))
        else:
            self._write(result.topic, row | dict(result.values), {})

    def close(self) -> None:
        for file, _ in self._files.values():
            with suppress(OSError):  # each row was flushed, so any fault has been reported
                file.close()

    def _write(self, name: str, row: Mapping[str, object], units: Mapping[str, str]) -> None:
        with writing(self._folder / f"{name}.tsv") as path:
            if name not in self._files:
                self._files[name] = (path.open("x", encoding="utf-8", newline="", buffering=1), list(row))
                self._files[name][0].write("\t".join(row) + "\n")
                self._write_sidecar(name, units)
            file, columns = self._files[name]
            cells = (row[column] for column in columns)
            file.write("\t".join(f"{c:.9g}" if isinstance(c, float) else str(c) for c in cells) + "\n")

    def _write_sidecar(self, name: str, units: Mapping[str, str]) -> None:
        sidecar = {
            "description": _DESCRIPTIONS.get(name, "Records of a gadget named in the configuration."),
            "format_version": FORMAT_VERSION,
            "knav_version": __version__,
            "units": {"time_s": "s", **units},
            "configuration": self._config.model_dump(mode="json", exclude_none=True),
        }
        (self._folder / f"{name}.json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")
