"""The cleaning of one slice's regions: despiking, regression, percent change, physiology, low-pass."""

import math
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.clean.cardiac import CardiacFilter, is_resolved
from knav.clean.glm import IncrementalGlm
from knav.clean.lowpass import LowPass
from knav.clean.paradigm import Paradigm
from knav.clean.references import ReferenceFilter
from knav.clean.settings import CleanSettings
from knav.clean.spikes import LEARNING_FRAMES, SpikeFinder

MOTION_REGRESSORS = 7
"""Three translations, three rotations and the region's through-plane shift, all in mm."""

# Ridge penalties λ, in a regressor's unit squared times s. A regressor is half fitted once its variance,
# integrated over time, reaches its λ, so a fit to a few frames cannot absorb the signal. All are chosen.
_RIDGE_CONSTANT = 1e-9
_RIDGE_DRIFT = 3000.0
"""With this ridge penalty, half of a drift is fitted after 33 s."""
_RIDGE_DRIFT_WITHOUT_EVENTS = 1e5
"""Half of a drift is fitted only after 106 s, since without events nothing tells a response from it."""
_RIDGE_MOTION = 0.2
"""Motion of 0.1 mm RMS is half fitted after 20 s."""
_RIDGE_TASK = 0.003


class Predictor(StrEnum):
    """What predicts the pulse or breathing that is removed."""

    RECORDINGS = auto()
    """Physiological recordings, or the navigator's frequency."""
    SIGNAL = auto()
    """The signal's own spectrum."""


class _Frame(NamedTuple):
    time_s: float
    values: Array
    motion_mm: Array
    trusted: bool
    recorded: Array | None


