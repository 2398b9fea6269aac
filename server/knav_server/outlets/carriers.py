"""Answers as MRD waveforms, or as the feedback messages of Siemens FIRE sites, and the choice of carrier."""

import struct
from collections.abc import Callable

import numpy as np

from knav.stream import PoseResult, Result, RoiResult
from knav_server.config.tables import FeedbackSettings, axes_matrix
from knav_server.formats.mrd.messages import Id
from knav_server.outlets import Outlet
from knav_server.outlets.feedback import STATUS_CODES, ImageFeedback

_POSE_WAVEFORM, _ROI_WAVEFORM = 1024, 1025
_FIRE_ROI_NAME = "KnavRoiFeedback"
Send = Callable[[bytes], None]


def make_feedback(settings: FeedbackSettings, send: Send) -> Outlet | None:
    if settings.carrier == "fire":
        return FireFeedback(settings, send)
    return {"image": ImageFeedback(send), "waveform": WaveformFeedback(send), "none": None}[settings.carrier]


class WaveformFeedback(Outlet):
    """The `waveform` carrier, which sends each answer as an MRD waveform of float32 values."""

    def __init__(self, send: Send) -> None:
        self._send = send

    def put(self, result: Result) -> None:
        if isinstance(result, PoseResult):
            number, values = _POSE_WAVEFORM, (result.sent or result.pose).matrix.ravel().tolist()
            values += [STATUS_CODES[result.status], result.limited, result.offset_hz, *result.field_ut_per_m]
            values += [result.quality, result.uncertainty_deg, result.uncertainty_mm]
        elif isinstance(result, RoiResult):
            number, values = _ROI_WAVEFORM, list(result.values.values())
        else:
            return
        head = struct.pack(
            "<HH6xQIIIHHfH2x", Id.WAVEFORM, 1, 0, 0, result.scan_counter, 0, len(values), 1, 0, number
        )
        self._send(head + np.array(values, "<f4").tobytes())


class FireFeedback(Outlet):
    """The `fire` carrier, which sends each answer as a feedback message of Siemens' FIRE."""

    def __init__(self, settings: FeedbackSettings, send: Send) -> None:
        self._send, self._name = send, settings.fire_name
        self._axes = axes_matrix(settings.fire_axes)

    def put(self, result: Result) -> None:
        if not isinstance(result, PoseResult | RoiResult):
            return
        when = struct.pack("<II", round(result.time_s * 1000) % 2**32, result.scan_counter)
        if isinstance(result, PoseResult):
            pose, axes = result.sent or result.pose, self._axes
            numbers = *(axes @ pose.translation_mm), *(axes @ pose.rotation @ axes.T).ravel()
            name, body = self._name, struct.pack("<?12d", result.status != "rejected", *numbers) + when
        else:
            name, body = (
                _FIRE_ROI_NAME,
                when + struct.pack(f"<{len(result.values)}d", *result.values.values()),
            )
        label = name.encode() + b"\0"
        self._send(struct.pack(f"<HI{len(label)}sI", Id.FEEDBACK, len(label), label, len(body)) + body)
