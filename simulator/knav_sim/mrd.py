"""The simulator's MRD: written and read with the stock `ismrmrd` library, as a lab's own client would."""

import warnings
from collections.abc import Iterable

from knav.arrays import Array

with warnings.catch_warnings():  # importing ismrmrd switches every warning of the process on
    import ismrmrd as ismrmrd

TICK_S = 0.0025


def encoding(
    fov_mm: tuple[float, float, float], matrix: tuple[int, int, int], kind: str, segments: int
) -> ismrmrd.xsd.encodingType:
    """Return an encoding space with one interleaf, in which `kind` is MRD's type of trajectory."""
    xsd = ismrmrd.xsd
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(**dict(zip("xyz", matrix, strict=True))),
        fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", fov_mm, strict=True))),
    )
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=0, center=0),
        segment=xsd.limitType(minimum=0, maximum=segments - 1, center=0),
    )
    return xsd.encodingType(
        encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType(kind)
    )


def header(
    encodings: Iterable[ismrmrd.xsd.encodingType], coils: int, tr_s: float, tesla: float
) -> ismrmrd.xsd.ismrmrdHeader:
    """Return a header with no <version>, since Gadgetron refuses any but its own."""
    xsd = ismrmrd.xsd
    return xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="knav simulator", systemFieldStrength_T=tesla, receiverChannels=coils
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(127_732_000 * tesla / 3)
        ),
        encoding=list(encodings),
        sequenceParameters=xsd.sequenceParametersType(TR=[tr_s * 1000]),
    )


def to_xml(header: ismrmrd.xsd.ismrmrdHeader) -> str:
    return str(ismrmrd.xsd.ToXML(header, encoding="utf-8"))


def set_geometry(
    item: ismrmrd.Acquisition | ismrmrd.AcquisitionHeader | ismrmrd.Image, geometry: Array
) -> None:
    """Write a 4 × 4 geometry into the directions and the position of an acquisition or image."""
    item.read_dir[:], item.phase_dir[:], item.slice_dir[:], item.position[:] = geometry[:3].T.tolist()
