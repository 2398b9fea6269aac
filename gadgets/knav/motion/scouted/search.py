"""The global search with a scout: rotation by harmonic correlation (Yen), then shift from phase (Skare).

The navigator is too sparse to expand, but the scout gives the whole sphere. With fat, the magnitude there
changes with time, so it is a short sum `Σ_b T_b(k) u_b(τ)`. The squared difference from the samples, for
every rotation at once, is then a few correlations of the T_b with the samples as weighted impulses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.harmonics import degrees, fibonacci_lattice, harmonics
from knav.motion.navigator import Sampling
from knav.motion.phase_correlation import PhaseCorrelator
from knav.motion.scouted.linearisation import Linearisation, Shot, fixed_effects_step
from knav.motion.scouted.model import SignalModel, State
from knav.motion.so3 import BANDWIDTH, Correlator, ranked_peaks
from knav.motion.tracker import FAR_TURN_RAD

MATCH_MISFIT, LOST_MISFIT = 0.35, 0.8
"""On simulated heads a jump of 20° leaves a misfit of up to 0.3, and a pose that is a half turn off 0.8."""
_DIRECTIONS, _TIMES, _TERMS = 960, 6, 3  # at which the scout's sphere is evaluated, and the T_b kept
_MAX_DEGREE = 18  # beyond it, the coils' shading differs too much from pose to pose


@dataclass(frozen=True)
class SearchLimits:
    """Chosen on simulated heads."""

    candidates: int = 12
    tied_share: float = 0.85
    min_share: float = 0.3
    """Of the highest peak: see `ranked_peaks`."""
    coherence: float = 0.88
    """Of the phase correlation, at a pose within about 7° of the head's. Such a start is fitted at once."""
    fallbacks: int = 3
    min_coherence: float = 0.4
    """Of the other starts, so many are fitted if they reach this."""
    far_misfit_ratio: float = 3.0
    """Over the last misfit: a far turn ends the search only below this."""
    better_share: float = 0.85
    """Of the best misfit, for a later start to replace it."""
    converged_mm: float = 1.0
    """A smaller step ends the fit of a start."""


LIMITS = SearchLimits()


class Search:
    """Finds the head to about a millimetre, with the fixed effects alone."""

    def __init__(self) -> None:
        self._phase_correlator = PhaseCorrelator()
        self._rotation_search: _RotationSearch | None = None

    def prepare(self, model: SignalModel, radius_per_mm: float) -> "_RotationSearch":
        if self._rotation_search is None or self._rotation_search.model is not model:
            self._rotation_search = _RotationSearch(model, radius_per_mm)
        return self._rotation_search

    def coarse_fit(
        self, model: SignalModel, shot: Shot, last: State, last_misfit: float
    ) -> tuple[State, float]:
        """The first state that matches or else the best, with its misfit."""
        best, best_misfit = last, 1.0
        far_misfit = min(LIMITS.far_misfit_ratio * last_misfit, MATCH_MISFIT)
        for start in self._starts(model, shot, last):
            state, misfit = _gauss_newton(model, shot, start)
            # Of poses that fit alike, the earlier is the nearer to the last pose.
            if misfit < LIMITS.better_share * best_misfit:
                best, best_misfit = state, misfit
            is_near = angle_between(best.pose.rotation, last.pose.rotation) < FAR_TURN_RAD
            if best_misfit < (MATCH_MISFIT if is_near else far_misfit):
                break
        return best, best_misfit

    def _starts(self, model: SignalModel, shot: Shot, last: State) -> Iterator[State]:
        """The candidates, shifted: at once if they are coherent, and else the best of all."""
        others = []
        for state in self._candidates(model, shot, last):
            start, coherence = self._shifted(model, shot, state)
            if coherence > LIMITS.coherence:
                yield start
            else:
                others.append((coherence, start))
        others.sort(key=lambda pair: -pair[0])
        yield from (
            start for coherence, start in others[: LIMITS.fallbacks] if coherence > LIMITS.min_coherence
        )

    def _candidates(self, model: SignalModel, shot: Shot, last: State) -> Iterator[State]:
        """The last state, then the peaks of the correlation over all rotations."""
        yield last
        search = self.prepare(model, float(np.linalg.norm(shot.k_per_mm, axis=1).mean()))
        centre_mm = last.pose.apply(model.centre_mm)
        for rotation in search.rotations(shot, last.pose.rotation):
            yield State(Pose(rotation, centre_mm - rotation @ model.centre_mm), offset_hz=last.offset_hz)

    def _shifted(self, model: SignalModel, shot: Shot, state: State) -> tuple[State, float]:
        """At the peak of the phase correlation, with that peak's coherence."""
        signal = model.predict(shot.k_per_mm, shot.frame, state).signal
        cross = np.vecdot(signal, shot.data) * np.exp(-2j * np.pi * state.offset_hz * model.times_s)
        cross = (cross / (np.abs(cross).max() + 1e-30)).astype(np.complex64)
        sampling = Sampling(shot.k_per_mm, model.times_s)
        shift_mm, coherence = self._phase_correlator.shift(sampling, cross, shot.coverage)
        pose = Pose(translation_mm=shot.frame.rotation @ shift_mm) @ state.pose
        return replace(state, pose=pose), coherence


