"""A paradigm's events: BIDS tables, and FSL's files of three columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from knav.clean import Event
from knav.errors import InputError
from knav.text import tidy
from knav_server.formats.delimited import Table, find_table, number_rows, read_lines
from knav_server.formats.typed import ERROR_CELL, Numbers, naming

_NO_NUMBER = ("", "n/a", "na", "nan")
_NO_TYPE = ("", "n/a")
_TIME = re.compile(r"(onset|duration)s?(?:_(?:in_)?(?:s|secs?|seconds|(ms|msec|milliseconds)))?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_TYPE_COLUMNS = ("trial_type", "trialtype", "trial_types", "condition", "conditions", "cond", "event_type")
"""The first that has any value is used."""
_DESCRIPTIVE = {"response_time", "stim_file", "hed", "channel", "sample", "value", "trial_id"}
"""The columns of BIDS that describe an event, and that no model takes beside a trial type."""


@dataclass(frozen=True)
class Events:
    """A file's events, with notices on what in it was left out or assumed."""

    events: list[Event] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def load_events(path: Path) -> Events:
    """Read a file of events. There may be none: FSL's file for a condition that never occurred is empty."""
    with naming(path):
        lines = read_lines(path, errors="strict")
        table = find_table(lines, lambda names: len(_time_columns(names)) == 2)
        found = _from_table(table) if table else _from_three_columns(lines, tidy(path.stem))
    return Events(found.events, [f"{path}: {notice}" for notice in found.notices])


def _time_columns(names: list[str]) -> dict[str, tuple[str, int]]:
    """Return the name of the column for `onset` and for `duration`, each with its units in a second."""
    matches = filter(None, map(_TIME.fullmatch, sorted(names, reverse=True)))  # so BIDS's own names win
    return {match[1]: (match[0], 1000 if match[2] else 1) for match in matches}


def _from_table(table: Table) -> Events:
    times = _time_columns(table.names)
    (onset, onset_per_s), (duration, duration_per_s) = times["onset"], times["duration"]
    names = [onset, duration, *(name for name in ("modulation", *_TYPE_COLUMNS) if name in table.names)]
    lines, cells = table.columns(*names)
    columns, blank = dict(zip(names, cells, strict=True)), [""] * len(lines)
    kind = next(
        (name for name in _TYPE_COLUMNS if any(c.lower() not in _NO_TYPE for c in columns.get(name, ()))), ""
    )
    weights = columns.get("modulation", blank)
    number, events = Numbers([*columns[onset], *columns[duration], *weights]), []
    lacking: dict[str, list[int]] = {"onset": [], "duration": [], "modulation": [], "type": []}
    for line, start, length, weight, name in zip(
        lines, columns[onset], columns[duration], weights, columns.get(kind, blank), strict=True
    ):
        if start.lower() in _NO_NUMBER:
            lacking["onset"].append(line)
            continue
        values: dict[str, object] = {}
        try:
            values["onset"] = number(start, "the onset") / onset_per_s
            if length.lower() not in _NO_NUMBER:
                values["duration"] = number(length, "the duration") / duration_per_s
            else:
                lacking["duration"].append(line)
            if weight.lower() not in _NO_NUMBER:
                values["modulation"] = number(weight, "the modulation")
            elif weights is not blank:
                lacking["modulation"].append(line)
            if _CONTROL.search(name):
                raise InputError(f"the trial type {name[:40]!r} holds a control character")
            if ERROR_CELL.fullmatch(name):
                raise InputError(f"the trial type {name[:40]!r} is a spreadsheet's error")
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        if name.lower() not in _NO_TYPE:
            values["trial_type"] = name
        elif kind:
            lacking["type"].append(line)
        events.append(_event(line, values))
    if not events:
        raise InputError("none of its rows has an onset")
    used = {onset, duration, "modulation", "trial_type", kind}
    return Events(events, [*_about_columns(table, used, kind), *_about_rows(lacking)])


def _about_columns(table: Table, used: set[str], kind: str) -> Iterator[str]:
    if kind not in ("", "trial_type"):
        yield f"the trial types are taken from the column {table.headings[table.names.index(kind)]!r}"
    if not kind and "trial_type" in table.names:
        yield "the column trial_type is empty, so all events are of one trial type"
    silent = used | (_DESCRIPTIVE if kind else {"response_time", "sample"})
    # A first column without a name is the index that pandas and R write; a last one, a trailing delimiter.
    unused = [
        repr(heading[:40]) if heading else f"number {place}"
        for place, (name, heading) in enumerate(zip(table.names, table.headings, strict=True), 1)
        if name not in silent and (heading or (place > 1 and any(table.headings[place:])))
    ]
    if unused:
        outcome = "" if kind else ", and all events are of one trial type"
        yield (
            f"the column(s) {_some(unused, 30)} are not used{outcome}; only onset, duration, trial_type and "
            "modulation enter the model"
        )


def _about_rows(lacking: dict[str, list[int]]) -> Iterator[str]:
    for key, outcome in (
        ("onset", "no onset (n/a) are left out"),
        ("duration", "no duration (n/a) are taken as impulses"),
        ("modulation", "no modulation (n/a) get 1"),
        ("type", "no trial type (n/a) get the type 'task'"),
    ):
        if lines := lacking[key]:
            yield f"{len(lines)} row(s) with {outcome}: line {_some(lines, 5)}"


def _some(items: Sequence[object], most: int) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (len(items) > most)


def _from_three_columns(lines: list[str], trial_type: str) -> Events:
    try:
        rows = number_rows(lines)
        for line, row in rows.items():
            if len(row) != 3:
                raise InputError(f"line {line}: {lines[line - 1][:60]!r} holds {len(row)} number(s)")
    except InputError as error:
        raise InputError(
            "has no header row with the columns onset and duration, and is not FSL's three columns "
            f"(onset, duration, weight): {error}"
        ) from None
    events = [
        _event(line, {"onset": onset, "duration": duration, "modulation": weight, "trial_type": trial_type})
        for line, (onset, duration, weight) in rows.items()
    ]
    # Codes of conditions, or AFNI's rows of onsets, would look the same.
    if {row[2] for row in rows.values()} - {0, 1}:
        return Events(events, ["it is read as FSL's three columns, so the third is each event's weight"])
    return Events(events)


def _event(line: int, values: dict[str, object]) -> Event:
    try:
        return Event.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Input ")
        raise InputError(f"line {line}: the {first['loc'][0]} {first['input']:.15g} {cause}") from None
