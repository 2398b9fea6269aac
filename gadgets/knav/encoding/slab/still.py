"""SENSE for a head that is still: once read is transformed, each plane across it is a problem of its own."""

import numpy as np
import scipy.fft

from knav.arrays import Array, phasor
from knav.encoding.iterative import conjugate_gradients
from knav.encoding.slab import kernels
from knav.encoding.slab.maps import SlabMaps, power_of
from knav.parallel import share
from knav.progress import steps

_TOLERANCE, _MAX_STEPS = 1e-3, 30
_PLANES_PER_REPORT = 16


class StillModel:
    """T for lines on the Cartesian grid: the maps, an FFT and a mask. It needs no interpolation."""

    def __init__(self, cells: Array, shape: tuple[int, ...]) -> None:
        """`cells` has each line's phase encodings as integers, (lines, 2). `shape` is that of the voxels."""
        self._shape, self._across = shape, shape[1:]
        self._cells = np.ravel_multi_index(tuple(cells.T), self._across, mode="wrap")
        self._centring = phasor(-2 * np.pi * cells @ (np.array(self._across) // 2 / self._across))[:, None]
        counts = np.bincount(self._cells, minlength=np.prod(self._across)).reshape(self._across)
        self._is_unique, self._counts = counts.max() == 1, counts.astype(np.float32)[..., None]
        self._axes = [axis for axis in range(2) if np.ptp(counts, axis=axis).any()]
        """An axis that is fully sampled needs no transform in TᴴT."""

    def root_sum_of_squares(self, hybrid: Array) -> Array:
        """The magnitudes without coil maps. `hybrid` is (lines, places along read, channels)."""
        out = np.empty(self._shape, np.float32)

        def solve(index: int) -> None:
            spectra = self._gridded(hybrid[:, index]) / np.maximum(self._counts, 1)
            out[index] = np.sqrt(power_of(scipy.fft.ifft2(spectra, axes=(0, 1), overwrite_x=True)))

        share(solve, len(out))
        return out

    def solve(self, hybrid: Array, maps: SlabMaps, ridge: float) -> tuple[Array, float]:
        """The image's magnitudes, and the mean squared misfit of a channel's sample in k-space."""
        out, misfits = np.zeros(self._shape, np.float32), np.zeros(self._shape[0])

        def solve_plane(index: int) -> None:
            image, misfits[index] = self._plane(
                hybrid[:, index], maps.plane(index), maps.support[index], ridge
            )
            out[index] = np.abs(image)

        for first in steps("unfolding the image", range(0, len(out), _PLANES_PER_REPORT)):
            share(lambda n, first=first: solve_plane(first + n), min(_PLANES_PER_REPORT, len(out) - first))  # type: ignore[misc]
        return out, float(misfits.sum() / hybrid[:, 0].size)

    def _gridded(self, lines: Array) -> Array:
        spectra = np.zeros((np.prod(self._across), lines.shape[1]), np.complex64)
        if self._is_unique:
            spectra[self._cells] = lines * self._centring
        else:
            np.add.at(spectra, self._cells, lines * self._centring)
        return spectra.reshape(*self._across, -1)

    def _plane(self, lines: Array, maps: Array, support: Array, ridge: float) -> tuple[Array, float]:
        energy, channels = float(np.linalg.norm(lines)) ** 2, np.empty_like(maps)
        if not support.any():
            return np.zeros(self._across, np.complex64), energy
        diagonal = power_of(maps) * np.float32(self._counts.mean())
        mu = np.float32(ridge * np.median(diagonal[support][::7]))
        inverse = support / (diagonal + mu + np.float32(1e-30))

        def combined(images: Array) -> Array:
            kernels.reduce(maps, images, 0, 0, image := np.empty(self._across, np.complex64))
            return np.asarray(image * support)

        def normal(image: Array) -> Array:
            kernels.expand(maps, image, 0, 0, channels)
            spectra = scipy.fft.fftn(channels, axes=self._axes, overwrite_x=True)
            spectra.view(np.float32)[:] *= self._counts
            return np.asarray(
                combined(scipy.fft.ifftn(spectra, axes=self._axes, overwrite_x=True)) + mu * image
            )

        right = combined(scipy.fft.ifft2(self._gridded(lines), axes=(0, 1), overwrite_x=True))
        image, _ = conjugate_gradients(normal, right, inverse.__mul__, _TOLERANCE, _MAX_STEPS)
        kernels.expand(maps, image, 0, 0, channels)
        fitted = scipy.fft.fft2(channels, axes=(0, 1), overwrite_x=True).reshape(-1, lines.shape[1])[
            self._cells
        ]
        return image, float(np.linalg.norm(fitted - lines * self._centring)) ** 2
