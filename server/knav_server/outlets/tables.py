"""Result files: a TSV table per kind of result, written row by row, each with a JSON sidecar."""

import csv
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from knav import __version__
from knav.arrays import Array
from knav.stream import DiffusionResult, Header, Result, SavedReference, ScoutResult
from knav_server import nifti
from knav_server.config import Config
from knav_server.files import cached, writing
from knav_server.outlets import Outlet
from knav_server.outlets.rows import DESCRIPTIONS, MISSING, Rows
from knav_server.references import save_reference
from knav_server.trajectory.sources import load_source

FORMAT_VERSION = 1


def read_table(path: Path) -> dict[str, Array]:
    """A result table's columns by name."""
    with path.open(encoding="utf-8", newline="") as file:
        columns = zip(*csv.reader(file, delimiter="\t"), strict=True)
        is_text = "status" if path.name == "motion.tsv" else None
        return {
            name: np.array(cells)
            if name == is_text
            else np.array([c.replace(MISSING, "nan") for c in cells], float)
            for name, *cells in columns
        }


class Tables(Outlet):
    """A file is made at its first row, and never over an existing one."""

    def __init__(self, folder: Path, config: Config, header: Header) -> None:
        self._folder, self._config = folder, config
        self._files: dict[str, tuple[TextIO, list[str]]] = {}
        if config.trajectory:
            header = replace(header, encodings=cached(load_source, config.trajectory.file).encodings)
        self._rows = Rows(header, confounds=bool(config.motion), diffusion=bool(config.diffusion))

    def put(self, result: Result) -> None:
        if isinstance(result, SavedReference):
            with writing(self._folder / "reference.npz") as path:
                save_reference(path, result)
        if isinstance(result, ScoutResult):
            self._write_scout(result)
        if isinstance(result, DiffusionResult) and result.whole:
            from knav_server.diffusion.results import write_results  # it imports Matplotlib, which is slow

            to_ras, settings = (
                np.diag([-1.0, -1, 1, 1]),
                self._config.model_dump(mode="json", exclude_none=True),
            )
            like = nifti.placed(to_ras @ result.affine)
            facts = {"volumes": result.volumes, "configuration": settings}
            write_results(self._folder, result.whole, like, to_ras[:3, :3] @ result.bvec_axes, facts)
        for row in self._rows.of(result):
            self._write(*row)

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

    def _write_scout(self, result: ScoutResult) -> None:
        like = nifti.placed(np.diag([-1.0, -1, 1, 1]) @ result.density.affine)
        nifti.save_like(self._folder / "scout.nii.gz", result.density.data, like, "knav scout")
        nifti.save_like(self._folder / "scout_field.nii.gz", result.frequency_hz.data, like, "knav scout, Hz")
        sidecar = {
            "description": "The scout, with the head in its reference pose: scout.nii.gz has "
            "magnitudes without "
            "the coils' shading, and scout_field.nii.gz the frequency f of water, as in exp(+2πi f t). "
            "field_sign "
            "is that of the f which a higher field gives: shown by fat if there is any, else assumed.",
            "format_version": FORMAT_VERSION,
            "knav_version": __version__,
            "units": {"scout": "arbitrary", "scout_field": "Hz"},
            "field_sign": int(result.head.field_sign),
            "has_fat": result.head.has_fat,
        }
        with writing(self._folder / "scout.json") as path:
            path.write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")

    def _write_sidecar(self, name: str, units: Mapping[str, str]) -> None:
        sidecar = {
            "description": DESCRIPTIONS[name] if units else "Records of a gadget named in the configuration.",
            "format_version": FORMAT_VERSION,
            "knav_version": __version__,
            "units": {"time_s": "s", **units},
            "configuration": self._config.model_dump(mode="json", exclude_none=True),
        }
        (self._folder / f"{name}.json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")
