"""One image with outlines and the patient's sides, as inline SVG."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import contourpy
import numpy as np
from PIL import Image

from knav.arrays import Array

_MOST_NAMED = 12
_LETTER_WIDTH = 0.55  # of the font's size
_STRAIGHT_DEG = 5.0
PLANES = {2: ("axial", (0, 1), (1, 1)), 1: ("coronal", (0, 1), (2, -1)), 0: ("sagittal", (1, 1), (2, -1))}
"""For each of the patient's axes: the plane across it, the axes that run right and down, and their signs."""


class Outline(NamedTuple):
    """The contour of a region or of the head, to be drawn over an image."""

    name: str
    loops: list[Array]
    """Each closed loop is (points, 2), in pixels."""
    is_region: bool = True


class _Label(NamedTuple):
    x: float
    y: float
    letters: int


def _clear_of(others: Sequence[_Label], label: _Label, font_size: float) -> _Label:
    """Moved up until it overlaps none of the others."""
    for other in sorted(others, key=lambda each: -each.y):
        is_beside = abs(other.x - label.x) > _LETTER_WIDTH * font_size * (other.letters + label.letters) / 2
        if not is_beside and abs(other.y - label.y) < font_size:
            label = label._replace(y=other.y - font_size)
    return label


def plane_name(normal: Array) -> str:
    cosines = np.abs(normal) / np.linalg.norm(normal)
    # At 45° two planes are equally near, and rounding errors must not choose.
    across = 2 - int(cosines.round(3)[::-1].argmax())
    name, tilt_deg = PLANES[across][0], np.degrees(np.arccos(min(1.0, cosines[across])))
    return name if tilt_deg < _STRAIGHT_DEG else f"oblique, {tilt_deg:.0f}° off {name}"


def white(image: Array) -> float:
    return float(np.percentile(np.nan_to_num(image, posinf=0), 99.5) or 1)


def loops(mask: Array) -> list[Array]:
    lines = contourpy.contour_generator(z=np.pad(mask.T, 1).astype(float)).lines(0.5)
    return [np.array(line) - 1 for line in lines]


def png(image: Array) -> str:
    """A data URL of an image, which is (right, down) or (right, down, RGB), with 1 for white."""
    levels = 255 * np.clip(np.nan_to_num(image, posinf=0), 0, 1)
    Image.fromarray(levels.swapaxes(0, 1).astype(np.uint8)).save(file := io.BytesIO(), "png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def figure(image: Array, steps_mm: Array, outlines: Sequence[Outline], caption: str) -> str:
    """Draw an HTML figure of an image such as `png` takes.

    `steps_mm`: a pixel's step in each of those directions, in patient coordinates, (2, 3).
    """
    pixel_mm, shape = np.linalg.norm(steps_mm, axis=1), np.array(image.shape[:2])
    width, height = pixel_mm * shape
    side = max(width, height)
    size = f'x="{-width / 2:.1f}" y="{-height / 2:.1f}" width="{width:.1f}" height="{height:.1f}"'
    parts = [f'<image {size} preserveAspectRatio="none" href="{png(image)}"/>']
    labels: list[_Label] = []
    for name, lines, is_region in outlines:
        loops_mm = [(loop - (shape - 1) / 2) * pixel_mm for loop in lines]
        style = "" if is_region else ' class="scanned"'
        parts.append(f'<path{style} d="{_path(loops_mm)}"><title>{html.escape(name)}</title></path>')
        if is_region and len(outlines) <= _MOST_NAMED:
            x, y = np.vstack(loops_mm).T
            labels.append(
                label := _clear_of(labels, _Label(x.mean(), y.min() - side / 60, len(name)), side / 16)
            )
            parts.append(f'<text x="{label.x:.1f}" y="{label.y:.1f}">{html.escape(name)}</text>')
    right, down = steps_mm / pixel_mm[:, None]
    for direction, x, y in ((right, 1, 0), (-right, -1, 0), (down, 0, 1), (-down, 0, -1)):
        at = f'x="{0.45 * x * side:.1f}" y="{0.45 * y * side + side / 50:.1f}"'
        parts.append(f'<text class="side" {at}>{_side(direction)}</text>')
    box = f"{-side / 2:.1f} {-side / 2:.1f} {side:.1f} {side:.1f}"
    return (
        f'<figure class="slice"><svg viewBox="{box}" font-size="{side / 16:.1f}" role="img">'
        f"{''.join(parts)}</svg><figcaption>{html.escape(caption)}</figcaption></figure>"
    )


def panel(title: str, content: str, caption: str, style: str = "") -> str:
    """A titled figure of a page. `content` is HTML."""
    return (
        f'<section class="{style}"><h2>{html.escape(title)}</h2>{content}'
        f'<p class="caption">{html.escape(caption)}</p></section>'
    )


def gallery(title: str, figures: str, caption: str, style: str = "") -> str:
    """A panel of figures. Without a style, it is as wide as their number needs."""
    count = figures.count("<figure")
    style = style or ("broad" if count > 5 else "double" if count > 2 else "")
    return panel(title, f'<div class="gallery">{figures}</div>', caption, style)


def _path(loops_mm: Iterable[Array]) -> str:
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in loop) + "Z" for loop in loops_mm)


def _side(direction: Array) -> str:
    order = [axis for axis in range(3) if abs(direction[axis]) > 0.5]
    return "".join(("LPS" if direction[axis] > 0 else "RAI")[axis] for axis in order)
