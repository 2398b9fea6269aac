"""What a scan has shown of its coils and its field, and the solvers that were made with that."""

from dataclasses import replace

import numpy as np

from knav.acquisition.frames import Key, frame_key
from knav.arrays import Array
from knav.calibration.surroundings import Survey
from knav.images.exposures import Exposure
from knav.images.grid import ImageGrid
from knav.images.settings import ImagesSettings
from knav.images.solving import FrameSolver, Sampling
from knav.roi.settings import RoiSettings
from knav.stream import Header, Notice, Readout, Result, ScoutResult
from knav.volume import Volume

_MOST_KEPT_BYTES = 600 << 20
_STALE_MM, _STALE_VOXELS = 2.0, 0.7
"""A model is made anew once the head or the coils have moved in it by more than both. Chosen."""
_ALIASED = (
    "images: frames are undersampled, and neither a scout nor calibration lines give coil maps, so the "
    "images hold aliasing"
)


class Models:
    def __init__(
        self, settings: ImagesSettings, roi: RoiSettings | None, header: Header, field_hz: Volume | None
    ) -> None:
        """Unless the images have a map of their own, they take the maps and the field that filters do."""
        self._settings, self._header = settings, header
        self._survey = Survey(
            RoiSettings.model_construct(
                regions=[],
                field_map=settings.field_map or (roi.field_map if roi else None),
                scout_field=settings.off_resonance and (not roi or roi.scout_field),
            ),
            field_hz if settings.off_resonance else None,
            any_centre=True,
        )
        self._whitening: dict[int, Array] = {}
        self._kept: dict[Key, tuple[Array, FrameSolver]] = {}
        """Each slice's latest, with its trajectory."""
        self.has_direct_solver = False

    def on_result(self, result: Result) -> None:
        self._survey.take(result)
        if isinstance(result, ScoutResult):
            self._kept.clear()

    def on_readout(self, readout: Readout) -> None:
        self._survey.watch(readout)

    def solver(
        self, exposure: Exposure, k_per_m: Array, grid: ImageGrid, notices: list[Notice]
    ) -> FrameSolver:
        readout = exposure.central.readout
        key, sampling = frame_key(replace(readout, average=0)), None
        k_before, before = self._kept.pop(key, (None, None))
        if before and k_before is not None and np.array_equal(k_before, k_per_m):
            sampling = before.sampling
            if _still_serves(before, exposure):
                self._kept[key] = k_before, before
                return before
        lasting, before = bool(sampling or not before), None  # the old factor is freed first
        encoding, coils = self._header.encoding(readout.encoding), len(readout.data)
        surroundings = self._survey.of(exposure.readouts, encoding, has_poses=False)
        if surroundings.field_hz and not readout.dwell_s:
            notices.append(Notice("images: readouts have no sample_time_us, so off-resonance stays in them"))
            surroundings = replace(surroundings, field_hz=None)
        sampling = sampling or Sampling(
            exposure.delayed(k_per_m, surroundings.delay_s), exposure.times_s, grid
        )
        if sampling.is_undersampled and not surroundings.calibration:
            notices.append(Notice(_ALIASED))
        whitening = self._whitening.setdefault(coils, self._survey.noise.whitening(coils))
        solver = FrameSolver(
            sampling,
            surroundings,
            readout.frame,
            exposure.head,
            whitening,
            self._settings.ridge,
            lasting=lasting,
        )
        self.has_direct_solver = solver.is_direct
        if sum(kept.size_bytes for _, kept in self._kept.values()) < _MOST_KEPT_BYTES:
            self._kept[key] = k_per_m, solver
        return solver


def _still_serves(solver: FrameSolver, exposure: Exposure) -> bool:
    grid, moved_mm = solver.sampling.grid, 0.0
    if solver.has_maps:
        moved_mm = grid.apart_mm(solver.frame, exposure.central.readout.frame)
    if solver.has_field:
        moved_mm = max(moved_mm, grid.apart_mm(solver.placement, exposure.placement))
    return bool(moved_mm <= max(_STALE_MM, _STALE_VOXELS * grid.voxel_mm[0]))
