"""The dot products of a frame's samples, (coils, samples), with filters that have been moved."""

import math

import numpy as np

from knav.arrays import Array
from knav.roi import kernels
from knav.roi.coils import CoilWeights
from knav.simd import WIDTH, aligned, padded


def per_coil_values(weights: Array, data: Array) -> list[float]:
    """Each region's value, or NaN, from weights that combine the coils too, (regions, coils, samples)."""
    with np.errstate(invalid="ignore", over="ignore"):
        magnitudes = np.abs(weights.reshape(len(weights), -1) @ data.ravel())
    return [value if value < math.inf else math.nan for value in magnitudes.tolist()]


def coil_signals(weights: Array, data: Array) -> Array:
    """Each coil's signal from each region, (coils, regions), from weights that they share."""
    if len(weights) > kernels.FEW_REGIONS:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.ascontiguousarray((weights @ data.T).T, np.complex128)
    signals = np.zeros((len(data), len(weights)), np.complex128)
    kernels.add_products(data.view(np.float32), kernels.split(weights.view(np.float32)), signals)
    return signals


class PackedProduct:
    """`coil_signals` and the coil combination in one step, with the weights laid out for the kernels."""

    def __init__(self, weights: Array, coils: CoilWeights) -> None:
        """`weights` is complex64, (regions, samples)."""
        self.coils, self._coil_weights = coils, coils.weights
        self._is_small = len(weights) <= kernels.FEW_REGIONS
        if self._is_small:
            self._filters = kernels.split(weights.view(np.float32))
        else:
            # Reading them from memory takes longer than the product, so they are 16-bit integers.
            groups, scales = padded(2 * len(weights)) // WIDTH, np.empty(len(weights), np.float32)
            self._filters = aligned(groups, weights.shape[1], WIDTH, dtype=np.int16)
            kernels.interleave(weights.view(np.float32), self._filters, scales)
            self._coil_weights = coils.weights * scales
        self._values = np.empty(len(weights))

    def __call__(self, data: Array) -> list[float]:
        """Each region's value, or NaN."""
        if self._is_small:
            kernels.values(data, self._filters, self._coil_weights, self._values)
        else:
            with np.errstate(invalid="ignore", over="ignore"):
                channels = data if self.coils.basis is None else np.dot(self.coils.basis, data)
            signals = np.empty(self._coil_weights.shape, complex)
            kernels.many_products(channels, self._filters, signals)
            kernels.combine(signals, self._coil_weights, self._values)
        return self._values.tolist()
