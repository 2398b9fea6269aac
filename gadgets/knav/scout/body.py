"""Which of the scout's voxels hold tissue."""

import numpy as np
import scipy.ndimage as ndimage

from knav.arrays import Array
from knav.scout.lines import UnusableScout

_FAINTEST = 0.06  # of bright tissue; the rest is ringing
_MIN_VOXELS = 200


def body_mask(size: Array) -> Array:
    """Return the mask of the tissue, from each voxel's root sum of squares. Raises UnusableScout."""
    floor = np.quantile(size, 0.2)
    size = np.sqrt(np.maximum(size**2 - floor**2, 0))
    body = ndimage.binary_opening(size > max(_FAINTEST * np.quantile(size, 0.97), 1.5 * floor))
    if body.sum() < _MIN_VOXELS:
        raise UnusableScout("it shows no object above its noise")
    return np.asarray(body)
