"""What the demo adds to the server's `report.html`: its picture at the top, and the errors below."""

import base64
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav_server.commands.demo.comparison import Comparison
from knav_server.monitor.figures import Chart
from knav_server.monitor.report import add_to_report, card_list, chart_grid

_PICTURE_TEXT = (
    "A simulated restless head: the measured poses against the truth, and the mean image and a region's "
    "signal with and without correction."
)


def add_comparison(folder: Path, comparison: Comparison, png: bytes, summary: Mapping[str, str]) -> None:
    """Add the picture, the summary and the charts against the truth to the report in this folder."""
    # The report has the server's own latencies, and these are the scanner's.
    summary = {title.replace("latency", "round trip"): text for title, text in summary.items()}
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    add_to_report(
        folder,
        f'<img class="lead" src="{source}" alt="{_PICTURE_TEXT}">',
        '<div class="truth"><h1>Against the truth</h1><p class="outcome">The simulated scanner follows the '
        f"head one repetition late, and its coils never.</p>{card_list(summary)}"
        f"{chart_grid(_charts(comparison))}</div>",
    )


def _charts(comparison: Comparison) -> list[Chart]:
    def chart(key: str, title: str, unit: str, series: Mapping[str, Array], caption: str) -> Chart:
        curves = {name: np.column_stack([comparison.time_s, values]) for name, values in series.items()}
        return Chart(key, title, unit, curves, caption)

    errors = (comparison.measured_poses - comparison.true_poses).T
    shifts, turns = (dict(zip("xyz", part, strict=True)) for part in (errors[:3], errors[3:]))
    raw = {
        "following the head": comparison.corrected.raw_percent,
        "not following": comparison.uncorrected.raw_percent,
        "put into the tissue": comparison.response_percent,
    }
    return [
        chart("trans", "Shift less the truth", "mm", shifts, "The measured shift less the simulated one."),
        chart("rot", "Rotation less the truth", "°", turns, "The measured rotation less the simulated one."),
        chart(
            "response",
            "The visual ROI before cleaning",
            "%",
            raw,
            "A slice that follows the head keeps the same tissue in the ROI, but that tissue still moves "
            "among the coils, which changes its signal by more than the response. The picture at the top "
            "shows both signals after [clean], which removes this change by regressing on the poses.",
        ),
    ]
