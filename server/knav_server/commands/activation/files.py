"""An activation map's files. They hold all that a region needs, so they may lie apart from the scan."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.results import write_json
from knav_server.results.files import read_anatomy_to_scanner, read_json
from knav_server.system.files import make_folder
from knav_server.system.together import written_together

log = logging.getLogger("knav")
FORMAT_VERSION = 1
Z_MAP, SIDECAR, PICTURE = "activation.nii.gz", "activation.json", "activation.png"
_EFFECT, _MEAN = "activation_percent.nii.gz", "activation_mean.nii.gz"


@dataclass(frozen=True)
class Activation:
    """An activation map, with the mean image and the title with which it is shown."""

    z: Array
    """0 outside the head."""
    mean: Volume
    title: str
    anatomy_to_scanner: Array | None

    def describe(self, voxel: tuple[int, ...]) -> str:
        point_mm = self.mean.positions_mm(np.array(voxel))
        places = [f"{point_mm.round().astype(int).tolist()} mm (scanner, LPS)"]
        if self.anatomy_to_scanner is not None:
            own_mm = np.linalg.solve(self.anatomy_to_scanner, nifti.LPS_TO_RAS @ [*point_mm, 1])[:3]
            places.insert(0, f"{own_mm.round().astype(int).tolist()} mm (anatomy, RAS)")
        return f"z = {self.z[voxel]:.1f} at {', which is '.join(places)}"


def save(
    out: Path, found: Activation, effect: Array, facts: Mapping[str, object], draw: Callable[[Path], None]
) -> None:
    """Save a map with its picture and facts. It replaces an earlier map, but no one else's files."""
    paths = [out / name for name in (Z_MAP, _EFFECT, _MEAN, PICTURE, SIDECAR)]
    if taken := [path for path in paths if path.exists()]:
        earlier = read_json(out / SIDECAR) if (out / SIDECAR).exists() else {}
        if not {"knav_version", "contrast"} <= set(earlier):
            raise InputError(f"{taken[0]}: exists, and is not part of a map by knav; choose another --out")
        log.info("notice: this replaces the map of %r in %s; --out keeps both", earlier["contrast"], out)
    make_folder(out)
    like, matrix = nifti.placed(nifti.LPS_TO_RAS @ found.mean.affine), found.anatomy_to_scanner
    with written_together(paths) as (*images, picture, sidecar):
        contents = {"z": found.z, "percent signal change": effect, "mean image": found.mean.data}
        for path, (name, data) in zip(images, contents.items(), strict=True):
            nibabel.save(nifti.made_like(data, like, f"knav activation: {name}"), path)
        draw(picture)
        placement = {"anatomy_to_scanner": None if matrix is None else matrix.tolist()}
        write_json(sidecar, FORMAT_VERSION, {**facts, **placement})


def load(folder: Path) -> Activation:
    facts = read_json(folder / SIDECAR)
    if facts.get("format_version") != FORMAT_VERSION or "contrast" not in facts:
        raise InputError(f"{folder / SIDECAR}: is no sidecar of format_version {FORMAT_VERSION}")
    z, mean = (nifti.read_finite(folder / name, nifti.open_image(folder / name)) for name in (Z_MAP, _MEAN))
    if z.data.shape != mean.data.shape or not np.allclose(z.affine, mean.affine, atol=1e-3):
        raise InputError(f"{folder / Z_MAP}: is not on the grid of {_MEAN}")
    return Activation(z.data, mean, str(facts["contrast"]), read_anatomy_to_scanner(folder / SIDECAR))
