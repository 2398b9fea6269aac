"""Generalized 2-D prolate filters (Lindquist), designed without a samples × samples matrix.

A filter g has the image G = Tᴴg, and a frame's value is gᴴs. For a region B the prolate filter maximises
`‖G_B‖² / (‖G‖² + μ‖g‖²)`; it is `g = (TTᴴ + μ)⁻¹ T_B η`, η the top eigenvector of `T_Bᴴ (TTᴴ + μ)⁻¹ T_B`.
Davidson's method finds it in a small subspace that starts from gridding and grows by two NUFFTs a step.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.roi.offresonance import OffResonant, region_hz
from knav.roi.sampling import Sampling

# The least μ, over the typical eigenvalue of TTᴴ. Below it concentration hardly gains, and noise soars.
_LEAST_DAMPING = 1e-3
# In a region much larger than the resolution, concentrating further would only narrow the filter to a bump.
_ENOUGH = 0.99
# How much more than gridding's an even filter's image may vary over its region, as a share of its mean.
_UNEVEN = 0.1
_COHERENT = 10.0  # so 3% of the value from around the region weighs as 1% of the energy


@dataclass(frozen=True, eq=False)
class Filter:
    weights: Array
    """Complex, (samples,): `weights @ signal` weighs the region's voxels by 1 on average."""
    concentration: float
    """The share of the energy of the filter's image that lies in the region."""
    noise_gain: float
    """Its noise over that of gridding and summing, at the same signal."""
    damping: float
    """μ."""


class Designer:
    """Designs filters for any number of regions on one trajectory."""

    def __init__(self, k_per_fov: Array, size: int) -> None:
        """`k_per_fov`: (samples, 2). Samples beyond ±size/2 would alias on the grid, and get no weight."""
        self._used = in_band(k_per_fov, size)
        self._sampling = Sampling(k_per_fov[self._used].astype(float), size)
        self._eigenvalue = float(1 / np.median(self._sampling.density_weights))
        self.areas = np.zeros(len(k_per_fov))
        """Of each sample, in (cycles/FOV)²; 0 for one that is not used."""
        self.areas[self._used] = self._sampling.density_weights * size**2

    def gridding(self, mask: Array, offset: Array) -> Filter:
        """The filter that grids a frame and sums the region."""
        return self.design(mask, offset, np.inf, steps=1)

    def image(self, weights: Array) -> Array:
        """What a filter weighs each pixel by, complex (size, size)."""
        return self._sampling.adjoint(weights[self._used].conj()).conj()

    def design(
        self,
        mask: Array,
        offset: Array,
        max_noise_gain: float,
        *,
        even: bool = False,
        field: tuple[Array, Array] | None = None,
        steps: int = 60,
        tolerance: float = 2e-5,
    ) -> Filter:
        """The best filter within the cap on noise; done when four steps gain less than `tolerance` each.

        `mask`: the region, boolean (size, size), on a grid moved by `offset` (2,), a fraction of a pixel.
        `field`: the off-resonance on that grid (Hz; NaN without tissue), and each sample's time (s).

        Where the prolate is too noisy or too narrow, a restraint r is raised until it is not. It adds to μ,
        and adds `r |Σ G_B|² / |B|` to the numerator, so it leads to the flat filter of least noise.
        With `even` it also keeps the prolate from withdrawing to the widest part of a region.
        """
        sampling: Sampling | OffResonant = self._sampling
        probe = np.zeros(mask.shape)
        if field:
            tissue, centre_hz = np.isfinite(field[0]), region_hz(field[0], mask)
            hz = np.where(tissue, field[0], centre_hz)
            sampling = OffResonant(self._sampling, hz, field[1][self._used], centre_hz)
            # Leakage that is slight at each pixel adds up over a head. So even tissue around the region is
            # held to the share of the value that it would have without the field.
            plain = self.image(self.design(mask, np.zeros(2), max_noise_gain, even=even).weights)
            share = plain[tissue & ~mask].sum().real / mask.sum()
            probe = np.where(mask, -share, tissue) * np.sqrt(_COHERENT / mask.sum())
        voxels = int(mask.sum())
        space = _Subspace(sampling, mask, probe, steps)
        space.add(sampling.forward(mask) * sampling.density_weights)
        gridding_noise = voxels / abs(space.sums[0])
        most_uneven = space.unevenness(np.ones(1)) + _UNEVEN if even else np.inf
        restraint, concentrations = 0.0, [0.0] * 4
        while True:
            damping = (_LEAST_DAMPING + restraint) * self._eigenvalue
            quotient, mix, concentration = space.best(damping, restraint / voxels)
            mix = mix * voxels / (space.sums @ mix)
            noise_gain = float(np.linalg.norm(mix) / gridding_noise)
            too_noisy = noise_gain > max_noise_gain + 1e-9 and restraint < 1e9
            too_uneven = even and restraint < 1e3 and space.unevenness(mix) > most_uneven
            if too_noisy or too_uneven or (concentration > _ENOUGH and restraint < 0.1):
                restraint = max(1.25 * restraint, _LEAST_DAMPING / 2)
                continue
            weights = mix @ space.filters
            concentrations.append(concentration)
            if len(mix) == steps or np.ptp(concentrations[-5:]) < 4 * tolerance:
                break
            image = (mix @ space.images).reshape(mask.shape)
            gradient = (
                sampling.forward(
                    mask * (image + restraint) - quotient * (image + probe * (space.probed @ mix))
                )
                - quotient * damping * weights
            )
            if not space.add(gradient / (1 / sampling.density_weights + damping)):
                break
        full = np.zeros(len(self._used), complex)
        full[self._used] = weights.conj() * np.exp(2j * np.pi / sampling.size * sampling.k_per_fov @ offset)
        return Filter(full, concentration, noise_gain, damping)


