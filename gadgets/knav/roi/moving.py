"""Solved filters that follow the head in all six degrees of freedom, while the coils stay.

A phase ramp moves a filter with its region, exactly but for the coils. What they change is smooth, and is
added from the filter's derivatives.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from knav.arrays import Array
from knav.calibration.calibration import Scene
from knav.calibration.delays import delayed
from knav.errors import InputError
from knav.geometry import Pose
from knav.progress import steps
from knav.regions.solids import Solid
from knav.roi.band import Band
from knav.roi.solving import Solver
from knav.stream import Readout

_MAX_BYTES = 3 << 29
"""Of all filters with their derivatives."""
_SAME = 1e-4
"""Geometries that differ by less, in mm or radians, are the same but for the header's rounding."""


class Posture(NamedTuple):
    """How a readout was played."""

    frame: Pose
    head: Pose
    offset_hz: float = 0.0

    def equals(self, other: "Posture") -> bool:
        return (
            self.head is other.head
            and self.offset_hz == other.offset_hz
            and (self.frame is other.frame or np.abs(self.frame.matrix - other.frame.matrix).max() < _SAME)
        )


class Motion(NamedTuple):
    """Since the design, in the axes of the readout."""

    shifts_mm: Array
    """Of each region in the readout's coordinates, (regions, 3)."""
    among_coils_mm: Array
    """The same among the coils."""
    away_mm: Array
    """The length of that, (regions,)."""
    frame_turn: Array
    """The rotation vector of the readout's axes among the coils."""
    head_turn: Array
    """That of the head in those axes."""


class Design(NamedTuple):
    """What filters are made for, beside the trajectory and the scene."""

    fov_mm: Array
    """Its depth is 0 on a slice."""
    matrix: int
    max_noise_gain: float
    start_s: float
    """From the excitation to a readout that does not say."""
    delay_s: float
    """Of the gradients, beyond what the trajectory has."""
    moving: bool
    """Whether the filters get their derivatives."""