class Series:
    """The GLM's regressors are a constant, drift and motion (the nuisances), then the task's conditions."""

    def __init__(self, count: int, settings: CleanSettings, paradigm: Paradigm) -> None:
        self._count, self._settings, self._paradigm = count, settings, paradigm
        self._set_up_model()
        self._first_frames: list[_Frame] = []
        self._reset()
        self._cardiac: CardiacFilter | None = None
        self.frames, self.last_s = 0, math.nan
        self.percent, self.baselines = np.full((2, count), np.nan)
        """The latest change, and the baseline that it is a percentage of."""

    @property
    def held(self) -> Array:
        """The latest change that each region had, however long ago."""
        return self._low_pass.output

    @property
    def removed(self) -> set[Predictor]:
        """Which of the filters of pulse and breathing have found something."""
        filters = {Predictor.RECORDINGS: self._referenced, Predictor.SIGNAL: self._cardiac}
        return {name for name, each in filters.items() if each and each.is_active}

    def add(
        self, time_s: float, values: Array, motion_mm: Array, *, trusted: bool, recorded: Array | None = None
    ) -> Array:
        """Take a frame, and say which values are spikes. `motion_mm`: (regions, `MOTION_REGRESSORS`).

        A frame that is not `trusted` is cleaned, but does not enter the model. `recorded`: the regressors
        of `Recordings`.
        """
        self.frames, self.last_s = self.frames + 1, time_s
        if self.frames <= self._settings.discard:
            return np.zeros(self._count, bool)
        frame = _Frame(time_s, np.where(values > 0, values, np.nan), motion_mm, trusted, recorded)
        if self.frames <= self._settings.discard + LEARNING_FRAMES:
            self._first_frames.append(frame)
        if len(self._first_frames) == LEARNING_FRAMES:
            self._refit_first_frames()
        return self._clean(frame)

    def follow_paradigm(self) -> None:
        """Update the model after an event has been added to the paradigm."""
        before = len(self._penalties)
        self._set_up_model()
        if len(self._penalties) > before:
            self._glm.widen(len(self._penalties) - before)

    def _set_up_model(self) -> None:
        settings, paradigm = self._settings, self._paradigm
        self._memory_s = settings.memory_in_force_s(has_events=paradigm.has_events)
        nuisances = [_RIDGE_CONSTANT]
        if settings.detrend:
            nuisances += [_RIDGE_DRIFT if paradigm.has_events else _RIDGE_DRIFT_WITHOUT_EVENTS]
        if settings.regress_motion:
            nuisances += [_RIDGE_MOTION] * MOTION_REGRESSORS
        self._nuisances = len(nuisances)
        self._penalties = np.array(nuisances + [_RIDGE_TASK] * paradigm.conditions)

    def _reset(self) -> None:
        self._glm = IncrementalGlm(self._count, len(self._penalties))
        self._spikes = SpikeFinder(self._count, self._settings.spike_sd)
        self._referenced = ReferenceFilter(self._count)
        self._low_pass = LowPass(self._count, self._settings.low_pass_hz)
        # Over the baseline's frames: of the nuisance regressors (the first is 1), and of the values.
        self._baseline_sums = np.zeros((self._count, self._nuisances + 1))
        self._added, self._first_s, self._previous_s, self._last_rest_s = 0, 0.0, 0.0, 0.0

    def _refit_first_frames(self) -> None:
        """Start again without their outliers: a spike or the approach to steady state would bias the fit."""
        frames, self._first_frames = self._first_frames, []
        step_s = (frames[-1].time_s - frames[0].time_s) / (LEARNING_FRAMES - 1)
        outliers = self._spikes.in_hindsight(np.array([frame.values for frame in frames]), step_s)
        self._reset()
        for frame, is_outlier in zip(frames[:-1], outliers, strict=False):
            self._clean(frame._replace(values=np.where(is_outlier, np.nan, frame.values)))
        if self._settings.physiology and is_resolved(step_s):
            self._cardiac = CardiacFilter(self._count, step_s)

    def _clean(self, frame: _Frame) -> Array:
        time_s, values, motion_mm, trusted, recorded = frame
        if not self._added:
            self._first_s = self._previous_s = self._last_rest_s = time_s
        elapsed_s, step_s = time_s - self._first_s, max(0.0, time_s - self._previous_s)
        self._added, self._previous_s = self._added + 1, time_s
        responses, at_rest = self._paradigm.at(time_s)
        regressors = self._regressors(elapsed_s, motion_mm, responses)

        spikes = self._spikes.test(values, step_s)
        valid, forgetting = np.isfinite(values) & ~spikes, math.exp(-step_s / self._memory_s)
        self._glm.add(regressors, values, valid & trusted, forgetting)
        tr_s = elapsed_s / (self._added - 1) if elapsed_s > 0 else 1.0
        beta = self._glm.coefficients(self._penalties / tr_s)[:, : self._nuisances]

        if at_rest if self._paradigm.has_events else elapsed_s < self._settings.baseline_s:
            self._last_rest_s = time_s
        # A baseline that has faded is renewed from whatever comes, or drift would be extrapolated too far.
        is_baseline = self._last_rest_s == time_s or time_s - self._last_rest_s > self._memory_s
        row = np.column_stack([regressors[:, : self._nuisances], values])
        means = self._baseline_means(row, valid, forgetting, is_baseline=is_baseline and trusted)
        self.baselines, change = means[:, -1], row - means
        percent = 100 * (change[:, -1] - np.sum(change[:, :-1] * beta, axis=1)) / self.baselines

        if self._cardiac:
            percent -= self._cardiac.estimate(percent, valid)
        if recorded is not None:
            percent -= self._referenced.estimate(recorded, percent, valid & trusted, step_s)
        self._low_pass.add(percent, valid, step_s)
        self.percent = np.where(np.isfinite(values), self._low_pass.output, np.nan)
        return spikes

    def _regressors(self, elapsed_s: float, motion_mm: Array, responses: Array) -> Array:
        """Return each region's row of the design matrix."""
        regressors = np.ones((self._count, len(self._penalties)))
        if self._settings.detrend:
            regressors[:, 1] = elapsed_s
        if self._settings.regress_motion:
            regressors[:, self._nuisances - MOTION_REGRESSORS : self._nuisances] = motion_mm
        regressors[:, self._nuisances :] = responses
        return regressors

    def _baseline_means(self, row: Array, valid: Array, forgetting: float, *, is_baseline: bool) -> Array:
        """Add a frame's nuisances and values to the baseline's means.

        A region that has no baseline yet takes any valid frame.
        """
        sums = self._baseline_sums
        sums *= forgetting
        added = valid & (is_baseline | (sums[:, 0] < 1e-9))
        sums[added] += row[added]
        with np.errstate(invalid="ignore"):
            return np.asarray(sums / sums[:, :1])
