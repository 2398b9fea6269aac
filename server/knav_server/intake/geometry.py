"""Where a readout or an image lies."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from knav.errors import InputError
from knav.geometry import Pose
from knav.stream import Encoding, Header
from knav_server.formats.mrd import ismrmrd

_GEOMETRY = slice(
    ismrmrd.AcquisitionHeader.position.offset, ismrmrd.AcquisitionHeader.patient_table_position.offset
)


def readout_frame(head: ismrmrd.AcquisitionHeader) -> Pose:
    return frame_of(bytes(head)[_GEOMETRY])


def image_frame(head: ismrmrd.ImageHeader) -> Pose:
    return frame_of(b"".join(map(bytes, (head.position, head.read_dir, head.phase_dir, head.slice_dir))))


def with_fov(header: Header, fov_mm: list[float] | None) -> Header:
    """The header with `input.fov_mm` in place of its own field of view."""
    if fov_mm is None:
        return header
    encodings = []
    for encoding in header.encodings or (Encoding(),):
        depth = fov_mm[2] if len(fov_mm) == 3 else (encoding.fov_mm or (0.0,) * 3)[2]
        encodings.append(replace(encoding, fov_mm=(fov_mm[0], fov_mm[1], depth), recon=None))
    return replace(header, encodings=tuple(encodings))


@lru_cache(maxsize=4)
def frame_of(geometry: bytes) -> Pose:
    """The transform to patient coordinates, from the bytes of a position and three directions."""
    numbers = struct.unpack("<12f", geometry)
    origin, read, phase, normal = numbers[:3], numbers[3:6], numbers[6:9], numbers[9:]
    if not math.hypot(*origin) < 1e4:
        raise InputError(f"its position {origin} mm is not inside a scanner")
    if not any(numbers[3:]):
        return Pose(np.eye(3), np.array(origin))
    # Plain floats, as a dozen NumPy calls on cold caches would cost a good part of the round trip.
    cross = _cross(read, phase)
    normal = normal if any(normal) else cross
    lengths = math.hypot(*read), math.hypot(*phase), math.hypot(*cross)
    along = math.dist(normal, cross), math.dist(normal, [-x for x in cross])
    skew = abs(read[0] * phase[0] + read[1] * phase[1] + read[2] * phase[2])
    if not (abs(lengths[0] - 1) < 0.01 and abs(lengths[1] - 1) < 0.01 and skew < 0.01 and min(along) < 0.02):
        raise InputError("its read_dir, phase_dir and slice_dir are not unit vectors at right angles")
    # Rounding is taken out, so that the frame is exactly a rotation or a reflection.
    first, third = [x / lengths[0] for x in read], [x / lengths[2] for x in cross]
    axes = first, _cross(third, first), third if along[0] < along[1] else [-x for x in third]
    return Pose(np.array(axes).T, np.array(origin))


def _cross(a: Sequence[float], b: Sequence[float]) -> tuple[float, ...]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
