"""Motion during the scout, from the lines that it repeats.

A shift is a phase ramp, so it is taken out of every line. A turn moves the lines off their grid and stays.
"""

from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.motion.navigator import phasor
from knav.scout.lines import Lines

_FEWEST_REPEATS = 3
_CORRECTED_MM, _NOTICED_MM = 0.1, 0.4
_NOTICED_CHANGE = 1.5e-3  # of a line's energy, from one repeat to the next: a turn of about 1°


def hold_still(lines: Lines) -> tuple[Lines, bool]:
    """The lines as if the head had always been where it ended, and whether it moved enough to matter."""
    _, kinds, counts = np.unique(lines.steps, axis=0, return_inverse=True, return_counts=True)
    repeats = [np.flatnonzero(kinds == kind) for kind in np.flatnonzero(counts >= _FEWEST_REPEATS)]
    if not repeats:
        return lines, False
    repeats = [found[-min(map(len, repeats)) :] for found in repeats]
    encodings = np.pad(lines.steps * lines.step_per_mm, ((0, 0), (0, 1)))
    # Cycles per mm along x, y and z, and per Hz.
    rates = np.vstack(
        [np.column_stack([lines.k_per_mm + encodings[found[0]], -lines.time_s]) for found in repeats]
    )
    signals = np.concatenate([lines.data[found] for found in repeats], axis=2)
    moves, changes = np.zeros((len(signals), 4)), np.zeros(len(signals) - 1)
    for index in reversed(range(len(signals) - 1)):
        moves[index] = _shift(signals[index], signals[-1], rates, moves[index + 1])
        now, then = (signals[i] * phasor(2 * np.pi * rates @ moves[i]) for i in (index, index + 1))
        changes[index] = 2 - 2 * abs(np.vdot(now, then)) / (np.linalg.norm(now) * np.linalg.norm(then))
    largest_mm = np.linalg.norm(moves[:, :3], axis=1).max()
    has_moved = bool(largest_mm > _NOTICED_MM or changes.max() > 1.15 * np.median(changes) + _NOTICED_CHANGE)
    if largest_mm < _CORRECTED_MM:
        return lines, has_moved
    shifts_mm = np.column_stack(
        [np.interp(np.arange(len(kinds)), np.mean(repeats, axis=0), m) for m in moves.T[:3]]
    )
    cycles = shifts_mm @ lines.k_per_mm.T + np.vecdot(shifts_mm, encodings)[:, None]
    return replace(lines, data=lines.data * phasor(2 * np.pi * cycles)[:, None]), has_moved


def _shift(moved: Array, still: Array, rates: Array, start: Array) -> Array:
    """The shift (mm) and frequency (Hz) of one signal, (channels, samples), from another."""
    cross = np.sum(moved * still.conj(), axis=0)
    stiffness = np.linalg.pinv((rates.T * np.abs(cross)) @ rates, 1e-6)
    for _ in range(8):
        start = start - stiffness @ (rates.T @ (cross * phasor(2 * np.pi * rates @ start)).imag) / (2 * np.pi)
    return start
