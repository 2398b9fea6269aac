"""A sequence's readouts: what each is for, its trajectory, and the labels in force."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.pulseq.pulses import Slab, slab_of
from knav.pulseq.waveforms import AdcWindow, Block, Shot

Kind = Literal["noise", "scout", "navigator", "imaging", "other"]
Vector = tuple[float, ...]

COUNTERS = ("LIN", "PAR", "SLC", "SEG", "REP", "AVG", "SET", "ECO", "PHS", "ACQ")
_FLAGS = ("NAV", "REV", "SMS", "REF", "IMA", "OFF", "NOISE")
# The specification spells NOSCL as NOSLC.
_CONTROLS = ("PMC", "NOROT", "NOPOS", "NOSCL", "NOSLC", "ONCE", "TRID")
_MOST_READOUTS = 4_000_000
_MOST_SAMPLES = 100_000_000
"""The limit on the samples of all different trajectories."""
_MOST_SHOT_SAMPLES = 2_000_000
_MOST_SLABS = 10_000


@dataclass(eq=False, slots=True)
class AdcEvent:
    """One readout of a sequence, with its role, trajectory and counters.

    Readouts with the same trajectory share its array.
    """

    kind: Kind
    k_per_m: Array
    """The trajectory along the sequence's x, y and z, (samples, 3). A slice across z has (samples, 2)."""
    dwell_s: float
    start_s: float
    repetition: int = 0
    segment: int = 0
    """Which segment of a navigator it is."""
    interleaf: int = 0
    slice: int = 0
    contrast: int = 0
    shot: Shot | None = None
    since_pulse_s: float = 0.0
    """The time from the centre of the excitation to the first sample."""
    partition: int = 0
    labels: Mapping[str, int] = field(default_factory=dict)
    window: AdcWindow | None = None
    slab: Slab | None = None
    kz_per_m: float = 0.0
    """What a trajectory of two columns leaves out."""
    shift_m: Vector | None = None
    """Where the receiver's offsets put the centre of the field of view."""
    timing_section: int = 0
    """Readouts of one section are as far apart as the file says. Between sections, the scanner decides."""
    pulse_is_unmoved: bool = False
    """Whether the label NOPOS was set on its excitation."""
    is_unturned: bool = False
    """Whether the label NOROT was set on a gradient that shapes it."""

    @property
    def times_s(self) -> Array:
        """The time of each sample since the excitation."""
        return self.since_pulse_s + self.dwell_s * np.arange(len(self.k_per_m))

    @property
    def full_k_per_m(self) -> Array:
        """The trajectory with its kz, (samples, 3)."""
        k = self.k_per_m
        return k if k.shape[1] == 3 else np.column_stack([k, np.full(len(k), self.kz_per_m)])


def is_echo_train(k: Array) -> bool:
    """Return whether a readout goes to and fro along z for four echoes or more, at one kx and ky."""
    if k.shape[1] < 3 or not len(k):
        return False
    axes = np.ascontiguousarray(k[:, :3].T)
    (x, y, z), is_above = (axes.max(axis=1) - axes.min(axis=1)).tolist(), axes[2] > 0
    return bool(x < 0.05 * z > y and np.count_nonzero(is_above[1:] != is_above[:-1]) >= 4)


def find_unlabelled_scout(events: list[AdcEvent]) -> None:
    """Mark the echo trains before the first navigator as its scout.

    Formats before 1.4.2 have no label REF.
    """
    leading = list[AdcEvent]()
    for event in events:
        if event.kind == "navigator":
            for each in leading:
                each.kind, each.slab = "scout", None
            return
        if event.kind == "imaging" and not event.slab and is_echo_train(event.k_per_m):
            leading.append(event)
        elif event.kind != "noise":
            return


def classified(k: Array) -> tuple[Kind, Array]:
    """Return the kind of a readout from its shape in any unit, and its trajectory.

    A sphere is a navigator. What keeps to a plane is a slice, and loses its third column.
    """
    radii = np.linalg.norm(k, axis=1)
    if k.shape[1] == 3 and np.ptp(k[:, 2]) > 0.02 * radii.max():
        return "navigator" if np.ptp(radii) < 0.1 * radii.mean() and _bends(k) else "imaging", k
    moves = np.ptp(k[:, :2], axis=0).max() > 1e-6 * radii.max()
    return "imaging" if moves else "other", np.ascontiguousarray(k[:, :2])


