"""Following the scouted head from one navigator to the next."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between, turn
from knav.motion.navigator import Navigator, Sampling, join, right_handed
from knav.motion.scouted.baseline import Baseline, Located, apart_mm
from knav.motion.scouted.fit import Estimator, Fit
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.nuisance import Patches
from knav.motion.scouted.playing import Path, Response
from knav.motion.scouted.search import Search
from knav.motion.scouted.tangent import Shot, Tangent, plain_step
from knav.motion.search import PhaseRamp
from knav.motion.tracker import Estimate, Spike, UnusableShot
from knav.scout.head import ScoutedHead
from knav.stream import Readout

_FEWEST_SAMPLES = 60
_MM_PER_SLOPE = 4.0  # per Hz/mm: 80 mm × 2 ms, at 40 cycles/m


@dataclass(frozen=True)
class Limits:
    """Distances count a rotation as its arc at `EDGE_MM`. A misfit is a share of the energy."""

    anchor_mm: float = 0.3
    linear_mm: float = 0.7
    """From the anchor: beyond the first it is moved after the answer, and beyond the second before it.
    A linear step misses about 5% of its length, since the field and the coils change along it."""
    renew_mm: float = 1.5
    reach_mm: float = 4.0
    """From the tangent: beyond the first the weights are made anew after the answer, and beyond the second
    before it."""
    spike: float = 25.0
    """A sample's residual over its neighbours' and the mean."""
    coherence: float = 0.88
    """Of the phase ramp, at a pose within about 7° of the head's."""
    no_match: float = 0.35
    """A jump of 20° leaves up to 0.3, and a half turn of the head 0.8. The search goes on above this, and a
    shot is rejected 0.1 higher, beyond the reference's own misfit."""


LIMITS = Limits()


