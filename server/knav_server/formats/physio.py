"""Siemens' logs of pulse (`.puls`) and breathing (`.resp`), from the physiological monitoring unit (PMU)."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.typed import naming, read_text

Kind = Literal["pulse", "breathing"]
_KINDS: dict[str, Kind] = {".puls": "pulse", ".resp": "breathing"}
_MOST_MIB, _PARAMETERS, _HIGHEST, _DAY_MS = 64, 4, 4095, 86_400_000
_STEPS_MS = (2, 25)
"""Systems log at 400, 200 or 50 Hz."""


class PhysioLog(NamedTuple):
    """The evenly spaced samples of one log, without its triggers."""

    kind: Kind
    start_s: float
    """The time of the first sample since midnight, on the clock of the raw data's time stamps."""
    step_s: float
    values: Array


def load_log(path: Path) -> PhysioLog:
    """Read a `.puls` or `.resp` file. Raises InputError."""
    with naming(path):
        if not (kind := _KINDS.get(path.suffix.lower())):
            raise InputError("must be a Siemens log that ends in .puls or .resp")
        return _parsed(kind, read_text(path, _MOST_MIB))


def _parsed(kind: Kind, text: str) -> PhysioLog:
    # Remarks stand between 5002 and 6002, 5003 ends the samples, and other numbers over 4095 mark triggers.
    samples, *footer = re.split(
        r"\s5003\b", re.sub(r"\b5002\s.*?\s6002\b", " ", text, flags=re.S), maxsplit=1
    )
    times = [re.search(rf"Log{edge}MDHTime:\s*(\d{{1,9}})\b", "".join(footer)) for edge in ("Start", "Stop")]
    if not (times[0] and times[1]):
        raise InputError("lacks LogStartMDHTime and LogStopMDHTime: it is no Siemens log, or cut short")
    words = samples.split()[_PARAMETERS:]
    if odd := next((word for word in words if not re.fullmatch(r"[0-9]{1,5}", word)), None):
        raise InputError(f"holds {odd!r:.40} among its samples")
    values = np.array([number for number in map(int, words) if number <= _HIGHEST], float)
    start_ms, span_ms = int(times[0][1]), (int(times[1][1]) - int(times[0][1])) % _DAY_MS
    if not _STEPS_MS[0] * len(values) < span_ms < _STEPS_MS[1] * len(values):
        raise InputError(f"has {len(values)} samples in {span_ms / 1000:g} s, which is no PMU's rate")
    if not np.ptp(values):
        raise InputError(f"every sample is {values[0]:g}, so its sensor was not connected")
    return PhysioLog(kind, start_ms / 1000, span_ms / 1000 / len(values), values)
