"""Motion during the scout, from the lines that it repeats.

A shift is a phase ramp, so it is taken out of every line. A turn moves the lines off their grid and stays.
"""

from dataclasses import replace

import numpy as np

from knav.arrays import Array, phasor
from knav.scout.lines import ScoutLines

# Chosen on simulated heads.
_MIN_REPEATS = 3
_CORRECTED_MM, _NOTICED_MM = 0.1, 0.4  # the shifts from which on lines are corrected, and a notice is given
_NOTICED_CHANGE = 1.5e-3  # of a line's energy, from one repeat to the next: a turn of about 1°


def realign(lines: ScoutLines, *, to_start: bool = False) -> tuple[ScoutLines, bool]:
    """Return the lines as if the head had always been where it ended, or with `to_start` began.

    The second result says whether its motion deserves a notice.
    """
    if not (repeats := _repeats(lines)):
        return lines, False
    encodings = np.pad(lines.steps * lines.step_per_mm, ((0, 0), (0, 1)))
    moves_mm, changes = _register(lines, encodings, repeats)
    moves_mm = moves_mm - moves_mm[0 if to_start else -1]
    largest_mm = np.linalg.norm(moves_mm, axis=1).max()
    has_moved = bool(largest_mm > _NOTICED_MM or changes.max() > 1.15 * np.median(changes) + _NOTICED_CHANGE)
    if largest_mm < _CORRECTED_MM:
        return lines, has_moved
    shifts_mm = np.column_stack(
        [np.interp(np.arange(len(encodings)), np.mean(repeats, axis=0), along) for along in moves_mm.T]
    )
    cycles = shifts_mm @ lines.k_per_mm.T + np.vecdot(shifts_mm, encodings)[:, None]
    return replace(lines, data=lines.data * phasor(2 * np.pi * cycles)[:, None]), has_moved


def _repeats(lines: ScoutLines) -> list[Array]:
    """Return the indices of the last lines of each phase encoding that recurs, equally many of each."""
    repeats = [found for found in lines.occurrences() if len(found) >= _MIN_REPEATS]
    return [found[-min(map(len, repeats)) :] for found in repeats]


def _register(lines: ScoutLines, encodings: Array, repeats: list[Array]) -> tuple[Array, Array]:
    """Return each repeat's shift from the last (mm), and the share of energy that differs from the next."""
    # Cycles per mm along x, y and z, and per Hz.
    rates = np.vstack(
        [np.column_stack([lines.k_per_mm + encodings[found[0]], -lines.time_s]) for found in repeats]
    )
    signals = np.concatenate([lines.data[found] for found in repeats], axis=2)
    moves, changes = np.zeros((len(signals), 4)), np.zeros(len(signals) - 1)
    for index in reversed(range(len(signals) - 1)):
        moves[index] = _shift(signals[index], signals[-1], rates, moves[index + 1])
        a, b = (signals[i] * phasor(2 * np.pi * rates @ moves[i]) for i in (index, index + 1))
        changes[index] = 2 - 2 * abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b))
    return moves[:, :3], changes


def _shift(moved: Array, still: Array, rates: Array, start: Array) -> Array:
    """Return the shift (mm) and frequency (Hz) of one signal, (channels, samples), from another."""
    cross = np.sum(moved * still.conj(), axis=0)
    inverse_normal = np.linalg.pinv((rates.T * np.abs(cross)) @ rates, 1e-6)
    for _ in range(8):
        start = start - inverse_normal @ (rates.T @ (cross * phasor(2 * np.pi * rates @ start)).imag) / (
            2 * np.pi
        )
    return start
