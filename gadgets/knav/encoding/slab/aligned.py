"""Aligned SENSE (Cordero-Grande et al., IEEE Trans Comput Imaging 2016): the motion is inside the model.

    T[line, n, c; v] = Σ_b mixing[line, b, c] basis[v, b] exp(-2πi k[line, n]·v / N).

The image stays in the head's frame, where each line is turned with its pose and the coils seem to move. So
one NUFFT of `CHANNELS` channels serves any number of poses. FINUFFT would grid one channel at a time, which
takes several times as long.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import i0

from knav.arrays import Array
from knav.encoding.slab import kernels
from knav.encoding.slab.kernels import CHANNELS, TAPS
from knav.encoding.slab.maps import SlabMaps
from knav.parallel import share
from knav.simd import aligned

_OVERSAMPLING = 1.25
_BETA = math.pi * math.sqrt((TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
"""The Kaiser-Bessel kernel's shape (Beatty et al., IEEE TMI 2005). Its error is under 1%."""
_TABLE_STEPS, _BLOCK = 2048, 512
"""The kernel's steps in a cell, and the number of lines whose cells stay in the cache."""


class Lines(NamedTuple):
    """Straight lines through k-space, in cycles/FOV of the image's grid. Both arrays are (lines, 3)."""

    starts: Array
    steps: Array

    def k(self, samples: int) -> Array:
        """Each sample's place: float32, (lines, samples, 3)."""
        along = np.arange(samples, dtype=np.float32)[:, None]
        return np.asarray(self.starts[:, None].astype("f4") + along * self.steps[:, None].astype("f4"))

    def some(self, which: slice | Array) -> "Lines":
        return Lines(self.starts[which], self.steps[which])


