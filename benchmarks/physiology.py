"""Removing measured pulse and breathing from a simulated scan: `python benchmarks/physiology.py`.

What is left of them is the cleaned signal less that of a twin scan, which has the same noise and neither
rhythm. The filters' constants were set on the logs' first three minutes, and these scans play what follows.
"""

from dataclasses import replace

import numpy as np

from knav import CleanResult
from knav_server.formats.physio import load_log
from knav_server.system.runtime import prepare
from knav_sim.effects import Effects
from knav_sim.heads import load_head
from knav_sim.physio import Physio
from knav_sim.scanner import Protocol, Scanner
from knav_sim.task import LINDQUIST
from trials import DATA, run

LENGTH_S, TR_S, SETTLED_S = 180, 0.06, 30
BLOCKS = [(onset, 15.0) for onset in range(15, LENGTH_S, 35)]
RESPONSE = replace(LINDQUIST[0], blocks=BLOCKS)
QUIET = Effects(noise_correlation=0.3, decay_per_s=25)
EVENTS = ", ".join(f"{{ onset = {onset}, duration = {length} }}" for onset, length in BLOCKS)
TOML = f"""
[motion]
[[roi.regions]]
name = "visual"
center_mm = [0, 60, 5]
radius_mm = 8.5
[clean]
events = [{EVENTS}]
"""


def cleaned(effects: Effects, *, removes: bool, is_recorded: bool = False) -> np.ndarray:
    logs = [load_log(DATA / f"physio/example_01.{kind}") for kind in ("puls", "resp")]
    physio = Physio([log._replace(values=log.values[10_000:]) for log in logs], is_recorded=is_recorded)
    protocol = Protocol(coils=4, effects=effects, physio=physio, responses=[RESPONSE])
    still = np.tile(np.eye(4), (round(LENGTH_S / TR_S), 1, 1))
    scanner = Scanner(protocol, load_head(DATA / "head/ch2.nii.gz"), still)
    results = run(scanner, f"{TOML}physiology = {str(removes).lower()}")
    return np.array([each.percent["visual"] for each in results if isinstance(each, CleanResult)])


def main() -> None:
    prepare()
    twin = cleaned(QUIET, removes=False)
    times_s = TR_S * np.arange(len(twin))
    late, task = times_s > SETTLED_S, RESPONSE.change(times_s)
    effects = replace(QUIET, pulse=0.007, breathing=0.007, breathing_hz=1.0)
    kept = cleaned(effects, removes=False)
    print(
        f"RMS of the rhythms {(kept - twin)[late].std():.2f}%, of noise {np.diff(twin).std() / 2**0.5:.2f}%"
    )
    print("| Sources | Power removed | After 30 s | Task response |")
    for name, is_recorded in (("Waveforms", True), ("Navigator and signal", False)):
        found = cleaned(effects, removes=True, is_recorded=is_recorded)
        shares = [1 - (found - twin)[part].var() / (kept - twin)[part].var() for part in (times_s >= 0, late)]
        gain = np.polyfit(task, found, 1)[0] / np.polyfit(task, twin, 1)[0]
        print(f"| {name} | {shares[0]:.0%} | {shares[1]:.0%} | {gain - 1:+.1%} |")


if __name__ == "__main__":
    main()
