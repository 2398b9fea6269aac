"""Result tables as time series: a row for each volume, at a constant rate if their times allow it."""

from dataclasses import dataclass, field

import numpy as np

from knav.acquisition.frames import COUNTERS
from knav.arrays import Array
from knav_server.stages.images.timing import constant_step_s

_LEAST_FILLED = 0.5
"""The share of a constant rate's rows that a table must have."""


@dataclass(frozen=True)
class ResultSeries:
    """A result table as columns over time, with one row for each moment."""

    times_s: Array
    columns: dict[str, Array]
    """Numbers with NaN where there are none, or text."""
    units: dict[str, str]
    description: str
    step_s: float | None = None
    """The time between rows, if their rate is constant."""
    offsets_s: dict[str, float] = field(default_factory=dict)
    """For the columns of each slice, how long after the row's time they were acquired."""


def _on_grid(times_s: Array) -> tuple[Array, float] | None:
    """Fit a constant rate to times, and return each one's index and the step, or None if none fits.

    The indices skip lost rows.
    """
    steps_s = np.diff(times_s)
    if not len(steps_s) or not (steps_s > 0).all():
        return None
    usual_s = np.quantile(steps_s, 0.5, method="lower")
    usual_s = steps_s[np.abs(steps_s - usual_s) <= 0.5 * usual_s].mean()  # time stamps are coarse
    indices = np.append(0, np.cumsum(np.maximum(np.rint(steps_s / usual_s), 1))).astype(int)
    step_s = constant_step_s(times_s, indices)
    return (indices, step_s) if step_s and len(indices) >= _LEAST_FILLED * indices[-1] else None


def counter_columns(table: dict[str, Array], units: dict[str, str]) -> list[str]:
    """The columns for the slice, contrast and so on. Only they have no unit in a table that has units."""
    return [name for name in table if name.removeprefix("idx.") in COUNTERS and name not in units]


def as_series(table: dict[str, Array], units: dict[str, str], description: str) -> ResultSeries:
    """Make a series from all the columns of a result table."""
    columns = {name: cells for name, cells in table.items() if name not in ("scan_counter", "time_s")}
    series = ResultSeries(table["time_s"], columns, units, description)
    counters = counter_columns(table, units)
    if counters and len(units) > 1:
        series = _side_by_side(series, counters)
    if not (grid := _on_grid(series.times_s)):
        return series
    indices, step_s = grid
    times_s = series.times_s[0] + step_s * np.arange(indices[-1] + 1)
    filled = {name: _spread(cells, indices, len(times_s)) for name, cells in series.columns.items()}
    return ResultSeries(times_s, filled, series.units, description, step_s, series.offsets_s)


def _side_by_side(series: ResultSeries, counters: list[str]) -> ResultSeries:
    """A row for each volume, with the columns of each slice, contrast and so on."""
    keys = np.column_stack([series.columns[name] for name in counters]).astype(int)
    keys, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kinds = kinds.ravel()
    begins = np.append(True, np.diff(firsts[kinds]) <= 0)
    volumes = np.cumsum(begins) - 1
    since_s = series.times_s - series.times_s[begins][volumes]
    delays_s = np.array([np.median(since_s[kinds == kind]) for kind in range(len(keys))])
    times_s = (series.times_s - delays_s[kinds])[begins]
    columns, units, offsets_s = {}, {}, {}
    for name, cells in series.columns.items():
        if name in counters:
            continue
        has_value = np.isfinite(cells) if cells.dtype.kind == "f" else np.ones(len(cells), bool)
        parts = {name: has_value}  # a sum over slices has one value in a volume
        if np.bincount(volumes[has_value], minlength=1).max() > 1:
            parts = {
                "_".join(
                    [name, *(f"{c.removeprefix('idx.')}{n}" for c, n in zip(counters, key, strict=True))]
                ): rows
                for kind, key in enumerate(keys)
                if (rows := has_value & (kinds == kind)).any()
            }
        for part, rows in parts.items():
            columns[part] = _spread(cells[rows], volumes[rows], len(times_s))
            units[part] = series.units.get(name, "")
            offsets_s[part] = float(np.median(delays_s[kinds[rows]])) if rows.any() else 0.0
    return ResultSeries(times_s, columns, units, series.description, offsets_s=offsets_s)


def _spread(cells: Array, indices: Array, count: int) -> Array:
    spread = np.full(count, np.nan, float if cells.dtype.kind == "f" else object)
    spread[indices] = cells
    return spread


def window_means(times_s: Array, values: Array, ends_s: Array, length_s: float) -> Array:
    """The mean of the rows in the `length_s` up to each end; if there are none, the latest before it.

    `values`: (rows, columns), finite.
    """
    tolerance_s = 1e-4
    last = np.maximum(np.searchsorted(times_s, ends_s + tolerance_s), 1)
    first = np.minimum(np.searchsorted(times_s, ends_s - length_s + tolerance_s), last - 1)
    sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    return np.asarray((sums[last] - sums[first]) / (last - first)[:, None])
