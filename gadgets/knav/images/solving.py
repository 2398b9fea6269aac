"""Frames to magnitudes, by whichever transform and solver of the encoding model suit their trajectory."""

import math

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.spatial import ConvexHull, QhullError

from knav.arrays import Array
from knav.calibration.surroundings import Surroundings
from knav.encoding.dense import DenseTransform, DirectSolver, MatrixSolver
from knav.encoding.gridded import GriddedTransform
from knav.encoding.iterative import IterativeSolver
from knav.encoding.model import EncodingModel, Transform
from knav.encoding.offresonance import with_field
from knav.encoding.separable import Lines, LineTransform, line_transform
from knav.errors import InputError
from knav.geometry import Pose
from knav.images.grid import ImageGrid

# All are chosen.
_RIDGE, _UNFOLDING_RIDGE = 1e-2, 1e-3
"""The second is for maps with density weights, where more would leave aliasing behind."""
_MAX_VOXELS, _MAX_ELEMENTS = 7000, 1 << 25
"""Of the direct solver, and of its F."""
_MAX_MATRIX = 1 << 22
"""Voxels times samples. Up to it, a slice's inverse as a matrix beats iterating with a field map."""
_FULL = 0.8
"""The share of its k-space that a fully sampled frame covers, at least."""


class Sampling:
    """Those of a frame's samples that the grid can hold."""

    def __init__(self, k_per_m: Array, times_s: Array, grid: ImageGrid) -> None:
        k = k_per_m.astype(float) * grid.fov_mm[: len(grid.shape)] / 1000
        self.grid, self.lines = grid, Lines.of(k)
        inside = np.all(np.abs(k) <= np.array(grid.shape) / 2 + 0.5, axis=1)
        if not inside.any():
            raise InputError("no sample of a frame lies within the band of the images; check images.matrix")
        self.k_per_fov, self.times_s = k, times_s
        if self.lines:
            areas = self.lines.areas * inside
        else:
            areas = np.zeros(len(k))
            areas[inside] = GriddedTransform(k[inside], grid.shape).density_weights * math.prod(grid.shape)
        self.weights = areas / math.prod(grid.shape)
        self.is_undersampled = areas.sum() < _FULL * _extent(k[inside])

    def transform(self, field_hz: Array | None) -> tuple[Transform, LineTransform | None]:
        """F, and the part of it that is separable."""
        if self.lines and len(self.grid.shape) == 2:
            return line_transform(self.lines, self.grid.shape, self.times_s, field_hz)
        return with_field(GriddedTransform(self.k_per_fov, self.grid.shape), field_hz, self.times_s), None


