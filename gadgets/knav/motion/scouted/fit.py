"""The model linearised about one state, with its random effects solved for ahead.

That leaves, for each quantity, a weight per sample and channel. A navigator then costs one pass over it.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.navigator import phasor
from knav.motion.scouted import nuisance
from knav.motion.scouted.model import Prediction, SignalModel, State
from knav.motion.scouted.nuisance import Patches

# The first effects: rotation (rad), shift (mm), frequency (Hz), decay (1/s), slope (Hz/mm), complex gain.
_ROTATION, _SHIFT, _FREQUENCY, _DECAY, _SLOPE = slice(0, 3), slice(3, 6), 6, 7, slice(8, 11)
_SOLVED = 11
_SPREADS = (1.0, 1.0, 1.0, 100.0, 100.0, 100.0, 100.0, 50.0, 0.5, 0.5, 0.5, 1.0, 1.0)
_FIRST_MISFIT = 0.01
_MOST_STEPS = 8
_PROBE_MM = 4.0  # for the slope of a coil map


@dataclass(frozen=True, eq=False)
class Shot:
    """A navigator in the scout's channels, with its samples in order of time."""

    data: Array
    """(samples, channels)."""
    k_per_mm: Array
    """As really played, in the axes of `frame`."""
    frame: Pose
    trust: Array
    """How well the scout covers each sample, 0 to 1."""


@dataclass(frozen=True, eq=False)
class Fit:
    state: State
    brain_hz: Array
    """The change of the frequency from the scout's: its mean over the brain, and its slope per mm."""
    residual: Array
    """The power left of each sample, over the model's mean."""

    @property
    def misfit(self) -> float:
        """The share of the energy that is left unexplained."""
        left = float(self.residual.mean())
        return left / (1 + left)


class Tangent:
    """The model's signal in one state, and its first moments about the head's centre."""

    def __init__(self, model: SignalModel, shot: Shot, state: State) -> None:
        self.model, self.shot, self.state = model, shot, state
        self.placement = shot.frame.inverse() @ state.pose
        self.prediction = prediction = model.predict(shot.k_per_mm, shot.frame, state)
        arms_mm = ((model.nodes_mm - model.centre_mm) @ self.placement.rotation.T).astype(np.float32)
        moments = np.array(
            [prediction.signal, *(prediction.summed(prediction.coils * arm[:, None]) for arm in arms_mm.T)]
        )
        moments *= shot.trust[:, None]
        self.scale = np.float32(1 / np.sqrt(np.mean(np.vecdot(moments[0], moments[0]).real)))
        self.signal, self.moments = self.scale * moments[0], self.scale * moments[1:]
        """(samples, channels), at unit mean power per sample; and (3, samples, channels)."""

    def effects(self) -> Array:
        """The signal's derivatives by what the whole head shares, (13, samples, channels)."""
        times_s = self.model.times_s.astype(np.float32)[:, None]
        signal, phase = self.signal, np.complex64(2j * np.pi) * times_s
        rest = [signal * phase, -signal * times_s, *(self.moments * phase), signal, np.complex64(1j) * signal]
        return np.concatenate([self.rigid(signal, self.moments), rest])

    def rigid(self, signal: Array, moments: Array) -> Array:
        """A signal's derivatives by a rotation vector about the head's centre and by a shift."""
        waves = (-2j * np.pi * self.shot.k_per_mm.T[:, :, None]).astype(np.complex64)
        after, last = [1, 2, 0], [2, 0, 1]
        return np.concatenate([moments[after] * waves[last] - moments[last] * waves[after], signal * waves])

    def moved(self, step: Array, frame: Pose, start: State) -> State:
        """`start` after a step of the first effects, which is along the axes of `frame`."""
        placement, rotation = frame.inverse() @ start.pose, turn(step[_ROTATION])
        centre_mm = placement.apply(self.model.centre_mm)
        return State(
            frame @ Pose(rotation, centre_mm - rotation @ centre_mm + step[_SHIFT]) @ placement,
            start.slope_hz_per_mm + frame.rotation @ step[_SLOPE],
            start.offset_hz + step[_FREQUENCY],
            start.decay_per_s + step[_DECAY],
        )

    def residual(self) -> Array:
        """The shot less the model, once the state's frequency and decay and the best gain are out of it."""
        rate = self.state.decay_per_s - 2j * np.pi * self.state.offset_hz
        data = (
            self.shot.data
            * (np.exp(rate * self.model.times_s) * self.shot.trust).astype(np.complex64)[:, None]
        )
        return np.asarray(data * (len(data) / (np.vdot(self.signal, data) + np.float32(1e-30))) - self.signal)


