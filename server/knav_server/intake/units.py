"""Trajectory units, which MRD leaves unspecified."""

from collections.abc import Callable
from typing import get_args

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.motion.navigator import is_on_sphere
from knav.stream import Encoding, Header
from knav_server.config.tables import InputSettings, Units

_DEFINITE: tuple[Units, ...] = get_args(Units)[:-1]
_USUAL_RADIUS_PER_M = (15, 100)
_POSSIBLE_RADIUS_PER_M = (4, 150)


class UnitResolver:
    """Settles the unit of each encoding space at its first trajectory, and converts to cycles/m."""

    def __init__(self, header: Header, settings: InputSettings, notify: Callable[[str], None]) -> None:
        self._header, self._settings, self._notify = header, settings, notify
        self._factors: dict[tuple[int, int], Array] = {}
        """The factors to cycles/m, by encoding space and number of columns."""
        self._imaging_units: dict[int, Units] = {}

    def settled(self, index: int, columns: int) -> Array | None:
        """The factor for each column, once a trajectory has settled it."""
        return self._factors.get((index, columns))

    def stated(self, index: int) -> Array | None:
        """The factor for three columns, if the configuration names the unit."""
        unit = self._settings.trajectory_units
        return None if unit == "auto" else to_cycles_per_m(unit, self._header.encoding(index), 3)

    def of_calibration(self, trajectory: Array, index: int) -> Array | None:
        """Convert a calibration line to cycles/m, or return None while the unit is still to be guessed.

        It keeps to the centre of k-space, and so cannot settle a unit.
        """
        encoding, unit = self._header.encoding(index), self._settings.trajectory_units
        columns = min(trajectory.shape[1], 3 if encoding.matrix and encoding.matrix[2] > 1 else 2)
        factor = self.settled(index, columns) if unit == "auto" else to_cycles_per_m(unit, encoding, columns)
        is_usable = trajectory[:, :2].any() and np.isfinite(trajectory).all()
        return np.asarray(trajectory[:, :columns] * factor) if is_usable and factor is not None else None

    def of_scout(self, trajectory: Array, index: int) -> Array | None:
        """Convert a scout's line to cycles/m. One line says little of its extent, so no unit is guessed."""
        unit = self._settings.trajectory_units
        factor = self.stated(index)
        if factor is not None and 20 < np.abs(trajectory[:, 2]).max() * factor[2] < 130:
            return np.asarray(_finite(trajectory) * factor)
        self._notify(
            f'readouts that look like a scout are skipped: with input.trajectory_units = "{unit}" they do '
            "not reach a known 20 to 130 cycles/m along z"
        )
        return None

    def of_navigator(self, trajectory: Array, index: int) -> Array | None:
        """Convert a navigator to cycles/m, or return None if it does not lie on a sphere."""
        # Only a sphere may settle the units: an EPI phase navigator can come first.
        settled = (index, 3) in self._factors
        if not settled and not _could_be_sphere(_finite(trajectory), self._header.encoding(index)):
            return None
        k_per_m = self.in_cycles_per_m(trajectory, index)
        return k_per_m if is_on_sphere(k_per_m) else None

    def of_volume(self, trajectory: Array, index: int) -> Array:
        """An imaging readout with kz, whose unit is that of its first two columns.

        A line along z through the middle of k-space has too little in those to settle it.
        """
        reach = np.abs(trajectory).max(axis=0)
        if not reach[:2].max() < 0.2 * reach[2] or self.of_volumes(index) is None:
            self.in_cycles_per_m(trajectory[:, :2], index)
        if (factor := self.of_volumes(index)) is None:
            raise InputError(
                f"the unit of kz needs the depth of encoding space {index}, which the header lacks"
            )
        return np.asarray(_finite(trajectory) * factor)

    def of_volumes(self, index: int) -> Array | None:
        """The factor for three columns, once an imaging readout has settled it."""
        if index not in self._imaging_units:
            return self.stated(index)
        return to_cycles_per_m(self._imaging_units[index], self._header.encoding(index), 3)

    def in_cycles_per_m(self, trajectory: Array, index: int) -> Array:
        key = (index, trajectory.shape[1])
        _finite(trajectory)
        if key not in self._factors:
            self._factors[key] = self._settle(trajectory, index)
        return np.asarray(trajectory * self._factors[key])

    def _settle(self, trajectory: Array, index: int) -> Array:
        encoding, unit = self._header.encoding(index), self._settings.trajectory_units
        what = "navigator" if trajectory.shape[1] == 3 else "imaging"
        if encoding.fov_mm and min(encoding.fov_mm[:2]) < 2 and (what == "imaging" or "_per_m" not in unit):
            raise InputError(
                f"the header's field of view is {encoding.fov_mm[0]:.4g} × {encoding.fov_mm[1]:.4g} mm; "
                "it may be in metres: set input.fov_mm"
            )
        if unit == "auto":
            unit = _choose(trajectory, encoding)
            self._notify(f'input.trajectory_units = "auto" chose {unit} for the {what} trajectory')
        elif "trajectory_units" not in self._settings.model_fields_set:
            self._notify(f"input.trajectory_units is not set: trajectories are read as {unit}")
        factor = to_cycles_per_m(unit, encoding, trajectory.shape[1])
        if factor is None:
            raise InputError(
                f'input.trajectory_units = "{unit}" needs the field of view and matrix of encoding space '
                f"{index}, which the header lacks"
            )
        if doubt := _check_extent(trajectory, trajectory * factor, encoding, unit):
            self._notify(doubt)
        if what == "imaging":
            self._imaging_units[index] = unit
        return factor


