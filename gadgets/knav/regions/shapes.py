"""Regions as the configuration describes them."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator, model_validator

from knav.arrays import Array
from knav.errors import InputError
from knav.settings import FileName, Settings
from knav.volume import Volume

Space = Literal["scanner", "anatomy", "template"]
_Point = Annotated[list[float], Field(min_length=3, max_length=3)]
_MAX_LABELS = 1000
"""A volume with more values is taken to be no label map. This is heuristic."""
# By the key that makes a shape: its name, and the other keys that it takes.
_SHAPES = {
    "radius_mm": ("a disc", {"center_mm"}),
    "radii_mm": ("an ellipse", {"center_mm", "angle_deg"}),
    "vertices_mm": ("a polygon", set()),
    "mask": ("a mask", {"labels", "each_label", "threshold", "weighted", "signed"}),
}


def column_name(name: str) -> str:
    """Raises ValueError if it cannot head a column of a table."""
    if not name.strip() or re.search(r'[\x00-\x1f\x85\u2028\u2029"]', name):
        raise ValueError("must be some text without tabs, line breaks or double quotes")
    if name in ("scan_counter", "time_s", "slice"):
        raise ValueError(f"cannot be {name!r}, which roi.tsv uses")
    return name


class Region(Settings):
    """One `[[roi.regions]]` table: a disc, an ellipse, a polygon or a mask.

    Without a `space`, points are patient coordinates (LPS, mm), with the head in its reference pose, and all
    shapes but a mask are projected onto each slice.
    """

    name: str
    """The key of its values in the results, and the head of its columns."""
    center_mm: list[float] | None = Field(default=None, min_length=3, max_length=3)
    """The centre of a disc or an ellipse, in mm."""
    radius_mm: PositiveFloat | None = None
    """The radius of a disc, in mm. On a 3-D readout or on summed slices it gives a ball."""
    radii_mm: list[PositiveFloat] | None = Field(default=None, min_length=2, max_length=2)
    """The two semi-axes of an ellipse, in mm."""
    angle_deg: float | None = None
    """The angle of an ellipse's first semi-axis, in degrees from read toward phase; by default 0."""
    vertices_mm: list[_Point] | None = Field(default=None, min_length=3)
    """The corners of a polygon, in mm: three or more points."""
    mask: FileName | None = None
    """A NIfTI or MGZ file (for `RoiGadget`, a key of `volumes`), whose non-zero voxels belong. One with
    several values needs one of the next five keys."""
    labels: list[int] | None = Field(default=None, min_length=1)
    """The values of `mask` that make up the region."""
    each_label: bool | None = None
    """Whether each label of `mask` becomes a region of its own, named `NAME_LABEL`."""
    threshold: PositiveFloat | None = None
    """The least value of `mask` that belongs to the region."""
    weighted: bool | None = None
    """Whether the values of `mask` are weights, as in a probabilistic atlas."""
    signed: bool | None = None
    """Whether they are weights of both signs, which make the regions `NAME_positive` and `NAME_negative`."""
    slice: NonNegativeInt | None = None
    """The one `idx.slice` that it is limited to; on others it is NaN."""
    slices: list[NonNegativeInt] | None = Field(default=None, min_length=1)
    """A list of slices, in place of `slice`."""
    space: Space | None = None
    """The space of its points and mask, which makes a disc a ball. Only the scanner's points are LPS."""
    anywhere: bool | None = None
    """Whether it may be projected from far off the slice, and lie outside the head."""

    _heads_a_column = field_validator("name")(column_name)

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = {key for key, value in self if value is not None} - {
            "name",
            "slice",
            "slices",
            "space",
            "anywhere",
        }
        shapes = [key for key in _SHAPES if key in given]
        if len(shapes) != 1:
            choices = ", ".join(f"{key} ({name})" for key, (name, _) in _SHAPES.items())
            raise ValueError(f"needs exactly one of {choices}")
        name, takes = _SHAPES[shapes[0]]
        if stray := given - takes - set(shapes):
            raise ValueError(f"is {name}, which takes no {min(stray)}")
        if "center_mm" in takes - given:
            raise ValueError(f"is {name}, and its center_mm is missing")
        if self.threshold and (self.labels or self.each_label):
            raise ValueError("takes a threshold or labels, not both")
        if self.has_weights and (self.labels or self.each_label):
            raise ValueError("takes the values of its mask as weights or as labels, not both")
        if self.labels and 0 in self.labels:
            raise ValueError("cannot have the label 0, which is the background")
        if self.slice is not None and self.slices:
            raise ValueError("takes slice or slices, not both")
        return self

    @property
    def only_on(self) -> list[int]:
        """The slices that it is limited to; none if it is not."""
        return self.slices or ([] if self.slice is None else [self.slice])

    @property
    def has_weights(self) -> bool:
        """Whether the values of its mask are weights."""
        return bool(self.weighted or self.signed)

    def bounding_ball(self) -> tuple[Array, float]:
        """The centre and radius of the ball around a shape that is no mask."""
        corners = np.atleast_2d(self.vertices_mm or self.center_mm or [])
        centre = corners.mean(axis=0)
        reach_mm = np.linalg.norm(corners - centre, axis=1).max()
        return centre, float(max(self.radius_mm or 0, *(self.radii_mm or ()), reach_mm))

    def weights(self, values: Array) -> Array:
        """What values of its mask weigh: 0 where they do not belong."""
        return np.asarray(self.holds(values) * (np.abs(values, dtype=float) if self.has_weights else 1.0))

    def holds(self, values: Array) -> Array:
        """Which values of its mask belong to it."""
        if self.labels:
            return np.isin(values, self.labels)
        if self.threshold:
            return np.asarray(values >= self.threshold)
        return np.asarray(values > 0 if self.has_weights else values != 0)


