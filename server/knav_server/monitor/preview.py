"""A gridded frame with its regions drawn on it, as inline SVG."""

import base64
import html
import io
import math

import contourpy
import numpy as np
from PIL import Image

from knav.arrays import Array
from knav.roi.footprints import Footprint
from knav.roi.view import View

_PIXELS = 96
_MOST_NAMED = 12


def preview(view: View) -> str:
    """Read runs to the right and phase down, in mm from the middle of the slice."""
    image = np.nan_to_num(view.image(_PIXELS), posinf=0)
    grey = 255 * np.clip(image / (np.percentile(image, 99.5) or 1), 0, 1)
    Image.fromarray(grey.T.astype(np.uint8)).save(png := io.BytesIO(), "png")
    (width, height), last = view.fov_mm, view.readouts[-1]
    left, top = -view.fov_mm * (0.5 + 0.5 / _PIXELS)
    box = f"{left:.1f} {top:.1f} {width:g} {height:g}"
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    size = f'x="{left:.1f}" y="{top:.1f}" width="{width:g}" height="{height:g}"'
    parts = [f'<image {size} preserveAspectRatio="none" href="{source}"/>']
    for footprint, shift_mm in zip(view.footprints, view.residual.shifts_mm, strict=True):
        (x, y), name = footprint.centre_mm + shift_mm[:2], html.escape(footprint.name)
        place = f"translate({x:.2f} {y:.2f}) rotate({math.degrees(view.residual.angle):.2f})"
        outline = _outline(footprint, view.fov_mm)
        parts.append(f'<path transform="{place}" d="{outline}"><title>{name}</title></path>')
        if len(view.footprints) <= _MOST_NAMED:
            parts.append(f'<text x="{x:.1f}" y="{y - footprint.extent_mm - width / 40:.1f}">{name}</text>')
    read, phase = last.frame.rotation.T[:2]
    for direction, x, y in ((read, 1, 0), (-read, -1, 0), (phase, 0, 1), (-phase, 0, -1)):
        at = f'x="{0.46 * x * width:.1f}" y="{0.46 * y * height + width / 80:.1f}"'
        parts.append(f'<text class="side" {at}>{_side(direction)}</text>')
    return (
        f'<figure class="slice"><svg viewBox="{box}" font-size="{width / 24:.1f}" role="img">'
        f"{''.join(parts)}</svg><figcaption>slice {last.slice} at {last.time_s:.0f} s</figcaption></figure>"
    )


def _outline(footprint: Footprint, fov_mm: Array) -> str:
    size = len(footprint.mask)
    lines = contourpy.contour_generator(z=np.pad(footprint.mask.T, 1).astype(float)).lines(0.5)
    mm = (
        (np.array(line) - 1 - size // 2 + footprint.offset) * fov_mm / size - footprint.centre_mm
        for line in lines
    )
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) + "Z" for line in mm)


def _side(direction: Array) -> str:
    order = [axis for axis in range(3) if abs(direction[axis]) > 0.5]
    return "".join(("LPS" if direction[axis] > 0 else "RAI")[axis] for axis in order)