class SlabNufft:
    """From an image, through its maps, to the spectra of all channels, which can be read along any lines."""

    def __init__(self, maps: SlabMaps) -> None:
        self._maps, self.shape = maps, maps.lattice.shape
        sizes = [
            2 * scipy.fft.next_fast_len(math.ceil(max(_OVERSAMPLING * n, 2 * TAPS) / 2)) for n in self.shape
        ]
        self._grid = aligned(*sizes, CHANNELS, dtype=np.complex64)
        self._cells_per_cycle = np.divide(sizes, self.shape)
        starts = [size // 2 - n // 2 for size, n in zip(sizes, self.shape, strict=True)]
        self._within = [slice(start, start + n) for start, n in zip(starts, self.shape, strict=True)]
        planes, rows, columns = (_deapodization(n, size) for n, size in zip(self.shape, sizes, strict=True))
        self._scale = planes[:, None, None] * np.outer(rows, columns) * maps.support

    def load(self, image: Array) -> None:
        """Transform an image. The FFTs leave out the rows and planes that are all zero."""
        grid, (planes, rows, columns) = self._grid, self._within

        def across(index: int) -> None:
            plane, values = grid[planes.start + index], image[index] * self._scale[index]
            kernels.expand(self._maps.plane(index), values, rows.start, columns.start, plane)
            self._transform(scipy.fft.fft, plane[rows], 1)
            self._transform(scipy.fft.fft, plane, 0)

        def along(row: int) -> None:
            grid[: planes.start, row], grid[planes.stop :, row] = 0, 0
            self._transform(scipy.fft.fft, grid[:, row], 0)

        share(across, self.shape[0])
        share(along, grid.shape[1])

    def read(self, lines: Lines) -> Array:
        """The loaded image's samples, (lines, samples, channels). A line has one for each voxel on it."""
        out = aligned(len(lines.starts), self.shape[0], CHANNELS, dtype=np.complex64)
        kernels.interpolate(self._grid.view("f4"), *self._in_cells(lines), _table(), out.view("f4"))
        return out

    def adjoint(self, samples: Array, lines: Lines) -> Array:
        """The adjoint of `load` and then `read`. It overwrites what was loaded."""
        grid, (planes, rows, columns) = self._grid, self._within
        image, middle = np.empty(self.shape, np.complex64), len(grid) // 2

        def spread(half: int) -> None:
            low, high = half * middle, (half + 1) * middle
            grid[low:high] = 0
            for block in blocks(len(samples)):
                in_cells = self._in_cells(lines.some(block))
                kernels.spread(samples[block].view("f4"), *in_cells, _table(), low, high, grid.view("f4"))

        def across(index: int) -> None:
            plane = grid[planes.start + index]
            self._transform(_unscaled_ifft, plane, 0)
            self._transform(_unscaled_ifft, plane[rows], 1)
            kernels.reduce(self._maps.plane(index), plane, rows.start, columns.start, image[index])
            image[index] *= self._scale[index]

        share(spread, 2)
        share(lambda row: self._transform(_unscaled_ifft, grid[:, row], 0), grid.shape[1])
        share(across, self.shape[0])
        return image

    def _transform(self, fft: Callable[..., Array], part: Array, axis: int) -> None:
        """SciPy works in place where it may. NumPy would still copy its result onto itself."""
        used = part[..., : self._maps.channels]
        if not np.may_share_memory(result := fft(used, axis=axis, overwrite_x=True), used):
            used[:] = result

    def _in_cells(self, lines: Lines) -> tuple[Array, Array]:
        return lines.starts * self._cells_per_cycle, lines.steps * self._cells_per_cycle


class AlignedModel:
    """T and its weighted normal operator. Samples are (lines, samples, channels)."""

    def __init__(self, nufft: SlabNufft, mixing: Array, lines: Lines, weights: Array) -> None:
        """`mixing` is (lines, the maps' channels, the data's), and `weights` float32 (lines, samples)."""
        self.nufft, self.lines, self.weights = nufft, lines, weights
        self.mixing = np.pad(mixing, ((0, 0), (0, CHANNELS - mixing.shape[1]), (0, 0)))
        self._samples = aligned(*weights.shape, CHANNELS, dtype=np.complex64)

    def forward(self, which: slice | Array, lines: Lines | None = None) -> Array:
        """Some lines of T times the image that the NUFFT has loaded, at their own places or at others."""
        return np.asarray(self.nufft.read(lines or self.lines.some(which)) @ self.mixing[which])

    def adjoint(self, samples_of: Callable[[slice], Array]) -> Array:
        """TᴴW times the samples that a function gives for each block of lines. It may call `forward`."""
        parts = blocks(len(self.weights))

        def weigh(index: int) -> None:
            samples = samples_of(block := parts[index])
            samples.view(np.float32)[:] *= self.weights[block, :, None]
            np.matmul(samples, self.mixing[block].conj().transpose(0, 2, 1), out=self._samples[block])

        share(weigh, len(parts))
        return self.nufft.adjoint(self._samples, self.lines)

    def normal(self, image: Array) -> Array:
        """TᴴWT."""
        self.nufft.load(image)
        return self.adjoint(self.forward)


def blocks(count: int) -> list[slice]:
    """Cut so many lines into blocks."""
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def _unscaled_ifft(values: Array, **options: object) -> Array:
    return np.asarray(scipy.fft.ifft(values, norm="forward", **options))


def _kaiser_bessel(cells: Array) -> Array:
    return np.asarray(i0(_BETA * np.sqrt(np.maximum(1 - (2 * cells / TAPS) ** 2, 0))) / i0(_BETA))


@cache
def _table() -> Array:
    """The weights of the cells about a place, by its distance from the second of them."""
    return _kaiser_bessel(np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] + 1 - np.arange(TAPS)).astype(
        np.float32
    )


def _deapodization(voxels: int, size: int) -> Array:
    cells = ((np.arange(256) + 0.5) / 256 - 0.5) * TAPS
    waves = np.cos(2 * np.pi * np.outer(np.arange(voxels) - voxels // 2, cells) / size)
    return np.asarray(256 / TAPS / (waves @ _kaiser_bessel(cells)), np.float32)
