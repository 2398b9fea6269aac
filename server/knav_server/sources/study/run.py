"""From files and folders to jobs, and on to the summary."""

import hashlib
import json
import logging
import os
import shutil
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from knav.errors import InputError
from knav_server.config import Config, validate
from knav_server.formats.raw import SUFFIXES
from knav_server.formats.results import write_json
from knav_server.sources.study.job import FORMAT_VERSION, Job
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
    if corrected and (corrected.name != str(corrected) or not config.motion):
        raise InputError(
            "in a study, --corrected needs [motion], and is a name for a file in each scan's folder"
        )
    settings = _settings_as_stored(out, config.in_force())
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(named.named):
        digest.update(Path(name).read_bytes())
    jobs = [
        Job(name, path, out, tables, digest.hexdigest()[:16], group, corrected.name if corrected else None)
        for name, path in _named(paths, out, named.named).items()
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
            advance()
    for stale in out.glob(f"{PARTIAL}*"):
        shutil.rmtree(stale, ignore_errors=True)
    write_summary(out, [rows[job.name] for job in jobs])
    failed = [rows[job.name]["message"] for job in jobs if rows[job.name]["status"] != "ok"]
    summary = f"{len(jobs) - len(failed)} of {len(jobs)} scans are done; see {out / 'study.html'}"
    if failed:
        raise InputError(
            f"{summary}. {'The first of those that failed' if failed[1:] else 'Failed'}: {failed[0]}"
        )
    return summary


def _named(paths: Sequence[Path], out: Path, inputs: set[str]) -> dict[str, Path]:
    """Name each file by its path below the common folder, with its suffix only if that is needed."""
    paths, files = [Path(os.path.abspath(path)) for path in paths], set()  # noqa: PTH100, links keep their names
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [
                each for each in path.rglob("*") if each.suffix.lower() in SUFFIXES and not each.is_dir()
            ]
            found = [
                each for each in found if not each.name.startswith(".") and str(each.resolve()) not in inputs
            ]
            if not (found := [each for each in found if not _is_result(each, out)]):
                raise InputError(f"{path}: holds no raw files ({', '.join(SUFFIXES)})")
        files.update(found)
    root = os.path.commonpath([path if path.is_dir() else path.parent for path in paths])
    stems = {path: path.relative_to(root).with_suffix("") for path in sorted(files)}
    uses = Counter([*stems.values(), *{parent for stem in stems.values() for parent in stem.parents}])
    return {
        (stem if uses[stem] == 1 else path.relative_to(root)).as_posix(): path for path, stem in stems.items()
    }


def _is_result(path: Path, out: Path) -> bool:
    return ((path.parent / "scan.json").exists() and out in path.resolve().parents) or any(
        part.startswith(PARTIAL) for part in path.parts
    )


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
