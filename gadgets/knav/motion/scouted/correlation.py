"""The head's rotation from a scout, by spherical-harmonic correlation of magnitudes (Yen).

The navigator is too sparse to expand, but the scout gives the whole sphere. With fat, the magnitude there
changes with time, so it is a short sum `Σ_b T_b(k) u_b(τ)`. The squared difference from the samples, for
every rotation at once, is then a few correlations of the T_b with the samples as weighted impulses.

The magnitude is that of a virtual uniform coil, whose signal turns with the head. The root sum of squares
has the coils' own pattern, which stays, and so a false peak at no turn.
"""

from collections.abc import Iterator

import finufft
import numpy as np

from knav.arrays import Array
from knav.motion.harmonics import fibonacci_lattice, harmonics
from knav.motion.scouted.linearisation import Observation
from knav.motion.scouted.random_effects import in_neck
from knav.motion.so3 import Correlator, ranked_peaks
from knav.scout.head import ScoutedHead

BANDWIDTH = 24
"""A grid of 48³ Euler angles, 7.5° apart. Finer detail changes too much with the field."""
_DIRECTIONS, _TIMES, _TERMS = 1600, 6, 3  # at which the scout's sphere is evaluated, and the T_b kept
# Chosen on simulated heads.
_RIDGE = 1e-3
_CANDIDATES, _TIED_SHARE, _MIN_SHARE = 8, 0.85, 0.3  # see `ranked_peaks`


class RotationSearch:
    """Correlates a navigator's magnitudes with the scout's whole shell, over all rotations at once."""

    def __init__(self, head: ScoutedHead, uniform: Array, times_s: Array, radius_per_mm: float) -> None:
        """`uniform` holds the weights of `uniform_coil`."""
        self._correlator, self._uniform = Correlator(BANDWIDTH), uniform
        directions, some_s = fibonacci_lattice(_DIRECTIONS), np.linspace(times_s[0], times_s[-1], _TIMES)
        levels = _levels(_sphere(head, self._uniform, radius_per_mm * directions, some_s))
        analysis, area = harmonics(directions, BANDWIDTH - 1), np.float32(4 * np.pi / _DIRECTIONS)
        smooth = levels @ analysis.T @ analysis * area
        powers = np.array([smooth, smooth**2])
        in_time = np.linalg.svd(powers, full_matrices=False)[0][..., :_TERMS].mT
        self._at_samples = np.array([[np.interp(times_s, some_s, row) for row in u] for u in in_time], "f")
        self._spectra = np.vstack(in_time @ powers @ analysis.T * area)
        """The u_b at the samples and the harmonics of the T_b, for the magnitude and for its square."""

    def rotations(self, observation: Observation, expected: Array) -> Iterator[Array]:
        """Yield the head's candidate rotation matrices, likeliest first."""
        k = observation.k_per_mm @ observation.frame.rotation.T
        impulses = harmonics(k / np.linalg.norm(k, axis=1, keepdims=True), BANDWIDTH - 1)
        weights = np.vstack(
            [2 * _levels(observation.data @ self._uniform) * self._at_samples[0], -self._at_samples[1]]
        )
        score = self._correlator.correlate((weights * observation.coverage) @ impulses.T, self._spectra)
        some = score[::4, ::4, ::4].ravel()
        score -= np.partition(some, len(some) // 2)[len(some) // 2]
        yield from ranked_peaks(score, _CANDIDATES, expected, _TIED_SHARE, _MIN_SHARE)


def uniform_coil(head: ScoutedHead) -> Array:
    """Return the channels' weights whose sensitivity is nearest to 1 in the skull and 0 in the neck."""
    sizes = np.linalg.norm(head.signals, axis=1)
    images = head.maps.at(head.indices.astype(float)) * sizes[:, None]
    gram = (images.conj().T @ images).astype(complex)
    gram += _RIDGE * gram.diagonal().mean() * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram, (sizes * (1 - in_neck(head.below_top_mm))) @ images.conj()), "F")


def _sphere(head: ScoutedHead, weights: Array, k_per_mm: Array, times_s: Array) -> Array:
    """Return the scout's signal in one combination of the channels, but for its phase: (times, k)."""
    grids = np.zeros((len(times_s), *head.density.data.shape), np.complex64)
    sensitivity = head.maps.at(head.indices.astype(float)) @ weights
    grids[:, *head.indices.T] = head.in_time(times_s) @ head.signals.T * sensitivity
    angles = np.ascontiguousarray(2 * np.pi * (k_per_mm @ head.density.affine[:3, :3]).T, np.float32)
    return np.asarray(finufft.nufft3d2(*angles, grids, eps=1e-3, isign=-1, nthreads=1, upsampfac=1.25))


def _levels(signal: Array) -> Array:
    magnitudes = np.abs(signal)
    return np.asarray(magnitudes / magnitudes.mean() - 1)
