"""BIDS events tables, also as a spreadsheet saves them."""

import csv
import io
from pathlib import Path

from pydantic import ValidationError

from knav.clean import Event
from knav.errors import InputError
from knav.text import decode_text

_ABSENT = ("", "n/a")


def load_events(path: Path) -> list[Event]:
    try:
        return _parse(decode_text(path.read_bytes(), exact=True))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> list[Event]:
    for delimiter in "\t;,":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = ([cell.strip() for cell in row] for row in reader)
        headers = ([cell.lower() for cell in row] for row in rows)
        if names := next((row for row in headers if {"onset", "duration"} <= set(row)), None):
            break
    else:
        raise InputError("has no header row with the columns onset and duration, parted by tabs")
    events = []
    for row in rows:
        if any(row) and not row[0].startswith("#"):
            if any(row[len(names) :]):
                raise InputError(f"line {reader.line_num} has more cells than the header")
            events.append(_event(dict(zip(names, row, strict=False)), reader.line_num))
    if not events:
        raise InputError("holds no events")
    return events


def _event(cells: dict[str, str], line: int) -> Event:
    onset, duration, kind = (cells.get(name, "") for name in ("onset", "duration", "trial_type"))
    try:
        return Event(
            onset=_seconds(onset),
            duration=0.0 if duration.lower() in _ABSENT else _seconds(duration),
            trial_type="task" if kind.lower() in _ABSENT else kind,
        )
    except (ValueError, ValidationError):
        raise InputError(
            f"line {line}: onset and duration must be plain numbers of seconds, and the duration not "
            f"negative; they are {onset!r} and {duration!r}"
        ) from None


def _seconds(cell: str) -> float:
    whole, comma, decimals = cell.replace("\N{MINUS SIGN}", "-").partition(",")
    if comma and len(decimals) == 3 and whole.lstrip("-") != "0":
        raise ValueError  # 1,250 could be either
    return float(f"{whole}.{decimals}" if comma else whole)
