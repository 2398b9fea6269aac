"""`knav sequence --into` on other people's sequences: `python benchmarks/insertion.py [HOST.seq ...]`.

PyPulseq, which shares no code with the writer, reads each result and compares it with the host.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pypulseq as pp

from knav.errors import InputError
from knav_server.commands.sequence.hosted import write_hosted
from trials import DATA


def read(path: Path) -> pp.Sequence:
    sequence = pp.Sequence()
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path))
    return sequence


def events(sequence: pp.Sequence) -> list[tuple[float, str, dict[str, int]]]:
    """Each pulse and readout: its time before the end of the file, what it is, and the labels in force."""
    found, time_s, labels = [], 0.0, {}
    for number, duration_s in sequence.block_durations.items():
        block = sequence.get_block(number)
        for label in (block.label or {}).values():
            earlier = labels.get(label.label, 0) * (label.type == "labelinc")
            labels = labels | {label.label: earlier + label.value}
        if rf := block.rf:
            found.append((time_s + rf.delay, f"{abs(rf.signal).sum():.4g} at {rf.freq_offset:.5g}", labels))
        if adc := block.adc:
            found.append((time_s + adc.delay, f"{adc.num_samples} of {adc.dwell:.4g}", labels))
        time_s += duration_s
    return [(time_s - at_s, *rest) for at_s, *rest in found]


def timing_faults(sequence: pp.Sequence) -> int:
    return len(sequence.check_timing()[1])


def unkept(host: pp.Sequence, navigated: pp.Sequence) -> int:
    """How many of the host's pulses and readouts have lost their time or a label."""
    made = events(navigated)
    times_s = np.array([-event[0] for event in made])

    def is_kept(time_s: float, name: str, labels: dict[str, int]) -> bool:
        near = slice(*np.searchsorted(times_s, [-time_s - 1e-7, -time_s + 1e-7]))
        return any(other == name and labels.items() <= given.items() for _, other, given in made[near])

    return sum(not is_kept(*event) for event in events(host))


def row(path: Path, out: Path) -> str:
    try:
        summary, refusal = write_hosted(path, out), ""
    except InputError as reason:
        refusal = str(reason).removeprefix(f"{path}: ")
        if "--stretch" not in refusal:
            return f"{refusal} | | |"
        summary = write_hosted(path, out, may_stretch=True)
    try:
        host = read(path)
    except Exception as reason:
        return f"{refusal} | {summary['Navigators']} | PyPulseq cannot read the host: {reason!r:.60} |"
    navigated = read(out)
    moved = "" if refusal else unkept(host, navigated)
    return (
        f"{refusal} | {summary['Navigators']} | {timing_faults(host)}, {timing_faults(navigated)} | {moved}"
    )


if __name__ == "__main__":
    print(
        "| Host | Refusal | Navigators, stretched if need be | Timing faults before, after | Events moved |"
    )
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for path in map(Path, sys.argv[1:] or sorted(DATA.glob("pulseq/*.seq"))):
            print(f"| {path.stem} | {row(path, Path(folder, path.name))} |", flush=True)
