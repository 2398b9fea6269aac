"""The design matrix of the mixed model, which is kept in factors and never formed."""

import numpy as np

from knav.arrays import Array, inlined, kernel
from knav.geometry import Pose
from knav.motion.scouted.layers import Layers
from knav.motion.scouted.linearisation import PRIOR_SDS, Linearisation, Observation
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.random_effects import Patches
from knav.motion.scouted.state import HeadState
from knav.parallel import scratch, share
from knav.simd import times

_NECK = slice(len(PRIOR_SDS), len(PRIOR_SDS) + 6)
_DIFFERENCE_MM = 4.0  # the step of the central difference of a coil map
_WORTH_SHARING = 500_000  # samples × patches × channels, at which a product takes as long as waking a thread


class DesignMatrix:
    """Holds the signal's derivatives by all unknowns of the mixed model, about one state.

    The unknowns are real: the head's fixed effects, the neck's, the contrast's, and then the patches'. Each
    patch has a gain, a phase and a frequency. Their derivatives are products of a function of the sample and
    one of the channel, so their normal matrix is the elementwise product of two small ones.
    """

    def __init__(
        self,
        model: ScoutSignalModel,
        patches: Patches,
        observation: Observation,
        state: HeadState,
        layers: Layers | None = None,
    ) -> None:
        """Without `layers`, the contrast is held."""
        self.linearisation = linearisation = Linearisation(model, observation, state, patches.membership)
        self.patches = patches
        weights = linearisation.scale * observation.coverage
        self._signals = np.multiply(linearisation.groups, weights[:, None], order="C")
        self._coils = model.grid.coils_at(patches.centres_mm, state.pose)
        """The patches' signals, (samples, patches), and their sensitivities, (patches, channels)."""
        self._rad_per_hz = (2 * np.pi * model.times_s).astype(np.float32)
        self._is_large = self._signals.size * self._coils.shape[1] > _WORTH_SHARING
        slopes, parts = _coil_slopes(linearisation, patches), self._signals.view(np.float32)
        self._grams = np.empty((3, parts.shape[1], parts.shape[1]), np.float32)
        self.coil_effects = np.empty((6, *linearisation.signal.shape), np.complex64)
        """The coils' part of the head's six rigid effects."""

        def multiply(power: int) -> None:
            weighted = scratch("patches", *parts.shape)
            np.multiply(parts, np.maximum(self._rad_per_hz[:, None], 0) ** (power / 2), out=weighted)
            np.matmul(weighted.T, weighted, out=self._grams[power])  # NumPy works out one triangle
            np.matmul(self._signals, slopes[power::3], out=self.coil_effects[power::3])

        share(multiply, 3, is_worth_it=self._is_large)
        self.contrast = slice(_NECK.stop, _NECK.stop + (len(model.grid.contrasts.sds) if layers else 0))
        """The contrast's range among the unknowns."""
        self.effects = linearisation.effects(self.contrast.stop - _NECK.start)
        """The derivatives by all but the patches' unknowns, (effects, samples, channels)."""
        self.effects[:6] += self.coil_effects
        linearisation.rigid(*self._neck(), self.effects[_NECK])
        if layers:
            layers.contrast_effects(linearisation, self.effects[self.contrast])

    def normal_equations(self, whitening: Array, residual: Array) -> tuple[Array, Array]:
        """Return the upper triangle of Re XᴴX, and Re Xᴴr, in the whitened channels."""
        count, size = len(self.effects), len(self.effects) + 3 * len(self._coils)
        whitened, coils = np.concatenate([self.effects, residual[None]]), self._coils @ whitening
        products, adjoint = np.empty((count + 1, size)), _as_real(coils.conj().T)
        to_white, quarters = _as_real(whitening), np.array_split(np.arange(count + 1), 4)

        def project(part: int) -> None:
            some = slice(quarters[part][0], quarters[part][-1] + 1)
            signals = whitened[some].view(np.float32)
            signals[:], each = signals @ to_white, scratch("patches", len(residual), adjoint.shape[1])
            for signal, row in zip(signals, products[some], strict=True):
                np.matmul(signal, adjoint, out=each)
                onto_patches(each.view(np.complex64), self._signals, self._rad_per_hz, row[count:])

        share(project, len(quarters), is_worth_it=self._is_large)
        rows = whitened.reshape(count + 1, -1).view(np.float32)
        products[:, :count] = (rows @ rows.T)[:, :count]
        normal = np.zeros((size, size))
        normal[:count] = products[:count]
        fill_patches(self._grams, coils.conj() @ coils.T, normal)
        return normal, products[count]

    def signals(self, unknowns: Array) -> Array:
        """Return the signal for each row of unknowns, (rows, samples, channels)."""
        count, shape = len(self.effects), self.effects.shape[1:]
        shared = unknowns[:, :count].astype(np.float32) @ self.effects.reshape(count, -1).view(np.float32)
        out = shared.view(np.complex64).reshape(-1, *shape)
        of_patches, coils = unknowns[:, count:].astype(np.float32), _as_real(self._coils)

        def add(row: int) -> None:
            each = scratch("patches", shape[0], len(coils))
            weigh_patches(self._signals, self._rad_per_hz, of_patches[row], each.view(np.complex64))
            out[row] += (each @ coils).view(np.complex64)

        share(add, len(out), is_worth_it=self._is_large)
        return out

    def _neck(self) -> tuple[Array, Array]:
        """Return the signal of the neck and jaw, and its first moments."""
        linearisation, patches = self.linearisation, self.patches
        arms_mm = (
            patches.centres_mm - linearisation.model.grid.centre_mm
        ) @ linearisation.placement.rotation.T
        weights = (patches.neck_weight * np.vstack([np.ones(len(arms_mm)), arms_mm.T])).astype(np.float32)
        in_neck = patches.neck_weight > 0
        moments = self._signals[:, in_neck] @ (weights[:, in_neck, None] * self._coils[in_neck])
        return moments[0], moments[1:]


