"""The motion gadget: navigator parts in, one pose per navigator out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pydantic import Field, PositiveFloat

from knav.acquisition.noise import NoiseModel
from knav.acquisition.space import LineSpace
from knav.chain import Gadget
from knav.checks.following import FollowingCheck
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.divergence import LoopGuard
from knav.motion.navigator import Navigator
from knav.motion.parts import PartCollector
from knav.motion.referencing import PROBATION_NAVIGATORS, Probation, Referencing
from knav.motion.rejection import (
    OrbitalNavigator,
    Spike,
    UnusableNavigator,
    check_not_orbital,
    check_part_count,
    checked_navigator,
)
from knav.motion.scouted.referencing import ScoutedReferencing
from knav.motion.self_referenced.pose_model import SelfReferencedModel
from knav.motion.self_referenced.referencing import SelfReferencing, is_too_sparse, restore
from knav.motion.shots import ShotScorer
from knav.motion.steering import Steering, SteeringSettings
from knav.motion.tracker import Estimate, Tracker
from knav.settings import Settings
from knav.stream import (
    Header,
    Notice,
    Planned,
    PoseResult,
    Readout,
    Result,
    SavedReference,
    ScoutResult,
    Status,
)


class MotionSettings(Settings):
    """How navigators are read and the reference is made: the `[motion]` table of the configuration."""

    discard: int = Field(default=0, ge=0)
    """Navigators that are dropped at the start, while the signal reaches its steady state."""
    reference: int = Field(default=1, ge=1)
    """Navigators that are averaged into the reference, after the discarded ones."""
    segments: int | None = Field(default=None, ge=1)
    """Readouts that make up one navigator; by default the header's segment count, else 1."""
    max_shot_motion_mm: PositiveFloat = 0.3
    """Without a scout: motion of the head's surface during a navigator above which it is rejected."""


