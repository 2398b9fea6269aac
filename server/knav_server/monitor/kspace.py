"""The motion over k-space: each line of a 3-D Cartesian image, at its place in the phase-encoded plane."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from knav.arrays import Array
from knav.images.results import MotionCorrection
from knav_server.monitor.drawing import png

_LEAST_TOP_MM = 1.0
"""The colours reach this far at least, so that a still head looks still."""
_WIDEST_GAP = 2.0
"""A skipped line takes the colour of an acquired one that is no more steps away than this."""


def motion_maps(correction: MotionCorrection) -> str:
    """The HTML figures of the lines' displacements and, if any is below 1, of their weights."""
    top_mm = max(_LEAST_TOP_MM, float(correction.displacement_mm.max()))
    figures = _figure(correction.steps, correction.displacement_mm, top_mm, "displacement (mm)", "viridis")
    if (correction.weights < 1).any():
        figures += _figure(correction.steps, correction.weights, 1.0, "weight", "cividis")
    return figures


def _figure(steps: Array, values: Array, top: float, title: str, colours: str) -> str:
    """The first axis runs to the right and the second up. A line that was repeated shows its mean."""
    from matplotlib import colormaps  # It is slow to import, and few reports need it.

    places = np.rint(steps).astype(int)
    low, high = places.min(axis=0), places.max(axis=0)
    at, sums, counts = tuple((places - low).T), np.zeros(high - low + 1), np.zeros(high - low + 1)
    np.add.at(sums, at, values)
    np.add.at(counts, at, 1)
    gaps, nearest = distance_transform_edt(counts == 0, return_indices=True)
    image = colormaps[colours](sums[tuple(nearest)] / counts[tuple(nearest)] / top)[..., :3]
    image[gaps > _WIDEST_GAP] = 1
    scale = colormaps[colours](np.linspace(0, 1, 64)[None, ::-1])[..., :3]
    x, y = 200 * (0.5 - low) / (high - low + 1)
    labels = [
        (0, 213, "start", low[0]),
        (100, 213, "middle", "phase (cycles/FOV)"),
        (200, 213, "end", high[0]),
        (-4, 200, "end", low[1]),
        (-4, 104, "end", "slice"),
        (-4, 8, "end", high[1]),
        (222, 200, "start", 0),
        (222, 8, "start", f"{top:.3g}"),
    ]
    texts = "".join(
        f'<text x="{a}" y="{b}" text-anchor="{side}">{text}</text>' for a, b, side, text in labels
    )
    return (
        '<figure class="kspace"><svg viewBox="-32 -2 284 220" role="img">'
        f'<image width="200" height="200" preserveAspectRatio="none" href="{png(image[:, ::-1])}"/>'
        f'<image x="208" width="10" height="200" preserveAspectRatio="none" href="{png(scale)}"/>'
        f'<path d="M{x - 5:.1f},{200 - y:.1f}h10m-5,-5v10"/>{texts}</svg>'
        f"<figcaption>{title}</figcaption></figure>"
    )
