"""All that a scout tells of the head and the coils."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage as ndimage
from scipy.interpolate import CubicSpline

from knav.arrays import Array
from knav.scout.coils import CoilMaps, fit_maps
from knav.scout.epsi import reconstruct
from knav.scout.lines import ScoutLines
from knav.scout.susceptibility import field_components
from knav.scout.water_fat import WaterFatMaps, fat_filters, separate
from knav.volume import Volume

_BRAIN_HEIGHT_MM = 150.0  # below the top of the head
_MIN_FAT_SHARE = 0.01  # of the energy, in voxels that are mostly fat, for fat to settle the field's sign
_MAP_MISFIT = 0.1  # a voxel whose water and fat leave more is NaN in the field map


@dataclass(frozen=True, eq=False)
class ScoutedHead:
    """The head and the coils as a scout shows them, in patient coordinates.

    Its voxels are those of the body, dilated by one.
    """

    density: Volume
    """The object's magnitude, without the coils' shading."""
    frequency_hz: Volume
    """Water's frequency, as in `exp(+2πi f t)`; NaN where it is not known."""
    indices: Array
    """Each voxel's indices in those volumes, (voxels, 3)."""
    parts: Array
    """The water and the fat of each pass, complex64 (2 or 4, voxels, functions of time)."""
    in_time: CubicSpline
    """Those functions, of the time since the excitation."""
    field_components_hz: Array
    """The `field_components` at the voxels, (6, voxels)."""
    below_top_mm: Array
    in_brain: Array
    maps: CoilMaps
    combination: Array
    """The matrix that whitens the noise, (channels, coils)."""
    reach_per_mm: float
    """The radius in k-space that the phase encoding covers."""
    fat_hz: float
    has_fat: bool
    delay_s: float
    """The delay of the scout's readout gradient."""

    @property
    def signals(self) -> Array:
        """The water plus the fat of the first pass, (voxels, functions of time)."""
        return np.asarray(self.parts[0] + self.parts[1])

    @property
    def has_second_pass(self) -> bool:
        """Whether the scout was played again in another contrast, as it is only before a host sequence."""
        return len(self.parts) > 2

    @property
    def field_sign(self) -> float:
        """The sign of the frequency that a higher field gives. Fat lies at a lower field than water."""
        return -float(np.sign(self.fat_hz)) if self.has_fat else -1.0


def reconstruct_head(passes: Sequence[ScoutLines], combination: Array, tesla: float) -> ScoutedHead:
    """Reconstruct the head from one or two passes in the channels of `combination`. Raises UnusableScout."""
    lines = passes[0]
    echoes = reconstruct(lines, tesla, *passes[1:])
    tissue = separate(echoes)
    maps = fit_maps(tissue, echoes.voxel_mm)
    affine = lines.frame.matrix @ np.block(
        [[np.diag(echoes.voxel_mm), echoes.origin_mm[:, None]], [np.eye(4)[3]]]
    )

    voxels = echoes.voxels
    indices = np.argwhere(voxels)
    sensitivities, to_fat = maps.at(indices.astype(float)), fat_filters(echoes, tissue)
    signals = _combine_coils(echoes.images, sensitivities)
    parts = _water_and_fat(signals, to_fat)
    if echoes.second_images is not None:
        second = _combine_coils(echoes.second_images, sensitivities)
        parts += _water_and_fat(second * (np.linalg.norm(signals) / np.linalg.norm(second)), to_fat)
    density = np.zeros(voxels.shape, np.float32)
    density[voxels] = np.linalg.norm(signals, axis=1)
    heights_mm = Volume(density, affine).positions_mm(indices)[:, 2]
    below_top_mm = np.quantile(heights_mm[tissue.body[voxels]], 0.995) - heights_mm
    upper = np.zeros(voxels.shape, bool)
    upper[voxels] = below_top_mm < _BRAIN_HEIGHT_MM
    is_fat = np.abs(tissue.fat) > np.abs(tissue.water)
    return ScoutedHead(
        density=Volume(density, affine),
        frequency_hz=Volume(_field_map(tissue), affine),
        indices=indices,
        parts=np.array(parts),
        in_time=echoes.in_time,
        field_components_hz=field_components(tissue, density, affine[:3, :3], tesla)[:, voxels],
        below_top_mm=below_top_mm,
        in_brain=_brain_mask(tissue, density, upper)[voxels],
        maps=maps,
        combination=combination,
        reach_per_mm=lines.reach_per_mm,
        fat_hz=echoes.fat_hz,
        has_fat=bool(tissue.energy[is_fat].sum() > _MIN_FAT_SHARE * tissue.energy.sum()),
        delay_s=float(echoes.delays_s[2]),
    )


def _combine_coils(images: Array, sensitivities: Array) -> Array:
    """Return the least-squares object, from images of (voxels, channels, functions of time)."""
    power = np.vecdot(sensitivities, sensitivities).real
    return np.asarray(np.vecmat(sensitivities, images) / power[:, None])


def _water_and_fat(signals: Array, to_fat: Array) -> list[Array]:
    fat = np.matvec(to_fat, signals)
    return [signals - fat, fat]


def _brain_mask(tissue: WaterFatMaps, density: Array, upper: Array) -> Array:
    """Return the largest region of water that the dark skull sets apart; in a phantom, most of it."""
    water = np.zeros(density.shape)
    water[tissue.body] = np.abs(tissue.water) / (np.abs(tissue.water) + np.abs(tissue.fat))
    water *= density * upper
    inner = upper & (tissue.depth_mm >= np.median(tissue.depth_mm[upper & tissue.body]))
    level = np.median(water[inner])
    components, count = ndimage.label(ndimage.binary_opening(ndimage.binary_erosion(water > 0.6 * level)))
    if not count:
        return np.asarray(inner)
    core = components == 1 + np.bincount(components.ravel())[1:].argmax()
    return np.asarray(
        ndimage.binary_fill_holes(ndimage.binary_dilation(core, np.ones((3, 3, 3))) & (water > 0.5 * level))
    )


def _field_map(tissue: WaterFatMaps) -> Array:
    field = np.full(tissue.body.shape, np.nan, np.float32)
    field[tissue.body] = np.where(tissue.misfit < _MAP_MISFIT, tissue.frequency_hz, np.nan)
    return field