def plain_step(tangent: Tangent, more: Array | None = None) -> tuple[State, float, Array]:
    """With no random effects: the new state, the misfit before, and the sizes of `more` effects."""
    effects = tangent.effects() if more is None else np.concatenate([tangent.effects(), more])
    rows, residual = effects.reshape(len(effects), -1).view(np.float32), tangent.residual()
    left = float(np.vdot(residual, residual).real) / len(residual)
    spreads = np.r_[_SPREADS, np.ones(len(effects) - len(_SPREADS))]
    # Far from the pose the residual is no noise, and the field's terms would only soak it up.
    spreads[_FREQUENCY : _SLOPE.stop] /= 1 + 300 * left
    step = np.linalg.solve(
        rows @ rows.T + np.diag((left + 1e-4) / spreads**2), rows @ residual.ravel().view(np.float32)
    )
    # A model that explains a share of the data has that share of the gain, and steps too far by its inverse.
    state = tangent.moved(step / (1 + left / 2), tangent.shot.frame, tangent.state)
    return state, left / (1 + left), step[len(_SPREADS) :]


class Estimator:
    """Generalised least squares about a tangent, for any navigator on its trajectory."""

    def __init__(self, tangent: Tangent, patches: Patches, noise: Array | None) -> None:
        """`noise`: the covariance over the channels of what an earlier fit left; see `self.noise`."""
        self.tangent, self._patches = tangent, patches
        model, channels = tangent.model, tangent.signal.shape[1]
        signals = tangent.prediction.shared(patches.sharing) * (tangent.scale * tangent.shot.trust)[:, None]
        coils = model.coils_at(patches.centres_mm, tangent.state.pose)
        effects = np.concatenate([tangent.effects(), self._of_the_neck(signals, coils)])
        through_coils = self._through_the_coils(signals)
        effects[:6] += through_coils
        # Shift, frequency and decay are taken out of the data, but the way through the coils stays in it.
        self._linear = np.concatenate([effects[_ROTATION], effects[_SLOPE], through_coils])
        whitening = _whitening(_FIRST_MISFIT / channels * np.eye(channels) if noise is None else noise)
        system = _System(effects @ whitening, signals, coils @ whitening, model.times_s)
        factor = scipy.linalg.cho_factor(
            self._with_priors(system.normal()), lower=True, overwrite_a=True, check_finite=False
        )

        # What is wanted: the first effects, and what the patches add to the field over the brain.
        to_brain = np.vstack([patches.to_brain[0], tangent.placement.rotation @ patches.to_brain[1:]])
        wanted = scipy.linalg.block_diag(np.eye(len(factor[0]) - len(coils), _SOLVED), to_brain.T)
        residual = tangent.residual()
        solved = scipy.linalg.cho_solve(
            factor, np.column_stack([wanted, system.gradient(residual @ whitening)]), check_finite=False
        )
        self.covariance = solved[:6, :6]
        """Of the rotation vector and the shift, were the residual noise."""
        mixtures = _System(effects, signals, coils, model.times_s).mixtures(solved.T)
        weights = (mixtures[:-1] @ (whitening @ whitening.conj().T)).conj()
        self._weights = np.ascontiguousarray(
            np.concatenate([weights, tangent.signal[None].conj()]).transpose(1, 0, 2)
        )
        left = residual - mixtures[-1]
        self.noise: Array = left.conj().T @ left / len(left)
        # Model error is smooth along the readout, and noise is not.
        self.noise_share = float(np.median(np.sum(np.abs(np.diff(left, 6, axis=0)) ** 2, axis=1))) / 924
        self._random = mixtures[-1] - np.tensordot(
            solved[:_SOLVED, -1].astype(np.float32), effects[:_SOLVED], 1
        )
        self._per_way = (
            self._weights.transpose(1, 0, 2).reshape(len(wanted.T) + 1, -1) @ through_coils.reshape(6, -1).T
        )
        self._rates = np.column_stack(
            [2j * np.pi * tangent.shot.k_per_mm, -2j * np.pi * model.times_s, model.times_s]
        )
        self._anchor(tangent.state, tangent.shot.frame, tangent.prediction)

    def anchor(self, state: State, frame: Pose, k_per_mm: Array) -> None:
        """Make the model's signal anew, for the linear step to start from.

        The weights serve much further from the tangent than its signal does, and cost several times as much.
        """
        self._anchor(state, frame, self.tangent.model.predict(k_per_mm, frame, state))

    def _anchor(self, state: State, frame: Pose, prediction: Prediction) -> None:
        tangent = self.tangent
        self.anchored, self.placement = state, frame.inverse() @ state.pose
        ramp = phasor(2 * np.pi * tangent.shot.k_per_mm @ self._shift_mm(self.placement, tangent.placement))
        self._signal = prediction.signal * (ramp * tangent.scale * tangent.shot.trust)[:, None]
        self._offsets = np.matvec(self._weights, self._signal).sum(axis=0)

    def _shift_mm(self, placement: Pose, origin: Pose) -> Array:
        return placement.apply(self.tangent.model.centre_mm) - origin.apply(self.tangent.model.centre_mm)

    def fit(self, data: Array, frame: Pose, start: State) -> Fit | None:
        """Shift, frequency and decay are iterated from `start`, and the rest is one step from the anchor.

        None if the navigator is far from both.
        """
        tangent, placement = self.tangent, frame.inverse() @ start.pose
        shift_mm, data = self._shift_mm(placement, tangent.placement), data * tangent.shot.trust[:, None]
        pose = frame @ Pose(translation_mm=self._shift_mm(placement, self.placement)) @ self.placement
        start = replace(start, pose=pose, slope_hz_per_mm=self.anchored.slope_hz_per_mm)
        turned = Pose(pose.rotation @ self.anchored.pose.rotation.T).rotation_vector
        way = np.r_[turned @ frame.rotation, self._shift_mm(pose, self.anchored.pose) @ frame.rotation]
        products = np.matvec(self._weights, data).T
        step, scalars = np.zeros(_SOLVED + 4), np.r_[shift_mm, start.offset_hz, start.decay_per_s]
        for _ in range(_MOST_STEPS):
            factor = np.exp(self._rates @ (scalars + step[3:8])).astype(np.complex64)
            sums = products @ factor
            if not 1e-20 < abs(sums[-1]) < 1e20:
                return None
            offsets = self._offsets + self._per_way @ way + self._per_way[:, _SHIFT] @ step[_SHIFT]
            gain = offsets[-1] / sums[-1]
            change = (sums * gain - offsets).real[:-1]
            change[3:8] += step[3:8]
            step, size = (
                change,
                np.abs(self._rates[-1] @ (change - step)[3:8]) + np.abs((change - step)[_SHIFT]).max(),
            )
            if not np.abs(step[3:8]) @ [0.1, 0.1, 0.1, 2e-3, 2e-3] < 2:
                return None
            if size < 2e-3:
                break
        linear = np.concatenate(
            [step[_ROTATION], step[_SLOPE], way[:3], way[3:] + step[_SHIFT]], dtype=np.float32
        )
        left = data * (factor * np.complex64(gain))[:, None] - self._signal - self._random
        left -= (
            (linear @ self._linear.reshape(len(linear), -1).view(np.float32))
            .view(np.complex64)
            .reshape(left.shape)
        )
        state = tangent.moved(step, frame, start)
        brain_hz = np.r_[state.offset_hz + step[_SOLVED], state.slope_hz_per_mm + frame.rotation @ step[-3:]]
        return Fit(state, brain_hz, np.vecdot(left.view(np.float32), left.view(np.float32)))

    def _through_the_coils(self, signals: Array) -> Array:
        """The part of the rigid effects that comes from each patch's finding other sensitivities."""
        tangent, centres_mm = self.tangent, self._patches.centres_mm
        steps = np.eye(6, _SOLVED) * np.repeat([_PROBE_MM / 80, _PROBE_MM], 3)[:, None]
        changes = [
            np.subtract(
                *(
                    tangent.model.coils_at(
                        centres_mm, tangent.moved(way, tangent.shot.frame, tangent.state).pose
                    )
                    for way in (step, -step)
                )
            )
            / np.float32(2 * step.sum())
            for step in steps
        ]
        return np.asarray(signals @ np.array(changes))

    def _of_the_neck(self, signals: Array, coils: Array) -> Array:
        """The rigid effects of the neck and jaw alone."""
        tangent, low = self.tangent, self._patches.low
        arms_mm = (self._patches.centres_mm - tangent.model.centre_mm) @ tangent.placement.rotation.T
        weights = (low * np.vstack([np.ones(len(low)), arms_mm.T])).astype(np.float32)
        moments = signals[:, low > 0] @ (weights[:, low > 0, None] * coils[low > 0])
        return tangent.rigid(moments[0], moments[1:])

    def _with_priors(self, normal: Array) -> Array:
        priors, patches, pose = nuisance.PRIORS, self._patches, self.tangent.state.pose
        ways_mm = np.linalg.norm(pose.apply(patches.centres_mm) - patches.centres_mm, axis=1)
        way_mm, degrees = (
            float(np.sqrt(np.mean(ways_mm**2))),
            np.degrees(np.linalg.norm(pose.rotation_vector)),
        )
        gains = np.hypot(priors.gain, priors.gain_per_mm * ways_mm)
        neck_deg, neck_mm = np.maximum(priors.low_share * np.array([degrees, way_mm]), priors.jaw)
        neck = np.repeat([np.radians(neck_deg), neck_mm], 3)
        spreads = np.r_[_SPREADS, neck, gains, gains]
        normal[np.diag_indices(len(spreads))] += spreads**-2
        normal[len(spreads) :, len(spreads) :] += (
            patches.field_precision / (degrees + way_mm / 5 + priors.rest_deg) ** 2
        )
        return normal


