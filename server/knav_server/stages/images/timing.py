"""A series' timing, under the names of BIDS. What knav does not know is left out."""

import math
import re
from array import array
from contextlib import suppress
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.images.results import SeriesVolume
from knav.images.timing import FrameTiming
from knav.stream import Header

_MOST_OFF_S, _MOST_OFF_SHARE = 0.02, 0.3
"""At a constant rate, no time is further from its place than these, in s and in steps. Stamps are coarse."""
_KNOWN_POLARITY = re.compile(r"$|siemens|knav", re.IGNORECASE)
"""The vendors whose k is taken for the integral of the physical gradient."""


def constant_step_s(times_s: Array, indices: Array) -> float | None:
    """The step of a constant rate at which these rising indices have these times, if there is one."""
    if len(times_s) < 2:
        return None
    step_s = float((times_s[-1] - times_s[0]) / (indices[-1] - indices[0]))
    off_s = np.abs(times_s - times_s[0] - step_s * (indices - indices[0])).max()
    return step_s if off_s < min(_MOST_OFF_S, _MOST_OFF_SHARE * step_s) else None


class SeriesTiming:
    """Collects the times of a series' volumes."""

    def __init__(self, header: Header, first: SeriesVolume) -> None:
        self._header, self._layout = header, first.layout
        self._times_s, self._starts_s = array("d"), array("d")
        self._offsets_s, self._timed = np.zeros(len(first.times_s)), 0
        self._sound = array("q")
        """The indices of the volumes that lack nothing. Another may have lost its first readouts."""
        self._whole: FrameTiming | None = None
        """That of the first of them."""

    def add(self, volume: SeriesVolume, *, is_whole: bool) -> None:
        self._times_s.append(time_s := np.fmin.reduce(volume.times_s))
        self._starts_s.append(volume.timing.start_s if volume.timing else time_s)
        if np.isfinite(volume.times_s).all():
            self._offsets_s, self._timed = self._offsets_s + volume.times_s - time_s, self._timed + 1
        if is_whole:
            self._sound.append(len(self._times_s) - 1)
            self._whole = self._whole or volume.timing

    def tr_s(self) -> float | None:
        """The TR, if it is constant. The header's is taken if it agrees with the stamps, or is alone."""
        stated_s, (times_s, indices) = next(iter(_stated_s(self._header, "TR")), None), self._known()
        if not len(times_s) or not np.ptp(times_s):
            return stated_s
        if not (step_s := constant_step_s(times_s, indices)):
            return None
        return (
            stated_s if stated_s and abs(step_s - stated_s) * np.ptp(indices) <= 0.003 else round(step_s, 7)
        )

    def describe(self) -> str:
        """The end of the series' line in the log."""
        if tr_s := self.tr_s():
            return f", TR {tr_s:.4g} s"
        if (steps_s := np.diff(self._known()[0])).any():
            return (
                f", with no constant TR: they are {steps_s.min():.4g} to {steps_s.max():.4g} s apart, so "
                "take their times from the sidecar"
            )
        return ", with no time stamps to give a TR" * (len(self._times_s) > 1)

    def facts(self, field_sign: float, *, is_distorted: bool) -> dict[str, Any]:
        """The sidecar's fields. `field_sign` is that of the frequency which a higher field gives."""
        slices_s = (self._offsets_s / self._timed).round(5).tolist() if self._timed else []
        whole = self._whole
        return {
            "RepetitionTime": self.tr_s(),
            **({"SliceTiming": slices_s} if any(slices_s) else {}),
            **({"EchoTime": round(echo_s, 5)} if (echo_s := self._echo_s()) else {}),
            **(self._phase_encoding(field_sign) if is_distorted else {}),
            "duration_s": round(whole.end_s - whole.start_s, 6) if whole else None,
            "start_s": _listed(self._starts_s),
            "time_s": _listed(self._times_s),
        }

    def _known(self) -> tuple[Array, Array]:
        """The starts of the sound volumes, or else of all that came, and their indices."""
        indices = np.array(self._sound) if self._sound[1:] else np.flatnonzero(np.isfinite(self._starts_s))
        return np.array(self._starts_s)[indices], indices

    def _echo_s(self) -> float | None:
        """A sequence's own times come first, since a Pulseq scan's header holds a TE that it did not play."""
        if self._whole and self._whole.echo_s:
            return self._whole.echo_s
        return dict(enumerate(_stated_s(self._header, "TE"))).get(self._layout.counters.get("contrast", 0))

    def _phase_encoding(self, field_sign: float) -> dict[str, Any]:
        """As in BIDS, `j` means that a higher field moves the signal to higher indices of the second axis.

        A frequency f moves it by -f dt/dk.
        """
        if not (self._whole and self._whole.blips):
            return {}
        axis, spacing_s = self._whole.blips
        direction = "ij"[axis] + "-" * (field_sign * spacing_s > 0)
        return {
            **({"PhaseEncodingDirection": direction} if _KNOWN_POLARITY.match(self._header.vendor) else {}),
            "EffectiveEchoSpacing": round(abs(spacing_s), 9),
            "TotalReadoutTime": round(abs(spacing_s) * (self._layout.shape[axis] - 1), 7),
        }


def _listed(times_s: "array[float]") -> list[float | None]:
    return [round(time_s, 6) if math.isfinite(time_s) else None for time_s in times_s]


def _stated_s(header: Header, name: str) -> list[float | None]:
    """The header's times of this name, with None for one that cannot be a time."""
    times_s: list[float | None] = []
    for text in re.findall(rf"<(?:\w+:)?{name}>([^<]*)<", header.xml):
        times_s.append(None)
        with suppress(ValueError):
            times_s[-1] = round(float(text) / 1000, 9) if 0 < float(text) < 1e6 else None
    return times_s
