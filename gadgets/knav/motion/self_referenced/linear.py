"""The signal model, linearised in the rotation about one placement.

`s(k, τ) = [s_ref(Rᵀk) · exp(-2πi k·t) · exp((2πi f - λ) τ)] M`, with a frequency offset f, a decay rate λ and
the coil mixing M. The nine parameters are a rotation vector, λ, t, f and the phase step between two parts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array, phasor
from knav.geometry import Pose, turn
from knav.motion.distance import HEAD_RADIUS_MM
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.self_referenced import kernels
from knav.motion.self_referenced.mixing import (
    Mixing,
    Span,
    canonical_channels,
    canonical_misfit,
    fit_mixing,
    gram,
)
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.spline import SplineSamples

# Chosen on simulated heads.
_FEW_CHANNELS = 8  # up to this many, M alone cannot absorb the reference's own decay and frequency
_OFF_RESONANT_GAIN = 0.85  # a time-varying M is kept if it leaves less than this share of the misfit
_OFF_RESONANT_EXPONENT = (
    0.25  # of the excess over 1: the misfit then says less about which channels are rigid
)
_MIN_PHASE_STEP_RAD = 0.05  # a smaller step between two parts counts as none
_STRETCHES = 16  # of the readout, each with its own misfit

_PARAMETERS = 9
_POSE = [0, 1, 2, 4, 5, 6]  # among the parameters
_DECAY_RATE, _FREQUENCY_RATE = 0, 4  # among `ShellSampling.rates`
_TIME_ROWS = [4, 8]  # of the Jacobian: decay and frequency
_REAL_THEN_IMAGINARY = np.array([[1], [1j], [1j], [1j], [1j], [1j]], np.complex64)
_SQUARES_TO_MM = np.repeat([HEAD_RADIUS_MM**2, 1.0], 3)


@dataclass(frozen=True, eq=False)
class RegistrationState:
    placement: Pose
    """The reference's frame to the navigator's."""
    decay_per_s: float = 0.0
    offset_hz: float = 0.0
    phase_step_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class LinearFit:
    state: RegistrationState
    turned_rad: float
    """From the linearisation."""
    misfit: float
    """The share of the weighted channels' energy that is left unexplained."""
    peak_ratio: float
    """The worst sample's residual power, over what is usual for one."""
    stretch_misfit: float
    """The misfit of the worst 16th of the samples."""
    intra_shot_motion: Array
    """Rotation vector and shift from the first sample to the last, (6,)."""
    variances: tuple[float, float]
    """Of the rotation vector and of the isocentre's shift, each summed over the axes."""
    noise_mm: float
    """The pose's standard deviation from noise, as a distance."""
    off_resonant: bool


def length_mm(motion: Array) -> float:
    """A rotation vector and a shift, (6,), as a distance."""
    x, y, z, *shift = motion.tolist()
    return math.hypot(HEAD_RADIUS_MM * math.hypot(x, y, z), *shift)