def _gauss_newton(model: SignalModel, shot: Shot, state: State) -> tuple[State, float]:
    for steps in range(12):
        linearisation = Linearisation(model, shot, state)
        state, misfit, _ = fixed_effects_step(linearisation)
        has_converged = (
            linearisation.distance_mm(state, shot.frame.inverse() @ state.pose) < LIMITS.converged_mm
        )
        if has_converged or (steps > 2 and misfit > LOST_MISFIT):
            break
    return state, misfit


class _RotationSearch:
    def __init__(self, model: SignalModel, radius_per_mm: float) -> None:
        self.model, self._correlator = model, Correlator(BANDWIDTH)
        directions = fibonacci_lattice(_DIRECTIONS)
        times_s = np.linspace(model.times_s[0], model.times_s[-1], _TIMES)
        levels = np.array([_root_magnitude(_sphere(model, radius_per_mm * directions, at)) for at in times_s])
        levels = levels / levels.mean() - 1
        analysis = harmonics(directions, BANDWIDTH - 1) * (degrees(BANDWIDTH - 1) <= _MAX_DEGREE)[:, None]
        smooth = levels @ analysis.T @ analysis * (4 * np.pi / _DIRECTIONS)
        self._terms = []
        """For the magnitude and for its square: the u_b at the samples, and the harmonics of the T_b."""
        for values in (smooth, smooth**2):
            in_time = np.linalg.svd(values, full_matrices=False)[0][:, :_TERMS].T
            at_samples = np.array([np.interp(model.times_s, times_s, row) for row in in_time])
            self._terms.append((at_samples, in_time @ values @ analysis.T * (4 * np.pi / _DIRECTIONS)))

    def rotations(self, shot: Shot, expected: Array) -> Iterator[Array]:
        """Of the head, likeliest first."""
        k = shot.k_per_mm @ shot.frame.rotation.T
        impulses = harmonics(k / np.linalg.norm(k, axis=1, keepdims=True), BANDWIDTH - 1) * shot.coverage
        level = _root_magnitude(shot.data)
        score = np.zeros((), np.float32)
        for weights, (in_time, spectra) in zip(
            (2 * (level / level.mean() - 1), -1.0), self._terms, strict=True
        ):
            for row, spectrum in zip(in_time, spectra, strict=True):
                score = score + self._correlator.correlate(impulses @ (weights * row), spectrum)
        score -= np.median(score)
        return ranked_peaks(score, LIMITS.candidates, expected, LIMITS.tied_share, LIMITS.min_share)


def _sphere(model: SignalModel, k_per_mm: Array, time_s: float) -> Array:
    """The scout's signal at these k, all at one time after the pulse."""
    frozen = SignalModel(model.head, np.full(len(k_per_mm), time_s))
    return frozen.predict(k_per_mm, Pose(), State()).signal


def _root_magnitude(signal: Array) -> Array:
    """The root of the magnitude over all coils, so that no bright spot decides alone."""
    return np.asarray(np.vecdot(signal, signal).real ** 0.25)
