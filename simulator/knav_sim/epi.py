"""The schedule of a vendor's multi-slice gradient-echo EPI: which slices each echo train reads, and when.

Slices are interleaved, and each train begins with three phase-correction echoes. Echoes are sampled twice
as densely as the matrix needs, and on the gradient's ramps.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.events import AdcEvent
from knav_sim.geometry import make_geometry
from knav_sim.schedule import Schedule

RAMP_US, FLAT_TOP_US, ADC_DELAY_US = 130, 260, 20
ECHO_SPACING_US = 2 * RAMP_US + FLAT_TOP_US
PHASE_CORRECTION_ECHOES = 3
_NAVIGATOR_S, _EXCITATION_S = 0.03, 0.004
_REFERENCE_LINES = 24


def echo_time_s(echo: int) -> float:
    """Return the time from a train's excitation to the centre of an echo, counted from 0."""
    return _EXCITATION_S + (echo + 0.5) * 1e-6 * ECHO_SPACING_US


@dataclass(eq=False, kw_only=True)
class EchoTrain(AdcEvent):
    """One excitation, at `start_s`, and its echoes. The even echoes, counted from 0, are read in reverse.

    `k_per_m` has a row for the centre of each echo.
    """

    offsets_mm: tuple[float, ...]
    """Where each excited slice lies from the middle of the stack. The first is the one that is stated."""
    lines: tuple[int, ...]
    """The phase-encoding counter of each echo."""
    is_reference: bool = False
    """Whether it belongs to the reference scan for parallel imaging."""
    ends_volume: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class EpiProtocol:
    """The settings of the EPI. The image's SNR is five times `Protocol.snr`."""

    matrix: int = 64
    slices: int = 36
    acceleration: int = 1
    """The in-plane acceleration. Above 1, an EPI reference scan of each slice comes first."""
    fov_mm: float = 224.0
    thickness_mm: float = 3.5
    stack: Array = field(default_factory=lambda: make_geometry((-8, 0, 0), (2, 3, 22)))
    """The geometry of the middle of the stack."""
    gradient_delay_us: float = 2.0
    odd_phase: float = 0.3
    """The phase of the reversed echoes, in radians. With the gradient delay, it makes the Nyquist ghost."""
    decay_s: float = 0.06
    """T2*."""

    @property
    def lines(self) -> range:
        """The lines that an imaging train reads, which include the central one."""
        return range(self.matrix // 2 % self.acceleration, self.matrix, self.acceleration)

    @property
    def dwell_us(self) -> float:
        return (ECHO_SPACING_US - 2 * ADC_DELAY_US) / (2 * self.matrix)

    def offset_mm(self, index: int) -> float:
        """Return where a slice lies from the middle of the stack."""
        return (index - (self.slices - 1) / 2) * self.thickness_mm

    def added_to(self, navigators: Schedule) -> Schedule:
        """Return a schedule of one repetition with a volume after its navigator, evenly filling the TR."""
        step_s = (navigators.period_s - _NAVIGATOR_S) / self.slices
        train_s = _EXCITATION_S + (PHASE_CORRECTION_ECHOES + len(self.lines)) * 1e-6 * ECHO_SPACING_US
        if train_s > step_s:
            least_ms = math.ceil(1000 * (self.slices * train_s + _NAVIGATOR_S))
            raise InputError(f"{self.slices} slices of this EPI need a TR of {least_ms} ms or more")
        order = [*range(0, self.slices, 2), *range(1, self.slices, 2)]
        volume = [self._train(index, self.lines, _NAVIGATOR_S + n * step_s) for n, index in enumerate(order)]
        volume[-1].ends_volume = True
        centre, half = self.matrix // 2, min(_REFERENCE_LINES, self.matrix) // 2
        reference = [
            replace(self._train(index, range(centre - half, centre + half), 0.0), is_reference=True)
            for index in range(self.slices if self.acceleration > 1 else 0)
        ]
        return replace(navigators, repetitions=[[*navigators.repetitions[0], *volume]], reference=reference)

    def _train(self, index: int, lines: range, start_s: float) -> EchoTrain:
        counters = (*[self.matrix // 2] * PHASE_CORRECTION_ECHOES, *lines)
        k_per_m = np.outer(np.subtract(counters, self.matrix // 2), [0, 1000 / self.fov_mm, 0])
        return EchoTrain(
            "imaging",
            k_per_m,
            1e-6 * self.dwell_us,
            start_s,
            slice=index,
            offsets_mm=(self.offset_mm(index),),
            lines=counters,
        )
