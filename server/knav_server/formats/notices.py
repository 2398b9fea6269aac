"""The file that keeps a scan's notices."""

import json
from collections.abc import Iterable
from pathlib import Path

from knav.errors import InputError
from knav.stream import Notice
from knav_server.formats.results import write_json
from knav_server.system.files import writing

NOTICES = "scan-notices.json"
"""No gadget's topic holds a hyphen, so no table's sidecar has this name."""
FORMAT_VERSION = 1


def write_notices(folder: Path, notices: Iterable[Notice]) -> None:
    """Write the file into a scan's folder."""
    listed = [{"text": str(notice.text), "is_routine": bool(notice.is_routine)} for notice in notices]
    with writing(folder / NOTICES) as path:
        write_json(path, FORMAT_VERSION, {"notices": listed})


def read_notices(folder: Path) -> tuple[Notice, ...]:
    """Read the notices in a scan's folder. There are none in that of a release before 0.3.0."""
    if not (path := folder / NOTICES).exists():
        return ()
    try:
        facts = json.loads(path.read_bytes())
        if facts["format_version"] == FORMAT_VERSION:
            return tuple(Notice(each["text"], is_routine=each["is_routine"]) for each in facts["notices"])
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: is not as knav wrote it") from None
    raise InputError(f"{path}: is not of format_version {FORMAT_VERSION}; is it from a newer knav?")
