"""Following the head from one navigator to the next."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.honesty import Honesty, Symptoms
from knav.motion.linear import Fit, LinearModel, State
from knav.motion.mixups import find_mixup
from knav.motion.navigator import RADIUS_TOLERANCE, Navigator, join, right_handed
from knav.motion.reference import Reference
from knav.motion.refine import EDGE_MM, approach, distance_mm, linearise, refine
from knav.motion.search import Search
from knav.motion.standing import Standing
from knav.stream import Readout

# How far a linear model may be from the head before it is renewed, and before it is no longer used.
_RENEW_MM, _REACH_MM = 0.5, 1.1
_SPIKE = 40.0
_FEW_SAMPLES = 700
_OFF_RESONANT_MODELS = 3
_MOST_APPARENT = 0.6  # movement that a field can feign, as a share of the distance from the reference
_NO_FALSE_MATCH_RAD = math.radians(45)
# How near the last pose a repaired navigator must fit. The second is for an object that has just made a
# far turn: one of its next may well land, by chance, a half turn from where a repair would put it.
_MIXUP_REACH_RAD, _RESTLESS_REACH_RAD = math.radians(30), math.radians(4)
_AS_GOOD = 1.5  # the misfit of a repair over that of the far pose; where the two are equivalent it is 1
_SQUARES_TO_MM = np.repeat([EDGE_MM**2, 1.0], 3)


class UnusableShot(Exception):
    """No pose can be had from a navigator; the message says why."""


class Spike(UnusableShot):
    def __init__(self) -> None:
        super().__init__("it holds a spike")


@dataclass(frozen=True, eq=False)
class Estimate:
    pose: Pose
    offset_hz: float
    quality: float
    uncertainty_deg: float
    uncertainty_mm: float
    doubt: str | None = None
    """Why the model does not fit, for a notice. Its text is constant, since notices are told apart by it."""
    shim_ut_per_m: tuple[float, float, float] | None = None
    """The measured change of the linear field terms."""


class Follower(Protocol):
    """What the gadget needs of a tracker."""

    def follow(self, parts: Sequence[Readout]) -> Estimate | None: ...

    def locate(self, navigator: Navigator) -> Estimate: ...

    def renew(self, parts: Sequence[Readout]) -> None: ...


class Tracker:
    """Three ways to a pose, each tried when the one before is in doubt: a standing linear model, a local
    fit from the last pose, and a search of all poses. Which is used depends on the data alone."""

    def __init__(self, reference: Reference, max_movement_mm: float, *, widen: bool = True) -> None:
        """Unless `widen` is off, the uncertainty includes what a misfit of the model may have done."""
        self._honesty = Honesty(reference) if widen else None
        self._reference = reference
        self._max_movement_mm = max_movement_mm
        self._search = Search(reference)
        self._to_reference = reference.navigator.frame.inverse()
        self._head = reference.navigator.frame
        self._state = State(Pose())
        self._noise = reference.noise_share
        self._misfits = deque([(2 * self._noise, 2 * self._noise)], maxlen=9)
        self._standing: Standing | None = None
        self._stale = self._jumped = self._restless = False
        self._off_resonant = 0
        self._doubted: tuple[Array, Pose] | None = None
        """The movement and the place of a rejected shot, until one shows no movement."""
        self._unkept: tuple[LinearModel, float, Navigator] | None = None

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        """The fast way, for a head that has barely moved. None means: ask `locate`."""
        standing, self._jumped = self._standing, False
        if standing is None or not standing.serves(parts):
            return None
        frame = right_handed(parts[0].frame)
        fit = standing.fit(parts, self._expected(frame))
        self._jumped = fit is None or fit.misfit > standing.misfit + 0.05
        if fit is None or not fit.misfit < 1.5 * standing.misfit + 2e-3 or self._fault(fit, frame):
            return None
        away_mm = max(EDGE_MM * fit.turned_rad, distance_mm(frame @ fit.state.placement, standing.head))
        if away_mm > _REACH_MM or standing.may_hold_spike(parts):
            return None
        self._stale = away_mm > _RENEW_MM
        return self._accept(frame, fit, standing.model)

    def renew(self, parts: Sequence[Readout]) -> None:
        """Call after each answer: makes the standing model of these parts, if it is due."""
        if self._unkept:
            self._keep(*self._unkept, parts)
        elif self._stale:
            navigator = join(parts).combined(self._reference.channels)
            model = linearise(self._reference, navigator, self._state)
            self._keep(model, model.misfit, navigator, parts)

    def locate(self, navigator: Navigator) -> Estimate:
        """The thorough way. Raises UnusableShot, and then keeps its state."""
        reference = self._reference
        if (
            abs(navigator.sampling.radius_per_mm / reference.navigator.sampling.radius_per_mm - 1)
            > RADIUS_TOLERANCE / 2
        ):
            raise UnusableShot("its sphere has another radius than the reference's")
        as_received, navigator = navigator, navigator.combined(reference.channels)
        refined = self._find(navigator)
        self._rule_out_mixups(as_received, refined)
        if refined is None:
            raise UnusableShot("it matches the reference in no pose")
        model, fit = refined
        if model.total_peak() > _SPIKE / 2:
            raise Spike
        if fault := self._fault(fit, navigator.frame):
            self._doubted = fit.movement, navigator.frame @ fit.state.placement
            raise fault
        estimate = self._accept(navigator.frame, fit, model)
        self._standing, self._unkept = None, (model, fit.misfit, navigator)
        return estimate

    def _rule_out_mixups(self, navigator: Navigator, refined: tuple[LinearModel, Fit] | None) -> None:
        """Before a far pose is believed, or none is found, try swapped and conjugated parts."""
        last = self._expected(navigator.frame).placement
        misfit = 2 * self._misfits[-1][0] + 0.05
        if refined:
            model, fit = refined
            if angle_between(fit.state.placement.rotation, last.rotation) > _NO_FALSE_MATCH_RAD:
                misfit = _AS_GOOD * model.total_misfit + 1e-3
            elif model.total_misfit < 2 * misfit:
                return
        reach_rad = _RESTLESS_REACH_RAD if self._restless else _MIXUP_REACH_RAD
        if repair := find_mixup(self._reference, self._search, navigator, last, reach_rad, misfit):
            raise UnusableShot(
                f"its parts seem swapped or complex-conjugated: it fits near the last pose with {repair}"
            )

    def _find(self, navigator: Navigator) -> tuple[LinearModel, Fit] | None:
        """The first fit that is as good as fits have been of late or, failing that, the best."""
        # Under an array, honest motion raises the misfit too: the coils do not move with the head.
        allowance = [0.05, 0.003] if navigator.data.shape[1] > 1 else [0.002, 0.002]
        usual = np.minimum(2 * np.median(self._misfits, axis=0) + allowance, [0.3, 0.01 + 3 * self._noise])
        best, least = None, np.inf
        few = navigator.thinned(_FEW_SAMPLES)
        home = self._reference.navigator.frame.rotation
        for searched, start in enumerate(self._starts(navigator, few)):
            if not (start and (refined := refine(self._reference, navigator, few, start))):
                continue
            misfits = np.array([refined[0].total_misfit, refined[1].misfit])
            # False matches lie near half turns, so close to the reference the best channels suffice.
            turned = angle_between(navigator.frame.rotation @ refined[1].state.placement.rotation, home)
            if misfits[1] <= usual[1] and misfits[0] <= (
                0.4 if searched and turned < _NO_FALSE_MATCH_RAD else usual[0]
            ):
                return refined
            # Of poses that fit alike, the earlier is the nearer to the last pose.
            if misfits.prod() < 0.8 * least:
                best, least = refined, misfits.prod()
        return best

    def _starts(self, navigator: Navigator, few: Navigator) -> Iterator[State | None]:
        """From the last pose if the head is near it; from the global search; from the last pose after all."""
        expected = self._expected(navigator.frame)
        near = None if self._jumped else approach(self._reference, few, expected, self._misfits[-1][0] + 0.1)
        yield near
        most_coherent = 0.0
        for placement, coherence in self._search.candidates(navigator, few, expected.placement):
            most_coherent = max(most_coherent, coherence)
            if coherence >= max(0.7 * most_coherent, 0.25):
                yield State(placement)
        if near is None:
            yield approach(self._reference, few, expected, give_up=0.75)

    def _fault(self, fit: Fit, frame: Pose) -> UnusableShot | None:
        if fit.peak > _SPIKE:
            return Spike()
        if fit.misfit > 0.3 + self._noise:
            return UnusableShot("it matches the reference in no pose")
        if fit.worst_stretch > 0.15 + 3 * fit.misfit:
            return UnusableShot("a stretch of it matches the reference in no pose")
        if self._has_moved(fit, frame @ fit.state.placement):
            return UnusableShot("the head moved during it (motion.max_shot_motion_mm)")
        return None

    def _has_moved(self, fit: Fit, head: Pose) -> bool:
        """Noise looks like some movement; far from the reference, so do the coils and the head's field."""
        noise_mm = math.sqrt(fit.noise.diagonal() @ _SQUARES_TO_MM)
        away_mm = distance_mm(head, self._reference.navigator.frame)
        allowed_mm = self._max_movement_mm + 12 * noise_mm + (0.15 if fit.off_resonant else 0.04) * away_mm
        moved_mm = math.sqrt(fit.movement**2 @ _SQUARES_TO_MM)
        if moved_mm <= allowed_mm:
            self._doubted = None
            return False
        if self._doubted is None or moved_mm > _MOST_APPARENT * away_mm:
            return True
        # A head that shows the same movement again, and is still in the same place, has not made it.
        movement, place = self._doubted
        changed_mm = math.sqrt((fit.movement - movement) ** 2 @ _SQUARES_TO_MM)
        return max(changed_mm, distance_mm(head, place)) > moved_mm / 2

    def _expected(self, frame: Pose) -> State:
        return replace(self._state, placement=frame.inverse() @ self._head, step_rad=0.0)

    def _keep(
        self, model: LinearModel, misfit: float, navigator: Navigator, parts: Sequence[Readout]
    ) -> None:
        self._misfits.append((model.total_misfit, misfit))
        # Far from the reference the coils' own misfit would hide the field again, so it is remembered.
        self._off_resonant = (self._off_resonant + 1) * model.off_resonant
        if self._off_resonant == _OFF_RESONANT_MODELS:
            self._reference = replace(self._reference, off_resonant=True)
        whole = len(navigator.data) == sum(len(part.k_per_m) for part in parts)
        standing = Standing(model, parts, self._head, misfit) if whole else None
        self._standing = standing if standing and standing.serves(parts) else None
        self._stale, self._unkept = False, None

    def _accept(self, frame: Pose, fit: Fit, model: LinearModel) -> Estimate:
        head = frame @ fit.state.placement
        self._restless = angle_between(head.rotation, self._head.rotation) > _NO_FALSE_MATCH_RAD
        self._state, self._head = fit.state, head
        # The pose's shift is that of the isocentre, which a turn about the head's centre moves too.
        x, y, z = self._to_reference.translation_mm.tolist()
        lever = fit.state.placement.rotation @ np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]])
        to_shift = np.hstack([lever, np.eye(3)])
        covariance, doubt = fit.noise + fit.bias, None
        if self._honesty:
            widening, doubt = self._honesty.judge(self._symptoms(fit, model))
            covariance += widening
        return Estimate(
            pose=self._head @ self._to_reference,
            offset_hz=fit.state.offset_hz,
            quality=1 - fit.misfit,
            uncertainty_deg=float(np.degrees(np.sqrt(covariance[:3, :3].trace()))),
            uncertainty_mm=float(np.sqrt(np.vdot(to_shift @ covariance, to_shift))),
            doubt=doubt,
        )

    def _symptoms(self, fit: Fit, model: LinearModel) -> Symptoms:
        home = self._reference.navigator.frame
        away_mm = distance_mm(self._head, home)
        if self._standing and model is self._standing.model:
            away_mm = max(away_mm, distance_mm(self._standing.head, home))
        return Symptoms(
            best_misfit=fit.misfit,
            # A standing model sees only its few channels, and knows the rest from the shot it was made of.
            total_misfit=model.total_misfit + max(fit.misfit - model.misfit, 0.0),
            movement_mm=math.sqrt(fit.movement**2 @ _SQUARES_TO_MM),
            noise_mm=math.sqrt(fit.noise.diagonal() @ _SQUARES_TO_MM),
            away_mm=away_mm,
            off_resonant=fit.off_resonant,
        )
