"""Poses and region signals as Lab Streaming Layer streams."""

import hashlib
import math
import platform
from typing import Any

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose
from knav_server.config import Config
from knav_server.formats.masks import region_masks
from knav_server.outlets.carriers.carrier import STATUS_CODES
from knav_server.stages.motion import MOTION_COLUMNS
from knav_server.stages.stage import Body

_WHEN = ("scan_counter", "time_s")
_POSE = (*_WHEN, "status", *MOTION_COLUMNS, "offset_hz")
_FRAME = (*_WHEN, "slice", "near_rejected", "through_plane")
_TYPES = {"pose": "MoCap", "roi": "fMRI", "clean": "fMRI", "neurofeedback": "fMRI", "status": "Markers"}


class Lsl:
    """A stream lasts across scans, so that a recorder can be started first. New channels make a new one."""

    def __init__(self, config: Config) -> None:
        try:
            import pylsl
        except (ImportError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"--lsl needs the extra: pip install 'knav[lsl]' ({cause})") from None
        self._lsl = pylsl
        self._streams: dict[str, tuple[tuple[str, ...], Any]] = {}
        regions = (*_FRAME, *region_masks(config.roi).names)
        signals = [signal.name for signal in config.neurofeedback.signals] if config.neurofeedback else []
        self._stream("status", ("text",))
        for topic, table, names in (
            ("pose", config.motion, _POSE),
            ("roi", config.roi, regions),
            ("clean", config.clean, regions),
            ("neurofeedback", config.neurofeedback, (*_WHEN, *signals)),
        ):
            if table:
                self._stream(topic, names)

    def send(self, topic: str, body: Body) -> None:
        if topic == "status":
            self._stream(topic, ("text",)).push_sample([f"{body['event']}: {body['text']}"])
        elif topic == "pose":
            turn = Pose(np.array(body["rotation"])).rotation_vector
            motion = [STATUS_CODES[body["status"]], *body["translation_mm"], *turn, body["offset_hz"]]
            self._stream(topic, _POSE).push_sample([*(body[name] for name in _WHEN), *motion])
        elif topic in ("roi", "neurofeedback") or (topic == "clean" and "percent" in body):
            values, names = (
                body["percent" if topic == "clean" else "values"],
                _FRAME if "slice" in body else _WHEN,
            )
            sample = [bool(body[name]) if name == "through_plane" else body[name] for name in names]
            sample += [math.nan if value is None else value for value in values.values()]
            self._stream(topic, (*names, *values)).push_sample(sample)

    def close(self) -> None:
        self._streams.clear()

    def _stream(self, topic: str, names: tuple[str, ...]) -> Any:
        if topic not in self._streams or self._streams[topic][0] != names:
            source = (
                f"knav-{topic}-{hashlib.sha256(repr((platform.node(), names)).encode()).hexdigest()[:12]}"
            )
            layout = "string" if topic == "status" else "double64"
            info = self._lsl.StreamInfo(f"knav-{topic}", _TYPES[topic], len(names), 0.0, layout, source)
            info.set_channel_labels(list(names))
            self._streams[topic] = names, self._lsl.StreamOutlet(info)
        return self._streams[topic][1]
