"""A whole navigator, joined from its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from knav.arrays import Array, phasor
from knav.geometry import Pose
from knav.stream import Readout

RADIUS_TOLERANCE = 0.05
"""How far a navigator's |k| may vary, as a share of it."""
_SHARED_SAMPLINGS = 8
_MIRROR = Pose(np.diag([1.0, 1.0, -1.0]))


@dataclass(frozen=True, eq=False)
class ShellSampling:
    """Where and when the samples of a navigator are taken, in the order they are."""

    k_per_mm: Array
    """The trajectory in cycles/mm, (samples, 3)."""
    time_s: Array
    """The time of each sample since the start of its part, (samples,)."""
    second: Array | None = None
    """Which samples are in the second part, if there are just two: its excitation may have another phase."""
    _thinned: dict[int, tuple[Array, "ShellSampling"]] = field(default_factory=dict, init=False, repr=False)

    def subset(self, kept: Array) -> "ShellSampling":
        """Return the sampling of some samples."""
        return ShellSampling(
            self.k_per_mm[kept], self.time_s[kept], None if self.second is None else self.second[kept]
        )

    def thinned(self, count: int) -> tuple[Array, "ShellSampling"]:
        """Return the indices of about `count` samples that are spread evenly, and their sampling."""
        if count not in self._thinned:
            kept = np.flatnonzero(thinning_order(len(self.time_s)) < count / len(self.time_s))
            self._thinned[count] = kept, self.subset(kept)
        return self._thinned[count]

    def make_tables(self) -> None:
        """Work out the cached properties now, so that no answer waits for them."""
        _ = self.directions, self.radius_per_mm, self.max_rates, self.order

    @cached_property
    def mean_time_s(self) -> float:
        return float(self.time_s.mean())

    @cached_property
    def directions(self) -> Array:
        """The unit vector of each sample, (samples, 3)."""
        return np.asarray(self.k_per_mm / self.radii_per_mm[:, None])

    @cached_property
    def radii_per_mm(self) -> Array:
        return np.asarray(np.linalg.norm(self.k_per_mm, axis=1))

    @cached_property
    def radius_per_mm(self) -> float:
        """The mean of |k|."""
        return float(self.radii_per_mm.mean())

    @cached_property
    def tells_frequency(self) -> bool:
        """Whether a frequency offset differs from a shift. On a pole-to-pole helix it does not."""
        time, k = self.time_s - self.mean_time_s, self.k_per_mm - self.k_per_mm.mean(axis=0)
        along_k = k.T @ time
        return bool(along_k @ np.linalg.pinv(k.T @ k) @ along_k < 0.7 * (time @ time))

    @cached_property
    def rates(self) -> Array:
        """What a unit of each scalar parameter does to each sample, (6, samples).

        The first row is the log magnitude per 1/s of decay. The others are the phase per mm along each axis,
        per Hz, and per radian of a phase step between two parts.
        """
        time = self.time_s - self.mean_time_s
        rows = [-time, *(-2 * np.pi * self.k_per_mm.T), 2 * np.pi * time * self.tells_frequency]
        return np.array([*rows, 0 * time if self.second is None else self.second - 0.5], np.float32)

    @cached_property
    def max_rates(self) -> Array:
        """The largest size in each row of `rates`."""
        return np.asarray(np.abs(self.rates).max(axis=1), float)

    @cached_property
    def order(self) -> Array:
        """Each sample's position in the acquisition, from -0.5 at the first to 0.5 at the last."""
        return np.linspace(-0.5, 0.5, len(self.time_s), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Navigator:
    """A navigator's samples on a shell of k-space, in the axes of one right-handed frame."""

    data: Array
    """The samples, complex64 (samples, channels)."""
    sampling: ShellSampling
    frame: Pose
    combination: Array
    """The matrix that made `data` from the coils' samples, (coils, channels)."""
    since_pulse_s: float = 0.0
    shim_ut_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """These two are those of the first part's `Readout`."""

    def seen_from(self, frame: Pose) -> "Navigator":
        """Return the same samples in another frame."""
        k, data = _reframe(self.sampling.k_per_mm, self.data, self.frame, frame)
        return Navigator(data, replace(self.sampling, k_per_mm=k), frame, self.combination)

    def centred_on(self, centre_mm: Array) -> "Navigator":
        """Return the same samples, demodulated at a point of the frame."""
        data = self.data * phase_ramp(self.sampling.k_per_mm, -centre_mm)
        return Navigator(data, self.sampling, self.frame @ Pose(translation_mm=centre_mm), self.combination)

    def stepped(self, phase: float) -> "Navigator":
        """Return the navigator with a phase (radians) added to the second of two parts."""
        if self.sampling.second is None:
            return self
        return replace(self, data=self.data * phasor(phase * self.sampling.second)[:, None])

    def combined(self, combination: Array) -> "Navigator":
        """Return the navigator in other channels; `combination` is (channels, new channels)."""
        data = self.data @ combination.astype(np.complex64)
        return Navigator(data, self.sampling, self.frame, self.combination @ combination)

    def subset(self, kept: Array) -> "Navigator":
        """Return some of the samples."""
        return replace(self, data=self.data[kept], sampling=self.sampling.subset(kept))

    def thinned(self, count: int) -> "Navigator":
        """Return about `count` samples, spread evenly."""
        kept, sampling = self.sampling.thinned(count)
        return replace(self, data=self.data[kept], sampling=sampling)


def thinning_order(count: int) -> Array:
    """Return a number from 0 to 1 for each sample.

    The samples below any level form no pattern on the shell.
    """
    return np.arange(count) * 0.6180339887 % 1


def is_on_sphere(k_per_m: Array) -> bool:
    """Return whether a trajectory, (samples, dimensions), lies on a shell of 3-D k-space."""
    if k_per_m.shape[1] != 3 or not len(k_per_m):
        return False
    squares = np.einsum("ij,ij->i", k_per_m, k_per_m)
    low, high = np.sqrt(squares.min()), np.sqrt(squares.max())
    return bool(high - low < RADIUS_TOLERANCE * (high + low))


def is_flat(parts: Sequence[Readout]) -> bool:
    """Return whether the parts together keep to a point or a circle, as an orbital navigator does."""
    k = np.concatenate([part.k_patient_per_m[:: 1 + len(part.k_per_m) // 97] for part in parts])
    centred = k - k.mean(axis=0)
    return bool(np.linalg.eigvalsh(centred.T @ centred)[0] < 1e-4 * np.sum(k**2))


def right_handed(frame: Pose) -> Pose:
    """Return the frame itself, or its mirror image in the slice."""
    return frame @ _MIRROR if frame.is_mirrored else frame


def same_acquisition(parts: Sequence[Readout], known: Sequence[Readout]) -> bool:
    """Return whether the parts share a frame, and have the known ones' trajectory, coils and handedness."""
    frame = parts[0].frame
    if len(parts) != len(known) or frame.is_mirrored != known[0].frame.is_mirrored:
        return False
    for part, other in zip(parts, known, strict=True):
        if part.data.shape != other.data.shape or part.dwell_s != other.dwell_s:
            return False
        if not (part.k_per_m is other.k_per_m or np.array_equal(part.k_per_m, other.k_per_m)):
            return False
        if not part.frame.equals(frame):
            return False
    return True


def is_reusable(parts: Sequence[Readout], joined: Navigator) -> bool:
    """Return whether a linearisation of the joined parts would fit the raw samples of others like them."""
    is_complete = len(joined.data) == sum(len(part.k_per_m) for part in parts)
    return is_complete and all(part.frame.equals(parts[0].frame) for part in parts)


def join(parts: Sequence[Readout]) -> Navigator:
    """Join parts in the frame of the first. Samples that are zero on every coil were not acquired."""
    frame = right_handed(parts[0].frame)
    moved = [
        _reframe(np.divide(part.k_per_m, 1000, dtype=float), part.data.T, part.frame, frame) for part in parts
    ]
    sampling = _shared_sampling(tuple(k.tobytes() for k, _ in moved), tuple(part.dwell_s for part in parts))
    data = np.empty((len(sampling.time_s), len(parts[0].data)), np.complex64)
    np.concatenate([data for _, data in moved], out=data)
    # A scale near 1 keeps single-precision products in range; a power of two changes no digit.
    scale = 2.0 ** -max(int(np.frexp(np.abs(data.view(np.float32)).max(initial=0))[1]), -120)
    data *= np.float32(scale)
    combination = np.diag(np.full(data.shape[1], scale))
    navigator = Navigator(data, sampling, frame, combination, parts[0].since_pulse_s, parts[0].shim_ut_per_m)
    return navigator if data[:, 0].all() else navigator.subset(np.any(data, axis=1))


@lru_cache(_SHARED_SAMPLINGS)
def _shared_sampling(k_per_mm: tuple[bytes, ...], dwells_s: tuple[float, ...]) -> ShellSampling:
    """Navigators on one trajectory share a sampling, and with it all that it has worked out."""
    ks = [np.frombuffer(each).reshape(-1, 3) for each in k_per_mm]
    time_s = np.concatenate([np.arange(len(k)) * dwell_s for k, dwell_s in zip(ks, dwells_s, strict=True)])
    second = np.arange(len(time_s)) >= len(ks[0]) if len(ks) == 2 else None
    return ShellSampling(np.concatenate(ks), time_s, second)


def phase_ramp(k_per_mm: Array, shift_mm: Array) -> Array:
    """Return `exp(-2πi k·shift)`, (samples, 1), by which a shift multiplies the signal (Skare)."""
    return phasor(-2 * np.pi * (k_per_mm @ shift_mm))[:, None]


def _reframe(k_per_mm: Array, data: Array, old: Pose, new: Pose) -> tuple[Array, Array]:
    if old.equals(new):
        return k_per_mm, data
    change = new.inverse() @ old
    k = k_per_mm @ change.rotation.T
    if np.array_equal(old.translation_mm, new.translation_mm):
        return k, data
    return k, data * phase_ramp(k, change.translation_mm)
