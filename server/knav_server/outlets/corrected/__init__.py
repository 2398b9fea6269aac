"""Retrospective motion correction: an MRD file of the imaging readouts as a still head would give them."""

import json
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from knav import flags
from knav.acquisition.followed import FollowedMotion
from knav.acquisition.frames import Key, frame_key
from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.images.poses_file import BEFORE_FIRST_ROW, PoseRows
from knav.stream import Encoding, Header, PoseResult, Readout, Result, ScoutResult
from knav_server.config.tables import Config, Units
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.describing import TIMED, SpaceContents, described
from knav_server.formats.mrd.writing import create_file
from knav_server.outlets import ReadoutOutlet
from knav_server.outlets.corrected.labelling import FrameFlags, on_grid
from knav_server.outlets.corrected.undoing import Motion, MotionRemover
from knav_server.system.files import whole, write_text, writing

UnitFactors = Callable[[Units, Encoding, int], Array | None]
"""Gives the factors from a unit to cycles/m, in an encoding space and for a number of columns."""


class Corrector(ReadoutOutlet):
    """Writes the readouts as the gadgets get them, in the unit and with the sign in which they came."""

    def __init__(self, file: ismrmrd.Dataset, config: Config, unit_factors: UnitFactors) -> None:
        self._file, self._input, self._unit_factors = file, config.input, unit_factors
        self._interleaves = config.roi.interleaves if config.roi else None
        self._units, self._is_from_sequence = self._input.trajectory_units, bool(config.trajectory)
        rows = config.images.poses() if config.images else []
        self._rows = PoseRows(rows) if rows else None
        """Those of `images.poses_file`. Their notices reach the user through `[images]`."""
        self._pose, self._offset_hz, self.has_poses = Pose(), 0.0, False
        self._followed = FollowedMotion()
        self._remover = MotionRemover()
        self._waiting: dict[Key, deque[tuple[Acquisition, Motion]]] = {}
        """The acquisitions that the intake has not passed on yet."""
        self._spaces: dict[tuple[int, bool], SpaceContents] = {}
        """By index and by whether they are of imaging readouts, which alone describe a space that has any."""
        self._in_file: dict[int, int] = {}
        """The index in the file of each encoding space that the gadgets know."""
        self._scout: ScoutResult | None = None
        self._scout_space: int | None = None
        self._is_timed = False
        self._written = self.count = self.without_trajectory = 0

    def begin(self, header: Header) -> None:
        self._header, self._flags = header, FrameFlags(header, self._interleaves, self._file.add_flags)

    def put(self, result: Result) -> None:
        if isinstance(result, PoseResult) and not self._rows:
            self._hold(result)
        elif isinstance(result, ScoutResult):
            self._scout = result

    def take(self, acquisition: Acquisition, readout: Readout, to_per_m: Array | None) -> None:
        for due in self._rows.due(readout) if self._rows else ():
            if isinstance(due, PoseResult) and due is not BEFORE_FIRST_ROW:
                self._hold(due)
        self._followed.add(readout)
        if readout.role != "navigator" and not _is_used_up(acquisition):
            motion = Motion(self._pose, self._offset_hz, self._followed.pose)
            self._waiting.setdefault(_identity(readout), deque()).append((acquisition, motion))
        if self._units == "auto" and to_per_m is not None:
            self._units = self._units_with(to_per_m, self._header.encoding(readout.encoding))

    def take_resolved(self, readout: Readout) -> None:
        if readout.group:
            raise InputError(
                "--corrected cannot undo the motion of a multiband scan, whose simultaneous slices each move "
                "another way; [images] realigns them once they are separated"
            )
        if readout.role == "navigator":
            self._flags.add(readout, self._written)
        elif waiting := self._waiting.get(key := _identity(readout)):
            self._write(readout, *waiting.popleft())
            if not waiting:
                del self._waiting[key]

    def finish(self) -> str:
        """Write the header, and return the configuration with which knav reads the file."""
        self._flags.close()
        for index, count in self._flags.most_in_frame.items():
            self._spaces[self._in_file[index], True].most_in_frame = count
        units = "cycles_per_m" if self._units == "auto" else self._units
        parameters = {
            "knav_trajectory_units": units,
            "knav_signal": f"exp({'+' if self._input.conjugate else '-'}2 pi i k.x)",
        } | ({TIMED: "ms from the excitation to the first sample"} if self._is_timed else {})
        spaces = [self._description(index) for index in range(1 + max(self._spaces)[0])]
        self._file.write_xml_header(described(self._header, spaces, parameters))
        keys = {"trajectory_units": units, "conjugate": self._input.conjugate}
        keys |= self._input.model_dump(include={"tick_ms"}, exclude_unset=True)
        text = "[input]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        # Rotated trajectories reach further, and so would get a finer grid than the scan's.
        shape, *others = {
            space.image_shape() for (_, is_imaging), space in self._spaces.items() if is_imaging
        }
        return f"{text}\n[images]\n" + (f"matrix = {list(shape)}\n" if shape and not others else "")

    def _hold(self, result: PoseResult) -> None:
        self._pose, self._offset_hz, self.has_poses = result.pose, result.offset_hz, True

    def _write(self, readout: Readout, acquisition: Acquisition, motion: Motion) -> None:
        is_imaging = readout.role == "imaging"
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(acquisition.head)
        head.encoding_space_ref = min(head.encoding_space_ref, len(self._header.encodings))
        space = self._space(head.encoding_space_ref, readout)
        self._is_timed |= bool(readout.since_pulse_s)
        if readout.role == "scout":
            self._scout_space = head.encoding_space_ref
        elif is_imaging and self._is_from_sequence:
            readout = on_grid(readout, space.encoding)
        corrected = self._remover.corrected(readout, motion) if is_imaging else readout
        if readout.k_per_m.size:
            acquisition = self._with_trajectory(head, corrected, acquisition)
        elif is_imaging:
            factor = self._remover.demodulation(readout, motion, head.number_of_samples)
            data = acquisition.data * self._as_it_came(factor)
            acquisition = Acquisition(head, acquisition.trajectory, data)
            self.without_trajectory += 1
        else:
            acquisition = replace(acquisition, head=head)
        if is_imaging:
            head.read_dir[:], head.phase_dir[:], head.slice_dir[:], head.position[:] = corrected.frame.matrix[
                :3
            ].T.tolist()
        if is_imaging or not head.flags & (flags.NOISE_MEASUREMENT | flags.DUMMY_SCAN):
            space.add(head.idx, readout.k_per_m)
        self._file.append_acquisition(ismrmrd.Acquisition.from_bytes(b"".join(acquisition.pieces())))
        if is_imaging and readout.k_per_m.size:
            self._flags.add(readout, self._written)
        self._written, self.count = self._written + 1, self.count + is_imaging

    def _with_trajectory(
        self, head: ismrmrd.AcquisitionHeader, readout: Readout, came: Acquisition
    ) -> Acquisition:
        """Return a readout as an acquisition, and make `head` tell of it. Discarded samples are gone."""
        samples, axes = readout.k_per_m.shape
        if self._units == "auto":
            self._units = "cycles_per_m"
        factors = self._unit_factors(self._units, self._header.encoding(readout.encoding), axes)
        if factors is None:
            raise InputError(
                f"--corrected cannot write readout {readout.scan_counter} in {self._units}, as the header "
                "lacks the field of view or the matrix of its encoding space"
            )
        trajectory = readout.k_per_m / factors
        if readout.encoding == came.head.encoding_space_ref:
            further = came.trajectory[head.discard_pre :, axes:][:samples]  # Such as density weights.
            trajectory = np.hstack([trajectory, further])
            head.center_sample = max(0, head.center_sample - head.discard_pre)
        else:
            # It is a line that the intake has regridded. MRD counts its centre from the negative end.
            head.center_sample = int(np.abs(np.sort(readout.k_per_m[:, 0])).argmin())
            head.sample_time_us = 1e6 * readout.dwell_s
        head.number_of_samples, head.trajectory_dimensions = trajectory.shape
        head.discard_pre = head.discard_post = 0
        if self._is_timed:
            head.user_float[0] = 1000 * readout.since_pulse_s
        if readout.role == "imaging":
            head.idx.kspace_encode_step_1, head.idx.kspace_encode_step_2 = (
                readout.interleaf,
                readout.partition,
            )
            head.idx.segment = readout.segment
            head.flags &= ~flags.LAST_IN_SLICE
            if head.flags & flags.PARALLEL_CALIBRATION:
                head.flags |= flags.PARALLEL_CALIBRATION_AND_IMAGING
        data = self._as_it_came(readout.data).astype(np.complex64)
        return Acquisition(head, trajectory.astype(np.float32), data)

    def _as_it_came(self, signal: Array) -> Array:
        return signal.conj() if self._input.conjugate else signal

    def _units_with(self, to_per_m: Array, encoding: Encoding) -> Units:
        """Return the unit that `auto` has chosen, from its factors."""
        candidates: tuple[Units, ...] = get_args(Units)
        for units in candidates:
            factors = self._unit_factors(units, encoding, len(to_per_m))
            if factors is not None and np.allclose(factors, to_per_m):
                return units
        return "auto"

    def _space(self, index: int, readout: Readout) -> SpaceContents:
        """Regridded lines have a field of view and a matrix of their own, but keep the `reconSpace`."""
        key, self._in_file[readout.encoding] = (index, readout.role == "imaging"), index
        if key not in self._spaces:
            self._spaces[key] = SpaceContents(self._header.encoding(index))
        if readout.encoding != index:
            recon = self._header.encoding(index).recon
            self._spaces[key].encoding = replace(self._header.encoding(readout.encoding), recon=recon)
        return self._spaces[key]

    def _description(self, index: int) -> SpaceContents:
        """Return what the header is to say of a space. A scout's own has the grid of its reconstruction."""
        if imaging := self._spaces.get((index, True)):
            return imaging
        space = self._spaces.get((index, False)) or SpaceContents(self._header.encoding(index))
        if self._scout and index == self._scout_space and self._units.endswith("_per_m"):
            x, y, z = (self._scout.density.voxel_mm * self._scout.density.data.shape).round(2).tolist()
            space.encoding = Encoding(fov_mm=(x, y, z), matrix=self._scout.density.data.shape)
        return space


