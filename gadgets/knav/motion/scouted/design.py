"""The design matrix of the mixed model, which is kept in factors and never formed."""

import numpy as np

from knav.arrays import Array, kernel
from knav.geometry import Pose
from knav.motion.scouted.linearisation import Linearisation, Shot
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.random_effects import Patches

_DIFFERENCE_MM = 4.0  # the step of the central difference of a coil map


class Design:
    """Real unknowns: the head's effects, the neck's, and then each patch's gain, phase and frequency.

    A patch's derivative is the product of a function of the sample and one of the channel, so the patches'
    normal matrix is the elementwise product of two small ones.
    """

    def __init__(self, model: SignalModel, patches: Patches, shot: Shot, state: State) -> None:
        self.linearisation = linearisation = Linearisation(model, shot, state, patches.membership)
        self.patches = patches
        weights = linearisation.scale * shot.coverage
        self._signals = np.multiply(linearisation.groups[0], weights[:, None], order="C")
        self._coils = model.coils_at(patches.centres_mm, state.pose)
        """(samples, patches) and (patches, channels)."""
        self.coil_effects = self._signals @ _coil_slopes(linearisation, patches)
        """The coils' part of the head's six rigid effects."""
        self.effects = linearisation.effects(6)
        """(effects, samples, channels)."""
        self.effects[:6] += self.coil_effects
        linearisation.rigid(*self._neck(), self.effects[-6:])
        self._rad_per_hz = (2 * np.pi * model.times_s).astype(np.float32)
        adjoint = self._signals.conj().T
        self._grams = np.array([adjoint * self._rad_per_hz**power for power in range(3)]) @ self._signals

    def normal_equations(self, whitening: Array, residual: Array) -> tuple[Array, Array]:
        """The upper triangle of Re XᴴX, and Re Xᴴr, in the whitened channels."""
        count, size = len(self.effects), len(self.effects) + 3 * len(self._coils)
        whitened, coils = np.concatenate([self.effects, residual[None]]) @ whitening, self._coils @ whitening
        rows, products = whitened.reshape(count + 1, -1).view(np.float32), np.empty((count + 1, size))
        products[:, :count], adjoint = rows @ rows[:count].T, coils.conj().T
        for signal, row in zip(whitened, products, strict=True):
            onto_patches(signal @ adjoint, self._signals, self._rad_per_hz, row[count:])
        normal = np.zeros((size, size))
        normal[:count] = products[:count]
        fill_patches(self._grams, coils.conj() @ coils.T, normal)
        return normal, products[count]

    def signals(self, unknowns: Array) -> Array:
        """The signal for each row of unknowns, (rows, samples, channels)."""
        count, shape = len(self.effects), self.effects.shape[1:]
        shared = unknowns[:, :count].astype(np.float32) @ self.effects.reshape(count, -1).view(np.float32)
        out = shared.view(np.complex64).reshape(-1, *shape)
        for row, signal in zip(unknowns[:, count:].astype(np.float32), out, strict=True):
            gains, phases, hz = row.reshape(3, -1)
            factors = self._rad_per_hz[:, None] * (1j * hz)
            factors += gains + 1j * phases
            signal += np.multiply(factors, self._signals, out=factors) @ self._coils
        return out

    def _neck(self) -> tuple[Array, Array]:
        """The signal of the neck and jaw, and its first moments."""
        linearisation, patches = self.linearisation, self.patches
        arms_mm = (patches.centres_mm - linearisation.model.centre_mm) @ linearisation.placement.rotation.T
        weights = (patches.neck_weight * np.vstack([np.ones(len(arms_mm)), arms_mm.T])).astype(np.float32)
        in_neck = patches.neck_weight > 0
        moments = self._signals[:, in_neck] @ (weights[:, in_neck, None] * self._coils[in_neck])
        return moments[0], moments[1:]


def _coil_slopes(linearisation: Linearisation, patches: Patches) -> Array:
    """The derivatives of each patch's sensitivities by the head's pose, (6, patches, channels)."""
    model, pose, axes = linearisation.model, linearisation.state.pose, linearisation.shot.frame.rotation
    places_mm, steps_mm = pose.apply(patches.centres_mm), _DIFFERENCE_MM * np.vstack([axes.T, -axes.T])
    coils = model.coils_at((places_mm + steps_mm[:, None]).reshape(-1, 3), Pose()).reshape(
        2, 3, len(places_mm), -1
    )
    along = (coils[0] - coils[1]) / np.float32(2 * _DIFFERENCE_MM)
    arms_mm = ((places_mm - pose.apply(model.centre_mm)) @ axes).T.astype(np.float32)[..., None]
    about = [arms_mm[axis - 2] * along[axis - 1] - arms_mm[axis - 1] * along[axis - 2] for axis in range(3)]
    return np.concatenate([about, along])


@kernel
def onto_patches(products: Array, signals: Array, rad_per_hz: Array, out: Array) -> None:
    """Re Xᴴy for the patches' unknowns, from y's products with their sensitivities, (samples, patches)."""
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
def fill_patches(grams: Array, overlap: Array, normal: Array) -> None:
    """The patches' corner, from their signals' products with time to the powers 0 to 2, and their coils'."""
    count = len(overlap)
    gain, phase, hz = len(normal) - 3 * count, len(normal) - 2 * count, len(normal) - count
    for p in range(count):
        for q in range(count):
            a, b = grams[0, p, q] * overlap[p, q], grams[1, p, q] * overlap[p, q]
            normal[gain + p, gain + q] = normal[phase + p, phase + q] = a.real
            normal[gain + p, phase + q] = -a.imag
            normal[gain + p, hz + q], normal[phase + p, hz + q] = -b.imag, b.real
            normal[hz + p, hz + q] = (grams[2, p, q] * overlap[p, q]).real
