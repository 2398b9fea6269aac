"""The EPI as a schedule that the one scanner plays."""

from dataclasses import replace

import numpy as np

from knav_sim.epi import EchoTrain, EpiProtocol
from knav_sim.heads import builtin_head
from knav_sim.protocol import Protocol
from knav_sim.scanner import Scanner


class Multiband(EpiProtocol):
    """Excites both of two slices at once, with the kz blips of blipped CAIPI on every other echo."""

    def added_to(self, navigators):
        schedule = super().added_to(navigators)
        *others, lower, upper = schedule.repetitions[0]
        blips_per_m = np.outer(np.arange(len(lower.lines)) % 2, [0, 0, 500 / self.thickness_mm])
        both = replace(
            lower, offsets_mm=lower.offsets_mm + upper.offsets_mm, k_per_m=lower.k_per_m + blips_per_m
        )
        return replace(schedule, repetitions=[[*others, both]])


def scanner(kind):
    epi = kind(matrix=16, slices=2, thickness_mm=20)
    protocol = Protocol(navigator=[], epi=epi, coils=3, snr=np.inf, tr_s=0.1, responses=())
    return Scanner(protocol, builtin_head(), np.eye(4)[None])


def test_multiband_needs_only_another_schedule():
    single, multiband = scanner(EpiProtocol), scanner(Multiband)
    assert sum(isinstance(event, EchoTrain) for event in multiband.protocol.schedule.events(0)) == 1
    lower, upper = np.split(np.array([each.acquisition.data for each in single.imaging(0)]), 2)
    found = np.array([each.acquisition.data for each in multiband.imaging(0)])
    # The slices lie 10 mm below and above the centre, so a blip turns them by +90° and -90°.
    blip = np.where(np.arange(len(lower)) % 2, 1j, 1)[:, None, None]
    np.testing.assert_allclose(found, blip * lower + blip.conj() * upper, atol=1e-5 * np.abs(found).max())
    assert np.abs(lower - upper).max() > 0.05 * np.abs(found).max()
