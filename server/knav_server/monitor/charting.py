"""A chart as inline SVG, for the report.

Importing Matplotlib and drawing with it would take longer than all the rest of a short replay.
"""

import math
from collections.abc import Iterator

import numpy as np

from knav.arrays import Array
from knav_server.monitor import figures, legend
from knav_server.monitor.figures import Chart

_WIDTH, _HEIGHT = 306, 116
"""The size of the plot's area in the SVG's units. The axes' labels lie around it."""
_MOST_POINTS, _MOST_MARKS = 1600, 800
_FEW_POINTS = 20
"""A curve with fewer points has a dot on each."""


def chart_svg(chart: Chart) -> str:
    """Return the chart's plot, and below it its legend."""
    axes = _Axes(chart)
    plot = "".join([*_blocks(chart, axes), *_marks(chart, axes, crosses=False), *_curves(chart, axes)])
    plot += "".join(_marks(chart, axes, crosses=True))
    return (
        f'<svg class="chart" viewBox="-40 -4 {_WIDTH + 54} {_HEIGHT + 35}" role="img">{plot}'
        f'{"".join(_frame(axes))}</svg><p class="legend">{legend.of_chart(chart)}</p>'
    )


def round_numbers(low: float, high: float, most: int) -> Array:
    """Return the multiples of 1, 2 or 5 times a power of ten in a range, in up to `most` steps."""
    least_step = (high - low) / most
    decade = 10.0 ** math.floor(math.log10(least_step))
    step = next(factor * decade for factor in (1, 2, 5, 10, 20) if factor * decade >= least_step)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


class _Axes:
    """Maps a chart's times and values to the SVG's units."""

    def __init__(self, chart: Chart) -> None:
        times_s = np.concatenate([[0.0], *(rows[:, 0] for rows in chart.curves.values())])
        self.first_s, last_s = float(np.nanmin(times_s)), float(np.nanmax(times_s))
        self.last_s = last_s if last_s > self.first_s else self.first_s + 1
        self._is_logarithmic = chart.logarithmic
        self._low, self._high = self._scaled(np.array(chart.limits(chart.curves.values())))

    def x(self, times_s: Array) -> Array:
        return _WIDTH * np.clip((times_s - self.first_s) / (self.last_s - self.first_s), 0, 1)

    def y(self, values: Array) -> Array:
        return np.asarray(_HEIGHT * (self._high - self._scaled(values)) / (self._high - self._low))

    def points(self, rows: Array) -> Array:
        return np.column_stack([self.x(rows[:, 0]), self.y(rows[:, 1])])

    def value_ticks(self) -> Array:
        if not self._is_logarithmic:
            return round_numbers(self._low, self._high, 5)
        powers = np.arange(math.ceil(self._low), math.floor(self._high) + 1)
        return np.asarray(10.0 ** powers[:: 1 + len(powers) // 8])

    def _scaled(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log10(values) if self._is_logarithmic else values


def _blocks(chart: Chart, axes: _Axes) -> Iterator[str]:
    for kind, shade in legend.shades(chart).items():
        spans = axes.x(np.array([(start, end) for start, end, its in chart.blocks if its == kind]))
        path = "".join(f"M{left:.1f},0H{right:.1f}V{_HEIGHT}H{left:.1f}Z" for left, right in spans)
        yield f'<path d="{path}" style="fill:{shade}"/>'


def _curves(chart: Chart, axes: _Axes) -> Iterator[str]:
    for rows, colour in zip(chart.curves.values(), legend.colours(chart), strict=True):
        points = axes.points(figures.thinned(rows, _MOST_POINTS))
        is_known = np.isfinite(points).all(axis=1)
        commands = np.where(np.r_[False, is_known][:-1], "L", "M")[is_known]
        path = "".join(
            f"{command}{x:.1f},{y:.1f}" for command, (x, y) in zip(commands, points[is_known], strict=True)
        )
        yield f'<path d="{path}" stroke="{colour}"/>'
        yield _dots(points[figures.is_lone(points) | (len(points) < _FEW_POINTS)], colour, 2.5)
    for y in axes.y(np.array(chart.levels)):
        if 0 <= y <= _HEIGHT:
            yield f'<path class="level" d="M0,{y:.1f}H{_WIDTH}"/>'


def _marks(chart: Chart, axes: _Axes, *, crosses: bool) -> Iterator[str]:
    for cause, rows in chart.marks.items():
        colour, is_cross = legend.MARKS[cause]
        if is_cross == crosses:
            points = axes.points(figures.apart(rows, _MOST_MARKS))
            yield (
                _at_each(points, "m-2,-2l4,4m-4,0l4,-4", colour, 1) if is_cross else _dots(points, colour, 5)
            )


def _dots(points: Array, colour: str, diameter: float) -> str:
    """A line without length has only its round cap."""
    return _at_each(points, "h0", colour, diameter)


def _at_each(points: Array, shape: str, colour: str, width: float) -> str:
    path = "".join(f"M{x:.1f},{y:.1f}{shape}" for x, y in points[np.isfinite(points).all(axis=1)])
    return f'<path d="{path}" stroke="{colour}" stroke-width="{width}"/>' if path else ""


def _frame(axes: _Axes) -> Iterator[str]:
    times_s, values = round_numbers(axes.first_s, axes.last_s, 8), axes.value_ticks()
    xs, ys = axes.x(times_s), axes.y(values)
    ticks = [*(f"M{x:.1f},{_HEIGHT}v3" for x in xs), *(f"M0,{y:.1f}h-3" for y in ys)]
    yield f'<path class="axis" d="M0,0V{_HEIGHT}H{_WIDTH}{"".join(ticks)}"/>'
    for x, time_s in zip(xs, times_s, strict=True):
        yield f'<text x="{x:.1f}" y="{_HEIGHT + 14}">{time_s:.6g}</text>'
    for y, value in zip(ys, values, strict=True):
        yield f'<text class="value" x="-6" y="{y + 3.5:.1f}">{value:.6g}</text>'
    yield f'<text x="{_WIDTH / 2}" y="{_HEIGHT + 28}">time (s)</text>'
