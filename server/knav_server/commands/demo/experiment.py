"""What the demo simulates: one sequence, head, motion, coil array and task, with and without knav."""

import json
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from knav_server.formats.mrd.writing import create_file
from knav_server.formats.pulseq import read_sequence
from knav_server.system.files import writing
from knav_sim.effects import TYPICAL
from knav_sim.geometry import make_geometry
from knav_sim.heads import EXAMPLE_BRAIN, builtin_head, head_with_example_brain
from knav_sim.motion import restless
from knav_sim.protocol import Protocol
from knav_sim.pulseq.building import Request, build
from knav_sim.scanner import Scanner
from knav_sim.schedule import from_timeline
from knav_sim.task import Response

DUMMIES_S = 3.0
"""The time from the scout to the first navigator, in which the server makes its model and filters."""
COMPARED_S = 12.0
"""How much of a longer scan is also simulated without correction. The head's moves recur after this."""
REGION_RADIUS_MM = 8.5
_SLICE_MM = 14.0
"""The height of the axial slice, which passes through the ventricles."""
VISUAL = Response("visual", (12.0, 72.0, _SLICE_MM))
_RESPONSES = (VISUAL, Response("motor", (50.0, -8.0, _SLICE_MM), delay_s=0.3))
# With this TR and these coils, the simulator, the server and its images leave a slow machine half idle.
_TR_S, _COILS = 0.12, 6


class Experiment:
    """A restless person, who sees a flash every 30 s during knav's sequence with one spiral slice."""

    def __init__(self, sequence: Path, duration_s: float) -> None:
        """Write the Pulseq file `sequence`, which both the scanner and the server read."""
        self._sequence, self._times_s = sequence, _TR_S * np.arange(round(duration_s / _TR_S))
        self.has_measured_brain = EXAMPLE_BRAIN.is_file()
        """Whether NiBabel was installed with its example. Otherwise the whole head is drawn."""
        request = Request(
            matrix=64,
            thickness_mm=5.0,
            tr_s=_TR_S,
            repetitions=len(self._times_s),
            dummies=round(DUMMIES_S / _TR_S),
        )
        with writing(sequence):
            build(request).program.write(sequence)

    @cached_property
    def scanner(self) -> Scanner:
        """The scanner of the scan with knav. Its scout is simulated here, ahead of the scan."""
        geometry = make_geometry((0, 0, 0), (0, 0, _SLICE_MM))
        protocol = Protocol(
            sequence=from_timeline(read_sequence(self._sequence)),
            coils=_COILS,
            tr_s=_TR_S,
            navigator_geometry=geometry,
            slice_geometry=geometry,
            responses=_RESPONSES,
            effects=TYPICAL,
            bare=True,
            paired_noise=True,
        )
        head = head_with_example_brain() if self.has_measured_brain else builtin_head()
        scanner = Scanner(protocol, head, restless(self._times_s))
        scanner.preamble = list(scanner.preamble)
        return scanner

    def configuration(self, *, has_navigators: bool) -> str:
        """Return the TOML for either scan. It holds what a lab knows: its regions and when it flashed."""
        tables = [
            '[input]\ntrajectory_units = "cycles_per_m"',
            "[images]",
            # The simulated head has no field of its own, and a field map doubles the images' cost.
            "[roi]\nscout_field = false",
            *(
                f'[[roi.regions]]\nname = "{each.name}"\ncenter_mm = {list(each.center_mm)}\n'
                f"radius_mm = {REGION_RADIUS_MM}"
                for each in _RESPONSES
            ),
            "[clean]",
            *(
                f'[[clean.events]]\nonset = {onset_s}\nduration = 0.1\ntrial_type = "flash"'
                for onset_s in np.arange(VISUAL.first_s, self._times_s[-1], VISUAL.every_s)
            ),
        ]
        if has_navigators:
            tables += [
                "[motion]",
                f"[trajectory]\nfile = {json.dumps(str(self._sequence), ensure_ascii=False)}",
            ]
        return "\n".join(tables) + "\n"

    def record_uncorrected(self, path: Path) -> None:
        """Write the raw file of the same scan without scout and navigators, on a slice that stays put."""
        protocol = replace(self.scanner.protocol, bare=False)
        scanner = Scanner(protocol, self.scanner.model, self.scanner.poses)
        with create_file(path, scanner.header_xml()) as file:
            readouts = list(scanner.noise_scan())
            for repetition in range(min(len(scanner.poses), round(COMPARED_S / _TR_S))):
                readouts += scanner.imaging(repetition)
            for played in readouts:
                file.append_acquisition(played.acquisition)
