"""MRD's acquisition flags, as masks for `Readout.flags` and for the `flags` of an acquisition's header.

They are plain integers, since every readout is tested against several and an `enum.IntFlag` is slow.
"""


def mask(number: int) -> int:
    """The bit of a flag, from its number in the ISMRMRD standard, which counts from 1."""
    return 1 << (number - 1)


FIRST_IN_SLICE = mask(7)
LAST_IN_SLICE = mask(8)
LAST_IN_REPETITION = mask(14)
NOISE_MEASUREMENT = mask(19)
PARALLEL_CALIBRATION = mask(20)
PARALLEL_CALIBRATION_AND_IMAGING = mask(21)
REVERSE = mask(22)
NAVIGATION = mask(23)
PHASE_CORRECTION = mask(24)
LAST_IN_MEASUREMENT = mask(25)
HIGH_PRIORITY_FEEDBACK = mask(26)
DUMMY_SCAN = mask(27)
REAL_TIME_FEEDBACK = mask(28)
SURFACE_COIL_CORRECTION = mask(29)
PHASE_STABILIZATION_REFERENCE = mask(30)
PHASE_STABILIZATION = mask(31)
COMPRESSION = mask(53) | mask(54) | mask(55) | mask(56)

ENDS_FRAME = LAST_IN_SLICE | LAST_IN_REPETITION
"""Either of these ends a frame."""
NAVIGATOR = NAVIGATION | REAL_TIME_FEEDBACK
"""Either of these marks a navigator."""
