"""`report.html`: one self-contained page about a scan."""

import html
import io
import threading
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from knav import __version__
from knav_server.monitor import acquisition, figures, legend, methods
from knav_server.monitor.archive import REPORT
from knav_server.monitor.cards import cards, temporal_snr
from knav_server.monitor.drawing import panel
from knav_server.monitor.figures import Chart
from knav_server.monitor.history import History, clock
from knav_server.monitor.pictures import pictures
from knav_server.system.files import write_text

_STYLE = Path(__file__).with_name("page.css")
_DRAWING = threading.Lock()  # Matplotlib's settings are global, and a cluster's workers have threads
_MOST_MARKS = 800
_TOP = "<!-- top -->"


def write_report(history: History, folder: Path) -> Path:
    """Write it whole, or not at all, and return its path."""
    write_text(folder / REPORT, report(history))
    return folder / REPORT


def report(history: History) -> str:
    """The page about a scan that is over."""
    numbers = cards(history, is_over=True)
    for key, log in history.raw.items():
        if np.isfinite(snr := temporal_snr(*log.rows.T)):
            numbers[f"tSNR: {figures.label(key, history)}"] = (
                f"{snr:.0f}\nraw, detrended" + "\nincludes the task's response" * bool(history.opening.tasks)
            )
    charts = [*figures.charts(history), *figures.event_averages(history)]
    body = [
        *(f'<p class="{style}">{html.escape(text)}</p>' for style, text in _headlines(history)),
        card_list(numbers),
        chart_grid(
            sorted(charts, key=lambda chart: chart.key == "latency"),
            pictures(history),
            panels_first=bool(history.structural),
        ),
        _TOP,
    ]
    if notices := history.all_notices():
        body.append(_prose("Notices", _bullets(notices)))
    if facts := acquisition.summary(history):
        rows = (f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in facts.items())
        body.append(_prose("Acquisition", f'<table class="facts">{"".join(rows)}</table>'))
    if text := methods.paragraph(history):
        body.append(_prose("Methods", f"<p>{html.escape(text)}</p>{_bullets(methods.sources(text))}"))
    return page(history.opening.title, body)


def _headlines(history: History) -> Iterator[tuple[str, str]]:
    """What a reader must know before the figures, each with its style."""
    if history.is_simulated:
        yield "caution", "These data were simulated. They come from knav's simulator, and not from a scanner."
    if sign := history.cut_short():
        yield "caution", f"The scan was cut short at {clock(history.now_s)} (min:s): {sign}."
    if end := history.end:
        yield "failed" if end.event == "error" else "outcome", end.text


def page(title: str, body: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE.read_text(encoding='utf-8')}</style></head><body>"
        f"<h1>{html.escape(title)}</h1>{''.join(body)}"
        f"<footer>knav {__version__}. For research; not a medical device.</footer></body></html>\n"
    )


def add_to_report(folder: Path, lead: str, section: str) -> None:
    """Put one piece of HTML right below the report's title, and another below its charts."""
    text = (folder / REPORT).read_text(encoding="utf-8").replace("</h1>", f"</h1>{lead}", 1)
    write_text(folder / REPORT, text.replace(_TOP, section))


def card_list(cards: Mapping[str, str]) -> str:
    cells = (f"<div><dt>{html.escape(k)}</dt><dd>{html.escape(v)}</dd></div>" for k, v in cards.items())
    return f"<dl>{''.join(cells)}</dl>"


def chart_grid(charts: Iterable[Chart], panels: Iterable[str] = (), *, panels_first: bool = False) -> str:
    drawn = (panel(f"{chart.title} ({chart.unit})", _svg(chart), chart.caption) for chart in charts)
    return f"<main>{''.join([*panels, *drawn] if panels_first else [*drawn, *panels])}</main>"


def _prose(title: str, content: str) -> str:
    return f'<section class="prose"><h2>{title}</h2>{content}</section>'


def _bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul>"


def _svg(chart: Chart) -> str:
    # The layout is fixed and the legend is HTML: measuring text would take most of a report's time.
    figure = Figure(figsize=(5, 2.1))
    axes = figure.add_axes((0.11, 0.2, 0.85, 0.77))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(yscale="log" if chart.logarithmic else "linear", ylim=chart.limits(chart.curves.values()))
    for rows, colour in zip(chart.curves.values(), legend.colours(chart), strict=True):
        few = figures.thinned(rows, 1600)
        dotted = figures.is_lone(few) | (len(few) < 20)
        axes.plot(*few.T, color=colour, lw=1, marker="." * bool(dotted.any()), markersize=4, markevery=dotted)
    for cause, points in chart.marks.items():
        colour, is_cross = legend.MARKS[cause]
        shown, order = figures.apart(points, _MOST_MARKS), 3 if is_cross else 1
        axes.plot(*shown.T, "x" if is_cross else "o", color=colour, markersize=4, zorder=order)
    for level in chart.levels:
        axes.axhline(level, color="#777", lw=0.7, linestyle=":")
    axes.margins(x=0)
    first_s, last_s = axes.get_xlim()
    shades = legend.shades(chart)
    for shade in dict.fromkeys(shades.values()):
        spans = [(start, end - start) for start, end, kind in chart.blocks if shades[kind] == shade]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=shade, zorder=0)
    axes.set_xlim(min(0, first_s), last_s)
    if chart.logarithmic:
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.set_xlabel("time (s)")
    text = io.StringIO()
    with _DRAWING, matplotlib.rc_context({"svg.fonttype": "none"}):
        FigureCanvasSVG(figure).print_svg(text, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))  # type: ignore[no-untyped-call]
    svg = text.getvalue()
    # Inline SVG needs no prologue and no namespaces.
    svg = svg[svg.index("<svg") :].replace(' xmlns="http://www.w3.org/2000/svg"', "")
    svg = svg.replace(' xmlns:xlink="http://www.w3.org/1999/xlink"', "")
    return f'{svg}<p class="legend">{legend.of_chart(chart)}</p>'