def _bends(k: Array) -> bool:
    """Return whether a readout is curved, since a short line far from the centre keeps its radius too."""
    extents = np.linalg.svd(k - k.mean(axis=0), compute_uv=False)
    return bool(extents[1] > 0.05 * extents[0])


@dataclass(frozen=True, eq=False)
class _Trajectory:
    kind: Kind
    k_per_m: Array
    kz_per_m: float = 0.0
    is_echo_train: bool = False


class Interpreter:
    """Plays the shots in order and keeps the labels, as a scanner's Pulseq interpreter does."""

    def __init__(self) -> None:
        self.notices: dict[str, None] = {}
        self.repeated_s = 0.0
        """The time that every run of the file takes: what is not under ONCE."""
        self.once_shapes_readouts = False
        """Whether a readout's excitation or gradients are played in other runs than it is."""
        self._labels: dict[str, int] = {}
        self._timing_section = self._samples = self._readouts = 0
        self._forms: dict[Block, int] = {}
        self._numbers: dict[object, int] = {}
        self._trajectories_by_form: dict[object, list[_Trajectory]] = {}
        self._unturned: dict[object, list[bool]] = {}
        self._slabs: dict[object, Slab | None] = {}
        self._offsets_m: dict[Vector, list[float]] = {}

    def events(self, shot: Shot) -> Iterator[AdcEvent]:
        states = [self._enter(block) for block in shot.blocks]
        end = 1 + max((n for n, block in enumerate(shot.blocks) if block.window), default=-1)
        if not end:
            return
        read, pulse = Shot(shot.start_s, shot.blocks[:end]), shot.excitation
        key = tuple(map(self._form, read.blocks))
        if key not in self._trajectories_by_form:
            self._trajectories_by_form[key] = self._traced(read)
        fixed = tuple(bool(labels.get("NOROT")) for labels, _ in states[:end])
        if pulse and any(fixed) and (key, fixed) not in self._unturned:
            self._unturned[key, fixed] = _depends_on(read, fixed)
        paths, unturned = iter(self._trajectories_by_form[key]), iter(self._unturned.get((key, fixed), ()))
        (first, first_section), slab, spoiled_by, runs = states[0], None, "", set[int]()
        has_navigated = False
        for (start_s, block), (labels, timing_section) in zip(read.timed(), states, strict=False):
            if block.pulse:
                if block.pulse.use in ("excitation", "refocusing"):
                    slab = slab or self._slab(block)
                elif not pulse or block.pulse.use in ("inversion", "saturation"):
                    spoiled_by = block.pulse.use
            if pulse and (block.pulse or block.window or any(block.gradients)):
                runs.add(labels.get("ONCE", 0))
            if not (window := block.window):
                continue
            path, opens_s = next(paths), start_s + window.delay_s
            kind = self._kind(path, labels, spoiled_by)
            # A sequence that begins with its noise scan may have been put behind a navigator.
            if has_navigated and not any(block.gradients):
                kind, path = "noise", _Trajectory("noise", np.empty((window.samples, 0)))
            has_navigated |= kind == "navigator"
            self.once_shapes_readouts |= bool(runs - {labels.get("ONCE", 0)}) and first.get("ONCE", 0) != 0
            if kind in ("scout", "navigator") and timing_section != first_section:
                self.notices[
                    f"a soft delay or trigger lies within a {kind}; it is taken to last as written"
                ] = None
            self._readouts += 1
            if self._readouts > _MOST_READOUTS:
                raise InputError(f"has more than the {_MOST_READOUTS:,} readouts that knav holds")
            yield AdcEvent(
                kind,
                path.k_per_m,
                window.dwell_s,
                shot.start_s + opens_s,
                shot=shot,
                since_pulse_s=opens_s + window.dwell_s / 2 - pulse.centre_s if pulse else 0.0,
                labels=labels,
                window=window,
                slab=slab if kind in ("imaging", "other") else None,
                kz_per_m=path.kz_per_m,
                timing_section=timing_section,
                pulse_is_unmoved=bool(first.get("NOPOS")),
                is_unturned=next(unturned, False) or (fixed[0] and slab is not None),
            )

    def _enter(self, block: Block) -> tuple[dict[str, int], int]:
        """Apply a block's labels, which are in force for its own events.

        Return them and the timing section.
        """
        if block.labels:
            before, self._labels = self._labels, dict(self._labels)
            for name, value, is_increment in block.labels:
                if name not in self._labels and name not in (*COUNTERS, *_FLAGS, *_CONTROLS):
                    self.notices[f"its label {name[:20]} is unknown to knav, and is ignored"] = None
                self._labels[name] = value + is_increment * self._labels.get(name, 0)
            self._timing_section += before.get("ONCE", 0) != self._labels.get("ONCE", 0)
        self._timing_section += block.waits
        if not self._labels.get("ONCE"):
            self.repeated_s += block.duration_s
        return self._labels, self._timing_section

    def _kind(self, path: _Trajectory, labels: Mapping[str, int], spoiled_by: str) -> Kind:
        if labels.get("NOISE"):
            return "noise"
        if spoiled_by:
            self.notices[
                f"readouts that follow a pulse for {spoiled_by} with no excitation between are skipped"
            ] = None
            return "other"
        if labels.get("REF") and path.is_echo_train:
            return "scout"
        is_aside = labels.get("NAV") or (labels.get("REF") and not labels.get("IMA"))
        return "other" if is_aside and path.kind == "imaging" else path.kind

    def _form(self, block: Block) -> int:
        """Return a number that blocks share if they do the same in k-space."""
        if block not in self._forms:
            pulse, window = block.pulse, block.window
            form = (
                block.duration_s,
                block.gradients,
                id(block.rotation),
                pulse and (pulse.use, pulse.centre_s),
                window and (window.samples, window.dwell_s, window.delay_s),
            )
            self._forms[block] = self._numbers.setdefault(form, len(self._numbers))
        return self._forms[block]

    def _traced(self, shot: Shot) -> list[_Trajectory]:
        counts = [block.window.samples for block in shot.blocks if block.window]
        if sum(counts) > _MOST_SHOT_SAMPLES:
            raise InputError(f"has more than {_MOST_SHOT_SAMPLES:,} samples between two excitations")
        self._samples += sum(counts)
        if self._samples > _MOST_SAMPLES:
            raise InputError(
                f"its different trajectories have more than the {_MOST_SAMPLES:,} samples that knav holds"
            )
        if not shot.excitation:
            return [_Trajectory("noise", np.empty((count, 0))) for count in counts]
        return [
            _Trajectory(*classified(k), float(k[:, 2].mean()), is_echo_train(k)) for k in _trajectories(shot)
        ]

    def _slab(self, block: Block) -> Slab | None:
        assert block.pulse
        key = (self._form(block), id(block.pulse.b1_hz), block.pulse.delay_s, block.pulse.carrier.hz)
        if key not in self._slabs:
            if len(self._slabs) == _MOST_SLABS:
                raise InputError(f"has more than the {_MOST_SLABS:,} different pulses that knav works out")
            self._slabs[key] = (slab := slab_of(block)) and self._aligned(slab)
        return self._slabs[key]

    def _aligned(self, slab: Slab) -> Slab:
        """Return a slab moved onto an earlier one that is nearly there, so that a slice has one position."""
        offsets_m = self._offsets_m.setdefault(slab.normal, [])
        for offset_m in offsets_m:
            if abs(offset_m - slab.offset_m) < 0.02 * slab.thickness_m:
                return replace(slab, offset_m=offset_m)
        offsets_m.append(slab.offset_m)
        return slab


def _trajectories(shot: Shot) -> list[Array]:
    times_s = [start_s + b.window.delay_s + b.window.since_s for start_s, b in shot.timed() if b.window]
    return np.split(shot.k_per_m(np.concatenate(times_s)), np.cumsum([len(t) for t in times_s])[:-1])


def _depends_on(shot: Shot, chosen: tuple[bool, ...]) -> list[bool]:
    """Return, for each readout, whether the chosen blocks move it in k-space. Balanced lobes do not."""
    blocks = (
        b if is_chosen else replace(b, gradients=()) for b, is_chosen in zip(shot.blocks, chosen, strict=True)
    )
    return [bool(np.abs(k).max() > 0.1) for k in _trajectories(Shot(0.0, tuple(blocks)))]
