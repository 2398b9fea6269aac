"""The signal's derivatives by the coefficients of its contrast."""

from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.motion.scouted.contrast import LAYER, RATE_S
from knav.motion.scouted.grid import HeadGrid, trilinear_weights
from knav.motion.scouted.linearisation import Linearisation

_CELL = 4  # voxels across a layer between the places at which the coil maps are looked up


class Layers:
    """The head's layers along the slice axis, each cut into cells."""

    def __init__(self, grid: HeadGrid) -> None:
        self._cells, indices = trilinear_weights(grid.node_indices, np.array([_CELL, _CELL, LAYER]))
        energy = grid.node_energies + 1e-30
        self._centres_mm = self._cells @ (grid.nodes_mm * energy[:, None]) / (self._cells @ energy)[:, None]
        self._members = [np.flatnonzero(indices[:, 2] == LAYER * n) for n in range(grid.contrasts.layers)]

    def contrast_effects(self, linearisation: Linearisation, out: Array) -> None:
        """Set the derivatives in the order of a `Contrast`, (coefficients, samples, channels)."""
        model, observation, basis = (
            linearisation.model,
            linearisation.observation,
            linearisation.model.grid.contrasts,
        )
        real, imaginary, growth, turn, layers = basis.split(out)
        # Without layers, the strongest part's signal is what the others leave of the whole.
        gains = basis.gains(linearisation.state.contrast, model.times_s).T[..., None]
        strongest = None if basis.layers else int(np.abs(gains).min(axis=1).argmax())
        for part, contrast in enumerate(basis.each_part):
            if part == strongest:
                real[part] = 0
                continue
            state = replace(linearisation.state, contrast=contrast)
            cells = self._cells if basis.layers and not part else None
            real[part], of_cells = model.grouped(observation.k_per_mm, observation.frame, state, cells)
            if cells is not None:
                coils = model.grid.coils_at(self._centres_mm, state.pose)
                for layer, members in zip(layers, self._members, strict=True):
                    np.matmul(of_cells[:, members], coils[members], out=layer)
        if strongest is not None:
            real[strongest] = (linearisation.predicted - (gains * real).sum(axis=0)) / gains[strongest]
        np.multiply(real, (model.times_s[:, None] / RATE_S).astype(np.float32), out=growth)
        np.multiply(real, 1j, out=imaginary)
        np.multiply(growth, 1j, out=turn)
        out *= linearisation.scale * observation.coverage[:, None]
