"""A z map on the mean image, slice by slice."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from nibabel.orientations import io_orientation

from knav.arrays import Array
from knav_server.commands.activation.files import Activation

_MOST_SLICES, _COLUMNS = 12, 4
_ENDS = ("RL", "AP", "IS")
"""The letters for the low and the high end of each of the patient's axes."""


def draw(
    path: Path,
    found: Activation,
    threshold: float,
    *,
    region: Array | None = None,
    course: tuple[Array, Array, Array] | None = None,
) -> None:
    """Draw the map and the `course`: the times, the peak voxel's signal and its fit. Raises OSError."""
    ranked = found.z if region is None else np.where(region, found.z, found.z.min() - 1)
    slices = np.sort(np.argsort(-ranked.max(axis=(0, 1)), kind="stable")[:_MOST_SLICES])
    columns = min(len(slices), _COLUMNS)
    rows = math.ceil(len(slices) / columns)
    heights = [4.5 if columns == 1 else 2.2 * rows + 0.5] + [2.0] * bool(course)
    figure = Figure(figsize=(9, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    panels = parts[0].subplots(rows, columns, squeeze=False).ravel()
    for panel in panels[len(slices) :]:
        panel.set_axis_off()
    shown = [_slice(p, found, index, threshold, region) for p, index in zip(panels, slices, strict=False)]
    parts[0].colorbar(shown[0], ax=list(panels), shrink=0.8).ax.set_title("z")
    outline = "" if region is None else f"; the region's {region.sum()} voxel(s) are outlined"
    figure.suptitle(f"{found.title:.70}: z ≥ {threshold:g}{outline}", parse_math=False)
    if course:
        panel, (times_s, signal, fitted) = parts[1].subplots(), course
        panel.plot(times_s, signal, color="0.3", label="Peak voxel, filtered")
        panel.plot(times_s, fitted, color="tab:red", label="Fit")
        panel.set(xlabel="Time (s)", ylabel="Signal change (%)")
        panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    figure.savefig(path, format="png", dpi=100)


def _slice(panel: Axes, found: Activation, index: int, threshold: float, region: Array | None) -> AxesImage:
    """Draw a slice as radiologists view it, with the subject's left on the right and front or top up."""
    axes, signs = io_orientation(found.mean.affine)[:2].astype(int).T  # type: ignore[no-untyped-call]
    across, up = np.argsort(axes)
    ends = _ENDS[axes[across]], _ENDS[axes[up]][:: -1 if axes[up] == 1 else 1]
    steps = signs[up] * (-1 if axes[up] == 1 else 1), signs[across]

    def view(volume: Array) -> Array:
        return volume[:, :, index].transpose(up, across)[:: steps[0], :: steps[1]]

    z, top = view(found.z), max(float(found.z.max()), threshold + 1)
    aspect = found.mean.voxel_mm[up] / found.mean.voxel_mm[across]
    brightest = float(np.percentile(found.mean.data, 99.5))
    panel.imshow(view(found.mean.data), "gray", origin="lower", vmin=0, vmax=brightest)
    shown = panel.imshow(
        np.ma.array(z, mask=(z < threshold) | (z == 0)), "autumn", origin="lower", aspect=aspect
    )
    shown.set_clim(threshold, top)
    if region is not None and view(region).any():
        fine = np.kron(np.pad(view(region), 1), np.ones((8, 8)))  # so that the outline follows voxel edges
        y, x = ((np.arange(size) + 0.5) / 8 - 1.5 for size in fine.shape)
        panel.contour(x, y, fine, [0.5], colors="cyan", linewidths=1.5)
    panel.set(xlim=(-0.5, z.shape[1] - 0.5), ylim=(-0.5, z.shape[0] - 0.5), xlabel=f"slice {index}")
    panel.set_xticks([0, z.shape[1] - 1], list(ends[0]))
    panel.set_yticks([0, z.shape[0] - 1], list(ends[1]))
    panel.tick_params(length=0)
    return shown
