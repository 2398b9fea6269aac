"""What a real scanner and a real person add. Everything is off by default."""

from dataclasses import dataclass, fields, replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError

_EDDY_S = 2e-4


@dataclass(frozen=True, kw_only=True)
class Effects:
    """The size of each imperfection, by the names that `--effect` takes."""

    noise_correlation: float = 0.0
    """The correlation of the noise in neighbouring coils."""
    decay_per_s: float = 0.0
    """The decay rate, 1 / T2*."""
    frequency_hz: float = 0.0
    """The standard deviation of the frequency from shot to shot."""
    drift_hz_per_min: float = 0.0
    """The drift of the frequency."""
    breathing_hz: float = 0.0
    """The amplitude of breathing in the frequency, at 15 breaths a minute."""
    pulse: float = 0.0
    """The relative amplitude of the heartbeat in a slice's signal, at 67 beats a minute."""
    breathing: float = 0.0
    """The relative amplitude of breathing in a slice's signal."""
    gain: float = 0.0
    """The relative standard deviation of the navigator's gain from shot to shot."""
    phase_deg: float = 0.0
    """The standard deviation of the navigator's phase from shot to shot."""
    settling_s: float = 0.0
    """The time constant of the approach to steady state."""
    delay_x_us: float = 0.0
    """The delay of the scanner's x gradient."""
    delay_y_us: float = 0.0
    """The delay of its y gradient."""
    delay_z_us: float = 0.0
    """The delay of its z gradient."""
    neck_share: float = 0.0
    """The lowest share of the signal, which does not move with the head."""
    neck_follows: float = 0.0
    """The share of the head's motion that the neck makes."""
    fat: float = 0.0
    """The share of the scalp's signal that is fat."""
    jaw_deg: float = 0.0
    """How far the mouth opens, every 5 s."""
    neck_mm: float = 0.0
    """The length below the brain over which neck and face bend."""
    fat_peaks: float = 0.0
    """If 1, fat has six peaks and not one."""
    coil_waves: float = 0.0
    """The receive fields' wave number, as a share of that of tissue. At 0 they are quasi-static."""
    coil_loading_per_mm: float = 0.0
    """The change of a coil's complex gain as the head moves toward it, as a share."""
    gradient_bend: float = 0.0
    """The share by which the gradients' fields fall short, 100 mm from the isocentre."""
    flip_falloff: float = 0.0
    """The share by which the flip angle falls, 100 mm from the isocentre."""
    scout_nod_deg: float = 0.0
    """The head nods by this much halfway through the scout, into its first pose."""
    within_shot: float = 0.0
    """The share of the move to the next repetition's pose that is made during the navigator."""
    spikes: float = 0.0
    """The probability of a spike in each readout."""
    lost_readouts: float = 0.0
    """The probability that a readout is lost."""
    lost_feedback: float = 0.0
    """The probability that a pose is lost."""
    eddy_b0_mm: float = 0.0
    """The uniform field of eddy currents, in µT for each mT/m of a gradient's step. It decays in 0.2 ms."""
    gradient_gain: float = 0.0
    """The share by which all gradients are too strong."""
    dead_coils: float = 0.0
    """The number of coils that give only noise."""
    coil_noise: float = 0.0
    """The last coil's extra noise, as a multiple of its own."""
    clipping: float = 0.0
    """The share of a navigator's peak that the receiver cuts off."""
    vibration_mm: float = 0.0
    """The RMS shift of the field of view from shot to shot."""
    drift_mm_per_min: float = 0.0
    """A drift of the field of view that the header does not show."""
    fov_unshifted: float = 0.0
    """The share of the field of view's offset from the isocentre that is not played."""
    axes_swapped: float = 0.0
    """If 1, the sequence's x is played along the phase direction, and y against the read direction."""
    conjugate: float = 0.0
    """If 1, the samples are conjugated."""
    feedback_reversed: float = 0.0
    """If 1, the scanner plays the inverse of each pose."""

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"the effect {name} must be from {low} to {high}, not {getattr(self, name)}")
        if self.fat_peaks not in (0, 1):
            raise InputError(f"the effect fat_peaks is 0 for one peak or 1 for six, not {self.fat_peaks}")
        for name in ("axes_swapped", "conjugate", "feedback_reversed"):
            if getattr(self, name) not in (0, 1):
                raise InputError(f"the effect {name} is 0 or 1, not {getattr(self, name)}")

    def offset_hz(self, time_s: float, chest: float, random: np.random.Generator) -> float:
        slow = self.drift_hz_per_min * time_s / 60 + self.breathing_hz * chest
        return float(slow + self.frequency_hz * random.normal())

    def shot_gain(self, random: np.random.Generator) -> complex:
        return complex(
            np.exp(self.gain * random.normal() + 1j * np.radians(self.phase_deg) * random.normal())
        )

    def unsettled(self, time_s: float) -> float:
        """Return the size of the transient, from 1 at the first excitation to 0 in the steady state."""
        return float(np.exp(-time_s / self.settling_s)) if self.settling_s else 0.0

    def delayed(self, k: Array, axes: Array, dwell_s: float) -> Array:
        """Return what is really played for a trajectory along the columns of `axes`, in the same columns."""
        delays_s = 1e-6 * np.array([self.delay_x_us, self.delay_y_us, self.delay_z_us])
        k = k * (1 + self.gradient_gain) if self.gradient_gain else k
        if not delays_s.any():
            return k
        axes = axes[:, : k.shape[1]]
        return np.asarray(k - (np.gradient(k @ axes.T, dwell_s, axis=0) * delays_s) @ axes)

    def eddy_cycles(self, k_per_m: Array, axes: Array, dwell_s: float) -> Array:
        """Return the phase from B0 eddy currents, which are alike on all axes. The readout begins at rest."""
        steps = np.diff(k_per_m, axis=0, prepend=k_per_m[:1]) @ axes[:, : k_per_m.shape[1]].sum(axis=0)
        decay = np.exp(-np.arange(len(steps)) * dwell_s / _EDDY_S)
        return np.asarray(self.eddy_b0_mm / 1000 * np.convolve(steps, decay)[: len(steps)])


