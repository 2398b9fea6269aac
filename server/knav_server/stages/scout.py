"""The scout, which has no table of its own."""

from pathlib import Path

from knav.chain import Gadget
from knav.field import FieldSettings
from knav.images.settings import ImagesSettings
from knav.motion import MotionSettings
from knav.roi import RoiSettings
from knav.scout import ScoutGadget
from knav.stream import Header, Result, ScoutResult
from knav_server.formats import nifti
from knav_server.formats.results import write_json
from knav_server.stages.isocentre import affine_in_dicom
from knav_server.stages.stage import BaseConfig, Notify, Stage, Thread
from knav_server.system.files import writing

FORMAT_VERSION = 1
_DESCRIPTION = (
    "The scout, with the head in its reference pose: scout.nii.gz has magnitudes without the coils' shading, "
    "and scout_field.nii.gz the frequency f of water, as in exp(+2πi f t). field_sign is that of the f which "
    "a higher field gives: shown by fat if there is any, else assumed."
)


class ScoutStage(Stage):
    """Every configuration begins with this stage."""

    thread = Thread.TRACKING

    def gadget(self, config: BaseConfig, header: Header, notify: Notify) -> Gadget | None:
        if not (config.table(MotionSettings) or config.table(RoiSettings) or config.table(ImagesSettings)):
            return None
        field = config.table(FieldSettings)
        return ScoutGadget(field.b0_tesla if field else None)

    def save(self, result: Result, folder: Path, config: BaseConfig, header: Header) -> None:
        if not isinstance(result, ScoutResult):
            return
        like = nifti.placed(nifti.LPS_TO_RAS @ affine_in_dicom(result.density.affine, header.table_mm))
        nifti.save_like(folder / "scout.nii.gz", result.density.data, like, "knav scout")
        nifti.save_like(folder / "scout_field.nii.gz", result.frequency_hz.data, like, "knav scout, Hz")
        facts = {
            "description": _DESCRIPTION,
            "units": {"scout": "arbitrary", "scout_field": "Hz"},
            "field_sign": int(result.head.field_sign),
            "has_fat": result.head.has_fat,
        }
        with writing(folder / "scout.json") as path:
            write_json(path, FORMAT_VERSION, facts)