class MovingFilters:
    """All regions' filters for the trajectory of one frame."""

    def __init__(
        self,
        readouts: Sequence[Readout],
        solids: Sequence[Solid],
        scene: Scene,
        head: Pose,
        design: Design,
    ) -> None:
        """`head`: the pose in which `solids` and `scene` show it."""
        self._trajectories = [readout.k_per_m for readout in readouts]
        self._starts = np.cumsum([0, *map(len, self._trajectories)]).tolist()
        self._dwells_s, self._delay_s = [readout.dwell_s for readout in readouts], design.delay_s
        self._k_per_mm = self._delayed(design.delay_s)
        self._times_s = np.concatenate(
            [(r.since_pulse_s or design.start_s) + r.dwell_s * np.arange(len(r.k_per_m)) for r in readouts]
        )
        self._frame, self._to_reference = scene.frame, head.inverse() @ scene.frame
        self.centres_mm = np.array([solid.centre_mm for solid in solids])
        self.shots, self._is_flat = len(readouts), not design.fov_mm[2]
        self._latest: tuple[Posture, Motion] | None = None
        self.has_maps = bool(scene.calibration)
        coils = scene.calibration.combination.shape[1] if scene.calibration else 1
        if (size := 8 * len(solids) * (1 + 10 * design.moving) * coils * len(self._times_s)) > _MAX_BYTES:
            raise InputError(
                f"the filters of {len(solids)} regions would take {size >> 20} MiB on this readout, and knav "
                f"keeps {_MAX_BYTES >> 20}; choose fewer, or sum the regions in [images]"
            )

        if design.fov_mm[2] and np.ptp(self._k_per_mm[:, 2]) * design.fov_mm[2] < 0.5:
            raise InputError(
                "a frame of a 3-D readout keeps to one plane of k-space; set roi.interleaves to the number "
                "of readouts in a volume"
            )
        band = Band.of(self._k_per_mm, design.matrix / 2 / np.maximum(design.fov_mm, 1))
        solver = Solver(self._k_per_mm, self._times_s, band, design.fov_mm, scene)
        solved = [
            solver.filter(solid, design.max_noise_gain, moving=design.moving)
            for solid in steps("designing ROI filters", solids)
        ]
        self._terms = [each.terms for each in solved]
        self.concentrations = np.array([each.concentration for each in solved])
        self.noise_gains = np.array([each.noise_gain for each in solved])
        self.unused = 1 - float(solver.used.mean())
        """The share of the samples that lie beyond the band."""
        self.resolution_mm = float(0.5 / solver.band.reach_per_mm[solver.band.reach_per_mm > 0].min())
        self._moved = np.empty((len(solids), coils, len(self._times_s)), np.complex64)
        self._postures: list[Posture | None] = [None] * len(readouts)
        """For which `_moved` holds each readout's part."""

    def serves(self, readouts: Sequence[Readout]) -> bool:
        """Whether these readouts have its trajectory."""
        return len(readouts) == len(self._trajectories) and all(
            readout.k_per_m is k or np.array_equal(readout.k_per_m, k)
            for readout, k in zip(readouts, self._trajectories, strict=True)
        )

    def delay(self, delay_s: float) -> None:
        """Take the gradients to be this late. A filter is as smooth as the signal, so it is shifted."""
        for part, dwell_s in zip(self._parts(), self._dwells_s, strict=True):
            count = part.stop - part.start
            padded = scipy.fft.next_fast_len(count + 16)
            cycles = scipy.fft.fftfreq(padded) * (delay_s - self._delay_s) / (dwell_s or np.inf)
            ramp = np.exp(-2j * np.pi * cycles).astype(np.complex64)
            for terms in self._terms:
                terms[..., part] = scipy.fft.ifft(scipy.fft.fft(terms[..., part], padded) * ramp)[..., :count]
        self._delay_s, self._k_per_mm = delay_s, self._delayed(delay_s)
        self._postures = [None] * len(self._postures)

    def motion(self, posture: Posture) -> Motion:
        if self._latest and self._latest[0].equals(posture):
            return self._latest[1]
        in_frame = posture.frame.inverse() @ posture.head @ self._to_reference
        frame_move, centres = self._frame.inverse() @ posture.frame, in_frame.apply(self.centres_mm)
        # A region that leaves a slice does not take its signal along.
        among_coils_mm = frame_move.apply(centres * [1, 1, not self._is_flat]) - self.centres_mm
        away_mm, turns = np.linalg.norm(among_coils_mm, axis=1), map(_turn_of, (frame_move, in_frame))
        self._latest = posture, Motion(centres - self.centres_mm, among_coils_mm, away_mm, *turns)
        return self._latest[1]

    def move(self, posture: Posture, first: int = 0, end: int = 1) -> None:
        """Make the filters of these readouts, unless they are there."""
        if all(known and known.equals(posture) for known in self._postures[first:end]):
            return
        part, motion = slice(self._starts[first], self._starts[end]), self.motion(posture)
        cycles = motion.shifts_mm @ self._k_per_mm[part].T - posture.offset_hz * self._times_s[part]
        phases = (2 * np.pi * cycles).astype(np.float32)
        for terms, moved, among_coils_mm, phase in zip(
            self._terms, self._moved, motion.among_coils_mm, phases, strict=True
        ):
            amounts = np.r_[1, among_coils_mm, motion.frame_turn, motion.head_turn][: len(terms)]
            reals = np.tensordot(amounts.astype(np.float32), terms[..., part].view(np.float32), 1)
            np.multiply(reals.view(np.complex64), np.cos(phase) + 1j * np.sin(phase), out=moved[:, part])
        self._postures[first:end] = [posture] * (end - first)

    def apply(self, readouts: Sequence[Readout], postures: Sequence[Posture]) -> Array:
        """Each region's signal, (regions,); without maps, each coil's, (coils, regions)."""
        changes = [n for n in range(1, len(postures)) if not postures[n].equals(postures[n - 1])]
        for first, end in pairwise([0, *changes, len(postures)]):
            self.move(postures[first], first, end)
        data = readouts[0].data if len(readouts) == 1 else np.hstack([each.data for each in readouts])
        with np.errstate(invalid="ignore", over="ignore"):
            if self.has_maps:
                return np.asarray(self._moved.reshape(len(self._moved), -1) @ data.ravel())
            return np.asarray(data @ self._moved[:, 0].T, complex)

    def _parts(self) -> list[slice]:
        return [slice(start, end) for start, end in pairwise(self._starts)]

    def _delayed(self, delay_s: float) -> Array:
        """The whole trajectory as the gradients play it, (samples, 3) in cycles/mm."""
        parts = []
        for k, dwell_s in zip(self._trajectories, self._dwells_s, strict=True):
            parts.append(np.pad(delayed(k, dwell_s, delay_s), ((0, 0), (0, 3 - k.shape[1]))) / 1000)
        return np.vstack(parts)


def _turn_of(pose: Pose) -> Array:
    """The rotation vector, without SciPy's checks. Near a half turn it is only long."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = pose.rotation.tolist()
    sines = np.array([zy - yz, xz - zx, yx - xy]) / 2 + 1e-30
    sine = math.hypot(*sines)
    return np.asarray(sines * math.atan2(sine, (xx + yy + zz - 1) / 2) / sine)
