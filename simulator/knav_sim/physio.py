"""The person's pulse and breathing: sine waves, or measured logs."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_sim.mrd import TICK_S, ismrmrd

_IDS = {"pulse": 1, "breathing": 2}
_FINGER_LAGS_S, _BREATH_LAGS_S = 0.2, 0.3
"""The pulse reaches the finger after the brain, and the brain's signal follows the belt."""
_PACKET_S = 0.04


class MeasuredRhythm(Protocol):
    """Evenly spaced samples of the pulse or of breathing, such as a scanner's log holds."""

    @property
    def kind(self) -> str:
        """Either "pulse" or "breathing"."""

    @property
    def step_s(self) -> float: ...

    @property
    def values(self) -> Array: ...


class Physio:
    """A person's pulse and breathing.

    Each rhythm has the power of a sine wave of amplitude 1. A log starts with the scan, and repeats.
    """

    def __init__(self, logs: Sequence[MeasuredRhythm] = (), *, is_recorded: bool = False) -> None:
        """`is_recorded` says whether the scanner sends the logs, as MRD waveforms."""
        self._logs, self._is_recorded = {log.kind: log for log in logs}, is_recorded
        if len(self._logs) < len(logs):
            raise InputError("--physio takes one log of the pulse and one of breathing")
        self._levels = {log.kind: (log.values.mean(), np.sqrt(2) * log.values.std()) for log in logs}

    def chest(self, time_s: float) -> float:
        return (
            self._at("breathing", time_s) if "breathing" in self._logs else float(np.sin(np.pi * time_s / 2))
        )

    def in_brain(self, time_s: float) -> tuple[float, float]:
        """Return the pulse and the breathing, as they change the brain's signal."""
        if "pulse" in self._logs:
            pulse = self._at("pulse", time_s + _FINGER_LAGS_S)
        else:
            pulse = float(np.sin(2 * np.pi * time_s / 0.89 + 0.8 * self.chest(time_s)))
        return pulse, self.chest(time_s - _BREATH_LAGS_S)

    def waveforms(self, from_s: float, to_s: float, next_counter: int) -> Iterator[ismrmrd.Waveform]:
        """Give the packets that are completed in this time."""
        for log in self._logs.values() if self._is_recorded else ():
            size = max(1, round(_PACKET_S / log.step_s))
            for packet in range(*(int(max(0, s) / log.step_s / size) for s in (from_s, to_s))):
                samples = log.values.take(packet * size + np.arange(size), mode="wrap")
                yield ismrmrd.Waveform.from_array(
                    samples[None].astype(np.uint32),
                    waveform_id=_IDS[log.kind],
                    scan_counter=next_counter,
                    time_stamp=round(packet * size * log.step_s / TICK_S),
                    sample_time_us=1e6 * log.step_s,
                )

    def _at(self, kind: str, time_s: float) -> float:
        log, (mean, size) = self._logs[kind], self._levels[kind]
        index, share = divmod(time_s / log.step_s, 1)
        before, after = log.values.take([int(index), int(index) + 1], mode="wrap")
        return float((before + share * (after - before) - mean) / size)
