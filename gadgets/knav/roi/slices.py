"""The filters and coil weights of one slice."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.noise import NoiseModel
from knav.roi.pswf import Designer, Filter, in_band
from knav.roi.regions import Region, disc


class SliceFilters:
    """Regions at fixed places in one slice's own axes, so that they go wherever the scanner moves it."""

    def __init__(
        self, regions: Sequence[Region], centres_mm: Array, fov_mm: Array, size: int, max_noise_gain: float
    ) -> None:
        self.names = [region.name for region in regions]
        self._discs = [disc(region, at, fov_mm, size) for region, at in zip(regions, centres_mm, strict=True)]
        self._fov_mm, self._size, self._max_noise_gain = fov_mm, size, max_noise_gain
        self._banks: deque[tuple[Array, Array]] = deque(maxlen=16)
        self._coil_weights: dict[int, Array] = {}
        self.filters: list[Filter] = []
        """The latest design."""

    def values(self, k_per_m: Array, parts: Sequence[Array], noise: NoiseModel) -> Array:
        """Each region's value, or NaN, from a frame's trajectory and its readouts' data, (coils, samples)."""
        bank = self._bank(k_per_m)
        signals = np.zeros((len(parts[0]), len(self.names)), np.complex128)
        start = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for data in parts:
                signals += data @ bank[start : start + data.shape[1]]
                start += data.shape[1]
        if not (np.isfinite(signals).all() and signals.any()):
            return np.full(len(self.names), np.nan if signals.any() else 0.0)
        if len(signals) not in self._coil_weights:
            # The matched combination, of unit norm among the whitened coils.
            whitening = noise.whitening(len(signals))
            white = whitening @ signals
            unit = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
            self._coil_weights[len(signals)] = whitening.T @ unit.conj()
        return np.asarray(np.abs(np.einsum("cr,cr->r", self._coil_weights[len(signals)], signals)))

    def _bank(self, k_per_m: Array) -> Array:
        """All regions' filters for a trajectory, (samples, regions)."""
        for known, bank in self._banks:
            if np.array_equal(known, k_per_m):
                return bank
        k_per_fov = k_per_m * self._fov_mm / 1000
        if not in_band(k_per_fov, self._size).any():
            raise InputError(
                f"no sample of a frame lies within the band of roi.matrix = {self._size}; "
                "check roi.interleaves and input.trajectory_units"
            )
        designer = Designer(k_per_fov, self._size)
        self.filters = [designer.design(mask, offset, self._max_noise_gain) for mask, offset in self._discs]
        bank = np.array([design.weights for design in self.filters], np.complex64).T
        self._banks.appendleft((k_per_m, bank))
        return bank
