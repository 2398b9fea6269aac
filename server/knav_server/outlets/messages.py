"""Results as the JSON messages of ZeroMQ and UDP."""

import math
from collections.abc import Mapping
from typing import Any

from knav.stream import CleanResult, FieldResult, Notice, PoseResult, Record, Result, RoiResult

Body = dict[str, Any]
_POSE_FIELDS = (
    "status",
    "offset_hz",
    "quality",
    "uncertainty_deg",
    "uncertainty_mm",
    "limited",
    "field_ut_per_m",
)


def to_message(result: Result) -> tuple[str, Body] | None:
    """Its topic and body, if it is published."""
    if isinstance(result, Notice):
        return "status", {"event": "notice", "text": result.text}
    if isinstance(result, PoseResult):
        return "pose", {
            **_when(result),
            **{name: getattr(result, name) for name in _POSE_FIELDS},
            "rotation": result.pose.rotation.tolist(),
            "translation_mm": result.pose.translation_mm.tolist(),
        }
    if isinstance(result, FieldResult):
        return "field", _when(result) | {"terms": result.terms, "regions": result.regions}
    if isinstance(result, RoiResult):
        return "roi", _frame(result) | {"values": _without_nan(result.values)}
    if isinstance(result, CleanResult):
        return "clean", _frame(result.frame) | {
            "percent": _without_nan(result.percent),
            "percent_all_slices": _without_nan(result.percent_all_slices),
            "spikes": result.spikes,
        }
    if isinstance(result, Record):
        return result.topic, _when(result) | {"values": _without_nan(result.values)}
    return None


def _when(result: PoseResult | FieldResult | RoiResult | Record) -> Body:
    return {"scan_counter": result.scan_counter, "time_s": result.time_s}


def _frame(result: RoiResult) -> Body:
    names = ("repetition", "slice", "contrast", "through_plane", "near_rejected")
    return _when(result) | {name: getattr(result, name) for name in names}


def _without_nan(values: Mapping[str, float]) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