class ScoutedTracker:
    """As `Tracker`: standing weights first, then a local fit from the last pose, then a search of all poses.

    `find` gives the head relative to the scout. Once `baseline` is set, estimates are relative to that.
    """

    def __init__(self, head: ScoutedHead) -> None:
        self.head, self.response = head, Response(head.delay_s)
        self.baseline: Baseline | None = None
        self._state, self._misfits = State(), deque([0.05], maxlen=9)
        self._path: tuple[Navigator, Path] | None = None
        self._patches: Patches | None = None
        self._search: Search | None = None
        self._phase_ramp = PhaseRamp()
        self._estimator: Estimator | None = None
        self._parts: Sequence[Readout] = ()
        self._stale = False
        self._before: tuple[Pose, Pose] | None = None
        """The pose and the frame of the shot before."""

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        """The fast way. None means: ask `locate`."""
        if not (self._estimator and self._path and _are_alike(parts, self._parts)):
            return None
        estimator, path, frame = self._estimator, self._path[1], right_handed(parts[0].frame)
        tangent, data = estimator.tangent, np.hstack([part.data for part in parts]).T[path.kept]
        if not (np.isfinite(data).all() and (largest := np.abs(data).max()) > 1e-30):
            return None
        data = np.matmul(data, self.head.combination.T / largest, dtype=np.complex64)
        fit = estimator.fit(data, frame, self._state)
        if fit is None or (away_mm := _from_tangent_mm(tangent, frame, fit.state)) > LIMITS.reach_mm:
            return None
        if _from_anchor_mm(estimator, frame, fit.state) > LIMITS.linear_mm:
            estimator.anchor(fit.state, frame, path.k_per_mm(frame, self.response))
            fit = estimator.fit(data, frame, fit.state)
        expected = self._misfits[-1] + 0.001 * away_mm**2
        if fit is None or fit.misfit > 1.5 * expected + 0.002 or _has_spike(fit):
            return None
        self._state, self._stale = fit.state, away_mm > LIMITS.renew_mm or fit.misfit > 1.3 * expected
        return self._estimate(Located(fit, estimator, parts[0].shim_ut_per_m))

    def renew(self, parts: Sequence[Readout]) -> None:
        """Call after each answer: makes new weights if due, and anchors them where the head is going."""
        if self._stale and (refined := self._refine(*self._shot(join(parts)), self._state, most_steps=1)):
            self._keep(*refined)
        assert self._estimator
        assert self._path
        self._parts = parts if len(self._path[0].data) == sum(len(part.k_per_m) for part in parts) else ()
        self._stale, state, frame = False, self._state, right_handed(parts[0].frame)
        (pose_was, frame_was), self._before = self._before or (state.pose, frame), (state.pose, frame)
        centre_mm = self._estimator.tangent.model.centre_mm
        if LIMITS.anchor_mm / 2 < apart_mm(state.pose, pose_was, centre_mm) < LIMITS.reach_mm:
            step = state.pose @ pose_was.inverse()
            # A scanner that follows has its frame where the head is now.
            frame = frame if frame.equals(frame_was) else _rigid(step @ frame)
            state = replace(state, pose=_rigid(step @ state.pose))
        if _from_anchor_mm(self._estimator, frame, state) > LIMITS.anchor_mm:
            self._estimator.anchor(state, frame, self._path[1].k_per_mm(frame, self.response))

    def locate(self, navigator: Navigator) -> Estimate:
        """The thorough way. Raises UnusableShot, and then keeps its state."""
        return self._estimate(self.find(navigator))

    def find(self, navigator: Navigator, *, calibrate: bool = False) -> Located:
        model, shot = self._shot(navigator)
        worst = LIMITS.no_match + 0.1 + (self.baseline.misfit if self.baseline else 0.05)
        state, misfit = self._approached(model, shot)
        if calibrate and misfit < 0.8:
            state, shot = self._calibrated(model, shot, state)
        refined = self._refine(model, shot, state, most_steps=5) if misfit < 0.8 else None
        if refined and _has_spike(refined[1]):
            raise Spike
        if not refined or refined[1].misfit > worst:
            raise UnusableShot(self._mismatch(model, shot))
        if _worst_stretch(refined[1]) > 0.2 + 4 * np.median(refined[1].residual):
            raise UnusableShot("a stretch of it matches the scout in no pose")
        self._keep(*refined)
        return Located(refined[1], refined[0], navigator.shim_ut_per_m)

    def _shot(self, navigator: Navigator) -> tuple[SignalModel, Shot]:
        if not (self._path and _is_same_path(navigator, self._path[0])):
            self._path, self._parts, self._search = (navigator, Path(self.head, navigator)), (), None
        path = self._path[1]
        if path.model is None or len(path.kept) < _FEWEST_SAMPLES:
            raise UnusableShot("its samples come at other times after the pulse than the scout's")
        data = navigator.data[path.kept] @ self.head.combination.T.astype(np.complex64)
        shot = path.shot(data, navigator.frame, self.response, self._state.pose)
        if np.sum(shot.trust**2) < _FEWEST_SAMPLES / 4:
            raise UnusableShot("it lies beyond the scout's lines")
        return path.model, shot

    def _approached(self, model: SignalModel, shot: Shot) -> tuple[State, float]:
        """The best plain fit, with its misfit."""
        best, enough = (self._state, 1.0), min(3 * self._misfits[-1], LIMITS.no_match)
        for start in self._starts(model, shot):
            state, misfit = self._approach(model, shot, start)
            # Of poses that fit alike, the earlier is the nearer to the last pose.
            best = (state, misfit) if misfit < 0.85 * best[1] else best
            near = angle_between(best[0].pose.rotation, self._state.pose.rotation) < math.radians(45)
            if best[1] < (LIMITS.no_match if near else enough):
                break
        return best

    def _starts(self, model: SignalModel, shot: Shot) -> Iterator[State]:
        """The last pose and the peaks of the search: at once if they are coherent, else the best of all."""
        others = []
        for state in self._candidates(model, shot):
            start, coherence = self._shifted(model, shot, state)
            if coherence > LIMITS.coherence:
                yield start
            else:
                others.append((coherence, start))
        others.sort(key=lambda pair: -pair[0])
        yield from [start for coherence, start in others[:3] if coherence > 0.4]

    def _candidates(self, model: SignalModel, shot: Shot) -> Iterator[State]:
        yield self._state
        self._search = self._search or Search(model, float(np.linalg.norm(shot.k_per_mm, axis=1).mean()))
        centre_mm = self._state.pose.apply(model.centre_mm)
        for rotation in self._search.rotations(shot, self._state.pose.rotation):
            yield State(
                Pose(rotation, centre_mm - rotation @ model.centre_mm), offset_hz=self._state.offset_hz
            )

    def _shifted(self, model: SignalModel, shot: Shot, state: State) -> tuple[State, float]:
        """At the peak of the cross-power spectrum (Skare), with that peak's coherence."""
        signal = model.predict(shot.k_per_mm, shot.frame, state).signal
        cross = np.vecdot(signal, shot.data) * np.exp(-2j * np.pi * state.offset_hz * model.times_s)
        cross = (cross / (np.abs(cross).max() + 1e-30)).astype(np.complex64)
        shift_mm, coherence = self._phase_ramp.shift(
            Sampling(shot.k_per_mm, model.times_s), cross, shot.trust
        )
        return replace(
            state, pose=Pose(translation_mm=shot.frame.rotation @ shift_mm) @ state.pose
        ), coherence

    def _approach(self, model: SignalModel, shot: Shot, state: State) -> tuple[State, float]:
        for steps in range(12):
            tangent = Tangent(model, shot, state)
            state, misfit, _ = plain_step(tangent)
            if _from_tangent_mm(tangent, shot.frame, state) < 1 or (steps > 2 and misfit > 0.8):
                break
        return state, misfit

    def _calibrated(self, model: SignalModel, shot: Shot, state: State) -> tuple[State, Shot]:
        assert self._path
        path = self._path[1]
        for _ in range(6):
            tangent = Tangent(model, shot, state)
            state, _, sizes = plain_step(tangent, path.errors(tangent))
            self.response.add(sizes)
            shot = path.shot(shot.data, shot.frame, self.response, state.pose)
            if np.abs(sizes).max() < 0.05:
                break
        return state, shot

    def _refine(
        self, model: SignalModel, shot: Shot, state: State, most_steps: int
    ) -> tuple[Estimator, Fit] | None:
        self._patches = self._patches or Patches(model)
        estimator = self._estimator
        for _ in range(most_steps):
            noise = estimator.noise if estimator else None
            estimator = Estimator(Tangent(model, shot, state), self._patches, noise)
            if (fit := estimator.fit(shot.data, shot.frame, state)) is None:
                return None
            state = fit.state
            # The channels were weighted by an earlier residual, which must have been like this one.
            suited = noise is not None and 0.8 < np.trace(noise).real / np.trace(estimator.noise).real < 1.25
            is_near = _from_tangent_mm(estimator.tangent, shot.frame, state) < LIMITS.anchor_mm / 2
            if suited and (is_near or fit.misfit > 0.6):
                break
        return (estimator, fit) if estimator and fit else None

    def _keep(self, estimator: Estimator, fit: Fit) -> None:
        self._estimator, self._state, self._stale = estimator, fit.state, False
        self._misfits.append(fit.misfit)

    def _mismatch(self, model: SignalModel, shot: Shot) -> str:
        for data, cause in ((shot.data.conj(), "complex-conjugated"), (shot.data[::-1], "in reverse order")):
            if plain_step(Tangent(model, replace(shot, data=data), self._state))[1] < 0.4:
                return f"its samples are {cause}, and the scout's are not"
        return "it matches the scout in no pose"

    def _estimate(self, now: Located) -> Estimate:
        assert self.baseline
        return self.baseline.estimate(now)


