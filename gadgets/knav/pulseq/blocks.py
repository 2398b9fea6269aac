"""The blocks that a sequence's tables describe. Events and blocks that it repeats are shared."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav.errors import InputError
from knav.progress import steps
from knav.pulseq.tables import Rows, SequenceTables
from knav.pulseq.waveforms import AdcWindow, Block, Carrier, Gradient, Label, Pulse

_MOST_SAMPLES = 20_000_000
"""The limit on the samples of all shapes, and of the waveforms that are scaled from them."""
_MOST_LINKS = 1000
_USES = {
    use[0]: use
    for use in ("excitation", "refocusing", "inversion", "saturation", "preparation", "other", "undefined")
}
_INPUT_TRIGGER = 2


class _BlockExtensions(NamedTuple):
    labels: tuple[Label, ...]
    rotation: Rotation | None
    waits: bool


def blocks_of(tables: SequenceTables) -> list[Block]:
    """Return the sequence's blocks in order. Raises InputError, with the number of a faulty block."""
    library, known, blocks = _Library(tables), dict[tuple[float, bytes], Block](), list[Block]()
    ids = np.ascontiguousarray(tables.blocks)
    rows = ids.view(f"V{ids.itemsize * ids.shape[1]}").ravel()
    for start in steps("reading the sequence's blocks, in thousands", range(0, len(rows), 1000)):
        some = slice(start, start + 1000)
        for key in zip(tables.durations_s[some].tolist(), rows[some].tolist(), strict=True):
            if key not in known:
                before = blocks[-1] if blocks else None
                try:
                    known[key] = library.block(key[0], ids[len(blocks)].tolist(), before)
                except InputError as error:
                    raise InputError(f"block {len(blocks) + 1}: {error}") from None
            blocks.append(known[key])
    return blocks


def decompressed(count: int, stored: Array) -> Array | None:
    """Return a compressed shape's samples, or None unless there are `count`.

    Pulseq stores the derivative, run-length encoded: a value twice, and then how many more of it follow.
    """
    values, repeats, at = stored.tolist(), np.ones(len(stored), int), 0
    while at + 1 < len(values):
        if values[at] != values[at + 1]:
            at += 1
        elif at + 2 < len(values) and 0 <= (more := round(values[at + 2])) <= count:
            repeats[at + 1 : at + 3] = more + 1, 0
            at += 3
        else:
            return None
    return np.repeat(stored, repeats).cumsum() if repeats.sum() == count else None


def _row(rows: Rows, number: int, what: str) -> tuple[Any, ...]:
    if number not in rows:
        raise InputError(f"needs {what} {number}, which the file lacks; it may be cut short")
    return rows[number]


