"""The XML header, read for just what knav needs: real headers often break the schema."""

import math
import re
from contextlib import suppress
from functools import partial
from xml.etree import ElementTree

from knav.constants import HZ_PER_PPM_TESLA
from knav.errors import InputError
from knav.stream import Encoding, Header
from knav_server.formats.mrd.markup import parse_xml, xml_source

SIMULATOR = "knav simulator"
"""The `systemVendor` of the simulator's headers."""
_MOST_SPACES = 1024
_MOST_TABLE_MM = 3000
_MULTIBAND = re.compile(
    r"((multi_?band|mb_?|sms_?|slice_?accel[a-z]*)_?factor|NMBSliceBands)$", re.IGNORECASE
)
_CAIPI = re.compile(r"(Blipped_CAIPI|BlipFactorSL|FOVShiftFactor)$", re.IGNORECASE)
"""The user parameters in which converters keep the factors of Siemens' product and of CMRR's sequence."""
_MOST_CAIPI = 8


def parse_header(xml: bytes | str) -> Header:
    """Read an MRD header, best given as the bytes that were sent or stored. Raises InputError."""
    try:
        root = parse_xml(source := xml_source(xml))
    except ElementTree.ParseError as error:
        raise InputError(f"the MRD header is not valid XML: {error}") from None
    if root.tag.rpartition("}")[2] != "ismrmrdHeader":
        raise InputError(f"the MRD header must be an <ismrmrdHeader>, not <{root.tag:.80}>")
    if len(spaces := root.findall("{*}encoding")) > _MOST_SPACES:
        raise InputError(f"the MRD header has {len(spaces)} encoding spaces; knav reads up to {_MOST_SPACES}")
    return Header(
        encodings=tuple(_encoding(space, parameters(root.find("{*}userParameters"))) for space in spaces),
        xml=source,
        b0_tesla=_tesla(root),
        table_mm=(_table_mm(root, "x"), _table_mm(root, "y"), _table_mm(root, "z")),
        vendor=text_at(root, "acquisitionSystemInformation/systemVendor"),
        patient_position=text_at(root, "measurementInformation/patientPosition"),
        tr_s=positive(text_at(root, "sequenceParameters/TR")) / 1000 or None,
    )


def text_at(element: ElementTree.Element, path: str) -> str:
    """Return the text at a path of names in any namespace, which is empty if there is none."""
    return (element.findtext("/".join("{*}" + name for name in path.split("/"))) or "").strip()


def planned_repetitions(header: Header) -> int:
    """Return the number of repetitions that the first encoding space states, or 0."""
    try:
        root = parse_xml(header.xml)
    except (ElementTree.ParseError, ValueError):
        return 0
    highest = int(positive(text_at(root, "encoding/encodingLimits/repetition/maximum")))
    return highest + 1 if highest else 0


def positive(text: str | None) -> float:
    """Return a count or a time, or 0 for anything else: converters leave empty what the protocol lacks."""
    try:
        value = float(text or 0)
    except ValueError:
        return 0.0
    return value if math.isfinite(value) and 0 < value < 1e7 else 0.0


def _table_mm(root: ElementTree.Element, axis: str) -> float:
    text = text_at(root, f"measurementInformation/relativeTablePosition/{axis}")
    with suppress(ValueError):
        if abs(mm := float(text or 0)) <= _MOST_TABLE_MM:
            return mm
    raise InputError(
        f"the MRD header's relativeTablePosition/{axis} must be a number of mm within ±{_MOST_TABLE_MM}, "
        f"not {text[:40]!r}"
    )


def _tesla(root: ElementTree.Element) -> float | None:
    """Return B0 from the frequency or else from the nominal field strength.

    A value that no scanner has is ignored.
    """
    for name, per_tesla in (
        ("H1resonanceFrequency_Hz", 1e6 * HZ_PER_PPM_TESLA),
        ("systemFieldStrength_T", 1),
    ):
        with suppress(ValueError):
            if 0.01 < (tesla := float(root.findtext(f".//{{*}}{name}") or "") / per_tesla) < 30:
                return tesla
    return None


def number_at(space: ElementTree.Element, path: str) -> float | None:
    """Return the number at a path within an encoding space, if there is one.

    Raises InputError for a bad one.
    """
    text = text_at(space, path)
    try:
        value = float(text) if text else None
    except ValueError:
        value = math.nan
    if value is not None and not 0 <= value < 1e9:
        raise InputError(f"the MRD header's encoding/{path} must be a number from 0 up, not {text[:40]!r}")
    return value


def parameters(parent: ElementTree.Element | None) -> dict[str, float]:
    """Return the user parameters within an element, with 0 for what is no positive number."""
    return {
        text_at(each, "name"): positive(text_at(each, "value")) for each in ([] if parent is None else parent)
    }


def _caipi(delta_kz: float, gap_mm: float) -> int:
    """Return the CAIPI factor that `deltaKz` means, if all units in which it gives a whole one agree.

    It may be that factor, the cycles or radians from slice to slice, or a step of k per mm or per m.
    """
    steps = [delta_kz * length * turn for length in (1, gap_mm, gap_mm / 1000) for turn in (1, 0.5 / math.pi)]
    readings = [delta_kz, *(1 / step for step in steps if step)]
    whole = {round(n) for n in readings if 1.5 < n <= _MOST_CAIPI + 0.1 and abs(n - round(n)) < 0.02}
    return whole.pop() if len(whole) == 1 else 0


def _encoding(space: ElementTree.Element, user: dict[str, float]) -> Encoding:
    number = partial(number_at, space)

    def count(limit: str) -> int | None:
        most = number(f"encodingLimits/{limit}/maximum")
        least = number(f"encodingLimits/{limit}/minimum") or 0
        return None if most is None else max(1, int(most - least) + 1)

    width, height, depth = (number(f"encodedSpace/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz")
    columns, rows, layers = (int(number(f"encodedSpace/matrixSize/{axis}") or 0) for axis in "xyz")
    recon_mm, recon_matrix = (
        tuple(positive(text_at(space, f"reconSpace/{name}/{axis}")) for axis in "xyz")
        for name in ("fieldOfView_mm", "matrixSize")
    )
    centre = number("encodingLimits/kspace_encoding_step_2/center")
    factor, gap_mm, delta_kz = (
        positive(text_at(space, f"parallelImaging/multiband/{name}").removeprefix("-"))
        for name in ("multiband_factor", "spacing/dZ", "deltaKz")
    )
    factors, shifts = ([n for name, n in user.items() if kind.search(name)] for kind in (_MULTIBAND, _CAIPI))
    return Encoding(
        fov_mm=(width, height, depth) if width and height else None,
        matrix=(columns, rows, layers or 1) if columns and rows else None,
        recon=(recon_mm, recon_matrix),
        interleaves=count("kspace_encoding_step_1"),
        segments=count("segment"),
        first_segment=int(number("encodingLimits/segment/minimum") or 0),
        slices=count("slice"),
        partitions=count("kspace_encoding_step_2"),
        central_partition=None if centre is None else int(centre),
        contrasts=count("contrast"),
        sets=count("set"),
        phases=count("phase"),
        averages=count("average"),
        user_counters=tuple(n for n in range(8) if (count(f"user_{n}") or 1) > 1),
        acceleration=int(number("parallelImaging/accelerationFactor/kspace_encoding_step_1") or 1),
        multiband=int(max(1, factor, *factors)),
        multiband_gap_mm=gap_mm,
        caipi=int(max(shifts, default=0)) or _caipi(delta_kz, gap_mm),
    )
