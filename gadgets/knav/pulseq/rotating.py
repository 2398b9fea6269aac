"""Frames of spirals that rotate without end, as by the golden angle, in a file whose labels do not say so."""

from itertools import groupby

import numpy as np

from knav.arrays import Array
from knav.pulseq.counting import frame_of
from knav.pulseq.events import AdcEvent

_FEWEST_FRAMES, _MOST_INTERLEAVES = 3, 256
_COVERAGE = 0.9
"""A frame's spirals are at least this long, over those whose turns are 1/FOV apart."""
_SAME = 0.01
"""The tolerance of samples as a share of the largest |k|, and of angles as a share of their step."""


def split_rotating(imaging: list[AdcEvent], fov_mm: float) -> None:
    """Split a series of rotating shots into frames.

    Shots that differ only by a rotation have been counted as one frame's interleaves. Those lie evenly around
    the circle. If they do not, a frame is the fewest shots in a row that do, and that cover k-space.
    """
    if any(len({event.labels.get(name, 0) for event in imaging}) > 1 for name in ("REP", "LIN", "PAR")):
        return
    series: dict[tuple[int, ...], list[AdcEvent]] = {}
    for event in imaging:
        series.setdefault(frame_of(event), []).append(event)
    shots = [[list(shot) for _, shot in groupby(events, lambda e: e.shot)] for events in series.values()]
    first = [shot for shot in shots[0] if shot[0].repetition == imaging[0].repetition] if shots else []
    if not (count := _shots_per_frame(first, fov_mm)):
        return
    repetition = imaging[0].repetition
    for each in shots:
        for number, shot in enumerate(each):
            for line, event in enumerate(shot, number % count * len(shot)):
                event.repetition, event.interleaf = repetition + number // count, line


def _shots_per_frame(shots: list[list[AdcEvent]], fov_mm: float) -> int | None:
    if len(shots) < _FEWEST_FRAMES or any(e.k_per_m.shape[1] != 2 for shot in shots for e in shot):
        return None
    paths = (np.concatenate([event.k_per_m @ [1, 1j] for event in shot]) for shot in shots)
    known, angles = next(paths), [0.0]
    reach = np.abs(known).max()
    if not np.abs(np.imag(known * known[np.abs(known).argmax()].conj())).max() > 0.1 * reach**2:
        return None  # a spoke
    for k in paths:
        if len(k) != len(known):
            return None
        angles.append(float(np.angle(np.vdot(known, k))))
        if np.abs(k - known * np.exp(1j * angles[-1])).max() > _SAME * reach:
            return None
    if _are_even(np.array([angles])):
        return None
    coverage = np.abs(np.diff(known)).sum() / (np.pi * reach**2 * fov_mm / 1000)
    for count in range(1, 1 + min(len(shots) // _FEWEST_FRAMES, _MOST_INTERLEAVES)):
        whole = angles[: len(shots) // count * count]
        if count * coverage >= _COVERAGE and _are_even(np.reshape(whole, (-1, count))):
            return count
    return None


def _are_even(angles: Array) -> bool:
    """Return whether each row's angles divide the circle evenly."""
    step = 2 * np.pi / angles.shape[1]
    return bool(np.all(np.abs(np.diff(np.sort(angles)) - step) < _SAME * step))
