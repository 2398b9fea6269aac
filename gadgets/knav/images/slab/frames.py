"""A scan's Cartesian slabs: which frames are such, and what their solver needs of the scan."""

from knav.arrays import Array
from knav.calibration.calibration import Calibration
from knav.calibration.maps import FrameMaps
from knav.encoding.grid import ImageGrid
from knav.geometry import Pose
from knav.images.results import MotionCorrection, SeriesVolume
from knav.images.samples import FrameSamples
from knav.images.settings import ImagesSettings
from knav.images.slab.lines import SlabLines
from knav.images.slab.solving import SlabSolver
from knav.images.trace import PoseTrace
from knav.stream import Notice


class Slabs:
    """Solves a scan's slabs of Cartesian lines, and keeps what the poses did until a volume is made."""

    def __init__(self, settings: ImagesSettings, calibration: Calibration, *, has_navigators: bool) -> None:
        self._settings, self._calibration = settings, calibration
        self.trace = PoseTrace(interpolates=has_navigators)
        self._corrections: dict[int, MotionCorrection] = {}
        """By the last `scan_counter` of their frames."""

    def lines(self, samples: FrameSamples, grid: ImageGrid) -> SlabLines | None:
        """A frame's lines, if it is such a slab. A 3-D EPI with a field map takes the general model."""
        slab = SlabLines.of(samples, grid)
        return None if slab and len(slab.lines.along) > 1 and self._calibration.field_map else slab

    def solve(self, slab: SlabLines, maps: FrameMaps, planned: Pose | None, notices: list[Notice]) -> Array:
        """The magnitudes: in the reference pose on the `planned` grid, or without one as acquired."""
        whitening = self._calibration.noise.whitening(len(slab.frame.first.data))
        solver, scout = SlabSolver(slab, maps, whitening, self._settings.ridge), self._calibration.scout
        if not planned:
            return solver.as_acquired()
        field_sign = (scout.head.field_sign if scout else -1.0) * self._settings.off_resonance
        magnitudes, correction = solver.corrected(self.trace, planned, field_sign, notices)
        self._corrections[slab.frame.last.scan_counter] = correction
        return magnitudes

    def correction(self, volume: SeriesVolume) -> MotionCorrection | None:
        """What the poses did to a volume. One that is stacked from several slabs has no record."""
        if len(volume.layout.slices) > 1:
            self._corrections.clear()
        return self._corrections.pop(volume.scan_counter, None)
