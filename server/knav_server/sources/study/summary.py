"""A study's table and page."""

import html
import os
import re
import urllib.parse
from pathlib import Path

from knav_server.formats.results import MISSING, text_cell
from knav_server.monitor.report import card_list, page
from knav_server.sources.study.job import Row
from knav_server.sources.study.plots import number, plots
from knav_server.system.files import write_text, writing

_FIRST = ("scan", "status")
_LAST = ("message", "file")
# The page's table leaves out what is from one navigator to the next, which would be taken for volumes' FD.
_HEADINGS = {
    r"duration_s": "Duration (s)",
    r"navigators": "Navigators",
    r"rejected": "Rejected",
    r"max_shift_mm": "Max. shift (mm)",
    r"max_rotation_deg": "Max. rotation (°)",
    r"fd_interval_s": "FD per (s)",
    r"mean_fd_mm": "Mean FD (mm)",
    r"usable_minutes_(.*)_mm": r"Usable < \1 mm (min)",
    r"frames": "Frames",
    r"tsnr_(.*)": r"tSNR \1",
}


def write_summary(out: Path, rows: list[Row]) -> None:
    measures = [
        name for name in dict.fromkeys(name for row in rows for name in row) if name not in _FIRST + _LAST
    ]
    columns = [*_FIRST, *measures, *_LAST]
    cells_by_line = [columns, *([row.get(name, MISSING) for name in columns] for row in rows)]
    lines = ["\t".join(map(_cell, line)) for line in cells_by_line]
    links = {row["scan"]: _link(out, row["scan"]) for row in rows}
    done = sum(row["status"] == "ok" for row in rows)
    body = [
        card_list({"Scans done": str(done), "Failed": str(len(rows) - done)}),
        f"<main>{''.join(plots(rows, links))}</main>",
        _table(rows, links, measures),
    ]
    if any("navigators" in row and "mean_fd_mm" not in row for row in rows):
        body.append("<p>A scan that is shorter than two intervals of FD has no FD and no usable minutes.</p>")
    with writing(out):
        write_text(out / "study.tsv", "\n".join(lines) + "\n")
        write_text(out / "study.html", page(f"Scans in {out.name}", body))


def _table(rows: list[Row], links: dict[str, str], measures: list[str]) -> str:
    headings = {
        key: found.expand(heading)
        for pattern, heading in _HEADINGS.items()
        for key in measures
        if (found := re.fullmatch(pattern, key))
    }
    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in ["Scan", *headings.values()])]
    for row in rows:
        cells = "".join(f"<td>{_shown(row, key)}</td>" for key in headings)
        if row["status"] != "ok":
            cells = f'<td class="failed" colspan="{len(headings) or 1}">{html.escape(row["message"])}</td>'
        lines.append(f"<td>{links[row['scan']]}</td>{cells}")
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def _shown(row: Row, key: str) -> str:
    if key.startswith("usable_minutes") and key in row:
        return f"{row[key]:.2f} ({row[key.replace('minutes', 'share')]:.0%})"
    return number(row[key]) if key in row else ""


def _link(out: Path, scan: str) -> str:
    if not (out / scan / "report.html").exists():
        return html.escape(scan)
    return f'<a href="{urllib.parse.quote(os.fsencode(scan))}/report.html">{html.escape(scan)}</a>'


def _cell(value: object) -> str:
    return text_cell(value) if isinstance(value, str) else str(value)