class FrameSolver:
    """Without coil maps each coil is solved alone, and they are joined by the root of the sum of squares."""

    def __init__(
        self,
        sampling: Sampling,
        surroundings: Surroundings,
        frame: Pose,
        head: Pose,
        whitening: Array,
        ridge: float | None,
        *,
        lasting: bool,
    ) -> None:
        """`lasting`: whether many frames may share it, so that factoring the model pays."""
        self.sampling, self.frame, self.placement = sampling, frame, head.inverse() @ frame
        grid, calibration, scene = sampling.grid, surroundings.calibration, surroundings.scene(frame, head)
        self.has_maps, self.has_field = bool(calibration), bool(surroundings.field_hz)
        points = grid.points_mm
        field_hz = scene.field_hz(points) if self.has_field else None
        self._combination = (calibration.combination if calibration else whitening).astype(np.complex64)
        self._direct: tuple[EncodingModel, DirectSolver] | None = None
        self._support = np.ones(len(points), bool)
        maps = typical = None
        if calibration:
            maps, tissue = scene.sensitivities(points), scene.has_tissue(points)
            power = np.vecdot(maps.T, maps.T).real
            typical = float(np.median(power[tissue] if tissue.any() else power)) or 1.0
            if len(grid.shape) == 3 and sampling.is_undersampled and tissue.any():
                self._support = binary_dilation(tissue.reshape(grid.shape)).ravel()
                maps, used = maps * self._support, sampling.weights > 0
                if lasting and self._support.sum() <= min(_MAX_VOXELS, _MAX_ELEMENTS / used.sum()):
                    self._direct = self._factored(maps, field_hz, ridge or _RIDGE)
        if not self._direct:
            ridge = ridge or (_UNFOLDING_RIDGE if calibration else _RIDGE)
            is_small = len(grid.shape) == 2 and len(points) * len(sampling.weights) <= _MAX_MATRIX
            if field_hz is not None and lasting and is_small and maps is None and not sampling.lines:
                self._solver: MatrixSolver | IterativeSolver = self._inverted(field_hz, ridge)
            else:
                self._solver = self._preconditioned(maps, field_hz, ridge * (typical or 1.0))
        has_blocks = sampling.lines and (maps is not None or field_hz is not None)
        self.size_bytes = (
            8 * len(points) * (len(self._combination) + (2 * grid.shape[1] if has_blocks else 16))
        )
        """Roughly."""
        if not self._direct and isinstance(self._solver, MatrixSolver):
            self.size_bytes = 8 * len(points) * len(sampling.weights)

    @property
    def is_direct(self) -> bool:
        return self._direct is not None

    def magnitudes(self, frames: list[Array]) -> Array:
        """From each frame's (coils, samples) to float32 (frames, voxels)."""
        scales = np.array([np.abs(frame[:, ::7]).max() or 1 for frame in frames], np.float32)
        channels = [self._combination / scale @ frame for scale, frame in zip(scales, frames, strict=True)]
        if self._direct:
            model, solver = self._direct
            images = np.zeros((len(frames), len(self._support)), np.float32)
            used = np.array(channels)[..., self.sampling.weights > 0]
            images[:, self._support] = np.abs(solver.solve(model.adjoint(used)))
        else:
            solved = (self._solver.image(each).reshape(-1, len(self._support)) for each in channels)
            images = np.array(
                [np.sqrt(np.einsum("cv->v", x.real**2 + x.imag**2)) for x in solved], np.float32
            )
        return np.asarray(images * scales[:, None])

    def _factored(
        self, maps: Array, field_hz: Array | None, ridge: float
    ) -> tuple[EncodingModel, DirectSolver]:
        sampling, support = self.sampling, self._support
        used, points = sampling.weights > 0, sampling.grid.points_mm[support]
        transform = DenseTransform(
            points,
            sampling.k_per_fov[used] / sampling.grid.fov_mm,
            np.zeros(len(points)) if field_hz is None else field_hz[support],
            sampling.times_s[used],
        )
        model = EncodingModel(transform, np.ascontiguousarray(maps[:, support]))
        return model, DirectSolver(transform, model.sensitivities, ridge)

    def _inverted(self, field_hz: Array, ridge: float) -> MatrixSolver:
        sampling = self.sampling
        k_per_mm = np.pad(sampling.k_per_fov, ((0, 0), (0, 1))) / sampling.grid.fov_mm
        transform = DenseTransform(sampling.grid.points_mm, k_per_mm, field_hz, sampling.times_s)
        return MatrixSolver(transform, sampling.weights, ridge * float(sampling.weights.sum()))

    def _preconditioned(self, maps: Array | None, field_hz: Array | None, ridge: float) -> IterativeSolver:
        weights = self.sampling.weights
        transform, separable = self.sampling.transform(field_hz)
        mu = ridge * float(weights.sum())
        power = 1 if maps is None else np.vecdot(maps.T, maps.T).real
        inverse = np.asarray(1 / (power * weights.sum() + mu), np.float32)
        return IterativeSolver(
            transform if maps is None else EncodingModel(transform, maps),
            weights,
            mu,
            separable.preconditioner(maps, mu) if separable else lambda images: images * inverse,
        )


def _extent(k_per_fov: Array) -> float:
    """The area or volume of the convex hull."""
    try:
        return float(ConvexHull(k_per_fov).volume)
    except (QhullError, ValueError):
        return math.inf
