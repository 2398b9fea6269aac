"""The global search: rotation by harmonic correlation of magnitudes (Yen), then shift from phase (Skare)."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.harmonics import degrees, fibonacci_lattice, harmonics
from knav.motion.navigator import Navigator, phase_ramp
from knav.motion.phase_correlation import PhaseCorrelator
from knav.motion.self_referenced.reference import COVERAGE, MAGNITUDE, Reference
from knav.motion.so3 import BANDWIDTH, Correlator, ranked_peaks
from knav.store import stored

# Chosen on simulated heads.
MIN_COHERENCE = 0.25  # of the phase correlation, for a candidate to be fitted
_CANDIDATES = 6
_TIED_SHARE, _MIN_SHARE = 0.7, 0.25  # of the highest peak: see `ranked_peaks`


class ReferenceSearch:
    """The global search against one reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._correlator = Correlator(BANDWIDTH)
        self._analysis = (np.empty((0, 3)), np.empty(0), np.empty(0))
        self._spectrum = self._expand(reference.navigator)
        self._phase_correlator = PhaseCorrelator()

    def candidates(
        self, navigator: Navigator, coarse: Navigator, expected: Pose
    ) -> Iterator[tuple[Pose, float]]:
        """Yield placements to try, likeliest first, each with its coherence (0 to 1).

        A head is nearly an ellipsoid, so its magnitudes match at half turns too. The phase tells them apart.
        `coarse` is the navigator, thinned.
        """
        for rotation in self.rotations(navigator, expected.rotation):
            rotation = match_magnitudes(self._reference, coarse, rotation, steps=3)
            shift, coherence = self.shift(coarse, rotation, expected.translation_mm)
            yield Pose(rotation, shift), coherence

    def rotations(self, navigator: Navigator, expected: Array) -> Iterator[Array]:
        """Yield the peaks of the magnitudes' correlation over all rotations, likeliest first."""
        grid = self._correlator.correlate(self._expand(navigator), self._spectrum)
        return ranked_peaks(grid, _CANDIDATES, expected, _TIED_SHARE, _MIN_SHARE)

    def shift(self, navigator: Navigator, rotation: Array, centre_mm: Array) -> tuple[Array, float]:
        """Return the peak of the phase correlation over all shifts, and its coherence (0 to 1)."""
        model, coverage, _ = self._reference.predict(navigator.sampling, rotation)
        cross = (
            np.vecdot(model.values, navigator.data)
            * phase_ramp(navigator.sampling.k_per_mm, -centre_mm)[:, 0]
        )
        shift_mm, coherence = self._phase_correlator.shift(navigator.sampling, cross, coverage)
        return centre_mm + shift_mm, coherence

    def _expand(self, navigator: Navigator) -> Array:
        """Return the magnitude's harmonics, whitened by degree so that no bright spot dominates."""
        if not np.array_equal(self._analysis[0], navigator.sampling.k_per_mm):
            directions = navigator.sampling.directions
            self._analysis = (
                navigator.sampling.k_per_mm,
                harmonics(directions, BANDWIDTH - 1),
                stored("areas", [directions], lambda: {"areas": areas(directions)})["areas"],
            )
        _, basis, area = self._analysis
        root_magnitude = np.sqrt(_magnitudes(navigator))
        # Less its mean, the magnitude has no step at the edge of a missing cap.
        spectrum = basis @ (area * (root_magnitude - np.average(root_magnitude, weights=area))).astype(
            np.float32
        )
        ell = degrees(BANDWIDTH - 1)
        power = np.bincount(ell, spectrum**2) / np.bincount(ell)
        return np.asarray(spectrum / np.sqrt(power + np.median(power[::2]) + 1e-30)[ell])


def areas(directions: Array) -> Array:
    """Return the solid angle that each sample stands for. A wide gap counts for no sample."""
    count = 12 * len(directions)
    reach = 1.5 * np.sqrt(4 * np.pi / len(directions))
    nearest = KDTree(directions).query(fibonacci_lattice(count), distance_upper_bound=reach)[1]
    return np.bincount(nearest, minlength=len(directions) + 1)[:-1] * (4 * np.pi / count)


def match_magnitudes(reference: Reference, navigator: Navigator, rotation: Array, steps: int) -> Array:
    """Refine a rotation by least squares on the root-sum-of-squares magnitudes, which no shift changes."""
    measured = _magnitudes(navigator)
    for _ in range(steps):
        samples = reference.auxiliary.sample(navigator.sampling.directions, rotation)
        coverage, model = samples.values[:, COVERAGE], samples.values[:, MAGNITUDE]
        down, around = samples.slopes[:, :, MAGNITUDE, None]
        slopes = down * samples.axes[0] + around * samples.axes[1]
        jacobian = np.column_stack([slopes, model]).astype(float)
        weighted = jacobian.T * coverage / (model + model.mean())
        solution = np.linalg.lstsq(weighted @ jacobian, weighted @ measured)[0]
        rotation = rotation @ turn(solution[:3] / max(solution[3], 1e-20))
    return rotation


def _magnitudes(navigator: Navigator) -> Array:
    real = navigator.data.view(np.float32)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", real, real)))
