"""Answers to the scanner, as the feedback messages of Siemens FIRE sites."""

import struct

from knav.stream import PoseResult, Result, RoiResult
from knav_server.config.tables import FeedbackSettings, axes_matrix
from knav_server.formats.mrd.messages import Id
from knav_server.outlets.carriers.carrier import Carrier, Send, pose_to_play

_FIRE_ROI_NAME = "KnavRoiFeedback"


class FireCarrier(Carrier):
    """The `fire` carrier, which sends each answer as a feedback message of Siemens' FIRE."""

    def __init__(self, settings: FeedbackSettings, send: Send) -> None:
        super().__init__(settings, send)
        self._axes = axes_matrix(settings.fire_axes)

    def put(self, result: Result) -> None:
        if not isinstance(result, PoseResult | RoiResult):
            return
        when = struct.pack("<II", round(result.time_s * 1000) % 2**32, result.scan_counter)
        if isinstance(result, PoseResult):
            pose, axes = pose_to_play(result), self._axes
            numbers = *(axes @ pose.translation_mm), *(axes @ pose.rotation @ axes.T).ravel()
            name = self._settings.fire_name
            body = struct.pack("<?12d", result.status != "rejected", *numbers) + when
        else:
            name = _FIRE_ROI_NAME
            body = when + struct.pack(f"<{len(result.values)}d", *result.values.values())
        label = name.encode() + b"\0"
        self._send(struct.pack(f"<HI{len(label)}sI", Id.FEEDBACK, len(label), label, len(body)) + body)
