"""The last step of a frame's values, when all that does not depend on its samples has been done."""

import numpy as np

from knav.arrays import Array
from knav.roi import kernels
from knav.roi.coils import CoilWeights


class Product:
    """From one readout's samples, (coils, samples), to each region's value."""

    def __init__(self, filters: Array, coils: CoilWeights) -> None:
        """`filters`: as `kernels.move` gives them."""
        self._basis, self._weights = coils
        self._is_small = len(filters) <= kernels.FEW_REGIONS
        self._filters = kernels.split(filters) if self._is_small else filters.view(np.complex64)
        self._values = np.empty(len(filters))
        self._latest: tuple[Array, list[float]] | None = None

    def __call__(self, data: Array) -> list[float]:
        """Asked twice for the same samples, as by an early answer and the general path, it works once."""
        if self._latest and self._latest[0] is data:
            return self._latest[1]
        if self._is_small:
            kernels.values(data, self._filters, self._weights, self._values)
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                channels = data if self._basis is None else np.dot(self._basis, data)
                signals = np.dot(channels, self._filters.T)
            kernels.combine(signals.astype(complex), self._weights, self._values)
        self._latest = data, self._values.tolist()
        return self._latest[1]