def _identity(readout: Readout) -> Key:
    """Return what tells a readout from those around it, and is kept by the intake's second step."""
    r, is_correction = readout, bool(readout.flags & flags.PHASE_CORRECTION)
    return r.scan_counter, r.stamp_s, r.repetition, r.partition, r.interleaf, is_correction, *frame_key(r)[1:]


def _is_used_up(acquisition: Acquisition) -> bool:
    """Whether it is one of EPI's phase-correction lines, with which a reader would put the ghost back in."""
    if not acquisition.head.flags & flags.PHASE_CORRECTION:
        return False
    k = acquisition.trajectory
    return bool(k.shape[1] < 2 or not len(k) or np.ptp(k[:, 1]) <= 0.1 * np.ptp(k[:, 0]))


def configuration_of(path: Path) -> Path:
    """Return where the configuration of a corrected file goes. The scan's own may have the file's stem."""
    return path.with_name(f"{path.name}.toml")


@contextmanager
def correcting(path: Path, config: Config, unit_factors: UnitFactors) -> Iterator[Corrector]:
    """The file appears whole, or not at all. Its configuration is written beside it."""
    if path.exists():
        raise InputError(f"--corrected {path}: exists already")
    with writing(path), whole(path) as partial:
        with create_file(partial, "") as file:
            yield (corrector := Corrector(file, config, unit_factors))
            if not corrector.count:
                raise InputError("has no imaging readouts for --corrected; the other results are written")
            text = corrector.finish()
        with writing(configuration_of(path)) as beside:
            write_text(beside, f"# For {path.name!r}, whose readouts are corrected already.\n\n{text}")
