"""The cleaning of one slice's regions."""

import math

import numpy as np

from knav.arrays import Array
from knav.clean.glm import IncrementalGlm
from knav.clean.paradigm import Paradigm
from knav.clean.settings import CleanSettings
from knav.clean.spikes import LEARNING, SpikeFinder

_USUAL_MEMORY_S = 120.0
# A column is half fitted once its variance, summed over time, reaches this (in its unit, squared, times s).
# So a few frames, or a head that lies still, cannot explain the signal away.
_LEVEL, _TREND, _MOTION, _TASK = 1e-9, 3000.0, 0.2, 0.003
_TREND_WITHOUT_EVENTS = 1e5  # nothing then tells a response from a trend
_HALF_POWER = math.sqrt(math.sqrt(2) - 1)  # of two equal poles, as a share of their frequency


class Series:
    """The model's columns are a level, a trend, the motion, and the paradigm's conditions."""

    def __init__(self, count: int, settings: CleanSettings, paradigm: Paradigm) -> None:
        self._settings, self._paradigm = settings, paradigm
        self._memory_s = settings.memory_s or (_USUAL_MEMORY_S if paradigm.conditions else math.inf)
        trend = _TREND if paradigm.conditions else _TREND_WITHOUT_EVENTS
        nuisances = [_LEVEL] + [trend] * settings.detrend + [_MOTION] * 7 * settings.regress_motion
        self._count, self._nuisances = count, len(nuisances)
        self._penalties = np.array(nuisances + [_TASK] * paradigm.conditions)
        self._first: list[tuple[float, Array, Array, bool]] = []
        self._start()
        self.frames, self.last_s = 0, math.nan
        self.percent, self.levels = np.full((2, count), np.nan)
        """The latest change, and the baseline that it is a percentage of."""

    @property
    def held(self) -> Array:
        """The latest change that each region had, however long ago."""
        return np.asarray(self._poles[1])

    def add(self, time_s: float, values: Array, motion_mm: Array, *, trusted: bool) -> Array:
        """Take a frame, and say which values are spikes. `motion_mm`: (regions, 7).

        A frame that is not `trusted` is cleaned, but does not enter the model.
        """
        self.frames, self.last_s = self.frames + 1, time_s
        if self.frames <= self._settings.discard:
            return np.zeros(self._count, bool)
        values = np.where(values > 0, values, np.nan)
        if self.frames <= self._settings.discard + LEARNING:
            self._first.append((time_s, values, motion_mm, trusted))
        if len(self._first) == LEARNING:
            # A spike or the approach to steady state in the first frames would tilt all that follow.
            step_s = (time_s - self._first[0][0]) / (LEARNING - 1)
            odd = self._spikes.in_hindsight(np.array([frame[1] for frame in self._first]), step_s)
            self._start()
            for (when_s, each, moved_mm, sound), bad in zip(self._first[:-1], odd, strict=False):
                self._add(when_s, np.where(bad, np.nan, each), moved_mm, sound)
            self._first.clear()
        return self._add(time_s, values, motion_mm, trusted)

    def _start(self) -> None:
        self._glm = IncrementalGlm(self._count, len(self._penalties))
        self._spikes = SpikeFinder(self._count, self._settings.spike_sd)
        # Weighted sums over the baseline's frames: of the nuisance columns (the first is 1), and the values.
        self._baseline = np.zeros((self._count, self._nuisances + 1))
        self._poles = np.full((2, self._count), np.nan)
        self._added, self._first_s, self._before_s, self._rest_s = 0, 0.0, 0.0, 0.0

    def _add(self, time_s: float, values: Array, motion_mm: Array, trusted: bool) -> Array:
        settings = self._settings
        if not self._added:
            self._first_s = self._before_s = self._rest_s = time_s
        elapsed_s, step_s = time_s - self._first_s, max(0.0, time_s - self._before_s)
        self._added, self._before_s = self._added + 1, time_s
        responses, at_rest = self._paradigm.at(time_s)
        design = np.ones((len(values), len(self._penalties)))
        if settings.detrend:
            design[:, 1] = elapsed_s
        if settings.regress_motion:
            design[:, self._nuisances - 7 : self._nuisances] = motion_mm
        design[:, self._nuisances :] = responses

        spikes = self._spikes.test(values, step_s)
        fresh, fading = np.isfinite(values) & ~spikes, math.exp(-step_s / self._memory_s)
        self._glm.add(design, values, fresh & trusted, fading)
        interval_s = elapsed_s / (self._added - 1) if elapsed_s > 0 else 1.0
        coefficients = self._glm.coefficients(self._penalties / interval_s)[:, : self._nuisances]

        if at_rest if self._paradigm.conditions else elapsed_s < settings.baseline_s:
            self._rest_s = time_s
        # A baseline that has faded is renewed from whatever comes, or the trend would be carried too far.
        is_baseline = self._rest_s == time_s or time_s - self._rest_s > self._memory_s
        row = np.column_stack([design[:, : self._nuisances], values])
        self._baseline *= fading
        wanted = fresh & ((is_baseline and trusted) | (self._baseline[:, 0] < 1e-9))
        self._baseline[wanted] += row[wanted]
        with np.errstate(invalid="ignore"):
            means = self._baseline / self._baseline[:, :1]
        self.levels, away = means[:, -1], row - means
        percent = 100 * (away[:, -1] - np.sum(away[:, :-1] * coefficients, axis=1)) / self.levels
        self._smooth(percent, fresh, step_s)
        self.percent = np.where(np.isfinite(values), self._poles[1], np.nan)
        return spikes

    def _smooth(self, percent: Array, fresh: Array, step_s: float) -> None:
        """Two equal real poles: they do not ring, and they suit any step in time."""
        hz = self._settings.low_pass_hz
        share = -math.expm1(-2 * math.pi * hz / _HALF_POWER * step_s) if hz else 1.0
        for pole in self._poles:
            percent = np.where(np.isnan(pole), percent, pole + share * (percent - pole))
            pole[fresh] = percent[fresh]
