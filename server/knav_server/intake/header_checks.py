"""Notices for what the headers say and knav cannot act on."""

from collections.abc import Callable, Iterator

from knav import flags
from knav.stream import Header
from knav_server.formats.mrd import ismrmrd

_UNKNOWN_FLAGS = (1 << 64) - (flags.PHASE_STABILIZATION << 1)
_HEAD = ismrmrd.AcquisitionHeader
_MASK = _HEAD.channel_mask.offset
_USER = _HEAD.idx.offset + ismrmrd.EncodingCounters.user.offset
_CHANGES = {
    (_HEAD.measurement_uid.offset, 4): (
        "measurement_uid changes: the stream holds several measurements, which are read as one scan"
    ),
    (_MASK, 128): (
        "channel_mask changes: coils are matched by their order, so values and poses may jump there"
    ),
}
_USER_CHANGES = (
    "idx.user[{0}] changes among the imaging readouts and is not used; if it keeps frames apart, give the "
    "header's encodingLimits a user_{0}"
)


def header_notices(header: Header) -> Iterator[str]:
    """What a user should know of the scan's MRD header."""
    if "\ufffd" in header.xml:
        yield "some letters of the MRD header are not in the encoding that it declares, and read as \ufffd"
    if any(header.table_mm):
        x, y, z = header.table_mm
        yield (
            f"the table is offset by ({x:g}, {y:g}, {z:g}) mm (relativeTablePosition): regions and NIfTI "
            "files are in DICOM's coordinates, which include that; poses and shims are about the isocentre"
        )
    if header.patient_position.endswith(("DL", "DR")):
        yield (
            f"patientPosition is {header.patient_position}: the patient's x and y are the gradients' y and "
            "x, which trajectory.delays_us, trajectory.impulse_response and feedback.fire_axes must allow for"
        )


class HeaderChecks:
    """Watches the navigators and imaging readouts of a scan. The usual readout costs one comparison."""

    def __init__(self, header: Header, notify: Callable[[str], None]) -> None:
        self._header, self._notify = header, notify
        self._first: dict[tuple[str, int], bytes] = {}
        self._latest: dict[str, object] = {}

    def watch(self, head: ismrmrd.AcquisitionHeader, role: str) -> None:
        """Give a notice for each field of this header that is unknown, or has changed and is not used."""
        raw, index, unknown = bytes(head), head.encoding_space_ref, head.flags & _UNKNOWN_FLAGS
        state = unknown, index, head.measurement_uid, raw[_MASK : _MASK + 128], raw[_USER : _USER + 16]
        if state == self._latest.get(role):
            return
        self._latest[role] = state
        if unknown:
            numbers = ", ".join(str(bit + 1) for bit in range(64) if unknown >> bit & 1)
            self._notify(f"readouts have flag {numbers}, to which MRD gives no meaning; it is not used")
        if 0 < len(self._header.encodings) <= index:
            self._notify(f"readouts have encoding_space_ref = {index}, a space that the header lacks")
        changes, declared = dict(_CHANGES), self._header.encoding(index).user_counters
        if role == "imaging":
            changes |= {(_USER + 2 * n, 2): _USER_CHANGES.format(n) for n in range(8) if n not in declared}
        first = self._first.setdefault((role, index), raw)
        for (start, size), text in changes.items():
            if raw[start : start + size] != first[start : start + size]:
                self._notify(text)
