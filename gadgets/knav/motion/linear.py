"""The signal model, linearised in the rotation about one placement.

`s(k) = [ref(Rᵀk) · exp(-2πi k·t) · exp((2πi f - decay)·time)] M`. The coils stay while the head moves, so
each sees a mixture of what all saw before: the coils × coils matrix M is free, and projected out. What M
cannot explain biases the pose toward no motion. So the fit uses the canonical channels, the combinations of
coils that M explains best, and favours the best by far more than their noise alone would justify.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion import kernels
from knav.motion.navigator import Navigator, phasor
from knav.motion.reference import Reference

_MOST_CHANNELS = 16
_FEW_CHANNELS = 8
_STRETCHES = 16
_MOST_STEPS = 8
_OFF_RESONANT_GAIN = 0.85
_OFF_RESONANT_SHARPNESS = 0.25  # the misfit then says less about which channels move rigidly
_PARAMETERS = 9  # rotation, decay, shift, frequency, the phase step between two parts
_REAL_STEP_RAD = 0.05
_FREQUENCY = 4  # among the rates
_IN_TIME = [4, 8]  # the fields of decay and frequency
_POSE = [0, 1, 2, 4, 5, 6]
_REAL_THEN_IMAGINARY = np.array([[1], [1j], [1j], [1j], [1j], [1j]], np.complex64)


@dataclass(frozen=True, eq=False)
class State:
    placement: Pose
    """The reference's frame to the navigator's."""
    decay_per_s: float = 0.0
    offset_hz: float = 0.0
    step_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class Fit:
    state: State
    turned_rad: float
    """From the linearisation."""
    misfit: float
    """The share of the weighted channels' energy that is left unexplained."""
    peak: float
    """The worst sample's residual, over what is usual for one."""
    worst_stretch: float
    """The misfit of the worst 16th of the samples."""
    movement: Array
    """Rotation vector and shift from the first sample to the last, (6,)."""
    noise: Array
    bias: Array
    """Covariances of the rotation vector and the shift, (6, 6)."""
    off_resonant: bool


