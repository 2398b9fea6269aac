"""What the encoding model needs beside the trajectory: coil sensitivities, the field, and where tissue is."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav.geometry import Pose
from knav.scout.coils import interpolate
from knav.volume import Volume


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Points are patient coordinates, (points, 3). Beyond a grid its edge goes on, so one slice is enough."""

    combination: Array
    """(channels, coils): whitens the noise, and may compress."""
    maps: Volume
    """Complex64, (x, y, z, channels)."""
    tissue: Volume
    """1 where there is any, else 0."""
    frequency_hz: Volume | None = None
    """As in `exp(+2πi f t)`, without NaN."""
    has_unit_norm: bool = False
    """Whether the maps have, at every point: interpolation then restores it where their phase turns fast."""

    def sensitivities(self, points_mm: Array) -> Array:
        """Complex64, (channels, points)."""
        table = self.maps.data
        if thin := [axis for axis in range(3) if table.shape[axis] == 1]:
            table = np.tile(table, [1 + (axis in thin) for axis in range(4)])
        places = np.clip(self.maps.indices(points_mm), 0, np.array(table.shape[:3]) - 1.001)
        out = np.zeros((len(places), table.shape[3]), np.complex64)
        interpolate(np.ascontiguousarray(table).view(np.float32), places, out.view(np.float32))
        if self.has_unit_norm:
            out /= np.linalg.norm(out, axis=1, keepdims=True) + np.float32(1e-30)
        return np.ascontiguousarray(out.T)

    def has_tissue(self, points_mm: Array) -> Array:
        return np.asarray(_at(self.tissue, points_mm) > 0.5)

    def field_hz(self, points_mm: Array) -> Array:
        return _at(self.frequency_hz, points_mm) if self.frequency_hz else np.zeros(len(points_mm))


@dataclass(frozen=True, eq=False)
class Scene:
    """What is known of the coils and the head, at points in the coordinates of a readout."""

    frame: Pose
    """From those to the patient's, in which the coils stay."""
    calibration: Calibration | None = None
    to_calibrated: Pose = field(default_factory=Pose)
    """From those to where the same tissue was during the calibration."""
    field_map: Callable[[Array], Array] | None = None
    """In Hz, in place of the calibration's."""

    def sensitivities(self, points_mm: Array) -> Array:
        if not self.calibration:
            return np.ones((1, len(points_mm)), np.complex64)
        return self.calibration.sensitivities(self.frame.apply(points_mm))

    def has_tissue(self, points_mm: Array) -> Array:
        if not self.calibration:
            return np.ones(len(points_mm), bool)
        return self.calibration.has_tissue(self.to_calibrated.apply(points_mm))

    def field_hz(self, points_mm: Array) -> Array:
        if self.field_map:
            return self.field_map(points_mm)
        if not self.calibration:
            return np.zeros(len(points_mm))
        return self.calibration.field_hz(self.to_calibrated.apply(points_mm))


def _at(volume: Volume, points_mm: Array) -> Array:
    return np.asarray(map_coordinates(volume.data, volume.indices(points_mm).T, float, 1, "nearest"))
