"""From a 3-D Cartesian frame to its image: as it was acquired, and with the poses if the head moved."""

import math
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import map_coordinates

from knav.arrays import Array, phasor
from knav.calibration.maps import FrameMaps
from knav.calibration.shading import Shading, shading_of
from knav.encoding.slab.maps import SlabMaps, moving_basis
from knav.encoding.slab.still import StillModel
from knav.geometry import Pose
from knav.images.results import MotionCorrection
from knav.images.slab.lines import SlabLines
from knav.images.slab.motion import LineMotion
from knav.images.slab.moving import Solution, solve_moving
from knav.images.slab.refinement import segments
from knav.images.slab.verdict import Variation, is_better
from knav.images.trace import HeadStates, PoseTrace
from knav.parallel import share
from knav.stream import Notice
from knav.volume import Volume

# All are heuristic.
_RIDGE = 1e-3
_MAX_CHANNELS = 12
_STILL_VOXELS, _STILL_COILS_MM, _STILL_CYCLES = 0.06, 1.0, 0.01
"""A head is still if it moves less than this, RMS: against the slab, against the coils, and in its phase."""
_ELSEWHERE_VOXELS = 0.02, 0.25
"""A still head is moved to its reference pose if it is off by its poses' uncertainty, within these limits."""
_REDUNDANCY = 2.0
"""With this many measurements for each voxel, the misfit can tell right poses from wrong ones."""
_BRAIN_MM = 125.0
"""The brain reaches this far below the top of the head."""
_MIN_DISTORTION_VOXELS = 0.05
_WORSE = Notice(
    "images: the poses explain the imaging data no better than a still head, so they are not used; if the "
    "head did move and they come from a file, check their axes (LPS), signs, units and scan_counter"
)
_NO_MAPS = Notice("images: the data give no coil maps, so the motion stays in the image")


