"""A long sequence as its few distinct runs of blocks and their order, and its Pulseq file."""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path

import pypulseq as pp

from knav_sim.pulseq.blocks import Block, lasts_s

_FILE = re.compile(r"(.*?\n\[BLOCKS\]\n)(.*?)\n(\n.*?)(\n\[SIGNATURE\]\n.*Hash )\w+\n", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Program:
    """A sequence as its distinct runs of blocks, and the order in which they are played."""

    system: pp.Opts
    definitions: dict[str, object]
    runs: list[list[Block]]
    """The distinct runs, in the order in which they are first played."""
    order: list[int]
    """The index in `runs` of each run that is played."""

    @cached_property
    def duration_s(self) -> float:
        durations_s = [lasts_s(run) for run in self.runs]
        return sum(durations_s[index] for index in self.order)

    def sequence(self, order: Iterable[int] | None = None) -> pp.Sequence:
        """Return these runs, or the whole, as PyPulseq's sequence.

        That takes time and memory for every block.
        """
        sequence = pp.Sequence(self.system, use_block_cache=False)
        for name, value in self.definitions.items():
            sequence.set_definition(name, value)
        # PyPulseq compresses a waveform each time that it meets it, unless the event names its shapes.
        shapes: dict[int, list[int]] = {}
        for index in self.order if order is None else order:
            for block in self.runs[index]:
                events = [type(event)(**vars(event)) for event in block]
                for event in events:
                    if event.type in ("grad", "rf"):
                        is_rf = event.type == "rf"
                        if (key := id(event.signal if is_rf else event.waveform)) not in shapes:
                            register = sequence.register_rf_event if is_rf else sequence.register_grad_event
                            shapes[key] = register(event)[1]
                        event.shape_IDs = shapes[key]
                sequence.add_block(*events)
        return sequence

    def write(
        self, path: Path, *, format_141: bool = False, advance: Callable[[], None] = lambda: None
    ) -> None:
        """Write the bytes that PyPulseq would write for the whole sequence. Calls `advance` after each run.

        PyPulseq writes each run once. Its table of blocks is then written out, and signed again.
        """
        # Runs of one length differ only in amplitudes, phases and labels, or are dummies of a later one.
        alike = {(len(run), round(lasts_s(run), 9)): index for index, run in enumerate(self.runs)}
        is_timed, faults = self.sequence(alike.values()).check_timing()
        if not is_timed:
            raise RuntimeError(f"the sequence fails PyPulseq's timing check: {faults[0]}")
        once = self.sequence(range(len(self.runs))).remove_duplicates(in_place=True)
        with warnings.catch_warnings(action="ignore"):
            once.write(str(path), remove_duplicates=False, check_timing=False, v141_compat=format_141)
        parts = _FILE.fullmatch(path.read_text(encoding="utf-8"))
        assert parts, "PyPulseq's files have another layout"
        head, table, libraries, signature = parts.groups()
        head = re.sub(r"(?m)^TotalDuration .*", f"TotalDuration {self.duration_s:.9g} ", head)
        digest = hashlib.md5(usedforsecurity=False)
        with path.open("wb") as file:

            def put(text: str) -> None:
                digest.update(data := text.encode())
                file.write(data)

            put(head)
            for text in self._table(table.split("\n")):
                put(text)
                advance()
            put(libraries)
            file.write(f"{signature}{digest.hexdigest()}\n".encode())

    def _table(self, lines: list[str]) -> Iterator[str]:
        """Give the lines of each run that is played, from those of each distinct one."""
        rows = [line[len(str(len(lines))) :] for line in lines]
        runs = [rows[start:end] for start, end in pairwise(accumulate(map(len, self.runs), initial=0))]
        width, first = len(str(sum(len(runs[index]) for index in self.order))), 1
        for index in self.order:
            yield "".join(f"{number:{width}d}{row}\n" for number, row in enumerate(runs[index], first))
            first += len(runs[index])
