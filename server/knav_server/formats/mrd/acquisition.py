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
    size = head.number_of_samples * (8 * head.active_channels + 4 * head.trajectory_dimensions)
    if (
        head.active_channels > _MOST_COILS
        or head.trajectory_dimensions > _MOST_DIMENSIONS
        or size > MOST_BYTES
    ):
        raise InputError(
            f"readout {head.scan_counter} claims {head.number_of_samples} samples, {head.active_channels} "
            f"coils and {head.trajectory_dimensions} trajectory dimensions; its header is corrupt"
        )
