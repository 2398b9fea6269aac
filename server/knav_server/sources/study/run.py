"""From files and folders to jobs, and on to the summary."""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

from knav.errors import InputError
from knav_server.config import Config, validate
from knav_server.formats.results import write_json
from knav_server.sources.study.job import FORMAT_VERSION, Job, Row, ScanRecord, read_record
from knav_server.sources.study.naming import name_files
from knav_server.sources.study.runners import locally, on_cluster
from knav_server.sources.study.summary import write_summary
from knav_server.system.files import PARTIAL, Folder, make_folder, writing
from knav_server.system.progress import progress_bar

log = logging.getLogger("knav")


def run_study(
    paths: Sequence[Path],
    config: Config,
    out: Path,
    *,
    group: str | None = None,
    corrected: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> str:
    """Replay every raw file under `paths` into `out`. Raises InputError at the end if one failed."""
    out, tables, named = out.resolve(), config.model_dump(mode="json", exclude_unset=True), Folder(Path())
    validate(tables, named)
    if corrected and (corrected.name != str(corrected) or not config.has_poses):
        raise InputError(
            "in a study, --corrected needs poses, and is a name for a file in each scan's folder"
        )
    settings = _settings_as_stored(out, config.in_force())
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(named.named):
        digest.update(Path(name).read_bytes())
    inputs, records = digest.hexdigest()[:16], _records(out)
    jobs = [
        Job(name, path, out, tables, inputs, group, corrected.name if corrected else None, config.notices)
        for name, path in name_files(paths, out, named.named, records).items()
    ]
    _claim(out, settings, jobs)

    rows = {job.name: row for job in jobs if (row := job.finished())}
    left = [job for job in jobs if job.name not in rows]
    if rows:
        log.info("notice: %d of %d scans were done before, and are kept", len(rows), len(jobs))
    results = on_cluster(left, scheduler) if scheduler else locally(left, workers or os.cpu_count() or 1)
    with closing(results), progress_bar("Replaying", len(left)) as advance, writing(out):
        for row in results:
            rows[row["scan"]] = row
            if not (record := out / row["scan"] / "scan.json").exists():  # Its workers died.
                make_folder(record.parent)
                write_json(record, FORMAT_VERSION, {"edition": None, "row": row})
            advance()
    for stale in out.glob(f"{PARTIAL}*"):
        shutil.rmtree(stale, ignore_errors=True)
    rows |= _other_rows(records, jobs)
    write_summary(out, sorted(rows.values(), key=lambda row: Path(row["file"])))
    failed = [rows[job.name]["message"] for job in jobs if rows[job.name]["status"] != "ok"]
    summary = f"{len(jobs) - len(failed)} of {len(jobs)} scans are done; see {out / 'study.html'}"
    if failed:
        raise InputError(
            f"{summary}. {'The first of those that failed' if failed[1:] else 'Failed'}: {failed[0]}"
        )
    return summary


def _records(out: Path) -> dict[str, ScanRecord]:
    """The scans that the study holds, by name. One that failed counts only while its file is there."""
    names = (path.parent.relative_to(out).as_posix() for path in sorted(out.rglob("scan.json")))
    return {
        name: record
        for name in names
        if PARTIAL not in name and (record := read_record(out / name))
        if record.row["status"] == "ok" or os.path.lexists(record.file)
    }


def _other_rows(records: Mapping[str, ScanRecord], jobs: list[Job]) -> dict[str, Row]:
    """The rows of the scans that were not given this time."""
    given = {job.name for job in jobs}
    others = {name: record for name, record in records.items() if name not in given}
    if others:
        log.info("notice: the summary keeps %d other scan(s) of the study", len(others))
    if stale := [name for name, r in others.items() if r.edition and r.edition[2:3] != [jobs[0].inputs]]:
        log.info(
            "notice: the configuration's files have changed since %d of them were replayed, such as %s",
            len(stale),
            stale[0],
        )
    return {name: record.row | {"scan": name} for name, record in others.items()}


def _settings_as_stored(out: Path, settings: dict[str, object]) -> dict[str, object]:
    """A study goes on only under the same configuration.

    It keeps the form in which it was begun, so that keys which knav has gained since redo no scan.
    """
    sidecar = out / "study.json"
    if not sidecar.exists():
        return settings
    try:
        earlier = dict(json.loads(sidecar.read_text(encoding="utf-8"))["configuration"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{sidecar}: is not knav's; choose another --out") from None
    if validate(earlier, Folder(Path())).in_force() != settings:
        raise InputError(f"{out} holds a study with another configuration; choose another --out")
    return earlier


def _claim(out: Path, settings: dict[str, object], jobs: list[Job]) -> None:
    """Claim the folder for this study. Only a study's own results are ever replaced."""
    sidecar = out / "study.json"
    for job in jobs:
        if job.folder.exists() and not (job.folder / "scan.json").exists():
            raise InputError(f"{job.folder}: exists, and is no result of a study; choose another --out")
    make_folder(out)
    with writing(sidecar):
        write_json(sidecar, FORMAT_VERSION, {"configuration": settings})
