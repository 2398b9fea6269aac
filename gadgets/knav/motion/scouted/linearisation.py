"""The model about one state: its signal, its derivatives by the fixed effects, and a Gauss-Newton step."""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.scouted.model import SignalModel, State

# The fixed effects: rotation (rad), shift (mm), frequency (Hz), decay (1/s), slope (Hz/mm), complex gain.
ROTATION, SHIFT, _FREQUENCY, _DECAY, SLOPE = slice(0, 3), slice(3, 6), 6, 7, slice(8, 11)
ESTIMATED = 11  # all but the gain
# Their priors, which are wide: standard deviations.
PRIOR_SDS = (1.0, 1.0, 1.0, 100.0, 100.0, 100.0, 100.0, 50.0, 0.5, 0.5, 0.5, 1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Shot:
    """A navigator in the scout's channels, with its samples in order of time."""

    data: Array
    """(samples, channels)."""
    k_per_mm: Array
    """As really played, in the axes of `frame`."""
    frame: Pose
    coverage: Array
    """How well the scout covers each sample, 0 to 1."""


class Linearisation:
    """The model's signal in one state, and its first moments about the head's centre."""

    def __init__(self, model: SignalModel, shot: Shot, state: State) -> None:
        self.model, self.shot, self.state = model, shot, state
        self.placement = shot.frame.inverse() @ state.pose
        self.prediction = prediction = model.predict(shot.k_per_mm, shot.frame, state)
        arms_mm = ((model.nodes_mm - model.centre_mm) @ self.placement.rotation.T).astype(np.float32)
        factors = np.insert(arms_mm, 0, 1, axis=1)
        weights = (factors[:, :, None] * prediction.coils[:, None]).reshape(len(factors), -1)
        moments = np.array(np.split(prediction.summed(weights), 4, axis=1))
        self.predicted = moments[0].copy()
        """The prediction's signal, which would take it another pass over the nodes."""
        moments *= shot.coverage[:, None]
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
        """`start` after a step of the fixed effects, which is along the axes of `frame`."""
        placement, rotation = frame.inverse() @ start.pose, turn(step[ROTATION])
        centre_mm = placement.apply(self.model.centre_mm)
        return State(
            frame @ Pose(rotation, centre_mm - rotation @ centre_mm + step[SHIFT]) @ placement,
            start.slope_hz_per_mm + frame.rotation @ step[SLOPE],
            start.offset_hz + step[_FREQUENCY],
            start.decay_per_s + step[_DECAY],
        )

    def distance_mm(self, state: State, placement: Pose) -> float:
        return self.model.distance_mm(state, placement, self.state, self.placement)

    def residual(self) -> Array:
        """The shot less the model, once the state's frequency and decay and the best gain are out of it."""
        rate = self.state.decay_per_s - 2j * np.pi * self.state.offset_hz
        data = (
            self.shot.data
            * (np.exp(rate * self.model.times_s) * self.shot.coverage).astype(np.complex64)[:, None]
        )
        return np.asarray(data * (len(data) / (np.vdot(self.signal, data) + np.float32(1e-30))) - self.signal)


def fixed_effects_step(
    linearisation: Linearisation, extra: Array | None = None
) -> tuple[State, float, Array]:
    """With no random effects: the new state, the misfit before, and the sizes of `extra` effects."""
    effects = linearisation.effects() if extra is None else np.concatenate([linearisation.effects(), extra])
    rows, residual = effects.reshape(len(effects), -1).view(np.float32), linearisation.residual()
    power = float(np.vdot(residual, residual).real) / len(residual)
    prior_sds = np.r_[PRIOR_SDS, np.ones(len(effects) - len(PRIOR_SDS))]
    # Far from the pose the residual is no noise, and the field's terms would only soak it up.
    prior_sds[_FREQUENCY : SLOPE.stop] /= 1 + 300 * power
    step = np.linalg.solve(
        rows @ rows.T + np.diag((power + 1e-4) / prior_sds**2), rows @ residual.ravel().view(np.float32)
    )
    # A model that explains a share of the data has that share of the gain, and steps too far by its inverse.
    state = linearisation.moved(step / (1 + power / 2), linearisation.shot.frame, linearisation.state)
    return state, power / (1 + power), step[len(PRIOR_SDS) :]
