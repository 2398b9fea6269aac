"""EPI that has a trajectory, as from a Pulseq file: its ghost is taken out of k and the phase."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from knav.acquisition.frames import frame_key
from knav.acquisition.ghost import Ghost, from_image, from_phase_correction
from knav.acquisition.regridding import projection
from knav.arrays import Array
from knav.stream import Header, Readout

_LEAST_LINES, _MOST_LINES, _MOST_SAMPLES = 8, 512, 4096
_MOST_HELD_BYTES = 1 << 27
_STRAIGHT = 1e-3
"""What a line may move across its middle half, as a share of its length. Its ends may hold blips."""
_LEAST_SHIFT, _LEAST_PHASE = 0.01, 0.01
"""In cycles per field of view and in radians: a ghost of under 1%, which is left alone."""


@dataclass
class _Slice:
    ghost: Ghost | None = None
    held: list[Readout] = field(default_factory=list)
    moved: dict[bytes, Array] = field(default_factory=dict)
    """The trajectories, by the bytes of those that came."""


class Trains:
    """A slice's shift is found once, so that its trajectory stays; phase-correction lines renew the phase."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._is_epi: dict[int, bool] = {}
        self._slices: dict[tuple[int, int], _Slice] = {}
        self._corrections: deque[tuple[Array, Array]] = deque(maxlen=_MOST_LINES)
        self._held_bytes = 0

    def add_correction(self, data: Array, along_read: Array) -> None:
        """A phase-correction line, for the train that follows. Its trajectory is in the file's unit."""
        self._corrections.append((data, along_read))

    def may_take(self, readout: Readout) -> bool:
        return self._is_epi.get(readout.encoding, True) and readout.k_per_m.shape[1] == 2

    def add(self, readout: Readout, to_per_m: float) -> Iterator[Readout]:
        """An imaging readout waits only if it may be of a slice's first frame, and no ghost is known."""
        state = self._slices.setdefault((readout.encoding, readout.slice), _Slice())
        encoding, index = self._header.encoding(readout.encoding), readout.encoding
        count, fov_m = encoding.interleaves or 0, (encoding.fov_mm or (0.0,))[0] / 1000
        if not state.ghost:
            is_epi = bool(fov_m) and _LEAST_LINES <= count <= _MOST_LINES and _is_line(readout.k_per_m, fov_m)
            if is_epi and index not in self._is_epi and state.held:
                before = state.held[-1]
                is_epi = frame_key(before) == frame_key(readout) and _is_odd(before) != _is_odd(readout)
                self._is_epi[index] = True
            if not is_epi:
                self._is_epi[index] = False
                yield from self.finish()
                yield readout
                return
        if self._corrections:
            self._take_corrections(state, readout, to_per_m, fov_m)
        if state.held and (state.ghost or state.held[0].repetition != readout.repetition):
            yield from self._release(state)
        if state.ghost:
            yield _corrected(readout, state, fov_m)
            return
        state.held.append(readout)
        self._held_bytes += readout.data.nbytes
        if self._held_bytes > _MOST_HELD_BYTES:
            yield from self.finish()
        elif len(state.held) == count or readout.has_flag(8) or readout.has_flag(14):
            yield from self._release(state)

    def finish(self) -> Iterator[Readout]:
        for state in self._slices.values():
            yield from self._release(state)

    def _take_corrections(self, state: _Slice, readout: Readout, to_per_m: float, fov_m: float) -> None:
        lines = [(data, k * to_per_m) for data, k in self._corrections if data.shape == readout.data.shape]
        self._corrections.clear()
        if not lines:
            return
        x_m, is_odd = _pixels(readout.k_per_m, fov_m), np.array([k[-1] < k[0] for _, k in lines])
        shift_per_m = state.ghost.shift_per_m if state.ghost else 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            profiles = np.array([data @ projection(k, x_m) for data, k in lines])
        if ghost := from_phase_correction(profiles, is_odd, x_m):
            if state.ghost:  # the phase that best goes with the shift in use
                power = (np.abs(profiles) ** 2).sum(axis=(0, 1))
                phase = (
                    ghost.phase + 2 * np.pi * (ghost.shift_per_m - shift_per_m) * (x_m @ power) / power.sum()
                )
                ghost = Ghost(float(phase), shift_per_m)
            state.ghost = ghost

    def _release(self, state: _Slice) -> Iterator[Readout]:
        if not (held := state.held):
            return
        state.held = []
        self._held_bytes -= sum(readout.data.nbytes for readout in held)
        if not self._is_epi.get(held[0].encoding):
            yield from held
            return
        fov_m = (self._header.encoding(held[0].encoding).fov_mm or (0.0,))[0] / 1000
        if not state.ghost:
            lines, x_m = (
                [r for r in held if frame_key(r) == frame_key(held[0])],
                _pixels(held[0].k_per_m, fov_m),
            )
            with np.errstate(invalid="ignore", over="ignore"):
                profiles = np.array([r.data @ projection(r.k_per_m[:, 0], x_m) for r in lines])
            ky = np.array([r.k_per_m[len(r.k_per_m) // 2, 1] for r in lines])
            state.ghost = from_image(profiles, np.array([_is_odd(r) for r in lines]), x_m, ky)
        yield from (_corrected(readout, state, fov_m) for readout in held)


def _is_line(k_per_m: Array, fov_m: float) -> bool:
    """Straight along read, and sampled densely enough for the field of view."""
    if not _LEAST_LINES <= (count := len(k_per_m)) <= _MOST_SAMPLES:
        return False
    steps, length = np.diff(k_per_m[:, 0]), np.ptp(k_per_m[:, 0])
    is_straight = np.ptp(k_per_m[count // 4 : -count // 4, 1]) < _STRAIGHT * length
    return bool(is_straight and np.abs(steps).sum() < 1.01 * length and 4 <= length * fov_m <= 2 * count)


def _is_odd(readout: Readout) -> bool:
    return bool(readout.k_per_m[-1, 0] < readout.k_per_m[0, 0])


def _pixels(k_per_m: Array, fov_m: float) -> Array:
    count = max(4, round(np.ptp(k_per_m[:, 0]) * fov_m))
    return np.asarray((np.arange(count) - count // 2) * fov_m / count)


def _corrected(readout: Readout, state: _Slice, fov_m: float) -> Readout:
    phase, shift_per_m, _ = state.ghost or Ghost()
    k_per_m, data = readout.k_per_m, readout.data
    if abs(shift_per_m * fov_m) > _LEAST_SHIFT and len(k_per_m) > 1:
        if (key := k_per_m.tobytes()) not in state.moved:
            if len(state.moved) > 8 * _MOST_LINES:
                state.moved.clear()
            # The shift is a delay, and so shrinks with the gradient on the ramps.
            rate = np.gradient(k_per_m[:, 0])
            delay = shift_per_m / 2 * rate / (np.abs(rate).max() or 1)
            state.moved[key] = k_per_m + np.outer(delay, [1, 0])
        k_per_m = state.moved[key]
    if abs(phase) > _LEAST_PHASE and _is_odd(readout):
        data = data * np.complex64(np.exp(-1j * phase))
    return replace(readout, data=data, k_per_m=k_per_m)
