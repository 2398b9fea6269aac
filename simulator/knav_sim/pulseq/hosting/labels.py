"""The labels of a host with navigators: knav's own, and the host's as they were."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from knav.pulseq.editing import BlockRow, Editor
from knav.pulseq.events import COUNTERS
from knav.pulseq.waveforms import Label

Part = Literal["noise", "scout", "pause", "navigator", "host"]
_OWN = {"noise": "NOISE", "scout": "REF", "navigator": "NAV"}
_CLEARED = ("NAV", "REF", "IMA", "NOISE", "REV", "SMS", "OFF", "NOROT", "NOPOS", "NOSCL", "PMC")
"""The host's flags that would change what knav's blocks mean."""


@dataclass(frozen=True, slots=True)
class PlannedBlock:
    """A block of the new sequence, before it has knav's labels."""

    row: BlockRow
    part: Part
    labels: tuple[Label, ...] = ()
    """The labels that the host itself sets in it."""
    may_follow: bool = False
    """Whether the scanner may take a new pose before it."""
    begins_segment: bool = False
    """Whether it begins a segment for GE's interpreter, such as a scout line."""


def labelled(editor: Editor, entries: Sequence[PlannedBlock], preamble: int) -> Iterator[BlockRow]:
    """Give the blocks with their labels set. `preamble` is the number of blocks before the host's first."""
    segments = _segments(entries) if "TRID" in editor.host_labels else {}
    own_pmc = "PMC" not in editor.host_labels
    host, played = dict[str, int](), dict[str, int]()
    for index, entry in enumerate(entries):
        for name, value, is_increment in entry.labels:
            host[name] = played[name] = value + is_increment * host.get(name, 0)
        wanted = {name: host.get(name, 0) if entry.part == "host" else 0 for name in _CLEARED}
        if entry.part in _OWN:
            wanted[_OWN[entry.part]] = 1
        if entry.part != "host" or own_pmc:
            wanted["PMC"] = int(entry.may_follow)
        # A scanner that repeats the file then plays the scout once. GE's has no such repeats.
        wanted["ONCE"] = 1 if index < preamble and not segments else host.get("ONCE", 0)
        changes = {name: value for name, value in wanted.items() if value != played.get(name, 0)}
        if not index:
            changes |= dict.fromkeys(COUNTERS, 0)
        if index in segments:
            changes["TRID"] = segments[index]
        changes = {name: value for name, value in changes.items() if name in editor.labels}
        played |= changes
        yield editor.with_labels(entry.row, tuple(changes.items())) if changes else entry.row


def _segments(entries: Sequence[PlannedBlock]) -> dict[int, int]:
    """Return the TRID of each segment's first block.

    GE's interpreter wants the same blocks wherever a TRID recurs. So each way in which navigators have
    changed one of the host's segments gets a number of its own.
    """
    given = {n: value for n, entry in enumerate(entries) for name, value, _ in entry.labels if name == "TRID"}
    starts = sorted({*given, *(n for n, entry in enumerate(entries) if entry.begins_segment)})
    numbers, segments = dict[object, int](), dict[int, int]()
    for start, end in zip(starts, [*starts[1:], len(entries)], strict=True):
        parts = tuple(entry.part for entry in entries[start:end])
        if start in given and set(parts) == {"host"}:
            continue
        form = (
            given.get(start),
            parts,
            tuple(
                (*map(bool, e.row.events), any(e.row.events) and e.row.duration_s) for e in entries[start:end]
            ),
        )
        segments[start] = numbers.setdefault(form, max(given.values()) + 1 + len(numbers))
    return segments
