"""Oversampling, unwarping and the coils' shading, each against its closed form."""

import numpy as np
import pytest

from knav import Volume
from knav.images.in_plane import oversampled, unshaded, unwarped
from knav.images.timing import Blips
from support import OBLIQUE, pose


@pytest.mark.parametrize("shape", [(8, 6), (7, 5)])
def test_oversampling_equals_the_fourier_sum_between_the_voxels(shape):
    spectra = np.random.default_rng(0).normal(size=(3, *shape, 2)) @ [1, 1j]
    x, y = (np.exp(1j * np.pi * np.outer(np.arange(2 * n), np.arange(n) - n // 2) / n) for n in shape)
    fine = (x @ spectra @ y.T)[..., None]
    assert oversampled(fine[:, ::2, ::2]) == pytest.approx(fine)


@pytest.mark.parametrize("spacing_s", [5e-4, -5e-4])
@pytest.mark.parametrize("axis", [0, 1])
def test_unwarping_undoes_the_shift_and_the_stretch_of_a_linear_field(axis, spacing_s):
    place = np.indices((64, 64, 1))[axis] - 32.0
    true, hz = np.exp(-((place - 3) ** 2) / 32), 40 + 6 * place
    k = np.arange(-32, 32)
    line, line_hz = (np.moveaxis(each, axis, 0)[:, 0, 0] for each in (true, hz))
    samples = np.exp(2j * np.pi * np.outer(k, line_hz * spacing_s - k / 64)) @ line
    distorted = np.abs(np.exp(2j * np.pi * place[..., None] * k / 64) @ samples) / 64
    found = unwarped(Volume(distorted, OBLIQUE.matrix), Volume(hz, OBLIQUE.matrix), Blips(axis, spacing_s))
    assert np.abs(found - true).max() < 0.005 < 0.2 < np.abs(distorted - true).max()


def test_tissue_that_moves_toward_a_coil_keeps_its_brightness():
    def sensitivity(points_mm):
        return 3 + points_mm @ [0.02, -0.01, 0.015]

    box = pose(mm=(-100, -100, -100)).matrix @ np.diag([50.0, 50, 50, 1])
    shading = Volume(sensitivity(np.moveaxis(np.indices((5, 5, 5)), 0, -1) * 50.0 - 100), box)
    head, points_mm = pose((3, -2, 4), (9, -4, 2)), OBLIQUE.apply(np.moveaxis(np.indices((9, 8, 1)), 0, -1))
    found = unshaded(Volume(sensitivity(head.apply(points_mm)), OBLIQUE.matrix), head, shading)
    assert found == pytest.approx(sensitivity(points_mm), rel=1e-5)