def _as_real(matrix: Array) -> Array:
    """Return the real matrix that acts from the right on a float32 view as this one does on complex rows.

    BLAS is faster on that.
    """
    pairs = np.empty((len(matrix), 2, matrix.shape[1]), np.complex64)
    pairs[:, 0], pairs[:, 1] = matrix, 1j * matrix
    return pairs.view(np.float32).reshape(2 * len(matrix), -1)


def _coil_slopes(linearisation: Linearisation, patches: Patches) -> Array:
    """Return the derivatives of each patch's sensitivities by the head's pose, (6, patches, channels)."""
    model, pose, axes = (
        linearisation.model,
        linearisation.state.pose,
        linearisation.observation.frame.rotation,
    )
    positions_mm, steps_mm = pose.apply(patches.centres_mm), _DIFFERENCE_MM * np.vstack([axes.T, -axes.T])
    coils = model.grid.coils_at((positions_mm + steps_mm[:, None]).reshape(-1, 3), Pose()).reshape(
        2, 3, len(positions_mm), -1
    )
    along = (coils[0] - coils[1]) / np.float32(2 * _DIFFERENCE_MM)
    arms_mm = ((positions_mm - pose.apply(model.grid.centre_mm)) @ axes).T.astype(np.float32)[..., None]
    about = [arms_mm[axis - 2] * along[axis - 1] - arms_mm[axis - 1] * along[axis - 2] for axis in range(3)]
    return np.concatenate([about, along])


@kernel
def onto_patches(products: Array, signals: Array, rad_per_hz: Array, out: Array) -> None:
    """Set Re Xᴴy for the patches' unknowns, from y's products with their sensitivities."""
    count = signals.shape[1]
    gains, phases, hz = np.zeros(count, np.float32), np.zeros(count, np.float32), np.zeros(count, np.float32)
    for n in range(len(signals)):
        rate = rad_per_hz[n]
        for p in range(count):
            value = products[n, p] * signals[n, p].conjugate()
            gains[p] += value.real
            phases[p] += value.imag
            hz[p] += rate * value.imag
    for p in range(count):
        out[p], out[count + p], out[2 * count + p] = gains[p], phases[p], hz[p]


@kernel
def weigh_patches(signals: Array, rad_per_hz: Array, unknowns: Array, out: Array) -> None:
    """Multiply the patches' signals, (samples, patches), by what their unknowns add to them."""
    count = signals.shape[1]
    gains, phases, hz = unknowns[:count], unknowns[count : 2 * count], unknowns[2 * count :]
    given, made = signals.view(np.float32), out.view(np.float32)
    for n in range(len(signals)):
        rate, source, target = rad_per_hz[n], given[n], made[n]
        for p in range(count):
            a, b = times(source[2 * p], source[2 * p + 1], gains[p], phases[p] + rate * hz[p])
            target[2 * p], target[2 * p + 1] = a, b


@inlined
def _gram(parts: Array, p: int, q: int) -> complex:
    """Return the inner product of two complex columns, from those of their real and imaginary parts."""
    return complex(
        parts[2 * p, 2 * q] + parts[2 * p + 1, 2 * q + 1], parts[2 * p, 2 * q + 1] - parts[2 * p + 1, 2 * q]
    )


@kernel
def fill_patches(grams: Array, overlap: Array, normal: Array) -> None:
    """Fill the patches' corner of the normal matrix.

    `grams` holds their signals' products with time to the powers 0 to 2, and `overlap` their sensitivities'
    products.
    """
    count, plain, linear, square = len(overlap), grams[0], grams[1], grams[2]
    gain, phase, hz = len(normal) - 3 * count, len(normal) - 2 * count, len(normal) - count
    for p in range(count):
        for q in range(count):
            a, b = _gram(plain, p, q) * overlap[p, q], _gram(linear, p, q) * overlap[p, q]
            normal[gain + p, gain + q] = normal[phase + p, phase + q] = a.real
            normal[gain + p, phase + q] = -a.imag
            normal[gain + p, hz + q], normal[phase + p, hz + q] = -b.imag, b.real
            normal[hz + p, hz + q] = (_gram(square, p, q) * overlap[p, q]).real
