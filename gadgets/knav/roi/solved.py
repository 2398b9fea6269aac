"""The regions of a slab, or of a slice with coil maps: how they have moved, and their values in a frame."""

import itertools
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from knav.acquisition.frames import Shot
from knav.acquisition.noise import NoiseModel
from knav.arrays import Array
from knav.calibration.calibration import Scene
from knav.geometry import Pose
from knav.regions.solids import Solid
from knav.roi.coils import CoilCombiner
from knav.roi.moving import Design, MovingFilters, Posture
from knav.roi.settings import RoiSettings
from knav.stream import GradientDelays, PoseResult, Readout

_MAX_BANKS = 4
"""The number of trajectories whose filters are kept. Chosen, to bound memory."""
_REACH_MM, _REACH_RAD = 15.0, math.radians(8)
"""From the design. Beyond, the filters' derivatives no longer describe the coils, and a region is flagged."""
_NEAR = 0.3
"""The share of that within which filters that were made ahead of the first frame are kept."""


class SolvedRegions:
    """The counterpart of `SliceFilters` for filters that are solved from the encoding model."""

    def __init__(
        self, solids: Sequence[Solid], scene: Scene, head: Pose, design: Design, settings: RoiSettings
    ) -> None:
        """`head`: the pose in which `solids` and `scene` show it."""
        self._solids, self._scene, self._design, self._settings = solids, scene, design, settings
        self._at_design = Posture(scene.frame, head)
        self.names = [solid.name for solid in solids]
        self.coils = CoilCombiner()
        self.bank: MovingFilters | None = None
        """That of the latest frame."""
        self.designs = 0
        self._banks: deque[MovingFilters] = deque(maxlen=_MAX_BANKS)
        self._extents_mm = np.array([np.linalg.norm(s.points_mm - s.centre_mm, axis=1).max() for s in solids])

    def design(self, readouts: Sequence[Readout]) -> MovingFilters:
        """The filters for these readouts' trajectory, which are made if it is new."""
        for bank in self._banks:
            if bank.serves(readouts):
                return bank
        bank = MovingFilters(readouts, self._solids, self._scene, self._at_design.head, self._design)
        self._banks.appendleft(bank)
        self.designs += 1
        return bank

    def suits(self, shots: Sequence[Shot], since_scout: Pose) -> bool:
        """Whether filters made ahead, for the head as the scout found it, serve this first frame."""
        readout, navigator, _ = shots[0]
        if not (self._banks and self._banks[0].serves([shot.readout for shot in shots])):
            return False
        if not navigator:
            return self._at_design.equals(Posture(readout.frame, self._at_design.head))
        postures = Posture(readout.frame, navigator.pose), Posture(self._at_design.frame, since_scout)
        return all(self._strain(self._banks[0], each).max() < _NEAR for each in postures)

    def delay(self, delays: GradientDelays) -> None:
        delay_s = delays.in_plane_s(self._at_design.frame)
        self._design = self._design._replace(delay_s=delay_s)
        for bank in self._banks:
            bank.delay(delay_s)

    def expect(self, frame: Pose, navigator: PoseResult) -> None:
        """Move a single shot's filters now, so that they need not be when it comes in this geometry."""
        if self.bank and self.bank.shots == 1:
            self.bank.move(self._posture(frame, navigator))

    def follow(self, shots: Sequence[Shot]) -> tuple[list[Posture], list[float], tuple[str, ...]]:
        """How each shot was played; the regions' through-plane shifts (mm); those that cannot be followed."""
        postures = [self._posture(readout.frame, navigator) for readout, navigator, _ in shots]
        readout, navigator, _ = shots[-1]
        if not (navigator and self.names):
            return postures, [0.0] * len(self.names), ()
        bank = self._banks[0] if self._banks else self.design([shot.readout for shot in shots])
        posture = Posture(readout.frame, navigator.pose, postures[-1].offset_hz)
        motion, depth_mm = bank.motion(posture), self._design.fov_mm[2]
        if depth_mm:
            through_plane_mm = np.zeros(len(self.names))
            is_out = np.abs(bank.centres_mm[:, 2] + motion.shifts_mm[:, 2]) > depth_mm / 2
        else:
            through_plane_mm, tilt = motion.shifts_mm[:, 2], math.hypot(*motion.head_turn[:2])
            is_out = np.abs(through_plane_mm) + tilt * self._extents_mm > self._settings.max_through_plane_mm
        is_flagged = (is_out | (self._strain(bank, posture) > 1)).tolist()
        return postures, through_plane_mm.tolist(), tuple(itertools.compress(self.names, is_flagged))

    def values(
        self, readouts: Sequence[Readout], postures: Sequence[Posture], noise: NoiseModel
    ) -> list[float]:
        """Each region's value, or NaN, from the readouts of a frame."""
        if (maps := self._scene.calibration) and len(readouts[0].data) != maps.combination.shape[1]:
            return [math.nan] * len(self.names)
        self.bank = self.design(readouts)
        signals = self.bank.apply(readouts, postures)
        if not maps:
            return self.coils.combine(signals, noise)
        return [value if value < math.inf else math.nan for value in np.abs(signals).tolist()]

    def _posture(self, frame: Pose, navigator: PoseResult | None) -> Posture:
        # Without a pose, the scanner's own geometry is the best guess of where the head is.
        if navigator is None:
            return self._at_design
        offset_hz = navigator.offset_hz * self._settings.follow_frequency
        if not self._settings.follow_pose:
            return self._at_design._replace(offset_hz=offset_hz)
        return Posture(frame, navigator.pose, offset_hz)

    @staticmethod
    def _strain(bank: MovingFilters, posture: Posture) -> Array:
        """For each region, the share of the reach that the head has used."""
        motion = bank.motion(posture)
        turn_rad = max(math.hypot(*motion.frame_turn), math.hypot(*motion.head_turn))
        return np.asarray(np.maximum(motion.away_mm / _REACH_MM, turn_rad / _REACH_RAD))
