"""The colours and symbols of the charts, and their legends as HTML."""

import html
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from knav_server.monitor.figures import Chart

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#555555")
_SHADES = ("#f3dfa2", "#cfe3f3", "#d3ebd0", "#e4d7ee", "#dcdcdc", "#c9ece8")
_MOST_TYPES = 8


class Mark(NamedTuple):
    """How the flagged points of a curve are drawn."""

    colour: str
    is_cross: bool
    """Otherwise it is a dot behind the curve, and a run of them is a halo."""


MARKS = {
    "out of slice": Mark("#ffb3b3", False),
    "near a rejection": Mark("#c4161c", True),
    "receiver fault": Mark("#7a1fa2", True),
    "rejected": Mark("#c4161c", True),
    "spike": Mark("#000000", True),
}


def shades(chart: Chart) -> dict[str, str]:
    """The colour in which the blocks of each trial type are shaded."""
    return dict(zip(dict.fromkeys(kind for _, _, kind in chart.blocks), itertools.cycle(_SHADES)))


def of_curves(names: Iterable[str]) -> str:
    return "".join(
        _entry(f'<i style="background:{colour}"></i>', name)
        for name, colour in zip(names, itertools.cycle(COLOURS))
    )


def of_shades_and_marks(chart: Chart) -> str:
    kinds = list(shades(chart).items())[:_MOST_TYPES]
    entries = [_entry(f'<i class="block" style="background:{shade}"></i>', kind) for kind, shade in kinds]
    entries += [
        _entry(f'<b style="color:{mark.colour}">{"×" if mark.is_cross else "●"}</b>', cause)
        for cause, mark in MARKS.items()
        if len(chart.marks.get(cause, ()))
    ]
    return "".join(entries)


def _entry(symbol: str, name: str) -> str:
    return f"<span>{symbol}{html.escape(name)}</span>"
