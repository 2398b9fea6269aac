"""The trajectory as it is played: gradient delays and gains, and their calibration from a navigator."""

import numpy as np

from knav.arrays import Array, phasor
from knav.geometry import Pose
from knav.motion.navigator import Navigator
from knav.motion.scouted.linearisation import PRIOR_SDS, Linearisation, Observation, fixed_effects_step
from knav.motion.scouted.model import ScoutSignalModel
from knav.motion.scouted.state import HeadState
from knav.scout.head import ScoutedHead

# Prior standard deviations of what each axis adds to the scout's own delay, and to a gain of 1. A navigator's
# waveform is nearly one tone, so these two are all of the gradient impulse response that it sees.
_DELAY_SD_S, _GAIN_SD, _EDDY_SD_S_MM = 2e-6, 0.02, 1e-4
_EDGE_PER_MM, _BLUR_PER_MM = 0.002, 0.01  # how far inside a scout's last lines its model holds
_EARLIER_S = 5e-5  # and how long before its first sample
_CALIBRATED = 1.5  # a step of fewer standard deviations is the last: it leaves about 3% of itself


class GradientResponse:
    """The gradients' delays (s) and gains along the patient's x, y and z, beyond the trajectory's."""

    def __init__(self, delay_s: float) -> None:
        self.delays_s, self.gains = np.full(3, delay_s), np.ones(3)
        self.eddy_s_mm = np.zeros(3)
        """The phase that each axis gives all spins, in cycles per cycle/mm/s, as B0 eddy currents do."""

    def add(self, sizes: Array) -> None:
        """Add a fit's sizes of the effects of `PlayedTrajectory.gradient_effects`."""
        self.delays_s, self.gains = (
            self.delays_s + _DELAY_SD_S * sizes[:3],
            self.gains + _GAIN_SD * sizes[3:6],
        )
        self.eddy_s_mm = self.eddy_s_mm + _EDDY_SD_S_MM * sizes[6:]


class PlayedTrajectory:
    """Those of a navigator's samples whose time the scout covers, in order of time, as they are played."""

    def __init__(self, head: ScoutedHead, navigator: Navigator, response: GradientResponse) -> None:
        sampling, covered_s = navigator.sampling, head.in_time.x
        times_s = navigator.since_pulse_s + sampling.time_s
        inside = np.flatnonzero((times_s >= covered_s[0] - _EARLIER_S) & (times_s <= covered_s[-1]))
        self.kept = inside[np.argsort(times_s[inside], kind="stable")]
        self.navigator, self.response, self._head = navigator, response, head
        self.combination = np.ascontiguousarray(
            head.combination / np.abs(head.combination).max(), np.complex64
        )
        """From the coils to the scout's channels, (channels, coils)."""
        self._k_per_mm = sampling.k_per_mm[self.kept]
        velocities = np.zeros(sampling.k_per_mm.shape)
        for part in np.split(np.arange(len(times_s)), 1 + np.flatnonzero(np.diff(times_s) <= 0)):
            if len(part) > 2:
                velocities[part] = np.gradient(sampling.k_per_mm[part], times_s[part], axis=0, edge_order=2)
        self._velocities = velocities[self.kept]
        self.times_s = times_s[self.kept]

    def is_that_of(self, navigator: Navigator) -> bool:
        """Return whether a navigator has the same nominal trajectory and timing."""
        known = self.navigator
        return (
            navigator.since_pulse_s == known.since_pulse_s
            and np.array_equal(navigator.sampling.time_s, known.sampling.time_s)
            and np.array_equal(navigator.sampling.k_per_mm, known.sampling.k_per_mm)
        )

    def played(self, frame: Pose) -> tuple[Array, Array]:
        """Return k as it is played, along the frame's axes, and `Observation.receiver`.

        A scanner demodulates with the nominal k, so only the second refers the samples to the frame's centre.
        """
        axes, response = frame.rotation, self.response
        k = (self._k_per_mm @ axes.T * response.gains - self._velocities @ axes.T * response.delays_s) @ axes
        cycles = (k - self._k_per_mm) @ (frame.translation_mm @ axes)
        return k, phasor(2 * np.pi * (cycles + self._velocities @ (response.eddy_s_mm @ axes)))[:, None]

    def coverage(self, frame: Pose, pose: Pose) -> Array:
        """Return each sample's weight, which is 1 well within the scout's phase encoding."""
        axes = self._head.density.affine[:3, :2] / self._head.density.voxel_mm[:2]
        across = np.linalg.norm(self._k_per_mm @ (frame.rotation.T @ pose.rotation @ axes), axis=1)
        return np.asarray(
            np.clip((self._head.reach_per_mm - _EDGE_PER_MM - across) / _BLUR_PER_MM, 0.01, 1), np.float32
        )

    def observe(self, navigator: Navigator, pose: Pose) -> Observation:
        """Put a navigator on this trajectory into the scout's channels. The head is near `pose`."""
        return self.observation(navigator.data[self.kept] @ self.combination.T, navigator.frame, pose)

    def observation(self, data: Array, frame: Pose, pose: Pose) -> Observation:
        """Do the same for kept samples that are in those channels already, (samples, channels)."""
        k_per_mm, receiver = self.played(frame)
        return Observation(data * receiver, k_per_mm, frame, self.coverage(frame, pose), receiver)

    def gradient_effects(self, linearisation: Linearisation) -> Array:
        """Return the derivatives by the delays, the gains and the eddy phases, (9, samples, channels)."""
        axes, signal = linearisation.observation.frame.rotation, linearisation.signal
        centre_mm = linearisation.state.pose.apply(linearisation.model.grid.centre_mm)
        moments = np.tensordot(axes, linearisation.moments, 1) + centre_mm[:, None, None] * signal
        k, velocities = (axes @ each.T for each in (self._k_per_mm, self._velocities))
        effects = [
            -_DELAY_SD_S * velocities[..., None] * moments,
            _GAIN_SD * k[..., None] * moments,
            _EDDY_SD_S_MM * velocities[..., None] * signal,
        ]
        return np.asarray(-2j * np.pi * np.concatenate(effects), np.complex64)


def calibrate_gradients(
    trajectory: PlayedTrajectory, model: ScoutSignalModel, observation: Observation, state: HeadState
) -> tuple[HeadState, Observation]:
    """Fit the trajectory's response, in place, together with the state.

    Return the state, and the observation on the corrected trajectory.
    """
    data = observation.data / observation.receiver
    for _ in range(6):
        linearisation = Linearisation(model, observation, state)
        step, _ = fixed_effects_step(linearisation, trajectory.gradient_effects(linearisation))
        state, sizes = linearisation.moved(step), step[len(PRIOR_SDS) :]
        trajectory.response.add(sizes)
        observation = trajectory.observation(data, observation.frame, state.pose)
        if np.abs(sizes).max() < _CALIBRATED:
            break
    return state, observation