class _System:
    """Real unknowns: one for each effect, then each patch's gain, phase and frequency.

    A patch's derivative is the product of a function of the sample and one of the channel, so the patches'
    normal matrix is the elementwise product of two small ones.
    """

    def __init__(self, effects: Array, signals: Array, coils: Array, times_s: Array) -> None:
        self._effects, self._signals, self._coils = effects, signals, coils
        self._radians = (2 * np.pi * times_s).astype(np.float32)

    def normal(self) -> Array:
        rows = self._effects.reshape(len(self._effects), -1).view(np.float32)
        overlap, adjoint = self._coils.conj() @ self._coils.T, self._signals.conj().T
        a, b, c = ((adjoint * self._radians**power) @ self._signals * overlap for power in range(3))
        cross = self._onto_patches(self._effects)
        patches = np.block([[a.real, -a.imag, -b.imag], [a.imag, a.real, b.real], [b.imag, b.real, c.real]])
        return np.block([[rows @ rows.T, cross], [cross.T, patches]]).astype(float)

    def gradient(self, residual: Array) -> Array:
        rows = self._effects.reshape(len(self._effects), -1).view(np.float32)
        return np.asarray(
            np.r_[rows @ residual.ravel().view(np.float32), self._onto_patches(residual[None])[0]]
        )

    def mixtures(self, unknowns: Array) -> Array:
        """The signal for each row of unknowns, (rows, samples, channels)."""
        count, shape = len(self._effects), self._effects.shape[1:]
        gains, phases, hz = np.split(unknowns[:, count:].astype(np.float32), 3, axis=1)
        factors = (gains + 1j * phases)[:, None] + 1j * hz[:, None] * self._radians[:, None]
        shared = unknowns[:, :count].astype(np.float32) @ self._effects.reshape(count, -1).view(np.float32)
        return np.asarray(
            shared.view(np.complex64).reshape(-1, *shape) + (self._signals * factors) @ self._coils
        )

    def _onto_patches(self, signals: Array) -> Array:
        seen = (signals.reshape(-1, signals.shape[2]) @ self._coils.conj().T).reshape(
            len(signals), *self._signals.shape
        )
        seen *= self._signals.conj()
        sums = (np.array([np.ones_like(self._radians), self._radians]) @ seen.view(np.float32)).view(
            np.complex64
        )
        return np.hstack([sums[:, 0].real, sums[:, 0].imag, sums[:, 1].imag])


def _whitening(noise: Array) -> Array:
    """From the right, so that real and imaginary parts have unit variance."""
    variances, vectors = np.linalg.eigh(noise)
    variances = variances + nuisance.PRIORS.mixing * np.median(variances) + 1e-5 / len(variances)
    return np.asarray(vectors * np.sqrt(2 / variances), np.complex64)