class LinearModel:
    """Costly to make from one navigator; then cheap to fit to any other on the same trajectory."""

    def __init__(
        self,
        reference: Reference,
        navigator: Navigator,
        state: State,
        sharpness: float,
        rigid_misfit: float = np.inf,
    ) -> None:
        """Channels are weighted by their misfit to the power `-sharpness`; at 0 the coils count equally.

        If even the best leave more than `rigid_misfit`, the head's own field is tried as the cause.
        """
        self.state = state
        self._sampling = sampling = navigator.sampling
        self._origin = _scalars(state)
        samples, coverage, later_s = reference.predict(sampling, state.placement.rotation)
        root = np.sqrt(coverage)
        shade = root * np.exp(self._origin[0] * sampling.rates[0]).astype(np.float32)
        factor = shade * phasor(self._origin[1:] @ sampling.rates[1:])
        model, data = samples.values * factor[:, None], navigator.data * root[:, None]
        width = model.shape[1]
        later = (later_s / max(np.abs(later_s).max(), 1e-9)).astype(np.float32)[:, None]
        if width <= _FEW_CHANNELS and sampling.tells_frequency:
            # The reference's own decay and frequency are a pattern on the sphere that does not turn.
            model = np.hstack([model, model * later])
        mixed, energy = _mixed(model, data), _gram(data)
        plain, plain_model, self.off_resonant = mixed, model, False
        if sharpness and width > _FEW_CHANNELS // 2 and sampling.tells_frequency:
            least = np.inf if reference.off_resonant else _least_misfit(mixed.unexplained, energy)
            if reference.off_resonant or least > rigid_misfit:
                # Each coil sees other tissue, at another frequency: so M changes along the readout.
                time = (sampling.rates[0] / np.abs(sampling.rates[0]).max())[:, None]
                # That would swallow the frequency that all coils share, so it is taken out first.
                more_hz = _common_frequency(data - plain.left, data, sampling.rates[_FREQUENCY])
                turning = phasor(more_hz * sampling.rates[_FREQUENCY])
                turned = model * turning[:, None]
                wider = np.hstack([turned[:, :width] * change for change in (np.float32(1), time, later)])
                tried = _mixed(wider, data)
                if _least_misfit(tried.unexplained, energy) < _OFF_RESONANT_GAIN * least:
                    self.off_resonant, model, mixed = True, wider, tried
                    self._origin[_FREQUENCY] += more_hz
                    factor, plain_model = factor * turning, turned
                    sharpness = 1 + (sharpness - 1) * _OFF_RESONANT_SHARPNESS
        adjoint, inverse, mixing, left, unexplained = mixed
        self.total_misfit = float(np.trace(unexplained).real / np.trace(energy).real)
        """The share of the energy that is left unexplained, over all coils alike."""
        self._left_and_data = left, data
        self.channels = _channels(unexplained, energy, sharpness).T.astype(np.complex64)
        """(channels of the fit, channels of the navigator)."""
        self.combination = (self.channels @ navigator.combination.T).astype(np.complex64)
        """(channels of the fit, coils)."""

        # The model, then its derivatives less what M could absorb of them.
        mixing = self.channels @ mixing.T
        fields = np.empty((1 + _PARAMETERS, len(mixing), len(data)), np.complex64)
        np.matmul(mixing, model.T, out=fields[0])
        slopes = mixing[:, :width] @ samples.slopes.transpose(0, 2, 1) * factor
        axes = np.ascontiguousarray(samples.axes.transpose(0, 2, 1), np.complex64)[:, :, None]
        np.add(slopes[0] * axes[0], slopes[1] * axes[1], out=fields[1:4])
        np.multiply(fields[0], (sampling.rates * _REAL_THEN_IMAGINARY)[:, None], out=fields[4:])
        in_time = fields[_IN_TIME] if self.off_resonant else None
        _project_out(fields[1:], model, adjoint, inverse)
        if in_time is not None:
            _project_out(in_time, plain_model, plain_model.conj().T, plain.inverse)
            fields[_IN_TIME] = in_time

        self._power = np.sum(fields[0].real ** 2 + fields[0].imag ** 2, axis=0)
        self._energy = float(self._power.sum()) + 1e-30
        self._starts = np.arange(_STRETCHES) * len(data) // _STRETCHES
        self._stretch_energy = np.add.reduceat(self._power, self._starts) + 0.25 * self._energy / _STRETCHES
        self._tolerated = 0.003 * self._power + 1e-3 * self._energy / len(data)
        self._reach = np.abs(sampling.rates).max(axis=1).astype(float)
        self._solve_ahead(fields, self.channels @ left.T, sharpness)
        self.misfit = self._left / (self._left + self._energy)
        """What `fit` gives for the navigator that the model was made from."""
        fields *= root
        self._fields = fields.view(np.float32)
        self._trusted = float(coverage.sum())
        self._weights = np.array([1 / coverage, coverage], np.float32)

    def total_peak(self) -> float:
        """As `Fit.peak`, over all coils: the channels of the fit would steer round a spike."""
        left, power = (
            np.vecdot(array.view(np.float32), array.view(np.float32)) for array in self._left_and_data
        )
        # What the coils leave unexplained changes smoothly along the readout, and a spike does not.
        beside = np.maximum(np.roll(left + 0.01 * power, 4), np.roll(left + 0.01 * power, -4))
        return float(np.max(left / (beside + (left.sum() + 1e-3 * power.sum()) / self._trusted)))

    def fit(self, data: Array, start: State) -> Fit | None:
        """Fit `channels` or `combination` times a navigator, (channels, samples); None if it is far off.

        Shift, frequency and decay are iterated to the end from `start`; the rotation is one linear step.
        """
        sampling, data = self._sampling, data.view(np.float32)
        count = len(self._power)
        products = np.empty((1 + _PARAMETERS, 2, count), np.float32)
        kernels.correlate(self._fields, data, products)
        change, factor = _scalars(start) - self._origin, np.empty((2, count), np.float32)
        sums = np.empty((2, 1 + _PARAMETERS), complex)
        for _ in range(_MOST_STEPS):
            if not np.abs(change) @ self._reach < 8:
                return None
            kernels.demodulate(sampling.rates, change, products, sampling.order, factor, sums)
            if not 1e-12 < abs(sums[0, 0]) < 1e12:
                return None
            gain = self._energy / sums[0, 0]
            gradient = (sums * gain).real
            step = self._inverse @ gradient[0, 1:]
            # Fitting a step doubles the noise of the shift across the parts, so a small one counts as none.
            between = float(self._origin[-1] + change[-1] + step[-1])
            step -= self._without_step * (between / (1 + (between / self._real_step) ** 4))
            size = np.abs(step[3:]) @ self._reach
            change += step[3:] / max(1.0, size)
            if size < 0.01:
                break

        left = np.empty(count, np.float32)
        small = np.array([gain.real, gain.imag, *step[:3]], np.float32)
        kernels.residual(self._fields, data, factor, self._weights, small[:2], small[2:], left)
        stretches = np.add.reduceat(left, self._starts)
        total = float(stretches.sum())
        if not total < 1e3 * self._energy:
            return None
        decay, *shift, offset_hz, between = (self._origin + change).tolist()
        return Fit(
            state=State(
                Pose(self.state.placement.rotation @ turn(step[:3]), np.array(shift)),
                decay,
                offset_hz,
                between,
            ),
            turned_rad=float(np.sqrt(step[:3] @ step[:3])),
            misfit=total / (total + self._energy),
            peak=float(np.max(left / (total / self._trusted + self._tolerated))),
            worst_stretch=float(np.max(stretches / (stretches + self._stretch_energy))),
            movement=self._to_movement @ (gradient[1, 1:] - self._with_order @ np.concatenate([[1], step])),
            noise=self._covariance * (total / self._left),
            bias=self._disagreement,
            off_resonant=self.off_resonant,
        )

    def _solve_ahead(self, fields: Array, left: Array, sharpness: float) -> None:
        """Everything that a fit needs of the normal equations."""
        moments = np.zeros((3, len(left), 2 + _PARAMETERS, 2 + _PARAMETERS))
        order = np.repeat(self._sampling.order, 2)
        kernels.moments(fields.view(np.float32), left.view(np.float32), order, moments)
        normals, gradients = moments[0, :, 1:-1, 1:-1], moments[0, :, 1:-1, -1]
        self._inverse = _pseudo_inverse(normals.sum(axis=0))

        # Motion within the shot: each parameter also changes steadily, from the first sample to the last.
        self._with_order = moments[1].sum(axis=0)[1:-1, :-1]
        cross = self._with_order[:, 1:]
        normal = moments[2].sum(axis=0)[1:-1, 1:-1] - cross @ self._inverse @ cross
        self._to_movement = np.zeros((6, _PARAMETERS))
        self._to_movement[:, _POSE] = _pseudo_inverse(normal[np.ix_(_POSE, _POSE)])

        # Noise, and how far the channels disagree, which shows about a third of the bias.
        step = self._inverse @ gradients.sum(axis=0)
        energies = moments[0, :, -1, -1] - 2 * gradients @ step + normals @ step @ step
        energies = np.maximum(energies, 1e-12 * self._energy)
        self._left = float(energies.sum())
        noise, of_step = np.tensordot(energies / len(order), normals, 1), self._inverse[-1]
        self._real_step = _REAL_STEP_RAD + 3 * float(np.sqrt(abs(of_step @ noise @ of_step)))
        self._without_step = of_step / (of_step[-1] or 1)
        held = 1 / (1 + (self.state.step_rad / self._real_step) ** 4)
        to_pose = (self._inverse - held * np.outer(self._without_step, of_step))[_POSE]
        self._covariance = to_pose @ noise @ to_pose.T
        spread = (gradients - normals @ step) @ to_pose.T
        self._disagreement = spread.T @ spread * 3 * max(sharpness - 1, 0)


