"""A spiral from `knav design`, with what it was designed for."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field, PositiveFloat, ValidationError

from knav.arrays import Array
from knav.errors import InputError
from knav.roi import RoiSettings
from knav_server.commands.design.files import FORMAT_VERSION

log = logging.getLogger("knav")


@dataclass(frozen=True, eq=False)
class DesignedSpiral:
    """A spiral's curve, (samples, 2) in cycles/m, and what it was designed for if that is known."""

    k_per_m: Array
    duration_s: float | None = None
    fov_mm: float | None = None
    roi: RoiSettings | None = None


class _DesignSidecar(BaseModel, allow_inf_nan=False):
    """The keys of `design.json` that the sequence takes."""

    format_version: int = Field(le=FORMAT_VERSION)
    region: str
    samples: int
    dwell_us: float = Field(ge=0.1, le=1000)
    fov_mm: tuple[PositiveFloat, PositiveFloat]
    radii_per_m: tuple[PositiveFloat, PositiveFloat]
    roi: RoiSettings | None = None


def load_designed(path: Path) -> DesignedSpiral:
    """Return the curve, with the figures of the `design.json` beside it if that describes it."""
    k, beside = _curve(path), path.with_name("design.json")
    if not beside.exists():
        log.info(
            "notice: %s has no design.json beside it, so its region, FOV and duration are not known", path
        )
        return DesignedSpiral(k)
    try:
        sidecar = _DesignSidecar.model_validate_json(beside.read_bytes())
    except OSError as error:
        raise InputError(f"{beside}: {error.strerror}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise InputError(
            f"{beside}: is not as knav design writes it ({key}{': ' * bool(key)}{fault['msg']})"
        ) from None
    reach, (longest, shortest) = np.linalg.norm(k, axis=1).max(), sidecar.radii_per_m
    if sidecar.samples != len(k) or not 0.6 * longest < reach < 1.01 * max(longest, shortest):
        log.info("notice: %s describes another spiral than %s, and is not used", beside, path.name)
        return DesignedSpiral(k)
    if sidecar.roi is None:
        log.info(
            "notice: %s names its region, %r, but does not hold it: copy it into the configuration",
            beside,
            sidecar.region,
        )
    return DesignedSpiral(k, 1e-6 * sidecar.samples * sidecar.dwell_us, max(sidecar.fov_mm), sidecar.roi)


def _curve(path: Path) -> Array:
    try:
        k = np.load(path)
        if (
            k.ndim == 2
            and k.shape[1] == 2
            and len(k) > 15
            and np.abs(k[0]).max() < 0.5
            and 0 < np.abs(np.diff(k, axis=0)).sum(axis=1).min() <= np.abs(k).max() < 1e4
        ):
            return np.asarray(k, float)
    except (OSError, ValueError, EOFError, AttributeError, TypeError) as error:
        raise InputError(f"{path}: cannot be read as a NumPy array ({error})") from None
    raise InputError(f"{path}: must be a curve from the centre of k-space, (samples, 2) in cycles/m")
