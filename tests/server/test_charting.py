"""Where the report's charts put their points, ticks, gaps and marks."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

from knav_server.monitor.charting import chart_svg, round_numbers
from knav_server.monitor.figures import Chart
from knav_server.monitor.legend import COLOURS, MARKS


def drawn(rows, **more):
    page = chart_svg(Chart("key", "Title", "mm", {"a<b": np.array(rows, float).reshape(-1, 2)}, "", **more))
    return ElementTree.fromstring(f"<div>{page}</div>")


def read_off(svg, path, logarithmic=False):
    """Return a path's points in the chart's units, by the axes' labels."""
    labels = [text for text in svg.iter("text") if text.text != "time (s)"]
    across = [(float(t.get("x")), float(t.text)) for t in labels if not t.get("class")]
    up = np.array([(float(t.get("y")) - 3.5, float(t.text)) for t in labels if t.get("class")])
    x, y = np.array(re.findall(r"[ML]([\d.]+),([\d.]+)", path), float).T
    values = np.polyval(np.polyfit(up[:, 0], np.log(up[:, 1]) if logarithmic else up[:, 1], 1), y)
    times_s = np.polyval(np.polyfit(*np.transpose(across), 1), x)
    return np.column_stack([times_s, np.exp(values) if logarithmic else values])


def paths(svg, colour):
    return [path.get("d") for path in svg.iter("path") if path.get("stroke") == colour]


@pytest.mark.parametrize("logarithmic", [False, True])
def test_the_points_can_be_read_off_the_axes(logarithmic):
    rows = [(2, 0.3), (11, 40), (30, 7)]
    svg = drawn(rows, logarithmic=logarithmic, least=(0.1, 10), marks={"rejected": np.array([[11.0, 40]])})
    near = {"rtol": 0.02, "atol": 0.04 * (not logarithmic)}
    np.testing.assert_allclose(read_off(svg, paths(svg, COLOURS[0])[0], logarithmic), rows, **near)
    (cross,) = paths(svg, MARKS["rejected"].colour)
    np.testing.assert_allclose(read_off(svg, cross, logarithmic), [rows[1]], **near)


def test_a_gap_breaks_the_line_and_a_lone_value_is_a_dot():
    values = np.ones(30)
    values[[10, 12]] = np.nan
    line, dots = paths(svg := drawn(np.column_stack([np.arange(30), values])), COLOURS[0])
    assert line.count("M") == 3
    np.testing.assert_allclose(read_off(svg, dots), [(11, 1)], atol=0.02)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("rows", [[], [(0, 1)], [(0, np.nan), (1, np.inf)], [(-3, 0), (0, 1e30)]])
def test_any_rows_give_a_chart_with_finite_numbers(rows, logarithmic):
    svg = drawn(rows, logarithmic=logarithmic, levels=(0.5,), blocks=[(0, 5, "task")])
    assert not re.search("nan|inf", ElementTree.tostring(svg, "unicode"))
    assert "a<b" in "".join(svg.itertext())


def test_ticks_are_round_and_within_their_range():
    assert round_numbers(-1.1, 1.1, 5).tolist() == [-1, -0.5, 0, 0.5, 1]
    assert round_numbers(0, 299.9, 8).tolist() == [0, 50, 100, 150, 200, 250]