class LinearModel:
    """Costly to make from one navigator; then cheap to fit to any other on the same trajectory."""

    def __init__(
        self,
        reference: Reference,
        navigator: Navigator,
        state: RegistrationState,
        exponent: float,
        rigid_misfit: float = np.inf,
    ) -> None:
        """Canonical channels are weighted by `misfit ** -exponent`; at 0 the coils count equally.

        If even the best leave more than `rigid_misfit`, off-resonance is tried as the cause.
        """
        self.state, self._sampling, self._origin = state, navigator.sampling, _scalars(state)
        regression = _regress(reference, navigator, state)
        if exponent:
            regression = _try_off_resonance(regression, self._sampling, reference.off_resonant, rigid_misfit)
        self.off_resonant = regression.static_span is not None
        if self.off_resonant:
            self._origin[_FREQUENCY_RATE] += regression.common_hz
            exponent = 1 + (exponent - 1) * _OFF_RESONANT_EXPONENT

        mixing, data_gram = regression.mixing, regression.data_gram
        self.total_misfit = float(np.trace(mixing.residual_gram).real / np.trace(data_gram).real)
        """The share of the energy that is left unexplained, over all coils alike."""
        self._residual_and_data = mixing.residual, regression.data
        self.channels = canonical_channels(mixing.residual_gram, data_gram, exponent).T.astype(np.complex64)
        """(channels of the fit, channels of the navigator)."""
        self.combination = np.ascontiguousarray(self.channels @ navigator.combination.T, np.complex64)
        """(channels of the fit, coils)."""

        jacobian = _jacobian(regression, self.channels, self._sampling)
        energy, self._scales = _residual_scales(jacobian[0], regression.coverage)
        residual = self.channels @ mixing.residual.T
        self._normal = normal = _NormalEquations(jacobian, residual, self._sampling, energy, state, exponent)
        self.misfit = normal.residual_energy / (normal.residual_energy + energy)
        """What `fit` gives for the navigator that the model was made from."""

        # A pose's shift is that of the isocentre, which a turn about the head's centre moves too.
        x, y, z = reference.navigator.frame.inverse().translation_mm.tolist()
        to_shift = np.hstack([state.placement.rotation @ [[0, z, -y], [-z, 0, x], [y, -x, 0]], np.eye(3)])
        self._variances = [
            (float(np.trace(each[:3, :3])), float(np.trace(to_shift @ each @ to_shift.T)))
            for each in (self._normal.noise_covariance, self._normal.bias_covariance)
        ]

        jacobian *= np.sqrt(regression.coverage)
        self._system = kernels.LinearSystem(
            jacobian=jacobian.view(np.float32),
            rates=self._sampling.rates,
            order=self._sampling.order,
            max_rates=np.abs(self._sampling.rates).max(axis=1).astype(float),
            inverse=normal.inverse,
            per_phase_step=normal.per_phase_step,
            min_phase_step_rad=normal.min_phase_step,
            phase_step_rad=float(self._origin[-1]),
            energy=energy,
        )

    def total_peak_ratio(self) -> float:
        """As `LinearFit.peak_ratio`, over all coils: the channels of the fit would steer round a spike."""
        residual, power = (
            np.vecdot(array.view(np.float32), array.view(np.float32)) for array in self._residual_and_data
        )
        # What the coils leave unexplained changes smoothly along the readout, and a spike does not.
        beside = np.maximum(np.roll(residual + 0.01 * power, 4), np.roll(residual + 0.01 * power, -4))
        mean = (residual.sum() + 1e-3 * power.sum()) / self._scales.effective_samples
        return float(np.max(residual / (beside + mean)))

    def fit(self, data: Array, start: RegistrationState) -> LinearFit | None:
        """Fit `channels` or `combination` times a navigator, (channels, samples); None if it is far off.

        Shift, frequency and decay are iterated to the end from `start`; the rotation is one linear step.
        """
        data, system, normal = data.view(np.float32), self._system, self._normal
        iterate = kernels.Iterate(
            change=_scalars(start) - self._origin,
            step=np.empty(_PARAMETERS),
            ordered_gradient=np.empty(_PARAMETERS),
            factor=np.empty((2, data.shape[1] // 2), np.float32),
            gain=np.empty(2, np.float32),
        )
        if not kernels.gauss_newton(system, data, iterate):
            return None
        total, peak_ratio, stretch_misfit = kernels.residual_figures(
            system.jacobian, data, iterate, self._scales
        )
        if not total < 1e3 * system.energy:
            return None
        scalars, vector = self._origin + iterate.change, iterate.step[:3]
        noise = total / normal.residual_energy
        (noise_rotation, noise_shift), (bias_rotation, bias_shift) = self._variances
        decay, *_, offset_hz, phase_step = scalars.tolist()
        placement = Pose(np.dot(self.state.placement.rotation, turn(vector)), scalars[1:4])
        return LinearFit(
            state=RegistrationState(placement, decay, offset_hz, phase_step),
            turned_rad=math.hypot(*vector.tolist()),
            misfit=total / (total + system.energy),
            peak_ratio=peak_ratio,
            stretch_misfit=stretch_misfit,
            intra_shot_motion=normal.intra_shot_motion(iterate),
            variances=(noise * noise_rotation + bias_rotation, noise * noise_shift + bias_shift),
            noise_mm=normal.noise_mm * math.sqrt(noise),
            off_resonant=self.off_resonant,
        )


@dataclass(frozen=True, eq=False)
class _Regression:
    """A navigator against the reference in one state. Rows are samples, weighted by √coverage."""

    rotated: SplineSamples
    """s_ref(Rᵀk), with its gradient on the sphere."""
    coverage: Array
    modulation: Array
    """The two exponentials of the model, and the weight."""
    lag: Array
    """How much later in its readout a sample is than the reference's, over the largest; (samples, 1)."""
    data: Array
    data_gram: Array
    mixing: Mixing
    static_span: Span | None = None
    """If M varies with time: the span of one that does not."""
    common_hz: float = 0.0
    """And the frequency that was added to the state's."""


def _regress(reference: Reference, navigator: Navigator, state: RegistrationState) -> _Regression:
    """Move the reference to the state, and fit an M that is constant in time."""
    sampling, scalars = navigator.sampling, _scalars(state)
    rotated, coverage, lag_s = reference.predict(sampling, state.placement.rotation)
    weight = np.sqrt(coverage)
    decay_weight = weight * np.exp(scalars[0] * sampling.rates[_DECAY_RATE]).astype(np.float32)
    modulation = decay_weight * phasor(scalars[1:] @ sampling.rates[1:])
    regressors, data = rotated.values * modulation[:, None], navigator.data * weight[:, None]
    lag = (lag_s / max(np.abs(lag_s).max(), 1e-9)).astype(np.float32)[:, None]
    if regressors.shape[1] <= _FEW_CHANNELS and sampling.tells_frequency:
        # The reference's own decay and frequency are a pattern on the sphere that does not turn.
        regressors = np.hstack([regressors, regressors * lag])
    return _Regression(rotated, coverage, modulation, lag, data, gram(data), fit_mixing(regressors, data))


def _try_off_resonance(
    static: _Regression, sampling: ShellSampling, is_known: bool, rigid_misfit: float
) -> _Regression:
    """With an M that varies along the readout, if that fits clearly better or `is_known` to be needed.

    Each coil sees other tissue, at another frequency.
    """
    channels, data = static.data.shape[1], static.data
    if channels <= _FEW_CHANNELS // 2 or not sampling.tells_frequency:
        return static
    misfit = np.inf if is_known else canonical_misfit(static.mixing.residual_gram, static.data_gram)
    if not (is_known or misfit > rigid_misfit):
        return static
    time = (sampling.rates[_DECAY_RATE] / np.abs(sampling.rates[_DECAY_RATE]).max())[:, None]
    # Such an M would swallow the frequency that all coils share, so that is taken out first.
    common_hz = _common_frequency(data - static.mixing.residual, data, sampling.rates[_FREQUENCY_RATE])
    precession = phasor(common_hz * sampling.rates[_FREQUENCY_RATE])
    regressors = static.mixing.span.regressors * precession[:, None]
    varying = np.hstack([regressors[:, :channels] * term for term in (np.float32(1), time, static.lag)])
    mixing = fit_mixing(varying, data)
    if not canonical_misfit(mixing.residual_gram, static.data_gram) < _OFF_RESONANT_GAIN * misfit:
        return static
    return replace(
        static,
        modulation=static.modulation * precession,
        mixing=mixing,
        static_span=Span(regressors, regressors.conj().T, static.mixing.span.inverse_gram),
        common_hz=common_hz,
    )


def _common_frequency(fitted: Array, data: Array, rate: Array) -> float:
    """The slope (Hz) of the phase between a fit and its data; `rate` is the phase per Hz."""
    products, power = np.vecdot(fitted, data), np.vecdot(fitted, fitted).real
    rate, hz = rate - power @ rate / power.sum(), 0.0
    for _ in range(3):
        hz += float(rate @ (products * phasor(-hz * rate)).imag / (power @ rate**2))
    return hz


def _jacobian(regression: _Regression, channels: Array, sampling: ShellSampling) -> Array:
    """The model, then its derivatives less what M could absorb of them: (10, channels, samples)."""
    rotated, span = regression.rotated, regression.mixing.span
    mixing = channels @ regression.mixing.matrix.T
    rows = np.empty((1 + _PARAMETERS, len(mixing), len(regression.data)), np.complex64)
    np.matmul(mixing, span.regressors.T, out=rows[0])
    slopes = mixing[:, : rotated.values.shape[1]] @ rotated.slopes.transpose(0, 2, 1) * regression.modulation
    axes = np.ascontiguousarray(rotated.axes.transpose(0, 2, 1), np.complex64)[:, :, None]
    np.add(slopes[0] * axes[0], slopes[1] * axes[1], out=rows[1:4])
    np.multiply(rows[0], (sampling.rates * _REAL_THEN_IMAGINARY)[:, None], out=rows[4:])
    if regression.static_span is None:
        span.project_out(rows[1:])
        return rows
    # A time-varying M would absorb decay and frequency whole.
    time_rows = rows[_TIME_ROWS]
    span.project_out(rows[1:])
    regression.static_span.project_out(time_rows)
    rows[_TIME_ROWS] = time_rows
    return rows


def _residual_scales(signal: Array, coverage: Array) -> tuple[float, kernels.ResidualScales]:
    """Return the energy of the model's signal, (channels, samples), and the scales that follow from it."""
    power = np.sum(signal.real**2 + signal.imag**2, axis=0)
    energy = float(power.sum()) + 1e-30
    starts = np.arange(_STRETCHES) * len(power) // _STRETCHES
    return energy, kernels.ResidualScales(
        weights=np.array([1 / coverage, coverage], np.float32),
        stretch_starts=starts,
        stretch_energies=np.add.reduceat(power, starts) + 0.25 * energy / _STRETCHES,
        model_error=0.003 * power + 1e-3 * energy / len(power),
        effective_samples=float(coverage.sum()),
    )


class _NormalEquations:
    """All that a fit needs of JᴴJ, solved ahead."""

    def __init__(
        self,
        jacobian: Array,
        residual: Array,
        sampling: ShellSampling,
        energy: float,
        state: RegistrationState,
        exponent: float,
    ) -> None:
        # [power of `order`, channel, i, j], over the rows of the Jacobian and then the residual.
        moments = np.zeros((3, len(residual), 2 + _PARAMETERS, 2 + _PARAMETERS))
        order = np.repeat(sampling.order, 2)
        kernels.moments(jacobian.view(np.float32), residual.view(np.float32), order, moments)
        normals, gradients = moments[0, :, 1:-1, 1:-1], moments[0, :, 1:-1, -1]
        self.inverse = _pseudo_inverse(normals.sum(axis=0))
        coupling, to_motion = _intra_shot_system(moments, self.inverse)
        self._motion_per_gradient, self._motion_per_step = to_motion, -to_motion @ coupling[:, 1:]
        self._motion_at_rest = to_motion @ coupling[:, 0]

        step = self.inverse @ gradients.sum(axis=0)
        energies = moments[0, :, -1, -1] - 2 * gradients @ step + normals @ step @ step
        energies = np.maximum(energies, 1e-12 * energy)
        self.residual_energy = float(energies.sum())
        gradient_covariance = np.tensordot(energies / len(order), normals, 1)

        phase_row = self.inverse[-1]
        phase_sd = float(np.sqrt(abs(phase_row @ gradient_covariance @ phase_row)))
        self.min_phase_step = _MIN_PHASE_STEP_RAD + 3 * phase_sd
        self.per_phase_step = phase_row / (phase_row[-1] or 1)
        """How the solution changes with a phase step that is imposed."""
        held_at_zero = 1 / (1 + (state.phase_step_rad / self.min_phase_step) ** 4)
        to_pose = (self.inverse - held_at_zero * np.outer(self.per_phase_step, phase_row))[_POSE]

        self.noise_covariance = to_pose @ gradient_covariance @ to_pose.T
        self.noise_mm = math.sqrt(abs(self.noise_covariance.diagonal() @ _SQUARES_TO_MM))
        # The channels' disagreement on the pose shows about a third of the bias.
        disagreement = (gradients - normals @ step) @ to_pose.T
        self.bias_covariance = disagreement.T @ disagreement * 3 * max(exponent - 1, 0)

    def intra_shot_motion(self, iterate: kernels.Iterate) -> Array:
        """Return the rotation vector and the shift from a navigator's first sample to its last, (6,)."""
        motion = np.dot(self._motion_per_step, iterate.step)
        motion += np.dot(self._motion_per_gradient, iterate.ordered_gradient)
        return np.asarray(motion - self._motion_at_rest)


def _intra_shot_system(moments: Array, inverse: Array) -> tuple[Array, Array]:
    """For a pose that changes steadily along the shot: its coupling to the constant model, and the inverse
    of its Schur complement."""
    coupling = moments[1].sum(axis=0)[1:-1, :-1]
    cross = coupling[:, 1:]
    complement = moments[2].sum(axis=0)[1:-1, 1:-1] - cross @ inverse @ cross
    to_motion = np.zeros((6, _PARAMETERS))
    to_motion[:, _POSE] = _pseudo_inverse(complement[np.ix_(_POSE, _POSE)])
    return coupling, to_motion


def _scalars(state: RegistrationState) -> Array:
    """The parameters that go with `ShellSampling.rates`."""
    return np.array(
        [state.decay_per_s, *state.placement.translation_mm.tolist(), state.offset_hz, state.phase_step_rad]
    )


def _pseudo_inverse(normal: Array) -> Array:
    """The inverse for the parameters that the data determine; zero for the rest."""
    diagonal = np.diag(normal)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0)
    values, vectors = np.linalg.eigh(normal * scale * scale[:, None])
    kept = vectors[:, values > 1e-6] * scale[:, None]
    return np.asarray(kept / values[values > 1e-6] @ kept.T)
