"""What the images gadget gives."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Self

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.images.timing import FrameTiming
from knav.stream import Image
from knav.volume import Volume


class Method(StrEnum):
    """Something that went into an image."""

    MAPS = auto()
    """Coil sensitivities."""
    FIELD = auto()
    """A B0 field map."""
    MULTIBAND = auto()
    """The separation of simultaneous slices."""
    REALIGNED = auto()
    """Realignment to the reference pose."""
    ALIGNED = auto()
    """Aligned SENSE, with each line's pose in the model. Only a whole series is marked with it."""
    EXTERNAL_POSES = auto()
    """The poses of `images.poses_file`, in place of the navigators'."""
    RECEIVER_FAULT = auto()
    """Readouts during which a coil failed or clipped."""
    SCANNER = auto()
    """The scanner's reconstruction, in place of knav's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesLayout:
    """The grid and the counters that the volumes of one series share."""

    number: int
    """It counts from 0, in the order in which the scan's series began."""
    shape: tuple[int, int, int]
    affine: Array
    """The 4 × 4 map from voxel indices to patient coordinates, with the head in its reference pose."""
    axes: Pose
    """The first slice's geometry, whose rotation has the read, phase and slice directions."""
    thickness_mm: float
    """The thickness of each plane, which may be less than their spacing."""
    slices: list[int]
    """The `idx.slice` of each plane. A slab has one."""
    counters: dict[str, int]
    """What sets it apart from other series. `user_N` is the Nth of `user_counters`."""
    user_counters: tuple[int, ...] = ()
    """Which of `idx.user` vary in the scan."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MotionCorrection:
    """What the poses did to a 3-D Cartesian image. Its arrays by line are in the order of acquisition."""

    uncorrected: Array
    """The magnitudes without the poses: float32, on the same grid and in the same units."""
    is_applied: bool
    """False if the head was still, or the poses fit the data no better than none. The images then agree."""
    steps: Array
    """Each line's place along the two phase-encoded axes, in cycles/FOV, (lines, 2)."""
    displacement_mm: Array
    """How far the head's surface was from where it was at the centre of k-space, (lines,)."""
    weights: Array
    """Each line's weight, from 0 to 1. It is low where the pose is in doubt."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesVolume(Image):
    """All slices of one time point as one `Image`. A slice that was lost or damaged is NaN.

    As an `Image` it is a slab with the slices' spacing, at the time of its earliest slice. If the slices are
    stacked askew, only `layout.affine` places them exactly.
    """

    layout: SeriesLayout
    times_s: Array
    """The time of the centre of k-space for each of `layout.slices`, or NaN for one that did not come."""
    scan_counter: int = 0
    """That of its last readout."""
    methods: frozenset[Method] = frozenset()
    """How it was made."""
    timing: FrameTiming | None = None
    """That of its first slice, up to the end of its last; None if it did not come."""
    regions: dict[str, Array] = field(default_factory=dict)
    """The flat indices of each region's voxels, in C order. Only a series' first volume has them."""
    correction: MotionCorrection | None = None
    """Only a slab of Cartesian lines that came with poses has one."""

    @classmethod
    def of(
        cls,
        layout: SeriesLayout,
        data: Array,
        times_s: Array,
        repetition: int,
        *,
        average: int = 0,
        scan_counter: int = 0,
        methods: frozenset[Method] = frozenset(),
        timing: FrameTiming | None = None,
    ) -> Self:
        """A volume whose geometry and counters follow from its layout."""
        grid, start_s = Volume(data, layout.affine), float(np.fmin.reduce(times_s))
        read_mm, phase_mm, slice_mm = (grid.voxel_mm * data.shape).tolist()
        counters = {name: layout.counters.get(name, 0) for name in ("contrast", "phase", "set")}
        counters |= {"average": average, "repetition": repetition} | {f"user_{n}": 0 for n in range(8)}
        for place, number in enumerate(layout.user_counters):
            counters[f"user_{number}"] = layout.counters.get(f"user_{place}", 0)
        return cls(
            data=data,
            frame=Pose(layout.axes.rotation, grid.positions_mm((np.array(data.shape) - 1) / 2)),
            fov_mm=(read_mm, phase_mm, slice_mm),
            time_s=None if np.isnan(start_s) else start_s,
            index=scan_counter,
            series=layout.number,
            counters=counters,
            layout=layout,
            times_s=times_s,
            scan_counter=scan_counter,
            methods=methods,
            timing=timing,
        )

    @property
    def repetition(self) -> int:
        """Its `idx.repetition`."""
        return self.counters["repetition"]

    @property
    def volume(self) -> Volume:
        """Its magnitudes with their place in the scanner."""
        return Volume(self.data, self.layout.affine)