class _NegativePart(Region):
    def holds(self, values: Array) -> Array:
        return super().holds(-values.astype(float))


def signed_parts(name: str) -> tuple[str, str]:
    """The names of the two regions that a signed mask makes."""
    return f"{name}_positive", f"{name}_negative"


def expand(regions: Sequence[Region], volumes: Mapping[str, Volume]) -> list[Region]:
    """One region for each value: masks are checked, and label maps and signed maps are split."""
    found: list[Region] = []
    present: dict[str, Array] = {}
    for region in regions:
        if region.mask is None:
            found.append(region)
            continue
        if region.mask not in volumes:
            raise InputError(f"region {region.name!r}: no volume is named {region.mask!r}")
        if region.mask not in present:
            data = volumes[region.mask].data
            present[region.mask] = np.unique(data[data != 0])
        _check(region, values := present[region.mask])
        if region.each_label:
            found += [
                region.model_copy(update={"name": f"{region.name}_{label}", "labels": [label]})
                for label in region.labels or values.astype(int).tolist()
            ]
        elif region.signed:
            for kind, name in zip((Region, _NegativePart), signed_parts(region.name), strict=True):
                found.append(kind.model_construct(region.model_fields_set, **dict(region) | {"name": name}))
        else:
            found.append(region)
    names: set[str] = set()
    for region in found:
        if region.name in names:
            raise InputError(f"roi.regions holds two regions named {region.name!r}")
        names.add(region.name)
    return found


def _check(region: Region, values: Array) -> None:
    """Check a region against the distinct values of its mask, other than zero."""
    start = f"region {region.name!r}: {region.mask}"
    if not len(values):
        raise InputError(f"{start} is empty: every voxel is zero")
    held = f"{len(values)} value(s) from {values[0]:g} to {values[-1]:g}"
    if region.labels or region.each_label:
        if np.any(values % 1) or (not region.labels and len(values) > _MAX_LABELS):
            raise InputError(f"{start} holds {held}, so it is no label map; set a threshold instead")
        if missing := sorted(set(region.labels or ()) - set(values.tolist())):
            raise InputError(f"{start} has no voxel of label {missing[0]}; it holds {held}")
    elif region.signed:
        if min(-float(values[0]), values[-1]) < (region.threshold or np.finfo(float).tiny):
            beyond = " that reach the threshold" * bool(region.threshold)
            raise InputError(
                f"{start} lacks weights of both signs{beyond}: it holds {held}; for positive ones alone, "
                "set weighted in place of signed"
            )
    elif region.threshold:
        if values[-1] < region.threshold:
            raise InputError(f"{start} has no voxel that reaches the threshold; it holds {held}")
    elif region.weighted:
        if values[0] < 0:
            raise InputError(f"{start} holds {held}; for negative weights set signed, or else a threshold")
    elif len(values) > 1:
        raise InputError(
            f"{start} holds {held}; choose among them with labels, each_label or threshold, or set weighted"
        )
