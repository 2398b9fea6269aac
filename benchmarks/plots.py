"""Draw the plot of validation.md from that page's first table: `python benchmarks/plots.py`.

Run it after editing the table. The PNG records the table that it shows, so a test can tell.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLUE, GREY = "#1f6fb2", "#7b8794"
Columns = dict[str, list[str]]


def first_table(page: str) -> str:
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)[0]


def columns_of(table: str) -> Columns:
    titles, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {title: [row[i] for row in rows] for i, title in enumerate(titles)}


def label_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)


def accuracy(figure: Figure, columns: Columns) -> None:
    rows = range(len(columns["Case"]))
    for axes, name, unit in zip(
        figure.subplots(1, 2, sharey=True), ("Rotation", "Translation"), ("°", "mm"), strict=True
    ):
        error, reported = (
            np.array(columns[f"{title} ({unit})"], float) for title in ("Error", "Uncertainty")
        )
        axes.plot(error, rows, "o", color=BLUE, label="RMS error")
        axes.plot(
            reported, rows, "|", color=GREY, markersize=13, mew=2, label="Uncertainty that knav reports"
        )
        axes.set(xscale="log", xlabel=f"{name} ({unit})")
        axes.xaxis.set_major_formatter("{x:g}")
        label_rows(axes, columns["Case"])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)


PLOTS = {"validation": accuracy}

if __name__ == "__main__":
    for page, draw in PLOTS.items():
        table, figure = first_table(page), Figure(figsize=(8, 3), layout="constrained")
        draw(figure, columns_of(table))
        figure.suptitle("Simulated data", x=0.01, y=0.96, ha="left", fontsize=10, in_layout=False)
        figure.savefig(DOCS / f"{page}.png", dpi=100, metadata={"Description": table})
