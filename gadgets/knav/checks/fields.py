"""Notices for what the headers say and knav cannot act on."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from knav import flags
from knav.stream import Encoding, Header

_UNKNOWN_FLAGS = (1 << 64) - (flags.PHASE_STABILIZATION << 1)
_AXES = "read", "phase", "slice"
_MAX_ZOOM = 1.8
"""An asymmetric echo or a lower resolution makes one axis coarser by less. This is heuristic."""
_MAX_DISCARDED = 0.05
"""Scanners cut off a smaller share of a readout. This is heuristic."""


def header_notices(header: Header) -> Iterator[str]:
    """What a user should know of the scan's MRD header."""
    if "\ufffd" in header.xml:
        yield "some letters of the MRD header are not in the encoding that it declares, and read as \ufffd"
    for encoding in header.encodings:
        yield from _field_of_view_notices(encoding)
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


def _field_of_view_notices(encoding: Encoding) -> Iterator[str]:
    """The encoded one is the other with any oversampling, which adds to the matrix too.

    Interpolation makes the voxels of `reconSpace` smaller, but along read and phase alike.
    """
    if not (encoding.fov_mm and encoding.matrix and encoding.recon):
        return
    sizes = list(zip(encoding.fov_mm, encoding.matrix, *encoding.recon, strict=True))
    zooms = [mm * pixels / (steps * recon_mm) if recon_mm else 0 for mm, steps, recon_mm, pixels in sizes]
    for (encoded_mm, steps, recon_mm, pixels), zoom, axis in zip(sizes, zooms, _AXES, strict=True):
        is_wider = encoded_mm > 1.05 * recon_mm and zoom > _MAX_ZOOM * min(zooms[:2]) > 0
        if steps > 1 and (is_wider or 0 < encoded_mm < 0.98 * recon_mm):
            yield (
                f"along {axis} the header's encodedSpace has a field of view of {encoded_mm:g} mm and a "
                f"matrix of {steps}, and its reconSpace {recon_mm:g} mm and {pixels:g}; the first is used, "
                "and input.fov_mm replaces it"
            )


def amid_images(kind: str, scan_counter: int, bits: int) -> str:
    """The notice for a kind of readout that is not expected once imaging has begun, and may be misflagged."""
    return (
        f"{kind} come amid the imaging data, first at readout {scan_counter} with flag "
        f"{_numbers(bits & -flags.NOISE_MEASUREMENT)}; they are in no frame"
    )


def _numbers(bits: int) -> str:
    return ", ".join(str(bit + 1) for bit in range(64) if bits >> bit & 1)


class Fields(NamedTuple):
    """The fields of an acquisition's header that should stay the same throughout a scan."""

    encoding: int
    measurement_uid: int
    channel_mask: bytes
    user: tuple[int, ...]
    """All eight `idx.user` counters."""
    samples: int
    center_sample: int
    discarded: tuple[int, int]
    """The `discard_pre` and `discard_post`."""
    has_directions: bool
    """Whether any of the three direction vectors is not zero."""


class FieldChecks:
    """Watches the navigators and imaging readouts of a scan. The usual readout costs one comparison."""

    def __init__(self, header: Header, notify: Callable[[str], None]) -> None:
        self._header, self._notify = header, notify
        self._first: dict[tuple[str, int], Fields] = {}
        self._latest: dict[str, tuple[Fields, int]] = {}

    def watch(self, role: str, fields: Fields, bits: int) -> None:
        """Give a notice for each flag that is unknown, and each field that has changed and is not used."""
        if (state := (fields, bits & _UNKNOWN_FLAGS)) != self._latest.get(role):
            self._latest[role] = state
            for text in self._notices(role, *state):
                self._notify(text)

    def _notices(self, role: str, fields: Fields, unknown: int) -> Iterator[str]:
        index, first = fields.encoding, self._first.setdefault((role, fields.encoding), fields)
        if unknown:
            yield f"readouts have flag {_numbers(unknown)}, to which MRD gives no meaning; it is not used"
        if 0 < len(self._header.encodings) <= index:
            yield f"readouts have encoding_space_ref = {index}, a space that the header lacks"
        if fields.measurement_uid != first.measurement_uid:
            yield "measurement_uid changes: the stream holds several measurements, which are read as one scan"
        if fields.channel_mask != first.channel_mask:
            yield "channel_mask changes: coils are matched by their order, so values and poses may jump there"
        if fields.has_directions != first.has_directions:
            yield "some readouts have no read_dir, phase_dir and slice_dir, and are taken to be axial"
        if not fields.has_directions and "PHILIPS" in self._header.vendor.upper():
            yield (
                "warning: the readouts have no position or orientation, as from Philips' converter, so every "
                "slice is taken to be axial and at the isocentre. That converter also leaves out time "
                "stamps, SENSE factors and the polarity of EPI lines"
            )
        if role == "imaging":
            yield from self._imaging_notices(fields, first)

    def _imaging_notices(self, fields: Fields, first: Fields) -> Iterator[str]:
        if sum(fields.discarded) > _MAX_DISCARDED * fields.samples or fields.discarded != first.discarded:
            before, after = fields.discarded
            yield (
                f"discard_pre and discard_post drop {before} and {after} of the {fields.samples} samples of "
                f"{'some ' * (fields.discarded != first.discarded)}imaging readouts"
            )
        if fields.samples == first.samples and abs(fields.center_sample - first.center_sample) > 1:
            yield "center_sample differs among imaging readouts of one length; it places those without traj"
        index = fields.encoding
        declared = self._header.encoding(index).user_counters
        for n, (value, at_first) in enumerate(zip(fields.user, first.user, strict=True)):
            if value != at_first and n not in declared:
                yield (
                    f"idx.user[{n}] changes among the imaging readouts and is not used; if it keeps frames "
                    f"apart, give the header's encodingLimits a user_{n}"
                )
