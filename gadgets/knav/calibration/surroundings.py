"""What a scan has shown of the coils, the field and the gradients, for the filters of one frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from knav.acquisition.noise import NoiseModel
from knav.arrays import Array
from knav.calibration.autocalibration import CalibrationLines, autocalibrate
from knav.calibration.calibration import Calibration, Scene
from knav.calibration.scouted import from_scout
from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import Encoding, GradientDelays, Readout, Result, ScoutResult
from knav.volume import Volume

if TYPE_CHECKING:
    from knav.roi.settings import RoiSettings

_MIN_COVERAGE = 0.75
"""A trajectory that covers less of its band is undersampled. Chosen: partial Fourier covers more."""


@dataclass(frozen=True, eq=False)
class Surroundings:
    is_slab: bool
    has_poses: bool
    field_hz: Volume | None = None
    """With the head in its reference pose; NaN where there is no tissue."""
    calibration: Calibration | None = None
    """Only if the filters are to use it."""
    to_calibrated: Pose = field(default_factory=Pose)
    """From the reference pose to the head's during the calibration."""
    delay_s: float = 0.0
    density: Volume | None = None
    """The scout's."""

    def scene(self, frame: Pose, head: Pose) -> Scene:
        """For a readout in this frame, with the head in this pose."""
        to_reference, given = head.inverse() @ frame, self.field_hz
        if not given or (self.calibration and self.calibration.frequency_hz):
            return Scene(frame, self.calibration, self.to_calibrated @ to_reference)
        return Scene(
            frame,
            self.calibration,
            self.to_calibrated @ to_reference,
            lambda points_mm: _without_gaps(given, to_reference.apply(points_mm)),
        )


class Survey:
    """Collects them as the scan goes."""

    def __init__(self, settings: RoiSettings, field_hz: Volume | None, *, any_centre: bool = False) -> None:
        """`any_centre`: whether an undersampled slice that is not in lines may give its own maps."""
        self.noise, self._lines, self._any_centre = NoiseModel(), CalibrationLines(), any_centre
        self._own: dict[tuple[int, int, int], Calibration] = {}
        self._settings, self._field_hz = settings, field_hz
        self._uses_scouts_field = settings.scout_field and not settings.field_map
        self._scout: ScoutResult | None = None
        self._delays: GradientDelays | None = None

    def watch(self, readout: Readout) -> None:
        if readout.role == "noise":
            self.noise.add(readout.data)
        else:
            self._lines.add(readout)

    def take(self, result: Result) -> None:
        if isinstance(result, ScoutResult):
            self._scout = result
            self._field_hz = result.frequency_hz if self._uses_scouts_field else self._field_hz
        elif isinstance(result, GradientDelays):
            self._delays = result

    @property
    def scouted_to_reference(self) -> Pose:
        if not self._scout:
            return Pose()
        matrix = self._scout.density.affine @ np.linalg.inv(self._scout.head.density.affine)
        return Pose(matrix[:3, :3], matrix[:3, 3])

    def of(self, readouts: Sequence[Readout], encoding: Encoding, *, has_poses: bool) -> Surroundings:
        is_slab, per_coil = any(each.k_per_m.shape[1] == 3 for each in readouts), self._settings.per_coil
        wants_maps = (is_slab or _is_undersampled(readouts, encoding)) if per_coil is None else per_coil
        calibration = self._calibration(readouts) if wants_maps else None
        if wants_maps and not calibration:
            calibration = self._autocalibration(readouts, encoding, is_slab=is_slab)
        if per_coil and not calibration:
            raise InputError("roi.per_coil needs coil maps, and the scan gave none before its first frame")
        delay_s = self._scout.head.delay_s if self._scout else 0.0
        return Surroundings(
            is_slab,
            has_poses or bool(self._scout),
            self._field_hz,
            calibration,
            self.scouted_to_reference.inverse(),
            self._delays.in_plane_s(readouts[0].frame) if self._delays else delay_s,
            self._scout.density if self._scout else None,
        )

    def _calibration(self, readouts: Sequence[Readout]) -> Calibration | None:
        if not self._scout or self._scout.head.combination.shape[1] != len(readouts[0].data):
            return None
        calibration = from_scout(self._scout.head)
        return calibration if self._uses_scouts_field else replace(calibration, frequency_hz=None)

    def _autocalibration(
        self, readouts: Sequence[Readout], encoding: Encoding, *, is_slab: bool
    ) -> Calibration | None:
        first = readouts[0]
        if encoding.has_lines:
            is_wanted = _is_undersampled(readouts, encoding)
        else:
            is_wanted = self._lines.has(first) or (
                self._any_centre and (encoding.acceleration > 1 or not is_slab)
            )
        key = first.encoding, first.slice, len(first.data)
        if (is_wanted or self._settings.per_coil) and key not in self._own:
            whitening = self.noise.whitening(len(first.data))
            if calibration := autocalibrate(self._lines.of(readouts), encoding, whitening):
                self._own[key] = calibration
        return self._own.get(key)


def _is_undersampled(readouts: Sequence[Readout], encoding: Encoding) -> bool:
    """A fully sampled trajectory is as long, in cycles per FOV, as the area that it covers."""
    if encoding.has_lines and encoding.fov_mm:
        places = np.array([each.k_per_m[0, 1:] for each in readouts])
        steps = np.rint(places * encoding.fov_mm[1 : 1 + places.shape[1]] / 1000)
        # Elliptical scanning leaves out the corners, and a frame may have lost a line.
        return bool(len(steps) < (0.7 if places.shape[1] > 1 else 0.95) * (np.ptp(steps, axis=0) + 1).prod())
    if encoding.acceleration > 1 or not encoding.fov_mm:
        return encoding.acceleration > 1
    paths = [each.k_per_m * encoding.fov_mm[:2] / 1000 for each in readouts]
    length = sum(np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths)
    return bool(length < _MIN_COVERAGE * np.pi * np.abs(np.vstack(paths)).max(axis=0).prod())


def _without_gaps(field_hz: Volume, points_mm: Array) -> Array:
    """Where the map has no tissue, the nearest of the points that has some stands in."""
    values = map_coordinates(field_hz.data, field_hz.indices(points_mm).T, float, 1, "nearest")
    if not (known := np.isfinite(values)).any():
        return np.zeros(len(values))
    return np.asarray(values[known][KDTree(points_mm[known]).query(points_mm)[1]])
