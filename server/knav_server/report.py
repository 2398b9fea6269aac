"""`report.html`: one self-contained page about a simulated scan, drawn from its result files."""

import csv
import html
import io
from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from knav import __version__
from knav.arrays import Array

_COLOURS = ("#0072b2", "#d55e00", "#009e73")
_AXES = {"x": "x (left)", "y": "y (posterior)", "z": "z (superior)"}
_BASELINE_S = 1.5
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 2rem 0 0 } p { margin: .2rem 0; color: #566 }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)); gap: .6rem }
dl div { background: #f1f4f7; border-radius: 6px; padding: .5rem .9rem }
dt { font-size: .85rem; color: #566 } dd { margin: 0; font-weight: 600 }
svg { width: 100%; height: auto } footer { margin-top: 2rem; font-size: .85rem; color: #566 }
"""
Table = dict[str, Array]


def write_report(folder: Path, title: str, summary: Mapping[str, str]) -> None:
    motion, roi, truth = (_read(folder / f"{name}.tsv") for name in ("motion", "roi", "truth"))
    cards = "".join(
        f"<div><dt>{html.escape(k)}</dt><dd>{html.escape(v)}</dd></div>" for k, v in summary.items()
    )
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{html.escape(title)}</h1><dl>{cards}</dl>
<h2>Head motion</h2><p>The poses sent to the scanner (lines) over the true motion (pale bands).</p>
{_svg(_motion_figure(motion, truth, error=False))}
<h2>Pose error</h2><p>Each pose less the truth.</p>
{_svg(_motion_figure(motion, truth, error=True))}
<h2>ROI signal</h2><p>Change from the first {_BASELINE_S:g} s (line), and the response put into the tissue
(pale band). The rest is noise, frequency offsets and motion: the scanner follows one repetition late,
the coils not at all.</p>
{_svg(_roi_figure(roi, truth))}
<footer>knav {__version__}. For research; not a medical device.</footer></body></html>
"""
    (folder / "report.html").write_text(page, encoding="utf-8")


def _read(path: Path) -> Table:
    with path.open(encoding="utf-8", newline="") as file:
        columns = zip(*csv.reader(file, delimiter="\t"), strict=True)
        return {name: np.array(cells, float) for name, *cells in columns if name != "status"}


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, height * count + 0.4), layout="constrained")
    panels = list(figure.subplots(count, 1, sharex=True, squeeze=False)[:, 0])
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e9ed")
        panel.margins(x=0)
    panels[-1].set_xlabel("time (s)")
    return figure, panels


def _motion_figure(motion: Table, truth: Table, *, error: bool) -> Figure:
    figure, panels = _panels(2, 1.3 if error else 1.9)
    kinds = (("rot", "rotation (°)", 180 / np.pi), ("trans", "shift (mm)", 1.0))
    for panel, (kind, label, scale) in zip(panels, kinds, strict=True):
        for (axis, name), colour in zip(_AXES.items(), _COLOURS, strict=True):
            column = f"{kind}_{axis}"
            true = np.interp(motion["scan_counter"], truth["scan_counter"], truth[column]) * scale
            if not error:
                panel.plot(motion["time_s"], true, color=colour, linewidth=6, alpha=0.2)
            panel.plot(
                motion["time_s"], motion[column] * scale - true * error, color=colour, lw=1.2, label=name
            )
        panel.set_ylabel(label)
    panels[0].legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def _roi_figure(roi: Table, truth: Table) -> Figure:
    names = [name for name in roi if name not in ("scan_counter", "time_s")]
    figure, panels = _panels(len(names), 1.7)
    for panel, name in zip(panels, names, strict=True):
        baseline = np.nanmean(roi[name][roi["time_s"] <= _BASELINE_S])
        panel.plot(truth["time_s"], 100 * truth[name], color="#555", linewidth=6, alpha=0.2)
        panel.plot(roi["time_s"], 100 * (roi[name] / baseline - 1), color="#7b3294", linewidth=1.2)
        panel.set_ylabel(f"{name} (%)")
    return figure


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    # Inline SVG needs no prologue and no namespaces.
    svg = svg[svg.index("<svg") :].replace(' xmlns="http://www.w3.org/2000/svg"', "")
    return svg.replace(' xmlns:xlink="http://www.w3.org/1999/xlink"', "")
