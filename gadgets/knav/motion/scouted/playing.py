"""From a navigator as it was designed to its samples as the gradients really took them."""

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.motion.navigator import Navigator
from knav.motion.scouted.model import SignalModel
from knav.motion.scouted.tangent import Shot, Tangent
from knav.scout.head import ScoutedHead

# What each axis may add to the scout's own delay, and to a gain of 1. A navigator's waveform is nearly one
# tone, so these two are all of the gradients' transfer function that it sees.
_DELAY_S, _GAIN = 2e-6, 0.02
_EDGE_PER_MM, _BLUR_PER_MM = 0.002, 0.01  # how far inside a scout's last lines its model holds
_EARLIER_S = 5e-5


class Response:
    """The gradients' delays (s) and gains along the patient's x, y and z, beyond the trajectory's."""

    def __init__(self, delay_s: float) -> None:
        self.delays_s, self.gains = np.full(3, delay_s), np.ones(3)

    def add(self, sizes: Array) -> None:
        """Of the effects of `Path.errors`."""
        self.delays_s, self.gains = self.delays_s + _DELAY_S * sizes[:3], self.gains + _GAIN * sizes[3:]


class Path:
    """One trajectory: those of its samples whose time the scout covers, in order of time."""

    def __init__(self, head: ScoutedHead, navigator: Navigator) -> None:
        sampling, covered_s = navigator.sampling, head.in_time.x
        times_s = navigator.since_pulse_s + sampling.time_s
        inside = np.flatnonzero((times_s >= covered_s[0] - _EARLIER_S) & (times_s <= covered_s[-1]))
        self.kept = inside[np.argsort(times_s[inside], kind="stable")]
        self.times_s, self._head = times_s[self.kept], head
        self._k_per_mm = sampling.k_per_mm[self.kept]
        speeds = np.zeros(sampling.k_per_mm.shape)
        for part in np.split(np.arange(len(times_s)), 1 + np.flatnonzero(np.diff(times_s) <= 0)):
            if len(part) > 2:
                speeds[part] = np.gradient(sampling.k_per_mm[part], times_s[part], axis=0, edge_order=2)
        self._speeds = speeds[self.kept]
        self.model = SignalModel(head, self.times_s) if len(self.kept) else None

    def k_per_mm(self, frame: Pose, response: Response) -> Array:
        """In the axes of the frame."""
        axes = frame.rotation
        return np.asarray(
            (self._k_per_mm @ axes.T * response.gains - self._speeds @ axes.T * response.delays_s) @ axes
        )

    def trust(self, frame: Pose, pose: Pose) -> Array:
        """1 for the samples that lie well within the scout's phase encoding."""
        axes = self._head.density.affine[:3, :2] / self._head.density.voxel_mm[:2]
        across = np.linalg.norm(self._k_per_mm @ (frame.rotation.T @ pose.rotation @ axes), axis=1)
        return np.asarray(
            np.clip((self._head.reach_per_mm - _EDGE_PER_MM - across) / _BLUR_PER_MM, 0.01, 1), np.float32
        )

    def shot(self, data: Array, frame: Pose, response: Response, pose: Pose) -> Shot:
        """`data`: (samples, channels), of the kept samples. `pose`: about where the head is."""
        return Shot(data, self.k_per_mm(frame, response), frame, self.trust(frame, pose))

    def errors(self, tangent: Tangent) -> Array:
        """The signal's derivatives by the three delays and the three gains, (6, samples, channels)."""
        axes, centre_mm = tangent.shot.frame.rotation, tangent.placement.apply(tangent.model.centre_mm)
        moments = np.tensordot(axes, tangent.moments + centre_mm[:, None, None] * tangent.signal, 1)
        changes = np.array([-_DELAY_S * axes @ self._speeds.T, _GAIN * axes @ self._k_per_mm.T])
        return np.asarray(
            (-2j * np.pi * changes[..., None] * moments).reshape(6, *moments.shape[1:]), np.complex64
        )
