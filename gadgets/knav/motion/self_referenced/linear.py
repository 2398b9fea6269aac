"""The signal model, linearised in the rotation about one placement.

`s(k, τ) = [s_ref(Rᵀk) · exp(-2πi k·t) · exp((2πi f - λ) τ)] M`, with a frequency offset f, a decay rate λ and
the coil mixing M. The nine parameters are a rotation vector, λ, t, f and the phase step between two parts.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array, unnamed
from knav.geometry import HEAD_RADIUS_MM
from knav.motion import rigid
from knav.motion.navigator import Navigator, ShellSampling
from knav.motion.rigid import Rigid
from knav.motion.self_referenced import kernels
from knav.motion.self_referenced.mixing import canonical_channels
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.regression import PARAMETERS, jacobian_of, regress, try_off_resonance
from knav.motion.self_referenced.state import RegistrationState

# Chosen on simulated heads.
_OFF_RESONANT_EXPONENT = 0.25
"""With off-resonance the misfit says less about which channels are rigid, so the exponent of their weights
keeps only this share of its excess over 1."""
_MIN_PHASE_STEP_RAD = 0.05  # a smaller step between two parts counts as none

_POSE = np.eye(PARAMETERS)[[0, 1, 2, 4, 5, 6]]
"""Selects the rotation vector and the shift from the parameters."""
_SQUARES_TO_MM = np.repeat([HEAD_RADIUS_MM**2, 1.0], 3)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The state that a navigator shows, and the figures by which the fit is judged."""

    state: RegistrationState
    turned_rad: float
    """The angle from the linearisation."""
    misfit: float
    """The share of the weighted channels' energy that is left unexplained."""
    peak_ratio: float
    """The worst sample's residual power, over what is usual for one."""
    stretch_misfit: float
    """The misfit of the worst 16th of the samples."""
    intra_shot_motion: Array
    """The rotation vector and the shift from the first sample to the last, (6,)."""
    variances: tuple[float, float]
    """The variances of the rotation vector and of the isocentre's shift, each summed over the axes."""
    noise_mm: float
    """The pose's standard deviation from noise, as a distance."""
    off_resonant: bool

    def head(self, frame: Rigid) -> Rigid:
        """Return where the reference's frame has moved to in the scanner, given the navigator's frame."""
        return rigid.composed(frame, rigid.from_pose(self.state.placement))


def length_mm(motion: Array) -> float:
    """Return the size of a rotation vector and a shift, (6,), as a distance."""
    x, y, z, *shift = motion.tolist()
    return math.hypot(HEAD_RADIUS_MM * math.hypot(x, y, z), *shift)


