"""A model with an eighth of the full one's cost, for the search and for the first answer after a jump.

It has a third of the samples, half the channels, coarser nodes, and neither the faintest voxels nor the
neck, which does not jump with the head. After a jump the coil maps and the field limit the accuracy, so it
loses little.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.motion.navigator import thinning_order
from knav.motion.scouted.contrast import Contrast
from knav.motion.scouted.correlation import RotationSearch, uniform_coil
from knav.motion.scouted.design import DesignMatrix
from knav.motion.scouted.gls import GlsSolution
from knav.motion.scouted.grid import HeadGrid, voxel_energies
from knav.motion.scouted.linearisation import Linearisation, Observation
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.random_effects import Patches, in_neck
from knav.motion.scouted.search import MATCH_MISFIT, SketchSearch
from knav.motion.scouted.spreading import BLOCK
from knav.motion.scouted.state import HeadState
from knav.parallel import beside
from knav.scout.coils import CoilMaps
from knav.scout.head import ScoutedHead

# Chosen on simulated heads.
_ENERGY_SHARE, _NODE_SPACING, _MIN_BLOCKS = 0.9999, 4, 2
_PATCHES_MM = 120.0, 60.0  # of the first GLS step, which only has to come near, and of the second
_CYCLES_PER_BLOCK = 0.9  # between water and fat: a block's cubic follows them to 2%
_CHANNELS, _RIDGE = 16, 0.2
_GAIN_RIDGE, _CONTRAST_SHARE = 1e-3, 0.7  # the second of the misfit, which a new contrast may leave


class SketchTables:
    """The part of a sketch that the scout alone decides."""

    def __init__(self, head: ScoutedHead) -> None:
        self.head, self.uniform = head, uniform_coil(head)
        self.channels = _channels(head, self.uniform)
        table = head.maps.table
        maps = CoilMaps((table.reshape(-1, table.shape[3]) @ self.channels).reshape(*table.shape[:3], -1))
        self.grid = HeadGrid(_skull(replace(head, maps=maps)), _NODE_SPACING)
        self.patches = [Patches(self.grid, apart_mm) for apart_mm in _PATCHES_MM]


class Sketch:
    """The reduced model for one navigator's sample times. Its methods take whole observations."""

    def __init__(self, tables: SketchTables, times_s: Array, radius_per_mm: float) -> None:
        blocks = max(_MIN_BLOCKS, math.ceil(abs(tables.head.fat_hz) * np.ptp(times_s) / _CYCLES_PER_BLOCK))
        self._kept = np.sort(np.argsort(thinning_order(len(times_s)))[: blocks * BLOCK])
        self._channels, self._patches = tables.channels, tables.patches
        # Only a jump needs it, so the first navigators do not wait for it.
        self._rotation_search = beside(
            lambda: RotationSearch(tables.head, tables.uniform, times_s, radius_per_mm)
        )
        self._model = ScoutSignalModel(tables.grid, times_s[self._kept])
        self._search = SketchSearch(self._model)

    def coarse_fit(
        self, observation: Observation, last: HeadState, last_misfit: float, *, has_jumped: bool
    ) -> tuple[HeadState, float]:
        """Find the head to about a millimetre: see `SketchSearch.coarse_fit`."""
        rotations = self._rotations(observation, last.pose.rotation)
        return self._search.coarse_fit(self._thinned(observation), rotations, last, last_misfit, has_jumped)

    def with_own_contrast(self, observation: Observation, state: HeadState) -> HeadState | None:
        """Return the state with the parts' best gains, if those and not motion explain its misfit."""
        observation, basis = self._thinned(observation), self._model.grid.contrasts
        start = Linearisation(self._model, observation, state)
        states = [replace(state, contrast=contrast) for contrast in basis.each_part]
        parts = np.array(
            [self._model.predict(observation.k_per_mm, observation.frame, each) for each in states]
        )
        rows, data = (
            (parts * observation.coverage[:, None]).reshape(len(parts), -1),
            start.signal + start.residual,
        )
        gram, products = (start.scale * rows).conj() @ (start.scale * rows).T, rows.conj() @ data.ravel()
        gains = np.linalg.solve(gram + _GAIN_RIDGE * gram.trace() * np.eye(len(gram)), start.scale * products)
        power = np.vdot(data, data).real
        left, before = 1 - start.scale * np.vdot(gains, products).real / power, 1 - len(data) / power
        if not left < min(MATCH_MISFIT, _CONTRAST_SHARE * before):
            return None
        # The gains of magnetisations are real, but for one phase.
        gains = (gains * np.exp(-0.5j * np.angle(gains @ gram.real @ gains))).real
        scale = np.sqrt(gram[:2, :2].sum().real / (gains @ gram.real @ gains))
        return replace(state, contrast=basis.of_gains(scale * gains))

    def expect(self, contrast: Contrast) -> None:
        """Make ahead what a fit with this contrast needs. This changes no result."""
        self._model.at_knots(contrast)

    def misfit(self, observation: Observation, state: HeadState) -> float:
        """Return the uniform coil's misfit in a state, without fitting."""
        return self._search.misfit(self._thinned(observation), state)

    def solve(self, observation: Observation, state: HeadState) -> GlsSolution:
        """Take two steps of feasible GLS from a coarse fit."""
        observation = self._thinned(observation)
        first = GlsSolution(DesignMatrix(self._model, self._patches[0], observation, state))
        state = first.design.linearisation.overshot(first.step)
        return GlsSolution(
            DesignMatrix(self._model, self._patches[1], observation, state), first.residual_covariance
        )

    def _rotations(self, observation: Observation, expected: Array) -> Iterator[Array]:
        yield from self._rotation_search.result().rotations(observation, expected)

    def _thinned(self, observation: Observation) -> Observation:
        return Observation(
            observation.data[self._kept] @ self._channels,
            observation.k_per_mm[self._kept],
            observation.frame,
            observation.coverage[self._kept],
        )


def _channels(head: ScoutedHead, uniform: Array) -> Array:
    """Return as columns the uniform coil, and then the channels that see most skull and least neck."""
    images = head.maps.at(head.indices.astype(float)) * np.linalg.norm(head.signals, axis=1, keepdims=True)
    share = in_neck(head.below_top_mm)[:, None]
    skull, neck = ((images * weight).conj().T @ (images * weight) for weight in (1 - share, share))
    vectors = scipy.linalg.eigh(skull, neck + _RIDGE * skull.diagonal().real.mean() * np.eye(len(neck)))[1]
    channels = np.hstack([uniform[:, None], vectors[:, :-_CHANNELS:-1]])[:, : len(uniform)]
    return np.asarray(channels / np.linalg.norm(channels, axis=0), np.complex64)


def _skull(head: ScoutedHead) -> ScoutedHead:
    weights = (1 - in_neck(head.below_top_mm)).astype(np.float32)
    energies = voxel_energies(head) * weights**2
    rising = np.sort(energies)
    kept = energies >= rising[np.searchsorted(np.cumsum(rising), (1 - _ENERGY_SHARE) * rising.sum())]
    return replace(
        head,
        indices=head.indices[kept],
        parts=head.parts[:, kept] * weights[kept, None],
        field_components_hz=head.field_components_hz[:, kept],
        below_top_mm=head.below_top_mm[kept],
        in_brain=head.in_brain[kept],
    )
