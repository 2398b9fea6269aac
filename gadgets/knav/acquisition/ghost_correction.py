"""The ghost corrector: which estimate of the ghost each EPI line gets, and which lines wait for one."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from knav.acquisition.ghost import Ghost, Profiles, from_image, from_phase_correction

_MAX_HELD_BYTES, _OVERHEAD_BYTES = 1 << 27, 2000
"""The most that waiting lines may hold, and what each is taken to hold beside its samples. This is
heuristic."""
_Line = TypeVar("_Line")


@dataclass
class _Slice(Generic[_Line]):
    measured: Ghost | None = None
    """The estimate from the latest phase-correction lines."""
    residual: Ghost | None = None
    """What the first image showed beyond that. Until it is known, lines wait."""
    ghost: Ghost = field(default_factory=Ghost)
    """The two together."""
    held: list[_Line] = field(default_factory=list)
    held_bytes: int = 0

    def update(self, measured: Ghost | None, residual: Ghost | None) -> None:
        self.measured, self.residual = measured, residual
        self.ghost = (measured or Ghost()).then(residual or Ghost())


class GhostCorrector(Generic[_Line]):
    """Pairs each EPI line with the ghost of its slice. The caller takes the ghost out.

    Phase-correction lines renew a slice's ghost whenever they come. The lines of its first image wait, as
    that image refines the estimate or, without phase-correction lines, gives it. Each method returns the
    lines that are ready. A line is whatever the caller makes it, and a slice is known by any key.
    """

    def __init__(
        self, image_profiles: Callable[[list[_Line]], Profiles | None], *, keeps_shift: bool = False
    ) -> None:
        """`image_profiles` gives the profiles of one image among a slice's waiting lines, if there is one.

        `keeps_shift` is for a caller that moves the trajectory by the shift, so that each new shift would
        need new filters. A slice's first estimate then fixes its shift, and later ones renew only the phase.
        """
        self._image_profiles, self._keeps_shift = image_profiles, keeps_shift
        self._slices: dict[Hashable, _Slice[_Line]] = defaultdict(_Slice)
        self._held_bytes = 0

    def is_measured(self, key: Hashable) -> bool:
        """Whether phase-correction lines have given this slice's ghost."""
        return self._slices[key].measured is not None

    def is_settled(self, key: Hashable) -> bool:
        """Whether this slice's lines no longer wait."""
        return self._slices[key].residual is not None

    def waiting(self, key: Hashable) -> list[_Line]:
        """The lines of this slice that wait, in the order they came."""
        return self._slices[key].held

    def measure(self, key: Hashable, profiles: Profiles) -> list[tuple[_Line, Ghost]]:
        """Take the phase-correction lines of the echo train that follows."""
        state, measured = self._slices[key], from_phase_correction(profiles)
        if measured is None:
            return []
        if self._keeps_shift:
            if state.residual is not None:
                measured = _with_shift(measured, state.ghost.shift_per_m, profiles)
            state.update(measured, Ghost())
            return self.release(key)
        ready = self.release(key)
        # An estimate from an image alone is the whole ghost, and no refinement of a measured one.
        state.update(measured, state.residual if state.measured else None)
        return ready

    def add(
        self, key: Hashable, line: _Line, size_bytes: int, *, is_calibration: bool = False
    ) -> list[tuple[_Line, Ghost]]:
        """Take a line. A calibration line waits only if no phase-correction lines came before it."""
        state = self._slices[key]
        if state.residual is not None or (is_calibration and state.measured):
            return [(line, state.ghost)]
        state.held.append(line)
        state.held_bytes += size_bytes + _OVERHEAD_BYTES
        self._held_bytes += size_bytes + _OVERHEAD_BYTES
        return self.release_all() if self._held_bytes > _MAX_HELD_BYTES else []

    def release(self, key: Hashable) -> list[tuple[_Line, Ghost]]:
        """End an image of this slice. If its lines have waited, they now give their estimate."""
        state = self._slices[key]
        if not (held := state.held):
            return []
        self._held_bytes -= state.held_bytes
        state.held, state.held_bytes = [], 0
        if state.residual is None and (profiles := self._image_profiles(held)):
            state.update(state.measured, from_image(profiles, state.measured))
        return [(line, state.ghost) for line in held]

    def release_all(self) -> list[tuple[_Line, Ghost]]:
        """End the images of all slices."""
        return [ready for key in list(self._slices) for ready in self.release(key)]


def _with_shift(measured: Ghost, shift_per_m: float, profiles: Profiles) -> Ghost:
    """The ghost of the given shift that has the measured phase at the centroid of the signal's power."""
    power = (np.abs(profiles.values) ** 2).sum(axis=(0, 1))
    centroid_m = profiles.x_m @ power / power.sum()
    phase = measured.phase + 2 * np.pi * (measured.shift_per_m - shift_per_m) * centroid_m
    return Ghost(float(phase), shift_per_m)
