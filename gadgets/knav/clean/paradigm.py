"""Task regressors: events convolved with the canonical haemodynamic response function (HRF)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc

from knav.arrays import Array
from knav.clean.settings import Event

# All are chosen.
_HRF_LENGTH_S = 32.0
_MIN_DURATION_S = 0.1
"""An impulse is modelled as this long."""
_RISING_S = np.arange(4.0, 14.0, 0.25)
"""The times after its onset among which the response to any one event peaks."""
MAX_CONDITIONS = 32
"""More trial types are modelled as one."""
_AT_REST = 0.1
"""The share of its peak below which a response has died down."""
_STEP_S, _MAX_STEPS, _MAX_CELLS = 0.05, 2e5, 2e6
"""The step and the limits of the table of responses. A paradigm that exceeds both gets longer steps."""
_RISE_S, _MAX_WITHOUT_REST_S = 10, 60
"""A paradigm has no rest if, after the first of these times, it goes on for over the second without any."""
_HINDSIGHT_S = 600.0
"""How long after its response an added event can still be asked for: the first frames are fitted again."""


class Paradigm:
    """Each trial type's events convolved with the double-gamma HRF, scaled to a peak of 1.

    Those known beforehand are tabulated. Those added during the scan are summed from the step response.
    """

    def __init__(self, events: Sequence[Event]) -> None:
        types = {name: index for index, name in enumerate(sorted({event.trial_type for event in events}))}
        self.conditions = len(types) if len(types) <= MAX_CONDITIONS else 1
        self.has_events = bool(events)
        """Whether it tells task from rest."""
        self._columns = {name: index % self.conditions for name, index in types.items()}
        self._scales, self._peaks = np.ones(MAX_CONDITIONS), np.zeros(MAX_CONDITIONS)
        """Each condition's response is divided by its scale. Its peak is the most that it is known to reach.
        """
        self._added = np.empty((0, 4))
        """Onset, offset, weight and condition."""
        columns = np.array([self._columns[event.trial_type] for event in events])
        weights = np.array([1.0 if event.modulation is None else event.modulation for event in events])
        self._start_s = min((event.onset for event in events), default=0.0)
        onsets_s = np.array([event.onset - self._start_s for event in events])
        offsets_s = onsets_s + [max(event.duration, _MIN_DURATION_S) for event in events]
        last_s = float(offsets_s.max(initial=0))
        span_s = last_s + _HRF_LENGTH_S + 1
        self._step_s = max(_STEP_S, span_s / max(_MAX_STEPS, _MAX_CELLS / max(self.conditions, 1)))
        steps = int(span_s / self._step_s) + 2
        self._table, self._activity = np.zeros((steps, self.conditions)), np.zeros(steps)
        for column in range(self.conditions):
            own = columns == column
            edges = np.array([onsets_s[own], offsets_s[own]]) / self._step_s
            response = size = _response(edges, weights[own], steps, self._step_s)
            if weights[own].min() < 0:  # a response downward is no rest either
                size = _response(edges, np.abs(weights[own]), steps, self._step_s)
            self._scales[column], self._peaks[column] = np.abs(response).max() or 1, np.abs(size).max() or 1
            self._table[:, column] = response / self._scales[column]
            np.maximum(self._activity, size / self._peaks[column], out=self._activity)
        during = self._activity[int(_RISE_S / self._step_s) + 1 : int((last_s + 1) / self._step_s)]
        self.has_no_rest = bool(len(during) * self._step_s > _MAX_WITHOUT_REST_S and during.min() >= _AT_REST)

    def add(self, event: Event) -> None:
        """A new trial type is scaled by its first event. Beyond `MAX_CONDITIONS`, it joins the last."""
        weight = 1.0 if event.modulation is None else event.modulation
        duration_s = max(event.duration, _MIN_DURATION_S)
        alone = _step_response(_RISING_S) - _step_response(_RISING_S - duration_s)
        peak = abs(weight) * float(alone.max())
        if event.trial_type not in self._columns and self.conditions < MAX_CONDITIONS:
            self._scales[self.conditions] = peak or 1
            self.conditions += 1
        column = self._columns.setdefault(event.trial_type, self.conditions - 1)
        self._peaks[column], self.has_events = max(self._peaks[column], peak), True
        self._added = np.vstack([self._added, [event.onset, event.onset + duration_s, weight, column]])

    def at(self, time_s: float) -> tuple[Array, bool]:
        """Return each condition's response at a time, and whether all of them have died down."""
        responses, activity = np.zeros(self.conditions), 0.0
        index, share = divmod((time_s - self._start_s) / self._step_s, 1)
        if 0 <= index < len(self._table) - 1:
            rows, shares = slice(int(index), int(index) + 2), np.array([1 - share, share])
            responses[: self._table.shape[1]] = shares @ self._table[rows]
            activity = shares @ self._activity[rows]
        if len(self._added):
            added, sizes = self._added_at(time_s)
            responses += added / self._scales[: self.conditions]
            activity = max(activity, (sizes / np.maximum(self._peaks[: self.conditions], 1e-300)).max())
        return responses, bool(activity < _AT_REST)

    def _added_at(self, time_s: float) -> tuple[Array, Array]:
        """Return each condition's response to the added events, and the same with all weights positive."""
        since_end_s = time_s - self._added[:, 1] - _HRF_LENGTH_S
        active = self._added[(self._added[:, 0] < time_s) & (since_end_s < 0)]
        if since_end_s[0] > _HINDSIGHT_S:
            self._added = self._added[since_end_s <= _HINDSIGHT_S]
        steps = _step_response(np.minimum(time_s - active[:, :2], _HRF_LENGTH_S))
        each, weights, columns = steps[:, 0] - steps[:, 1], active[:, 2], active[:, 3].astype(int)
        return (
            np.bincount(columns, each * weights, self.conditions),
            np.bincount(columns, each * np.abs(weights), self.conditions),
        )


def _response(edges: Array, weights: Array, steps: int, step_s: float) -> Array:
    """The response to boxcars whose `edges`, (2, events), are in steps. Overlaps cost no extra time."""
    whole, share = np.divmod(edges.ravel(), 1)
    jumps = np.concatenate([weights, -weights])
    places = np.concatenate([whole, whole + 1]).astype(int)
    stimulus = np.bincount(places, np.concatenate([jumps * (1 - share), jumps * share]), steps).cumsum()
    kernel = np.diff(_step_response(np.arange(0, _HRF_LENGTH_S + step_s, step_s)), prepend=0)
    return np.convolve(stimulus, kernel)[:steps]


def _step_response(since_s: Array) -> Array:
    """The integral of the HRF: gamma densities of shapes 6 and 16, the second at a sixth."""
    since_s = np.maximum(since_s, 0)
    return np.asarray(gammainc(6, since_s) - gammainc(16, since_s) / 6)
