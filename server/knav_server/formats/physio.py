"""Logs of pulse and breathing from Siemens' physiological monitoring unit (PMU).

The scanner's own are `.puls` and `.resp` files: a row of samples, and the times of its ends. CMRR's
sequences write `.log` files: a table with each sample's time, in ticks.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import plain_spaces
from knav_server.formats.typed import naming, read_text
from knav_server.system.notices import give_notice

Kind = Literal["pulse", "breathing"]
_KINDS: dict[str, Kind] = {"PULS": "pulse", "RESP": "breathing"}
_MOST_MIB, _PARAMETERS, _HIGHEST, _DAY_MS = 256, 4, 4095, 86_400_000
_STEPS_MS = (2, 25)
"""Systems log at 400, 200 or 50 Hz."""
_TICK_MS, _GAP_S = 2.5, 1.0
_TRIGGERS = (5000, 6000)
_XA_BREATHING = ("belt", *(f"BioMatrix {number}" for number in range(1, 5)))
"""The interleaved channels of a `.resp` file of version 3."""


class PhysioLog(NamedTuple):
    """The evenly spaced samples of one log, without its triggers."""

    kind: Kind
    start_s: float
    """The time of the first sample since midnight, on the clock of the raw data's time stamps."""
    step_s: float
    values: Array


def load_log(path: Path) -> PhysioLog:
    """Read a log of either form. Raises InputError."""
    with naming(path):
        with path.open("rb") as file:
            if file.read(132)[128:] == b"DICM":
                raise InputError("is DICOM; extract its _PULS.log and _RESP.log, as readCMRRPhysio does")
        if not (text := plain_spaces(read_text(path, _MOST_MIB))).strip():
            raise InputError("is empty")
        if re.search(r"LogDataType|time_tics\s", text, re.I):
            return _from_table(path, text)
        return _from_row(path, text)


def _kind(signal: str) -> Kind:
    if signal.upper() not in _KINDS:
        raise InputError(
            f"is a log of {signal:.40}; only those of the pulse (PULS) and breathing (RESP) are read"
        )
    return _KINDS[signal.upper()]


def _connected(path: Path, channels: Mapping[str, Array]) -> str:
    """Return the name of the first channel that varies."""
    first, varying = next(iter(channels)), [name for name, values in channels.items() if np.ptp(values)]
    if not varying:
        raise InputError(f"every sample is {channels[first][0]:g}, so its sensor was not connected")
    if varying != [first]:
        give_notice(f"{path}: of its {len(channels)} channels, the first that varies is used: {varying[0]}")
    return varying[0]