def _rigid(pose: Pose) -> Pose:
    """Exactly so: the next pose is made from an extrapolated one, in which rounding more than doubles."""
    return Pose(turn(pose.rotation_vector), pose.translation_mm)


def _from_tangent_mm(tangent: Tangent, frame: Pose, state: State) -> float:
    return _away_mm(state, frame, tangent.state, tangent.placement, tangent.model.centre_mm)


def _from_anchor_mm(estimator: Estimator, frame: Pose, state: State) -> float:
    return _away_mm(state, frame, estimator.anchored, estimator.placement, estimator.tangent.model.centre_mm)


def _away_mm(state: State, frame: Pose, earlier: State, placement: Pose, centre_mm: Array) -> float:
    """How far the head has gone: among the coils, or in the navigator's frame if that is further."""
    pairs = (state.pose, earlier.pose), (frame.inverse() @ state.pose, placement)
    # A change of the field's slope counts as the shift that gives as much phase.
    sloped_mm = _MM_PER_SLOPE * math.dist(state.slope_hz_per_mm, earlier.slope_hz_per_mm)
    return max(sloped_mm, *(apart_mm(first, second, centre_mm) for first, second in pairs))


def _has_spike(fit: Fit) -> bool:
    left = fit.residual
    return bool(
        np.any(left > LIMITS.spike * (np.maximum(np.roll(left, 3), np.roll(left, -3)) + np.median(left)) / 2)
    )


def _worst_stretch(fit: Fit) -> float:
    return max(float(part.mean()) for part in np.array_split(fit.residual, 12))


def _is_same_path(first: Navigator, second: Navigator) -> bool:
    return (
        first.since_pulse_s == second.since_pulse_s
        and np.array_equal(first.sampling.time_s, second.sampling.time_s)
        and np.array_equal(first.sampling.k_per_mm, second.sampling.k_per_mm)
    )


def _are_alike(parts: Sequence[Readout], known: Sequence[Readout]) -> bool:
    return len(parts) == len(known) and all(
        part.frame.equals(parts[0].frame)
        and part.frame.is_mirrored == other.frame.is_mirrored
        and (part.data.shape, part.dwell_s, part.since_pulse_s)
        == (other.data.shape, other.dwell_s, other.since_pulse_s)
        and (part.k_per_m is other.k_per_m or np.array_equal(part.k_per_m, other.k_per_m))
        for part, other in zip(parts, known, strict=True)
    )
