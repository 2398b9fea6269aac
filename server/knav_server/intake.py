"""From acquisitions as MRD holds them to readouts with a role, a frame and known units."""

import copy
import math
import struct
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import is_on_sphere
from knav.scout.lines import is_echo_train
from knav.stream import Encoding, Header, Image, Readout, Role
from knav_server import units
from knav_server.config import InputSettings
from knav_server.mrd import ismrmrd
from knav_server.mrd.acquisition import Acquisition
from knav_server.mrd.image import RawImage

NOT_SPHERICAL = "readouts flagged as navigators that are not on a sphere (to 5% of its radius)"
BLANK = "Every sample so far is zero: this may be a protocol file, whose scan's data are elsewhere"
_FLAT = "2-D imaging readouts"
_SOLID = "readouts with a 3-D trajectory and no navigator flag (23 or 28)"
_DAY_MS = 86_400_000


def _bits(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


_NOISE = _bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
_DUMMY = _bits(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
_NAVIGATOR = _bits(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA)
_SCOUT = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
_ALSO_IMAGING = _bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
_CALIBRATION = _bits(
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    ismrmrd.ACQ_IS_PHASE_STABILIZATION,
)
_TELLING = _NOISE | _DUMMY | _NAVIGATOR | _ALSO_IMAGING | _CALIBRATION
_GEOMETRY = slice(
    ismrmrd.AcquisitionHeader.position.offset, ismrmrd.AcquisitionHeader.patient_table_position.offset
)
_MOST_KNOWN = 256
_Kind = tuple[Role, str, Array | None]


class Clock:
    """Seconds since the first time stamp, across the wrap of 32 bits and across midnight."""

    def __init__(self, tick_ms: float) -> None:
        self._tick_ms = tick_ms
        self._last: int | None = None
        self._ticks = 0

    def time_s(self, stamp: int) -> float:
        step = (stamp - (stamp if self._last is None else self._last) + 2**31) % 2**32 - 2**31
        if -_DAY_MS <= step * self._tick_ms < -0.9 * _DAY_MS:
            step += round(_DAY_MS / self._tick_ms)
        self._last, self._ticks = stamp, self._ticks + step
        return self.now_s

    def peek_s(self, stamp: int) -> float:
        """The same, without moving the clock once it has started."""
        return self.time_s(stamp) if self._last is None else copy.copy(self).time_s(stamp)

    @property
    def now_s(self) -> float:
        return self._ticks * self._tick_ms / 1000


class Intake:
    """Converts the acquisitions of one scan, and counts what kinds there were."""

    def __init__(
        self, header: Header, settings: InputSettings, used: set[Role], notify: Callable[[str], None]
    ) -> None:
        """`used`: the roles that a gadget works on. The rest need no units, and are passed on as "other"."""
        self.header = _with_fov(header, settings.fov_mm)
        self.census: Counter[str] = Counter()
        self._settings, self._used, self._notify = settings, used, notify
        self.has_signal, self.latest_kind = False, ""
        self._clock = Clock(settings.tick_ms)
        self._tick_is_known = "tick_ms" in settings.model_fields_set
        self._factors: dict[tuple[int, int], Array] = {}
        self._known: dict[object, tuple[bytes, _Kind]] = {}

    def readout(self, acquisition: Acquisition) -> Readout:
        head = acquisition.head
        data, trajectory, idx = acquisition.data, acquisition.trajectory, head.idx
        if head.discard_pre or head.discard_post:
            kept = slice(head.discard_pre, max(0, head.number_of_samples - head.discard_post))
            data, trajectory = data[:, kept], trajectory[kept]
        self.has_signal = self.has_signal or bool(data.any())
        try:
            role, kind, k_per_m = self._recall(head, trajectory, data)
            timed = role in ("navigator", "imaging")
            frame = _frame(bytes(head)[_GEOMETRY]) if timed or role == "scout" else Pose()
        except InputError as error:
            blank = "" if self.has_signal else f". {BLANK}"
            raise InputError(f"readout {head.scan_counter}: {error}{blank}") from None
        time_s = self._clock.time_s(head.acquisition_time_stamp) if timed else self._clock.now_s
        if time_s and not self._tick_is_known:
            self._tick_is_known = True
            self._notify("input.tick_ms is not set: time stamps are read as Siemens' ticks of 2.5 ms")
        dwell_us = (role == "navigator" and self._settings.navigator_dwell_us) or head.sample_time_us
        self.census[kind] += 1
        self.latest_kind = kind
        start_ms, x, y, z = head.user_float[:4]
        return Readout(
            role=role,
            data=data.conj() if self._settings.conjugate else data,
            k_per_m=np.empty((data.shape[1], 0)) if k_per_m is None else k_per_m,
            frame=frame,
            dwell_s=dwell_us * 1e-6 if 1e-3 < dwell_us < 1e6 else 0.0,
            scan_counter=head.scan_counter,
            time_s=time_s,
            encoding=head.encoding_space_ref,
            repetition=idx.repetition,
            slice=idx.slice,
            segment=max(0, idx.segment - self.header.encoding(head.encoding_space_ref).first_segment),
            interleaf=idx.kspace_encode_step_1,
            contrast=idx.contrast,
            flags=head.flags,
            since_pulse_s=1e-3 * start_ms + 1e-6 * dwell_us * head.discard_pre
            if 0 <= start_ms < 1e3
            else 0.0,
            shim_ut_per_m=(x, y, z) if abs(x) + abs(y) + abs(z) < 1e4 else (0.0, 0.0, 0.0),
        )

    def to_cycles_per_m(self, acquisition: Acquisition) -> Array | None:
        """For each k-space column of the latest readout, if it is an imaging one and its unit is known."""
        index = acquisition.head.encoding_space_ref
        if self.latest_kind == _SOLID and self._settings.trajectory_units != "auto":
            return units.to_cycles_per_m(self._settings.trajectory_units, self.header.encoding(index), 3)
        return self._factors.get((index, 2)) if self.latest_kind == _FLAT else None

    def image(self, raw: RawImage) -> Image | None:
        """None for what is no magnitude: a phase image, or an answer of another knav."""
        head = raw.head
        if (
            head.image_type in (ismrmrd.IMTYPE_PHASE, ismrmrd.IMTYPE_IMAG)
            or "<value>knav " in raw.meta
            or not raw.pixels.size
        ):
            self.census["images that are no magnitudes"] += 1
            return None
        self.census["images"] += 1
        pixels = raw.pixels.astype(np.complex64 if raw.pixels.dtype.kind == "c" else np.float32, copy=False)
        data = np.abs(pixels[0]) if len(pixels) == 1 else np.linalg.norm(pixels, axis=0)
        self.has_signal = self.has_signal or bool(data.any())
        try:
            frame = _frame(
                b"".join(map(bytes, (head.position, head.read_dir, head.phase_dir, head.slice_dir)))
            )
        except InputError as error:
            raise InputError(f"image {head.image_index}: {error}") from None
        counters = {
            name: getattr(head, name) for name in ("average", "contrast", "phase", "repetition", "set")
        }
        return Image(
            data=data.T,
            frame=frame,
            fov_mm=tuple(head.field_of_view),
            time_s=self._clock.peek_s(head.acquisition_time_stamp) if head.acquisition_time_stamp else None,
            index=head.image_index,
            series=head.image_series_index,
            slice=head.slice,
            counters=counters | {f"user_{i}": value for i, value in enumerate(head.user_int)},
        )

    def _recall(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> _Kind:
        """`_classify`, remembered: trajectories repeat, and gadgets then know the array by its identity."""
        raw = trajectory.tobytes()
        key = (head.flags & _TELLING, head.encoding_space_ref, data.shape, len(raw), raw[:24], raw[-24:])
        known = self._known.get(key)
        if known is None or known[0] != raw:
            if len(self._known) == _MOST_KNOWN:
                self._known.clear()
            known = self._known[key] = raw, self._classify(head, trajectory, data)
        return known[1]

    def _classify(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, data: Array) -> _Kind:
        index, flags, columns = head.encoding_space_ref, head.flags, trajectory.shape[1]
        encoding = self.header.encoding(index)
        if not data.size:
            return "other", "empty readouts", None
        if flags & _NOISE:
            return "noise", "noise readouts", None
        if flags & _DUMMY:
            return "other", "dummy readouts", None
        if flags & _NAVIGATOR:
            if "navigator" not in self._used:
                return "other", "readouts flagged as navigators", None
            k_per_m = self._on_sphere(trajectory[:, :3], index) if columns >= 3 else None
            if k_per_m is None:
                return "other", NOT_SPHERICAL, None
            return "navigator", "spherical navigator readouts", k_per_m
        if flags & _CALIBRATION and not flags & _ALSO_IMAGING:
            looks_like_scout = flags & _SCOUT and is_echo_train(trajectory)
            if looks_like_scout and (k_per_m := self._of_scout(trajectory[:, :3], index)) is not None:
                return "scout", "scout readouts", k_per_m
            return "other", "calibration readouts", None
        if columns < 2 or not trajectory[:, :2].any():
            return "imaging", "imaging readouts without a 2-D trajectory", None
        # A third column of a slice's readout holds density weights or zeros, unless it is a sphere.
        if columns >= 3 and trajectory[:, 2].any():
            solid = encoding.matrix is not None and encoding.matrix[2] > 1
            if solid or (np.ptp(trajectory[:, 2]) > 0 and is_on_sphere(trajectory[:, :3])):
                return "imaging", _SOLID, None
        if "imaging" not in self._used:
            return "imaging", _FLAT, None
        return "imaging", _FLAT, self._in_cycles_per_m(trajectory[:, :2], index)

    def _of_scout(self, trajectory: Array, index: int) -> Array | None:
        """Its first line says little of its extent, so the unit is not guessed."""
        unit = self._settings.trajectory_units
        factor = None if unit == "auto" else units.to_cycles_per_m(unit, self.header.encoding(index), 3)
        if factor is not None and 20 < np.abs(trajectory[:, 2]).max() * factor[2] < 130:
            return np.asarray(_finite(trajectory) * factor)
        self._notify(
            f'readouts that look like a scout are skipped: with input.trajectory_units = "{unit}" they do '
            "not reach a known 20 to 130 cycles/m along z"
        )
        return None

    def _on_sphere(self, trajectory: Array, index: int) -> Array | None:
        # Only a sphere may settle the units: an EPI phase navigator can come first.
        settled = (index, 3) in self._factors
        if not settled and not units.could_be_sphere(_finite(trajectory), self.header.encoding(index)):
            return None
        k_per_m = self._in_cycles_per_m(trajectory, index)
        return k_per_m if is_on_sphere(k_per_m) else None

    def _in_cycles_per_m(self, trajectory: Array, index: int) -> Array:
        key = (index, trajectory.shape[1])
        _finite(trajectory)
        if key not in self._factors:
            self._factors[key] = self._settle_units(trajectory, index)
        return np.asarray(trajectory * self._factors[key])

    def _settle_units(self, trajectory: Array, index: int) -> Array:
        encoding, unit = self.header.encoding(index), self._settings.trajectory_units
        what = "navigator" if trajectory.shape[1] == 3 else "imaging"
        if encoding.fov_mm and min(encoding.fov_mm[:2]) < 2 and (what == "imaging" or "_per_m" not in unit):
            raise InputError(
                f"the header's field of view is {encoding.fov_mm[0]:.4g} × {encoding.fov_mm[1]:.4g} mm; "
                "it may be in metres: set input.fov_mm"
            )
        if unit == "auto":
            unit = units.choose(trajectory, encoding)
            self._notify(f'input.trajectory_units = "auto" chose {unit} for the {what} trajectory')
        elif "trajectory_units" not in self._settings.model_fields_set:
            self._notify(f"input.trajectory_units is not set: trajectories are read as {unit}")
        factor = units.to_cycles_per_m(unit, encoding, trajectory.shape[1])
        if factor is None:
            raise InputError(
                f'input.trajectory_units = "{unit}" needs the field of view and matrix of encoding space '
                f"{index}, which the header lacks"
            )
        if doubt := units.check_extent(trajectory, trajectory * factor, encoding, unit):
            self._notify(doubt)
        return factor


def is_volume_navigator(head: ismrmrd.AcquisitionHeader) -> bool:
    """Whether a readout is for knav alone; an EPI phase navigator is for the reconstruction."""
    return bool(head.flags & _NAVIGATOR and head.trajectory_dimensions >= 3)


def _finite(trajectory: Array) -> Array:
    if not np.isfinite(trajectory).all():
        raise InputError("its trajectory holds NaN or infinity")
    return trajectory


def _with_fov(header: Header, fov_mm: list[float] | None) -> Header:
    if fov_mm is None:
        return header
    encodings = []
    for encoding in header.encodings or (Encoding(),):
        depth = fov_mm[2] if len(fov_mm) == 3 else (encoding.fov_mm or (0.0,) * 3)[2]
        encodings.append(replace(encoding, fov_mm=(fov_mm[0], fov_mm[1], depth)))
    return replace(header, encodings=tuple(encodings))


@lru_cache(maxsize=4)
def _frame(geometry: bytes) -> Pose:
    """From the position and the three directions. A following scanner changes them in every shot."""
    numbers = struct.unpack("<12f", geometry)
    origin, read, phase, normal = numbers[:3], numbers[3:6], numbers[6:9], numbers[9:]
    if not math.hypot(*origin) < 1e4:
        raise InputError(f"its position {origin} mm is not inside a scanner")
    if not any(numbers[3:]):
        return Pose(np.eye(3), np.array(origin))
    # Plain floats, as a dozen NumPy calls on cold caches would cost a good part of the round trip.
    cross = _cross(read, phase)
    normal = normal if any(normal) else cross
    lengths = math.hypot(*read), math.hypot(*phase), math.hypot(*cross)
    along = math.dist(normal, cross), math.dist(normal, [-x for x in cross])
    skew = abs(read[0] * phase[0] + read[1] * phase[1] + read[2] * phase[2])
    if not (abs(lengths[0] - 1) < 0.01 and abs(lengths[1] - 1) < 0.01 and skew < 0.01 and min(along) < 0.02):
        raise InputError("its read_dir, phase_dir and slice_dir are not unit vectors at right angles")
    # Rounding is taken out, so that the frame is exactly a rotation or a reflection.
    first, third = [x / lengths[0] for x in read], [x / lengths[2] for x in cross]
    axes = first, _cross(third, first), third if along[0] < along[1] else [-x for x in third]
    return Pose(np.array(axes).T, np.array(origin))


def _cross(a: Sequence[float], b: Sequence[float]) -> tuple[float, ...]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
