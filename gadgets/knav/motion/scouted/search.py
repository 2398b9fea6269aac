"""Finding the scouted head from nowhere, by harmonic correlation of magnitudes (Yen).

The navigator is too sparse to expand, but the scout gives the whole sphere. With fat, the magnitude there
changes with time, so it is a short sum `Σ_b T_b(k) u_b(t)`. The squared difference from the samples, for
every rotation at once, is then a few correlations of the T_b with the samples as weighted impulses.
"""

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.harmonics import degrees, harmonics
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.tangent import Shot
from knav.motion.search import BANDWIDTH
from knav.motion.so3 import Correlator, peaks

_DIRECTIONS, _TIMES, _TERMS = 960, 6, 3
_DEGREE = 18  # beyond it, the coils' shading differs too much from pose to pose
_CANDIDATES, _APART_RAD = 12, np.radians(15)


class Search:
    def __init__(self, model: SignalModel, radius_per_mm: float) -> None:
        index = np.arange(_DIRECTIONS)
        z = 1 - (2 * index + 1) / _DIRECTIONS
        around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
        directions = np.column_stack([around.real, around.imag, z])
        times_s = np.linspace(model.times_s[0], model.times_s[-1], _TIMES)
        levels = np.array([_level(_sphere(model, radius_per_mm * directions, time_s)) for time_s in times_s])
        self._mean = levels.mean()
        levels = levels / self._mean - 1
        analysis = harmonics(directions, BANDWIDTH - 1) * (degrees(BANDWIDTH - 1) <= _DEGREE)[:, None]
        smooth = levels @ analysis.T @ analysis * (4 * np.pi / _DIRECTIONS)
        self._terms = []
        for values in (smooth, smooth**2):
            in_time = np.linalg.svd(values, full_matrices=False)[0][:, :_TERMS].T
            at_samples = np.array([np.interp(model.times_s, times_s, row) for row in in_time])
            self._terms.append((at_samples, in_time @ values @ analysis.T * (4 * np.pi / _DIRECTIONS)))
        self._correlator = Correlator(BANDWIDTH)

    def rotations(self, shot: Shot, expected: Array) -> list[Array]:
        """Of the head, likeliest first; of peaks about as high, the nearest to `expected` leads."""
        k = shot.k_per_mm @ shot.frame.rotation.T
        impulses = harmonics(k / np.linalg.norm(k, axis=1, keepdims=True), BANDWIDTH - 1) * shot.trust
        level = _level(shot.data)
        score = np.zeros((), np.float32)
        for weights, (in_time, spectra) in zip(
            (2 * (level / level.mean() - 1), -1.0), self._terms, strict=True
        ):
            for row, spectrum in zip(in_time, spectra, strict=True):
                score = score + self._correlator.correlate(impulses @ (weights * row), spectrum)
        score -= np.median(score)
        tied = peaks(score, _CANDIDATES, _APART_RAD, 0.85)
        rest = peaks(score, _CANDIDATES, _APART_RAD, 0.3)[len(tied) :]
        return [*sorted(tied, key=lambda rotation: angle_between(rotation, expected)), *rest]


def _sphere(model: SignalModel, k_per_mm: Array, time_s: float) -> Array:
    frozen = SignalModel(model.head, np.full(len(k_per_mm), time_s))
    return frozen.predict(k_per_mm, Pose(), State()).signal


def _level(signal: Array) -> Array:
    """The root of the magnitude over all coils, so that no bright spot decides alone."""
    return np.asarray(np.vecdot(signal, signal).real ** 0.25)