_RANGES = {field.name: (0.0, 1.0) for field in fields(Effects)} | {
    "noise_correlation": (0.0, 0.9),
    "decay_per_s": (0.0, 1000.0),
    "frequency_hz": (0.0, 1000.0),
    "drift_hz_per_min": (-1000.0, 1000.0),
    "breathing_hz": (0.0, 1000.0),
    "phase_deg": (0.0, 360.0),
    "settling_s": (0.0, 60.0),
    "neck_share": (0.0, 0.9),
    "jaw_deg": (0.0, 20.0),
    "neck_mm": (0.0, 150.0),
    "coil_loading_per_mm": (0.0, 0.05),
    "gradient_bend": (0.0, 0.04),
    "flip_falloff": (0.0, 0.5),
    "scout_nod_deg": (-20.0, 20.0),
    "gradient_gain": (-0.3, 0.3),
    **dict.fromkeys(("dead_coils", "coil_noise"), (0.0, 100.0)),
    **dict.fromkeys(("vibration_mm", "drift_mm_per_min", "eddy_b0_mm"), (0.0, 10.0)),
    **dict.fromkeys(("delay_x_us", "delay_y_us", "delay_z_us"), (-10.0, 10.0)),
}
TYPICAL = Effects(noise_correlation=0.3, decay_per_s=25.0, frequency_hz=3.0, gain=0.03, phase_deg=180.0)
HARDWARE = {
    "fat_peaks": 1.0,
    "coil_waves": 1.0,
    "coil_loading_per_mm": 0.003,
    "gradient_bend": 0.02,
    "flip_falloff": 0.25,
}
"""The effects of less ideal hardware. Their sizes are assumed, not measured."""
BLOCH_ONLY = ("jaw_deg", "neck_mm", *HARDWARE)
FAST_ONLY = (
    "decay_per_s",
    "settling_s",
    "neck_share",
    "neck_follows",
    "fat",
    "within_shot",
    "gradient_gain",
    "eddy_b0_mm",
)


def parse_effects(settings: list[str]) -> Effects:
    """Parse `NAME=VALUE` texts, and the words `typical` and `hardware`. Raises InputError."""
    effects = TYPICAL if "typical" in settings else Effects()
    effects = replace(effects, **HARDWARE) if "hardware" in settings else effects
    for setting in settings:
        if setting in ("typical", "hardware"):
            continue
        name, _, value = (text.strip() for text in setting.partition("="))
        if name not in _RANGES:
            raise InputError(f"--effect {setting}: no such effect (typical, hardware, {', '.join(_RANGES)})")
        try:
            effects = replace(effects, **{name: float(value)})
        except ValueError:
            raise InputError(f"--effect {setting}: write {name}=NUMBER") from None
    return effects
