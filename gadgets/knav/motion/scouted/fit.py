"""The model linearised about one state, with its random effects solved for ahead.

That leaves, for each quantity, a weight per sample and channel. A navigator then costs one pass over it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.navigator import phasor
from knav.motion.refine import EDGE_MM
from knav.motion.scouted.model import Prediction, State
from knav.motion.scouted.nuisance import PRIORS, Patches
from knav.motion.scouted.system import System
from knav.motion.scouted.tangent import ROTATION, SCALARS, SHIFT, SLOPE, SOLVED, SPREADS, Tangent

_FIRST_MISFIT = 0.01
_CYCLES = np.array([0.05, 0.05, 0.05, 1e-3, 1e-3])  # about what a unit of each of `SCALARS` does to a sample
_SETTLED, _MOST_STEPS = 1e-4, 8
_PROBE_MM = 4.0  # for the slope of a coil map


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
        self._linear = np.concatenate([effects[ROTATION], effects[SLOPE], through_coils])
        whitening = _whitening(_FIRST_MISFIT / channels * np.eye(channels) if noise is None else noise)
        system = System(effects @ whitening, signals, coils @ whitening, model.times_s)
        factor = scipy.linalg.cho_factor(
            self._with_priors(system.normal()), lower=True, overwrite_a=True, check_finite=False
        )

        # What is wanted: the first effects, and what the patches add to the field over the brain.
        to_brain = np.vstack([patches.to_brain[0], tangent.placement.rotation @ patches.to_brain[1:]])
        wanted = scipy.linalg.block_diag(np.eye(len(factor[0]) - len(coils), SOLVED), to_brain.T)
        residual = tangent.residual()
        solved = scipy.linalg.cho_solve(
            factor, np.column_stack([wanted, system.gradient(residual @ whitening)]), check_finite=False
        )
        self.covariance = solved[:6, :6]
        """Of the rotation vector and the shift, were the residual noise."""
        mixtures = System(effects, signals, coils, model.times_s).mixtures(solved.T)
        weights = (mixtures[:-1] @ (whitening @ whitening.conj().T)).conj()
        self._weights = np.ascontiguousarray(
            np.concatenate([weights, tangent.signal[None].conj()]).transpose(1, 0, 2)
        )
        left = residual - mixtures[-1]
        self.noise: Array = left.conj().T @ left / len(left)
        self.noise_share = _noise_share(left)
        self._random = mixtures[-1] - np.tensordot(
            solved[:SOLVED, -1].astype(np.float32), effects[:SOLVED], 1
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
        step, scalars = np.zeros(SOLVED + 4), np.r_[shift_mm, start.offset_hz, start.decay_per_s]
        for _ in range(_MOST_STEPS):
            factor = np.exp(self._rates @ (scalars + step[SCALARS])).astype(np.complex64)
            sums = products @ factor
            if not 1e-20 < abs(sums[-1]) < 1e20:
                return None
            offsets = self._offsets + self._per_way @ way + self._per_way[:, SHIFT] @ step[SHIFT]
            gain = offsets[-1] / sums[-1]
            change = (sums * gain - offsets).real[:-1]
            change[SCALARS] += step[SCALARS]
            settled, step = np.abs(change - step)[SCALARS] @ _CYCLES < _SETTLED, change
            if not np.abs(step[SCALARS]) @ _CYCLES < 1:
                return None
            if settled:
                break
        linear = np.concatenate(
            [step[ROTATION], step[SLOPE], way[:3], way[3:] + step[SHIFT]], dtype=np.float32
        )
        left = data * (factor * np.complex64(gain))[:, None] - self._signal - self._random
        left -= (
            (linear @ self._linear.reshape(len(linear), -1).view(np.float32))
            .view(np.complex64)
            .reshape(left.shape)
        )
        state = tangent.moved(step, frame, start)
        brain_hz = np.r_[state.offset_hz + step[SOLVED], state.slope_hz_per_mm + frame.rotation @ step[-3:]]
        return Fit(state, brain_hz, np.vecdot(left.view(np.float32), left.view(np.float32)))

    def _through_the_coils(self, signals: Array) -> Array:
        """The part of the rigid effects that comes from each patch's finding other sensitivities."""
        tangent = self.tangent

        def coils(step: Array) -> Array:
            pose = tangent.moved(step, tangent.shot.frame, tangent.state).pose
            return tangent.model.coils_at(self._patches.centres_mm, pose)

        steps = np.eye(6, SOLVED) * np.repeat([_PROBE_MM / EDGE_MM, _PROBE_MM], 3)[:, None]
        slopes = [(coils(step) - coils(-step)) / np.float32(2 * step.sum()) for step in steps]
        return np.asarray(signals @ np.array(slopes))

    def _of_the_neck(self, signals: Array, coils: Array) -> Array:
        """The rigid effects of the neck and jaw alone."""
        tangent, low = self.tangent, self._patches.low
        arms_mm = (self._patches.centres_mm - tangent.model.centre_mm) @ tangent.placement.rotation.T
        weights = (low * np.vstack([np.ones(len(low)), arms_mm.T])).astype(np.float32)
        moments = signals[:, low > 0] @ (weights[:, low > 0, None] * coils[low > 0])
        return tangent.rigid(moments[0], moments[1:])

    def _with_priors(self, normal: Array) -> Array:
        priors, patches, pose = PRIORS, self._patches, self.tangent.state.pose
        ways_mm = np.linalg.norm(pose.apply(patches.centres_mm) - patches.centres_mm, axis=1)
        way_mm, degrees = (
            float(np.sqrt(np.mean(ways_mm**2))),
            np.degrees(np.linalg.norm(pose.rotation_vector)),
        )
        gains = np.hypot(priors.gain, priors.gain_per_mm * ways_mm)
        neck_deg, neck_mm = np.maximum(priors.low_share * np.array([degrees, way_mm]), priors.jaw)
        neck = np.repeat([np.radians(neck_deg), neck_mm], 3)
        spreads = np.r_[SPREADS, neck, gains, gains]
        normal[np.diag_indices(len(spreads))] += spreads**-2
        normal[len(spreads) :, len(spreads) :] += (
            patches.field_precision / (degrees + way_mm / 5 + priors.rest_deg) ** 2
        )
        return normal


def _noise_share(residual: Array) -> float:
    """Model error is smooth along the readout and noise is not, so a sixth difference leaves the noise."""
    return float(np.median(np.sum(np.abs(np.diff(residual, 6, axis=0)) ** 2, axis=1))) / math.comb(12, 6)


def _whitening(noise: Array) -> Array:
    """From the right, so that real and imaginary parts have unit variance."""
    variances, vectors = np.linalg.eigh(noise)
    variances = variances + PRIORS.mixing * np.median(variances) + 1e-5 / len(variances)
    return np.asarray(vectors * np.sqrt(2 / variances), np.complex64)
