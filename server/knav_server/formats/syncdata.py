"""The SYNCDATA packets of a Siemens raw file, of which those of the PMU hold pulse and breathing.

Their layout changed with XA, and again with XA61. twixtools knows all three, but prints what it does not
understand, and fails on a whole file for one packet.
"""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav_server.formats.mrd.waveform import RawWaveform, WaveformHead
from knav_server.system.notices import give_notice

_PACKET = struct.Struct("<I52s4x")
"""The size of what follows, and the name of its sender."""
_TICK_US, _FULL_SCALE = 2500, 1 << 24
_ECG = ("ECG",) * 4
_VD_SIGNALS = {0x0101_0000 + (n << 16): name for n, name in enumerate((*_ECG, "PULS", "RESP", "EXT", "EXT"))}
_XA_SIGNALS = dict(enumerate((*_ECG, "PULS", "RESP", "EXT", "EXT", "events", "CardPT", "RespPT")))
_XA61_SIGNALS = dict(enumerate((*_ECG, "PULS", "RSR1", "RSR2", "RESP", "EXT", "EXT"), 1))
_XA61_SIGNALS |= {35: "CardPT", 36: "RespPT", 49: "events"}
_ENDS = (0x01FF_0000, 0xFFFF_FFFF)
_SENSORS = {1: ("PULS",), 2: ("RESP", "RSR1", "RSR2", "RespPT")}
"""For each MRD waveform, the signals that can give it, with the preferred one first."""


class _Piece(NamedTuple):
    """One signal's samples in one packet."""

    signal: str
    code: int
    start_ticks: int
    step_us: float
    values: Array


class SyncData:
    """Collects a measurement's packets, and gives MRD's waveforms of pulse and breathing."""

    def __init__(self, software: str) -> None:
        """`software` is the scanner's version, such as "syngo MR XA30"."""
        found = re.search(r"\bV?XA(\d{1,3})", software)
        self._xa = int(found[1]) if found else 0
        self._pieces: list[tuple[int, _Piece]] = []
        self._unread: Counter[str] = Counter()

    def add(self, packet: bytes, readouts: int) -> None:
        """Take what follows a packet's header, after this number of readouts."""
        try:
            size, name = _PACKET.unpack_from(packet)
            sender = name.partition(b"\0")[0].decode("ascii", "replace")
            if not sender.startswith("PMU"):
                self._unread[f"named {sender!r}"] += 1
            elif not sender.startswith("PMULearnPhase"):  # that precedes the scan
                body = packet[_PACKET.size : _PACKET.size + size]
                pieces = _of_xa61(body) if self._xa >= 61 else _of_earlier(body, is_xa=bool(self._xa))
                self._pieces += [(readouts, piece) for piece in pieces]
        except (struct.error, ValueError, ZeroDivisionError):
            self._unread["that are damaged or of an unknown layout"] += 1

    def waveforms(self, path: Path) -> dict[int, list[RawWaveform]]:
        """Return the waveforms by the number of readouts before them, with a notice on all that is left."""
        for what, count in self._unread.most_common(8):
            give_notice(f"{path}: {count} SYNCDATA packet(s) {what} are not used")
        ranges: dict[tuple[str, int], tuple[float, float]] = {}
        for _, (signal, code, _, _, values) in self._pieces:
            low, high = ranges.get((signal, code), (np.inf, -np.inf))
            ranges[signal, code] = min(low, values.min()), max(high, values.max())
        # A sensor that is not connected is flat.
        varying = {signal: (low, high) for (signal, _), (low, high) in ranges.items() if low < high}
        chosen = {
            best: number
            for number, signals in _SENSORS.items()
            if (best := next((each for each in signals if each in varying), None))
        }
        if unused := sorted(varying.keys() - chosen.keys() - {"events"}):
            give_notice(
                f"{path}: of the PMU's signals in its SYNCDATA, these are not used: {', '.join(unused)}"
            )
        found: dict[int, list[RawWaveform]] = {}
        for readouts, piece in self._pieces:
            if piece.signal in chosen:
                waveform = _waveform(piece, chosen[piece.signal], *varying[piece.signal])
                found.setdefault(readouts, []).append(waveform)
        return found


def _waveform(piece: _Piece, number: int, low: float, high: float) -> RawWaveform:
    """Return a piece as MRD's unsigned integers, onto which XA61's real numbers are scaled."""
    values = piece.values
    if values.dtype.kind == "f":
        values = np.rint((values - low) / (high - low) * _FULL_SCALE)
    head = WaveformHead(1, 0, 0, 0, piece.start_ticks % 2**32, len(values), 1, piece.step_us, number)
    return RawWaveform(head, values.astype("<u4")[None])


def _of_earlier(body: bytes, *, is_xa: bool) -> Iterator[_Piece]:
    """Give the signals of VD, VE or XA before 61, whose durations and periods are in 0.1 ms."""
    start_ticks, duration = struct.unpack_from("<4xI4xI", body)
    at, duration = 16, duration & 0xFF_FFFF  # XA has a version in the highest byte
    while at < len(body) and (code := int.from_bytes(body[at : at + 4], "little")) not in _ENDS:
        (period,) = struct.unpack_from("<I", body, at + 4)
        words = np.frombuffer(body, "<u4", _count(duration // period), at + 8)
        at += 8 + words.nbytes
        signal = (_XA_SIGNALS if is_xa else _VD_SIGNALS).get(code, f"number {code:#x}")
        yield _Piece(signal, code, start_ticks, 100.0 * period, words if is_xa else words & 0xFFFF)


def _of_xa61(body: bytes) -> Iterator[_Piece]:
    """Give the signals of XA61 or later, whose times are in µs."""
    start_us, duration_us = struct.unpack_from("<8xQ8xI", body)
    at = 40
    while at < len(body):
        code, padding, width, count, scale, offset = struct.unpack_from("<BBH2xH16xdd", body, at)
        signal = _XA61_SIGNALS.get(code, f"number {code:#x}")
        if count and signal != "events":
            with np.errstate(all="ignore"):
                values = np.frombuffer(body, "<f4", count, at + 40).astype(float) * scale + offset
            if width != 4 or not (np.abs(values) < 1e30).all():
                raise ValueError
            yield _Piece(signal, code, round(start_us / _TICK_US), duration_us / count, values)
        at += 40 + width * count + padding


def _count(samples: int) -> int:
    if not 0 < samples <= 0xFFFF:
        raise ValueError
    return samples
