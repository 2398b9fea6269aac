"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al., Magn Reson Med 2014)."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from knav.arrays import Array

_KERNEL = {2: 5, 3: 4}
_FAINTEST = 0.02
"""Singular values under this share of the largest belong to the null space."""
_MAX_RANK = 0.75
"""The signal space has at most this share of all dimensions, lest noise leave no null space. This is
heuristic."""
_PHASE_WIDTH = 0.025
"""The object's phase is smoothed over this share of the field of view. This is heuristic."""
_ITERATIONS = 8
"""The power method needs few, as it starts from the low-resolution image, which is near the answer."""


def espirit(block: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    """Maps of unit norm, (*shape, channels), and their eigenvalues, which are near 1 on the object.

    `block` is (channels, ...), with k = 0 at index n // 2 of each axis. Voxel n // 2 is the middle of the
    field of view. The maps take the phase of the object, which is thus real at low resolution.
    """
    channels, *sizes = block.shape
    kernel = [min(_KERNEL[len(sizes)], (size + 1) // 2) for size in sizes]
    patches = sliding_window_view(np.moveaxis(block, 0, -1), [*kernel, channels])
    rows = patches.reshape(-1, np.prod(kernel) * channels)
    # SciPy's routine is faster, but holds the interpreter lock throughout, and poses would wait for it.
    squares, vectors = np.linalg.eigh(rows.T @ rows.conj())
    rank = np.clip((squares > _FAINTEST**2 * squares[-1]).sum(), 1, _MAX_RANK * len(squares))
    signal = vectors[:, -int(rank) :]
    projector = (signal @ signal.conj().T).reshape(*kernel, channels, *kernel, channels)
    # Projecting every patch is a convolution, and so a matrix for each voxel.
    taps = np.zeros((*(2 * size - 1 for size in kernel), channels, channels), np.complex64)
    for source in np.ndindex(*kernel):
        moved = tuple(
            slice(size - 1 - at, 2 * size - 1 - at) for at, size in zip(source, kernel, strict=True)
        )
        taps[moved] += projector[..., *source, :]
    operator = _to_image(taps / np.float32(np.prod(kernel)), shape)
    tapered = np.moveaxis(block, 0, -1)
    for axis, size in enumerate(sizes):
        window = np.cos(np.pi * (np.arange(size) - size // 2) / (size + 2)).astype(np.float32)
        tapered = tapered * np.expand_dims(window, [n for n in range(block.ndim) if n != axis])
    maps = image = _to_image(tapered, shape)
    for _ in range(_ITERATIONS):
        maps = np.matvec(operator, maps)
        norms = np.linalg.norm(maps, axis=-1)
        maps /= norms[..., None] + np.float32(1e-30)
    return _smoothly_phased(maps, image), norms


def _smoothly_phased(maps: Array, image: Array) -> Array:
    """The image's own phase jumps where it rings through zero, which no map could be interpolated across."""
    weighted, axes = image * np.linalg.norm(image, axis=-1, keepdims=True), range(image.ndim - 1)
    smooth = ndimage.gaussian_filter(weighted, _PHASE_WIDTH * len(maps), mode="wrap", axes=tuple(axes))
    return np.asarray(maps * np.exp(1j * np.angle(np.vecdot(maps, smooth)))[..., None], np.complex64)


def _to_image(spectrum: Array, shape: Sequence[int]) -> Array:
    """The centred inverse Fourier transform along the first axes, onto a finer grid."""
    for axis, count in enumerate(shape):
        size = spectrum.shape[axis]
        cycles = np.outer(np.arange(count) - count // 2, np.arange(size) - size // 2) / count
        waves = np.exp(2j * np.pi * cycles).astype(np.complex64)
        # `tensordot` would clear its large result while it holds the interpreter lock.
        before, after = spectrum.shape[:axis], spectrum.shape[axis + 1 :]
        spectrum = (waves @ spectrum.reshape(*before, size, -1)).reshape(*before, count, *after)
    return spectrum
