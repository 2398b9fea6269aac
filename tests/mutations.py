"""Sound scans, and changes of one of their header fields, flags or counters.

Left out are the changes that make another sound scan, which nothing could tell from the first: a position or
an orientation that all readouts share.
"""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from knav import InputError, Notice, PoseResult, RoiResult
from knav_server.config import parse_config
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.header import parse_header
from knav_server.pipeline.scan import Scan
from knav_sim.trajectories import spiral
from stock import SPOT_MM, Stock, element
from support import OBLIQUE, acquisition, blobs, header_xml, pose, scan, signal
from trials import Collect

INPUT = '[input]\ntrajectory_units = "cycles_per_m"\ntick_ms = 2.5\nconjugate = false\n'


class Sound(NamedTuple):
    xml: str
    items: list
    toml: str


class Outcome(NamedTuple):
    values: np.ndarray
    """Every finite value of a region, and each pose's translation from 10 mm away, in their order."""
    said: set


def region(center_mm, radius_mm, more=""):
    place = f"center_mm = {np.round(center_mm, 2).tolist()}\nradius_mm = {radius_mm}\n"
    return f'{INPUT}{more}[roi]\nmatrix = 16\n[[roi.regions]]\nname = "a"\n{place}'


def lines(**options):
    stock = Stock(size=16, rows=16, coils=2, slices=3, repetitions=3, **options)
    return Sound(stock.xml(), stock.acquisitions(), region(stock.point_mm(SPOT_MM), 20))


