"""Water-fat separation and field mapping, by variable projection over a grid of frequencies."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage as ndimage

from knav.arrays import Array
from knav.scout.epsi import Echoes

_DECAY_PER_S = np.array([30.0, 60.0])  # of water and of fat: typical, and 4 ms hardly tell them
_FREQUENCIES = 161
# Pure water reads equally well as fat at another frequency. The neighbours decide, then the lower frequency.
_NEIGHBOURS, _OFF_RESONANCE = 0.5, 0.1
_LINE_SHARE, _SPLIT_RIDGE = 0.15, 1e-3  # a line's standard deviation over the chemical shift; and the noise


@dataclass(frozen=True, eq=False)
class WaterFatMaps:
    """The result of the water-fat separation.

    `body` and `depth_mm` are on the scout's grid, and the rest have a row for each voxel of `body`.
    """

    body: Array
    depth_mm: Array
    """The depth below the skin, which is 0 outside."""
    coils: Array
    """The coils' relative sensitivities as unit vectors, (voxels, channels)."""
    water: Array
    fat: Array
    """The complex amplitudes of water and fat at the excitation, along `coils`."""
    frequency_hz: Array
    """Water's frequency, as in `exp(+2πi f t)`."""
    energy: Array
    misfit: Array
    """The share of the energy that water and fat at one frequency leave unexplained."""


def separate(echoes: Echoes) -> WaterFatMaps:
    """Fit water, fat and a frequency in each voxel of the body."""
    body = echoes.body
    solid = ndimage.binary_fill_holes(body | ndimage.binary_closing(body, iterations=2))
    coils, signals = _rank_one(echoes.images[body[echoes.voxels]])
    energy = np.sum(np.abs(signals) ** 2, axis=1)

    tried_hz = np.linspace(-1, 1, _FREQUENCIES) * max(abs(echoes.fat_hz), 200.0)
    models = _water_and_fat(echoes, tried_hz)
    spans = np.linalg.qr(models)[0].conj().transpose(0, 2, 1).astype(np.complex64)
    explained = np.abs(spans.reshape(-1, spans.shape[2]) @ signals.T) ** 2
    costs = energy - explained[::2] - explained[1::2]
    best, frequency_hz = _best_frequencies(costs, energy, body, tried_hz)
    water, fat = np.einsum("vsb,vb->sv", np.linalg.pinv(models)[best], signals)
    misfit = np.maximum(costs[best, np.arange(len(best))] / energy, 0)
    depth_mm = ndimage.distance_transform_edt(solid, echoes.voxel_mm)
    return WaterFatMaps(body, depth_mm, coils, water, fat, frequency_hz, energy, misfit)


def fat_filters(echoes: Echoes, tissue: WaterFatMaps) -> Array:
    """Return the Wiener filter that leaves the fat in each of `echoes.voxels`, (voxels, out, in).

    It takes water and fat for two broad lines about the smoothed field map, and so needs no exact model.
    """
    weighted = np.zeros((2, *tissue.body.shape))
    weighted[:, tissue.body] = tissue.energy * tissue.frequency_hz, tissue.energy
    sums, weights = ndimage.gaussian_filter(weighted, (0, 1, 1, 1))[:, echoes.voxels]
    steps, step_of = np.unique(np.rint(20 * sums / weights / echoes.fat_hz), return_inverse=True)
    times_s = echoes.in_time.x
    cycles, functions = echoes.fat_hz * (times_s[:, None] - times_s), echoes.in_time(times_s) / len(times_s)
    water = np.exp(2j * np.pi * steps[:, None, None] / 20 * cycles - 2 * (np.pi * _LINE_SHARE * cycles) ** 2)
    water, fat = (
        functions.conj().T @ line @ functions for line in (water, water * np.exp(2j * np.pi * cycles))
    )
    filters = fat @ np.linalg.inv(water + fat + _SPLIT_RIDGE * np.eye(functions.shape[1]))
    return np.asarray(filters.astype(np.complex64)[step_of])


def _water_and_fat(echoes: Echoes, water_hz: Array) -> Array:
    """Return both signals at each frequency of water, in the temporal basis: (frequencies, functions, 2)."""
    times_s = echoes.in_time.x
    rates = 2j * np.pi * (water_hz[:, None, None] + [0, echoes.fat_hz]) - _DECAY_PER_S
    return np.asarray(echoes.in_time(times_s).conj().T / len(times_s) @ np.exp(rates * times_s[:, None]))


def _rank_one(voxels: Array) -> tuple[Array, Array]:
    """Factor each (channels, functions of time) into a unit vector and a signal, by power iteration."""
    coils = voxels[np.arange(len(voxels)), :, np.abs(voxels).sum(axis=1).argmax(axis=1)]
    for _ in range(2):
        coils = np.matvec(voxels, np.vecmat(coils, voxels).conj())
        coils /= np.linalg.norm(coils, axis=1, keepdims=True)
    return coils, np.vecmat(coils, voxels)


def _best_frequencies(costs: Array, energy: Array, body: Array, tried_hz: Array) -> tuple[Array, Array]:
    """Return the index and the frequency of each voxel's minimum; `costs` is (frequencies, voxels)."""
    around = np.zeros((len(costs[::4]) + 1, *body.shape), np.float32)
    around[:, body] = np.vstack([costs[::4], energy])
    around = ndimage.gaussian_filter(around, (0, 1, 1, 1), truncate=2)[:, body]
    smoothed = costs[::4] / energy + _NEIGHBOURS * around[:-1] / around[-1]
    rough = 4 * np.argmin(smoothed + _OFF_RESONANCE * (tried_hz[::4, None] / tried_hz[-1]) ** 2, axis=0)
    voxels, near = np.arange(len(energy)), np.clip(rough + np.arange(-4, 5)[:, None], 1, len(costs) - 2)
    best = near[costs[near, voxels].argmin(axis=0), voxels]
    before, at, after = (costs[best + step, voxels] for step in (-1, 0, 1))
    offset = np.clip((before - after) / 2 / np.maximum(before + after - 2 * at, 1e-30), -1, 1)
    return best, tried_hz[best] + offset * (tried_hz[1] - tried_hz[0])
