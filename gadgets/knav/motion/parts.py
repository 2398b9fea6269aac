"""Collecting the parts of navigators."""

from knav.errors import InputError
from knav.stream import Readout

# These two bound the memory.
_MAX_SAMPLES = 32_768  # of one navigator
_MAX_OPEN = 64  # navigators whose parts alternate

_Key = tuple[int, ...]
"""A readout's counters, which begin with its encoding space and its repetition."""
_ENCODING, _REPETITION = 0, 1


class PartCollector:
    """Groups navigator readouts by their counters, so that the parts of several navigators may alternate.

    A sequence may also count on between the parts. So a counter keeps parts apart only if the latest whole
    navigator has shown that it stays the same.
    """

    def __init__(self) -> None:
        self._open: dict[_Key, list[Readout]] = {}
        self._constant = [_ENCODING]
        """The positions in a key of the counters that stay the same."""

    def add(self, readout: Readout, count: int) -> list[list[Readout]]:
        """Return the navigators that this part ends, oldest first. Those with `count` parts are whole."""
        if count == 1:
            _check_size(len(readout.k_per_m))
            return [[readout]]
        own = _key(readout)
        key = self._matching(own) if readout.segment else own
        ended = [self._open.pop(held) for held in list(self._open) if self._is_over(held, key, readout)]
        key = key if key in self._open else own
        parts = self._open.setdefault(key, [])
        parts.append(readout)
        _check_size(sum(len(part.k_per_m) for part in parts))
        if readout.segment >= count - 1:
            if len(parts) == count:
                self._constant = [n for n in range(len(key)) if key[n] == own[n]]
            keys = list(self._open)
            up_to_this = keys[: keys.index(key) + 1]
            ended += [self._open.pop(held) for held in up_to_this if held[_ENCODING] == readout.encoding]
        return ended

    def flush(self) -> list[list[Readout]]:
        """End the navigators that are still open."""
        navigators, self._open = list(self._open.values()), {}
        return navigators

    def _matching(self, own: _Key) -> _Key:
        """Return the key of the open navigator that a later part continues, or else its own."""
        if own in self._open:
            return own
        return next(
            (key for key in reversed(self._open) if all(key[n] == own[n] for n in self._constant)), own
        )

    def _is_over(self, held: _Key, key: _Key, readout: Readout) -> bool:
        """Return whether a part, which belongs under `key`, shows that an open navigator will get no more."""
        if held == key:
            return readout.segment <= self._open[held][-1].segment
        is_crowded = len(self._open) > _MAX_OPEN
        return held[_ENCODING] == readout.encoding and (held[_REPETITION] != readout.repetition or is_crowded)


def _key(part: Readout) -> _Key:
    return part.encoding, part.repetition, part.slice, part.contrast, part.set, part.phase, part.average


def _check_size(samples: int) -> None:
    if samples > _MAX_SAMPLES:
        raise InputError(f"a navigator has over {_MAX_SAMPLES} samples; thin it, or check motion.segments")
