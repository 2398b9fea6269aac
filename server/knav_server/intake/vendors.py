"""What a vendor's converter writes that does not mean what MRD says."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from knav import flags
from knav.acquisition.space import LineSpace
from knav.stream import Header
from knav_server.config.tables import InputSettings
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import SIMULATOR
from knav_server.intake.clock import NO_TIMES, could_be_date

_MIN_RESOLVED = 0.9


def is_ge(header: Header) -> bool:
    return bool(re.match(r"GE(\b|HC|MS)|GENERAL ELECTRIC", header.vendor.upper()))


def has_default_tick(header: Header) -> bool:
    """Whether the vendor's time stamps are known to count 2.5 ms, so that the default is no guess."""
    return "SIEMENS" in header.vendor.upper() or header.vendor == SIMULATOR


def finds_centre(header: Header, settings: InputSettings) -> bool:
    """Whether the centre of k-space is to be taken from the signal of a scan's lines."""
    if settings.k_center:
        return settings.k_center == "signal"
    return is_ge(header) or "PHILIPS" in header.vendor.upper()


def corrected_space(space: LineSpace, header: Header, settings: InputSettings) -> LineSpace:
    """An encoding space of lines, with what the user has set, and without GE's constants."""
    if settings.ramp_columns and space.ramps:
        columns = round(settings.ramp_columns * space.encoded_fov_mm / space.fov_mm[0])
        space = replace(space, encoded_columns=columns)
    if not is_ge(header):
        return space
    columns, rows, layers = space.matrix
    # Its encoded matrix has only the lines that partial Fourier has left.
    if rows < space.shown_rows < 2 * rows:
        space = replace(space, matrix=(columns, space.shown_rows, layers))
    # Its dwellTime is always 2 µs. The samples are centred on the read gradient.
    if (ramps := space.ramps) and space.samples and 0 < 2 * ramps.delay_us < ramps.length_us:
        space = replace(space, dwell_us=(ramps.length_us - 2 * ramps.delay_us) / space.samples)
    return space


def resolution_notices(space: LineSpace, header: Header, settings: InputSettings) -> Iterator[str]:
    """GE's header does not say why a scan has fewer lines than its images have rows."""
    if not (is_ge(header) and space.resolved_rows < _MIN_RESOLVED * space.shown_rows):
        return
    yield (
        f"the lines resolve {space.resolved_rows} of the {space.shown_rows} rows of the header's reconSpace, "
        "which is taken to be interpolated. If the scan had ASSET or a phase FOV under 1, which GE's "
        "converter leaves out, set input.fov_mm to the field of view that was encoded"
    )
    if space.ramps and not settings.ramp_columns:
        yield (
            f"warning: ramp samples are taken to span {space.encoded_columns} columns, but GE's converter "
            "gives the interpolated matrix. If the acquired matrix along read is smaller, the head is too "
            "narrow and ROIs are misplaced: set input.ramp_columns to it"
        )


class Vendor:
    """Mends the acquisition headers of the scanner's vendor, as the MRD header names it."""

    def __init__(self, header: Header, tick_ms: float, notify: Callable[[str], None]) -> None:
        self._name, self._tick_ms, self._notify = header.vendor.upper(), tick_ms, notify
        self._is_ge = is_ge(header)

    def corrected(self, acquisition: Acquisition) -> Acquisition:
        """The acquisition as MRD means it. Its own header stays, as the recording shares its bytes."""
        head = acquisition.head
        is_dated = self._is_ge and could_be_date(head.acquisition_time_stamp, self._tick_ms)
        is_ordinary = head.flags & flags.SURFACE_COIL_CORRECTION and self._is_ordinary(acquisition)
        if not (is_dated or is_ordinary):
            return acquisition
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
        if is_dated:
            head.acquisition_time_stamp = 0
            self._notify(NO_TIMES)
        if is_ordinary:
            head.flags &= ~flags.SURFACE_COIL_CORRECTION
        return Acquisition(head, acquisition.trajectory, acquisition.data)

    def _is_ordinary(self, acquisition: Acquisition) -> bool:
        """siemens_to_ismrmrd writes RAWDATACORRECTION, a mark on ordinary readouts, as flag 29."""
        if "SIEMENS" in self._name:
            return True
        if len(acquisition.trajectory) < 2 or not acquisition.trajectory.any():
            self._notify(
                "readouts with flag 29 (surface coil correction) and no trajectory are skipped; they would "
                "be ordinary data if the header's systemVendor were SIEMENS"
            )
            return False
        self._notify(
            "readouts with a trajectory and flag 29 (surface coil correction) are read as ordinary data, as "
            "from Siemens' converter they are"
        )
        return True
