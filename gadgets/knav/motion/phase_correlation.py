"""Translation by phase correlation: the peak of the cross-power spectrum's Fourier transform (Skare)."""

import finufft
import numpy as np

from knav.arrays import Array, phasor
from knav.motion.navigator import ShellSampling


class PhaseCorrelator:
    """Tries all shifts at once by a NUFFT, whose plan it owns, so phase wraps do not mislead it."""

    def __init__(self, cells: int = 32) -> None:
        """Each axis has `cells` of a quarter wavelength. 32 of them reach ±100 mm at 40 cycles/m."""
        self._plan = finufft.Plan(
            1, (cells,) * 3, eps=1e-2, isign=1, dtype="complex64", nthreads=1, upsampfac=1.25
        )

    def shift(self, sampling: ShellSampling, cross_power: Array, weights: Array) -> tuple[Array, float]:
        """Return the shift (mm) and its coherence (0 to 1).

        `cross_power` is the data times the model's conjugate, summed over coils, (samples,).
        """
        # A few bright samples would give a ridge of equal peaks, one per wavelength.
        cross = cross_power * weights / (np.sqrt(np.abs(cross_power)) + 1e-20)
        cell_mm = 0.25 / sampling.radius_per_mm
        angles = np.ascontiguousarray(2 * np.pi * cell_mm * sampling.k_per_mm.T, np.float32)
        self._plan.setpts(*angles)
        power = np.abs(self._plan.execute(cross))
        cells = np.array(np.unravel_index(power.argmax(), power.shape)) - float(len(power) // 2)
        sizes = np.abs(cross) + 1e-20
        centred = angles - angles @ sizes[:, None] / sizes.sum()
        normal = ((centred * sizes) @ centred.T).astype(float)
        to_step = np.linalg.inv(normal + (1e-7 * normal.trace() + 1e-30) * np.eye(3)) @ centred
        for _ in range(3):
            aligned = cross * phasor(cells @ angles)
            aligned *= np.exp(-1j * np.angle(aligned.sum()))
            cells -= to_step @ aligned.imag
        return cell_mm * cells, float(aligned.real.sum() / sizes.sum())