def to_cycles_per_m(units: Units, encoding: Encoding, dimensions: int) -> Array | None:
    """The factor for each axis; None if the header lacks what it takes."""
    factor = np.full(dimensions, 1 / (2 * np.pi) if units.startswith("rad") else 1.0)
    if units.endswith("_per_m"):
        return factor
    if encoding.fov_mm is None or not all(encoding.fov_mm[:dimensions]):
        return None
    factor *= 1000 / np.array(encoding.fov_mm[:dimensions])
    if units.endswith("_per_fov"):
        return factor
    return None if encoding.matrix is None else factor * encoding.matrix[:dimensions]


def _could_be_sphere(trajectory: Array, encoding: Encoding) -> bool:
    """Whether a trajectory, (samples, 3), lies on a sphere in any unit."""
    return any(is_on_sphere(k) for k in _readings(trajectory, encoding).values())


def _choose(trajectory: Array, encoding: Encoding) -> Units:
    """The one plausible unit of a navigator (3 columns) or imaging readout (2), for `auto`."""
    readings = _readings(trajectory, encoding)
    reach = {units: _reach(k, encoding) for units, k in readings.items()}
    if trajectory.shape[1] == 3:
        low, high = _USUAL_RADIUS_PER_M
        fitting = [units for units, k in readings.items() if is_on_sphere(k) and low <= _radius(k) <= high]
        fitting = [units for units in fitting if not reach[units] > 1.2] or fitting
    else:
        fitting = [units for units in readings if 0.6 <= reach[units] <= 1.2]
        fitting = fitting or [units for units in readings if 0.3 <= reach[units] < 0.6]
    if fitting and all(np.allclose(readings[units], readings[fitting[0]]) for units in fitting):
        return fitting[0]
    cause = (
        f"it could be in {' or '.join(fitting)}" if fitting else "no unit fits the header's FOV and matrix"
    )
    raise InputError(
        f'input.trajectory_units = "auto" cannot decide: a readout reaches {np.abs(trajectory).max():.4g}, '
        f"and {cause}; name the unit"
    )


def _check_extent(trajectory: Array, k_per_m: Array, encoding: Encoding, units: Units) -> str | None:
    """Refuse a trajectory that cannot be in the stated unit; return a doubt if it only looks odd."""
    read_as = f'with input.trajectory_units = "{units}"'
    if k_per_m.shape[1] == 3:
        low, high = _POSSIBLE_RADIUS_PER_M
        if not low <= _radius(k_per_m) <= high:
            raise InputError(
                f"{read_as} a navigator's radius is {_radius(k_per_m):.4g} cycles/m, "
                f"but a head can be tracked only from {low} to {high}; check the unit"
            )
        return None
    if encoding.fov_mm and np.abs(k_per_m * encoding.fov_mm[:2]).max() < 1000:
        raise InputError(
            f"{read_as} an imaging readout stays within one cycle per field of view "
            f"({np.abs(k_per_m).max():.4g} cycles/m), which resolves nothing; check the unit, and that traj "
            "holds k-space positions and not gradients"
        )
    reach = _reach(k_per_m, encoding)
    if reach < 0.3 or reach > 1.5:
        readings = _readings(trajectory, encoding)
        hint = "".join(f" ({u} would fit)" for u, k in readings.items() if 0.85 < _reach(k, encoding) < 1.15)
        doubt = f"an imaging readout reaches {reach:.2g} times the header's matrix; check the unit"
        return f"{read_as} {doubt}{hint}"
    return None


def _readings(trajectory: Array, encoding: Encoding) -> dict[Units, Array]:
    factors = {units: to_cycles_per_m(units, encoding, trajectory.shape[1]) for units in _DEFINITE}
    return {units: trajectory * factor for units, factor in factors.items() if factor is not None}


def _radius(k_per_m: Array) -> float:
    return float(np.linalg.norm(k_per_m, axis=1).mean())


def _reach(k_per_m: Array, encoding: Encoding) -> float:
    """How far a trajectory goes in the plane, 1 being the edge of the header's matrix; NaN if unknown."""
    per_pixel = to_cycles_per_m("cycles_per_pixel", encoding, 2)
    return np.nan if per_pixel is None else 2 * float(np.abs(k_per_m[:, :2] / per_pixel).max())


def _finite(trajectory: Array) -> Array:
    if not np.isfinite(trajectory).all():
        raise InputError("its trajectory holds NaN or infinity")
    return trajectory