def in_band(k_per_fov: Array, size: int) -> Array:
    """Which samples a grid of size × size pixels can hold."""
    return np.asarray(np.abs(k_per_fov).max(axis=1) <= size / 2 * (1 + 1e-5))


class _Subspace:
    """Orthonormal filters, their images, and the images' inner products over the grid and the region."""

    def __init__(self, sampling: Sampling | OffResonant, mask: Array, probe: Array, capacity: int) -> None:
        """An image's product with `probe`, squared, counts as energy outside the region."""
        self._sampling, self._probe = sampling, probe.ravel()
        self._inside = np.flatnonzero(mask)
        self._filters = np.empty((capacity, len(sampling.k_per_fov)), complex)
        self._images = np.empty((capacity, mask.size), complex)
        self._grams = np.zeros((2, capacity, capacity), complex)
        self.filters, self.images = self._filters[:0], self._images[:0]
        self.sums = self.probed = np.empty(0, complex)

    def add(self, weights: Array) -> bool:
        """Add a filter, unless the subspace holds it already."""
        before = np.linalg.norm(weights)
        for _ in range(2):
            weights = weights - (self.filters @ weights.conj()).conj() @ self.filters
        if not np.linalg.norm(weights) > 1e-9 * before:
            return False
        n = len(self.filters)
        self._filters[n] = weights / np.linalg.norm(weights)
        self._images[n] = self._sampling.adjoint(self._filters[n]).ravel()
        self.filters, self.images = self._filters[: n + 1], self._images[: n + 1]
        inside = self.images[:, self._inside]
        for gram, images in zip(self._grams, (self.images, inside), strict=True):
            gram[n, : n + 1] = images @ images[n].conj()
            gram[: n + 1, n] = gram[n, : n + 1].conj()
        self.sums = inside.sum(axis=1)
        self.probed = np.append(self.probed, self._images[n] @ self._probe)
        return True

    def unevenness(self, mix: Array) -> float:
        """The standard deviation of a mixture's image over the region, over its mean."""
        energy = np.vdot(mix, self._grams[1, : len(mix), : len(mix)] @ mix).real
        return float(np.sqrt(max(0.0, len(self._inside) * energy / abs(self.sums @ mix) ** 2 - 1)))

    def best(self, damping: float, flatness: float) -> tuple[float, Array, float]:
        """The largest quotient in the subspace, the mixture of filters that has it, and its concentration."""
        n = len(self.filters)
        everywhere, inside = self._grams[:, :n, :n]
        values, vectors = scipy.linalg.eigh(
            inside + flatness * np.outer(self.sums.conj(), self.sums),
            everywhere + damping * np.eye(n) + np.outer(self.probed.conj(), self.probed),
            subset_by_index=(n - 1, n - 1),
            check_finite=False,
        )
        mix = vectors[:, 0]
        return (
            float(values[0]),
            mix,
            float(np.vdot(mix, inside @ mix).real / np.vdot(mix, everywhere @ mix).real),
        )
