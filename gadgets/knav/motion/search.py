"""Finding the head from nowhere: rotation from magnitudes (Yen), then shift from phase (Skare)."""

from collections.abc import Iterator

import finufft
import numpy as np
from scipy.spatial import KDTree

from knav.arrays import Array
from knav.geometry import Pose, angle_between, turn
from knav.motion.harmonics import degrees, harmonics
from knav.motion.navigator import Navigator, Sampling, phasor, ramp
from knav.motion.reference import Reference
from knav.motion.so3 import Correlator, peaks
from knav.store import stored

BANDWIDTH = 32
_CANDIDATES = 6
_APART_RAD = np.radians(15)
_SHIFT_CELLS = 32  # a quarter of a wavelength each: ±100 mm at 40 cycles/m


class Search:
    """The global search against one reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._correlator = Correlator(BANDWIDTH)
        self._analysis = (np.empty((0, 3)), np.empty(0), np.empty(0))
        self._spectrum = self._expand(reference.navigator)
        self._phase_ramp = PhaseRamp()

    def candidates(
        self, navigator: Navigator, few: Navigator, expected: Pose
    ) -> Iterator[tuple[Pose, float]]:
        """Placements to try, likeliest first, each with its coherence (0 to 1), worked out as they are taken.

        A head is nearly an ellipsoid, so its magnitudes match at half turns too. The phase tells them apart.
        `few` is the navigator, thinned.
        """
        for rotation in self.rotations(navigator, expected.rotation):
            rotation = match_magnitudes(self._reference, few, rotation, steps=3)
            shift, coherence = self.shift(few, rotation, expected.translation_mm)
            yield Pose(rotation, shift), coherence

    def rotations(self, navigator: Navigator, expected: Array) -> Iterator[Array]:
        """The peaks of the magnitudes' correlation over all rotations, on its grid, highest first.

        Of peaks about as high as the highest, as on a symmetric phantom, the nearest to `expected` leads.
        """
        grid = self._correlator.correlate(self._expand(navigator), self._spectrum)
        tied = peaks(grid, _CANDIDATES, _APART_RAD, 0.7)
        yield from sorted(tied, key=lambda rotation: angle_between(rotation, expected))
        yield from peaks(grid, _CANDIDATES, _APART_RAD, 0.25)[len(tied) :]

    def shift(self, navigator: Navigator, rotation: Array, centre_mm: Array) -> tuple[Array, float]:
        """The cross-power peak over all shifts, which no phase wrap misleads, and its height (0 to 1)."""
        model, coverage, _ = self._reference.predict(navigator.sampling, rotation)
        cross = np.vecdot(model.values, navigator.data) * ramp(navigator.sampling.k_per_mm, -centre_mm)[:, 0]
        shift_mm, coherence = self._phase_ramp.shift(navigator.sampling, cross, coverage)
        return centre_mm + shift_mm, coherence

    def _expand(self, navigator: Navigator) -> Array:
        """The harmonics of the magnitude, evened out so that no bright spot or shading decides alone."""
        if not np.array_equal(self._analysis[0], navigator.sampling.k_per_mm):
            directions = navigator.sampling.directions
            self._analysis = (
                navigator.sampling.k_per_mm,
                harmonics(directions, BANDWIDTH - 1),
                stored("areas", [directions], lambda: {"areas": areas(directions)})["areas"],
            )
        _, basis, area = self._analysis
        level = np.sqrt(_magnitudes(navigator))
        # Less its mean, the magnitude has no step at the edge of a missing cap.
        spectrum = basis @ (area * (level - np.average(level, weights=area))).astype(np.float32)
        ell = degrees(BANDWIDTH - 1)
        power = np.bincount(ell, spectrum**2) / np.bincount(ell)
        return np.asarray(spectrum / np.sqrt(power + np.median(power[::2]) + 1e-30)[ell])


class PhaseRamp:
    def __init__(self) -> None:
        self._plan = finufft.Plan(
            1, (_SHIFT_CELLS,) * 3, eps=1e-2, isign=1, dtype="complex64", nthreads=1, upsampfac=1.25
        )

    def shift(self, sampling: Sampling, cross: Array, coverage: Array | float = 1.0) -> tuple[Array, float]:
        """From the data's products with a model, summed over coils: the shift, and its coherence."""
        # A few bright samples would give a ridge of equal peaks, one per wavelength.
        cross = cross * coverage / (np.sqrt(np.abs(cross)) + 1e-20)
        cell_mm = 0.25 / sampling.radius_per_mm
        angles = np.ascontiguousarray(2 * np.pi * cell_mm * sampling.k_per_mm.T, np.float32)
        self._plan.setpts(*angles)
        power = np.abs(self._plan.execute(cross))
        cells = np.array(np.unravel_index(power.argmax(), power.shape)) - _SHIFT_CELLS / 2
        for _ in range(3):
            turned = cross * phasor(cells @ angles)
            turned *= np.exp(-1j * np.angle(turned.sum()))
            centred = angles - np.average(angles, axis=1, weights=np.abs(cross) + 1e-20, keepdims=True)
            cells -= np.linalg.lstsq((centred * np.abs(cross)) @ centred.T, centred @ turned.imag)[0]
        return cell_mm * cells, float(turned.real.sum() / (np.abs(cross).sum() + 1e-20))


def areas(directions: Array) -> Array:
    """The solid angle that each sample stands for; a gap wider than a few samples counts for none."""
    count = 12 * len(directions)
    z = 1 - (2 * np.arange(count) + 1) / count
    around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
    reach = 1.5 * np.sqrt(4 * np.pi / len(directions))
    lattice = np.column_stack([around.real, around.imag, z])
    nearest = KDTree(directions).query(lattice, distance_upper_bound=reach)[1]
    return np.bincount(nearest, minlength=len(directions) + 1)[:-1] * (4 * np.pi / count)


def match_magnitudes(reference: Reference, navigator: Navigator, rotation: Array, steps: int) -> Array:
    """Refine a rotation by least squares on the root-sum-of-squares magnitudes, which no shift changes."""
    measured = _magnitudes(navigator)
    for _ in range(steps):
        samples = reference.survey.sample(navigator.sampling.directions @ rotation)
        coverage, model, *_ = samples.values.T
        slopes = samples.slopes[0, :, 1:2] * samples.axes[0] + samples.slopes[1, :, 1:2] * samples.axes[1]
        jacobian = np.column_stack([slopes, model]).astype(float)
        weighted = jacobian.T * coverage / (model + model.mean())
        solution = np.linalg.lstsq(weighted @ jacobian, weighted @ measured)[0]
        rotation = rotation @ turn(solution[:3] / max(solution[3], 1e-20))
    return rotation


def _magnitudes(navigator: Navigator) -> Array:
    real = navigator.data.view(np.float32)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", real, real)))
