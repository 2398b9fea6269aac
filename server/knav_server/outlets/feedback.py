"""Answers to the scanner, as MRD images: the one message that every stock client accepts."""

import struct
from collections import Counter
from collections.abc import Callable

import numpy as np

from knav.arrays import Array
from knav.stream import PoseResult, Result, RoiResult
from knav_server.mrd import ismrmrd
from knav_server.mrd.wire import Id
from knav_server.outlets import Outlet

_POSE_SERIES, _ROI_SERIES = 1, 2
_STATUS = {"ok": 0, "reference": 1, "rejected": 2}
_META = {
    series: b'<?xml version="1.0"?><ismrmrdMeta><meta><name>ImageComments</name><value>knav '
    + name
    + b"</value></meta></ismrmrdMeta>"
    for series, name in ((_POSE_SERIES, b"pose"), (_ROI_SERIES, b"roi"))
}


class ImageFeedback(Outlet):
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self._sent: Counter[int] = Counter()

    def put(self, result: Result) -> None:
        head = ismrmrd.ImageHeader()
        if isinstance(result, PoseResult):
            head.user_int[:3] = result.scan_counter, _STATUS[result.status], result.limited
            head.user_float[4:7] = result.quality, result.uncertainty_deg, result.uncertainty_mm
            head.user_float[0] = result.offset_hz
            self._send_image(head, _POSE_SERIES, (result.sent or result.pose).matrix)
        elif isinstance(result, RoiResult):
            head.user_int[0] = result.scan_counter
            head.repetition, head.slice = result.repetition, result.slice
            self._send_image(head, _ROI_SERIES, np.array([list(result.values.values())]))

    def _send_image(self, head: ismrmrd.ImageHeader, series: int, pixels: Array) -> None:
        self._sent[series] += 1
        meta = _META[series]
        head.version, head.channels = 1, 1
        head.data_type, head.image_type = ismrmrd.DATATYPE_FLOAT, ismrmrd.IMTYPE_REAL
        head.matrix_size[:] = head.field_of_view[:] = pixels.shape[1], pixels.shape[0], 1
        head.read_dir[0] = head.phase_dir[1] = head.slice_dir[2] = 1
        head.image_series_index, head.image_index = series, self._sent[series]
        head.attribute_string_len = len(meta)
        pieces = struct.pack("<H", Id.IMAGE), head, struct.pack("<Q", len(meta)), meta
        self._send(b"".join([*pieces, pixels.astype("<f4").tobytes()]))
