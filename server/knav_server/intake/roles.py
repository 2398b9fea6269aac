"""What a readout is for, from its flags and its trajectory."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.motion.navigator import is_on_sphere
from knav.pulseq.reading import is_echo_train
from knav.stream import Header, Role
from knav_server.formats.mrd import ismrmrd
from knav_server.intake.units import UnitResolver

NOT_SPHERICAL = "readouts flagged as navigators that are not on a sphere (to 5% of its radius)"
NO_TRAJECTORY = "imaging readouts without a 2-D trajectory"
CALIBRATION, PHASE_CORRECTION = "calibration readouts", "phase-correction lines"
FLAT = "2-D imaging readouts"
SOLID = "readouts with a 3-D trajectory and no navigator flag (23 or 28)"
_MOST_KNOWN = 256
_NEGLIGIBLE_KZ = 1e-3
"""As a share of the reach in the plane: the rounding of a slice's rephaser. Chosen."""


def _bits(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


_NOISE = _bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
_DUMMY = _bits(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
_NAVIGATOR = _bits(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA)
_SCOUT = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
_ALSO_IMAGING = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
_CALIBRATION = _bits(
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION,
)
_PHASE_CORRECTION = _bits(ismrmrd.ACQ_IS_PHASECORR_DATA)
_REVERSE = _bits(ismrmrd.ACQ_IS_REVERSE)
_TELLING = _NOISE | _DUMMY | _NAVIGATOR | _SCOUT | _ALSO_IMAGING | _CALIBRATION | _REVERSE


class Kind(NamedTuple):
    role: Role
    name: str
    """For the census, in the plural."""
    k_per_m: Array | None = None
    kz: float = 0.0
    """Of an imaging readout that keeps to a plane: its third column, in the file's unit."""


class Classifier:
    def __init__(
        self, header: Header, units: UnitResolver, used: Collection[Role], notify: Callable[[str], None]
    ) -> None:
        """`used`: the roles that a gadget works on. The rest need no units."""
        self._header, self._units, self._used, self._notify = header, units, used, notify
        self._known: dict[object, tuple[bytes, Kind]] = {}

    def kind(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> Kind:
        """Remembered: trajectories repeat, and gadgets then know the array by its identity."""
        raw = trajectory.tobytes()
        key = (head.flags & _TELLING, head.encoding_space_ref, data.shape, len(raw), raw[:24], raw[-24:])
        known = self._known.get(key)
        if known is None or known[0] != raw:
            if len(self._known) == _MOST_KNOWN:
                self._known.clear()
            known = self._known[key] = raw, self._classify(head, trajectory, data)
        return known[1]

    def to_cycles_per_m(self, kind: Kind, index: int) -> Array | None:
        """For each k-space column of an imaging readout, if its unit is known."""
        if kind.name == SOLID:
            return self._units.of_volumes(index)
        return self._units.settled(index, 2) if kind.name == FLAT else None

    def _classify(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> Kind:
        index, flags, columns = head.encoding_space_ref, head.flags, trajectory.shape[1]
        if not data.size:
            if head.number_of_samples and head.active_channels:
                self._notify("readouts of which discard_pre and discard_post leave no sample are skipped")
            return Kind("other", "empty readouts")
        if flags & _NOISE:
            return Kind("noise", "noise readouts")
        if flags & _DUMMY:
            return Kind("other", "dummy readouts")
        # Siemens' EPI flags them for real-time feedback too.
        if flags & _PHASE_CORRECTION and not (flags & _NAVIGATOR and columns >= 3):
            return Kind("other", PHASE_CORRECTION)
        if flags & _NAVIGATOR:
            if "navigator" not in self._used:
                return Kind("other", "readouts flagged as navigators")
            k_per_m = self._units.of_navigator(trajectory[:, :3], index) if columns >= 3 else None
            if k_per_m is None:
                return Kind("other", NOT_SPHERICAL)
            self._check_direction(flags, k_per_m)
            return Kind("navigator", "spherical navigator readouts", k_per_m)
        if flags & _CALIBRATION or (flags & _SCOUT and not flags & _ALSO_IMAGING):
            looks_like_scout = flags & _SCOUT and is_echo_train(trajectory)
            if looks_like_scout and (k_per_m := self._units.of_scout(trajectory[:, :3], index)) is not None:
                return Kind("scout", "scout readouts", k_per_m)
            return Kind("other", CALIBRATION)
        return self._imaging(flags, trajectory, index)

    def _imaging(self, flags: int, trajectory: Array, index: int) -> Kind:
        # A volume's central line may run along its third axis.
        matrix = self._header.encoding(index).matrix
        columns = 3 if matrix is not None and matrix[2] > 1 else 2
        if trajectory.shape[1] < 2 or not trajectory[:, :columns].any():
            return Kind("imaging", NO_TRAJECTORY)
        kz, negligible = 0.0, _NEGLIGIBLE_KZ * float(np.abs(trajectory[:, :2]).max())
        # The third column of a slice's readout holds density weights, or next to nothing.
        if trajectory.shape[1] >= 3 and np.abs(third := trajectory[:, 2].astype(float)).max() > negligible:
            is_level = float(third.max()) - float(third.min()) <= negligible
            kz = float(f"{third[0]:.3g}") if is_level else 0.0
            no_weights = not is_level and (third.min() < -negligible or is_on_sphere(trajectory[:, :3]))
            if no_weights or (matrix is not None and matrix[2] > 1):
                return self._solid(trajectory[:, :3], index, kz)
        if "imaging" not in self._used:
            return Kind("imaging", FLAT, kz=kz)
        k_per_m = self._units.in_cycles_per_m(trajectory[:, :2], index)
        self._check_direction(flags, k_per_m)
        return Kind("imaging", FLAT, k_per_m, kz)

    def _solid(self, trajectory: Array, index: int, kz: float) -> Kind:
        if "imaging" not in self._used or (not kz and is_on_sphere(trajectory)):
            return Kind("imaging", SOLID, kz=kz)
        return Kind("imaging", SOLID, self._units.of_volume(trajectory, index), kz)

    def _check_direction(self, flags: int, k_per_m: Array) -> None:
        if flags & _REVERSE and (np.diff(k_per_m[:, 0]) > 0).any():
            self._notify(
                "readouts have flag 22 (reverse), but their traj does not run backwards along read; each "
                "sample is taken to lie where its own row of traj says"
            )


class NavigatorEchoes:
    """Tells a navigator's later echoes from navigators that only inherit the sequence's contrast counter."""

    def __init__(self) -> None:
        self._repetition = 0
        self._contrasts: dict[tuple[int, int], int] = {}

    def interrupt(self) -> None:
        """Something has come between two navigators."""
        self._contrasts.clear()

    def is_later(self, head: ismrmrd.AcquisitionHeader) -> bool:
        idx = head.idx
        if idx.repetition != self._repetition:
            self._repetition = idx.repetition
            self.interrupt()
        first = self._contrasts.setdefault((head.encoding_space_ref, idx.segment), idx.contrast)
        return bool(idx.contrast > first)


def is_volume_navigator(head: ismrmrd.AcquisitionHeader) -> bool:
    """Whether a readout is for knav alone; an EPI phase navigator is for the reconstruction."""
    return bool(head.flags & _NAVIGATOR and head.trajectory_dimensions >= 3)
