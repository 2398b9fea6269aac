"""From files and folders to the study's table and page."""

import hashlib
import html
import json
import logging
import os
import shutil
import urllib.parse
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from knav import __version__
from knav.errors import InputError
from knav_server.config import Config, validate
from knav_server.files import Folder, make_folder, writing
from knav_server.monitor.report import card_list, page
from knav_server.progress import progress_bar
from knav_server.study.job import FORMAT_VERSION, PARTIAL, Job, Row
from knav_server.study.runners import locally, on_cluster

log = logging.getLogger("knav")
_SUFFIXES = (".h5", ".hdf5", ".mrd", ".dat")
_FIRST = ("scan", "status")
_LAST = ("message", "file")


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
    """Raises InputError at the end if a file failed."""
    out, tables, named = out.resolve(), config.model_dump(mode="json", exclude_unset=True), Folder(Path())
    validate(tables, named)
    if corrected and (corrected.name != str(corrected) or not config.motion):
        raise InputError(
            "in a study, --corrected needs [motion], and is a name for a file in each scan's folder"
        )
    settings = config.model_dump(mode="json", exclude_none=True)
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
    _summarise(out, [rows[job.name] for job in jobs])
    failed = [rows[job.name]["message"] for job in jobs if rows[job.name]["status"] != "ok"]
    summary = f"{len(jobs) - len(failed)} of {len(jobs)} scans are done; see {out / 'study.html'}"
    if failed:
        raise InputError(
            f"{summary}. {'The first of those that failed' if failed[1:] else 'Failed'}: {failed[0]}"
        )
    return summary


def _named(paths: Sequence[Path], out: Path, inputs: set[str]) -> dict[str, Path]:
    """Each file by its path below the common folder, without its suffix unless that tells two apart."""
    paths, files = [Path(os.path.abspath(path)) for path in paths], set()  # noqa: PTH100, links keep their names
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [
                each for each in path.rglob("*") if each.suffix.lower() in _SUFFIXES and not each.is_dir()
            ]
            found = [
                each for each in found if not each.name.startswith(".") and str(each.resolve()) not in inputs
            ]
            if not (found := [each for each in found if not _is_result(each, out)]):
                raise InputError(f"{path}: holds no raw files ({', '.join(_SUFFIXES)})")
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


def _claim(out: Path, settings: dict[str, object], jobs: list[Job]) -> None:
    """Only a study's own results are ever replaced, and only under the same configuration."""
    sidecar = out / "study.json"
    if sidecar.exists():
        try:
            earlier = json.loads(sidecar.read_text(encoding="utf-8"))["configuration"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{sidecar}: is not knav's; choose another --out") from None
        if validate(earlier, Folder(Path())).model_dump(mode="json", exclude_none=True) != settings:
            raise InputError(f"{out} holds a study with another configuration; choose another --out")
    for job in jobs:
        if job.folder.exists() and not (job.folder / "scan.json").exists():
            raise InputError(f"{job.folder}: exists, and is no result of a study; choose another --out")
    make_folder(out)
    facts = {"format_version": FORMAT_VERSION, "knav_version": __version__, "configuration": settings}
    with writing(sidecar):
        (partial := out / ".study.json").write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")
        partial.replace(sidecar)


def _summarise(out: Path, rows: list[Row]) -> None:
    measures = [
        name for name in dict.fromkeys(name for row in rows for name in row) if name not in _FIRST + _LAST
    ]
    columns = [*_FIRST, *measures, *_LAST]
    lines = ["\t".join(columns), *("\t".join(str(row.get(name, "n/a")) for name in columns) for row in rows)]
    body = [
        "<tr>"
        + "".join(f"<th>{html.escape(name.replace('_', ' '))}</th>" for name in ["scan", *measures])
        + "</tr>"
    ]
    for row in rows:
        name = html.escape(row["scan"])
        if (out / row["scan"] / "report.html").exists():
            name = f'<a href="{urllib.parse.quote(row["scan"])}/report.html">{name}</a>'
        cells = "".join(
            f"<td>{row[key]:.{6 if isinstance(row[key], int) or row[key] > 999 else 3}g}</td>"
            if key in row
            else "<td></td>"
            for key in measures
        )
        if row["status"] != "ok":
            cells = f'<td class="failed" colspan="{len(measures) or 1}">{html.escape(row["message"])}</td>'
        body.append(f"<tr><td>{name}</td>{cells}</tr>")
    done = sum(row["status"] == "ok" for row in rows)
    cards = card_list({"Scans done": str(done), "Failed": str(len(rows) - done)})
    with writing(out):
        (out / "study.tsv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        table = f'<div class="wide"><table>{"".join(body)}</table></div>'
        (out / "study.html").write_text(page(f"Study {out.name}", [cards, table]), encoding="utf-8")
