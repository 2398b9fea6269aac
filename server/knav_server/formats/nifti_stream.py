"""A NIfTI series as the images that a scanner would have sent."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav_server.formats import nifti
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import MOST_BYTES, Acquisition
from knav_server.formats.mrd.image import EXACT_TIME, RawImage
from knav_server.formats.typed import naming, read_text
from knav_server.system.notices import give_notice

ENDINGS = (".nii", ".nii.gz")
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
"""By the time bits of `xyzt_units`."""
_LONGEST_TR_S, _MOST_SHEAR, _TICK_S = 60.0, 1e-3, 0.0025
_XML = (
    '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
    "<sequenceParameters><TR>{:.9g}</TR></sequenceParameters></ismrmrdHeader>"
)
_META = f"<ismrmrdMeta><meta><name>{EXACT_TIME}</name><value>{{}}</value></meta></ismrmrdMeta>"


class NiftiStream:
    """A `RawFile` with an image for each volume. The affine is taken as the scanner's RAS."""

    is_cut_short = False

    def __init__(self, path: Path) -> None:
        self._path, self._image = path, nifti.require_placed(path, nifti.open_image(path))
        x, y, z, count, *more = [int(n) for n in self._image.shape] + [1] * 3
        if math.prod(more) > 1 or not 0 < 4 * x * y * z <= MOST_BYTES or max(x, y, z) > 65535:
            raise InputError(f"is {' × '.join(map(str, self._image.shape))}, and no series of 3-D volumes")
        self._shape, self._tr_s = (x, y, z), self._repetition_time_s() if count > 1 else 0.0
        self.count: int | None = count
        self.xml = _XML.format(1000 * self._tr_s).encode()
        affine = nifti.patient_affine(self._image)
        voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
        if np.abs((axes := affine[:3, :3] / voxel_mm).T @ axes - np.eye(3)).max() > _MOST_SHEAR:
            raise InputError("its affine is sheared, as no scanner's is; resample it onto a rectangular grid")
        self._head = head = ismrmrd.ImageHeader(version=1, channels=1, data_type=ismrmrd.DATATYPE_FLOAT)
        head.image_type = ismrmrd.IMTYPE_MAGNITUDE
        head.matrix_size[:], head.field_of_view[:] = self._shape, (voxel_mm * self._shape).tolist()
        head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = axes.T.tolist()
        head.position[:] = (affine[:3] @ [*(np.array(self._shape) - 1) / 2, 1]).tolist()

    def close(self) -> None:
        pass

    def __iter__(self) -> Iterator[Acquisition]:
        return iter(())

    def data(self) -> Iterator[RawImage]:
        for number, volume in enumerate(nifti.read_volumes(self._path, self._image)):
            head, meta = ismrmrd.ImageHeader.from_buffer_copy(self._head), _META.format(number * self._tr_s)
            head.repetition, head.image_index = number % 65536, (number + 1) % 65536
            head.acquisition_time_stamp = 1 + round(number * self._tr_s / _TICK_S)
            head.attribute_string_len = len(meta)
            yield RawImage(head, meta, volume.astype("<f4").reshape(1, *self._shape[::-1]))

    def _repetition_time_s(self) -> float:
        """A BIDS sidecar's comes first, since many tools leave the header's at 1, or lose its unit."""
        header, name = self._image.header, self._path.name
        sidecar = self._path.with_name(name[: name.lower().rindex(".nii")] + ".json")
        unit_s = _SECONDS.get(int(header["xyzt_units"]) & 56)
        own_s = float(str(header["pixdim"][4])) * (unit_s or 1)
        if stated_s := _sidecar_tr_s(sidecar):
            if not math.isclose(stated_s, own_s, rel_tol=1e-3):
                give_notice(f"the TR of {sidecar.name}, {stated_s:g} s, replaces the {own_s:g} of {name}")
            return stated_s
        remedy = f'write {{"RepetitionTime": SECONDS}} into {sidecar.name}'
        if not 0 < own_s < _LONGEST_TR_S:
            raise InputError(f"its header gives a TR of {own_s:g}{' s' * bool(unit_s)}; {remedy}")
        if not unit_s:
            give_notice(f"{name} has no unit of time, and its TR is read as {own_s:g} s; or {remedy}")
        return own_s


def _sidecar_tr_s(path: Path) -> float | None:
    if not path.is_file():
        return None
    with naming(path.name):
        try:
            facts = json.loads(read_text(path, 16))
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON ({error})") from None
        tr_s = facts.get("RepetitionTime") if isinstance(facts, dict) else None
        if tr_s is not None and not (type(tr_s) in (int, float) and 0 < tr_s < _LONGEST_TR_S):
            raise InputError(f"its RepetitionTime must be a number of seconds, not {tr_s!r:.40}")
    return float(tr_s) if tr_s else None