class SlabSolver:
    """Solves one frame.

    :param maps: Its calibration, in the geometry and the pose of its central line.
    :param whitening: The coils' noise prewhitening, for a frame without coil maps.
    """

    def __init__(self, slab: SlabLines, maps: FrameMaps, whitening: Array, ridge: float | None) -> None:
        self._slab, self._maps, self._ridge = slab, maps, ridge or _RIDGE
        self._lattice = slab.lattice
        self._to_scanner = maps.geometry.matrix @ slab.permutation
        points_mm = self._lattice.points_mm[:, np.argsort(slab.order)]
        self._tissue = maps.has_tissue(points_mm)
        combination, self._compression = whitening, np.eye(1, dtype=np.complex64)
        self._has_maps = bool(maps.coils) or len(whitening) == 1
        if maps.coils:
            self._compression = _principal_channels(maps.sensitivities(points_mm[self._tissue][::16]))
            combination = self._compression @ maps.coils.combination
        self._scale = float(np.abs(combination @ slab.readouts[slab.central].data).max()) or 1.0
        self._hybrid = slab.hybrid(combination / self._scale)
        self._field_hz = maps.field_hz(points_mm) if maps.field_map else None

    def as_acquired(self) -> Array:
        """The image without poses."""
        return self._finished(self._still[0])

    def corrected(
        self, trace: PoseTrace, planned: Pose, field_sign: float, notices: list[Notice]
    ) -> tuple[Array, MotionCorrection]:
        """The image of the head in its reference pose, on the grid that `planned` places there.

        `field_sign` is that of the frequency which a higher field gives, or 0 to leave frequencies alone.
        """
        slab, (uncorrected, misfit) = self._slab, self._still
        states, ranks = _states(slab, trace)
        placement = planned.matrix @ slab.permutation
        motion = LineMotion.of(slab, states, placement, self._brain_mm(), field_sign)
        at_rest, found, noise_mm = motion.at_rest(), None, states.noise_mm
        has_moved = self._has_moved(motion, at_rest)
        if has_moved and not self._has_maps:
            notices.append(_NO_MAPS)
        elif has_moved:
            can_judge = misfit > 0 and self._hybrid.size > _REDUNDANCY * uncorrected.size
            found = self._moving(motion, placement, segments(states.shots, ranks) if can_judge else [])
            variation = _variation(motion, at_rest, states.shots)
            relative_misfit = found.misfit / misfit if can_judge else None
            if not is_better(found.image, uncorrected, relative_misfit, variation):
                found = None
                # If the poses showed only their own noise, their mean is as uncertain.
                noise_mm = max(noise_mm, variation.spread_mm) if variation.may_be_noise else math.inf
        if not found and self._has_maps and self._is_elsewhere(at_rest, noise_mm):
            found = self._moving(at_rest, placement, [])
        if has_moved and self._has_maps and not found:
            notices.append(_WORSE)
        final, in_time = found.motion if found else motion, np.argsort(ranks)
        before = self._finished(uncorrected)
        correction = MotionCorrection(
            uncorrected=before,
            is_applied=bool(found),
            steps=slab.lines.across[in_time],
            displacement_mm=final.displacements_mm(final.moves, final.moves[slab.central])[in_time],
            weights=motion.weights[in_time, self._lattice.shape[0] // 2],
        )
        return self._finished(found.image) if found else before, correction

    @cached_property
    def _still(self) -> tuple[Array, float]:
        """The magnitudes without poses, and their misfit."""
        model, lattice = StillModel(self._slab.cells, self._lattice.shape), self._lattice
        if not self._maps.coils:
            return model.root_sum_of_squares(self._hybrid), 0.0
        values = self._sensitivities(lattice.points_mm @ self._to_scanner[:3, :3].T + self._to_scanner[:3, 3])
        return model.solve(self._hybrid, SlabMaps(lattice, values, self._support(self._tissue)), self._ridge)

    @cached_property
    def _k_space(self) -> Array:
        """The data as samples again, one for each voxel along read. This overwrites the hybrid data."""
        size = self._lattice.shape[0]
        ramp = phasor(2 * np.pi * (size // 2) * (np.arange(size) - size // 2) / size)[:, None]
        self._hybrid *= ramp
        data = scipy.fft.fft(self._hybrid, axis=1, overwrite_x=True, workers=2)
        data *= phasor(2 * np.pi * (size // 2) * np.arange(size) / size)[:, None]
        return np.asarray(data)

    def _support(self, tissue: Array) -> Array:
        """Only unfolding gains from knowing where there is no tissue."""
        return self._lattice.support(tissue | (not self._slab.frame.is_undersampled))

    def _sensitivities(self, points_mm: Array) -> Array:
        coils = self._maps.coils
        return (
            (self._compression @ coils.sensitivities(points_mm)).T
            if coils
            else np.ones((len(points_mm), 1), "c8")
        )

    def _moving(self, motion: LineMotion, placement: Array, groups: list[Array]) -> Solution:
        lattice, central = self._lattice, self._slab.central
        to_frame = np.linalg.inv(self._maps.geometry.matrix) @ motion.to_scanner[central]
        tissue = self._maps.has_tissue(lattice.points_mm @ to_frame[:3, :3].T + to_frame[:3, 3])
        shading = self._shading

        def shaded(points_mm: Array) -> Array:
            return np.asarray(self._sensitivities(points_mm) * shading(points_mm)[:, None])

        basis, mixing = moving_basis(shaded, lattice.points_mm, tissue, motion.to_scanner, central)
        maps = SlabMaps(lattice, basis, self._support(tissue))
        found = solve_moving(self._k_space, maps, mixing, motion, self._ridge, groups)
        # The image gets the shading that a still head in its reference pose would have had.
        at_rest = shading(lattice.points_mm @ placement[:3, :3].T + placement[:3, 3])
        return found._replace(image=found.image * lattice.upsampled(at_rest))

    @cached_property
    def _shading(self) -> Shading:
        """A scout's maps have theirs in them."""
        if not ((coils := self._maps.coils) and coils.has_unit_norm):
            return Shading()
        steps = np.maximum(np.rint(3 / self._lattice.voxel_mm), 1).astype(int)
        affine = np.diag([*(steps * self._lattice.voxel_mm), 1])
        affine[:3, 3] = self._lattice.points_mm[0]
        coarse = self._still[0][tuple(slice(None, None, step) for step in steps)]
        return shading_of(coils.maps, Volume(coarse, self._to_scanner @ affine))

    def _has_moved(self, motion: LineMotion, at_rest: LineMotion) -> bool:
        unfollowed_mm = motion.displacements_mm(motion.moves, at_rest.moves)
        in_coils_mm = motion.displacements_mm(motion.to_scanner, at_rest.to_scanner)
        cycles = motion.offsets_hz * self._slab.timing[0]
        limits = _STILL_VOXELS * self._lattice.voxel_mm.min(), _STILL_COILS_MM, _STILL_CYCLES
        sizes = _rms(unfollowed_mm), _rms(in_coils_mm), cycles.std()
        return any(size > limit for size, limit in zip(sizes, limits, strict=True))

    def _is_elsewhere(self, at_rest: LineMotion, noise_mm: float) -> bool:
        low_mm, high_mm = np.multiply(_ELSEWHERE_VOXELS, self._lattice.voxel_mm.min())
        limit_mm = np.clip(noise_mm, low_mm, high_mm) if noise_mm < math.inf else noise_mm
        return bool(at_rest.displacements_mm(at_rest.moves[:1], np.eye(4))[0] > limit_mm)

    def _brain_mm(self) -> Array:
        """The middle of the upper part of the head, about which the navigators' field terms are fitted."""
        points_mm = self._lattice.points_mm[self._tissue if self._tissue.any() else slice(None)]
        heights_mm = points_mm @ self._to_scanner[2, :3]
        return np.asarray(points_mm[heights_mm > heights_mm.max() - _BRAIN_MM].mean(axis=0))

    def _finished(self, image: Array) -> Array:
        """In the units of the data and the axes of the frame, and without the field's distortion."""
        image = self._undistorted(image) * np.float32(self._scale)
        return image.transpose(np.argsort(self._slab.order))

    def _undistorted(self, image: Array) -> Array:
        """Off-resonance moves each voxel along read, by its frequency over the bandwidth of a pixel."""
        if self._field_hz is None:
            return image
        voxels = -self._field_hz * self._slab.timing[1][0] * len(image)
        if np.abs(voxels).max() < _MIN_DISTORTION_VOXELS:
            return image
        places = self._lattice.upsampled(voxels) + np.arange(len(image), dtype=np.float32)[:, None, None]
        out, columns = np.empty_like(image), np.broadcast_to(np.arange(image.shape[2]), image[:, 0].shape)

        def resample(row: int) -> None:
            values = map_coordinates(image[:, row], [places[:, row], columns], mode="mirror")
            out[:, row] = np.maximum(values * np.gradient(places[:, row], axis=0), 0)

        share(resample, image.shape[1])
        return out


def _principal_channels(maps: Array) -> Array:
    """The matrix that keeps the strongest combinations of the channels, from their maps at some points."""
    if len(maps) <= _MAX_CHANNELS:
        return np.eye(len(maps), dtype=np.complex64)
    unit = maps / (np.linalg.norm(maps, axis=0) + 1e-30)
    return np.asarray(np.linalg.eigh(unit @ unit.conj().T)[1][:, -_MAX_CHANNELS:].conj().T, np.complex64)


def _states(slab: SlabLines, trace: PoseTrace) -> tuple[HeadStates, Array]:
    """The head at each line, and each line's rank in time."""
    order = {id(part): n for n, part in enumerate(slab.frame.arrived)}
    parts = [slab.frame.parts[n] for n in slab.parts]
    in_time = np.argsort([order.get(id(part), 0) for part in parts], kind="stable")
    states = trace.at([parts[n].readout for n in in_time], [parts[n].navigator for n in in_time])
    ranks = np.argsort(in_time)
    return HeadStates(*(each[ranks] for each in states[:-1]), states.noise_mm), ranks  # type: ignore[call-arg, arg-type]


def _variation(motion: LineMotion, at_rest: LineMotion, shots: Array) -> Variation:
    by_shot = motion.moves[np.unique(shots, return_index=True)[1]]
    step_mm = _rms(motion.displacements_mm(by_shot[1:], by_shot[:-1])) if len(by_shot) > 1 else 0.0
    return Variation(_rms(motion.displacements_mm(motion.moves, at_rest.moves)), step_mm)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
