"""The filters and coil weights of one slice."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.noise import NoiseModel
from knav.roi import kernels
from knav.roi.pswf import Designer, in_band
from knav.roi.regions import Region, disc
from knav.store import Tables, stored
from knav.stream import Readout

_FEW_REGIONS = 6
_TRIAL_FRAMES = 3


class Bank:
    """All regions' filters for one trajectory."""

    def __init__(self, readouts: Sequence[Readout], tables: Tables) -> None:
        self._trajectories = [readout.k_per_m for readout in readouts]
        self.weights = tables["weights"]
        """(regions, samples)."""
        self.concentrations, self.noise_gains = tables["concentrations"], tables["noise_gains"]
        few = self.weights[:_FEW_REGIONS].conj()
        self._split = np.stack([few, 1j * few], axis=1).view(np.float32)

    def serves(self, readouts: Sequence[Readout]) -> bool:
        return len(readouts) == len(self._trajectories) and all(
            readout.k_per_m is k or np.array_equal(readout.k_per_m, k)
            for readout, k in zip(readouts, self._trajectories, strict=True)
        )

    def apply(self, readouts: Sequence[Readout]) -> Array:
        """Each coil's signal from each region, (coils, regions)."""
        signals, start = np.zeros((len(readouts[0].data), len(self.weights)), np.complex128), 0
        for readout in readouts:
            data = np.ascontiguousarray(readout.data, np.complex64)
            if len(self.weights) <= _FEW_REGIONS:
                kernels.add_products(data.view(np.float32), self._split, start, signals)
            else:
                with np.errstate(invalid="ignore", over="ignore"):
                    signals += (self.weights[:, start : start + data.shape[1]] @ data.T).T
            start += data.shape[1]
        return signals


class SliceFilters:
    """Regions at fixed places in one slice's own axes, so that they go wherever the scanner moves it."""

    def __init__(
        self, regions: Sequence[Region], centres_mm: Array, fov_mm: Array, size: int, max_noise_gain: float
    ) -> None:
        self.names = [region.name for region in regions]
        self._discs = [disc(region, at, fov_mm, size) for region, at in zip(regions, centres_mm, strict=True)]
        self._fov_mm, self._size, self._max_noise_gain = fov_mm, size, max_noise_gain
        self.banks: deque[Bank] = deque(maxlen=16)
        """The latest first."""
        self._coil_weights: dict[int, Array] = {}
        self._first_level, self._on_trial = 0.0, _TRIAL_FRAMES
        self.restarted = False
        """Whether the coil weights have been set a second time."""

    def forget_coil_weights(self) -> None:
        """They came from a frame that has turned out to be deficient."""
        self.restarted |= bool(self._coil_weights)
        self._coil_weights.clear()

    def values(self, readouts: Sequence[Readout], noise: NoiseModel) -> list[float]:
        """Each region's value, or NaN, from the readouts of a frame."""
        signals = self._bank(readouts).apply(readouts)
        weights = self._coil_weights.get(len(signals))
        if weights is not None and self._on_trial:
            # A first frame that was only noise gives weights that nearly cancel the real signal.
            self._on_trial -= 1
            if np.isfinite(signals).all() and np.linalg.norm(signals) > 10 * self._first_level:
                self.forget_coil_weights()
                weights = None
        if weights is None:
            if not (np.isfinite(signals).all() and signals.any()):
                return [np.nan if signals.any() else 0.0] * len(self.names)
            self._first_level = float(np.linalg.norm(signals))
            # The matched combination, of unit norm among the whitened coils.
            whitening = noise.whitening(len(signals))
            white = whitening @ signals
            unit = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
            weights = self._coil_weights[len(signals)] = whitening.T @ unit.conj()
        values = np.empty(len(self.names))
        kernels.combine(signals, weights, values)
        return values.tolist()

    def _bank(self, readouts: Sequence[Readout]) -> Bank:
        for bank in self.banks:
            if bank.serves(readouts):
                return bank
        k_per_fov = np.concatenate([readout.k_per_m for readout in readouts]) * self._fov_mm / 1000
        if not in_band(k_per_fov, self._size).any():
            raise InputError(
                f"no sample of a frame lies within the band of roi.matrix = {self._size}; "
                "check roi.interleaves and input.trajectory_units"
            )

        def design() -> Tables:
            designer = Designer(k_per_fov, self._size)
            filters = [designer.design(mask, offset, self._max_noise_gain) for mask, offset in self._discs]
            return {
                "weights": np.array([each.weights for each in filters], np.complex64),
                "concentrations": np.array([each.concentration for each in filters]),
                "noise_gains": np.array([each.noise_gain for each in filters]),
            }

        # A trajectory that turns with every frame would flood the store, so only the first is kept.
        inputs = [k_per_fov, self._max_noise_gain, *(array for pair in self._discs for array in pair)]
        self.banks.appendleft(Bank(readouts, design() if self.banks else stored("filters", inputs, design)))
        return self.banks[0]
