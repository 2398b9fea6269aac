"""What was acquired, from the header and the first readouts. Nothing that names the subject is read."""

from contextlib import suppress
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from knav.geometry import along_slice
from knav.stream import Encoding, Readout
from knav_server.formats.mrd.header import text_at
from knav_server.formats.mrd.lines import line_spaces
from knav_server.formats.mrd.markup import parse_xml
from knav_server.monitor.cards import span
from knav_server.monitor.drawing import plane_name
from knav_server.monitor.history import History
from knav_server.monitor.items import Seen
from knav_server.monitor.usable import usual_step_s

_TRAJECTORIES = {"epi": "EPI", "spiral": "spiral", "radial": "radial", "goldenangle": "radial"}
_STATED = (("TR", "TR", " ms"), ("TE", "TE", " ms"), ("flipAngle_deg", "flip angle", "°"))


@dataclass(frozen=True)
class AcquisitionPhrases:
    """A scan's acquisition in words. Each field is a phrase, or empty if the scan did not show it."""

    scanner: str
    kind: str
    readout: str
    grid: str
    slices: str
    navigator: str
    stated: str

    @classmethod
    def of(cls, history: History) -> "AcquisitionPhrases":
        root = ElementTree.Element("none")
        with suppress(ElementTree.ParseError, ValueError):
            root = parse_xml(history.header.xml)
        imaging, navigators = history.played("imaging"), history.played("navigator")
        return cls(
            _scanner(history, root),
            _kind(history, imaging[0], root) if imaging else "",
            _readout(history, imaging[0]) if imaging else "",
            _grid(history.header.encoding(imaging[0].encoding), imaging[0]) if imaging else "",
            _slices(imaging) if imaging else "",
            _navigator(history, navigators[0]) if navigators else "",
            ", ".join(
                f"{name} {values}{unit}" for tag, name, unit in _STATED if (values := _numbers(root, tag))
            ),
        )


def summary(history: History) -> dict[str, str]:
    found, b_values = AcquisitionPhrases.of(history), history.b_values
    rows = {
        "Scanner": found.scanner,
        "Patient position": history.header.patient_position[:8],
        "Duration": f"{history.now_s:.1f} s" * bool(history.now_s),
        "Imaging": _joined(found.kind, found.readout),
        "Encoding": found.grid,
        "Slices": found.slices,
        "The header states": found.stated,
        "Diffusion": f"{len(b_values)} volumes, b = {min(b_values):.0f} to {max(b_values):.0f} s/mm²"
        if b_values
        else "",
        "Navigator": found.navigator,
        "Scout": "3-D EPSI, for coil sensitivities and a B0 map" * (Seen.SCOUT in history.seen),
    }
    if found.navigator:
        rows["Prospective correction"] = (
            "yes: the navigators' position changed during the scan"
            if Seen.FOLLOWING in history.seen
            else "none seen: the navigators' position stayed fixed"
        )
    return {name: text for name, text in rows.items() if text}


def _scanner(history: History, root: ElementTree.Element) -> str:
    header = history.header
    model = text_at(root, "acquisitionSystemInformation/systemModel")
    channels = max((len(readout.data) for readout in history.readouts), default=0)
    return _joined(
        f"{header.vendor:.60} {model:.60}".strip(),
        f"{header.b0_tesla:.3g} T" if header.b0_tesla else "",
        f"{channels} receive channel{'s' * (channels > 1)}" * bool(channels),
    )


def _kind(history: History, first: Readout, root: ElementTree.Element) -> str:
    encoding, spaces = history.header.encoding(first.encoding), root.findall("{*}encoding")
    if encoding.has_lines:  # The intake has added a space for each of those that are read in lines.
        spaces += [
            spaces[n] for n, space in line_spaces(history.header).items() if not isinstance(space, str)
        ]
    space = spaces[first.encoding] if first.encoding < len(spaces) else ElementTree.Element("none")
    # Siemens' converter calls an EPI cartesian, and says more in the description.
    is_epi = "EPI" in text_at(space, "trajectoryDescription/identifier")
    kind = (
        "EPI"
        if is_epi
        else _TRAJECTORIES.get(text_at(space, "trajectory").lower(), "Cartesian" * encoding.has_lines)
    )
    axes = first.k_per_m.shape[1]
    return " ".join(filter(None, [f"{axes}-D", kind, "readouts"])) if axes else ""


def _readout(history: History, first: Readout) -> str:
    encoding = history.header.encoding(first.encoding)
    step_s = next((usual_step_s(log.rows[:, 0]) for log in history.raw.values()), 0.0)
    return _joined(
        "" if encoding.has_lines else _samples(first),
        f"in-plane acceleration {encoding.acceleration}" * (encoding.acceleration > 1),
        f"multiband {len(first.group.slices)}" if first.group else "",
        f"a frame every {span(step_s)}" * bool(step_s),
    )


def _grid(encoding: Encoding, first: Readout) -> str:
    axes, fov_mm, matrix = max(2, first.k_per_m.shape[1]), encoding.fov_mm, encoding.matrix
    return _joined(
        f"FOV {' × '.join(f'{mm:.4g}' for mm in fov_mm[:axes])} mm" if fov_mm else "",
        f"matrix {' × '.join(map(str, matrix[:axes]))}" if matrix else "",
        f"slice thickness {fov_mm[2]:.3g} mm" if fov_mm and fov_mm[2] and axes == 2 else "",
    )


def _slices(imaging: list[Readout]) -> str:
    first = imaging[0]
    centres_mm = [
        along_slice(each.frame, offset_mm).translation_mm
        for each in imaging
        if each.encoding == first.encoding
        for offset_mm in (each.group.offsets_mm if each.group else [0.0])
    ]
    x, y, z = np.mean(centres_mm, axis=0).round(1) + 0.0
    kind = "slab" if first.k_per_m.shape[1] == 3 else "slice"
    return (
        f"{len(centres_mm)} {kind}{'s' * (len(centres_mm) > 1)}, {plane_name(first.frame.rotation[:, 2])}, "
        f"centred at ({x:g}, {y:g}, {z:g}) mm LPS from the isocentre"
    )


def _navigator(history: History, first: Readout) -> str:
    motion, step_s = history.opening.config.motion, usual_step_s(history.poses.rows[:, 0])
    if not (motion and first.k_per_m.size):
        return ""
    parts = motion.segments or history.header.encoding(first.encoding).segments or 1
    return _joined(
        f"radius {np.median(np.linalg.norm(first.k_per_m, axis=1)):.0f} cycles/m",
        f"{parts} readouts, the first of " * (parts > 1) + _samples(first),
        f"one every {span(step_s)}" * bool(step_s),
    )


def _samples(readout: Readout) -> str:
    count = len(readout.k_per_m)
    return f"{count} samples" + f" in {span(count * readout.dwell_s)}" * bool(readout.dwell_s)


def _numbers(root: ElementTree.Element, tag: str) -> str:
    values = []
    for element in root.findall(f"{{*}}sequenceParameters/{{*}}{tag}")[:8]:
        with suppress(ValueError):
            if 0 < (value := float(element.text or "")) < 1e6:
                values.append(f"{value:.5g}")
    return "/".join(values)


def _joined(*phrases: str) -> str:
    return ", ".join(filter(None, phrases))
