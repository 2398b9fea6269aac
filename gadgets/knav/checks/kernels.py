"""The compiled work of watching the receivers, whose data are complex64, (coils, samples)."""

import numpy as np

from knav.arrays import Array, brief_kernel

# All are heuristic.
MIN_TIES, _MIN_SPREAD = 3, 0.01
"""This many samples at one limit are no coincidence, if they differ otherwise by this share of it."""
_ROUNDING, _SHOULDER = 1e-6, 2e-4
"""Powers within the first share of the largest are equal to it. A smooth top has some within the second."""
_MIN_CHANGE, _SPREADS = 3.0, 8
"""A faulty coil's power has changed by this factor more than the others', and this many of their spreads."""
_SAME_CONTRAST = 4.0
"""A larger change of all coils' power is a new contrast, in which their shares may differ too."""
_LOST = 1e-4
"""No contrast leaves less than this share of the power."""
_ADAPTATION = 0.02
"""The weight of one readout in a baseline, which so follows the head's drift."""


@brief_kernel
def survey(
    data: Array, start: int, stop: int, step: int, powers: Array
) -> tuple[float, int, tuple[float, float, int]]:
    """Fill in each coil's power over a range of samples, without its largest, which may be a spike.

    Returns their sum, the number of coils that are all zero there, and what `_extreme` does.
    """
    count = len(range(start, min(stop, data.shape[1]), step))
    samples, total, silent = np.empty((len(data), count), np.complex64), 0.0, 0
    for coil in range(len(data)):
        source, row, power, largest = data[coil], samples[coil], 0.0, 0.0
        for n in range(count):
            row[n] = sample = source[start + n * step]
            square = np.float64(sample.real) ** 2 + np.float64(sample.imag) ** 2
            power, largest = power + square, max(largest, square)
        powers[coil] = power - (1 - _ROUNDING) * largest
        total, silent = total + powers[coil], silent + (power == 0)
    return total, silent, _extreme(samples) if total > 0 else (0.0, 0.0, 0)


@brief_kernel
def _extreme(data: Array) -> tuple[float, float, int]:
    """The largest real or imaginary part, the other part of its sample, and how many samples stop there.

    A flat magnitude counts as `MIN_TIES`. Symmetry makes equal samples too, so those that count as
    several must differ in their other part.
    """
    # The size of a float sorts as its bits do, and the maximum of integers is vectorised.
    bits, reaches = data.view(np.int32), np.empty(len(data), np.int32)
    for coil in range(len(bits)):
        row, reach = bits[coil], np.int32(0)
        for n in range(len(row)):
            reach = max(reach, np.int32(row[n] & 0x7FFFFFFF))
        reaches[coil] = reach
    sizes = reaches.view(np.float32)
    limit = sizes.max()
    ties, lowest, highest = 0, limit, np.float32(0)
    for coil in range(len(data)):
        if sizes[coil] < limit:
            continue
        if _has_flat_magnitude(data[coil]):
            return np.float64(limit), 0.0, MIN_TIES
        for sample in data[coil]:
            real, imaginary = abs(sample.real), abs(sample.imag)
            if max(real, imaginary) == limit:
                other = min(real, imaginary)
                ties, lowest, highest = ties + 1, min(lowest, other), max(highest, other)
    return np.float64(limit), np.float64(lowest), ties if highest - lowest > _MIN_SPREAD * limit else 1


@brief_kernel
def _has_flat_magnitude(samples: Array) -> bool:
    """Whether one coil's magnitude has a plateau at its top, with sharp edges."""
    top, bottom = 0.0, np.inf
    for sample in samples:
        power = np.float64(sample.real) ** 2 + np.float64(sample.imag) ** 2
        top, bottom = max(top, power), min(bottom, power)
    run = longest = 0
    for sample in samples:
        share = (np.float64(sample.real) ** 2 + np.float64(sample.imag) ** 2) / top
        if 1 - _SHOULDER < share < 1 - _ROUNDING:
            return False
        run = run + 1 if share >= 1 - _ROUNDING else 0
        longest = max(longest, run)
    return longest >= MIN_TIES and bottom < 0.8 * top


@brief_kernel
def compare(powers: Array, baseline: Array, is_confirmed: bool, faulty: Array) -> tuple[int, bool]:
    """Mark the coils whose power has left its baseline, unlike the others'. If none has, update the baseline.

    Returns their number, and whether the baseline is now confirmed, which takes two readouts that agree.
    """
    changes, count = np.empty(len(powers)), 0
    for coil in range(len(powers)):
        if baseline[coil] > 0:  # an insertion sort, which compiles far sooner than NumPy's
            change, at, count = powers[coil] / baseline[coil], count, count + 1
            while at and changes[at - 1] > change:
                changes[at], at = changes[at - 1], at - 1
            changes[at] = change
    # Upper quantiles stand for the sound coils, even if half of the array has been unplugged.
    level = changes[3 * count // 4] if count else 0.0
    is_alike, found = 1 / _SAME_CONTRAST < level < _SAME_CONTRAST, 0
    spread = changes[13 * count // 16] / changes[5 * count // 8] if is_alike else 1.0
    allowed = min(_MIN_CHANGE * spread**_SPREADS, 1 / _LOST)
    for coil in range(len(powers)):
        change = powers[coil] / baseline[coil] if baseline[coil] > 0 else level
        is_outlier = not level / allowed < change < level * allowed
        faulty[coil] = is_outlier if is_alike else is_confirmed and change < _LOST
        found += faulty[coil]
    if found:
        return found, is_confirmed
    weight = _ADAPTATION if is_alike else 1.0
    for coil in range(len(powers)):
        baseline[coil] = (1 - weight) * level * baseline[coil] + weight * powers[coil]
    return 0, is_alike
