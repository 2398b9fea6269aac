"""The motion gadget: navigator parts in, one pose per navigator out."""

from collections.abc import Iterable, Iterator

import numpy as np
from pydantic import Field

from knav.chain import Gadget
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import Navigator, is_flat, join
from knav.motion.reference import build_reference
from knav.motion.refine import tells_frequency
from knav.motion.tracker import Tracker, UnusableShot
from knav.settings import Settings
from knav.stream import Header, Notice, PoseResult, Readout, Result, Status

_FEWEST_SAMPLES = 100


class MotionSettings(Settings):
    """The `[motion]` table."""

    discard: int = Field(default=0, ge=0)
    reference: int = Field(default=1, ge=1)
    segments: int | None = Field(default=None, ge=1)


class MotionGadget(Gadget):
    """Answers every spherical navigator with a `PoseResult`."""

    def __init__(self, settings: MotionSettings | None = None) -> None:
        self._settings = settings or MotionSettings()
        self._header = Header()
        self._parts: dict[int, list[Readout]] = {}
        self._discarded = 0
        self._references: list[Navigator] = []
        self._tracker: Tracker | None = None
        self._pose, self._offset_hz = Pose(), 0.0

    def on_header(self, header: Header) -> Iterable[Result]:
        self._header = header
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        if readout.role != "navigator":
            return
        count = self._part_count(readout)
        parts = self._parts.pop(readout.encoding, [])
        if parts and readout.segment <= parts[-1].segment:
            yield from self._answer(parts, count)
            parts = []
        parts.append(readout)
        if readout.segment >= count - 1:
            yield from self._answer(parts, count)
        else:
            self._parts[readout.encoding] = parts

    def on_close(self) -> Iterator[Result]:
        for parts in self._parts.values():
            yield from self._answer(parts, self._part_count(parts[0]))
        if self._tracker is None and (self._discarded or self._references):
            yield Notice("the scan ended before motion.discard and motion.reference were through: no pose")

    def _part_count(self, readout: Readout) -> int:
        count = self._settings.segments or self._header.encoding(readout.encoding).segments or 1
        if readout.segment >= count and self._settings.segments != 1:
            raise InputError(
                f"a navigator readout has idx.segment = {readout.segment}, but a navigator is expected in "
                f"{count} part(s); set motion.segments to the number of parts"
            )
        return count

    def _answer(self, parts: list[Readout], count: int) -> Iterator[Result]:
        if len(parts) == count and is_flat(parts):
            yield Notice("navigators that keep to a circle cannot give a pose, and are skipped")
            return
        if self._discarded < self._settings.discard:
            self._discarded += 1
            yield self._result(parts[-1], "reference")
            return
        try:
            navigator = self._join(parts, count)
            if self._tracker is not None:
                estimate = self._tracker.locate(navigator)
                self._pose, self._offset_hz = estimate.pose, estimate.offset_hz
        except UnusableShot as reason:
            yield self._result(parts[-1], "rejected")
            yield Notice(f"a navigator was rejected: {reason}")
            return
        yield self._result(parts[-1], "ok" if self._tracker else "reference")
        if self._tracker is None:
            yield from self._add_to_reference(navigator)

    def _join(self, parts: list[Readout], count: int) -> Navigator:
        if len(parts) < count:
            raise UnusableShot(
                f"only {len(parts)} of its {count} parts came (motion.segments sets the number)"
            )
        coils = {len(part.data) for part in parts} | {known.data.shape[1] for known in self._references[:1]}
        if len(coils) > 1:
            raise UnusableShot(f"the number of coils changed ({' and '.join(map(str, sorted(coils)))})")
        if not all(np.isfinite(part.data).all() for part in parts):
            raise UnusableShot("it holds NaN or infinity")
        navigator = join(parts)
        if len(navigator.data) < _FEWEST_SAMPLES:
            raise UnusableShot(f"it has fewer than {_FEWEST_SAMPLES} samples that are not zero")
        return navigator

    def _add_to_reference(self, navigator: Navigator) -> Iterator[Result]:
        self._references.append(navigator)
        if len(self._references) == self._settings.reference:
            self._tracker = Tracker(build_reference(self._references))
            if not tells_frequency(navigator):
                yield Notice("this navigator cannot tell a frequency offset from a shift; 0 Hz is assumed")

    def _result(self, last: Readout, status: Status) -> PoseResult:
        return PoseResult(
            scan_counter=last.scan_counter,
            time_s=last.time_s,
            status=status,
            pose=self._pose,
            offset_hz=self._offset_hz,
        )
