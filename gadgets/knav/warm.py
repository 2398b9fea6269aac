"""Compiling every kernel ahead of the first scan."""

from functools import cache

import numpy as np

from knav.checks.kernels import compare, survey
from knav.diffusion import OdfSettings, radial_table
from knav.diffusion.incremental import IncrementalOdfs
from knav.motion.warm import warm_up_motion
from knav.roi.kernels import add_products, combine, interleave, many_products, move, split, values
from knav.scout.coils import interpolate, point_sources
from knav.simd import WIDTH


@cache
def warm_up() -> None:
    """Call each compiled kernel once, and make the tables that no trajectory decides."""
    warm_up_motion()

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros(shape, np.float32)

    one = np.ones((1, 1), np.complex64)
    interpolate(zeros(2, 2, 2, 2), np.zeros((1, 3)), zeros(1, 2))
    point_sources(np.zeros((2, 3)), np.zeros((3, 2)), np.zeros((2, 2)))
    signals = np.zeros((2, 2), complex)
    move(zeros(2, 2, 2), zeros(2, 2, 2), 0.0, zeros(2, 2), np.zeros((2, 3)), zeros(2), 0.0, 0, 2, zeros(2, 4))
    add_products(zeros(2, 4), split(zeros(2, 4)), signals)
    values(zeros(2, 4).view(np.complex64), zeros(2, 2, 4), signals, np.zeros(2))
    interleave(zeros(2, 2), many := np.zeros((1, 1, WIDTH), np.int16), zeros(2))
    many_products(one, many, signals)
    combine(signals, signals, np.zeros(2))
    survey(one, 0, 1, 1, np.zeros(1))
    compare(np.ones(1), np.ones(1), False, np.zeros(1, bool))


@cache
def warm_up_diffusion() -> None:
    """Apart from the rest, as few servers need it."""
    odfs = IncrementalOdfs(radial_table(6, 1), OdfSettings(), (1, 1, 1))
    odfs.add(0, np.ones((1, 1, 1)), np.zeros(3))
    odfs.preview()
    odfs.model().maps(odfs.signals)
