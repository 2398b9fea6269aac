"""Compiling every kernel ahead of the first scan."""

from functools import cache

import numpy as np

from knav.diffusion import OdfSettings, radial_table
from knav.diffusion.incremental import IncrementalOdfs
from knav.lanes import WIDTH
from knav.motion.harmonics import harmonics
from knav.motion.scouted import correlation, design, spreading
from knav.motion.scouted import kernels as scouted
from knav.motion.self_referenced import kernels
from knav.motion.self_referenced.spline import SphereSpline
from knav.motion.so3 import BANDWIDTH, Correlator
from knav.roi.kernels import add_products, combine, interleave, many_products, move, split, values
from knav.scout.coils import interpolate


def warm_up() -> None:
    """Call each compiled kernel once, and make the tables that no trajectory decides."""
    directions = np.eye(3)
    for bandwidth in (BANDWIDTH, correlation.BANDWIDTH):
        spectrum = harmonics(directions, bandwidth - 1)[:, 0]
        Correlator(bandwidth).correlate(spectrum, spectrum)
    SphereSpline(np.ones((8, 8, 1))).sample(directions)

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros(shape, np.float32)

    whole = np.zeros(1, np.int64)
    block, one = zeros(1, 2 * spreading.BLOCK), np.ones((1, 1), np.complex64)
    spreading.precess(zeros(2, 4, 1), zeros(4), zeros(1), zeros(2, 4, 1))
    spreading.raise_to_powers(zeros(4, 2, spreading.BLOCK), zeros(3, 0, 0))
    spreading.spread(
        zeros(2, 4, 0), block[0], zeros(3, 0, 0), np.zeros((0, 3), int), 2, whole[None, None], block
    )
    spreading.collect(block, whole, whole, zeros(1), block[:0])
    spreading.join_parts(zeros(0, 0, 0), 0, zeros(0, 0, 0))
    design.onto_patches(one, one, zeros(1), np.zeros(3))
    design.weigh_patches(one, zeros(1), zeros(3), one.copy())
    design.fill_patches(zeros(3, 2, 2), one, np.zeros((3, 3)))
    scouted.summary(zeros(4))
    planar, sums, identity = zeros(1, 2, WIDTH), np.ones((7, 16), complex), np.eye(4)[:3]
    weights, ones = scouted.packed(zeros(16, 4, 1))[0], np.ones((1, 4), np.complex64)
    scouted.gather(ones, np.arange(4), ones[:, :1].copy(), planar.copy(), planar)
    scouted.correlate(weights, zeros(16), planar, zeros(16, 2, WIDTH))
    scouted.fit(
        *(planar, identity, identity, 0.0, 0.0, zeros(WIDTH), np.zeros(scouted.FIGURES.stop), 4),
        *(np.zeros(3), np.array([identity] * 4), identity, np.zeros(3)),
        *(weights, zeros(16), zeros(5, WIDTH), sums[0], sums[1:], planar, weights, zeros(12)),
    )
    interpolate(zeros(2, 2, 2, 2), np.zeros((1, 3)), zeros(1, 2))
    signals = np.zeros((2, 2), complex)
    move(zeros(2, 2, 2), zeros(2, 2, 2), 0.0, zeros(2, 2), np.zeros((2, 3)), 0.0, 0, zeros(2, 4))
    add_products(zeros(2, 4), split(zeros(2, 4)), signals)
    values(zeros(2, 4).view(np.complex64), zeros(2, 2, 4), signals, np.zeros(2))
    interleave(zeros(2, 2), many := np.zeros((1, 1, WIDTH), np.int16), zeros(2))
    many_products(one, many, signals)
    combine(signals, signals, np.zeros(2))
    nine = np.zeros(9)
    kernels.gauss_newton(
        *(
            zeros(10, 2, 4),
            zeros(2, 4),
            zeros(6, 2),
            zeros(2),
            np.zeros(6),
            np.zeros((9, 9)),
            nine,
            1.0,
            1.0,
            0.0,
        ),
        *(np.zeros(6), zeros(2, 2), np.zeros((2, 9)), zeros(2)),
    )
    kernels.residual_figures(
        zeros(10, 2, 4), zeros(2, 4), zeros(2, 2), zeros(2, 2), zeros(2), nine, whole, zeros(1), zeros(2), 1.0
    )
    kernels.combine(one, zeros(1, WIDTH).view(np.complex64), 1.0, zeros(WIDTH) + 1, 0, zeros(1, WIDTH))
    kernels.moments(zeros(4, 2, 4), zeros(2, 4), zeros(4), np.zeros((3, 2, 5, 5)))


@cache
def warm_up_diffusion() -> None:
    """Apart from the rest, as few servers need it."""
    odfs = IncrementalOdfs(radial_table(6, 1), OdfSettings(), (1, 1, 1))
    odfs.add(0, np.ones((1, 1, 1)), np.zeros(3))
    odfs.preview()
    odfs.model().maps(odfs.signals)