class LinearModel:
    """It is costly to make from one navigator, and then cheap to fit to any other on its trajectory."""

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
        self.state, self._sampling = state, navigator.sampling
        regression = regress(reference, navigator, state)
        if exponent:
            regression = try_off_resonance(regression, self._sampling, reference.off_resonant, rigid_misfit)
        self.off_resonant = regression.static_span is not None
        if self.off_resonant:
            exponent = 1 + (exponent - 1) * _OFF_RESONANT_EXPONENT

        mixing, data_gram = regression.mixing, regression.data_gram
        self.total_misfit = float(np.trace(mixing.residual_gram).real / np.trace(data_gram).real)
        """The share of the energy that is left unexplained, over all coils alike."""
        self._residual_and_data = mixing.residual, regression.data
        self.channels = canonical_channels(mixing.residual_gram, data_gram, exponent).T.astype(np.complex64)
        """The canonical channels, (channels of the fit, channels of the navigator)."""
        self.combination = np.ascontiguousarray(self.channels @ navigator.combination.T, np.complex64)
        """The same in terms of the coils, (channels of the fit, coils)."""

        jacobian = jacobian_of(regression, self.channels, self._sampling)
        energy, self._scales = kernels.residual_scales(jacobian.view(np.float32)[0], regression.coverage)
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
        system = kernels.LinearSystem(
            placement=rigid.from_pose(state.placement),
            scalars=replace(state, offset_hz=state.offset_hz + regression.common_hz).scalars(),
            jacobian=jacobian.view(np.float32),
            rates=self._sampling.rates,
            order=self._sampling.order,
            max_rates=self._sampling.max_rates,
            inverse=normal.inverse,
            per_phase_step=normal.per_phase_step,
            min_phase_step_rad=normal.min_phase_step,
            energy=energy,
            to_motion=normal.to_motion,
        )
        self._energy, self._cached = energy, unnamed((system, self._scales))

    def total_peak_ratio(self) -> float:
        """Return `LinearFit.peak_ratio` over all coils, since the fit's channels steer round a spike."""
        residual, data = (array.view(np.float32) for array in self._residual_and_data)
        return kernels.total_peak_ratio(residual, data, self._scales.effective_samples)

    def fit(self, data: Array, start: RegistrationState) -> LinearFit | None:
        """Fit `channels` or `combination` times a navigator, (channels, samples); None if it is far off.

        Shift, frequency and decay are iterated to the end from `start`; the rotation is one linear step.
        """
        if not (found := kernels.fit(data.view(np.float32), start.scalars(), self._cached)):
            return None
        normal, placement = self._normal, rigid.to_pose(found.placement)
        noise = found.residual_energy / normal.residual_energy
        (noise_rotation, noise_shift), (bias_rotation, bias_shift) = self._variances
        return LinearFit(
            state=RegistrationState(placement, found.decay_per_s, found.offset_hz, found.phase_step_rad),
            turned_rad=found.turned_rad,
            misfit=found.residual_energy / (found.residual_energy + self._energy),
            peak_ratio=found.peak_ratio,
            stretch_misfit=found.stretch_misfit,
            intra_shot_motion=np.array(found.intra_shot_turn_rad + found.intra_shot_shift_mm),
            variances=(noise * noise_rotation + bias_rotation, noise * noise_shift + bias_shift),
            noise_mm=normal.noise_mm * math.sqrt(noise),
            off_resonant=self.off_resonant,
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
        moments = np.empty((3, len(residual), 2 + PARAMETERS, 2 + PARAMETERS))
        order = np.repeat(sampling.order, 2)
        kernels.moments(jacobian.view(np.float32), residual.view(np.float32), order, moments)
        normals, gradients = moments[0, :, 1:-1, 1:-1], moments[0, :, 1:-1, -1]
        totals = moments.sum(axis=1)
        self.inverse = _pseudo_inverse(totals[0, 1:-1, 1:-1])
        coupling, to_motion = _intra_shot_system(totals, self.inverse)
        self.to_motion = np.hstack([-to_motion @ coupling[:, 1:], to_motion, -to_motion @ coupling[:, :1]])

        step = self.inverse @ gradients.sum(axis=0)
        energies = moments[0, :, -1, -1] - 2 * gradients @ step + normals @ step @ step
        energies = np.maximum(energies, 1e-12 * energy)
        self.residual_energy = float(energies.sum())
        gradient_covariance = normals.T @ (energies / len(order))

        phase_row = self.inverse[-1]
        phase_sd = float(np.sqrt(abs(phase_row @ gradient_covariance @ phase_row)))
        self.min_phase_step = _MIN_PHASE_STEP_RAD + 3 * phase_sd
        self.per_phase_step = phase_row / (phase_row[-1] or 1)
        """How the solution changes with a phase step that is imposed."""
        held_at_zero = 1 / (1 + (state.phase_step_rad / self.min_phase_step) ** 4)
        to_pose = _POSE @ (self.inverse - held_at_zero * self.per_phase_step[:, None] * phase_row)

        self.noise_covariance = to_pose @ gradient_covariance @ to_pose.T
        self.noise_mm = math.sqrt(abs(self.noise_covariance.diagonal() @ _SQUARES_TO_MM))
        # The channels' disagreement on the pose shows about a third of the bias.
        disagreement = (gradients - normals @ step) @ to_pose.T
        self.bias_covariance = disagreement.T @ disagreement * 3 * max(exponent - 1, 0)


def _intra_shot_system(moments: Array, inverse: Array) -> tuple[Array, Array]:
    """Return a constant velocity's coupling to the parameters, and its inverse Schur complement."""
    coupling = moments[1, 1:-1, :-1]
    cross = coupling[:, 1:]
    complement = moments[2, 1:-1, 1:-1] - cross @ inverse @ cross
    return coupling, _pseudo_inverse(_POSE @ complement @ _POSE.T) @ _POSE


def _pseudo_inverse(normal: Array) -> Array:
    """Return the inverse for the parameters that the data determine; zero for the rest."""
    diagonal = np.diag(normal)
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0)
    values, vectors = np.linalg.eigh(normal * scale * scale[:, None])
    vectors *= scale[:, None]
    return np.asarray(vectors / np.where(values > 1e-6, values, np.inf) @ vectors.T)
