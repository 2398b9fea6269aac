"""The readouts of a Pulseq file."""

import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from knav.arrays import Array
from knav.errors import InputError

Kind = Literal["noise", "navigator", "imaging", "other"]
_GRADIENTS, _RF, _ADC = slice(2, 5), 1, 5


@dataclass(frozen=True, eq=False)
class Event:
    """One readout. Those with the same trajectory share its array."""

    kind: Kind
    k_per_m: Array
    """(samples, 3) along the sequence's x, y and z; for a slice (samples, 2)."""
    dwell_s: float
    start_s: float
    repetition: int = 0
    segment: int = 0
    interleaf: int = 0
    slice: int = 0
    contrast: int = 0


@dataclass(frozen=True, eq=False)
class Timeline:
    events: list[Event]
    fov_mm: tuple[float, ...] | None


def read_sequence(path: Path) -> Timeline:
    import pypulseq

    try:
        with path.open("rb") as file:
            start = file.read(4096).decode(errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not (version := re.search(r"\[VERSION\]\s+major (\d+)\s+minor (\d+)\s+revision (\w+)", start)):
        raise InputError(f"{path}: is no Pulseq file: it has no [VERSION]")
    sequence = pypulseq.Sequence(use_block_cache=False)
    fault = ""
    with warnings.catch_warnings(action="ignore"):  # also of the file that it leaves open if it fails
        try:
            # Removing duplicates fails on the oversampled gradients of format 1.5.1.
            sequence.read(str(path), remove_duplicates=False)
            events = list(_events(sequence))
            labels = sequence.evaluate_labels(evolution="adc")
        except Exception as error:  # it raises many kinds
            fault = f"{type(error).__name__}: {error}"
    if fault:
        raise InputError(
            f"{path}: is in Pulseq format {'.'.join(version.groups())}, and PyPulseq {pypulseq.__version__} "
            f"cannot read it ({fault}); if it is whole, write it again as 1.4.1 or 1.5.0"
        )
    if not events:
        raise InputError(f"{path}: has no readouts")
    fov_m = np.ravel(sequence.definitions.get("FOV", ()))
    fov_mm = tuple((fov_m * (1 if fov_m.max() > 2 else 1000)).tolist()) if len(fov_m) == 3 else None
    return Timeline(
        counted(events, {name: np.broadcast_to(values, len(events)) for name, values in labels.items()}),
        fov_mm,
    )


def _events(sequence: Any) -> Iterator[Event]:
    """From one excitation to the next at a time: PyPulseq would need gigabytes for a whole scan."""
    pulses: dict[int, tuple[str, float]] = {0: ("", 0.0)}
    adcs: dict[int, tuple[int, float, float]] = {}
    frequencies: dict[int, float] = {}
    slices: dict[float, int] = {}
    shots: list[list[int]] = [[]]
    for number, ids in sequence.block_events.items():
        if ids[_RF] not in pulses:
            pulse = sequence.get_block(number).rf
            pulses[ids[_RF]] = pulse.use, pulse.delay + pulse.center
            frequencies[ids[_RF]] = pulse.freq_offset
        if ids[_ADC] and ids[_ADC] not in adcs:
            adc = sequence.get_block(number).adc
            adcs[ids[_ADC]] = int(adc.num_samples), float(adc.dwell), float(adc.delay)
        if pulses[ids[_RF]][0] in ("excitation", "undefined"):
            shots.append([])
        shots[-1].append(number)

    known: dict[object, list[tuple[Kind, Array]]] = {}
    time_s = 0.0
    for index, numbers in enumerate(shots):
        rows = [(sequence.block_events[n], sequence.block_durations[n]) for n in numbers]
        timings = [adcs[ids[_ADC]] for ids, _ in rows if ids[_ADC]]
        key = tuple(
            (*ids[_GRADIENTS], pulses[ids[_RF]], adcs.get(ids[_ADC]), lasts_s) for ids, lasts_s in rows
        )
        if not index:  # before any excitation
            known[key] = [("noise", np.empty((count, 0))) for count, _, _ in timings]
        elif timings and key not in known:
            part = copy.copy(sequence)
            part.block_events = {n: sequence.block_events[n] for n in numbers}
            part.block_durations = {n: sequence.block_durations[n] for n in numbers}
            pieces = np.split(
                part.calculate_kspace()[0].T, np.cumsum([count for count, _, _ in timings])[:-1]
            )
            known[key] = list(map(classified, pieces))
        shapes = iter(known.get(key, ()))
        is_slice = any(kind == "imaging" for kind, _ in known.get(key, ()))
        place = slices.setdefault(frequencies[rows[0][0][_RF]], len(slices)) if is_slice else 0
        for ids, lasts_s in rows:
            if ids[_ADC]:
                yield Event(*next(shapes), adcs[ids[_ADC]][1], time_s + adcs[ids[_ADC]][2], slice=place)
            time_s += lasts_s


def classified(k: Array) -> tuple[Kind, Array]:
    """By its shape, in any unit: a sphere is a navigator, and what keeps to a plane is a slice."""
    radii = np.linalg.norm(k, axis=1)
    if k.shape[1] == 3 and np.ptp(k[:, 2]) > 0.02 * radii.max():
        return "navigator" if np.ptp(radii) < 0.1 * radii.mean() else "imaging", k
    return "imaging" if np.ptp(
        k[:, :2], axis=0
    ).max() > 1e-6 * radii.max() else "other", np.ascontiguousarray(k[:, :2])


def counted(events: list[Event], labels: dict[str, Array]) -> list[Event]:
    """With counters from the labels or, without those, from where a trajectory comes again.

    Spheres in a row are the parts of one navigator.
    """
    found: list[Event] = []
    parts: list[bytes] = []
    seen: dict[tuple[int, int], list[bytes]] = {}
    repetition = navigators = 0
    for index, event in enumerate(events):
        label = {name: int(values[index]) for name, values in labels.items()}
        kind = (
            "noise"
            if label.get("NOISE")
            else "other"
            if label.get("NAV") and event.kind == "imaging"
            else event.kind
        )
        key = (event.k_per_m[:: 1 + len(event.k_per_m) // 7].round(3) + 0.0).tobytes()
        event = replace(event, kind=kind)
        if kind == "navigator":
            parts = [key] if key in parts else [*parts, key]
            navigators += len(parts) == 1
            event = replace(event, segment=len(parts) - 1, repetition=label.get("REP", navigators - 1))
        elif kind == "imaging":
            parts, place = [], (label.get("SLC", event.slice), label.get("ECO", 0))
            now = label.get("REP", repetition + (key in seen.get(place, ())))
            repetition, seen = now, seen if now == repetition else {}
            line = label.get("LIN", len(seen.setdefault(place, [])))
            seen.setdefault(place, []).append(key)
            event = replace(event, repetition=repetition, interleaf=line, slice=place[0], contrast=place[1])
        found.append(event)
    return found