class _Library:
    """Makes each gradient, pulse and ADC window of the tables once, as a block first needs it."""

    def __init__(self, tables: SequenceTables) -> None:
        self._tables, self._samples = tables, 0
        self._gradients: dict[int, Gradient | None] = {0: None}
        self._shape, self._envelope = cache(self._make_shape), cache(self._make_envelope)
        self._pulse, self._window = cache(self._make_pulse), cache(self._make_window)
        self._extras, self._rotation = cache(self._make_extras), cache(_rotation)

    def block(self, duration_s: float, ids: list[int], before: Block | None) -> Block:
        rf, *along, adc, link = ids
        for axis, number in enumerate(along):
            if number not in self._gradients:
                self._gradients[number] = self._gradient(number, before.ends_at(axis) if before else 0.0)
        gradients = tuple(self._gradients[number] for number in along)
        pulse, window = self._pulse(rf) if rf else None, self._window(adc) if adc else None
        needed_s = max((event.end_s for event in (*gradients, pulse, window) if event), default=0.0)
        if self._tables.has_implicit_durations:
            duration_s = max(duration_s, needed_s)
        elif needed_s > duration_s + self._tables.gradient_raster_s:
            raise InputError(f"lasts {1000 * duration_s:g} ms, but its events take {1000 * needed_s:g} ms")
        return Block(duration_s, gradients, pulse, window, *self._extras(link))

    def _spend(self, samples: int) -> None:
        self._samples += samples
        if self._samples > _MOST_SAMPLES:
            raise InputError(
                f"the file's waveforms have more than the {_MOST_SAMPLES:,} samples that knav holds"
            )

    def _make_shape(self, number: int) -> Array:
        count, stored = _row(self._tables.shapes, number, "shape")
        self._spend(count)
        is_plain = len(stored) == count
        shape = None if is_plain and not self._tables.always_compressed else decompressed(count, stored)
        if not count or (shape is None and not is_plain):
            raise InputError(f"shape {number} does not have its {count} samples; the file may be cut short")
        return np.asarray(stored if shape is None else shape)

    def _times(self, number: int, count: int) -> Array:
        """Return a time shape in raster steps.

        Its id 0 stands for their centres, and -1 for every half step.
        """
        if number in (0, -1):
            return (np.arange(count) + 1) / 2 if number else np.arange(count) + 0.5
        times = self._shape(number)
        if len(times) != count or times[0] < 0 or (np.diff(times) < 0).any():
            raise InputError(f"time shape {number} is not {count} rising times")
        return times

    def _gradient(self, number: int, before: float) -> Gradient:
        """Make a gradient. Older formats go on from `before`, at which the previous block left this axis."""
        if number in self._tables.trapezoids:
            amplitude, *spans_s, delay_s = self._tables.trapezoids[number]
            return Gradient(delay_s + np.cumsum([0, *spans_s]), amplitude * np.array([0, 1, 1, 0.0]))
        amplitude, first, last, shape, timing, delay_s = _row(self._tables.gradients, number, "gradient")
        values = amplitude * self._shape(shape)
        self._spend(len(values))
        times = self._times(timing, len(values))
        if 0.25 < times[0] < 0.75:  # samples lie inside the raster's steps, and the ends are given apart
            if math.isnan(first):
                first, last = 0.0 if delay_s else before, 1.5 * values[-1] - 0.5 * values[-2:][0]
            times, values = np.r_[0, times, times[-1] + 0.5], np.r_[first, values, last]
        return Gradient(delay_s + times * self._tables.gradient_raster_s, values)

    def _make_envelope(
        self, amplitude: float, magnitude: int, phase: int, timing: int
    ) -> tuple[Array, Array]:
        sizes, turns = self._shape(magnitude), self._shape(phase) if phase else np.zeros(1)
        if phase and len(sizes) != len(turns):
            raise InputError(f"the shapes {magnitude} and {phase} of its RF pulse differ in length")
        self._spend(len(sizes))
        since_s = self._times(timing, len(sizes)) * self._tables.rf_raster_s
        return since_s, amplitude * sizes * np.exp(2j * np.pi * turns)

    def _make_pulse(self, number: int) -> Pulse:
        *shapes, centre_s, delay_s, ppm, rad_per_mhz, hz, rad, use = _row(self._tables.rf, number, "RF pulse")
        if use not in _USES:
            raise InputError(f"RF pulse {number} has the use {use[:20]!r}, which Pulseq does not define")
        (since_s, b1_hz), raster_s = self._envelope(*shapes), self._tables.rf_raster_s
        if math.isnan(centre_s):  # the middle of the peak, as the toolboxes take it
            sizes = np.abs(b1_hz)
            centre_s = since_s[sizes >= 0.99999 * sizes.max()][[0, -1]].mean()
        duration_s = math.ceil(since_s[-1] / raster_s - 1e-6) * raster_s
        carrier = Carrier(*map(float, (hz, ppm, rad, rad_per_mhz)))
        return Pulse(
            _USES[use], float(delay_s), float(delay_s + centre_s), duration_s, since_s, b1_hz, carrier
        )

    def _make_window(self, number: int) -> AdcWindow:
        samples, dwell_s, delay_s, ppm, rad_per_mhz, hz, rad, shape = _row(
            self._tables.adc, number, "ADC event"
        )
        modulation_rad = self._shape(int(shape)) if shape else np.empty(0)
        if samples < 1 or dwell_s <= 0 or len(modulation_rad) not in (0, samples):
            raise InputError(
                f"ADC event {number} needs samples, a dwell time, and a phase for each or for none"
            )
        carrier = Carrier(*map(float, (hz, ppm, rad, rad_per_mhz)))
        return AdcWindow(int(samples), float(dwell_s), float(delay_s), carrier, modulation_rad)

    def _make_extras(self, link: int) -> _BlockExtensions:
        labels, rotation, waits = list[Label](), None, False
        for _ in range(_MOST_LINKS):
            if not link:
                # Whatever their order, labels are first set and then incremented. A list runs backwards.
                return _BlockExtensions(tuple(sorted(labels, key=lambda label: label[2])), rotation, waits)
            kind, number, link = _row(self._tables.links, link, "the entry of [EXTENSIONS]")
            name, rows = _row(self._tables.extensions, kind, "the extension of type")
            if name in ("LABELSET", "LABELINC"):
                value, label = _row(rows, number, name)
                labels.insert(0, (label, int(value), name == "LABELINC"))
            elif name == "ROTATIONS":
                if rotation is not None:
                    raise InputError("has two rotations")
                rotation = self._rotation(_row(rows, number, name))
            waits |= name == "DELAYS" or (
                name == "TRIGGERS" and _row(rows, number, name)[0] == _INPUT_TRIGGER
            )
        raise InputError("its list of extensions does not end")


def _rotation(quaternion: tuple[float, ...]) -> Rotation:
    if abs(math.hypot(*quaternion) - 1) > 0.01:
        raise InputError(f"its rotation {quaternion} is no unit quaternion")
    return Rotation.from_quat(quaternion, scalar_first=True)