class MotionGadget(Gadget):
    """Measures rigid head motion from spherical navigators, for prospective motion correction.

    Every navigator is answered with a `PoseResult`. Its pose takes a point of the head at the reference to
    where that point is, in patient coordinates (LPS, mm). Its status is `reference` while the reference is
    being made, then `ok`, or `rejected` with the last good pose and a `Notice` of the reason. The reference
    itself is given once, as a `SavedReference`.

    If a `ScoutGadget` earlier in the `Chain` gives a scout, navigators are fitted by a signal model made from
    it, which also measures the linear field terms. Otherwise they are registered to the reference navigator.
    Noise readouts, if any, prewhiten the coils. The hooks raise `InputError` if the scan can give no pose.

    Where frames span several navigators, a `ShotResult` for the readouts before each follows its pose.

    :param settings: How navigators are read and the reference is made.
    :param steering: Smoothing, prediction and limits for `PoseResult.sent`; none by default.
    :param reference: The reference of an earlier scan with the same coils, for poses relative to that.
    :param linear_field: Predicts the change of the linear field terms (µT/m) from a pose, as the method of
        that name of a `FieldGadget` does. It is not used where a scout lets them be measured.
    :param line_spaces: The Cartesian encoding spaces by index, which place readouts without a trajectory.
    """

    def __init__(
        self,
        settings: MotionSettings | None = None,
        *,
        steering: SteeringSettings | None = None,
        reference: SavedReference | None = None,
        linear_field: Callable[[Pose], tuple[float, float, float]] | None = None,
        line_spaces: Mapping[int, LineSpace] | None = None,
    ) -> None:
        self._settings = settings or MotionSettings()
        self._steering = Steering(steering or SteeringSettings())
        self._guard, self._following = LoopGuard(), FollowingCheck("the navigators")
        self._saved, self._linear_field = reference, linear_field
        self._header, self._line_spaces = Header(), line_spaces or {}
        self._shots = ShotScorer(self._header, self._line_spaces)
        self._noise = NoiseModel()
        self._parts = PartCollector()
        self._discarded = 0
        self._referencing: Referencing = SelfReferencing(
            self._settings.reference, self._settings.max_shot_motion_mm
        )
        self._tracker: Tracker[Any] | None = None
        """None until there is a reference."""
        self._probation: Probation | None = None
        """Set from when this scan's reference is made until a navigator has matched it."""
        self._coils = 0
        """The number that the reference has, or 0 while any number will do."""
        self._estimate = Estimate(Pose(), 0.0, 1.0, 0.0, 0.0)

    def on_header(self, header: Header) -> Iterable[Result]:
        """Restore the saved reference, if there is one, and give it as a result."""
        self._header, self._shots = header, ShotScorer(header, self._line_spaces)
        if self._saved is None:
            return ()
        if not is_too_sparse(reference := restore(self._saved)):
            self._tracker = Tracker(SelfReferencedModel(reference, self._settings.max_shot_motion_mm))
        self._coils = len(self._saved.data)
        return (self._saved,)

    def on_result(self, result: Result) -> Iterable[Result]:
        """Take the scout that a `ScoutGadget` gives, and prepare its signal model."""
        if isinstance(result, ScoutResult):
            self._tracker, self._referencing = None, ScoutedReferencing(self._settings.reference, result.head)
            self._estimate = replace(self._estimate, shim_ut_per_m=(0.0, 0.0, 0.0))
        elif isinstance(result, Planned) and result.navigator:
            self._referencing.expect(result.navigator)
        return ()

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        """Answer a navigator at its last part, and learn the coils' noise from noise readouts."""
        if readout.role == "noise":
            self._noise.add(readout.data)
        elif readout.role == "imaging":
            yield from self._shots.add_readout(readout)
        if readout.role != "navigator":
            return
        count = self._part_count(readout)
        if count == 1 and readout.segment and self._probation:
            yield Notice(
                "navigator readouts differ in idx.segment, but motion.segments = 1 takes each as a whole"
            )
        for parts in self._parts.add(readout, count):
            yield from self._answer_and_score(parts, count)
            for part in parts:
                yield from self._following.add(part.encoding, part.frame)
            self._following.add_pose(self._steering.sent or self._estimate.pose)

    def on_close(self) -> Iterator[Result]:
        """Answer any navigator that is still incomplete, and say so if no reference was made."""
        for parts in self._parts.flush():
            yield from self._answer_and_score(parts, self._part_count(parts[0]))
        yield from self._shots.close()
        if self._tracker is None:
            self._referencing.give_up()
            if self._discarded or self._referencing.navigators:
                yield Notice(
                    "the scan ended before motion.discard and motion.reference were through: no pose"
                )

    def _part_count(self, readout: Readout) -> int:
        count = self._settings.segments or self._header.encoding(readout.encoding).segments or 1
        if readout.segment >= count and self._settings.segments != 1:
            raise InputError(
                f"a navigator readout has idx.segment = {readout.segment}, but a navigator is expected in "
                f"{count} part(s); set motion.segments to the number of parts"
            )
        return count

    def _answer_and_score(self, parts: list[Readout], count: int) -> Iterator[Result]:
        """The shot before a navigator is scored only once the pose has gone out."""
        for result in self._answer(parts, count):
            yield result
            if isinstance(result, PoseResult):
                yield from self._shots.add_pose(result, parts[-1])

    def _answer(self, parts: list[Readout], count: int) -> Iterator[Result]:
        """A scan's navigators are first discarded, then go into the reference, and then are tracked."""
        try:
            if self._discarded < self._settings.discard:
                yield self._discard(parts, count)
                return
            check_part_count(parts, count)
            if self._saved and not self._tracker:
                self._tracker = yield from self._referencing.resume(self._saved, self._join(parts))
            if tracker := self._tracker:
                yield from self._accept(parts[-1], tracker.follow(parts) or tracker.locate(self._join(parts)))
                tracker.renew(parts)
            else:
                yield from self._add_to_reference(parts)
        except OrbitalNavigator:
            yield Notice("navigators that keep to a circle cannot give a pose, and are skipped")
        except UnusableNavigator as reason:
            yield from self._reject(parts[-1], reason)

    def _join(self, parts: list[Readout]) -> Navigator:
        return checked_navigator(
            parts, self._coils, is_saved=bool(self._saved), is_tracking=bool(self._tracker)
        )

    def _discard(self, parts: list[Readout], count: int) -> PoseResult:
        if len(parts) == count:
            check_not_orbital(parts)
        self._discarded += 1
        return self._result(parts[-1], "reference")

    def _add_to_reference(self, parts: list[Readout]) -> Iterator[Result]:
        navigator = self._join(parts)
        yield self._result(parts[-1], "reference")
        self._coils = navigator.data.shape[1]
        if tracker := (yield from self._referencing.add(navigator, self._noise.whitening(self._coils))):
            self._tracker, self._probation = tracker, Probation()
            tracker.renew(parts)
        elif not self._referencing.navigators:
            self._coils = 0

    def _accept(self, last: Readout, estimate: Estimate) -> Iterator[Result]:
        notice = self._guard.watch(estimate.pose, last.frame, self._steering.sent)
        self._probation = None
        if held := self._guard.held:
            self._estimate = replace(self._estimate, pose=held)
            self._steering.hold(held)
            yield self._result(last, "rejected")
        else:
            self._estimate = estimate
            self._steering.update(estimate.pose, last.time_s)
            yield self._result(last, "ok")
            if estimate.warning:
                yield Notice(estimate.warning)
        if notice := notice or self._guard.review():
            yield notice
        if self._steering.limited:
            yield Notice("a limit of [feedback] held back the pose sent to the scanner")

    def _reject(self, last: Readout, reason: UnusableNavigator) -> Iterator[Result]:
        yield self._result(last, "rejected")
        yield Notice(f"a navigator was rejected: {reason}")
        if self._probation and not isinstance(reason, Spike) and self._probation.fails_with(last.data):
            self._tracker, self._probation, self._coils = None, None, 0
            yield self._referencing.retry(f"matches none of the {PROBATION_NAVIGATORS} after it")

    def _result(self, last: Readout, status: Status) -> PoseResult:
        estimate, field = self._estimate, self._estimate.shim_ut_per_m
        if field is None:
            field = self._linear_field(estimate.pose) if self._linear_field else (0.0, 0.0, 0.0)
        return PoseResult(
            scan_counter=last.scan_counter,
            time_s=last.time_s,
            status=status,
            pose=estimate.pose,
            offset_hz=estimate.offset_hz,
            quality=0.0 if status == "rejected" else estimate.quality,
            uncertainty_deg=estimate.uncertainty_deg,
            uncertainty_mm=estimate.uncertainty_mm,
            sent=self._steering.sent,
            limited=self._steering.limited,
            field_ut_per_m=field,
            field_is_measured=estimate.shim_ut_per_m is not None,
            worst_shot=self._shots.worst,
        )
