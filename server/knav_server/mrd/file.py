"""ISMRMRD HDF5 files, opened read-only and read in bulk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text
from knav_server.mrd import ismrmrd
from knav_server.mrd.acquisition import Acquisition, check_layout

_RECORDS_PER_READ = 64


class RawFile:
    """The header and acquisitions of a file. Messages do not name the file: the caller does."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError("is a folder, not a raw file" if path.is_dir() else "no such file")
        try:
            self._file = h5py.File(path, "r")
        except OSError as error:
            raise InputError(f"cannot be opened as an ISMRMRD (HDF5) file: {error}") from None
        try:
            group = self._find_group()
            self._records = group["data"]
            self.xml = decode_text(b"".join(np.ravel(group["xml"][()])[:1]))
        except (InputError, OSError, KeyError, RuntimeError, TypeError) as error:
            self._file.close()
            raise InputError(str(error)) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Acquisition]:
        for start in range(0, len(self), _RECORDS_PER_READ):
            try:
                records = self._records[start : start + _RECORDS_PER_READ].ravel()
            except OSError as error:
                raise InputError(f"is damaged at or after record {start}: {error}") from None
            heads = np.zeros(len(records), ismrmrd.hdf5.acquisition_header_dtype)
            _copy_by_name(records["head"], heads)
            for index, record in enumerate(records):
                head = ismrmrd.AcquisitionHeader.from_buffer_copy(heads[index : index + 1])
                check_layout(head)
                samples, dimensions = head.number_of_samples, head.trajectory_dimensions
                trajectory, data = (
                    np.asarray(record["traj"], np.float32),
                    np.asarray(record["data"], np.float32),
                )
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

    def _find_group(self) -> h5py.Group:
        names: list[str] = []
        self._file.visit(names.append)
        groups = [
            self._file[name].parent
            for name in names
            if name.rpartition("/")[2] == "data"
            and isinstance(self._file[name], h5py.Dataset)
            and {"head", "traj", "data"} <= set(self._file[name].dtype.names or ())
        ]
        if not groups:
            raise InputError(f"holds no ISMRMRD acquisitions, only: {', '.join(names[:8]) or 'nothing'}")
        chosen = [group for group in groups if group.name == "/dataset"] or groups
        if len(chosen) > 1:
            raise InputError(f"holds several scans and none is /dataset: {', '.join(g.name for g in groups)}")
        if "xml" not in chosen[0]:
            raise InputError(f"has no XML header in {chosen[0].name}")
        return chosen[0]


def _copy_by_name(source: Array, target: Array) -> None:
    """Writers pad and order the fields of a record as they like."""
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()):
        if target[name].dtype.names:
            _copy_by_name(source[name], target[name])
        else:
            target[name] = source[name]
