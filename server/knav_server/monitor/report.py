"""`report.html`: one self-contained page about a scan."""

import html
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from knav import __version__
from knav_server.monitor import acquisition, figures, methods
from knav_server.monitor.archive import REPORT
from knav_server.monitor.cards import cards, temporal_snr
from knav_server.monitor.charting import chart_svg
from knav_server.monitor.drawing import panel
from knav_server.monitor.figures import Chart
from knav_server.monitor.history import History, clock
from knav_server.monitor.pictures import pictures
from knav_server.system.files import write_text

_STYLE = Path(__file__).with_name("page.css")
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
    drawn = (panel(f"{chart.title} ({chart.unit})", chart_svg(chart), chart.caption) for chart in charts)
    return f"<main>{''.join([*panels, *drawn] if panels_first else [*drawn, *panels])}</main>"


def _prose(title: str, content: str) -> str:
    return f'<section class="prose"><h2>{title}</h2>{content}</section>'


def _bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul>"
