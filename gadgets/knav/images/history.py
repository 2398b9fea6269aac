"""What a series' earlier volumes tell of the head between its slices.

Slices are about as far apart as they are thick, so they undersample the head. What aliases turns its phase
once as the head moves by one slice, and no interpolation of a single volume undoes that (Grootoonk et al.,
NeuroImage 2000). So each voxel's complex alias amplitude is fitted to its changes from volume to volume.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from knav.arrays import Array
from knav.images.slice_to_volume import Resampled

# All are heuristic. Sizes of signal are shares of the level around a voxel.
_WINDOW = (9, 9, 5)
"""The voxels that share a level, and the variances of the noise and of the alias amplitude."""
_LEAST_NOISE = 1e-3
_FIRST_ALIAS, _LEAST_ALIAS, _MOST_ALIAS = 0.01, 0.001, 0.2
_SEEN, _GAP_ERROR = 0.6, 0.3
"""A voxel that no slice passes within this many spacings lies in a gap. Its interpolated value errs by the
second for each further spacing."""
_TINY = 1e-30


class SeriesHistory:
    """Takes the aliasing out of each volume in turn, and fills its gaps from the volume before.

    A voxel that a slice passed through as planned keeps its value, so a still head is never changed.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._previous: Resampled | None = None
        self._corrected = np.zeros(shape, np.float32)
        """What became of that volume."""
        self._gram = np.zeros((3, *shape), np.float32)
        """Each voxel's normal matrix, as the elements 00, 01 and 11."""
        self._moments = np.zeros((2, *shape), np.float32)
        self._amplitudes = np.zeros((2, *shape), np.float32)
        self._prior = np.full(shape, _FIRST_ALIAS**2, np.float32)
        """The variance of each amplitude before the data."""

    def corrected(self, volume: Resampled) -> Array:
        """Learn from the series' next volume, and return its magnitudes."""
        values, before = volume.values, self._previous
        if before and (both := (volume.distance <= _SEEN) & (before.distance <= _SEEN)).any():
            level = _around(values) + np.float32(1e-6 * values.max() + _TINY)
            # What all voxels do together, as when the magnetisation settles, is no evidence of aliasing.
            gain = values[both].sum() / (before.values[both].sum() + _TINY)
            steps = _parts(volume.alias_phase - before.alias_phase)
            self._fit(both * (values - gain * before.values) / level, both * steps)
            values = values - level * np.sum(self._amplitudes * _parts(volume.alias_phase), axis=0)
            values = _filled(np.maximum(values, 0), self._corrected, volume.distance)
        self._previous, self._corrected = volume, values
        return values.copy()

    def _fit(self, change: Array, steps: Array) -> None:
        """Add a change of the values and of their two regressors to each voxel's ridge regression.

        A change counts less where it was ill foreseen, so a new contrast or an activation teaches little.
        The ridge follows the evidence (MacKay's update), and thus grows where nothing aliases.
        """
        noise = _around((change - np.sum(self._amplitudes * steps, axis=0)) ** 2) + _LEAST_NOISE**2
        self._gram += steps[[0, 0, 1]] * steps[[0, 1, 1]] / noise
        self._moments += steps * change / noise
        for _ in range(2):
            first, mixed, second = self._gram * self._prior
            minor = np.maximum(first * second - mixed**2, 0)
            determinant = 1 + first + second + minor
            real, imaginary = self._moments * self._prior / determinant
            self._amplitudes = np.array(
                [(1 + second) * real - mixed * imaginary, (1 + first) * imaginary - mixed * real]
            )
            determined = (first + second + 2 * minor) / determinant
            # One more well-determined amplitude of the old variance keeps it where there is no evidence.
            share = np.float32(1 / np.prod(_WINDOW))
            variance = _around(np.sum(self._amplitudes**2, axis=0)) + share * self._prior
            self._prior = np.clip(variance / (_around(determined) + share), _LEAST_ALIAS**2, _MOST_ALIAS**2)


def _filled(values: Array, before: Array, distance: Array) -> Array:
    """In a gap, the volume before counts by how well it agrees with this one elsewhere."""
    is_seen = distance <= _SEEN
    if is_seen.all() or not values[is_seen].any():
        return values
    now, then = values[is_seen].astype(float), before[is_seen]
    changed = np.float32(min(np.sum((now - then) ** 2) / np.sum(now**2), 1e6) + _LEAST_NOISE**2)
    missed = (_GAP_ERROR * np.maximum(distance - _SEEN, 0)) ** 2
    return np.asarray(values + (before - values) * (missed / (missed + changed)))


def _parts(values: Array) -> Array:
    return np.array([values.real, values.imag])


def _around(values: Array) -> Array:
    """The local mean of values that are not negative, which a running sum's rounding could make it."""
    return np.asarray(np.maximum(uniform_filter(values, _WINDOW), 0))
