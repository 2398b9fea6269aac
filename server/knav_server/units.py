"""Trajectory units, which MRD leaves unspecified."""

from typing import Literal, get_args

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.motion.navigator import is_on_sphere
from knav.stream import Encoding

Units = Literal["cycles_per_m", "cycles_per_fov", "cycles_per_pixel", "rad_per_m", "rad_per_pixel", "auto"]
_DEFINITE: tuple[Units, ...] = get_args(Units)[:-1]
_USUAL_RADIUS_PER_M = (15, 100)
_POSSIBLE_RADIUS_PER_M = (4, 150)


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


def could_be_sphere(trajectory: Array, encoding: Encoding) -> bool:
    """Whether a trajectory, (samples, 3), lies on a sphere in any unit."""
    return any(is_on_sphere(k) for k in _readings(trajectory, encoding).values())


def choose(trajectory: Array, encoding: Encoding) -> Units:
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


def check_extent(trajectory: Array, k_per_m: Array, encoding: Encoding, units: Units) -> str | None:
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
