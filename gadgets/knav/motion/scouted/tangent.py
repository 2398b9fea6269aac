"""The model about one state: its signal, its derivatives, and a plain least-squares step."""

from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, turn
from knav.motion.scouted.model import SignalModel, State

# The first effects: rotation (rad), shift (mm), frequency (Hz), decay (1/s), slope (Hz/mm), complex gain.
ROTATION, SHIFT, _FREQUENCY, _DECAY, SLOPE = slice(0, 3), slice(3, 6), 6, 7, slice(8, 11)
SOLVED = 11
SCALARS = slice(3, 8)  # those that multiply the signal, and so can be taken out of the data exactly
# Their priors, which are wide.
SPREADS = (1.0, 1.0, 1.0, 100.0, 100.0, 100.0, 100.0, 50.0, 0.5, 0.5, 0.5, 1.0, 1.0)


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
        placement, rotation = frame.inverse() @ start.pose, turn(step[ROTATION])
        centre_mm = placement.apply(self.model.centre_mm)
        return State(
            frame @ Pose(rotation, centre_mm - rotation @ centre_mm + step[SHIFT]) @ placement,
            start.slope_hz_per_mm + frame.rotation @ step[SLOPE],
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
    spreads = np.r_[SPREADS, np.ones(len(effects) - len(SPREADS))]
    # Far from the pose the residual is no noise, and the field's terms would only soak it up.
    spreads[_FREQUENCY : SLOPE.stop] /= 1 + 300 * left
    step = np.linalg.solve(
        rows @ rows.T + np.diag((left + 1e-4) / spreads**2), rows @ residual.ravel().view(np.float32)
    )
    # A model that explains a share of the data has that share of the gain, and steps too far by its inverse.
    state = tangent.moved(step / (1 + left / 2), tangent.shot.frame, tangent.state)
    return state, left / (1 + left), step[len(SPREADS) :]
