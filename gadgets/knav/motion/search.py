"""Finding the head from nowhere: rotation from magnitudes (Yen), then shift from phase (Skare)."""

import finufft
import numpy as np
from scipy.spatial import KDTree

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.harmonics import degrees, harmonics
from knav.motion.navigator import Navigator, ramp
from knav.motion.reference import Reference
from knav.motion.so3 import Correlator, peaks

BANDWIDTH = 32
_CANDIDATES = 6
_APART_RAD = np.radians(15)
_SHIFT_CELLS = 40  # a fifth of a wavelength each: ±100 mm at 40 cycles/m


class Search:
    """The global search against one reference."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._correlator = Correlator(BANDWIDTH)
        self._analysis = (np.empty((0, 3)), np.empty(0), np.empty(0))
        self._spectrum = self._expand(reference.navigator)
        self._shift_plan = finufft.Plan(
            1, (_SHIFT_CELLS,) * 3, eps=1e-2, isign=1, dtype="complex64", nthreads=1, upsampfac=1.25
        )

    def candidates(self, navigator: Navigator, centre_mm: Array) -> list[Pose]:
        """Placements worth a full fit, best first; `centre_mm` is where to look for the head's centre.

        A head is nearly an ellipsoid, so its magnitudes match at half turns too. The phase tells them apart.
        """
        scored = []
        for rotation in self.rotations(navigator):
            shift, coherence = self.shift(navigator, rotation, centre_mm)
            scored.append((coherence, Pose(rotation, shift)))
        scored.sort(key=lambda pair: -pair[0])
        return [placement for coherence, placement in scored if coherence >= 0.8 * scored[0][0]]

    def rotations(self, navigator: Navigator) -> list[Array]:
        """The peaks of the magnitudes' correlation over all rotations, highest first, off the grid."""
        grid = self._correlator.correlate(self._expand(navigator), self._spectrum)
        return [
            match_magnitudes(self._reference, navigator, rotation, steps=3)
            for rotation in peaks(grid, _CANDIDATES, _APART_RAD)
        ]

    def shift(self, navigator: Navigator, rotation: Array, centre_mm: Array) -> tuple[Array, float]:
        """The cross-power peak over all shifts, which no phase wrap misleads, and its height (0 to 1)."""
        directions = navigator.directions @ rotation
        model = self._reference.signal.sample(directions).values
        cross = np.einsum("ij,ij->i", model.conj(), navigator.data * ramp(navigator.k_per_mm, -centre_mm))
        # A few bright samples would give a ridge of equal peaks, one per wavelength.
        cross *= self._reference.coverage.sample(directions).values[:, 0] / (np.sqrt(np.abs(cross)) + 1e-20)
        cell_mm = 0.2 / navigator.radius_per_mm
        angles = np.ascontiguousarray(2 * np.pi * cell_mm * navigator.k_per_mm.T, np.float32)
        self._shift_plan.setpts(*angles)
        power = np.abs(self._shift_plan.execute(cross))
        cells = np.array(np.unravel_index(power.argmax(), power.shape)) - _SHIFT_CELLS / 2
        for _ in range(3):
            turned = cross * np.exp(1j * cells @ angles)
            turned *= np.exp(-1j * np.angle(turned.sum()))
            centred = angles - np.average(angles, axis=1, weights=np.abs(cross) + 1e-20, keepdims=True)
            cells -= np.linalg.lstsq((centred * np.abs(cross)) @ centred.T, centred @ turned.imag)[0]
        return centre_mm + cell_mm * cells, float(turned.real.sum() / (np.abs(cross).sum() + 1e-20))

    def _expand(self, navigator: Navigator) -> Array:
        """The harmonics of the magnitude, evened out so that no bright spot or shading decides alone."""
        if not np.array_equal(self._analysis[0], navigator.k_per_mm):
            directions = navigator.directions
            self._analysis = (navigator.k_per_mm, harmonics(directions, BANDWIDTH - 1), areas(directions))
        _, basis, area = self._analysis
        level = np.sqrt(np.linalg.norm(navigator.data, axis=1))
        # Less its mean, the magnitude has no step at the edge of a missing cap.
        spectrum = basis @ (area * (level - np.average(level, weights=area))).astype(np.float32)
        ell = degrees(BANDWIDTH - 1)
        power = np.bincount(ell, spectrum**2) / np.bincount(ell)
        return np.asarray(spectrum / np.sqrt(power + np.median(power[::2]) + 1e-30)[ell])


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
    measured = np.linalg.norm(navigator.data, axis=1)
    for _ in range(steps):
        directions = navigator.directions @ rotation
        samples = reference.signal.sample(directions)
        values = samples.values.view(np.float32)
        model = np.sqrt(np.einsum("ij,ij->i", values, values)) + 1e-20
        slopes = np.einsum("sij,ij->si", samples.slopes.view(np.float32), values) / model
        jacobian = np.column_stack([np.einsum("si,sia->ia", slopes, samples.axes), model]).astype(float)
        weighted = jacobian.T * reference.coverage.sample(directions).values[:, 0] / (model + model.mean())
        solution = np.linalg.lstsq(weighted @ jacobian, weighted @ measured)[0]
        rotation = rotation @ turn(solution[:3] / max(solution[3], 1e-20))
    return rotation
