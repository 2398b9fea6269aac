"""A finished scan's paradigm: what its configuration named, and what was sent during it."""

import re
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from knav.clean import CleanSettings, Event
from knav.clean.repeats import ConfiguredEvents
from knav.errors import InputError
from knav.settings import listed
from knav_server.formats.events import Events, load_events
from knav_server.formats.input_files import as_scanned
from knav_server.results.scan import FinishedScan


def task_events(scan: FinishedScan, files: Sequence[Path] = ()) -> Events:
    """The events but rest, in order and on the scan's clock. Any `files` replace the scan's own."""
    table, notices = scan.configuration.get("clean", {}), list[str]()
    try:
        settings = CleanSettings(**{key: table[key] for key in ("events", "rest", "start_s") if key in table})
        sent = [] if files else sent_events(scan)
    except (ValidationError, KeyError):
        raise InputError(
            f"{scan.folder}: its events or its [clean] table are not as knav wrote them"
        ) from None
    planned = [] if files else list(settings.events or ())
    for path in files or _configured_files(scan, notices):
        found = load_events(path)
        planned += found.events
        notices += found.notices if found.events else [f"{path}: holds no events"]
    if files and not planned:
        raise InputError(f"--events {files[0]}: holds no events")
    planned = settings.tasks(planned)
    configured = ConfiguredEvents(planned)
    sent = [event for event in sent if configured.lag_s(event.trial_type, event.onset) is None]
    events = CleanSettings(rest=settings.rest).tasks(planned + sent)
    if late := sum(event.onset >= scan.end_s for event in events):
        notices.append(f"{late} event(s) after the scan's end are left out")
    return Events(sorted((e for e in events if e.onset < scan.end_s), key=lambda e: e.onset), notices)


def sent_events(scan: FinishedScan) -> list[Event]:
    if not (table := scan.tables.get("events")):
        return []
    rows = zip(*(table[name].tolist() for name in Event.model_fields), strict=True)
    events = [Event.model_validate(dict(zip(Event.model_fields, row, strict=True))) for row in rows]
    # The table guards what a spreadsheet would run with a quote.
    return [e.model_copy(update={"trial_type": re.sub(r"^'(?=[-+=@])", "", e.trial_type)}) for e in events]


def _configured_files(scan: FinishedScan, notices: list[str]) -> list[Path]:
    names = listed(scan.configuration.get("clean", {}).get("events_file"))
    try:
        paths = [as_scanned(scan.folder, name, notices.append) for name in names]
    except InputError as error:
        raise InputError(f"{error}, or give --events") from None
    if gone := [path for path in paths if not path.is_file()]:
        raise InputError(f"{scan.folder}: its events were in {gone[0]}, which is gone; give --events")
    return paths
