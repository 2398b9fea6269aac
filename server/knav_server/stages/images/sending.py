"""Volumes as MRD images for the scanner."""

import struct
from collections.abc import Iterator

import numpy as np

from knav.images.results import SeriesVolume
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import Id

FIRST_SERIES = 10
_META = (
    '<?xml version="1.0"?><ismrmrdMeta><meta><name>ImageComments</name><value>knav image</value></meta>'
    "</ismrmrdMeta>"
)


def messages(volume: SeriesVolume, index: int) -> Iterator[bytes]:
    """A message for each slice that is not NaN, so that an answer never queues behind a whole volume."""
    series, grid = volume.layout, volume.volume
    for plane, data in enumerate(np.split(volume.data, len(series.slices), axis=2)):
        if not np.isfinite(data).all():
            continue
        head = ismrmrd.ImageHeader(version=1, channels=1, image_series_index=FIRST_SERIES + series.number)
        head.data_type, head.image_type = ismrmrd.DATATYPE_FLOAT, ismrmrd.IMTYPE_MAGNITUDE
        head.image_index, head.attribute_string_len = (
            (index * len(series.slices) + plane + 1) % 2**16,
            len(_META),
        )
        head.slice, head.repetition = series.slices[plane], volume.repetition
        head.average = volume.counters["average"]
        head.contrast, head.set, head.phase = (series.counters[name] for name in ("contrast", "set", "phase"))
        head.user_int[:2] = volume.scan_counter, index
        head.matrix_size[:] = data.shape
        head.field_of_view[:] = (np.array([*grid.voxel_mm[:2], series.thickness_mm]) * data.shape).tolist()
        head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = series.axes.rotation.T.tolist()
        head.position[:] = grid.positions_mm((np.array(data.shape) - 1) / 2 + [0, 0, plane]).tolist()
        yield b"".join(
            [struct.pack("<H", Id.IMAGE), *RawImage(head, _META, data.T[None].astype("<f4")).pieces()]
        )
