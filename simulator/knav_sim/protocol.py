"""Everything that the operator chooses for a simulated scan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from knav.arrays import Array
from knav_sim import trajectories
from knav_sim.coils import HELMET_MM, TISSUE_WAVE_NUMBER_PER_M, CoilArray, Layout
from knav_sim.diffusion import DiffusionProtocol
from knav_sim.effects import Effects
from knav_sim.epi import EpiProtocol
from knav_sim.geometry import make_geometry
from knav_sim.offresonance import OffResonance
from knav_sim.physio import Physio
from knav_sim.schedule import Schedule, own_schedule
from knav_sim.task import LINDQUIST, Response


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    """A scan's sequence, hardware and imperfections. The default is a navigator and a spiral every 60 ms."""

    navigator: Sequence[Array] = field(default_factory=trajectories.hemispheres)
    """The trajectory of each segment, in cycles/m. It is empty for a scan without navigators."""
    spiral: bool = True
    epi: EpiProtocol | None = None
    """A vendor's EPI, which is played in place of the spiral."""
    diffusion: DiffusionProtocol | None = None
    """A diffusion-weighted volume, which follows each navigator: as images, or through the `epi`."""
    sequence: Schedule | None = None
    """A Pulseq sequence, which is played at its own pace in place of `navigator` and `spiral`."""
    coils: int = 8
    helmet_mm: tuple[float, float, float] = HELMET_MM
    layout: Layout = "even"
    snr: float = 20.0
    """A navigator's RMS sample over the RMS of the complex noise. Infinity gives no noise."""
    tr_s: float = 0.06
    dwell_s: float = 8e-6
    navigator_geometry: Array = field(default_factory=lambda: make_geometry((17, -11, 23), (6, -9, 12)))
    slice_geometry: Array = field(default_factory=lambda: make_geometry((-45, 0, 0), (0, 22, 43)))
    responses: Sequence[Response] = LINDQUIST
    effects: Effects = field(default_factory=Effects)
    physio: Physio = field(default_factory=Physio)
    off_resonance: OffResonance | None = None
    bare: bool = False
    """Whether readouts come as from a converter: no trajectory, flags or counters, and one dwell time."""
    seed: int = 0
    paired_noise: bool = False
    """Whether an imaging readout's noise depends on the seed and its time alone, and not on what came before.

    Scans with and without navigators or feedback can then be compared on the same noise.
    """

    @cached_property
    def schedule(self) -> Schedule:
        """What the scanner plays, and when."""
        if self.sequence:
            return self.sequence
        schedule = own_schedule(self.navigator, self.spiral and not self.epi, self.dwell_s, self.tr_s)
        return self.epi.added_to(schedule) if self.epi else schedule

    def coil_array(self, tesla: float) -> CoilArray:
        wave_number_per_m = self.effects.coil_waves * TISSUE_WAVE_NUMBER_PER_M * tesla / 3
        return CoilArray(self.coils, self.helmet_mm, self.layout, wave_number_per_m)
