"""An acquisition as MRD holds it, before units and roles are settled."""

from dataclasses import dataclass

from knav.arrays import Array
from knav.errors import InputError
from knav_server.mrd import ismrmrd

_COMPRESSED = 0b1111 << (ismrmrd.ACQ_COMPRESSION1 - 1)
_MOST_COILS = 1024
_MOST_DIMENSIONS = 64


@dataclass(frozen=True, eq=False)
class Acquisition:
    head: ismrmrd.AcquisitionHeader
    trajectory: Array
    """Float32, (samples, dimensions)."""
    data: Array
    """Complex64, (coils, samples)."""


def check_layout(head: ismrmrd.AcquisitionHeader) -> None:
    """Refuse a header whose payload cannot be read, before any of it is."""
    if head.flags & _COMPRESSED:
        raise InputError(
            f"readout {head.scan_counter} is compressed (flags 53 to 56); send it without compression"
        )
    if head.active_channels > _MOST_COILS or head.trajectory_dimensions > _MOST_DIMENSIONS:
        raise InputError(
            f"readout {head.scan_counter} claims {head.active_channels} coils and "
            f"{head.trajectory_dimensions} trajectory dimensions; its header is corrupt"
        )
