"""An acquisition as MRD holds it, before units and roles are settled."""

from dataclasses import dataclass

from knav import flags
from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.mrd import ismrmrd

MOST_BYTES = 1 << 27
"""The limit on the size of one message."""
_MOST_COILS = 1024
_MOST_DIMENSIONS = 64


@dataclass(frozen=True, eq=False)
class Acquisition:
    """One readout with its MRD header, as it was sent or stored."""

    head: ismrmrd.AcquisitionHeader
    trajectory: Array
    """The trajectory as float32, (samples, dimensions)."""
    data: Array
    """The samples as complex64, (coils, samples)."""

    def pieces(self) -> tuple[bytes, bytes, bytes]:
        """Return the bytes of its MRD message, without the id."""
        return bytes(self.head), self.trajectory.tobytes(), self.data.tobytes()


def check_layout(head: ismrmrd.AcquisitionHeader) -> None:
    """Refuse a header whose payload cannot be read, before any of it is."""
    if head.flags & flags.COMPRESSION:
        raise InputError(
            f"readout {head.scan_counter} is compressed (flags 53 to 56); send it without compression"
        )
    samples, coils, dimensions = head.number_of_samples, head.active_channels, head.trajectory_dimensions
    if coils > _MOST_COILS:
        excess = f"{coils} coils, and knav's limit is {_MOST_COILS}"
    elif dimensions > _MOST_DIMENSIONS:
        excess = f"{dimensions} trajectory dimensions, and knav's limit is {_MOST_DIMENSIONS}"
    elif (size := samples * (8 * coils + 4 * dimensions)) > MOST_BYTES:
        excess = f"{samples} samples of {coils} coils, which is {over_limit(size, MOST_BYTES)}"
    else:
        return
    raise InputError(f"readout {head.scan_counter} declares {excess}")


def over_limit(size: int, most: int) -> str:
    """Word a size in bytes that is too large. Whether it is true or comes from damage cannot be told."""
    return f"{size:,} bytes, and knav's limit is {most >> 20} MiB"
