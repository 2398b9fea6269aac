"""The compiled products of ROI filters against their twins in plain NumPy."""

import numpy as np
import pytest

from knav.acquisition.noise import NoiseModel
from knav.roi.coils import CoilCombiner, CoilWeights
from knav.roi.product import Product


def test_many_regions_lose_next_to_nothing_to_the_low_rank_of_their_coil_weights():
    random = np.random.default_rng(0)

    def noise(*shape):
        return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    data, filters, coils = (
        noise(16, 4) @ noise(4, 300) + 0.01 * noise(16, 300),
        noise(40, 300),
        CoilCombiner(),
    )
    for _ in range(4):
        general = coils.combine((data @ filters.T).astype(complex), NoiseModel())
    assert len(coils.settled(16).basis) == 4
    exact = np.linalg.norm(data @ filters.T, axis=0)
    np.testing.assert_allclose(general, exact, rtol=5e-4)
    np.testing.assert_allclose(
        Product(filters.view(np.float32), coils.settled(16))(data), general, rtol=1e-4
    )  # of 16 bits


@pytest.mark.parametrize(("regions", "channels"), [(7, 1), (33, 5), (100, 13)])
def test_the_product_of_many_regions_is_the_plain_one(regions, channels):
    random = np.random.default_rng(regions)
    data, filters = (
        random.standard_normal((rows, 2 * 301), np.float32).view(np.complex64) for rows in (channels, regions)
    )
    filters *= np.geomspace(1e-6, 1e3, regions, dtype=np.float32)[:, None]
    weights = (data @ filters.T).conj().astype(complex)
    found = Product(filters.view(np.float32), CoilWeights(None, weights))(data)
    np.testing.assert_allclose(found, np.sum(np.abs(weights) ** 2, axis=0), rtol=2e-4)
