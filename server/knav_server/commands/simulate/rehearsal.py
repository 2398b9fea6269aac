"""A study's own configuration as a simulated subject: its T1 is the head, and its regions respond."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.regions.spaces import as_masks, into_scanner
from knav.volume import Volume
from knav_server.config import Config
from knav_server.formats import nifti
from knav_server.stages.anatomy.spaces import located
from knav_server.system.files import make_folder
from knav_server.system.notices import give_notice
from knav_server.system.together import written_together
from knav_sim import heads
from knav_sim.geometry import make_geometry
from knav_sim.heads import Head
from knav_sim.task import Response

_TODAY = make_geometry((7, -4, 5), (3, -5, 4))
"""How the head lies, beside the way it did for its T1."""
_LABELS = {1: (38, 10, 48), 2: (-38, 10, 48), 3: (0, 62, 20)}
"""The centres of the practice atlas's balls in the built-in head: left motor, right motor and visual."""
_LABEL_MM, _ORIGIN_MM = 12, (4, 22, 16)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """The simulated subject for a dry run of a study: a head, and the regions that respond in it."""

    head: Head
    responses: list[Response]
    slice_geometry: Array
    """The geometry of an axial slice through the first responding region."""
    anatomy_to_scanner: Array | None
    """The transform from the T1's RAS coordinates to the scanner's."""

    @classmethod
    def of(cls, config: Config, responding: Sequence[str], head: Head) -> "Rehearsal":
        """Make a study's subject.

        `head` serves without an `[anatomy]` table. By default the first region responds.
        """
        if not config.roi:
            raise InputError("--rehearse needs a configuration with [[roi.regions]]")
        to_scanner = np.eye(4)
        if config.anatomy:
            path = Path(config.anatomy.image)
            head = heads.load_head(path)
            head = Head(head.density, _TODAY @ head.affine)
            to_scanner = head.affine @ np.linalg.inv(nifti.patient_affine(nifti.open_image(path)))
        masks = as_masks(
            *into_scanner(*located(config), to_scanner), names=responding, most=len(responding) or 1
        )
        if unknown := set(responding) - set(masks):
            raise InputError(f"--respond {min(unknown)}: the configuration has no such region")
        events = config.clean.task_blocks() if config.clean else []
        if not events:
            give_notice(
                "the configuration has no events, and the simulated subject cannot see those that are sent: "
                "it responds to a flash every 30 s"
            )
        blocks = [(event.onset, event.duration) for event in events]
        responses = [replace(_response(name, mask), blocks=blocks) for name, mask in masks.items()]
        in_ras = nifti.LPS_TO_RAS @ to_scanner @ nifti.LPS_TO_RAS if config.anatomy else None
        return cls(head, responses, make_geometry((0, 0, 0), (0, 0, responses[0].center_mm[2])), in_ras)


def _response(name: str, mask: Volume) -> Response:
    points_mm = mask.positions_mm(np.argwhere(mask.data))
    x, y, z = centre_mm = points_mm.mean(axis=0)
    radius_mm = np.linalg.norm(points_mm - centre_mm, axis=1).max() + 2 * mask.voxel_mm.max()
    return Response(name, (x, y, z), radius_mm, mask=Head(mask.data.astype(np.float32), mask.affine))


def save_subject(folder: Path) -> dict[str, str]:
    """Write the built-in head as a T1 from another day, with an atlas on the same grid. Return a summary."""
    paths, head = [folder / "T1.nii.gz", folder / "atlas.nii.gz"], heads.builtin_head()
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]}: exists already")
    atlas = np.zeros(head.density.shape, np.uint8)
    for label, centre_mm in _LABELS.items():
        atlas[np.linalg.norm(head.positions_mm() - centre_mm, axis=-1) <= _LABEL_MM] = label
    like = nifti.placed(nifti.LPS_TO_RAS @ make_geometry((0, 0, 0), _ORIGIN_MM) @ head.affine)
    make_folder(folder)
    with written_together(paths) as partial:
        for path, data in zip(partial, (head.density, atlas), strict=True):
            nibabel.save(nifti.made_like(data, like, "knav's simulated subject"), path)
    return {"T1": str(paths[0]), "Atlas": f"{paths[1]}: 1 left motor, 2 right motor, 3 visual"}
