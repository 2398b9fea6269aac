"""The messages of a timed scan, made before it starts so that the simulator's cost is not measured."""

import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array
from knav_sim.converter import Played
from knav_sim.effects import TYPICAL
from knav_sim.heads import builtin_head
from knav_sim.motion import matrices
from knav_sim.mrd import TICK_S, ismrmrd
from knav_sim.protocol import Protocol
from knav_sim.scanner import Scanner
from knav_sim.schedule import Schedule

LOOP = 40


@dataclass(frozen=True)
class Script:
    """A loop of repetitions, each the messages of a navigator and those of a spiral."""

    xml: str
    noise: bytes
    navigators: list[list[bytearray]]
    spirals: list[list[bytearray]]
    pause_s: float = 0.2
    """The pause between `noise`, which holds any scout too, and the first repetition."""


def circling(step_deg: float = 0.05, step_mm: float = 0.05, count: int = LOOP) -> Array:
    """Return poses on a closed loop from the identity, each this far from the last."""
    angle = 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.sin(angle), 1 - np.cos(angle)]) / (2 * np.sin(np.pi / count))
    turns, shifts = circle @ [[0.8, 0.6, 0], [0, 0, 1]], circle @ [[0, 0.6, 0.8], [1, 0, 0]]
    return matrices(Rotation.from_rotvec(turns * step_deg, degrees=True), shifts * step_mm)


def make_script(
    coils: int,
    poses: Array,
    *,
    follow: bool,
    sequence: Schedule | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Script:
    """Simulate the built-in head.

    With `follow`, each repetition is played at the true pose of the one before.
    """
    protocol = Protocol(coils=coils, effects=TYPICAL)
    if sequence:
        protocol = replace(
            protocol,
            sequence=sequence,
            effects=replace(TYPICAL, fat=1.0),
            navigator_geometry=protocol.slice_geometry,
        )
    return script_of(Scanner(protocol, builtin_head(), poses), follow=follow, advance=advance)


def script_of(
    scanner: Scanner, *, follow: bool, spirals: bool = True, advance: Callable[[], None] = lambda: None
) -> Script:
    """Play a scanner's repetitions into a script. `follow` is as for `make_script`."""
    sequence, poses = scanner.protocol.sequence, scanner.poses
    script = Script(scanner.header_xml(), b"".join(_messages(scanner.preamble)), [], [])
    if sequence and sequence.scout:
        script = replace(script, pause_s=sequence.repetitions[0][0].start_s - sequence.scout[-1].start_s)
    for repetition in range(len(poses)):
        if follow:
            scanner.followed = poses[repetition - 1]
        script.navigators.append(_messages(scanner.navigator(repetition)))
        script.spirals.append(_messages(scanner.imaging(repetition) if spirals else ()))
        advance()
    return script


def stamp(raw: bytearray, scan_counter: int, repetition: int, time_s: float) -> None:
    """Give a message of the loop its place in the scan."""
    head = ismrmrd.AcquisitionHeader.from_buffer(raw, 2)
    head.scan_counter, head.idx.repetition = scan_counter, repetition
    head.acquisition_time_stamp = round(time_s / TICK_S)


def message(played: Played) -> bytearray:
    """Return an acquisition as it goes on the wire, ready for `stamp`."""
    return bytearray(struct.pack("<H", 1008) + played.acquisition.to_bytes())


def _messages(readouts: Iterable[Played]) -> list[bytearray]:
    return list(map(message, readouts))
