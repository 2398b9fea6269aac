"""Answers to the scanner, as MRD images: the one message that every stock client accepts."""

import struct
from array import array
from collections.abc import Iterable

import numpy as np

from knav.stream import DiffusionResult, PoseResult, Result, RoiResult
from knav_server.config.tables import FeedbackSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import Id
from knav_server.outlets.carriers.carrier import STATUS_CODES, Carrier, Send, pose_to_play

_POSE_SERIES, _ROI_SERIES, _GFA_SERIES, _COLOUR_SERIES = 1, 2, 3, 4
_HEAD = ismrmrd.ImageHeader
_COUNTERS, _COUNTERS_AT = struct.Struct("<H4xH"), 2 + _HEAD.slice.offset
_USER, _USER_AT = struct.Struct("<HH5I12x32s"), 2 + _HEAD.image_index.offset
_META = {
    series: b'<?xml version="1.0"?><ismrmrdMeta><meta><name>ImageComments</name><value>knav '
    + name
    + b"</value></meta></ismrmrdMeta>"
    for series, name in enumerate((b"pose", b"roi", b"gfa", b"colour"), 1)
}


class ImageCarrier(Carrier):
    """The `image` carrier. Each series of images may come from a thread of its own."""

    def __init__(self, settings: FeedbackSettings, send: Send) -> None:
        super().__init__(settings, send)
        self._messages: dict[int, _Message] = {}

    def put(self, result: Result) -> None:
        if type(result) is RoiResult:
            message = self._messages.get(_ROI_SERIES) or self._begin(_ROI_SERIES, len(result.values), 1)
            ints = result.scan_counter, result.near_rejected, len(result.through_plane), result.receiver_fault
            pixels: Iterable[float] = result.values.values()
            self._send(message.filled(result.slice, result.repetition, (*ints, 0), (), pixels))
        elif isinstance(result, PoseResult):
            message = self._messages.get(_POSE_SERIES) or self._begin(_POSE_SERIES, 4, 4)
            pose, shot = pose_to_play(result), result.worst_shot
            first, last, score = (
                (shot.first_scan_counter, shot.scan_counter, shot.score) if shot else (0, 0, 0.0)
            )
            codes = result.scan_counter, STATUS_CODES[result.status], result.limited, first, last
            figures = result.quality, result.uncertainty_deg, result.uncertainty_mm, score
            rows, (x, y, z) = pose.rotation.tolist(), pose.translation_mm.tolist()
            pixels = *rows[0], x, *rows[1], y, *rows[2], z, 0, 0, 0, 1
            self._send(
                message.filled(0, 0, codes, (result.offset_hz, *result.field_ut_per_m, *figures), pixels)
            )
        elif isinstance(result, DiffusionResult):
            self._maps(result)

    def _maps(self, result: DiffusionResult) -> None:
        for series, pixels in ((_GFA_SERIES, result.gfa.T[None]), (_COLOUR_SERIES, result.colour.T)):
            head = ismrmrd.ImageHeader(version=1, channels=len(pixels), image_series_index=series)
            head.data_type, head.image_type = ismrmrd.DATATYPE_FLOAT, ismrmrd.IMTYPE_MAGNITUDE
            head.image_index, head.attribute_string_len = result.volumes, len(_META[series])
            head.user_int[:2] = result.volumes, bool(result.whole)
            head.matrix_size[:] = result.gfa.shape
            head.field_of_view[:] = (
                np.linalg.norm(result.affine[:3, :3], axis=0) * result.gfa.shape
            ).tolist()
            head.read_dir[:], head.phase_dir[:], head.slice_dir[:], head.position[:] = result.frame.matrix[
                :3
            ].T.tolist()
            image = RawImage(head, _META[series].decode(), pixels.astype("<f4", copy=False))
            self._send(b"".join([struct.pack("<H", Id.IMAGE), *image.pieces()]))

    def _begin(self, series: int, columns: int, rows: int) -> "_Message":
        return self._messages.setdefault(series, _Message(series, columns, rows))


class _Message:
    """A series' message, laid out once."""

    def __init__(self, series: int, columns: int, rows: int) -> None:
        meta = _META[series]
        head = _HEAD(version=1, channels=1, image_series_index=series, attribute_string_len=len(meta))
        head.data_type, head.image_type = ismrmrd.DATATYPE_FLOAT, ismrmrd.IMTYPE_REAL
        head.matrix_size[:] = head.field_of_view[:] = columns, rows, 1
        head.read_dir[0] = head.phase_dir[1] = head.slice_dir[2] = 1
        self._raw = bytearray(struct.pack("<H", Id.IMAGE) + bytes(head) + struct.pack("<Q", len(meta)) + meta)
        self._series, self._count = series, 0

    def filled(
        self,
        index: int,
        repetition: int,
        ints: Iterable[int],
        floats: Iterable[float],
        pixels: Iterable[float],
    ) -> bytes:
        """The next message, for the slice of this `index`.

        The floats pass through `array`, which makes infinity of what float32 cannot hold, where `struct`
        raises.
        """
        raw, self._count = self._raw, (self._count + 1) % 65536
        _COUNTERS.pack_into(raw, _COUNTERS_AT, index, repetition)
        _USER.pack_into(raw, _USER_AT, self._count, self._series, *ints, array("f", floats).tobytes())
        return bytes(raw + array("f", pixels))
