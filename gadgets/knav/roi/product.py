"""The last step of a frame's values, when all that does not depend on its samples has been done."""

import numpy as np

from knav.arrays import Array
from knav.lanes import WIDTH, aligned, padded
from knav.roi import kernels
from knav.roi.coils import CoilWeights


class Product:
    """From one readout's samples, (coils, samples), to each region's value."""

    def __init__(self, filters: Array, coils: CoilWeights) -> None:
        """`filters`: as `kernels.move` gives them."""
        self._basis, self._weights = coils
        self._is_small = len(filters) <= kernels.FEW_REGIONS
        if self._is_small:
            self._filters = kernels.split(filters)
        else:
            # Reading them from memory takes longer than the product, so they are 16-bit integers.
            groups, scales = padded(2 * len(filters)) // WIDTH, np.empty(len(filters), np.float32)
            self._filters = aligned(groups, filters.shape[1] // 2, WIDTH, dtype=np.int16)
            kernels.interleave(filters, self._filters, scales)
            self._weights = self._weights * scales
        self._values = np.empty(len(filters))

    def __call__(self, data: Array) -> list[float]:
        if self._is_small:
            kernels.values(data, self._filters, self._weights, self._values)
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                channels = data if self._basis is None else np.dot(self._basis, data)
            kernels.many_products(channels, self._filters, signals := np.empty(self._weights.shape, complex))
            kernels.combine(signals, self._weights, self._values)
        return self._values.tolist()
