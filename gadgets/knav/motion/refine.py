"""The local fit of a pose to the complex data of all coils."""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.navigator import Navigator
from knav.motion.reference import Reference

_MAX_STEPS = 25
_SETTLED = 3e-4  # radians of phase at the edge of the head; what is left after such a step is far less
_EDGE_MM = 100.0


@dataclass(frozen=True, eq=False)
class Fit:
    placement: Pose
    """The reference's frame to the navigator's."""
    offset_hz: float
    misfit: float
    """The share of the navigator's energy that the fit leaves unexplained."""


def tells_frequency(navigator: Navigator) -> bool:
    """Whether a frequency offset differs from a shift. On a pole-to-pole helix it does not."""
    time = navigator.time_s - navigator.time_s.mean()
    k = navigator.k_per_mm - navigator.k_per_mm.mean(axis=0)
    along_k = k.T @ time
    return bool(along_k @ np.linalg.pinv(k.T @ k) @ along_k < 0.7 * (time @ time))


def refine(reference: Reference, navigator: Navigator, start: Pose, *, give_up: float = 1.0) -> Fit:
    """Gauss-Newton on `s(k) = [ref(Rᵀk) exp(-2πi k·t) exp(λ·time)] M`, from a start within a few degrees.

    The coils stay while the head moves, so each sees a mixture of what all saw before: the coils × coils
    matrix M is free, and projected out. The residual is whitened by its own coil covariance, which favours
    the combinations that move rigidly. λ holds decay and frequency. Stops at once above a misfit `give_up`.
    """
    rotation, shift = start.rotation, start.translation_mm
    time = navigator.time_s - navigator.time_s.mean()
    # The log of the factor on the model is `scalars @ linear`: shift (mm), decay (1/s), frequency (Hz).
    frequency = 2j * np.pi * time * tells_frequency(navigator)
    scalars = np.column_stack([-2j * np.pi * navigator.k_per_mm, time, frequency])
    linear = np.r_[shift, 0.0, 0.0]
    reach = np.r_[[2 * np.pi * navigator.radius_per_mm * _EDGE_MM] * 3, np.abs(scalars).max(axis=0)]

    misfit = 1.0
    for _ in range(_MAX_STEPS):
        step, misfit = _step(reference, navigator, rotation, scalars, linear)
        if misfit > give_up:
            break
        size = np.abs(step * reach).max()
        step /= max(1.0, size)
        rotation, linear = rotation @ turn(step[:3]), linear + step[3:]
        linear[3] = np.clip(linear[3], -3 / (reach[6] + 1e-12), 3 / (reach[6] + 1e-12))
        if size < _SETTLED:
            break
    return Fit(Pose(rotation, linear[:3]), float(linear[4]), misfit)


def _step(
    reference: Reference, navigator: Navigator, rotation: Array, scalars: Array, linear: Array
) -> tuple[Array, float]:
    directions = navigator.directions @ rotation
    samples = reference.signal.sample(directions)
    weight = np.sqrt(reference.coverage.sample(directions).values)
    exponent = (scalars @ linear)[:, None]
    data = navigator.data * (weight * np.exp(-1j * exponent.imag)).astype(np.complex64)
    weight = weight * np.exp(exponent.real).astype(np.float32)
    model = samples.values * weight

    adjoint = model.conj().T
    inverse = np.linalg.inv(_loaded(adjoint @ model, 1e-6))
    mixing = (inverse @ (adjoint @ data)).astype(np.complex64)
    residual = data - model @ mixing
    covariance = residual.conj().T @ residual
    energy = np.vdot(data, data).real
    misfit = float(np.trace(covariance).real / energy)

    covariance = _loaded(covariance, 1e-3) + 1e-9 * energy / len(covariance) * np.eye(len(covariance))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).conj().T.astype(np.complex64)
    mixing = mixing @ whitening
    slopes = (samples.slopes @ mixing) * weight
    jacobian = np.empty((3 + len(linear), *data.shape), np.complex64)
    for axis in range(3):
        jacobian[axis] = (
            slopes[0] * samples.axes[0, :, axis, None] + slopes[1] * samples.axes[1, :, axis, None]
        )
    np.multiply(scalars.T.astype(np.complex64)[:, :, None], model @ mixing, out=jacobian[3:])

    rows = jacobian.reshape(len(jacobian), -1).view(np.float32)
    absorbed = adjoint @ jacobian
    normal = rows @ rows.T - np.einsum("iab,jab->ij", absorbed.conj(), inverse @ absorbed).real
    gradient = rows @ (residual @ whitening).ravel().view(np.float32)
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), 1e-30))
    step = scale * np.linalg.lstsq(normal * np.outer(scale, scale), gradient * scale, rcond=1e-6)[0]
    return step, misfit


def _loaded(gram: Array, share: float) -> Array:
    """A Gram matrix in double precision, made invertible by a share of its mean diagonal."""
    return np.asarray(gram + share * np.trace(gram).real / len(gram) * np.eye(len(gram)))