def interleaved(*, is_stack=False):
    """Three interleaves of two slices and two echoes, or of a stack of four planes."""
    arm, items, planes = spiral(240, 12, 300) @ [1, 1j], [], 4 if is_stack else 1
    places = np.ndindex(3, 1 if is_stack else 2, planes, 3, 1 if is_stack else 2)
    for repetition, index, plane, step, echo in places:
        radii = np.abs(arm)
        turned = radii * np.exp(1j * (np.unwrap(np.angle(arm)) + 2 * np.pi * step) / 3)
        k = np.column_stack([turned.real, turned.imag, np.full(len(arm), (plane - 2) / 0.12)][: 2 + is_stack])
        frame = OBLIQUE @ pose(mm=(0, 0, 10 * index))
        data = (
            (1 + 0.1 * repetition + 0.3 * index) * 0.6**echo * signal(blobs, k, frame=frame) * [[1], [0.5j]]
        )
        idx = {"repetition": repetition, "slice": index, "contrast": echo}
        idx |= {"kspace_encode_step_1": step, "kspace_encode_step_2": plane}
        clock = {"scan_counter": len(items) + 1, "acquisition_time_stamp": 4000 + 10 * len(items)}
        items.append(acquisition(data, k, frame, [8] * (step == 2 and plane == planes - 1), idx, **clock))
        items[-1].sample_time_us = 8
    depth, slices = (120, 1) if is_stack else (10, 2)
    xml = header_xml((240, 240, depth), (12, 12, planes), segments=1, interleaves=3, slices=slices)
    limits = {"contrast": {"minimum": 0, "maximum": int(not is_stack), "center": 0}}
    limits["kspace_encoding_step_2"] = {"minimum": 0, "maximum": planes - 1, "center": planes // 2}
    xml = xml.replace(
        "</encodingLimits>", "".join(element(*each) for each in limits.items()) + "</encodingLimits>"
    )
    xml = xml.replace(
        "</encoding>", "</encoding>" + element("sequenceParameters", {"TR": 25 if is_stack else 100})
    )
    return Sound(xml, items, region(OBLIQUE.apply(np.array([20.0, -15, 0])), 35))


def navigated():
    heads = [pose((n, 0, -n), (2 * n, n, 0)) for n in range(4)]
    return Sound(header_xml(), scan(heads), region(OBLIQUE.apply(np.array([20.0, -15, 0])), 30, "[motion]\n"))


SCANS = {
    "Cartesian": lambda: lines(epi=False, vendor="OTHER"),
    "EPI": lambda: lines(),
    "GE's EPI": lambda: lines(vendor="GE", corrections=0, turned_round=True, ramp_us=0),
    "spirals": interleaved,
    "stack": lambda: interleaved(is_stack=True),
    "navigators": navigated,
}


@cache
def sound(name):
    made = SCANS[name]()
    return made._replace(items=[Acquisition(each.getHead(), each.traj, each.data) for each in made.items])


def outcome(scanned):
    results = []
    try:
        outlet = Collect()
        results = outlet.results
        running = Scan(parse_config(scanned.toml, Path()), parse_header(scanned.xml), [outlet])
        for item in scanned.items:
            running.feed(item)
        running.finish()
    except InputError as error:
        return Outcome(
            np.empty(0), {str(error), *(each.text for each in results if isinstance(each, Notice))}
        )
    values = [each.values["a"] for each in results if isinstance(each, RoiResult)]
    values += [10 + x for each in results if isinstance(each, PoseResult) for x in each.pose.translation_mm]
    said = {each.text for each in results if isinstance(each, Notice)}
    said = {text for text in said if "filters for" not in text or "beyond" in text}
    return Outcome(np.array(values)[np.isfinite(values)], said)


class Mutant(NamedTuple):
    description: str
    scan: Sound
    cause: str
    """A pattern for the words by which a message names what was changed."""


COUNTERS = {
    "kspace_encode_step_1": "kspace_encode_step_1",
    "kspace_encode_step_2": "kspace_encode_step_2",
    "segment": "segment",
    **{name: rf"idx\.{name}" for name in ("slice", "contrast", "repetition", "set", "phase", "average")},
}
FIELDS = {
    "center_sample": ([0, 3, 9], "center_sample"),
    "discard_pre": ([2, 9], "discard_pre"),
    "discard_post": ([2, 9], "discard_post"),
    "encoding_space_ref": ([1], "encoding.space"),
    "sample_time_us": ([0, 2, 40], "sample_time_us|dwell"),
    "acquisition_time_stamp": ([0, 77], "time.stamp"),
    "scan_counter": ([0, 999], "scan_counter"),
    "measurement_uid": ([5], "measurement_uid"),
    "available_channels": ([1], "channels"),
}
FLAGS = {
    8: "last-in-slice",
    14: "last-in-",
    19: "noise",
    20: "calibration",
    22: "reverse|flag 22",
    23: "navigator",
    24: "phase-correction",
    26: "calibration",
    27: "dummy",
    28: "navigator",
    29: "flag 29",
    30: "calibration",
    31: "calibration",
}
HEADER_CAUSES = {
    "fieldOfView_mm": "field of view|beyond roi.matrix",
    "matrixSize": "matrix|steps of idx",
    "kspace_encoding_step": "encodingLimits|cent(re|er)|kspace_encode_step|interleaves",
    "encodingLimits": "encodingLimits|header counts|segments",
    "parallelImaging": "acceleration",
    "trajectoryDescription": "trajectoryDescription",
}


def mutant(name, seed):
    """One of a scan's header fields, flags or counters changed: in one readout, in some, or in all."""
    random, scanned = np.random.default_rng(seed), sound(name)

    def pick(options):
        return list(options)[random.integers(len(options))]

    if (kind := pick(["header", "counter", "counter", "flag", "flag", "field", "geometry"])) == "header":
        return _with_other_header(scanned, pick)
    count, start = len(scanned.items), int(random.integers(1, len(scanned.items)))
    scopes = {f"readout {start}": [start], f"readouts from {start}": range(start, count)}
    scopes |= {f"every {step}th readout": range(step - 1, count, step) for step in [pick([2, 4, 8])]}
    scope = pick(scopes | ({} if kind == "geometry" else {"all readouts": range(count)}))
    heads = [ismrmrd.AcquisitionHeader.from_buffer_copy(each.head) for each in scanned.items]
    chosen = [heads[n] for n in scopes.get(scope, range(count))]
    description, cause = _CHANGES[kind](chosen, pick)
    items = [
        Acquisition(head, each.trajectory, each.data) for head, each in zip(heads, scanned.items, strict=True)
    ]
    return Mutant(f"{description} in {scope}", scanned._replace(items=items), cause)


def _change_counter(heads, pick):
    name, step = pick(COUNTERS), pick([None, None, 1, 5])
    for head in heads:
        setattr(head.idx, name, 0 if step is None else getattr(head.idx, name) + step)
    return f"idx.{name} {'0' if step is None else f'+{step}'}", COUNTERS[name] + "|counters"


def _change_flag(heads, pick):
    number, is_set = pick([*FLAGS, 8, 8, 14, 22, 1, 2, 4, 7, 16, 21, 25, 40]), pick([True, True, False])
    for head in heads:
        head.flags = head.flags & ~(1 << number - 1) | is_set << number - 1
    return f"flag {number} {'set' if is_set else 'cleared'}", f"flag {number}|flags|" + FLAGS.get(
        number, "$^"
    )


def _change_field(heads, pick):
    name = pick(FIELDS)
    value = pick(FIELDS[name][0])
    for head in heads:
        setattr(head, name, value)
    return f"{name} {value}", FIELDS[name][1]


def _change_geometry(heads, pick):
    name, factor = pick(["position", "read_dir", "phase_dir", "slice_dir", "user_float"]), pick([0, -1, 3])
    for head in heads:
        vector = getattr(head, name)
        vector[:3] = [factor * (value or 30) for value in vector[:3]]
    return f"{name} times {factor}", f"{name}|direction"


_CHANGES = {
    "counter": _change_counter,
    "flag": _change_flag,
    "field": _change_field,
    "geometry": _change_geometry,
}


def _with_other_header(scanned, pick):
    number = pick(list(re.finditer(r"(?<=>)[\d.]+(?=<)", scanned.xml)))
    before, old = scanned.xml[: number.start()], float(number[0])
    tags = []
    for slash, tag in re.findall(r"<(/?)(\w+)", before):
        tags = tags[:-1] if slash else [*tags, tag]
    path = "/".join(tags[1:]) + (" " + re.findall(r"<name>(\w+)", before)[-1] if tags[-1] == "value" else "")
    new = pick([value for value in ("", 0, round(old / 2), round(2 * old) or 3) if value != old])
    cause = next((words for part, words in HEADER_CAUSES.items() if part in path), tags[-1])
    return Mutant(
        f"{path} {old:g} to {new!r}",
        scanned._replace(xml=f"{before}{new}{scanned.xml[number.end() :]}"),
        cause,
    )


@cache
def expected(name):
    return outcome(sound(name))


def complaint(name, seed):
    """Describe the mutant if its values are others than the sound scan's, and no new message names why."""
    changed, before = mutant(name, seed), expected(name)
    found = outcome(changed.scan)
    if found.values.shape == before.values.shape and np.allclose(found.values, before.values, rtol=0.02):
        return None
    if re.search(changed.cause, said := " | ".join(sorted(found.said - before.said))):
        return None
    change = (
        np.abs(found.values / before.values - 1).max() if found.values.shape == before.values.shape else None
    )
    return f"{name}, seed {seed}: {changed.description}: change {change}; said: {said or 'NOTHING'}"
