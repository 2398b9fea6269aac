"""`demo.png`: the poses against the truth, and the image and a region's signal with and without them."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from PIL import Image

from knav_server.commands.demo.comparison import Comparison
from knav_server.commands.demo.experiment import REGION_RADIUS_MM, VISUAL

_TEXT, _FAINT_TEXT, _TRUTH = "#1c2430", "#556070", "#c9ced6"
_WITH, _WITHOUT, _HIGHLIGHT = "#0067b1", "#d55e00", "#ffc247"
_TRUTH_WIDTH = 7.0
_HALF_VIEW_MM = (88.0, 104.0)
_LEFT, _RIGHT, _RIGHT_WIDTH = 0.055, 0.45, 0.535
"""Where the two columns' axes begin, and the width of the second, as shares of the picture's width."""


def picture(comparison: Comparison, *, has_measured_brain: bool) -> bytes:
    """Return the picture as PNG."""
    figure = Figure(figsize=(12, 7.2), dpi=125, facecolor="white")
    figure.text(0.015, 0.948, "A restless head, with and without knav", size=21, weight="bold", color=_TEXT)
    badge = {"boxstyle": "round,pad=0.4", "facecolor": _HIGHLIGHT, "linewidth": 0}
    figure.text(0.979, 0.953, "SIMULATED SCAN", size=13, weight="bold", color=_TEXT, ha="right", bbox=badge)
    _draw_poses(figure, comparison)
    _draw_images(figure, comparison)
    _draw_signal(figure, comparison)
    note = (
        "Both scans have the same head, motion, coils and noise, and both signals are cleaned given the time "
        "of the stimulus. With knav, the slice follows the\nmeasured poses, and they are regressed out of "
        "the signal. Errors are RMS."
    )
    if has_measured_brain:
        note += " The brain is NiBabel's example image (MIT licence)."
    figure.text(0.015, 0.012, note, size=9.5, color=_FAINT_TEXT)
    return _png(figure)


def _draw_poses(figure: Figure, comparison: Comparison) -> None:
    degrees, mm = comparison.pose_error()
    _heading(figure, 0.015, 0.875, "1  knav tracks the head in real time")
    for bottom, label, columns in ((0.495, "rotation (°)", slice(3, 6)), (0.135, "shift (mm)", slice(3))):
        axes = _chart(figure, (_LEFT, bottom, 0.315, 0.315), label)
        axes.plot(comparison.time_s, comparison.true_poses[:, columns], color=_TRUTH, lw=_TRUTH_WIDTH)
        axes.plot(comparison.time_s, comparison.measured_poses[:, columns], color=_WITH, lw=1.4)
        for name, values in zip("xyz", comparison.true_poses[:, columns].T, strict=True):
            held = np.flatnonzero(values > 0.99 * values.max())
            if len(held):
                place = comparison.time_s[held].mean(), values.max()
                axes.annotate(name, place, (0, 6), textcoords="offset points", ha="center", color=_FAINT_TEXT)
        axes.set_ylim(-5.5, 5.8)
    axes.set_xlabel("time (s)", size=11, color=_FAINT_TEXT, labelpad=2)
    lines = [Line2D([], [], color=_TRUTH, lw=_TRUTH_WIDTH), Line2D([], [], color=_WITH, lw=1.4)]
    labels = ["truth", f"knav: error {degrees:.2f}°, {mm:.2f} mm"]
    figure.legend(lines, labels, loc=(0.03, 0.812), ncols=2, frameon=False, fontsize=11.5, columnspacing=1.2)


def _draw_images(figure: Figure, comparison: Comparison) -> None:
    _heading(figure, _RIGHT - 0.04, 0.875, "2  The image stays sharp")
    panels = [("Still head", comparison.still_image, _TEXT, "before it moves")]
    for title, outcome, colour in (
        ("Moving, without knav", comparison.uncorrected, _WITHOUT),
        ("Moving, with knav", comparison.corrected, _WITH),
    ):
        error = f"mean image, error {comparison.image_error_percent(outcome):.1f}%"
        panels.append((title, outcome.image, colour, error))
    # The slice is axial, with x along its columns and y along its rows.
    edges = [[-0.5, -0.5, 0, 1], [*np.subtract(comparison.still_image.shape, 0.5), 0, 1]]
    (left, top), (right, bottom) = edges @ comparison.affine_lps_mm[:2].T
    white, (half_width, half_height) = np.percentile(comparison.still_image, 99.8), _HALF_VIEW_MM
    for index, (title, image, colour, note) in enumerate(panels):
        axes = figure.add_axes((_RIGHT - 0.04 + 0.193 * index, 0.447, 0.189, 0.372))
        extent = left, right, bottom, top
        axes.imshow(image.T, "gray", vmin=0.1 * white, vmax=white, extent=extent, interpolation="lanczos")
        axes.add_patch(Circle(VISUAL.center_mm[:2], REGION_RADIUS_MM, fill=False, color=_HIGHLIGHT, lw=1.8))
        axes.set(
            xlim=(-half_width, half_width), ylim=(half_height + 14, 6 - half_height), xticks=[], yticks=[]
        )
        axes.set_title(title, size=12, weight="bold", color=colour, pad=5)
        axes.text(0.5, 0.025, note, transform=axes.transAxes, ha="center", size=11, color="white")


def _draw_signal(figure: Figure, comparison: Comparison) -> None:
    _heading(figure, _RIGHT - 0.04, 0.393, "3  The circled region's cleaned signal shows the response")
    axes = _chart(figure, (_RIGHT, 0.135, _RIGHT_WIDTH, 0.24), "change (%)")
    axes.plot(comparison.time_s, comparison.response_percent, color=_TRUTH, lw=_TRUTH_WIDTH, label="truth")
    for name, outcome, colour in (
        ("without knav", comparison.uncorrected, _WITHOUT),
        ("with knav", comparison.corrected, _WITH),
    ):
        label = f"{name}: error {comparison.signal_error_percent(outcome):.1f}%"
        axes.plot(comparison.time_s, outcome.clean_percent, color=colour, lw=2, label=label)
    axes.set_xlabel("time (s)", size=11, color=_FAINT_TEXT, labelpad=2)
    axes.legend(
        loc="lower left", frameon=False, fontsize=10.5, handlelength=1.2, labelspacing=0.2, borderaxespad=0.1
    )


def _heading(figure: Figure, left: float, bottom: float, text: str) -> None:
    figure.text(left, bottom, text, size=14.5, weight="bold", color=_TEXT)


def _chart(figure: Figure, place: tuple[float, float, float, float], label: str) -> Axes:
    axes = figure.add_axes(place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(_FAINT_TEXT)
    axes.tick_params(colors=_FAINT_TEXT)
    axes.set_ylabel(label, size=11, color=_FAINT_TEXT, labelpad=2)
    axes.margins(x=0, y=0.08)
    return axes


def _png(figure: Figure) -> bytes:
    """Render the figure with a palette, which makes the file a third of the size."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])  # type: ignore[no-untyped-call]
    file = io.BytesIO()
    image.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(file, "png")
    return file.getvalue()
