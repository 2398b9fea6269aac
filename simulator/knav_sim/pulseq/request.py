"""What can be asked of knav's sequence."""

from dataclasses import dataclass, field
from typing import Any, Literal

from knav.arrays import Array
from knav_sim.gradients import Limits
from knav_sim.pulseq.acoustics import ResonanceBand
from knav_sim.pulseq.blocks import Vendor

Shape = Literal["precessing", "hemispheres"]
VOLUME: dict[str, Any] = {"matrix": 26.4, "thickness_mm": 150.0, "flip_deg": 12.0, "te_s": 0.02}
"""The volume's defaults, where they are not the slice's. Its matrix reaches 55 cycles/m."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The parameters of knav's own sequence, as `knav sequence` takes them."""

    navigator: Shape = "precessing"
    """The precessing circle comes with a scout, and the hemispheres without."""
    navigator_only: bool = False
    radius_per_m: float = 40.0
    navigator_samples: int | None = None
    """The samples in each segment. This and the flip angle have a default for each shape."""
    navigator_flip_deg: float | None = None
    readout: Literal["slice", "volume"] = "slice"
    fov_mm: float = 240.0
    matrix: float = 24
    spiral: Array | None = None
    """A curve from `knav design`, in place of the round one."""
    spiral_s: float | None = None
    """The duration that the curve was designed for, with a sample at each of its points."""
    spiral_samples: int | None = None
    thickness_mm: float = 10.3
    slices: int = 1
    """The number of slices that follow one navigator, within the TR."""
    gap_mm: float = 0.0
    offset_mm: float = 0.0
    """The position of the middle of the slices along z."""
    is_interleaved: bool = True
    flip_deg: float = 15.0
    tr_s: float = 0.06
    te_s: float = 0.03
    """The echo time, to the centre of k-space."""
    b0_t: float = 3.0
    """The field strength, which sets the timing of the volume's water-selective pulse."""
    repetitions: int = 500
    dummies: int | None = None
    """The number of dummy TRs. The default is as many as the signal needs to settle."""
    limits: Limits = field(default_factory=Limits)
    vendor: Vendor = "siemens"
    timing_s: dict[str, float] | None = None
    """The rasters and dead times that replace the vendor's, by PyPulseq's names."""
    format_141: bool = False
    forbidden: tuple[ResonanceBand, ...] = ()

    @property
    def positions_mm(self) -> list[float]:
        """The position of each slice along z, by its number."""
        step_mm = self.thickness_mm + self.gap_mm
        return [self.offset_mm + step_mm * (n - (self.slices - 1) / 2) for n in range(self.slices)]

    @property
    def slice_order(self) -> list[int]:
        numbers = list(range(self.slices))
        return numbers[::2] + numbers[1::2] if self.is_interleaved else numbers

    @classmethod
    def volume(cls, **changes: Any) -> "Request":
        return cls(readout="volume", **VOLUME | changes)