class _Mixed(NamedTuple):
    adjoint: Array
    inverse: Array
    """Of the model's Gram matrix."""
    mixing: Array
    left: Array
    unexplained: Array
    """The Gram matrix of what is left."""


def _mixed(model: Array, data: Array) -> _Mixed:
    """The best M for a model, and what that leaves of the data."""
    adjoint = model.conj().T
    inverse = np.linalg.inv(_loaded(_gram(model), 1e-7))
    mixing = (inverse @ (adjoint @ data)).astype(np.complex64)
    left = data - model @ mixing
    return _Mixed(adjoint, inverse, mixing, left, _gram(left))


def _project_out(fields: Array, model: Array, adjoint: Array, inverse: Array) -> None:
    rows = fields.reshape(-1, len(model))
    rows -= ((rows @ adjoint.T) @ inverse.T.astype(np.complex64)) @ model.T


def _common_frequency(fitted: Array, data: Array, rate: Array) -> float:
    """The slope (Hz) of the phase between a fit and its data; `rate` is the phase per Hz."""
    products, power = np.vecdot(fitted, data), np.vecdot(fitted, fitted).real
    rate, hz = rate - power @ rate / power.sum(), 0.0
    for _ in range(3):
        hz += float(rate @ (products * phasor(-hz * rate)).imag / (power @ rate**2))
    return hz


