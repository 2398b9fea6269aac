"""Solving for the image of a head that moved: preconditioned conjugate gradients, with refined poses."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter

from knav.arrays import Array
from knav.encoding.iterative import conjugate_gradients
from knav.encoding.slab.aligned import AlignedModel, SlabNufft, blocks
from knav.encoding.slab.maps import SlabMaps, power_of
from knav.images.slab.motion import LineMotion
from knav.images.slab.refinement import refined
from knav.parallel import mapped
from knav.progress import report

# All are heuristic.
MAX_STEPS, LATER_STEPS, MAX_ROUNDS = 30, 2, 4
"""The most steps with the given poses, the steps after each refinement, and the most refinements."""
_USUAL_STEPS, _TOLERANCE = 6, 1e-5
_MIN_GAIN = 0.02
"""The solver stops at a step, or a change of the poses, that explains a smaller share of the misfit."""
_COIL_CELLS, _FLOOR = 1.0, 0.3
"""The preconditioner blurs the samples' density by this, as coils do, and adds this share of its mean."""
_TASK = "correcting the image for motion"


class Solution(NamedTuple):
    """The magnitudes, the mean squared misfit of a channel's sample, and the motion as it was refined."""

    image: Array
    misfit: float
    motion: LineMotion


def solve_moving(
    data: Array, maps: SlabMaps, mixing: Array, motion: LineMotion, ridge: float, groups: list[Array]
) -> Solution:
    """`data` is (lines, samples, channels). The poses of `groups` of lines are refined, if there are any."""
    model = AlignedModel(SlabNufft(maps), mixing, motion.lines, motion.weights)
    at_centre = maps.values @ mixing[motion.slab.central]
    power = maps.lattice.upsampled(power_of(at_centre))
    mu = np.float32(ridge * np.median(power[maps.support][::97]) * float(motion.weights.sum(dtype=float)))
    precondition, done = _preconditioner(motion, power, maps.support), count()
    later = LATER_STEPS * MAX_ROUNDS * bool(groups)
    costs = [float(np.sum(power_of(data) * motion.weights, dtype=float))]

    def normal(image: Array) -> Array:
        report(_TASK, next(done), max(_USUAL_STEPS, len(costs) + 1) + later)
        return np.asarray(model.normal(image) + mu * image)

    def residual(block: slice) -> Array:
        return np.asarray(data[block] * motion.phasors(block).conj() - model.forward(block))

    def misfit() -> float:
        def of_block(block: slice) -> float:
            return float(power_of(residual(block))[model.weights[block] > 0].sum(dtype=float))

        used = int(np.count_nonzero(model.weights)) * data.shape[2]
        return float(sum(mapped(of_block, blocks(len(data)))) / used)

    def has_settled(image: Array) -> bool:
        """The weighted misfit and the ridge of an iterate x add up to the data's energy less Re xᴴTᴴWs."""
        costs.append(costs[0] - float(np.sum(image.view("f4") * right.view("f4"), dtype=float)))
        return costs[-2] - costs[-1] < _MIN_GAIN * costs[-1]

    right = model.adjoint(lambda block: data[block] * motion.phasors(block).conj())
    image, _ = conjugate_gradients(normal, right, precondition, _TOLERANCE, MAX_STEPS, has_settled)
    for rounds_left in range(MAX_ROUNDS * bool(groups), -1, -1):
        model.nufft.load(image)
        least = misfit()
        if not rounds_left:
            break
        better, gain = refined(model, motion, data, groups, least)
        if gain < _MIN_GAIN:
            break
        motion, model.lines = better, better.lines
        right = model.adjoint(residual) - mu * image
        image += conjugate_gradients(normal, right, precondition, _TOLERANCE, LATER_STEPS)[0]
    return Solution(np.abs(image), least, motion)


def _preconditioner(motion: LineMotion, power: Array, support: Array) -> Callable[[Array], Array]:
    """TᴴWT is nearly the coils' power in the image times the density of the samples in k-space."""
    shape = power.shape
    cells = np.rint(motion.lines.k(shape[0])).astype(np.int32).reshape(-1, 3)
    flat = np.ravel_multi_index(tuple(cells.T), shape, mode="wrap")
    density = np.bincount(flat, motion.weights.ravel(), power.size).astype(np.float32).reshape(shape)
    density = gaussian_filter(density, _COIL_CELLS, mode="wrap", truncate=3)
    inverse = 1 / (density + np.float32(_FLOOR * density.mean()))
    roots = support / np.sqrt(power + np.float32(1e-3 * power.max()))

    def apply(image: Array) -> Array:
        spectrum = scipy.fft.fftn(image * roots, overwrite_x=True, workers=2)
        spectrum *= inverse
        return np.asarray(scipy.fft.ifftn(spectrum, overwrite_x=True, workers=2) * roots)

    return apply
