"""ISMRMRD HDF5 files: read in bulk and read-only, or made new."""

import errno
import heapq
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import MOST_BYTES, Acquisition, check_layout
from knav_server.formats.mrd.heaps import GuardedFile
from knav_server.formats.mrd.image import PIXEL_TYPES, RawImage
from knav_server.formats.mrd.waveform import RawWaveform, WaveformHead
from knav_server.system.notices import give_notice

_RECORDS_PER_READ = 64
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_ESSENTIAL = ("flags", "number_of_samples", "active_channels", "trajectory_dimensions")


class Hdf5File:
    """A `RawFile` for one scan, in the named group or the only one. Damage raises InputError."""

    is_cut_short = False

    def __init__(self, path: Path, group_name: str | None, *, images: bool = False) -> None:
        self._opened = ExitStack()
        try:
            with _damage("in its structure"):
                # Opening it by name takes the lock, which keeps writers out while it is read.
                self._file = self._opened.enter_context(_open(path))
                self._guard = None
                if self._file.id.get_create_plist().get_sizes() == (8, 8):  # the only sizes in common use
                    self._guard = self._opened.enter_context(GuardedFile(path))
                    self._file = self._opened.enter_context(h5py.File(self._guard, "r"))
                group = self._find_group(group_name, images=images)
                self._records = group.get("data", ())
                self._series = [each for each in group.values() if _holds_images(each)] if images else []
                self._waveforms = group.get("waveforms", ())
                lists = [self._records, self._waveforms, group["xml"]]
                lists += [each[name] for each in self._series for name in ("header", "attributes")]
                # HDF5 makes up the elements that a dataset claims and does not store.
                if (most := max(math.prod(np.shape(each)) for each in lists)) > path.stat().st_size:
                    raise InputError(f"is damaged: it claims {most} records, more than it has bytes")
                self.count: int | None = len(self._records) + sum(
                    len(each["header"]) for each in self._series
                )
                for texts in (group["xml"], *(each["attributes"] for each in self._series)):
                    self._check_lengths(texts, 0, most)
                self.xml = b"".join(np.ravel(group["xml"][()])[:1])
                if len(self._records) and (lacks := set(_ESSENTIAL) - {*self._records.dtype["head"].names}):
                    raise InputError(f"has acquisition headers without {min(lacks)}")
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._opened.close()

    def __iter__(self) -> Iterator[Acquisition]:
        for start in range(0, len(self._records), _RECORDS_PER_READ):
            with _damage(f"at or after record {start}"):
                self._check_lengths(self._records, start, stop := start + _RECORDS_PER_READ)
                records = self._records[start:stop].ravel()
                heads = np.zeros(len(records), ismrmrd.hdf5.acquisition_header_dtype)
                _copy_by_name(records["head"], heads)
                arrays = list(zip(_floats(records["traj"]), _floats(records["data"]), strict=True))
            for index, (trajectory, data) in enumerate(arrays):
                head = ismrmrd.AcquisitionHeader.from_buffer_copy(heads[index : index + 1])
                check_layout(head)
                samples, dimensions = head.number_of_samples, head.trajectory_dimensions
                if trajectory.size != samples * dimensions or data.size != 2 * samples * head.active_channels:
                    raise InputError(
                        f"record {start + index} lacks the {samples} samples, {dimensions} trajectory "
                        f"dimensions and {head.active_channels} coils that its header states"
                    )
                yield Acquisition(
                    head,
                    trajectory.reshape(samples, dimensions),
                    data.view(np.complex64).reshape(head.active_channels, samples),
                )

    def _with_images(self) -> Iterator[Acquisition | RawImage]:
        if not self._series:
            return iter(self)
        with _damage("in its images' headers"):
            stamps = {
                int(stamp) for each in self._series for stamp in each["header"]["acquisition_time_stamp"]
            }
        if len(self._records) and len(stamps) == 1:
            give_notice("its images are skipped: they have no time stamps to put them among its readouts")
            return iter(self)
        streams: list[Iterator[Acquisition | RawImage]] = [iter(self), *map(_images, self._series)]
        return iter(heapq.merge(*streams, key=lambda item: int(item.head.acquisition_time_stamp)))

    def data(self) -> Iterator[Acquisition | RawImage | RawWaveform]:
        """Put each waveform before the acquisition that it names, or else before the first later one."""
        waveforms = self._read_waveforms()
        waiting = next(waveforms, None)
        for item in self._with_images():
            while waiting and isinstance(item, Acquisition):
                own, other = waiting.head, item.head
                is_counted = own.scan_counter and other.scan_counter
                if (
                    own.scan_counter > other.scan_counter
                    if is_counted
                    else own.time_stamp > other.acquisition_time_stamp
                ):
                    break
                yield waiting
                waiting = next(waveforms, None)
            yield item

    def _read_waveforms(self) -> Iterator[RawWaveform]:
        for start in range(0, len(self._waveforms), 4 * _RECORDS_PER_READ):
            with _damage(f"at or after waveform {start}"):
                self._check_lengths(self._waveforms, start, stop := start + 4 * _RECORDS_PER_READ)
                found = []
                for record in self._waveforms[start:stop].ravel():
                    head = WaveformHead(*(record["head"][name].item() for name in WaveformHead._fields))
                    data = np.asarray(record["data"], "<u4").reshape(head.channels, head.number_of_samples)
                    found.append(RawWaveform(head, data))
            yield from found

    def _check_lengths(self, dataset: h5py.Dataset, start: int, stop: int) -> None:
        if self._guard:
            self._guard.check_lengths(dataset, start, stop)

    def _find_group(self, wanted: str | None, *, images: bool) -> h5py.Group:
        names: list[str] = []
        self._file.visit(names.append)
        groups = [
            self._file[name].parent
            for name in names
            if name.rpartition("/")[2] == "data"
            and isinstance(self._file[name], h5py.Dataset)
            and {"head", "traj", "data"} <= set(self._file[name].dtype.names or ())
        ]
        if images and not groups:
            groups = list({self._file[name].parent for name in names if _holds_images(self._file[name])})
        if not groups:
            what = ", ".join(names[:8]) or "nothing"
            what = "images" if any(name.endswith("/attributes") for name in names) else what
            what = "fastMRI's gridded k-space" if "kspace" in names else what
            raise InputError(
                f"holds no ISMRMRD acquisitions, only {what}; knav needs the scan's raw readouts"
            )
        chosen = [group for group in groups if group.name == "/" + (wanted or "dataset").strip("/")]
        chosen = chosen if chosen or wanted else groups
        if len(chosen) != 1:
            raise InputError(
                f"holds its scans in {', '.join(g.name for g in groups)}; choose one as the group"
            )
        if "xml" not in chosen[0]:
            raise InputError(f"has no XML header in {chosen[0].name}")
        return chosen[0]