def _least_misfit(unexplained: Array, energy: Array) -> float:
    """The geometric mean of the three best canonical channels' misfits."""
    load = 1e-6 * np.trace(energy).real / len(energy) * np.eye(len(energy))
    misfits = scipy.linalg.eigvalsh(unexplained + load, energy + load, check_finite=False)[:3]
    return float(np.cbrt(np.abs(misfits).prod()))


def _scalars(state: State) -> Array:
    """The parameters that go with `Sampling.rates`."""
    return np.array(
        [state.decay_per_s, *state.placement.translation_mm.tolist(), state.offset_hz, state.step_rad]
    )


def _channels(unexplained: Array, energy: Array, sharpness: float) -> Array:
    """The weighted combinations to fit, one a column."""
    energy = _loaded(energy, 0)
    if not sharpness:
        return np.asarray(np.linalg.eigh(energy)[1][:, -_MOST_CHANNELS:] / np.sqrt(np.trace(energy).real))
    # Loading both alike makes a combination with no signal look unexplained.
    load = 1e-6 * np.trace(energy).real / len(energy) * np.eye(len(energy))
    misfits, vectors = scipy.linalg.eigh(unexplained + load, energy + load, check_finite=False)
    weights = ((misfits[0] + 1e-4) / (misfits + 1e-4)) ** sharpness
    count = min(_MOST_CHANNELS, 1 + int(np.searchsorted(np.cumsum(weights), 0.98 * weights.sum())))
    return np.asarray((vectors * np.sqrt(weights))[:, :count])


def _gram(columns: Array) -> Array:
    """AᴴA, through the real product, of which NumPy computes only half."""
    real = columns.view(np.float32).T @ columns.view(np.float32)
    return np.asarray(real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2]))


def _loaded(gram: Array, share: float) -> Array:
    """A Gram matrix in double precision, made invertible by a share of its mean diagonal."""
    return np.asarray(gram + share * np.trace(gram).real / len(gram) * np.eye(len(gram)))


def _pseudo_inverse(normal: Array) -> Array:
    """The inverse for the parameters that the data determine; zero for the rest."""
    diagonal = np.diag(normal)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0)
    values, vectors = np.linalg.eigh(normal * scale * scale[:, None])
    kept = vectors[:, values > 1e-6] * scale[:, None]
    return np.asarray(kept / values[values > 1e-6] @ kept.T)