def _from_row(path: Path, text: str) -> PhysioLog:
    declared = re.search(r"\bLOGVERSION_([A-Z]+)\d?\s+(\d+)", text)
    if not declared and path.suffix[1:].upper() not in _KINDS:
        raise InputError(
            "must be a Siemens log that ends in .puls or .resp, or CMRR's _PULS.log or _RESP.log"
        )
    kind = _kind(declared[1] if declared else path.suffix[1:])
    names = _XA_BREATHING if declared and declared.groups() == ("RESP", "3") else (kind,)
    # Remarks stand between 5002 and 6002, and 5003 ends the samples.
    body, *footer = re.split(r"\s5003\s+(?=[A-Za-z])", text, maxsplit=1)
    times = [re.search(rf"Log{edge}MDHTime:\s*(\d{{1,9}})\b", "".join(footer)) for edge in ("Start", "Stop")]
    if not (times[0] and times[1]):
        raise InputError("lacks LogStartMDHTime and LogStopMDHTime: it is no Siemens log, or cut short")
    start_ms, span_ms = int(times[0][1]), (int(times[1][1]) - int(times[0][1])) % _DAY_MS

    head, remark, rest = re.split(r"(?=\b5002\s+(uiHwRevision))|\Z", body, maxsplit=1)
    lead, values = _samples(head, len(names), skipped=_PARAMETERS), _samples(rest, len(names))
    lead, values = (lead, values) if remark else (lead[:0], lead)
    if len(values) % len(names):
        raise InputError(f"has {len(values)} samples, which do not fill its {len(names)} channels evenly")
    count = len(values) // len(names)
    # From VE on, half a second of samples precedes the remark on the hardware. It counts toward the span in
    # VE's logs, but XA's need not have all channels there; their rate of one sample a tick tells.
    leading = min((len(lead) // len(names), len(lead), 0), key=lambda n: abs(span_ms / _TICK_MS - count - n))
    if not (count and _STEPS_MS[0] < (step_ms := span_ms / (count + leading)) < _STEPS_MS[1]):
        raise InputError(f"has {count} samples in {span_ms / 1000:g} s, which is no PMU's rate")
    channels = dict(zip(names, values.reshape(count, -1).T, strict=True))
    if channels[names[0]].max() > _HIGHEST:
        raise InputError(
            f"has values over {_HIGHEST} for the belt, so its {len(names)} channels are out of step"
        )
    return PhysioLog(
        kind, (start_ms + leading * step_ms) / 1000, step_ms / 1000, channels[_connected(path, channels)]
    )


def _samples(text: str, channels: int, skipped: int = 0) -> Array:
    """Return the numbers of a text, without remarks and the marks of triggers."""
    words = re.sub(r"\b5002\s.*?(\s6002\b|\Z)", " ", text, flags=re.S).split()[skipped:]
    number = re.compile(r"[0-9]{1,5}" if channels == 1 else r"-?[0-9]{1,10}")
    if odd := next((word for word in words if not number.fullmatch(word)), None):
        raise InputError(f"holds {odd!r:.40} among its samples")
    values = np.array(words, float)
    return values[values <= _HIGHEST if channels == 1 else ~np.isin(values, _TRIGGERS)]


def _from_table(path: Path, text: str) -> PhysioLog:
    declared = re.search(r"LogDataType\s*=\s*(\w+)|^ *time_tics\s+(?!channel)(\w+)", text, re.I | re.M)
    if not declared:
        raise InputError("lacks the line LogDataType, which says what it records")
    kind, signal = _kind(name := declared[1] or declared[2]), name.upper()
    rows: dict[str, list[tuple[int, float]]] = {}
    # The table of Siemens' AdvPhysio has no column for the channel.
    row = re.compile(
        r"\s*([0-9]{1,10})\s+(?:([A-Za-z]\w*)\s+)?(-?[0-9]{1,10}(?:\.[0-9]*)?)(\s+[A-Za-z0-9_\s]*)?"
    )
    lines = re.sub(r"#.*", "", text).split("\n")
    for count, line in enumerate(lines, 1):
        if found := row.fullmatch(line):
            rows.setdefault((found[2] or signal).upper(), []).append((int(found[1]), float(found[3])))
        elif line.strip() and "=" not in line and "time_tics" not in line.lower():
            if count < len(lines):
                raise InputError(f"line {count} is no time, channel and value: {line.strip()!r:.60}")
            give_notice(f"{path} was cut short; its complete lines are read")
    if not rows:
        raise InputError("holds no samples")
    tables = {name: np.array(rows[name]).T for name in sorted(rows, key=lambda name: name != signal)}
    ticks, values = tables[_connected(path, {name: table[1] for name, table in tables.items()})]
    return PhysioLog(kind, *_evenly_spaced(path, _TICK_MS * ticks, values))


def _evenly_spaced(path: Path, times_ms: Array, values: Array) -> tuple[float, float, Array]:
    """Return the start and the step in seconds, and the values, with those that were lost interpolated."""
    times_ms = np.unwrap(times_ms, period=_DAY_MS)
    if np.diff(times_ms).min() < -1000 * _GAP_S or np.ptp(times_ms) > _DAY_MS / 2:
        raise InputError("its times run backwards, or over more than 12 hours")
    times_ms, kept = np.unique(times_ms, return_index=True)
    steps_ms = np.diff(times_ms)
    if not (len(steps_ms) and _STEPS_MS[0] < (step_ms := float(np.median(steps_ms))) < _STEPS_MS[1]):
        raise InputError(
            f"has {len(values)} samples in {np.ptp(times_ms) / 1000:g} s, which is no PMU's rate"
        )
    if len(gaps_ms := steps_ms[steps_ms > 1000 * _GAP_S]):
        give_notice(f"{path} has no samples for {gaps_ms.sum() / 1000:.1f} s, in {len(gaps_ms)} gap(s)")
    even_ms = np.arange(times_ms[0], times_ms[-1] + step_ms / 2, step_ms)
    return float(times_ms[0]) / 1000, step_ms / 1000, np.interp(even_ms, times_ms, values[kept])
