"""What a vendor's converter writes that does not mean what MRD says."""

import re
from collections.abc import Callable

from knav import flags
from knav.stream import Header
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.intake.clock import NO_TIMES, could_be_date


class Vendor:
    """Mends the acquisition headers of the scanner's vendor, as the MRD header names it."""

    def __init__(self, header: Header, tick_ms: float, notify: Callable[[str], None]) -> None:
        self._name, self._tick_ms, self._notify = header.vendor.upper(), tick_ms, notify
        self._is_ge = bool(re.match(r"GE(\b|HC|MS)|GENERAL ELECTRIC", self._name))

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