def _open(path: Path) -> h5py.File:
    try:
        try:
            return h5py.File(path, "r")
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        return h5py.File(path, "r", locking=False)  # as some network file systems need
    except OSError as error:
        if "unable to lock" in str(error).lower() or "already open for write" in str(error):
            raise InputError(
                "is held open for writing by another program, such as a converter or a Python or MATLAB "
                "session; close it there or wait for it to finish. If none has it open, run h5clear -s on it"
            ) from None
        raise InputError(f"cannot be opened as an ISMRMRD (HDF5) file: {error}") from None


@contextmanager
def _damage(where: str) -> Iterator[None]:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # h5py turns HDF5's faults into most of Python's kinds
        raise InputError(f"is damaged {where}: {error!s:.200}") from None


def _holds_images(node: h5py.HLObject) -> bool:
    return isinstance(node, h5py.Group) and {"header", "data", "attributes"} <= node.keys()


def _images(series: h5py.Group) -> Iterator[RawImage]:
    with _damage(f"in the headers of {series.name}"):
        heads = np.zeros(len(series["header"]), ismrmrd.hdf5.image_header_dtype)
        _copy_by_name(series["header"][:].ravel(), heads)
        stored, metas = series["data"], series["attributes"][:].ravel()
        if (size := math.prod(stored.shape[1:]) * stored.dtype.itemsize) > MOST_BYTES:
            raise InputError(f"the images of {series.name} claim {size} bytes each; knav reads {MOST_BYTES}")
    for index in range(len(heads)):
        head = ismrmrd.ImageHeader.from_buffer_copy(heads[index : index + 1])
        with _damage(f"at image {index} of {series.name}"):
            pixels = stored[index]
            pixels = pixels["real"] + 1j * pixels["imag"] if pixels.dtype.names else pixels
            pixels = pixels.astype(PIXEL_TYPES[head.data_type]).reshape(
                head.channels, *head.matrix_size[::-1]
            )
            meta = decode_text(metas[index])
        yield RawImage(head, meta, pixels)


def _floats(column: Array) -> list[Array]:
    return [np.asarray(each, np.float32).ravel() for each in column]


def _copy_by_name(source: Array, target: Array) -> None:
    """Copy records field by field, since writers pad and order the fields as they like."""
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()):
        if target[name].dtype.names:
            _copy_by_name(source[name], target[name])
        else:
            target[name] = source[name]
